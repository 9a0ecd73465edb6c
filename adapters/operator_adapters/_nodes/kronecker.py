"""A Kronecker product of operators."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, reduce
from operator import imul

import numpy as np

from .._dense import Dense
from .._protocol import Assembly, Operator
from .._runtime.blocks import Array
from .entries import evaluated_by_rows, nugget_of, rows_of, squares_of, without_repeats
from .neighbours import Search, by_factors
from .node import Node, all_known

#: A factor of up to this many rows is evaluated once, since each of its entries is read many times.
_SMALL = 2048


def _on_the_grid(point_sets: Iterable[Array | None]) -> Array | None:
    """Return every combination of one point from each set, if none of them is missing."""
    if not (known := all_known(point_sets)):
        return None
    places = np.indices([len(each) for each in known]).reshape(len(known), -1)
    return np.hstack([points[at] for points, at in zip(known, places, strict=True)])


def _with_repeats(factor: Operator, indices: Array) -> Array:
    """Return the `submatrices` of a readable `factor`, for indices that may be repeated."""
    if isinstance(factor, Dense):
        return factor.submatrices(indices)
    distinct, places = without_repeats(indices)
    items = np.arange(len(indices))[:, None, None]
    return squares_of(factor, distinct)[items, places[:, :, None], places[:, None, :]]


class Kronecker(Node):
    """``kron(*factors)``: each factor acts along one axis of the array that a vector stands for."""

    is_multilinear = True

    def __init__(self, *factors: Operator) -> None:
        rows, columns = (math.prod(each.shape[axis] for each in factors) for axis in (0, 1))
        super().__init__(factors, (rows, columns))
        self.cost = sum(each.cost * max(rows, columns) / max(*each.shape, 1) for each in factors)
        self.narrowest, self._grid = 1, tuple(each.shape[1] for each in factors)
        self.is_hermitian = all(each.is_hermitian for each in factors)

    def _apply(self, block: Array, adjoint: bool) -> Array:
        width, array = block.shape[1], block
        # Each step moves the axis that it has done to the end, so the next one comes first.
        for factor in self.operands:
            array, matrix = array.reshape(factor.shape[not adjoint], -1), factor.stored()
            if isinstance(matrix, np.ndarray):  # BLAS does that move for nothing.
                array = array.T @ (matrix.conj() if adjoint else matrix.T)
            else:
                array = factor.multiply(array, adjoint).T
        return array.reshape(width, -1).T

    def diagonal(self) -> Array | None:
        are_square = all(each.shape[0] == each.shape[1] for each in self.operands)
        diagonals = all_known(each.diagonal() for each in self.operands) if are_square else []
        return reduce(np.kron, diagonals) if diagonals else super().diagonal()

    def _points_of_parts(self) -> Array | None:
        return _on_the_grid(each.points for each in self.operands)

    @cached_property
    def _sources(self) -> list[Operator]:
        """The factors, in the form whose entries are quickest to read."""
        return [
            Dense(each.evaluate())
            if each.shape[0] <= _SMALL and not isinstance(each, Dense)
            else each
            for each in self._readable
        ]

    def _by_factor(self, indices: Array) -> Iterator[tuple[Operator, Array]]:
        shape = [each.shape[0] for each in self.operands]
        places = map(np.ascontiguousarray, np.unravel_index(indices % self.shape[0], shape))
        return zip(self._sources, places, strict=True)

    def submatrices(self, indices: Array) -> Array | None:
        if not self._readable:
            return None
        first, *others = (_with_repeats(*pair) for pair in self._by_factor(indices))
        return reduce(imul, others, first.astype(self.dtype, copy=False))

    def evaluate_rows(self, rows: slice | Array) -> Array | None:
        if not self._readable:
            return None
        indices = np.arange(self.shape[0])[rows]
        panel = np.ones((len(indices), 1))
        for factor, places in self._by_factor(indices):
            panel = (panel[:, :, None] * rows_of(factor, places)[:, None]).reshape(len(panel), -1)
        return panel

    def evaluate(self) -> Array:
        return evaluated_by_rows(self) if self._readable else super().evaluate()

    def evaluation_cost(self) -> float:
        return 2.0 * math.prod(self.shape) if self._readable else super().evaluation_cost()

    def _coordinates(self) -> Array | None:
        nears = (each.neighbourhoods() for each in self.operands)
        return _on_the_grid(near.points if near else None for near in nears)

    def _search(self) -> Search:
        return by_factors(self._sources)

    def nugget(self) -> Array | None:
        factors = self._readable if self._has_neighbours else []
        nuggets = [each for each in map(nugget_of, factors) if each is not None and each.min() >= 0]
        return reduce(np.kron, nuggets) if len(nuggets) == len(self.operands) else None

    def assembly(self) -> Assembly | None:
        return self._assembled(lambda parts: reduce(Assembly.kronecker, parts))
