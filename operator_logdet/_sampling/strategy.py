"""The decisions of a run: how deep, which levels, how many more probes, and why it fell short."""

import math
from itertools import chain, takewhile
from operator import attrgetter

import numpy as np

from operator_adapters import Array

from .._core import SLQ, costs
from .._krylov import may_hide_null_vector
from .classes.probing import Probing
from .design import LEAST_SHALLOW, PilotForecast, PricedDesign, cheapest_levels
from .schemes import SIGNS, UNIFORM, Scheme
from .statistics.stopping import Criterion, next_depth
from .statistics.tally import DEEP, ENOUGH_FOR_SPREAD, ENOUGH_PROBES
from .tracker import Tracker

#: Above this size a probe says so much that the pilot takes only four.
_LARGE = 50_000
#: The most that variance reduction is expected to cut the sampling error by.
_BEST_REDUCTION = 10
#: A quadrature error below this share of the other errors is not worth more steps.
_MINOR = 0.2
#: A run that would need this many times the default budget gives up early.
_HOPELESS = 10
#: Convergence usually speeds up, so an extrapolation of the depth is damped beyond the first of
#: these factors, and ends at the second.
_FAR_GUESS, _FARTHEST_GUESS = 10.0, 30.0
#: The depth that a null vector is worth looking for, where there is reason to expect one.
_SUSPICIOUS_STEPS = 1500


def _power_of_two(most: int) -> int:
    return 1 << (int(most).bit_length() - 1)


class Strategy:
    """Decides from what `tracker` holds, leaving alone what is `fixed`. See `Run` for the rest."""

    def __init__(
        self, tracker: Tracker, fixed: SLQ, widest: int, pole: float | None, is_trial: bool
    ) -> None:
        self.tracker, self.fixed, self._widest = tracker, fixed, widest
        self._pole, self._is_trial, self.probing = pole, is_trial, Probing(tracker)
        self._probes, self._samples, self._budget = (
            tracker.probes,
            tracker.samples,
            tracker.request.budget,
        )
        #: The count of matvecs at which the run gives up, if that comes before the budget's end.
        self._last_matvec = math.inf
        self._step_cost = self._probes.step_cost()
        #: The depth and the quadrature error at each of the pilot's checks.
        self.checks: list[tuple[int, float]] = []
        #: The forecast that made the run give up early, if one did.
        self._hopeless_steps = 0.0
        self.least_probes = 1

    @property
    def steps_left(self) -> int:
        """The Lanczos steps, summed over probes, that the budget still allows."""
        left = min(self._budget.left, max(0, self._last_matvec - self._budget.spent))
        return int(left // self._probes.operator.products)

    # The pilot

    def pilot_width(self) -> int:
        """Return a power of two: few probes where each says much, or where the budget is short."""
        few = self._is_trial or (self._probes.size > _LARGE and not self._probes.derivatives)
        width = max(self._probes.operator.narrowest, 4 if few else ENOUGH_PROBES)
        short = max(self.steps_left // 128, min(2, self.steps_left))
        return _power_of_two(min(width, self._widest, self.fixed.probes or short, self.steps_left))

    def pilot_scheme(self, count: int) -> Scheme:
        """Return signs, unless a pilot of `count` probes is too small to rely on them."""
        return UNIFORM if count < ENOUGH_PROBES and not self.fixed.probes else SIGNS

    def next_pilot_depth(self, width: int) -> int | None:
        """Return the depth of the pilot's next check, or None if it has gone deep enough."""
        tracker = self.tracker
        if self.checks and not (
            any(map(self._wants_depth, tracker.criteria))
            or self._derivatives_want_depth()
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
        if not (self._derivatives_want_depth() or self._null_vector_wants_depth(width)):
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
        # An interval is far wider than the true error while the bracket is most of it.
        if (self._is_cheap and summary.bias > _MINOR * sampling) or saving > (
            summary.bias + sampling
        ) / 3:
            return True
        later = self._cheapest(criterion, self._deeper, sampling_tolerance + saving)
        return later.cost + (self._deeper - depth) * in_hand * self._step_cost < priced.cost

    def _derivatives_want_depth(self) -> bool:
        """Say whether an eigenvalue can still hide near the pole, or a derivative is drifting."""
        tracker, pole = self.tracker, self._pole
        if pole is None or not (self._is_cheap or self._probes.derivatives):
            return False
        if not tracker.criteria[0].tally.resolved:
            return False
        if not tracker.pilot.rules_out(np.array([pole])):
            return True
        rules = (inverse.integrate(tracker.pilot) for inverse in tracker.derivatives())
        return any(
            rule.above.mean()
            > max(
                0.025 * np.ptp(rule.values),
                1e-5 * abs(rule.values.mean()),
                10 * rule.rounding.mean(),
            )
            for rule in rules
        )

    def _null_vector_wants_depth(self, width: int) -> bool:
        criterion, probes = self.tracker.criteria[0], self._probes
        cheap = int(costs.CHEAP_PILOT / (width * self._step_cost + costs.STEP_OVERHEAD))
        cheap = max(cheap, _SUSPICIOUS_STEPS * criterion.request.may_be_singular)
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

    @property
    def _deeper(self) -> int:
        return next_depth(self._samples.depth, self._step_cost * self._probes.operator.narrowest)

    # After the pilot

    def _best_design(self, slack: float = 1.0) -> PricedDesign:
        criterion = self.tracker.hardest
        return self._cheapest(
            criterion, self._samples.depth, slack * self._sampling_tolerance(criterion)
        )

    def choose(self) -> PricedDesign:
        """Return the levels to sample, and give up early if the default budget cannot suffice."""
        criterion, budget = self.tracker.hardest, self._budget
        if self.fixed.probes or criterion.is_met or not criterion.tally.resolved:
            return PricedDesign()
        missing = (ENOUGH_PROBES - criterion.counts[DEEP]) * self._samples.depth
        if self._probes.size <= _LARGE and missing > self.steps_left:
            return (
                PricedDesign()
            )  # a fit could match so few probes exactly, and leave nothing to check it
        priced, slack = self._best_design(), 1.0
        if not budget.chosen and priced.steps > _HOPELESS * self.steps_left:
            self._hopeless_steps = priced.steps
            extra = min(costs.HOPELESS_LIMIT / self._step_cost, budget.left / _HOPELESS)
            self._last_matvec = min(self._last_matvec, 2 * budget.spent + int(extra))
        # A cycle of classes is of no use unfinished, so aim for what the budget can buy.
        while priced.partition and 1.1 * priced.steps > self.steps_left:
            slack *= 1.2
            priced = self._best_design(slack)
        depths = priced.design.depths
        while not priced.partition and 2 * LEAST_SHALLOW * sum(depths) > self.steps_left:
            depths = depths[:-1]
        return priced._replace(design=priced.design._replace(depths=depths))

    def next_batch(self) -> tuple[int, int]:
        """Return the level to sample next and its number of probes; no probes to stop."""
        tracker, criterion = self.tracker, self.tracker.hardest
        level, count = self._shortage(criterion)
        if count <= 0:
            return level, 0
        if not self.fixed.probes:
            granule = min(self._widest, max(tracker.pilot.probes, criterion.counts[level] // 8))
            count += -count % _power_of_two(granule)
            is_shallow = (
                not criterion.is_met
                and criterion.tally.latest_bias > criterion.aim(bias_stays=False) / 2
            )
            if (
                level == DEEP
                and self._can_deepen
                and is_shallow
                and self._deeper <= self.steps_left
            ):
                self._samples.depth = self._deeper
        return level, int(min(count, self.steps_left // self._samples.depths[level]))

    def _shortage(self, criterion: Criterion) -> tuple[int, int]:
        counts = criterion.counts
        if self.fixed.probes:
            return DEEP, self.fixed.probes - counts[DEEP]
        if not criterion.tally.resolved:
            return DEEP, 0
        if not criterion.is_met and self._can_deepen and self._is_too_shallow(criterion):
            return DEEP, counts[DEEP]  # later probes found more than the pilot: outweigh it
        if criterion.is_met or criterion.summary.result.error <= criterion.aim(
            bias_stays=not self._can_deepen
        ):
            return DEEP, max(map(self._least_deep, self.tracker.criteria)) - counts[DEEP]
        best = int(np.argmax(criterion.relative_levels**2 / (counts * self._samples.depths)))
        # At most double a level, since its variance is better known after each batch.
        count = math.ceil(min(self._wanted(criterion)[best] - counts[best], counts[best]))
        return DEEP if best == len(counts) - 1 else best, max(1, count)

    @property
    def _can_deepen(self) -> bool:
        return not self.fixed.steps and self._deeper <= self.tracker.integrands[0].max_steps

    def _is_too_shallow(self, criterion: Criterion) -> bool:
        """Say whether the quadrature error has taken most of what the pilot left."""
        allowed, pilot_bias = (
            criterion.aim(bias_stays=False) - criterion.summary.fixed,
            self.checks[-1][1],
        )
        left = allowed - criterion.summary.bias
        return left <= 0 or left < min(allowed / 4, (allowed - pilot_bias) / 2)

    def _least_deep(self, criterion: Criterion) -> int:
        blind = (
            min(criterion.summary.result.error, criterion.target)
            < criterion.tally.integrand.blind_spot / 3
        )
        if self._probes.derivatives:  # a derivative's interval rests on the spread alone
            return ENOUGH_FOR_SPREAD
        return max(self.least_probes, ENOUGH_PROBES if blind else 1)

    # Costs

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
        priced = cheapest_levels(forecast, chain([(0, 0.0)], prices), tracker.ladder * can_fit)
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
        sampling_tolerance = (
            criterion.target
            - criterion.summary.fixed
            - min(criterion.summary.bias, criterion.target / 3)
        )
        deepening = (depth - self._samples.depth) * tracker.pilot.probes * self._step_cost
        return deepening + self._cheapest(criterion, depth, sampling_tolerance).cost

    def advice(self) -> str:
        """Say why the tolerance was missed and what would help; nothing if no warning is due."""
        criterion, fixed, depth = self.tracker.hardest, self.fixed, self._samples.depth
        unfinished = criterion.counts[DEEP] < (fixed.probes or 0) or depth < (fixed.steps or 0)
        if fixed.probes and not unfinished and criterion.request.has_default_tolerance:
            return ""  # the user chose the work and named no tolerance
        if not criterion.is_reachable:
            return criterion.precision_advice(self._probes.operator)
        deep = criterion.summary.bias > max(
            criterion.summary.sampling, criterion.summary.blind_spot
        )
        if not unfinished and (fixed.steps if deep else fixed.probes):
            field = "steps" if deep else "probes"
            return f"The method fixes too few {field}: raise `{field}`, or leave it out to adapt."
        request = criterion.request
        if self._hopeless_steps:
            return (
                f"The run gave up early, since it would take some {self._hopeless_steps:.0e} more "
                f"steps. Loosen rtol or atol; or {request.remedies('preconditioner', 'exact')}; or "
                "set max_matvecs to spend that many all the same."
            )
        if deep:
            budget = ["budget"] if self._can_deepen else []
            remedies = request.remedies("preconditioner", "spectrum", *budget, "exact")
            return f"The quadrature has not converged in {depth:,} steps. To help it, {remedies}."
        return (
            "The budget is too small for the probes that this tolerance needs. Loosen rtol or "
            f"atol; or {request.remedies('budget', 'preconditioner', 'auto', 'exact')}."
        )
