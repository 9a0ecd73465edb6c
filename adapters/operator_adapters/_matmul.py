"""Objects that multiply by ``@`` and have no ``matvec``."""

from functools import cached_property
from typing import Any

import numpy as np

from ._libraries import wants_tensors


def _call(matrix: Any, method: str, vector: Any) -> Any:
    """Call ``__matmul__`` or ``__rmatmul__`` by name.

    The symbol ``@`` would fall back on NumPy, which reads every entry of `matrix`.
    """
    product = getattr(matrix, method)(vector)
    if product is NotImplemented:
        raise TypeError(
            f"The {type(matrix).__name__} cannot multiply a NumPy vector by `@`. Convert it to a "
            "NumPy or SciPy matrix, or wrap it as LinearOperator(shape, matvec=f)."
        )
    return product if hasattr(product, "conj") else np.asarray(product)


class Matmul:
    """Gives `matrix`, which has ``shape`` and ``@``, a ``matvec`` and an ``rmatvec``."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, getattr(matrix, "dtype", None)
        if wants_tensors(matrix):  # PyTorch's operators all take blocks
            self.device = getattr(matrix, "device", None)
            self.matmat, self.rmatmat = self.matvec, self.rmatvec

    @cached_property
    def _transposed(self) -> Any:
        return getattr(self.matrix, "T", None)

    def refresh(self) -> None:
        """Forget the transpose, which may be a copy of entries that have since been changed."""
        self.__dict__.pop("_transposed", None)

    def matvec(self, vector: Any) -> Any:
        return _call(self.matrix, "__matmul__", vector)

    def rmatvec(self, vector: Any) -> Any:
        if self._transposed is not None:
            return _call(self._transposed, "__matmul__", vector.conj()).conj()
        if callable(getattr(self.matrix, "adjoint", None)):
            return _call(self.matrix.adjoint(), "__matmul__", vector)
        if hasattr(self.matrix, "__rmatmul__"):
            rows = vector.conj() if vector.ndim == 1 else vector.conj().T
            image = _call(self.matrix, "__rmatmul__", rows).conj()
            return image if vector.ndim == 1 else image.T
        raise TypeError(
            f"The {type(self.matrix).__name__} has no adjoint: give it a transpose `T`, or a "
            "`matvec` and an `rmatvec`."
        )
