"""The log-determinant together with its derivatives."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from operator_adapters import Operator, convert

from .._core import (
    Bracket,
    Budget,
    Estimate,
    Mode,
    Monitor,
    Need,
    OutOfMatvecsError,
    Request,
    adapt,
    check_linear,
    unknown,
)
from .._fitting import KeptRoute
from .._planning import read_through
from .._problem import Nullspace, blaming
from .._sampling import ENOUGH_FOR_SPREAD, KEPT_BASES
from .call import plan_call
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


def logdet_and_grad(
    A: Any,
    derivatives: Iterable[Any],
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
    nullspace: Any = None,
) -> tuple[Estimate, list[Estimate]]:
    """Return ``logdet(A)`` and its derivative ``tr(inv(A) @ dA)`` for each `dA`, from one run.

    Each derivative costs a few products with `dA` for each probe. The run keeps up to 512 MB of
    Lanczos vectors for them, and makes any others again.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Hermitian and positive definite.
    derivatives : sequence of operators, sparse matrices or arrays
        The derivatives of `A` by its parameters, such as ``KernelOperator.derivatives()``.
    rtol, atol, confidence, preconditioner, spectrum, max_matvecs, max_memory, rng
        As in `logdet`. The tolerance governs the value alone, and only products with `A` count
        as matvecs.
    workers, executor
        As in `logdet`.
    method : str or SLQ, optional
        As in `logdet`, but for the paper's methods.
    progress, callback
        As in `logdet`; they follow the value.
    nullspace : array_like or sparse matrix, optional
        As in `logdet`. The traces are then taken with the pseudo-inverse.

    Returns
    -------
    value : Estimate
        The log-determinant.
    gradient : list of Estimate
        The real part of each trace, with its own interval, and the value's ``converged``. One
        tiny eigenvalue can dominate a derivative, so the run goes deep enough to rule that out.
        If a fixed depth or the budget prevents it, these intervals are unbounded, unless
        `spectrum` has a lower bound.

    Raises
    ------
    NotPositiveDefiniteError, ValueError, TypeError
        As in `logdet`. A fault in a derivative is reported with its index.

    See Also
    --------
    prepare : Also solves, and takes a tolerance for the gradient.

    Examples
    --------
    >>> import numpy as np
    >>> from operator_logdet import logdet_and_grad
    >>> value, (slope,) = logdet_and_grad([[2, 1], [1, 2]], [np.eye(2)])
    >>> round(value, 4), round(slope, 4)  # log 3 and 4 / 3
    (1.0986, 1.3333)
    """
    settings = Settings.of(locals(), has_paper=False)
    with open_request(settings) as request:
        operator, budget = adapt(A, request), request.budget
        basis = Nullspace.of(nullspace, operator.shape[0])
        adapted = adapt_derivatives(derivatives, operator.shape, request, basis)
        if adapted:
            need = Need(must_solve=True, gradient_follows=True, least_probes=ENOUGH_FOR_SPREAD)
            request = replace(request, need=need)
        with budget.portion(2) if adapted and _needs_products(operator, request) else nullcontext():
            value, route = plan_call(operator, request, settings, True, basis, None, adapted)
        later = replace(request, rtol=None, atol=None, monitor=Monitor())
        slopes = slopes_of(lambda _: route, adapted, later, basis)
        for slope in slopes:
            slope.converged = value.converged and slope.error < math.inf
        value.matvecs = budget.spent
        return warned(with_history(value, request)), slopes


def _needs_products(operator: Operator, request: Request) -> bool:
    """Say whether part of the user's budget must be saved for the gradient's products with A.

    It needs none if the run can store all its Lanczos vectors, and has no Vecchia factor to
    differentiate.
    """
    vectors = 2 * request.budget.left * operator.shape[0] * operator.dtype.itemsize
    is_free = vectors <= KEPT_BASES and not (request.executor or operator.neighbourhoods())
    return request.budget.chosen and not is_free


def slopes_of(
    find_route: Callable[[Request], KeptRoute | None],
    derivatives: tuple[Operator, ...],
    request: Request,
    nullspace: Nullspace | None,
) -> list[Estimate]:
    """Return the trace for each derivative, with a NaN for each if the budget gives no route."""
    if not (derivatives and derivatives[0].shape[0]):
        return [request.estimate(Bracket(0.0), True, "exact, an empty matrix") for _ in derivatives]
    slopes = None
    with suppress(OutOfMatvecsError), blaming(nullspace):
        if route := find_route(request):
            request.begin("gradient", "the value's factor and probes serve it too")
            slopes = route.gradient(derivatives, request)
    slopes = slopes or [unknown(replace(request, monitor=Monitor())) for _ in derivatives]
    report = request.budget.report()
    for slope in slopes:
        slope.matvecs, slope._report = request.budget.matvecs, report
    return slopes


def adapt_derivatives(
    derivatives: Any, shape: tuple[int, int], request: Request, nullspace: Nullspace | None
) -> tuple[Operator, ...]:
    """Check and adapt the user's sequence of derivatives."""
    if hasattr(derivatives, "shape") and len(derivatives.shape) != 3:
        raise TypeError("derivatives must be a sequence of matrices. Put a single one in a list.")
    if isinstance(derivatives, str) or not isinstance(derivatives, Iterable):
        raise TypeError(f"derivatives must be a sequence of matrices, not {derivatives!r}.")
    adapted = (_derivative(given, i, shape, request) for i, given in enumerate(derivatives))
    return tuple(map(nullspace.confine, adapted) if nullspace else adapted)


def _derivative(given: Any, index: int, shape: tuple[int, int], request: Request) -> Operator:
    try:
        derivative = convert(given)
        if derivative.shape != shape:
            raise ValueError(f"Its shape is {derivative.shape}, but that of A is {shape}.")
        if derivative.shape[0]:
            check_linear(derivative, uncounted := replace(request, budget=Budget(None)))
            # Vecchia's factor can follow a derivative whose entries can be read.
            tree = read_through(derivative, uncounted, Mode.AUTO)
            if tree is not derivative and tree.submatrices(np.zeros((1, 1), int)) is not None:
                return tree
    except (TypeError, ValueError) as error:
        raise type(error)(f"derivatives[{index}]: {error}") from None
    return derivative
