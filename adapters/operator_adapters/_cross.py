"""The covariance between two sets of points, for predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._kernel_products.multipole import rectangular_product
from ._kernel_products.tiles import Profile
from ._protocol import Operator
from ._runtime.blocks import Array
from ._runtime.user_code import call_user

#: The points on a side of one call of the user's kernel function.
CALLED_TILE = 512


def called_entries(function: Callable[..., Any], left: Array, right: Array) -> Array:
    """Call the user's kernel on copies of the points, and check what it returns."""
    entries = np.asarray(call_user(function, left.copy(), right.copy()))
    if entries.shape != (len(left), len(right)) or entries.dtype.kind not in "biuf":
        raise ValueError(
            f"kernel(X, Y) must return real numbers of shape {(len(left), len(right))}, "
            f"not {entries.dtype} of shape {entries.shape}."
        )
    return entries


class Cross(Operator):
    """``weight * kernel(rows, columns)``, for a compiled `Profile` or the user's function."""

    narrowest = 16

    def __init__(
        self, rows: Array, columns: Array, kernel: Profile | Callable[..., Any], weight: float
    ) -> None:
        super().__init__(float, (len(rows), len(columns)), len(rows) * len(columns) / 16)
        self._rows, self._columns, self._kernel, self._weight = rows, columns, kernel, weight

    def _times(self, targets: Array, sources: Array, block: Array) -> Array:
        if isinstance(self._kernel, Profile):
            return self._weight * rectangular_product(targets, sources, self._kernel, block)
        out = np.zeros((len(targets), block.shape[1]))
        for top in range(0, len(targets), CALLED_TILE):
            for left in range(0, len(sources), CALLED_TILE):
                rows, columns = slice(top, top + CALLED_TILE), slice(left, left + CALLED_TILE)
                entries = called_entries(self._kernel, targets[rows], sources[columns])
                out[rows] += entries @ block[columns]
        return self._weight * out

    def apply(self, block: Array) -> Array:
        return self._times(self._rows, self._columns, block)

    def apply_adjoint(self, block: Array) -> Array:
        return self._times(self._columns, self._rows, block)
