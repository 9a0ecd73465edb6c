"""From samples to an interval."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from operator_adapters import Array, safe_norm

from ..._core import Bracket
from ..._krylov import Integrand, Quadrature
from ..design import DEEP, Design
from ..probes import Batch, Draw
from ..schemes import UNIFORM
from .moments import ClassMoments, Moments, quantile
from .polynomials import Control, Polynomial

#: Half-widths are multiplied by this, because stopping as soon as the interval is narrow favours
#: runs that underrate their variance.
STOPPING_MARGIN = 1.15
#: The fewest probes whose sample variance is trusted. A quadratic form in Rademacher vectors can
#: take one wrong value three times in four, as that of a triangle's Laplacian does. The chance that
#: 32 samples all take that value is one in 10,000.
ENOUGH_FOR_SPREAD = 32
#: The fewest probes whose sample variance is used if the user has fixed their number.
_LEAST_FOR_SPREAD = 8
#: The fewest probes that are trusted to see every eigenvector. A Rademacher vector is orthogonal to
#: (1, -1, 0, ...) half the time, so 16 of them all miss it once in 65,536 runs.
ENOUGH_PROBES = 16


def least_for_spread(is_fixed: bool) -> int:
    """Return the fewest Rademacher probes whose own spread may set an interval."""
    return _LEAST_FOR_SPREAD if is_fixed else ENOUGH_FOR_SPREAD


def all_may_miss(probes: int, confidence: float) -> bool:
    """Say whether so few Rademacher probes may well all be orthogonal to an eigenvector."""
    return 0.5**probes > (1 - confidence) / 4 and probes < ENOUGH_PROBES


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


@dataclass(eq=False)
class Tally:
    """The running estimate of one trace, as a sum over levels.

    With polynomials ``p0, ..., pL`` from `control`, each shallow level estimates the trace of the
    difference of two consecutive ones, and the deep level that of ``f - pL``.
    """

    integrand: Integrand
    control: Control
    confidence: float
    design: Design
    #: Whether the user chose the number of probes, and whether they lack some eigenvectors.
    is_fixed: bool
    is_deflated: bool
    #: Whether the true trace may lie arbitrarily far below the estimate.
    is_unbounded: bool
    #: Whether to leave out the uniform probes as soon as there are enough others. Choosing
    #: whichever gives the narrower interval could flip from one update to the next.
    prefers_signs: bool

    def __post_init__(self) -> None:
        self._levels = [Moments() for _ in self.control.coefficients]
        #: The samples of each level that came from Rademacher probes.
        self._signs = [Moments() for _ in self.control.coefficients]
        #: The first level, if it is probed by classes.
        self.classes: ClassMoments | None = None
        if self.design.classes > 1 and len(self._levels) > 1:
            self.classes = ClassMoments(self.design.classes)
            heights = Polynomial(self.control.domain, self.control.coefficients[1]).heights()
            self._unseen = self.design.unseen * np.ptp(heights)
        self.resolved = True
        #: The mean quadrature error of the newest deep block.
        self.latest_bias = 0.0
        self._below, self._above, self._rounding = Moments(), Moments(), Moments()
        #: For each level g, ``norm(g(A) z)`` over all deep probes z.
        self.norms: list[float] | None = [0.0] * len(self._levels)
        #: The extreme Ritz values of the deep probes.
        self._least, self._greatest = math.inf, -math.inf

    @property
    def counts(self) -> list[int]:
        """The probes on each level."""
        counts = [moments.count for moments in self._levels]
        return [self.classes.count, *counts[1:]] if self.classes else counts

    def _count(self, draw: Draw, values: Array) -> None:
        if self.classes and draw.level == 0:
            self.classes.add(values, draw.first)
            return
        self._levels[draw.level].add(values)
        if draw.scheme is not UNIFORM:
            self._signs[draw.level].add(values)

    def add(self, batch: Batch, quadrature: Quadrature | None = None) -> None:
        """Count a batch towards its level."""
        draw, block = batch
        if draw.level != DEEP:
            if len(self._levels) > 1:
                fits = self.control.columns(block.extended(), draw.level + 2)
                self._count(draw, block.weights * (fits[-1, 0] - fits[-2, 0]))
            return
        rule = quadrature or self.integrand.integrate(block)
        self.resolved &= rule.resolved
        self.latest_bias = float(np.maximum(rule.below, rule.above).mean())
        self._below.add(rule.below)
        self._above.add(rule.above)
        self._rounding.add(rule.rounding)
        fits = self.control.columns(block)
        self._count(draw, rule.values - block.weights * fits[-1, 0])
        if rule.column is None or self.norms is None:
            self.norms = None
            return
        terms = np.diff([*fits, rule.column], axis=0) * np.sqrt(block.weights)
        for index, term in enumerate(terms):
            self.norms[index] = math.hypot(self.norms[index], *safe_norm(term, axis=0).tolist())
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
        if self.norms is None:
            return math.inf
        deep, heights = self._levels[DEEP].count, self._heights[level]
        norm = self.norms[level] / math.sqrt(deep)
        if not self.is_deflated:  # an extreme eigenvalue counts in full, however lightly it was hit
            norm = max(norm, *np.nan_to_num(abs(heights[[0, -1]]), posinf=0.0))
        with np.errstate(all="ignore"):
            reach = np.nan_to_num(np.ptp(heights), nan=np.inf)
        # The norm is a sum of at least this many independent squares.
        terms = min(max(norm / reach if reach else 1.0, 1.0), 100.0) ** 2
        factor = quantile(self.confidence, min(int(deep * terms), 1000))
        return float(factor * norm * math.sqrt(2 / self._levels[level].count))

    def _estimate(self, level: int) -> tuple[float, float]:
        """Return one level's half-width and mean, by the narrower of two intervals.

        One interval is from the variance bound, and one from the sample variance. The bound ignores
        that Rademacher probes get the diagonal exactly, so the sample variance does better on a
        nearly diagonal matrix. A sample variance well above the bound refutes the bound.
        """
        if self.classes and level == 0:
            unseen = self._unseen / math.sqrt(self.classes.cycles)
            return math.hypot(self.classes.half_width(self.confidence), unseen), self.classes.mean
        samples, signs = self._levels[level], self._signs[level]
        width = self._by_bound(level)
        if samples.count > 1:
            normal = quantile(self.confidence, 1000) * samples.standard_error()
            if width == math.inf or normal > (1 + 3 / math.sqrt(samples.count)) * width:
                width = samples.half_width(self.confidence)
        if signs.count < least_for_spread(self.is_fixed):
            return width, samples.mean
        by_bound = width, samples.mean
        if self.prefers_signs:
            by_bound = width * math.sqrt(samples.count / signs.count), signs.mean
        return min(by_bound, (signs.half_width(self.confidence), signs.mean))

    @property
    def skips_uniform(self) -> bool:
        """Whether the deep level's mean is sure to leave out the probes with uniform entries."""
        return self.prefers_signs and self._signs[DEEP].count >= least_for_spread(self.is_fixed)

    def summary(self) -> Summary:
        """Return the estimate so far. Every level must have samples."""
        known = self.control.known
        is_blind = self.is_fixed and all_may_miss(self._levels[DEEP].count, self.confidence)
        blind_spot = self.integrand.blind_spot if is_blind else 0.0
        widths, means = zip(*map(self._estimate, range(len(self._levels))), strict=True)
        levels = [STOPPING_MARGIN * width for width in widths]
        below = math.inf if self.is_unbounded else self._below.upper_bound(self.confidence)
        above = self._above.upper_bound(self.confidence)
        either = max(math.hypot(*levels), blind_spot) + self._rounding.mean
        result = known.plus(Bracket(math.fsum(means), below + either, above + either))
        fixed = self._rounding.mean + known.error
        return Summary(result, levels, max(below, above), fixed, blind_spot)
