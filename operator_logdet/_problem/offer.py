"""What a source of factors gives the planner, and what it hears back.

A source is a generator of `Offer`s in rising quality. The planner asks for the next offer only once
it has built the one before, and sends a `Reply` that says what came of that.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeAlias

from .._krylov import Tridiagonals


class Offer(NamedTuple):
    """A piece of work, priced before it is done."""

    #: Its name in the report and the progress bar; empty if it is part of the stage under way.
    stage: str
    #: Nominal nanoseconds (see `costs`) and bytes.
    cost: float
    bytes: float
    #: Returns a `Preconditioner`, an exact factor, or whatever its source needs for a later offer.
    build: Callable[[], object]
    #: Whether it is sure to lead to an exact factor, for about `cost` and `rest` together.
    exact: bool = False
    #: The cost that is expected to remain afterwards, as far as that is known.
    rest: float = 0.0
    #: The matvecs that it cannot do without.
    matvecs: int = 0


class Survey(NamedTuple):
    """What the start of a run has shown."""

    pilot: Tridiagonals
    #: The steps that a probe is expected to need.
    depth: float
    #: The sampling error to aim for.
    sampling_tolerance: float
    #: The cost of finishing that run.
    forecast: float
    is_preconditioned: bool


class Reply(NamedTuple):
    """What the planner tells a source when it asks for an offer."""

    #: What the source's last offer returned. For a first offer, the first run's `Sampling`.
    built: Any
    #: The run that started from that, if one did. For a first offer, the first run.
    survey: Survey | None
    #: The most that the source may still spend, and the cost of the best known route.
    allowance: float
    best: float


Offers: TypeAlias = Generator[Offer, Reply, None]
