"""The diagonal of the inverse from a run's solver: by squared samples, or by classes.

A few samples come first, and show which of the two would cost less.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from operator_adapters import (
    EPS,
    Array,
    column_dots,
    empty_block,
    split_columns,
    spread_indices,
    unit_columns,
)

from .._core import OutOfMatvecsError, Request, costs
from .._krylov import Tridiagonals
from .._problem import Problem
from .._sampling import (
    PARTITIONS,
    SIGNS,
    STOPPING_MARGIN,
    Domain,
    Locality,
    PartitionOffer,
    Polynomial,
    Probes,
    new_key,
    quantile,
)
from .solvers import IterativeSolver

#: The share of the tolerance that the solves' and the square roots' own errors may take.
_SOLVER_SHARE = 0.04
#: The fewest true samples.
_LEAST_SAMPLES = 32
#: Once the budget is spent, at most this many near samples are taken for each true one.
_MOST_NEAR = 100
#: Finding a partition takes solves, so it is tried only if sampling would cost this many of them.
_LONG_SAMPLING = 300
#: Two estimates agree if they differ by at most this multiple of their errors' sum.
_AGREEMENT = 1.5
#: The fewest cycles of classes. With fewer, Student's tails would leave some of the many entries
#: far outside their intervals.
_LEAST_CYCLES = 10
#: The columns of the inverse that predict the mean variance of probing, and the multiple of that
#: mean which is assumed for the worst entry.
_COLUMNS, _WORST_ENTRY = 8, 10.0
#: The relative residual to which those columns are solved, since they only serve a prediction.
_ROUGHLY = 1e-4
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


class Task(NamedTuple):
    """The task of finding ``diag(inv(A))`` to the request's `rtol`.

    `project` removes any null space, and is applied on both sides of the inverse.
    """

    solver: IterativeSolver
    problem: Problem
    project: Callable[[Array], Array]
    request: Request
    #: The columns in a block, a power of two.
    width: int

    @property
    def goal(self) -> float:
        """The relative error that an entry may have in all."""
        return (self.request.rtol or 0.0) * self.request.share

    @property
    def accuracy(self) -> float:
        """The part of the goal that the solver may take."""
        return _SOLVER_SHARE * min(self.goal, 1.0)

    @property
    def tolerance(self) -> float:
        """The part that is left for the sampling."""
        return (self.goal - self.accuracy) / (1 + 2 * self.accuracy)

    @property
    def step_cost(self) -> float:
        return Probes(self.solver.remainder).step_cost()

    def quantile(self, freedom: float) -> float:
        """Return Student's quantile for the request's confidence."""
        return quantile(self.request.confidence, freedom)


def samples_for(rtol: float) -> float:
    """Return roughly the squared samples that give a variance to `rtol`, 19 times in 20."""
    return 2 * (2 / max(rtol, EPS)) ** 2


def polynomial_root(
    run: Tridiagonals, accuracy: float, most_steps: int
) -> tuple[Polynomial, float] | None:
    """Return a polynomial near ``x**-0.5`` on the spectrum of `run`, and its relative error.

    Unlike Lanczos it keeps no basis. And a variance needs only its relative error to be small,
    where a single draw needs that to be small beside ``1 / sqrt(n)``.
    """
    (low, high), degree = run.support, 1
    domain = Domain((high + low) / 2, (high - low) / 2)

    def root(mapped: Any) -> Any:
        return (low + domain.radius * (1 + mapped)) ** -0.5

    while low > 0 and degree <= most_steps:
        coefficients = chebyshev.chebinterpolate(root, degree)
        points = chebyshev.chebpts2(16 * degree)
        error = abs(chebyshev.chebval(points, coefficients) / root(points) - 1).max()
        if error <= accuracy:
            return Polynomial(domain, coefficients), float(error)
        degree += 1 + degree // 10
    return None


class SquaredSamples:
    """Variances as the mean squares of draws from ``N(0, inv(A))``.

    Squared samples have the same relative error everywhere, however far the correlations reach, and
    so need thousands. But the preconditioner M alone gives cheap *near* samples ``M @ z``, which
    serve as a control variate. A few *true* ones, ``M @ inv(sqrt(B)) @ z`` with
    ``B = M.H @ A @ M``, give the ratio of the two variances.
    """

    def __init__(self, task: Task) -> None:
        """Take the fewest samples that give an interval."""
        self._task, self._budget, self._key = task, task.request.budget, new_key(task.request.rng)
        #: The numbers of all the samples, and of the true ones among them.
        self._count = self._true_count = 0
        #: Each row's sum of squares of all the near samples. Then, over the true ones: that of the
        #: near ones, that of the true ones, and that of their products.
        self._sums = np.zeros((4, task.problem.size))
        #: The greatest error of a true sample, and the cost of the last.
        self._error = self._sample_cost = 0.0
        #: The cost of a solve, as the first true samples suggest it.
        self.solve_cost = 0.0
        #: A polynomial and its error, if the first Lanczos run shows that to be the cheaper root.
        self._root: tuple[Polynomial, float] | None = None
        self._add_block(are_true=True)
        with suppress(OutOfMatvecsError):
            while self._true_count < _LEAST_SAMPLES:
                self._add_block(are_true=True)

    def _root_times(self, signs: Array) -> tuple[Array, float]:
        """Multiply by the remainder's inverse square root. Also return the relative error."""
        task, budget, remainder = self._task, self._budget, self._task.solver.remainder
        before, each = budget.spent, task.width * remainder.products
        if self._root:
            polynomial, error = self._root
            budget.spend(polynomial.degree * each)
            image = polynomial.times(remainder, signs.astype(remainder.dtype, copy=False))
        else:
            image, error, run = task.solver.root_of_remainder(signs, task.accuracy / 2, budget)
        steps = (budget.spent - before) // each
        if not self._true_count:
            self._root = polynomial_root(run, task.accuracy / 2, steps)
            self.solve_cost = run.steps * task.step_cost
        elif error > task.accuracy:
            raise OutOfMatvecsError  # The samples so far are better without these.
        self._sample_cost = steps * task.step_cost
        return image, error

    def _add_block(self, are_true: bool) -> None:
        task, solver = self._task, self._task.solver
        signs = empty_block(solver.remainder.shape[0], task.width)
        SIGNS.fill(self._key, self._count, signs)
        # In the real form of a complex matrix, the real and imaginary parts each have the variance.
        if solver.sides.is_interleaved:
            signs *= 0.5**0.5
        near = task.project(solver.sides.leave(signs))
        squares = column_dots(near.T, near.T)
        if are_true:
            true, error = self._root_times(signs)
            true = task.project(solver.sides.leave(true))
            self._sums[1:] += squares, column_dots(true.T, true.T), column_dots(near.T, true.T)
            self._true_count += task.width
            self._error = max(self._error, error)
        self._sums[0] += squares
        self._count += task.width

    def _unexplained(self) -> Array:
        """Return one less the squared correlation of each row's near and true samples."""
        _, near, true, products = self._sums
        with np.errstate(invalid="ignore", divide="ignore"):
            squares = np.nan_to_num((products / near) * (products / true), nan=0.0)
        unbiased = (1 - squares).clip(0) * (1 + 1 / self._true_count)
        return np.where(true > 0, unbiased, 0.0)

    def estimates(self) -> Diagonal:
        """Return the estimates so far.

        A squared Gaussian has a relative variance of 2. The ratio of two mean squares has four
        times what their correlation leaves unexplained. Random signs have no more in either case.
        """
        (whole, near, true, _), count, true_count = self._sums, self._count, self._true_count
        ratio_variances = 2 / count + 4 * self._unexplained() * (1 / true_count - 1 / count)
        by_ratio = (ratio_variances < 2 / true_count) & (near > 0)
        means = np.divide(whole / count, near, np.full(len(near), 1 / true_count), where=by_ratio)
        spreads = np.sqrt(np.where(by_ratio, ratio_variances, 2 / true_count))
        values, stretch = true * means, np.exp(self._task.quantile(true_count) * spreads)
        words = f"{true_count} samples"
        if count > true_count:
            words += f", and {count} of the factor's"
        result = Diagonal(values, values * (1 - 1 / stretch), values * (stretch - 1), words)
        return result.widened(2 * self._error + self._error**2)

    def wanted(self) -> tuple[float, float, float]:
        """Return the cheapest numbers of all samples and of true ones, and their further cost."""
        task, back = self._task, self._task.solver.sides.back
        near_cost = (back.cost if back else 0.0) + 4 * costs.BLOCK_ENTRY * task.problem.size
        allowed = (math.log1p(task.tolerance) / task.quantile(max(self._true_count, 64))) ** 2
        variances = np.array([2.0, 4 * self._unexplained().max()])
        prices = np.array([near_cost, self._sample_cost])
        counts = np.sqrt(variances / prices) * np.sqrt(variances * prices).sum() / allowed
        if counts[1] > 2 / allowed or counts @ prices > 2 / allowed * prices.sum():
            counts[:] = 2 / allowed
        left = (counts - [self._count, self._true_count]).clip(0)
        return counts[0], counts[1], float(left @ prices)

    def finish(self) -> Diagonal:
        """Go on to the tolerance, or as far as the budget allows."""
        may_solve = self._error <= self._task.accuracy
        while (result := self.estimates()).relative_errors.max() > self._task.goal:
            count, true_count, _ = self.wanted()
            are_true = may_solve and (self._true_count < true_count or self._count >= 2 * count)
            if are_true:
                # The need for true samples is first overrated, so they are added a few at a time.
                more = min(true_count - self._true_count, self._true_count / 4)
            elif may_solve or self._count < min(count, _MOST_NEAR * self._true_count):
                more = max(min(count - self._count, 4 * self._count), self._count / 32)
            else:
                break
            try:
                for _ in range(max(1, math.ceil(more / self._task.width))):
                    self._add_block(are_true)
            except OutOfMatvecsError:
                may_solve = False
        return result


class ClassProbing(NamedTuple):
    """Variances from one solve for each class of a partition.

    That errs only by the correlations within a class, and so suits short ones (Tang and Saad, "A
    probing method for computing the diagonal of a matrix inverse", 2012).

    A cycle takes one probe on each class. An entry's error may come from a single correlation. With
    random signs, that has the same sign in all N cycles once in ``2**(N - 1)`` runs, and leaves no
    spread to show it. So each unknown's entries in the first cycles' probes are a random point on a
    sphere, and its variance is the least-squares slope of the solutions on them. The errors are
    then spherically symmetric, whatever the correlations, which makes Student's interval exact. The
    slope varies no more than a mean over signs does.
    """

    task: Task
    #: A column of rough standard deviations. Probes are divided by them, so that an entry's error
    #: comes from correlations, and not from the covariances of far more variable unknowns.
    deviations: Array
    solve_cost: float

    def _solve(self, block: Array, reduction: float) -> Array:
        solver, project, request = self.task.solver, self.task.project, self.task.request
        solution = solver.solve(project(block), np.full(block.shape[1], reduction), request.budget)
        if request.budget.left < block.shape[1] * solver.remainder.products:
            raise OutOfMatvecsError
        return project(solution)

    def best_partition(self) -> tuple[PartitionOffer | None, float]:
        """Predict from a few columns of the inverse which classes would do, and their cost."""
        task, size = self.task, self.task.problem.size
        indices = spread_indices(size, _COLUMNS, task.request.rng)
        squares = np.empty((size, _COLUMNS))
        for span in split_columns(_COLUMNS, task.width):
            columns = self._solve(unit_columns(size, indices[span]) / self.deviations, _ROUGHLY)
            squares[:, span] = abs(columns / self.deviations) ** 2
        squares[indices, np.arange(_COLUMNS)] = 0.0
        locality = Locality(indices, squares, task.problem.entries, size // _SMALLEST_CLASS)
        allowed = (task.tolerance / STOPPING_MARGIN / task.quantile(_LEAST_CYCLES - 1)) ** 2
        affordable = task.request.budget.left * task.step_cost / task.solver.remainder.products

        def cost(offer: PartitionOffer) -> float:
            cycles = max(_LEAST_CYCLES, _WORST_ENTRY * offer.variance / (2 * size) / allowed)
            solving = cycles * offer.classes * self.solve_cost
            return offer.cost + solving if solving < affordable else math.inf

        offers = (offer for source in PARTITIONS for offer in source(locality))
        best = min(offers, key=cost, default=None)
        return best, cost(best) if best else math.inf

    def estimates(self, offer: PartitionOffer, limit: float) -> Diagonal | None:
        """Probe until the tolerance is met, or the rest would cost more than the `limit`."""
        task, partition = self.task, offer.build(0)
        size, key = task.problem.size, new_key(task.request.rng)
        reduction = task.accuracy / math.sqrt(size / partition.classes)
        spheres = np.random.default_rng(key).standard_normal((_LEAST_CYCLES, size))
        spheres /= np.sqrt(np.mean(spheres**2, axis=0))

        def cycle(first: int, sizes: Array) -> Array:
            estimates = np.empty(size)
            for span in split_columns(partition.classes, task.width):
                block = empty_block(size, span.stop - span.start)
                partition.fill(key, first + span.start, block)
                block *= sizes[:, None] / self.deviations
                rows = partition.rows(span.start, block.shape[1])
                where = rows, partition.labels[rows] - span.start
                estimates[rows] = self._solve(block, reduction)[where].real / block[where]
            return estimates

        (mean, squares, weights), cycles, result = np.zeros((3, size)), 0, None
        with suppress(OutOfMatvecsError):
            while True:
                sizes = spheres[cycles] if cycles < _LEAST_CYCLES else np.ones(size)
                estimates = cycle(cycles * partition.classes, sizes)
                # This is Welford's update, with the weights of least squares. Once the spheres are
                # complete, those add up to the number of cycles.
                cycles += 1
                change, before = estimates - mean, weights
                weights = before + sizes**2
                mean += change * (shares := sizes**2 / weights)
                squares += change**2 * shares * before
                if cycles < _LEAST_CYCLES:
                    continue
                errors = np.sqrt(squares / (cycles * (cycles - 1)))
                errors *= STOPPING_MARGIN * task.quantile(cycles - 1)
                words = f"{cycles} cycles of {partition.classes} classes of {offer.name}"
                result = Diagonal(mean.copy(), errors, errors, words)
                excess = result.relative_errors.max() / task.tolerance
                rest = (excess**2 - 1) * cycles * partition.classes * self.solve_cost
                if excess <= 1 or rest > limit:
                    break
        return result and result.widened(task.accuracy)


def cheapest_way(task: Task) -> tuple[Callable[[], Diagonal], float]:
    """Take the first samples. Return the way on to the tolerance, and what that would cost."""
    samples = SquaredSamples(task)
    cost, rough = samples.wanted()[2], samples.estimates().values
    if cost > _LONG_SAMPLING * samples.solve_cost and rough.all():
        probing = ClassProbing(task, np.sqrt(rough)[:, None], samples.solve_cost)
        with suppress(OutOfMatvecsError):
            offer, price = probing.best_partition()
            if offer and price < cost:
                return lambda: _completed(probing.estimates(offer, cost), samples, task.goal), price
    return samples.finish, cost


def _completed(by_classes: Diagonal | None, samples: SquaredSamples, goal: float) -> Diagonal:
    """Return the result `by_classes`, and go on with the `samples` if that misses the `goal`."""
    if by_classes and by_classes.relative_errors.max() <= goal:
        return by_classes
    sampled = samples.finish()
    if by_classes is None or sampled.relative_errors.max() <= goal:
        return sampled
    # Probing has missed the tolerance, so some classes hold strong correlations. The narrower
    # interval may then be so by chance, and is taken only if the samples bear it out.
    gaps = by_classes.values - sampled.values
    room = _AGREEMENT * (np.where(gaps > 0, sampled.above, sampled.below) + by_classes.above)
    is_better = (by_classes.relative_errors < sampled.relative_errors) & (abs(gaps) <= room)
    values, below, above = np.where(is_better, by_classes[:3], sampled[:3])
    return Diagonal(values, below, above, f"{by_classes.method}, or {sampled.method}")
