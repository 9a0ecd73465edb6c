"""What a file of factors gives the planner, and what it is given.

With ``inv(P) = M @ M.H``::

    logdet(A) = logdet(P) + tr log(M.H @ A @ M)

A source of factors is a generator ``offers(problem)`` of `Offer`s in rising quality. The planner
asks for the next offer only once it has built the one before, so an offer may depend on that one.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from operator_adapters import (
    Adjoint,
    Array,
    Assembly,
    Operator,
    Sandwich,
    as_operator,
    diagonal_operator,
)

from .._core import Request, check_preconditioned, costs
from .._krylov import Tridiagonals
from .graph import Graph
from .kept import Kept
from .neighbours import Neighbours
from .scaling import balance, balancing, divisor, square
from .sides import Carried, Sides

T = TypeVar("T")


class Offer(NamedTuple):
    """A piece of work, priced before it is done."""

    #: What the progress bar shows meanwhile.
    stage: str
    #: Nominal nanoseconds (see `costs`) and bytes.
    cost: float
    bytes: float
    #: Returns a `Preconditioner` or an exact factor; or None, if it only prepares a later offer.
    build: Callable[[], object]
    #: Whether what it builds leaves nothing to sample.
    exact: bool = False
    #: The cost that is expected to remain afterwards, as far as that is known.
    rest: float = 0.0
    #: The matvecs that it cannot do without.
    matvecs: int = 0


class Deferred(Generic[T]):
    """The result of an offer that only prepares the next one."""

    value: T

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work

    def compute(self) -> None:
        self.value = self._work()


class Survey(NamedTuple):
    """What the start of a run has shown."""

    pilot: Tridiagonals
    #: The steps that a probe is expected to need.
    depth: float
    #: The sampling error to aim for.
    sampling_tolerance: float
    #: The cost of finishing that run.
    forecast: float


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """An approximate factor: M, and what is known about P."""

    name: str
    inverse_factor: Operator
    logdet: float
    #: An upper bound on the norm of P, which carries a lower bound on the spectrum over.
    norm: float | None = None
    #: Whether ``M.H @ A @ M`` has ones on its diagonal.
    unit_diagonal: bool = False

    #: Whether the remainder's unknowns are in the order of A's, and whether its graph is A's too.
    keeps_order: ClassVar[bool] = True
    keeps_graph: ClassVar[bool] = False
    #: Whether `renewed` is cheap, and a smooth function of the operator.
    is_smooth: ClassVar[bool] = False
    #: Whether its `slopes` follow the derivatives, and use the remainder's exact trace.
    follows: ClassVar[bool] = False

    def transform(self, operator: Operator) -> Operator:
        """Return ``M.H @ operator @ M``."""
        return Sandwich(self.inverse_factor, operator, self.inverse_factor)

    def check(self, remainder: Operator, request: Request) -> Request:
        """Return `request` with the noise that M amplifies in the products of `remainder`."""
        return check_preconditioned(remainder, request, trusted=True)

    def apply(self, problem: "Problem") -> tuple[Operator, Request]:
        """Return the Hermitian operator that is left to sample, and the request for it."""
        operator, request = problem.hermitian
        remainder = self.transform(operator)
        request = request.transformed(self.name, self.logdet, self.norm and 1 / self.norm, None)
        return remainder, self.check(remainder, request)

    def sides(self, problem: "Problem") -> Sides:
        """Return the way to and from the remainder."""
        return problem.sides.then(Adjoint(self.inverse_factor), self.inverse_factor)

    def reused(self, problem: "Problem") -> "Preconditioner | None":
        """Return this very factor for new values, if it can serve them."""
        return self

    def renewed(self, problem: "Problem") -> "Preconditioner | None":
        """Return a factor for new values that is built with the same choices, if there is one."""
        return None

    def slopes(self, problem: "Problem", remainder: Operator) -> list["Slope"]:
        """Return what each of the problem's derivatives is to the `remainder`."""
        return problem.slopes(self.sides(problem), remainder)


class Slope(NamedTuple):
    """``tr(inv(A) @ dA) = known + tr(inv(B) @ operator)``, for the remainder B."""

    operator: Operator
    known: float = 0.0
    #: The products with A in one with the `operator`.
    products: int = 0
    #: If the factor follows dA, so that `operator` has a trace of zero: what it is otherwise.
    unfollowed: Operator | None = None


@dataclass
class Problem:
    """An operator that has passed its checks, and all that the planner has learnt about it."""

    operator: Operator
    request: Request
    #: Whether it is Hermitian positive definite. If not, ``log|det A|`` is wanted.
    definite: bool = True
    #: Roughly its norm, if it is not Hermitian.
    scale: float = 1.0
    #: Whether it may be equilibrated before it is squared.
    may_balance: bool = False
    derivatives: tuple[Operator, ...] = ()
    #: What each run has shown, by the name of its preconditioner; "" for none.
    surveys: dict[str, Survey] = field(default_factory=dict)
    #: What the source that is being asked for an offer may still spend.
    allowance: float = math.inf
    #: The entries as a CSR array, once they are known (see `assemble`).
    entries: Any = None
    kept: Kept = field(default_factory=Kept)

    def __post_init__(self) -> None:
        if sp.issparse(self.operator.stored()):
            self.entries = self.operator.stored()

    @property
    def size(self) -> int:
        return int(self.operator.shape[0])

    @property
    def solves(self) -> int:
        """The columns that an exact factor must solve for, if it has no selected inverse."""
        return self.size if self.derivatives else 0

    @property
    def shows_factor(self) -> bool:
        """Whether a sparse Cholesky factor should be readable, for selected inversion."""
        is_for_later = self.kept.is_wanted and not self.derivatives
        return self.definite and (is_for_later or self.graph.selects)

    @cached_property
    def graph(self) -> Graph:
        """The pattern of `entries`, which must be known, with its width and its likely fill."""
        return Graph(self.entries, self.derivatives)

    @property
    def neighbours(self) -> Neighbours:
        """The strongest couplings, which the operator must be able to show."""
        if self.kept.neighbours is None:
            near = self.operator.neighbourhoods()
            assert near is not None
            self.kept.neighbours = Neighbours(near, self.size)
        return self.kept.neighbours

    @cached_property
    def sampled_derivatives(self) -> tuple[Operator, ...]:
        """The derivatives, with fast products as accurate as the operator's, if it has one."""
        accuracy = self.request.accuracy
        return tuple((accuracy and d.approximated(accuracy)) or d for d in self.derivatives)

    @cached_property
    def hermitian(self) -> tuple[Operator, Request]:
        """The operator that Lanczos can run on, and the request for its log-determinant."""
        if self.definite:
            return self.operator, self.request
        if self._balancing:
            return square(*balance(self.operator, self.request, *self._balancing), 1.0)
        return square(self.operator, self.request, self.scale)

    @cached_property
    def _balancing(self) -> tuple[Array, Array] | None:
        return balancing(self.operator) if self.may_balance else None

    @property
    def sides(self) -> Sides:
        """The way to and from `hermitian`."""
        if self.definite:
            return Sides()
        ones = np.ones(self.size)
        rows, columns = self._balancing or (ones / divisor(self.scale), ones)
        scalings = Sides(diagonal_operator(rows), diagonal_operator(columns))
        return scalings.then(Adjoint(self.hermitian[0].inner), diagonal_operator(ones))

    def slopes(self, sides: Sides, remainder: Operator) -> list[Slope]:
        """Return each derivative as it acts on a `remainder` with those `sides`."""
        products = self.operator.products * (not self.definite)
        return [
            Slope(Carried(sides, d, remainder), 0.0, products) for d in self.sampled_derivatives
        ]

    @cached_property
    def assembly(self) -> Assembly | None:
        return self.operator.assembly() if self.entries is None else None

    def assemble(self) -> Iterator[Offer]:
        """Offer to work out `entries`, if they can be had and are not known yet."""
        if self.entries is None and (assembly := self.assembly) is not None:

            def build() -> None:
                if self.entries is None:
                    self.entries = as_operator(assembly.build()).stored()

            yield Offer(
                "assembling", costs.PRODUCT_ENTRY * assembly.work, 24 * assembly.work, build
            )

    def assembled(self) -> Any:
        """Return `entries`, working them out whatever that costs; None if there are none."""
        for offer in self.assemble():
            offer.build()
        return self.entries


Source: TypeAlias = Callable[[Problem], Iterator[Offer]]
