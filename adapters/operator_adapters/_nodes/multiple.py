"""A scalar multiple of an operator, which keeps that one's abilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._protocol import Assembly, Neighbourhoods, Operator
from .._runtime.blocks import Array
from .node import Node


class Multiple(Node):
    """``factor * inner``, such as a derivative by the logarithm of a parameter."""

    def __init__(self, inner: Operator, factor: Any) -> None:
        super().__init__([inner], inner.shape)
        self.inner, self.factor, self.defect = inner, factor, abs(factor) * inner.defect
        self.dtype, self.products = np.result_type(inner.dtype, factor), inner.products
        self.is_hermitian = inner.is_hermitian and not factor.imag

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"operands": (state["inner"],)})

    def rebuilt(self, operands: Sequence[Operator]) -> Operator:
        return Multiple(operands[0], self.factor)

    def _apply(self, block: Array, adjoint: bool) -> Array:
        factor = self.factor.conjugate() if adjoint else self.factor
        return factor * self.inner.multiply(block, adjoint)

    def diagonal(self) -> Array | None:
        diagonal = self.inner.diagonal()
        return None if diagonal is None else self.factor * diagonal

    def evaluate(self) -> Array:
        return self.factor * self.inner.evaluate()

    def evaluate_rows(self, rows: slice | Array) -> Array | None:
        panel = self.inner.evaluate_rows(rows)
        return None if panel is None else self.factor * panel

    def evaluation_cost(self) -> float:
        return self.inner.evaluation_cost()

    def submatrices(self, indices: Array) -> Array | None:
        blocks = self.inner.submatrices(indices)
        return None if blocks is None else self.factor * blocks

    def located(self, points: Array | None) -> Operator:
        return self if points is None else Multiple(self.inner.located(points), self.factor)

    def neighbourhoods(self) -> Neighbourhoods | None:
        if (near := self.inner.neighbourhoods()) is None:
            return None
        factor, rows = self.factor, near.rows
        has_noise = near.noise is not None and not factor.imag and factor.real > 0
        return near._replace(
            submatrices=lambda indices: factor * near.submatrices(indices),
            rows=rows and (lambda indices: factor * rows(indices)),
            noise=factor.real * near.noise if has_noise else None,
        )

    def nugget(self) -> Array | None:
        nugget = self.inner.nugget() if not self.factor.imag and self.factor.real >= 0 else None
        return None if nugget is None else self.factor.real * nugget

    def approximated(self, accuracy: float) -> Operator | None:
        fast = self.inner.approximated(accuracy) if self.factor else None
        return None if fast is None else Multiple(fast, self.factor)

    def product_error(self, block: Array, product: Array) -> float:
        return abs(self.factor) * self.inner.product_error(block, product / self.factor)

    def row_errors(self, block: Array, product: Array) -> tuple[Array, Array] | None:
        return self.inner.row_errors(self.factor * block, product)

    def assembly(self) -> Assembly | None:
        return self._assembled(lambda parts: parts[0].then(lambda matrix: self.factor * matrix))
