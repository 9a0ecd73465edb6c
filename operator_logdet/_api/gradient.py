"""The log-determinant together with its derivatives."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from operator_adapters import Operator, as_operator

from .._core import (
    Budget,
    Estimate,
    OutOfMatvecsError,
    Request,
    adapt,
    check_linear,
    is_our_own,
    unknown,
)
from .._fitting import gradient_of
from .._planning import Choices, determinant, plan_determinant, pose, value_of
from .._problem import GRADIENT_MARGIN, Nullspace, blaming, with_fast_product
from .keywords import (
    Callback,
    CommonMethod,
    Seed,
    Spectrum,
    finish,
    may_ground,
    noting_choices,
    open_request,
    parse_choices,
    parse_method,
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
    rng: Seed = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    callback: Callback = None,
    nullspace: Any = None,
) -> tuple[Estimate, list[Estimate]]:
    """Return ``logdet(A)`` and its derivative ``tr(inv(A) @ dA)`` for each `dA`, from one run.

    Each derivative costs one product with `dA` for each probe, and one more block of memory.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Hermitian and positive definite.
    derivatives : sequence of operators, sparse matrices or arrays
        The derivatives of `A` by its parameters, such as ``KernelOperator.derivatives()``.
    rtol, atol, confidence, preconditioner, spectrum, max_matvecs, rng, workers, executor
        As in `logdet`. The tolerance governs the value alone, and only products with `A` count
        as matvecs.
    method : {"auto", "iterative", "exact", "slq"} or SLQ, optional
        As in `logdet`.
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
    how = parse_method(method)
    with open_request(
        rtol, atol, confidence, spectrum, max_matvecs, rng, workers, executor, progress, callback
    ) as request:
        request = noting_choices(request, how, preconditioner)
        operator = adapt(A, request)
        basis = Nullspace.of(nullspace, operator.shape[0])
        adapted = adapt_derivatives(derivatives, operator.shape, request, basis)
        choices = parse_choices(how, preconditioner, operator.shape[0])
        try:
            with blaming(basis):
                grounds = may_ground(how, preconditioner)
                lifted = basis.lift(operator, request, grounds) if basis else (operator, request)
                value, gradient = _solve(*lifted, adapted, choices)
        except OutOfMatvecsError:
            value, gradient = unknown(request), [unknown(request) for _ in adapted]
        for slope in gradient:
            slope.converged = value.converged and slope.error < math.inf
        return finish(value, request), gradient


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
        derivative = as_operator(given)
        if derivative.shape != shape:
            raise ValueError(f"Its shape is {derivative.shape}, but that of A is {shape}.")
        if derivative.shape[0]:
            check_linear(derivative, replace(request, budget=Budget(None)))
    except (TypeError, ValueError) as error:
        if is_our_own(error):
            raise type(error)(f"derivatives[{index}]: {error}") from None
        raise
    return derivative


def _solve(
    operator: Operator, request: Request, derivatives: tuple[Operator, ...], choices: Choices
) -> tuple[Estimate, list[Estimate]]:
    if operator.shape[0] == 0:
        value, *gradient = (
            determinant(empty, request, choices, definite=True)
            for empty in (operator, *derivatives)
        )
        return value, gradient

    def solve(operator: Operator, request: Request) -> tuple[Estimate, list[Estimate]]:
        problem = pose(operator, request, choices, derivatives=derivatives)
        outcome = plan_determinant(problem, choices)
        return value_of(outcome, problem), gradient_of(outcome, problem)

    return with_fast_product(solve, operator, request, choices.method, margin=GRADIENT_MARGIN)
