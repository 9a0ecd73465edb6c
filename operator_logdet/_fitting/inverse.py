"""The inverse of a definite matrix from a kept route, in forms that serve any number of parameters.

The derivative of the log-determinant is ``tr(inv(A) @ dA)``. With ``inv(A) = sum(U @ V.H)`` it is
``sum(tr(V.H @ dA @ U))``, which is one vector-Jacobian product of the matvec for each pair.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from operator_adapters import Array, as_operator, empty_block, scale_entries, split_columns

from .._core import OutOfMatvecsError, Request
from .._factors import SelectedInverse
from .._krylov import conjugate_gradients, logarithm_slopes
from .._planning import remainder_of
from .._problem import Factorization
from .._sampling import Recipe, Run
from .derivatives import for_selection, is_selectable
from .route import KeptRoute

#: Columns of the inverse that the exact route holds at once.
_PANEL = 64
#: The fewest probes on a level. A fit by N probes loses about ``1 / (2 N)`` for each parameter.
_LEAST_PROBES = 64
#: What conjugate gradients leave of a probe's residual. The forms err by about its square.
_REDUCTION = 1e-5
#: The memory for the Lanczos bases of one block.
_BASIS_BYTES = 1 << 28
#: The numbers that are gathered at once for the entries of a product.
_GATHERED = 1 << 20


def inverse_pairs(route: KeptRoute, request: Request) -> Iterator[tuple[Array, Array]]:
    """Yield blocks U and V whose ``U @ V.H`` add up to ``inv(A)``: exactly, or in the mean."""
    if isinstance(route.outcome, Factorization):
        return (
            (panel, np.eye(len(panel), panel.shape[1], -columns.start, panel.dtype))
            for columns, panel in route.outcome.inverse_panels(_PANEL)
        )
    assert isinstance(route.outcome, Run) and route.recipe is not None
    if route.fixed and route.fixed.probes:
        return _slope_pairs(route.outcome, route.recipe)
    return _probed_pairs(route.outcome, route.recipe, request)


def _probe_blocks(run: Run, recipe: Recipe) -> Iterator[tuple[int, float, Array]]:
    """Yield the value's probes and enough more, each block with its level and its weight."""
    recipe = recipe.with_counts([_LEAST_PROBES] * len(recipe.counts))
    deep = len(recipe.design.depths)
    for level in range(deep + 1):
        draws = [draw for draw in recipe.draws if draw.level == (-1 if level == deep else level)]
        if (classes := (last := draws[-1]).scheme.classes) > 1:
            # Only whole cycles through the classes are samples. A trial of a few came first.
            cycles = math.ceil(max(last.first + last.probes, _LEAST_PROBES) / classes)
            draws = [last._replace(first=0, probes=cycles * classes)]
        weight = classes / sum(draw.probes for draw in draws)
        for draw in draws:
            for columns in split_columns(draw.probes, run.probes.widest()):
                block = empty_block(run.probes.size, columns.stop - columns.start)
                draw.scheme.fill(draw.key, draw.first + columns.start, block)
                yield level, weight, block.astype(run.probes.operator.dtype, copy=False)


def _slope_pairs(run: Run, recipe: Recipe) -> Iterator[tuple[Array, Array]]:
    """Differentiate the sampled value itself, which a fixed number of probes makes smooth.

    ``z.H @ inv(B) @ dB @ z`` is that slope only in the mean, unless dB commutes with B. A line
    search stalls on the difference.
    """
    remainder, sides = run.probes.operator, remainder_of(run).sides
    steps = max(draw.depth for draw in recipe.draws)
    widest = max(1, _BASIS_BYTES // (steps * run.probes.size * remainder.dtype.itemsize))
    for _, weight, probes in _probe_blocks(run, recipe):
        share = weight / 2 if sides.is_interleaved else weight
        for columns in split_columns(probes.shape[1], widest):
            for root in map(sides.leave, logarithm_slopes(remainder, probes[:, columns], steps)):
                yield share * root, root


def _probed_pairs(run: Run, recipe: Recipe, request: Request) -> Iterator[tuple[Array, Array]]:
    """Probe ``inv(B) = p1 + (p2 - p1) + ... + (inv(B) - pL)``, a term on each level of the value.

    The polynomials fit ``1 / x``, with the degrees of the derivatives of those that fit the
    logarithm. So the many shallow probes stay cheap, and only the deep ones are solved for.
    """
    remainder, sides, budget = run.probes.operator, remainder_of(run).sides, request.budget
    fits = []
    if degrees := [degree - 1 for degree in recipe.design.degrees[1:]]:
        fitter, column = run.samples.fitter(degrees[-1]), run.samples.seen.inverse_column()
        fits = [fitter.fit(column, degree) for degree in degrees]
    for level, weight, probes in _probe_blocks(run, recipe):
        width = probes.shape[1]
        if level < len(fits):
            image = fits[level].times(remainder, probes)
        else:
            budget.allow(10 * width * len(probes) * remainder.products)
            image = conjugate_gradients(
                remainder, probes.copy(), np.full(width, _REDUCTION), budget
            )
            if budget.left < width * remainder.products:
                raise OutOfMatvecsError
        if level:
            image -= fits[level - 1].times(remainder, probes)
        share = weight / 2 if sides.is_interleaved else weight
        yield share * sides.leave(image), sides.leave(probes)


def inverse_entries(route: KeptRoute, pattern: Any, request: Request) -> Array:
    """Return ``inv(A)`` at the entries of a CSR `pattern` of ones, which includes A's own."""
    if isinstance(route.outcome, Factorization) and not route.outcome.is_dense:
        selected = _selected_entries(route, route.outcome, pattern, request)
        if selected is not None:
            return selected
    rows = np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))
    total = np.zeros(pattern.nnz, route.operator.dtype)
    if isinstance(route.outcome, Factorization):  # rows of a Hermitian inverse, from its columns
        for columns, panel in route.outcome.inverse_panels(_PANEL):
            part = slice(pattern.indptr[columns.start], pattern.indptr[columns.stop])
            total[part] = panel[pattern.indices[part], rows[part] - columns.start].conj()
        return total
    for left, right in inverse_pairs(route, request):
        left, right = left / 2, right.conj()
        step = _GATHERED // left.shape[1]
        for part in (slice(first, first + step) for first in range(0, len(total), step)):
            i, j = rows[part], pattern.indices[part]
            total[part] += np.einsum("ek,ek->e", left[i], right[j])
            total[part] += np.einsum("ek,ek->e", left[j], right[i]).conj()
    return total


def _selected_entries(
    route: KeptRoute, factors: Factorization, pattern: Any, request: Request
) -> Array | None:
    """Read the entries by selected inversion, unless the pattern would fill in too much."""
    problem = route.problem_for((as_operator(pattern),), request)
    if problem.entries is None or not problem.graph.selects:
        return None
    factors = for_selection(factors, problem)
    if not (factors.cholesky and is_selectable(factors, problem)):
        return None
    scales = scale_entries(pattern, factors.rows, factors.columns).data
    return scales * SelectedInverse(factors.cholesky(), problem.graph.joined).at(pattern)
