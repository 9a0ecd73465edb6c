"""The sampling loop: probes in, a running interval out.

A run has two stages. A pilot block is deepened until the quadrature error is small enough, which
settles the depth and shows the spectrum. Then probes are added, each batch to the level where it
helps most, until the tolerance is met. The pilot's probes count like any others.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from itertools import groupby

import numpy as np

from . import _polynomials as polynomials
from ._design import LEAST_SHALLOW, Design, cheapest, shallow_depths
from ._errors import OutOfMatvecsError
from ._estimate import Bracket, Estimate
from ._executors import Dispatcher
from ._integrands import Integrand, Quadrature
from ._job import Job
from ._methods import SLQ
from ._polynomials import Control, Fitter
from ._probes import Probes, new_key
from ._stopping import Goal, cancelled_mass, next_depth
from ._tally import DEEP, ENOUGH_PROBES, Tally
from ._traces import Traces
from ._tridiagonals import Tridiagonals

#: Pilots this cheap, in nanoseconds, go on until sampling is the larger part of their error.
_CHEAP = 2e7
#: Once the default budget is plainly too small, a run spends as much again, and this much more.
_CONSOLATION_MATVECS = 2000


class Run:
    """An estimate of ``tr f(A)`` for each f in `integrands`, all from the same probes.

    Parameters
    ----------
    probes, integrands, job
        What to probe, what to integrate, and to what tolerance. Reports follow the first f.
    fixed
        The probes and steps that the user has set.
    traces
        Switches variance reduction on, and offers the exact traces that it may use.
    control
        Replaces the constant that a plain run subtracts from f.
    pole
        The point p, below the spectrum, at which ``1 / (x - p)`` will be read from this run.
    """

    def __init__(
        self,
        probes: Probes,
        integrands: Sequence[Integrand],
        job: Job,
        fixed: SLQ = SLQ(),  # noqa: B008 (it is immutable)
        traces: Traces | None = None,
        control: Control | None = None,
        pole: float | None = None,
    ) -> None:
        self.probes, self.integrands, self.job, self.fixed = probes, integrands, job, fixed
        self.traces, self._control, self.pole = traces, control, pole
        self._dispatcher = Dispatcher(probes, job.executor)
        self._keys = [new_key(job.rng) for _ in range(4)]
        self._design = Design()
        self._fitter: Fitter | None = None
        self._blocks: list[tuple[int, Tridiagonals]] = []
        self._goals: list[Goal] = []
        self._cancelled = [0.0] * len(integrands)
        #: The depth and the quadrature error at each of the pilot's checks.
        self._trail: list[tuple[int, float]] = []
        self.depth = fixed.steps or 0
        self.piloting = True

    # What callers read

    def finish(self) -> Estimate:
        """Run to the end, and return the estimate for the first integrand."""
        for _ in self.stages():
            pass
        return self.estimate

    def stages(self) -> Generator[None, None, None]:
        """Run, pausing after each report so that the caller may change its mind."""
        monitor = self.job.monitor
        with closing(self._dispatcher), closing(self._work()) as work:
            for _ in work:
                self.estimate = self._estimate(self._goals[0], all(g.is_met for g in self._goals))
                monitor.report(self.estimate)
                if monitor.stopped:
                    return
                yield
        if not self.estimate.converged:
            monitor.advice = self._advice()

    def read(self, integrand: Integrand, job: Job) -> Estimate:
        """Return the estimate of another trace from the same probes, at no cost in matvecs."""
        tally = self._tally(integrand, integrand.integrate(self.pilot))
        rest = sorted(self._blocks[1:], key=lambda item: (item[0], item[1].steps))
        for (level, _), items in groupby(rest, lambda item: (item[0], item[1].steps)):
            tally.add(level, Tridiagonals.joined([block for _, block in items]))
        goal = Goal(tally, job, self.probes.size, cancelled_mass(integrand, self.pilot, job))
        return self._estimate(goal, goal.is_met)

    @cached_property
    def floor(self) -> float | None:
        """A lower bound on the spectrum, from the user or from the probes, given a `pole`."""
        if self.pole is None:
            return self.job.low
        deep = [b for level, b in self._blocks if level == DEEP and b.steps == self.pilot.steps]
        found = Tridiagonals.joined(deep[:4]).likely_floor(self.pole)
        return found if self.job.low is None else max(found, self.job.low)

    def forecast(self) -> float:
        """Return the nominal nanoseconds still to spend; infinite if that will not be enough."""
        goal = self.hardest
        if goal.is_met:
            return 0.0
        if not goal.is_reachable:
            return math.inf
        if not self.piloting:
            steps = sum(np.maximum(self._wanted(goal) - goal.counts, 0) * self._depths)
            return steps * self.probes.step_cost() if steps <= self._steps_left else math.inf
        depth = self.expected_depth()
        room = goal.target - goal.summary.fixed - min(goal.summary.bias, goal.target / 3)
        deepening = (depth - self.depth) * self.pilot.probes * self.probes.step_cost()
        return deepening + self._cheapest(goal, depth, room).cost

    def expected_depth(self) -> int:
        """Extrapolate the depth that the pilot will need, no further than is prudent."""
        goal = self.hardest
        excess = 3 * goal.summary.bias / goal.target if goal.target else math.inf
        if excess <= 1 or len(self._trail) < 2:
            return self.depth
        (older, before), (newer, now) = self._trail[-2:]
        order = math.log(before / now) / math.log(newer / older) if 0 < now < before else 0.0
        return round(self.depth * min(10.0, excess ** (1 / max(1.5, order))))

    @property
    def pilot(self) -> Tridiagonals:
        return self._blocks[0][1]

    @property
    def hardest(self) -> Goal:
        """The goal that is farthest from being met."""
        return max(self._goals, key=lambda goal: goal.shortfall)

    # The two stages

    def _work(self) -> Generator[None, None, None]:
        if self.fixed.probes and self.fixed.steps:
            self.job.budget.allow(self.fixed.probes * self._price(self.fixed.steps))
        if self._steps_left < 1:
            raise OutOfMatvecsError
        if self.fixed.steps:
            self.depth = min(self.fixed.steps, self._steps_left)
            count = min(self.fixed.probes or self._pilot_width(), self._steps_left // self.depth)
            yield from self._sample(DEEP, count)
        else:
            yield from self._deepen_pilot()
        self.piloting = False
        self._choose_design()
        if self._design.degrees != [0]:
            yield
        while (batch := self._next_batch())[1] > 0:
            yield from self._sample(*batch)

    def _deepen_pilot(self) -> Iterator[None]:
        width = self._pilot_width()
        lanczos = self.probes.start(self._keys[DEEP], 0, width)
        while True:
            # The caller may have spent some of the budget while this run was paused.
            steps = self._steps_left + width * self.depth
            affordable = steps // (self.fixed.probes or width) or steps // width
            depth = min(self._next_depth(), affordable, self.integrands[0].max_steps)
            if depth <= self.depth:
                return
            self.job.budget.spend(width * self._price(depth - self.depth))
            self.depth = depth
            self._begin(lanczos.advance(self.depth))
            self._trail.append((self.depth, self.hardest.summary.bias))
            yield
            if not (any(map(self._wants_depth, self._goals)) or self._wants_floor()):
                return

    def _sample(self, level: int, count: int) -> Iterator[None]:
        first = sum(block.probes for owner, block in self._blocks if owner == level)
        depth = self._depths[level]
        with closing(self._dispatcher.blocks(self._keys[level], first, count, depth)) as blocks:
            for block in blocks:
                self.job.budget.spend(block.probes * self._price(depth))
                if self._blocks:
                    self._blocks.append((level, block))
                    for goal in self._goals:
                        goal.add(level, block)
                else:
                    self._begin(block)
                yield

    def _begin(self, pilot: Tridiagonals) -> None:
        """Start every tally afresh, from `pilot` and the present design."""
        if not self._blocks or pilot is not self.pilot:
            self._rules = [integrand.integrate(pilot) for integrand in self.integrands]
            self._fitter = None
            if not self._blocks or self.pilot.steps < 32:  # deeper runs add little to this
                self._cancelled = [cancelled_mass(f, pilot, self.job) for f in self.integrands]
        self._blocks = [(DEEP, pilot)]
        self._goals = [
            Goal(self._tally(integrand, rule), self.job, self.probes.size, cancelled)
            for integrand, rule, cancelled in zip(
                self.integrands, self._rules, self._cancelled, strict=True
            )
        ]

    def _tally(self, integrand: Integrand, rule: Quadrature) -> Tally:
        if self._control is not None:
            control = self._control
        elif rule.column is None:
            control = polynomials.constant(0.0, Bracket(0.0))
        elif self.traces is None or self._design.degrees == [0]:
            mean = rule.column[0].mean()
            control = polynomials.constant(mean, Bracket(mean * self.probes.size))
        else:
            control = self._fit().control(rule.column, self._design.degrees, self.traces)
        tally = Tally(integrand, control, self.job.confidence)
        tally.add(DEEP, self.pilot, rule)
        return tally

    # Decisions

    def _pilot_width(self) -> int:
        """Return a power of two: few probes where each says much, or where the budget is short."""
        few = self.probes.size > 50_000 and not self.probes.observed
        width = max(self.probes.operator.narrowest, 4 if few else ENOUGH_PROBES)
        short = max(self._steps_left // 128, min(2, self._steps_left))
        width = min(width, self._dispatcher.widest, self.fixed.probes or short, self._steps_left)
        return 1 << (width.bit_length() - 1)

    def _wants_depth(self, goal: Goal) -> bool:
        """Say whether a deeper pilot would make the whole run cheaper, or is needed at all."""
        summary, in_hand = goal.summary, self.pilot.probes
        eventual = self.fixed.probes or in_hand + self._steps_left // self.depth
        sampling = summary.sampling * math.sqrt(in_hand / eventual) / (10 if self.traces else 1)
        if not goal.tally.resolved or summary.bias <= 0.2 * max(sampling, summary.fixed):
            return False
        room = goal.target - summary.fixed - summary.bias
        if self.fixed.probes:
            return summary.bias > min(room - sampling, sampling)
        if room <= 0 or len(self._trail) < 2:
            return True
        (_, before), (_, now) = self._trail[-2:]
        saving = summary.bias * (1 - now / before) if now < before < math.inf else 0.0
        deeper, step_cost = self._next_depth(), in_hand * self.probes.step_cost()
        design = self._cheapest(goal, self.depth, room)
        sampling = min(
            room, summary.sampling * math.sqrt(self._leftovers(goal)[design.exact_degree])
        )
        # An interval is far wider than the true error while the bracket is most of it.
        is_cheap = deeper * step_cost < _CHEAP and summary.bias > sampling / 5
        if is_cheap or saving > (summary.bias + sampling) / 3:
            return True
        later = self._cheapest(goal, deeper, room + saving)
        return later.cost + (deeper - self.depth) * step_cost < design.cost

    def _wants_floor(self) -> bool:
        """Say whether to go on until no eigenvalue can hide near the pole of a derivative."""
        is_cheap = self.depth * self.pilot.probes * self.probes.step_cost() < _CHEAP
        if self.pole is None or not (is_cheap or self.probes.observed):
            return False
        return self._goals[0].tally.resolved and self.pilot.likely_floor(self.pole) <= self.pole

    def _choose_design(self) -> None:
        goal, budget = self.hardest, self.job.budget
        if self.fixed.probes or not goal.tally.resolved:
            return
        design = self._cheapest(goal, self.depth, self._room(goal))
        if not budget.chosen and design.steps > 10 * self._steps_left:
            budget.limit = min(budget.limit, 2 * budget.spent + _CONSOLATION_MATVECS)
        depths = design.depths
        while 2 * LEAST_SHALLOW * sum(depths) > self._steps_left:
            depths = depths[:-1]
        design = design._replace(depths=depths)
        if design.degrees != [0] and not all(goal.is_met for goal in self._goals):
            self._design = design
            self._begin(self.pilot)
            for level in range(len(depths)):
                for _ in self._sample(level, LEAST_SHALLOW):
                    pass  # there is nothing to report until every level has samples

    def _next_batch(self) -> tuple[int, int]:
        """Return the level to sample next and its number of probes; no probes to stop."""
        goal = self.hardest
        counts, level = goal.counts, DEEP
        if self.fixed.probes:
            count = self.fixed.probes - counts[DEEP]
        elif not goal.tally.resolved:
            count = 0
        elif not goal.is_met and self._can_deepen and self._is_too_shallow(goal):
            count = counts[DEEP]  # later probes found more than the pilot: outweigh it
        elif goal.is_met or goal.summary.result.error <= goal.aim(not self._can_deepen):
            count = max(self._least_deep(other) for other in self._goals) - counts[DEEP]
        else:
            gains = np.square(goal.relative_levels) / (counts * self._depths)
            best = int(np.argmax(gains))
            level = DEEP if best == len(counts) - 1 else best
            # At most double a level, since its variance is better known after each batch.
            count = max(1, math.ceil(min(self._wanted(goal)[best] - counts[best], counts[best])))
        if count <= 0:
            return level, 0
        if not self.fixed.probes:
            granule = min(self._dispatcher.widest, max(self.pilot.probes, counts[level] // 8))
            granule = 1 << (int(granule).bit_length() - 1)
            count += -count % granule
            is_shallow = not goal.is_met and goal.tally.latest_bias > goal.aim(False) / 2
            if level == DEEP and self._can_deepen and is_shallow:
                self.depth = self._next_depth()
        return level, int(min(count, self.job.budget.left // self._price(self._depths[level])))

    # Arithmetic for the decisions

    def _price(self, steps: int) -> int:
        """Return the matvecs for one probe of `steps` steps."""
        return steps * self.probes.operator.products

    @property
    def _steps_left(self) -> int:
        return self.job.budget.left // self.probes.operator.products

    @property
    def _depths(self) -> list[int]:
        return [*self._design.depths, self.depth]

    @property
    def _can_deepen(self) -> bool:
        return not self.fixed.steps and self._next_depth() <= self.integrands[0].max_steps

    def _next_depth(self) -> int:
        return next_depth(self.depth, self.probes.step_cost() * self.probes.operator.narrowest)

    def _is_too_shallow(self, goal: Goal) -> bool:
        """Say whether the quadrature error has taken most of the room that the pilot left."""
        allowed, pilot_bias = goal.aim(False) - goal.summary.fixed, self._trail[-1][1]
        left = allowed - goal.summary.bias
        return left <= 0 or left < min(allowed / 4, (allowed - pilot_bias) / 2)

    def _least_deep(self, goal: Goal) -> int:
        blind = min(goal.summary.result.error, goal.target) < goal.tally.integrand.blind_spot
        return ENOUGH_PROBES if blind or self.probes.observed else 1

    def _room(self, goal: Goal) -> float:
        """Return the sampling error to aim for."""
        aim = goal.aim(not self._can_deepen)
        return max(aim - goal.summary.fixed - goal.summary.bias, aim / 20)

    def _wanted(self, goal: Goal) -> np.ndarray:
        """Return the cheapest number of probes on each level that fits in the room."""
        with np.errstate(all="ignore"):
            widths = np.minimum(
                np.nan_to_num(np.divide(goal.summary.levels, self._room(goal))), 1e30
            )
        efforts = widths * np.sqrt(goal.counts * self._depths)
        return efforts * efforts.sum() / self._depths

    def _fit(self) -> Fitter:
        if self._fitter is None:
            steps = self.pilot.steps
            degree = max([min(8, steps // 2), *(2 * depth - 1 for depth in self._ladder)])
            self._fitter = Fitter(self.pilot, degree)
        return self._fitter

    @property
    def _ladder(self) -> list[int]:
        """The shallow depths on offer. An observer's trace has no polynomial to stand in for it."""
        return [] if self.probes.observed or not self.traces else shallow_depths(self.pilot.steps)

    def _leftovers(self, goal: Goal) -> np.ndarray:
        column = self._rules[self._goals.index(goal)].column
        return np.ones(1) if column is None or not self.traces else self._fit().leftovers(column)

    def _cheapest(self, goal: Goal, depth: int, room: float) -> Design:
        in_hand, step_cost = self.pilot.probes, self.probes.step_cost()
        plain = in_hand * min(goal.summary.sampling / room if room > 0 else math.inf, 1e30) ** 2
        leftovers = self._leftovers(goal)
        prices = self.traces.prices(plain * depth * step_cost) if self.traces else {0: 0.0}
        prices = {degree: price for degree, price in prices.items() if 2 * degree <= self.depth}
        least = self._least_deep(goal)
        return cheapest(plain, leftovers, prices, self._ladder, depth, step_cost, in_hand, least)

    # Words

    def _estimate(self, goal: Goal, converged: bool) -> Estimate:
        levels = reversed(list(zip(goal.counts, self._depths, strict=True)))
        words = "SLQ, " + " + ".join(f"{count} probes x {depth} steps" for count, depth in levels)
        if self._design.exact_degree:
            words += f", exact traces to degree {self._design.exact_degree}"
        return goal.job.estimate(goal.summary.result, converged, words)

    def _advice(self) -> str:
        goal, fixed = self.hardest, self.fixed
        unfinished = goal.counts[DEEP] < (fixed.probes or 0) or self.depth < (fixed.steps or 0)
        if fixed.probes and not unfinished and self.job.has_default_tolerance:
            return ""  # the user chose the work and named no tolerance
        if not goal.is_reachable:
            return goal.precision_advice(self.probes.operator)
        deep = goal.summary.bias > goal.summary.sampling
        if not unfinished and (fixed.steps if deep else fixed.probes):
            field = "steps" if deep else "probes"
            return f"The method fixes too few {field}: raise `{field}`, or leave it out to adapt."
        if deep:
            return (
                f"Lanczos has not resolved the small eigenvalues in {self.depth:,} steps. A "
                "preconditioner, a lower bound in `spectrum`, "
                f'{"a larger max_matvecs, " * self._can_deepen}or method="exact" would help.'
            )
        return (
            "The budget is too small for the probes that this tolerance needs. Raise max_matvecs, "
            'loosen rtol or atol, pass a preconditioner, or try method="auto" or "exact".'
        )
