"""Dense matrices: one GEMM a product."""

from typing import Any

import numpy as np

from ._kernel_products.neighbours import around
from ._libraries import to_numpy
from ._origin import checksum
from ._protocol import Neighbourhoods, Operator, require_finite, require_numbers, resolution_of
from ._runtime import memory
from ._runtime.blocks import Array, empty_block, require_indices, require_order, require_rows
from ._runtime.compiled import allocating, compiled, inlined
from ._runtime.lanes import fitting, load, splat, store
from ._runtime.threads import in_parallel

#: The shape of a tile in the compiled product. The rows of the block that a tile multiplies stay in
#: the L2 cache.
_ROWS, _COLUMNS = 64, 2048
#: A matrix of fewer bytes than this stays in the cache, where BLAS beats the compiled product.
_CACHED = 1 << 23


@inlined
def _add_four_rows(
    i: int, left: int, lane: int, like: tuple[int, ...], matrix: Array, source: Array, out: Array
) -> None:
    (rows, columns), width = matrix.shape, source.shape[1]
    i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
    y0 = y1 = y2 = y3 = splat(0.0, like)
    for j in range(np.uint64(left), np.uint64(min(left + _COLUMNS, columns))):
        x = load(source, np.int64(j) * width + lane, like)
        y0 += matrix[i, j] * x
        y1 += matrix[i1, j] * x
        y2 += matrix[i2, j] * x
        y3 += matrix[i3, j] * x
    for k, y in enumerate((y0, y1, y2, y3)):
        at = (i + k) * width + lane
        store(out, at, load(out, at, like) + y)


@compiled
def _product(
    first: int, last: int, like: tuple[int, ...], matrix: Array, source: Array, out: Array
) -> None:
    """Add ``matrix @ source`` to `out`, which has three spare rows, in one pass over `matrix`."""
    rows, columns = matrix.shape
    for top in range(first * _ROWS, min(last * _ROWS, rows), _ROWS):
        for left in range(0, columns, _COLUMNS):
            for i in range(top, min(top + _ROWS, rows), 4):
                for lane in range(0, source.shape[1], len(like)):
                    _add_four_rows(i, left, lane, like, matrix, source, out)


@inlined
def _threshold(values: Array, count: int) -> float:
    """Bisect for a threshold that `count` of the `values` exceed. They lie in [0, 2)."""
    low, high = 0.0, 2.0
    for _ in range(24):
        middle, above = 0.5 * (low + high), 0
        for index in range(len(values)):
            above += values[index] > middle
        low, high = (middle, high) if above >= count else (low, middle)
    return low


@allocating
def _strongest(
    first: int, last: int, matrix: Array, top: int, rank: Array, scale: Array, out: Array
) -> None:
    size, count, groups = matrix.shape[1], out.shape[1], 256
    scores, peaks, best = np.zeros(size + groups), np.empty(groups), np.empty(count)
    for row in range(first, last):
        for column in range(size):
            weight = scale[top + row] * scale[column] * (rank[column] < rank[top + row])
            scores[column] = abs(matrix[row, column]) * weight
        # The maxima of groups of columns, found in a vectorized pass, rule out most of the row.
        peaks[:] = 0.0
        for start in range(0, size, groups):
            for group in range(np.uint64(groups)):
                score = scores[np.uint64(start) + group]
                peaks[group] = score if score > peaks[group] else peaks[group]
        best[:] = _threshold(peaks, count)
        for group in range(groups):
            for column in range(group, size if peaks[group] > best[-1] else 0, groups):
                if scores[column] > best[-1]:
                    place = count - 1
                    while place > 0 and best[place - 1] < scores[column]:
                        best[place], out[row, place] = best[place - 1], out[row, place - 1]
                        place -= 1
                    best[place], out[row, place] = scores[column], column


def strongest_before(panel: Array, top: int, ranks: Array, scales: Array, count: int) -> Array:
    """List the most strongly correlated columns of lower rank, for the rows from `top` on."""
    out = np.full((len(panel), count), -1)
    in_parallel(_strongest, len(panel), panel.size, panel, top, ranks, scales, out)
    return out


def inverse_roots(operator: Operator) -> Array:
    """Return the scaling that turns entries into correlations. It is zero where the diagonal is."""
    sizes = abs(np.asarray(operator.diagonal()))
    return np.where(sizes > 0, sizes, np.inf) ** -0.5


@compiled
def _gather(first: int, last: int, matrix: Array, indices: Array, out: Array) -> None:
    for item in range(first, last):
        for i in range(indices.shape[1]):
            for j in range(i + 1):
                out[item, i, j] = matrix[indices[item, i], indices[item, j]]


class Dense(Operator):
    """A finite two-dimensional array, contiguous in either order."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix.dtype, matrix.shape, 0.0025 * matrix.nbytes)
        self.matrix = matrix
        self.precision = resolution_of(matrix.dtype)
        self.narrowest = 16

    def _times(self, matrix: Array, block: Array) -> Array:
        require_rows(block, matrix.shape[1])
        if self.dtype.kind == "f" and block.dtype.kind == "c":
            return self._times(matrix, block.view(np.float64)).view(np.complex128)
        is_large = matrix.dtype == float and matrix.nbytes > _CACHED
        if is_large and matrix.flags.c_contiguous and block.shape[1] in (4, 8, 16):
            return self._streamed(matrix, block)
        # BLAS is faster with the thin factor on the left.
        product = block.T.astype(matrix.dtype, copy=False) @ matrix.T
        return np.ascontiguousarray(product.T, self.dtype)

    def _streamed(self, matrix: Array, block: Array) -> Array:
        """Multiply without BLAS, which repacks the matrix: too expensive for a thin block."""
        rows, width = len(matrix), block.shape[1]
        source, out = empty_block(*block.shape), empty_block(rows + 3, width)
        source[:], out[:] = block, 0.0
        tiles = -(-rows // _ROWS)
        in_parallel(_product, tiles, self.cost * width, fitting(4, width), matrix, source, out)
        return out[:rows]

    def apply(self, block: Array) -> Array:
        return self._times(self.stored(), block)

    def apply_adjoint(self, block: Array) -> Array:
        return self._times(self.stored().T, block.conj()).conj()

    def diagonal(self) -> Array:
        return self.stored().diagonal().astype(self.dtype)

    def stored(self) -> Array:
        if self.matrix.shape != self.shape:  # it may be the user's own array
            raise ValueError(
                f"The matrix was resized from {self.shape} to {self.matrix.shape} while in use. "
                "Call as_operator on it again."
            )
        return self.matrix

    def evaluate(self) -> Array:
        return self.stored().astype(self.dtype)

    def evaluate_rows(self, rows: slice | Array) -> Array:
        return self.stored()[rows].astype(self.dtype)

    def evaluation_cost(self) -> float:
        return float(self.matrix.size)

    def fingerprint(self) -> int:
        return checksum(self.stored())

    def is_triangular(self) -> bool:
        rows = range(len(self.matrix))
        is_lower = not any(self.matrix[i, i + 1 :].any() for i in rows)
        return is_lower or not any(self.matrix[i, :i].any() for i in rows)

    def neighbourhoods(self) -> Neighbourhoods | None:
        rows, columns = self.shape
        if rows != columns:
            return None
        if rows and self._located is not None:
            return around(self._located, self.submatrices)
        return Neighbourhoods(self._nearest, self.submatrices, 0.7 * self.cost / max(rows, 1))

    def _nearest(self, order: Array, count: int) -> Array:
        rows = self.stored() if self.matrix.flags.c_contiguous else self.stored().T
        require_order(order, len(rows), count)
        return strongest_before(rows, 0, np.argsort(order), inverse_roots(self), count)

    def submatrices(self, indices: Array) -> Array:
        require_indices(indices, self.shape[0])
        out = np.zeros((*indices.shape, indices.shape[1]), self.dtype)
        in_parallel(_gather, len(out), 2 * out.size, self.stored(), indices, out)
        return out


def from_array(array: Any) -> Dense:
    """Adapt anything that NumPy reads as a 2-D array, sharing its memory where possible."""
    if np.ma.is_masked(array):
        raise ValueError("The matrix has masked entries. Fill them first.")
    try:
        matrix = to_numpy(array)
    except ValueError as error:
        raise ValueError("The rows of the matrix must all have the same length.") from error
    if matrix.dtype == object and matrix.ndim == 2:
        matrix = np.array(matrix.tolist())  # mixed columns of a DataFrame, say
    if matrix.ndim == 0 and matrix.dtype.kind not in "biufc":
        raise TypeError(
            "Expected a matrix, a sparse matrix, or an operator with `shape` and `matvec` or `@`, "
            f"not {type(array).__name__}."
            + (" Wrap a function as LinearOperator((n, n), matvec=f)." if callable(array) else "")
        )
    require_numbers(matrix.dtype, "A matrix")
    if matrix.ndim != 2:
        raise ValueError(
            f"Expected a 2-D matrix, not a {matrix.ndim}-D array of shape {matrix.shape}. "
            "Pass a diagonal as scipy.sparse.diags_array(d), and a stack one matrix at a time."
        )
    resolution = resolution_of(matrix.dtype)
    dtype = np.dtype(np.complex128 if matrix.dtype.kind == "c" else np.float64)
    size = matrix.size * dtype.itemsize
    if matrix.dtype in (np.float32, np.complex64) and not memory.fits(size, share=0.5):
        dtype, size = matrix.dtype, matrix.nbytes  # a double-precision copy would not fit
    if matrix.dtype != dtype or not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
        memory.require(size, f"A contiguous {dtype} copy of the matrix", "Pass a LinearOperator.")
        matrix = matrix.astype(dtype, order="K")
    # Row sums find the NaNs and infinities in one threaded pass, with no mask of the whole matrix.
    with np.errstate(all="ignore"):
        suspect = ~np.isfinite(matrix @ np.ones(matrix.shape[1], dtype))
    for row in np.flatnonzero(suspect):
        require_finite(matrix[row], "the entries of the matrix")
    operator = Dense(matrix)
    operator.resolution = resolution
    return operator
