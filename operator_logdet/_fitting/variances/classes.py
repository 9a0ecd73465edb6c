"""Variances from one solve for each class of a partition.

That errs only by the correlations within a class, and so suits short ones (Tang and Saad, "A
probing method for computing the diagonal of a matrix inverse", 2012).
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from operator_adapters import Array, empty_block, split_columns, spread_indices, unit_columns

from ..._core import OutOfMatvecsError
from ..._sampling import PARTITIONS, STOPPING_MARGIN, Locality, PartitionOffer, new_key
from .diagonal import Diagonal
from .task import BLOCK, Task

#: The fewest cycles of classes. An entry's error may be one coupling with a random sign, and the
#: spread of fewer cycles would too often miss it.
_LEAST_CYCLES = 10
#: The columns that predict the classes' variance, and the worst entry's multiple of that.
_COLUMNS, _WORST_ENTRY = 8, 10.0
#: Those columns' residuals are cut to this share.
_ROUGHLY = 1e-4
#: The fewest unknowns in a class.
_SMALLEST_CLASS = 4


class ClassProbing(NamedTuple):
    """The probing for a `task`, given rough standard `deviations` and the cost of a solve."""

    task: Task
    #: A column of them. In these units an entry's error comes from correlations, not covariances.
    deviations: Array
    solve_cost: float

    def _solve(self, block: Array, reduction: float) -> Array:
        solver, _, project, request = self.task
        solution = solver.solve(project(block), np.full(block.shape[1], reduction), request.budget)
        if request.budget.left < block.shape[1] * solver.remainder.products:
            raise OutOfMatvecsError
        return project(solution)

    def best_partition(self) -> tuple[PartitionOffer | None, float]:
        """Predict from a few columns of the inverse which classes would do, and their cost."""
        task, size = self.task, self.task.problem.size
        indices = spread_indices(size, _COLUMNS, task.request.rng)
        columns = self._solve(unit_columns(size, indices) / self.deviations, _ROUGHLY)
        squares = abs(columns / self.deviations) ** 2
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

        def cycle(first: int) -> Array:
            estimates = np.empty(size)
            for span in split_columns(partition.classes, BLOCK):
                block = empty_block(size, span.stop - span.start)
                partition.fill(key, first + span.start, block)
                block /= self.deviations
                rows = partition.rows(span.start, block.shape[1])
                where = rows, partition.labels[rows] - span.start
                estimates[rows] = self._solve(block, reduction)[where].real / block[where]
            return estimates

        mean, squares, cycles, result = np.zeros(size), np.zeros(size), 0, None
        with suppress(OutOfMatvecsError):
            while True:
                # This is Welford's update of the mean and of the squared deviations from it.
                estimates = cycle(cycles * partition.classes)
                cycles, change = cycles + 1, estimates - mean
                mean += change / cycles
                squares += change * (estimates - mean)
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
