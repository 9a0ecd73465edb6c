"""The covariance between two sets of points, for predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._kernel_products.multipole import WIDTH, fast_product, rectangular_product
from ._kernel_products.tiles import Profile, TiledKernel
from ._nodes import adjoint, chain, times
from ._nodes.approximation import Approximation
from ._protocol import Operator
from ._runtime.blocks import Array
from ._runtime.user_code import call_user
from ._sparse import selection


def called_tiles(count: int) -> list[slice]:
    """Cut `count` points into the sides of the tiles on which the user's kernel is called."""
    return [slice(start, start + 512) for start in range(0, count, 512)]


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
        for rows in called_tiles(len(targets)):
            for columns in called_tiles(len(sources)):
                entries = called_entries(self._kernel, targets[rows], sources[columns])
                out[rows] += entries @ block[columns]
        return self._weight * out

    def times(self, factor: float) -> "Cross":
        """Return a multiple of this covariance."""
        return Cross(self._rows, self._columns, self._kernel, factor * self._weight)

    @property
    def places(self) -> tuple[Array, Array]:
        """The points of the rows and of the columns, in units of the length scales."""
        scales = self._kernel.scales if isinstance(self._kernel, Profile) else 1.0
        origin = self._columns[0]
        return scales * (self._rows - origin), scales * (self._columns - origin)

    def block(self, rows: Array, columns: Array) -> Array:
        """Return the entries in some `rows` and `columns`."""
        left, right = self._rows[rows], self._columns[columns]
        if not isinstance(self._kernel, Profile):
            return self._weight * called_entries(self._kernel, left, right)
        both = TiledKernel(np.r_[right, left], self._kernel)
        return self._weight * both.rows(np.arange(len(right), both.size))[:, : len(right)]

    def approximated(self, accuracy: float) -> Operator | None:
        """Take a corner of the fast product with the kernel on both sets of points."""
        if not isinstance(self._kernel, Profile):
            return None
        both = TiledKernel(np.r_[self._columns, self._rows], self._kernel)
        if not (found := fast_product(both, np.zeros(both.size), accuracy, WIDTH * self.cost)):
            return None
        columns, rows = np.split(np.arange(both.size), [self.shape[1]])
        corner = chain(selection(rows, both.size), found[0], adjoint(selection(columns, both.size)))
        return Approximation(self, times(self._weight, corner), abs(self._weight) * found[1])

    def apply(self, block: Array) -> Array:
        return self._times(self._rows, self._columns, block)

    def apply_adjoint(self, block: Array) -> Array:
        return self._times(self._columns, self._rows, block)
