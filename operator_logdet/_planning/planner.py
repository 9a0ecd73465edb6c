"""The one planner: it picks the route that reaches the tolerance soonest.

It always has a best known route: a run with its forecast, or an exact factorization with its price.
All else is a search for a better one: assembling, a preconditioner to try, a split into parts. A
source may spend on that only a share of what the best known route would cost, so no search can make
a call much slower than it would have been without (as in the ski-rental problem: Karlin, Manasse,
Rudolph and Sleator, "Competitive snoopy caching", 1988).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from operator_adapters import Operator, memory

from .._core import NoFactorError, OutOfMatvecsError, SingularError, TooExpensiveError, costs
from .._factors import low_rank_on_top
from .._problem import (
    NO_FACTOR_REMEDY,
    Offer,
    Preconditioner,
    Problem,
    Reply,
    Source,
    Survey,
    Trial,
)
from .._sampling import Deflation, Probes, Run
from .outcome import Outcome
from .partitions import partition_offers
from .sampling import Reduction, Sampling

#: Even the shortest run takes the time of about this many steps, its set-up included.
_SHORTEST_RUN = 40
#: A search must promise to leave less than this share of the run's forecast, its own cost included.
_PROMISE = 0.5
#: A search that does not promise as much against an exact route may still spend this share of that
#: route's cost, less an instant for its overheads, in case it does better than promised.
_LONG_SHOT = 0.08
#: A step that costs less than this share of the most promising offer's total goes before that one.
#: A run's own offers promise on a guess, so they wait for steps of up to the second multiple.
_NEGLIGIBLE, _GUESSED = 0.05, 1.75
#: A source whose last offer cut the best forecast to the first share may do so again, whatever it
#: promises. Its next step goes first if it costs up to the second share of the best offer's total.
_GREAT_GAIN, _WORTH_ANOTHER = 0.1, 0.25
#: A route that is kept is assumed to serve this many derivatives.
_USUAL_PARAMETERS = 3
_NO_SOLVER = (
    "The solver that was named could not factorize this matrix: it is too large for that solver's "
    'indices, or needs other pivots. Use method="exact", which tries the others.'
)


class _Supplier:
    """A source of offers, the one that it has on the table, and what it has spent."""

    def __init__(self, start: Callable[[Reply], Any], run: Run | None = None) -> None:
        self._start, self.spent = start, 0.0
        self._offers: Any = None
        #: The run that its offers are for, if they are for just one.
        self.run = run
        self.offer: Offer | None = None
        #: Whether its last offer cut the best forecast by a large factor.
        self.is_gaining = False
        #: What came of its last offer, until it has been told and has made the next.
        self.news: tuple[Any, Survey | None] | None = None, None

    def ask(self, best: float) -> Offer | None:
        """Return its offer, given the cost of the `best` known route."""
        if self.news is not None:
            reply, self.news = Reply(*self.news, costs.SEARCH_SHARE * best - self.spent, best), None
            try:
                if self._offers is None:
                    self.offer = next(offers := self._start(reply))
                    self._offers = offers
                else:
                    self.offer = self._offers.send(reply)
            except StopIteration:
                self.offer = None
        return self.offer


def _ignoring_reply(offers: Iterator[Offer], reply: Reply) -> Iterator[Offer]:
    return offers


def _seconds(cost: float) -> str:
    return f"{cost / 1e9:,.0f} s" if cost >= 1e10 else f"{cost / 1e9:.2g} s"


def shortest_run_cost(operator: Operator) -> float:
    """Return what sampling costs at the very least."""
    step = max(operator.narrowest, 4) * Probes(operator).step_cost() + costs.STEP_OVERHEAD
    return _SHORTEST_RUN * step


class Planner:
    """Chooses among the `exact` sources and runs, which ``start(reduction, is_trial)`` sets up."""

    def __init__(
        self,
        problem: Problem,
        exact: Iterable[Source],
        start: Callable[[Reduction, bool], Sampling],
    ) -> None:
        self.problem, self._start = problem, start
        self._exact = [_Supplier(partial(_ignoring_reply, source(problem))) for source in exact]
        self._searches: list[_Supplier] = []
        #: The runs that are still in contention. The first is the best.
        self._runs: list[Sampling] = []

    def factorize(self) -> Outcome:
        """Take the cheapest exact route, whatever it costs."""
        while (outcome := self.exact_within(math.inf)) is None:
            # Nothing fits. The smallest offer says why not.
            table = [(each.offer, each) for each in self._exact if each.offer]
            if not table:
                raise NoFactorError(_NO_SOLVER)
            offer, supplier = min(table, key=lambda pair: pair[0].bytes)
            if offer.cost < math.inf:
                memory.require(offer.bytes, "A factorization of this matrix", NO_FACTOR_REMEDY)
            if (outcome := self._accept(supplier, math.inf)) is not None:
                break
        return outcome

    def exact_within(self, cost: float) -> Outcome | None:
        """Take the cheapest exact route, if there is one that costs less than `cost`."""
        while supplier := self._choose(cost, cost):
            if (outcome := self._accept(supplier, cost)) is not None:
                return outcome
        return None

    def solve(
        self, defaults: Iterable[Source] = (), trials: Iterable[Trial] = (), given: Reduction = None
    ) -> Outcome:
        """Return a finished run or an exact factor.

        The first run starts from the first of the `defaults` that applies, or else from `given`.
        The `trials` are asked once that run has a forecast.
        """
        problem, ceiling = self.problem, self.problem.request.ceiling
        offers = [offer for source in defaults for offer in islice(source(problem), 1)]
        least = shortest_run_cost(problem.operator) + sum(offer.cost for offer in offers[:1])
        if (outcome := self.exact_within(min(max(costs.INSTANT, least), ceiling))) is not None:
            return outcome
        if least > ceiling:
            raise TooExpensiveError
        build = partial(self._build, reason="the entries allow it, and it nearly always pays")
        first: Any = next(filter(None, map(build, offers)), given)
        try:
            survey = self._try(first)
            for source in trials:
                self._searches.append(supplier := _Supplier(partial(source, problem)))
                supplier.news = self._runs[0], survey
            return self._compete()
        finally:
            for sampling in self._runs:
                sampling.run.close()

    def _compete(self) -> Outcome:
        """Advance the best run a stage at a time, taking any offer that is worth its price."""
        request, probes = self.problem.request, self._runs[0].run.probes
        budget_cost = request.budget.left * probes.step_cost() / probes.operator.products
        limit = costs.BUDGET_MULTIPLE * (budget_cost + costs.INSTANT)
        while not request.monitor.stopped:
            run = (best := self._best_run()).run
            forecast = run.forecast() * self._gradient_multiple(run.samples.depth)
            known = min(forecast, limit) if run.is_within_budget() else limit
            if supplier := self._choose(min(known, request.ceiling), _PROMISE * forecast):
                with suppress(OutOfMatvecsError):
                    if (outcome := self._accept(supplier, forecast)) is not None:
                        return outcome
            elif known > request.ceiling:
                raise TooExpensiveError
            elif not run.advance() and (run.estimate.converged or known == limit):
                break
        else:
            # The estimate that the callback stopped at is the result.
            last = request.monitor.history[-1]
            best = next(each for each in self._runs if each.run.estimate is last)
        best.run.conclude()
        return best

    def _choose(self, known: float, promise: float) -> _Supplier | None:
        """Return the source whose offer to build next, or None to go on with the run.

        The best known route is the run, which is `known` to cost so much, or the cheapest exact
        route if that costs less. A search is open if its total is within the `promise`, and if its
        source has not used up its share of the best known route's cost. That share is small unless
        the search promises to halve an exact route's cost. Of the open searches the one with the
        least total goes first, unless another's next step costs little beside that. With none
        open, the best known route is taken.
        """
        if not known:
            return None
        exact = [each for each in self._table(self._exact, known) if each.offer.exact]
        best = min(exact, key=self._total, default=None)
        if best is None or self._total(best) >= known:
            best = None
        else:
            known = self._total(best)
        searches = [
            each
            for each in self._table(self._exact + self._searches, known)
            # An ordering is a search too, since it may show far less fill than was forecast.
            if (not each.offer.exact or (each.offer.rest and each is not best))
            and self._is_open(each, known, promise, best is not None)
        ]
        if (first := min(searches, key=self._total, default=None)) is None:
            return best
        cheap = (_GUESSED if first.run else _NEGLIGIBLE) * self._total(first)
        quick = [each for each in searches if not each.run and each.offer.cost <= cheap]
        quick += [
            each
            for each in self._table(self._searches, known)
            if each.is_gaining and each.offer.cost <= _WORTH_ANOTHER * self._total(first)
        ]
        return min(quick, key=self._total, default=first)

    def _is_open(self, search: Any, known: float, promise: float, is_exact: bool) -> bool:
        total, allowance = self._total(search), costs.SEARCH_SHARE * known
        if search in self._exact:
            is_long_shot = total > known
        else:
            # A preconditioner narrows the interval even if the tolerance stays beyond the budget.
            is_long_shot = is_exact and total > _PROMISE * known
        if is_long_shot:
            allowance = _LONG_SHOT * known - costs.INSTANT
        return bool(total <= promise and search.spent + search.offer.cost <= allowance)

    def _table(self, suppliers: list[_Supplier], known: float) -> list[Any]:
        """Return the sources that have an offer which fits in the memory and the budget."""
        budget, table = self.problem.request.budget, []
        for each in suppliers:
            is_open = not each.run or (each.run is self._runs[0].run and each.run.is_undecided)
            if not is_open or (offer := each.ask(known)) is None:
                continue
            is_in_budget = offer.matvecs <= budget.left or not budget.chosen
            if is_in_budget and offer.cost < math.inf and memory.fits(offer.bytes):
                table.append(each)
        return table

    def _total(self, supplier: Any) -> float:
        """Return what an offer and all that follows it are expected to cost."""
        problem, total = self.problem, supplier.offer.cost + supplier.offer.rest
        # A sparse exact factor that is kept also gives solves and gradients for little, which is
        # worth most of its cost as long as the wait is short.
        is_kept = problem.request.need.is_kept and not problem.derivatives
        if (
            is_kept
            and supplier in self._exact
            and (problem.entries is not None or problem.assembly)
        ):
            return max(costs.KEPT_FACTOR * total, total - costs.LONG_WAIT)
        return total

    def _reason(self, offer: Offer, sampling: float) -> str:
        if solver := self.problem.solver:
            return f'method="{solver.value}" asks for it'
        price = f"this way is predicted to take {_seconds(offer.cost + offer.rest)}"
        if sampling < math.inf:
            return f"{price}, and sampling {_seconds(sampling)}"
        if self._runs:
            return f"{price}, and sampling would not reach the tolerance"
        return f"{price}, the least of the exact routes"

    def _build(self, offer: Offer, reason: str) -> object:
        if offer.stage:
            self.problem.request.begin(offer.stage, reason)
        return offer.build()

    def _accept(self, supplier: _Supplier, sampling: float) -> Outcome | None:
        """Build an offer that beats this cost of `sampling`. Return any outcome that it gives."""
        assert supplier.offer is not None
        offer, supplier.offer = supplier.offer, None
        built, survey = self._build(offer, self._reason(offer, sampling)), None
        if isinstance(built, Outcome):
            return built
        if isinstance(built, Preconditioner | Deflation):
            before = self._runs[0].run.forecast()
            try:
                survey = self._try(built)
            except SingularError:
                # A factor that leaves the penalties in place is at fault, and not the matrix.
                if self.problem.request.penalties is None:
                    raise
                return None
            supplier.is_gaining = survey.forecast < _GREAT_GAIN * before
        supplier.spent += offer.cost
        supplier.news = built, survey
        return None

    def _try(self, reduction: Reduction) -> Survey:
        """Start a run, and take it far enough for its forecast to mean something."""
        run, factor = sampling = self._start(reduction, bool(self._runs))
        self._runs.append(sampling)
        try:
            while not run.has_forecast and run.advance():
                pass
        except (OutOfMatvecsError, SingularError):
            self._runs.pop().run.close()
            raise
        if reduction is None or (factor and factor.keeps_order):
            offers = partition_offers(self.problem, run, factor is None or factor.keeps_graph)
            self._searches.append(_Supplier(partial(_ignoring_reply, offers), run))
        depth, tolerance = run.strategy.expected_depth(), run.tracker.hardest.target / 2
        forecast = run.forecast() * self._gradient_multiple(depth)
        survey = Survey(run.tracker.pilot, depth, tolerance, forecast, reduction is not None)
        if factor and factor.leaves_outliers:
            self._searches.append(
                supplier := _Supplier(partial(low_rank_on_top, factor, self.problem))
            )
            supplier.news = sampling, survey
        return survey

    def _gradient_multiple(self, depth: float) -> float:
        """Return the cost of probes and their gradient, over that of the probes alone.

        A gradient repeats the work on each probe, so it makes a better factor worth more.
        """
        problem = self.problem
        # Only a kernel's products dwarf the planner's other costs, so only there does this decide.
        if not problem.request.accuracy:
            return 1.0
        count = len(problem.derivatives) or (
            _USUAL_PARAMETERS if problem.request.need.is_kept else 0
        )
        return 1 + count * min(1.0, costs.GRADIENT_RANK / depth)

    def _best_run(self) -> Sampling:
        """Return the run with the least forecast. Keep the next only while that may still rise."""
        if len(self._runs) > 1:
            self._runs.sort(key=lambda each: each.run.forecast())
            while len(self._runs) > (2 if self._runs[0].run.is_piloting else 1):
                self._runs.pop().run.close()
            kept = [None, *(each.run for each in self._runs)]
            self._searches = [each for each in self._searches if each.run in kept]
        return self._runs[0]
