"""The diagonal of the inverse from a run's solver, by samples or by classes, whichever is cheaper.

Squared samples have the same relative error everywhere, however far the correlations reach, and so
need thousands. But the factor M alone gives near samples ``M @ z`` for one substitution each, and a
few true ones give the ratio of the two variances.

Probing by classes (Tang and Saad, "A probing method for computing the diagonal of a matrix
inverse", 2012) errs only by the correlations within a class, and so suits short ones.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from operator_adapters import EPS, Array, column_dots, empty_block, split_columns

from .._core import OutOfMatvecsError, Request, costs
from .._problem import Problem
from .._sampling import (
    PARTITIONS,
    SIGNS,
    STOPPING_MARGIN,
    Locality,
    PartitionOffer,
    Probes,
    new_key,
    quantile,
)
from .polynomial_root import PolynomialRoot, polynomial_root
from .solvers import IterativeSolver

#: The columns in a block, and the fewest true samples.
_BLOCK, _LEAST_SAMPLES = 16, 32
#: The share of the tolerance that the solves' and the square roots' own errors may take.
_SOLVER_SHARE = 0.04
#: The fewest cycles of classes. An entry's error may be one coupling with a random sign, and the
#: spread of fewer cycles would too often miss it.
_LEAST_CYCLES = 10
#: The columns that predict the classes' variance, and the worst entry's multiple of that.
_COLUMNS, _WORST_ENTRY = 8, 10.0
#: Classes are looked for if the samples would take at least this many solves' time.
_LONG_SAMPLING = 300
#: Once the budget is spent, at most this many near samples are taken for each true one.
_MOST_NEAR = 100
#: The fewest unknowns in a class.
_SMALLEST_CLASS = 4


class Diagonal(NamedTuple):
    """The entries of a diagonal, how far below and above each the truth may lie, and the route."""

    values: Array
    below: Array
    above: Array
    method: str

    def widened(self, share: float) -> "Diagonal":
        """Allow for a further relative error."""
        more = share * (self.values + self.above) if share < math.inf else math.inf
        return self._replace(below=self.below + more, above=self.above + more)

    @property
    def relative_errors(self) -> Array:
        errors = np.maximum(self.below, self.above)
        return np.divide(errors, self.values, np.where(errors, np.inf, 0.0), where=self.values > 0)


def samples_for(rtol: float) -> float:
    """Return roughly the squared samples that give a variance to `rtol`, 19 times in 20."""
    return 2 * (2 / max(rtol, EPS)) ** 2


def _row_dots(left: Array, right: Array) -> Array:
    return column_dots(left.T, right.T)


class Variances:
    """Estimates ``diag(inv(A))``, after a `project`ion on both sides, to the request's `rtol`."""

    def __init__(
        self,
        solver: IterativeSolver,
        problem: Problem,
        project: Callable[[Array], Array],
        request: Request,
    ) -> None:
        self._solver, self._problem, self._project = solver, problem, project
        self._request, self._budget, self._key = request, request.budget, new_key(request.rng)
        #: The relative error allowed in all, in the solver, and in the sampling.
        self._goal = (request.rtol or 0.0) * request.share
        self._accuracy = _SOLVER_SHARE * min(self._goal, 1.0)
        self._tolerance = (self._goal - self._accuracy) / (1 + 2 * self._accuracy)
        self._step_cost = Probes(solver.remainder).step_cost()
        #: The numbers of all the samples, and of the true ones among them.
        self._count = self._true_count = 0
        #: Each row's sum of squares of all the near samples. Then, over the true ones: that of the
        #: near ones, that of the true ones, and that of their products.
        self._sums = np.zeros((4, problem.size))
        #: The greatest error of a true sample, the cost of the last, and that of a solve.
        self._error = self._sample_cost = self._solve_cost = 0.0
        #: What the first true samples have shown to be a quicker square root, if anything.
        self._polynomial: PolynomialRoot | None = None
        #: The probing by classes, if `start` has found that cheaper than more samples.
        self._probing: Callable[[], Diagonal | None] | None = None

    # By samples

    def _root_times(self, signs: Array) -> tuple[Array, float]:
        """Multiply by the remainder's inverse square root. Also return the relative error."""
        solver, budget, accuracy = self._solver, self._budget, self._accuracy / 2
        if root := self._polynomial:
            budget.spend(root.polynomial.degree * _BLOCK * solver.remainder.products)
            block = signs.astype(solver.remainder.dtype, copy=False)
            return root.polynomial.times(solver.remainder, block), root.error
        before = budget.spent
        image, error, run = solver.root_of_remainder(signs, accuracy, budget)
        if not self._true_count:
            steps = (budget.spent - before) // (_BLOCK * solver.remainder.products)
            self._polynomial = polynomial_root(run, accuracy, steps)
            self._solve_cost = run.steps * self._step_cost
        return image, error

    def _add_samples(self, are_true: bool) -> None:
        solver = self._solver
        SIGNS.fill(self._key, self._count, signs := empty_block(solver.remainder.shape[0], _BLOCK))
        # In the real form of a complex matrix, the real and imaginary parts each have the variance.
        if solver.sides.is_interleaved:
            signs *= 0.5**0.5
        near = self._project(solver.sides.leave(signs))
        squares = _row_dots(near, near)
        if are_true:
            before = self._budget.spent
            true, error = self._root_times(signs)
            if error > self._accuracy and self._true_count:
                raise OutOfMatvecsError  # The samples so far are better without these.
            true = self._project(solver.sides.leave(true))
            self._sums[1:] += squares, _row_dots(true, true), _row_dots(near, true)
            self._true_count, self._error = self._true_count + _BLOCK, max(self._error, error)
            steps = (self._budget.spent - before) / (_BLOCK * solver.remainder.products)
            self._sample_cost = steps * self._step_cost
        self._sums[0] += squares
        self._count += _BLOCK

    @property
    def _unexplained(self) -> Array:
        """One less the squared correlation of each entry's near and true samples."""
        _, near, true, products = self._sums
        with np.errstate(invalid="ignore", divide="ignore"):
            squares = np.nan_to_num((products / near) * (products / true), nan=0.0)
        return np.where(true > 0, (1 - squares).clip(0) * (1 + 1 / self._true_count), 0.0)

    def _quantile(self, freedom: float) -> float:
        return quantile(self._request.confidence, freedom)

    def _sampled(self) -> Diagonal:
        """Return the estimates so far.

        A squared Gaussian has a relative variance of 2. The ratio of two mean squares has four
        times what their correlation leaves unexplained. Random signs have no more in either case.
        """
        (whole, near, true, _), count, true_count = self._sums, self._count, self._true_count
        ratio_variances = 2 / count + 4 * self._unexplained * (1 / true_count - 1 / count)
        by_ratio = (ratio_variances < 2 / true_count) & (near > 0)
        means = np.divide(whole / count, near, np.full(len(near), 1 / true_count), where=by_ratio)
        spreads = np.sqrt(np.where(by_ratio, ratio_variances, 2 / true_count))
        values, stretch = true * means, np.exp(self._quantile(true_count) * spreads)
        words = f"{true_count} samples" + f", and {count} of the factor's" * (count > true_count)
        result = Diagonal(values, values * (1 - 1 / stretch), values * (stretch - 1), words)
        return result.widened(2 * self._error + self._error**2)

    def _wanted_samples(self) -> tuple[float, float, float]:
        """Return the cheapest numbers of all samples and of true ones, and their further cost."""
        back, size = self._solver.sides.back, self._problem.size
        near_cost = (back.cost if back else 0.0) + 4 * costs.BLOCK_ENTRY * size
        allowed = (math.log1p(self._tolerance) / self._quantile(max(self._true_count, 64))) ** 2
        variances = np.array([2.0, 4 * self._unexplained.max()])
        prices = np.array([near_cost, self._sample_cost])
        counts = np.sqrt(variances / prices) * np.sqrt(variances * prices).sum() / allowed
        if counts[1] > 2 / allowed or counts @ prices > 2 / allowed * prices.sum():
            counts[:] = 2 / allowed
        left = (counts - [self._count, self._true_count]).clip(0)
        return counts[0], counts[1], float(left @ prices)

    def _finish_samples(self) -> Diagonal:
        may_solve = self._error <= self._accuracy
        while (result := self._sampled()).relative_errors.max() > self._goal:
            count, true_count, _ = self._wanted_samples()
            are_true = may_solve and (self._true_count < true_count or self._count >= 2 * count)
            if are_true:
                # The need for true samples is first overrated, so they are added a few at a time.
                more = min(true_count - self._true_count, self._true_count / 4)
            elif may_solve or self._count < min(count, _MOST_NEAR * self._true_count):
                more = max(min(count - self._count, 4 * self._count), self._count / 32)
            else:
                break
            try:
                for _ in range(max(1, math.ceil(more / _BLOCK))):
                    self._add_samples(are_true)
            except OutOfMatvecsError:
                may_solve = False
        return result

    # By classes

    def _solve(self, block: Array, reduction: float) -> Array:
        reductions = np.full(block.shape[1], reduction)
        solution = self._solver.solve(self._project(block), reductions, self._budget)
        if self._budget.left < block.shape[1] * self._solver.remainder.products:
            raise OutOfMatvecsError
        return self._project(solution)

    def _best_partition(self, deviations: Array) -> tuple[PartitionOffer | None, float]:
        """Predict from a few columns of the inverse which classes would do, and their cost."""
        size, rng, places = self._problem.size, self._request.rng, np.arange(_COLUMNS)
        indices = ((places + rng.random(_COLUMNS)) * size / _COLUMNS).astype(int)
        units = np.zeros((size, _COLUMNS))
        units[indices, places] = 1 / deviations[indices]
        squares = abs(self._solve(units, 1e-4) / deviations[:, None]) ** 2
        squares[indices, places] = 0.0
        locality = Locality(indices, squares, self._problem.entries, size // _SMALLEST_CLASS)
        allowed = (self._tolerance / STOPPING_MARGIN / self._quantile(_LEAST_CYCLES - 1)) ** 2
        matvec_cost = self._step_cost / self._solver.remainder.products

        def cost(offer: PartitionOffer) -> float:
            cycles = max(_LEAST_CYCLES, _WORST_ENTRY * offer.variance / (2 * size) / allowed)
            solves = cycles * offer.classes
            is_affordable = solves * self._solve_cost < self._budget.left * matvec_cost
            return offer.cost + solves * self._solve_cost if is_affordable else math.inf

        offers = (offer for source in PARTITIONS for offer in source(locality))
        best = min(offers, key=cost, default=None)
        return best, cost(best) if best else math.inf

    def _by_classes(
        self, offer: PartitionOffer, deviations: Array, limit: float
    ) -> Diagonal | None:
        """Probe until the tolerance is met, or the rest would cost more than the `limit`."""
        partition, size, key = offer.build(0), self._problem.size, new_key(self._request.rng)
        reduction = self._accuracy / math.sqrt(size / partition.classes)
        mean, squares, cycles, result = np.zeros(size), np.zeros(size), 0, None
        with suppress(OutOfMatvecsError):
            while True:
                estimates = np.empty(size)
                for span in split_columns(partition.classes, _BLOCK):
                    block = empty_block(size, span.stop - span.start)
                    partition.fill(key, cycles * partition.classes + span.start, block)
                    # In these units, an entry's error comes from correlations and not covariances.
                    block /= deviations[:, None]
                    rows = partition.rows(span.start, block.shape[1])
                    where = rows, partition.labels[rows] - span.start
                    estimates[rows] = self._solve(block, reduction)[where].real / block[where]
                cycles, change = cycles + 1, estimates - mean
                mean += change / cycles
                squares += change * (estimates - mean)
                if cycles < _LEAST_CYCLES:
                    continue
                errors = np.sqrt(squares / (cycles * (cycles - 1)))
                errors *= STOPPING_MARGIN * self._quantile(cycles - 1)
                words = f"{cycles} cycles of {partition.classes} classes of {offer.name}"
                result = Diagonal(mean.copy(), errors, errors, words)
                excess = result.relative_errors.max() / self._tolerance
                rest = (excess**2 - 1) * cycles * partition.classes * self._solve_cost
                if excess <= 1 or rest > limit:
                    break
        return result and result.widened(self._accuracy)

    def start(self) -> float:
        """Take the first samples, and return what the rest would cost."""
        self._add_samples(True)
        with suppress(OutOfMatvecsError):
            while self._true_count < _LEAST_SAMPLES:
                self._add_samples(True)
        cost, first = self._wanted_samples()[2], self._sampled()
        if cost > _LONG_SAMPLING * self._solve_cost and first.values.all():
            deviations = np.sqrt(first.values)
            with suppress(OutOfMatvecsError):
                offer, price = self._best_partition(deviations)
                if offer and price < cost:
                    self._probing = partial(self._by_classes, offer, deviations, cost)
                    return price
        return cost

    def finish(self) -> Diagonal:
        """Go on to the tolerance, or as far as the budget allows."""
        by_classes = self._probing() if self._probing else None
        if by_classes and by_classes.relative_errors.max() <= self._goal:
            return by_classes
        sampled = self._finish_samples()
        if by_classes is None:
            return sampled
        # An entry that the classes leave negative or rough takes the samples' estimate.
        is_better = by_classes.relative_errors < sampled.relative_errors
        values, below, above = np.where(is_better, by_classes[:3], sampled[:3])
        return Diagonal(values, below, above, f"{by_classes.method}, or {sampled.method}")
