"""Finding the rare strong couplings that fall within one class of a partition.

A few such pairs can carry nearly all of the variance, and repeating some classes will not show
them. But a cycle of probes also estimates the whole diagonal of a polynomial of A (Bekas,
Kokiopoulou and Saad, Appl. Numer. Math. 57, 2007), and is wrong on a row by just the entries that
couple it to its own class. So two partitions disagree on such rows, and a polynomial of low degree
will do. Each of those rows then gets a class of its own.

So does a row on which that polynomial is far from f, as in a small soft part of the operator. Many
moderate couplings that gather in a few classes are left there, and counted in the error.
"""

import math
from collections.abc import Generator
from contextlib import closing

import numpy as np

from operator_adapters import EPS, Array

from .design import Outlook, Quote
from .executors import Dispatcher
from .probes import Probes
from .schemes import Partition, new_key
from .stopping import Criterion
from .tracker import Tracker

#: The polynomial is within this share of the tolerance of f, in the mean square over the spectrum.
_ACCURACY = 1 / 6
#: So the check cannot vouch for less than this, in the standard deviations allowed for a cycle.
_RESOLUTION = 0.7
#: Couplings that touch more rows than this for each class show in the classes that are repeated.
_FEW_ROWS = 4
#: A row stands out at these multiples of the others' root mean square and of their greatest.
_ABOVE_NOISE, _ABOVE_THE_FEW = 8.0, 3.0
#: The most rows that are set apart, for each class.
_MOST_APART = 3
#: Rows are set apart until the rest could add at most this share of the error allowed.
_NEGLIGIBLE = 0.25
#: The probes that measure each row of what the polynomial misses.
RESIDUAL_PROBES = 4
#: A class stands out at this multiple of the most that any holds if the rows are dealt at random.
_ABOVE_CHANCE = 1.5


def check_degree(outlook: Outlook, size: int) -> int:
    """Return the degree of the polynomial that the check takes."""
    errors = outlook.half_width / 2 * np.sqrt(outlook.leftovers / (2 * size))
    return max(2, int((errors > _ACCURACY * outlook.sampling_tolerance).sum()))


class CouplingCheck:
    """The check for the partition of one `quote`, with the signs that `key` gives."""

    def __init__(self, tracker: Tracker, criterion: Criterion, quote: Quote, key: int) -> None:
        self._rng = np.random.default_rng(key)
        self._request, self._allowed = tracker.request, math.sqrt(quote.variance)
        self._polynomial = tracker.fit(criterion, quote.check_degree)
        whole = tracker.fit(criterion, quote.design.degrees[1])
        self._residual = whole.less(self._polynomial)
        full, rough = whole.heights(), self._polynomial.heights()
        self._range, self._rough_range = np.ptp(full), np.ptp(rough) or 1.0
        #: The most that a coupling can be worth in f, for each unit that it is in the polynomial.
        self._gain = abs(np.diff(full)).max() * len(full) / self._rough_range

    def _diagonals(
        self, partition: Partition, dispatcher: Dispatcher
    ) -> Generator[bool, None, Array]:
        probes, key = dispatcher.probes, new_key(self._rng)
        spans = [
            (p.start, p.stop - p.start) for ps in dispatcher.pieces(partition.classes) for p in ps
        ]
        tasks = [(key, *span, self._polynomial, partition) for span in spans]
        diagonals = np.empty((1 + len(probes.derivatives), probes.size))
        with closing(dispatcher.results(Probes.diagonals, tasks)) as results:
            for span, values in zip(spans, results, strict=True):
                self._request.budget.spend(
                    span[1] * self._polynomial.degree * probes.operator.products
                )
                diagonals[:, partition.rows(*span)] = values
                yield True
        return diagonals

    def _blind_rows(self, classes: int, dispatcher: Dispatcher) -> tuple[Array, float]:
        """Return rows that the check cannot speak for, and the worth of any beyond the most."""
        probes, key = dispatcher.probes, new_key(self._rng)
        self._request.budget.spend(
            RESIDUAL_PROBES * self._residual.degree * probes.operator.products
        )
        pieces = [piece for block in dispatcher.pieces(RESIDUAL_PROBES) for piece in block]
        tasks = [(key, piece.start, piece.stop - piece.start, self._residual) for piece in pieces]
        norms = np.sqrt(sum(dispatcher.results(Probes.row_squares, tasks)) / RESIDUAL_PROBES)
        rows = _outliers(norms, _FEW_ROWS * classes, _NEGLIGIBLE * self._allowed)[0]
        most = _MOST_APART * classes
        # Any one coupling falls within a class once in so many times.
        return rows[:most], 2 * math.sqrt(2 * np.sum(norms[rows[most:]] ** 2) / classes)

    def _gathered(self, gaps: Array, partition: Partition) -> float:
        """Return two standard deviations of what the classes that stand out would add."""
        squares = (gaps / (unit := gaps.max() or 1.0)) ** 2
        chance = np.bincount(self._rng.permutation(partition.labels), squares).max()
        sums = np.bincount(partition.labels, squares)
        return 2 * unit * math.sqrt(2 * sums[sums > _ABOVE_CHANCE * chance].sum())

    def mend(
        self, partition: Partition, other: Partition, dispatcher: Dispatcher
    ) -> Generator[bool, None, tuple[Partition, float]]:
        """Set the rows that stand out apart. Also return what may be left, over the range of f.

        It pauses after each block, as a run does.
        """
        steps = (partition.classes + other.classes) * self._polynomial.degree
        steps += RESIDUAL_PROBES * self._residual.degree
        if steps * dispatcher.probes.operator.products > self._request.budget.left:
            return partition, math.inf
        one = yield from self._diagonals(partition, dispatcher)
        two = yield from self._diagonals(other, dispatcher)
        blind, beyond = self._blind_rows(partition.classes, dispatcher)
        apart, unseen = [blind], 0.0
        for index, (gaps, unit) in enumerate(
            zip(abs(one - two), abs(one).max(axis=1), strict=True)
        ):
            rows, level = _outliers(gaps, _FEW_ROWS * partition.classes, EPS**0.5 * unit)
            # Two standard deviations of what the rows from each one on would add.
            tails = 2 * np.sqrt(2 * np.cumsum(gaps[rows[::-1]] ** 2))[::-1]
            matters = (
                self._gain * tails > _NEGLIGIBLE * self._allowed
                if index == 0
                else tails > _NEGLIGIBLE * tails.max(initial=0.0) / 4
            )
            count = min(int(matters.sum()), _MOST_APART * partition.classes)
            apart.append(rows[:count])
            if index == 0:
                gaps[np.concatenate(apart)] = 0.0
                left = 2 * level, *tails[count : count + 1], self._gathered(gaps, partition)
                unseen = math.hypot(*left) / self._rough_range
        unresolved = math.hypot(_RESOLUTION * self._allowed, beyond)
        unseen = math.hypot(unseen, unresolved / (self._range or 1.0))
        if not len(rows := np.unique(np.concatenate(apart))):
            return partition, unseen
        labels = partition.labels.copy()
        labels[rows] = partition.classes + np.arange(len(rows))
        return Partition(partition.name, labels), unseen

    def variance(self, unseen: float) -> float:
        """Return the variance that `unseen` is worth."""
        return float(unseen * self._range / 2) ** 2


def _outliers(gaps: Array, few: int, rounding: float) -> tuple[Array, float]:
    """Return the rows that stand out, the greatest first; and the greatest gap of the others."""
    few = min(few, len(gaps) // 2)
    order = np.argpartition(-gaps, few)
    top, others = order[:few][np.argsort(-gaps[order[:few]])], gaps[order[few:]]
    level = max(_ABOVE_NOISE * np.sqrt(np.mean(others**2)), _ABOVE_THE_FEW * others.max(), rounding)
    is_outlier = gaps[top] > level
    return top[is_outlier], float(gaps[top][~is_outlier].max(initial=others.max()))
