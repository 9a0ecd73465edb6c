"""A sum of operators."""

from functools import cached_property, reduce
from operator import add, iadd

import numpy as np

from .._protocol import Assembly, Operator
from .._runtime.blocks import Array
from .._sparse import Sparse, from_sparse
from .approximation import Approximation, error_in_product
from .entries import nugget_of, panels, readable, rows_of, triangles_of
from .neighbours import Search, side_by_side
from .node import Node, all_known


class Sum(Node):
    """The sum of some `terms` of one shape."""

    def __init__(self, *terms: Operator) -> None:
        super().__init__(terms, terms[0].shape)
        self.is_hermitian = all(term.is_hermitian for term in terms)

    def _apply(self, block: Array, adjoint: bool) -> Array:
        total = self.operands[0].multiply(block, adjoint)
        for term in self.operands[1:]:
            total += term.multiply(block, adjoint)
        return total

    def diagonal(self) -> Array | None:
        diagonals = all_known(term.diagonal() for term in self.operands)
        return reduce(np.add, diagonals) if diagonals else super().diagonal()

    def located(self, points: Array | None) -> Operator:
        if points is None:
            return self
        # The terms hold the points too, since they may become the terms of a longer sum.
        return Operator.located(Sum(*(term.located(points) for term in self.operands)), points)

    @cached_property
    def _split(self) -> tuple[list[Operator], Array]:
        """The readable terms that are not diagonal, and the sum of those that are."""
        diagonals = [np.asarray(term.diagonal()) for term in self._readable if term.is_diagonal()]
        others = [term for term in self._readable if not term.is_diagonal()]
        return others, sum(diagonals, np.zeros(self.shape[0], self.dtype))

    def submatrices(self, indices: Array) -> Array | None:
        if not self._readable:
            return None
        terms, diagonal = self._split
        parts = (triangles_of(term, indices) for term in terms)
        blocks = next(parts, None)
        if blocks is None:
            blocks = np.zeros((*indices.shape, indices.shape[1]))
        blocks = reduce(iadd, parts, blocks.astype(self.dtype, copy=False))
        np.einsum("ijj->ij", blocks)[:] += diagonal[indices]
        return blocks

    def evaluate_rows(self, rows: slice | Array) -> Array | None:
        if not self._readable:
            return None
        (terms, diagonal), indices = self._split, np.arange(self.shape[0])[rows]
        panel = np.zeros((len(indices), self.shape[1]), self.dtype)
        panel[np.arange(len(indices)), indices] = diagonal[rows]
        return reduce(iadd, (rows_of(term, rows) for term in terms), panel)

    def _coordinates(self) -> Array | None:
        """If all the terms have points, weigh them by their variances, as variograms add up."""
        pairs = [(term, near.points) for term in self.operands if (near := term.neighbourhoods())]
        located = [(abs(np.asarray(t.diagonal())).mean(), x) for t, x in pairs if x is not None]
        if len(located) < len(pairs) or not (total := sum(variance for variance, _ in located)):
            return None
        return side_by_side([(variance / total) ** 0.5 * x for variance, x in located])

    def _search(self) -> Search:
        first, *others = self._split[0] or self.operands
        near = None if others else first.neighbourhoods()
        if near is None or not np.all(first.diagonal()):
            return super()._search()
        return Search(near.nearest, near.cost)

    def _noise(self) -> Array | None:
        terms, diagonal = self._split
        noises = [near.noise for term in terms if (near := term.neighbourhoods())]
        return sum((each for each in noises if each is not None), diagonal.real).clip(0.0)

    def nugget(self) -> Array | None:
        return self._nugget

    @cached_property
    def _nugget(self) -> Array | None:
        if not self._has_neighbours or self._split[1].imag.any():
            return None
        terms, diagonal = self._split
        # Sparse terms count together, because they may be Hermitian or dominant only in the sum.
        if matrices := [term.stored() for term in terms if isinstance(term, Sparse)]:
            terms = [term for term in terms if not isinstance(term, Sparse)]
            terms.append(from_sparse(reduce(add, matrices)))
        nuggets = [nugget for term in terms if (nugget := nugget_of(term)) is not None]
        total = sum(nuggets, diagonal.real)
        return total if len(nuggets) == len(terms) and total.min() >= 0 else None

    def approximated(self, accuracy: float) -> Operator | None:
        terms = [term.approximated(accuracy) or term for term in self._readable]
        if all(new is old for new, old in zip(terms, self._readable, strict=True)):
            return None
        return Approximation(self, Sum(*terms), sum(term.defect for term in terms))

    def product_error(self, block: Array, product: Array) -> float:
        return sum(error_in_product(term, block) for term in self.operands)

    def evaluate(self) -> Array:
        first, *others = sorted(self.operands, key=lambda term: term.is_diagonal())
        total = first.evaluate().astype(self.dtype, copy=False)
        for term in others:
            if term.is_diagonal():
                np.einsum("ii->i", total)[:] += term.diagonal()
            elif source := readable(term):
                for rows in panels(*self.shape):
                    total[rows] += rows_of(source, rows)
            else:
                total += term.evaluate()
        return total

    def evaluation_cost(self) -> float:
        return sum(term.evaluation_cost() for term in self.operands if not term.is_diagonal())

    def assembly(self) -> Assembly | None:
        return self._assembled(lambda parts: reduce(Assembly.plus, parts))
