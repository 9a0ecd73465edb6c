"""Solving with incomplete factors, on blocks of probes.

Substitution is serial down the rows, so each thread takes some of the columns, a vector register's
worth at a time, and works on its own compact copy of them.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import (
    CHUNK,
    Array,
    Operator,
    compiled,
    csr_arrays,
    empty_block,
    in_parallel,
    inlined,
    load,
    narrow_indices,
    require_alike,
    require_rows,
    row_times,
    splat,
    split_columns,
    store,
)

from ..._core import costs
from .crout import Triangle

#: The columns that are solved for together, which fill one cache line. Wider groups are no faster.
_LANES = 8
#: Below this size a narrower product is padded, which takes far less time than to compile for it.
_PADDED_ROWS = 100_000


@inlined
def _term(like: tuple[int, ...], triangle: Triangle, entry: int, block: Array) -> Any:
    row = np.int64(triangle.indices[np.uint64(entry)])
    return splat(triangle.values[np.uint64(entry + 1)], like) * load(block, row * len(like), like)


@inlined
def _backward(
    like: tuple[int, ...], triangle: Triangle, source: Array, first: int, out: Array
) -> None:
    """Solve with the upper triangle, for the columns of `source` from `first` on."""
    pointers, diagonal = triangle.pointers, triangle.diagonal
    lanes, width = len(like), source.shape[1]
    for row in range(len(diagonal) - 1, -1, -1):
        # Four sums, so that a long row does not wait on each addition in turn.
        a, b = load(source, row * width + first, like), splat(0.0, like)
        c = d = b
        # Reading the entries backwards too makes one descending stream, which the processor
        # prefetches.
        start, entry = pointers[row], pointers[row + 1] - 4
        while entry - 6 >= start:
            a -= _term(like, triangle, entry, out)
            b -= _term(like, triangle, entry - 2, out)
            c -= _term(like, triangle, entry - 4, out)
            d -= _term(like, triangle, entry - 6, out)
            entry -= 8
        while entry >= start:
            a -= _term(like, triangle, entry, out)
            entry -= 2
        store(out, row * lanes, ((a + b) + (c + d)) * splat(1 / diagonal[row], like))


@inlined
def _forward(like: tuple[int, ...], triangle: Triangle, row: int, work: Array) -> Any:
    """Finish `row` of a solve with the lower triangle, and eliminate it from the later rows."""
    pointers, indices, values, diagonal = triangle
    x = load(work, row * len(like), like) * splat(1 / diagonal[row], like)
    entry, end = pointers[row], pointers[row + 1] - 2
    while entry < end:
        at = np.int64(indices[np.uint64(entry)]) * len(like)
        store(work, at, load(work, at, like) - splat(values[np.uint64(entry + 1)], like) * x)
        entry += 2
    return x


@compiled
def _preconditioned_product(
    like: tuple[int, ...],
    first: int,
    factors: tuple[Triangle, tuple[Array, ...], Triangle],
    blocks: tuple[Array, Array, Array],
    weights: Array,
    sums: Array,
    work: tuple[Array, Array],
) -> None:
    """Set ``target = a * target + b * inv(L) @ A @ inv(U) @ source`` in columns from `first` on.

    The `weights` are a and b. `sums` receives each new column's inner product with `other`. If
    it is empty, L is the identity, and the product simply replaces those columns of `target`.
    """
    (lower, csr, upper), (target, source, other), (solved, product) = factors, blocks, work
    size, width = target.shape
    _backward(like, upper, source, first, solved)
    if not len(sums):
        for row in range(size):
            store(target, row * width + first, row_times(row, like, solved, csr))
        return
    for row in range(size):
        store(product, row * len(like), row_times(row, like, solved, csr))
    keep, add = load(weights, first, like), load(weights, width + first, like)
    total = splat(0.0, like)
    for start in range(0, size, CHUNK):
        partial = splat(0.0, like)
        for row in range(start, min(start + CHUNK, size)):
            at = row * width + first
            new = keep * load(target, at, like) + add * _forward(like, lower, row, product)
            store(target, at, new)
            partial += new * load(other, at, like)
        total += partial
    store(sums, first, total)


class Substituted(Operator):
    """``inv(L) @ A @ inv(U)`` for a real CSR array A."""

    narrowest = 2 * _LANES

    def __init__(self, lower: Triangle, matrix: Any, upper: Triangle) -> None:
        entries = lower.entries + upper.entries + matrix.nnz
        cost = costs.SUBSTITUTION_ENTRY * entries + costs.SUBSTITUTION_ROW * matrix.shape[0]
        super().__init__(float, matrix.shape, cost)
        self.lower, self.matrix, self.upper = lower, matrix, upper
        self._spare: list[tuple[Array, Array]] = []

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_spare": []}

    @cached_property
    def _adjoint_matrix(self) -> Any:
        return self.matrix if self.lower is self.upper else sp.csr_array(self.matrix.T)

    def accumulate(
        self, target: Array, source: Array, weights: Array, other: Array, adjoint: bool = False
    ) -> Array:
        sums = np.empty(target.shape[1])
        self._sweep((target, source, other), weights, sums, adjoint)
        return sums

    def _sweep(
        self, blocks: tuple[Array, Array, Array], weights: Array, sums: Array, adjoint: bool
    ) -> None:
        size, width = blocks[0].shape
        require_alike(blocks, weights)
        for block in blocks:
            require_rows(block, self.shape[0])
        factors = self.lower, csr_arrays(self.matrix), self.upper
        if adjoint:
            factors = self.upper, csr_arrays(self._adjoint_matrix), self.lower
        groups = list(split_columns(width, _LANES))
        weights = np.ascontiguousarray(weights, float)

        def task(start: int, stop: int) -> None:
            # Work space is kept between products, because new memory costs page faults.
            try:
                work = self._spare.pop()
            except IndexError:
                work = empty_block(size, _LANES), empty_block(size, _LANES)
            for group in groups[start:stop]:
                like = (0,) * (group.stop - group.start)
                _preconditioned_product(like, group.start, factors, blocks, weights, sums, work)
            self._spare.append(work)

        in_parallel(task, len(groups), self.cost * width)

    def _product(self, block: Array, adjoint: bool) -> Array:
        if (width := block.shape[1]) < _LANES and len(block) < _PADDED_ROWS:
            padded = np.pad(block, [(0, 0), (0, _LANES - width)])
            return self._product(padded, adjoint)[:, :width].copy()
        out = empty_block(*block.shape)
        out.fill(0.0)
        self.accumulate(out, block, np.outer([0.0, 1.0], np.ones(block.shape[1])), out, adjoint)
        return out

    def apply(self, block: Array) -> Array:
        return self._product(block, adjoint=False)

    def apply_adjoint(self, block: Array) -> Array:
        return self._product(block, adjoint=True)


class _TimesInverse(Substituted):
    """The same where L is the identity, which spares a product two passes over its result."""

    def apply(self, block: Array) -> Array:
        out = empty_block(*block.shape)
        self._sweep((out, block, out), np.zeros((2, block.shape[1])), np.empty(0), False)
        return out


def times_inverse(matrix: Any, upper: Triangle) -> Operator:
    """Return ``matrix @ inv(U)``."""
    size = matrix.shape[0]
    nothing = np.zeros(2 * size, np.uint32)
    identity = Triangle(2 * np.arange(size + 1), nothing, nothing.view(np.float32), np.ones(size))
    return _TimesInverse(identity, narrow_indices(matrix), upper)
