"""The sampling loop: probes in, a running interval out.

A run has two stages. A pilot block is deepened until the quadrature error is small enough, which
settles the depth and shows the spectrum. Then probes are added, each batch to the level where it
helps most, until the tolerance is met. The pilot's probes count like any others.
"""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing

from ._design import LEAST_SHALLOW
from ._errors import OutOfMatvecsError
from ._estimate import Estimate
from ._evidence import Evidence
from ._executors import Dispatcher
from ._integrands import Integrand
from ._job import Job
from ._methods import SLQ
from ._polynomials import Control
from ._probes import Probes, new_key
from ._strategy import Strategy
from ._tally import DEEP
from ._traces import Traces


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
        fixed: SLQ,
        traces: Traces | None = None,
        control: Control | None = None,
        pole: float | None = None,
    ) -> None:
        self.probes, self.job, self.fixed = probes, job, fixed
        self._dispatcher = Dispatcher(probes, job.executor)
        self._keys = [new_key(job.rng) for _ in range(4)]  # one sequence of probes for each level
        self.evidence = Evidence(probes, integrands, job, traces, control, pole)
        self.strategy = Strategy(self.evidence, fixed, self._dispatcher.widest)
        self.piloting = True

    def finish(self) -> Estimate:
        """Run to the end, and return the estimate for the first integrand."""
        for _ in self.stages():
            pass
        return self.estimate

    def stages(self) -> Generator[None, None, None]:
        """Run, pausing after each report so that the caller may change its mind."""
        monitor, evidence = self.job.monitor, self.evidence
        with closing(self._dispatcher), closing(self._work()) as work:
            for _ in work:
                converged = all(goal.is_met for goal in evidence.goals)
                self.estimate = evidence.estimate(evidence.goals[0], converged)
                monitor.report(self.estimate)
                if monitor.stopped:
                    return
                yield
        if not self.estimate.converged:
            monitor.advice = self.strategy.advice()

    def forecast(self) -> float:
        """Return the nominal nanoseconds still to spend; infinite if that will not be enough."""
        return self.strategy.forecast(self.piloting)

    def _work(self) -> Generator[None, None, None]:
        """Do the run, yielding whenever there is a new estimate."""
        fixed, strategy = self.fixed, self.strategy
        if fixed.probes and fixed.steps:
            self.job.budget.allow(fixed.probes * fixed.steps * self.probes.operator.products)
        if strategy.steps_left < 1:
            raise OutOfMatvecsError
        if fixed.steps:
            self.evidence.depth = depth = min(fixed.steps, strategy.steps_left)
            count = min(fixed.probes or strategy.pilot_width(), strategy.steps_left // depth)
            yield from self._sample(DEEP, count)
        else:
            yield from self._deepen_pilot()
        self.piloting = False

        design = strategy.choose_design()
        if not design.is_plain:
            self.evidence.adopt(design)
            for level in range(len(design.depths)):
                for _ in self._sample(level, LEAST_SHALLOW):
                    pass  # there is no estimate until every level has samples
            yield
        while (batch := strategy.next_batch())[1] > 0:
            yield from self._sample(*batch)

    def _deepen_pilot(self) -> Iterator[None]:
        evidence, width = self.evidence, self.strategy.pilot_width()
        lanczos = self.probes.start(self._keys[DEEP], 0, width)
        while depth := self.strategy.next_pilot_depth(width):
            self._pay(width * (depth - evidence.depth))
            evidence.depth = depth
            evidence.begin(lanczos.advance(depth))
            self.strategy.trail.append((depth, evidence.hardest.summary.bias))
            yield

    def _sample(self, level: int, count: int) -> Iterator[None]:
        first = sum(block.probes for owner, block in self.evidence.blocks if owner == level)
        depth = self.evidence.depths[level]
        with closing(self._dispatcher.blocks(self._keys[level], first, count, depth)) as blocks:
            for block in blocks:
                self._pay(block.probes * depth)
                self.evidence.add(level, block)
                yield

    def _pay(self, steps: int) -> None:
        self.job.budget.spend(steps * self.probes.operator.products)
