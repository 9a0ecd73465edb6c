"""A tree of boxes, and for each pair of them the cheapest way to a given accuracy.

Two boxes of one size are multiplied entry by entry, or through an expansion of the least order that
is accurate enough, or not at all if the kernel is negligible; or else both are halved. So the pairs
shape the tree, and one rule serves clusters, repeated points, curves and any length scale. It is a
dual tree traversal, as in Dehnen, "A hierarchical O(N) force calculation algorithm", 2002.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._runtime import memory
from ..._runtime.blocks import Array
from ..boxes import Boxes
from ..tiles import Profile
from .expansions import Basis, basis_in

#: Nominal nanoseconds to apply one kernel entry, and one expansion coefficient, to 16 columns.
ENTRY_COST, COEFFICIENT_COST = 0.55, 0.2
#: Two boxes with fewer points than this, as a geometric mean, are not halved. By dimension.
_SMALL_BOX = {1: 48, 2: 110, 3: 500}
#: The points added to each box when pricing a direct product, for partly filled vector registers.
_PADDING = 6
#: More pairs than this for each point, on one level, mean that the accuracy is out of reach.
_MOST_PAIRS = 40
#: The bytes that a pair takes while it is settled.
_PAIR_BYTES = 80
#: So many series are worked out together. In a cube, each takes half a megabyte meanwhile.
_SERIES_AT_ONCE = 32


class Pairs(NamedTuple):
    """Pairs of boxes on one level, both ways round. `kinds` indexes the level's `offsets`."""

    targets: Array
    sources: Array
    kinds: Array

    def where(self, chosen: Array) -> "Pairs":
        return Pairs(*(array[chosen] for array in self))


@dataclass
class Level:
    """Some `boxes`, and the pairs of them that are settled at their width."""

    boxes: Boxes
    #: The offset from a source box to a target box for each kind of pair, in box widths.
    offsets: Array
    #: Each box's children, or -1.
    children: Array = field(init=False)
    #: The pairs that are multiplied entry by entry, and those that go through an expansion.
    direct: Pairs = field(init=False)
    expanded: Pairs = field(init=False)
    #: The order of each expanded pair.
    orders: Array = field(init=False)
    #: The kernel's Chebyshev series at each distinct ``abs(offset)``, and for each offset the index
    #: of its series. Mirror images share one.
    series: Array = field(init=False)
    mirrors: Array = field(init=False)


class Tree(NamedTuple):
    levels: list[Level]
    #: The predicted Frobenius norm of the error, and the cost of the pairs for 16 columns.
    error: float
    cost: float


def _halve(level: Level, pairs: Pairs, basis: Basis) -> tuple[Level, Pairs]:
    """Halve the boxes of `pairs`, and return the next level with the pairs of their children."""
    below = level.boxes.halved(np.unique(pairs.targets))
    level.children[below.parents, below.codes] = np.arange(len(below.codes))
    used, kinds = np.unique(pairs.kinds, return_inverse=True)
    steps = 2 * level.offsets[used, None, None] + basis.halves[:, None] - basis.halves
    offsets, table = np.unique(steps.reshape(-1, basis.dimensions), axis=0, return_inverse=True)
    targets, sources = np.broadcast_arrays(
        level.children[pairs.targets, :, None], level.children[pairs.sources, None, :]
    )
    pairs = Pairs(targets, sources, table.astype(np.int32).reshape(steps.shape[:3])[kinds])
    return Level(below, offsets), pairs.where((targets >= 0) & (sources >= 0))


def _settle(
    level: Level, pairs: Pairs, basis: Basis, errors: Array, allowed: float
) -> tuple[Pairs, float, float]:
    """Make pairs direct or expanded. Return those to halve, the squared error and the cost."""
    heights, widths = (level.boxes.counts[each].astype(float) for each in pairs[:2])
    entries, direct_cost = heights * widths, ENTRY_COST * (heights + _PADDING) * (widths + _PADDING)
    # The error falls as the order rises, so the least order that serves is a count of the others.
    orders, each_entry = np.zeros(len(entries), np.int32), allowed / np.sqrt(entries)
    for errors_at_order in errors.T:
        orders += ~(errors_at_order.take(pairs.kinds) <= each_entry)
    expanded_cost = np.r_[COEFFICIENT_COST * basis.sizes, np.inf][orders]
    is_small = entries <= _SMALL_BOX[basis.dimensions] ** 2
    # Touching boxes need high orders, and every box on the level would have to carry their terms.
    touches = (abs(level.offsets).max(axis=1) <= 1)[pairs.kinds]
    is_expanded = (expanded_cost < direct_cost) & ~(is_small & touches & (orders > 0))
    is_direct = is_small & ~is_expanded
    is_kept = is_expanded & (orders > 0)
    level.direct, level.expanded = pairs.where(is_direct), pairs.where(is_kept)
    level.orders = orders[is_kept]
    level.children = np.full((len(level.boxes.codes), len(basis.halves)), -1, np.int32)
    squared = entries[is_expanded] @ errors[pairs.kinds[is_expanded], orders[is_expanded]] ** 2
    cost = direct_cost[is_direct].sum() + expanded_cost[is_kept].sum()
    return pairs.where(~(is_expanded | is_direct)), squared, cost


def _series(basis: Basis, profile: Profile, width: float, distances: Array) -> tuple[Array, Array]:
    """Return the kernel's series at each of the `distances`, and its error at each order."""
    pieces = np.array_split(distances, 1 + len(distances) // _SERIES_AT_ONCE)
    series, errors = zip(*(basis.series(profile, width, piece) for piece in pieces), strict=True)
    return np.concatenate(series), np.concatenate(errors)


def _copies(boxes: Boxes, pairs: Pairs, points: Array) -> Array:
    """Return the pairs of a box with itself, where it is large and holds copies of one point."""
    own, order = np.flatnonzero(pairs.targets == pairs.sources), boxes.order
    starts, stops = boxes.spans[pairs.targets[own]].T
    is_large = stops - starts > _SMALL_BOX[points.shape[1]]
    is_copies = is_large & (points[order[starts]] == points[order[stops - 1]]).all(axis=1)
    for box in np.flatnonzero(is_copies):
        inside = points[order[starts[box] : stops[box]]]
        is_copies[box] = (inside == inside[0]).all()
    return own[is_copies]


def grow(points: Array, profile: Profile, error: float, most_cost: float) -> Tree | None:
    """Return a tree whose error is about `error`, or None if that costs more than `most_cost`."""
    size, dimensions = points.shape
    # Centring on the median keeps the digits of most points, however far away the outliers are.
    with np.errstate(over="ignore"):
        places = (points - np.median(points[:: 1 + size // 4096], axis=0)) * profile.scales
        root = 2.001 * float(abs(places).max()) or 1.0
    if not math.isfinite(root * root):
        return None
    basis, origin = basis_in(dimensions), np.zeros((1, dimensions), int)
    level = Level(Boxes.root(places / root, -0.5), origin)
    pairs = Pairs(*np.zeros((3, 1), np.int32))
    levels, squared, cost = [], 0.0, 0.0
    while True:
        levels.append(level)
        distances, mirrors = np.unique(abs(level.offsets), axis=0, return_inverse=True)
        boxes, level.mirrors = level.boxes, mirrors.ravel()
        level.series, errors = _series(basis, profile, root * boxes.width, distances)
        if len(copies := _copies(boxes, pairs, points)):
            # Halving never parts them, and a rough kernel is far from constant on the smallest box.
            # So they get a kind of their own, with the series of a box of no width.
            series, more_errors = basis.series(profile, 0.0, origin)
            pairs.kinds[copies] = len(level.offsets)
            level.offsets = np.r_[level.offsets, origin]
            level.mirrors = np.r_[level.mirrors, len(level.series)]
            level.series, errors = np.r_[level.series, series], np.r_[errors, more_errors]
        # Pairs near the root are few and hold many entries. Giving every entry the same share of
        # the error would ask them for more accuracy than rounding allows.
        allowed = error / (size * len(pairs.kinds)) ** 0.25
        errors = errors[level.mirrors]
        pairs, more_squared, more_cost = _settle(level, pairs, basis, errors, allowed)
        squared, cost = squared + more_squared, cost + more_cost
        halved = len(pairs.kinds) * 4**dimensions
        if cost > most_cost or halved > _MOST_PAIRS * size or not memory.fits(_PAIR_BYTES * halved):
            return None
        if not len(pairs.kinds):
            return Tree(levels, math.sqrt(squared), cost)
        if (boxes.corners + boxes.width / 2 == boxes.corners).any():
            return None  # the boxes are as small as rounding allows
        level, pairs = _halve(level, pairs, basis)
