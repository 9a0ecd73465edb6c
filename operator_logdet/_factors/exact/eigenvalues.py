"""Every eigenvalue: the exact route for curves and traces."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from operator_adapters import EPS, Array, Operator

from ..._core import Estimate, Request, SingularError, costs, indefinite
from ..._problem import Builder, Price, Survey, sum_exactly
from .dense import dense_bytes, dense_cost, dense_matvecs, densify

#: An eigenvalue that lies outside the user's bounds by this many times its rounding error shows
#: that the bounds are wrong.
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
        """Raise unless ``A + shift * I``, which the message calls `name`, is positive definite."""
        least = self.values.min(initial=math.inf) + shift
        if least < -self.noise:
            raise indefinite(f"{name} has the eigenvalue {least:.3g}")
        if least <= self.noise:
            raise SingularError(f"{name} has an eigenvalue that is zero to rounding")

    def require_regular(self, definite: bool) -> Self:
        """Raise unless the matrix is nonsingular, and positive `definite` too if so."""
        if definite:
            self.require_definite(0.0, "it")
        elif abs(self.values).min() <= self.noise:
            raise SingularError("it has an eigenvalue that is zero to rounding")
        return self

    def logdet(self, request: Request, shift: float = 0.0, slope: bool = False) -> Estimate:
        """Return ``log|det(A + shift * I)|``, or with `slope` its derivative by the shift."""
        shifted = abs(self.values + shift)
        terms = 1 / shifted if slope else np.log(shifted)
        errors = (terms if slope else 1.0) * self.noise / (shifted - self.noise)
        return sum_exactly(terms, errors + 4 * EPS * abs(terms), request, self.name)


def eigenvalue_cost(operator: Operator) -> float:
    """Return the cost of all the eigenvalues."""
    return dense_cost(operator, costs.EIGENVALUE_FLOPS)


def rounding_of(size: int, precision: float) -> float:
    """Return the error of an eigenvalue over the greatest, for entries of that `precision`."""
    return precision + (8 + 4 * size**0.5) * EPS


class Diagonalization(Builder):
    """LAPACK's eigenvalues of the dense matrix."""

    def price(self, survey: Survey) -> Price:
        operator = self.problem.operator
        cost, size = eigenvalue_cost(operator), dense_bytes(self.problem, operator, copies=2)
        return Price("diagonalizing", cost, size, matvecs=dense_matvecs(operator))

    def build(self, survey: Survey) -> Eigenvalues:
        request = self.problem.request
        values = np.linalg.eigvalsh(densify(self.problem.operator, request, copies=2))
        noise = rounding_of(len(values), request.precision) * abs(values).max(initial=0.0)
        return Eigenvalues(values, noise)
