"""What we know of other libraries' operator and array classes.

Classes are matched exactly, by module and name: a subclass may multiply in any way it likes, and
no library need be imported. Whatever is not recognized takes the general route.
"""

import math
import sys
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ._protocol import Operator
from ._runtime.blocks import Array

#: The base classes of the two libraries whose operators are recognized.
_BASES = "scipy.LinearOperator", "pylops.LinearOperator"
#: The classes that both libraries build for ``A + B``, ``A @ B``, ``c * A``, ``A**k``, ``A.H`` and
#: ``A.T``. Each holds its operands in ``args``.
_ALGEBRA = {
    f"{library}._{operation}LinearOperator": operation
    for library in ("scipy", "pylops")
    for operation in ("Sum", "Product", "Scaled", "Power", "Adjoint", "Transposed")
} | {"operator_adapters.Expression": "Sum"}
#: The methods through which an operator multiplies.
_PRODUCTS = {f"{start}{name}" for start in ("", "_", "r", "_r") for name in ("matvec", "matmat")}


def kind_of(cls: type) -> str:
    """Return the package and name of `cls` itself, not a base: ``"pylops.Kronecker"``, say."""
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


def operation_of(source: Any) -> str | None:
    """Return, say, ``"Sum"`` if `source` is what SciPy or PyLops makes of ``A + B``."""
    return _ALGEBRA.get(kind_of(type(source)))


def operands_of(source: Any) -> list[Any]:
    """Return the operators from which such an operation has built `source`; else none."""
    return [each for each in source.args if hasattr(each, "matvec")] if operation_of(source) else []


def is_a(source: Any, kind: str) -> bool:
    """Say whether the class of `source`, or one of its bases, is of this `kind`."""
    return kind in map(kind_of, type(source).__mro__)


def _own_method(source: Any, name: str) -> bool:
    """Say whether something other than a library's base class defines the method."""
    if name in getattr(source, "__dict__", ()):  # some classes choose their methods when built
        return True
    owner = next((cls for cls in type(source).__mro__ if name in vars(cls)), None)
    return owner is not None and kind_of(owner) not in _BASES


def overrides_product(source: Any) -> bool:
    """Say whether the user has given their own product to an object of a class that we know."""
    overriding = set(getattr(source, "__dict__", ()))
    for cls in type(source).__mro__ if isinstance(source, Operator) else ():
        if kind_of(cls).startswith(("operator_adapters.", "operator_logdet.")):
            # An adapter of the user's own is meant to define its products by `apply`.
            return bool(overriding & (_PRODUCTS | (set() if cls is Operator else {"apply"})))
        overriding |= set(vars(cls))
    return bool(overriding & _PRODUCTS)


def _lacks_callable(source: Any, name: str) -> bool:
    """Say whether ``LinearOperator(shape, ...)`` was built without the argument `name`."""
    return getattr(source, f"_CustomLinearOperator__{name}_impl", ...) is None


def wants_tensors(source: Any) -> bool:
    """Say whether the operator is written in PyTorch, as its dtype shows."""
    return kind_of(type(getattr(source, "dtype", None))) == "torch.dtype"


def declared_dtype(source: Any) -> np.dtype[Any]:
    """Return the dtype that the operator claims, or float64 if NumPy knows no such type."""
    dtype = getattr(source, "dtype", None)
    try:
        return np.dtype(str(dtype).removeprefix("torch.") if wants_tensors(source) else dtype)
    except TypeError:
        return np.dtype(np.float64)


def to_numpy(values: Any) -> Array:
    """Return any library's dense array as NumPy's, sharing its memory where possible.

    A type that NumPy lacks, such as bfloat16, becomes single precision, which holds it exactly.
    """
    if is_a(values, "torch.Tensor"):
        torch = sys.modules["torch"]
        if values.dtype == torch.complex32:
            values = values.to(torch.complex64)
        elif values.is_floating_point() and values.itemsize < 4 and values.dtype != torch.float16:
            values = values.to(torch.float32)
        return values.numpy(force=True)
    array = np.asarray(values)
    is_lacking = kind_of(array.dtype.type).startswith("ml_dtypes.")
    return array.astype(np.promote_types(array.dtype, np.float32)) if is_lacking else array


def call_natively(source: Any, method: Callable[[Any], Any], vectors: Array) -> Array:
    """Call a method of `source` with `vectors` as an array of the library that it is written in."""
    if wants_tensors(source):
        device = getattr(source, "device", None)
        tensor = sys.modules["torch"].tensor(vectors, dtype=source.dtype, device=device)
        return to_numpy(method(tensor))
    # SciPy's ``LinearOperator(..., xp=...)`` names its library.
    namespace = getattr(source, "_xp", np) if isinstance(source, LinearOperator) else np
    return to_numpy(method(namespace.asarray(vectors)))


def has_block_product(source: Any, adjoint: bool) -> bool:
    """Say whether ``matmat`` (or ``rmatmat``) is more than a library's loop over columns.

    SciPy's loop passes ``(n, 1)`` columns, which break a matvec written for flat vectors, and
    PyLops's keeps every result, which breaks one that reuses its buffer.
    """
    name = "rmatmat" if adjoint else "matmat"
    if is_a(source, "pylops.LinearOperator"):
        return False
    if not isinstance(source, LinearOperator):
        return callable(getattr(source, name, None))
    is_matrix = kind_of(type(source)) == "scipy.MatrixLinearOperator"
    if not (is_matrix or _own_method(source, f"_{name}")) or _lacks_callable(source, name):
        return False
    flips = operation_of(source) in ("Adjoint", "Transposed")
    return all(has_block_product(each, adjoint != flips) for each in operands_of(source))


def method_name(source: Any, name: str) -> str:
    """Return the method to call for `name`.

    SciPy's public wrapper is bypassed, because it reshapes a result and so hides a wrong shape.
    """
    wrapped = isinstance(source, LinearOperator) and not _own_method(source, name)
    return f"_{name}" if wrapped else name


def lacks_adjoint(source: Any) -> bool:
    """Say whether the operator plainly has no adjoint. Some show it only when called."""
    if is_a(source, "pylops.LinearOperator") and not _own_method(source, "_rmatvec"):
        return getattr(source, "Op", None) is None
    if operation_of(source) in ("Sum", "Product", "Scaled", "Power"):
        return any(map(lacks_adjoint, operands_of(source)))
    if _lacks_callable(source, "rmatvec"):
        return _lacks_callable(source, "rmatmat")
    return not (hasattr(source, "rmatvec") or hasattr(source, "rmatmat"))


def vector_entries(source: Any) -> int:
    """Return the total length of the input and output vectors of all operands in one matvec."""
    if operation_of(source) in ("Sum", "Product"):
        return sum(map(vector_entries, source.args))
    return int(sum(source.shape))


def dims_of(source: Any) -> tuple[int, ...] | None:
    """Return the grid that PyLops gives for `source`, or for any operand on as many unknowns."""
    dims = getattr(source, "dims", None) if is_a(source, "pylops.LinearOperator") else None
    # After `apply_columns` it is a bare integer.
    if dims is not None and np.size(dims) > 1 and math.prod(dims) == source.shape[1]:
        return tuple(map(int, dims))
    if isinstance(source, Operator):
        return source.grid
    alike = (each for each in operands_of(source) if each.shape[1] == source.shape[1])
    return next(filter(None, map(dims_of, alike)), None)


def raising_package(error: BaseException) -> str:
    """Return the package whose code raised `error`, to tell the user's own errors apart."""
    frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _from_entries(values: Any, indices: Array, shape: tuple[int, ...]) -> Any:
    """Return SciPy's sparse matrix, which cannot be in half precision."""
    values = to_numpy(values)
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    return sp.coo_array((values, tuple(indices)), shape)


def _from_bcoo(matrix: Any) -> Any:
    """Return JAX's sparse matrix as SciPy's. An index out of range marks padding."""
    indices, values = np.asarray(matrix.indices), np.asarray(matrix.data)
    kept = (indices < matrix.shape).all(axis=1)
    return _from_entries(values[kept], indices[kept].T, matrix.shape)


def tensor_entries(tensor: Any) -> tuple[Any, Array]:
    """Return a sparse matrix's values, as a flat tensor in its graph, and their coordinates."""
    if tensor.layout == sys.modules["torch"].sparse_csr and tensor.ndim == 2:
        # PyTorch cannot differentiate the conversion of a complex one.
        starts, columns = to_numpy(tensor.crow_indices()), to_numpy(tensor.col_indices())
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return tensor.values(), np.array([rows, columns])
    entries = tensor.to_sparse_coo().coalesce()
    values, outer = entries.values(), to_numpy(entries.indices())
    # Each value of a hybrid tensor is a dense slice.
    count = math.prod(values.shape[1:])
    inner = np.indices(values.shape[1:]).reshape(entries.dense_dim(), count)
    return values.flatten(), np.vstack([outer.repeat(count, axis=1), np.tile(inner, len(values))])


def _from_tensor(tensor: Any) -> Any:
    """Return PyTorch's dense or sparse matrix as NumPy's or SciPy's."""
    if tensor.layout == sys.modules["torch"].strided:
        return to_numpy(tensor)
    if tensor.ndim != 2:
        raise ValueError(f"Expected a 2-D matrix, not a tensor of shape {tuple(tensor.shape)}.")
    return _from_entries(*tensor_entries(tensor), tensor.shape)


def _wrapped_by_scipy(source: Any) -> Any:
    """Return PyLops's operator, if `source` is what SciPy's ``aslinearoperator`` makes of one."""
    forward, backward = (
        getattr(source, f"_CustomLinearOperator__{name}_impl") for name in ("matvec", "rmatvec")
    )
    owner: Any = getattr(forward, "__self__", None)
    if not (is_a(owner, "pylops.LinearOperator") and _lacks_callable(source, "matmat")):
        return None
    is_alike = (forward, backward, source.dtype) == (owner.matvec, owner.rmatvec, owner.dtype)
    return owner if is_alike and owner.clinear else None


def unwrap(source: Any) -> Any:
    """Return the matrix or operator that `source` merely wraps, or else `source` itself."""
    match "" if overrides_product(source) else kind_of(type(source)):
        case "scipy.MatrixLinearOperator" | "scipy._AdjointMatrixOperator":
            return unwrap(source.A)
        case "scipy._CustomLinearOperator" if (wrapped := _wrapped_by_scipy(source)) is not None:
            return unwrap(wrapped)
        case "operator_adapters.Expression":
            return unwrap(source.args[0])
        case "scipy.IdentityOperator":
            return sp.eye_array(source.shape[0])
        case "pylops.MatrixMult" if source.A.shape == source.shape:
            return unwrap(source.A)
        case "pylops.LinearOperator" | "pylops.Block" if hasattr(source, "Op"):
            return unwrap(source.Op) if getattr(source, "clinear", True) else source
        case "pylops.Zero":
            return sp.csr_array(source.shape)
        case "pylops.Diagonal" if isinstance(source.diag, np.ndarray):
            return sp.diags_array(np.broadcast_to(source.diag, source.dims).ravel() * 1.0)
        case "pylops.Identity" if source.dims == source.dimsd:
            return sp.eye_array(source.shape[0])
        case "xarray.DataArray" | "xarray.Variable":
            return unwrap(source.data)
        case "sparse.COO" | "sparse.GCXS" | "sparse.DOK" if source.ndim == 2:
            return source.asformat("coo").to_scipy_sparse()
        case "torch.Tensor" | "torch.Parameter":
            return _from_tensor(source.detach())
        case "jax.BCSR":
            return unwrap(source.to_bcoo())
        case "jax.BCOO" if source.ndim == 2:
            return _from_bcoo(source.update_layout(n_batch=0, n_dense=0))
    return source
