"""A factor for a kernel with noise, which stays good as the points get denser.

Noise hides a point from its neighbours, so Vecchia's factor of ``K + N`` needs ever more of them.
That of K alone does not. With ``inv(K) ~ G.T @ G``::

    K + N ~ inv(G) @ (I + G @ N @ G.T) @ inv(G).T

The matrix in the middle is sparse, and has a good incomplete Cholesky factor in the order from fine
to coarse (after Schaefer, Katzfuss and Owhadi, SIAM J. Sci. Comput. 43, 2021). A point whose own
detail is lost in the noise needs few neighbours, so those of a dense cloud cost little.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import (
    EPS,
    Array,
    allocating,
    compiled,
    csr_arrays,
    entry_rows,
    in_parallel,
    memory,
    scale_entries,
)

from ..._core import costs
from ..._krylov import LEAST_STEPS
from ..._problem import Builder, Preconditioner, Price, Problem, Survey
from ..._sampling import ENOUGH_PROBES, Probes
from ..incomplete.substitution import times_inverse
from ..incomplete.threshold import factorize_incompletely
from .neighbours import neighbours_of, noise_of
from .vecchia import NEIGHBOURS, Vecchia

#: The ladder: the most neighbours for a point, and the threshold of the incomplete factor.
_QUALITIES = (23, 1e-3), (35, 5e-4), (47, 2e-4), (63, 6e-5), (95, 1e-5), (127, 3e-6)
#: The fewest neighbours, and the steps in which they rise.
_FEWEST, _STEP = 7, 4
#: A point gets them all if its detail is at least this large beside the noise.
_SIGNIFICANT = 0.1
#: If more than this share of the points are significant, Vecchia's own factor solves as quickly.
_MOSTLY = 0.6
#: The share of the noise that stays with K, to keep repeated points and smooth kernels definite.
_JITTER = 1e-5
#: The variance falls as this power of the neighbours.
_DECAY = 3.5
#: Beside Vecchia's with as many neighbours: if every point is significant, and at best.
_LEFT_OVER = 0.5, 0.005
#: The entries of a row for each neighbour: in the factors, and at most; the bytes for all of that.
_ENTRIES, _MOST_ENTRIES, _BYTES = 4.0, 20, 170.0
#: The most work for a row, as a multiple of its price.
_OVERRUN = 6.0
#: The shifts of the diagonal that are tried, in thresholds.
_SHIFTS = 0, 1, 4, 16


@compiled
def _sum_descendants(parents: Array, weights: Array) -> None:
    for place in range(len(weights) - 1, 0, -1):
        if parents[place] >= 0:
            weights[parents[place]] += weights[place]


@allocating
def _upper_rows(
    first: int, last: int, rows: tuple[Array, ...], columns: tuple[Array, ...], out: Any
) -> None:
    """Write rows of ``G @ G.T`` beyond the diagonal; or, given no room, count their entries."""
    pointers, indices, values = out
    seen_in, sums = np.full(len(pointers), -1, np.int32), np.zeros(len(pointers))
    pattern = np.empty(len(pointers), np.uint32)
    for row in range(first, last):
        count = 0
        for entry in range(rows[0][row], rows[0][row + 1]):
            column, weight = rows[1][entry], rows[2][entry]
            at = np.int64(columns[0][column + 1]) - 1
            while columns[1][np.uint64(at)] != row:
                other = columns[1][np.uint64(at)]
                pattern[np.uint64(count)] = other
                count += seen_in[other] != row
                seen_in[other] = row
                sums[other] += weight * columns[2][np.uint64(at)]
                at -= 1
        if not len(values):
            pointers[row + 1] = count
            continue
        for place in range(count):
            other = pattern[place]
            indices[pointers[row] + place], values[pointers[row] + place] = other, sums[other]
            sums[other] = 0.0


def _strict_upper_product(factor: Any) -> Any:
    """Return ``factor @ factor.T`` beyond its diagonal."""
    size, arrays = factor.shape[0], (csr_arrays(factor), csr_arrays(sp.csr_array(factor.T)))
    pointers, cost = np.zeros(size + 1, np.int64), costs.WALK_ENTRY * factor.nnz**2 / size
    in_parallel(_upper_rows, size, cost, *arrays, (pointers, np.empty(0, np.int32), np.empty(0)))
    pointers = pointers.cumsum()
    indices, values = np.empty(pointers[-1], np.int32), np.empty(pointers[-1])
    in_parallel(_upper_rows, size, cost, *arrays, (pointers, indices, values))
    return sp.csr_array((values, indices, pointers.astype(np.int32)), factor.shape)


def _parts(factor: Any, sides: Array) -> Array:
    """Return each row's side, or 2 if it shares a column with an earlier row of the other side."""
    rows, parts = entry_rows(factor), sides.astype(np.int8)
    # Each column has two slots, for its first row on either side.
    slots, firsts = 2 * factor.indices + parts[rows], np.full(2 * len(sides), len(sides))
    np.minimum.at(firsts, slots, rows)
    parts[rows[firsts[slots ^ 1] < rows]] = 2
    return parts


@dataclass(frozen=True, eq=False, kw_only=True)
class _Denoised(Preconditioner):
    """Its remainder stays in the order of elimination."""

    quality: tuple[int, float]
    keeps_order = False

    def reused(self, problem: Problem) -> Preconditioner | None:
        # In a fit, the solves would take longer with the old factor than a new one does to build.
        return None if problem.request.need.is_for_a_fit else self

    def renewed(self, problem: Problem) -> Preconditioner | None:
        split = _split_noise(problem) if _applies(problem) else None
        return split and _build(problem, self.name, *split, *self.quality)


def _applies(problem: Problem) -> bool:
    if (noise := noise_of(problem)) is None or not noise.any():
        return False
    return bool((near := problem.operator.neighbourhoods()) and near.coarse_to_fine)


def _without_noise(problem: Problem, noise: Array, counts: Array) -> Any:
    """Return Vecchia's factor of what is left without the `noise`; None unless that is definite."""

    def take_out(blocks: Array, places: Array) -> None:
        np.einsum("ijj->ij", blocks)[:] -= noise[places]

    (factor,), least = neighbours_of(problem).inverse_cholesky(problem.operator, counts, take_out)
    return factor if least.min() > 0 else None


def _split_noise(problem: Problem) -> tuple[Array, Array] | None:
    """Return the noise that is taken apart, and how large each point's detail is beside it.

    Return None if the rest proves not to be positive definite.
    """
    neighbours = neighbours_of(problem)
    noise = np.asarray(noise_of(problem))[neighbours.order]
    diagonal = np.asarray(problem.operator.diagonal())[neighbours.order]
    kept = np.maximum(_JITTER * noise, 1e4 * EPS * diagonal)
    noise = np.maximum(noise - kept, 0.0)
    if (factor := _without_noise(problem, noise, np.full(problem.size, _FEWEST))) is None:
        return None
    # What is new at a point is also observed at the later ones that it is nearest to.
    precisions = 1 / (noise + kept)
    _sum_descendants(neighbours.nearest(1)[:, 0].copy(), precisions)
    return noise, precisions / factor.diagonal() ** 2


def _build(
    problem: Problem, name: str, noise: Array, signals: Array, most: int, threshold: float
) -> Preconditioner | None:
    neighbours, size = neighbours_of(problem), problem.size
    wanted = most * np.minimum(1.0, signals / _SIGNIFICANT) ** (1 / 3)
    counts = _FEWEST + _STEP * (np.maximum(wanted - _FEWEST, 0) / _STEP).round().astype(int)
    if (factor := _without_noise(problem, noise, counts)) is None:
        return None
    logdet = -2 * np.log(factor.diagonal()).sum()
    scales = (1 + factor.multiply(factor) @ noise) ** -0.5
    factor = scale_entries(factor, scales, np.ones(size))[::-1]
    if np.square(np.bincount(factor.indices), dtype=float).mean() > _OVERRUN * most**2:
        return None  # a few points are the neighbours of very many
    # Two halves that meet only in a separator are factorized side by side.
    parts = _parts(factor, neighbours.sides[::-1])
    factor = factor[np.argsort(parts, kind="stable")]
    cuts = tuple(np.bincount(parts, minlength=2).cumsum()[:2].tolist())
    middle = _strict_upper_product(scale_entries(factor, np.ones(size), np.sqrt(noise)))
    limits = _MOST_ENTRIES * most * size, _OVERRUN * costs.DENOISED_ROW * most**2 * size
    for shift in _SHIFTS:
        upper, _, _, broke_down = factorize_incompletely(
            middle, None, threshold, 1 + shift * threshold, *limits, cuts
        )
        if not broke_down:
            break
    if upper is None:
        return None
    logdet += 2 * (np.log(upper.diagonal).sum() - np.log(scales).sum())
    inverse_factor = neighbours.restored(times_inverse(sp.csr_array(factor.T), upper))
    return _Denoised(name, inverse_factor, float(logdet), quality=(most, threshold))


class Denoising(Builder):
    """Weighs each point against the noise, and then builds factors of rising quality.

    Without a run to go by, as for solves, it builds the cheapest; or Vecchia's own factor, if the
    noise hides few points.
    """

    #: What `_split_noise` has returned.
    _split: tuple[Array, Array] | None = None
    #: The most neighbours of the last factor, and the forecast of the run after it.
    _last, _forecast = 0, 0.0

    def applies(self) -> bool:
        return not self.is_out and _applies(self.problem)

    @property
    def _significant(self) -> float:
        """The share of the points that stand out of the noise, once that has been weighed."""
        return float(np.mean(self._split[1] > _SIGNIFICANT)) if self._split else 0.0

    def _step_cost(self, entries: float) -> float:
        """Return the cost of a probe's step, with so many `entries` in a row of the factors."""
        substitutions = 2 * costs.SUBSTITUTION_ENTRY * entries * self.problem.size
        return Probes(self.problem.operator).step_cost() + substitutions

    def _rung(self, survey: Survey) -> tuple[tuple[int, float], Price] | None:
        """Return the quality with the least total, among those above the last."""
        size, known = self.problem.size, self._last
        # These are the steps that the variance would take if a factor had `NEIGHBOURS`.
        if survey.run is None:
            steps = 0.0
        elif known:
            steps = self._forecast / self._step_cost(_ENTRIES * known)
            steps *= (known / NEIGHBOURS) ** _DECAY
        else:
            steps = survey.forecast / self._step_cost(NEIGHBOURS)
            steps *= max(_LEFT_OVER[0] * self._significant**2, _LEFT_OVER[1])

        def price(most: int) -> Price:
            rest = ENOUGH_PROBES * LEAST_STEPS + steps * (NEIGHBOURS / most) ** _DECAY
            return Price(
                f"denoised inverse Cholesky, {most} neighbours",
                costs.DENOISED_ROW * most**2 * size,
                _BYTES * most * size,
                rest * self._step_cost(_ENTRIES * most),
            )

        # The entries of the matrix in the middle are counted in 32 bits.
        limit = 2**31 / _MOST_ENTRIES / size
        rungs = [(each, price(each[0])) for each in _QUALITIES if known < each[0] < limit]
        usable = [rung for rung in rungs if memory.fits(rung[1].bytes)]
        return min(usable, key=lambda rung: rung[1].total, default=None)

    def price(self, survey: Survey) -> Price | None:
        if (rung := self._rung(survey)) is None or self._split:
            return rung and rung[1]
        size = self.problem.size
        cost = costs.DENOISED_ROW * _FEWEST**2 * size
        return Price("weighing the noise", cost, 400.0 * size, rung[1].total)

    def build(self, survey: Survey) -> Preconditioner | None:
        if self._split is None:
            self._split = _split_noise(self.problem)
            self.is_out = self._split is None
            return None
        if survey.forecast == math.inf and not survey.run and self._significant > _MOSTLY:
            return Vecchia(self.problem).build(survey)
        if (rung := self._rung(survey)) is None:
            return None
        (self._last, threshold), price = rung
        factor = _build(self.problem, price.stage, *self._split, self._last, threshold)
        self.is_out = factor is None
        return factor

    def learn(self, survey: Survey) -> None:
        self._forecast = survey.forecast
