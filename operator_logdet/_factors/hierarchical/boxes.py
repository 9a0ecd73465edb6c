"""A binary tree of boxes over the unknowns, and which boxes of one level are neighbours."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from operator_adapters import Array, entry_rows

#: Boxes are neighbours if their descendants so many levels down are among each other's nearest.
#: That adapts to the dimension and the density, and takes in boxes that touch only at a corner.
_LEVELS_DOWN, _NEAREST = 3, 12


class Boxes:
    """Halves the unknowns along their widest coordinate, down to about `leaf` in a box."""

    def __init__(self, coordinates: Array, leaf: float) -> None:
        size = len(coordinates)
        #: The level of the finest boxes. Level k has ``2**k`` of them.
        self.depth = max(0, round(math.log2(size / leaf)))
        #: The unknowns in the tree's order, and where each level's boxes start and end in it.
        self.order, self.edges = np.arange(size), [np.array([0, size])]
        while len(self.edges) <= self.depth + _LEVELS_DOWN and np.diff(self.edges[-1]).min() > 1:
            edges, points = self.edges[-1], coordinates[self.order]
            widths = np.maximum.reduceat(points, edges[:-1])
            widths -= np.minimum.reduceat(points, edges[:-1])
            boxes = np.arange(len(widths)).repeat(np.diff(edges))
            keys = points[np.arange(size), widths.argmax(axis=1)[boxes]]
            self.order = self.order[np.lexsort((keys, boxes))]
            self.edges.append(np.union1d(edges, (edges[:-1] + edges[1:]) // 2))
        self._points = coordinates[self.order]

    def neighbours(self, level: int) -> list[Array]:
        """Return the neighbours of each box on a `level`, those in closest touch first."""
        below = min(level + _LEVELS_DOWN, len(self.edges) - 1)
        edges, count = self.edges[below], 2**level
        centres = np.add.reduceat(self._points, edges[:-1]) / np.diff(edges)[:, None]
        nearest = KDTree(centres).query(centres, range(1, min(_NEAREST, len(centres)) + 1))[1]
        owners = np.arange(len(centres)) >> (below - level)
        pairs = owners.repeat(nearest.shape[1]), owners[nearest.ravel()]
        graph = sp.csr_array((1.0 * (pairs[0] != pairs[1]), pairs), (count, count))
        graph = graph + graph.T
        order = np.lexsort((-graph.data, entry_rows(graph)))
        return np.split(graph.indices[order], graph.indptr[1:-1])


def colours(neighbours: list[Array], order: Array) -> list[Array]:
    """Split the boxes into sets that hold no two neighbours, giving early ones in `order` first."""
    labels = np.full(len(neighbours), -1)
    for box in order:
        taken = set(labels[neighbours[box]].tolist())
        labels[box] = next(label for label in range(len(taken) + 1) if label not in taken)
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
