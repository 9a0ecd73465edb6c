"""Taking a subspace out of a trace, so that probes are left with less to estimate.

For any orthonormal Q and any constant c, with ``F = f(A) - c`` and ``P = I - Q @ Q.H``::

    tr f(A) = n c + tr(Q.H F Q) + tr(P F P)

A poor choice of either leaves more to the probes of the last term, and so costs variance, but it
never adds bias. Q comes from a Gaussian sketch of F (Han, Li, Huang and Zhu, "Suboptimal subspace
construction for log-determinant approximation", 2023).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from operator_adapters import Array, Operator, split_columns

from .._core import SLQ, Bracket, Request
from .._krylov import Integrand, Lanczos, Quadrature, Tridiagonals
from .probes import Probes
from .run import Run
from .statistics.polynomials import constant_control
from .statistics.stopping import next_depth


class Deflation(NamedTuple):
    """A subspace for one integrand: Q, c and ``tr(Q.H f(A) Q)``."""

    name: str
    integrand: Integrand
    basis: Array
    centre: float
    inside: Bracket

    def start(self, operator: Operator, request: Request, fixed: SLQ) -> Run:
        """Set up the run that estimates the trace on the orthogonal complement of Q."""
        size, rank = self.basis.shape
        known = self.inside.plus(Bracket(self.centre * (size - rank)))
        return Run(
            Probes(operator, deflation=self.basis if rank else None),
            [self.integrand],
            replace(request, route=(*request.route, self.name)),
            fixed,
            # With no subspace the run is plain SLQ, whose own constant bounds the variance better.
            control=constant_control(self.centre, known) if rank else None,
        )


def deepen(
    lanczos: Lanczos,
    integrand: Integrand,
    request: Request,
    limit: int,
    goal: float | None,
    relative: float = 0.0,
) -> tuple[Tridiagonals, Quadrature]:
    """Step to `limit`, or until the errors sum to `goal` plus `relative` times the spread of f."""
    while True:
        depth = limit if goal is None else min(limit, next_depth(lanczos.steps, 0.0))
        request.budget.spend((depth - lanczos.steps) * lanczos.width * lanczos.operator.products)
        block = lanczos.advance(depth)
        rule = integrand.integrate(block)
        spread = abs(rule.column[1:]).sum(axis=0) @ block.weights if rule.column is not None else 0
        enough = max((goal or 0.0) + relative * spread, rule.rounding.sum())
        if depth == limit or not rule.resolved or rule.below.sum() <= enough:
            return block, rule


def leading_subspace(
    operator: Operator,
    request: Request,
    integrand: Integrand,
    centre: float,
    rank: int,
    columns: int,
    steps: int,
) -> Array:
    """Return the leading left singular vectors of ``(f(A) - centre) @ S``, for a Gaussian S.

    Each column takes two Lanczos passes, so that no Lanczos basis is stored.
    """
    size = operator.shape[0]
    image = np.zeros((size, columns), operator.dtype, order="F")
    request.budget.spend(columns * (2 * steps - 1) * operator.products)
    for part in split_columns(columns, Probes(operator).widest()):
        start = request.rng.standard_normal((size, part.stop - part.start)).astype(operator.dtype)
        block = Lanczos(operator, start.copy()).advance(steps)
        coefficients = np.array(integrand.integrate(block).column)
        coefficients[0] -= centre
        again, total = Lanczos(operator, start), np.zeros_like(start)
        for step, row in enumerate(coefficients * np.sqrt(block.weights)):
            if step:
                again.step()
            total += row * again.vectors()
        image[:, part] = total
    return np.linalg.svd(image, full_matrices=False)[0][:, :rank].copy()


def trace_inside(
    operator: Operator,
    request: Request,
    integrand: Integrand,
    basis: Array,
    steps: int | None,
    goal: float,
) -> Bracket:
    """Return ``tr(Q.H f(A) Q)`` by quadrature of `steps` steps, or else to within `goal`."""
    rank, total = basis.shape[1], Bracket(0.0)
    affordable = request.budget.left // (2 * max(rank, 1) * operator.products)
    for part in split_columns(rank, Probes(operator).widest()):
        lanczos = Lanczos(operator, np.array(basis[:, part], order="C"))
        share = None if steps else goal * lanczos.width / rank
        limit = steps or min(integrand.max_steps, affordable)
        rule = deepen(lanczos, integrand, request, limit, share)[1]
        below, above = ((side + rule.rounding).sum() for side in (rule.below, rule.above))
        total = total.plus(Bracket(rule.values.sum(), below, above))
    return total
