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
#: Fewer samples than this agree by accident too often for their spread to mean anything.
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

    @property
    def sampling(self) -> float:
        return math.hypot(*self.levels)


class Tally:
    """The running estimate of one trace, level by level (see `_polynomials`)."""

    def __init__(self, integrand: Integrand, control: Control, confidence: float) -> None:
        self.integrand, self.control, self.confidence = integrand, control, confidence
        self.levels = [_Samples() for _ in control.coefficients]
        self.resolved = True
        #: The mean quadrature error of the newest deep block.
        self.latest_bias = 0.0
        self._below, self._above, self._rounding = _Samples(), _Samples(), _Samples()
        #: For each level g, ``norm(g(A) z)`` over all deep probes z, and the range of g.
        self._norms: list[float] | None = [0.0] * len(self.levels)
        self._ranges: list[float] = []

    def add(self, level: int, block: Tridiagonals, quadrature: Quadrature | None = None) -> None:
        """Count a block of probes towards `level`."""
        if level != DEEP:
            fits = self.control.columns(block, level + 2)[:, 0]
            self.levels[level].add(block.weights * (fits[-1] - fits[-2]))
            return
        rule = quadrature or self.integrand.integrate(block)
        self.resolved &= rule.resolved
        self.latest_bias = float(np.maximum(rule.below, rule.above).mean())
        self._below.add(rule.below)
        self._above.add(rule.above)
        self._rounding.add(rule.rounding)
        fits = self.control.columns(block)
        self.levels[DEEP].add(rule.values - block.weights * fits[-1, 0])
        if rule.column is None or self._norms is None:
            self._norms = None
            return
        terms = np.diff([*fits, rule.column], axis=0) * np.sqrt(block.weights)
        for index, term in enumerate(terms):
            self._norms[index] = math.hypot(self._norms[index], *column_norms(term).tolist())
        if not self._ranges:
            x = np.linspace(*block.extremes, 64)
            with np.errstate(all="ignore"):
                heights = np.diff([*self.control.values(x), self.integrand(x)], axis=0)
                self._ranges = np.nan_to_num(np.ptp(heights, axis=1), nan=np.inf).tolist()

    def _half_width(self, level: int) -> float:
        """Return the narrower of two intervals for one level's mean.

        A probe's variance is at most ``2 * norm(g(A), "fro")**2``, which the deep probes measure.
        On a large matrix even one probe measures it well, so this interval needs very few. It
        ignores that random signs get the diagonal exactly, so the samples' own spread, with an
        allowance for the worst skew, does better on a nearly diagonal matrix.
        """
        samples, deep = self.levels[level], self.levels[DEEP].count
        width = math.inf
        if self._norms is not None:
            norm, reach = self._norms[level] / math.sqrt(deep), self._ranges[level]
            # The norm is a sum of at least this many independent squares.
            terms = min(max(norm / reach if reach else 1.0, 1.0), 100.0) ** 2
            quantile = _quantile(self.confidence, min(int(deep * terms), 1000))
            width = quantile * norm * math.sqrt(2 / samples.count)
        if samples.count >= (2 if self._norms is None else _LEAST_FOR_SPREAD):
            freedom = min(samples.count / _SKEW_PENALTY + 0.75, 1000.0)
            width = min(width, _quantile(self.confidence, freedom) * samples.standard_error())
        width *= _STOPPING_MARGIN
        all_may_miss = 0.5**deep > (1 - self.confidence) / 4 and deep < ENOUGH_PROBES
        if samples is self.levels[DEEP] and all_may_miss and self.integrand.blind_spot < math.inf:
            return max(width, self.integrand.blind_spot)
        return width

    def summary(self) -> Summary:
        """Return the estimate so far. Every level must have samples."""
        known = self.control.known
        levels = [self._half_width(level) for level in range(len(self.levels))]
        below = self._below.upper_bound(self.confidence)
        above = self._above.upper_bound(self.confidence)
        either = math.hypot(*levels) + self._rounding.mean
        value = math.fsum(samples.mean for samples in self.levels)
        result = known.plus(Bracket(value, below + either, above + either))
        return Summary(result, levels, max(below, above), self._rounding.mean + known.error)
