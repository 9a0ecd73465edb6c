"""The two main functions."""

from typing import Any

from .._core import Estimate, adapt
from .._problem import Nullspace
from .call import plan_call
from .keywords import Callback, Method, Seed, Settings, Spectrum, open_request, warned, with_history


def logdet(
    A: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float = 0.95,
    method: Method = "auto",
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
) -> Estimate:
    """Return the log-determinant of a Hermitian positive definite matrix, with its error.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Anything square that `as_operator` accepts. It is never modified.
    rtol, atol : float, optional
        Stop when ``error <= max(atol, rtol * abs(value))``; one that is omitted counts as 0.
        With both omitted the target is ``1e-3 * sum(abs(log(eigenvalue)))``: ``rtol=1e-3`` when
        the logarithms share a sign, and still reachable when they cancel.
    confidence : float, optional
        The probability that the interval holds the true value.
    method : str, SLQ, Subspace or Plan, optional
        ``"auto"`` takes the cheapest route to the tolerance, a factorization included.
        ``"iterative"`` does too, but never factorizes `A` completely. ``"exact"`` always
        factorizes. ``"dense"``, ``"superlu"``, ``"cholmod"`` and ``"pardiso"`` do so with that
        solver, or raise a ValueError that says why they cannot. ``"slq"`` and ``"subspace"`` run
        that estimator alone, and an object does so with some of its parameters fixed.
    preconditioner : str, None, matrix, Prepared or object, optional
        ``"auto"`` chooses one under the methods ``"auto"`` and ``"iterative"``. ``"jacobi"``,
        ``"incomplete"``, ``"vecchia"``, ``"transform"``, ``"low_rank"`` and ``"hierarchical"``
        sample with one of that family, whose quality suits the tolerance, or raise a ValueError
        that says why they cannot.
        A matrix, an operator with entries or a `Prepared` that is near `A`, and not near its
        inverse, gives its own factor; the answer is still about `A`. A factor of your own needs the
        attributes ``inverse_factor``, an operator M with ``inv(P) = M @ M.H``, and ``logdet``, that
        of P. It may have ``norm``, an upper bound on the norm of P, without which a lower bound in
        `spectrum` does not carry over.
    spectrum : tuple, optional
        Known bounds ``(low, high)`` on the eigenvalues; either may be None. With `low` the
        quadrature error is bracketed with no assumption, and often sooner.
    max_matvecs : int, optional
        The budget of products with `A`, which is never exceeded. The default is 1,000,000, or
        whatever the fields set in `method` take. A run that would need ten times the default gives
        up early.
    max_memory : float, optional
        The bytes that the whole call may take, beyond the operator and what its own products
        need. A route that does not fit gives way to one that does, and if none does the call is
        refused. The default is all that the machine has left.
    rng : int or numpy.random.Generator, optional
        The seed. Global random state is never touched.
    workers : int, optional
        Threads for the library's compiled code; all usable cores by default. The result does not
        depend on it. BLAS keeps its own setting, and `A` is called from one thread at a time
        unless `as_operator` has declared it thread safe.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the blocks of probes.
    progress : bool, optional
        Show a bar with the stage, the running value and error.
    callback : callable, optional
        Given each running `Estimate`. It may raise ``StopIteration`` to make that one the result.
        A factorization, or a sum of several parts, reports only at its end.
    nullspace : array_like or sparse matrix, shape (n, k) or (n,), optional
        Any basis of the null space of a positive semidefinite `A`, such as ones for the Laplacian
        of a connected graph. The result is then the pseudo-determinant, over the nonzero
        eigenvalues, and `spectrum` bounds those.

    Returns
    -------
    Estimate
        A float with ``error``, ``interval``, ``converged``, ``matvecs``, ``method``, ``history``.

    Raises
    ------
    NotPositiveDefiniteError
        If `A` is found to be indefinite or singular; outside `nullspace`, if that is given.
    ValueError, TypeError
        If `A` is not square, Hermitian, linear and finite, if a keyword makes no sense, if it
        does not annihilate `nullspace`, or if the request cannot fit in memory.

    Warns
    -----
    ConvergenceWarning
        If the tolerance is out of reach. The interval still holds.

    See Also
    --------
    logabsdet : For any square matrix.
    prepare : Keeps the factor, for solves and gradients.

    Notes
    -----
    Without `spectrum`, the interval assumes only that the condition number is below 4.5e15.
    Products cannot reveal a few zero or negative eigenvalues near zero among very many, if
    positive ones at rounding level in their place would stay within the tolerance.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from operator_logdet import logdet
    >>> n = 100_000
    >>> A = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    >>> r = logdet(A, rng=0)
    >>> exact = np.log(3 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))).sum()
    >>> bool(abs(r - exact) <= r.error <= 1e-3 * exact)
    True
    """
    return _estimate(A, Settings.of(locals()), True, nullspace)


def logabsdet(
    A: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float = 0.95,
    method: Method = "auto",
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
    """Return ``log|det A|`` for any square matrix, with its error.

    The iterative routes estimate ``logdet(A.H @ A) / 2``, so each step takes two matvecs and the
    condition number is squared, unless sparse entries allow an incomplete LU first. Use `logdet`
    where it applies.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Anything square that `as_operator` accepts. An operator needs an adjoint, ``rmatvec``.
    rtol, atol, confidence, method, max_matvecs, max_memory, rng, workers, executor
        As in `logdet`.
    progress, callback
        As in `logdet`.
    preconditioner : str, None, matrix, Prepared or object, optional
        As in `logdet`. A matrix is near `A` here too, but the P of a factor of your own is near
        ``A.H @ A``: that is, ``A @ M`` is well conditioned.
    spectrum : tuple, optional
        Known bounds ``(low, high)`` on the singular values.

    Returns
    -------
    Estimate
        Minus infinity if `A` is found to be singular, as in ``numpy.linalg.slogdet``.

    Raises
    ------
    ValueError, TypeError
        If `A` is not square, linear and finite, if its adjoint is missing or wrong, if a keyword
        makes no sense, or if the request cannot fit in memory.

    Warns
    -----
    ConvergenceWarning
        If the tolerance is out of reach. The interval still holds, and may be unbounded below.

    Examples
    --------
    >>> from operator_logdet import logabsdet
    >>> round(logabsdet([[1, 2], [3, 4]]), 6)  # log 2
    0.693147
    """
    return _estimate(A, Settings.of(locals()), False)


def _estimate(A: Any, settings: Settings, definite: bool, basis: Any = None) -> Estimate:
    with open_request(settings) as request:
        operator = adapt(A, request)
        nullspace = Nullspace.of(basis, operator.shape[0])
        value, _ = plan_call(operator, request, settings, definite, nullspace)
        return warned(with_history(value, request), stacklevel=4)
