"""The decisions of a run: its pilot, its levels, their probes, and when to give up.

The pilot is the first block of probes, which shows the spectrum. Every later decision rests on a
forecast of the work ahead, by the cheapest design that the pilot shows.
"""

import math
from itertools import takewhile
from operator import attrgetter

import numpy as np

from operator_adapters import Array

from .._core import SLQ, costs
from .._krylov import Inverse, may_hide_null_vector
from .classes.probing import Probing
from .design import DEEP, LEAST_SHALLOW, PilotForecast, PricedDesign
from .samples import Tracker
from .schemes import SIGNS, UNIFORM, Scheme
from .statistics.moments import quantile
from .statistics.stopping import Criterion, next_depth
from .statistics.tally import ENOUGH_PROBES

#: Above this many rows one probe has so little relative variance that a pilot needs only four.
LARGE = 50_000
#: The most that variance reduction is expected to cut the sampling error by.
_BEST_REDUCTION = 10
#: A quadrature error below this share of the other errors is not worth more steps.
_MINOR = 0.2
#: The pilot may go this deep in search of a null vector, if there is reason to expect one.
_SUSPICIOUS_STEPS = 1500
#: Lanczos convergence usually speeds up, so an extrapolated growth in depth is damped beyond the
#: first of these factors, and capped at the second.
_FAR_GUESS, _FARTHEST_GUESS = 10.0, 30.0
#: A run that would need this many times the default budget gives up early.
_HOPELESS = 10
#: The further cycles of classes that the finding of irregular couplings may take.
_SPARE_CYCLES = 2


def _power_of_two(most: int) -> int:
    """Return the greatest power of two that does not exceed `most`."""
    return 1 << (int(most).bit_length() - 1)


def _most_steps(priced: PricedDesign, is_cautious: bool) -> float:
    """Return the steps to reserve for a design with classes.

    A lattice's check may set rows apart and call for a second cycle. A run that cannot converge in
    any case `is_cautious`, and leaves room for that.
    """
    assert priced.partition is not None
    is_guess = is_cautious and not priced.partition.follows_graph
    cycle = priced.design.classes * priced.design.depths[0]
    return 1.1 * priced.steps + (_SPARE_CYCLES * cycle if is_guess else 0.0)


class Strategy:
    """Decides from what `tracker` holds, leaving alone what the user has `fixed`.

    A block has at most `widest` probes. `pole` and `is_trial` are as for a `Run`.
    """

    def __init__(
        self, tracker: Tracker, fixed: SLQ, widest: int, pole: float | None, is_trial: bool
    ) -> None:
        self.tracker, self.fixed, self.probing = tracker, fixed, Probing(tracker)
        self._widest, self._pole, self._is_trial = widest, pole, is_trial
        self._probes, self._samples = tracker.probes, tracker.samples
        self._budget, self._need = tracker.request.budget, tracker.request.need
        self._step_cost = self._probes.step_cost()
        #: The count of matvecs at which the run gives up, if that comes before the budget's end.
        self._last_matvec = math.inf
        #: The forecast that made the run give up early, if one did.
        self._hopeless_steps = 0.0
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

    # The forecast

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
        return self._cheapest(criterion, self._samples.depth, slack * self._tolerance(criterion))

    def _tolerance(self, criterion: Criterion) -> float:
        """Return the sampling error to aim for."""
        aim = criterion.aim(bias_stays=not self._can_deepen)
        if aim == math.inf:
            return aim
        return max(aim - criterion.summary.fixed - criterion.summary.bias, aim / 20)

    def _wanted(self, criterion: Criterion) -> Array:
        """Return the cheapest number of probes on each level that meets the sampling tolerance."""
        with np.errstate(all="ignore"):
            widths = np.nan_to_num(np.divide(criterion.summary.levels, self._tolerance(criterion)))
        efforts = np.minimum(widths, 1e30) * np.sqrt(criterion.counts * self._samples.depths)
        return efforts * efforts.sum() / self._samples.depths

    def _cheapest(self, criterion: Criterion, depth: int, tolerance: float) -> PricedDesign:
        """Return the cheapest design that meets a sampling `tolerance` at this Lanczos `depth`."""
        tracker, in_hand = self.tracker, int(criterion.counts[DEEP])
        forecast = PilotForecast(
            float(criterion.summary.sampling) * math.sqrt(in_hand),
            float(tolerance),
            tracker.leftovers(criterion),
            depth,
            self._step_cost,
            in_hand,
            self._least_deep(criterion),
        )
        if len(forecast.leftovers) == 1 or not tracker.traces:  # no polynomial can be fitted
            return forecast.cheapest([], [])
        patience = costs.BUDGET_MULTIPLE * self.steps_left * self._step_cost + costs.INSTANT

        def is_in_reach(offer: tuple[int, float]) -> bool:
            return 2 * offer[0] <= self._samples.depth and offer[1] <= patience

        priced = forecast.cheapest(takewhile(is_in_reach, tracker.traces.prices()), tracker.ladder)
        if self.probing.offers and tolerance > 0:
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
            missing = np.maximum(self._wanted(criterion) - criterion.counts, 0)
            return float(sum(missing * self._samples.depths) * self._step_cost)
        if not piloting:
            return self._best_design().cost
        depth = self.expected_depth()
        bias = min(criterion.summary.bias, criterion.target / 3)
        tolerance = criterion.target - criterion.summary.fixed - bias
        deepening = (depth - self._samples.depth) * tracker.pilot.probes * self._step_cost
        return deepening + self._cheapest(criterion, depth, tolerance).cost

    # The pilot

    def pilot_width(self) -> int:
        """Return a power of two, which is small for a trial, a large matrix or a short budget."""
        is_large = self._probes.size > LARGE and self._need.least_probes < ENOUGH_PROBES
        wanted = 4 if is_large or self._is_trial else ENOUGH_PROBES
        width = max(self._probes.operator.narrowest, wanted)
        short = max(self.steps_left // 128, min(2, self.steps_left))
        return _power_of_two(min(width, self._widest, self.fixed.probes or short, self.steps_left))

    def pilot_scheme(self, count: int) -> Scheme:
        """Return Rademacher probes, or uniform ones if so few might all miss an eigenvector."""
        return UNIFORM if count < ENOUGH_PROBES and not self.fixed.probes else SIGNS

    def next_pilot_depth(self, width: int) -> int:
        """Return the depth of the pilot's next check, or 0 if it has gone deep enough."""
        if self.checks and not (
            any(map(self._wants_depth, self.tracker.criteria))
            or self._tiny_eigenvalue_may_hide()
            or (self.probing.offers and self.probing.wants_deeper_pilot(self._best_design()))
        ):
            return 0
        steps = self.steps_left + width * self._samples.depth
        affordable = steps // (self.fixed.probes or width) or steps // width
        depth = min(self._deeper, affordable, self.tracker.integrands[0].max_steps)
        return depth if depth > self._samples.depth else 0

    def depth_for_safety(self) -> int:
        """Return the pilot's next depth if a tiny eigenvalue may still hide from it, or else 0."""
        may_deepen = self._can_deepen and self._is_affordable
        return self._deeper if may_deepen and self._tiny_eigenvalue_may_hide() else 0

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
        tolerance = criterion.target - summary.fixed - summary.bias
        if self.fixed.probes:
            return summary.bias > min(tolerance - sampling, sampling)
        if tolerance <= 0 or len(self.checks) < 2:
            return True
        (_, before), (_, now) = self.checks[-2:]
        saving = summary.bias * (1 - now / before) if now < before < math.inf else 0.0
        priced = self._cheapest(criterion, depth, tolerance)
        leftover = self.tracker.leftovers(criterion)[priced.design.exact_degree]
        sampling = min(tolerance, summary.sampling * math.sqrt(leftover))
        # An interval is far wider than the true error while the quadrature's bound dominates it.
        is_worth_narrowing = self._is_cheap and summary.bias > _MINOR * sampling
        if is_worth_narrowing or saving > (summary.bias + sampling) / 3:
            return True
        later = self._cheapest(criterion, self._deeper, tolerance + saving)
        return later.cost + (self._deeper - depth) * in_hand * self._step_cost < priced.cost

    def _tiny_eigenvalue_may_hide(self) -> bool:
        """Say whether one could spoil a trace of the inverse that will be read, or be zero."""
        pilot, request, f = self.tracker.pilot, self.tracker.request, self.tracker.integrands[0]
        if not self.tracker.criteria[0].tally.resolved:
            return False
        if self._need.gradient_follows and Inverse.like(f).wants_depth(pilot):
            return True
        if self._pole is not None and self._is_cheap and not pilot.rules_out(self._pole):
            return True
        if request.is_regular or not self._is_affordable:
            return False
        cheap = int(costs.CHEAP_PILOT / (pilot.probes * self._step_cost + costs.STEP_OVERHEAD))
        if request.may_be_singular:
            cheap = max(cheap, _SUSPICIOUS_STEPS)
        return may_hide_null_vector(pilot, f, self._probes.operator, cheap)

    @property
    def _is_affordable(self) -> bool:
        """Whether deepening the pilot once more takes at most half of the budget that is left."""
        steps = (self._deeper - self._samples.depth) * self.tracker.pilot.probes
        return steps <= self.steps_left // 2

    @property
    def _is_cheap(self) -> bool:
        return self._deeper * self.tracker.pilot.probes * self._step_cost < costs.CHEAP_PILOT

    # The levels

    def choose(self) -> PricedDesign:
        """Return the levels to sample, and give up early if the default budget cannot suffice."""
        criterion, budget = self.tracker.hardest, self._budget
        if self.fixed.probes or criterion.is_met or not criterion.tally.resolved:
            return PricedDesign()
        missing = (ENOUGH_PROBES - criterion.counts[DEEP]) * self._samples.depth
        if self._probes.size <= LARGE and missing > self.steps_left:
            # A fit could match so few probes exactly, and leave nothing to check it with.
            return PricedDesign()
        priced, slack = self._best_design(), 1.0
        if not budget.chosen and priced.steps > _HOPELESS * self.steps_left:
            self._hopeless_steps = priced.steps
            extra = min(costs.HOPELESS_LIMIT / self._step_cost, budget.left / _HOPELESS)
            self._last_matvec = min(self._last_matvec, 2 * budget.spent + int(extra))
        # A cycle of classes is of no use unfinished, so aim for what the budget can buy.
        while priced.partition and _most_steps(priced, slack > 1) > self.steps_left:
            slack *= 1.2
            priced = self._best_design(slack)
        depths = priced.design.depths
        while not priced.partition and 2 * LEAST_SHALLOW * sum(depths) > self.steps_left:
            depths = depths[:-1]
        return priced._replace(design=priced.design._replace(depths=depths))

    def next_batch(self) -> tuple[int, int]:
        """Return the level to sample next and its number of probes; no probes to stop."""
        criterion, depth = self.tracker.hardest, self._samples.depth
        if self.fixed.probes:
            missing = self.fixed.probes - criterion.counts[DEEP]
            return DEEP, int(min(missing, self.steps_left // depth))
        level, count = self._shortage(criterion)
        if count <= 0:
            return level, 0
        granule = max(self.tracker.pilot.probes, criterion.counts[level] // 8)
        count += -count % _power_of_two(min(self._widest, granule))
        is_shallow = criterion.tally.latest_bias > criterion.aim(bias_stays=False) / 2
        may_deepen = level == DEEP and self._can_deepen and self._deeper <= self.steps_left
        if is_shallow and may_deepen and not criterion.is_met:
            self._samples.depth = self._deeper
        return level, int(min(count, self.steps_left // self._samples.depths[level]))

    def _shortage(self, criterion: Criterion) -> tuple[int, int]:
        counts, summary = criterion.counts, criterion.summary
        if not criterion.tally.resolved:
            return DEEP, 0
        if not criterion.is_met and self._can_deepen:
            # If later probes show so much more quadrature error than the pilot that it takes most
            # of the room left for sampling, outweigh them with deeper ones.
            allowed = criterion.aim(bias_stays=False) - summary.fixed
            left, left_by_pilot = allowed - summary.bias, allowed - self.checks[-1][1]
            if left <= 0 or left < min(allowed / 4, left_by_pilot / 2):
                return DEEP, counts[DEEP]
        aim = criterion.aim(bias_stays=not self._can_deepen)
        if criterion.is_met or summary.result.error <= aim:
            return DEEP, max(map(self._least_deep, self.tracker.criteria)) - counts[DEEP]
        widths = np.minimum(summary.levels, 1e300)
        gains = (widths / (widths.max() or 1.0)) ** 2 / (counts * self._samples.depths)
        best = int(gains.argmax())
        # At most double a level, since its variance is better known after each batch.
        count = math.ceil(min(self._wanted(criterion)[best] - counts[best], counts[best]))
        return DEEP if best == len(counts) - 1 else best, max(1, count)

    # A missed tolerance

    @property
    def lacks_depth(self) -> bool:
        """Whether the quadrature makes more of the error than the sampling does."""
        summary = self.tracker.hardest.summary
        return bool(summary.bias > max(summary.sampling, summary.blind_spot))

    def products_needed(self) -> float | None:
        """Return about how many products the tolerance takes in all; None if rounding forbids it.

        They are infinite if only the squaring in ``A.H @ A`` does, which a factorization avoids.
        """
        criterion, operator = self.tracker.hardest, self._probes.operator
        if not criterion.is_reachable:
            is_squared = operator.gram_rows is not None and not criterion.tally.resolved
            return math.inf if is_squared else None
        steps = self._hopeless_steps or self.forecast(self.lacks_depth) / self._step_cost
        # The interval of very few probes is widened by Student's quantile, and a long run's is not.
        freedom, confidence = max(1, criterion.counts.min() - 1), criterion.request.confidence
        steps *= (quantile(confidence, 1000) / quantile(confidence, freedom)) ** 2
        return self._budget.spent + max(steps, self._samples.depth) * operator.products

    def advice(self) -> str:
        """Say why the tolerance was missed and what it would take; nothing if no warning is due."""
        criterion, fixed, depth = self.tracker.hardest, self.fixed, self._samples.depth
        unfinished = criterion.counts[DEEP] < (fixed.probes or 0) or depth < (fixed.steps or 0)
        if fixed.probes and not unfinished and criterion.request.has_default_tolerance:
            return ""  # The user has chosen the work, and has named no tolerance.
        if not criterion.is_reachable:
            return criterion.precision_advice(self._probes.operator)
        if not unfinished and (fixed.steps if self.lacks_depth else fixed.probes):
            field = "steps" if self.lacks_depth else "probes"
            return f"The method fixes too few {field}: raise `{field}`, or leave it out to adapt."
        needed = float(f"{self.products_needed():.2g}")
        count = f"{needed:,.0f}" if needed < 1e9 else f"{needed:.0e}"
        if self._hopeless_steps:
            return (
                f"The run gave up early, since the tolerance would take about {count} products. "
                "Loosen it, or set max_matvecs to spend that many all the same."
            )
        if not self.lacks_depth:
            return (
                f"The tolerance would take about {count} products. Loosen it, or raise max_matvecs."
            )
        more = ", or raise max_matvecs" if self._can_deepen else ""
        return (
            f"The quadrature has not converged in {depth:,} steps, and the tolerance would take "
            f"{count} products or more. Loosen it{more}."
        )
