"""The means and the variances of new values, given data: universal kriging.

For a new value with the covariance k, the trend's columns x, and ``S = X.T @ inv(A) @ X``::

    mean     = x @ beta + k @ inv(A) @ (y - X @ beta)
    variance = prior - k @ inv(A) @ k + d @ inv(S) @ d,    d = x - X.T @ inv(A) @ k

Many variances come from each new point's neighbours, corrected by draws that serve all the points.
For any weights w, and ``r = k - A @ w``, the variance without a trend is::

    (prior - 2 w @ k + w @ A @ w) - r @ inv(A) @ r

With weights on a few hundred nearby data, the bracket is exact, cheap and nearly the answer. The
last term is the mean of ``(r @ u)**2`` over draws u from ``N(0, inv(A))``, so its interval is that
of a chi-squared variable. New points that lie together share their neighbours and one factor.
"""

import math
from collections.abc import Iterator
from functools import reduce
from operator import iadd

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dgemm
from scipy.spatial import KDTree
from scipy.special import chdtri

from operator_adapters import (
    EPS,
    Array,
    Operator,
    add,
    cross_terms,
    memory,
    require_finite,
    safe_norm,
    split_columns,
    thread_count,
    unit_columns,
)

from .system import System
from .trend import Data

#: A solve or a fast product may take this share of the tolerance.
_SHARE = 0.01
#: The neighbours of a new point and the draws, for each try at the points that still miss.
_LADDER = (48, 32), (128, 32), (128, 96), (128, 256)
#: With so few data, or so few points left, a solve for each is as quick as its neighbours.
_FEW_DATA, _FEW_POINTS = 2000, 8
#: All the points share the draws and are tried several times, so each try misses only this share
#: of the times that the confidence allows.
_MISSING = 0.25
#: A variance counts as zero if its whole interval is below this share of a prior or greatest one.
ZERO = 1e-9
#: The range of the error that is asked of the data's weights, in the norm of A.
_DISTANCES = 1e-8, 1e-3
#: The rounding in a product with the cross covariance, over the root sum of its terms' squares.
_ROUNDING = 16.0
#: A point's neighbours come from all the data, and as many again from each of the subsets that are
#: thinned by this factor. Those surround a point that lies in a large gap.
_THINNING = 4
#: The new points whose neighbours are held at once.
_AT_ONCE = 1 << 15
#: A group may have this many times one point's nearest neighbours, and so many new points.
_SHARED, _LARGEST_GROUP = 24, 1024
#: The rounding in the bracket, as a multiple of the precision times the size of its terms.
_BRACKET_ROUNDING = 64.0


def _groups(rows: Array, neighbours: Array, most: int) -> Iterator[tuple[Array, Array]]:
    """Halve the `rows` until each part has at `most` so many neighbours, and yield both."""
    if len(rows) <= _LARGEST_GROUP and (
        len(near := np.unique(neighbours)) <= most or len(rows) == 1
    ):
        yield rows, near
        return
    for half in slice(len(rows) // 2), slice(len(rows) // 2, None):
        yield from _groups(rows[half], neighbours[half], most)


class Kriging:
    """Predicts values that have the `cross` covariance with the data, and the `prior` variances.

    The variances are those without a trend. Each step narrows their intervals, from `low` to
    `high`, which hold at any time. So a caller whose budget runs out still has them.
    """

    def __init__(self, system: System, cross: Operator, prior: Array, rtol: float) -> None:
        self._system, self._cross, self._prior, self._rtol = system, cross, prior, rtol
        self._request, self._size = system.request, cross.shape[1]
        self._terms = [] if system.nullspace else cross_terms(cross)
        self.values, self.low, self.high = prior / 2, np.zeros(len(prior)), prior.copy()
        #: The ways that the variances have been found, in words.
        self.methods: list[str] = []
        #: The products of A and of the cross covariance with the draws, and the greatest of those
        #: draws' errors and of their norms.
        self._images, self._crossed = np.empty((self._size, 0)), np.empty((len(prior), 0))
        self._draw_error = self._draw_norm = 0.0
        #: The cross covariance with fast products, and the norm of a typical row of their error.
        self._fast, self._row_error = cross, 0.0
        if system.floor and prior.any() and self._terms:
            self._request.begin("building a fast product", "it may serve many new points")
            accuracy = _SHARE * rtol * system.floor / prior.max() / 10
            terms = [each.approximated(accuracy) or each for each in self._terms]
            self._fast = add(terms)
            self._row_error = sum(each.defect for each in terms) / math.sqrt(sum(cross.shape))

    @property
    def _is_missed(self) -> Array:
        errors = np.maximum(self.values - self.low, self.high - self.values)
        # The rest of the tolerance is for the error in a trend's part.
        return (errors > 0.8 * self._rtol * self.values) & (self.high > ZERO * self._prior)

    def _narrow(self, rows: Array, values: Array, low: Array, high: Array) -> None:
        """Take new estimates in those `rows` where they are the better."""
        is_better = high - low < self.high[rows] - self.low[rows]
        for own, new in (self.values, values), (self.low, low), (self.high, high):
            own[rows[is_better]] = new[is_better]

    def find_variances(self) -> None:
        """Bring each variance within the tolerance: by neighbours and draws, or else by a solve."""
        system, route = self._system, self._system.route
        system.refine_products(_SHARE * self._rtol / math.sqrt(self._size))
        is_readable = route.operator.submatrices(np.zeros((1, 1), int)) is not None
        if self._terms and is_readable and self._size > _FEW_DATA:
            self._by_neighbours()
        if count := np.count_nonzero(self._is_missed):
            self._request.begin("variances", "the points that are left take a solve each")
            self.methods.append(f"{count:,} solves")
        # The first solve shows how small a variance is, and so how accurate a second must be.
        for _ in range(2):
            rows = np.flatnonzero(self._is_missed)
            for span in split_columns(len(rows), route.widest):
                self._by_solves(rows[span])

    def _draw(self, count: int) -> None:
        """Add so many draws from ``N(0, inv(A))``, of which only the two products are kept."""
        for block, error in self._system.inverse_draws(count):
            self._images = np.c_[self._images, self._system.multiply(block)]
            self._crossed = np.c_[self._crossed, self._fast.multiply(block)]
            self._draw_error = max(self._draw_error, error)
            self._draw_norm = max(self._draw_norm, safe_norm(block, axis=0).max())

    def _by_neighbours(self) -> None:
        # In a tree's order, the new points that lie together are consecutive.
        order = KDTree(self._terms[0].places[0]).indices
        miss = _MISSING * (1 - self._request.confidence)
        for neighbours, draws in _LADDER:
            rows, more = order[self._is_missed[order]], draws - self._images.shape[1]
            # A solve costs about two draws, and would settle its point for good.
            is_worth = len(rows) > max(more / 2, _FEW_POINTS)
            if not (is_worth and memory.fits(16.0 * draws * sum(self._cross.shape))):
                return
            self._request.begin("variances", "neighbours give most of each, and draws the rest")
            if more:
                self._draw(more)
            # These bound the root mean square of so many draws, over their standard deviation.
            least, most = np.sqrt(chdtri(draws, [1 - miss / 2, miss / 2]) / draws)
            least, most = max(least - self._draw_error, EPS), most + self._draw_error
            for part in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
                found = self._neighbours(part, neighbours)
                for group, near in _groups(part, found, _SHARED * neighbours):
                    self._by_group(group, near, least, most)
            self.methods = [f"{neighbours} neighbours and {draws} draws"]

    def _neighbours(self, rows: Array, count: int) -> Array:
        """Return a row of neighbours for each new point, in which some may be repeated."""
        found, order = [], np.random.default_rng(0).permutation(self._size)
        for new, old in (cross.places for cross in self._terms):
            subset, ranks = order, range(1, max(count // len(self._terms), 1) + 1)
            while len(subset) > count:
                tree = KDTree(old[subset])
                found.append(subset[tree.query(new[rows], ranks, 0.1, workers=thread_count())[1]])
                subset = subset[: len(subset) // _THINNING]
        return np.hstack(found).astype(np.int32)

    def _by_group(self, rows: Array, near: Array, least: float, most: float) -> None:
        """Narrow the variances in some `rows` by the data `near` them, unless that is singular."""
        route, prior = self._system.route, self._prior[rows]
        lower = route.scale * np.asarray(route.operator.submatrices(near[None].astype(int)))[0]
        right, diagonal = self._cross_block(rows, near).T, lower.diagonal().copy()
        try:
            # This method keeps to SciPy's BLAS, whose idle threads would slow NumPy's tenfold.
            factor = cho_factor(lower.T, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            return
        weights = cho_solve(factor, right, check_finite=False)
        brackets = prior - np.einsum("ij,ij->j", weights, right)
        sizes = prior + np.einsum("ij,ij,i->j", weights, weights, diagonal)
        rounding = _BRACKET_ROUNDING * max(EPS, route.operator.resolution) * sizes
        misses = self._crossed[rows] - dgemm(1.0, weights, self._images[near], trans_a=True)
        squares = np.mean(misses**2, axis=1)
        # These are the errors of the two fast products in each ``r @ u``.
        slack = self._row_error * self._draw_norm + _SHARE * self._rtol * np.sqrt(abs(brackets))
        low = brackets - rounding - ((squares**0.5 + slack) / least) ** 2
        high = brackets + rounding - ((squares**0.5 - slack).clip(0) / most) ** 2
        # A negative interval is left to a solve, which tells bad luck from a faulty prior.
        self._narrow(rows, brackets - squares, low, np.where(high < 0, np.inf, high))

    def _cross_block(self, rows: Array, columns: Array) -> Array:
        return reduce(iadd, (term.block(rows, columns) for term in self._terms))

    def _by_solves(self, rows: Array) -> None:
        if self._terms:
            columns = self._cross_block(rows, np.arange(self._size)).T
        elif isinstance(matrix := self._cross.stored(), np.ndarray):
            columns = matrix[rows].T.astype(float)
        else:
            columns = self._cross.multiply(unit_columns(len(self._prior), rows), adjoint=True)
        require_finite(columns, "a row of cross")
        goal = _SHARE * self._rtol * self.high[rows].min()
        solution = self._system.weigh(Data(self._system.project(columns)), goal)
        values = self._prior[rows] - solution.forms
        error = _ROUNDING * self._cross.precision * abs(solution.forms)
        error += solution.product_error + solution.rounding / len(rows)
        self._narrow(rows, values, values - error - solution.distances**2, values + error)

    def means(self, data: Data, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Return the means and their errors, and then the trend's variances and theirs.

        `rows` are those of the trend for the new values.
        """
        system, prior, draws = self._system, self._prior[:, None], data.draws
        self._request.begin("means", "they take one solve for y and X")
        allowed = 10 * _SHARE * self._rtol * np.sqrt(np.maximum(self.values[:, None], ZERO * prior))
        distance = np.clip(
            np.min(allowed / np.sqrt(prior.clip(1e-300)), where=prior > 0, initial=1.0), *_DISTANCES
        )
        system.refine_products(distance / 2 / math.sqrt(self._size))
        solution = system.weigh(data, distance**2)
        norms, regression = safe_norm(solution.weights, axis=0), solution.regression
        is_fast = bool(self._row_error * norms.max() <= allowed.min())
        image = (self._fast if is_fast else self._cross).multiply(solution.weights)
        require_finite(image, "the product of cross")
        if is_fast and self._row_error:
            self.methods.append("fast product")

        # Cauchy and Schwarz bound ``k @ e`` by the prior's root times the norm of e in A. For the
        # fast product, their bound on a typical row leaves ample room for the worst.
        errors = np.sqrt(prior) * solution.distances + is_fast * self._row_error * norms
        terms = np.sqrt(prior) * abs(solution.images).max(axis=0) * norms
        precision = max(self._cross.precision, system.route.problem.request.product_precision)
        errors += _ROUNDING * precision * (terms + abs(image))
        coefficients = np.c_[regression.beta, -regression.root]
        errors += _ROUNDING * EPS * abs(rows) @ abs(coefficients)
        whole = rows @ coefficients + image
        lengths, misses = (np.linalg.norm(each[:, draws:], axis=1) for each in (whole, errors))
        # This is the error of S relative to itself, and that of beta in standard errors.
        slack = safe_norm(solution.distances) ** 2 + solution.product_error + solution.rounding
        of_trend = misses * (2 * lengths + misses) + slack * lengths**2
        return whole[:, :draws], errors[:, :draws] + slack * lengths[:, None], lengths**2, of_trend
