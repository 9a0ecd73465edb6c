"""The names for `method=` and `preconditioner=`, and estimators with fixed parameters."""

from dataclasses import dataclass, fields
from enum import Enum
from numbers import Integral
from typing import Any


class Mode(Enum):
    """The methods that leave the details to the policy."""

    AUTO = "auto"
    ITERATIVE = "iterative"
    EXACT = "exact"


class Direct(Enum):
    """The methods that name the solver of a factorization."""

    DENSE = "dense"
    SUPERLU = "superlu"
    CHOLMOD = "cholmod"
    PARDISO = "pardiso"


class Family(Enum):
    """The kinds of preconditioner that `preconditioner=` can name."""

    JACOBI = "jacobi"
    INCOMPLETE = "incomplete"
    VECCHIA = "vecchia"
    TRANSFORM = "transform"
    LOW_RANK = "low_rank"
    HIERARCHICAL = "hierarchical"


def require_count(value: Any, name: str) -> int:
    """Return `value` as an int, if it is a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a positive integer, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def _require_counts(method: Any) -> None:
    for field in fields(method):
        if (value := getattr(method, field.name)) is not None:
            object.__setattr__(method, field.name, require_count(value, field.name))


@dataclass(frozen=True, kw_only=True)
class SLQ:
    """Plain stochastic Lanczos quadrature.

    A field that is set is obeyed exactly, as far as ``max_matvecs`` allows; one left out adapts
    to the tolerance. With both set and a fixed seed, the value is a smooth function of the
    matrix.

    Parameters
    ----------
    probes : int, optional
        The number of Rademacher vectors.
    steps : int, optional
        The Lanczos steps, and so the matvecs, for each of them.

    Examples
    --------
    >>> import numpy as np
    >>> from operator_logdet import SLQ, logdet
    >>> logdet(np.eye(100) + 1, method=SLQ(probes=8, steps=5), rng=0).matvecs
    40
    """

    __module__ = "operator_logdet"

    probes: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        _require_counts(self)


@dataclass(frozen=True, kw_only=True)
class Subspace:
    """Stochastic Lanczos quadrature with a sketched subspace taken out.

    The estimator of Han, Li, Huang and Zhu [1]_. It pays when a few eigenvalues carry most of
    ``log(A / lambda_min)``. A field that is set is obeyed exactly, as far as ``max_matvecs`` and
    the size of the matrix allow; one left out adapts to the tolerance.

    Parameters
    ----------
    rank : int, optional
        The dimension k of the subspace.
    sketch : int, optional
        The columns q of the Gaussian sketch, at least `rank`. Three times `rank` by default.
    probes : int, optional
        The number N of deflated Rademacher vectors.
    steps : int, optional
        The Lanczos steps m + 1 for each probe.
    subspace_steps : int, optional
        The Lanczos steps m' + 1 for each basis vector of the subspace.

    References
    ----------
    .. [1] Z. Han, W. Li, Y. Huang and S. Zhu, "Suboptimal subspace construction for
       log-determinant approximation".

    Examples
    --------
    >>> import numpy as np
    >>> from operator_logdet import Subspace, logdet
    >>> round(logdet(np.eye(100) + 1, method=Subspace(rank=2), rng=0), 6)  # log 101
    4.615121
    """

    __module__ = "operator_logdet"

    rank: int | None = None
    sketch: int | None = None
    probes: int | None = None
    steps: int | None = None
    subspace_steps: int | None = None

    def __post_init__(self) -> None:
        _require_counts(self)
        if self.rank and self.sketch and self.sketch < self.rank:
            raise ValueError(f"sketch ({self.sketch}) must be at least rank ({self.rank}).")
