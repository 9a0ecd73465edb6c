"""A sum of operators."""

from functools import reduce

import numpy as np

from .._protocol import Assembly, Operator
from .._runtime.blocks import Array
from .assembly import assembled_sum
from .node import Node


class Sum(Node):
    """The sum of some `terms` of one shape."""

    def __init__(self, *terms: Operator) -> None:
        super().__init__(terms, terms[0].shape)

    def _times(self, block: Array, adjoint: bool) -> Array:
        total = self.operands[0].multiply(block, adjoint)
        for term in self.operands[1:]:
            total += term.multiply(block, adjoint)
        return total

    def apply(self, block: Array) -> Array:
        return self._times(block, adjoint=False)

    def apply_adjoint(self, block: Array) -> Array:
        return self._times(block, adjoint=True)

    def diagonal(self) -> Array | None:
        diagonals = [each for term in self.operands if (each := term.diagonal()) is not None]
        return reduce(np.add, diagonals) if len(diagonals) == len(self.operands) else None

    def evaluate(self) -> Array:
        first, *others = sorted(self.operands, key=lambda term: term.is_diagonal())
        total = first.evaluate().astype(self.dtype, copy=False)
        for term in others:
            if term.is_diagonal():
                np.einsum("ii->i", total)[:] += term.diagonal()
            else:
                total += term.evaluate()
        return total

    def evaluation_cost(self) -> float:
        return sum(term.evaluation_cost() for term in self.operands if not term.is_diagonal())

    def assembly(self) -> Assembly | None:
        return self._assembled(lambda parts: reduce(assembled_sum, parts))
