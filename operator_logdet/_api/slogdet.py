"""The determinant's sign, which only a factorization gives."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from operator_adapters import Operator, memory

from .._core import (
    Direct,
    Estimate,
    Mode,
    Need,
    NoFactorError,
    NotHermitianError,
    NotPositiveDefiniteError,
    OutOfMatvecsError,
    Request,
    SingularError,
    adapt,
    singular,
)
from .._planning import Route, determinant, pose, read_through, run_route, sign_of, value_of
from .keywords import Callback, Seed, Settings, Solver, Spectrum, open_request, warned, with_history

_UNKNOWN_SIGN = "The matrix is singular to working precision, so rounding has lost the sign too."


class SlogdetResult(NamedTuple):
    """The pair that `slogdet` returns, with the names that NumPy gives it."""

    sign: Any
    logabsdet: Estimate


SlogdetResult.__module__ = "operator_logdet"


def slogdet(
    A: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float = 0.95,
    method: Literal["auto", "exact"] | Solver = "auto",
    preconditioner: Any = "auto",
    spectrum: Spectrum = None,
    max_matvecs: int | None = None,
    max_memory: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    callback: Callback = None,
) -> SlogdetResult:
    """Return the sign and the logarithm of the modulus of the determinant, by a factorization.

    An operator that offers only products has its entries recovered if it is sparse, and is
    densified otherwise.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Anything square that `as_operator` accepts, real or complex. An operator needs an adjoint.
    rtol, atol, confidence, spectrum, max_matvecs, max_memory, rng, workers, executor
        As in `logabsdet`. The tolerance is held against the rounding error.
    progress, callback
        As in `logdet`.
    method : {"auto", "exact", "dense", "superlu", "cholmod", "pardiso"}, optional
        All of them factorize. The last two take only a positive definite matrix here.
    preconditioner : "auto" or None, optional
        A factorization needs none.

    Returns
    -------
    sign : float or complex
        As in ``numpy.linalg.slogdet``: 1 or -1 for a real matrix, a number of modulus 1 for a
        complex one, and 0 for a singular one. It is NaN, with a warning, if rounding may have
        changed it.
    logabsdet : Estimate
        ``log|det A|``. Its error is also that of a complex sign's angle.

    Raises
    ------
    ValueError
        If no factorization fits in the memory or the budget, and as in `logabsdet`.

    See Also
    --------
    logabsdet : The modulus alone, which needs no factorization.

    Examples
    --------
    >>> from operator_logdet import slogdet
    >>> sign, value = slogdet([[1, 2], [3, 4]])
    >>> float(sign), round(value, 6)  # log 2
    (-1.0, 0.693147)
    """
    settings = Settings.of(locals())
    if settings.mode not in (Mode.AUTO, Mode.EXACT) or settings.names_preconditioner:
        raise ValueError(
            'The sign needs a factorization, so method must be "auto", "exact" or a solver, with '
            "no preconditioner. logabsdet gives log|det A| by any method, without the sign."
        )
    route = Route(Mode.EXACT, settings.solver)
    with open_request(settings) as request:
        try:
            operator = read_through(adapt(A, request), request, Mode.EXACT)
            sign, value = _signed(operator, request, route)
        except (NoFactorError, memory.InsufficientMemoryError, OutOfMatvecsError) as error:
            if route.solver and isinstance(error, NoFactorError):
                raise
            reason = str(error).partition(". ")[0] or "max_matvecs is too small"
            kind = type(error) if isinstance(error, MemoryError) else ValueError
            raise kind(
                f"The sign needs a factorization, and none is within reach. {reason}. "
                "logabsdet gives log|det A| from products alone, without the sign."
            ) from None
        result = with_history(value, request)
    if math.isnan(abs(sign)):
        result.converged, result._advice = False, _UNKNOWN_SIGN
    scalar = np.complex128(sign) if operator.dtype.kind == "c" else np.float64(sign.real)
    return SlogdetResult(scalar, warned(result))


def _signed(operator: Operator, request: Request, route: Route) -> tuple[complex, Estimate]:
    if not operator.shape[0]:
        return 1.0, determinant(operator, request, route, definite=False)
    # Bounds on the singular values say nothing of a factor's, nor of the eigenvalues' signs.
    unbounded = replace(request, low=None, high=None)
    try:
        if operator.stored() is not None or route.solver in (Direct.CHOLMOD, Direct.PARDISO):
            # Cholesky is quicker than LU, has more solvers, and proves the sign if it succeeds.
            with suppress(NotHermitianError, NotPositiveDefiniteError):
                return _factorized(operator, unbounded, route, definite=True)
        return _factorized(operator, request, route, definite=False)
    except SingularError as error:
        value = singular(error, request)
        return 0.0 if value.converged else math.nan, value


def _factorized(
    operator: Operator, request: Request, route: Route, definite: bool
) -> tuple[complex, Estimate]:
    request = replace(request, need=Need(must_solve=True, sign=True))
    outcome = run_route(problem := pose(operator, request, route, definite), route)
    value = value_of(outcome, problem)
    # The interval is unbounded below once rounding could have moved an eigenvalue through zero.
    is_sure = value.error < (1.0 if operator.dtype.kind == "c" else math.inf)
    return sign_of(outcome) if is_sure else math.nan, value
