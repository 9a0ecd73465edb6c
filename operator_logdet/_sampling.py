"""The sampling loop: probes in, a running interval out.

A run has two stages. A pilot block is deepened until the quadrature error is small enough, which
settles the depth and shows the spectrum. Then probes are added, each batch to the level where it
helps most, until the tolerance is met. The pilot's probes count like any others. If later ones
refute the polynomials that were fitted to it, the run looks again and fits anew.
"""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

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
        self._drawn = [0] * len(self._keys)
        self.evidence = Evidence(probes, integrands, job, fixed, traces, control, pole)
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
        fixed, strategy, evidence = self.fixed, self.strategy, self.evidence
        if fixed.probes and fixed.steps:
            self.job.budget.allow(fixed.probes * fixed.steps * self.probes.operator.products)
        if strategy.steps_left < 1:
            raise OutOfMatvecsError
        if fixed.steps:
            evidence.depth = depth = min(fixed.steps, strategy.steps_left)
            count = min(fixed.probes or strategy.pilot_width(), strategy.steps_left // depth)
            yield from self._sample(DEEP, count, strategy.needs_uniform(count))
        else:
            yield from self._deepen_pilot()
        self.piloting = False

        yield from self._sample_levels()
        while evidence.is_refuted:
            count = min(strategy.pilot_width(), strategy.steps_left // evidence.depth)
            evidence.is_refuted = False
            yield from self._sample(DEEP, count, uniform=True)
            evidence.refit()
            yield from self._sample_levels(may_split=count > 0)

    def _sample_levels(self, may_split: bool = True) -> Iterator[None]:
        """Choose the levels, and sample them until the run is over or their fit is refuted."""
        evidence, strategy = self.evidence, self.strategy
        design = strategy.choose_design()
        if may_split and not design.is_plain:
            evidence.adopt(design)
            for level in range(len(design.depths)):
                for _ in () if evidence.is_refuted else self._sample(level, LEAST_SHALLOW):
                    pass  # there is no estimate until every level has samples
            yield
        while not evidence.is_refuted and (batch := strategy.next_batch())[1] > 0:
            yield from self._sample(*batch)

    def _deepen_pilot(self) -> Iterator[None]:
        evidence, width = self.evidence, self.strategy.pilot_width()
        uniform = self.strategy.needs_uniform(width)
        lanczos = self.probes.start(self._keys[DEEP], 0, width, uniform)
        self._drawn[DEEP] = width
        while depth := self.strategy.next_pilot_depth(width):
            self._pay(width * (depth - evidence.depth))
            evidence.depth = depth
            evidence.begin(replace(lanczos.advance(depth), uniform=uniform))
            self.strategy.trail.append((depth, evidence.hardest.summary.bias))
            yield

    def _sample(self, level: int, count: int, uniform: bool = False) -> Iterator[None]:
        first, depth = self._drawn[level], self.evidence.depths[level]
        self._drawn[level] += count
        blocks = self._dispatcher.blocks(self._keys[level], first, count, depth, uniform)
        with closing(blocks):
            for block in blocks:
                self._pay(block.probes * depth)
                self.evidence.add(level, replace(block, uniform=uniform))
                yield
                if self.evidence.is_refuted:
                    return

    def _pay(self, steps: int) -> None:
        self.job.budget.spend(steps * self.probes.operator.products)
