"""Sums over the spectrum of a Hermitian matrix: ``tr f(A)``, and ``logdet(A + t I)`` for many t.

One run serves every t, since a shift changes no Krylov space. It only adds t to the diagonal of
each tridiagonal matrix.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from operator_adapters import EPS, Array, Operator

from .._core import SLQ, Estimate, Mode, OutOfMatvecsError, Request, adapt, check_hermitian, unknown
from .._krylov import Function, Logarithm, logarithm_of
from .._planning import error_of_inverses, plan_traces, read_through
from .._problem import Problem, sum_exactly, with_fast_product
from .._sampling import Run, short_run
from .curve import ShiftCurve
from .keywords import (
    Callback,
    CommonMethod,
    Seed,
    Settings,
    Spectrum,
    open_request,
    require_range,
    warned,
    with_history,
)

#: The run meets this share of the tolerance on a grid of shifts, since the error may be a little
#: larger between them.
_GRID_SHARE = 0.93
#: The number of shifts in the grid at which the run checks the tolerance.
_GRID_POINTS = 12
#: The accuracy of a fast approximate product is first chosen as if f were this many times as
#: sensitive to it as the logarithm is.
_STEEPNESS = 4.0
#: If an `Inverse` may change an eigenvalue by more than this share, its error has no useful bound.
_MOST_SOLVE_ERROR = 0.5


def _counting_solves(operator: Operator, request: Request) -> Request:
    """Return the request with the relative change that any `Inverse` may make in an eigenvalue."""
    error = error_of_inverses(operator, tolerance=EPS)
    offset_error = 0.0 if error < _MOST_SOLVE_ERROR else math.inf
    return replace(request, solve_error=error, offset_error=offset_error)


def tracefun(
    A: Any,
    f: Callable[[Array], Any],
    *,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float = 0.95,
    method: CommonMethod = "auto",
    preconditioner: Any = "auto",
    spectrum: Spectrum = None,
    max_matvecs: int | None = None,
    max_memory: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    callback: Callback = None,
) -> Estimate:
    """Return ``tr f(A)``, the sum of `f` over the eigenvalues of a Hermitian matrix.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Hermitian. It need not be definite.
    f : callable
        Maps a 1-D array of reals to real or boolean values. It must be finite from the least
        eigenvalue to the greatest. It is also tried outside, where an eigenvalue could hide; NaN
        and infinity are ignored there.
    rtol, atol, confidence, spectrum, max_matvecs, max_memory, rng, workers, executor
        As in `logdet`. The default target is ``1e-3 * sum(abs(f(eigenvalue)))``.
    progress, callback
        As in `logdet`.
    method : {"auto", "iterative", "exact", "dense", "slq"} or SLQ, optional
        As in `logdet`. The exact route computes every eigenvalue.
    preconditioner : "auto" or None, optional
        No preconditioner applies to a general function.

    Returns
    -------
    Estimate
        The trace. The quadrature part of its interval is estimated from how the value changes
        with depth, and is not a bound. For a jump or a kink in `f` it falls only slowly.

    Raises
    ------
    ValueError, TypeError
        As in `logdet`, or if `f` is not vectorized, real and finite.

    Examples
    --------
    >>> import numpy as np
    >>> from operator_logdet import tracefun
    >>> round(tracefun([[0, 1], [1, 0]], np.exp), 4)  # e + 1 / e
    3.0862
    """
    settings = Settings.of(locals(), has_paper=False)
    if not callable(f):
        raise TypeError(f"f must be a vectorized function, not {f!r}.")
    with open_request(settings, is_spectral=True) as request:
        try:
            operator = read_through(adapt(A, request), request, settings.mode)
            # Where f is steep, any one eigenvalue may take the product's whole error.
            margin = _STEEPNESS * operator.shape[0] ** 0.5
            work = partial(_trace, f, settings.mode)
            estimate = with_fast_product(work, operator, request, settings.mode, margin=margin)
        except OutOfMatvecsError:
            estimate = unknown(request)
        return warned(with_history(estimate, request))


def _trace(
    f: Callable[[Array], Any], method: Mode | SLQ, operator: Operator, request: Request
) -> Estimate:
    request = _counting_solves(operator, request)
    function = Function(
        function=f,
        defect=operator.defect,
        solve_error=min(request.solve_error, _MOST_SOLVE_ERROR),
        precision=request.precision,
        low=request.low,
        high=request.high,
    )
    if operator.shape[0]:
        request = check_hermitian(operator, request, at_zero=function.require_no_pole_at_zero)
        function = replace(function, precision=request.precision)
    outcome = plan_traces(Problem(operator, request), method, lambda: [function])
    if isinstance(outcome, Run):
        return outcome.estimate
    terms = function.at_eigenvalues(outcome.values, outcome.noise)
    return sum_exactly(*terms, request, outcome.name)


def logdet_shifted(
    A: Any,
    shifts: tuple[float, float],
    *,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float = 0.95,
    method: CommonMethod = "auto",
    preconditioner: Any = "auto",
    spectrum: Spectrum = None,
    max_matvecs: int | None = None,
    max_memory: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    callback: Callback = None,
) -> ShiftCurve:
    """Return ``logdet(A + t I)`` as a curve over a range of t, for the price of its hardest point.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Hermitian, with ``A + low * I`` positive definite.
    shifts : tuple of float
        The range ``(low, high)`` of t.
    rtol, atol, confidence, max_matvecs, max_memory, rng, workers, executor
        As in `logdet`. The tolerance and the confidence apply at each shift.
    method : {"auto", "iterative", "exact", "dense", "slq"} or SLQ, optional
        As in `logdet`. The exact route computes every eigenvalue.
    preconditioner : "auto" or None, optional
        No preconditioner applies to all shifts at once.
    spectrum : tuple, optional
        Known bounds on the eigenvalues of `A` itself.
    progress, callback
        As in `logdet`; they follow the value at `low`.

    Returns
    -------
    ShiftCurve
        ``curve(t)`` is the `Estimate` of ``logdet(A + t I)`` and ``curve.derivative(t)`` that of
        its slope; t may be an array, and one outside the range is a ValueError. The curve also has
        ``shifts``, ``matvecs``, ``converged`` and ``plot()``.

    Raises
    ------
    NotPositiveDefiniteError, ValueError, TypeError
        As in `logdet`, for ``A + low * I``.

    Examples
    --------
    >>> from operator_logdet import logdet_shifted
    >>> curve = logdet_shifted([[0, 1], [1, 0]], shifts=(1.5, 10))
    >>> round(curve(2), 4), round(curve.derivative(2), 4)  # log 3 and 4 / 3
    (1.0986, 1.3333)
    """
    settings = Settings.of(locals(), has_paper=False)
    low, high = require_range(shifts, "shifts")
    if low is None or high is None:
        raise ValueError(f"shifts must be a pair of finite numbers, not {shifts!r}.")
    with open_request(settings, is_spectral=True) as request:
        solve = partial(_curve, (low, high), settings.mode)
        operator = read_through(adapt(A, request), request, settings.mode)
        curve, summary = with_fast_product(solve, operator, request, settings.mode, low)
        curve.converged = warned(with_history(summary, request)).converged
        return curve


def _curve(
    shifts: tuple[float, float], method: Mode | SLQ, operator: Operator, request: Request
) -> tuple[ShiftCurve, Estimate]:
    """Return the curve, and its value at the lowest shift with the verdict on the whole range."""
    low, solving = shifts[0], 0.0
    try:
        if operator.shape[0]:
            request = _counting_solves(operator, request)
            # The bound is on the sum of all the eigenvalues' changes, so this is their mean.
            solving = request.solve_error / operator.shape[0]
            request = replace(request, distortion=request.distortion + solving)
            request = check_hermitian(operator, request, low)
        problem = Problem(operator, replace(request, share=_GRID_SHARE))
        outcome = plan_traces(problem, method, partial(_grid, operator, request, shifts), -low)
    except OutOfMatvecsError:
        return ShiftCurve(shifts, None, logarithm_of(operator, request), request), unknown(request)
    log = logarithm_of(operator, request, low)
    if isinstance(outcome, Run):
        log = replace(log, precision=outcome.request.precision)
        return ShiftCurve(shifts, outcome.samples, log, outcome.request), outcome.estimate
    outcome.require_definite(low, "A + low * I")
    outcome = replace(outcome, distortion=solving)
    return ShiftCurve(shifts, outcome, log, request), outcome.logdet(request, low)


def _grid(operator: Operator, request: Request, shifts: tuple[float, float]) -> list[Logarithm]:
    """Return ``log(x + t)`` for a grid of shifts t.

    The curve bends most where ``lambda_min + t`` is small, so the grid is geometric in that sum. A
    short Lanczos run gives a rough ``lambda_min``.
    """
    low, high = shifts
    steps = min(8, request.budget.left // (16 * operator.products))
    least = short_run(operator, request, steps).extremes[0] + low if steps and high > low else 0.0
    base = least / 4 if least > 0 else (high - low) / 1e3
    offsets = np.geomspace(base, base + high - low, _GRID_POINTS) - base if base else [0.0]
    log = logarithm_of(operator, request, low)
    return [replace(log, shift=low + float(offset)) for offset in offsets]
