"""Jacobi scaling, and assembling the entries of a composite, which it and other factors need.

It is nearly the best diagonal scaling (van der Sluis, "Condition numbers and equilibration of
matrices", 1969).
"""

from dataclasses import replace

import numpy as np

from operator_adapters import Array, Gram, Node, Operator, convert, diagonal_operator, scale

from .._core import Request, costs
from .._problem import ASSEMBLY_BYTES, Builder, Preconditioner, Price, Problem, Survey, divisor

#: If the greatest diagonal entry is less than this multiple of the least, scaling gains too little
#: to pay for a copy of the entries.
_UNEVEN = 1.5


class DiagonalFactor(Preconditioner):
    """P is a diagonal that need not be A's own. It folds into a stored matrix."""

    keeps_graph = True

    def __init__(self, name: str, diagonal: Array, is_own: bool = False) -> None:
        factor, logdet = diagonal_operator(diagonal**-0.5), float(np.log(diagonal).sum())
        super().__init__(name, factor, logdet, diagonal.max(), unit_diagonal=is_own)

    def transform(self, operator: Operator) -> Operator:
        scaling = np.asarray(self.inverse_factor.diagonal())
        return scale(operator, scaling, scaling)


class Jacobi(DiagonalFactor):
    """P is the diagonal of A, which amplifies no noise."""

    def __init__(self, diagonal: Array) -> None:
        super().__init__("Jacobi scaling", diagonal.real, is_own=True)

    def check(self, remainder: Operator, request: Request) -> Request:
        return request

    def renewed(self, problem: Problem) -> Preconditioner | None:
        diagonal = problem.hermitian[0].diagonal()
        return None if diagonal is None else Jacobi(diagonal)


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
        return None if entries is None else _JacobiOfEntries(entries.diagonal())


class _PenaltyScaling(DiagonalFactor):
    """P has the penalties that products show, beside which the rest would be lost in rounding."""

    def check(self, remainder: Operator, request: Request) -> Request:
        precision = max(request.precision, request.row_precision)
        return super().check(remainder, replace(request, precision=precision))

    def renewed(self, problem: Problem) -> Preconditioner | None:
        diagonal = problem.request.penalties
        return None if diagonal is None else _PenaltyScaling(self.name, diagonal)


def _hides_entries(operator: Operator) -> bool:
    """Say whether a run on the operator itself would lack its diagonal, or its exact traces."""
    return operator.diagonal() is None or isinstance(operator, Node)


class Scaling(Builder):
    """Scales by the diagonal, if that is known or products have shown penalties on it."""

    refusal = "needs the diagonal, which this operator does not show."

    def price(self, survey: Survey) -> Price | None:
        problem = self.problem
        is_balanced = problem.entries is not None and not problem.definite
        cost = costs.BALANCING_ENTRY * problem.entries.nnz if is_balanced else problem.size
        return None if self.spent else Price("scaling", cost, 0.0)

    def build(self, survey: Survey) -> Preconditioner | None:
        problem = self.problem
        if self.is_named and isinstance(problem.operator, Node):
            problem.assembled()
        diagonal, entries = problem.hermitian[0].diagonal(), problem.entries
        if problem.definite and entries is not None and _hides_entries(problem.operator):
            return _JacobiOfEntries(entries.diagonal())
        if diagonal is not None:
            is_uneven = diagonal.real.max() >= _UNEVEN * diagonal.real.min() > 0
            return Jacobi(diagonal) if self.is_named or is_uneven else None
        if problem.definite and problem.request.penalties is not None:
            return _PenaltyScaling("scaling of the heavy rows", problem.request.penalties)
        if self.is_named and entries is not None:
            return Jacobi(np.asarray(Gram(entries / divisor(problem.scale)).diagonal()))
        return None


class Assembling(Builder):
    """Works out the sparse entries of a composite from those of its pieces."""

    def __init__(self, problem: Problem, may_scale: bool = False) -> None:
        super().__init__(problem)
        self._may_scale = may_scale

    def applies(self) -> bool:
        return self.problem.assembly is not None

    def price(self, survey: Survey) -> Price:
        assembly, products = self.problem.assembly, self.problem.operator.products
        assert assembly is not None
        cost, size = costs.PRODUCT_ENTRY * assembly.work, ASSEMBLY_BYTES * assembly.work
        return Price("assembling", cost, size, matvecs=products)

    def build(self, survey: Survey) -> Preconditioner | None:
        """Assemble. If a run has had to do without the diagonal, also return the scaling."""
        problem, entries = self.problem, self.problem.assembled()
        is_bare = survey.run is not None and _hides_entries(problem.operator)
        if entries is not None and problem.definite and is_bare and self._may_scale:
            return _JacobiOfEntries(entries.diagonal())
        return None
