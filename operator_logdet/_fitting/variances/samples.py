"""Variances as the mean squares of draws from ``N(0, inv(A))``.

Squared samples have the same relative error everywhere, however far the correlations reach, and so
need thousands. But the preconditioner M alone gives cheap *near* samples ``M @ z``, which serve as
a control variate. A few *true* ones, ``M @ inv(sqrt(B)) @ z`` with ``B = M.H @ A @ M``, give the
ratio of the two variances.
"""

import math
from contextlib import suppress

import numpy as np

from operator_adapters import EPS, Array, column_dots, empty_block

from ..._core import OutOfMatvecsError, costs
from ..._sampling import SIGNS, new_key
from .diagonal import Diagonal
from .polynomial_root import PolynomialRoot, polynomial_root
from .task import Task

#: The fewest true samples.
_LEAST_SAMPLES = 32
#: Once the budget is spent, at most this many near samples are taken for each true one.
_MOST_NEAR = 100


def samples_for(rtol: float) -> float:
    """Return roughly the squared samples that give a variance to `rtol`, 19 times in 20."""
    return 2 * (2 / max(rtol, EPS)) ** 2


def _row_dots(left: Array, right: Array) -> Array:
    return column_dots(left.T, right.T)


class SquaredSamples:
    """The sums over the samples for a `task`. It starts with the fewest that give an interval."""

    def __init__(self, task: Task) -> None:
        self._task, self._budget, self._key = task, task.request.budget, new_key(task.request.rng)
        self._width = task.width
        #: The numbers of all the samples, and of the true ones among them.
        self._count = self._true_count = 0
        #: Each row's sum of squares of all the near samples. Then, over the true ones: that of the
        #: near ones, that of the true ones, and that of their products.
        self._sums = np.zeros((4, task.problem.size))
        #: The greatest error of a true sample, and the cost of the last.
        self._error = self._sample_cost = 0.0
        #: The cost of a solve, as the first true samples suggest it.
        self.solve_cost = 0.0
        #: A polynomial for the inverse root, if the first Lanczos run shows it to be cheaper.
        self._polynomial: PolynomialRoot | None = None
        self._add_block(are_true=True)
        with suppress(OutOfMatvecsError):
            while self._true_count < _LEAST_SAMPLES:
                self._add_block(are_true=True)

    def _root_times(self, signs: Array) -> tuple[Array, float]:
        """Multiply by the remainder's inverse square root. Also return the relative error."""
        solver, budget, accuracy = self._task.solver, self._budget, self._task.accuracy / 2
        if root := self._polynomial:
            budget.spend(root.polynomial.degree * self._width * solver.remainder.products)
            block = signs.astype(solver.remainder.dtype, copy=False)
            return root.polynomial.times(solver.remainder, block), root.error
        before = budget.spent
        image, error, run = solver.root_of_remainder(signs, accuracy, budget)
        if not self._true_count:
            steps = (budget.spent - before) // (self._width * solver.remainder.products)
            self._polynomial = polynomial_root(run, accuracy, steps)
            self.solve_cost = run.steps * self._task.step_cost
        return image, error

    def _add_block(self, are_true: bool) -> None:
        task, solver = self._task, self._task.solver
        signs = empty_block(solver.remainder.shape[0], self._width)
        SIGNS.fill(self._key, self._count, signs)
        # In the real form of a complex matrix, the real and imaginary parts each have the variance.
        if solver.sides.is_interleaved:
            signs *= 0.5**0.5
        near = task.project(solver.sides.leave(signs))
        squares = _row_dots(near, near)
        if are_true:
            before = self._budget.spent
            true, error = self._root_times(signs)
            if error > task.accuracy and self._true_count:
                raise OutOfMatvecsError  # The samples so far are better without these.
            true = task.project(solver.sides.leave(true))
            self._sums[1:] += squares, _row_dots(true, true), _row_dots(near, true)
            self._true_count, self._error = self._true_count + self._width, max(self._error, error)
            steps = (self._budget.spent - before) / (self._width * solver.remainder.products)
            self._sample_cost = steps * task.step_cost
        self._sums[0] += squares
        self._count += self._width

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
                for _ in range(max(1, math.ceil(more / self._width))):
                    self._add_block(are_true)
            except OutOfMatvecsError:
                may_solve = False
        return result
