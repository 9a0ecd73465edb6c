"""Jacobi scaling."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from operator_adapters import Array, Gram, Operator, convert, diagonal_operator, scale

from .._core import NoFactorError, Request, costs
from .._problem import Demanded, Offer, Preconditioner, Problem, Reply, Tolerance, divisor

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


class _JacobiOfEntries(Jacobi):
    """The same for a composite. Its assembled entries are sampled, which allows exact traces."""

    def apply(self, problem: Problem) -> tuple[Operator, Request]:
        remainder, request = self.apply_to(convert(problem.entries), problem.request)
        remainder.products = problem.operator.products
        return remainder, request

    def reused(self, problem: Problem) -> Preconditioner | None:
        return None if problem.assembled() is None else self

    def renewed(self, problem: Problem) -> Preconditioner | None:
        entries = problem.assembled()
        return None if entries is None else _JacobiOfEntries(entries.diagonal().real)


class _PenaltyScaling(Preconditioner):
    """P has the penalties that products show, beside which the rest would be lost in rounding."""

    keeps_graph = leaves_outliers = True

    def __init__(self, diagonal: Array) -> None:
        factor, logdet = diagonal_operator(diagonal**-0.5), float(np.log(diagonal).sum())
        super().__init__("scaling of the heavy rows", factor, logdet, diagonal.max())

    def check(self, remainder: Operator, request: Request) -> Request:
        precision = max(request.precision, request.row_precision)
        return super().check(remainder, replace(request, precision=precision))

    def renewed(self, problem: Problem) -> Preconditioner | None:
        return None if (diagonal := problem.request.penalties) is None else type(self)(diagonal)


def _is_uneven(diagonal: Array) -> bool:
    return bool(diagonal.max() >= _UNEVEN * diagonal.min() > 0)


def demanded(problem: Problem, tolerance: Tolerance) -> Demanded:
    """Scale by the diagonal, however even it is."""
    if (diagonal := problem.hermitian[0].diagonal()) is not None:
        return Demanded(Jacobi(diagonal.real))
    if (entries := problem.assembled()) is None:
        raise NoFactorError("needs the diagonal, which this operator does not show.")
    if problem.definite:
        return Demanded(_JacobiOfEntries(entries.diagonal().real))
    squares = np.asarray(Gram(entries / divisor(problem.scale)).diagonal())
    return Demanded(Jacobi(squares.real))


def offers(problem: Problem) -> Iterator[Offer]:
    """Offer Jacobi scaling, if the diagonal is known or products have shown penalties on it.

    It is nearly the best diagonal scaling (van der Sluis, "Condition numbers and equilibration of
    matrices", 1969).
    """

    def build() -> Preconditioner | None:
        if problem.definite and problem.request.penalties is not None:
            return _PenaltyScaling(problem.request.penalties)
        diagonal = problem.hermitian[0].diagonal()
        return Jacobi(diagonal.real) if diagonal is not None and _is_uneven(diagonal.real) else None

    yield Offer("", 0.0, 0.0, build)


def offers_after_assembly(problem: Problem, reply: Reply) -> Iterator[Offer]:
    """Offer Jacobi scaling for a composite whose diagonal is known only once it is assembled."""
    if not problem.definite or problem.operator.diagonal() is not None:
        return
    yield from problem.assemble()
    if problem.entries is not None and _is_uneven(diagonal := problem.entries.diagonal().real):
        cost, size = costs.ARRANGING_ENTRY * problem.entries.nnz, 12.0 * problem.entries.nnz
        yield Offer("scaling", cost, size, lambda: _JacobiOfEntries(diagonal), rest=cost)
