"""Finding the rare strong couplings that fall within one class of a partition.

Probing by classes gives each class of rows its own Rademacher probe, so only the entries of f(A)
that couple two rows of one class add variance. A few such pairs can carry nearly all of it, and
repeating some classes will not show them. But a cycle of probes, one for each class, also
estimates the whole diagonal of a polynomial of A (Bekas, Kokiopoulou and Saad, "An estimator for
the diagonal of a matrix", 2007), and is wrong on a row by just the entries that couple the row to
its own class. So two partitions disagree on such rows, and a polynomial of low degree will do.
Each of those rows is then set apart in a class of its own.

A row on which the polynomial is far from f is set apart too, as happens where a small part of the
operator has small eigenvalues. Many moderate couplings that gather in a few classes are left
there, and counted in the error.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from operator_adapters import EPS, Array, split_columns

from ..._core import Budget
from ..design import PilotForecast, PricedDesign
from ..dispatch.executors import Dispatcher
from ..probes import Probes
from ..samples import Tracker
from ..schemes import Partition, new_key
from ..statistics.polynomials import Polynomial
from ..statistics.stopping import Criterion

#: The polynomial is within this share of the tolerance of f, in the mean square over the spectrum.
_ACCURACY = 1 / 6
#: The polynomial only approximates f, so the check never reports an error below this share of the
#: standard deviation that is allowed for one cycle.
_RESOLUTION = 0.7
#: At most this many rows for each class are candidate outliers. Couplings that touch more rows are
#: common enough to show in the classes that are probed twice.
_FEW_ROWS = 4
#: A row is an outlier if it exceeds both of these multiples: of the root mean square of the rows
#: that are not candidates, and of their maximum.
_ABOVE_NOISE, _ABOVE_THE_FEW = 8.0, 3.0
#: Noise has a long tail, so an outlier proves that the pattern is irregular only if it exceeds this
#: multiple of the greatest other row.
_STARK = 2.0
#: The most rows that are set apart, for each class.
_MOST_APART = 3
#: Rows are set apart until the rest could add at most this share of the error allowed.
_NEGLIGIBLE = 0.25
#: The number of probes that estimate the row norms of f(A) minus the polynomial.
RESIDUAL_PROBES = 4
#: A class is an outlier if its sum of squared gaps exceeds this multiple of the greatest such sum
#: when the rows are assigned to classes at random.
_ABOVE_CHANCE = 1.5
#: An update keeps the same rows apart until the error that they leave has grown by this factor.
_AS_GOOD = 2.0


def check_degree(forecast: PilotForecast, size: int) -> int:
    """Return the degree of the polynomial that the check takes."""
    errors = forecast.half_width / 2 * np.sqrt(forecast.leftovers / (2 * size))
    return max(2, int((errors > _ACCURACY * forecast.tolerance).sum()))


class Mended(NamedTuple):
    """The rows that need a class of their own, and the error that may remain."""

    apart: Array
    #: The error that the remaining couplings may add, divided by the range of f.
    unseen: float
    #: Whether some rows are clearly coupled in a way that the partition did not anticipate.
    is_irregular: bool = False


class _Outliers(NamedTuple):
    """The outlying rows and their values, greatest first. `level` is the next greatest value."""

    rows: Array
    values: Array
    level: float

    @property
    def is_stark(self) -> bool:
        return bool((self.values > _STARK * self.level).any())

    @property
    def tails(self) -> Array:
        """Two standard deviations of what the rows from each one on would add."""
        return 2 * np.sqrt(2 * np.cumsum(self.values[::-1] ** 2))[::-1]

    def error_without(self, rows: Array) -> float:
        """Return two standard deviations of what all but these `rows` would add."""
        return 2 * math.sqrt(2 * np.sum(self.values[~np.isin(self.rows, rows)] ** 2))


def _outliers(values: Array, floor: float, classes: int) -> _Outliers:
    few = min(_FEW_ROWS * classes, len(values) // 2)
    order = np.argpartition(-values, few)
    top, others = order[:few][np.argsort(-values[order[:few]])], values[order[few:]]
    level = max(_ABOVE_NOISE * np.sqrt(np.mean(others**2)), _ABOVE_THE_FEW * others.max(), floor)
    rows = top[values[top] > level]
    return _Outliers(rows, values[rows], float(values[top[len(rows) :]].max(initial=others.max())))


class DiagonalCheck:
    """Compares two partitions by their estimates of the diagonal of a `polynomial` of A."""

    def __init__(
        self, polynomial: Polynomial, key: int, dispatcher: Dispatcher, budget: Budget
    ) -> None:
        self._polynomial, self._rng = polynomial, np.random.default_rng(key)
        self._dispatcher, self._probes, self._budget = dispatcher, dispatcher.probes, budget

    def _results(
        self,
        method: Callable[..., Array],
        count: int,
        polynomial: Polynomial,
        *others: Partition,
    ) -> Iterator[tuple[tuple[int, int], Array]]:
        """Pay for a `method` of `Probes` on `count` new probes; yield each span and its result."""
        key, width = new_key(self._rng), self._dispatcher.width(count)
        spans = [(part.start, part.stop - part.start) for part in split_columns(count, width)]
        tasks = [(key, *span, polynomial, *others) for span in spans]
        matvecs = polynomial.degree * self._probes.operator.products
        with closing(self._dispatcher.results(method, tasks)) as results:
            for span, result in zip(spans, results, strict=True):
                self._budget.spend(span[1] * matvecs)
                yield span, result

    def _diagonals(self, partitions: tuple[Partition, Partition], out: Array) -> Iterator[bool]:
        """Write each partition's estimates of the diagonals to `out`, yielding after each block."""
        for partition, diagonals in zip(partitions, out, strict=True):
            arguments = Probes.diagonals, partition.classes, self._polynomial, partition
            for span, values in self._results(*arguments):
                diagonals[:, partition.rows(*span)] = values
                yield True

    def _gathered(self, gaps: Array, partition: Partition) -> float:
        """Return two standard deviations of what the classes that stand out would add."""
        squares = (gaps / (unit := gaps.max() or 1.0)) ** 2
        chance = np.bincount(self._rng.permutation(partition.labels), squares).max()
        sums = np.bincount(partition.labels, squares)
        return 2 * unit * math.sqrt(2 * sums[sums > _ABOVE_CHANCE * chance].sum())

    def errors(self, partition: Partition, other: Partition, count: int) -> list[float]:
        """Return what the rows and classes that stand out may add to each of `count` traces."""
        diagonals, errors = np.empty((2, count, self._probes.size)), []
        for _ in self._diagonals((partition, other), diagonals):
            pass
        for gaps in abs(diagonals[0] - diagonals[1]):
            gaps /= (unit := gaps.max() or 1.0)  # Their squares might overflow or vanish.
            outliers = _outliers(gaps, 0.0, partition.classes)
            gaps[outliers.rows] = 0.0
            errors.append(unit * math.hypot(*outliers.tails[:1], self._gathered(gaps, partition)))
        return errors


class CouplingCheck(DiagonalCheck):
    """The check of the value's partition, with the signs that `key` gives."""

    def __init__(
        self,
        tracker: Tracker,
        criterion: Criterion,
        priced: PricedDesign,
        key: int,
        dispatcher: Dispatcher,
    ) -> None:
        polynomial = tracker.fit(criterion, priced.check_degree)
        super().__init__(polynomial, key, dispatcher, tracker.request.budget)
        self._allowed = math.sqrt(priced.variance)
        whole = tracker.fit(criterion, priced.design.degrees[1])
        self._residual = whole.less(self._polynomial)
        full, rough = whole.heights(), self._polynomial.heights()
        self._range, self._rough_range = np.ptp(full), np.ptp(rough) or 1.0
        #: A bound on a coupling's size in f(A), as a multiple of its size in the polynomial.
        self._gain = abs(np.diff(full)).max() * len(full) / self._rough_range

    def _blind_rows(self, classes: int) -> Generator[bool, None, _Outliers]:
        """Return the rows where the polynomial is far from f."""
        squares = np.zeros(self._probes.size)
        for _, values in self._results(Probes.row_squares, RESIDUAL_PROBES, self._residual):
            squares += values
            yield True
        return _outliers(np.sqrt(squares / RESIDUAL_PROBES), _NEGLIGIBLE * self._allowed, classes)

    def _unseen(
        self, apart: Array, blind: _Outliers, coupled: _Outliers, gaps: Array, partition: Partition
    ) -> float:
        """Return the error that is left, over the range of f, once some rows are set `apart`."""
        gaps = gaps.copy()
        gaps[apart] = 0.0
        left = math.hypot(
            2 * coupled.level, coupled.error_without(apart), self._gathered(gaps, partition)
        )
        # A given coupling falls within a class with probability 1 / classes.
        beyond = blind.error_without(apart) / math.sqrt(partition.classes)
        unresolved = math.hypot(_RESOLUTION * self._allowed, beyond)
        return math.hypot(left / self._rough_range, unresolved / (self._range or 1.0))

    def steps(self, partition: Partition, other: Partition) -> int:
        """Return the products with the run's operator that `mend` takes."""
        diagonals = (partition.classes + other.classes) * self._polynomial.degree
        return diagonals + RESIDUAL_PROBES * self._residual.degree

    def mend(
        self, partition: Partition, other: Partition, before: Mended | None = None
    ) -> Generator[bool, None, Mended]:
        """Set the outlying rows apart. It yields after each block, so that the run can report.

        The rows that were apart `before` are taken instead if they leave little more error,
        because any change of classes makes the value jump.
        """
        classes, most = partition.classes, _MOST_APART * partition.classes
        if self.steps(partition, other) * self._probes.operator.products > self._budget.left:
            return Mended(np.zeros(0, int), math.inf)
        diagonals = np.empty((2, 1, self._probes.size))
        yield from self._diagonals((partition, other), diagonals)
        one, gaps = diagonals[0, 0], abs(diagonals[0, 0] - diagonals[1, 0])
        blind = yield from self._blind_rows(classes)
        coupled = _outliers(gaps, EPS**0.5 * abs(one).max(), classes)
        strong = coupled.rows[self._gain * coupled.tails > _NEGLIGIBLE * self._allowed]
        apart = np.union1d(blind.rows[:most], strong[:most])
        is_irregular = bool(len(blind.rows) or (len(strong) and coupled.is_stark))
        unseen = self._unseen(apart, blind, coupled, gaps, partition)
        if before is not None and not np.array_equal(before.apart, apart):
            as_before = self._unseen(before.apart, blind, coupled, gaps, partition)
            if as_before <= _AS_GOOD * max(unseen, before.unseen):
                return Mended(before.apart, as_before, is_irregular)
        return Mended(apart, unseen, is_irregular)

    def variance(self, unseen: float) -> float:
        """Convert the relative error `Mended.unseen` to a variance of the trace."""
        return float(unseen * self._range / 2) ** 2
