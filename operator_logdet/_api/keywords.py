"""Checking the keywords that every public function shares, and finishing a call."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NamedTuple, NoReturn, TypeAlias

import numpy as np

from operator_adapters import use_client, use_workers

from .._core import (
    SLQ,
    Budget,
    ConvergenceWarning,
    Estimate,
    Monitor,
    Request,
    Route,
    Subspace,
    progress_bar,
    require_count,
)
from .._factors import from_user
from .._paper import Plan
from .._planning import Choices
from .._sampling import is_dask, require_executor

Spectrum: TypeAlias = tuple[float | None, float | None] | None
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Callback: TypeAlias = Callable[[Estimate], object] | None
#: The methods of every function, and those of `logdet` and `logabsdet`.
CommonMethod: TypeAlias = Literal["auto", "iterative", "exact", "slq"] | SLQ
Method: TypeAlias = CommonMethod | Literal["subspace"] | Subspace | Plan


class Settings(NamedTuple):
    """The arguments of `open_request`, for an object that opens several."""

    rtol: float | None
    atol: float | None
    confidence: float
    spectrum: Spectrum
    max_matvecs: int | None
    rng: Seed
    workers: int | None
    executor: Any
    progress: bool
    callback: Callback

    def unwatched(self, **changes: Any) -> "Settings":
        """Return them with `changes`, for work that the bar and the callback do not follow."""
        return self._replace(progress=False, callback=None, **changes)


def require_real(value: Any, name: str) -> float:
    """Return `value` as a float, if it is a finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return float(value)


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


def _named_methods() -> dict[str, Route | SLQ]:
    return {**{route.value: route for route in Route}, "slq": SLQ()}


def _refuse_method(method: object, names: Iterable[str], objects: str) -> NoReturn:
    kind = ValueError if isinstance(method, str | Subspace | Plan) else TypeError
    raise kind(f"method must be {', '.join(map(repr, names))} or {objects} object, not {method!r}.")


def parse_method(method: object) -> Route | SLQ:
    """Return one of the methods that every estimator has."""
    names = _named_methods()
    if isinstance(method, str) and method in names:
        return names[method]
    return method if isinstance(method, SLQ) else _refuse_method(method, names, "an SLQ")


def parse_determinant_method(method: object) -> Route | SLQ | Subspace | Plan:
    """Return one of those, or one of the paper's."""
    names: dict[str, Route | SLQ | Subspace] = {**_named_methods(), "subspace": Subspace()}
    if isinstance(method, str) and method in names:
        return names[method]
    if isinstance(method, SLQ | Subspace | Plan):
        return method
    _refuse_method(method, names, "an SLQ, Subspace or Plan")


def _is_auto(preconditioner: object) -> bool:
    return isinstance(preconditioner, str) and preconditioner == "auto"


def parse_choices(method: Route | SLQ, preconditioner: object, size: int) -> Choices:
    """Return the method together with the user's preconditioner, or leave to choose one."""
    if _is_auto(preconditioner):
        return Choices(method, may_precondition=method in (Route.AUTO, Route.ITERATIVE))
    return Choices(method, None if preconditioner is None else from_user(preconditioner, size))


def may_ground(method: object, preconditioner: object) -> bool:
    """Say whether a null space may be grounded, which only a factor of ours makes up for."""
    return isinstance(method, Route) and (method is Route.EXACT or _is_auto(preconditioner))


def noting_choices(request: Request, method: object, preconditioner: object) -> Request:
    """Return `request` with what the user has tried, so that no warning advises it.

    A `preconditioner` of False stands for a function that takes none.
    """
    tried = {method.value} if isinstance(method, Route) else set()
    if method is Route.EXACT:
        tried.add("auto")
    if not (preconditioner is None or _is_auto(preconditioner)):
        tried.add("preconditioner")
    if request.low is not None:
        tried.add("spectrum")
    return replace(request, tried=frozenset(tried))


def refuse_preconditioner(preconditioner: object) -> None:
    """Raise ValueError for a preconditioner, which only a determinant can be corrected for."""
    if not (preconditioner is None or _is_auto(preconditioner)):
        raise ValueError(
            'preconditioner must be "auto" or None here: one would change the spectrum that '
            "this function sums over."
        )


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


@contextmanager
def open_request(
    rtol: float | None,
    atol: float | None,
    confidence: float,
    spectrum: Spectrum,
    max_matvecs: int | None,
    rng: Seed,
    workers: int | None,
    executor: Any,
    progress: bool,
    callback: Callback,
    definite: bool = True,
) -> Iterator[Request]:
    """Check the keywords, and hold the threads and the progress bar for the length of a call."""
    rtol, atol = _tolerance(rtol, "rtol"), _tolerance(atol, "atol")
    if not (rtol or atol or rtol is atol is None):
        raise ValueError('rtol or atol must be positive. For a factorization, pass method="exact".')
    if not 0 < require_real(confidence, "confidence") < 1:
        raise ValueError(f"confidence must lie strictly between 0 and 1, not {confidence!r}.")
    low, high = (None, None) if spectrum is None else require_range(spectrum, "spectrum")
    if definite and any(bound is not None and bound <= 0 for bound in (low, high)):
        raise ValueError(f"The bounds in spectrum must be positive or None, not {spectrum!r}.")
    if isinstance(max_matvecs, float) and max_matvecs.is_integer():
        max_matvecs = int(max_matvecs)
    budget = Budget(None if max_matvecs is None else require_count(max_matvecs, "max_matvecs"))
    if workers is not None:  # as in SciPy, -1 means every core
        workers = None if workers == -1 else require_count(workers, "workers")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Estimate, not {callback!r}.")
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True or False, not {progress!r}.")
    require_executor(executor)
    request = Request(
        rtol,
        atol,
        float(confidence),
        low,
        high,
        budget,
        Monitor(callback),
        generator(rng),
        executor,
    )
    with ExitStack() as stack:
        stack.enter_context(use_workers(workers))
        if is_dask(executor):  # a Dask array is multiplied on the cluster that was named
            stack.enter_context(use_client(executor))
        if progress:
            request.monitor.bar = stack.enter_context(progress_bar())
        yield request


def finish(estimate: Estimate, request: Request, stacklevel: int = 3) -> Estimate:
    """Attach the history, and warn the public function's caller if the tolerance was missed."""
    monitor = request.monitor
    if not monitor.history or monitor.history[-1] is not estimate:
        monitor.report(estimate)
    if not estimate.converged and monitor.advice and not monitor.stopped:
        warnings.warn(
            f"The tolerance was not met: the result is {float(estimate):.8g} +/- "
            f"{estimate.error:.2g} after {estimate.matvecs:,} matvecs. {monitor.advice}",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
    result = copy.copy(estimate)
    result.history = tuple(monitor.history)
    return result
