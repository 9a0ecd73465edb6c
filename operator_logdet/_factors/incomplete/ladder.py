"""A ladder of incomplete factors: Cholesky for a definite matrix, and LU for any other.

A lower threshold takes longer to factorize and to apply, and leaves less variance. Each of the
three follows a power law closely, so factorizing a small patch of the matrix at two thresholds
shows which order to use and which threshold pays. Each full factor then corrects those laws.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Array, convert, empty_block, memory

from ..._core import costs
from ..._krylov import LEAST_STEPS
from ..._problem import Builder, Preconditioner, Price, Problem, Survey, is_structurally_singular
from ..._sampling import ENOUGH_PROBES, SIGNS
from .arrangement import Arrangement, arrange, is_diffusive
from .coarsening import bisect, coarsening_order, hubs_last, patch
from .factors import Attempt, IncompleteFactor, borrowed
from .substitution import Substituted
from .threshold import factorize_incompletely

#: The two thresholds that the patch is factorized at, and the range of the ladder.
_PATCH_THRESHOLDS = 3e-3, 3e-4
_THRESHOLDS = np.geomspace(3e-2, 1e-8, 53)
#: The patch is this share of the unknowns, and at least this many.
_PATCH_SHARE, _SMALLEST_PATCH = 1 / 40, 1500
#: A patch lacks the long waves, so the whole has more variance for each row: about this many times
#: in the plain order, and in the coarsening one, which wins where long waves matter.
_UNDERRATED = 3.0, 12.0
#: The least and the greatest powers of the threshold that entries, work and variance may follow.
_EXPONENTS = np.array([[-0.7, -1.2, 0.5], [-0.1, -0.2, 1.5]])
#: The entries, the work and the variance of a row, for a typical mesh at a threshold of 1e-3.
_TYPICAL_MEASURES = 20.0, 1400.0, 1e-3
#: The most entries and work for a row of the patch.
_PATCH_ENTRIES, _PATCH_WORK = 400, 1e5
#: The Lanczos steps that a variance takes, for each unit of it in squared tolerances.
_STEPS_PER_VARIANCE = 3.5
#: The depth that a probe is taken to need at first, and the power of the threshold that it follows.
_FIRST_DEPTH, _DEPTH_EXPONENT = 14.0, 0.25
#: An attempt may take this many times the entries and the work that were predicted.
_OVERRUN = 4.0
#: After a breakdown the diagonal is shifted by the threshold, and then by this many times more.
_SHIFT_GROWTH = 4.0
#: If the family was named, a failed threshold is followed by one this many times lower.
_RETREAT = 16
#: A factor that leaves a row this far from the identity's, in the mean square, is unstable.
_UNSTABLE = 100.0
#: Bytes for each entry of a factor, with its share of the lists, and for each row.
_ENTRY_BYTES, _ROW_BYTES = 14.0, 1000.0
#: A finer factor of a matrix that is only near A is tried if the last cut the forecast this far.
PROGRESS = 0.5


def _attempt(
    matrix: Any,
    definite: bool,
    threshold: float,
    entries: float,
    work: float,
    cuts: tuple[int, int] = (0, 0),
    smooth: Array | None = None,
) -> Attempt | None:
    """Factorize within so many `entries` and so much `work` a row, shifting as far as it takes.

    The shift is Manteuffel's ("An incomplete factorization technique for positive definite linear
    systems", 1980).
    """
    size, shift, left = matrix.shape[0], 0.0, work * matrix.shape[0]
    columns, rows = (matrix, None) if definite else (sp.csr_array(matrix.T), matrix)
    SIGNS.fill(0, 0, probe := empty_block(size, 1))
    while left > 0 and shift < _SHIFT_GROWTH:
        lower, upper, spent, broke_down = factorize_incompletely(
            columns, rows, threshold, shift, int(entries * size) + 2, left, cuts, smooth
        )
        if lower is not None and upper is not None:
            remainder = Substituted(lower, matrix, upper)
            with np.errstate(all="ignore"):  # This is the mean square of a row of remainder - I.
                distance = float(np.mean((remainder.multiply(probe) - probe) ** 2))
            if distance < _UNSTABLE:
                count = lower.entries if definite else lower.entries + upper.entries
                measures = np.array([1 + count / size, 1 + spent / size, 2 * distance + EPS**2])
                return Attempt(remainder, measures)
        elif not broke_down:
            return None
        left, shift = left - spent, max(threshold, _SHIFT_GROWTH * shift)
    return None


class _Rung(NamedTuple):
    """A threshold, the cost of its factor and of sampling after it, and its predicted measures."""

    threshold: float
    cost: float
    rest: float
    measures: Array


@dataclass
class _Laws:
    """How the entries, the work and the variance of a row, and the depth, follow the threshold."""

    problem: Problem
    threshold: float
    measures: Array
    exponents: Array
    depth: float = _FIRST_DEPTH

    def step_cost(self, entries: Any) -> Any:
        """Return the cost of one probe's step, for so many entries a row."""
        problem = self.problem
        sides = 1 if problem.definite else 2  # A step on A.H @ A multiplies twice.
        count = 2 / sides * entries * problem.size + problem.entries.nnz
        rows = (costs.SUBSTITUTION_ROW + costs.BLOCK_ENTRY) * problem.size + problem.product_cost
        return sides * (costs.SUBSTITUTION_ENTRY * count + rows) + costs.STEP_OVERHEAD / 16

    def best(self, tolerance: float, below: float, allowance: float) -> _Rung:
        """Return the best threshold `below` that one, whose factor is within the `allowance`."""
        size, thresholds = self.problem.size, _THRESHOLDS[below > _THRESHOLDS]
        ratios = thresholds / self.threshold
        measures = self.measures[:, None] * ratios ** self.exponents[:, None]
        entries, work, variance = measures
        building = size * (costs.INCOMPLETE_ROW + costs.INCOMPLETE_UPDATE * work)
        depths = np.maximum(LEAST_STEPS, self.depth * ratios**_DEPTH_EXPONENT)
        steps = ENOUGH_PROBES * depths
        steps += _STEPS_PER_VARIANCE * size * variance / max(tolerance, 1e-100) ** 2
        rests = steps * self.step_cost(entries) + 2 * depths * costs.PILOT_OVERHEAD
        totals = np.where(building <= max(allowance, building[0]), building + rests, np.inf)
        needed = size * (_ENTRY_BYTES * entries + _ROW_BYTES)
        room = memory.at_most(needed[totals.argmin()], 0.7)
        index = np.where(needed <= room, totals, np.inf).argmin()
        return _Rung(thresholds[index], building[index], rests[index], measures[:, index])


def _typical_measures(row_length: float) -> Array:
    """Return `_TYPICAL_MEASURES` for a matrix with so many entries in a row."""
    entries, work, variance = _TYPICAL_MEASURES
    # A wide stencil has a factor about as wide, each row of which is updated by half as many.
    return np.array([max(entries, row_length), max(work, (row_length / 2) ** 2), variance])


def typical_ladder_cost(size: int, count: float) -> float:
    """Guess what a factor and the run after it cost, from the `count` of entries alone."""
    entries, work, _ = _typical_measures(count / size)
    building = costs.ARRANGING_ENTRY * count + size * costs.INCOMPLETE_UPDATE * work
    step = costs.SUBSTITUTION_ENTRY * (2 * entries * size + count) + costs.SUBSTITUTION_ROW * size
    return building + ENOUGH_PROBES * _FIRST_DEPTH * step


def _patch_size(size: int) -> int:
    return min(size, max(_SMALLEST_PATCH, int(_PATCH_SHARE * size)))


def _laws_of_patch(problem: Problem, matrix: Any, work: float) -> _Laws | None:
    """Factorize a patch at two thresholds, each within so much `work` a row, and fit its laws."""
    entries = min(matrix.shape[0], _PATCH_ENTRIES)
    rough, fine = (_attempt(matrix, problem.definite, t, entries, work) for t in _PATCH_THRESHOLDS)
    if rough is None:
        return None
    rows = 2 if problem.entries.dtype.kind == "c" else 1  # for each unknown
    if fine is None:
        return _Laws(problem, _PATCH_THRESHOLDS[0], rows * rough.measures, _EXPONENTS.mean(axis=0))
    exponents = np.log(fine.measures / rough.measures) / np.diff(np.log(_PATCH_THRESHOLDS))
    return _Laws(problem, _PATCH_THRESHOLDS[1], rows * fine.measures, exponents.clip(*_EXPONENTS))


class Incomplete(Builder):
    """Studies a patch, and then factorizes at ever lower thresholds."""

    refusal = (
        "found no incomplete factor of this matrix: its pivots broke down, or max_matvecs is too "
        "small to use one."
    )
    #: Whether the factor is to serve solves, and not a trace.
    is_for_solves = False
    #: The arrangement, the order and its cuts, once the patch has been studied.
    _layout: tuple[Arrangement, Array, tuple[int, int]] | None = None
    #: The last threshold that was tried. It is zero once an attempt has failed.
    _threshold = 1.0

    def applies(self) -> bool:
        return self.problem.entries is not None and self.problem.size < 2**30

    @cached_property
    def _laws(self) -> _Laws:
        """Until the patch is studied, these are the laws of a typical mesh."""
        measures = _typical_measures(self.problem.entries.nnz / self.problem.size)
        if self.problem.entries.dtype.kind == "c":
            measures *= 4, 8, 1  # Each entry becomes a real 2 x 2 block.
        return _Laws(self.problem, 1e-3, measures, np.array([-0.4, -0.6, 1.2]))

    @cached_property
    def _matrix(self) -> Any:
        assert self._layout is not None
        return self._layout[0].in_order(self._layout[1])

    def _tolerance(self, survey: Survey) -> float:
        # Squaring doubles the spread of each logarithm.
        return survey.tolerance if self.problem.definite else survey.tolerance / 2

    def _rung(self, survey: Survey) -> _Rung:
        return self._laws.best(self._tolerance(survey), self._threshold / 2, survey.allowance)

    def _name(self, rung: _Rung) -> str:
        return f"incomplete {'Cholesky' if self.problem.definite else 'LU'} at {rung.threshold:.1e}"

    def price(self, survey: Survey) -> Price | None:
        problem, size, count = self.problem, self.problem.size, self.problem.entries.nnz
        is_short = problem.request.budget.left <= 8 * ENOUGH_PROBES * LEAST_STEPS
        if is_short or self._threshold <= 2 * _THRESHOLDS[-1]:
            return None
        # The rows of a general matrix must be scaled and matched too.
        arranging = costs.ARRANGING_ENTRY * (count + 4 * size) * (1 if problem.definite else 3)
        rung = self._rung(survey)
        building = rung.cost + (arranging if self._threshold == 1 else 0.0)
        if self._layout is None:
            row = costs.PATCH_ROW + costs.PATCH_ENTRY * count / size
            study = arranging / 2 + row * _patch_size(size)
            return Price("studying a patch", study, 30.0 * count, building + rung.rest)
        needed = size * (_ENTRY_BYTES * rung.measures[0] + _ROW_BYTES)
        return Price(self._name(rung), building, needed, rung.rest)

    def _study_patch(self, survey: Survey) -> None:
        """Factorize a patch in both orders, and adopt the better one with its laws."""
        problem, allowance = self.problem, survey.allowance
        if (arrangement := arrange(problem.entries, problem.definite)) is None:
            return
        order = hubs_last(arrangement.matrix)
        size = _patch_size(len(order))
        work = min(_PATCH_WORK, _OVERRUN * allowance / (costs.INCOMPLETE_UPDATE * problem.size))
        plain = arrangement.in_order(patch(arrangement.matrix, order, size))
        coarsened = coarsening_order(plain, np.arange(size))
        candidates = []
        for is_coarsened, matrix in (False, plain), (True, plain[coarsened][:, coarsened]):
            if laws := _laws_of_patch(problem, matrix, work):
                rung = laws.best(self._tolerance(survey), 1.0, allowance)
                candidates.append((rung.cost + rung.rest, is_coarsened, laws))
        if candidates:
            _, is_coarsened, self._laws = min(candidates)
            self._laws.measures[2] *= _UNDERRATED[is_coarsened] if size < len(order) else 1
            self._layout = arrangement, *bisect(arrangement.matrix, order, is_coarsened)

    def build(self, survey: Survey) -> Preconditioner | None:
        problem = self.problem
        if self._layout is None:
            self._study_patch(survey)
            self._threshold = 1.0 if self._layout else 0.0
            return None
        (arrangement, order, cuts), rung = self._layout, self._rung(survey)
        scale = problem.size / len(order)  # A complex unknown takes two rows.
        most = _OVERRUN * scale * rung.measures + [10, 1000, 0]
        # A few small eigenvalues in the remainder hardly affect its trace, but they slow solves.
        keeps_row_sums = self.is_for_solves and is_diffusive(problem.entries)
        attempt = partial(
            _attempt,
            definite=problem.definite,
            threshold=rung.threshold,
            entries=min(most[0], 0.8 * memory.available() / (_ENTRY_BYTES + 4) / len(order)),
            work=most[1],
            cuts=cuts,
            smooth=1 / arrangement.columns[order] if keeps_row_sums else None,
        )
        if (made := attempt(self._matrix)) is None:
            # A far lower threshold is more stable, and worth a try if there is no other way.
            self._threshold = rung.threshold / _RETREAT if self.is_named else 0.0
            return None
        self._threshold = self._laws.threshold = rung.threshold
        self._laws.measures = made.measures / scale
        return IncompleteFactor(self._name(rung), made.remainder, arrangement, order, attempt)

    def learn(self, survey: Survey) -> None:
        assert survey.run is not None
        laws = self._laws
        laws.depth = survey.run.strategy.expected_depth()
        # What the forecast has beyond the deep probes is the price of the variance.
        steps = survey.forecast / laws.step_cost(laws.measures[0]) - ENOUGH_PROBES * laws.depth
        if math.isfinite(steps):
            variance = steps * self._tolerance(survey) ** 2 / _STEPS_PER_VARIANCE
            laws.measures[2] = max(laws.measures[2], variance / self.problem.size)


class IncompleteNearby(Incomplete):
    """Builds the incomplete factors of a CSR `matrix` as preconditioners for the `problem`."""

    def __init__(self, problem: Problem, matrix: Any) -> None:
        super().__init__(Problem(convert(matrix), problem.request, problem.definite))
        self.problem.product_cost = problem.operator.cost
        is_indefinite = problem.definite and matrix.diagonal().real.min() <= 0
        self._may_gain = not (is_indefinite or is_structurally_singular(matrix))

    def applies(self) -> bool:
        return self._may_gain and super().applies()

    def build(self, survey: Survey) -> Preconditioner | None:
        self._before, factor = survey.forecast, super().build(survey)
        return factor and borrowed(factor, self.problem, "recovered entries")

    def learn(self, survey: Survey) -> None:
        super().learn(survey)
        # The ladder expects a lower threshold to cure any variance, but none cures what B lacks.
        self._may_gain = survey.forecast <= PROGRESS * self._before
