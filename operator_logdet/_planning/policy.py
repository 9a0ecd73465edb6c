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
Every threshold that chooses between ways is here. How a family prices its own factor is its affair.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from operator_adapters import memory

from .._core import costs
from .._problem import Builder, Price, Problem, Survey
from .._sampling import Probes, Run
from .glance import glance_at, glance_through_vecchia
from .recovering import Recovering
from .sampling import condition_seen

#: An exact answer that takes less than this is not worth a second thought.
_INSTANT = 4e7
#: Even the shortest run takes the time of about this many steps of a narrow block, set-up included.
_SHORTEST_RUN = 40
#: A pilot takes about so many products, so a closure with fewer unknowns is densified unseen.
_PILOT_PRODUCTS = 256
#: A closure's true cost is unknown, so a short recovery is judged by its products alone. It must
#: take no more than a pilot, and at most this share of what sampling or densifying would.
_PLAIN_GAIN = 0.1
#: Beyond these products the stencil is so wide that working with its entries is slow too. Its
#: recovery must then take at most the second share of what sampling would.
_WIDE_STENCIL, _GREAT_GAIN = 64, 0.005
#: A closure's price assumes a sparse product. One with dense columns takes at least an FFT or two,
#: so beside its products, the rest of a dense factorization counts only this share.
_BESIDE_DENSE_PRODUCTS = 0.3
#: A closure gets no preconditioner for a run with fewer products to go. A search that finds nothing
#: then adds only a few per cent.
_LONG_RUN = 300
#: The gain from a preconditioner is a guess, so it must promise to leave at most this share of the
#: run's bill.
_PROMISE = 0.6
#: Beside a factorization it may leave this share, less the second figure. An exact answer is the
#: better one at the same price, and on a small matrix a factor's first guess is the least sure.
_PROMISE_BESIDE_EXACT, _LEAST_SAVING = 0.85, 1e8
#: A family whose factor has fallen short is taken to need this multiple of what it now promises.
_DOUBT = 2.0
#: Of several steps that pay, the first in order is taken, unless it promises this many times the
#: total of the best. The later ones in the order promise on less evidence.
_PREFERENCE = 4.0
#: Measuring or ordering a graph can show less fill than was predicted, by up to the second factor.
#: So that is done if it costs at most this share of the way that would otherwise be taken.
_LONG_SHOT, _MISJUDGED = 0.06, 4.0
#: A closure's rank may be exhausted all at once, which no forecast shows. So before a step of many
#: products, low rank may spend this share of that step's price, if it promises to beat sampling.
_GAMBLE = 0.25
#: A sparse factorization that is kept also gives solves and gradients for little. So only this
#: share of its price counts against the value, as long as that excuses at most the second figure.
_KEPT_SHARE, _MOST_EXCUSED = 0.1, 1e10
#: `max_matvecs` is a limit on patience too. No step may cost more than this many times the
#: products that are left.
_PATIENCE = 10
#: Lanczos convergence speeds up, so a pilot is believed to need at most this multiple of its depth.
_BELIEVED = 6
#: A forecast takes time too, so a pilot is judged again only once it is this many times as deep.
DEEPER = 1.5
#: A route that is kept is assumed to serve this many derivatives, as a kernel's fit does.
_USUAL_PARAMETERS = 3
#: A better factor spares a likelihood's solves this many products for each unit by which the root
#: of the condition number exceeds 2.
_FOR_A_LIKELIHOOD = 200


class Options(NamedTuple):
    """The builders that a route leaves the policy to choose from."""

    #: Those that end the call with an exact factor, or that lead to the entries for one.
    exact: Sequence[Builder] = ()
    #: Those whose factor nearly always pays. The first that applies starts the first run.
    first: Sequence[Builder] = ()
    #: The steps up from there, in the order of preference.
    finer: Sequence[Builder] = ()
    #: The one of those that recovers a closure's entries.
    recovering: Recovering | None = None


class Step(NamedTuple):
    """A piece of work that the policy has chosen, with what the builder is to go by."""

    builder: Builder
    price: Price
    survey: Survey
    reason: str = ""


def before_sampling(problem: Problem, options: Options, may_predict: bool) -> Step | None:
    """Return the step to take before any probe, or None if it is time for a pilot.

    The columns `may_predict` a run for the logarithm, unless the user's preconditioner changes it.
    """
    operator, recovering = problem.operator, options.recovering
    narrow_step = max(operator.narrowest, 4) * Probes(operator).step_cost() + costs.STEP_OVERHEAD
    shortest = _SHORTEST_RUN * narrow_step
    first = sum(step.price.total for step in _priced(problem, options.first, Survey())[:1])
    quick = factorization(problem, options.exact, max(_INSTANT, first + shortest))
    quick = quick and quick._replace(reason="that costs less than the shortest run")
    if quick and not (operator.opaque and quick.price.matvecs > _PILOT_PRODUCTS):
        return quick

    unseen = [recovering] if recovering and not recovering.look else []
    if step := _first_that_fits(_priced(problem, unseen, Survey())):
        return step._replace(reason="a few columns show whether the operator is sparse")
    glance = glance_at(problem, recovering.look if recovering else None) if may_predict else None
    if may_predict and glance is None and options.first and not quick:
        glance = glance_through_vecchia(problem)
    survey = glance and glance.survey(problem)
    if step := survey and _short_recovery(problem, recovering, survey):
        return step
    if quick or survey is None:
        return quick
    survey = survey._replace(forecast=first + survey.forecast)
    for builder in options.finer:
        survey = survey._replace(forecast=builder.forecast(survey))
    step = _step_up(problem, options, survey, survey.forecast, "the columns predict")
    # Only a pilot shows what polynomials and classes would save, and beside n products it is cheap.
    densifies = step and problem.is_closure and step.price.matvecs >= problem.size
    return None if densifies and _LONG_SHOT * problem.size > _PILOT_PRODUCTS else step


def during_sampling(problem: Problem, options: Options, survey: Survey) -> Step | None:
    """Return the step up that the run of `survey` calls for, or None if it should go on."""
    assert survey.run is not None
    if step := _short_recovery(problem, options.recovering, survey):
        return step
    if problem.is_closure and not (survey.run.has_forecast or survey.run.is_over):
        return None  # A shallow pilot does not yet show a closure's low rank.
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
    step = pilot.probes * run.probes.step_cost() + costs.PILOT_OVERHEAD
    return survey.forecast + pilot.steps * step


def forecast_of(problem: Problem, run: Run) -> float:
    """Return the cost of finishing a `run`, with that of any gradient that is to follow."""
    depth, forecast = run.samples.depth, run.forecast()
    if run.is_piloting:
        doubtful = max(0.0, run.strategy.expected_depth() - _BELIEVED * depth)
        forecast -= min(forecast, doubtful * run.tracker.pilot.probes * run.probes.step_cost())
    if problem.request.need.is_for_a_fit:
        beyond = max(0.0, condition_seen(run) ** 0.5 - 2)
        return forecast + _FOR_A_LIKELIHOOD * beyond * run.probes.step_cost()
    # A gradient repeats the work on each probe, which makes a finer factor worth more. That decides
    # only for a kernel with a fast product, whose products dwarf all other costs.
    if not problem.request.accuracy:
        return forecast
    count = len(problem.derivatives) or (_USUAL_PARAMETERS if problem.request.need.is_kept else 0)
    return forecast * (1 + count * min(1.0, costs.GRADIENT_RANK / depth))


def factorization(problem: Problem, exact: Sequence[Builder], limit: float) -> Step | None:
    """Return the next step of the cheapest exact way, if that way costs less than the `limit`."""
    best = _cheapest_exact(problem, exact, limit)
    return best and (_long_shot(problem, exact, _exact_cost(problem, best)) or best)


def cheapest(problem: Problem, builders: Sequence[Builder], survey: Survey) -> Step | None:
    """Return the step of the `builders` that promises the least total, and fits."""
    return _first_that_fits(sorted(_priced(problem, builders, survey), key=lambda s: s.price.total))


def _cheapest_exact(problem: Problem, exact: Sequence[Builder], limit: float) -> Step | None:
    steps = sorted(_priced(problem, exact, Survey()), key=lambda step: _exact_cost(problem, step))
    return _first_that_fits(step for step in steps if _exact_cost(problem, step) < limit)


def _long_shot(problem: Problem, exact: Sequence[Builder], otherwise: float) -> Step | None:
    """Return work that sharpens the price of a factorization, if it costs little."""
    limit = _LONG_SHOT * otherwise if otherwise > _INSTANT else 0.0
    for step in _priced(problem, exact, Survey()):
        price = step.price
        may_pay = price.remaining > 0 and price.total < _MISJUDGED * otherwise
        if may_pay and price.building < limit and memory.fits(price.bytes):
            return step._replace(reason="that costs little, and shows the price of factorizing")
    return None


def _exact_cost(problem: Problem, step: Step) -> float:
    """Return what an exact way counts for."""
    price, need = step.price, problem.request.need
    if price.matvecs >= problem.size and problem.is_closure:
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
    sampling = survey.forecast / Probes(operator).step_cost()
    most = min(_PILOT_PRODUCTS, _PLAIN_GAIN * min(problem.size, sampling))
    most = min(most, max(_WIDE_STENCIL, _GREAT_GAIN * sampling)) * operator.products
    step = _first_that_fits(_priced(problem, [recovering], survey))
    if step is None or not recovering.is_near or step.price.matvecs > most:
        return None
    return step._replace(reason="that takes far fewer products than any other way")


def _step_up(
    problem: Problem, options: Options, survey: Survey, bill: float, source: str
) -> Step | None:
    """Return the step that beats sampling, whose `bill` is infinite if it exceeds the budget.

    A preconditioner goes before a factorization if it promises to beat that too. What a family has
    spent counts against its next factor, so one that keeps falling short soon gives way.
    """
    step_cost, budget = Probes(problem.operator).step_cost(), problem.request.budget
    patience = _PATIENCE * (budget.left / problem.operator.products * step_cost + _INSTANT)
    exact = _cheapest_exact(problem, options.exact, min(bill, patience))
    exact_cost = _exact_cost(problem, exact) if exact else math.inf
    sampling = f"{source} {costs.in_seconds(survey.forecast)} of sampling"

    beside_exact = _PROMISE_BESIDE_EXACT * exact_cost - _LEAST_SAVING * (not problem.is_closure)
    target = min(_PROMISE * bill_of(survey), max(beside_exact, 0.0))
    survey = survey._replace(allowance=min(target, patience))
    is_short = problem.is_closure and survey.forecast < _LONG_RUN * step_cost
    gaining = [
        step
        for step in _priced(problem, () if is_short else options.finer, survey)
        if step.builder.spent + step.price.total < _PROMISE * bill_of(survey)
        and step.builder.spent + step.price.building < patience
        and memory.fits(step.price.bytes)
    ]
    paying = [step for step in gaining if _believed(step) < beside_exact]
    least = min((step.price.total for step in paying), default=0.0)
    step = next((step for step in paying if step.price.total <= _PREFERENCE * least), exact)
    otherwise = step.price.total if step else min(bill, patience)
    if step and problem.is_closure and step.price.matvecs > _PILOT_PRODUCTS:
        for gamble in (each for each in gaining if each.builder.may_end_abruptly):
            if gamble.builder.spent + gamble.price.building < _GAMBLE * otherwise:
                return gamble._replace(reason=f"{sampling}, and this is a cheap way to try first")
    if long_shot := _long_shot(problem, options.exact, otherwise):
        return long_shot
    reason = f"{sampling}, and this way takes about {costs.in_seconds(otherwise)}"
    return step and step._replace(reason=reason)


def _believed(step: Step) -> float:
    is_doubted = step.builder.has_built and not step.builder.may_end_abruptly
    return step.builder.spent + (_DOUBT if is_doubted else 1.0) * step.price.total


def _first_that_fits(steps: Iterable[Step]) -> Step | None:
    return next((step for step in steps if memory.fits(step.price.bytes)), None)


def _priced(problem: Problem, builders: Iterable[Builder], survey: Survey) -> list[Step]:
    """Return the next step of each builder that applies, if the budget allows it."""
    budget, steps = problem.request.budget, []
    for builder in builders:
        price = builder.price(survey) if not builder.is_out and builder.applies() else None
        if price is None or price.building == math.inf:
            continue
        if price.matvecs <= budget.left or not budget.chosen:
            steps.append(Step(builder, price, survey))
    return steps
