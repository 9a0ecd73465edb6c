"""Checking the keywords that every public function shares, and finishing a call."""

import copy
import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from operator_adapters import PublicCall, memory, use_client, use_workers

from .._core import (
    SLQ,
    Budget,
    ConvergenceWarning,
    Direct,
    Estimate,
    Family,
    Mode,
    Monitor,
    Request,
    Subspace,
    progress_bar,
    require_count,
)
from .._factors import from_user
from .._paper import Plan
from .._planning import Route
from .._sampling import is_dask, require_executor

Spectrum: TypeAlias = tuple[float | None, float | None] | None
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Callback: TypeAlias = Callable[[Estimate], object] | None
Solver: TypeAlias = Literal["dense", "superlu", "cholmod", "pardiso"]
#: The methods of every function, and those of `logdet` and `logabsdet`.
CommonMethod: TypeAlias = Literal["auto", "iterative", "exact", "slq"] | Solver | SLQ
Method: TypeAlias = CommonMethod | Literal["subspace"] | Subspace | Plan


class Settings(NamedTuple):
    """The keywords that the estimators share, as the user gave them."""

    rtol: float | None = None
    atol: float | None = None
    confidence: float = 0.95
    method: Any = "auto"
    preconditioner: Any = "auto"
    spectrum: Spectrum = None
    max_matvecs: int | None = None
    max_memory: float | None = None
    rng: Seed = None
    workers: int | None = None
    executor: Any = None
    progress: bool = False
    callback: Callback = None

    @staticmethod
    def of(arguments: dict[str, Any], has_paper: bool = True) -> "Settings":
        """Pick them out of a function's `arguments`, and parse the method."""
        settings = Settings(*(arguments[name] for name in Settings._fields))
        return settings._replace(method=_parse_method(settings.method, has_paper))

    def unwatched(self, **changes: Any) -> "Settings":
        """Return them with `changes`, for work that the bar and the callback do not follow."""
        return self._replace(progress=False, callback=None, **changes)

    @property
    def is_automatic(self) -> bool:
        """Whether the preconditioner is left to the library."""
        return isinstance(self.preconditioner, str) and self.preconditioner == "auto"

    @property
    def names_preconditioner(self) -> bool:
        """Whether the user has named a family, or passed a preconditioner of their own."""
        return self.preconditioner is not None and not self.is_automatic

    @property
    def family(self) -> Family | None:
        is_name = isinstance(self.preconditioner, str)
        return next((f for f in Family if is_name and f.value == self.preconditioner), None)

    @property
    def solver(self) -> Direct | None:
        return self.method if isinstance(self.method, Direct) else None

    @property
    def mode(self) -> Mode | SLQ:
        """What the method comes to: plain SLQ for one of the paper's."""
        if self.solver:
            return Mode.EXACT
        if self.family and self.method is Mode.AUTO:
            return Mode.ITERATIVE
        return self.method if isinstance(self.method, Mode | SLQ) else SLQ()

    def route(self, size: int, definite: bool = True) -> Route:
        """Return the route that the method and the preconditioner name."""
        # The module of `Prepared` imports this one, so it is known by what it holds.
        kept: Any = getattr(self.preconditioner, "_kept", None)
        own = None
        if hasattr(kept, "as_preconditioner"):
            own = kept.as_preconditioner(size, definite, self.executor is not None)
        elif self.names_preconditioner and not self.family:
            own = from_user(self.preconditioner, size)
        may_choose = self.is_automatic and self.mode in (Mode.AUTO, Mode.ITERATIVE)
        return Route(self.mode, self.solver, self.family, own, may_choose)

    @property
    def may_ground(self) -> bool:
        """Whether a null space may be grounded, which only a factor of ours makes up for."""
        if self.mode is Mode.EXACT or self.family is Family.INCOMPLETE:
            return True
        return isinstance(self.mode, Mode) and self.is_automatic


def require_real(value: Any, name: str) -> float:
    """Return `value` as a float, if it is a finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return float(value)


def require_positive(value: Any, name: str) -> None:
    if not require_real(value, name) > 0:
        raise ValueError(f"{name} must be positive, not {value!r}.")


def require_range(pair: Any, name: str) -> tuple[float | None, float | None]:
    """Return `pair` as ``(low, high)``. Either may be None, as may an infinite `high`."""
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high), not {pair!r}.") from None
    low = None if low is None else require_real(low, f"The low end of {name}")
    high = None if high in (None, math.inf) else require_real(high, f"The high end of {name}")
    if low is not None and high is not None and low > high:
        raise ValueError(f"{name} must be (low, high) with low <= high, not {pair!r}.")
    return low, high


def _parse_method(method: object, has_paper: bool) -> Mode | Direct | SLQ | Subspace | Plan:
    names: dict[str, Any] = {each.value: each for each in (*Mode, *Direct)} | {"slq": SLQ()}
    objects = "an SLQ"
    if has_paper:
        names["subspace"], objects = Subspace(), "an SLQ, Subspace or Plan"
    if isinstance(method, str) and method in names:
        return names[method]
    if isinstance(method, SLQ) or (has_paper and isinstance(method, Subspace | Plan)):
        return method
    kind = ValueError if isinstance(method, str | Subspace | Plan) else TypeError
    raise kind(f"method must be {', '.join(map(repr, names))} or {objects} object, not {method!r}.")


def _tolerance(value: Any, name: str) -> float | None:
    if value is not None and require_real(value, name) < 0:
        raise ValueError(f"{name} must not be negative, not {value!r}.")
    return None if value is None else float(value)


def generator(rng: Any) -> np.random.Generator:
    """Return the generator that the keyword `rng` stands for."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"rng must be a non-negative seed or a Generator, not {rng!r}.") from None


class _OpenRequest(ExitStack):
    """Holds all that lasts for one call, and gives its request to the ``with`` statement.

    This is a class because a generator could not let the user's own ``StopIteration`` out.
    """

    request: Request

    def __enter__(self) -> Request:  # type: ignore[override]
        return self.request


def open_request(settings: Settings, is_spectral: bool = False) -> AbstractContextManager[Request]:
    """Check the keywords, and hold the threads, the ledger and the progress bar during a call.

    A call `is_spectral` if it sums a function over a spectrum that need not be positive.
    """
    if is_spectral and settings.names_preconditioner:
        raise ValueError(
            'preconditioner must be "auto" or None here: one would change the spectrum that '
            "this function sums over."
        )
    if is_spectral and settings.solver not in (None, Direct.DENSE):
        raise ValueError(
            f'method="{settings.method.value}" gives no eigenvalues, which this function sums '
            'over. Use "dense", or leave method out.'
        )
    if settings.family and settings.mode is Mode.EXACT:
        raise ValueError(
            f'preconditioner="{settings.family.value}" is for sampling, and this method '
            "factorizes. Leave one of them out."
        )
    rtol, atol = _tolerance(settings.rtol, "rtol"), _tolerance(settings.atol, "atol")
    if not (rtol or atol or rtol is atol is None):
        raise ValueError('rtol or atol must be positive. For a factorization, pass method="exact".')
    if not 0 < require_real(confidence := settings.confidence, "confidence") < 1:
        raise ValueError(f"confidence must lie strictly between 0 and 1, not {confidence!r}.")
    spectrum = settings.spectrum
    low, high = (None, None) if spectrum is None else require_range(spectrum, "spectrum")
    if not is_spectral and any(bound is not None and bound <= 0 for bound in (low, high)):
        raise ValueError(f"The bounds in spectrum must be positive or None, not {spectrum!r}.")
    limit: Any = settings.max_matvecs
    if isinstance(limit, float) and limit.is_integer():
        limit = int(limit)
    budget = Budget(None if limit is None else require_count(limit, "max_matvecs"))
    if settings.max_memory is not None:
        require_positive(settings.max_memory, "max_memory")
    if (workers := settings.workers) is not None:  # As in SciPy, -1 means every core.
        workers = None if workers == -1 else require_count(workers, "workers")
    if settings.callback is not None and not callable(settings.callback):
        raise TypeError(f"callback must be a function of one Estimate, not {settings.callback!r}.")
    if not isinstance(settings.progress, bool | np.bool_):
        raise TypeError(f"progress must be True or False, not {settings.progress!r}.")
    require_executor(executor := settings.executor)
    monitor, rng = Monitor(settings.callback), generator(settings.rng)
    call = _OpenRequest()
    call.request = Request(rtol, atol, float(confidence), low, high, budget, monitor, rng, executor)
    with ExitStack() as stack:
        stack.enter_context(PublicCall())
        stack.enter_context(memory.limited_to(settings.max_memory))
        stack.enter_context(use_workers(workers))
        if is_dask(executor):  # A Dask array is multiplied on the cluster that was named.
            stack.enter_context(use_client(executor))
        if settings.progress:
            monitor.bar = stack.enter_context(progress_bar())
        call.push(stack.pop_all())
    return call


def with_history(estimate: Estimate, request: Request) -> Estimate:
    """Return the result of a call, which keeps its advice unless the user stopped the run."""
    monitor = request.monitor
    if not monitor.history or monitor.history[-1] is not estimate:
        monitor.report(estimate)
    result = copy.copy(estimate)
    result.history, result._report = tuple(monitor.history), request.budget.report()
    result._advice = "" if monitor.stopped else estimate._advice
    return result


def warned(estimate: Estimate, stacklevel: int = 3) -> Estimate:
    """Return `estimate`, after warning the public function's caller if it missed the tolerance."""
    if not estimate.converged and estimate._advice:
        warnings.warn(
            f"The tolerance was not met: the result is {float(estimate):.8g} +/- "
            f"{estimate.error:.2g} after {estimate.matvecs:,} matvecs. {estimate._advice}",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
    return estimate
