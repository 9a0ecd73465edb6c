"""Choosing between squared samples and probing by classes, by their cost after a few samples."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ..._core import OutOfMatvecsError
from .classes import ClassProbing
from .diagonal import Diagonal
from .samples import SquaredSamples
from .task import Task

#: Finding a partition takes solves, so it is tried only if sampling would cost this many of them.
_LONG_SAMPLING = 300
#: Two estimates agree if they differ by at most this multiple of their errors' sum.
_AGREEMENT = 1.5


class Variances:
    """Takes the first samples for a `task`, and then knows the `cost` of the rest."""

    def __init__(self, task: Task) -> None:
        self._goal, self._samples = task.goal, SquaredSamples(task)
        #: The probing by classes, if that looks cheaper than more samples.
        self._probing: Callable[[], Diagonal | None] | None = None
        self.cost = self._samples.wanted()[2]
        rough, solve_cost = self._samples.estimates().values, self._samples.solve_cost
        if self.cost > _LONG_SAMPLING * solve_cost and rough.all():
            probing = ClassProbing(task, np.sqrt(rough)[:, None], solve_cost)
            with suppress(OutOfMatvecsError):
                offer, price = probing.best_partition()
                if offer and price < self.cost:
                    self._probing, self.cost = partial(probing.estimates, offer, self.cost), price

    def finish(self) -> Diagonal:
        """Go on to the tolerance, or as far as the budget allows."""
        by_classes = self._probing() if self._probing else None
        if by_classes and by_classes.relative_errors.max() <= self._goal:
            return by_classes
        sampled = self._samples.finish()
        if by_classes is None or sampled.relative_errors.max() <= self._goal:
            return sampled
        return _merged(by_classes, sampled)


def _merged(by_classes: Diagonal, sampled: Diagonal) -> Diagonal:
    """Take each entry from the classes, if they give it more closely and the samples bear it out.

    Probing has missed the tolerance, so some classes hold strong correlations. Simply taking the
    narrower interval would favour entries whose spread is small by chance, and whose errors are
    large.
    """
    gaps = by_classes.values - sampled.values
    room = _AGREEMENT * (np.where(gaps > 0, sampled.above, sampled.below) + by_classes.above)
    is_better = (by_classes.relative_errors < sampled.relative_errors) & (abs(gaps) <= room)
    values, below, above = np.where(is_better, by_classes[:3], sampled[:3])
    return Diagonal(values, below, above, f"{by_classes.method}, or {sampled.method}")
