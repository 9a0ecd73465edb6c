"""From samples to an interval."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from operator_adapters._blocks import Array, column_norms

from ._estimate import Bracket
from ._integrands import Integrand, Quadrature
from ._polynomials import Control
from ._tridiagonals import Tridiagonals

#: Stopping as soon as the interval is narrow favours runs that underrate their spread.
_STOPPING_MARGIN = 1.15
#: A quadratic form in random signs has kurtosis at most 15, so the variance of N samples is about
#: as uncertain as that of N / 7 normal ones.
_SKEW_PENALTY = 7.0
#: A quadratic form in random signs can take one wrong value three times in four, as that of a
#: triangle's Laplacian does. This many samples all agree on it once in 10,000 runs.
ENOUGH_FOR_SPREAD = 32
#: The fewest whose spread is used if the user has fixed the probes.
_LEAST_FOR_SPREAD = 8
#: A sign vector is orthogonal to an eigenvector such as (1, -1, 0, ...) half the time. This many
#: probes all miss one once in 65,536 runs.
ENOUGH_PROBES = 16
#: The index of the deep level, after the shallow ones.
DEEP = -1


@lru_cache(maxsize=4096)
def _quantile(confidence: float, freedom: float) -> float:
    return float(stdtrit(freedom, (1 + confidence) / 2))


class _Samples:
    """A running mean and spread."""

    def __init__(self) -> None:
        self.count, self.mean, self._deviation = 0, 0.0, 0.0

    def add(self, values: Array) -> None:
        total, mean = self.count + len(values), float(values.mean())
        if math.isinf(mean + self.mean):
            self.count, self.mean = total, mean + self.mean
            return
        between = (mean - self.mean) * math.sqrt(self.count * len(values) / total)
        self._deviation = math.hypot(self._deviation, between, *(values - mean).tolist())
        self.mean += (mean - self.mean) * len(values) / total
        self.count = total

    def standard_error(self) -> float:
        return self._deviation / math.sqrt(self.count * (self.count - 1))

    def upper_bound(self, confidence: float) -> float:
        """Bound the mean of non-negative samples."""
        if self.count == 1:
            return 4 * self.mean
        return self.mean + _quantile(confidence, self.count - 1) * self.standard_error()


class Summary(NamedTuple):
    """An estimate, with its error by source."""

    result: Bracket
    #: The half-width that sampling gives each level.
    levels: list[float]
    #: The part of the error that more steps would reduce.
    bias: float
    #: The part of the error that neither probes nor steps can reduce.
    fixed: float
    #: The least error to claim, while all the probes may have missed an eigenvector.
    blind_spot: float

    @property
    def sampling(self) -> float:
        return math.hypot(*self.levels)


class Tally:
    """The running estimate of one trace, level by level (see `_polynomials`).

    `fixed` says that the user chose the number of probes, and `deflated` that they have been
    stripped of some eigenvectors.
    """

    def __init__(
        self, integrand: Integrand, control: Control, confidence: float, fixed: bool, deflated: bool
    ) -> None:
        self.integrand, self.control, self.confidence = integrand, control, confidence
        self._fixed, self._deflated = fixed, deflated
        self.levels = [_Samples() for _ in control.coefficients]
        #: The samples of each level that came from sign probes.
        self._signs = [_Samples() for _ in control.coefficients]
        self.resolved = True
        #: The mean quadrature error of the newest deep block.
        self.latest_bias = 0.0
        self._below, self._above, self._rounding = _Samples(), _Samples(), _Samples()
        #: For each level g, ``norm(g(A) z)`` over all deep probes z.
        self._norms: list[float] | None = [0.0] * len(self.levels)
        #: The extreme Ritz values of the deep probes.
        self._least, self._greatest = math.inf, -math.inf

    def _count(self, level: int, block: Tridiagonals, values: Array) -> None:
        self.levels[level].add(values)
        if not block.uniform:
            self._signs[level].add(values)

    def add(self, level: int, block: Tridiagonals, quadrature: Quadrature | None = None) -> None:
        """Count a block of probes towards `level`."""
        if level != DEEP:
            fits = self.control.columns(block, level + 2)[:, 0]
            self._count(level, block, block.weights * (fits[-1] - fits[-2]))
            return
        rule = quadrature or self.integrand.integrate(block)
        self.resolved &= rule.resolved
        self.latest_bias = float(np.maximum(rule.below, rule.above).mean())
        self._below.add(rule.below)
        self._above.add(rule.above)
        self._rounding.add(rule.rounding)
        fits = self.control.columns(block)
        self._count(DEEP, block, rule.values - block.weights * fits[-1, 0])
        if rule.column is None or self._norms is None:
            self._norms = None
            return
        terms = np.diff([*fits, rule.column], axis=0) * np.sqrt(block.weights)
        for index, term in enumerate(terms):
            self._norms[index] = math.hypot(self._norms[index], *column_norms(term).tolist())
        if (least := block.extremes[0]) < self._least or block.extremes[1] > self._greatest:
            self._least = min(self._least, least)
            self._greatest = max(self._greatest, block.extremes[1])
            x = np.linspace(self._least, self._greatest, 64)
            with np.errstate(all="ignore"):
                self._heights = np.diff([*self.control.values(x), self.integrand(x)], axis=0)

    def _by_bound(self, level: int) -> float:
        """Return a level's half-width, from a bound on the variance that the deep probes measure.

        A probe's variance is at most ``2 * norm(g(A), "fro")**2``. On a large matrix even one
        probe measures that well, so this interval needs very few.
        """
        if self._norms is None:
            return math.inf
        deep, heights = self.levels[DEEP].count, self._heights[level]
        norm = self._norms[level] / math.sqrt(deep)
        if not self._deflated:  # an extreme eigenvalue counts in full, however lightly it was hit
            norm = max(norm, *np.nan_to_num(abs(heights[[0, -1]]), posinf=0.0))
        with np.errstate(all="ignore"):
            reach = np.nan_to_num(np.ptp(heights), nan=np.inf)
        # The norm is a sum of at least this many independent squares.
        terms = min(max(norm / reach if reach else 1.0, 1.0), 100.0) ** 2
        quantile = _quantile(self.confidence, min(int(deep * terms), 1000))
        return float(quantile * norm * math.sqrt(2 / self.levels[level].count))

    def _by_spread(self, samples: _Samples) -> float:
        """Return the half-width from the samples' own spread, allowing for the worst skew."""
        if samples.count < 2:
            return math.inf
        freedom = min(samples.count / _SKEW_PENALTY + 0.75, 1000.0)
        return _quantile(self.confidence, freedom) * samples.standard_error()

    def _estimate(self, level: int) -> tuple[float, float]:
        """Return one level's half-width and mean, by the narrower of two intervals.

        The bound ignores that random signs get the diagonal exactly, so their spread does better
        on a nearly diagonal matrix. A spread well above the bound refutes it.
        """
        samples, signs = self.levels[level], self._signs[level]
        width = self._by_bound(level)
        if samples.count > 1:
            normal = _quantile(self.confidence, 1000) * samples.standard_error()
            if width == math.inf or normal > (1 + 3 / math.sqrt(samples.count)) * width:
                width = self._by_spread(samples)
        if signs.count >= (_LEAST_FOR_SPREAD if self._fixed else ENOUGH_FOR_SPREAD):
            return min((width, samples.mean), (self._by_spread(signs), signs.mean))
        return width, samples.mean

    def _blind_spot(self) -> float:
        count = self.levels[DEEP].count
        all_may_miss = 0.5**count > (1 - self.confidence) / 4 and count < ENOUGH_PROBES
        return self.integrand.blind_spot if all_may_miss and self._fixed else 0.0

    def summary(self) -> Summary:
        """Return the estimate so far. Every level must have samples."""
        known, blind_spot = self.control.known, self._blind_spot()
        widths, means = zip(*map(self._estimate, range(len(self.levels))), strict=True)
        levels = [_STOPPING_MARGIN * width for width in widths]
        below = self._below.upper_bound(self.confidence)
        above = self._above.upper_bound(self.confidence)
        either = max(math.hypot(*levels), blind_spot) + self._rounding.mean
        result = known.plus(Bracket(math.fsum(means), below + either, above + either))
        fixed = self._rounding.mean + known.error
        return Summary(result, levels, max(below, above), fixed, blind_spot)
