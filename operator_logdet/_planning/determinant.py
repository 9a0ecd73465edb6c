"""From an adapted operator to its log-determinant, by way of its parts if it has any.

Parts that are solved exactly cost no tolerance, but k that are sampled take about k times the
work of sampling them together, unless each is much better conditioned than the whole. So a split
is made at once only where it is sure to pay. Otherwise it is a step that the policy may take.
"""

from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property, reduce
from operator import attrgetter
from typing import NamedTuple

from operator_adapters import Operator

from .._core import Bracket, Estimate, Mode, Monitor, OutOfMatvecsError, Request, costs
from .._problem import Builder, Price, Problem, Survey, value_of_factors, with_fast_product
from .._sampling import Probes
from .identities import Identity, Part, identity_of, price_of_factors, without_multiples
from .outcome import value_of
from .route import Route, pose
from .run_route import run_route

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


def _rounding(solved: list[_Solved]) -> float:
    """Return the error of the parts that were solved exactly, which no more work would reduce."""
    return sum(part.bracket.error for part in solved if part.estimate._is_exact)


class _Split:
    """The value that an `identity` gives, if each of its parts is left to the policy."""

    def __init__(self, identity: Identity, route: Route) -> None:
        self.identity, self.parts, self._route = identity, identity.parts, route
        self._size = identity.operator.shape[0]

    @cached_property
    def setting_up(self) -> float:
        """The cost of the factorizations that come before any part can be sampled."""
        parts = [part for part in self.parts if part.must_factorize]
        return price_of_factors(self.identity, parts).total

    def _is_small(self, part: Part) -> bool:
        """Say whether `part` recurs, as a Kronecker factor does, and so is worth factorizing."""
        return abs(part.count) > 1 and part.factored.matrix.shape[0] < self._size

    def _is_easy(self, part: Part) -> bool:
        """Say whether `part` will be solved exactly at next to no cost."""
        matrix, may_factorize = part.factored.matrix, self._route.method is Mode.AUTO
        if part.factored.is_done or part.must_factorize or matrix.is_diagonal():
            return True
        is_tiny = costs.FLOP * matrix.shape[0] ** 3 + matrix.shape[0] * matrix.cost < costs.INSTANT
        return matrix.is_triangular() or (is_tiny and (may_factorize or self._is_small(part)))

    @cached_property
    def _hard(self) -> list[int]:
        """The places of the parts that are not easy, as it seems when the first one is solved."""
        return [index for index, part in enumerate(self.parts) if not self._is_easy(part)]

    @property
    def is_sure_to_pay(self) -> bool:
        identity = self.identity
        hard = [p for p in self.parts if not (self._is_small(p) or self._is_easy(p))]
        matrices = [part.factored.matrix for part in hard]
        if not identity.is_equivalent:
            # The whole may have an easier structure than a part, so a part has to be far smaller.
            are_small = all(2 * each.shape[0] <= self._size or each.assembly() for each in matrices)
            limit = max(costs.INSTANT, _SHORT_RUN * identity.operator.cost)
            if not are_small or self.setting_up > limit:
                return False
        if self._route.method is Mode.EXACT:
            return True
        if not any(each.opaque for each in matrices):
            return len(hard) <= _FEW_PARTS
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
        route = self._route
        if self._is_small(part) and route.method is Mode.ITERATIVE:
            route = replace(route, method=Mode.AUTO)
        return determinant(factored.matrix, request, route, part.definite)

    def _solve_part(
        self, request: Request, index: int, rest: float | None = None, sampled: int = 1
    ) -> _Solved:
        """Solve a part, given any known `rest` of the answer and count of `sampled` parts.

        The parts that must be sampled share the tolerance and the failure probability equally.
        Until the rest is known, a relative tolerance applies to the part's own value. That needs no
        further division, because such errors add up to the same relative error unless the parts
        cancel.
        """
        part, sharers = self.parts[index], max(sampled, len(self._hard))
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
        waiting = sum(other > index for other in self._hard)
        with request.budget.portion(1 + waiting), part.blamed():
            result = self._estimate_of(part, inner)
        below, above = [result - result.interval[0], result.interval[1] - result][::sign]
        value = sign * (result - offset)
        bracket = Bracket(value / request.factor, below / request.factor, above / request.factor)
        return _Solved(bracket if part.count else Bracket(0.0), result)

    def _solve_all(self, request: Request) -> list[_Solved]:
        """Solve each part once. If only one is hard it comes last, so that the rest is known."""
        last = self._hard[0] if len(self._hard) == 1 else None
        solved = [self._solve_part(request, i) for i in range(len(self.parts)) if i != last]
        if last is not None:
            rest = request.offset + request.factor * sum(part.bracket.value for part in solved)
            is_known = all(part.estimate._is_exact and part.estimate.converged for part in solved)
            solved.insert(last, self._solve_part(request, last, rest if is_known else None))
        return solved

    def _total(self, request: Request, solved: list[_Solved]) -> tuple[Bracket, bool]:
        """Return the sum, and whether it meets the tolerance."""
        total = reduce(Bracket.plus, (part.bracket for part in solved))
        return total, request.is_met(total, self._size, rounding=_rounding(solved))

    def _sum(self, request: Request) -> Estimate | None:
        count, by_error = len(self.parts), attrgetter("bracket.error")
        solved = self._solve_all(request)
        total, met = self._total(request, solved)
        if self.identity.is_spoiled(_rounding(solved), request.target(total.value)):
            return None
        if not met:
            # The parts cancel, or one that seemed easy was sampled after all. Hold each to its
            # share of the tolerance for the whole.
            sampled = sum(not part.estimate._is_exact for part in solved)
            for index, part in enumerate(solved):
                improvable = part.estimate.converged and not part.estimate._is_exact
                if improvable and part.bracket.error > request.target(total.value) / count:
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
        estimate._is_exact = all(part.estimate._is_exact for part in solved)
        return estimate


class _Splitting(Builder):
    """Tries the parts of a `split` in place of a run on the whole, within the allowance."""

    def __init__(self, problem: Problem, split: _Split) -> None:
        super().__init__(problem)
        steps = [Probes(part.factored.matrix).step_cost() for part in split.parts]
        self._split, self._step = split, sum(steps) / len(steps)
        self._least = split.setting_up + _PART_PRODUCTS * sum(steps)

    def price(self, survey: Survey) -> Price | None:
        return Price("splitting into parts", self._least, 0.0) if survey.run else None

    def build(self, survey: Survey) -> Estimate | None:
        request, self._least = self.problem.request, _RETRY * survey.allowance
        products = int(min(survey.allowance / self._step, request.budget.left / 2))
        with request.budget.at_most(products):
            result = self._split.estimate(request)
        return result if result is not None and result.converged else None


def determinant(operator: Operator, request: Request, route: Route, definite: bool) -> Estimate:
    """Return ``logdet(A)`` if it is to be `definite`, and otherwise ``log|det A|``."""
    if operator.shape[0] == 0:
        return request.estimate(Bracket(0.0), True, "exact, an empty matrix")
    splits: list[_Split] = []
    if isinstance(route.method, Mode) and not route.preconditioner:
        operator, request, _ = without_multiples(operator, request, positive_only=definite)
    if split := _split_of(operator, request, route, definite):
        if split.is_sure_to_pay:
            if (result := split.estimate(request)) is not None:
                return result
        elif route.method is Mode.AUTO or split.setting_up < costs.INSTANT:
            splits.append(split)

    def whole(operator: Operator, request: Request) -> Estimate:
        problem = pose(operator, request, route, definite)
        steps = [_Splitting(problem, split) for split in splits]
        return value_of(run_route(problem, route, steps), problem)

    return with_fast_product(whole, operator, request, route.method)


def _split_of(operator: Operator, request: Request, route: Route, definite: bool) -> _Split | None:
    if not isinstance(route.method, Mode) or route.is_for_the_whole:
        return None
    identity = identity_of(operator, definite, request)
    return _Split(identity, route) if identity and identity.may_sample else None


def is_best_split(operator: Operator, request: Request, route: Route, definite: bool) -> bool:
    """Say whether the parts give the value far sooner than any route that could also solve.

    That is so for a product whose factors are too large to factorize, or may not be.
    """
    split = _split_of(operator, request, route, definite)
    if split is None or split.identity.name not in ("product", "Kronecker product", "inverse"):
        return False
    if split.identity.name == "product" and (operator.assembly() or operator.neighbourhoods()):
        return False
    if route.method is Mode.ITERATIVE:
        return split.identity.name != "product"
    return price_of_factors(split.identity, split.parts).total > costs.LONG_WAIT
