"""Converting every kind of input to an `Operator`."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from . import _libraries as libraries
from ._dense import from_array
from ._distributed import DaskArray
from ._matmul import Matmul
from ._nodes import Multiple
from ._opaque import Opaque
from ._origin import Origin
from ._protocol import Operator, require_finite
from ._reading import Reading
from ._runtime.blocks import Array
from ._sparse import from_sparse


def as_operator(
    A: Any,
    *,
    dims: Sequence[int] | None = None,
    points: ArrayLike | None = None,
    thread_safe: bool = False,
) -> Operator:
    """Adapt a matrix or an operator to the protocol that the estimators use.

    Every estimator does this itself. Call it to pay for the conversion once when the same
    matrix is used many times, or to declare what the library cannot see.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        A SciPy ``LinearOperator``, a PyLops operator, a sparse array or matrix, a Dask array,
        anything that NumPy reads as a 2-D array, or any object with ``shape`` and either
        ``matvec`` or ``@``. It is never modified. The result shares the memory of a contiguous
        array or a canonical CSR matrix in double precision, and so follows values that are changed
        in place between calls. Any other matrix is copied, and changing it is then an error.
    dims : tuple of int, optional
        The shape of the grid that an input vector stands for, in C order, with any stacked fields
        as a short axis. It is a hint for the transform preconditioner, which otherwise takes
        PyLops's ``dims`` or reads the grid off a few columns. A wrong one costs only time.
    points : array_like, shape (n, d) or (n,), optional
        Where the unknowns lie, in units such that nearer ones are more strongly coupled. Where the
        entries can be read, they give Vecchia's factors their neighbours and their order. For a
        closure they show whether it is a stationary kernel, and give a hierarchical factor its
        boxes. They are copied, and are the result's ``points``. Wrong ones cost only time.
    thread_safe : bool, optional
        Whether the products of `A` may be called from several threads at once. The columns of a
        block are then multiplied on `workers` threads, which gains if the product releases the
        GIL, as NumPy's and SciPy's routines do. By default only one thread calls it at a time.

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
        Also if `dims` or `points` do not match its number of columns.

    Examples
    --------
    >>> from operator_logdet import as_operator
    >>> as_operator([[2, 1], [1, 3]]) @ [1, 1]
    array([3., 4.])
    """
    if not isinstance(thread_safe, bool | np.bool_):
        raise TypeError(f"thread_safe must be True or False, not {thread_safe!r}.")
    operator = _adapted(source := libraries.unwrap(A))
    if operator is not source:
        # PyLops's Diagonal is unwrapped to a new matrix, so its own array is the one to watch.
        watched = A.diag if libraries.kind_of(type(A)) == "pylops.Diagonal" else source
        operator.origins = Origin.of(watched, operator.stored())
    if points is not None:
        operator = operator.located(_checked_points(points, operator.shape[1]))
    if dims is None and not thread_safe:
        return operator
    grid = None if dims is None else _checked_dims(dims, operator.shape[1])
    return operator.declared(grid, bool(thread_safe))


def _checked_points(points: Any, columns: int) -> Array:
    array = libraries.to_numpy(points)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"points must hold real numbers, not {array.dtype}.")
    if array.ndim not in (1, 2) or len(array) != columns or 0 in array.shape[1:]:
        raise ValueError(
            f"points must have shape ({columns}, d) or ({columns},), with one for each of the "
            f"operator's columns, not {array.shape}."
        )
    require_finite(array, "points")
    copy = np.array(array[:, None] if array.ndim == 1 else array, float, order="C")
    copy.flags.writeable = False
    return copy


def _checked_dims(dims: Any, columns: int) -> tuple[int, ...]:
    lengths = tuple(dims) if np.iterable(dims) else (dims,)
    if not all(isinstance(each, Integral) and not isinstance(each, bool) for each in lengths):
        raise TypeError(f"dims must be a tuple of integers, not {dims!r}.")
    grid = tuple(map(int, lengths))
    if min(grid, default=0) < 1 or math.prod(grid) != columns:
        raise ValueError(
            f"dims must be positive, and multiply to the operator's {columns:,} columns: {dims!r}."
        )
    return grid


def convert(A: Any) -> Operator:
    """Like `as_operator`, but for use within one call.

    So `A` is not watched for changes, and a tree that is certain takes the place of its source.
    """
    source = libraries.unwrap(A)
    if isinstance(source, Opaque):
        source.refresh()
        return source.tree() if source.reading.is_certain else source
    if libraries.operation_of(source) and not _multiple(source):
        if (reading := Reading(source)).is_certain:
            return reading.tree
        (whole := Opaque(source)).reading = reading
        return whole
    return _adapted(source)


def _multiple(source: Any) -> Multiple | None:
    """Recognize SciPy's real multiple of one of our adapters, which needs no trial product."""
    if libraries.kind_of(type(source)) != "scipy._ScaledLinearOperator":
        return None
    inner, factor = source.args
    is_plain = isinstance(inner, Operator) and not (inner.opaque or inner.distributed)
    is_number = isinstance(factor, Real) and 0 < abs(float(factor)) < math.inf
    is_own = libraries.overrides_product(source) or libraries.overrides_product(inner)
    return Multiple(inner, float(factor)) if is_plain and is_number and not is_own else None


def _adapted(source: Any) -> Operator:
    """Return an adapter that can be kept from one call to the next."""
    is_ours = isinstance(source, Operator) and not libraries.overrides_product(source)
    if adapter := source if is_ours else _multiple(source):
        adapter.refresh()
        return adapter
    if sp.issparse(source):
        if source.ndim != 2:
            raise ValueError(f"Expected a 2-D matrix, not a sparse array of shape {source.shape}.")
        return from_sparse(source)
    if libraries.is_a(source, "dask.Array"):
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
    except (TypeError, RuntimeError, MemoryError):  # Libraries refuse to densify with these.
        return Opaque(Matmul(source))
    return from_array(entries)
