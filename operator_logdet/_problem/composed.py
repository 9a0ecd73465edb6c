"""A factorization that is put together from those of an operator's parts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from operator_adapters import EPS, Array, Operator, safe_norm

from .._core import Estimate, Request
from .factorization import Factorization, sum_exactly
from .problem import Problem


@dataclass(frozen=True, kw_only=True)
class Composed(Factorization):
    """Its `inverse` is a tree of nodes, and its error is the sum of its parts' own errors.

    That error can be far below any bound from the norms of the whole. For a tiny multiple of the
    identity plus low rank, the whole is singular to rounding and neither part is.
    """

    inverse: Operator
    #: Returns M with ``M @ M.H = inv(A)``. It may have more columns than rows.
    make_root: Callable[[], Operator]
    #: A bound on the error in the sum of the `terms`.
    error: float

    def inverse_times(self, block: Array) -> Array:
        return self.inverse.multiply(block)

    def root(self) -> Operator:
        return self.make_root()

    def estimate(self, request: Request, distortion: float = np.inf) -> Estimate:
        errors = np.r_[self.error, 4 * EPS * abs(self.terms).sum()]
        return sum_exactly(self.terms, errors, request, self.name)


def composed(
    problem: Problem,
    name: str,
    terms: Array,
    error: float,
    inverse: Operator,
    root: Callable[[], Operator],
    sign: Callable[[], complex],
) -> Composed:
    """Return the factorization, with the scaling and the backward error that its solves go by.

    The formulas for an inverse are not backward stable, so that error is measured.
    """
    operator, size = problem.operator, problem.size
    probes = np.random.default_rng(0).standard_normal((size, 2))

    def multiply(block: Array) -> Array:
        problem.request.budget.spend(block.shape[1] * operator.products)
        return operator.multiply(block)

    sizes = operator.diagonal() if problem.definite else None
    sizes = safe_norm(multiply(probes), axis=1) if sizes is None else sizes.real
    columns = sizes[:, None] ** -0.5 if problem.definite else np.ones((size, 1))
    rows = 1 / (sizes[:, None] * columns)

    def solve(block: Array) -> Array:
        return inverse.multiply(block / rows) / columns

    solution = solve(probes)
    residual = safe_norm(rows * multiply(columns * solution) - probes) / safe_norm(solution)
    # The row length prices a solve, and the backward error grows with its root.
    row_length = max(1.0, inverse.cost / (2 * size))
    growth = max(1.0, float(residual / EPS / row_length**0.5))
    fields = name, terms, solve, rows[:, 0], columns[:, 0], row_length, growth
    return Composed(*fields, lu_sign=sign, inverse=inverse, make_root=root, error=error)
