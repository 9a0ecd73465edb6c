"""How wide and how deep a run's pilot is: the first block of probes, which shows the spectrum."""

import math

import numpy as np

from .._core import SLQ, costs
from .._krylov import Inverse, may_hide_null_vector
from .forecast import Forecast
from .schemes import SIGNS, UNIFORM, Scheme
from .statistics.stopping import Criterion
from .statistics.tally import ENOUGH_PROBES
from .tracker import Tracker

#: Above this many rows one probe has so little relative variance that a pilot needs only four.
LARGE = 50_000
#: The most that variance reduction is expected to cut the sampling error by.
_BEST_REDUCTION = 10
#: A quadrature error below this share of the other errors is not worth more steps.
_MINOR = 0.2
#: The pilot may go this deep in search of a null vector, if there is reason to expect one.
_SUSPICIOUS_STEPS = 1500


def power_of_two(most: int) -> int:
    """Return the greatest power of two that does not exceed `most`."""
    return 1 << (int(most).bit_length() - 1)


class PilotRule(Forecast):
    """Chooses the width and the depth of a pilot of at most `widest` probes.

    `pole` is a point p below the spectrum at which ``1 / (x - p)`` will be read from the run.
    `is_trial` says that the run may well be dropped, so that its pilot should be small.
    """

    def __init__(
        self, tracker: Tracker, fixed: SLQ, widest: int, pole: float | None, is_trial: bool
    ) -> None:
        super().__init__(tracker, fixed)
        self._widest, self._pole, self._is_trial = widest, pole, is_trial

    def pilot_width(self) -> int:
        """Return a power of two, which is small for a trial, a large matrix or a short budget."""
        few = self._is_trial or (
            self._probes.size > LARGE and self._need.least_probes < ENOUGH_PROBES
        )
        width = max(self._probes.operator.narrowest, 4 if few else ENOUGH_PROBES)
        short = max(self.steps_left // 128, min(2, self.steps_left))
        return power_of_two(min(width, self._widest, self.fixed.probes or short, self.steps_left))

    def pilot_scheme(self, count: int) -> Scheme:
        """Return Rademacher probes, or uniform ones if so few might all miss an eigenvector."""
        return UNIFORM if count < ENOUGH_PROBES and not self.fixed.probes else SIGNS

    def next_pilot_depth(self, width: int) -> int | None:
        """Return the depth of the pilot's next check, or None if it has gone deep enough."""
        tracker = self.tracker
        if self.checks and not (
            any(map(self._wants_depth, tracker.criteria))
            or self._inverse_wants_depth()
            or self._null_vector_wants_depth(width)
            or (self.probing and self.probing.wants_deeper_pilot(self._best_design()))
        ):
            return None
        steps = self.steps_left + width * self._samples.depth
        affordable = steps // (self.fixed.probes or width) or steps // width
        depth = min(self._deeper, affordable, tracker.integrands[0].max_steps)
        return depth if depth > self._samples.depth else None

    def depth_for_safety(self, width: int) -> int:
        """Return the pilot's next depth if a tiny eigenvalue may still hide from it, or else 0."""
        if not (self._inverse_wants_depth() or self._null_vector_wants_depth(width)):
            return 0
        is_affordable = width * (self._deeper - self._samples.depth) <= self.steps_left // 2
        return self._deeper if is_affordable and self._can_deepen else 0

    def _wants_depth(self, criterion: Criterion) -> bool:
        """Say whether a deeper pilot is needed, or would make the whole run cheaper."""
        summary, in_hand, depth = criterion.summary, self.tracker.pilot.probes, self._samples.depth
        eventual = self.fixed.probes or in_hand + self.steps_left // depth
        sampling = summary.sampling * math.sqrt(in_hand / eventual)
        sampling /= _BEST_REDUCTION if self.tracker.traces else 1
        if not criterion.tally.resolved or summary.bias <= _MINOR * max(sampling, summary.fixed):
            return False
        if criterion.is_met and not criterion.target:
            return False  # an answer of zero, right to rounding
        if criterion.is_met and in_hand * self._step_cost > costs.NARROWING_LIMIT:
            return False
        sampling_tolerance = criterion.target - summary.fixed - summary.bias
        if self.fixed.probes:
            return summary.bias > min(sampling_tolerance - sampling, sampling)
        if sampling_tolerance <= 0 or len(self.checks) < 2:
            return True
        (_, before), (_, now) = self.checks[-2:]
        saving = summary.bias * (1 - now / before) if now < before < math.inf else 0.0
        priced = self._cheapest(criterion, depth, sampling_tolerance)
        leftover = self.tracker.leftovers(criterion)[priced.design.exact_degree]
        sampling = min(sampling_tolerance, summary.sampling * math.sqrt(leftover))
        # An interval is far wider than the true error while the quadrature's bound dominates it.
        is_worth_narrowing = self._is_cheap and summary.bias > _MINOR * sampling
        if is_worth_narrowing or saving > (summary.bias + sampling) / 3:
            return True
        later = self._cheapest(criterion, self._deeper, sampling_tolerance + saving)
        return later.cost + (self._deeper - depth) * in_hand * self._step_cost < priced.cost

    def _inverse_wants_depth(self) -> bool:
        """Say whether the trace of the inverse, which will be read from this run, is unsure."""
        pilot, tally = self.tracker.pilot, self.tracker.criteria[0].tally
        if not tally.resolved:
            return False
        if self._need.gradient_follows:
            return Inverse.like(tally.integrand).wants_depth(pilot)
        if self._pole is None or not self._is_cheap:
            return False
        return not pilot.rules_out(np.array([self._pole]))

    def _null_vector_wants_depth(self, width: int) -> bool:
        criterion, probes = self.tracker.criteria[0], self._probes
        cheap = int(costs.CHEAP_PILOT / (width * self._step_cost + costs.STEP_OVERHEAD))
        if criterion.request.may_be_singular:
            cheap = max(cheap, _SUSPICIOUS_STEPS)
        return (
            criterion.tally.resolved
            and not criterion.request.is_regular
            and self._deeper - self._samples.depth <= self.steps_left // (2 * width)
            and may_hide_null_vector(
                self.tracker.pilot, criterion.tally.integrand, probes.operator, cheap
            )
        )

    @property
    def _is_cheap(self) -> bool:
        return self._deeper * self.tracker.pilot.probes * self._step_cost < costs.CHEAP_PILOT
