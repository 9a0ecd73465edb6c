"""Kriging variances from each new point's neighbours, corrected by draws that serve all points.

For a new value with the covariance k, any weights w, and ``r = k - A @ w``::

    variance = (prior - 2 w @ k + w @ A @ w) - r @ inv(A) @ r

With weights on a few hundred nearby data, the bracket is exact, cheap and nearly the answer. The
last term is the mean of ``(r @ u)**2`` over draws u from ``N(0, inv(A))``, so its interval is that
of a chi-squared variable. New points that lie together share their neighbours and one factor.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import chain
from operator import iadd

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dgemm
from scipy.spatial import KDTree

from operator_adapters import EPS, Array, Cross, Operator, thread_count

#: A point's neighbours come from all the data, and as many again from each of the subsets that are
#: thinned by this factor. Those surround a point that lies in a large gap.
_THINNING = 4
#: The new points whose neighbours are held at once.
_AT_ONCE = 1 << 15
#: A group may have this many times one point's nearest neighbours, and so many new points.
_SHARED, _LARGEST_GROUP = 24, 1024
#: The rounding in the bracket, as a multiple of the precision times the size of its terms.
_ROUNDING = 64.0


def cross_block(crosses: list[Cross], rows: Array, columns: Array) -> Array:
    """Return the entries of the sum of some `crosses`."""
    return reduce(iadd, (cross.block(rows, columns) for cross in crosses))


class LocalKriging:
    """For the data's covariance ``scale * operator``, and the new values' sum of `crosses`."""

    def __init__(self, operator: Operator, scale: float, crosses: list[Cross]) -> None:
        self._operator, self._scale, self._crosses = operator, scale, crosses
        self._order = KDTree(crosses[0].places[0]).indices

    def _neighbours(self, rows: Array, count: int) -> Array:
        """Return a row of neighbours for each new point, in which some may be repeated."""
        found, order = [], np.random.default_rng(0).permutation(self._operator.shape[0])
        for new, old in (cross.places for cross in self._crosses):
            subset, ranks = order, range(1, max(count // len(self._crosses), 1) + 1)
            while len(subset) > count:
                tree = KDTree(old[subset])
                found.append(subset[tree.query(new[rows], ranks, 0.1, workers=thread_count())[1]])
                subset = subset[: len(subset) // _THINNING]
        return np.hstack(found).astype(np.int32)

    def _groups(self, rows: Array, neighbours: Array, most: int) -> Iterator[tuple[Array, Array]]:
        """Halve the `rows` until each part has at `most` so many neighbours, and yield both."""
        if len(rows) <= _LARGEST_GROUP and (
            len(near := np.unique(neighbours)) <= most or len(rows) == 1
        ):
            yield rows, near
            return
        for half in slice(len(rows) // 2), slice(len(rows) // 2, None):
            yield from self._groups(rows[half], neighbours[half], most)

    def estimates(
        self, wanted: Array, count: int, prior: Array, images: Array, crossed: Array
    ) -> tuple[Array, Array, Array]:
        """Return the brackets by `count` neighbours, their rounding, and each mean ``(r @ u)**2``.

        `images` and `crossed` are the products of A and of the cross covariance with the draws.
        They are for the `wanted` rows. One whose neighbours are singular gets an infinite rounding.
        """
        brackets, roundings, squares = prior.copy(), np.full(len(prior), np.inf), 0 * prior
        rows = self._order[np.isin(self._order, wanted)]
        parts = np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE))
        groups = (self._groups(x, self._neighbours(x, count), _SHARED * count) for x in parts)
        for group, near in chain.from_iterable(groups):
            lower = self._scale * np.asarray(self._operator.submatrices(near[None].astype(int)))[0]
            right = cross_block(self._crosses, group, near).T
            diagonal = lower.diagonal().copy()
            try:
                # This loop keeps to SciPy's BLAS, whose idle threads would slow NumPy's tenfold.
                factor = cho_factor(lower.T, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
            weights = cho_solve(factor, right, check_finite=False)
            brackets[group] -= np.einsum("ij,ij->j", weights, right)
            sizes = prior[group] + np.einsum("ij,ij,i->j", weights, weights, diagonal)
            roundings[group] = _ROUNDING * max(EPS, self._operator.resolution) * sizes
            misses = crossed[group] - dgemm(1.0, weights, images[near], trans_a=True)
            squares[group] = np.mean(misses**2, axis=1)
        return brackets[wanted], roundings[wanted], squares[wanted]
