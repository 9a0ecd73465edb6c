"""Adding up the log-determinants of an identity's parts, each of which goes its own way.

Parts that are solved exactly cost no tolerance, but k that are sampled take about k times the
work of sampling them together, unless each is much better conditioned than the whole. So a split
is made at once only where it is sure to pay. Otherwise it is a step that the policy may take.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import attrgetter
from typing import NamedTuple, TypeAlias

from operator_adapters import Operator

from ..._core import (
    Bracket,
    Estimate,
    Mode,
    Monitor,
    OutOfMatvecsError,
    Request,
    costs,
)
from ..._problem import Builder, Price, Problem, Survey, value_of_factors
from ..._sampling import Probes
from .composing import price_of_factors
from .identity import Identity, Part

#: Solves one part, given the operator, its request, the method, and whether it must be definite.
_PartSolver: TypeAlias = Callable[[Operator, Request, Mode, bool], Estimate]

#: Up to this many stored parts are split off at once, since access to their entries gains more than
#: sampling them separately loses.
_FEW_PARTS = 4
#: The fewest products that a split should be allowed for each part. One that has not converged
#: with its allowance is tried again only with the second figure times as much.
_PART_PRODUCTS, _RETRY = 600, 8
#: The share of the tolerance that goes to sampled parts. The rest is for rounding in the others.
_SAMPLED_SHARE = 0.99
#: A part whose inverse is inside another part is factorized at once if that takes no longer than
#: this many products with the whole.
_SHORT_RUN = 1000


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
    """The value that an `identity` gives, if each of its parts is left to the policy."""

    identity: Identity
    method: Mode
    solve: _PartSolver

    @property
    def parts(self) -> list[Part]:
        return self.identity.parts

    @property
    def size(self) -> int:
        return int(self.identity.operator.shape[0])

    @cached_property
    def setting_up(self) -> float:
        """The cost of the factorizations that come before any part can be sampled."""
        parts = [part for part in self.parts if part.must_factorize]
        return price_of_factors(self.identity, parts).total

    def _is_small(self, part: Part) -> bool:
        """Say whether `part` recurs, as a Kronecker factor does, and so is worth factorizing."""
        return abs(part.count) > 1 and part.factored.matrix.shape[0] < self.size

    def _is_easy(self, part: Part) -> bool:
        """Say whether `part` will be solved exactly at next to no cost."""
        matrix, may_factorize = part.factored.matrix, self.method is Mode.AUTO
        if part.factored.is_done or part.must_factorize or matrix.is_diagonal():
            return True
        is_tiny = costs.FLOP * matrix.shape[0] ** 3 + matrix.shape[0] * matrix.cost < costs.INSTANT
        return matrix.is_triangular() or (is_tiny and (may_factorize or self._is_small(part)))

    @property
    def is_sure_to_pay(self) -> bool:
        identity = self.identity
        hard = [p for p in self.parts if not (self._is_small(p) or self._is_easy(p))]
        matrices = [part.factored.matrix for part in hard]
        if not identity.is_equivalent:
            # The whole may have an easier structure than a part, so a part has to be far smaller.
            are_small = all(2 * each.shape[0] <= self.size or each.assembly() for each in matrices)
            limit = max(costs.INSTANT, _SHORT_RUN * identity.operator.cost)
            if not are_small or self.setting_up > limit:
                return False
        if self.method is Mode.EXACT or not any(each.opaque for each in matrices):
            return self.method is Mode.EXACT or len(hard) <= _FEW_PARTS
        # The factor X of X @ C @ X.H is sampled through X.H @ X, which may be the whole itself.
        return len(hard) == 1 and hard[0].definite == identity.definite

    def estimate(self, request: Request) -> Estimate | None:
        """Return the sum over the parts, or None if the general route must be taken."""
        identity, are_many = self.identity, len(self.parts) > _FEW_PARTS
        if are_many:
            request.begin(f"{len(self.parts):,} parts", f"by the rule for a {identity.name}")
        with identity.attempt(), request.budget.journal.held() if are_many else nullcontext():
            return self._sum(request.transformed("", identity.constant, None, None))
        return None

    def _estimate_of(self, part: Part, request: Request) -> Estimate:
        factored = part.factored
        if factored.is_done or part.must_factorize:
            if part.definite:
                factored.require_definite()
            own = factored.problem.request
            request = replace(request, precision=own.precision, row_precision=own.row_precision)
            request = request.with_solve_error(own.solve_error)
            return value_of_factors(factored.factors, replace(factored.problem, request=request))
        is_factorized = self._is_small(part) and self.method is Mode.ITERATIVE
        method = Mode.AUTO if is_factorized else self.method
        return self.solve(factored.matrix, request, method, part.definite)

    def _solve_part(
        self, request: Request, index: int, rest: float | None = None, sampled: int = 1
    ) -> _Solved:
        """Solve a part, given any known `rest` of the answer and count of `sampled` parts.

        The parts that must be sampled share the tolerance and the failure probability equally.
        Until the rest is known, a relative tolerance applies to the part's own value. That needs no
        further division, because such errors add up to the same relative error unless the parts
        cancel.
        """
        part = self.parts[index]
        sharers = max(sampled, sum(not self._is_easy(each) for each in self.parts))
        # A request has a positive factor, so one that counts negatively is for minus the answer.
        sign = -1 if part.count < 0 else 1
        share, offset = _SAMPLED_SHARE / sharers, sign * (rest or 0.0)
        # Only then are the part's running estimates ones of the whole, for the user's callback.
        is_the_whole = rest is not None and sharers == 1 and part.count > 0
        inner = replace(
            request,
            confidence=1 - (1 - request.confidence) / sharers,
            atol=request.atol and request.atol * (share if rest is None else 1),
            share=request.share * (_SAMPLED_SHARE if rest is None else share),
            offset=offset,
            factor=request.factor * (abs(part.count) or 1),
            monitor=request.monitor if is_the_whole else Monitor(),
            route=(),
        )
        name = self.identity.name
        request.begin(f"part {index + 1} of {len(self.parts)}", f"by the rule for a {name}")
        waiting = sum(not self._is_easy(each) for each in self.parts[index + 1 :])
        with request.budget.portion(1 + waiting), part.blamed():
            result = self._estimate_of(part, inner)
        sides = [result - result.interval[0], result.interval[1] - result][::sign]
        bracket = Bracket(*(each / request.factor for each in (sign * (result - offset), *sides)))
        return _Solved(bracket if part.count else Bracket(0.0), result)

    def _solve_all(self, request: Request) -> list[_Solved]:
        """Solve each part once. If only one is hard it comes last, so that the rest is known."""
        hard = [index for index, part in enumerate(self.parts) if not self._is_easy(part)]
        last = hard[0] if len(hard) == 1 else None
        solved = [self._solve_part(request, i) for i in range(len(self.parts)) if i != last]
        if last is not None:
            rest = request.offset + request.factor * sum(part.bracket.value for part in solved)
            is_known = all(part.is_exact and part.estimate.converged for part in solved)
            solved.insert(last, self._solve_part(request, last, rest if is_known else None))
        return solved

    def _total(self, request: Request, solved: list[_Solved]) -> tuple[Bracket, bool]:
        """Return the sum, and whether it meets the tolerance."""
        total = reduce(Bracket.plus, (part.bracket for part in solved))
        rounding = sum(part.error for part in solved if part.is_exact)
        return total, request.is_met(total, self.size, rounding=rounding)

    def _sum(self, request: Request) -> Estimate | None:
        count, by_error = len(self.parts), attrgetter("error")
        solved = self._solve_all(request)
        total, met = self._total(request, solved)
        rounding = sum(part.error for part in solved if part.is_exact)
        if self.identity.is_spoiled(rounding, request.target(total.value)):
            return None
        if not met:
            # The parts cancel, or one that seemed easy was sampled after all. Hold each to its
            # share of the tolerance for the whole.
            sampled = sum(not part.is_exact for part in solved)
            for index, part in enumerate(solved):
                improvable = part.estimate.converged and not part.is_exact
                if improvable and part.error > request.target(total.value) / count:
                    rest = request.offset + request.factor * (total.value - part.bracket.value)
                    with suppress(OutOfMatvecsError):
                        again = self._solve_part(request, index, rest, sampled)
                        solved[index] = min(again, part, key=by_error)
            total, met = self._total(request, solved)
        # The default tolerance counts what cancels, which only the parts have seen.
        met |= request.has_default_tolerance and all(part.estimate.converged for part in solved)
        advice = max(solved, key=by_error).estimate._advice
        advice = f"In one part: {advice}" if advice else f"The parts cancel. {request.loosening}."
        routes = " | ".join(list(dict.fromkeys(part.estimate.method for part in solved))[:3])
        words = f"{self.identity.name} of {count} parts ({routes})"
        estimate = request.estimate(total, met, words, advice)
        estimate._is_exact = all(part.is_exact for part in solved)
        return estimate


class Splitting(Builder):
    """Tries the parts of a `split` in place of a run on the whole, within the allowance."""

    def __init__(self, problem: Problem, split: Split) -> None:
        super().__init__(problem)
        steps = [Probes(part.factored.matrix).step_cost() for part in split.parts]
        self._split, self._step = split, sum(steps) / len(steps)
        self._least = split.setting_up + _PART_PRODUCTS * sum(steps)

    def price(self, survey: Survey) -> Price | None:
        return Price("splitting into parts", self._least, 0.0) if survey.run else None

    def build(self, survey: Survey) -> Estimate | None:
        request, self._least = self.problem.request, _RETRY * survey.allowance
        with request.budget.at_most(
            int(min(survey.allowance / self._step, request.budget.left / 2))
        ):
            result = self._split.estimate(request)
        return result if result is not None and result.converged else None
