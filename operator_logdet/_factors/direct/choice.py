"""Sparse direct solvers: choosing one, and pricing its ordering and its factorization."""

import inspect
import warnings
from collections.abc import Hashable
from functools import cached_property, partial

from ..._core import Direct, NoFactorError, costs
from ..._problem import Builder, Price, Problem, Survey, Work, forecast_work, in_best_scaling
from . import cholmod, pardiso, superlu
from .selected import selection_bytes
from .solver import Analysis, Solver

#: The optional solvers. Each is used where it is predicted to beat SuperLU, which SciPy brings.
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


def _factor_cost(solver: Solver, problem: Problem, work: Work, selects: bool) -> float:
    """Return the cost of all that follows the ordering, the gradient included."""
    prices, size = solver.prices(), problem.size
    flops = work.operations * (4 if problem.entries.dtype.kind == "c" else 1)
    cost = prices.row * size + prices.entry * work.entries + prices.flop * flops
    return cost + (work.selection_cost(size) if selects else problem.solves * work.solve_cost(size))


def _forecasts(
    problem: Problem, work: Work, width: float, selects: bool
) -> list[tuple[Solver, float, float]]:
    """Return the solvers, the fastest first, with the costs of ordering and of the rest."""
    if problem.solver:
        solvers = list(_NAMED[problem.solver])
    else:
        solvers = [solver for solver in _suitable(problem, selects) if solver.is_installed()]
        if problem.request.need.is_kept:
            # A gradient may follow, which would have to factorize again if the factor were hidden.
            solvers = [solver for solver in solvers if solver.shows_factor] or solvers
        solvers.append(superlu.SOLVER)
    forecasts = []
    for solver in (each for each in solvers if each.accepts(problem)):
        prices = solver.prices()
        ordering = prices.call + prices.ordering_row * problem.size
        ordering += prices.ordering_width * width**2 + prices.ordering_entry * problem.entries.nnz
        likely = Work(prices.excess**0.5 * work.entries, prices.excess * work.operations)
        forecasts.append((solver, ordering, _factor_cost(solver, problem, likely, selects)))
    return sorted(forecasts, key=lambda each: sum(each[1:]))


def _advise_extras(problem: Problem) -> None:
    """Name the extras to repair, or else those to install if the user has none."""
    suitable = _suitable(problem, problem.graph.selects)
    names = {
        f'"{each.extra}", which is installed but cannot be loaded ({each.failure()})'
        for each in suitable
        if each.failure()
    }
    if not names and not any(extra.is_installed() for extra in EXTRAS):
        names = {f'"{each.extra}"' for each in suitable}
    if not names:
        return
    advice = f"faster with operator-logdet's extra {' or '.join(sorted(names))}"
    if problem.request.monitor.bar is None:
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").startswith("operator_logdet."):
            frame, level = frame.f_back, level + 1
        message = f"SuperLU will take a while to factorize this matrix. It would be {advice}."
        warnings.warn(message, SlowSolverWarning, stacklevel=level)
    problem.request.monitor.show(f"factorizing ({advice})")


def _purpose(problem: Problem) -> Hashable:
    """Return all that an analysis depends on besides the pattern; None if none is ever kept."""
    if not problem.request.need.is_kept:
        return None
    # An order that is chosen for elimination without row swaps fills in badly under them.
    pivoting = not problem.definite and superlu.needs_pivoting(problem.entries)
    return "direct", problem.entries.dtype, problem.definite, problem.graph.selects, pivoting


class SparseFactorization(Builder):
    """Measures the graph, then orders it for the fastest solver, and then factorizes.

    Each of the first two sharpens the price of the rest. A solver that refuses the pattern or the
    values gives way to the next.
    """

    _is_measured = False
    _tried: tuple[Solver, ...] = ()

    def applies(self) -> bool:
        return self.problem.entries is not None

    @cached_property
    def _ordered(self) -> tuple[Solver, Analysis] | None:
        """The solver whose turn it is, with its analysis: at first, any that an update has kept."""
        purpose = _purpose(self.problem)
        return self.problem.kept.recall(purpose, self.problem.graph.matrix) if purpose else None

    def _candidates(self) -> list[tuple[Solver, float, float]]:
        problem, graph = self.problem, self.problem.graph
        if self._is_measured:
            forecasts = _forecasts(problem, graph.work, graph.width, graph.selects)
            return [each for each in forecasts if each[0] not in self._tried]
        # Until it is measured, the width is taken for that of a square grid, the thinnest mesh.
        work = forecast_work(problem.size, problem.entries.nnz, width := problem.size**0.5)
        return _forecasts(problem, work, width, graph.has_sparse_derivatives)

    def price(self, survey: Survey) -> Price | None:
        problem, graph = self.problem, self.problem.graph
        if self._ordered:
            solver, (work, size, _) = self._ordered
            size += selection_bytes(work, problem.entries.dtype.itemsize) if graph.selects else 0
            return Price("factorizing", _factor_cost(solver, problem, work, graph.selects), size)
        if not (candidates := self._candidates()):
            return None
        _, ordering, rest = candidates[0]
        if self._is_measured:
            return Price("ordering", ordering, _ORDERING_COPIES * graph.matrix.data.nbytes, rest)
        search = costs.SEARCH_ENTRY * problem.entries.nnz
        return Price("measuring the graph", search, 0.0, ordering + rest)

    def build(self, survey: Survey) -> object:
        problem = self.problem
        if self._ordered:
            (solver, analysis), self._ordered = self._ordered, None
            self._tried += (solver,)
            cost = _factor_cost(solver, problem, analysis.work, problem.graph.selects)
            is_fallback = solver is superlu.SOLVER and problem.definite and not problem.solver
            if is_fallback and cost >= costs.LONG_WAIT:
                _advise_extras(problem)
            factorize = partial(analysis.factorize, problem)
            return in_best_scaling(factorize, problem.entries, problem.definite)
        if not self._is_measured:
            self._is_measured = True
        elif (found := (solver := self._candidates()[0][0]).analyze(problem)) is None:
            self._tried += (solver,)
        else:
            self._ordered = solver, found
            if purpose := _purpose(problem):
                problem.kept.remember(purpose, problem.graph.matrix, self._ordered)
        return None
