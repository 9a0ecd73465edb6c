"""A tree in which some kernels have fast products."""

import numpy as np

from .._protocol import Neighbourhoods, Operator
from .._runtime.blocks import Array, spread_indices
from .entries import panels, rows_of

#: The rows that are computed exactly, to measure the error of a product.
_MEASURED_ROWS = 1024


def error_in_product(operator: Operator, block: Array) -> float:
    """Estimate how far the product of a part with `block` is from exact, at the cost of one."""
    if not operator.defect:
        return 0.0
    if block.dtype.kind == "c" and operator.dtype.kind == "f":
        block = np.ascontiguousarray(block).view(float)
    return operator.product_error(block, operator.multiply(block))


class Approximation(Operator):
    """The products of a `fast` tree, which errs by `defect`, and the entries of the `exact` one."""

    def __init__(self, exact: Operator, fast: Operator, defect: float) -> None:
        super().__init__(exact.dtype, exact.shape, fast.cost)
        self.exact, self.fast, self.defect = exact, fast, defect
        self.precision, self.resolution = exact.precision, exact.resolution
        self.narrowest, self.opaque = fast.narrowest, exact.opaque

    def _apply(self, block: Array, adjoint: bool) -> Array:
        return self.fast.multiply(block, adjoint)

    def product_error(self, block: Array, product: Array) -> float:
        return self.fast.product_error(block, product)

    def row_errors(self, block: Array, product: Array) -> tuple[Array, Array]:
        size = self.shape[0]
        rows = spread_indices(size, min(size, _MEASURED_ROWS), np.random.default_rng(0))
        exact = [rows_of(self.exact, rows[part]) @ block for part in panels(len(rows), size)]
        return rows, product[rows] - np.vstack(exact)

    def diagonal(self) -> Array | None:
        return self.exact.diagonal()

    def evaluate(self) -> Array:
        return self.exact.evaluate()

    def evaluation_cost(self) -> float:
        return self.exact.evaluation_cost()

    def neighbourhoods(self) -> Neighbourhoods | None:
        return self.exact.neighbourhoods()

    def nugget(self) -> Array | None:
        return self.exact.nugget()
