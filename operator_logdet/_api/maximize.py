"""Fitting the parameters of a covariance by maximum likelihood."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from operator_adapters import Array

from .._core import ConvergenceWarning, progress_bar, require_count
from .._fitting import UNDETERMINED, WEAK, Coordinates, End, standard_errors
from .._problem import Nullspace
from .climb import SMALL, Climb, is_sound
from .data import listed, read_data, real_array
from .keywords import Method, Seed, Settings, generator, require_positive
from .model import Covariance, Model
from .prepared import Prepared

#: A large fit's steps run at an absolute tolerance of this multiple of the root of the size. That
#: takes the fewest probes under the preconditioner that their solves need anyway.
_STEPPING = 0.15
#: A parameter's information is mere rounding below this, unless it has gone to zero.
_ROUNDING = 1e-8
#: A fit whose gradient is expected to lose more than this in log-likelihood is no success.
_MOST_NOISE = 0.2

_FAILURES = {
    End.STALLED: "No step gains what the gradient promises. The model may not be smooth there.",
    End.BLOCKED: (
        "The likelihood rises towards parameters where A is singular or not positive definite, or "
        "that the model refuses. Add a small fixed nugget, or set bounds."
    ),
    End.OUT_OF_STEPS: "The maximum was not reached within maxiter steps.",
}
_TOO_ROUGH = (
    "The likelihood's gradient is too uncertain to find the maximum. Raise max_matvecs, or "
    "regularize or precondition the matrix."
)


def _read_bounds(bounds: Any, start: Array) -> tuple[Array, Array]:
    """Return the lower and the upper bounds, and check that the `start` lies within them."""
    bounds = [None] * len(start) if bounds is None else bounds
    if hasattr(bounds, "lb"):
        bounds = zip(*np.broadcast_arrays(bounds.lb, bounds.ub, start)[:2], strict=True)
    try:
        pairs = [(0, None) if each is None else each for each in bounds]
        lows, highs = np.array([(low, high) for low, high in pairs], float).reshape(len(start), 2).T
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must have a pair (low, high) for each of the {len(start)} parameters."
        ) from None
    lows, highs = np.fmax(lows, -np.inf), np.fmin(highs, np.inf)  # None has become NaN.
    for index, (low, value, high) in enumerate(zip(lows, start, highs, strict=True)):
        if low == 0 < high and value <= 0:
            raise ValueError(
                f"start[{index}] is {value:g}, but a parameter is positive unless its lower bound "
                "is negative or None."
            )
        if not low <= value <= high:
            raise ValueError(
                f"start[{index}] is {value:g}, outside its bounds ({low:g}, {high:g})."
            )
    return lows, highs


def _remarks(kinds: dict[tuple[str, str], Array]) -> list[str]:
    """Return a sentence for each kind of parameter, given its verb for one and for several."""
    found = {words: np.flatnonzero(mask).tolist() for words, mask in kinds.items() if mask.any()}
    return [
        f"{'Parameters' if places[1:] else 'Parameter'} {listed(places)} {words[bool(places[1:])]}."
        for words, places in found.items()
    ]


def _uncertainty(climb: Climb, axes: Coordinates) -> tuple[Array, Array, list[str]]:
    """Return the standard errors, the mask of active bounds, and remarks on both."""
    point = climb.point
    mask = (point.place >= axes.highs).astype(int) - (point.place <= axes.lows)
    if not np.isfinite(own := point.information.diagonal()).all():
        return np.full(len(mask), np.nan), mask, []
    is_held = (mask != 0) | (axes.lows == axes.highs)
    is_free, errors = ~is_held & ((own > _ROUNDING) | climb.at_zero), np.where(is_held, 0.0, np.inf)
    errors[is_free] = standard_errors(point.information[np.ix_(is_free, is_free)])
    at_zero = climb.at_zero & (errors > WEAK)
    is_open = (errors > UNDETERMINED) & ~at_zero
    kinds = {
        ("goes to zero", "go to zero"): at_zero,
        ("is at a bound", "are at their bounds"): mask != 0,
        ("is not determined by the data", "are not determined by the data"): is_open,
    }
    errors = np.where(is_open, np.inf, errors * axes.slopes(point.place))
    return np.where(mask, np.nan, errors), mask - at_zero, _remarks(kinds)


def _follow(climb: Climb, axes: Coordinates, bar: Any, callback: Any) -> bool:
    """Take the steps, and say whether the callback has stopped them."""
    from scipy.optimize import OptimizeResult

    for point in climb:
        x, stage = axes.parameters(point.place), climb.stage
        if bar is not None:
            bar.set_description_str(stage, refresh=False)
            bar.set_postfix_str(f"{point.value:.2f} at {', '.join(f'{each:.3g}' for each in x)}")
            bar.update()
        try:
            if callback is not None:
                callback(
                    OptimizeResult(x=x, nit=climb.steps, log_likelihood=point.value, stage=stage)
                )
        except StopIteration:
            return True
    return False


def _failure(climb: Climb) -> str:
    """Say why a climb that has run to its end is no success, if it is not."""
    is_rough = not (is_sound(climb.point) and climb.point.noise < _MOST_NOISE)
    if is_rough or (climb.fell_short and climb.end is End.BLOCKED):
        return _TOO_ROUGH
    return _FAILURES.get(climb.end or End.TOP, "")


def maximize_likelihood(
    model: Callable[[Array], Any],
    y: ArrayLike,
    start: ArrayLike,
    *,
    X: ArrayLike | None = None,
    reml: bool = False,
    bounds: Any = None,
    atol: float | None = None,
    maxiter: int = 200,
    nullspace: Any = None,
    method: Method = "auto",
    preconditioner: Any = "auto",
    max_matvecs: int | None = None,
    max_memory: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    callback: Callable[[Any], object] | None = None,
) -> Any:
    """Fit the parameters of the covariance A in ``y ~ N(X @ beta, A)``.

    It takes Newton's steps with the average information. For a covariance whose entries can be
    read, such as a sum of kernels, it climbs Vecchia's cheap likelihood first. It always ends on
    the true one. The maximum is a local one, but a parameter on a plateau is scanned for a better.

    Parameters
    ----------
    model : callable
        ``model(params)`` takes an array, and returns a new A: anything that `prepare` accepts. Or
        it returns ``(A, derivatives)``, with the derivative by each parameter. Otherwise
        differences stand in, which are as quick for kernels, matrices and their algebra.
    y, X, reml
        The data and their trend, as in `Prepared.log_likelihood`.
    start : array_like, shape (p,)
        The first guess. It may be off by several powers of ten.
    bounds : sequence of (low, high), or scipy.optimize.Bounds, optional
        A pair for each parameter, with None for an open end. By default, and where None takes a
        pair's place, the parameter is positive.
    atol : float, optional
        The tolerance of the final `log_likelihood`. Pass 1 to compare models. The parameters need
        no accurate value, so by default it is 1 up to n = 5,000, and then ``0.15 * sqrt(n)``.
    maxiter : int, optional
        The most steps, on all the likelihoods together.
    nullspace, method, preconditioner, max_matvecs, max_memory, rng, workers, executor
        As in `prepare`. The limits apply to each evaluation.
    progress : bool, optional
        Whether to show a bar that counts the steps.
    callback : callable, optional
        Called after each step with an ``OptimizeResult`` that has ``x``, ``nit``, the ``stage`` in
        words and that stage's ``log_likelihood``. It may raise ``StopIteration`` to end the fit.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x``
            The parameters.
        ``success``, ``message``
            Whether the true likelihood has no more than about 0.2 to gain there, and why not. The
            message names any parameter that goes to zero, is at a bound or is not determined.
        ``standard_errors``
            Those of ``x``: infinite for one that is not determined, and NaN for one at a bound.
        ``active_mask``
            -1 for a parameter at zero or at its lower bound, 1 at its upper bound, and otherwise 0.
        ``beta``, ``beta_covariance``
            The trend's coefficients and their covariance, or None without `X`.
        ``log_likelihood``, ``prepared``
            The `Estimate` of the true log-likelihood at ``x``, and the `Prepared` for A there.
        ``nit``, ``nfev``
            The steps, and the evaluations of the true likelihood.

    Raises
    ------
    NotPositiveDefiniteError
        If A is not positive definite at the start. Elsewhere that only shortens a step, as does a
        ValueError or an ArithmeticError from `model`.
    ValueError, TypeError
        If `start` is outside the bounds, if a derivative plainly is not that of A, and as in
        `Prepared.log_likelihood`.

    Warns
    -----
    ConvergenceWarning
        If the fit has not succeeded, unless the callback stopped it. Also if `atol` is missed.

    Examples
    --------
    >>> import numpy as np
    >>> from operator_logdet import KernelOperator, maximize_likelihood
    >>> rng = np.random.default_rng(0)
    >>> x = rng.random(300)
    >>> y = 5 + np.sin(20 * x) + 0.3 * rng.standard_normal(300)
    >>> def model(t):
    ...     return KernelOperator(x, "rbf", lengthscale=t[0], variance=t[1], noise=t[2])
    >>> r = maximize_likelihood(model, y, [1, 1, 1], X=np.ones(300), reml=True)
    >>> r.success, r.x[[0, 2]].round(1), r.beta.round()
    (True, array([0.1, 0.1]), array([5.]))
    """
    from scipy.optimize import OptimizeResult  # Importing it would slow the library's own import.

    if not callable(model):
        raise TypeError(f"model must be a function of the parameters, not {model!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one OptimizeResult, not {callback!r}.")
    if (first := np.atleast_1d(real_array(start, "start"))).ndim != 1 or not len(first):
        raise ValueError(
            f"start must have a number for each parameter, not the shape {first.shape}."
        )
    if atol is not None:
        require_positive(atol, "atol")
    axes = Coordinates(first, *_read_bounds(bounds, first))
    # One seed gives every evaluation the same probes, so that their errors largely cancel.
    seed = int(generator(rng).integers(2**63))
    settings = Settings.of(Settings()._asdict() | locals()).unwatched(rng=seed)

    size = Covariance(model, axes, settings, axes.start).checked().shape[0]
    data = read_data(y, X, reml, size, Nullspace.of(nullspace, size))
    if data.is_all_trend:
        raise ValueError("y is zero, or lies in the span of X, so the likelihood has no maximum.")
    stepping = 1.0 if size <= SMALL else _STEPPING * math.sqrt(size)
    fit = Model(model, axes, settings._replace(atol=stepping), data, nullspace)
    climb = Climb(fit, axes.start, require_count(maxiter, "maxiter"))
    with progress_bar(" steps") if progress else nullcontext() as bar:
        is_stopped, point = _follow(climb, axes, bar, callback), climb.true_point()
    failure = "The callback has stopped the fit." if is_stopped else _failure(climb)

    kept, likelihood = point.result
    if atol is not None and not likelihood.value.error <= atol:
        # Each draw adds half of the log-determinant's error, and the solve adds a little.
        finer = fit._replace(settings=settings._replace(atol=1.5 * atol / data.draws))
        kept, likelihood = finer.truly(None, point.place, False).result
    errors, mask, remarks = _uncertainty(climb, axes)
    message = " ".join([failure or "The likelihood is at its maximum.", *remarks])
    if failure and not is_stopped:
        warnings.warn(f"The fit has not succeeded. {message}", ConvergenceWarning, stacklevel=2)
    elif atol is not None and not likelihood.value.error <= atol:
        words = f"The tolerance was not met: {likelihood.value!r}. {likelihood.value._advice}"
        warnings.warn(words, ConvergenceWarning, stacklevel=2)
    return OptimizeResult(
        message=message,
        success=not failure,
        x=axes.parameters(point.place),
        standard_errors=errors,
        active_mask=mask,
        beta=likelihood.beta,
        beta_covariance=likelihood.beta_covariance,
        log_likelihood=likelihood.value,
        prepared=Prepared(kept),
        nit=climb.steps,
        nfev=climb.evaluations,
    )
