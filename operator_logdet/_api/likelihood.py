"""What `Prepared.log_likelihood` returns, and how it is put together from its terms."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from operator_adapters import EPS, Array, require_finite

from .._core import Bracket, Estimate, EstimateArray, Request, estimate_array
from .._fitting import Terms

_SOLVE_FELL_SHORT = (
    "The solve for y fell short. Raise max_matvecs, or regularize or precondition the matrix."
)
_MANY_DRAWS = "Each column of y adds half of the log-determinant's error, so tighten the tolerance."


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A Gaussian log-likelihood with all that a Newton step needs. `Prepared` makes one.

    Attributes
    ----------
    value : Estimate
        The log-density of the data, its constant included. The interval covers the solve too.
    gradient : EstimateArray
        The derivative of `value` by each parameter.
    information : numpy.ndarray
        The average information, a symmetric matrix whose mean is Fisher's. It stands in for minus
        the Hessian in a Newton step, and at the optimum its inverse is the parameters' covariance.
    """

    __module__ = "operator_logdet"

    value: Estimate
    gradient: EstimateArray
    information: Array


def read_data(y: Any, size: int) -> Array:
    """Return the user's data with a column for each draw."""
    if np.ma.is_masked(y):
        raise ValueError("y has masked values. Leave those rows out of y and of the matrix.")
    data = np.asarray(y.toarray() if hasattr(y, "toarray") else y)
    if data.dtype.kind == "c":
        raise TypeError("y must be real, not complex: the likelihood is that of a real Gaussian.")
    if data.dtype.kind not in "biuf":
        raise TypeError(f"y must hold real numbers, not {data.dtype}.")
    if data.ndim not in (1, 2) or len(data) != size or data.shape[1:] == (0,):
        raise ValueError(
            f"y must have shape ({size},), or ({size}, k) for k independent draws, "
            f"not {data.shape}."
        )
    require_finite(data, "y")
    return np.ascontiguousarray(data[:, None] if data.ndim == 1 else data, float)


def _half_difference(form: Bracket, other: Estimate, draws: int, request: Request) -> Estimate:
    """Return ``(form - draws * other) / 2``."""
    value, (low, high) = (form.value - draws * other) / 2, other.interval
    slack = 2 * EPS * (abs(form.value) + draws * abs(other))
    below = (form.below + draws * (high - other)) / 2 + slack
    above = (form.above + draws * (other - low)) / 2 + slack
    interval = (value - below, value + above) if math.isfinite(value) else (-math.inf, math.inf)
    result = Estimate(
        value,
        interval=interval,
        converged=other.converged and below + above < math.inf,
        matvecs=request.budget.matvecs,
        method=other.method,
    )
    result._advice = other._advice
    return result


def assembled(
    terms: Terms, logdet: Estimate, draws: int, rank: int, request: Request
) -> Likelihood:
    """Return the likelihood of so many `draws`, each in a space of this `rank`."""
    total, below, above = terms.quadratic
    constant = draws * rank * math.log(2 * math.pi)
    value = _half_difference(Bracket(-total - constant, above, below), logdet, draws, request)
    value.matvecs += logdet.matvecs
    allowed = request.target(value)
    if not request.atol:  # A relative tolerance is one on the terms, which may cancel.
        allowed = max(request.target(abs(total) + constant + draws * abs(logdet)), allowed)
    if logdet.converged and not value.error <= allowed:
        value.converged = False
        value._advice = _MANY_DRAWS if draws * logdet.error > above else _SOLVE_FELL_SHORT
    slopes = [
        _half_difference(form, trace, draws, request)
        for form, trace in zip(terms.forms, terms.traces, strict=True)
    ]
    return Likelihood(value, estimate_array(slopes, (len(slopes),)), terms.information)
