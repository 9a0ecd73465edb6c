"""The eigenvalues of a shifted Kronecker product, from those of its factors."""

from functools import cached_property

import numpy as np

from operator_adapters import EPS, Operator

from ..._core import adapt
from ..._problem import Builder, Price, Survey
from .dense import dense_bytes, dense_matvecs, densify
from .eigenvalues import Eigenvalues, diagonalize, eigenvalue_cost


class KroneckerEigenvalues(Builder):
    """The eigenvalues of a Kronecker product are all the products of one from each factor.

    See Horn and Johnson, "Topics in Matrix Analysis", 1991, section 4.2.
    """

    @cached_property
    def _factors(self) -> list[Operator]:
        form = self.problem.operator.kronecker()
        return [adapt(factor, self.problem.request) for factor in form.factors] if form else []

    def applies(self) -> bool:
        return bool(self._factors)

    def price(self, survey: Survey) -> Price:
        return Price(
            "diagonalizing the factors",
            sum(map(eigenvalue_cost, self._factors)),
            max(dense_bytes(self.problem, factor, copies=3) for factor in self._factors),
            matvecs=sum(map(dense_matvecs, self._factors)),
        )

    def build(self, survey: Survey) -> Eigenvalues | None:
        request, form = self.problem.request, self.problem.operator.kronecker()
        assert form is not None
        values, relative = np.array([form.scale]), 2 * EPS
        for factor in self._factors:
            matrix = densify(factor, request, copies=2)
            if abs(matrix - matrix.conj().T).max() > 8 * factor.resolution * abs(matrix).max():
                self._factors = []
                return None
            own = diagonalize(matrix, max(request.precision, factor.resolution))
            values = np.outer(values, own.values).ravel()
            relative += own.noise / (abs(own.values).max() or 1.0)
        noise = relative * abs(values).max() + EPS * abs(form.shift)
        return Eigenvalues(values + form.shift, noise, "eigenvalues of the Kronecker factors")
