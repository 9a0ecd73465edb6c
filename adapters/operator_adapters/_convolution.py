"""Recognizing a closure as a convolution on a grid, whose entries are then a table of lags.

Such a matrix is multilevel Toeplitz. Moving to the next node along an axis shifts a column by that
axis's stride, except where the shift wraps around the axis. So the places at which two columns
differ show the axis's length, and the columns at the grid's corners hold every lag.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property
from itertools import product

import numpy as np
import scipy.fft
import scipy.sparse as sp

from ._assembly import FillInError
from ._composite import Derived
from ._kernel_products.neighbours import around
from ._nodes import Adjoint, Chain, Kronecker, Multiple, Sum
from ._nodes.entries import evaluated_by_rows
from ._nodes.node import Node
from ._protocol import EPS, Assembly, Neighbourhoods, Operator
from ._runtime import memory
from ._runtime.blocks import Array, safe_norm, unit_columns

#: The most axes, and the products that so many take: one column for each, the corners, and a check.
_MOST_AXES, CONVOLUTION_PRODUCTS = 4, 13
#: Two products agree to rounding if they differ by at most this share of their norm.
_ROUNDING = 64 * EPS
#: A stencil with up to this many entries in its first column is better recovered as a sparse
#: matrix. One with up to the second number of lags can be assembled, as well as read on demand.
_NARROW, _COMPACT = 16, 1024
#: The bytes for each lag in the check of a table, and the nominal nanoseconds to look one up.
_LAG_BYTES, _LOOKUP_COST = 96.0, 4.0


class Convolution(Derived):
    """A Hermitian `closure` on a grid, with the `table` of its entries by their lags."""

    is_hermitian = True

    def __init__(self, closure: Operator, table: Array, is_semidefinite: bool) -> None:
        super().__init__(closure)
        self._table, self._is_semidefinite = table, is_semidefinite
        self._grid = grid = tuple((length + 1) // 2 for length in table.shape)
        #: A lag's place in the flat table is its centre plus the difference of two of these.
        self._places = np.arange(table.size).reshape(table.shape)[tuple(map(slice, grid))].ravel()
        self.cost = max(self.cost, 2.0 * table.size * math.log2(table.size))

    def apply(self, block: Array) -> Array:
        return self.inner.multiply(block)

    def _entries(self, rows: Array, columns: Array) -> Array:
        return self._table.take((self._table.size // 2 + rows)[..., None] - columns)

    def submatrices(self, indices: Array) -> Array:
        return self._entries(places := self._places[indices], places[:, None])

    def evaluate_rows(self, rows: slice | Array) -> Array:
        return self._entries(self._places[rows], self._places)

    def evaluate(self) -> Array:
        return evaluated_by_rows(self)

    def evaluation_cost(self) -> float:
        return _LOOKUP_COST * self.shape[0] ** 2

    def diagonal(self) -> Array:
        return np.full(self.shape[0], self._table.flat[self._table.size // 2])

    def nugget(self) -> Array | None:
        return np.zeros(self.shape[0]) if self._is_semidefinite else None

    @cached_property
    def _nodes(self) -> Array:
        """The nodes, with each axis in units of the lag at which the entries fall to a half."""
        centre, scales = [length // 2 for length in self._table.shape], []
        for axis, middle in enumerate(centre):
            line = abs(self._table[(*centre[:axis], slice(middle, None), *centre[axis + 1 :])])
            drops = np.maximum.accumulate(1 - line / (line[0] or 1.0))
            level = min(0.5, drops[-1])
            scales.append(2 * level / max(np.interp(level, drops, np.arange(len(line))), EPS))
        return np.argwhere(np.ones(self._grid or ())) * np.array(scales)

    def neighbourhoods(self) -> Neighbourhoods:
        near = around(self._nodes if self.points is None else self.points, self.submatrices)
        return near._replace(rows=self.evaluate_rows)

    @cached_property
    def _lags(self) -> Array:
        """The places in the table of the entries that are more than rounding."""
        return np.argwhere(abs(self._table) > EPS * safe_norm(self._table))

    def assembly(self) -> Assembly | None:
        if len(self._lags) > _COMPACT:
            return None
        counts = np.full(self.shape[0], float(len(self._lags)))
        return Assembly(counts, counts, counts.sum(), lambda _: self._assembled())

    def _assembled(self) -> sp.csr_array:
        if not memory.fits(64.0 * len(self._lags) * self.shape[0]):
            raise FillInError
        nodes = np.arange(self.shape[0]).reshape(self._grid or ())

        def reached(lag: Array) -> Array:
            spans = (slice(max(k, 0), m + min(k, 0)) for k, m in zip(lag, nodes.shape, strict=True))
            return nodes[tuple(spans)].ravel()

        lags = self._lags - np.array(nodes.shape) + 1
        rows, columns = (np.concatenate([reached(sign * lag) for lag in lags]) for sign in (1, -1))
        values = self._entries(self._places[rows], self._places[columns, None])[:, 0]
        return sp.csr_array((values, (rows, columns)), self.shape)


def _read_grid(column: Callable[[int], Array], size: int, hint: tuple[int, ...]) -> tuple[int, ...]:
    """Return the grid along whose axes the columns shift, or an empty one if there is none."""
    first, hints = column(0), [length for length in hint if length > 1]
    lengths: list[int] = []
    limit = _ROUNDING * safe_norm(first)
    if np.count_nonzero(abs(first) > limit) <= _NARROW:
        return ()
    while (stride := math.prod(lengths)) < size:
        wraps = np.flatnonzero(abs(column(stride)[stride:] - first[:-stride]) > limit) // stride + 1
        length = int(np.gcd.reduce(np.r_[size // stride, wraps]))
        if length == 1 or len(lengths) == _MOST_AXES:
            return ()
        # A kernel that vanishes where an axis wraps does not show that axis, but a hint may.
        hinted = hints.pop() if hints else length
        lengths.append(length if length % hinted else hinted)
    return tuple(lengths[::-1])


def as_convolution(closure: Operator, spend: Callable[[int], None]) -> Convolution | None:
    """Return the `closure` with its table, if it is a Hermitian convolution to double precision.

    Each product is paid for by a call of `spend`. Any other operator nearly always takes two.
    """
    size = closure.shape[0]
    if closure.precision > EPS or size <= _NARROW:
        return None

    def times(vector: Array) -> Array:
        spend(closure.products)
        return closure.multiply(vector)[:, 0]

    column = cache(lambda index: times(unit_columns(size, np.array([index]))))
    grid = _read_grid(column, size, closure.grid or ())
    if not grid or not memory.fits(_LAG_BYTES * size * 2 ** len(grid)):
        return None
    table = np.zeros([2 * length - 1 for length in grid], closure.dtype)
    for corner in product([0], *([0, length - 1] for length in grid[1:])):
        spans = tuple(slice(m - 1 - at, 2 * m - 1 - at) for m, at in zip(grid, corner, strict=True))
        table[spans] = column(int(np.ravel_multi_index(corner, grid))).reshape(grid)
    # Those are the lags that do not go back along the first axis. The others are their conjugates.
    table[grid[0] - 1] /= 2
    table = table + np.flip(table).conj()

    # The matrix is a block of a circulant one, whose eigenvalues are the table's transform.
    padded = [scipy.fft.next_fast_len(length) for length in table.shape]
    wrapped = np.pad(table, [(0, new - old) for new, old in zip(padded, table.shape, strict=True)])
    symbol = scipy.fft.fftn(np.roll(wrapped, [1 - m for m in grid], range(len(grid)))).real
    vector = np.random.default_rng(0).standard_normal(grid)
    image = scipy.fft.ifftn(symbol * scipy.fft.fftn(vector, padded))
    image = image[tuple(map(slice, grid))].ravel()
    if not safe_norm(image - times(vector.reshape(-1, 1))) <= _ROUNDING * safe_norm(image):
        return None
    return Convolution(closure, table, bool(symbol.min() > _ROUNDING * symbol.max()))


def has_sandwiched_closures(tree: Operator, is_inside: bool = False) -> bool:
    """Say whether a `tree` would have entries on demand, if its closures were convolutions.

    They must stand inside restrictions or interpolations. On a whole grid, a transform does better.
    """
    if isinstance(tree, Chain):
        if (sandwich := tree.sandwich) is None:
            return False
        is_scaling = sandwich.is_selection and sandwich.inner.shape == tree.shape
        return has_sandwiched_closures(sandwich.inner, is_inside or not is_scaling)
    if isinstance(tree, Sum | Multiple | Kronecker | Adjoint):
        parts = [each for each in tree.operands if each.opaque]
        return bool(parts) and all(has_sandwiched_closures(each, is_inside) for each in parts)
    is_closure = tree.opaque and not isinstance(tree, Node)
    return is_inside and is_closure and tree.shape[0] == tree.shape[1]
