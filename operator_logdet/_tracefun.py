"""The trace of any function of a Hermitian matrix."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from operator_adapters._blocks import Array
from operator_adapters._protocol import Operator

from ._checks import adapt, check_hermitian
from ._errors import OutOfMatvecsError
from ._estimate import Bracket, Estimate
from ._exact import conclude, dense_cost, eigenvalues
from ._function import Function
from ._integrands import Integrand
from ._iterative import is_outrun, no_rival, race
from ._job import Job
from ._keywords import Callback, CommonMethod, Seed, Spectrum, finish, open_job, parse_method
from ._methods import SLQ
from ._probes import Probes
from ._routes import unknown
from ._sampling import Run
from ._traces import Traces

#: What all the eigenvalues cost, in LAPACK's fastest operations times n cubed.
_EIGENVALUE_FLOPS = 8.0


def refuse_preconditioner(preconditioner: Any) -> None:
    """Raise ValueError for a preconditioner, which only a determinant can be corrected for."""
    if not (
        preconditioner is None or (isinstance(preconditioner, str) and preconditioner == "auto")
    ):
        raise ValueError(
            'preconditioner must be "auto" or None here: one would change the spectrum that '
            "this function sums over."
        )


def sample_spectrum(
    operator: Operator,
    job: Job,
    method: Any,
    integrands: Callable[[], Sequence[Integrand]],
    pole: float | None = None,
) -> Run | None:
    """Return a finished run, or None if computing every eigenvalue is the route to take."""
    cost = dense_cost(operator, job, _EIGENVALUE_FLOPS, copies=2)
    rival = (lambda rest: cost < rest) if method == "auto" else no_rival
    if method == "exact" or operator.shape[0] == 0 or is_outrun(operator, rival):
        return None
    fixed, traces = (method, None) if isinstance(method, SLQ) else (SLQ(), Traces(operator))
    return race(Run(Probes(operator), integrands(), job, fixed, traces, pole=pole), rival)


def sum_exactly(terms: Array, errors: Array, job: Job) -> Estimate:
    """Return the estimate for a sum over all the eigenvalues."""
    error = float(errors.sum())
    result = Bracket(float(terms.sum()), error, error)
    return conclude(job, result, len(terms), float(abs(terms).sum()), "all eigenvalues")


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
    rtol, atol, confidence, spectrum, max_matvecs, rng, workers, executor, progress, callback
        As in `logdet`. The default target is ``1e-3 * sum(abs(f(eigenvalue)))``.
    method : {"auto", "iterative", "exact", "slq"} or SLQ, optional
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
    how = parse_method(method, subspace=False)
    refuse_preconditioner(preconditioner)
    if not callable(f):
        raise TypeError(f"f must be a vectorized function, not {f!r}.")
    keywords = rtol, atol, confidence, spectrum, max_matvecs, rng, workers, executor
    with open_job(*keywords, progress, callback, definite=False) as job:
        try:
            estimate = _solve(adapt(A, job), f, job, how)
        except OutOfMatvecsError:
            estimate = unknown(job)
        return finish(estimate, job)


def _solve(operator: Operator, f: Callable[[Array], Any], job: Job, method: Any) -> Estimate:
    function = Function(function=f, precision=job.precision, low=job.low, high=job.high)
    if operator.shape[0]:
        job = check_hermitian(operator, job, at_zero=function.require_no_pole_at_zero)
        function = replace(function, precision=job.precision)
    if run := sample_spectrum(operator, job, method, lambda: [function]):
        return run.estimate
    return sum_exactly(*function.at_eigenvalues(*eigenvalues(operator, job)), job)
