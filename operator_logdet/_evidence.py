"""All that the probes of one run have shown so far, and the estimates that follow from it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import numpy as np

from operator_adapters._blocks import Array
from operator_adapters._protocol import EPS

from . import _polynomials as polynomials
from ._design import Design, shallow_depths
from ._estimate import Bracket, Estimate
from ._integrands import Integrand, Inverse, Quadrature
from ._job import Job
from ._methods import SLQ
from ._polynomials import Control, Fitter
from ._probes import Probes
from ._stopping import Goal, cancelled_mass
from ._tally import DEEP, Tally
from ._traces import Traces
from ._tridiagonals import Tridiagonals


class Evidence:
    """The blocks of a run, and a running `Goal` for each integrand. See `Run` for the arguments.

    Two things are assumed from the pilot: the range of the spectrum, and polynomials fitted on
    that range. Every later block is held against both, and whatever it contradicts is given up.
    """

    def __init__(
        self,
        probes: Probes,
        integrands: Sequence[Integrand],
        job: Job,
        fixed: SLQ,
        traces: Traces | None,
        control: Control | None,
        pole: float | None,
    ) -> None:
        self.probes, self.integrands, self.job, self.fixed = probes, integrands, job, fixed
        self.traces, self._control, self.pole = traces, control, pole
        self.design = Design()
        #: Whether a design had to be given up, so that it is time for a new fit.
        self.is_refuted = False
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
        if not self.blocks or self.pilot.steps < 32:  # deeper runs add little to this
            self._cancelled = [cancelled_mass(f, pilot, self.job) for f in self.integrands]
        self.blocks = [(DEEP, pilot)]
        self.refit()

    def refit(self) -> None:
        """Assume only what all the deep probes show, and go back to a single level."""
        self.blocks = [(level, block) for level, block in self.blocks if level == DEEP]
        #: The deep probes that the assumptions rest on.
        self._seen = Tridiagonals.joined([b.truncated(self.pilot.steps) for _, b in self.blocks])
        self.__dict__.pop("_fitter", None)
        self.integrands = list(map(self._informed, self.integrands))
        self._rules = [integrand.integrate(self._seen) for integrand in self.integrands]
        self.adopt(Design())

    def adopt(self, design: Design) -> None:
        """Split each trace into the levels of `design`."""
        degree = design.exact_degree
        self.is_refuted = self.traces is not None and not (
            degree == 0 or self._fitter.agrees_with(self.traces, degree)
        )
        self.design = Design() if self.is_refuted else design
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
        if not (self.design.is_plain or self._fitter.domain.holds(block, self.design.degrees[-1])):
            self.refit()
            self.is_refuted = True
        elif level == DEEP and not _is_within(block, self.integrands[0].support):
            self.integrands = list(map(self._informed, self.integrands))
            self._rules = [integrand.integrate(self._seen) for integrand in self.integrands]
            self.adopt(self.design)
        else:
            for goal in self.goals:
                goal.add(level, block)

    def _informed(self, integrand: Integrand) -> Integrand:
        """Tell `integrand` where the spectrum lies: by the pilot, and any block that refutes it."""
        if not integrand.needs_support:
            return integrand
        low, high = self.pilot.support
        for _, block in self.blocks[1:]:
            if not _is_within(block, (low, high)):
                low, high = min(low, block.support[0]), max(high, block.support[1])
        return replace(integrand, support=(low, high))

    def _tally(self, integrand: Integrand, rule: Quadrature) -> Tally:
        """Count every block, given the `rule` for those that the assumptions rest on."""
        if self._control is not None:
            control = self._control
        elif rule.column is None:
            control = polynomials.constant(0.0, Bracket(0.0))
        elif self.traces is None or self.design.is_plain:
            mean = rule.column[0].mean()
            control = polynomials.constant(mean, Bracket(mean * self.probes.size))
        else:
            control = self._fitter.control(rule.column, self.design.degrees, self.traces)
        is_fixed, is_deflated = bool(self.fixed.probes), self.probes.deflation is not None
        tally = Tally(integrand, control, self.job.confidence, is_fixed, is_deflated)
        tally.add(DEEP, self.pilot, rule if self._seen is self.pilot else None)
        for (level, *_), items in groupby(sorted(self.blocks[1:], key=_kind), _kind):
            tally.add(level, Tridiagonals.joined([block for _, block in items]))
        return tally

    @property
    def ladder(self) -> list[int]:
        """The shallow depths on offer. No polynomial can stand in for an observer's trace."""
        return [] if self.probes.observed or not self.traces else shallow_depths(self.pilot.steps)

    @cached_property
    def _fitter(self) -> Fitter:
        degrees = min(8, self.pilot.steps // 2), *(2 * depth - 1 for depth in self.ladder)
        return Fitter(self._seen, max(degrees))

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
        integrand = self._informed(integrand)
        tally = self._tally(integrand, integrand.integrate(self._seen))
        goal = Goal(tally, job, self.probes.size, cancelled_mass(integrand, self.pilot, job))
        return self.estimate(goal, goal.is_met)

    def derivatives(self) -> list[Inverse]:
        """Return the integrand of ``tr(inv(A) @ dA)`` for each observed operator."""
        count, job = len(self.probes.observed), self.job
        return [Inverse(precision=job.precision, low=job.low, observer=i) for i in range(count)]


def _kind(item: tuple[int, Tridiagonals]) -> tuple[int, int, bool]:
    """Return what blocks must share to be joined."""
    return item[0], item[1].steps, item[1].uniform


def _is_within(block: Tridiagonals, support: tuple[float, float] | None) -> bool:
    if support is None:
        return True
    slack = 1e3 * EPS * max(map(abs, support))
    return support[0] - slack <= block.extremes[0] and block.extremes[1] <= support[1] + slack
