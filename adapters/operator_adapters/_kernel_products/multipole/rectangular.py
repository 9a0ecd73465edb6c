"""Exact products with the kernel between two sets of points."""

import numpy as np

from ..._runtime.blocks import Array, empty_block, require_rows
from ..._runtime.threads import in_parallel
from ..tiles import TILE, Profile
from .passes import WIDTH, add_direct, padded


def rectangular_product(targets: Array, sources: Array, profile: Profile, block: Array) -> Array:
    """Multiply a real `block` by the matrix with a row for each of `targets`."""
    count, size = len(targets), len(sources)
    require_rows(block, size)
    # The compiled pass numbers the rows and the columns in one list of points.
    points = padded(np.r_[sources, targets])
    tops = size + np.arange(0, count, TILE)
    jobs = np.c_[tops, np.minimum(tops + TILE, size + count), 0 * tops, 0 * tops + 1]
    source, sums = empty_block(size, WIDTH), np.zeros((size + count, WIDTH))
    out, spans = np.empty((count, block.shape[1])), np.array([[0, size]])
    for left in range(0, block.shape[1], WIDTH):
        columns = block[:, left : left + WIDTH]
        width = columns.shape[1]
        source[:, :width], source[:, width:], sums[size:] = columns, 0.0, 0.0
        in_parallel(add_direct, len(jobs), size * count, jobs, spans, points, profile, source, sums)
        out[:, left : left + width] = sums[size:, :width]
    return out
