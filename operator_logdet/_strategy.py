"""The decisions of a run: how deep, which levels, how many more probes, and why it fell short."""

import math

import numpy as np

from operator_adapters._blocks import Array

from ._design import LEAST_SHALLOW, Design, cheapest
from ._evidence import Evidence
from ._methods import SLQ
from ._null_vectors import may_hide_null_vector
from ._probes import STEP_OVERHEAD
from ._stopping import Goal, next_depth
from ._tally import DEEP, ENOUGH_FOR_SPREAD, ENOUGH_PROBES

#: A pilot cheaper than this many nanoseconds goes deeper than the tolerance alone requires.
_CHEAP = 5e7
#: Once the default budget is plainly too small, a run spends as much again, and then this many
#: nanoseconds more.
_CONSOLATION = 3e8
#: Above this size a probe says so much that the pilot takes only four.
_LARGE = 50_000
#: The most that variance reduction is expected to cut the sampling error by.
_BEST_REDUCTION = 10


def _power_of_two(most: int) -> int:
    return 1 << (int(most).bit_length() - 1)


class Strategy:
    """Decides from `evidence`, leaving alone what the user has `fixed`."""

    def __init__(self, evidence: Evidence, fixed: SLQ, widest: int) -> None:
        self.evidence, self.fixed, self._widest = evidence, fixed, widest
        self._probes, self._budget = evidence.probes, evidence.job.budget
        self._step_cost = self._probes.step_cost()
        #: The depth and the quadrature error at each of the pilot's checks.
        self.trail: list[tuple[int, float]] = []
        #: The forecast that made the run give up early, if one did.
        self._hopeless_steps = 0.0

    @property
    def steps_left(self) -> int:
        """The Lanczos steps, summed over probes, that the budget still allows."""
        return self._budget.left // self._probes.operator.products

    # The pilot

    def pilot_width(self) -> int:
        """Return a power of two: few probes where each says much, or where the budget is short."""
        few = self._probes.size > _LARGE and not self._probes.observed
        width = max(self._probes.operator.narrowest, 4 if few else ENOUGH_PROBES)
        short = max(self.steps_left // 128, min(2, self.steps_left))
        return _power_of_two(min(width, self._widest, self.fixed.probes or short, self.steps_left))

    def needs_uniform(self, count: int) -> bool:
        """Say whether a pilot of `count` probes is too small to rely on signs."""
        return count < ENOUGH_PROBES and not self.fixed.probes

    def next_pilot_depth(self, width: int) -> int | None:
        """Return the depth of the pilot's next check, or None if it has gone deep enough."""
        evidence = self.evidence
        if self.trail and not (
            any(map(self._wants_depth, evidence.goals))
            or self._derivatives_want_depth()
            or self._null_vector_wants_depth(width)
        ):
            return None
        steps = self.steps_left + width * evidence.depth
        affordable = steps // (self.fixed.probes or width) or steps // width
        depth = min(self._deeper, affordable, evidence.integrands[0].max_steps)
        return depth if depth > evidence.depth else None

    def _wants_depth(self, goal: Goal) -> bool:
        """Say whether a deeper pilot is needed, or would make the whole run cheaper."""
        summary, in_hand, depth = goal.summary, self.evidence.pilot.probes, self.evidence.depth
        eventual = self.fixed.probes or in_hand + self.steps_left // depth
        sampling = summary.sampling * math.sqrt(in_hand / eventual)
        sampling /= _BEST_REDUCTION if self.evidence.traces else 1
        if not goal.tally.resolved or summary.bias <= 0.2 * max(sampling, summary.fixed):
            return False
        if goal.is_met and not goal.target:
            return False  # an answer of zero, right to rounding
        room = goal.target - summary.fixed - summary.bias
        if self.fixed.probes:
            return summary.bias > min(room - sampling, sampling)
        if room <= 0 or len(self.trail) < 2:
            return True
        (_, before), (_, now) = self.trail[-2:]
        saving = summary.bias * (1 - now / before) if now < before < math.inf else 0.0
        design = self._cheapest(goal, depth, room)
        leftover = self.evidence.leftovers(goal)[design.exact_degree]
        sampling = min(room, summary.sampling * math.sqrt(leftover))
        # An interval is far wider than the true error while the bracket is most of it.
        if (self._is_cheap and summary.bias > sampling / 5) or saving > (
            summary.bias + sampling
        ) / 3:
            return True
        later = self._cheapest(goal, self._deeper, room + saving)
        return later.cost + (self._deeper - depth) * in_hand * self._step_cost < design.cost

    def _derivatives_want_depth(self) -> bool:
        """Say whether an eigenvalue can still hide near the pole, or a derivative is drifting."""
        evidence, pole = self.evidence, self.evidence.pole
        if pole is None or not (self._is_cheap or self._probes.observed):
            return False
        if not evidence.goals[0].tally.resolved:
            return False
        if not evidence.pilot.rules_out(np.array([pole])):
            return True
        rules = (inverse.integrate(evidence.pilot) for inverse in evidence.derivatives())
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
        goal, probes = self.evidence.goals[0], self._probes
        cheap = int(_CHEAP / (width * self._step_cost + STEP_OVERHEAD))
        return (
            goal.tally.resolved
            and self._deeper - self.evidence.depth <= self.steps_left // (2 * width)
            and may_hide_null_vector(
                self.evidence.pilot, goal.tally.integrand, probes.operator, cheap
            )
        )

    @property
    def _is_cheap(self) -> bool:
        return self._deeper * self.evidence.pilot.probes * self._step_cost < _CHEAP

    @property
    def _deeper(self) -> int:
        return next_depth(self.evidence.depth, self._step_cost * self._probes.operator.narrowest)

    # After the pilot

    def choose_design(self) -> Design:
        """Return the levels to sample, and cut the default budget short if it cannot suffice."""
        goal, budget = self.evidence.hardest, self._budget
        if self.fixed.probes or goal.is_met or not goal.tally.resolved:
            return Design()
        design = self._cheapest(goal, self.evidence.depth, self._room(goal))
        if not budget.chosen and design.steps > 10 * self.steps_left:
            self._hopeless_steps = design.steps
            extra = int(min(_CONSOLATION / self._step_cost, budget.left / 10))
            budget.limit = min(budget.limit, 2 * budget.spent + extra)
        depths = design.depths
        while 2 * LEAST_SHALLOW * sum(depths) > self.steps_left:
            depths = depths[:-1]
        return design._replace(depths=depths)

    def next_batch(self) -> tuple[int, int]:
        """Return the level to sample next and its number of probes; no probes to stop."""
        evidence, goal = self.evidence, self.evidence.hardest
        level, count = self._shortage(goal)
        if count <= 0:
            return level, 0
        if not self.fixed.probes:
            granule = min(self._widest, max(evidence.pilot.probes, goal.counts[level] // 8))
            count += -count % _power_of_two(granule)
            is_shallow = not goal.is_met and goal.tally.latest_bias > goal.aim(bias_stays=False) / 2
            if (
                level == DEEP
                and self._can_deepen
                and is_shallow
                and self._deeper <= self.steps_left
            ):
                evidence.depth = self._deeper
        return level, int(min(count, self.steps_left // evidence.depths[level]))

    def _shortage(self, goal: Goal) -> tuple[int, int]:
        counts = goal.counts
        if self.fixed.probes:
            return DEEP, self.fixed.probes - counts[DEEP]
        if not goal.tally.resolved:
            return DEEP, 0
        if not goal.is_met and self._can_deepen and self._is_too_shallow(goal):
            return DEEP, counts[DEEP]  # later probes found more than the pilot: outweigh it
        if goal.is_met or goal.summary.result.error <= goal.aim(bias_stays=not self._can_deepen):
            return DEEP, max(map(self._least_deep, self.evidence.goals)) - counts[DEEP]
        best = int(np.argmax(goal.relative_levels**2 / (counts * self.evidence.depths)))
        # At most double a level, since its variance is better known after each batch.
        count = math.ceil(min(self._wanted(goal)[best] - counts[best], counts[best]))
        return DEEP if best == len(counts) - 1 else best, max(1, count)

    @property
    def _can_deepen(self) -> bool:
        return not self.fixed.steps and self._deeper <= self.evidence.integrands[0].max_steps

    def _is_too_shallow(self, goal: Goal) -> bool:
        """Say whether the quadrature error has taken most of the room that the pilot left."""
        allowed, pilot_bias = goal.aim(bias_stays=False) - goal.summary.fixed, self.trail[-1][1]
        left = allowed - goal.summary.bias
        return left <= 0 or left < min(allowed / 4, (allowed - pilot_bias) / 2)

    def _least_deep(self, goal: Goal) -> int:
        blind = min(goal.summary.result.error, goal.target) < goal.tally.integrand.blind_spot / 3
        if self._probes.observed:  # a derivative's interval rests on the spread alone
            return ENOUGH_FOR_SPREAD
        return ENOUGH_PROBES if blind else 1

    # Costs

    def _room(self, goal: Goal) -> float:
        """Return the sampling error to aim for."""
        aim = goal.aim(bias_stays=not self._can_deepen)
        if aim == math.inf:
            return aim
        return max(aim - goal.summary.fixed - goal.summary.bias, aim / 20)

    def _wanted(self, goal: Goal) -> Array:
        """Return the cheapest number of probes on each level that fits in the room."""
        with np.errstate(all="ignore"):
            widths = np.nan_to_num(np.divide(goal.summary.levels, self._room(goal)))
        efforts = np.minimum(widths, 1e30) * np.sqrt(goal.counts * self.evidence.depths)
        return efforts * efforts.sum() / self.evidence.depths

    def _cheapest(self, goal: Goal, depth: int, room: float) -> Design:
        evidence, step_cost = self.evidence, self._step_cost
        in_hand, least = goal.counts[DEEP], self._least_deep(goal)
        plain = in_hand * min(goal.summary.sampling / room if room > 0 else math.inf, 1e30) ** 2
        offers = evidence.traces.prices(plain * depth * step_cost) if evidence.traces else {0: 0.0}
        prices = {degree: price for degree, price in offers.items() if 2 * degree <= evidence.depth}
        leftovers = evidence.leftovers(goal)
        return cheapest(plain, leftovers, prices, evidence.ladder, depth, step_cost, in_hand, least)

    def expected_depth(self) -> int:
        """Extrapolate the depth that the pilot will need, no further than is prudent."""
        goal, depth = self.evidence.hardest, self.evidence.depth
        excess = 3 * goal.summary.bias / goal.target if goal.target else math.inf
        if excess <= 1 or len(self.trail) < 2:
            return depth
        (older, before), (newer, now) = self.trail[-2:]
        order = math.log(before / now) / math.log(newer / older) if 0 < now < before else 0.0
        return round(depth * min(10.0, excess ** (1 / max(1.5, order))))

    def forecast(self, piloting: bool) -> float:
        """Return the nominal nanoseconds still to spend; infinite if that will not be enough."""
        evidence, goal = self.evidence, self.evidence.hardest
        if goal.is_met:
            return 0.0
        if not goal.is_reachable:
            return math.inf
        if not piloting:
            steps = sum(np.maximum(self._wanted(goal) - goal.counts, 0) * evidence.depths)
            return steps * self._step_cost if steps <= self.steps_left else math.inf
        depth = self.expected_depth()
        room = goal.target - goal.summary.fixed - min(goal.summary.bias, goal.target / 3)
        deepening = (depth - evidence.depth) * evidence.pilot.probes * self._step_cost
        return deepening + self._cheapest(goal, depth, room).cost

    def advice(self) -> str:
        """Say why the tolerance was missed and what would help; nothing if no warning is due."""
        goal, fixed, depth = self.evidence.hardest, self.fixed, self.evidence.depth
        unfinished = goal.counts[DEEP] < (fixed.probes or 0) or depth < (fixed.steps or 0)
        if fixed.probes and not unfinished and goal.job.has_default_tolerance:
            return ""  # the user chose the work and named no tolerance
        if not goal.is_reachable:
            return goal.precision_advice(self._probes.operator)
        deep = goal.summary.bias > max(goal.summary.sampling, goal.summary.blind_spot)
        if not unfinished and (fixed.steps if deep else fixed.probes):
            field = "steps" if deep else "probes"
            return f"The method fixes too few {field}: raise `{field}`, or leave it out to adapt."
        if self._hopeless_steps:
            return (
                f"The run gave up early, since it would take some {self._hopeless_steps:.0e} more "
                'steps. Loosen rtol or atol, pass a preconditioner, or try method="exact"; or set '
                "max_matvecs to spend that many all the same."
            )
        if deep:
            return (
                f"The quadrature has not converged in {depth:,} steps. A preconditioner, a lower "
                f"bound in `spectrum`, {'a larger max_matvecs, ' * self._can_deepen}"
                'or method="exact" would help.'
            )
        return (
            "The budget is too small for the probes that this tolerance needs. Raise max_matvecs, "
            'loosen rtol or atol, pass a preconditioner, or try method="auto" or "exact".'
        )
