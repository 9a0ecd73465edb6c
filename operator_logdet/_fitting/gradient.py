"""Samples of ``tr(inv(A) @ dA)``, one for each probe, and the intervals that they give.

A sample is the derivative of a probe's quadratic form in the preconditioned matrix (the remainder).
A recipe lists the probes by level of a telescoping sum of polynomials, whose last, deep level holds
the logarithm. With classes, the unknowns are partitioned, and a cycle takes one probe on each
class. The guard is a block of probes taken deep enough to rule out a tiny eigenvalue.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, Operator

from .._core import SLQ, Estimate, OutOfMatvecsError, Request
from .._krylov import Inverse
from .._problem import Problem
from .._sampling import (
    DEEP,
    ENOUGH_FOR_SPREAD,
    SIGNS,
    STOPPING_MARGIN,
    UNIFORM,
    ClassMoments,
    Design,
    DiagonalCheck,
    Dispatcher,
    Draw,
    Moments,
    Polynomial,
    Recipe,
    all_may_miss,
    least_for_spread,
)
from .kept_route import shortfall
from .pairs import POWER_STEPS, SIZE_PROBES, PairedProbes, exact_trace_gradient, level_polynomial
from .product_errors import product_errors
from .solvers import IterativeSolver

if TYPE_CHECKING:
    from .sampled import Sampled

#: The quadrature error is estimated by comparing the full Lanczos depth with this share of it.
_EARLIER = 0.75
#: The ratio of the errors at those two depths is capped at this, so that their series converges.
_SLOWEST = 0.9
#: More cycles are taken, up to the second number, while the allowance for strong couplings within a
#: class exceeds the first number of standard errors.
_DOUBT, _MOST_CYCLES = 2.5, 12


class Attempt(NamedTuple):
    """The gradient from one recipe of probes, with what is needed to choose a better one."""

    slopes: list[Estimate]
    recipe: Recipe
    #: Whether the quadrature makes more of some derivative's error than anything else does.
    is_shallow: bool
    #: The Lanczos steps that the quadrature of ``1 / x`` took to converge.
    guard: int
    #: The greatest error, as a multiple of the tolerance.
    shortfall: float = 0.0


def depth_of(recipe: Recipe) -> int:
    """Return the Lanczos steps that all of the logarithm's probes have taken."""
    return min(draw.depth for draw in recipe.draws if draw.level == DEEP)


class Sampler:
    """Samples the traces for the derivatives of `probes`, and caches each block's samples.

    `parts` has the part of each trace that needs no probes. They are all None if the recipe's exact
    trace cannot be differentiated, and must be sampled too.
    """

    def __init__(
        self, route: "Sampled", problem: Problem, probes: PairedProbes, parts: list[float | None]
    ) -> None:
        self._route, self._problem, self.probes = route, problem, probes
        self._known = np.array([part or 0.0 for part in parts])
        self._has_exact_trace = None not in parts
        self._fixed = route.fixed or SLQ()
        self._request, self._budget = problem.request, problem.request.budget
        self._forms: dict[tuple[Design, Draw], tuple[Array, Array]] = {}

    def _sample(self, recipe: Recipe, draws: Iterable[Draw]) -> list[tuple[Array, Array]]:
        """Return each draw's samples, and the share of each that the cutoff has dropped."""
        probes, done = self.probes, self._forms
        blocks = [[(recipe.design, block) for block in probes.blocks(draw)] for draw in draws]
        missing = list(dict.fromkeys(key for keys in blocks for key in keys if key not in done))
        if sum(probes.matvecs(block) for _, block in missing) > self._budget.left:
            raise OutOfMatvecsError
        polynomial = cache(partial(level_polynomial, recipe, has_exact_trace=self._has_exact_trace))
        # A block whose vectors are kept stays in this process, since a worker would have none.
        for is_kept, executor in (True, None), (False, self._request.executor):
            group = [block for _, block in missing if bool(probes.kept(block)) == is_kept]
            tasks = [(block, polynomial(block.level)) for block in group]
            with closing(Dispatcher(probes, executor if group else None)) as dispatcher:
                results = dispatcher.results(PairedProbes.forms, tasks)
                for block in group:
                    lanczos = probes.matvecs(block, rank=0)  # A kept basis is about to grow.
                    values, dropped, rank = next(results)
                    done[recipe.design, block] = values, dropped
                    self._budget.spend(lanczos + rank * block.probes * probes.direction_matvecs)
        by_draw = (zip(*(done[key] for key in keys), strict=True) for keys in blocks)
        return [(np.hstack(values), np.hstack(dropped)) for values, dropped in by_draw]

    def price(self, recipe: Recipe) -> int:
        """Return the most matvecs that `attempt` would still take for the draws of `recipe`."""
        blocks = (block for draw in recipe.draws for block in self.probes.blocks(draw))
        matvecs = self.probes.price(b for b in blocks if (recipe.design, b) not in self._forms)
        if recipe.classes:
            each = recipe.classes.priced.check_degree * self.probes.operator.products
            each += len(self.probes.derivatives) * self.probes.adjoint_matvecs
            matvecs += each * (recipe.design.classes + recipe.classes.partitions[1].classes)
        return matvecs

    @cached_property
    def _sizes(self) -> Array:
        self._pay_for_derivatives(SIZE_PROBES)
        return self.probes.sizes()

    def _pay_for_derivatives(self, columns: int) -> None:
        """Pay for mapping `columns` back to the remainder, which takes A unless it is Hermitian."""
        self._budget.spend(columns * len(self.probes.derivatives) * self.probes.adjoint_matvecs)

    def attempt(self, recipe: Recipe, request: Request) -> Attempt:
        """Return the estimates from `recipe`, or from another if the budget is short."""
        probes, budget, control = self.probes, self._budget, recipe.control
        # A derivative's variance has no known bound, so its interval rests on the sample variance
        # alone. That takes more probes than the value may have had.
        uniform = sum(draw.probes for draw in recipe.draws if draw.scheme is UNIFORM)
        wanted = [ENOUGH_FOR_SPREAD] * len(recipe.design.depths) + [ENOUGH_FOR_SPREAD + uniform]
        wider = recipe if self._fixed.probes else recipe.with_counts(wanted)
        budget.allow(3 * self.price(wider))
        typical, _ = self._sizes
        guard = probes.guard(recipe, not self._fixed.steps, budget)
        reserved = 2 * probes.matvecs(guard)
        if self.price(wider) > budget.left - reserved and recipe.design.exact_degree:
            wider = recipe  # Fewer probes with the exact trace beat more without it.
        if self.price(wider) > budget.left - reserved:
            shallow = [draw._replace(depth=min(draw.depth, guard.depth)) for draw in wider.draws]
            affordable = min(max(budget.left - reserved, probes.price(shallow[:1])), budget.left)
            recipe = wider = probes.deep_within(wider._replace(draws=shallow), affordable)

        forms = self._sample(wider, wider.draws)
        weighted = zip(forms, recipe.weights(), strict=False)  # The value's own draws come first.
        of_value = sum(values @ weights for (values, _), weights in weighted)
        means, widths, errors, dropped = self._means(wider, forms)
        block = probes.basis_of(guard).advance(guard.depth)
        rule = replace(Inverse.like(probes.logarithm), distortion=0.0).integrate(block)
        quadrature = self._quadrature(wider, guard) + typical * dropped * rule.values.mean()
        if wider.classes:
            harmless, scale = _DOUBT * errors, self._route.scale
            if not request.has_default_tolerance:
                allowed = [scale * request.target(trace / scale) for trace in self._known + means]
                harmless = np.maximum(harmless, np.array(allowed) / 2)
            longer, hidden = self._hidden_in_classes(wider, harmless)
            if longer is not wider:
                means, widths, *_ = self._means(longer, self._sample(longer, longer.draws))
            widths = np.hypot(widths, hidden)
        sampling = STOPPING_MARGIN * widths
        least = max(block.extremes[0], probes.logarithm.noise(block))
        # More Lanczos steps and a higher rank would not remove this part of the error.
        fixed = typical * rule.rounding.mean() + self._product_errors(wider, least, sampling)
        # A short budget may have dropped the control polynomials, and their exact trace with them.
        known = self._known if recipe.control is control or probes.matrix else 0 * self._known
        traces = zip(known + of_value, known + means, sampling + quadrature + fixed, strict=True)
        slopes = [self._slope(recipe, request, *each) for each in traces]
        return Attempt(slopes, recipe, any(quadrature > np.maximum(sampling, fixed)), guard.depth)

    def _slope(
        self, recipe: Recipe, request: Request, own: float, mean: float, error: float
    ) -> Estimate:
        """Return the `own` slope of a value from `recipe`, unless only the `mean` is good enough.

        The `error` is that of the mean over all probes. It is stretched to include that slope.
        """
        route, method, value = self._route, recipe.words(), self._route.run.recipe()
        if (recipe.draws, recipe.design) != (value.draws, value.design):
            method += ", which are not the value's"
        elif not self._has_exact_trace:
            method += ", and not the value's slope, which needs the derivative's entries"
        slope = route.slope(own, error, method, request, shift=own - mean)
        if slope.converged or request.has_default_tolerance or own == mean:
            return slope
        method = f"{recipe.words()}, and further probes that are not the value's"
        return route.slope(mean, error, method, request)

    def _means(
        self, recipe: Recipe, forms: list[tuple[Array, Array]]
    ) -> tuple[Array, Array, Array, float]:
        """Sum the levels' means, half-widths, standard errors, and dropped shares."""
        confidence, count = self._request.confidence, len(self.probes.derivatives)
        (means, widths, errors), dropped = np.zeros((3, count)), 0.0
        for level in *range(len(recipe.design.depths)), DEEP:
            drawn = [
                (d, each) for d, each in zip(recipe.draws, forms, strict=True) if d.level == level
            ]
            signs = [(draw, each) for draw, each in drawn if draw.scheme is not UNIFORM]
            total = sum(draw.probes for draw, _ in signs)
            if total >= least_for_spread(bool(self._fixed.probes)):
                drawn = signs
            is_blind = len(signs) == len(drawn) and all_may_miss(total, confidence)
            classes = drawn[0][0].scheme.classes
            dropped += np.hstack([shares for _, (_, shares) in drawn]).mean()
            for index in range(count):
                moments: Any = ClassMoments(classes) if classes > 1 else Moments()
                for draw, (values, _) in drawn:
                    moments.add(values[index], *([draw.first] if classes > 1 else []))
                width = math.inf if is_blind and level == DEEP else moments.half_width(confidence)
                means[index] += moments.mean
                widths[index] = math.hypot(widths[index], width)
                errors[index] = math.hypot(errors[index], moments.standard_error())
        return means, widths, errors, dropped

    def _hidden_in_classes(self, recipe: Recipe, harmless: Array) -> tuple[Recipe, Array]:
        """Return a recipe with enough cycles, and a half-width for large entries within a class.

        That dominates for a derivative that acts on a few rows, whose own variance is small.
        """
        assert recipe.classes is not None
        priced, (_, other), key, *_ = recipe.classes
        partition: Any = next(draw.scheme for draw in recipe.draws if draw.level == 0)
        slope = level_polynomial(recipe, 0, has_exact_trace=False).derivative()
        rough = slope._replace(coefficients=slope.coefficients[: priced.check_degree + 1])
        self._pay_for_derivatives(partition.classes + other.classes)
        with closing(Dispatcher(self.probes, self._request.executor)) as dispatcher:
            check = DiagonalCheck(rough, key, dispatcher, self._budget)
            # Comparing two partitions reveals such entries, in A or in a derivative.
            seen = np.array(check.errors(partition, other, len(self.probes.derivatives)))
        # This allows for one entry of A that the comparison would miss.
        unseen = recipe.design.unseen * np.ptp(slope.heights()) * self._sizes[1]
        longer, cycles = recipe, recipe.counts[0] // recipe.design.classes
        while True:
            # Such an entry escapes the sample variance only while its random sign is the same in
            # every cycle. Each cycle halves that chance, and the allowance falls as its root.
            share = min(cycles**-0.5, 2 ** ((3 - cycles) / 2))
            hidden = np.hypot(seen / math.sqrt(cycles), share * unseen)
            if cycles >= _MOST_CYCLES or not any(hidden > harmless):
                return longer, hidden
            cycles += 1
            more = longer.with_counts([cycles * recipe.design.classes, *recipe.counts[1:]])
            if 2 * self.price(more._replace(classes=None)) > self._budget.left:
                return longer, hidden
            longer = more

    def _quadrature(self, recipe: Recipe, guard: Draw) -> Array:
        """Estimate the deep probes' quadrature error, from the guard's samples at two depths.

        The Gauss-Radau rule of ``1 / x`` shows how fast that error falls. It also bounds it for a
        derivative that is a multiple of the identity, and is infinite while a tiny eigenvalue may
        still hide.
        """
        depth = depth_of(recipe)
        # The deep level's polynomial has an exact derivative only with as many steps as its degree.
        earlier = max(1, recipe.design.degrees[-1], min(depth, int(_EARLIER * guard.depth)))
        blocks = guard._replace(depth=min(earlier, guard.depth)), guard
        inverse, basis = Inverse.like(self.probes.logarithm), self.probes.basis_of(guard)
        whole = basis.advance(guard.depth)
        inverse = replace(inverse, support=whole.support)
        before, now = (inverse.integrate(whole.truncated(b.depth)).above.mean() for b in blocks)
        is_blind = guard.scheme is SIGNS and all_may_miss(guard.probes, self._request.confidence)
        is_unknown = is_blind and self.probes.logarithm.low is None
        extra = POWER_STEPS * len(self.probes.derivatives) * self.probes.adjoint_matvecs
        if is_unknown or now == math.inf or self.probes.price(blocks) + extra > self._budget.left:
            return np.full(len(self.probes.derivatives), math.inf)
        rate = min(_SLOWEST, math.sqrt(now / before)) if before else 0.0
        (shallow, _), (deep, _) = self._sample(recipe, blocks)
        changes = []
        for differences in deep - shallow:
            (moments := Moments()).add(differences)
            spread = moments.half_width(self._request.confidence) if moments.count > 1 else 0.0
            changes.append(abs(moments.mean) + spread)
        # Probes that stop short of the guard's depth lack that whole change too.
        share = 2 * rate / (1 - rate) + (1.0 if depth < guard.depth else 0.0)
        sizes = self._sizes[0]
        if inverse.wants_depth(whole):
            # The rule may not have reached the eigenvectors on which a derivative is greatest.
            self._pay_for_derivatives(POWER_STEPS)
            sizes = self.probes.norms()
        return share * np.array(changes) + sizes * now

    def _product_errors(self, recipe: Recipe, least: float, sampling: Array) -> Array:
        """Return the error from approximate products, given the remainder's `least` eigenvalue."""
        probes, control = self.probes, recipe.control
        first = Polynomial(control.domain, control.coefficients[0])
        following = (probes.changes, first.derivative().coefficients[0]) if probes.changes else ()
        solver = IterativeSolver(probes.operator, probes.sides)
        norms = probes.size**0.5 * self._sizes[0] / least
        return product_errors(
            solver, self._problem, probes.derivatives, norms, sampling, *following
        )


def _transposed_entries(derivative: Operator) -> Any:
    """Return the transpose as a dense or a CSR array, if the entries can be had."""
    entries = derivative.stored()
    if entries is None and (assembly := derivative.assembly()):
        entries = assembly.entries()
    if entries is None:
        return None
    return sp.csr_array(entries.T) if sp.issparse(entries) else entries.T


class Gradient:
    """Estimates the traces for the derivatives of `problem` on a `route`, from any recipe."""

    def __init__(self, route: "Sampled", problem: Problem, cutoff: float) -> None:
        self._route, self._problem, self.cutoff = route, problem, cutoff
        factor = route.factor
        self._changes = factor.changes(problem) if factor and factor.follows(problem) else None
        self._probes = replace(route.paired(problem), cutoff=cutoff)
        self._samplers: dict[Design, dict[tuple[int, ...], Sampler]] = {}

    def _exact_parts(self, recipe: Recipe) -> Sequence[float | None]:
        """Return the part of each trace that needs no probes, or None if it cannot be computed.

        It is the derivative of the preconditioner's log-determinant, if that changes with A, or
        else of the control polynomial's exact trace.
        """
        derivatives = self._problem.derivatives
        if self._changes is not None:
            return [None if change is None else change.logdet for change in self._changes]
        if recipe.design.exact_degree < 2:
            return [0.0] * len(derivatives)
        entries, traces = list(map(_transposed_entries, derivatives)), np.zeros(len(derivatives))
        panels = exact_trace_gradient(recipe, self._probes.operator, self._probes.sides)
        for rows, panel in panels if any(each is not None for each in entries) else ():
            traces += [0 if dA is None else panel.multiply(dA[rows]).sum().real for dA in entries]
        return [None if dA is None else trace for dA, trace in zip(entries, traces, strict=True)]

    def _groups(self, recipe: Recipe) -> dict[tuple[int, ...], Sampler]:
        """Return a sampler for the derivatives that have an exact part, and one for the others."""
        if recipe.design in self._samplers:
            return self._samplers[recipe.design]
        problem, parts, groups = self._problem, self._exact_parts(recipe), {}
        for is_known in True, False:
            indices = tuple(i for i, part in enumerate(parts) if (part is not None) == is_known)
            derivatives = tuple(problem.sampled_derivatives[i] for i in indices)
            probes = replace(self._probes, derivatives=derivatives)
            if changes := tuple(c.inverse_factor for c in self._changes or () if c and is_known):
                probes = replace(probes, matrix=problem.operator, changes=changes)
            if indices:
                groups[indices] = Sampler(self._route, problem, probes, [parts[i] for i in indices])
        return self._samplers.setdefault(recipe.design, groups)

    def price(self, recipe: Recipe) -> int:
        """Return the most matvecs that `estimates` would take, the guard's aside."""
        return sum(sampler.price(recipe) for sampler in self._groups(recipe).values())

    def estimates(self, recipe: Recipe, request: Request) -> Attempt:
        """Return the estimates, which are the value's own slopes if `recipe` is the value's."""
        found: dict[int, Estimate] = {}
        groups, is_shallow = self._groups(recipe), False
        for done, (indices, sampler) in enumerate(groups.items()):
            with request.budget.portion(len(groups) - done if request.budget.chosen else 1):
                last = sampler.attempt(recipe, request)
            found.update(zip(indices, last.slopes, strict=True))
            is_shallow |= last.is_shallow
        estimates = [found[index] for index in sorted(found)]
        worst = max(shortfall(estimate, request) for estimate in estimates)
        # The error falls with the root of the probes.
        spent = max(request.budget.spent, last.recipe.steps)
        needed = float(f"{min(worst, 1e15) ** 2 * spent:.2g}")
        for estimate in estimates:
            estimate._advice = (
                f"The tolerance would take about {needed:,.0f} products. Loosen it, or raise "
                "max_matvecs in prepare."
            )
        return Attempt(estimates, last.recipe, is_shallow, last.guard, worst)
