"""The policy: which way to take to a log-determinant, wherever the user's keywords leave it open.

1. **Identities.** A triangular matrix, a Kronecker product, a multiple or a product of a few parts
   is reduced exactly (`determinant`), and each part starts again here.
2. **Entries.** They are stored, assembled from pieces, read on demand, or recovered from products.
3. **Factorize or sample.** The graph predicts the fill, and the tolerance and a few columns predict
   the sampling (`glance`). Where one is plainly cheaper, no pilot is run.
4. **One family of preconditioner**, by the kind of entries. Each builder says whether it applies,
   and sets its quality by the tolerance.
5. **One ledger.** Whenever the run's bill exceeds the price of a step up, that step is taken.

Prices are nominal nanoseconds (`costs`) and never come from a clock, so a seed fixes the route.
Every threshold of the choice is in this file.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from operator_adapters import memory

from .._core import costs
from .._problem import Builder, Price, Problem, Survey
from .._sampling import Probes
from .glance import predicted_survey
from .recovering import Recovering, is_known_by_products

#: An exact answer that takes less than this is not worth a second thought.
_INSTANT = 2e7
#: Even the shortest run takes the time of about this many steps of a narrow block, set-up included.
_SHORTEST_RUN = 40
#: A pilot takes about so many products. A closure with fewer unknowns is densified without a look,
#: and one whose entries take fewer products to recover may be recovered without a pilot.
_PILOT_PRODUCTS = 256
#: Such a recovery must take at most this share of the products that sampling or densifying would.
#: It is judged by products alone, because the true cost of a closure is unknown.
_PLAIN_GAIN = 0.25
#: A closure's price assumes a sparse product. One with dense columns takes at least an FFT or two,
#: so beside its products, the rest of a dense factorization counts only this share.
_BESIDE_DENSE_PRODUCTS = 0.15
#: A closure gets no preconditioner for a run with fewer products to go. A search that finds nothing
#: then adds only a few per cent.
_LONG_RUN = 300
#: The gain from a preconditioner is a guess, so it must promise to leave at most this share of the
#: run's bill.
_PROMISE = 0.6
#: Beside a factorization it may leave this share: the guess errs as often to either side, but an
#: exact answer is the better one at the same price.
_PROMISE_BESIDE_EXACT = 0.85
#: An ordering often shows far less fill than the graph's width predicts, so it is computed in any
#: case if it costs at most this share of the way that would otherwise be taken.
_LONG_SHOT = 0.04
#: A sparse factorization that is kept also gives solves and gradients for little. So only this
#: share of its price counts against the value, as long as that excuses at most the second figure.
_KEPT_SHARE, _MOST_EXCUSED = 0.1, 1e10
#: `max_matvecs` is a limit on patience too. No step may cost more than this many times the
#: products that are left.
_PATIENCE = 10
#: A route that is kept is assumed to serve this many derivatives, as a kernel's fit does.
_USUAL_PARAMETERS = 3


class Options(NamedTuple):
    """The builders that a route leaves the policy to choose from."""

    #: Those that end the call with an exact factor, or that lead to the entries for one.
    exact: Sequence[Builder] = ()
    #: Those whose factor nearly always pays. The first that applies starts the first run.
    first: Sequence[Builder] = ()
    #: The steps up from there.
    finer: Sequence[Builder] = ()
    recovering: Recovering | None = None


class Step(NamedTuple):
    """A piece of work that the policy has chosen, with what the builder is to go by."""

    builder: Builder
    price: Price
    survey: Survey
    reason: str = ""


def before_sampling(problem: Problem, options: Options, may_predict: bool) -> Step | None:
    """Return the step to take before any probe, or None if it is time for a pilot.

    The columns of a matrix `may_predict` its run unless the user's preconditioner is to change it.
    """
    operator, recovering = problem.operator, options.recovering
    narrow_step = max(operator.narrowest, 4) * Probes(operator).step_cost() + costs.STEP_OVERHEAD
    shortest = _SHORTEST_RUN * narrow_step
    shortest += sum(step.price.total for step in _priced(problem, options.first, Survey())[:1])
    quick = factorization(problem, options.exact, max(_INSTANT, shortest))
    if quick and not (operator.opaque and quick.price.matvecs > _PILOT_PRODUCTS):
        return quick._replace(reason="that costs less than the shortest run")

    if recovering and (looks := _priced(problem, [recovering], Survey())) and not recovering.look:
        return looks[0]._replace(reason="a few columns show whether the operator is sparse")
    survey = predicted_survey(problem, recovering.look if recovering else None)
    if step := survey and _short_recovery(problem, recovering, survey):
        return step
    if quick:
        return quick._replace(reason="that costs less than the shortest run")
    if survey is None or not may_predict:
        return None
    step = _step_up(problem, options, survey, survey.forecast, "the columns predict")
    # Only a pilot can show a closure's low rank, and it costs little beside densifying.
    is_close_call = step and step.builder in options.exact and is_known_by_products(problem)
    return None if is_close_call else step


def during_sampling(problem: Problem, options: Options, survey: Survey) -> Step | None:
    """Return the step up that the run of `survey` calls for, or None if it should go on."""
    assert survey.run is not None
    if step := _short_recovery(problem, options.recovering, survey):
        return step
    bill = bill_of(survey) if survey.run.is_within_budget() else math.inf
    return _step_up(problem, options, survey, bill, "the run forecasts")


def bill_of(survey: Survey) -> float:
    """Return what a run counts for in the ledger: its forecast, and a pilot's cost so far.

    A pilot's forecast is a guess at the depth, which may stay too low for long. Counting what it
    has spent bounds the loss, as in the ski-rental problem (Karlin, Manasse, Rudolph and Sleator,
    "Competitive snoopy caching", 1988). A later forecast is firm, so it counts alone.
    """
    if (run := survey.run) is None or not run.is_piloting:
        return survey.forecast
    pilot = run.tracker.pilot
    return survey.forecast + pilot.probes * pilot.steps * run.probes.step_cost()


def gradient_multiple(problem: Problem, depth: float) -> float:
    """Return the cost of probes of this `depth` with their gradient, over that of the probes alone.

    A gradient repeats the work on each probe, which makes a finer factor worth more. That decides
    only for a kernel with a fast product, whose products dwarf all other costs.
    """
    if not problem.request.accuracy:
        return 1.0
    count = len(problem.derivatives) or (_USUAL_PARAMETERS if problem.request.need.is_kept else 0)
    return 1 + count * min(1.0, costs.GRADIENT_RANK / depth)


def factorization(problem: Problem, exact: Iterable[Builder], limit: float) -> Step | None:
    """Return the next step of the cheapest exact way, if that way costs less than the `limit`."""
    steps = _priced(problem, exact, Survey())
    best = min(steps, key=lambda step: _exact_cost(problem, step), default=None)
    least = min(limit, _exact_cost(problem, best)) if best else limit
    for step in steps:
        is_long_shot = step.price.remaining > 0 and step.price.building < _LONG_SHOT * least
        if is_long_shot and step is not best and _INSTANT < least < math.inf:
            return step._replace(reason="that costs little, and may show a cheap factorization")
    return best if best and _exact_cost(problem, best) < limit else None


def _exact_cost(problem: Problem, step: Step) -> float:
    """Return what an exact way counts for."""
    price, need = step.price, problem.request.need
    if price.matvecs >= problem.size and is_known_by_products(problem):
        products = problem.operator.evaluation_cost()
        return products + _BESIDE_DENSE_PRODUCTS * (price.total - products)
    is_sparse = problem.entries is not None or problem.assembly is not None
    if is_sparse and need.is_kept and not problem.derivatives:
        return max(_KEPT_SHARE * price.total, price.total - _MOST_EXCUSED)
    return price.total


def _short_recovery(problem: Problem, recovering: Recovering | None, survey: Survey) -> Step | None:
    """Return the recovery of a closure's entries, if that takes plainly the fewest products."""
    if recovering is None or not recovering.look:
        return None
    operator = problem.operator
    otherwise = min(problem.size, survey.forecast / Probes(operator).step_cost())
    most = min(_PILOT_PRODUCTS, _PLAIN_GAIN * otherwise) * operator.products
    for step in _priced(problem, [recovering], survey):
        if recovering.is_near and step.price.matvecs <= most:
            return step._replace(reason="that takes far fewer products than any other way")
    return None


def _step_up(
    problem: Problem, options: Options, survey: Survey, bill: float, source: str
) -> Step | None:
    """Return the step that beats sampling, whose `bill` is infinite if it exceeds the budget.

    A preconditioner goes before a factorization if it promises to beat that too. Of several, the
    one that is cheapest to try goes first. What a family has spent counts against its next factor,
    so one that keeps falling short of its promise soon gives way.
    """
    step_cost, budget = Probes(problem.operator).step_cost(), problem.request.budget
    patience = _PATIENCE * (budget.left / problem.operator.products * step_cost + _INSTANT)
    exact = factorization(problem, options.exact, min(bill, patience))
    exact_cost = _exact_cost(problem, exact) if exact else math.inf
    sampling = f"{source} {_in_seconds(survey.forecast)} of sampling"

    target = min(_PROMISE * bill_of(survey), _PROMISE_BESIDE_EXACT * exact_cost)
    survey = survey._replace(allowance=min(target, patience))
    is_short = is_known_by_products(problem) and survey.forecast < _LONG_RUN * step_cost
    finer = [options.recovering, *options.finer] if options.recovering else options.finer
    paying = [
        step
        for step in _priced(problem, () if is_short else finer, survey)
        if step.builder.spent + step.price.total < target
        and step.builder.spent + step.price.building < patience
    ]
    if step := min(paying, key=lambda step: step.price.building, default=exact):
        reason = f"{sampling}, and this way takes about {_in_seconds(step.price.total)}"
        return step._replace(survey=survey, reason=step.reason or reason)
    return None


def _priced(problem: Problem, builders: Iterable[Builder], survey: Survey) -> list[Step]:
    """Return the next step of each builder that applies, if it fits the memory and the budget."""
    budget, steps = problem.request.budget, []
    for builder in builders:
        price = builder.price(survey) if builder.applies() else None
        if price is None or price.building == math.inf or not memory.fits(price.bytes):
            continue
        if price.matvecs <= budget.left or not budget.chosen:
            steps.append(Step(builder, price, survey))
    return steps


def _in_seconds(cost: float) -> str:
    if cost == math.inf:
        return "no end"
    return f"{cost / 1e9:,.0f} s" if cost >= 1e10 else f"{cost / 1e9:.2g} s"
