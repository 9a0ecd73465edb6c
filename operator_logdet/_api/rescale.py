"""Finding the least eigenvalue, to divide by it."""

import math
from typing import Any

from operator_adapters import Rescaled

from .._core import adapt, check_hermitian
from .._krylov import logarithm_of
from .._sampling import UNIFORM, Probes, new_key
from .keywords import Seed, Settings, open_request


def rescale(A: Any, *, rng: Seed = None) -> Rescaled:
    """Estimate the least eigenvalue of `A`, and return ``A / lambda_min``.

    The estimate is the least Ritz value of four Lanczos runs of up to 1,024 steps. It is never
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
    with open_request(Settings(rng=rng)) as request:
        operator = adapt(A, request)
        if operator.shape[0] == 0:
            return Rescaled(operator, 1.0)
        request = check_hermitian(operator, request)
        probes = Probes(operator)
        log = logarithm_of(operator, request)
        lanczos = probes.start(new_key(request.rng), 0, min(4, probes.widest()), UNIFORM)
        least = math.inf
        for steps in 16, 32, 64, 128, 256, 512, 1024:
            block = lanczos.advance(steps)
            if not log.integrate(block).resolved:
                return Rescaled(operator, log.noise(block))
            before, least = least, block.extremes[0]
            if before - least < 1e-6 * least:
                break
        return Rescaled(operator, least)
