"""Operators built from other operators."""

import math
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._convert import as_operator
from ._nodes import Adjoint, Chain, Multiple, adjoint, chain, times
from ._opaque import Opaque
from ._protocol import Assembly, Neighbourhoods, Operator
from ._runtime.blocks import Array, column_dots
from ._sparse import Sparse

#: The squares of a sparse matrix are summed so many at a time, so that it is never copied.
_ENTRIES_AT_ONCE = 1 << 20


class Derived(Operator):
    """An operator each of whose products takes `calls` products with `inner`."""

    def __init__(self, A: Any, calls: int = 1) -> None:
        self.inner = inner = A if isinstance(A, Operator) else as_operator(A)
        super().__init__(inner.dtype, inner.shape, calls * inner.cost)
        self.products = calls * inner.products
        self.precision, self.resolution = inner.precision, inner.resolution
        self.narrowest, self.distributed = inner.narrowest, inner.distributed
        self.real_domain, self.opaque = inner.real_domain, inner.opaque
        self.gram_rows = inner.gram_rows


class Gram(Derived):
    """The operator ``A.H @ A``, which is never formed.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Anything that `as_operator` accepts and that has an adjoint. It may be rectangular. The
        result is positive definite when the columns of `A` are independent.

    Notes
    -----
    One product with the result counts as two matvecs. Its condition number is the square of
    that of `A`.

    Examples
    --------
    >>> from operator_logdet import Gram, logdet
    >>> round(logdet(Gram([[1, 0], [0, 2], [0, 0]])), 6)  # log 4
    1.386294
    """

    def __init__(self, A: Any) -> None:
        super().__init__(A, calls=2)
        self.gram_rows, size = self.inner.shape
        self.shape = size, size
        # An `Operator` that was passed in has had its set-up products counted already, so the extra
        # product is spent only on an operator that was adapted just now.
        if self.inner is not A and isinstance(self.inner, Opaque) and self.inner.dtype.kind == "c":
            self.real_domain = self.real_domain or self.inner.has_real_adjoint()
        if self.real_domain:
            self.gram_rows *= 2  # the real and the imaginary parts
            self.dtype, self.real_domain = np.dtype(np.float64), False

    def apply(self, block: Array) -> Array:
        product = self.inner.multiply(self.inner.multiply(block), adjoint=True)
        return product if self.dtype.kind == "c" else np.ascontiguousarray(product.real)

    def apply_adjoint(self, block: Array) -> Array:
        return self.apply(block)

    def accumulate(
        self, target: Array, source: Array, weights: Array, other: Array, adjoint: bool = False
    ) -> Array:
        if self.dtype != self.inner.dtype:
            return super().accumulate(target, source, weights, other)
        image = self.inner.multiply(source)
        return self.inner.accumulate(target, image, weights, other, adjoint=True)

    def diagonal(self) -> Array | None:
        """Return the squared column norms of a stored `A`."""
        matrix = self.inner.stored()
        if matrix is None:
            return None
        if sp.issparse(matrix):
            squares, piece = np.zeros(self.shape[0]), max(self.shape[0], _ENTRIES_AT_ONCE)
            for part in (slice(first, first + piece) for first in range(0, matrix.nnz, piece)):
                terms = abs(matrix.data[part]) ** 2
                squares += np.bincount(matrix.indices[part], terms, len(squares))
            return squares
        return column_dots(matrix, matrix)

    def measured_seconds(self) -> float:
        return 2 * self.inner.measured_seconds()

    def scaled(self, rows: Array, columns: Array) -> "Gram | None":
        if rows is not columns:
            return None
        inner = self.inner.scaled(np.ones(self.inner.shape[0]), columns)
        return None if inner is None else Gram(inner)

    def assembly(self) -> Assembly | None:
        inner = self.inner.assembly()
        return inner and inner.transposed(conjugate=True).times(inner)

    def tree(self) -> Operator:
        if self.dtype != self.inner.dtype or not self.inner.complex_linear:
            return self  # It takes a real part, so it is no plain product.
        return chain(adjoint(root := self.inner.tree()), root).located(self._located)

    def __repr__(self) -> str:
        return f"Gram({self.inner!r})"

    def sparse_factors(self) -> list[Any] | None:
        return Chain(Adjoint(self.inner), self.inner).sparse_factors()


class Rescaled(Derived):
    """The operator ``A / lambda_min``, which remembers what was taken out.

    ``logdet(A) == logdet(rescaled) + rescaled.offset``. When `lambda_min` is at most the least
    eigenvalue of `A`, the logarithm of the result is positive semidefinite.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Anything square that `as_operator` accepts.
    lambda_min : float
        The positive number to divide by.

    Attributes
    ----------
    lambda_min : float
        The divisor.
    offset : float
        ``n * log(lambda_min)``.

    See Also
    --------
    rescale : Estimates `lambda_min`.

    Examples
    --------
    >>> from operator_logdet import Rescaled, logdet
    >>> rescaled = Rescaled([[0.5, 0], [0, 4]], 0.5)
    >>> round(logdet(rescaled) + rescaled.offset, 6)  # log 2
    0.693147
    """

    def __init__(self, A: Any, lambda_min: float) -> None:
        if not isinstance(lambda_min, float | Real):
            raise TypeError(f"lambda_min must be a real number, not {lambda_min!r}.")
        if not 0 < lambda_min < math.inf:
            raise ValueError(f"lambda_min must be positive and finite, not {lambda_min!r}.")
        super().__init__(A)
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"Rescaled needs a square operator, not {self.shape}. See Gram.")
        self.lambda_min: float = float(lambda_min)
        self.offset: float = self.shape[0] * math.log(lambda_min)

    def _apply(self, block: Array, adjoint: bool) -> Array:
        return self.inner.multiply(block, adjoint) / self.lambda_min

    def accumulate(
        self, target: Array, source: Array, weights: Array, other: Array, adjoint: bool = False
    ) -> Array:
        weights = weights / [[1.0], [self.lambda_min]]
        return self.inner.accumulate(target, source, weights, other, adjoint)

    def diagonal(self) -> Array | None:
        diagonal = self.inner.diagonal()
        return None if diagonal is None else diagonal / self.lambda_min

    def neighbourhoods(self) -> Neighbourhoods | None:
        return Multiple(self.inner, 1 / self.lambda_min).neighbourhoods()

    def assembly(self) -> Assembly | None:
        return Multiple(self.inner, 1 / self.lambda_min).assembly()

    def tree(self) -> Operator:
        return times(1 / self.lambda_min, self.inner.tree()).located(self._located)

    def __repr__(self) -> str:
        return f"Rescaled({self.inner!r}, lambda_min={self.lambda_min:g})"


class Sandwich(Derived):
    """The operator ``left.H @ A @ right``, whose outer factors are square and cost no matvecs."""

    def __init__(self, left: Operator, A: Operator, right: Operator) -> None:
        super().__init__(A)
        self.left, self.right = left, right
        self.dtype = np.result_type(left.dtype, A.dtype, right.dtype)
        self.cost += left.cost + right.cost
        self.precision = max(left.precision, A.precision, right.precision)
        self.narrowest = max(left.narrowest, A.narrowest, right.narrowest)
        self.opaque = left.opaque or A.opaque or right.opaque

    def _apply(self, block: Array, adjoint: bool) -> Array:
        first, last = (self.left, self.right) if adjoint else (self.right, self.left)
        return last.multiply(self.inner.multiply(first.multiply(block), adjoint), adjoint=True)


class Perturbed(Derived):
    """The operator ``A + other``, where products with `other` cost no matvecs."""

    def __init__(self, A: Operator, other: Operator) -> None:
        super().__init__(A)
        self.other, self.gram_rows = other, None
        self.dtype = np.result_type(A.dtype, other.dtype)
        self.cost += other.cost

    def _apply(self, block: Array, adjoint: bool) -> Array:
        return self.inner.multiply(block, adjoint) + self.other.multiply(block, adjoint)


def diagonal_operator(values: Array) -> Operator:
    """Return ``diag(values)``."""
    size = len(values)
    return Sparse(sp.csr_array((values, np.arange(size), np.arange(size + 1)), (size, size)))


def scale(A: Operator, rows: Array, columns: Array) -> Operator:
    """Return ``diag(rows) @ A @ diag(columns)`` for real scalings."""
    folded = A.scaled(rows, columns)
    return folded or Sandwich(diagonal_operator(rows), A, diagonal_operator(columns))
