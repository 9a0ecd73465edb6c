"""The stopping rule: where a tally stands against the tolerance."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from operator_adapters import EPS, Array, Operator

from ..._core import Request, costs, imprecision_advice
from ..._krylov import LEAST_STEPS, Integrand, Quadrature, Tridiagonals
from ..probes import Batch
from .tally import Summary, Tally


def next_depth(depth: int, step_cost: float) -> int:
    """Return the depth of the next check. The more expensive a step, the closer the checks."""
    if step_cost > costs.EXPENSIVE_STEP:
        return max(LEAST_STEPS, depth + 1, math.ceil(1.1 * depth))
    return max(LEAST_STEPS, depth + 2, math.ceil(1.25 * depth))


def cancelled_mass(integrand: Integrand, pilot: Tridiagonals, request: Request) -> float:
    """Estimate ``sum(abs(terms)) - abs(sum(terms))``, which the default tolerance counts.

    The terms are f at the Ritz values, with the request's offset spread evenly over them. After
    preconditioning they are less spread out than the true ones, which errs on the strict side.
    """
    if not request.has_default_tolerance:
        return 0.0
    offset = request.offset / request.factor / (pilot.weights.mean() or 1.0)
    with np.errstate(all="ignore"):
        signs = np.sign(integrand(np.linspace(*pilot.extremes, 64)) + offset)
        if (signs == signs[0]).all():
            return 0.0
        nodes, counts = pilot.truncated(32).spectrum()
        terms = np.nan_to_num(counts * (integrand(nodes) + offset), posinf=0.0, neginf=0.0)
    return float(abs(terms).sum() - abs(terms.sum()))


@dataclass(eq=False)
class Criterion:
    """A tally, and the tolerance that it has to meet on a matrix of `size` rows."""

    tally: Tally
    request: Request
    size: int
    #: The `cancelled_mass`, and the quadrature of the probes that the polynomials are fitted to.
    cancelled: float
    rule: Quadrature

    def add(self, batch: Batch) -> None:
        self.tally.add(batch)
        self.__dict__.pop("summary", None)

    @cached_property
    def summary(self) -> Summary:
        return self.tally.summary()

    @property
    def counts(self) -> Array:
        """The probes on each level."""
        return np.array(self.tally.counts)

    @property
    def target(self) -> float:
        return self.request.target(self.summary.result.value, self.cancelled)

    @property
    def is_met(self) -> bool:
        summary = self.summary
        return self.request.is_met(summary.result, self.size, self.cancelled, summary.fixed)

    @property
    def shortfall(self) -> float:
        """The error as a multiple of the target; zero if the criterion is met."""
        if self.is_met:
            return 0.0
        return float(self.summary.result.error) / float(self.target) if self.target else math.inf

    @property
    def fixed_share(self) -> float:
        """The least share of the target that the products' errors take, wherever the truth lies."""
        result = self.summary.result
        ends = result.value - result.below, result.value + result.above
        hopeful = max(self.request.target(end, self.cancelled) for end in ends)
        return float(self.summary.fixed) / float(hopeful) if hopeful else math.inf

    @property
    def is_reachable(self) -> bool:
        """Whether the precision of the products allows the target."""
        return self.tally.resolved and self.fixed_share < 0.95

    def aim(self, bias_stays: bool) -> float:
        """Return the target, or a little above the irreducible error if that rules the target out.

        If `bias_stays`, the probes can go no deeper, so the quadrature error is irreducible too.
        """
        floor = self.summary.fixed + (self.summary.bias if bias_stays else 0.0)
        return self.target if floor < 0.95 * self.target else 1.25 * floor

    def precision_advice(self, operator: Operator) -> str:
        """Say why rounding stands in the way, and what would help."""
        if (precision := max(self.request.product_precision, operator.precision)) > 1e3 * EPS:
            return imprecision_advice(precision)
        if operator.gram_rows is not None and not self.tally.resolved:
            return (
                "A.H @ A squares the condition number past what double precision resolves; A may "
                "be singular. Scale its rows and columns."
            )
        return (
            f"Rounding errors are larger than this tolerance. {self.request.loosening}. If the "
            "matrix is ill-conditioned, regularize it: more noise or jitter, a higher shift, "
            "better scaling."
        )
