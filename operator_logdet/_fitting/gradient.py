"""Gradients from a kept route, to a tolerance of their own."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

from operator_adapters import EPS, Operator, column_dots, empty_block, require_finite

from .._core import Bracket, Estimate, OutOfMatvecsError, Request, Route, costs
from .._planning import Planner, exact_planner, remainder_of, start_run
from .._problem import Factorization, Problem, approximate
from .._sampling import ENOUGH_FOR_SPREAD, SIGNS, Moments, Recipe, Run, new_key
from .alignment import MOST_ALIGNED, aligned
from .derivatives import for_selection, gradient_of, is_selectable
from .route import KeptRoute, start_replay

#: The most times that a run is enlarged.
_MOST_ROUNDS = 6
#: It then aims this far below the tolerance, since the spread is only roughly known.
_AIM = 0.85
#: A run with derivatives goes deeper, and seldom meets a tolerance at once. So a factorization is
#: taken straight away if it costs this many times the value's run.
_FIRST_TRY = 5.0
#: Classes and levels are looked for if random probes would be this many times as many.
_MANY = 8.0
#: A solve for each column is taken, with no tolerance named, if it costs at most this much.
_AFFORDABLE = 2e9
#: The probes in a block, and for a gradient that has no tolerance.
_BLOCK, _PLAIN_PROBES = 16, 64


def _shortfall(slope: Estimate, request: Request) -> float:
    """Return the error as a multiple of the tolerance. With none named, any finite one will do."""
    if request.has_default_tolerance or not slope.error:
        return 0.0 if slope.error < math.inf else math.inf
    return slope.error / target if (target := request.target(slope)) else math.inf


def gradient(
    route: KeptRoute, derivatives: tuple[Operator, ...], request: Request
) -> list[Estimate]:
    """Return ``tr(inv(A) @ dA)`` for each derivative, within the tolerance of `request`."""
    problem = route.problem_for(derivatives, request)
    if isinstance(route.outcome, Factorization):
        slopes = _from_factor(route.outcome, problem, request)
    else:
        slopes = _from_runs(route, problem, request)
    for slope in slopes:
        slope.matvecs, slope.converged = request.budget.spent, _shortfall(slope, request) <= 1
    return slopes


def _from_factor(factors: Factorization, problem: Problem, request: Request) -> list[Estimate]:
    size = problem.size
    if factors.is_dense:
        return gradient_of(factors, problem)
    if problem.definite and problem.graph.selects:
        return gradient_of(for_selection(factors, problem), problem)
    factors = replace(factors, cholesky=None)
    column = costs.SOLVE_ENTRY * 2 * factors.row_length * size
    column += sum(derivative.cost for derivative in problem.derivatives)
    if is_selectable(factors, problem) or size * column <= _AFFORDABLE:
        return gradient_of(factors, problem)
    return _probed(factors, problem, request) or gradient_of(factors, problem)


def _probed(factors: Factorization, problem: Problem, request: Request) -> list[Estimate] | None:
    """Average ``z.H dA inv(A) z``, or return None once a solve for each column is no dearer."""
    totals, key = [Moments() for _ in problem.derivatives], new_key(request.rng)
    signs, count = empty_block(problem.size, _BLOCK), 0
    while True:
        SIGNS.fill(key, count, signs)
        solved, count = factors.inverse_times(signs), count + _BLOCK
        for total, derivative in zip(totals, problem.derivatives, strict=True):
            require_finite(forms := column_dots(signs, derivative.multiply(solved)), "a derivative")
            total.add(forms)
        rounding = 4 * factors.solve_error(problem.request.precision, problem.definite)
        errors = [t.half_width(request.confidence) + rounding * (abs(t.mean) + EPS) for t in totals]
        slopes = [
            request.estimate(Bracket(t.mean, error, error), True, f"{count} probes; {factors.name}")
            for t, error in zip(totals, errors, strict=True)
        ]
        shortfall = max(_shortfall(slope, request) for slope in slopes)
        if count >= _PLAIN_PROBES and shortfall <= 1:
            return slopes
        if count >= _PLAIN_PROBES and count * shortfall**2 > problem.size:
            return None


def _for_derivatives(recipe: Recipe, is_fixed: bool) -> Recipe:
    """Adapt the value's recipe. Its probes stay, so that the two err alike.

    With a derivative in the form, a polynomial of the same degree takes twice the steps.
    """
    recipe = recipe._replace(design=recipe.design._replace(exact_degree=0)).deepened(0, 2)
    counts = [0] * len(recipe.design.depths)
    return recipe if is_fixed else recipe.with_counts([*counts, ENOUGH_FOR_SPREAD])


def _from_runs(route: KeptRoute, problem: Problem, request: Request) -> list[Estimate]:
    """Repeat the value's run with the derivatives, and go on only if that misses the tolerance."""
    assert route.recipe is not None and isinstance(route.outcome, Run)
    is_fixed = bool(route.fixed and route.fixed.probes)
    recipe = _for_derivatives(route.recipe, is_fixed)
    cost = _FIRST_TRY * recipe.steps * route.outcome.probes.step_cost()
    if not request.has_default_tolerance and (slopes := _factorized(route, problem, cost)):
        return slopes
    run, slopes = _sample(route, problem, recipe)
    if any(_shortfall(slope, request) > 1 for slope in slopes):
        is_final = is_fixed or request.has_default_tolerance
        return slopes if is_final else _refined(route, problem, request, run, slopes)
    for index, carried in enumerate(remainder_of(run).slopes * (len(slopes) <= MOST_ALIGNED)):
        if carried.unfollowed is None:  # a factor that follows gives the value's slope already
            slope = aligned(route, problem, index, slopes[index])
            slopes[index] = slope if _shortfall(slope, request) <= 1 else slopes[index]
    return slopes


def _factorized(route: KeptRoute, problem: Problem, cost: float) -> list[Estimate] | None:
    """Return the exact gradient, if the method allows it and it is cheaper than `cost`."""
    if route.choices.method is not Route.AUTO:
        return None
    factors = exact_planner(problem).exact_within(cost)
    return None if factors is None else gradient_of(factors, problem)


def _refined(
    route: KeptRoute, problem: Problem, request: Request, run: Run, slopes: list[Estimate]
) -> list[Estimate]:
    """Deepen, redesign or enlarge the `run` that gave `slopes`, or else factorize."""
    may_redesign, budget = route.fixed is None, request.budget
    for _ in range(_MOST_ROUNDS):
        if (shortfall := max(_shortfall(slope, request) for slope in slopes)) <= 1:
            break
        shortfall, recipe = min(shortfall / _AIM, 1e15), run.recipe()
        matvecs = shortfall**2 * _matvecs(run, recipe)
        cost = min(matvecs, costs.BUDGET_MULTIPLE * budget.left) * run.probes.step_cost()
        if exact := _factorized(route, problem, cost):
            return exact
        if _is_shallow(run):
            recipe = recipe.deepened(2 * run.samples.depth)
        elif other := may_redesign and _redesigned(route, problem, run, shortfall):
            recipe, may_redesign = _for_derivatives(other, False), False
        else:
            # The default budget is not spent on a tolerance that it cannot reach.
            share = min(1.0, _AIM * budget.left / matvecs) if budget.chosen else 1.0
            recipe = recipe.with_counts([share * shortfall**2 * count for count in recipe.counts])
        if _matvecs(run, recipe) > budget.left:
            break
        if problem.request.distortion:
            problem = _with_finer_products(route, problem, shortfall)
        try:
            run, slopes = _sample(route, problem, recipe)
        except OutOfMatvecsError:
            break
    return slopes


def _sample(route: KeptRoute, problem: Problem, recipe: Recipe) -> tuple[Run, list[Estimate]]:
    """Replay `recipe` with the derivatives, whose own products with A are paid for first."""
    run, budget = start_replay(problem, route.fixed, route.factor, recipe), problem.request.budget
    checked = sum(each.classes for each in recipe.classes.partitions) if recipe.classes else 0
    # The check of the classes may add three for each, and those count in every cycle.
    most = (4 if checked else 1) * sum(recipe.counts) + checked
    budget.allow(reserved := _products_in_images(run) * most)
    budget.spend(reserved)
    run.finish()
    budget.spent += _products_in_images(run) * (sum(run.recipe().counts) + checked) - reserved
    return run, gradient_of(run, problem)


def _products_in_images(run: Run) -> int:
    return sum(slope.products for slope in remainder_of(run).slopes)


def _matvecs(run: Run, recipe: Recipe) -> int:
    """Return what `recipe` would take on the operators of `run`."""
    images = _products_in_images(run) * sum(recipe.counts)
    return recipe.steps * run.probes.operator.products + images


def _is_shallow(run: Run) -> bool:
    """Say whether the quadrature makes more of some derivative's error than sampling does."""
    summaries = (run.samples.summary(f, run.request) for f in run.tracker.derivatives())
    return any(each.bias > max(each.sampling, each.fixed) for each in summaries)


def _with_finer_products(route: KeptRoute, problem: Problem, shortfall: float) -> Problem:
    """Cut a fast product's error in step with that of sampling."""
    request = problem.request
    exact = replace(request, distortion=0.0, accuracy=0.0)
    operator, request = approximate(route.operator, exact, request.distortion / shortfall)
    return replace(problem, operator=operator, request=request)


def _redesigned(route: KeptRoute, problem: Problem, run: Run, shortfall: float) -> Recipe | None:
    """Return the levels and classes that would cut the value's own sampling error as far.

    A derivative has no exact traces, so this run may not use them either.
    """
    if shortfall**2 < _MANY or (route.factor and not route.factor.keeps_order):
        return None
    atol = run.request.factor * run.tracker.criteria[0].summary.sampling / shortfall
    request = replace(problem.request, atol=atol, rtol=None)
    alone = replace(problem, request=request, derivatives=(), surveys={})
    planner = Planner(alone, [], partial(start_run, alone, None, exact_traces=False))
    with suppress(OutOfMatvecsError), request.budget.portion(2):
        outcome = planner.solve(given=route.factor) if atol > 0 else None
        if isinstance(outcome, Run) and outcome.recipe().steps < shortfall**2 * run.recipe().steps:
            return outcome.recipe()
    return None
