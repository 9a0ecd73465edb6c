"""The core of a Lanczos step: a weighted sum of two blocks and its inner products, in one pass."""

from typing import Any

import numpy as np

from ._csr import row_times
from ._runtime.blocks import CHUNK, RUN, Array, as_lanes, require_alike, require_rows, sum_chunks
from ._runtime.compiled import compiled
from ._runtime.lanes import load, splat, store
from ._runtime.threads import in_parallel


@compiled
def _combine(
    first: int, last: int, like: tuple[int, ...], weights: Array, blocks: Any, csr: Any, sums: Array
) -> None:
    """Do `combine` on some chunks of rows. ``len(like)`` is the block's width.

    Each chunk has its own inner products in `sums`, so they do not depend on the thread count.
    """
    (target, source, other), width = blocks, len(like)
    keep, add = load(weights, 0, like), load(weights, width, like)
    for chunk in range(first, last):
        total = splat(0.0, like)
        for run in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(target)), RUN):
            partial = splat(0.0, like)
            for row in range(run, min(run + RUN, len(target))):
                at = row * width
                old = keep * load(target, at, like)
                # Numba settles this test when it compiles, from the type of `csr`.
                term = load(source, at, like) if csr is None else row_times(row, like, source, csr)
                new = old + add * term
                store(target, at, new)
                partial += new * load(other, at, like)
            total += partial
        store(sums, chunk * width, total)


def combine(
    target: Array, source: Array, weights: Array, other: Array, sparse: Any = None
) -> Array:
    """Set ``target = weights[0] * target + weights[1] * source``, column by column.

    Return the real part of each new column's inner product with that column of `other`. Given a
    `Sparse` operator, ``sparse @ source`` takes the place of `source` without being stored.
    """
    rows, columns = (len(target),) * 2 if sparse is None else sparse.shape
    for block, length in (target, rows), (source, columns), (other, rows):
        require_rows(block, length)
    require_alike((target, source, other), weights)
    csr, cost = (None, 0.4 * rows) if sparse is None else (sparse._csr, sparse.cost)
    weights, blocks = as_lanes(weights, (target, source, other))
    width, lanes = target.shape[1], weights.shape[1]
    sums = np.empty((-(-rows // CHUNK), lanes))
    in_parallel(_combine, len(sums), cost * width, (0,) * lanes, weights, blocks, csr, sums)
    return sum_chunks(sums, width)
