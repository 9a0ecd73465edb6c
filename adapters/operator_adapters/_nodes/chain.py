"""A product of operators."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._protocol import Assembly, Operator
from .._runtime.blocks import Array
from .adjoint import Adjoint
from .assembly import assembled_product
from .node import Node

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

    def apply(self, block: Array) -> Array:
        for factor in reversed(self.operands):
            block = factor.multiply(block)
        return block

    def apply_adjoint(self, block: Array) -> Array:
        for factor in self.operands:
            block = factor.multiply(block, adjoint=True)
        return block

    def diagonal(self) -> Array | None:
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
        """Return the place of the last factor that is not sparse, if its entries are at hand."""
        places = [place for place, each in enumerate(self.operands) if not each.assembly()]
        if not places:
            return None
        factor = self.operands[places[-1]]
        is_held = factor.stored() is not None and places[-1] == len(self.operands) - 1
        is_small = math.prod(factor.shape) <= math.prod(self.shape)
        return places[-1] if is_held or is_small else None

    def evaluate(self) -> Array:
        if (assembly := self.assembly()) and (entries := assembly.entries()) is not None:
            return entries.toarray().astype(self.dtype, copy=False)
        if (place := self._dense_factor()) is None:
            return super().evaluate()
        before, factor, after = np.split(np.arange(len(self.operands)), [place, place + 1])
        middle = self.operands[factor[0]]
        matrix = middle.evaluate() if middle.stored() is None else middle.stored()
        for sparse in (self.operands[each] for each in after):
            matrix = sparse.multiply(matrix.conj().T, adjoint=True).conj().T
        # BLAS halves its work if it sees both sides of ``Z.T @ Z`` whole.
        out, width = np.empty(self.shape, self.dtype), _PANEL if place > 1 else self.shape[1]
        for start in range(0, self.shape[1], width):
            panel = matrix[:, start : start + width]
            for each in before[::-1]:
                panel = self.operands[each].multiply(panel)
            out[:, start : start + width] = panel
        return out

    def evaluation_cost(self) -> float:
        if (place := self._dense_factor()) is None:
            return super().evaluation_cost()
        middle = self.operands[place]
        return middle.evaluation_cost() + self.shape[1] * (self.cost - middle.cost)

    def assembly(self) -> Assembly | None:
        return self._assembled(lambda parts: reduce(assembled_product, parts))

    def sparse_factors(self) -> list[Any] | None:
        lists = [factors for each in self.operands if (factors := each.sparse_factors())]
        is_whole = len(lists) == len(self.operands)
        return [factor for factors in lists for factor in factors] if is_whole else None
