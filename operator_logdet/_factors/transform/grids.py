"""The grid that an operator's unknowns lie on, and how to read it off a few of its columns."""

import math
from itertools import combinations, pairwise

import numpy as np

from operator_adapters import Array, safe_norm

#: An axis up to the first length is taken to index fields, such as the components of a velocity,
#: and not space. The second number limits the fields, since each frequency gets a dense block.
_SHORT_AXIS, _MOST_FIELDS = 6, 9
#: The distance between the sampled columns is a multiple of this, so that they all belong to the
#: same field if two, three or four fields are interleaved.
_INTERLEAVED = 12
#: Two columns count as shifted copies of each other if their correlation is at least this.
_ALIKE = 0.5
#: A lag is accepted as a stride of the grid if the columns' autocorrelation there exceeds that at
#: half the lag by this share of the value at lag zero.
_LEAST_RISE = 0.005
#: A grid of shape (k * m, m) is also tried as k uncoupled fields of shape (m, m), for k up to this.
_MOST_UNCOUPLED = 4


class Grid:
    """The unknowns as an array of this `shape`, in C order."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        #: The number of unknowns at each point.
        self.fields = 1
        field_axes, spatial_axes = [], []
        for axis, length in enumerate(shape):
            if length <= _SHORT_AXIS and self.fields * length <= _MOST_FIELDS:
                field_axes.append(axis)
                self.fields *= length
            else:
                spatial_axes.append(axis)
        self._order = spatial_axes + field_axes
        #: The lengths of the axes along which the operator is taken to be a convolution.
        self.lengths = tuple(shape[axis] for axis in spatial_axes)

    def unfold(self, block: Array) -> Array:
        """Return a block of vectors as an array of shape ``(*lengths, fields, width)``."""
        array = block.reshape(*self.shape, -1).transpose(*self._order, -1)
        return array.reshape(*self.lengths, self.fields, -1)

    def fold(self, array: Array) -> Array:
        """Undo `unfold`."""
        array = array.reshape(*(self.shape[axis] for axis in self._order), -1)
        return array.transpose(*np.argsort(self._order), -1).reshape(math.prod(self.shape), -1)

    def central_impulses(self) -> Array:
        """Return an unfolded unit vector for each unknown at the central point."""
        impulses = np.zeros((*self.lengths, self.fields, self.fields))
        impulses[tuple(length // 2 for length in self.lengths)] = np.eye(self.fields)
        return impulses


def sampled_indices(size: int, rng: np.random.Generator) -> Array:
    """Pick three columns far from each other and from both ends, where boundaries distort them."""
    steps = (rng.uniform(0.08, 0.14, 2) * size / _INTERLEAVED).astype(int)
    return int(rng.uniform(0.35, 0.4) * size) + _INTERLEAVED * np.r_[0, steps.cumsum()]


def look_stationary(columns: Array, indices: Array) -> bool:
    """Say whether any two of the `columns` are roughly shifted copies, their diagonal aside."""
    shifted = [np.roll(column, -at)[1:] for column, at in zip(columns.T, indices, strict=True)]
    units = [each / norm for each in shifted if (norm := safe_norm(each))]
    return any(np.vdot(one, other).real >= _ALIKE for one, other in combinations(units, 2))


def _strides(sizes: Array, inner: int, outer: int) -> list[int]:
    """Return the grid's strides between `inner` and `outer`, from a few columns' magnitudes.

    A column of a convolution is the kernel, flattened. Its autocorrelation therefore rises again at
    the length of a row of the grid, after a valley half-way there.
    """

    def correlation(lag: int) -> float:
        return float(np.vdot(sizes[: len(sizes) - lag], sizes[lag:]))

    ratio = outer // inner
    small = [count for count in range(2, math.isqrt(ratio) + 1) if not ratio % count]
    rises = {
        count * inner: correlation(count * inner) - correlation(count // 2 * inner)
        for count in sorted({*small, *(ratio // count for count in small)})
    }
    best = max(rises, key=rises.__getitem__, default=0)
    if not best or rises[best] <= _LEAST_RISE * correlation(0):
        return []
    return [*_strides(sizes, best, outer), best, *_strides(sizes, inner, best)]


def candidate_grids(given: tuple[int, ...] | None, columns: Array) -> list[Grid]:
    """Return the grids worth trying: the `given` one, those that `columns` suggest, and a line."""
    size, sizes = len(columns), abs(columns) / abs(columns).max(axis=0).clip(1e-300)
    # A large diagonal entry, such as a noise variance adds, would hide the pattern of the others.
    sizes = np.minimum(sizes, np.partition(sizes, -2, axis=0)[-2])
    strides = size, *_strides(sizes / (sizes.max() or 1.0), 1, size), 1
    read = tuple(outer // inner for outer, inner in pairwise(strides))
    shapes = [tuple(length for length in given or read if length > 1), read]
    if len(read) > 1 and given != read and read[0] % read[1] == 0:
        # Square fields that are stacked without any coupling look like one long field.
        count = read[0] // read[1]
        shapes += [(count, read[1], *read[1:])] if 1 < count <= _MOST_UNCOUPLED else []
    return [Grid(shape) for shape in dict.fromkeys([*shapes, (size,)])]
