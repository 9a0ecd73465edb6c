"""Converting every kind of input to an `Operator`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _libraries as libraries
from ._dense import from_array
from ._distributed import DaskArray
from ._matmul import Matmul
from ._multiple import Multiple
from ._opaque import Opaque
from ._origin import Origin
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
        ``matvec`` or ``@``. It is never modified. The result shares the memory of a contiguous
        array or a canonical CSR matrix in double precision, and so follows values that are changed
        in place between calls. Any other matrix is copied, and changing it is then an error.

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
    operator = convert(source := libraries.unwrap(A))
    if operator is not source:
        # PyLops's Diagonal is unwrapped to a new matrix, so its own array is the one to watch.
        watched = A.diag if libraries.kind_of(type(A)) == "pylops.Diagonal" else source
        operator.origin = Origin.of(watched, operator.stored())
    return operator


def convert(A: Any) -> Operator:
    """Like `as_operator`, but for use within one call, so `A` is not watched for changes."""
    source = libraries.unwrap(A)
    if adapter := source if isinstance(source, Operator) else Multiple.of(source):
        adapter.refresh()
        return adapter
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
    """Adapt an object with ``@``: by its entries if NumPy can read them, else by its products."""
    if not hasattr(source, "__array__") or libraries.wants_tensors(source):
        return Opaque(Matmul(source))
    try:
        entries = np.asanyarray(source)
    except (TypeError, RuntimeError, MemoryError):  # how libraries refuse to densify
        return Opaque(Matmul(source))
    return from_array(entries)
