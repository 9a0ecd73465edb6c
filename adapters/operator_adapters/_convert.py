"""The one door through which every input becomes an `Operator`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _libraries as libraries
from ._dense import from_array
from ._distributed import DaskArray
from ._matmul import Matmul
from ._multiple import Multiple
from ._opaque import Opaque
from ._protocol import Operator
from ._sparse import from_sparse


def as_operator(A: Any) -> Operator:
    """Adapt a matrix or an operator to the protocol that the estimators use.

    Every estimator does this itself. Call it to pay for the conversion once when the same
    matrix is used many times.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        A SciPy ``LinearOperator``, a PyLops operator, a sparse array or matrix, a Dask array,
        anything that NumPy reads as a 2-D array, or any object with ``shape`` and either
        ``matvec`` or ``@``. It is never modified. Its memory may be shared, so do not change it
        while the result is in use.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        The same map, of dtype float64 or complex128. A plain wrapper of a matrix, such as
        ``aslinearoperator(M)`` or ``pylops.MatrixMult(M)``, gets the fast path of that matrix.
        Any other operator is applied once, to find the dtype that it really returns.

    Raises
    ------
    TypeError
        If `A` is none of these, or does not hold numbers.
    ValueError
        If `A` is not two-dimensional, is a malformed sparse matrix, or has a NaN or an infinity.

    Examples
    --------
    >>> from operator_logdet import as_operator
    >>> as_operator([[2, 1], [1, 3]]) @ [1, 1]
    array([3., 4.])
    """
    source = libraries.unwrap(A)
    if isinstance(source, Operator):
        return source
    if (multiple := Multiple.of(source)) is not None:
        return multiple
    if sp.issparse(source):
        if source.ndim != 2:
            raise ValueError(f"Expected a 2-D matrix, not a sparse array of shape {source.shape}.")
        return from_sparse(source)
    if libraries.is_dask_array(source):
        return DaskArray(source)
    if hasattr(source, "matvec"):
        if not hasattr(source, "shape"):
            raise TypeError("An operator needs a `shape` as well as a `matvec`.")
        return Opaque(source)
    if hasattr(source, "shape") and hasattr(source, "__matmul__"):
        return _from_matmul(source)
    return from_array(source)


def _from_matmul(source: Any) -> Operator:
    """Take the entries of an object that hands them over whole, and multiply by any other."""
    if not hasattr(source, "__array__"):
        return Opaque(Matmul(source))
    try:
        entries = np.asanyarray(source)
    except (TypeError, RuntimeError, MemoryError):  # how libraries refuse to densify
        return Opaque(Matmul(source))
    return from_array(entries)
