"""The estimator of Han, Li, Huang and Zhu: Lanczos quadrature with a subspace taken out.

With ``F = log(A / lambda_min)``, Q the leading left singular vectors of ``F @ S`` for a Gaussian
sketch S, and ``P = I - Q @ Q.H``::

    logdet(A) = n log(lambda_min) + tr(Q.H F Q) + tr(P F P)

This module chooses the parameters as the paper does, and `Deflation` does the sampling.
"""

import math
from dataclasses import fields, replace

import numpy as np

from operator_adapters import Operator, memory

from .._core import SLQ, Estimate, OutOfMatvecsError, Request, Subspace
from .._krylov import Logarithm, Tridiagonals, logarithm_of
from .._planning import Route, exact_builders, factorize_within, run_route, value_of, verify_bounds
from .._problem import Preconditioner, Problem
from .._sampling import (
    UNIFORM,
    Deflation,
    Probes,
    cancelled_mass,
    deepen,
    leading_subspace,
    new_key,
    remainders,
    trace_inside,
)
from .plan import Plan

#: The most Lanczos steps for the survey of the spectrum, and for the sketch if no depth is set.
_LOOK_STEPS = 64


def _look(operator: Operator, request: Request, log: Logarithm) -> tuple[Tridiagonals, float]:
    """Run four probes until the logarithm is resolved; return them and their estimate."""
    probes = Probes(operator)
    count = min(4, probes.widest())
    limit = min(_LOOK_STEPS, request.budget.left // (4 * count * operator.products))
    if limit < 1:
        raise OutOfMatvecsError
    lanczos = probes.start(new_key(request.rng), 0, count, UNIFORM)
    block, rule = deepen(lanczos, log, request, limit, 0.0, relative=1e-3)
    return block, float((rule.values / block.weights).mean() * probes.size)


def _choose_rank(seen: Tridiagonals, centre: float, target: float, size: int) -> int:
    """Minimize the Lanczos runs: two for each of 3k sketch columns, k more, and the probes."""
    removed, _, variances = remainders(seen, centre)
    ranks = np.ceil(1.5 * removed) + 4
    costs = 7 * ranks + 10 * variances / max(target, 1e-150) ** 2
    most = min(max(size // 4, 4), 512, memory.available() / (200 * size))
    return int(max(1, min(most, ranks[np.where(ranks <= most, costs, np.inf).argmin()])))


def _subspace(operator: Operator, request: Request, method: Subspace) -> Estimate:
    """Estimate ``logdet(operator)`` by the paper's Algorithms 1 and 2."""
    size, budget = operator.shape[0], request.budget
    log = logarithm_of(operator, request)
    request.begin("sketching a subspace", "method= asks for the paper's estimator")
    rank = method.rank or (method.sketch and max(1, method.sketch // 3))
    depth = max(method.steps or 0, method.subspace_steps or 0)
    lambda_min, goal = request.low, math.inf
    if not (lambda_min and rank and method.subspace_steps):
        seen, value = _look(operator, request, log)
        lambda_min = lambda_min or max(seen.extremes[0], request.precision * seen.extremes[1])
        target = request.target(value, cancelled_mass(log, seen, request))
        rank = rank or _choose_rank(seen, math.log(lambda_min), target, size)
        depth = depth or seen.steps
        # Keep the quadrature error of tr(Q.H F Q) well below the tolerance and the sampling error.
        goal = min(target / 8, math.sqrt(remainders(seen)[2][-1]) / 20)
    centre, rank = math.log(lambda_min), min(rank, size)
    sketch = method.sketch or 3 * rank

    price = operator.products * (sketch * (2 * depth - 1) + rank * (method.subspace_steps or depth))
    probing = operator.products * (method.probes or 0) * (method.steps or 0)
    if method.rank or method.sketch:
        budget.allow(2 * price + probing)
    affordable = budget.left - probing if 0 < probing <= budget.left - price else budget.left // 2
    if shrunk := price > affordable:
        rank, sketch = rank * affordable // price, sketch * affordable // price
    memory.require(
        4 * size * sketch * operator.dtype.itemsize,
        f"A sketch of {sketch:,} columns",
        'Lower `sketch` and `rank`, or use method="auto".',
    )
    basis = np.empty((size, 0), operator.dtype)
    if rank:
        basis = leading_subspace(operator, request, log, centre, rank, sketch, depth)
    inside = trace_inside(operator, request, log, basis, method.subspace_steps, goal)
    name = f"rank-{rank} subspace from a sketch of {sketch}"
    deflation = Deflation(name, log, basis, centre, inside)
    fixed = SLQ(probes=method.probes, steps=method.steps)
    estimate = deflation.start(operator, request, fixed).finish().estimate
    if shrunk and (method.rank or method.sketch):
        estimate._advice = "max_matvecs cannot pay for the subspace asked for. Raise it."
    elif estimate._advice and math.inf > request.factor * inside.error > estimate.error / 2:
        estimate._advice = (
            "The quadrature inside the subspace is not deep enough. Raise `subspace_steps`, "
            "or max_matvecs if that has cut it short."
        )
    return estimate


def by_the_paper(
    problem: Problem, method: Subspace | Plan, given: Preconditioner | None
) -> Estimate:
    """Return the log-determinant by the subspace estimator, or as a plan says."""
    if isinstance(method, Plan):
        problem = _bounded(problem, method)
        if method.exact_is_cheaper:
            words = f"in place of a plan of {method.matvecs:,} matvecs"
            exact = replace(problem, request=replace(problem.request, route=(words,)))
            outcome = factorize_within(exact, exact_builders(exact), math.inf, words)
            if outcome is not None:
                verify_bounds(exact)
                return value_of(outcome, exact)
        if not method.rank:
            fixed = SLQ(probes=method.probes, steps=method.steps)
            return value_of(run_route(problem, Route(fixed, preconditioner=given)), problem)
        method = Subspace(**{each.name: getattr(method, each.name) for each in fields(Subspace)})
    if given:
        verify_bounds(problem)
    return _subspace(*(given.apply(problem) if given else problem.hermitian), method)


def _bounded(problem: Problem, plan: Plan) -> Problem:
    """Return `problem` with the bounds on the spectrum that `plan` was made for."""
    if plan.n != problem.size:
        raise ValueError(
            f"The plan is for n = {plan.n:,}, but the matrix has {problem.size:,} rows."
        )
    low, high = plan.spectrum if problem.definite else np.sqrt(plan.spectrum).tolist()
    request = problem.request
    request = replace(request, low=request.low or low, high=request.high or high)
    return replace(problem, request=request)
