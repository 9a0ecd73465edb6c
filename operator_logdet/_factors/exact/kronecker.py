"""A shifted Kronecker product, from the eigenvalues and the eigenvectors of its factors.

Its eigenvalues are all the products of one from each factor (Horn and Johnson, "Topics in Matrix
Analysis", 1991, section 4.2).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from operator_adapters import (
    EPS,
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

from ..._problem import Builder, Composed, Price, Survey, composed, product_sign
from .dense import dense_bytes, dense_matvecs, densify
from .eigenvalues import Eigenvalues, eigenvalue_cost, rounding_of


class ShiftedKronecker(NamedTuple):
    """``scale * kron(*factors) + shift * I``, for square factors and real numbers."""

    factors: tuple[Operator, ...]
    scale: float
    shift: float

    @staticmethod
    def of(tree: Operator) -> "ShiftedKronecker | None":
        """Return the form of a `tree`, if it is one."""
        others = [term for term in terms_of(tree) if not term.is_diagonal()]
        if len(others) != 1:
            return None
        (scale, (product, *more)), diagonal = factors_of(others[0]), terms_of(tree)
        if more or not isinstance(product, Kronecker):
            return None
        diagonal = [term for term in diagonal if term.is_diagonal()]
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
            sum(map(eigenvalue_cost, factors)),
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
            own, vectors = (
                np.linalg.eigh(matrix) if has_vectors else (np.linalg.eigvalsh(matrix), 0)
            )
            bases += [convert(vectors)] if has_vectors else []
            values = np.outer(values, own).ravel()
            relative += rounding_of(len(own), max(request.precision, factor.resolution))
        noise = relative * abs(values).max() + EPS * abs(form.shift)
        return Eigenvalues(
            values + form.shift, noise, "eigenvalues of the Kronecker factors"
        ), bases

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
