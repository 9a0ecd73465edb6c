"""What a source of factors gives the planner, and what it hears back.

A source is a generator of `Offer`s in rising quality. The planner asks for the next offer only once
it has built the one before, so an offer may depend on that one.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from .._krylov import Tridiagonals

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
