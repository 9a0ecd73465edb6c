"""The sampling loop: probes in, a running interval out.

This is Hutchinson's estimator with Lanczos quadrature, in two stages. First a pilot block of probes
is deepened until the quadrature error is small enough, which settles the depth and shows the
spectrum. Then probes are added, each batch to the level where it helps most, until the tolerance is
met. The pilot's probes count like any others. If later probes refute the polynomials that were
fitted to the pilot, the run draws more deep probes and fits anew.
"""

import copy
import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from operator_adapters import Array

from .._core import SLQ, Estimate, OutOfMatvecsError, Request, TooCoarseError
from .._krylov import Integrand, Lanczos
from .classes.couplings import CouplingCheck
from .classes.probing import REPEATED_CLASSES, typical_variance
from .design import DEEP, LEAST_SHALLOW, MOST_LEVELS, Design, PricedDesign
from .dispatch.executors import Dispatcher, Remote, is_worth_sending
from .probes import Batch, Draw, Probes
from .recipe import Classes, Recipe
from .samples import Samples, Tracker
from .schemes import SIGNS, UNIFORM, Partition, Scheme, new_key
from .statistics.polynomials import Control
from .strategy import Strategy
from .survey import SHORT_RUN_STEPS
from .traces import Traces

#: The error of a fast approximate product may take at most this share of the tolerance.
_COARSE = 0.3


@dataclass(eq=False, repr=False)
class Run:
    """An estimate of ``tr f(A)`` for each f in `integrands`, all from the same `probes`."""

    probes: Probes
    #: Reports follow the first.
    integrands: Sequence[Integrand]
    request: Request
    #: The probes and steps that the user has set.
    fixed: SLQ
    #: Switches variance reduction on, and offers the exact traces that it may use.
    traces: Traces | None = None
    #: Replaces the constant that a plain run subtracts from f.
    control: Control | None = None
    #: The point p, below the spectrum, at which ``1 / (x - p)`` will be read from this run.
    pole: float | None = None
    #: Whether the run may well be dropped, so that its pilot should be small.
    is_trial: bool = False
    estimate: Estimate = field(init=False)

    def __post_init__(self) -> None:
        probes, request, fixed = self.probes, self.request, self.fixed
        self.dispatcher = Dispatcher(probes, request.executor)
        self._keys = [new_key(request.rng) for _ in range(MOST_LEVELS)]
        self._drawn = [0] * MOST_LEVELS
        is_differentiated = request.need.is_differentiated
        self.samples = Samples(probes.size, bool(fixed.probes), is_differentiated, self.control)
        self.tracker = Tracker(probes, self.integrands, request, self.samples, self.traces)
        widest = self.dispatcher.widest
        self.strategy = Strategy(self.tracker, fixed, widest, self.pole, self.is_trial)
        self.is_piloting, self.is_over = True, False
        #: How the probes of the first level are drawn: as Rademacher vectors, or by classes.
        self._scheme: Scheme = SIGNS
        #: The design whose levels are being started, while the estimate is still the pilot's.
        self.pending: PricedDesign | None = None
        #: The inputs and the finding of the check for strong couplings, if one was made.
        self._classes: Classes | None = None
        self._stages = self._work()

    # What the policy asks

    def advance(self) -> bool:
        """Do the next stage, and report it. Return False if the run is over."""
        request, operator = self.request, self.probes.operator
        if not self.is_over:
            request.begin(*self._stage())
            is_news = None if request.monitor.stopped else next(self._stages, None)
            if is_news is None:
                self.close()
            elif is_news:
                self._update()
                if request.executor is None:
                    request.monitor.advise(operator, request.budget.matvecs / operator.products)
                request.monitor.report(self.estimate)
        return not self.is_over

    def _stage(self) -> tuple[str, str]:
        """Return the name of what the run is doing, and the reason for it."""
        changes = "; ".join(reversed(self.request.route))
        subject = f"what is left ({changes})" if changes else "the operator"
        if self.is_piloting and not self.fixed.steps:
            return "pilot", f"it shows the spectrum and the variance of {subject}"
        if self._scheme is not SIGNS:
            return "probing by classes", f"the couplings are short in {subject}"
        if self.fixed.probes:
            return "sampling", f"method= sets the probes of {subject}"
        return "sampling", f"the tolerance needs more probes of {subject}"

    def finish(self) -> Self:
        """Run to the end."""
        with closing(self):
            while self.advance():
                pass
        return self.conclude()

    def conclude(self) -> Self:
        """Bring the count of matvecs up to date, and say why the tolerance was missed."""
        self.close()
        if self.pending:
            self.pending = None
            self.tracker.refit()
        if not self.request.monitor.stopped:
            if self.estimate.matvecs != self.request.budget.matvecs:
                self._update()
            if not self.estimate.converged:
                self.estimate._advice = self.strategy.advice()
        return self

    def close(self) -> None:
        """Free the blocks, and the copies of the operator."""
        self.is_over = True
        self._stages.close()
        self.dispatcher.close()
        self.probes.spare.clear()

    @property
    def is_undecided(self) -> bool:
        """Whether the run has yet to choose its levels."""
        return not (self.is_over or self.pending) and len(self.samples.batches) == 1

    @property
    def wants_deeper_pilot(self) -> bool:
        """Whether the next stage will deepen the pilot, as classes may ask after it had ended."""
        is_open = self.is_undecided and not self.fixed.steps
        return is_open and self.strategy.next_pilot_depth(self.tracker.pilot.probes) > 0

    @property
    def has_forecast(self) -> bool:
        """Whether the run has seen enough for its forecast to mean something."""
        return not self.is_piloting or self.samples.depth >= SHORT_RUN_STEPS

    def forecast(self) -> float:
        """Return the nominal nanoseconds still to spend; infinite if none will be enough."""
        return self.pending.cost / 2 if self.pending else self.strategy.forecast(self.is_piloting)

    def is_within_budget(self) -> bool:
        """Say whether the tolerance may yet be met."""
        if self.is_over:
            return self.estimate.converged
        affordable = self.strategy.steps_left * self.probes.step_cost()
        return self.is_piloting or self.samples.design.is_plain or self.forecast() <= affordable

    def use_mean(self) -> None:
        """Refine a finished single-level run with the exact ``tr(A)`` as a free control variate."""
        criterion = self.tracker.criteria[0]
        can_fit = len(self.tracker.leftovers(criterion)) > 1 and self.samples.depth > 1
        if self.samples.design.is_plain and can_fit and not self.request.monitor.stopped:
            self.tracker.refit()
            self.tracker.adopt(Design(exact_degree=1))
            self._update()
            self.conclude()

    def relax(self, share: float) -> None:
        """Judge the finished run by a larger `share` of the tolerance than it aimed for."""
        if not (self.estimate.converged or self.request.monitor.stopped):
            for criterion in self.tracker.criteria:
                criterion.request = replace(criterion.request, share=share)
            self._update()
            self.conclude()

    def recipe(self) -> Recipe:
        """Return the choices that the finished run has made."""
        samples, criterion = self.samples, self.tracker.criteria[0]
        return Recipe(
            [batch.draw for batch in samples.batches],
            samples.fitted,
            samples.design,
            self._classes if samples.design.classes > 1 else None,
            self._pilot_error(samples.design),
            criterion.summary.sampling,
            samples.seen,
            criterion.tally.control,
            criterion.tally.skips_uniform,
        )

    def recipe_for_update(self) -> Recipe:
        """Return the choices that a run on a nearby operator should repeat."""
        return self.recipe()

    def _pilot_error(self, design: Design) -> float:
        """Return the sampling error of the pilot alone, given the exact traces of `design`."""
        batches, degree = self.samples.batches[:1], design.exact_degree
        pilot = replace(self.samples, batches=batches, fitted=1, design=Design(), frozen=None)
        criterion = pilot.criterion(self.tracker.integrands[0], self.request)
        assert criterion.rule.column is not None
        leftover = pilot.fitter(degree).leftovers(criterion.rule.column)[degree]
        return criterion.summary.sampling * math.sqrt(leftover)

    # The loop

    def _update(self) -> None:
        if self.pending:  # the estimate from before still holds
            self.estimate = copy.copy(self.estimate)
            self.estimate.matvecs = self.request.budget.matvecs
            return
        criteria = self.tracker.criteria
        converged = all(criterion.is_met for criterion in criteria)
        self.request.monitor.target = self.request.factor * criteria[0].target
        is_in_doubt = self.request.distortion and not converged
        if is_in_doubt and (share := max(each.fixed_share for each in criteria)) > _COARSE:
            raise TooCoarseError(share)
        partition = getattr(self._scheme, "name", "")
        self.estimate = self.samples.describe(criteria[0], converged, partition)

    def _work(self) -> Generator[bool, None, None]:
        """Do the run, pausing after each stage and saying whether there is anything to report."""
        fixed, strategy, samples = self.fixed, self.strategy, self.samples
        if fixed.probes and fixed.steps:
            self.request.budget.allow(fixed.probes * fixed.steps * self.probes.operator.products)
        if strategy.steps_left < 1:
            raise OutOfMatvecsError
        if fixed.steps:
            samples.depth = min(fixed.steps, strategy.steps_left)
            affordable = strategy.steps_left // samples.depth
            count = min(fixed.probes or strategy.pilot_width(), affordable)
            yield from self._sample(DEEP, count, strategy.pilot_scheme(count))
            self.is_piloting = False
        else:
            yield from self._deepen_pilot()

        yield from self._sample_levels(strategy.choose())
        while self.tracker.is_refuted:
            self.tracker.is_refuted, self.pending = False, None
            count = min(strategy.pilot_width(), strategy.steps_left // samples.depth)
            yield from self._sample(DEEP, count, UNIFORM)
            self.tracker.refit()
            yield from self._sample_levels(strategy.choose() if count else PricedDesign())

    def _deepen_pilot(self) -> Iterator[bool]:
        strategy = self.strategy
        self._drawn[DEEP] = width = strategy.pilot_width()
        pilot = Draw(DEEP, self._keys[DEEP], 0, width, 0, strategy.pilot_scheme(width))
        lanczos = self._start_pilot(pilot)
        while True:
            if depth := strategy.next_pilot_depth(width):
                self._advance_pilot(lanczos, pilot._replace(depth=depth))
                strategy.checks.append((depth, self.tracker.hardest.summary.bias))
            elif not self.is_piloting:
                return
            # The policy may now find classes to probe, which can want a deeper pilot.
            self.is_piloting &= bool(depth)
            yield bool(depth)

    def _start_pilot(self, pilot: Draw) -> Lanczos:
        """Begin the pilot's recurrence, which stays in this process since it is resumed often."""
        probes = self.probes
        if is_worth_sending(probes.operator, self.dispatcher.executor):
            probes = replace(probes, operator=Remote(self.dispatcher))
        return probes.start(pilot.key, 0, pilot.probes, pilot.scheme)

    def _advance_pilot(self, lanczos: Lanczos, pilot: Draw) -> None:
        """Take the pilot's recurrence to its new depth, and start the estimate afresh from it."""
        self._pay(pilot.probes * (pilot.depth - self.samples.depth))
        self.samples.depth = pilot.depth
        self.tracker.begin(Batch(pilot, lanczos.advance(pilot.depth)))

    def _sample_levels(self, priced: PricedDesign) -> Iterator[bool]:
        """Sample the levels of `priced` until the run is over or their fit is refuted."""
        tracker, strategy = self.tracker, self.strategy
        self._scheme = SIGNS
        while priced.partition and not (yield from self._probe_by_classes(priced)):
            if tracker.is_refuted:
                return
            self.pending, self._scheme = None, SIGNS
            tracker.refit()
            yield False  # the forecast has risen, and another route may now be cheaper
            priced = strategy.choose()
        if not priced.design.is_plain:
            self.pending = priced
            if not priced.partition:
                tracker.adopt(priced.design)
            first_level = 1 if priced.partition else 0  # classes have sampled level 0 already
            for level in range(first_level, len(priced.design.depths)):
                if not tracker.is_refuted:
                    list(self._sample(level, LEAST_SHALLOW))  # with no pause to report
            self.pending = None
            yield True
        while not tracker.is_refuted and (batch := strategy.next_batch())[1] > 0:
            yield from self._sample(*batch)

    def _probe_by_classes(self, priced: PricedDesign) -> Generator[bool, None, bool]:
        """Try the partition of `priced`, and probe all its classes if it proves good enough."""
        assert priced.partition is not None
        tracker, probing, criterion = self.tracker, self.strategy.probing, self.tracker.hardest
        index = tracker.criteria.index(criterion)
        self.pending = priced
        key = new_key(self.request.rng)
        couplings = CouplingCheck(tracker, criterion, priced, key, self.dispatcher)
        partition = priced.partition.build(0)

        deviations = yield from self._repeat_classes(priced.design, partition, index)
        if not probing.accepts(priced, typical_variance(deviations, partition.classes), True):
            return False
        partitions = partition, priced.partition.build(1)
        apart, unseen, is_irregular = yield from couplings.mend(*partitions)
        mended = partition.setting_apart(apart)
        self._classes = Classes(priced, partitions, key, apart, is_irregular)
        design = priced.design._replace(classes=mended.classes, unseen=unseen)
        if mended is partition:
            tracker.adopt(design)
        else:
            deviations = yield from self._repeat_classes(design, mended, index)
        variance = mended.classes * np.mean(deviations**2) + couplings.variance(unseen)
        # If the check found irregular couplings, weaker ones that it cannot detect may gather in a
        # few classes too. A sample of the classes could miss those, so every class is probed twice.
        cycles = 2 if is_irregular and not priced.partition.follows_graph else 1
        rest = cycles * mended.classes - self._drawn[0]
        needed = rest * design.depths[0] + LEAST_SHALLOW * sum(design.depths[1:])
        is_affordable = needed <= self.strategy.steps_left
        if not probing.accepts(priced, variance if is_affordable else math.inf, is_typical=False):
            return False
        yield from self._sample(0, rest)
        return not tracker.is_refuted

    def _repeat_classes(
        self, design: Design, partition: Partition, index: int
    ) -> Generator[bool, None, Array]:
        """Probe the first few classes twice, and return their deviations for criterion `index`."""
        self._scheme = partition
        count = min(REPEATED_CLASSES, partition.classes)
        if 2 * count * design.depths[0] > self.strategy.steps_left:
            return np.full(1, np.inf)
        self.tracker.refit()
        self.tracker.adopt(design._replace(classes=partition.classes))
        for _ in range(2):
            self._keys[0], self._drawn[0] = new_key(self.request.rng), 0
            yield from self._sample(0, count)
            if self.tracker.is_refuted:
                return np.full(1, np.inf)
        moments = self.tracker.criteria[index].tally.classes
        assert moments is not None
        return moments.deviations()

    def _sample(self, level: int, count: int, scheme: Scheme | None = None) -> Iterator[bool]:
        scheme = scheme or (self._scheme if level == 0 else SIGNS)
        first, depth = self._drawn[level], self.samples.depths[level]
        self._drawn[level] += count
        yield from self._draw(Draw(level, self._keys[level], first, count, depth, scheme))

    def _draw(self, draw: Draw) -> Iterator[bool]:
        if draw.probes * draw.depth * self.probes.operator.products > self.request.budget.left:
            raise OutOfMatvecsError
        with closing(self.dispatcher.batches(draw)) as batches:
            for batch in batches:
                self._pay(batch.draw.probes * draw.depth)
                self.tracker.add(batch)
                yield True
                if self.tracker.is_refuted:
                    return

    def _pay(self, steps: int) -> None:
        self.request.budget.spend(steps * self.probes.operator.products)
