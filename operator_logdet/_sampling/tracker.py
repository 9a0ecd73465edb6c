"""Keeping a run's estimates up to date, and acting on whatever contradicts them.

Two things are assumed from the pilot: the range of the spectrum, and polynomials fitted on that
range. Every later batch, and every exact trace, is held against both.
"""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from operator_adapters import Array

from .._core import Request
from .._krylov import Integrand, Quadrature, Tridiagonals
from .design import Design, shallow_depths
from .probes import Probes
from .samples import Samples, is_within
from .statistics.polynomials import Polynomial
from .statistics.stopping import Criterion, cancelled_mass
from .statistics.tally import Batch
from .traces import Traces

#: The cancellation among the terms is estimated anew only until the pilot reaches this depth,
#: because more steps hardly change it.
_CANCELLATION_STEPS = 32
#: The highest degree of an exact trace.
_EXACT_DEGREE = 8


class Tracker:
    """The `samples` of a run, and a running `Criterion` for each integrand."""

    def __init__(
        self,
        probes: Probes,
        integrands: Sequence[Integrand],
        request: Request,
        samples: Samples,
        traces: Traces | None,
    ) -> None:
        self.probes, self.integrands, self.request = probes, integrands, request
        self.samples, self.traces = samples, traces
        #: Whether a design had to be given up, so that it is time for a new fit.
        self.is_refuted = False
        self.criteria: list[Criterion] = []
        self._rules: list[Quadrature] = []
        self._cancelled: list[float] = []

    @property
    def pilot(self) -> Tridiagonals:
        return self.samples.pilot

    @property
    def hardest(self) -> Criterion:
        """The criterion that is farthest from being met."""
        return max(self.criteria, key=attrgetter("shortfall"))

    def begin(self, pilot: Batch) -> None:
        """Start afresh from `pilot`."""
        if not self.samples.batches or self.pilot.steps < _CANCELLATION_STEPS:
            self._cancelled = [
                cancelled_mass(f, pilot.block, self.request) for f in self.integrands
            ]
        self.samples.batches = [pilot]
        self.refit()

    def refit(self, frozen: Tridiagonals | None = None) -> None:
        """Go back to a single level, and fit to all the deep probes, or else to `frozen`."""
        self.samples.restart(frozen)
        self._inform()

    def _inform(self) -> None:
        """Update each integrand's range of the spectrum, and count all the batches again."""
        self.integrands = list(map(self.samples.informed, self.integrands))
        self._rules = [integrand.integrate(self.samples.seen) for integrand in self.integrands]
        self._count()

    def _count(self) -> None:
        samples, request = self.samples, self.request
        self.criteria = [
            Criterion(samples.tally(f, rule, request.confidence), request, samples.size, cancelled)
            for f, rule, cancelled in zip(
                self.integrands, self._rules, self._cancelled, strict=True
            )
        ]

    def adopt(self, design: Design) -> None:
        """Split each trace into the levels of `design`, unless the exact traces refute the fit."""
        assert self.traces is not None
        fitter = self.samples.fitter(design.degrees[-1])
        self.samples.powers = self.traces.powers(design.exact_degree, *fitter.domain)
        self.is_refuted = not fitter.agrees_with(self.samples.powers)
        if not self.is_refuted:
            self.samples.design = design
            self._count()

    def add(self, batch: Batch) -> None:
        """Count `batch`, or fit anew if its Ritz values lie outside the range that was assumed."""
        samples, degree = self.samples, self.samples.design.degrees[-1]
        if not samples.batches:
            self.begin(batch)
            return
        samples.batches.append(batch)
        if degree and not samples.fitter(degree).domain.holds(batch.block, degree):
            self.refit()
            self.is_refuted = True
        elif not is_within(batch.block, self.integrands[0].support):
            self._inform()
        else:
            for criterion in self.criteria:
                criterion.add(batch)

    @property
    def ladder(self) -> list[int]:
        """The depths on offer for shallow random probes."""
        return shallow_depths(self.pilot.steps) if self.traces else []

    def leftovers(self, criterion: Criterion, depth: int = 0) -> Array:
        """Return the share of the variance that a polynomial of each degree would leave.

        The degrees reach those of the exact traces, of the ladder, and of probes of `depth` steps.
        """
        column = self._rules[self.criteria.index(criterion)].column
        if column is None or not self.traces:
            return np.ones(1)
        degrees = (2 * steps for steps in (*self.ladder, depth))
        degree = max(min(_EXACT_DEGREE, self.pilot.steps // 2), *degrees)
        return self.samples.fitter(degree).leftovers(column)

    def fit(self, criterion: Criterion, degree: int) -> Polynomial:
        """Return the polynomial of `degree` that is nearest to the criterion's f."""
        column = self._rules[self.criteria.index(criterion)].column
        assert column is not None
        return self.samples.fitter(degree).fit(column, degree)
