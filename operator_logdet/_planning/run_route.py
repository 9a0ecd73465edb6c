"""The one function that runs any route."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from operator_adapters import Operator, memory

from .._core import SLQ, Direct, Family, Mode, Need, NoFactorError, Request
from .._factors import (
    DEFAULT_PRECONDITIONERS,
    FACTORIZATIONS,
    FAMILIES,
    PRECONDITIONERS,
    STRUCTURES,
    require_solver,
    sources_of,
)
from .._problem import CONVERSION_BYTES, Demanded, Preconditioner, Problem, Source, Trial
from .._sampling import short_run
from .blocks import block_offers
from .outcome import Outcome
from .planner import Planner
from .posing import pose, verify_bounds
from .recovering import Recoverer, is_known_by_products
from .route import Route
from .sampling import start_run
from .substitution import substitute


def exact_planner(
    problem: Problem, may_factorize: bool = True, others: Iterable[Source] = ()
) -> Planner:
    """Return the planner for `problem`, knowing of the exact routes that are allowed."""
    if problem.solver:
        return Planner(problem, sources_of(problem.solver), partial(start_run, problem, None))
    # The routes in STRUCTURES give only the value, and derivatives need solves too.
    exact = [] if problem.derivatives or problem.request.need.must_solve else [*STRUCTURES]
    if may_factorize:
        exact += [*FACTORIZATIONS, partial(block_offers, _factorize), *others]
    return Planner(problem, exact, partial(start_run, problem, None))


def _factorize(block: Problem) -> Outcome:
    block.request = replace(block.request, need=Need(must_solve=True, sign=block.request.need.sign))
    return exact_planner(block).factorize()


def run_route(problem: Problem, route: Route, splits: Iterable[Trial] = ()) -> Outcome:
    """Do what `route` names, and take the cheapest way in whatever it leaves open."""
    method = route.method
    if isinstance(method, Mode) or route.is_for_the_whole:
        verify_bounds(problem)
    if route.solver:
        require_solver(route.solver, problem)
    if _needs_sparse_entries(problem, route) and not _has_sparse_entries(problem, route):
        return _by_recovered_entries(problem, route)
    if route.solver:
        return exact_planner(problem).factorize()
    if isinstance(method, SLQ):
        (sampling := start_run(problem, method, factor_of(problem, route))).run.finish()
        return sampling
    if route.family:
        factor, finer = _demanded(problem, route.family)
        return Planner(problem, [], partial(start_run, problem, None)).solve((), finer, factor)

    recoverer = _recoverer(problem, route)
    if method is Mode.EXACT:
        return exact_planner(problem, others=[recoverer.offers]).factorize()
    if (outcome := recoverer.at_once()) is not None:
        return outcome
    trials = [*splits, recoverer.offers]
    planner = exact_planner(problem, method is not Mode.ITERATIVE)
    if route.may_precondition:
        return planner.solve(DEFAULT_PRECONDITIONERS, [*PRECONDITIONERS, *trials])
    return planner.solve(trials=trials, given=route.preconditioner)


def factor_of(problem: Problem, route: Route) -> Preconditioner | None:
    """Return the preconditioner that `route` names, for an estimator that tries no other."""
    if not route.family:
        return route.preconditioner
    if _needs_sparse_entries(problem, route) and not _has_sparse_entries(problem, route):
        raise NoFactorError(f"{_words(route)} needs stored entries under the paper's methods.")
    return _demanded(problem, route.family).factor


def _demanded(problem: Problem, family: Family) -> Demanded:
    reason = f'preconditioner="{family.value}" asks for it'
    problem.request.begin("building a preconditioner", reason)
    try:
        return FAMILIES[family](problem, partial(_sampling_tolerance, problem))
    except NoFactorError as error:
        raise NoFactorError(f'preconditioner="{family.value}" {error}') from None


def _sampling_tolerance(problem: Problem) -> float:
    """Return the sampling error to aim for. A relative one takes a short run to find."""
    operator, request = problem.hermitian
    if request.atol and not request.rtol:
        return request.target(0.0) / 2
    nodes, counts = short_run(operator, request).spectrum()
    terms = counts[nodes > 0] * np.log(nodes[nodes > 0])
    return request.target(terms.sum(), abs(terms).sum() - abs(terms.sum())) / 2


def _needs_sparse_entries(problem: Problem, route: Route) -> bool:
    if route.family is Family.JACOBI:
        return problem.hermitian[0].diagonal() is None
    return route.family is Family.INCOMPLETE or route.solver not in (None, Direct.DENSE)


def _has_sparse_entries(problem: Problem, route: Route) -> bool:
    """Give `problem` its entries as a CSR array, if they are stored or can be assembled."""
    if isinstance(matrix := problem.operator.stored(), np.ndarray):
        size = CONVERSION_BYTES * int(np.count_nonzero(matrix))
        memory.require(size, "A sparse copy of the matrix")
        problem.entries = sp.csr_array(matrix, dtype=problem.operator.dtype)
    elif problem.entries is None and problem.assembly:
        problem.request.begin("assembling", f"{_words(route)} needs the entries")
    return problem.assembled() is not None


def _by_recovered_entries(problem: Problem, route: Route) -> Outcome:
    problem.request.begin("recovering the entries", f"{_words(route)} needs them")
    outcome = _recoverer(problem, route).at_any_cost() if is_known_by_products(problem) else None
    if outcome is None:
        raise NoFactorError(
            f"{_words(route)} needs the entries of a sparse matrix, and this operator has none "
            "that could be assembled or recovered from its products. Leave that keyword out."
        )
    return outcome


def _words(route: Route) -> str:
    """Return the keyword that has named the route's solver or family."""
    if route.solver:
        return f'method="{route.solver.value}"'
    assert route.family is not None
    return f'preconditioner="{route.family.value}"'


def _recoverer(problem: Problem, route: Route) -> Recoverer:
    def solve(
        entries: Operator, request: Request, derivatives: tuple[Operator, ...]
    ) -> tuple[Outcome, Problem]:
        stored = pose(entries, request, route, problem.definite, derivatives)
        return run_route(stored, route), stored

    mode = route.method if isinstance(route.method, Mode) else Mode.ITERATIVE
    return Recoverer(problem, partial(substitute, solve), mode, route.may_precondition)
