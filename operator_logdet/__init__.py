"""The log-determinant of anything that can multiply a vector, with an error bar that is true."""

from operator_adapters import Gram, Hadamard, KernelOperator, Rescaled, as_operator

from ._api import (
    Likelihood,
    Prepared,
    ShiftCurve,
    SlogdetResult,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    maximize_likelihood,
    prepare,
    rescale,
    slogdet,
    to_sparse,
    tracefun,
)
from ._core import (
    SLQ,
    ConvergenceWarning,
    Estimate,
    EstimateArray,
    NotPositiveDefiniteError,
    Subspace,
)
from ._paper import Plan, plan
from ._planning import Inverse

__version__ = "0.4.0"

__all__ = [
    "SLQ",
    "ConvergenceWarning",
    "Estimate",
    "EstimateArray",
    "Gram",
    "Hadamard",
    "Inverse",
    "KernelOperator",
    "Likelihood",
    "NotPositiveDefiniteError",
    "Plan",
    "Prepared",
    "Rescaled",
    "ShiftCurve",
    "SlogdetResult",
    "Subspace",
    "as_operator",
    "logabsdet",
    "logdet",
    "logdet_and_grad",
    "logdet_shifted",
    "maximize_likelihood",
    "plan",
    "prepare",
    "rescale",
    "slogdet",
    "to_sparse",
    "tracefun",
]
