"""The means and the variances of new values, given data: universal kriging.

For a new value with the covariance k, the trend's columns x, and ``S = X.T @ inv(A) @ X``::

    mean     = x @ beta + k @ inv(A) @ (y - X @ beta)
    variance = prior - k @ inv(A) @ k + d @ inv(S) @ d,    d = x - X.T @ inv(A) @ k
"""

import math

import numpy as np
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
    unit_columns,
)

from .drawing import inverse_draws
from .local_kriging import LocalKriging, cross_block
from .trend import Data
from .weights import Weighing

#: A solve or a fast product may take this share of the tolerance.
_SHARE = 0.01
#: The neighbours of a new point and the draws, for each try at the points that still miss.
_LADDER = (48, 32), (128, 32), (128, 96), (128, 256)
#: With so few data, or so few points left, a solve for each is as quick as its neighbours.
_FEW_DATA, _FEW_POINTS = 2000, 8
#: All the points share the draws and are tried several times, so each try misses only this share
#: of the times that the confidence allows.
_MISSING = 0.25
#: A variance counts as zero if its whole interval is below this share of the prior.
ZERO = 1e-9
#: The range of the error that is asked of the data's weights, in the norm of A.
_DISTANCES = 1e-8, 1e-3
#: The rounding in a product with the cross covariance, over the root sum of its terms' squares.
_ROUNDING = 16.0


class Kriging:
    """Predicts values that have the `cross` covariance with the data, and the `prior` variances.

    The variances are those without a trend. Each step narrows their intervals, from `low` to
    `high`, which hold at any time. So a caller whose budget runs out still has them.
    """

    def __init__(self, weighing: Weighing, cross: Operator, prior: Array, rtol: float) -> None:
        self._weighing, self._cross, self._prior, self._rtol = weighing, cross, prior, rtol
        self._request, self._size = weighing.request, cross.shape[1]
        self._terms = [] if weighing.nullspace else cross_terms(cross)
        self.values, self.low, self.high = prior / 2, np.zeros(len(prior)), prior.copy()
        #: The ways that the variances have been found, in words.
        self.methods: list[str] = []
        #: The products of A and of the cross covariance with the draws, and the greatest of those
        #: draws' errors and of their norms.
        self._images, self._crossed = np.empty((self._size, 0)), np.empty((len(prior), 0))
        self._draw_error = self._draw_norm = 0.0
        #: The cross covariance with fast products, and the norm of a typical row of their error.
        self._fast, self._row_error = cross, 0.0
        if weighing.floor and prior.any() and self._terms:
            self._request.begin("building a fast product", "it may serve many new points")
            accuracy = _SHARE * rtol * weighing.floor / prior.max() / 10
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
        is_better = high - low < (self.high - self.low)[rows]
        for own, new in (self.values, values), (self.low, low), (self.high, high):
            own[rows[is_better]] = new[is_better]

    def find_variances(self) -> None:
        """Bring each variance within the tolerance: by neighbours and draws, or else by a solve."""
        weighing, route = self._weighing, self._weighing.route
        weighing.refine_products(_SHARE * self._rtol / math.sqrt(self._size))
        is_readable = route.operator.submatrices(np.zeros((1, 1), int)) is not None
        if self._terms and is_readable and self._size > _FEW_DATA:
            self._by_neighbours(LocalKriging(route.operator, route.scale, self._terms))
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
        for block, error in inverse_draws(self._weighing.route, None, count, self._request):
            self._images = np.c_[self._images, self._weighing.multiply(block)]
            self._crossed = np.c_[self._crossed, self._fast.multiply(block)]
            self._draw_error = max(self._draw_error, error)
            self._draw_norm = max(self._draw_norm, safe_norm(block, axis=0).max())

    def _by_neighbours(self, local: LocalKriging) -> None:
        miss = _MISSING * (1 - self._request.confidence)
        for neighbours, draws in _LADDER:
            rows, more = np.flatnonzero(self._is_missed), draws - self._images.shape[1]
            # A solve costs about two draws, and would settle its point for good.
            is_worth = len(rows) > max(more / 2, _FEW_POINTS)
            if not (is_worth and memory.fits(16.0 * draws * sum(self._cross.shape))):
                return
            self._request.begin("variances", "neighbours give most of each, and draws the rest")
            if more:
                self._draw(more)
            known = self._prior, self._images, self._crossed
            brackets, rounding, squares = local.estimates(rows, neighbours, *known)
            # These are the errors of the two fast products in each ``r @ u``.
            slack = self._row_error * self._draw_norm + _SHARE * self._rtol * np.sqrt(abs(brackets))
            least, most = np.sqrt(chdtri(draws, [1 - miss / 2, miss / 2]) / draws)
            least, most = max(least - self._draw_error, EPS), most + self._draw_error
            low = brackets - rounding - ((squares**0.5 + slack) / least) ** 2
            high = brackets + rounding - ((squares**0.5 - slack).clip(0) / most) ** 2
            # A negative interval is left to a solve, which tells bad luck from a faulty prior.
            self._narrow(rows, brackets - squares, low, np.where(high < 0, np.inf, high))
            self.methods = [f"{neighbours} neighbours and {draws} draws"]

    def _by_solves(self, rows: Array) -> None:
        if self._terms:
            columns = cross_block(self._terms, rows, np.arange(self._size)).T
        elif isinstance(matrix := self._cross.stored(), np.ndarray):
            columns = matrix[rows].T.astype(float)
        else:
            columns = self._cross.multiply(unit_columns(len(self._prior), rows), adjoint=True)
        require_finite(columns, "a row of cross")
        goal = _SHARE * self._rtol * self.high[rows].min()
        solution = self._weighing.solve(Data(self._weighing.project(columns)), goal)
        values = self._prior[rows] - solution.forms
        error = _ROUNDING * self._cross.precision * abs(solution.forms)
        error += solution.product_error + solution.rounding / len(rows)
        self._narrow(rows, values, values - error - solution.distances**2, values + error)

    def means(self, data: Data, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Return the means and their errors, and then the trend's variances and theirs.

        `rows` are those of the trend for the new values.
        """
        weighing, prior, draws = self._weighing, self._prior[:, None], data.draws
        self._request.begin("means", "they take one solve for y and X")
        allowed = 10 * _SHARE * self._rtol * np.sqrt(np.maximum(self.values[:, None], ZERO * prior))
        distance = np.clip(
            np.min(allowed / np.sqrt(prior.clip(1e-300)), where=prior > 0, initial=1.0), *_DISTANCES
        )
        weighing.refine_products(distance / 2 / math.sqrt(self._size))
        solution = weighing.solve(data, distance**2)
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
        precision = max(self._cross.precision, weighing.route.problem.request.product_precision)
        errors += _ROUNDING * precision * (terms + abs(image))
        coefficients = np.c_[regression.beta, -regression.root]
        errors += _ROUNDING * EPS * abs(rows) @ abs(coefficients)
        whole = rows @ coefficients + image
        lengths, misses = (np.linalg.norm(each[:, draws:], axis=1) for each in (whole, errors))
        # This is the error of S relative to itself, and that of beta in standard errors.
        slack = safe_norm(solution.distances) ** 2 + solution.product_error + solution.rounding
        of_trend = misses * (2 * lengths + misses) + slack * lengths**2
        return whole[:, :draws], errors[:, :draws] + slack * lengths[:, None], lengths**2, of_trend
