"""Jacobi scaling."""

from collections.abc import Iterator

import numpy as np

from operator_adapters import Array, Operator, diagonal_operator, scale

from .._core import Request
from .._problem import Offer, Preconditioner, Problem

#: If the greatest diagonal entry is less than this multiple of the least, scaling gains too little
#: to pay for a copy of the entries.
_UNEVEN = 1.5


class Jacobi(Preconditioner):
    """P is the diagonal of A. It folds into a sparse matrix, and amplifies no noise."""

    keeps_graph = True

    def __init__(self, diagonal: Array) -> None:
        factor, logdet = diagonal_operator(diagonal**-0.5), float(np.log(diagonal).sum())
        super().__init__("Jacobi scaling", factor, logdet, diagonal.max(), unit_diagonal=True)

    def transform(self, operator: Operator) -> Operator:
        scaling = np.asarray(self.inverse_factor.diagonal())
        return scale(operator, scaling, scaling)

    def check(self, remainder: Operator, request: Request) -> Request:
        return request

    def renewed(self, problem: Problem) -> Preconditioner | None:
        diagonal = problem.hermitian[0].diagonal()
        return None if diagonal is None else Jacobi(diagonal.real)


def offers(problem: Problem) -> Iterator[Offer]:
    """Offer Jacobi scaling, if the diagonal is known.

    It is nearly the best diagonal scaling (van der Sluis, "Condition numbers and equilibration of
    matrices", 1969).
    """

    def build() -> Jacobi | None:
        diagonal = problem.hermitian[0].diagonal()
        if diagonal is None or diagonal.real.max() < _UNEVEN * diagonal.real.min():
            return None
        return Jacobi(diagonal.real)

    yield Offer("scaling", 0.0, 0.0, build)
