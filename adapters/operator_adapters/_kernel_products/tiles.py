"""Compiled products with a stationary kernel matrix that is never stored.

Every built-in kernel, and each of its derivatives, is a `Profile`: a cubic in s times
``exp(-s)``, where s is a scaled distance or its square, or else a table in the square.
"""

from typing import Any, NamedTuple

import numpy as np

from .._runtime.blocks import Array, empty_block, require_indices, require_rows
from .._runtime.compiled import compiled, inlined, with_space
from .._runtime.lanes import decay, fitting, load, minimum, piecewise, splat, sqrt, store
from .._runtime.threads import in_parallel
from .matern import Table

#: Points on a side of a tile. A tile's points and its rows of both blocks stay in the L1 cache.
TILE = 64
#: Entries evaluated at once: two AVX-512 vectors, so that one hides the other's latency.
_SPAN = (0,) * 16
#: The rows are cut into at most this many stripes, which bounds the threads that can help.
_STRIPES = 64
#: s is capped here, where ``exp(-s)`` is below 1e-260, to avoid slow subnormal numbers.
_FARTHEST = 600.0


class Profile(NamedTuple):
    """The function ``(c0 + c1 s + c2 s**2 + c3 s**3) * exp(-s)`` of a pair of points."""

    coefficients: tuple[float, float, float, float]
    #: What multiplies the difference of two points in each dimension.
    scales: Array
    #: Whether s is the squared length of the scaled difference, and not the length.
    squared: bool
    #: If not -1, the value is multiplied by this dimension's share of the squared length.
    axis: int = -1
    #: If given, the function is ``c0 * table(s)`` instead, and s is the squared length.
    table: Table | None = None

    def at(self, steps: list[Array]) -> Array:
        """Return the values at scaled differences, given an array for each dimension."""
        total: Any = sum(step**2 for step in steps)
        if self.table is None:
            s = np.minimum(total if self.squared else np.sqrt(total), _FARTHEST)
            values = np.polyval(self.coefficients[::-1], s) * np.exp(-s)
        else:
            values = self.coefficients[0] * self.table.at(total)
        return values * steps[self.axis] ** 2 / (total + 1e-300) if self.axis >= 0 else values

    def peak(self) -> float:
        """Return roughly the greatest absolute value of the function."""
        return float(abs(self._replace(axis=-1).at([np.linspace(0, 5, 51)])).max())


@inlined
def _values(total: Any, coefficients: tuple[float, ...], squared: bool, table: Table | None) -> Any:
    """Return a profile at the squared lengths `total`.

    The table is an argument of its own, so that Numba compiles only the branch that its type takes.
    """
    c0, c1, c2, c3 = coefficients
    if table is not None:
        return c0 * piecewise(table.rows, table.least, table.greatest, total)
    s = minimum(total if squared else sqrt(total), splat(_FARTHEST, _SPAN))
    cubic = (c3 * s + splat(c2, _SPAN)) * s + splat(c1, _SPAN)
    return (cubic * s + splat(c0, _SPAN)) * decay(s)


@inlined
def write_entries(
    points: Array, row: int, start: int, count: int, profile: Profile, out: Array, at: int
) -> None:
    """Write `count` entries of `row`, from column `start` on, to ``out.flat[at:]``.

    Whole vectors are stored, so up to 15 further places are overwritten.
    """
    dimensions, size = points.shape
    for column in range(0, count, len(_SPAN)):
        total = share = splat(0.0, _SPAN)
        for axis in range(dimensions):
            # Subtracting before scaling keeps full accuracy far from the origin.
            step = load(points, axis * size + start + column, _SPAN)
            step = profile.scales[axis] * (step - splat(points[axis, row], _SPAN))
            total += step * step
            if axis == profile.axis:
                share = step * step
        value = _values(total, profile.coefficients, profile.squared, profile.table)
        if profile.axis >= 0:
            value *= share / (total + splat(1e-300, _SPAN))
        store(out, at + column, value)


@inlined
def _tile(
    like: tuple[int, ...], lane: int, entries: Array, top: int, left: int, source: Array, out: Array
) -> None:
    """Add a tile's product to `out`, and its mirror image's too, four rows at a time."""
    width = source.shape[1]
    for row in range(0, TILE, 4):
        at = (top + row) * width + lane
        x0, x1 = load(source, at, like), load(source, at + width, like)
        x2, x3 = load(source, at + 2 * width, like), load(source, at + 3 * width, like)
        y0 = y1 = y2 = y3 = splat(0.0, like)
        for column in range(TILE):
            k0, k1 = entries[row, column], entries[row + 1, column]
            k2, k3 = entries[row + 2, column], entries[row + 3, column]
            across = (left + column) * width + lane
            x = load(source, across, like)
            y0, y1, y2, y3 = y0 + k0 * x, y1 + k1 * x, y2 + k2 * x, y3 + k3 * x
            if top != left:
                store(out, across, load(out, across, like) + k0 * x0 + k1 * x1 + k2 * x2 + k3 * x3)
        store(out, at, load(out, at, like) + y0)
        store(out, at + width, load(out, at + width, like) + y1)
        store(out, at + 2 * width, load(out, at + 2 * width, like) + y2)
        store(out, at + 3 * width, load(out, at + 3 * width, like) + y3)


@compiled
def _stripe_pairs(
    first: int,
    last: int,
    like: tuple[int, ...],
    pairs: Array,
    edges: Array,
    points: Array,
    profile: Profile,
    source: Array,
    out: Array,
    entries: Array,
) -> None:
    for pair in range(first, last):
        upper, lower = pairs[pair, 0], pairs[pair, 1]
        for top in range(edges[upper], edges[upper + 1], TILE):
            for left in range(max(top, edges[lower]), edges[lower + 1], TILE):
                for row in range(TILE):
                    write_entries(points, top + row, left, TILE, profile, entries, row * TILE)
                for lane in range(0, source.shape[1], len(like)):
                    _tile(like, lane, entries, top, left, source, out)


@compiled
def _submatrices(
    first: int,
    last: int,
    points: Array,
    profile: Profile,
    indices: Array,
    out: Array,
    local: Array,
    entries: Array,
) -> None:
    count = indices.shape[1]
    for item in range(first, last):
        for axis in range(len(points)):
            for i in range(count):
                local[axis, i] = points[axis, indices[item, i]]
        for i in range(count):
            write_entries(local, i, 0, i + 1, profile, entries, 0)
            for j in range(i + 1):
                out[item, i, j] = entries[j]


@compiled
def _rows(
    first: int, last: int, points: Array, profile: Profile, rows: Array, out: Array, entries: Array
) -> None:
    for row in range(first, last):
        write_entries(points, rows[row], 0, len(entries), profile, entries, 0)
        for column in range(out.shape[1]):
            out[row, column] = entries[column]


def padded(points: Array, room: int = len(_SPAN)) -> Array:
    """Return one row for each dimension, with `room` at its end for a vector that reads beyond."""
    return np.ascontiguousarray(np.pad(points, [(0, room), (0, 0)], "edge").T)


class TiledKernel:
    """The matrix of a `Profile` on every pair of the ``(n, d)`` `points`."""

    def __init__(self, points: Array, profile: Profile) -> None:
        self.size = len(points)
        self.profile = profile
        # The padding to whole tiles is harmless, as it only ever multiplies zero rows of a block.
        self.points = padded(points, -self.size % TILE)
        self.entry_cost = 0.5 + 0.03 * points.shape[1]

    def ratio_to(self, other: "TiledKernel") -> float | None:
        """Return c if this matrix is c times the `other`."""
        mine, theirs = self.profile, other.profile
        ratio = mine.coefficients[0] / (theirs.coefficients[0] or np.inf)
        tables = [() if each.table is None else each.table.rows for each in (mine, theirs)]
        is_alike = (
            (self.size, mine.squared, mine.axis) == (other.size, theirs.squared, theirs.axis)
            and np.allclose(mine.coefficients, ratio * np.array(theirs.coefficients), 1e-15, 0.0)
            and np.array_equal(mine.scales, theirs.scales)
            and np.array_equal(tables[0], tables[1])
            and np.array_equal(self.points, other.points)
        )
        return ratio if is_alike else None

    def multiply(self, block: Array) -> Array:
        """Return the product with a real block, evaluating each pair once for 16 columns."""
        require_rows(block, self.size)
        if (count := block.shape[1]) > 16:
            return np.hstack([self.multiply(block[:, at : at + 16]) for at in range(0, count, 16)])
        # The entries cost more than the columns, so zeros fill the block to a power of two.
        height, width = self.points.shape[1], 1 << (count - 1).bit_length()
        source, out = empty_block(height, width), empty_block(height, width)
        source[:], out[:] = 0.0, 0.0
        source[: self.size, :count] = block
        tiles = height // TILE
        stripes = min(_STRIPES, -(-tiles // 4))
        edges = TILE * (tiles * np.arange(stripes + 1) // stripes)
        shared: tuple[Any, ...] = edges, self.points, self.profile, source, out
        task, cost = with_space(_stripe_pairs, (TILE, TILE)), self.entry_cost * height**2 / stripes
        # A pair of stripes writes to the rows of both. In each round, the pairs whose numbers
        # have the same sum share no stripe, so threads never collide and the order is fixed.
        for total in range(stripes):
            pairs = [(i, j) for i in range(stripes) if i <= (j := (total - i) % stripes)]
            in_parallel(task, len(pairs), cost, fitting(8, width), np.array(pairs), *shared)
        return out[: self.size, :count]

    def rows(self, indices: Array) -> Array:
        """Return some rows of the matrix."""
        indices = np.arange(self.size)[indices]  # NumPy checks them, as the kernel cannot.
        out = np.empty((len(indices), self.size))
        task = with_space(_rows, self.points.shape[1:])
        in_parallel(task, len(out), out.size, self.points, self.profile, indices, out)
        return out

    def diagonal(self) -> Array:
        """Return the kernel of each point with itself."""
        return np.full(self.size, self.profile.at([np.zeros(1)] * len(self.points)))

    def submatrices(self, indices: Array) -> Array:
        """Return the lower triangle of the submatrix for each row of `indices`."""
        require_indices(indices, self.size)
        out = np.zeros((*indices.shape, indices.shape[1]))
        room = indices.shape[1] + TILE
        task = with_space(_submatrices, (len(self.points), room), (room,))
        in_parallel(task, len(out), out.size, self.points, self.profile, indices, out)
        return out
