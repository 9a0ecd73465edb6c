"""Sparse matrices, with the CSR product fused into the Lanczos step."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._combine import combine
from ._csr import (
    bandwidths,
    csr_arrays,
    inverse_permutation,
    is_local,
    local_order,
    row_times,
    scale_entries,
)
from ._origin import checksum
from ._protocol import Assembly, Operator, require_finite, require_numbers, resolution_of
from ._runtime import memory
from ._runtime.blocks import Array, by_columns, empty_block, require_rows
from ._runtime.compiled import compiled
from ._runtime.lanes import store
from ._runtime.threads import in_parallel

#: Blocks with fewer rows than this stay in the cache, so improving locality gains nothing.
_CACHED_ROWS = 50_000


@compiled
def _product(
    first: int, last: int, like: tuple[int, ...], out: Array, source: Array, csr: tuple[Array, ...]
) -> None:
    """Write rows `first` to `last` of ``A @ source``. ``len(like)`` is the block's width."""
    for row in range(first, last):
        store(out, row * len(like), row_times(row, like, source, csr))


class Sparse(Operator):
    """A well-formed CSR array of float64 or complex128, without duplicate entries."""

    #: The checksums of the column indices and of the values at the last `refresh`.
    _checksums: tuple[int, int] | None = None

    def __init__(self, matrix: Any) -> None:
        cost = 0.2 * matrix.nnz + 0.2 * matrix.shape[0]
        super().__init__(matrix.dtype, matrix.shape, cost if matrix.dtype == float else 4 * cost)
        self.matrix = matrix
        self._csr = csr_arrays(matrix)
        self.narrowest = 4

    def __reduce__(self) -> tuple[Any, ...]:
        names = "resolution", "_grid", "_located"
        return Sparse, (self.matrix,), {name: getattr(self, name) for name in names}

    def fingerprint(self) -> tuple[int, int]:
        return checksum(self.matrix.indices), checksum(self.matrix.data)

    def refresh(self) -> None:
        self._require_unchanged()
        before, now = self._checksums, self.fingerprint()
        if now == before:
            return
        if before is not None and now[0] != before[0]:
            raise ValueError(
                "The sparse matrix's pattern was changed in place after it was adapted, as "
                "eliminate_zeros does. Pass the matrix itself, or adapt it again."
            )
        for copy_of_entries in "_transposed", "_reordered", "_diagonal":
            self.__dict__.pop(copy_of_entries, None)
        require_finite(self.matrix.data, "the entries of the matrix")
        self._checksums = now

    @cached_property
    def _transposed(self) -> "Sparse":
        return Sparse(self.matrix.T.conj(copy=False).tocsr())

    def adjoint_operator(self) -> "Sparse":
        """Return the adjoint, which reuses this operator's entries for its own adjoint products."""
        adjoint = Sparse(self.matrix.T.conj(copy=False).tocsr())
        adjoint._transposed = self
        return adjoint

    def apply(self, block: Array) -> Array:
        require_rows(block, self.shape[1])
        return by_columns(self._apply_compiled, block)

    def _apply_compiled(self, block: Array) -> Array:
        rows, width = self.shape[0], block.shape[1]
        out = empty_block(rows, width, self.dtype)
        lanes = out.view(np.float64), block.astype(self.dtype, copy=False).view(np.float64)
        in_parallel(_product, rows, self.cost * width, (0,) * lanes[0].shape[1], *lanes, self._csr)
        return out

    @property
    def _may_transpose(self) -> bool:
        size = self.matrix.data.nbytes + self.matrix.indices.nbytes
        return "_transposed" in vars(self) or memory.fits(size, share=0.5)

    def apply_adjoint(self, block: Array) -> Array:
        if self._may_transpose:
            return self._transposed.apply(block)
        # SciPy reads the rows as columns, which is slower but needs no copy.
        return np.ascontiguousarray((self.matrix.T @ block.conj()).conj())

    def accumulate(
        self, target: Array, source: Array, weights: Array, other: Array, adjoint: bool = False
    ) -> Array:
        if not np.can_cast(self.dtype, target.dtype) or (adjoint and not self._may_transpose):
            return super().accumulate(target, source, weights, other, adjoint)
        return combine(target, source, weights, other, self._transposed if adjoint else self)

    def reordered(self) -> tuple[Array, Operator] | None:
        return self._reordered

    @cached_property
    def _reordered(self) -> tuple[Array, Operator] | None:
        matrix = self.matrix
        if self.shape[0] < _CACHED_ROWS or not memory.fits(6 * matrix.data.nbytes, share=0.3):
            return None
        if (order := local_order(matrix)) is None:
            return None
        if not is_local(matrix, places := inverse_permutation(order)):
            return None  # the graph has no small separators
        rows = matrix[order]
        moved = sp.csr_array((rows.data, places[rows.indices], rows.indptr), self.shape)
        moved.sort_indices()
        return order, Sparse(moved)

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        return self.matrix.diagonal()

    def stored(self) -> Any:
        return self.matrix

    def assembly(self) -> Assembly:
        matrix = self.matrix
        columns = np.zeros(matrix.shape[1])
        np.add.at(columns, matrix.indices, 1.0)  # unlike bincount, this does not copy the indices
        return Assembly(np.diff(matrix.indptr).astype(float), columns, 0.0, lambda _: matrix)

    def submatrices(self, indices: Array) -> Array:
        if not self.is_diagonal():
            rows, columns = np.broadcast_arrays(indices[:, :, None], indices[:, None, :])
            return np.reshape(self.matrix[rows.ravel(), columns.ravel()], rows.shape)
        # The matrix is diagonal, as a derivative by the noise variance is, so skip the indexing.
        out = np.zeros((*indices.shape, indices.shape[1]), self.dtype)
        np.einsum("ijj->ij", out)[:] = self._diagonal[indices]
        return out

    def sparse_factors(self) -> list[Any]:
        return [self.matrix]

    def evaluate(self) -> Array:
        return self.matrix.toarray()

    def is_diagonal(self) -> bool:
        is_thin = self.matrix.nnz <= self.shape[0] == self.shape[1]
        return is_thin and np.count_nonzero(self.matrix.data) == np.count_nonzero(self._diagonal)

    def is_triangular(self) -> bool:
        # One row nearly always settles it, and spares a pass over all the entries.
        row, pointers = self.shape[0] // 2, self.matrix.indptr
        columns = self.matrix.indices[pointers[row] : pointers[min(row + 1, self.shape[0])]]
        values = self.matrix.data[pointers[row] :][: len(columns)]
        is_mixed = values[columns < row].any() and values[columns > row].any()
        return not is_mixed and 0 in bandwidths(self.matrix)

    def scaled(self, rows: Array, columns: Array) -> "Sparse | None":
        if not memory.fits(3 * self.matrix.data.nbytes):
            return None
        return Sparse(scale_entries(self.matrix, rows, columns))


def selection(rows: Array, size: int) -> Sparse:
    """Return some `rows` of the identity of this `size`. They may repeat."""
    arrays = np.ones(len(rows)), rows, np.arange(len(rows) + 1)
    return Sparse(sp.csr_array(arrays, (len(rows), size)))


def _require_well_formed(matrix: Any) -> None:
    """Check the index arrays, which SciPy's conversions and our kernels both follow blindly."""

    def within(indices: Array, bound: int) -> bool:
        return indices.size == 0 or bool(indices.min() >= 0 and indices.max() < bound)

    valid = True
    if matrix.format == "coo":
        valid = all(
            len(indices) == len(matrix.data) and within(indices, bound)
            for indices, bound in zip((matrix.row, matrix.col), matrix.shape, strict=True)
        )
    elif matrix.format in ("csr", "csc", "bsr"):
        shape = np.floor_divide(matrix.shape, getattr(matrix, "blocksize", 1))
        major, minor = shape[::-1] if matrix.format == "csc" else shape
        pointers = matrix.indptr
        valid = (
            pointers.shape == (major + 1,)
            and pointers[0] == 0
            and pointers[-1] <= min(len(matrix.indices), len(matrix.data))
            and bool((pointers[1:] >= pointers[:-1]).all())
            and within(matrix.indices[: pointers[-1]], minor)
        )
    if not valid:
        raise ValueError(
            f"The sparse {matrix.format.upper()} matrix is malformed: its indices are out of range "
            f"for the shape {matrix.shape}, or do not match its data. Build it again from triplets."
        )


def from_sparse(matrix: Any) -> Sparse:
    """Adapt a SciPy sparse array or matrix of any format, sharing its memory where possible."""
    require_numbers(matrix.dtype, "A sparse matrix")
    _require_well_formed(matrix)
    dtype = np.complex128 if matrix.dtype.kind == "c" else np.float64
    if not (matrix.format == "csr" and matrix.dtype == dtype):
        size, remedy = matrix.nnz * (dtype().itemsize + 4), f"Pass a csr_array of {dtype.__name__}."
        memory.require(size, "A copy of the sparse matrix", remedy)
    converted = matrix.tocsr()
    if converted is not matrix:
        _require_well_formed(converted)
    count = converted.indptr[-1]
    # The row pointers are not shared, because the input's `resize` rewrites them in place.
    arrays = converted.data[:count], converted.indices[:count], converted.indptr.copy()
    csr = sp.csr_array(tuple(map(np.ascontiguousarray, arrays)), converted.shape)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    csr = csr.astype(dtype, copy=False)
    operator = Sparse(csr)
    operator.refresh()
    operator.resolution = resolution_of(matrix.dtype)
    return operator
