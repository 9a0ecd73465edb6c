"""Recovering an operator's entries from its products, as a step that the policy can take."""

import copy
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from operator_adapters import Array, Operator, memory

from .._core import Mode, Symmetry, costs
from .._factors import IncompleteNearby, flattened, typical_ladder_cost
from .._problem import (
    RECOVERY_COPIES,
    SAMPLED_COLUMNS,
    Builder,
    FirstLook,
    Lifted,
    Price,
    Problem,
    Recovered,
    Recovery,
    Survey,
    thin_mesh_cost,
    unlifted,
)
from .._sampling import Probes, new_key, probes_for
from .substitution import is_close, is_rounding

#: The products that measure the difference between the operator and what was recovered.
_CHECKING_PRODUCTS = 4
#: Until it has been looked at, an operator is taken for a stencil of so many entries and products.
_TYPICAL_LENGTH, _TYPICAL_PRODUCTS = 7, 20
#: An operator is not sparse if the greatest entries of a column leave out this share of its norm.
_DENSE = 0.1
#: A closure with a wide stencil costs more than its nominal price, in step with our work on its
#: entries. So that work counts for at most this multiple of the products, as long as they are fewer
#: than the second share of the unknowns.
_OWN_WORK, _LOCAL = 2.0, 0.2
#: A search may take this multiple of the products that were predicted, and so many more.
_OVERRUN, _SPARE_PRODUCTS = 4, 150
#: It may also go on, a pass at a time, to this share of what a run or densifying would take. If the
#: entries were demanded, it may go on until every column could have been read twice.
_PATIENCE, _AT_ANY_COST = 0.3, 2.0
#: A recovery that gives only a preconditioner may lead nowhere. With the products that try that
#: preconditioner, it may take the first share of the run's products, and the second of the budget.
_TRIAL_PRODUCTS, _GAMBLE, _GAMBLE_OF_BUDGET = 100, 0.04, 0.25
#: The steps that a probe takes after such a preconditioner, most of them on shallow levels.
_PRECONDITIONED_DEPTH = 4
#: The tail of a column is cut off only if that saves this factor, and leaves so many entries.
_WORTH_CUTTING, _SHORTEST_CUT = 2.0, 8
#: The most eigenvalues that are taken away to look for a sparse matrix beneath them, and the
#: products that find them, beyond two for each.
_MOST_OUTLIERS, _FINDING_OUTLIERS = 32, 40
#: A bulk has this many times as many eigenvalues within a factor of four of its top.
_BULK = 10
#: So many steps of a pilot show enough of the spectrum. Their cost grows with the square or more.
_DEEPEST = 500


class Recovering(Builder):
    """Looks at a few columns, recovers the entries, and lets `answer` work from them.

    `answer` returns None if they are too far from the operator. Their incomplete factors then serve
    as preconditioners, if it `may_precondition`. `method` is None for the trace of a function.
    """

    #: The first look at the operator.
    look: FirstLook | None = None
    #: Whether the entries that were last priced would be near enough to answer from.
    is_near = False
    #: The builder that can go on with the vectors which find the outliers.
    low_rank: Builder | None = None
    #: The search, from its look until it has been made.
    _recovery: Recovery | None = None
    #: Above this, eigenvalues have been taken out of the operator that is searched.
    _top = math.inf
    _nearby: IncompleteNearby | None = None

    def __init__(
        self,
        problem: Problem,
        answer: Callable[[Problem, Recovered], Any],
        method: Mode | None,
        may_precondition: bool = False,
    ) -> None:
        super().__init__(problem)
        self._answer, self._method, self._may_precondition = answer, method, may_precondition
        self._operator = unlifted(problem.operator)
        self._step = Probes(self._operator).step_cost()

    def applies(self) -> bool:
        return self.problem.is_closure

    def price(self, survey: Survey) -> Price | None:
        if self._nearby:
            return self._nearby.price(survey) if survey.run and self._nearby.applies() else None
        size, each = self.problem.size, self._operator.products
        typical = self._price(survey, _TYPICAL_PRODUCTS, _TYPICAL_LENGTH * size, 0.0).total
        if self.look is None:
            cost, space = SAMPLED_COLUMNS * self._step, 32.0 * SAMPLED_COLUMNS * size
            return Price("looking for sparsity", cost, space, typical, 2 * _TYPICAL_PRODUCTS * each)
        if self._is_sparse:
            return self._best_length(survey)[1]
        if outliers := self._outliers(survey):
            space = 3.0 * outliers[0] * size * self._operator.dtype.itemsize
            building = (outliers[0] + _TRIAL_PRODUCTS) * self._step
            return Price("looking beneath the outliers", building, space, building / _GAMBLE)
        return None

    def build(self, survey: Survey) -> object:
        if self._nearby:
            return self._nearby.build(survey)
        if self.look is None:
            self.look = self._look_at(self._operator)
        elif self._is_sparse:
            return self._recover(survey)
        elif outliers := self._outliers(survey):
            self._top = outliers[1]
            self._look_at(flattened(self._operator, self.problem.request, *outliers, self.low_rank))
        return None

    def learn(self, survey: Survey) -> None:
        assert self._nearby is not None
        self._nearby.learn(survey)

    def _look_at(self, operator: Operator) -> FirstLook:
        request, symmetry = self.problem.request, Symmetry.of(self.problem.definite)
        # The key comes from a copy of the stream, so that a fruitless look changes no later probe.
        key = new_key(copy.deepcopy(request.rng))
        self._recovery = Recovery(operator, request, key, symmetry, is_strict=self.is_named)
        self._predicted = cache(self._recovery.price)
        return self._recovery.look

    @property
    def _is_sparse(self) -> bool:
        if self._recovery is None or not (look := self._recovery.look).is_sparse:
            return False
        return self.is_named or bool(look.tails[look.length] < _DENSE)

    def _spectrum(self, survey: Survey) -> tuple[Array, Array] | None:
        """Return the operator's Ritz values and their counts, if inexact entries are of any use."""
        if survey.run and (survey.factor is None or survey.factor.keeps_graph):
            self.problem.ritz = survey.run.tracker.pilot.truncated(_DEEPEST)
        if self.problem.ritz is None or not self._may_precondition:
            return None
        nodes, counts = self.problem.ritz.spectrum()
        is_left = nodes <= 2 * self._top
        return (nodes[is_left], counts[is_left]) if is_left.any() else None

    def _may_gamble(self, survey: Survey, products: float) -> bool:
        """Say whether so many `products` may go on what is at best a preconditioner."""
        left = self.problem.request.budget.left / self._operator.products
        is_few = (products + _TRIAL_PRODUCTS) * self._step <= _GAMBLE * survey.forecast
        return is_few and products <= _GAMBLE_OF_BUDGET * left

    def _outliers(self, survey: Survey) -> tuple[int, float] | None:
        """Return the products that find a few great eigenvalues, and the top of the others.

        That is only if those eigenvalues could be all that makes the columns dense.
        """
        is_open = self._recovery is not None and self._top == math.inf and self.problem.definite
        if not is_open or (spectrum := self._spectrum(survey)) is None:
            return None
        nodes, counts = spectrum
        top = nodes[np.cumsum(counts[::-1])[::-1] > _MOST_OUTLIERS].max(initial=0.0)
        is_high, squares = nodes > 2 * top, counts * (nodes / nodes.max()) ** 2
        products = int(2 * counts[is_high].sum()) + _FINDING_OUTLIERS
        are_plain = squares[is_high].sum() > (_DENSE / 2) ** 2 * squares[~is_high].sum()
        # Outliers stand above a bulk. The spectrum of a smoothing operator only fades.
        has_bulk = counts[nodes > top / 4].sum() > _BULK * _MOST_OUTLIERS
        has_room = top > 0 and has_bulk and 2 * products < self.problem.size
        is_worth_it = has_room and are_plain and self._may_gamble(survey, products)
        return (products, top) if is_worth_it else None

    def _is_close(self, survey: Survey, misfit: float) -> bool:
        if self._method is Mode.EXACT:
            return is_rounding(misfit, self.problem.request.precision)
        return self._top == math.inf and is_close(misfit, self.problem, 2 * survey.tolerance)

    def _price(self, survey: Survey, products: int, entries: float, tail: float) -> Price:
        """Price a recovery that leaves out a `tail` of each column, and all that would follow."""
        problem, size, operator = self.problem, self.problem.size, self._operator
        products, lanes = products + _CHECKING_PRODUCTS, 4 if operator.dtype.kind == "c" else 1
        own = costs.RECOVERY_CALL + costs.RECOVERED_ENTRY * entries
        rest = min(thin_mesh_cost(size, entries), lanes * typical_ladder_cost(size, entries))
        if self.is_named or self._is_close(survey, tail):
            step = lanes * costs.SPARSE_ENTRY * entries + 2 * costs.BLOCK_ENTRY * size
            same_run = survey.forecast * (step + costs.STEP_OVERHEAD / 32) / self._step
            rest = min(rest, same_run) if self._method else same_run
            if self._method and operator.opaque and products < _LOCAL * size:
                scale = min(1.0, _OWN_WORK * products * self._step / (own + rest))
                own, rest = scale * own, scale * rest
        else:
            rest += self._sampling_after(survey, products, tail)
        budget = problem.request.budget
        if budget.chosen and survey.forecast > budget.left / operator.products * self._step:
            # The user has limited their products and not our time, and the run cannot do with them.
            own = 0.0
            rest = 0.0 if rest < math.inf else rest
        space = RECOVERY_COPIES * entries * operator.dtype.itemsize
        building = own + products * self._step
        return Price("recovering the entries", building, space, rest, products * operator.products)

    def _sampling_after(self, survey: Survey, products: int, tail: float) -> float:
        """Return the cost of sampling what a preconditioner without this `tail` would miss."""
        spectrum = self._spectrum(survey)
        if spectrum is None or tail >= _DENSE or not self._may_gamble(survey, products):
            return math.inf
        nodes, counts = spectrum
        sizes = abs(nodes) if self.problem.definite else np.sqrt(abs(nodes))
        with np.errstate(all="ignore"):
            sizes /= sizes.max()
            # The inverse magnifies an error in the entries by about a row's norm times its mean.
            norm = np.average(sizes**2, weights=counts) ** 0.5
            gain = norm * np.average(1 / sizes, weights=counts)
            probes = probes_for(2 * self.problem.size * (gain * tail) ** 2, survey.tolerance)
        return float(_PRECONDITIONED_DEPTH * probes * self._step)

    def _best_length(self, survey: Survey) -> tuple[int, Price]:
        """Keep all the entries that stand out, unless it is much cheaper to cut off their tail."""
        assert self._recovery is not None
        look = self._recovery.look

        def price(length: int) -> Price:
            tail = look.tails[length]
            if self.is_named or self._is_close(survey, tail) or self._spectrum(survey):
                return self._price(survey, *self._predicted(length), tail)
            return Price("", math.inf, 0.0)

        prices, cut = {look.length: price(look.length)}, 3 * look.length // 4
        while not self.is_named and cut >= _SHORTEST_CUT and look.tails[cut] < _DENSE:
            prices[cut] = price(cut)
            cut = 3 * cut // 4
        best = min(prices, key=lambda length: prices[length].total)
        if _WORTH_CUTTING * prices[best].total >= prices[look.length].total:
            best = look.length
        self.is_near = self._is_close(survey, look.tails[best])
        return best, prices[best]

    def _recover(self, survey: Survey) -> object:
        assert self._recovery is not None
        problem, each = self.problem, self._operator.products
        length, price = self._best_length(survey)
        recovery, self._recovery = self._recovery, None
        memory.require(price.bytes, "Recovering the entries")
        otherwise = min(survey.forecast / self._step, problem.size)
        most = _OVERRUN * price.matvecs + _SPARE_PRODUCTS * each
        most = max(most, each * int((_AT_ANY_COST if self.is_named else _PATIENCE) * otherwise))
        most = min(most, problem.request.budget.left - _CHECKING_PRODUCTS * each)
        found, self.is_near = recovery.search(length, most), False
        outcome = self._answer(problem, found) if self._is_close(survey, found.misfit) else None
        if outcome is not None:
            return outcome
        if self._may_precondition and found.misfit < _DENSE:
            matrix = found.matrix
            if isinstance(problem.operator, Lifted):
                matrix = problem.operator.grounded(matrix, is_checked=False)[0]
            self._nearby = IncompleteNearby(problem, matrix)
        return None
