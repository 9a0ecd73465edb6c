"""A real multiple of one of our own operators, which keeps that one's abilities."""

import math
from numbers import Real
from typing import Any

from ._libraries import kind_of
from ._protocol import Assembly, Operator, Parts
from ._runtime.blocks import Array


class Multiple(Operator):
    """``factor * inner``, such as a derivative by the logarithm of a parameter."""

    def __init__(self, inner: Operator, factor: float) -> None:
        super().__init__(inner.dtype, inner.shape, inner.cost)
        self.inner, self.factor, self.defect = inner, factor, abs(factor) * inner.defect
        self.precision, self.resolution = inner.precision, inner.resolution
        self.products, self.narrowest = inner.products, inner.narrowest

    @staticmethod
    def of(source: Any) -> "Multiple | None":
        """Recognize what SciPy makes of ``number * operator``."""
        if kind_of(type(source)) != "scipy._ScaledLinearOperator":
            return None
        inner, factor = source.args
        is_plain = isinstance(inner, Operator) and not (inner.opaque or inner.distributed)
        is_number = isinstance(factor, Real) and 0 < abs(float(factor)) < math.inf
        return Multiple(inner, float(factor)) if is_plain and is_number else None

    def apply(self, block: Array) -> Array:
        return self.factor * self.inner.multiply(block)

    def apply_adjoint(self, block: Array) -> Array:
        return self.factor * self.inner.multiply(block, adjoint=True)

    def evaluate(self) -> Array:
        return self.factor * self.inner.evaluate()

    def evaluate_rows(self, rows: slice) -> Array | None:
        panel = self.inner.evaluate_rows(rows)
        return None if panel is None else self.factor * panel

    def evaluation_cost(self) -> float:
        return self.inner.evaluation_cost()

    def submatrices(self, indices: Array) -> Array | None:
        blocks = self.inner.submatrices(indices)
        return None if blocks is None else self.factor * blocks

    def approximated(self, accuracy: float) -> Operator | None:
        fast = self.inner.approximated(accuracy)
        return None if fast is None else Multiple(fast, self.factor)

    def product_error(self, block: Array, product: Array) -> float:
        return abs(self.factor) * self.inner.product_error(block, product / self.factor)

    def row_errors(self, block: Array, product: Array) -> tuple[Array, Array] | None:
        return self.inner.row_errors(self.factor * block, product)

    def split_along(self, other: Operator) -> tuple[float, Operator] | None:
        split = self.inner.split_along(other)
        return split and (self.factor * split[0], Multiple(split[1], self.factor))

    def assembly(self) -> Assembly | None:
        inner = self.inner.assembly()
        return None if inner is None else inner.then(lambda matrix: self.factor * matrix)

    def parts(self) -> Parts:
        constant = self.shape[0] * math.log(abs(self.factor))
        return Parts("scalar multiple", constant, [(1, self.inner)], self.factor > 0)
