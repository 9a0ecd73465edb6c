"""What the rest of a run will cost, by the cheapest design that its pilot shows."""

import math
from itertools import chain, takewhile
from operator import attrgetter

import numpy as np

from operator_adapters import Array

from .._core import SLQ, costs
from .classes.probing import Probing
from .design import PilotForecast, PricedDesign, cheapest_levels
from .statistics.stopping import Criterion, next_depth
from .statistics.tally import DEEP, ENOUGH_PROBES
from .tracker import Tracker

#: Lanczos convergence usually speeds up, so an extrapolated growth in depth is damped beyond the
#: first of these factors, and capped at the second.
_FAR_GUESS, _FARTHEST_GUESS = 10.0, 30.0


class Forecast:
    """Prices the work ahead from what `tracker` holds, leaving alone what the user has `fixed`."""

    def __init__(self, tracker: Tracker, fixed: SLQ) -> None:
        self.tracker, self.fixed, self.probing = tracker, fixed, Probing(tracker)
        self._probes, self._samples = tracker.probes, tracker.samples
        self._budget, self._need = tracker.request.budget, tracker.request.need
        self._step_cost = self._probes.step_cost()
        #: The count of matvecs at which the run gives up, if that comes before the budget's end.
        self._last_matvec = math.inf
        #: The depth and the quadrature error at each of the pilot's checks.
        self.checks: list[tuple[int, float]] = []

    @property
    def steps_left(self) -> int:
        """The Lanczos steps, summed over probes, that the budget still allows."""
        left = min(self._budget.left, max(0, self._last_matvec - self._budget.spent))
        return int(left // self._probes.operator.products)

    @property
    def _deeper(self) -> int:
        return next_depth(self._samples.depth, self._step_cost * self._probes.operator.narrowest)

    @property
    def _can_deepen(self) -> bool:
        return not self.fixed.steps and self._deeper <= self.tracker.integrands[0].max_steps

    def _least_deep(self, criterion: Criterion) -> int:
        """Return the fewest deep probes to take.

        A few Rademacher probes can all miss one eigenvector, so more are needed if one eigenvalue
        could outweigh the error.
        """
        error = min(criterion.summary.result.error, criterion.target)
        blind = error < criterion.tally.integrand.blind_spot / 3
        return max(self._need.least_probes, ENOUGH_PROBES if blind else 1)

    def _best_design(self, slack: float = 1.0) -> PricedDesign:
        criterion = self.tracker.hardest
        return self._cheapest(
            criterion, self._samples.depth, slack * self._sampling_tolerance(criterion)
        )

    def _sampling_tolerance(self, criterion: Criterion) -> float:
        """Return the sampling error to aim for."""
        aim = criterion.aim(bias_stays=not self._can_deepen)
        if aim == math.inf:
            return aim
        return max(aim - criterion.summary.fixed - criterion.summary.bias, aim / 20)

    def _wanted(self, criterion: Criterion) -> Array:
        """Return the cheapest number of probes on each level that meets the sampling tolerance."""
        with np.errstate(all="ignore"):
            widths = np.nan_to_num(
                np.divide(criterion.summary.levels, self._sampling_tolerance(criterion))
            )
        efforts = np.minimum(widths, 1e30) * np.sqrt(criterion.counts * self._samples.depths)
        return efforts * efforts.sum() / self._samples.depths

    def _cheapest(
        self, criterion: Criterion, depth: int, sampling_tolerance: float
    ) -> PricedDesign:
        """Return the cheapest design that meets `sampling_tolerance` at this Lanczos `depth`."""
        tracker, in_hand = self.tracker, int(criterion.counts[DEEP])
        forecast = PilotForecast(
            float(criterion.summary.sampling) * math.sqrt(in_hand),
            float(sampling_tolerance),
            tracker.leftovers(criterion),
            depth,
            self._step_cost,
            in_hand,
            self._least_deep(criterion),
        )
        can_fit = tracker.traces is not None and len(forecast.leftovers) > 1
        offers = tracker.traces.prices() if tracker.traces else ()
        patience = costs.BUDGET_MULTIPLE * self.steps_left * self._step_cost + costs.INSTANT

        def is_in_reach(offer: tuple[int, float]) -> bool:
            return can_fit and 2 * offer[0] <= self._samples.depth and offer[1] <= patience

        prices = takewhile(is_in_reach, offers)
        priced = cheapest_levels(
            forecast, chain([(0, 0.0)], prices), tracker.ladder if can_fit else []
        )
        if self.probing and sampling_tolerance > 0:
            return min(priced, self.probing.cheapest(criterion, forecast), key=attrgetter("cost"))
        return priced

    def expected_depth(self) -> int:
        """Extrapolate the depth that the pilot will need, no further than is prudent."""
        criterion, depth = self.tracker.hardest, self._samples.depth
        excess = 3 * criterion.summary.bias / criterion.target if criterion.target else math.inf
        if excess <= 1 or len(self.checks) < 2:
            return depth
        (older, before), (newer, now) = self.checks[-2:]
        order = math.log(before / now) / math.log(newer / older) if 0 < now < before else 0.0
        guess = excess ** (1 / max(1.5, order))
        return round(depth * min(guess, math.sqrt(_FAR_GUESS * guess), _FARTHEST_GUESS))

    def forecast(self, piloting: bool) -> float:
        """Return the nominal nanoseconds still to spend; infinite if none will be enough."""
        tracker, criterion = self.tracker, self.tracker.hardest
        if criterion.is_met:
            return 0.0
        if not criterion.is_reachable:
            return math.inf
        if not self._samples.design.is_plain:
            steps = sum(
                np.maximum(self._wanted(criterion) - criterion.counts, 0) * self._samples.depths
            )
            return float(steps * self._step_cost)
        if not piloting:
            return self._best_design().cost
        depth = self.expected_depth()
        bias = min(criterion.summary.bias, criterion.target / 3)
        sampling_tolerance = criterion.target - criterion.summary.fixed - bias
        deepening = (depth - self._samples.depth) * tracker.pilot.probes * self._step_cost
        return deepening + self._cheapest(criterion, depth, sampling_tolerance).cost
