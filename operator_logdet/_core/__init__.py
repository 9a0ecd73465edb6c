"""What every layer shares: the estimate, the errors, the request, the costs and the checks."""

from . import costs
from .checks import (
    Symmetry,
    Witness,
    adapt,
    check_entries,
    check_general,
    check_hermitian,
    check_linear,
    check_preconditioned,
    explains,
    symmetry_of,
)
from .errors import (
    ConvergenceWarning,
    NearlySingularError,
    NoFactorError,
    NotHermitianError,
    NotPositiveDefiniteError,
    OutOfMatvecsError,
    SingularError,
    TooCoarseError,
    UnsolvableError,
    indefinite,
)
from .estimate import Bracket, Estimate
from .estimate_array import EstimateArray, estimate_array, estimates_from_arrays
from .methods import SLQ, Direct, Family, Mode, Subspace, require_count
from .monitor import Monitor, progress_bar
from .plotting import plot_curve
from .report import CHECKS, Report, unrecorded
from .request import Budget, Need, Request, imprecision_advice, singular, unknown
