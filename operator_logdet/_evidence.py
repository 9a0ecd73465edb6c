"""All that the probes of one run have shown so far, and the estimates that follow from it."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from operator_adapters._blocks import Array

from . import _polynomials as polynomials
from ._design import Design, shallow_depths
from ._estimate import Bracket, Estimate
from ._integrands import Integrand, Inverse, Quadrature
from ._job import Job
from ._polynomials import Control, Fitter
from ._probes import Probes
from ._stopping import Goal, cancelled_mass
from ._tally import DEEP, Tally
from ._traces import Traces
from ._tridiagonals import Tridiagonals


class Evidence:
    """The blocks of a run, and a running `Goal` for each integrand. See `Run` for the arguments."""

    def __init__(
        self,
        probes: Probes,
        integrands: Sequence[Integrand],
        job: Job,
        traces: Traces | None,
        control: Control | None,
        pole: float | None,
    ) -> None:
        self.probes, self.integrands, self.job = probes, integrands, job
        self.traces, self._control, self.pole = traces, control, pole
        self.design = Design()
        #: The steps that the next deep probe takes.
        self.depth = 0
        self.goals: list[Goal] = []
        #: Each block with its level. The first is the pilot.
        self.blocks: list[tuple[int, Tridiagonals]] = []
        self._rules: list[Quadrature] = []
        self._cancelled: list[float] = []

    @property
    def pilot(self) -> Tridiagonals:
        return self.blocks[0][1]

    @property
    def depths(self) -> list[int]:
        """The steps for a probe of each level."""
        return [*self.design.depths, self.depth]

    @property
    def hardest(self) -> Goal:
        """The goal that is farthest from being met."""
        return max(self.goals, key=lambda goal: goal.shortfall)

    def begin(self, pilot: Tridiagonals) -> None:
        """Start afresh from `pilot`."""
        self._rules = [integrand.integrate(pilot) for integrand in self.integrands]
        if not self.blocks or self.pilot.steps < 32:  # deeper runs add little to this
            self._cancelled = [cancelled_mass(f, pilot, self.job) for f in self.integrands]
        self.blocks = [(DEEP, pilot)]
        self.__dict__.pop("_fitter", None)
        self.adopt(Design())

    def adopt(self, design: Design) -> None:
        """Split each trace into the levels of `design`. Only the pilot may be in hand."""
        self.design = design
        tallies = map(self._tally, self.integrands, self._rules)
        self.goals = [
            Goal(tally, self.job, self.probes.size, cancelled)
            for tally, cancelled in zip(tallies, self._cancelled, strict=True)
        ]

    def add(self, level: int, block: Tridiagonals) -> None:
        if not self.blocks:
            self.begin(block)
            return
        self.blocks.append((level, block))
        for goal in self.goals:
            goal.add(level, block)

    def _tally(self, integrand: Integrand, rule: Quadrature) -> Tally:
        if self._control is not None:
            control = self._control
        elif rule.column is None:
            control = polynomials.constant(0.0, Bracket(0.0))
        elif self.traces is None or self.design.is_plain:
            mean = rule.column[0].mean()
            control = polynomials.constant(mean, Bracket(mean * self.probes.size))
        else:
            control = self._fitter.control(rule.column, self.design.degrees, self.traces)
        tally = Tally(integrand, control, self.job.confidence)
        tally.add(DEEP, self.pilot, rule)
        return tally

    @property
    def ladder(self) -> list[int]:
        """The shallow depths on offer. No polynomial can stand in for an observer's trace."""
        return [] if self.probes.observed or not self.traces else shallow_depths(self.pilot.steps)

    @cached_property
    def _fitter(self) -> Fitter:
        degrees = min(8, self.pilot.steps // 2), *(2 * depth - 1 for depth in self.ladder)
        return Fitter(self.pilot, max(degrees))

    def leftovers(self, goal: Goal) -> Array:
        """Return the share of the variance that a polynomial of each degree would leave."""
        column = self._rules[self.goals.index(goal)].column
        return np.ones(1) if column is None or not self.traces else self._fitter.leftovers(column)

    def estimate(self, goal: Goal, converged: bool) -> Estimate:
        levels = reversed(list(zip(goal.counts, self.depths, strict=True)))
        words = "SLQ, " + " + ".join(f"{count} probes x {depth} steps" for count, depth in levels)
        if self.design.exact_degree:
            words += f", exact traces to degree {self.design.exact_degree}"
        return goal.job.estimate(goal.summary.result, converged, words)

    def read(self, integrand: Integrand, job: Job) -> Estimate:
        """Return the estimate of another trace from the same probes, at no cost in matvecs."""
        tally = self._tally(integrand, integrand.integrate(self.pilot))
        rest = sorted(self.blocks[1:], key=lambda item: (item[0], item[1].steps))
        for (level, _), items in groupby(rest, lambda item: (item[0], item[1].steps)):
            tally.add(level, Tridiagonals.joined([block for _, block in items]))
        goal = Goal(tally, job, self.probes.size, cancelled_mass(integrand, self.pilot, job))
        return self.estimate(goal, goal.is_met)

    def derivatives(self, floor: float | None) -> list[Inverse]:
        """Return the integrand of ``tr(inv(A) @ dA)`` for each observed operator."""
        count, precision = len(self.probes.observed), self.job.precision
        return [Inverse(precision=precision, low=floor, observer=index) for index in range(count)]

    @cached_property
    def floor(self) -> float | None:
        """A lower bound on the spectrum: the user's, or one above `pole` that the probes show."""
        if self.pole is None:
            return self.job.low
        deep = [b for level, b in self.blocks if level == DEEP and b.steps == self.pilot.steps]
        found = Tridiagonals.joined(deep[:4]).likely_floor(self.pole)
        return found if self.job.low is None else max(found, self.job.low)
