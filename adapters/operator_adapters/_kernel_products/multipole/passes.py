"""The compiled passes of the fast product. Each is built on one small matrix product."""

from typing import Any

import numpy as np

from ..._csr import row_times
from ..._runtime.blocks import Array, empty_block, require_rows
from ..._runtime.compiled import compiled, inlined, with_space
from ..._runtime.lanes import fitting, load, splat, store
from ..._runtime.threads import in_parallel
from ..tiles import TILE, Profile, padded, write_entries
from .expansions import GROUP

#: Every product takes this many columns. Fewer would save little, because evaluating the kernel's
#: entries dominates the cost.
WIDTH = 16
_LIKE, _PART = (0,) * WIDTH, fitting(GROUP, WIDTH)


@inlined
def _add_product(matrix: Array, view: Any, source: Any, target: Any) -> None:
    """Add a small `matrix` times some rows of a block to some rows of another, four at a time.

    `view` is the flat index of the first entry of `matrix`, then its row and column strides. Up to
    three further rows of it are read. `source` and `target` are each a block, its first row and
    the number of its rows.
    """
    (start, down, across), (block, left, count), (out, top, height) = view, source, target
    for first in range(0, height, GROUP):
        for lane in range(0, WIDTH, len(_PART)):
            at = start + first * down
            y0 = y1 = y2 = y3 = splat(0.0, _PART)
            for row in range(left, left + count):
                x = load(block, row * WIDTH + lane, _PART)
                y0 += matrix[np.uint64(at)] * x
                y1 += matrix[np.uint64(at + down)] * x
                y2 += matrix[np.uint64(at + 2 * down)] * x
                y3 += matrix[np.uint64(at + 3 * down)] * x
                at += across
            for row in range(first, min(first + GROUP, height)):
                to = (top + row) * WIDTH + lane
                store(out, to, load(out, to, _PART) + y0)
                y0, y1, y2 = y1, y2, y3


@compiled
def _add_direct(
    first: int,
    last: int,
    jobs: Array,
    spans: Array,
    points: Array,
    profile: Profile,
    source: Array,
    out: Array,
    entries: Array,
) -> None:
    """For each job, add its span of rows times its `spans` of columns, entry by entry."""
    for job in range(first, last):
        for span in range(jobs[job, 2], jobs[job, 3]):
            for left in range(spans[span, 0], spans[span, 1], TILE):
                count = min(TILE, spans[span, 1] - left)
                for top in range(jobs[job, 0], jobs[job, 1], GROUP):
                    height = min(GROUP, jobs[job, 1] - top)
                    for row in range(height):
                        write_entries(points, top + row, left, count, profile, entries, row * TILE)
                    _add_product(entries, (0, TILE, 1), (source, left, count), (out, top, height))


add_direct = with_space(_add_direct, (GROUP * TILE,))


def rectangular_product(targets: Array, sources: Array, profile: Profile, block: Array) -> Array:
    """Multiply a real `block` by the exact kernel, with a row for each of `targets`."""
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


@compiled
def at_points(
    first: int,
    last: int,
    leaves: Array,
    coordinates: Array,
    indices: Array,
    terms: Array,
    block: Array,
    upwards: bool,
    powers: Array,
    values: Array,
) -> None:
    """Add each leaf's rows of `block` to its moments if `upwards`, or else evaluate its weights."""
    (rank, dimensions), degrees, size = indices.shape, powers.shape[1], coordinates.shape[1]
    for leaf in range(first, last):
        top = leaves[leaf, 2] * rank
        for start in range(leaves[leaf, 0], leaves[leaf, 1], WIDTH):
            count = min(WIDTH, leaves[leaf, 1] - start)
            for axis in range(dimensions):
                x = now = load(coordinates, axis * size + start, _LIKE)
                before = splat(1.0, _LIKE)
                store(powers, axis * degrees * WIDTH, before)
                for degree in range(1, degrees):
                    store(powers, (axis * degrees + degree) * WIDTH, now)
                    before, now = now, (x + x) * now - before
            for term in range(rank):
                value = load(powers, indices[term, 0] * WIDTH, _LIKE)
                for axis in range(1, dimensions):
                    value *= load(powers, (axis * degrees + indices[term, axis]) * WIDTH, _LIKE)
                store(values, term * WIDTH, value)
            if upwards:
                _add_product(values, (0, WIDTH, 1), (block, start, count), (terms, top, rank))
            else:
                _add_product(values, (0, 1, WIDTH), (terms, top, rank), (block, start, count))


@compiled
def shift_terms(
    first: int, last: int, links: Array, csr: tuple[Array, ...], source: Array, out: Array
) -> None:
    """Set each box's terms to the sum of the shifted terms of its children, or of its parent.

    `links` has a column for each position of a child, which holds a box of `source` or -1.
    """
    rank = out.shape[1]
    for box in range(first, last):
        for term in range(rank):
            store(out, (box * rank + term) * WIDTH, splat(0.0, _LIKE))
        for code in range(links.shape[1]):
            if links[box, code] >= 0:
                terms = source[links[box, code]]
                for term in range(rank):
                    at = (box * rank + term) * WIDTH
                    more = row_times(code * rank + term, _LIKE, terms, csr)
                    store(out, at, load(out, at, _LIKE) + more)


@compiled
def translate(
    first: int,
    last: int,
    batches: Array,
    pairs: Array,
    lengths: Array,
    coefficients: Array,
    moments: Array,
    weights: Array,
    rank: int,
) -> None:
    """Add each pair's coefficients times its source's moments to its target's weights."""
    for batch in range(first, last):
        for pair in range(batches[batch, 0], batches[batch, 1]):
            target, source, order = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
            at, stored = np.int64(pairs[pair, 3]), pairs[pair, 4]
            for group in range(lengths[order, 0] // GROUP):
                columns = moments, source * rank, np.int64(lengths[order, group])
                rows = weights, target * rank + group * GROUP, GROUP
                _add_product(coefficients, (at, 1, GROUP), columns, rows)
                at += GROUP * lengths[stored, group]


@compiled
def gather(first: int, last: int, order: Array, block: Array, left: int, work: Any) -> None:
    """Copy the columns from `left` on into the tree's order, and clear the sums."""
    source, sums = work
    for row in range(first, last):
        for lane in range(WIDTH):
            is_there = left + lane < block.shape[1]
            source[row, lane] = block[order[row], left + lane] if is_there else 0.0
        store(sums, row * WIDTH, splat(0.0, _LIKE))


@compiled
def scatter(
    first: int, last: int, order: Array, noise: Array, work: Any, left: int, out: Array
) -> None:
    """Write the sums plus ``noise * source`` to `out`, in the user's order of the points."""
    source, sums = work
    for row in range(first, last):
        for lane in range(min(WIDTH, out.shape[1] - left)):
            out[order[row], left + lane] = sums[row, lane] + noise[row] * source[row, lane]
