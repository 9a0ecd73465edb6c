"""The log-determinant together with its derivatives."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import as_operator
from operator_adapters._libraries import raising_package
from operator_adapters._protocol import Operator, require_finite

from ._checks import adapt, check_hermitian, check_linear
from ._errors import OutOfMatvecsError
from ._estimate import Bracket, Estimate
from ._exact import Exact, Factorization, dense_cost
from ._iterative import iterate, no_rival, start
from ._job import Budget, Job
from ._keywords import Callback, CommonMethod, Seed, Spectrum, finish, open_job, parse_method
from ._methods import SLQ
from ._routes import parse_preconditioner, unknown, verify_bounds

#: Columns of the inverse that the exact route holds at once.
_PANEL = 256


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

    Examples
    --------
    >>> import numpy as np
    >>> from operator_logdet import logdet_and_grad
    >>> value, (slope,) = logdet_and_grad([[2, 1], [1, 2]], [np.eye(2)])
    >>> round(value, 4), round(slope, 4)  # log 3 and 4 / 3
    (1.0986, 1.3333)
    """
    how = parse_method(method, subspace=False)
    if hasattr(derivatives, "shape") and len(derivatives.shape) != 3:
        raise TypeError("derivatives must be a sequence of matrices. Put a single one in a list.")
    if isinstance(derivatives, str) or not isinstance(derivatives, Iterable):
        raise TypeError(f"derivatives must be a sequence of matrices, not {derivatives!r}.")
    with open_job(
        rtol, atol, confidence, spectrum, max_matvecs, rng, workers, executor, progress, callback
    ) as job:
        operator = adapt(A, job)
        observed = tuple(
            _derivative(given, i, operator, job) for i, given in enumerate(derivatives)
        )
        chosen = parse_preconditioner(preconditioner, operator.shape[0], how)
        try:
            value, gradient = _solve(operator, observed, job, how, chosen)
        except OutOfMatvecsError:
            value, gradient = unknown(job), [unknown(job) for _ in observed]
        for slope in gradient:
            slope.converged = value.converged and slope.error < math.inf
        return finish(value, job), gradient


def _derivative(given: Any, index: int, operator: Operator, job: Job) -> Operator:
    try:
        derivative = as_operator(given)
        if derivative.shape != operator.shape:
            raise ValueError(f"Its shape is {derivative.shape}, but that of A is {operator.shape}.")
        if derivative.shape[0]:
            check_linear(derivative, replace(job, budget=Budget(None)))
    except (TypeError, ValueError) as error:
        if raising_package(error) in ("operator_logdet", "operator_adapters"):
            raise type(error)(f"derivatives[{index}]: {error}") from None
        raise
    return derivative


def _solve(
    operator: Operator, observed: tuple[Operator, ...], job: Job, method: Any, preconditioner: Any
) -> tuple[Estimate, list[Estimate]]:
    size = operator.shape[0]
    if size == 0:
        zeros = [
            job.estimate(Bracket(0.0), True, "exact, an empty matrix")
            for _ in range(len(observed) + 1)
        ]
        return zeros[0], zeros[1:]
    job = check_hermitian(operator, job)
    if not isinstance(method, SLQ) or preconditioner:
        verify_bounds(operator, job)
    run = None
    if isinstance(method, SLQ):
        run = start(operator, job, preconditioner, method, observed)
        run.finish()
    elif method != "exact":
        products = sum(size * other.cost for other in observed if other.stored() is None)
        cost = dense_cost(operator, job, flops=7 / 3) + products
        rival = no_rival if method == "iterative" else lambda rest: cost < rest
        run = iterate(operator, job, preconditioner, rival, observed)
    if run is None:
        factors = Exact(operator, job, definite=True).factorize()
        return factors.estimate(job), _exact_traces(factors, observed, job)
    evidence, plain = run.evidence, replace(run.job, offset=0.0)
    return run.estimate, [evidence.read(f, plain) for f in evidence.derivatives()]


def _exact_traces(
    factors: Factorization, observed: tuple[Operator, ...], job: Job
) -> list[Estimate]:
    """Sum ``dA * inv(A).T`` a panel of the inverse at a time."""
    size = len(factors.rows)
    sums, sizes = np.zeros(len(observed)), np.zeros(len(observed))
    for first in range(0, size if observed else 0, _PANEL):
        rows = slice(first, first + _PANEL)
        units = np.eye(size, min(_PANEL, size - first), -first)
        panel = factors.columns[:, None] * factors.solve(factors.rows[:, None] * units)
        for index, derivative in enumerate(observed):
            matrix = derivative.stored()
            if matrix is None:
                lines = derivative.multiply(units).T
                terms = lines * panel.conj().T  # the inverse is Hermitian
            else:
                terms = (
                    matrix[rows].multiply(panel.T)
                    if sp.issparse(matrix)
                    else matrix[rows] * panel.T
                )
            sums[index] += terms.sum().real
            sizes[index] += abs(terms).sum()
    require_finite(sums, "the product of a derivative")
    relative = 4 * factors.closeness(job.precision)
    errors = sizes * (relative + np.array([other.precision for other in observed]))
    return [
        job.estimate(Bracket(total, error, error), True, f"exact, {factors.name}")
        for total, error in zip(sums, errors, strict=True)
    ]
