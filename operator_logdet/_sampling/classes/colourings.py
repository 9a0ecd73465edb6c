"""Graph colourings: classes for stored entries, on any mesh and in any order.

Each unknown in turn searches outwards until it has met all classes but one, and joins the least
used of those that it has not met. A weak coupling counts as a long edge, since f(A) decays faster
across it (after Tang and Saad, "A probing method for computing the diagonal of a matrix inverse",
2012).
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from operator_adapters import Array, allocating, narrow_indices

from ..._core import costs
from ..schemes import Locality, PartitionOffer

#: An edge is one longer for each such factor by which it is weaker than the strongest in its row.
_WEAKER = 3.0
#: The longest edge. Weaker couplings than that are ignored.
_LONGEST = 7
#: A search gives up after reaching this many times as many unknowns as there are classes.
_REACH = 1.25
#: To predict the variance with C classes, an unknown is assumed to share its class with none of the
#: ``_CLEARANCE * C`` unknowns that it is most strongly coupled to.
_CLEARANCE = 0.55
#: The fewest classes, the most, and the ratio from one offer to the next.
_FEWEST, _MOST, _RATIO = 8, 4096, 1.25
#: A second colouring (variant 1) only checks the first for strong couplings within a class. That
#: check uses a polynomial of low degree, so this many classes are enough.
_ENOUGH_TO_CHECK = 96


@allocating
def _edge_lengths(pointers: Array, indices: Array, sizes: Array, scales: Array) -> Array:
    lengths = np.zeros(len(indices), np.uint8)
    for row in range(len(scales)):
        strongest = 0.0
        for entry in range(pointers[row], pointers[row + 1]):
            if indices[entry] != row:
                strongest = max(strongest, sizes[entry] * scales[indices[entry]])
        for entry in range(pointers[row], pointers[row + 1]):
            strength = sizes[entry] * scales[indices[entry]]
            if indices[entry] != row and strength * _WEAKER**_LONGEST > strongest:
                lengths[entry] = 1 + int(math.log(strongest / strength) / math.log(_WEAKER))
    return lengths


@allocating
def _colour(
    pointers: Array, indices: Array, lengths: Array, order: Array, labels: Array, count: int
) -> None:
    """Colour the nodes in `order`, with a shortest-path search from each.

    The search uses the buckets of Dial, "Algorithm 360: Shortest-path forest with topological
    ordering", 1969.
    """
    most, rings = int(_REACH * count), _LONGEST + 1
    buckets, filled = np.empty((rings, most), np.int32), np.zeros(rings, np.int64)
    seen_by = np.full(len(labels), -1, np.int32)
    met_by, uses = np.full(count, -1, np.int32), np.zeros(count, np.int64)
    for start in order:
        filled[:] = 0
        buckets[0, 0], filled[0], seen_by[start] = start, 1, start
        met, reached, waiting, ring = 0, 1, 1, 0
        while waiting and met < count - 1:
            if not filled[ring]:
                ring = (ring + 1) % rings
                continue
            filled[ring] -= 1
            waiting -= 1
            node = buckets[ring, filled[ring]]
            if labels[node] >= 0 and met_by[labels[node]] != start:
                met_by[labels[node]] = start
                met += 1
            for entry in range(pointers[node], pointers[node + 1]):
                if reached == most:
                    break
                other = indices[entry]
                if lengths[entry] and seen_by[other] != start:
                    place = (ring + lengths[entry]) % rings
                    seen_by[other], buckets[place, filled[place]] = start, other
                    filled[place] += 1
                    reached += 1
                    waiting += 1
        best = -1
        for label in range(count):
            if met_by[label] != start and (best < 0 or uses[label] < uses[best]):
                best = label
        labels[start] = best
        uses[best] += 1


def _colouring(entries: Any, count: int, variant: int) -> Array:
    graph = abs(entries)
    graph = narrow_indices(sp.csr_array(graph + graph.T))
    size, diagonal = graph.shape[0], graph.diagonal()
    scales = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    lengths = _edge_lengths(graph.indptr, graph.indices, graph.data, scales)
    # A front that sweeps the graph packs each class more evenly than a random order does.
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int32)
    labels = np.full(size, -1, np.int32)
    if variant:
        order, count = order[::-1].copy(), min(count - 1, max(_ENOUGH_TO_CHECK, count // 8))
    _colour(graph.indptr, graph.indices, lengths, order, labels, count)
    return labels


def offers(locality: Locality) -> Iterator[PartitionOffer]:
    """Offer rising numbers of classes, if the entries are known."""
    entries, (size, columns) = locality.entries, locality.squares.shape
    if entries is None or 2 * entries.nnz > np.iinfo(np.int32).max:
        return
    # ``tails[k]`` is the mean squared norm of a column of f(A) without its k largest entries.
    tails = np.sort(locality.squares, axis=0).sum(axis=1).cumsum()[::-1] / columns
    count = _FEWEST
    while count <= min(_MOST, locality.most_classes):
        variance = 2 * size * tails[int(_CLEARANCE * count)] / count
        reading = costs.SEARCH_ENTRY * (10 * entries.nnz)
        cost = reading + costs.COLOUR_ENTRY * _REACH * count * (entries.nnz + 4 * size)
        labels = partial(_colouring, entries, count)
        yield PartitionOffer("a colouring", count, variance, cost, labels, follows_graph=True)
        count = math.ceil(_RATIO * count)
