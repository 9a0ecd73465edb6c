"""The public functions: arguments in, an `Estimate` out."""

from .curve import ShiftCurve
from .gradient import logdet_and_grad
from .logdet import logabsdet, logdet
from .rescale import rescale
from .shifted import logdet_shifted
from .tracefun import tracefun

__all__ = [
    "ShiftCurve",
    "logabsdet",
    "logdet",
    "logdet_and_grad",
    "logdet_shifted",
    "rescale",
    "tracefun",
]
