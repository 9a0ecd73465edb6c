"""The forms in which a framework's matrix reaches NumPy, and how one is told from another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Array


class Products:
    """A framework's matvec with its parameters bound, as a function of a NumPy block."""

    def __init__(self, multiply: Callable[[Array], Array], size: int, dtype: Any) -> None:
        self.multiply, self.shape, self.dtype = multiply, (size, size), np.dtype(dtype)

    def matmat(self, block: Array) -> Array:
        return self.multiply(block.astype(self.dtype, copy=False))

    def matvec(self, vector: Array) -> Array:
        # The vector is repeated because JAX compiles the product anew for each width, and
        # `witness_of` has already paid for a width of four.
        return self.matmat(np.repeat(vector[:, None], 4, axis=1))[:, 0]


class Entries(NamedTuple):
    """A sparse matrix by coordinates. Entries at the same place add up."""

    values: Array
    rows: Array
    columns: Array
    size: int


Matrix = Array | Entries | Products


def witness_of(matrix: Matrix) -> tuple[Array, ...]:
    """Return arrays that tell this matrix from any other.

    A function may depend on more than its arguments, so it is known by its random products.
    """
    if isinstance(matrix, Products):
        return (matrix.matmat(np.random.default_rng(2).standard_normal((matrix.shape[0], 4))),)
    return tuple(map(np.asarray, matrix)) if isinstance(matrix, Entries) else (matrix,)
