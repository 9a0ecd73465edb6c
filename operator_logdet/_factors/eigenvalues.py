"""Every eigenvalue: the exact route for curves and traces, and for a shifted Kronecker product."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from operator_adapters import EPS, Array, Operator

from .._core import Estimate, Request, SingularError, adapt, costs, indefinite
from .dense import dense_cost, densify
from .exact import sum_exactly
from .interface import Offer, Problem

#: An eigenvalue this many times its rounding outside the user's bounds refutes them.
_REFUTING = 100


@dataclass(frozen=True)
class Eigenvalues:
    """The spectrum of a Hermitian matrix, and how far rounding may have moved each value."""

    values: Array
    noise: float
    name: str = "all eigenvalues"

    def require_within(self, request: Request) -> Self:
        """Raise ValueError if a value contradicts the user's bounds."""
        for bound, sign in ((request.low, 1), (request.high, -1)):
            if bound is not None and (sign * (self.values - bound) < -_REFUTING * self.noise).any():
                raise ValueError(
                    f"spectrum does not bound the eigenvalues, which run from "
                    f"{self.values.min():.6g} to {self.values.max():.6g}. Widen the bounds, or "
                    "leave them out."
                )
        return self

    def require_definite(self, shift: float, name: str) -> None:
        """Refuse the matrix of that `name`, which is this one shifted, unless it is definite."""
        least = self.values.min(initial=math.inf) + shift
        if least < -self.noise:
            raise indefinite(f"{name} has the eigenvalue {least:.3g}")
        if least <= self.noise:
            raise SingularError(f"{name} has an eigenvalue that is zero to rounding")

    def logdet(self, request: Request, shift: float = 0.0, slope: bool = False) -> Estimate:
        """Return ``log|det(A + shift * I)|``, or its `slope`."""
        shifted = abs(self.values + shift)
        terms = 1 / shifted if slope else np.log(shifted)
        errors = (terms if slope else 1.0) * self.noise / (shifted - self.noise)
        return sum_exactly(terms, errors + 4 * EPS * abs(terms), request, self.name)


def _cost(operator: Operator, request: Request) -> float:
    return dense_cost(operator, request, costs.EIGENVALUE_FLOPS)


def _bytes(operator: Operator) -> float:
    return 4.0 * operator.shape[0] ** 2 * operator.dtype.itemsize


def _diagonalize(matrix: Array, precision: float) -> Eigenvalues:
    values = np.linalg.eigvalsh(matrix)
    relative = precision + (8 + 4 * len(values) ** 0.5) * EPS
    return Eigenvalues(values, relative * abs(values).max(initial=0.0))


def eigenvalue_offers(problem: Problem) -> Iterator[Offer]:
    """Offer LAPACK's eigenvalues of the dense matrix."""
    operator, request = problem.operator, problem.request

    def build() -> Eigenvalues:
        return _diagonalize(densify(operator, request, copies=2), request.precision)

    yield Offer("diagonalizing", _cost(operator, request), _bytes(operator), build, exact=True)


def kronecker_offers(problem: Problem) -> Iterator[Offer]:
    """Offer the eigenvalues of a shifted Kronecker product, from those of its factors.

    They are all the products of one from each (Horn and Johnson, "Topics in Matrix Analysis",
    Theorem 4.2.12).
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
            own = _diagonalize(matrix, max(request.precision, factor.resolution))
            values = np.outer(values, own.values).ravel()
            relative += own.noise / (abs(own.values).max() or 1.0)
        noise = relative * abs(values).max() + EPS * abs(form.shift)
        return Eigenvalues(values + form.shift, noise, "eigenvalues of the Kronecker factors")

    cost = sum(_cost(factor, request) for factor in factors)
    yield Offer("diagonalizing the factors", cost, max(map(_bytes, factors)), build, exact=True)
