"""Each point's nearest neighbours among those before it in some order."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._protocol import Neighbourhoods
from .._runtime.blocks import Array, require_order
from .._runtime.compiled import compiled, inlined
from .._runtime.threads import in_parallel
from .boxes import coarse_to_fine

#: The most points in a leaf of the search tree.
_LEAF = 24
#: In more dimensions than this, an order from coarse to fine is no better than a random one.
_SPATIAL = 3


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
