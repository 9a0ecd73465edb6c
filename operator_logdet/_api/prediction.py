"""What `Prepared.predict` does: its checks, its results and its warning."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from operator_adapters import Array, Operator, convert

from .._core import (
    ConvergenceWarning,
    EstimateArray,
    OutOfMatvecsError,
    estimates_from_arrays,
)
from .._fitting import ZERO, Data, Kriging
from .._problem import blaming
from .data import read_data, real_array, trend_matrix
from .kept_matrix import KeptMatrix
from .keywords import open_request, require_positive

#: A prior is at fault if the data explain more than it by this share, which rounding it does not.
_OVEREXPLAINED = 1e-6


def _read_cross(cross: Any, size: int) -> Operator:
    if len(shape := np.shape(cross)) != 2:
        raise ValueError(f"cross must have shape (m, {size}), even for one new value, not {shape}.")
    try:
        operator = convert(cross)
    except (TypeError, ValueError) as error:
        raise type(error)(f"cross: {error}") from None
    if operator.shape[1] != size:
        raise ValueError(
            f"cross must have shape (m, {size}), a row for each new value, not {operator.shape}."
        )
    if operator.dtype.kind == "c":
        raise TypeError("cross must be real, not complex: the model is a real Gaussian.")
    return operator


def _read_prior(prior: Any, count: int) -> Array:
    variances = real_array(prior, "prior")
    if variances.shape not in ((), (count,)):
        raise ValueError(
            f"prior must be a number, or have shape ({count},) with a variance for each new value, "
            f"not {variances.shape}."
        )
    if (variances < 0).any():
        raise ValueError("prior holds variances, and must not be negative.")
    return np.broadcast_to(variances, count)


def _read_rows(X_new: Any, data: Data, count: int) -> Array:
    if data.has_trend != (X_new is not None):
        raise ValueError("X and X_new go together: pass the trend's columns for both, or neither.")
    rows = np.empty((count, 0)) if X_new is None else trend_matrix(X_new, "X_new", count)
    if rows.shape[1] != data.terms:
        raise ValueError(f"X_new must have the {data.terms} columns of X, not {rows.shape[1]}.")
    return rows


def prediction(
    kept: KeptMatrix, y: Any, cross: Any, prior: Any, X: Any, X_new: Any, rtol: float
) -> tuple[EstimateArray, EstimateArray]:
    """Return the means and the variances, and warn if some entry misses `rtol`."""
    require_positive(rtol, "rtol")
    kept.require_covariance("predict")
    data = read_data(y, X, False, kept.size, kept.nullspace)
    with open_request(kept.settings.unwatched(rtol=None, atol=None)) as request:
        operator = _read_cross(cross, kept.size)
        prior = _read_prior(prior, count := operator.shape[0])
        rows, shape = _read_rows(X_new, data, count), (count, data.draws)
        # These stand if there are no data, and the next if the budget runs out.
        means, errors, method = np.zeros(shape), np.zeros(shape), "the prior"
        (values, low, high), trend, of_trend = [prior] * 3, np.zeros(count), np.zeros(count)
        if count and kept.size:
            means, errors, low = means + np.nan, errors + np.inf, 0 * prior
            of_trend += np.inf if data.terms else 0.0
            request.budget.limit *= count + data.columns.shape[1]
            with suppress(OutOfMatvecsError), blaming(kept.nullspace):
                kriging = Kriging(kept.system(request, count), operator, prior, rtol)
                values, low, high = kriging.values, kriging.low, kriging.high
                with suppress(OutOfMatvecsError), request.budget.portion(2):
                    kriging.find_variances()
                means, errors, trend, of_trend = kriging.means(data, rows)
                method = ", ".join(kriging.methods)
    if len(faulty := np.flatnonzero(high < -_OVEREXPLAINED * prior)):
        raise ValueError(
            f"The data explain {prior[faulty[0]] - values[faulty[0]]:.6g} of the variance of new "
            f"value {faulty[0]}, but its prior is only {prior[faulty[0]]:.6g}. A, cross and prior "
            "must come from one covariance, with the same parameters."
        )
    low, high = (low.clip(0) + trend - of_trend).clip(0), high.clip(0) + trend + of_trend
    values, floor = values.clip(0) + trend, ZERO * prior
    is_met = (np.maximum(values - low, high - values) <= rtol * values) | (high <= floor)
    are_near = errors <= rtol * np.sqrt(np.maximum(values, floor))[:, None]
    if missed := np.count_nonzero(~(is_met & are_near.all(axis=1))):
        warnings.warn(
            f"The tolerance was not met for {missed:,} of the new values, by {method}. Loosen "
            "rtol, raise max_matvecs, or regularize the matrix.",
            ConvergenceWarning,
            stacklevel=3,
        )
    report, rest = request.budget.report(), (request.budget.matvecs, method)
    ends = np.fmax(means - errors, -np.inf), np.fmin(means + errors, np.inf)
    mean = estimates_from_arrays(report, *map(data.like_y, (means, *ends, are_near)), *rest)
    return mean, estimates_from_arrays(report, values, low, high, is_met, *rest)
