"""Sorting points into ever smaller cubes, and the order from coarse to fine that this gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.blocks import Array
from .._runtime.compiled import compiled

#: Points that still share a box after this many halvings are treated as coincident.
_DEEPEST = 60


@compiled
def _sort_children(spans: Array, middles: Array, points: Any, old: Any, counts: Array) -> None:
    """Sort the points of each box by child, and count each child's. `old` is work space."""
    (places, order), (old_places, old_order, codes, free) = points, old
    for box in range(len(spans)):
        start, size = spans[box, 0], spans[box, 1] - spans[box, 0]
        for point in range(size):
            code, old_order[point] = 0, order[start + point]
            for axis in range(places.shape[1]):
                old_places[point, axis] = places[start + point, axis]
                code += (old_places[point, axis] >= middles[box, axis]) << axis
            codes[point] = code
            counts[box, code] += 1
        free[0] = start
        for code in range(1, len(free)):
            free[code] = free[code - 1] + counts[box, code - 1]
        for point in range(size):
            at = free[codes[point]]
            free[codes[point]], order[at] = at + 1, old_order[point]
            for axis in range(places.shape[1]):
                places[at, axis] = old_places[point, axis]


def halves_in(dimensions: int) -> Array:
    """Return which half of its parent each child is, in each dimension: the bits of its code."""
    return (np.arange(2**dimensions)[:, None] >> np.arange(dimensions)) & 1


@dataclass
class Boxes:
    """The cubes of one `width` that hold any points."""

    #: The points' coordinates and numbers. All levels share them, and halving sorts them in place.
    places: Array
    order: Array
    width: float
    #: The start and the stop of each box's points in that order, and its lowest corner.
    spans: Array
    corners: Array
    #: Each box's number on the level above, and which of that box's children it is.
    parents: Array
    codes: Array

    @staticmethod
    def root(places: Array, lowest: float) -> "Boxes":
        """Return the one box of unit width, from the `lowest` coordinate up."""
        spans, corners = np.array([[0, len(places)]]), np.full((1, places.shape[1]), lowest)
        points = np.ascontiguousarray(places), np.arange(len(places))
        return Boxes(*points, 1.0, spans, corners, parents=np.array([-1]), codes=np.array([0]))

    @property
    def counts(self) -> Array:
        return self.spans[:, 1] - self.spans[:, 0]

    def halved(self, chosen: Array) -> "Boxes":
        """Return the children of the `chosen` boxes."""
        halves, half = halves_in(self.places.shape[1]), self.width / 2
        spans, points = self.spans[chosen], (self.places, self.order)
        counts, most = np.zeros((len(chosen), len(halves)), int), self.counts[chosen].max()
        old = np.empty_like(self.places[:most]), *np.empty((2, most), int), np.empty_like(counts[0])
        _sort_children(spans, self.corners[chosen] + half, points, old, counts)
        among, codes = np.nonzero(counts)
        parents, stops = chosen[among], (spans[:, :1] + counts.cumsum(axis=1))[among, codes]
        spans = np.c_[stops - counts[among, codes], stops]
        corners = self.corners[parents] + half * halves[codes]
        return Boxes(*points, half, spans, corners, parents, codes)


@compiled
def _choose(spans: Array, middles: Array, points: Any, labels: Array, ranks: Array) -> None:
    """In each box that has no ranked point yet, give its label to the one nearest its middle."""
    places, order = points
    for box in range(len(spans)):
        nearest, least, is_chosen = 0, np.inf, False
        for row in range(spans[box, 0], spans[box, 1]):
            distance = 0.0
            for axis in range(places.shape[1]):
                distance += (places[row, axis] - middles[box, axis]) ** 2
            if distance < least:
                nearest, least = order[row], distance
            is_chosen |= ranks[order[row]] >= 0
        if not is_chosen:
            ranks[nearest] = labels[box]


def coarse_to_fine(points: Array) -> tuple[Array, Array]:
    """Return a coarse-to-fine order of the points, and the half of space that each lies in.

    Every prefix of the order is spread evenly, much as in the maximin order (Guinness, "Permutation
    and grouping methods for sharpening Gaussian process approximations", 2018). Within each scale
    it follows a space-filling curve, so that neighbours are near in memory too.
    """
    places, ranks = points - points.min(axis=0), np.full(len(points), -1, np.int16)
    boxes = Boxes.root(places / (places.max() or 1.0), 0.0)
    for depth in range(_DEEPEST + 1):
        middles, labels = boxes.corners + boxes.width / 2, (depth << points.shape[1]) + boxes.codes
        _choose(boxes.spans, middles, (boxes.places, boxes.order), labels, ranks)
        if not len(crowded := np.flatnonzero(boxes.counts > 1)):
            break
        boxes = boxes.halved(crowded)
    widest = places[:, places.std(axis=0).argmax()]
    order = boxes.order[np.argsort(ranks[boxes.order].view(np.uint16), kind="stable")]
    return order, widest > np.median(widest)
