"""What a route is asked for: a tolerance, a budget, and someone to report to."""

import copy
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from operator_adapters import EPS, Array

from .errors import NearlySingularError, OutOfMatvecsError, SingularError
from .estimate import Bracket, Estimate
from .monitor import Monitor
from .report import Journal, Report

DEFAULT_MATVECS = 1_000_000
#: The relative tolerance that applies if the user gives neither `rtol` nor `atol`.
DEFAULT_RTOL = 1e-3
#: The rounding error for each row that even a perfectly conditioned matrix may leave.
_UNAVOIDABLE = 500 * EPS
#: An answer of zero counts as converged if rounding leaves each term this relative accuracy.
_HALF_THE_DIGITS = EPS**0.5
#: With noisy products, the accuracy asked of each term is relaxed to this multiple of the noise.
_NOISE_MULTIPLE = 32


class Budget:
    """The matvecs spent so far, against a limit that is never passed."""

    #: If this budget is for products with recovered entries, the one for the user's operator.
    _counted: "Budget | None" = None

    def __init__(self, limit: int | None = None) -> None:
        #: Whether the user set the limit.
        self.chosen = limit is not None
        self.limit = limit or DEFAULT_MATVECS
        self.spent = 0
        self.journal = Journal()

    @property
    def left(self) -> int:
        return self.limit - self.spent

    @property
    def matvecs(self) -> int:
        """The products with the user's operator so far, which is what a result reports."""
        return self.spent if self._counted is None else self._counted.matvecs

    def report(self) -> Report:
        """Return the stages of the call so far, whose products add up to `matvecs`."""
        return self.journal.report(self.matvecs)

    def uncounted(self) -> "Budget":
        """Return a budget for products with entries that stand in for the operator.

        It is the default one, unless the user has allowed more.
        """
        budget = Budget(self.limit if self.limit > DEFAULT_MATVECS else None)
        budget._counted, budget.journal = self, self.journal
        return budget

    def spend(self, matvecs: int) -> None:
        """Pay for work that is about to start."""
        if matvecs > self.left:
            raise OutOfMatvecsError
        self.spent += matvecs

    def portion(self, parts: int) -> AbstractContextManager[None]:
        """Hold the enclosed work to one of `parts` equal shares of what is left."""
        return self.at_most(self.left // parts)

    @contextmanager
    def at_most(self, matvecs: int) -> Iterator[None]:
        """Hold the enclosed work to so many `matvecs`, or to what is left if that is less."""
        limit = self.limit
        self.limit = self.spent + min(matvecs, self.left)
        try:
            yield
        finally:
            self.limit = max(limit, self.spent)

    def allow(self, matvecs: int) -> None:
        """Raise the default limit to cover work that the user asked for explicitly."""
        if not self.chosen:
            self.limit = max(self.limit, self.spent + matvecs)


class Need(NamedTuple):
    """What the caller will want of the route besides the value."""

    #: Solves, gradients and updates may follow, so a factor and its analysis are worth keeping.
    is_kept: bool = False
    #: A solve is certain to follow, so a route that gives the value alone will not do.
    must_solve: bool = False
    #: A gradient follows at once, on the same budget, so the run should keep its Lanczos vectors.
    gradient_follows: bool = False
    #: The gradient is with respect to every entry of A, which gives too many directions to
    #: differentiate a preconditioner along.
    by_entries: bool = False
    #: The fewest probes to take to the full Lanczos depth, whatever the tolerance.
    least_probes: int = 1
    #: The determinant's sign is wanted, so a solver must show its row swaps.
    sign: bool = False
    #: Every update is followed by a likelihood, whose gradient need be no better than a hundred
    #: probes make it. So the factor is chosen for the solves.
    is_for_a_fit: bool = False

    @property
    def is_differentiated(self) -> bool:
        return self.is_kept or self.gradient_follows


@dataclass(frozen=True)
class Request:
    """A request for ``offset + factor * x``, where x is what the route at hand computes.

    Each change of operator (scaling, preconditioning, squaring) makes a new request, so that the
    tolerance and the running estimates always speak of the number that the user asked for.
    """

    rtol: float | None = None
    atol: float | None = None
    confidence: float = 0.95
    #: Bounds on the spectrum of the operator at hand.
    low: float | None = None
    high: float | None = None
    budget: Budget = field(default_factory=Budget)
    monitor: Monitor = field(default_factory=Monitor)
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    #: It may also be a Dask client.
    executor: Executor | None = None
    #: The relative noise that the checks measured in a product.
    precision: float = EPS
    #: The noise in the user's own products, before any preconditioner amplifies it.
    product_precision: float = EPS
    #: Their noise once uneven rows are scaled to one size, if that is more than rounding.
    row_precision: float = 0.0
    #: If the checks found rows with a penalty and the diagonal is unknown, a stand-in for it.
    penalties: Array | None = None
    #: Whether the operator's form, such as a kernel's noise, proves that it has no null vector.
    is_regular: bool = False
    #: Whether the user gave a null space. It may be incomplete, so the pilot searches longer for a
    #: null vector.
    may_be_singular: bool = False
    #: If a fast approximate product is in use, `accuracy` is what was asked of it, and `distortion`
    #: is the mean relative change that it may make in an eigenvalue.
    accuracy: float = 0.0
    distortion: float = 0.0
    offset: float = 0.0
    factor: float = 1.0
    #: The part of the tolerance that this request may use.
    share: float = 1.0
    #: What was done to the user's operator on the way here, in words.
    route: tuple[str, ...] = ()
    need: Need = field(default_factory=Need)
    #: A bound on the error in `offset`.
    offset_error: float = 0.0
    #: If the products hold solves, as those of an `Inverse` do, a bound on what their rounding does
    #: to x. It bounds the relative change in each eigenvalue too.
    solve_error: float = 0.0

    @property
    def has_default_tolerance(self) -> bool:
        return self.rtol is None and self.atol is None

    @property
    def loosening(self) -> str:
        """The advice to loosen the tolerance."""
        return "Loosen the tolerance" + ("" if self.atol else " (with atol, for a value near zero)")

    def begin(self, stage: str, reason: str) -> None:
        """Say what the call does from now on, and why: in its report, and in the progress bar."""
        self.budget.journal.begin(stage, reason, self.budget.matvecs)
        self.monitor.show(stage)

    def transformed(
        self, words: str, offset: float, low: float | None, high: float | None, factor: float = 1.0
    ) -> "Request":
        """Return the request for y, where ``x = offset + factor * y``.

        The bounds on the spectrum are multiplied by `low` and `high`, or dropped for None.
        """
        return replace(
            self,
            route=(*self.route, words) if words else self.route,
            offset=self.offset + self.factor * offset,
            factor=self.factor * factor,
            distortion=self.distortion / factor,
            low=(self.low and low and self.low * low) or None,
            high=(self.high and high and self.high * high) or None,
        )

    def with_solve_error(self, error: float) -> "Request":
        """Return the request with so much more `solve_error`, which widens every interval."""
        offset_error = self.offset_error + self.factor * error
        return replace(self, solve_error=self.solve_error + error, offset_error=offset_error)

    def target(self, value: float, cancelled: float = 0.0) -> float:
        """Return the error allowed in x, if x is `value`.

        `cancelled` is by how much the sum of the terms' absolute values exceeds the absolute
        value of their sum. Only the default tolerance counts it.
        """
        size = abs(self.offset + self.factor * value)
        if self.has_default_tolerance:
            allowed = DEFAULT_RTOL * (size + self.factor * cancelled)
        else:
            allowed = max(self.atol or 0.0, self.rtol * size if self.rtol else 0.0)
        return self.share * max(allowed - self.offset_error, 0.0) / self.factor

    def is_met(
        self, result: Bracket, size: int, cancelled: float = 0.0, rounding: float = 0.0
    ) -> bool:
        """Say whether `result`, for a matrix of `size` rows, meets the tolerance.

        `rounding` is the part of its error that no more work would reduce.
        """
        if result.error <= self.target(result.value, cancelled):
            return True
        # An answer of zero can meet no relative tolerance, so accept it if it is right to rounding.
        total, error = self.offset + self.factor * result.value, self.factor * result.error
        if self.atol or not abs(total) <= 2 * error:
            return False
        limit = max(_HALF_THE_DIGITS, _NOISE_MULTIPLE * self.precision) * (size + cancelled)
        return error <= _UNAVOIDABLE * size or result.error <= min(2 * rounding, limit)

    def estimate(self, result: Bracket, converged: bool, method: str, advice: str = "") -> Estimate:
        """Return the user's estimate, given `result` for x, and the `advice` if that misses."""
        value = self.offset + self.factor * result.value
        slack = 2 * EPS * (abs(self.offset) + abs(value)) if self.offset else 0.0
        slack += self.offset_error
        below, above = self.factor * result.below + slack, self.factor * result.above + slack
        interval = value - below, value + above
        if not math.isfinite(value):
            interval = (value, value) if converged else (-math.inf, math.inf)
        words = [method, *reversed(self.route), *(["fast product"] if self.accuracy else [])]
        estimate = Estimate(
            value,
            interval=interval,
            converged=converged,
            matvecs=self.budget.matvecs,
            method="; ".join(words),
        )
        estimate._advice = advice
        return estimate


def singular(error: SingularError, request: Request) -> Estimate:
    """Return minus infinity, with no bound if the matrix may only be very nearly singular."""
    nothing, words = Bracket(-math.inf), f"singular: {error.args[0]}"
    if isinstance(error, NearlySingularError):
        advice = "Products cannot tell this operator from a singular one. Pass its entries."
        return request.estimate(nothing, False, words, advice)
    return request.estimate(nothing, True, words)


def unknown(request: Request) -> Estimate:
    """Return the last running estimate, if any, for a budget that ran out during set-up."""
    interval = -math.inf, math.inf
    last = Estimate(math.nan, interval=interval, converged=False, matvecs=0, method="none")
    if request.monitor.history:
        last = copy.copy(request.monitor.history[-1])
    last.matvecs = request.budget.matvecs
    last._advice = "max_matvecs is too small to set the run up. Raise it."
    return last


def imprecision_advice(precision: float) -> str:
    """Return the advice for an operator whose own products are too noisy for the tolerance."""
    return (
        f"The operator's products are accurate only to {precision:.0e} (single precision?). "
        "Compute them in double precision, or loosen the tolerance."
    )
