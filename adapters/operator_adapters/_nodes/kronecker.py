"""A Kronecker product of operators."""

import math
from functools import reduce

import numpy as np

from .._protocol import Assembly, Operator
from .._runtime.blocks import Array
from .assembly import assembled_kronecker
from .node import Node


class Kronecker(Node):
    """``kron(*factors)``: each factor acts along one axis of the array that a vector stands for."""

    def __init__(self, *factors: Operator) -> None:
        rows, columns = (math.prod(each.shape[axis] for each in factors) for axis in (0, 1))
        super().__init__(factors, (rows, columns))
        self.cost = sum(each.cost * max(rows, columns) / max(*each.shape, 1) for each in factors)
        self.narrowest, self._grid = 1, tuple(each.shape[1] for each in factors)

    def _times(self, block: Array, adjoint: bool) -> Array:
        width, array = block.shape[1], block
        # Each step moves the axis that it has done to the end, so the next one comes first.
        for factor in self.operands:
            array = factor.multiply(array.reshape(factor.shape[not adjoint], -1), adjoint).T
        return array.reshape(width, -1).T

    def apply(self, block: Array) -> Array:
        return self._times(block, adjoint=False)

    def apply_adjoint(self, block: Array) -> Array:
        return self._times(block, adjoint=True)

    def diagonal(self) -> Array | None:
        squares = (each for each in self.operands if each.shape[0] == each.shape[1])
        diagonals = [diagonal for each in squares if (diagonal := each.diagonal()) is not None]
        return reduce(np.kron, diagonals) if len(diagonals) == len(self.operands) else None

    def assembly(self) -> Assembly | None:
        return self._assembled(lambda parts: reduce(assembled_kronecker, parts))
