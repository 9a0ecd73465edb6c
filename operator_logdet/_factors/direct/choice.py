"""Sparse direct solvers: choosing one, and pricing its ordering and its factorization."""

import inspect
import warnings
from collections.abc import Callable, Hashable
from functools import partial

from ..._core import Direct, NoFactorError, costs
from ..._problem import Offer, Offers, Problem, Work, forecast_work
from . import cholmod, pardiso, superlu
from .selected import selection_bytes
from .solver import Analysis, Solver

#: The optional solvers. SuperLU, which SciPy brings, takes what none of them does.
EXTRAS: tuple[Solver, ...] = (*cholmod.SOLVERS, pardiso.SOLVER)
#: The solvers that each name for `method=` stands for. CHOLMOD has one for each ordering.
_NAMED = {
    Direct.SUPERLU: (superlu.SOLVER,),
    Direct.CHOLMOD: cholmod.SOLVERS,
    Direct.PARDISO: (pardiso.SOLVER,),
}
#: An ordering's copies and workspace, in bytes for each byte of the entries.
_ORDERING_COPIES = 12


class SlowSolverWarning(UserWarning):
    """A long factorization is starting, which an optional solver would shorten."""


def require_solver(name: Direct, problem: Problem) -> None:
    """Say why the solver that the user has named cannot take `problem`, if that is plain."""
    if name is Direct.DENSE:
        return
    solver = _NAMED[name][0]
    if not solver.is_installed():
        cause = f"cannot be loaded ({solver.failure()})" if solver.failure() else "is not installed"
        raise NoFactorError(
            f'method="{name.value}" needs operator-logdet\'s extra "{solver.extra}", which {cause}.'
        )
    if name is Direct.CHOLMOD and not problem.definite:
        raise NoFactorError(
            'method="cholmod" takes only a positive definite matrix, as logdet does. For any '
            'other, use "superlu".'
        )
    if name is Direct.PARDISO and problem.request.need.sign and not problem.definite:
        raise NoFactorError(
            'method="pardiso" does not tell which rows it has swapped, so it gives no sign unless '
            'the matrix is positive definite. Use "superlu".'
        )


def _suitable(problem: Problem, selects: bool) -> list[Solver]:
    return [s for s in EXTRAS if s.accepts(problem) and (s.shows_factor or not selects)]


def _ordering_cost(solver: Solver, problem: Problem, width: float) -> float:
    prices = solver.prices()
    cost = prices.call + prices.ordering_row * problem.size + prices.ordering_width * width**2
    return cost + prices.ordering_entry * problem.entries.nnz


def _factor_cost(solver: Solver, problem: Problem, work: Work, selects: bool) -> float:
    """Return the cost of all that follows the ordering, the gradient included."""
    prices, size = solver.prices(), problem.size
    flops = work.operations * (4 if problem.entries.dtype.kind == "c" else 1)
    cost = prices.row * size + prices.entry * work.entries + prices.flop * flops
    return cost + (work.selection_cost(size) if selects else problem.solves * work.solve_cost(size))


def _forecasts(
    problem: Problem, work: Work, width: float, selects: bool
) -> list[tuple[Solver, float, float]]:
    """Return the solvers in the order to try them, with the costs of ordering and of the rest."""

    def forecast(solver: Solver) -> tuple[Solver, float, float]:
        excess = solver.prices().excess
        likely = Work(excess**0.5 * work.entries, excess * work.operations)
        rest = _factor_cost(solver, problem, likely, selects)
        return solver, _ordering_cost(solver, problem, width), rest

    if problem.solver:
        named = [forecast(solver) for solver in _NAMED[problem.solver] if solver.accepts(problem)]
        return sorted(named, key=lambda each: sum(each[1:]))
    extras = [forecast(solver) for solver in _suitable(problem, selects) if solver.is_installed()]
    if problem.request.need.is_kept:  # a gradient may follow
        extras = [each for each in extras if each[0].shows_factor] or extras
    extras.sort(key=lambda each: sum(each[1:]))
    return [*extras, forecast(superlu.SOLVER)] if superlu.SOLVER.accepts(problem) else extras


def _advice(suitable: list[Solver]) -> str:
    """Name the extras to repair, or else those to install if the user has none."""
    names = {
        f'"{each.extra}", which is installed but cannot be loaded ({each.failure()})'
        for each in suitable
        if each.failure()
    }
    if not names and not any(extra.is_installed() for extra in EXTRAS):
        names = {f'"{each.extra}"' for each in suitable}
    return f"faster with operator-logdet's extra {' or '.join(sorted(names))}" if names else ""


def _warn_and_factorize(advice: str, build: Callable[[], object]) -> object:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("operator_logdet."):
        frame, level = frame.f_back, level + 1
    message = f"SuperLU will take a while to factorize this matrix. It would be {advice}."
    warnings.warn(message, SlowSolverWarning, stacklevel=level)
    return build()


def _factor_offer(problem: Problem, solver: Solver, analysis: Analysis) -> Offer:
    selects = problem.graph.selects
    cost = _factor_cost(solver, problem, analysis.work, selects)
    size = analysis.bytes
    if selects:
        size += selection_bytes(analysis.work, problem.entries.dtype.itemsize)
    offer = Offer("factorizing", cost, size, partial(analysis.factorize, problem), exact=True)
    if cost < costs.LONG_WAIT or solver is not superlu.SOLVER or not problem.definite:
        return offer
    if problem.solver or not (advice := _advice(_suitable(problem, selects))):
        return offer
    if problem.request.monitor.bar is not None:
        return offer._replace(stage=f"factorizing ({advice})")
    return offer._replace(build=partial(_warn_and_factorize, advice, offer.build))


def _purpose(problem: Problem) -> Hashable:
    """Return all that an analysis depends on besides the pattern; None if none is ever kept."""
    if not problem.request.need.is_kept:
        return None
    # An order that is chosen for elimination without row swaps fills in badly under them.
    pivoting = not problem.definite and superlu.needs_pivoting(problem.entries)
    return "direct", problem.entries.dtype, problem.definite, problem.graph.selects, pivoting


def offers(problem: Problem) -> Offers:
    """Offer to measure the graph, then to order it for the fastest solver, then to factorize."""
    yield from problem.assemble()
    if (matrix := problem.entries) is None:
        return
    graph, purpose = problem.graph, _purpose(problem)
    # A factorization ends the matter, so this goes on only after a solver has refused the values.
    refused = None
    if purpose and (kept := problem.kept.recall(purpose, graph.matrix)):
        yield _factor_offer(problem, *kept)
        refused = kept[0]
    # Until it is measured, the width is taken for that of a square grid, the thinnest mesh.
    width = problem.size**0.5
    work = forecast_work(problem.size, matrix.nnz, width)
    hoped = _forecasts(problem, work, width, graph.has_sparse_derivatives)
    if not hoped:
        return
    cost = costs.SEARCH_ENTRY * matrix.nnz
    yield Offer("pricing", cost, 0.0, lambda: graph.width, rest=sum(hoped[0][1:]))

    for solver, cost, rest in _forecasts(problem, graph.work, graph.width, graph.selects):
        if solver is refused:
            continue
        size, analyze = (
            _ORDERING_COPIES * graph.matrix.data.nbytes,
            partial(solver.analyze, problem),
        )
        analysis = (yield Offer("ordering", cost, size, analyze, exact=True, rest=rest)).built
        if analysis is not None:
            if purpose:
                problem.kept.remember(purpose, graph.matrix, (solver, analysis))
            yield _factor_offer(problem, solver, analysis)
