"""What we know of other libraries' operator and array classes.

Classes are matched exactly, by module and name: a subclass may multiply in any way it likes, and
no library need be imported. Whatever is not recognized takes the general route.
"""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ._protocol import Kronecker, Operator, Parts
from ._runtime.blocks import Array

#: The libraries whose `LinearOperator` classes are recognized.
_LIBRARIES = ("scipy", "pylops")
#: The classes that both libraries build for ``A + B``, ``A @ B``, ``c * A``, ``A**k``, ``A.H`` and
#: ``A.T``. Each holds its operands in ``args``.
_ALGEBRA = {
    f"{library}._{operation}LinearOperator": operation
    for library in _LIBRARIES
    for operation in ("Sum", "Product", "Scaled", "Power", "Adjoint", "Transposed")
}


def kind_of(cls: type) -> str:
    """Return the package and name of `cls` itself, not a base: ``"pylops.Kronecker"``, say."""
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


def operation_of(source: Any) -> str | None:
    """Return, say, ``"Sum"`` if `source` is what SciPy or PyLops makes of ``A + B``."""
    return _ALGEBRA.get(kind_of(type(source)))


def is_a(source: Any, kind: str) -> bool:
    """Say whether the class of `source`, or one of its bases, is of this `kind`."""
    return kind in map(kind_of, type(source).__mro__)


def _own_method(source: Any, name: str) -> bool:
    """Say whether something other than a library's base class defines the method."""
    if name in getattr(source, "__dict__", ()):  # some classes choose their methods when built
        return True
    owner = next((cls for cls in type(source).__mro__ if name in vars(cls)), None)
    return owner is not None and kind_of(owner) not in (
        f"{lib}.LinearOperator" for lib in _LIBRARIES
    )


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
    kind = kind_of(type(source))
    flips = operation_of(source) in ("Adjoint", "Transposed")
    operands = getattr(source, "args", ()) if kind.startswith("scipy.") else ()
    return (
        (_own_method(source, f"_{name}") or kind == "scipy.MatrixLinearOperator")
        and not _lacks_callable(source, name)
        and all(
            has_block_product(operand, adjoint != flips)
            for operand in operands
            if isinstance(operand, LinearOperator)
        )
    )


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
        return any(lacks_adjoint(arg) for arg in source.args if hasattr(arg, "matvec"))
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
    operands = source.args if operation_of(source) else ()
    alike = (each for each in operands if getattr(each, "shape", ())[1:] == source.shape[1:])
    return next(filter(None, map(dims_of, alike)), None)


def raising_package(error: BaseException) -> str:
    """Return the package whose code raised `error`, to tell the user's own errors apart."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
    return str(module).partition(".")[0]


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


def unwrap(source: Any) -> Any:
    """Return the matrix or operator that `source` merely wraps, or else `source` itself."""
    match kind_of(type(source)):
        case "scipy.MatrixLinearOperator" | "scipy._AdjointMatrixOperator":
            return unwrap(source.A)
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


def parts_of(source: Any) -> Parts | None:
    """Split a scalar multiple, a product, a Kronecker product or a block-diagonal operator."""
    size = source.shape[0]
    match kind_of(type(source)):
        case "scipy._ScaledLinearOperator" | "pylops._ScaledLinearOperator" if source.args[1] != 0:
            operand, factor = source.args
            positive = factor.imag == 0 and factor.real > 0
            constant = size * math.log(abs(factor))
            parts = Parts("scalar multiple", constant, [(1, operand)], bool(positive))
        case "scipy._ProductLinearOperator" | "pylops._ProductLinearOperator":
            parts = Parts("product", 0.0, [(1, factor) for factor in source.args], False)
        case "pylops.Kronecker":
            left, right = source.Op1, source.Op2
            terms = [(right.shape[0], left), (left.shape[0], right)]
            parts = Parts("Kronecker product", 0.0, terms, True)
        case "pylops.BlockDiag":
            parts = Parts("block diagonal", 0.0, [(1, block) for block in source.ops], True, True)
        case _:
            return None
    usable = all(
        part.shape[0] == part.shape[1] and getattr(part, "clinear", True) for _, part in parts.terms
    )
    return parts if usable else None


def _multiple_of_identity(source: Any) -> float | None:
    """Return c if `source` is ``c * I`` for a real c."""
    if operation_of(source) == "Scaled":
        operand, factor = source.args
        inner = _multiple_of_identity(operand)
        return None if inner is None or factor.imag else inner * float(factor.real)
    matrix = unwrap(source)
    if not sp.issparse(matrix):
        return None
    diagonal = matrix.diagonal()
    is_multiple = matrix.nnz == len(diagonal) and (diagonal == diagonal[0].real).all()
    return float(diagonal[0].real) if is_multiple and diagonal[0] else None


def kronecker_of(source: Any) -> Kronecker | None:
    """Recognize a real multiple of a Kronecker product, plus a real multiple of the identity."""
    match kind_of(type(source)):
        case "pylops.LinearOperator" if hasattr(source, "Op"):
            return kronecker_of(source.Op)
        case "pylops.Kronecker" if source.Op1.shape[0] == source.Op1.shape[1]:
            factors = []
            for operand in source.Op1, source.Op2:
                inner = kronecker_of(operand)
                is_plain = inner is not None and (inner.scale, inner.shift) == (1, 0)
                factors += inner.factors if inner and is_plain else [operand]
            return Kronecker(factors) if all(getattr(f, "clinear", True) for f in factors) else None
        case "scipy._ScaledLinearOperator" | "pylops._ScaledLinearOperator":
            operand, factor = source.args
            if not factor.imag and (form := kronecker_of(operand)):
                return Kronecker(form.factors, form.scale * factor.real, form.shift * factor.real)
        case "scipy._SumLinearOperator" | "pylops._SumLinearOperator":
            for one, other in source.args, source.args[::-1]:
                form = kronecker_of(one)
                if form and (shift := _multiple_of_identity(other)) is not None:
                    return form._replace(shift=form.shift + shift)
    return None
