"""Every eigenvalue: of a triangular matrix, a dense one, or a shifted Kronecker product."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from operator_adapters import (
    EPS,
    Array,
    Kronecker,
    Operator,
    add,
    adjoint,
    chain,
    convert,
    diagonal_operator,
    factors_of,
    kronecker,
    scalar_of,
    terms_of,
)

from ..._core import Estimate, Request, SingularError, costs, indefinite
from ..._problem import Builder, Composed, Price, Survey, composed, product_sign, sum_exactly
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
    #: The mean relative change in a value, if the entries came from solves.
    distortion: float = 0.0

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
        errors += self.distortion * (terms.max(initial=0.0) if slope else 1.0)
        return sum_exactly(terms, errors + 4 * EPS * abs(terms), request, self.name)


def _rounding_of(size: int, precision: float) -> float:
    """Return the error of an eigenvalue over the greatest, for entries of that `precision`."""
    return precision + (8 + 4 * size**0.5) * EPS


class Triangular(Builder):
    """Reads the log-determinant off the diagonal."""

    @cached_property
    def _is_triangular(self) -> bool:
        return self.problem.operator.is_triangular()

    def applies(self) -> bool:
        return self._is_triangular

    def price(self, survey: Survey) -> Price:
        return Price("reading the diagonal", 0.0, 0.0)

    def build(self, survey: Survey) -> Estimate:
        diagonal = np.asarray(self.problem.operator.diagonal())
        if not diagonal.all():
            raise SingularError("it is triangular with a zero on the diagonal")
        terms = np.log(abs(diagonal))
        return sum_exactly(terms, 32 * EPS * abs(terms), self.problem.request, "from the diagonal")


class Diagonalization(Builder):
    """LAPACK's eigenvalues of the dense matrix: the exact route for curves and traces."""

    def price(self, survey: Survey) -> Price:
        operator = self.problem.operator
        cost = dense_cost(operator, costs.EIGENVALUE_FLOPS)
        size = dense_bytes(self.problem, operator, copies=2)
        return Price("diagonalizing", cost, size, matvecs=dense_matvecs(operator))

    def build(self, survey: Survey) -> Eigenvalues:
        request = self.problem.request
        values = np.linalg.eigvalsh(densify(self.problem.operator, request, copies=2))
        noise = _rounding_of(len(values), request.precision) * abs(values).max(initial=0.0)
        return Eigenvalues(values, noise)


class ShiftedKronecker(NamedTuple):
    """``scale * kron(*factors) + shift * I``, for square factors and real numbers.

    The product's eigenvalues are all the products of one from each factor (Horn and Johnson,
    "Topics in Matrix Analysis", 1991, section 4.2).
    """

    factors: tuple[Operator, ...]
    scale: float
    shift: float

    @staticmethod
    def of(tree: Operator) -> "ShiftedKronecker | None":
        """Return the form of a `tree`, if it is one."""
        diagonal = [term for term in terms_of(tree) if term.is_diagonal()]
        others = [term for term in terms_of(tree) if not term.is_diagonal()]
        if len(others) != 1:
            return None
        scale, (product, *more) = factors_of(others[0])
        if more or not isinstance(product, Kronecker):
            return None
        shift = scalar_of(add(diagonal)) if diagonal else 0.0
        are_square = all(factor.shape[0] == factor.shape[1] for factor in product.operands)
        if shift is None or shift.imag or scale.imag or not are_square:
            return None
        return ShiftedKronecker(product.operands, scale.real, shift.real)


class KroneckerEigenvalues(Builder):
    """Gives the eigenvalues alone, if the factors are Hermitian."""

    @cached_property
    def _form(self) -> ShiftedKronecker | None:
        return ShiftedKronecker.of(self.problem.operator)

    def applies(self) -> bool:
        return self._form is not None and not self.spent

    def price(self, survey: Survey) -> Price:
        assert self._form is not None
        factors = self._form.factors
        return Price(
            "diagonalizing the factors",
            sum(dense_cost(factor, costs.EIGENVALUE_FLOPS) for factor in factors),
            max(dense_bytes(self.problem, factor, copies=3) for factor in factors),
            matvecs=sum(map(dense_matvecs, factors)),
        )

    def _diagonalized(self, has_vectors: bool) -> tuple[Eigenvalues, list[Operator]] | None:
        """Return the eigenvalues, with each factor's eigenvectors if it `has_vectors`."""
        request, form = self.problem.request, self._form
        assert form is not None
        values, relative, bases = np.array([form.scale]), 2 * EPS, []
        for factor in form.factors:
            matrix = densify(factor, request, copies=3)
            if abs(matrix - matrix.conj().T).max() > 8 * factor.resolution * abs(matrix).max():
                return None
            if has_vectors:
                own, vectors = np.linalg.eigh(matrix)
                bases.append(convert(vectors))
            else:
                own = np.linalg.eigvalsh(matrix)
            values = np.outer(values, own).ravel()
            relative += _rounding_of(len(own), max(request.precision, factor.resolution))
        noise = relative * abs(values).max() + EPS * abs(form.shift)
        name = "eigenvalues of the Kronecker factors"
        return Eigenvalues(values + form.shift, noise, name), bases

    def build(self, survey: Survey) -> Eigenvalues | Composed | None:
        found = self._diagonalized(has_vectors=False)
        return found and found[0]


class KroneckerFactorization(KroneckerEigenvalues):
    """Gives a factor too. With no shift, each factor's own factorization is quicker."""

    def applies(self) -> bool:
        return super().applies() and bool(self._form and self._form.shift)

    def price(self, survey: Survey) -> Price:
        return (price := super().price(survey))._replace(building=2 * price.building)

    def build(self, survey: Survey) -> Composed | None:
        if (found := self._diagonalized(has_vectors=True)) is None:
            return None
        (spectrum, bases), definite = found, self.problem.definite
        values, basis = spectrum.require_regular(definite).values, kronecker(*bases)
        return composed(
            self.problem,
            spectrum.name,
            np.log(abs(values)),
            float(np.sum(spectrum.noise / (abs(values) - spectrum.noise))),
            chain(basis, diagonal_operator(1 / values), adjoint(basis)),
            lambda: chain(basis, diagonal_operator(values**-0.5)),
            lambda: product_sign(values),
        )
