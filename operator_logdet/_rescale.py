"""Finding the least eigenvalue, to divide by it."""

from typing import Any

from operator_adapters import Rescaled

from ._checks import adapt, check_hermitian
from ._keywords import Seed, open_job
from ._subspace import look


def rescale(A: Any, *, rng: Seed = None) -> Rescaled:
    """Estimate the least eigenvalue of `A`, and return ``A / lambda_min``.

    The estimate is the least Ritz value of four Lanczos runs of up to 1,000 steps. It is never
    below the true value, and is above it if the runs did not converge. The identity
    ``logdet(A) == logdet(result) + result.offset`` holds either way.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Hermitian and positive definite.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Rescaled
        The operator, with its ``lambda_min`` and ``offset``.

    Raises
    ------
    NotPositiveDefiniteError
        If `A` is found to be indefinite or singular.

    Examples
    --------
    >>> import numpy as np
    >>> from operator_logdet import rescale
    >>> round(rescale(np.diag([0.25, 1.0, 4.0]), rng=0).lambda_min, 6)
    0.25
    """
    with open_job(None, None, 0.95, None, None, rng, None, None, False, None) as job:
        operator = adapt(A, job)
        if operator.shape[0] == 0:
            return Rescaled(operator, 1.0)
        job = check_hermitian(operator, job)
        least, greatest = look(operator, job, limit=1000, relative=1e-12)[0].extremes
        return Rescaled(operator, max(least, job.precision * greatest))
