"""All that the probes of one run have shown, from which any trace can be read.

It holds only numbers: no operator, and nothing that refers to one.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from operator_adapters import EPS, Array

from .._core import Bracket, Estimate, Request
from .._krylov import Integrand, Quadrature, Tridiagonals
from .design import Design
from .statistics.polynomials import Control, Fitter, constant_control
from .statistics.stopping import Criterion, cancelled_mass
from .statistics.tally import DEEP, Batch, Summary, Tally


@dataclass
class Samples:
    """The batches of a run, the levels that they belong to, and the exact traces beside them."""

    size: int
    #: Whether the user chose the number of probes.
    is_fixed: bool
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
    #: Whether a gradient will weigh the probes as the value does.
    is_differentiated: bool = False

    @property
    def pilot(self) -> Tridiagonals:
        return self.batches[0].block

    @property
    def depths(self) -> list[int]:
        """The steps for a probe of each level."""
        return [*self.design.depths, self.depth]

    def restart(self, frozen: Tridiagonals | None = None) -> None:
        """Go back to a single level, and fit to all the deep probes, or else to `frozen`."""
        self.batches = [batch for batch in self.batches if batch.level == DEEP]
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

    def informed(self, integrand: Integrand) -> Integrand:
        """Tell `integrand` where the spectrum lies: by the pilot, and any probes that refute it."""
        if not integrand.needs_support:
            return integrand
        # Deflated probes cannot see the eigenvalues that were projected out, so the support from
        # the run before deflation is kept.
        low, high = (self.control and integrand.support) or self.pilot.support
        for batch in self.batches:
            if not is_within(block := batch.block, (low, high)):
                low, high = min(low, block.support[0]), max(high, block.support[1])
        return replace(integrand, support=(low, high))

    def _control(self, column: Array | None) -> Control:
        design = self.design
        if self.control is not None:
            return self.control
        if column is not None and design.is_plain:
            return constant_control(column[0].mean(), Bracket(column[0].mean() * self.size))
        if column is not None:
            return self.fitter(design.degrees[-1]).control(column, design.degrees, self.powers)
        return constant_control(0.0, Bracket(0.0))

    def tally(self, integrand: Integrand, rule: Quadrature, confidence: float) -> Tally:
        """Count every batch for an informed `integrand`, given its `rule` on `seen`."""
        control, is_deflated = self._control(rule.column), self.control is not None
        tally = Tally(integrand, control, confidence, self.design, self.is_fixed, is_deflated)
        tally.prefers_signs = self.is_differentiated
        tally.is_unbounded = integrand.is_unbounded(self.pilot)
        tally.add(self.batches[0], rule if self.fitted == 1 and self.frozen is None else None)
        for batch in _merged(self.batches[1:]):
            tally.add(batch)
        return tally

    def describe(self, criterion: Criterion, converged: bool, partition: str = "") -> Estimate:
        """Return the estimate that `criterion` holds, with the route in words."""
        words = self.design.words(criterion.tally.counts, self.depth, partition)
        return criterion.request.estimate(criterion.summary.result, converged, words)

    def _whole_tally(self, integrand: Integrand, request: Request) -> Tally:
        integrand = self.informed(integrand)
        return self.tally(integrand, integrand.integrate(self.seen), request.confidence)

    def summary(self, integrand: Integrand, request: Request) -> Summary:
        """Return any trace with its error by source."""
        return self._whole_tally(integrand, request).summary()

    def estimate(self, integrand: Integrand, request: Request) -> Estimate:
        """Return the estimate of any trace, at no cost in matvecs."""
        tally = self._whole_tally(integrand, request)
        cancelled = cancelled_mass(tally.integrand, self.pilot, request)
        criterion = Criterion(tally, request, self.size, cancelled)
        return self.describe(criterion, criterion.is_met)

    def to_data(self) -> dict[str, Any]:
        """Return the samples of probes that were not deflated, as built-in types and arrays."""
        data = {
            name: getattr(self, name) for name in ("size", "is_fixed", "fitted", "powers", "depth")
        }
        batches = [batch._asdict() | {"block": asdict(batch.block)} for batch in self.batches]
        return data | {"design": self.design._asdict(), "batches": batches}

    @staticmethod
    def from_data(data: dict[str, Any]) -> "Samples":
        batches = []
        for batch in data["batches"]:
            # Format 1 has two more arrays in each block, which are empty.
            arrays = (batch["block"][name] for name in ("alpha", "beta", "weights"))
            batches.append(Batch(**batch | {"block": Tridiagonals(*arrays)}))
        return replace(Samples(**data), design=Design(**data["design"]), batches=batches)


def _merged(batches: list[Batch]) -> Iterator[Batch]:
    """Join the batches that continue one another, which is quicker to read."""

    def kind(batch: Batch) -> tuple[int, int, bool]:
        return batch.level, batch.block.steps, batch.uniform

    runs: list[list[Batch]] = []
    for batch in sorted(batches, key=kind):
        last = runs[-1][-1] if runs else None
        if last and kind(last) == kind(batch) and last.first + last.block.probes == batch.first:
            runs[-1].append(batch)
        else:
            runs.append([batch])
    for run in runs:
        yield run[0]._replace(block=Tridiagonals.joined([batch.block for batch in run]))


def is_within(block: Tridiagonals, support: tuple[float, float] | None) -> bool:
    """Say whether the Ritz values of `block` lie in `support`, to rounding."""
    if support is None:
        return True
    slack = 1e3 * EPS * max(map(abs, support))
    return support[0] - slack <= block.extremes[0] and block.extremes[1] <= support[1] + slack
