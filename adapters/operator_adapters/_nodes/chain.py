"""A product of operators."""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._protocol import Assembly, Neighbourhoods, Operator
from .._runtime.blocks import Array
from .adjoint import Adjoint
from .approximation import Approximation, error_in_product
from .entries import evaluated_by_rows, readable
from .neighbours import Search, mean_points
from .node import Node, all_known
from .sandwich import SparseSandwich, norms

#: The columns of a dense factor that go through the others at once, which bounds the memory.
_PANEL = 256


def _held(factor: Operator) -> Any:
    """Return the entries of a stored matrix or of its adjoint; None for any other operator."""
    if isinstance(factor, Adjoint) and (matrix := factor.inner.stored()) is not None:
        return matrix.T.conj() if factor.conjugate else matrix.T
    return factor.stored()


class Chain(Node):
    """The product of some `factors`, of which the last acts first."""

    def __init__(self, *factors: Operator) -> None:
        super().__init__(factors, (factors[0].shape[0], factors[-1].shape[1]))

    def _apply(self, block: Array, adjoint: bool) -> Array:
        for factor in self.operands if adjoint else reversed(self.operands):
            block = factor.multiply(block, adjoint)
        return block

    @cached_property
    def sandwich(self) -> SparseSandwich | None:
        """The product as ``L @ B @ R.H``, if all the factors but B are sparse and narrow."""
        return SparseSandwich.of(self.operands)

    @cached_property
    def _read(self) -> SparseSandwich | None:
        """The `sandwich`, if the entries of its middle can be read."""
        return self.sandwich if self.sandwich and readable(self.sandwich.inner) else None

    def _points_of_parts(self) -> Array | None:
        """The last factor's points. A sparse one's columns lie amid the points of its rows."""
        points = None
        for factor in self.operands:
            if (own := factor.points) is not None:
                points = own
            elif points is not None and not factor.is_diagonal():
                matrix = _held(factor)
                points = mean_points(abs(matrix).T, points) if sp.issparse(matrix) else None
        return points

    def submatrices(self, indices: Array) -> Array | None:
        return self._read.submatrices(indices) if self._read else None

    def evaluate_rows(self, rows: slice | Array) -> Array | None:
        return self._read.rows(rows) if self._read else None

    def _middle(self) -> tuple[SparseSandwich, Neighbourhoods]:
        """Return the sandwich of a product that has neighbourhoods, and those of its middle."""
        near = self._read.inner.neighbourhoods() if self._read else None
        assert self._read is not None and near is not None
        return self._read, near

    def _coordinates(self) -> Array | None:
        sandwich, near = self._middle()
        if near.points is not None:
            return mean_points(sandwich.pattern, near.points)
        if (points := self.points) is not None or sandwich.is_selection:
            return points
        # An interpolation draws on neighbouring nodes, so a grid's indices say where they lie.
        grid = sandwich.inner.grid
        return mean_points(sandwich.pattern, np.argwhere(np.ones(grid))) if grid else None

    def _search(self) -> Search:
        sandwich, near = self._middle()
        return sandwich.search_from(near) if sandwich.is_selection else super()._search()

    def _noise(self) -> Array | None:
        sandwich, near = self._middle()
        return sandwich.diagonal_from(near.noise)

    def nugget(self) -> Array | None:
        if not self._has_neighbours:
            return None
        sandwich = self._middle()[0]
        return sandwich.diagonal_from(sandwich.inner.nugget())

    def approximated(self, accuracy: float) -> Operator | None:
        if (sandwich := self._read) is None:
            return None
        # These bound how much the sides enlarge an entry of the middle, and its Frobenius norm.
        entry_gain, gain = np.multiply(norms(sandwich.left), norms(sandwich.right)).tolist()
        fast = sandwich.inner.approximated(accuracy * entry_gain / gain) if gain else None
        if fast is None:
            return None
        factors = (fast if each is sandwich.inner else each for each in self.operands)
        return Approximation(self, Chain(*factors), gain * fast.defect)

    def product_error(self, block: Array, product: Array) -> float:
        if not any(each.defect for each in self.operands) or (sandwich := self.sandwich) is None:
            return 0.0
        inside = sandwich.right.T.conj() @ block
        return norms(sandwich.left)[1] * error_in_product(sandwich.inner, inside)

    def diagonal(self) -> Array | None:
        return super().diagonal() if (found := self._plain_diagonal()) is None else found

    def _plain_diagonal(self) -> Array | None:
        """Return the diagonal, if the factors are diagonal but for one, or for two stored ones."""
        places = [place for place, each in enumerate(self.operands) if not each.is_diagonal()]
        if len(places) > 2 or self.shape[0] != self.shape[1]:
            return None
        first, last = (places[0], places[-1]) if places else (0, 0)

        def scaling(factors: tuple[Operator, ...]) -> Any:
            return math.prod(np.asarray(each.diagonal()) for each in factors)

        outer = scaling(self.operands[:first] + self.operands[last + 1 :])
        if first == last:
            diagonal = self.operands[first].diagonal()
            return None if diagonal is None else outer * diagonal
        left, right = _held(self.operands[first]), _held(self.operands[last])
        if left is None or right is None:
            return None
        weights = np.broadcast_to(scaling(self.operands[first + 1 : last]), left.shape[1])
        if sp.issparse(left) or sp.issparse(right):
            entrywise = left.multiply(right.T) if sp.issparse(left) else right.T.multiply(left)
            return outer * (sp.csr_array(entrywise) @ weights)
        return outer * np.einsum("ij,j,ji->i", left, weights, right)

    def _dense_factor(self) -> int | None:
        """Return the place of the factor whose entries the others are to multiply, if one serves.

        That is the last one if it is stored, or else the one whose products this spares most.
        """
        factors, size = self.operands, math.prod(self.shape)
        if isinstance(factors[-1].stored(), np.ndarray):
            return len(factors) - 1
        savings = {
            place: self.shape[1] * each.cost - each.evaluation_cost()
            for place, each in enumerate(factors)
            if math.prod(each.shape) <= size
            and not each.assembly()
            # The later factors act through their adjoints, which a closure may lack.
            and not any(later.opaque for later in factors[place + 1 :])
        }
        best = max(savings, key=savings.__getitem__, default=None)
        return best if best is not None and savings[best] > 0 else None

    def evaluate(self) -> Array:
        if (assembly := self.assembly()) and (entries := assembly.entries()) is not None:
            return entries.toarray().astype(self.dtype, copy=False)
        if self._read:
            return evaluated_by_rows(self)
        if (place := self._dense_factor()) is None:
            return super().evaluate()
        middle = self.operands[place]
        matrix = middle.evaluate() if middle.stored() is None else middle.stored()
        for later in self.operands[place + 1 :]:
            matrix = later.multiply(matrix.conj().T, adjoint=True).conj().T
        # BLAS halves its work if it sees both sides of ``Z.T @ Z`` whole.
        out, width = np.empty(self.shape, self.dtype), _PANEL if place > 1 else self.shape[1]
        for start in range(0, self.shape[1], width):
            panel = matrix[:, start : start + width]
            for earlier in reversed(self.operands[:place]):
                panel = earlier.multiply(panel)
            out[:, start : start + width] = panel
        return out

    def evaluation_cost(self) -> float:
        if self._read:
            (size, width), inner = self._read.columns.shape, self._read.inner
            return width * size * (inner.evaluation_cost() / inner.shape[0] + size)
        if (place := self._dense_factor()) is None:
            return super().evaluation_cost()
        middle = self.operands[place]
        return middle.evaluation_cost() + self.shape[1] * (self.cost - middle.cost)

    def assembly(self) -> Assembly | None:
        return self._assembled(lambda parts: reduce(Assembly.times, parts))

    def sparse_factors(self) -> list[Any] | None:
        lists = all_known(each.sparse_factors() for each in self.operands)
        return [factor for factors in lists for factor in factors] or None
