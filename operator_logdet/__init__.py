"""The log-determinant of anything that can multiply a vector, with an error bar that is true."""

from operator_adapters import Gram, KernelOperator, Rescaled, as_operator

from ._errors import ConvergenceWarning, NotPositiveDefiniteError
from ._estimate import Estimate
from ._gradient import logdet_and_grad
from ._logdet import logabsdet, logdet
from ._methods import SLQ, Subspace
from ._plan import Plan, plan
from ._rescale import rescale
from ._shifted import logdet_shifted
from ._tracefun import tracefun

__version__ = "0.1.0"

__all__ = [
    "SLQ",
    "ConvergenceWarning",
    "Estimate",
    "Gram",
    "KernelOperator",
    "NotPositiveDefiniteError",
    "Plan",
    "Rescaled",
    "Subspace",
    "as_operator",
    "logabsdet",
    "logdet",
    "logdet_and_grad",
    "logdet_shifted",
    "plan",
    "rescale",
    "tracefun",
]
