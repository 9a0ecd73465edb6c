"""Variances from one solve for each class of a partition.

That errs only by the correlations within a class, and so suits short ones (Tang and Saad, "A
probing method for computing the diagonal of a matrix inverse", 2012).

A cycle takes one probe on each class. An entry's error may come from a single correlation. With
random signs, that has the same sign in all N cycles once in ``2**(N - 1)`` runs, and leaves no
spread to show it. So each unknown's entries in the first cycles' probes are a random point on a
sphere, and its variance is the least-squares slope of the solutions on them. The errors are then
spherically symmetric, whatever the correlations, which makes Student's interval exact. The slope
varies no more than a mean over signs does.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from operator_adapters import Array, empty_block, split_columns, spread_indices, unit_columns

from ..._core import OutOfMatvecsError
from ..._sampling import PARTITIONS, STOPPING_MARGIN, Locality, PartitionOffer, new_key
from .diagonal import Diagonal
from .task import Task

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


class ClassProbing(NamedTuple):
    """The probing for a `task`, given rough standard `deviations` and the cost of a solve."""

    task: Task
    #: The deviations as a column. Probes are divided by them, so that an entry's error comes from
    #: correlations, and not from the covariances of far more variable unknowns.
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
                cycles, change, before = cycles + 1, estimates - mean, weights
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
