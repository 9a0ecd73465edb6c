"""The eigenvalues of a shifted Kronecker product, from those of its factors."""

from collections.abc import Iterator

import numpy as np

from operator_adapters import EPS

from ..._core import adapt
from ..._problem import Offer, Problem
from .dense import dense_bytes, dense_matvecs, densify
from .eigenvalues import Eigenvalues, diagonalize, eigenvalue_cost


def offers(problem: Problem) -> Iterator[Offer]:
    """Offer the eigenvalues of a Kronecker product: all products of one from each factor.

    See Horn and Johnson, "Topics in Matrix Analysis", 1991, section 4.2.
    """
    request, form = problem.request, problem.operator.kronecker()
    if form is None:
        return
    factors = [adapt(factor, request) for factor in form.factors]

    def build() -> Eigenvalues | None:
        values, relative = np.array([form.scale]), 2 * EPS
        for factor in factors:
            matrix = densify(factor, request, copies=2)
            if abs(matrix - matrix.conj().T).max() > 8 * factor.resolution * abs(matrix).max():
                return None
            own = diagonalize(matrix, max(request.precision, factor.resolution))
            values = np.outer(values, own.values).ravel()
            relative += own.noise / (abs(own.values).max() or 1.0)
        noise = relative * abs(values).max() + EPS * abs(form.shift)
        return Eigenvalues(values + form.shift, noise, "eigenvalues of the Kronecker factors")

    cost = sum(eigenvalue_cost(factor) for factor in factors)
    yield Offer(
        "diagonalizing the factors",
        cost,
        max(dense_bytes(problem, factor, copies=3) for factor in factors),
        build,
        exact=True,
        matvecs=sum(map(dense_matvecs, factors)),
    )
