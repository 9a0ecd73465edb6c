"""The whole likelihood from one plan: the log-determinant, solves and gradients."""

from typing import Any

import numpy as np

from .._core import Need
from .kept_matrix import KeptMatrix
from .keywords import Callback, Method, Seed, Settings, Spectrum, generator, warned
from .prepared import Prepared


def prepare(
    A: Any,
    *,
    hermitian: bool = True,
    nullspace: Any = None,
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
) -> Prepared:
    """Estimate the log-determinant, and keep what that took for solves, gradients and updates.

    It costs about what `logdet` does, and holds on to the factor's memory.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Anything square that `as_operator` accepts. Its memory may be shared, so after changing it
        in place, call ``update`` before anything else.
    hermitian : bool, optional
        True for a Hermitian positive definite `A`, as in `logdet`. False for ``log|det A|`` of any
        square matrix, as in `logabsdet`.
    nullspace : array_like or sparse matrix, optional
        As in `logdet`. Solves and gradients are then those of the pseudo-inverse.
    rtol, atol, confidence, method, preconditioner, spectrum, rng, workers, executor
        As in `logdet`. The tolerance governs the value.
    max_matvecs, max_memory
        As in `logdet`. Each later call may take as much again.
    progress, callback
        As in `logdet`; they follow the value, here and in each update.

    Returns
    -------
    Prepared
        It has the ``logdet``, and methods for solves, gradients, likelihoods, predictions,
        variances, draws and updates.

    Raises
    ------
    NotPositiveDefiniteError, ValueError, TypeError
        As in `logdet`.

    Warns
    -----
    ConvergenceWarning
        If the tolerance is out of reach.

    Examples
    --------
    >>> import numpy as np
    >>> from operator_logdet import prepare
    >>> p = prepare([[2, 1], [1, 2]])
    >>> round(p.logdet, 4), p.solve([3, 3]).round(4), round(p.gradient([np.eye(2)])[0], 4)
    (1.0986, array([1., 1.]), 1.3333)
    >>> round(p.update([[3, 1], [1, 3]]).logdet, 4)  # log 8
    2.0794
    """
    if not isinstance(hermitian, bool | np.bool_):
        raise TypeError(f"hermitian must be True or False, not {hermitian!r}.")
    if nullspace is not None and not hermitian:
        raise ValueError("nullspace needs a Hermitian matrix. For any other A, pass Gram(A).")
    settings = Settings.of(locals())._replace(rng=int(generator(rng).integers(2**63)))
    prepared = Prepared(KeptMatrix(A, settings, Need(is_kept=True), bool(hermitian), nullspace))
    warned(prepared.logdet)
    return prepared
