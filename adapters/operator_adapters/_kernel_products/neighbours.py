"""Orders of points in space, and each point's nearest neighbours among those before it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._protocol import Neighbourhoods
from .._runtime.blocks import Array, require_order
from .._runtime.compiled import compiled, inlined
from .._runtime.threads import in_parallel

#: The most points in a leaf of the search tree.
_LEAF = 24
#: Points that still share a box after this many halvings are treated as coincident.
_DEEPEST = 60
#: In more dimensions than this, an order from coarse to fine is no better than a random one.
_SPATIAL = 3


@compiled
def _spread(
    places: Array, order: Array, ranks: Array, pending: Array, middles: Array, work: Array
) -> None:
    """Walk a tree of boxes, and let each box that has no point yet choose one near its middle.

    Sorts `order` along the tree, and gives each point a rank by its box's depth and position. The
    boxes to visit are a stack, which starts with the root. Each has a row of `pending`, with its
    start, stop, depth and position, and one of `middles`.
    """
    dimensions, members, codes = places.shape[1], work[0], work[1]
    children, count, middle = 1 << dimensions, 1, middles[-1]
    while count:
        count -= 1
        start, depth, code = pending[count, 0], pending[count, 2], pending[count, 3]
        size, nearest, least, is_chosen = pending[count, 1] - start, 0, np.inf, False
        for axis in range(dimensions):
            middle[axis] = middles[count, axis]
        for place in range(size):
            point, distance, codes[place] = order[start + place], 0.0, 0
            members[place] = point
            for axis in range(dimensions):
                step = places[point, axis] - middle[axis]
                codes[place] += (step >= 0) << axis
                distance += step * step
            is_chosen |= ranks[point] >= 0
            if distance < least:
                nearest, least = point, distance
        if not is_chosen:
            ranks[nearest] = depth * children + code
        if size == 1 or depth == _DEEPEST:
            continue
        for child in range(children):
            stop = start
            for place in range(size):
                if codes[place] == child:
                    order[stop] = members[place]
                    stop += 1
            if stop > start:
                for axis in range(dimensions):
                    middles[count, axis] = middle[axis] + ((child >> axis & 1) - 0.5) / (2 << depth)
                pending[count, 0], pending[count, 1] = start, stop
                pending[count, 2], pending[count, 3] = depth + 1, child
                count += 1
            start = stop


def coarse_to_fine(points: Array) -> tuple[Array, Array]:
    """Return a coarse-to-fine order of the points, and the half of space that each lies in.

    Every prefix of the order is spread evenly, much as in the maximin order (Guinness, "Permutation
    and grouping methods for sharpening Gaussian process approximations", 2018). Within each scale
    it follows a space-filling curve, so that neighbours are near in memory too.
    """
    places = points - points.min(axis=0)
    order, ranks = np.arange(len(points)), np.full(len(points), -1, np.int16)
    height = 2 + (_DEEPEST << points.shape[1])
    pending, middles = np.zeros((height, 4), int), np.full((height, points.shape[1]), 0.5)
    pending[0, 1], work = len(points), np.empty((2, len(points)), int)
    _spread(places / (places.max() or 1.0), order, ranks, pending, middles, work)
    widest = places[:, places.std(axis=0).argmax()]
    order = order[np.argsort(ranks[order].view(np.uint16), kind="stable")]
    return order, widest > np.median(widest)


class _SearchTree(NamedTuple):
    """A balanced k-d tree, in which node i has the children 2 i and 2 i + 1.

    See Friedman, Bentley and Finkel, "An algorithm for finding best matches in logarithmic expected
    time", 1977.
    """

    #: The points in the tree's order, and each one's position in the order that defines "before".
    points: Array
    places: Array
    #: For each node: its first row, the row after its last, and the least of its points' `places`.
    nodes: Array
    #: The lower and upper corners of each node's bounding box.
    boxes: Array


@compiled
def _split_nodes(first: int, last: int, start: int, tree: _SearchTree) -> None:
    """Find the boxes of some nodes from `start` on, and halve each along its longest side."""
    # These are plain loops because Numba takes ten times as long to compile operations on slices.
    points, places, nodes, boxes = tree
    for node in range(start + first, start + last):
        top, end, longest = nodes[node, 0], nodes[node, 1], np.int64(0)
        nodes[node, 2] = places[top]
        for row in range(top, end):
            nodes[node, 2] = min(nodes[node, 2], places[row])
        for axis in range(points.shape[1]):
            low = high = points[top, axis]
            for row in range(top, end):
                low, high = min(low, points[row, axis]), max(high, points[row, axis])
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            if high - low > boxes[node, 1, longest] - boxes[node, 0, longest]:
                longest = np.int64(axis)
        if 2 * node < len(nodes):
            middle = top + (end - top) // 2
            _select(points, places, longest, top, end - 1, middle)
            nodes[2 * node, 0], nodes[2 * node, 1] = top, middle
            nodes[2 * node + 1, 0], nodes[2 * node + 1, 1] = middle, end


@inlined
def _select(points: Array, places: Array, axis: int, low: int, high: int, rank: int) -> None:
    """Move the rows that are least along `axis` before row `rank`, by Hoare's selection."""
    while low < high:
        pivot, left, right = points[(low + high) // 2, axis], low, high
        while left <= right:
            while points[left, axis] < pivot:
                left += 1
            while points[right, axis] > pivot:
                right -= 1
            if left <= right:
                for k in range(points.shape[1]):
                    points[left, k], points[right, k] = points[right, k], points[left, k]
                places[left], places[right] = places[right], places[left]
                left, right = left + 1, right - 1
        low, high = (left if rank > right else low), (right if rank < left else high)


@inlined
def _gap(tree: _SearchTree, row: int, node: int) -> float:
    """Return the squared distance from a point to a node's box."""
    total = 0.0
    for axis in range(tree.points.shape[1]):
        x = tree.points[row, axis]
        total += max(tree.boxes[node, 0, axis] - x, x - tree.boxes[node, 1, axis], 0.0) ** 2
    return total


@inlined
def _scan(tree: _SearchTree, row: int, leaf: int, distances: Array, found: Array) -> None:
    """Insert the leaf's earlier points among the nearest so far."""
    points, places = tree.points, tree.places
    for other in range(tree.nodes[leaf, 0], tree.nodes[leaf, 1]):
        if places[other] < places[row]:
            distance, at = 0.0, len(found) - 1
            for axis in range(points.shape[1]):
                distance += (points[other, axis] - points[row, axis]) ** 2
            if distance < distances[at]:
                while at and distance < distances[at - 1]:
                    distances[at], found[at] = distances[at - 1], found[at - 1]
                    at -= 1
                distances[at], found[at] = distance, places[other]


@compiled
def _search(first: int, last: int, tree: _SearchTree, order: Array, out: Array, work: Any) -> None:
    (distances, found, gaps, pending), nodes = work, tree.nodes
    for row in range(first, last):
        for rank in range(len(found)):
            distances[rank], found[rank] = np.inf, -1
        pending[0], gaps[0], count = 1, 0.0, 1
        while count:
            count -= 1
            node = pending[count]
            if gaps[count] >= distances[-1] or nodes[node, 2] >= tree.places[row]:
                continue
            if 2 * node >= len(nodes):
                _scan(tree, row, node, distances, found)
                continue
            left, right = _gap(tree, row, 2 * node), _gap(tree, row, 2 * node + 1)
            # In a tie the point's own side goes first, so that repeated points do not all choose
            # the same neighbours.
            is_left = left < right or (left == right and row < nodes[2 * node, 1])
            pending[count], pending[count + 1] = 2 * node + is_left, 2 * node + 1 - is_left
            gaps[count], gaps[count + 1] = max(left, right), min(left, right)
            count += 2
        for rank in range(len(found)):
            place = found[rank]
            out[order[tree.places[row]], rank] = order[place] if place >= 0 else -1


def nearest_before(points: Array, order: Array, count: int) -> Array:
    """Return each point's `count` nearest among those before it in `order`; -1 for none."""
    size, dimensions = points.shape
    require_order(order, size, count)
    depth = (size // _LEAF).bit_length()
    nodes, boxes = np.zeros((2 << depth, 3), int), np.empty((2 << depth, 2, dimensions))
    tree, nodes[1, 1] = _SearchTree(points[order], np.arange(size), nodes, boxes), size
    for start in 2 ** np.arange(depth + 1):
        in_parallel(_split_nodes, start, 20.0 * points.size, start, tree)
    out = np.empty((size, count), np.int32)

    def search(first: int, last: int) -> None:
        # The nearest points so far, and the stack of nodes to visit, each with their distances.
        work = np.empty(count), np.empty(count, int), np.empty(128), np.empty(128, int)
        _search(first, last, tree, order, out, work)

    in_parallel(search, size, 50.0 * out.size)
    return out


def around(points: Array, submatrices: Callable[[Array], Array]) -> Neighbourhoods:
    """Return the neighbourhoods of a matrix whose couplings weaken as `points` lie apart."""
    (size, dimensions), points = points.shape, np.ascontiguousarray(points - points[0])
    # In many dimensions a tree is no quicker than looking at every pair.
    cost = min(20.0 * 2.0 ** min(dimensions, 30), 0.022 * (0.5 + 0.03 * dimensions) * size)
    spread = partial(coarse_to_fine, points) if dimensions <= _SPATIAL else None
    return Neighbourhoods(partial(nearest_before, points), submatrices, cost, spread, points=points)
