"""Adding up the parts of a structured operator: a multiple, a product, a Kronecker product.

Parts that are solved exactly cost no tolerance, but k that are sampled take about k times the
work of sampling them together, unless each is much better conditioned than the whole. So a split
is made at once only where it is sure to pay. Otherwise it is a step that the policy may take.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import attrgetter
from typing import NamedTuple, TypeAlias

from operator_adapters import Operator, Parts

from .._core import (
    Bracket,
    Estimate,
    Mode,
    Monitor,
    NotHermitianError,
    NotPositiveDefiniteError,
    OutOfMatvecsError,
    Request,
    adapt,
    costs,
)
from .._problem import Builder, Price, Problem, Survey
from .._sampling import Probes

#: Solves one part, given the operator, its request and the method.
_PartSolver: TypeAlias = Callable[[Operator, Request, Mode], Estimate]

#: Up to this many stored parts are split off at once, since access to their entries gains more than
#: sampling them separately loses.
_FEW_PARTS = 4
#: The fewest products that a split should be allowed for each part. One that has not converged
#: with its allowance is tried again only with the second figure times as much.
_PART_PRODUCTS, _RETRY = 600, 8
#: The share of the tolerance that goes to sampled parts. The rest is for rounding in the others.
_SAMPLED_SHARE = 0.99


def without_multiples(
    operator: Operator, request: Request, positive_only: bool
) -> tuple[Operator, Request, float]:
    """Return B, the request for it, and ``abs(c)``, where the operator is known to be ``c * B``.

    B may have entries or other abilities that the multiple hides.
    """
    size, scale = operator.shape[0], 1.0
    while size and (parts := operator.parts()) and [count for count, _ in parts.terms] == [1]:
        if positive_only and not parts.keeps_definite:
            break
        if not (inner := adapt(parts.terms[0][1], request)).is_piece_of(operator):
            break
        ratio = math.exp(-parts.constant / size)
        request = request.transformed(parts.name, parts.constant, ratio, ratio)
        operator, scale = inner, scale / ratio
    return operator, request, scale


class _Part(NamedTuple):
    operator: Operator
    repeats: int
    #: Whether it is a factor of a Kronecker product, and so small enough to factorize.
    is_small: bool


class _Solved(NamedTuple):
    """One part's contribution to the sum, and its own estimate."""

    bracket: Bracket
    estimate: Estimate

    @property
    def error(self) -> float:
        return self.bracket.error

    @property
    def is_exact(self) -> bool:
        return self.estimate._is_exact


@dataclass
class Split:
    """``log|det A| = constant + sum(repeats * log|det part|)``, with each distinct part once."""

    name: str
    size: int
    method: Mode
    solve: _PartSolver
    definite: bool
    constant: float = 0.0
    parts: list[_Part] = field(default_factory=list)

    @staticmethod
    def of(
        operator: Operator, request: Request, method: Mode, solve: _PartSolver, definite: bool
    ) -> "Split | None":
        """Return the parts of `operator`, and of its parts in turn; None if it has none."""
        parts = operator.parts()
        if parts is None or (definite and not parts.keeps_definite):
            return None
        split = Split(parts.name, operator.shape[0], method, solve, definite)
        if request.low or request.high:
            return None  # Bounds on the whole say nothing of a factor.
        split._gather(parts, 1, request, {})
        return split if all(part.operator.is_piece_of(operator) for part in split.parts) else None

    def _gather(self, parts: Parts, outer: int, request: Request, places: dict[int, int]) -> None:
        self.constant += outer * parts.constant
        for repeats, source in parts.terms:
            if (place := places.get(id(source))) is not None:
                part = self.parts[place]
                self.parts[place] = part._replace(repeats=part.repeats + outer * repeats)
                continue
            operator = adapt(source, request)
            if (inner := operator.parts()) and (inner.keeps_definite or not self.definite):
                self._gather(inner, outer * repeats, request, places)
            elif operator.shape[0]:
                places[id(source)] = len(self.parts)
                self.parts.append(_Part(operator, outer * repeats, outer * repeats > 1))

    def _is_easy(self, part: _Part) -> bool:
        """Say whether `part` will be solved exactly at next to no cost."""
        size, may_factorize = part.operator.shape[0], part.is_small or self.method is Mode.AUTO
        is_tiny = costs.FLOP * size**3 + size * part.operator.cost < costs.INSTANT
        return part.operator.is_triangular() or (may_factorize and is_tiny)

    @property
    def is_sure_to_pay(self) -> bool:
        hard = [part for part in self.parts if not (part.is_small or self._is_easy(part))]
        are_stored = all(not part.operator.opaque for part in hard)
        return self.method is Mode.EXACT or len(hard) <= (_FEW_PARTS if are_stored else 1)

    def estimate(self, request: Request) -> Estimate | None:
        """Return the sum over the parts, or None if the general route must be taken."""
        are_many = len(self.parts) > _FEW_PARTS
        if are_many:
            request.begin(f"{len(self.parts):,} parts", f"the operator is a {self.name}")
        try:
            with request.budget.journal.held() if are_many else nullcontext():
                return self._sum(request.transformed("", self.constant, None, None))
        except (NotPositiveDefiniteError, NotHermitianError):
            if not (self.definite and any(part.is_small for part in self.parts)):
                raise
            return None  # two negative definite factors have a positive definite Kronecker product

    def _solve_part(self, request: Request, index: int, rest: float | None = None) -> _Solved:
        """Solve a part, given the `rest` of the user's answer if that is known.

        The parts that must be sampled share the tolerance and the failure probability equally.
        Until the rest is known, a relative tolerance applies to the part's own value. That needs no
        further division, because such errors add up to the same relative error unless the parts
        cancel.
        """
        operator, repeats, is_small = self.parts[index]
        sharers = max(1, sum(not self._is_easy(part) for part in self.parts))
        share, offset = _SAMPLED_SHARE / sharers, rest or 0.0
        inner = replace(
            request,
            confidence=1 - (1 - request.confidence) / sharers,
            atol=request.atol and request.atol * (share if rest is None else 1),
            share=request.share * (_SAMPLED_SHARE if rest is None else share),
            offset=offset,
            factor=request.factor * repeats,
            monitor=Monitor(),  # a part's running estimate is not one of the whole
            route=(),
        )
        request.begin(f"part {index + 1} of {len(self.parts)}", f"the operator is a {self.name}")
        method = Mode.AUTO if is_small and self.method is Mode.ITERATIVE else self.method
        with request.budget.portion(len(self.parts) - index):
            result = self.solve(operator, inner, method)
        sides = result - offset, result - result.interval[0], result.interval[1] - result
        bracket = Bracket(*(side / request.factor for side in sides))
        return _Solved(bracket, result)

    def _total(self, request: Request, solved: list[_Solved]) -> tuple[Bracket, bool]:
        """Return the sum, and whether it meets the tolerance."""
        total = reduce(Bracket.plus, (part.bracket for part in solved))
        rounding = sum(part.error for part in solved if part.is_exact)
        return total, request.is_met(total, self.size, rounding=rounding)

    def _sum(self, request: Request) -> Estimate:
        count, by_error = len(self.parts), attrgetter("error")
        solved = [self._solve_part(request, index) for index in range(count)]
        total, met = self._total(request, solved)
        if not met:
            # The parts cancel. Hold each to its share of the tolerance for the whole.
            for index, part in enumerate(solved):
                improvable = part.estimate.converged and not part.is_exact
                if improvable and part.error > request.target(total.value) / count:
                    rest = request.offset + request.factor * (total.value - part.bracket.value)
                    with suppress(OutOfMatvecsError):
                        again = self._solve_part(request, index, rest)
                        solved[index] = min(again, part, key=by_error)
            total, met = self._total(request, solved)
        # The default tolerance counts what cancels, which only the parts have seen.
        met |= request.has_default_tolerance and all(part.estimate.converged for part in solved)
        advice = max(solved, key=by_error).estimate._advice
        advice = f"In one part: {advice}" if advice else f"The parts cancel. {request.loosening}."
        routes = " | ".join(list(dict.fromkeys(part.estimate.method for part in solved))[:3])
        return request.estimate(total, met, f"{self.name} of {count} parts ({routes})", advice)


class Splitting(Builder):
    """Tries the parts of a `split` in place of a run on the whole, within the allowance."""

    def __init__(self, problem: Problem, split: Split) -> None:
        super().__init__(problem)
        steps = [Probes(part.operator).step_cost() for part in split.parts]
        self._split, self._step = split, sum(steps) / len(steps)
        self._least = _PART_PRODUCTS * sum(steps)

    def price(self, survey: Survey) -> Price | None:
        return Price("splitting into parts", self._least, 0.0) if survey.run else None

    def build(self, survey: Survey) -> Estimate | None:
        request, self._least = self.problem.request, _RETRY * survey.allowance
        with request.budget.at_most(
            int(min(survey.allowance / self._step, request.budget.left / 2))
        ):
            result = self._split.estimate(request)
        return result if result is not None and result.converged else None
