"""The one planner: it picks the route that reaches the tolerance soonest.

It always has a best known route, which is a run and its forecast, or else an exact offer. All
else is a search for a better one: assembling, ordering, a preconditioner to try, a split into
parts. A source may spend on that only a share of what the best known route would cost, so no
search can make a call much slower than it would have been without (as in the ski-rental problem:
Karlin, Manasse, Rudolph and Sleator, Algorithmica 3, 1988).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from operator import attrgetter
from typing import TypeAlias

from operator_adapters import Operator, memory

from .._core import Estimate, OutOfMatvecsError, TooExpensiveError, costs
from .._factors import Eigenvalues
from .._problem import (
    NO_FACTOR_REMEDY,
    Factorization,
    Offer,
    Preconditioner,
    Problem,
    Source,
    Survey,
)
from .._sampling import Deflation, Probes, Run
from .partitions import partition_offers

#: Even the shortest run takes the time of about this many steps, its set-up included.
_SHORTEST_RUN = 40
#: An offer must promise to leave less than this share of the forecast, its own cost included.
_PROMISE = 0.5
#: Forecasts are rough, so an offer is tried if it promises at most this many times an exact route.
_ROUGHNESS = 1.5
#: The share of an offer's total cost that counts as next to nothing.
_TRIFLE = 0.05
#: A run's own offers promise on a guess, so for them only this multiple is known to be too much.
_GUESSED = 2.0

#: What a run may start from.
Reduction: TypeAlias = Preconditioner | Deflation | None
#: What the planner ends with.
Outcome: TypeAlias = Run | Factorization | Eigenvalues | Estimate


class _Supplier:
    """A source of offers, the one that it has on the table, and what it has spent."""

    def __init__(self, offers: Iterator[Offer], run: Run | None = None) -> None:
        self._offers, self.spent = offers, 0.0
        #: The run that its offers are for, if they are for just one.
        self.run = run

    @cached_property
    def offer(self) -> Offer | None:
        return next(self._offers, None)

    def take(self) -> Offer:
        offer: Offer = self.__dict__.pop("offer")
        self.spent += offer.cost
        return offer


def _discounted(offers: Iterator[Offer]) -> Iterator[Offer]:
    """Count only part of each cost, as long as the wait is short."""

    def less(cost: float) -> float:
        return max(costs.KEPT_FACTOR * cost, cost - costs.LONG_WAIT)

    return (offer._replace(cost=less(offer.cost), rest=less(offer.rest)) for offer in offers)


def shortest_run_cost(operator: Operator) -> float:
    """Return what sampling costs at the very least."""
    step = max(operator.narrowest, 4) * Probes(operator).step_cost() + costs.STEP_OVERHEAD
    return _SHORTEST_RUN * step


class Planner:
    """Chooses among the `exact` sources and runs, which ``start(reduction, is_trial)`` sets up."""

    def __init__(
        self, problem: Problem, exact: Iterable[Source], start: Callable[[Reduction, bool], Run]
    ) -> None:
        self.problem, self._start = problem, start
        # A sparse exact factor that is kept also gives solves and gradients for little.
        is_kept = problem.request.need.is_kept and not problem.derivatives
        is_sparse = is_kept and (problem.entries is not None or problem.assembly is not None)
        priced = _discounted if is_sparse else iter
        self._suppliers = [_Supplier(priced(source(problem))) for source in exact]
        #: The runs that are still in contention. The first is the best.
        self._runs: list[Run] = []

    def factorize(self) -> Outcome:
        """Take the cheapest exact route, whatever it costs."""
        if (outcome := self.exact_within(math.inf)) is not None:
            return outcome
        # Nothing fits. The smallest offer says why not.
        offers = [supplier.offer for supplier in self._suppliers if supplier.offer]
        offer = min(offers, key=attrgetter("bytes"))
        if offer.cost < math.inf:
            memory.require(offer.bytes, "A factorization of this matrix", NO_FACTOR_REMEDY)
        outcome = self._accept(offer)
        return self.factorize() if outcome is None else outcome

    def exact_within(self, cost: float) -> Outcome | None:
        """Take the cheapest exact route, if there is one that costs less than `cost`."""
        while offer := self._choose(cost, cost / _PROMISE):
            if (outcome := self._accept(offer)) is not None:
                return outcome
        return None

    def solve(
        self,
        defaults: Iterable[Source] = (),
        trials: Iterable[Source] = (),
        given: Reduction = None,
    ) -> Outcome:
        """Return a finished run or an exact factor.

        The first run starts from the first of the `defaults` that applies, or else from `given`.
        The `trials` are asked once that run has a forecast.
        """
        problem = self.problem
        offers = [offer for source in defaults for offer in islice(source(problem), 1)]
        least = shortest_run_cost(problem.operator) + sum(offer.cost for offer in offers[:1])
        at_once = min(max(costs.INSTANT, least), self._ceiling)
        if (outcome := self.exact_within(at_once)) is not None:
            return outcome
        self._require_affordable(least)
        built = filter(None, map(self._build, offers))
        first = next((factor for factor in built if isinstance(factor, Preconditioner)), given)
        try:
            self._try(first)
            self._suppliers += [_Supplier(source(problem)) for source in trials]
            return self._compete()
        finally:
            for run in self._runs:
                run.close()

    def _compete(self) -> Outcome:
        """Advance the best run a stage at a time, taking any offer that is worth its price."""
        request, run = self.problem.request, self._runs[0]
        step_cost = run.probes.step_cost() / run.probes.operator.products
        patience = costs.BUDGET_MULTIPLE * (request.budget.left * step_cost + costs.INSTANT)
        while not request.monitor.stopped:
            run = self._best_run()
            forecast = run.forecast()
            known = min(forecast, patience) if run.is_within_budget() else patience
            if offer := self._choose(min(known, self._ceiling), forecast):
                with suppress(OutOfMatvecsError):
                    if (outcome := self._accept(offer)) is not None:
                        return outcome
            else:
                self._require_affordable(known)
                if not run.advance() and (run.estimate.converged or known == patience):
                    return run.conclude()
        # The estimate that the callback stopped at is the result.
        last = request.monitor.history[-1]
        return next(run for run in self._runs if run.estimate is last).conclude()

    @property
    def _ceiling(self) -> float:
        return self.problem.request.ceiling

    def _require_affordable(self, cost: float) -> None:
        if cost > self._ceiling:
            raise TooExpensiveError

    def _choose(self, known: float, forecast: float) -> Offer | None:
        """Take the offer to build next, if any is worth it.

        `known` is the most that a route may cost, and `forecast` what the best run would.
        """
        if not known:
            return None
        table = []
        for supplier in self._suppliers:
            if supplier.run and not (supplier.run is self._runs[0] and supplier.run.is_undecided):
                continue
            self.problem.allowance = costs.SEARCH_SHARE * known - supplier.spent
            offer = supplier.offer
            if offer and offer.cost < known and self._fits(offer):
                table.append((offer, supplier))
        table.sort(key=lambda pair: pair[0].cost + pair[0].rest)
        # What costs next to nothing beside the most promising offer is worth knowing first.
        shares = ((o.cost + o.rest) * (_GUESSED if s.run else _TRIFLE) for o, s in table)
        trifle = min(shares, default=0.0)
        table.sort(key=lambda pair: pair[0].exact or pair[0].cost > trifle or bool(pair[1].run))
        exact = next((pair for pair in table if pair[0].exact), None)
        promise = _PROMISE * forecast
        if exact:
            known, promise = exact[0].cost, min(promise, _ROUGHNESS * exact[0].cost)
        for offer, supplier in table:
            is_affordable = supplier.spent + offer.cost <= costs.SEARCH_SHARE * known
            if not offer.exact and is_affordable and offer.cost + offer.rest <= promise:
                return supplier.take()
        return exact[1].take() if exact else None

    def _fits(self, offer: Offer) -> bool:
        budget = self.problem.request.budget
        return (offer.matvecs <= budget.left or not budget.chosen) and memory.fits(offer.bytes)

    def _build(self, offer: Offer) -> object:
        self.problem.request.monitor.show(offer.stage)
        return offer.build()

    def _accept(self, offer: Offer) -> Outcome | None:
        """Build `offer`, and return what ends the matter, if it does."""
        built = self._build(offer)
        if isinstance(built, Preconditioner | Deflation):
            self._try(built)
        return built if isinstance(built, Factorization | Eigenvalues | Estimate) else None

    def _try(self, reduction: Reduction) -> None:
        """Start a run, and take it far enough for its forecast to mean something."""
        run = self._start(reduction, bool(self._runs))
        self._runs.append(run)
        try:
            while not run.has_forecast and run.advance():
                pass
        except OutOfMatvecsError:
            self._runs.pop().close()
            raise
        criterion = run.tracker.hardest
        self.problem.surveys[reduction.name if reduction else ""] = Survey(
            run.tracker.pilot, run.strategy.expected_depth(), criterion.target / 2, run.forecast()
        )
        if reduction is None or (isinstance(reduction, Preconditioner) and reduction.keeps_order):
            has_graph = reduction is None or reduction.keeps_graph
            self._suppliers.append(_Supplier(partition_offers(self.problem, run, has_graph), run))

    def _best_run(self) -> Run:
        """Return the run with the least forecast. Keep the next only while that may still rise."""
        if len(self._runs) > 1:
            self._runs.sort(key=Run.forecast)
            while len(self._runs) > 1 + self._runs[0].is_piloting:
                self._runs.pop().close()
            self._suppliers = [s for s in self._suppliers if not s.run or s.run in self._runs]
        return self._runs[0]
