"""The one interface of every family of factors: whether it applies, its price, and building it."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from .._sampling import Run
from .preconditioner import Preconditioner
from .problem import Problem


class Price(NamedTuple):
    """What a builder's next piece of work would take, in nominal nanoseconds (see `costs`)."""

    #: The name of that work in the report and in the progress bar.
    stage: str
    building: float
    bytes: float
    #: What is expected to follow it: the sampling after a preconditioner, or more building.
    remaining: float = 0.0
    #: The products with the operator that it cannot do without.
    matvecs: int = 0

    @property
    def total(self) -> float:
        return self.building + self.remaining


class Survey(NamedTuple):
    """What is known of the sampling that a factor would shorten: from a run, or from a guess."""

    #: The sampling error to aim for.
    tolerance: float = 0.0
    #: The cost of finishing by sampling alone.
    forecast: float = math.inf
    #: The most that is worth spending on a factor, given the other ways to the answer.
    allowance: float = math.inf
    #: The run under way, if there is one yet, and the preconditioner whose remainder it probes.
    run: Run | None = None
    factor: Preconditioner | None = None


class Builder(ABC):
    """Builds the factors of one family for a `problem`, each finer than the one before.

    Work that only sharpens the price, such as an ordering, is a piece of its own, so that the
    policy can change its mind after it.
    """

    #: Why the family gave no factor, as the rest of a sentence that begins with its keyword.
    refusal = ""
    #: Whether a finer factor may suddenly be exact, as when a low rank is exhausted.
    may_end_abruptly = False

    def __init__(self, problem: Problem, is_named: bool = False) -> None:
        self.problem = problem
        #: Whether the user has asked for this family, so that it must build without a prospect.
        self.is_named = is_named
        #: The price of all that it has built so far.
        self.spent = 0.0
        #: Whether it has given a preconditioner yet.
        self.has_built = False
        #: Whether it has run out of products, or has otherwise been ruled out for this call.
        self.is_out = False

    def applies(self) -> bool:
        """Say whether the operator, as far as it is known by now, is of this family's kind."""
        return True

    @abstractmethod
    def price(self, survey: Survey) -> Price | None:
        """Return the price of the next piece of work, or None if none is worth doing."""

    @abstractmethod
    def build(self, survey: Survey) -> object:
        """Do that work. Return a preconditioner, an exact result, or None if it gave neither."""

    def forecast(self, survey: Survey) -> float:
        """Return the cost of sampling, corrected by whatever this builder has seen of it."""
        return survey.forecast

    def learn(self, survey: Survey) -> None:  # noqa: B027
        """Take note of the pilot on what the last preconditioner has left."""
