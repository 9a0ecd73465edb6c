"""``+``, ``-`` and ``@`` between our adapters and plain matrices, which SciPy refuses."""

from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator


def _operand(other: Any) -> Any:
    """Wrap a matrix or another library's operator, so that SciPy's algebra accepts it."""
    if isinstance(other, LinearOperator) or len(getattr(other, "shape", ())) != 2:
        return other
    return aslinearoperator(other if _is_implicit(other) else np.asarray(other))


def _is_implicit(other: Any) -> bool:
    return issparse(other) or hasattr(other, "matvec")


def _result(value: Any) -> Any:
    is_scipys = isinstance(value, LinearOperator) and not isinstance(value, Arithmetic)
    return Expression(value) if is_scipys else value


class Arithmetic(LinearOperator):
    """SciPy builds each result, which then does the same. A product with an array is an array."""

    def __add__(self, other: Any) -> Any:
        return _result(super().__add__(_operand(other)))

    def __radd__(self, other: Any) -> Any:
        return self.__add__(other)

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def __neg__(self) -> Any:
        return _result(super().__neg__())

    def __truediv__(self, other: Any) -> Any:
        return _result(super().__truediv__(other))

    def dot(self, other: Any) -> Any:
        """Multiply by an array, a number, a sparse matrix or an operator."""
        return _result(super().dot(_operand(other) if _is_implicit(other) else other))

    def __rmul__(self, other: Any) -> Any:
        if _is_implicit(other):
            return _result(LinearOperator.dot(_operand(other), self))
        return _result(super().__rmul__(other))


class Expression(Arithmetic):
    """An operator that SciPy has built from one of ours, held as a sum of that one term."""

    def __init__(self, built: LinearOperator) -> None:
        super().__init__(built.dtype, built.shape)
        self.args = (built,)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, self.args

    def _matvec(self, vector: Any) -> Any:
        return self.args[0].matvec(vector)

    def _rmatvec(self, vector: Any) -> Any:
        return self.args[0].rmatvec(vector)

    def _matmat(self, block: Any) -> Any:
        return self.args[0].matmat(block)

    def _rmatmat(self, block: Any) -> Any:
        return self.args[0].rmatmat(block)
