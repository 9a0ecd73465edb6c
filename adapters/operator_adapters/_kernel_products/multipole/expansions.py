"""Chebyshev expansions of a stationary kernel between two boxes of one size.

With u and v the coordinates in the two boxes, each from -1 to 1::

    k(x - y) = sum of C[a, b] T_a(u) T_b(v)

over the multi-indices whose degrees add up to less than some *order*. C depends only on the boxes'
size and offset. It comes from the series of k in the difference alone, whose tail also tells the
error of every order. Compare Fong and Darve, "The black-box fast multipole method", 2009, who keep
the full tensor product of degrees and compress afterwards.
"""

import math
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.chebyshev import chebvander

from ..._runtime.blocks import Array
from ..boxes import halves_in
from ..tiles import Profile

#: The greatest order, by dimension. Beyond it, smaller boxes are cheaper.
MOST_ORDER = {1: 28, 2: 22, 3: 20}
#: Terms go to the compiled code in groups of this many.
GROUP = 4
#: The degrees that are computed beyond the greatest order, so that the tail can be measured.
_SPARE_DEGREES = 5
#: Between touching boxes wider than this many length scales, the Chebyshev nodes could miss the
#: kernel's peak, so no expansion is trusted.
_WIDEST_TOUCHING = 4.0
#: The Chebyshev weight is greatest at the extremes of ``u - v``, where few pairs of points lie. So
#: the error of a typical entry is at most this share of the series' tail.
_TYPICAL = 0.4


class Basis:
    """The products of Chebyshev polynomials in some `dimensions`, by rising total degree."""

    def __init__(self, dimensions: int) -> None:
        self.dimensions, self.most = dimensions, MOST_ORDER[dimensions]
        indices = np.array(list(product(range(self.most + GROUP), repeat=dimensions)))
        indices = indices[np.argsort(indices.sum(axis=1), kind="stable")]
        below = np.searchsorted(indices.sum(axis=1), np.arange(self.most + 1))
        #: For each order, the number of terms of lower degree, rounded up to whole groups.
        self.ranks = -(-below // GROUP) * GROUP
        #: The degree of each term in each dimension.
        self.indices = np.ascontiguousarray(indices[: self.ranks[-1]])
        left = np.arange(self.most + 1)[:, None] - self.indices[::GROUP].sum(axis=1)
        #: For each order, the columns of C that each group of rows keeps: a symmetric staircase.
        self.lengths = self.ranks[left.clip(0)]
        #: For each order, the total number of coefficients that are kept.
        self.sizes = GROUP * self.lengths.sum(axis=1)
        self.halves = halves_in(dimensions)

        # The nodes include both ends and the middle, so the boxes' nearest points are among them.
        count = self.most + _SPARE_DEGREES
        self._nodes = np.cos(np.pi * np.arange(count) / (count - 1))
        self._transform = np.linalg.inv(chebvander(self._nodes, count - 1))
        values = chebvander((self._nodes[:, None] - self._nodes) / 2, count - 1)
        #: The coefficient of ``T_a(u) T_b(v)`` in ``T_m((u - v) / 2)``, at ``[a, b, m]``.
        self._splitting = np.einsum(
            "ai,bj,ijm->abm", self._transform, self._transform, values, optimize=True
        )

        # These are a parent's polynomials in those of its lower half, and of its upper half.
        at_nodes = (chebvander((self._nodes + x) / 2, self.most + GROUP - 1) for x in (-1, 1))
        sides = [np.tril((self._transform @ each).T) for each in at_nodes]
        self._shifts = []
        for halves in self.halves:
            by_axis = (sides[h][np.ix_(i, i)] for h, i in zip(halves, self.indices.T, strict=True))
            self._shifts.append(sp.csr_array(math.prod(by_axis)))

    def shifts(self, parent_rank: int, child_rank: int) -> tuple[Any, Any]:
        """Return a parent's terms in those of each child, stacked; and the transposes, stacked."""
        blocks = [shift[:parent_rank, :child_rank] for shift in self._shifts]
        return sp.vstack(blocks, "csr"), sp.vstack([block.T.tocsr() for block in blocks], "csr")

    def series(self, profile: Profile, width: float, offsets: Array) -> tuple[Array, Array]:
        """Return the series of k in the difference, for boxes of `width` at each of `offsets`.

        Also return the typical error of an entry at each order. Points may cluster at the kernel's
        kink at zero distance, so for touching boxes it is the greatest error instead.
        """
        # Each dimension's nodes get an axis of their own, so that the steps broadcast to a grid.
        grid = np.ix_(*[self._nodes] * self.dimensions)
        steps = [width * np.add.outer(*pair) for pair in zip(offsets.T, grid, strict=True)]
        series = profile.at(steps)
        for _ in range(self.dimensions):
            series = np.tensordot(series, self._transform, (1, 1))
        degrees = np.indices(series.shape[1:]).reshape(self.dimensions, -1)
        is_dropped = degrees.sum(axis=0)[:, None] >= np.arange(self.most + 1)
        sizes = abs(series.reshape(len(series), -1))
        errors = _TYPICAL * np.sqrt((sizes**2 * 0.5 ** (degrees > 0).sum(axis=0)) @ is_dropped)
        touches = abs(offsets).max(axis=1) <= 1
        errors[touches] = sizes[touches] @ is_dropped if width <= _WIDEST_TOUCHING else np.inf
        return series, errors

    def coefficients(self, series: Array, order: int, offsets: Array) -> Array:
        """Return C for `offsets` that are mirror images of the one that `series` is for."""
        # The staircase is stored by groups of rows, and each group column by column.
        groups, terms = np.nonzero(np.arange(self.ranks[order]) < self.lengths[order, :, None])
        rows = self.indices[(GROUP * groups[:, None] + np.arange(GROUP)).ravel()]
        columns = self.indices[terms.repeat(GROUP)]
        is_kept = np.add.outer(np.arange(order), np.arange(order)) < order
        splitting = self._splitting[:order, :order][is_kept]
        for _ in range(self.dimensions):
            series = np.tensordot(series, splitting, (0, 1))
        places = (np.cumsum(is_kept) - 1).reshape(order, order)
        within = (rows + columns).sum(axis=1) < order
        values = np.zeros(len(rows))
        values[within] = series[tuple(places[rows[within], columns[within]].T)]
        parities = ((rows + columns) & 1) @ (1 << np.arange(self.dimensions))
        signs = 1 - 2 * ((offsets < 0) @ self.halves.T & 1)
        return values * signs[:, parities]


basis_in = cache(Basis)
