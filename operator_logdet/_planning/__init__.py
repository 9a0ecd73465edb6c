"""The one planner, which picks the factor and the probes that reach the tolerance soonest."""

from .determinant import determinant
from .outcome import Outcome, Substitution, sign_of, value_of
from .planner import Planner
from .posing import pose, verify_bounds
from .recovering import is_known_by_products
from .route import Route
from .run_route import exact_planner, factor_of, run_route
from .sampling import PROBES_FOR_A_FIT, Sampling, start_run
from .spectral import plan_traces
from .structure import without_multiples
from .substitution import Solver, corrected, is_close, read_derivative, substitute
