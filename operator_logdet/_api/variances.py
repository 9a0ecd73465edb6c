"""What `Prepared.inverse_diagonal` does: its checks, its result and its warning."""

import warnings
from contextlib import suppress

import numpy as np

from .._core import ConvergenceWarning, EstimateArray, OutOfMatvecsError, estimates_from_arrays
from .._fitting import Diagonal, samples_for
from .._problem import blaming
from .kept_matrix import KeptMatrix
from .keywords import open_request, require_positive

#: A variance counts as zero if its whole interval is below this share of the greatest.
_ZERO = 1e-9


def variances(kept: KeptMatrix, rtol: float) -> EstimateArray:
    """Return the diagonal of the inverse, and warn if some entry misses `rtol`."""
    require_positive(rtol, "rtol")
    kept.require_definite("inverse_diagonal")
    size, scale = kept.size, 1.0
    unbounded = np.full(size, np.inf)
    found = Diagonal(np.full(size, np.nan), unbounded, unbounded, "none")
    with (
        open_request(kept.settings.unwatched(rtol=rtol, atol=None)) as request,
        suppress(OutOfMatvecsError),
        blaming(kept.nullspace),
    ):
        if size:
            route = kept.route_for_many(samples_for(rtol), request)
            found, scale = route.inverse_diagonal(kept.nullspace, request), route.scale
    values, below, above, method = found
    low, high = np.fmax(values - below, 0.0), np.fmin(values + above, np.inf)
    is_met = found.relative_errors <= rtol
    if kept.nullspace is not None:
        # An unknown whose unit vector lies in the null space has a variance of zero, which can meet
        # no relative tolerance.
        is_met |= (low == 0) & (high <= _ZERO * values.max(initial=0.0))
    if not is_met.all():
        worst = found.relative_errors[~is_met].max()
        warnings.warn(
            f"The tolerance was not met for {np.count_nonzero(~is_met):,} of the entries, by "
            f"{method}: the worst has a relative error of {worst:.2g}. "
            "Loosen rtol, or raise max_matvecs if they were sampled, or regularize the matrix.",
            ConvergenceWarning,
            stacklevel=3,
        )
    bars = low / scale, high / scale, is_met, request.budget.matvecs, method
    return estimates_from_arrays(request.budget.report(), values / scale, *bars)
