"""Blocks of vectors, and what the compiled passes over them share.

A block is a C-contiguous ``(n, width)`` array of float64 or complex128. The passes want
`width` to be a power of two. Their coefficients are real, so they treat a complex block as a
real one of twice the width.

Compiled code checks no bounds, so the function that hands it an array checks the shape first.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

#: The rows in a run and in a chunk. A sum over rows goes first over each run, then over the runs of
#: a chunk, then over the chunks. This order does not depend on the thread count, and the short
#: stages keep the rounding error to a few units in the last place.
RUN, CHUNK = 32, 1024
#: The most columns that go through a compiled pass at once.
WIDEST = 64
#: Norms between this and its reciprocal lose nothing to overflow or underflow.
_SQUARABLE = 1e100


def empty_block(rows: int, width: int, dtype: DTypeLike = np.float64) -> Array:
    """Allocate a block that starts on a cache line, so that no vector load straddles two."""
    size = rows * width * np.dtype(dtype).itemsize
    if size < 1 << 16:
        return np.empty((rows, width), dtype)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(rows, width)


def unit_columns(rows: int, indices: Array, dtype: DTypeLike = np.float64) -> Array:
    """Return the columns `indices` of the identity."""
    units = np.zeros((rows, len(indices)), dtype)
    units[indices, np.arange(len(indices))] = 1.0
    return units


def spread_indices(size: int, count: int, rng: np.random.Generator) -> Array:
    """Pick one index from each of `count` equal ranges, so that no region or field is missed."""
    return ((np.arange(count) + rng.random(count)) * size / count).astype(int)


def require_rows(block: Array, rows: int) -> None:
    """Raise ValueError unless `block` is two-dimensional and has this many rows."""
    if block.ndim != 2 or len(block) != rows:
        raise ValueError(
            f"Dimension mismatch: expected an array of shape ({rows}, k), not {block.shape}."
        )


def require_indices(indices: Array, size: int) -> None:
    """Raise ValueError unless `indices` is a table of row numbers, with -1 for none."""
    is_table = indices.ndim == 2 and indices.dtype.kind in "iu"
    if not is_table or indices.min(initial=0) < -1 or indices.max(initial=0) >= size:
        raise ValueError(f"Expected a 2-D array of integers from -1 to {size - 1}.")


def require_order(order: Array, size: int, count: int) -> None:
    """Raise ValueError unless `order` is a permutation, and the neighbour `count` is positive."""
    is_order = order.dtype.kind in "iu" and np.array_equal(np.sort(order), np.arange(size))
    if not is_order or count < 1:
        raise ValueError(f"Expected an order of {size} rows, and a positive count of neighbours.")


def split_columns(count: int, widest: int = WIDEST) -> Iterator[slice]:
    """Cover ``range(count)`` with slices whose lengths are powers of two, at most `widest`."""
    start = 0
    while start < count:
        width = 1 << (min(count - start, widest).bit_length() - 1)
        yield slice(start, start + width)
        start += width


def by_columns(product: Callable[[Array], Array], block: Array, widest: int = WIDEST) -> Array:
    """Apply `product`, which needs a width that is a power of two, to a block of any width."""
    parts = [
        product(np.ascontiguousarray(block[:, columns]))
        for columns in split_columns(block.shape[1], widest)
    ]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def require_alike(blocks: tuple[Array, ...], weights: Array) -> None:
    """Raise ValueError unless the blocks have one type and width, which `weights` matches."""
    width, dtype = blocks[0].shape[1], blocks[0].dtype
    for block in blocks:
        if block.shape[1:] != (width,) or block.dtype != dtype or not block.flags.c_contiguous:
            raise ValueError(f"Every block must be C-contiguous, with {width} columns of {dtype}.")
    if dtype not in (np.float64, np.complex128) or not blocks[0].flags.writeable:
        raise ValueError("The target must be a writable array of float64 or complex128.")
    if weights.shape != (2, width):
        raise ValueError(f"The weights must have shape {(2, width)}, not {weights.shape}.")


def as_lanes(weights: Array, blocks: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
    """Return complex `blocks` as real ones of twice the width, with the `weights` to match."""
    if blocks[0].dtype.kind != "c":
        return weights, blocks
    return weights.repeat(2, axis=1), tuple(block.view(np.float64) for block in blocks)


def sum_chunks(sums: Array, width: int) -> Array:
    """Sum over the chunks (first axis), and over a complex column's two lanes (last axis)."""
    # NumPy sums pairwise only along the last axis.
    total = sums[0] if len(sums) == 1 else np.moveaxis(sums, 0, -1).copy().sum(axis=-1)
    return total if total.shape[-1] == width else total[..., ::2] + total[..., 1::2]


def column_dots(left: Array, right: Array) -> Array:
    """Return the real part of the inner product of each pair of columns."""
    return np.einsum("ij,ij->j", left.conj(), right).real


def _norm(values: Array, axis: int | None) -> Any:
    if axis is not None:
        return np.linalg.norm(values, axis=axis)
    # NumPy's norm would wake its BLAS threads, whose spinning slows SciPy's LAPACK tenfold.
    flat = np.ravel(values, "K").astype(np.result_type(values, float), copy=False).view(float)
    return np.sqrt(np.einsum("i,i", flat, flat))


def safe_norm(values: Array, axis: int | None = None) -> Any:
    """Return the 2-norm, of all `values` or along `axis`, without overflow or underflow."""
    with np.errstate(all="ignore"):
        norms = _norm(values, axis)
        if _SQUARABLE**-1 < norms.max() < _SQUARABLE:
            return norms
        unit = abs(values).max()
        return unit * _norm(values / unit, axis) if 0 < unit < np.inf else norms
