"""Finding each row's strongest couplings: from points where there are any, or else from entries."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._csr import entry_rows
from .._dense import inverse_roots, strongest_before
from .._protocol import Operator
from .._runtime.blocks import Array, require_order
from .._runtime.compiled import compiled
from .._runtime.threads import in_parallel
from .entries import panels, rows_of

#: The most couplings that are listed for all the rows of a Kronecker product's factor together.
_LISTED = 1 << 23
#: A row of a Kronecker product takes its neighbours from this many times as many candidates.
_CANDIDATES = 2


class Search(NamedTuple):
    """The fields `nearest` and `cost` of `Neighbourhoods`."""

    nearest: Callable[[Array, int], Array]
    cost: float


def mean_points(weights: Any, points: Array) -> Array:
    """Return the mean of the `points` for each row of some sparse, nonnegative `weights`."""
    totals = weights @ np.ones(len(points))
    return weights @ points / np.where(totals > 0, totals, 1.0)[:, None]


def side_by_side(point_sets: Sequence[Array]) -> Array:
    """Return points whose squared distances are the sums of those in some `point_sets`.

    Coordinates that are proportional become one, so kernels on the same points add no dimension.
    """
    axes: list[Array] = []
    for column in np.hstack([each - each[0] for each in point_sets]).T:
        for axis in axes:
            ratio = column @ axis / (axis @ axis)
            if np.allclose(column, ratio * axis, rtol=0, atol=1e-6 * np.ptp(column)):
                axis *= math.hypot(1, ratio)
                break
        else:
            axes += [column.copy()] if column.any() else []
    return np.column_stack(axes or [column])


def by_rows(operator: Operator) -> Search:
    """Return the search that reads every entry of a `readable` operator."""

    def nearest(order: Array, count: int) -> Array:
        require_order(order, operator.shape[0], count)
        ranks, scales = np.argsort(order), inverse_roots(operator)
        pieces = [
            strongest_before(rows_of(operator, rows), rows.start, ranks, scales, count)
            for rows in panels(*operator.shape)
        ]
        return np.vstack(pieces)

    return Search(nearest, operator.evaluation_cost() / operator.shape[0] / 16)


def by_pattern(operator: Operator) -> Search:
    """Return the search among the entries of a stored sparse matrix."""
    matrix = operator.stored()

    def nearest(order: Array, count: int) -> Array:
        require_order(order, matrix.shape[0], count)
        ranks, rows, columns = np.argsort(order), entry_rows(matrix), matrix.indices
        sizes = abs(matrix.data) * inverse_roots(operator)[columns]
        earlier = np.flatnonzero(ranks[columns] < ranks[rows])
        earlier = earlier[np.lexsort((-sizes[earlier], rows[earlier]))]
        rows, columns, found = rows[earlier], columns[earlier], np.full((len(order), count), -1)
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)
        found[rows[places < count], places[places < count]] = columns[places < count]
        return found

    return Search(nearest, 2.0 * matrix.nnz / matrix.shape[0])


def by_factors(factors: Sequence[Operator]) -> Search:
    """Return the search in the Kronecker product of some `readable` factors."""
    size = math.prod(each.shape[0] for each in factors)
    cost = sum(by_rows(each).cost * each.shape[0] for each in factors) / size
    return Search(partial(_nearest_by_factors, factors), 10 * (cost + math.log(size)))


def _ranked(factor: Operator) -> tuple[Array, Array]:
    """Return each row's columns from the most correlated down, and the correlations' moduli."""
    size, scales, columns, moduli = factor.shape[0], inverse_roots(factor), [], []
    depth = min(size, max(_LISTED // size, 1))
    for rows in panels(size, size):
        sizes = -abs(rows_of(factor, rows)) * scales[rows, None] * scales
        best = np.argpartition(sizes, depth - 1, axis=1)[:, :depth]
        best = np.take_along_axis(best, np.take_along_axis(sizes, best, 1).argsort(axis=1), 1)
        columns.append(best.astype(np.int32))
        moduli.append(-np.take_along_axis(sizes, best, axis=1))
    return np.vstack(columns), np.vstack(moduli)


@compiled
def _walk(
    first: int, last: int, lists: tuple[Array, ...], ranks: Array, found: Array, scores: Array
) -> None:
    """Try the `stencil`'s pairings in turn, until a row has its fill of candidates before it."""
    starts, stencil, steps, moduli = lists
    for row in range(first, last):
        count = 0
        for pairing in range(len(stencil)):
            other, score = 0, 1.0
            for axis in range(starts.shape[1]):
                at = starts[row, axis] + stencil[pairing, axis]
                other, score = other + steps[at], score * moduli[at]
            if ranks[other] < ranks[row]:
                found[row, count], scores[row, count] = other, score
                count += 1
                if count == found.shape[1]:
                    break


def _nearest_by_factors(factors: Sequence[Operator], order: Array, count: int) -> Array:
    """Pair each factor's i-th, j-th, ... strongest columns, in the order of their mean product."""
    shape, size = [each.shape[0] for each in factors], len(order)
    require_order(order, math.prod(shape), count)
    columns, moduli = zip(*map(_ranked, factors), strict=True)
    means = math.prod(np.ix_(*(each.mean(axis=0) for each in moduli)), start=np.ones(()))
    stencil = np.column_stack(np.unravel_index(np.argsort(-means, None, "stable"), means.shape))
    # The factors' lists lie one after another in flat arrays.
    offsets = np.cumsum([0, *(each.size for each in columns[:-1])])
    starts = offsets + np.column_stack(np.unravel_index(np.arange(size), shape)) * means.shape
    steps = [each.ravel() * math.prod(shape[axis + 1 :]) for axis, each in enumerate(columns)]
    lists = starts, stencil, np.concatenate(steps), np.concatenate(moduli, axis=None)
    found = np.full((size, _CANDIDATES * count), -1, np.int32)
    scores = np.full(found.shape, -1.0, np.float32)
    in_parallel(_walk, size, 50.0 * found.size, lists, np.argsort(order), found, scores)
    return np.take_along_axis(found, np.argsort(-scores, axis=1)[:, :count], axis=1)
