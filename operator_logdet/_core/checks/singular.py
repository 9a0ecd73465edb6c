"""The common ways of being singular that a trial's products reveal."""

import numpy as np

from operator_adapters import Array, safe_norm

from ..errors import SingularError
from .trial import Trial

#: A column this much smaller than the largest may be lost in the rounding of a row's sum.
_TINY_COLUMN = 1e-9


def require_nonsingular(trial: Trial, adjoint: Trial, diagonal: Array | None = None) -> None:
    """Look for a zero row, a constant null vector and two equal rows."""
    line = "column" if trial.adjoint else "row"
    if len(zeros := np.flatnonzero(trial.sizes == 0)):
        raise SingularError(f"{line} {zeros[0]} is zero")
    if _sums_vanish(trial, adjoint, trial.sizes if diagonal is None else diagonal):
        raise SingularError(
            f"every {line} sums to zero, as in a graph Laplacian or one with Neumann boundaries"
        )
    if pair := _equal_rows(trial, adjoint):
        raise SingularError(
            f"{line}s {pair[0]} and {pair[1]} are equal, as in a kernel matrix with repeated "
            "points and no noise"
        )


def _sums_vanish(trial: Trial, adjoint: Trial, sizes: Array) -> bool:
    """Say whether the product with all ones is rounding error, in every row."""
    sums, rounding = abs(trial.images[3]), 4 * trial.operator.resolution
    with np.errstate(over="ignore"):
        if safe_norm(sums / sizes) > rounding * len(sums) ** 0.5:
            return False
    # A tiny column can vanish in the rounding of the row sums, yet make the matrix nonsingular.
    has_tiny_columns = (
        adjoint is not trial and adjoint.sizes.min() < _TINY_COLUMN * adjoint.sizes.max()
    )
    is_grounded = (sums > 8 * rounding * np.maximum(sizes, np.median(sizes))).any()
    return not (has_tiny_columns or is_grounded)


def _equal_rows(trial: Trial, adjoint: Trial) -> tuple[int, int] | None:
    """Return two equal rows, if any: random products suggest a pair, which is then compared."""
    first, second = trial.images[:2].real
    tolerance = 1e3 * trial.operator.precision
    ordered = np.sort(first)
    ties = np.flatnonzero(np.diff(ordered) <= tolerance * abs(ordered[1:]))
    if not len(ties):
        return None
    order = np.argsort(first)
    left, right = second[order[ties]], second[order[ties + 1]]
    gaps = abs(left - right) / (abs(left) + abs(right) + 1e-300)
    if gaps.min() > tolerance:
        return None
    i, j = sorted(order[ties[gaps.argmin()] + np.arange(2)].tolist())
    units = np.zeros((2, len(first)))
    units[0, i] = units[1, j] = 1.0
    one, other = adjoint.multiply(units)
    return (i, j) if np.allclose(one, other, rtol=2 * trial.operator.precision, atol=0) else None
