"""Adding up the parts of a structured operator: a multiple, a product, a Kronecker product."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import attrgetter
from typing import NamedTuple

from operator_adapters._protocol import Operator, Parts

from ._checks import adapt
from ._errors import NotHermitianError, NotPositiveDefiniteError, OutOfMatvecsError
from ._estimate import Bracket, Estimate
from ._job import Job, Monitor

#: Solves one part, given the operator, its job and the method.
Solver = Callable[[Operator, Job, str], Estimate]

#: "iterative" estimates more parts than this together, since their errors would add up.
_MOST_ESTIMATED_PARTS = 4


def by_parts(
    parts: Parts, size: int, job: Job, method: str, solve: Solver, absolute: bool
) -> Estimate | None:
    """Return the sum over the parts, or None if the general route must be taken."""
    if not (absolute or parts.keeps_definite):
        return None
    if len(parts.terms) == 1:
        ratio = math.exp(-parts.constant / size)
        inner = job.transformed(parts.name, parts.constant, ratio, ratio)
        return solve(adapt(parts.terms[0][1], job), inner, method)
    if job.low or job.high:
        return None  # bounds on the whole say nothing of a factor
    if method == "iterative" and len(parts.terms) > _MOST_ESTIMATED_PARTS:
        return None
    try:
        return _Sum(parts, size, job, method, solve).estimate()
    except (NotPositiveDefiniteError, NotHermitianError):
        if absolute or all(repeats == 1 for repeats, _ in parts.terms):
            raise
        return None  # two negative definite factors have a positive definite Kronecker product


class _Solved(NamedTuple):
    """One part's contribution to the sum, its own estimate, and why that missed its tolerance."""

    bracket: Bracket
    estimate: Estimate
    advice: str

    @property
    def error(self) -> float:
        return self.bracket.error

    @property
    def is_exact(self) -> bool:
        return self.estimate.method.startswith("exact")


class _Sum:
    """Several parts, each with an equal share of the tolerance and of the chance of a miss."""

    def __init__(self, parts: Parts, size: int, job: Job, method: str, solve: Solver) -> None:
        self.name, self.size, self.job, self.method, self.solve = (
            parts.name,
            size,
            job,
            method,
            solve,
        )
        self.terms = [(repeats, adapt(part, job)) for repeats, part in parts.terms]

    def _part(self, index: int, offset: float) -> _Solved:
        """Solve a part, taking the rest of the user's answer to be `offset`."""
        (repeats, operator), job, count = self.terms[index], self.job, len(self.terms)
        inner = replace(
            job,
            confidence=1 - (1 - job.confidence) / count,
            share=job.share / count,
            offset=offset,
            factor=job.factor * repeats,
            monitor=Monitor(),  # a part's running estimate is not one of the whole
            route=(),
        )
        # A factor that is repeated is far smaller than the whole, so it may always be factorized.
        method = "auto" if repeats > 1 and self.method == "iterative" else self.method
        with job.budget.portion(count - index):
            result = self.solve(operator, inner, method)
        sides = result - offset, result - result.interval[0], result.interval[1] - result
        bracket = Bracket(*(side / job.factor for side in sides))
        return _Solved(bracket, result, "" if result.converged else inner.monitor.advice)

    def _total(self, solved: list[_Solved]) -> tuple[Bracket, bool]:
        """Return the sum, and whether it meets the tolerance."""
        total = reduce(Bracket.plus, (part.bracket for part in solved))
        rounding = sum(part.error for part in solved if part.is_exact)
        return total, self.job.is_met(total, self.size, rounding=rounding)

    def estimate(self) -> Estimate:
        job, count, by_error = self.job, len(self.terms), attrgetter("error")
        solved = [self._part(index, 0.0) for index in range(count)]
        total, met = self._total(solved)
        if not met:
            # The parts cancel. Hold each to its share of the tolerance for the whole.
            for index, part in enumerate(solved):
                improvable = part.estimate.converged and not part.is_exact
                if improvable and part.error > job.target(total.value) / count:
                    rest = job.offset + job.factor * (total.value - part.bracket.value)
                    with suppress(OutOfMatvecsError):
                        solved[index] = min(self._part(index, rest), part, key=by_error)
            total, met = self._total(solved)
        # The default tolerance counts what cancels, which only the parts have seen.
        met |= job.has_default_tolerance and all(part.estimate.converged for part in solved)
        job.monitor.advice = max(solved, key=by_error).advice or "The parts cancel. Pass atol."
        routes = " | ".join(list(dict.fromkeys(part.estimate.method for part in solved))[:3])
        return job.estimate(total, met, f"{self.name} of {count} parts ({routes})")
