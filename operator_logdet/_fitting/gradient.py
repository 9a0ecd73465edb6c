"""The sampled gradient for any derivatives: each trace's exact part, and its estimate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Operator

from .._core import SLQ, Bracket, Estimate, Request
from .._problem import Problem
from .._sampling import DEEP, Design, Recipe
from .kept_route import shortfall
from .pairs import exact_trace_gradient
from .slopes import Contraction, Sampler

if TYPE_CHECKING:
    from .sampled import Sampled


class Attempt(NamedTuple):
    """The gradient from one recipe of probes, with what is needed to choose a better one."""

    slopes: list[Estimate]
    recipe: Recipe
    #: The greatest error, as a multiple of the tolerance.
    shortfall: float
    #: Whether the quadrature makes more of some derivative's error than anything else does.
    is_shallow: bool
    #: The Lanczos steps of the logarithm's probes, and the steps that the quadrature of ``1 / x``
    #: took to converge.
    depth: int
    guard: int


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
        self._fields = route.paired(problem)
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
        panels = exact_trace_gradient(recipe, self._fields["operator"], self._fields["sides"])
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
            changes = [c.inverse_factor for c in self._changes or () if c and is_known]
            probes = Contraction(
                **self._fields,
                derivatives=tuple(problem.sampled_derivatives[i] for i in indices),
                matrix=problem.operator if changes else None,
                changes=tuple(changes),
            )
            known = np.array([parts[i] or 0.0 for i in indices])
            fixed = self._route.fixed or SLQ()
            if indices:
                groups[indices] = Sampler(probes, problem, fixed, known, is_known, self.cutoff)
        return self._samplers.setdefault(recipe.design, groups)

    def price(self, recipe: Recipe) -> int:
        """Return the most matvecs that `estimates` would take, the guard's aside."""
        return sum(sampler.price(recipe) for sampler in self._groups(recipe).values())

    def estimates(self, recipe: Recipe, request: Request) -> Attempt:
        """Return the estimates, which are the value's own slopes if `recipe` is the value's."""
        route, found, is_shallow = self._route, {}, False
        groups, scale = self._groups(recipe), route.scale

        def tolerance(trace: float) -> float:
            return 0.0 if request.has_default_tolerance else scale * request.target(trace / scale)

        for left, (indices, sampler) in zip(range(len(groups), 0, -1), groups.items(), strict=True):
            with request.budget.portion(left if request.budget.chosen else 1):
                slopes, used, guard = sampler.slopes(recipe, tolerance)
            method, value = used.words(), route.run.recipe()
            if (used.draws, used.design) != (value.draws, value.design):
                method += ", which are not the value's"
            elif not sampler.has_exact_trace:
                method += ", and not the value's slope, which needs the derivative's entries"
            for index, (own, mean, *errors) in zip(indices, np.transpose(slopes), strict=True):
                # The slope of the value uses only the value's probes. The interval comes from the
                # mean over all probes, and is stretched to include that slope.
                error, shift = sum(errors), own - mean
                hull = Bracket(own, max(error + shift, 0.0), max(error - shift, 0.0))
                found[index] = route.slope(hull, method, request)
                if not (found[index].converged or request.has_default_tolerance) and shift:
                    words = f"{used.words()}, and further probes that are not the value's"
                    found[index] = route.slope(Bracket(mean, error, error), words, request)
            is_shallow |= any(slopes.quadrature > np.maximum(slopes.sampling, slopes.fixed))
        estimates = [found[index] for index in sorted(found)]
        worst = max(shortfall(estimate, request) for estimate in estimates)
        # The error falls with the root of the probes.
        needed = float(f"{min(worst, 1e15) ** 2 * max(request.budget.spent, used.steps):.2g}")
        for estimate in estimates:
            estimate._advice = (
                f"The tolerance would take about {needed:,.0f} products. Loosen it, or raise "
                "max_matvecs in prepare."
            )
        depth = min(draw.depth for draw in used.draws if draw.level == DEEP)
        return Attempt(estimates, used, worst, is_shallow, depth, guard)
