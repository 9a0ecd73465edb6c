"""All that the probes of one run have shown, and the running estimates that are read from it.

Two things are assumed from the pilot: the range of the spectrum, and polynomials fitted on that
range. Every later batch, and every exact trace, is held against both.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from operator_adapters import EPS, Array

from .._core import Bracket, Estimate, Request
from .._krylov import Integrand, Quadrature, Tridiagonals
from .design import DEEP, DEPTH_RATIO, SHALLOW_DEPTHS, Design
from .probes import Batch, Draw, Probes, gathered, joined
from .schemes import SIGNS, UNIFORM
from .statistics.polynomials import Control, Fitter, Polynomial, constant_control
from .statistics.stopping import Criterion, cancelled_mass
from .statistics.tally import Tally
from .traces import Traces

#: The cancellation among the terms is estimated anew only until the pilot reaches this depth,
#: because more steps hardly change it.
_CANCELLATION_STEPS = 32
#: The highest degree of an exact trace.
_EXACT_DEGREE = 8


@dataclass
class Samples:
    """The batches of a run, their levels and its exact traces, from which any trace can be read.

    It holds only numbers: no operator, and nothing that refers to one.
    """

    size: int
    #: Whether the user chose the number of probes.
    is_fixed: bool
    #: Whether a gradient will weigh the probes as the value does.
    is_differentiated: bool = False
    #: Replaces the constant that a plain design subtracts from f, if the probes are deflated.
    control: Control | None = None
    #: The batches in the order of drawing. The first is the pilot.
    batches: list[Batch] = field(default_factory=list)
    #: The number of leading batches that the polynomials are fitted to.
    fitted: int = 1
    design: Design = field(default_factory=Design)
    #: The exact traces of the powers of the operator, mapped to the domain of the fit.
    powers: Array = field(default_factory=lambda: np.zeros(0))
    #: The steps that the next deep probe takes.
    depth: int = 0
    #: Another operator's probes to fit to, in place of these, so that the polynomials stay fixed.
    frozen: Tridiagonals | None = None

    @property
    def pilot(self) -> Tridiagonals:
        return self.batches[0].block

    @property
    def depths(self) -> list[int]:
        """The steps for a probe of each level."""
        return [*self.design.depths, self.depth]

    def restart(self, frozen: Tridiagonals | None = None) -> None:
        """Go back to a single level, and fit to all the deep probes, or else to `frozen`."""
        self.batches = [batch for batch in self.batches if batch.draw.level == DEEP]
        self.fitted, self.design, self.frozen = len(self.batches), Design(), frozen
        self.__dict__.pop("seen", None)
        self.__dict__.pop("_fitter", None)

    @cached_property
    def seen(self) -> Tridiagonals:
        """The probes that the polynomials are fitted to."""
        if self.frozen is not None:
            return self.frozen
        batches = self.batches[: self.fitted]
        return Tridiagonals.joined([batch.block.truncated(self.pilot.steps) for batch in batches])

    def fitter(self, degree: int) -> Fitter:
        """Return the fits up to at least `degree`."""
        if "_fitter" not in vars(self) or self._fitter.degree < degree:
            self._fitter: Fitter = Fitter(self.seen, degree)
        return self._fitter

    def _informed(self, integrand: Integrand) -> Integrand:
        """Tell `integrand` where the spectrum lies: by the pilot, and any probes that refute it."""
        if not integrand.needs_support:
            return integrand
        # Deflated probes cannot see the eigenvalues that were projected out, so the support from
        # the run before deflation is kept.
        low, high = (self.control and integrand.support) or self.pilot.support
        for _, block in self.batches:
            if not _is_within(block, (low, high)):
                low, high = min(low, block.support[0]), max(high, block.support[1])
        return replace(integrand, support=(low, high))

    def _control(self, column: Array | None) -> Control:
        if self.control is not None:
            return self.control
        if column is None or self.design.is_plain:
            mean = 0.0 if column is None else column[0].mean()
            return constant_control(mean, Bracket(mean * self.size))
        degrees = self.design.degrees
        return self.fitter(degrees[-1]).control(column, degrees, self.powers)

    def criterion(
        self,
        integrand: Integrand,
        request: Request,
        cancelled: float = 0.0,
        rule: Quadrature | None = None,
    ) -> Criterion:
        """Count every batch for `integrand`, whose `rule` on `seen` may be known already."""
        integrand = self._informed(integrand)
        rule = rule or integrand.integrate(self.seen)
        tally = Tally(
            integrand,
            self._control(rule.column),
            request.confidence,
            self.design,
            self.is_fixed,
            is_deflated=self.control is not None,
            is_unbounded=integrand.is_unbounded(self.pilot),
            prefers_signs=self.is_differentiated,
        )
        tally.add(self.batches[0], rule if self.fitted == 1 and self.frozen is None else None)
        # Batches that continue one another are quicker to read as one.
        rest = sorted(self.batches[1:], key=_kind)
        for batch in gathered(joined(draw for draw, _ in rest), (block for _, block in rest)):
            tally.add(batch)
        return Criterion(tally, request, self.size, cancelled, rule)

    def describe(self, criterion: Criterion, converged: bool, partition: str = "") -> Estimate:
        """Return the estimate that `criterion` holds, with the route in words."""
        words = self.design.words(criterion.tally.counts, self.depth, partition)
        return criterion.request.estimate(criterion.summary.result, converged, words)

    def estimate(self, integrand: Integrand, request: Request) -> Estimate:
        """Return the estimate of any trace, at no cost in matvecs."""
        cancelled = cancelled_mass(integrand, self.pilot, request)
        criterion = self.criterion(integrand, request, cancelled)
        return self.describe(criterion, criterion.is_met)

    def to_data(self) -> dict[str, Any]:
        """Return the samples of probes that were not deflated, as built-in types and arrays."""
        names = "size", "is_fixed", "fitted", "powers", "depth"
        data = {name: getattr(self, name) for name in names}
        batches = [
            {"level": level, "first": first, "block": asdict(block), "uniform": scheme is UNIFORM}
            for (level, _, first, _, _, scheme), block in self.batches
        ]
        return data | {"design": self.design._asdict(), "batches": batches}

    @staticmethod
    def from_data(data: dict[str, Any]) -> "Samples":
        """Return samples that can be read, but not drawn again: keys and classes are not stored."""
        batches = []
        for batch in data["batches"]:
            # Format 1 has two more arrays in each block, which are empty.
            block = Tridiagonals(*(batch["block"][name] for name in ("alpha", "beta", "weights")))
            scheme = UNIFORM if batch.get("uniform") else SIGNS
            draw = Draw(batch["level"], 0, batch["first"], block.probes, block.steps, scheme)
            batches.append(Batch(draw, block))
        return replace(Samples(**data), design=Design(**data["design"]), batches=batches)


def _kind(batch: Batch) -> tuple[int, int, bool]:
    return batch.draw.level, batch.draw.depth, batch.draw.scheme is UNIFORM


def _is_within(block: Tridiagonals, support: tuple[float, float] | None) -> bool:
    """Say whether the Ritz values of `block` lie in `support`, to rounding."""
    if support is None:
        return True
    slack = 1e3 * EPS * max(map(abs, support))
    return support[0] - slack <= block.extremes[0] and block.extremes[1] <= support[1] + slack


@dataclass(eq=False)
class Tracker:
    """The `samples` of a run, and a running `Criterion` for each integrand."""

    probes: Probes
    integrands: Sequence[Integrand]
    request: Request
    samples: Samples
    traces: Traces | None
    criteria: list[Criterion] = field(default_factory=list)
    #: Whether a design had to be given up, so that it is time for a new fit.
    is_refuted: bool = False
    _cancelled: list[float] = field(default_factory=list)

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
        self._count()

    def _count(self) -> None:
        """Update each integrand's range of the spectrum, and count all the batches again."""
        pairs = zip(self.integrands, self._cancelled, strict=True)
        self.criteria = [self.samples.criterion(f, self.request, mass) for f, mass in pairs]
        self.integrands = [criterion.tally.integrand for criterion in self.criteria]

    def adopt(self, design: Design) -> None:
        """Split each trace into the levels of `design`, unless the exact traces refute the fit."""
        assert self.traces is not None
        fitter = self.samples.fitter(design.degrees[-1])
        self.samples.powers = self.traces.powers(design.exact_degree, *fitter.domain)
        self.is_refuted = not fitter.agrees_with(self.samples.powers)
        if not self.is_refuted:
            self.samples.design = design
            self.criteria = [
                self.samples.criterion(old.tally.integrand, self.request, old.cancelled, old.rule)
                for old in self.criteria
            ]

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
        elif not _is_within(batch.block, self.integrands[0].support):
            self._count()
        else:
            for criterion in self.criteria:
                criterion.add(batch)

    @property
    def ladder(self) -> list[int]:
        """The depths of shallow random probes whose variance the pilot can measure."""
        return [depth for depth in SHALLOW_DEPTHS if DEPTH_RATIO * depth <= self.pilot.steps]

    def leftovers(self, criterion: Criterion, depth: int = 0) -> Array:
        """Return the share of the variance that a polynomial of each degree would leave.

        The degrees reach those of the exact traces, of the ladder, and of probes of `depth` steps.
        """
        column = criterion.rule.column
        if column is None or not self.traces:
            return np.ones(1)
        degrees = (2 * steps for steps in (*self.ladder, depth))
        degree = max(min(_EXACT_DEGREE, self.pilot.steps // 2), *degrees)
        return self.samples.fitter(degree).leftovers(column)

    def fit(self, criterion: Criterion, degree: int) -> Polynomial:
        """Return the polynomial of `degree` that is nearest to the criterion's f."""
        assert criterion.rule.column is not None
        return self.samples.fitter(degree).fit(criterion.rule.column, degree)
