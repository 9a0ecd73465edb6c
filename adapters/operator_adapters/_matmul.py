"""Objects that multiply by ``@`` and have no ``matvec``."""

from functools import cached_property
from typing import Any

import numpy as np

from ._runtime.blocks import Array


def _call(matrix: Any, method: str, vector: Array) -> Array:
    """Call a method of ``@`` by name. The symbol falls back on NumPy, which reads every entry."""
    product = getattr(matrix, method)(vector)
    if product is NotImplemented:
        raise TypeError(
            f"The {type(matrix).__name__} cannot multiply a NumPy vector by `@`. Convert it to a "
            "NumPy or SciPy matrix, or wrap it as LinearOperator(shape, matvec=f)."
        )
    return np.asarray(product)


class Matmul:
    """Gives `matrix`, which has ``shape`` and ``@``, a ``matvec`` and an ``rmatvec``."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, getattr(matrix, "dtype", None)

    @cached_property
    def _transposed(self) -> Any:
        return getattr(self.matrix, "T", None)

    def matvec(self, vector: Array) -> Array:
        return _call(self.matrix, "__matmul__", vector)

    def rmatvec(self, vector: Array) -> Array:
        if self._transposed is not None:
            return _call(self._transposed, "__matmul__", vector.conj()).conj()
        if hasattr(self.matrix, "__rmatmul__"):
            return _call(self.matrix, "__rmatmul__", vector.conj()).conj()
        raise TypeError(
            f"The {type(self.matrix).__name__} has no adjoint: give it a transpose `T`, or a "
            "`matvec` and an `rmatvec`."
        )
