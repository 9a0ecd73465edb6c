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

import scipy.sparse as sp

from operator_adapters import Assembly, Operator, Sandwich, as_operator

from .._core import Request, check_preconditioned, costs
from .._krylov import Tridiagonals
from .graph import Graph
from .neighbours import Neighbours
from .scaling import balance, square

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

    @cached_property
    def graph(self) -> Graph:
        """The pattern of `entries`, which must be known, with its width and its likely fill."""
        return Graph(self.entries, self.derivatives)

    @cached_property
    def neighbours(self) -> Neighbours:
        """The strongest couplings, which the operator must be able to show."""
        near = self.operator.neighbourhoods()
        assert near is not None
        return Neighbours(near, self.size)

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
        balanced = self.may_balance and balance(self.operator, self.request)
        return (
            square(*balanced, 1.0) if balanced else square(self.operator, self.request, self.scale)
        )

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


Source: TypeAlias = Callable[[Problem], Iterator[Offer]]
