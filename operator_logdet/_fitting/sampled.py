"""A route that ended in stochastic Lanczos quadrature: its solves, gradient and updates."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Array, Operator, Sandwich, convert, entry_rows, memory, safe_norm

from .._core import SLQ, Budget, Estimate, Mode, OutOfMatvecsError, Request, costs
from .._krylov import Inverse, logarithm_of
from .._planning import (
    PROBES_FOR_A_FIT,
    Ledger,
    LocalStructure,
    Options,
    Outcome,
    Route,
    Sampling,
    condition_seen,
    exact_builders,
    factorize_within,
    start_run,
    verify_bounds,
)
from .._problem import (
    Factorization,
    Nullspace,
    Preconditioner,
    Problem,
    Sides,
    Stacked,
    approximate,
)
from .._sampling import DEEP, ENOUGH_FOR_SPREAD, Recipe, Replay, Run
from .factorized import Factorized
from .gradient import Gradient, depth_of
from .kept_route import KeptRoute, Root
from .pairs import CUTOFF, PairedProbes, entries_of_pair, exact_trace_gradient, level_polynomial
from .solvers import IterativeSolver, steps_of_a_solve
from .variances import Diagonal, Task, cheapest_way, samples_for

#: The blocks of vectors that a solve or a draw holds at once.
_BLOCKS_OF_A_SOLVE = 10
#: The columns of the blocks in which variances and a likelihood's traces are sampled.
_USUAL_WIDTH = 16
#: The vectors that sampling the variances holds beside its blocks.
_VECTORS_OF_VARIANCES = 30
#: The most times that a gradient's recipe is enlarged.
_MOST_ROUNDS = 6
#: An enlarged recipe aims for this share of the tolerance, as the variance is only roughly known.
_AIM = 0.85
#: A gradient needs more Lanczos steps than the value, and seldom meets a tolerance at once. So a
#: factorization is taken straight away if it costs less than this many times the value's run.
_FIRST_TRY = 5.0
#: Variance reduction (probing classes and polynomial control variates) is worth looking for if the
#: tolerance would otherwise take this many times the probes.
_MANY = 8.0
#: The least relative residual to ask of conjugate gradients, since rounding stalls them below it.
_MOST_REDUCTION = 1e-13
#: The share of the variances' tolerance that a fast product's error may take.
_PRODUCT_SHARE = 0.03
#: The least eigenvalue of a preconditioned matrix near the identity is taken to be above this.
_STRONG_FLOOR = 0.01


@dataclass(frozen=True)
class Sampled(KeptRoute):
    """A kept route with its finished `run`, on the matrix preconditioned by `factor`, if any."""

    run: Run
    factor: Preconditioner | None

    @cached_property
    def _sides(self) -> Sides:
        return Sampling(self.run, self.factor).sides(self.problem)

    @property
    def fixed(self) -> SLQ | None:
        return self.route.method if isinstance(self.route.method, SLQ) else None

    @property
    def widest(self) -> int:
        return self.run.probes.widest(_BLOCKS_OF_A_SOLVE)

    @property
    def bare_matvecs(self) -> float:
        is_bare = self.factor is None and self.problem.is_closure
        return steps_of_a_solve(self.run) if is_bare and self.route.may_precondition else 0.0

    def round_matvecs(self, operator: Operator) -> int:
        # A matrix that is not definite is solved by normal equations, which take the adjoint too.
        return operator.products if self.problem.definite else 2 * operator.products

    def correction(self, residuals: Array, reductions: Array, budget: Budget) -> Array:
        # Beyond the error of a fast product, more steps would gain nothing.
        reductions = np.maximum(reductions, max(_MOST_REDUCTION, self.problem.request.distortion))
        return self._solver.solve(residuals, reductions, budget)

    def _solver_for(
        self, solves: float, change: float, request: Request
    ) -> tuple[IterativeSolver, float]:
        """Return a solver for so many `solves`, with a better preconditioner if that pays.

        Its approximate products alter no variance by more than the relative `change`. The bound
        that they do achieve is returned with it.
        """
        solver, problem = self._solver, self.problem
        if self.route.may_precondition and not self.fixed:
            solver = solver.for_many(solves, self.problem_for((), request), self.run)
        if (excess := problem.request.distortion * problem.size**0.5 / change) > 1:
            problem = self._with_finer_products(self.problem_for((), request), 1.1 * excess)
            back = solver.sides.back
            remainder = Sandwich(back, problem.operator, back) if back else problem.operator
            solver = solver._replace(remainder=remainder)
        return solver, problem.request.distortion * problem.size**0.5

    def inverse_root(self, accuracy: float, draws: int, request: Request) -> Root:
        """Take ``M @ inv(sqrt(B))`` as the root, for the preconditioned ``B = M.H @ A @ M``."""
        solver, change = self._solver_for(draws, accuracy / 2, request)
        # Rounding in a product is relative to the greatest eigenvalue, so the condition number
        # magnifies it along the least.
        noise = self.run.request.precision * condition_seen(self.run)

        def root(block: Array, budget: Budget) -> tuple[Array, float]:
            block = solver.sides.interleave(block)
            image, error, _ = solver.root_of_remainder(block, accuracy - change, budget)
            return solver.sides.leave(image), error + change + noise

        return root

    def inverse_diagonal(self, nullspace: Nullspace | None, request: Request) -> Diagonal:
        rtol, size = request.rtol or 1.0, self.problem.size
        solver, change = self._solver_for(samples_for(rtol), _PRODUCT_SHARE * min(rtol, 1), request)
        request = replace(request, share=request.share * (1 - 2 * change / min(rtol, 1.0)))
        project = nullspace.project if nullspace else np.asarray
        memory.require(_VECTORS_OF_VARIANCES * 8 * size, "Sampling the variances")
        width = min(self.widest, _USUAL_WIDTH)
        request.begin("variances", "a few samples show which way to the rest is cheapest")
        finish, cost = cheapest_way(Task(solver, self.problem, project, request, width))
        problem = self.problem_for((convert(sp.eye_array(size)),), request)
        if exact := self._factorized(problem, cost):
            return exact.inverse_diagonal(nullspace, request)
        request.begin("variances", "more samples bring every entry within the tolerance")
        return finish().widened(change)

    @cached_property
    def _solver(self) -> IterativeSolver:
        own = IterativeSolver(self.run.probes.operator, self._sides)
        return own.for_kernel(self.problem, self.run, self.factor, self.route.may_precondition)

    def strong_solver(self) -> IterativeSolver | None:
        is_usable = self._solver.is_strong and not self.fixed and self.widest >= _USUAL_WIDTH
        return self._solver if is_usable else None

    def distances(self, residuals: Array) -> Array:
        if not self._solver.is_strong:
            return super().distances(residuals)
        return safe_norm(self._solver.sides.enter(residuals), axis=0) / math.sqrt(_STRONG_FLOOR)

    def repeat(self, problem: Problem, route: Route) -> Outcome | None:
        fixed, request = self.fixed, problem.request
        if isinstance(route.method, Mode) or route.is_for_the_whole:
            verify_bounds(problem)
        is_final = bool(fixed and fixed.probes and fixed.steps)
        recipe = self.run.recipe_for_update()
        matvecs = recipe.steps * problem.operator.products
        # A replay may fail, and must then leave enough of the budget for a new run.
        is_too_long = request.budget.chosen and 2 * matvecs > request.budget.left
        if not is_final and (is_too_long or not self.run.estimate.converged):
            return None
        kind = partial(Replay, recipe=recipe, may_give_up=not is_final)
        for factor in self._factors(problem, route):
            try:
                run: Any = start_run(problem, fixed, factor, kind=kind).run.finish()
            except (OutOfMatvecsError, ValueError):
                # An outdated preconditioner can make a sound matrix look singular. If A itself is
                # at fault, the new run that follows raises the error.
                continue
            if is_final or request.monitor.stopped or (run.is_complete and run.estimate.converged):
                return Sampling(run, factor)
        return None

    def _factors(self, problem: Problem, route: Route) -> Iterator[Preconditioner | None]:
        """Yield the preconditioners to try for new values.

        The first is the one that the gradient assumed, so that it stays the slope of the values.
        """
        if isinstance(own := route.preconditioner, Preconditioner):
            # The user may have changed their preconditioner in place, so the new route's is used.
            yield replace(self.factor, base=own) if isinstance(self.factor, Stacked) else own
            return
        if self.factor is None:
            yield None
            return
        problem.request.begin("updating the factor", "an update repeats the last route")
        if not self.factor.follows(problem) and (same := self.factor.reused(problem)):
            yield same
        if renewed := self.factor.renewed(problem):
            yield renewed

    def paired(self, problem: Problem) -> PairedProbes:
        """Return the run's probes for `problem`, whose products may be finer."""
        logarithm: Any = self.run.tracker.integrands[0]
        remainder, bases = self.run.probes.operator, dict(self.run.probes.bases or {})
        if problem.operator is not self.problem.operator:
            remainder, request = self.factor.apply(problem) if self.factor else problem.hermitian
            logarithm, bases = logarithm_of(remainder, request), {}
        adjoint = 0 if problem.definite else problem.operator.products
        return PairedProbes(
            remainder, bases=bases, sides=self._sides, logarithm=logarithm, adjoint_matvecs=adjoint
        )

    def _recipe_for_pairs(self, request: Request) -> tuple[PairedProbes, Recipe]:
        """Return the value's recipe, with enough probes for a fit and within the budget."""
        probes, budget = self.paired(self.problem), request.budget
        recipe, fixed = self.run.recipe(), self.fixed or SLQ()
        if not fixed.probes:
            recipe = recipe.with_counts([*recipe.counts[:-1], PROBES_FOR_A_FIT])
        budget.allow(3 * probes.price(recipe.draws))
        may_deepen = not (fixed.probes and fixed.steps)
        guard = probes.guard(recipe, may_deepen, budget)
        # Pairs carry no interval that could cover the quadrature error. So the probes are taken to
        # the guard's depth if that moves ``tr(inv(B))`` by more than its standard error.
        whole, inverse = probes.basis_of(guard).advance(guard.depth), Inverse.like(probes.logarithm)
        rule = inverse.integrate(whole)
        if may_deepen and rule.above.mean() > rule.values.mean():
            raise OutOfMatvecsError  # A tiny eigenvalue may still hide, and dominate the gradient.
        shallow = inverse.integrate(whole.truncated(recipe.draws[0].depth)).values
        deep = rule.values
        if 1 - (shallow / deep).mean() > (deep / deep.mean()).std() / recipe.counts[DEEP] ** 0.5:
            recipe = recipe.deepened(guard.depth)
        if probes.price(recipe.draws) > budget.left:
            recipe = probes.deep_within(recipe, budget.left)
        return probes, recipe

    def pairs(self, request: Request) -> Iterator[tuple[Array, Array]]:
        return self._pairs(*self._recipe_for_pairs(request), request.budget, has_exact_trace=False)

    def rough_pairs(self, request: Request) -> Iterator[tuple[Array, Array]] | None:
        return self.pairs(request) if self.run.recipe().design.exact_degree > 1 else None

    def _pairs(
        self, probes: PairedProbes, recipe: Recipe, budget: Budget, has_exact_trace: bool
    ) -> Iterator[tuple[Array, Array]]:
        for draw, weights in zip(recipe.draws, recipe.weights(), strict=True):
            polynomial = level_polynomial(recipe, draw.level, has_exact_trace)
            for block in probes.blocks(draw) if weights.any() else ():
                budget.spend(probes.matvecs(block))
                shares = weights[block.first - draw.first :][: block.probes] / self.scale
                for _, left, right, signs in probes.pairs(block, polynomial)[0]:
                    yield left * (shares * signs), right

    def entries(self, pattern: Any, request: Request) -> Array:
        rows = entry_rows(pattern)
        total = np.zeros(pattern.nnz, self.operator.dtype)
        probes, recipe = self._recipe_for_pairs(request)
        if has_exact_trace := recipe.design.exact_degree > 1:
            for lines, panel in exact_trace_gradient(recipe, self.run.probes.operator, self._sides):
                part = slice(pattern.indptr[lines.start], pattern.indptr[lines.stop])
                total[part] = panel[rows[part] - lines.start, pattern.indices[part]] / self.scale
        for left, right in self._pairs(probes, recipe, request.budget, has_exact_trace):
            total += entries_of_pair(left, right, pattern)
        return total

    def gradient(self, derivatives: tuple[Operator, ...], request: Request) -> list[Estimate]:
        """Differentiate the value, and go further only if that misses the tolerance."""
        if diagonal := self._from_diagonals(derivatives, request):
            return diagonal
        problem, recipe = self.problem_for(derivatives, request), self.run.recipe()
        step_cost, budget = self.run.probes.step_cost(), request.budget
        is_named = not request.has_default_tolerance
        if is_named and (exact := self._factorized(problem, _FIRST_TRY * recipe.steps * step_cost)):
            return exact.gradient(derivatives, request)
        sampling = Gradient(self, problem, CUTOFF)
        best = last = sampling.estimates(recipe, request)
        fixed, may_redesign = self.fixed or SLQ(), self.fixed is None
        for _ in range(_MOST_ROUNDS if is_named else 1):
            depth = depth_of(last.recipe)
            is_shallow = last.is_shallow and not fixed.steps
            is_open = is_named and last.shortfall > 1 and not fixed.probes
            if not (is_open or (is_shallow and not is_named and last.guard > depth)):
                break
            excess, recipe = min(last.shortfall / _AIM, 1e15), last.recipe
            matvecs = excess**2 * 2 * recipe.steps * self.run.probes.operator.products
            cost = min(matvecs, costs.BUDGET_MULTIPLE * budget.left) * step_cost
            if is_named and (exact := self._factorized(problem, cost)):
                return exact.gradient(derivatives, request)
            if is_shallow:
                recipe = recipe.deepened(last.guard if last.guard > depth else 2 * depth)
                sampling = Gradient(self, problem, max(sampling.cutoff / 100, 1e-12))
            elif other := may_redesign and self._redesigned(problem, recipe, excess):
                recipe, may_redesign = other, False
                sampling = Gradient(self, problem, CUTOFF / 100)
            else:
                # A user's budget is spent as far as it goes. Under the default one the full count
                # is asked for, so that a tolerance out of reach ends the loop below.
                share = min(1.0, _AIM * budget.left / matvecs) if budget.chosen else 1.0
                counts = [max(count, ENOUGH_FOR_SPREAD) for count in recipe.counts]
                recipe = recipe.with_counts([share * excess**2 * count for count in counts])
            if is_named and problem.request.distortion:
                problem = self._with_finer_products(problem, excess)
                sampling = Gradient(self, problem, sampling.cutoff)
            # The count of steps is tested first, since `price` lists every block, and there may be
            # astronomically many.
            if recipe.steps > 2 * budget.left or sampling.price(recipe) > budget.left:
                break
            try:
                last = sampling.estimates(recipe, request)
            except OutOfMatvecsError:
                break
            best = last if last.shortfall <= best.shortfall else best
        return best.slopes

    def _from_diagonals(
        self, derivatives: tuple[Operator, ...], request: Request
    ) -> list[Estimate]:
        """Return the exact gradient of a triangular matrix that stays triangular; else nothing."""
        matrix, slopes = self.operator.stored(), []
        for derivative in derivatives if self.operator.is_triangular() else ():
            entries = derivative.stored()
            if entries is None or not convert(abs(matrix) + abs(entries)).is_triangular():
                return []
            terms = entries.diagonal() / matrix.diagonal()
            error = 32 * EPS * abs(terms).sum()
            slopes.append(self.slope(terms.sum().real, error, "exact, from the diagonal", request))
        return slopes

    def _factorized(self, problem: Problem, cost: float) -> Factorized | None:
        """Return an exact route, if the method allows it and it is cheaper than `cost`."""
        if self.route.method is not Mode.AUTO:
            return None
        builders = exact_builders(problem)
        factors = factorize_within(problem, builders, cost, "sampling would cost more")
        if not isinstance(factors, Factorization):
            return None
        return Factorized(self.operator, self.scale, problem, self.route, factors)

    def _with_finer_products(self, problem: Problem, excess: float) -> Problem:
        """Return the problem with an approximate product that is `excess` times as accurate."""
        exact = replace(problem.request, distortion=0.0, accuracy=0.0)
        operator, request = approximate(self.operator, exact, problem.request.distortion / excess)
        return replace(problem, operator=operator, request=request)

    def _redesigned(self, problem: Problem, recipe: Recipe, excess: float) -> Recipe | None:
        """Return a recipe with variance reduction that cuts the error by `excess`, if it pays.

        It is designed for the value at a tighter tolerance, as a proxy for the gradient.
        """
        atol = self.run.request.factor * recipe.error / excess
        steps = max(recipe.steps, ENOUGH_FOR_SPREAD * recipe.draws[0].depth)
        atol *= math.sqrt(self.run.recipe().steps / steps)
        if excess**2 < _MANY or not atol > 0 or (self.factor and not self.factor.keeps_order):
            return None
        request = replace(problem.request, atol=atol, rtol=None)
        alone = replace(problem, request=request, derivatives=())
        options = Options(finer=[LocalStructure(alone)])
        ledger = Ledger(alone, options, partial(start_run, alone, None))
        with suppress(OutOfMatvecsError), request.budget.portion(3):
            outcome: Any = ledger.settle(self.factor, may_predict=False)
            if (other := outcome.run.recipe()).steps < excess**2 * recipe.steps:
                return other
        return None
