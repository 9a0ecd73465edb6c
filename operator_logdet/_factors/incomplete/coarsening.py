"""An order for incomplete factorization: the finest scale first, and ever sparser subsets after.

Once its fine scales are eliminated, an elliptic operator couples each unknown strongly only to the
nearest ones that remain, so the factor's entries decay exponentially with distance at every scale
(Schaefer, Sullivan and Owhadi, "Compression, inversion, and approximate PCA of dense kernel
matrices at near-linear computational complexity", 2021). The order is chosen for that decay, and
not for fill: a complete factor in this order would be dense.
"""

from typing import Any

import numpy as np

from operator_adapters import Array, compiled, csr_arrays, local_order

from ..._problem import pattern_of

#: At each scale, from coarse to fine, the unknowns that remain are more than this many edges apart.
_RADII = 2 ** np.arange(6, 0, -1) - 1
#: A row with this many times the mean number of entries is a hub, and comes last.
_HUB = 10


@compiled
def _scales(graph: tuple[Array, Array], visits: Array, radii: Array, work: Array) -> None:
    """Number each node by the first of `radii` at which it is far from all the nodes before it.

    The rows of `work` are those numbers, each node's distance from such a node, and a queue.
    """
    (pointers, indices), scales, distances, queue = graph, work[0], work[1], work[2]
    for scale in range(len(radii)):
        radius = radii[scale]
        for start in visits:
            if distances[start] <= radius:
                continue
            scales[start], distances[start], queue[0], head, count = scale, 0, start, 0, 1
            while head < count and distances[queue[head]] < radius:
                node = queue[head]
                head += 1
                farther = distances[node] + 1
                for entry in range(pointers[node], pointers[node + 1]):
                    if distances[indices[entry]] > farther:
                        distances[indices[entry]], queue[count] = farther, indices[entry]
                        count += 1


@compiled
def _ball(graph: tuple[Array, Array], start: int, hub: int, queue: Array, is_met: Array) -> None:
    """Fill `queue` and mark its nodes: breadth first from `start`, by up to `hub` edges each."""
    (pointers, indices), size, wanted = graph, len(is_met), len(queue)
    head = count = 0
    while count < wanted:
        if head == count:
            while is_met[start]:
                start = (start + 1) % size
            queue[count], is_met[start] = start, True
            count += 1
        node = queue[head]
        head += 1
        for entry in range(pointers[node], pointers[node + 1]):
            if count < wanted and entry < pointers[node] + hub and not is_met[indices[entry]]:
                queue[count], is_met[indices[entry]] = indices[entry], True
                count += 1


def _hub_degree(matrix: Any) -> int:
    return int(_HUB * (1 + matrix.nnz / matrix.shape[0]))


def hubs_last(matrix: Any) -> Array:
    """Return an order that keeps neighbours together, with the hubs at its end."""
    order, lengths = local_order(matrix), np.diff(matrix.indptr)
    order = np.arange(len(lengths)) if order is None else order
    return order[np.argsort(lengths[order] > _hub_degree(matrix), kind="stable")]


def coarsening_order(matrix: Any, order: Array) -> Array:
    """Return the order from fine scales to coarse, following the local `order` within each."""
    work = np.empty((3, len(order)), np.int32)
    is_hub = np.diff(matrix.indptr) > _hub_degree(matrix)
    work[0], work[1] = np.where(is_hub, -1, len(_RADII)), np.where(is_hub, 0, 2**30)
    _scales(csr_arrays(matrix)[:2], order, _RADII, work)
    return order[np.argsort(-work[0, order].astype(np.int8), kind="stable")]


def patch(matrix: Any, order: Array, size: int) -> Array:
    """Return `size` unknowns around the middle one of `order`, in that order."""
    middle, is_met = order[len(order) // 2], np.zeros(len(order), bool)
    _ball(csr_arrays(matrix)[:2], middle, _hub_degree(matrix), np.empty(size, np.int64), is_met)
    return order[is_met[order]]


def bisect(matrix: Any, order: Array, is_coarsened: bool) -> tuple[Array, tuple[int, int]]:
    """Return a final order, and the ends of two leading parts of it that are not coupled.

    The second half of the local `order` is taken backwards, so that both sweep towards their
    separator and it adds little fill. This is the twisted factorization of van der Vorst, "Large
    tridiagonal and block tridiagonal linear systems on vector and parallel computers", 1987.
    """
    half = len(order) // 2
    # Parts 0 and 1 are the halves, 2 is their separator, and 3 holds the hubs.
    parts = np.ones(len(order), np.int8)
    parts[order[:half]] = 0
    parts[np.diff(matrix.indptr) > _hub_degree(matrix)] = 3
    pattern, is_first = pattern_of(matrix), parts == 0
    parts[(parts == 1) & (pattern @ is_first | pattern.T @ is_first)] = 2
    order = np.r_[order[:half], order[half:][::-1]]
    order = coarsening_order(matrix, order) if is_coarsened else order
    middle, separator = np.cumsum(np.bincount(parts, minlength=2)[:2]).tolist()
    return order[np.argsort(parts[order], kind="stable")], (middle, separator)
