"""Deciding when to recover an operator's entries from its products, and what to do with them."""

import copy
import math
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from operator_adapters import Operator, memory

from .._core import Mode, OutOfMatvecsError, Symmetry
from .._factors import dense_cost, factors_of_approximation, flattened
from .._problem import (
    SAMPLED_COLUMNS,
    FirstLook,
    Lifted,
    Offer,
    Offers,
    Problem,
    Recovered,
    Recovery,
    Reply,
    unlifted,
)
from .._sampling import new_key, probes_for
from .prospects import CHECKING_PRODUCTS, DENSE, TYPICAL_PRODUCTS, Prospect, Rival
from .substitution import is_close, is_rounding

#: A search may take this multiple of the products that were predicted, and so many more.
_OVERRUN, _SPARE_PRODUCTS = 4, 150
#: It may also go on, a pass at a time, to this share of what a run or densifying would take. If the
#: entries were demanded, it may go on until every column could have been read twice.
_PATIENCE, _AT_ANY_COST = 0.3, 2.0
#: No pilot is run if a recovery takes at most so many products, and saves at least this factor.
_FEW_PRODUCTS, _PLAIN_GAIN = 200, 4.0
#: The most eigenvalues that are taken away to look for a sparse matrix beneath them, and the
#: products that find them, beyond two for each.
_MOST_OUTLIERS, _FINDING_OUTLIERS = 32, 40
#: That is a last resort, and is priced at this many products so that all else is tried first.
_LAST_RESORT = 20_000


def is_known_by_products(problem: Problem) -> bool:
    """Say whether products are the only way to the operator's entries."""
    operator = unlifted(problem.operator)
    has_entries = operator.stored() is not None or problem.entries is not None
    return not (has_entries or problem.assembly or operator.neighbourhoods())


class Recoverer:
    """Recovers the entries of `problem` when that pays, and lets `answer` work from them.

    `answer` returns None if they are too far from the operator. Their factors are then offered
    as preconditioners, if it `may_precondition`. `method` is None for the trace of a function.
    """

    _recovery: Recovery

    def __init__(
        self,
        problem: Problem,
        answer: Callable[[Problem, Recovered], Any],
        method: Mode | None,
        may_precondition: bool = False,
    ) -> None:
        self._problem, self._answer, self._method = problem, answer, method
        self._may_precondition, self._operator = may_precondition, unlifted(problem.operator)
        self._look: FirstLook | None = None
        self._recovered: Recovered | None = None

    def _look_at(self, operator: Operator, is_strict: bool = False) -> FirstLook:
        request, symmetry = self._problem.request, Symmetry.of(self._problem.definite)
        # The key comes from a copy of the stream, so that a fruitless look changes no later probe.
        key = new_key(copy.deepcopy(request.rng))
        self._recovery = Recovery(operator, request, key, symmetry, is_strict)
        self._operator, self._look = operator, self._recovery.look()
        return self._look

    def at_once(self) -> Any:
        """Answer from the entries without a pilot, if a few columns show that to be far cheaper.

        A pilot takes more products than most stencils do.
        """
        problem, request, each = self._problem, self._problem.request, self._operator.products
        dense = math.inf if self._method is Mode.ITERATIVE else dense_cost(problem.operator, 1 / 3)
        is_too_small = _PLAIN_GAIN * Rival(problem, 0.0, 0.0).typical_cost > dense
        if request.has_default_tolerance or is_too_small or not is_known_by_products(problem):
            return None
        if request.budget.left < 2 * TYPICAL_PRODUCTS * each:
            return None
        request.begin("looking for sparsity", "at this tolerance, entries would save the most")
        if not (look := self._look_at(self._operator)).is_sparse:
            return None
        # Beside its greatest entry, a column of A has about as much as the same column of log(A).
        tolerance = request.target(problem.size * look.mean_logarithm)
        variance = 2 * problem.size * look.tails[1] ** 2
        rival = Rival(problem, float(probes_for(variance, tolerance / 2)), tolerance)
        prospect = rival.prospect(self._recovery, look, look.length)
        is_short = prospect.matvecs <= min(_FEW_PRODUCTS * each, request.budget.left)
        limit = min(rival.products * rival.step / _PLAIN_GAIN, dense / 2, request.ceiling)
        if is_short and prospect.cost < limit and memory.fits(prospect.bytes):
            request.begin("recovering the entries", "that takes fewer products than a pilot would")
            with suppress(OutOfMatvecsError):
                return self._recover(rival, prospect)
        return None

    def at_any_cost(self) -> Any:
        """Answer from the entries, which a route needs. Return None if there are no sparse ones."""
        if not (look := self._look_at(self._operator, is_strict=True)).is_sparse:
            return None
        rival = Rival(self._problem, math.inf, 0.0)
        prospect = rival.prospect(self._recovery, look, look.length)
        memory.require(prospect.bytes, "Recovering the entries")
        return self._recover(rival, prospect, patience=_AT_ANY_COST)

    def offers(self, problem: Problem, reply: Reply | None = None) -> Offers:
        """Offer to look, then to recover and answer, and failing that, preconditioners.

        Without a `reply`, there is no run to beat.
        """
        if not is_known_by_products(problem):
            return
        rival, survey = Rival(problem, math.inf, 0.0), reply.survey if reply else None
        if survey:
            spectrum = survey.pilot.spectrum() if self._may_precondition else None
            products, tolerance = survey.forecast / rival.step, 2 * survey.sampling_tolerance
            rival = Rival(problem, products, tolerance, self._method is not None, spectrum)
        if self._recovered is None:
            reply = yield from self._recovery_offers(rival)
        if reply and survey and self._may_precondition and self._recovered:
            matrix = self._recovered.matrix
            if isinstance(problem.operator, Lifted):
                matrix = problem.operator.grounded(matrix, is_checked=False)[0]
            if self._recovered.misfit < DENSE:
                yield from factors_of_approximation(matrix, problem, reply._replace(survey=survey))

    def _recovery_offers(self, rival: Rival) -> Generator[Offer, Reply, Reply | None]:
        """Offer all that leads to the entries. Return the reply once they have been recovered."""
        if (look := self._look) is None:
            offer = Offer(
                "looking for sparsity",
                SAMPLED_COLUMNS * rival.step,
                32.0 * SAMPLED_COLUMNS * self._problem.size,
                partial(self._look_at, self._operator),
                rest=rival.price(rival.typical_cost),
                matvecs=TYPICAL_PRODUCTS * self._operator.products,
            )
            look = (yield offer).built
        if not (look.is_sparse and look.tails[look.length] < DENSE):
            if (beneath := self._beneath_outliers(rival)) is None:
                return None
            offer, rival = beneath
            if not (look := (yield offer).built).is_sparse:
                return None
        best = rival.best_prospect(self._recovery, look)
        price, build = rival.price(best.cost), partial(self._recover, rival, best)
        return (
            yield Offer("recovering the entries", price, best.bytes, build, matvecs=best.matvecs)
        )

    def _beneath_outliers(self, rival: Rival) -> tuple[Offer, Rival] | None:
        """Offer another look, if a few great eigenvalues could be all that makes the columns dense.

        Also return the rival as it would be without them.
        """
        if rival.spectrum is None or not self._problem.definite:
            return None
        nodes, counts = rival.spectrum
        top = nodes[np.cumsum(counts[::-1])[::-1] > _MOST_OUTLIERS].max(initial=0.0)
        is_high, squares = nodes > 2 * top, counts * (nodes / nodes.max()) ** 2
        products = int(2 * counts[is_high].sum()) + _FINDING_OUTLIERS
        are_plain = squares[is_high].sum() > (DENSE / 2) ** 2 * squares[~is_high].sum()
        if not (top > 0 and are_plain and rival.may_gamble(products)):
            return None

        def look() -> FirstLook:
            return self._look_at(flattened(self._operator, self._problem.request, products, top))

        size = 3.0 * products * self._problem.size * self._operator.dtype.itemsize
        price = rival.price(_LAST_RESORT * rival.step) / 2
        offer = Offer("looking beneath the outliers", price, size, look, rest=price)
        return offer, replace(rival, spectrum=(nodes[~is_high], counts[~is_high]))

    def _recover(self, rival: Rival, prospect: Prospect, patience: float = _PATIENCE) -> Any:
        problem, request, each = self._problem, self._problem.request, self._operator.products
        assert self._look is not None
        most = _OVERRUN * prospect.matvecs + _SPARE_PRODUCTS * each
        most = max(most, each * int(patience * min(rival.products, problem.size)))
        most = min(most, request.budget.left - CHECKING_PRODUCTS * each)
        self._recovered = found = self._recovery.search(self._look, prospect.length, most)
        self._look = None
        is_near = is_close(found.misfit, problem, rival.tolerance)
        if self._method is Mode.EXACT:
            is_near = is_rounding(found.misfit, request.precision)
        is_the_operator = self._operator is unlifted(problem.operator)
        return self._answer(problem, found) if is_near and is_the_operator else None
