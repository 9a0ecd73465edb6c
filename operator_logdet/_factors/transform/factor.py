"""The inverse factor M of a fast-transform preconditioner P, with ``inv(P) = M @ M.H``::

    M = D T.H S T E1 E2 ...

T is an orthonormal cosine, sine or Fourier transform on a grid, and D is a diagonal scaling. S, the
*symbol*, is block diagonal, with a small matrix for each frequency.

The transform's boundary condition is seldom the operator's, and each E makes up for that on the
strips along two opposite edges. There the operator is still a convolution along the edge, so E is a
small dense matrix across the strips for each frequency along them. Where two edges meet, another E
is dense on the corners. The determinant of every piece is known exactly, and so is that of P.

An *unfolded* block of vectors has the shape ``(*lengths, fields, width)``: the axes of the grid,
the unknowns at each point, and the vectors.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from operator_adapters import Array, Operator

from ..._core import costs
from .grids import Grid
from .symbols import Symbol, Transform

#: A transform is this many times as slow along an axis whose length has a large prime factor.
_AWKWARD = 4.0


class Strips(NamedTuple):
    """The points that lie within `depth` layers of the boundary along every one of the `axes`.

    One axis gives the strips along two opposite edges, and two axes give four corners.
    """

    axes: tuple[int, ...]
    depth: int

    @property
    def across(self) -> int:
        """The number of points in a cross-section."""
        return int((2 * self.depth) ** len(self.axes))

    def _select(self, array: Array) -> tuple[Array, tuple[Any, ...]]:
        """Return a view with `axes` moved next to the fields, and the strips' index into it."""
        layers = np.ix_(*[np.r_[: self.depth, -self.depth : 0]] * len(self.axes))
        moved = np.moveaxis(array, self.axes, range(-2 - len(self.axes), -2))
        return moved, (..., *layers, slice(None), slice(None))

    def of(self, array: Array) -> Array:
        """Return the entries on the strips, with each cross-section as the fields of one point."""
        moved, index = self._select(array)
        return moved[index].reshape(*moved.shape[: -2 - len(self.axes)], -1, moved.shape[-1])

    def put(self, array: Array, entries: Array) -> None:
        """Write `entries` to the places that `of` reads."""
        moved, index = self._select(array)
        across = [2 * self.depth] * len(self.axes)
        moved[index] = entries.reshape(*entries.shape[:-2], *across, *moved.shape[-2:])


class Pieces(NamedTuple):
    """The matrices whose product is M."""

    grid: Grid
    symbol: Symbol
    #: The diagonal of D, unfolded; None for the identity.
    scaling: Array | None = None
    #: Each E, as its strips and its symbol along them.
    edges: tuple[tuple[Strips, Symbol], ...] = ()
    #: Whether M is only ``D T.H S``, so that ``M.H @ A @ M`` acts on frequencies. There must then
    #: be no E, and T must not be a real FFT, which keeps only half of the frequencies.
    is_spectral: bool = False

    @property
    def transform(self) -> Transform:
        return self.symbol.transform

    @property
    def logdet(self) -> float:
        """The log-determinant of P, where ``inv(P) = M @ M.H``."""
        scaling = 0.0 if self.scaling is None else float(np.log(self.scaling).sum())
        return -2 * (scaling + self.symbol.logabsdet + sum(e.logabsdet for _, e in self.edges))


def _working_copy(array: Array) -> Array:
    """Copy an unfolded array, with a gap after each row of the grid.

    The transforms run in place there. Rows whose length is a power of two would otherwise compete
    for the same lines of the cache, which doubles the time.
    """
    *others, length, fields, width = array.shape
    copy = np.empty((*others, length + 1, fields, width), array.dtype)[..., :length, :, :]
    copy[...] = array
    return copy


class InverseFactor(Operator):
    """M as an operator. The cost that it reports is capped at `most_cost`."""

    def __init__(self, pieces: Pieces, most_cost: float = math.inf) -> None:
        grid, symbol, _, edges, is_spectral = pieces
        size = math.prod(grid.shape)
        stages = sum(
            math.log2(length) * (1.0 if scipy.fft.next_fast_len(length) == length else _AWKWARD)
            for length in grid.lengths
        )
        cost = costs.TRANSFORM_STAGE * (1 if is_spectral else 2) * stages * size
        cost += costs.SOLVE_ENTRY * (symbol.blocks.size + sum(e.blocks.size for _, e in edges))
        dtype = float if symbol.transform.is_real else complex
        super().__init__(dtype, (size, size), min(cost, most_cost))
        self.pieces = pieces

    def apply(self, block: Array) -> Array:
        grid, symbol, scaling, edges, is_spectral = self.pieces
        array = _working_copy(grid.unfold(block))
        for strips, edge in reversed(edges):
            strips.put(array, edge.times(strips.of(array), adjoint=False))
        spectrum = array if is_spectral else symbol.transform.forward(array)
        array = symbol.transform.backward(symbol.weigh(spectrum, adjoint=False))
        return grid.fold(array if scaling is None else scaling * array)

    def apply_adjoint(self, block: Array) -> Array:
        grid, symbol, scaling, edges, is_spectral = self.pieces
        array = _working_copy(grid.unfold(block))
        if scaling is not None:
            array *= scaling
        spectrum = symbol.weigh(symbol.transform.forward(array), adjoint=True)
        array = spectrum if is_spectral else symbol.transform.backward(spectrum)
        for strips, edge in edges:
            strips.put(array, edge.times(strips.of(array), adjoint=True))
        return grid.fold(array)
