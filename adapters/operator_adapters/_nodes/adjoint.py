"""The adjoint or the transpose of an operator."""

from collections.abc import Sequence
from typing import Any

from .._protocol import Assembly, Operator
from .._runtime import memory
from .._runtime.blocks import Array
from .node import Node


class Adjoint(Node):
    """The conjugate transpose of `inner`, or its plain transpose unless `conjugate`."""

    def __init__(self, inner: Operator, conjugate: bool = True) -> None:
        super().__init__([inner], inner.shape[::-1])
        self.inner, self.conjugate = inner, conjugate

    def rebuilt(self, operands: Sequence[Operator]) -> Operator:
        is_own_adjoint = operands[0].is_hermitian and self.conjugate
        return operands[0] if is_own_adjoint else Adjoint(operands[0], self.conjugate)

    def _apply(self, block: Array, adjoint: bool) -> Array:
        if self.conjugate:
            return self.inner.multiply(block, not adjoint)
        return self.inner.multiply(block.conj(), not adjoint).conj()

    def diagonal(self) -> Array | None:
        diagonal = self.inner.diagonal()
        return diagonal.conj() if diagonal is not None and self.conjugate else diagonal

    def assembly(self) -> Assembly | None:
        return self._assembled(lambda parts: parts[0].transposed(self.conjugate))

    def sparse_factors(self) -> list[Any] | None:
        factors = self.inner.sparse_factors() if self.conjugate else None
        if not factors or not memory.fits(sum(2 * each.data.nbytes for each in factors), share=0.5):
            return None
        return [factor.T.conj().tocsr() for factor in reversed(factors)]
