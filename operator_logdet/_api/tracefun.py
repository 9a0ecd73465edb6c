"""The trace of any function of a Hermitian matrix."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from operator_adapters import Array, Operator

from .._core import (
    SLQ,
    Estimate,
    Mode,
    OutOfMatvecsError,
    Request,
    adapt,
    check_hermitian,
    unknown,
)
from .._krylov import Function
from .._planning import plan_traces, read_through
from .._problem import Problem, sum_exactly, with_fast_product
from .._sampling import Run
from .keywords import (
    Callback,
    CommonMethod,
    Seed,
    Settings,
    Spectrum,
    open_request,
    warned,
    with_history,
)

#: The accuracy of a fast approximate product is first chosen as if f were this many times as
#: sensitive to it as the logarithm is.
_STEEPNESS = 4.0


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
        how = settings.mode
        try:
            operator = read_through(adapt(A, request), request, how)
            # Where f is steep, any one eigenvalue may take the product's whole error.
            margin = _STEEPNESS * operator.shape[0] ** 0.5
            estimate = with_fast_product(partial(_solve, f, how), operator, request, how, 0, margin)
        except OutOfMatvecsError:
            estimate = unknown(request)
        return warned(with_history(estimate, request))


def _solve(
    f: Callable[[Array], Any], method: Mode | SLQ, operator: Operator, request: Request
) -> Estimate:
    function = Function(
        function=f,
        defect=operator.defect,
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
    return sum_exactly(
        *function.at_eigenvalues(outcome.values, outcome.noise), request, outcome.name
    )
