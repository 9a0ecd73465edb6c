"""An approximate factor P of the problem's operator A.

With ``inv(P) = M @ M.H``::

    logdet(A) = logdet(P) + tr log(M.H @ A @ M)
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from operator_adapters import Adjoint, Operator, Sandwich

from .._core import Request, check_preconditioned
from .problem import Problem
from .sides import Sides


class Change(NamedTuple):
    """The derivatives of M and of ``logdet(P)``."""

    inverse_factor: Operator
    logdet: float


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """An approximate factor: M, and what is known about P."""

    name: str
    inverse_factor: Operator
    logdet: float
    #: An upper bound on the norm of P. A lower bound on A's spectrum, divided by this, is one on
    #: the spectrum of ``M.H @ A @ M``.
    norm: float | None = None
    #: Whether ``M.H @ A @ M`` has ones on its diagonal.
    unit_diagonal: bool = False
    #: Whether random products have shown ``M.H @ A @ M`` to be the identity, to rounding.
    is_exhaustive: bool = False

    #: Whether the remainder ``M.H @ A @ M`` has A's order of unknowns, and A's sparsity graph.
    keeps_order: ClassVar[bool] = True
    keeps_graph: ClassVar[bool] = False

    def transform(self, operator: Operator) -> Operator:
        """Return ``M.H @ operator @ M``."""
        return Sandwich(self.inverse_factor, operator, self.inverse_factor)

    def check(self, remainder: Operator, request: Request) -> Request:
        """Return `request` with the noise that M amplifies in the products of `remainder`."""
        return check_preconditioned(remainder, request, trusted=True)

    def apply(self, problem: Problem) -> tuple[Operator, Request]:
        """Return the Hermitian operator that is left to sample, and the request for it."""
        return self.apply_to(*problem.hermitian)

    def apply_to(self, operator: Operator, request: Request) -> tuple[Operator, Request]:
        """Do what `apply` does, for any Hermitian `operator` that this factor was built for."""
        remainder = self.transform(operator)
        request = request.transformed(self.name, self.logdet, self.norm and 1 / self.norm, None)
        return remainder, self.check(remainder, request)

    def sides(self, problem: Problem) -> Sides:
        """Return the maps that turn a system with A into one with the remainder, and back."""
        return problem.sides.then(Adjoint(self.inverse_factor), self.inverse_factor)

    def follows(self, problem: Problem) -> bool:
        """Say whether each update builds this factor anew, so that a gradient needs its `changes`.

        Any other factor is frozen: an update uses it as it is for as long as it serves.
        """
        return False

    def changes(self, problem: Problem) -> list[Change | None]:
        """Differentiate the factor along each of `problem.derivatives`; None where it cannot be."""
        return [None] * len(problem.derivatives)

    def reused(self, problem: Problem) -> "Preconditioner | None":
        """Return this factor unchanged for an operator with new values, or None if it is unfit."""
        return self

    def renewed(self, problem: Problem) -> "Preconditioner | None":
        """Return a factor for new values that is built with the same choices, if there is one."""
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Stacked(Preconditioner):
    """A factor of the remainder that a `base` has left. The other fields describe that factor."""

    base: Preconditioner
    keeps_order = False

    @staticmethod
    def of(base: Preconditioner, top: Preconditioner) -> "Stacked":
        return Stacked(**vars(top), base=base)

    def apply(self, problem: Problem) -> tuple[Operator, Request]:
        return self.apply_to(*self.base.apply(problem))

    def sides(self, problem: Problem) -> Sides:
        return self.base.sides(problem).then(Adjoint(self.inverse_factor), self.inverse_factor)

    def reused(self, problem: Problem) -> Preconditioner | None:
        base = self.base.reused(problem)
        return base and replace(self, base=base)
