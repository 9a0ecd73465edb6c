"""From a checked operator to its answer: the policy, and the one function that runs a route."""

from .determinant import determinant, is_best_split
from .identities import (
    Composing,
    Inverse,
    Solving,
    error_of_inverses,
    read_through,
    without_multiples,
)
from .outcome import Outcome, Substitution, sign_of, value_of
from .partitions import LocalStructure
from .policy import Options
from .route import Route, pose, verify_bounds
from .run_route import exact_builders, factor_of, factorize, run_route
from .sampling import PROBES_FOR_A_FIT, Sampling, condition_seen, start_run
from .spectral import plan_traces
from .steps import Ledger, factorize_within, first_factor
from .substitution import Solver, corrected, is_close, read_derivative, substitute
