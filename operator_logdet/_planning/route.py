"""A route: the way to a log-determinant, as a value."""

from dataclasses import dataclass

from operator_adapters import Operator

from .._core import SLQ, Direct, Family, Mode
from .._problem import Preconditioner


@dataclass(frozen=True)
class Route:
    """What is settled about the way to the answer. `run_route` has the policy choose the rest."""

    method: Mode | SLQ
    #: The solver that must factorize the matrix. The method is then the exact one.
    solver: Direct | None = None
    #: The family that the preconditioner must be of. The matrix is then never factorized.
    family: Family | None = None
    #: The user's own preconditioner: a factor, or a matrix near A that is to give one.
    preconditioner: Preconditioner | Operator | None = None
    #: Whether the policy may choose any preconditioner.
    may_precondition: bool = False

    @property
    def is_for_the_whole(self) -> bool:
        """Whether it names a factor of the whole matrix, which must then not be split up."""
        return bool(self.solver or self.family or self.preconditioner)
