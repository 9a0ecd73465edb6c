"""The entrywise product of operators whose entries can be read on demand."""

import math
from collections.abc import Hashable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._convert import as_operator
from ._csr import entry_rows
from ._nodes.entries import evaluated_by_rows, nugget_of, panels, readable, rows_of, triangles_of
from ._nodes.neighbours import Search, by_pattern, side_by_side
from ._nodes.node import Node, all_known
from ._protocol import Assembly, Operator
from ._runtime.blocks import Array, safe_norm
from ._sparse import Sparse

#: Two results agree if they differ by at most this multiple of the operand's precision.
_ROUNDING = 1e3
#: A taper's entries are read from whole rows if it has at least this share of all the entries.
_FULL = 0.01


def _operand(A: Any, place: int) -> Operator:
    """Return a Hermitian argument of `Hadamard` as a tree whose entries can be read."""
    whole = as_operator(A)
    tree = whole if not whole.opaque and readable(whole) else whole.tree()
    if tree.shape[0] != tree.shape[1] or not tree.shape[0]:
        raise ValueError(f"Hadamard's operand {place} must be square and not empty: {tree.shape}.")
    if tree.opaque or not readable(tree):
        raise TypeError(
            f"Hadamard needs entries, but its operand {place} offers only products. Pass a "
            "KernelOperator, a dense or sparse matrix, or sums, scalings and restrictions of these."
        )
    if not (tree.is_hermitian and tree is whole):
        vectors = np.random.default_rng(0).standard_normal((tree.shape[0], 2))
        images = whole.multiply(vectors)
        errors = images - tree.multiply(vectors, adjoint=True)
        if safe_norm(errors) > _ROUNDING * whole.resolution * safe_norm(images):
            raise ValueError(f"Hadamard's operand {place} is not Hermitian (symmetric).")
    return tree


def _entries_at(operator: Operator, pattern: Any) -> Array:
    """Return the entries of a readable Hermitian `operator` where a CSR array has its own."""
    rows, columns, size = entry_rows(pattern), pattern.indices, pattern.shape[0]
    values = np.empty(pattern.nnz, operator.dtype)
    if pattern.nnz >= _FULL * size**2:
        for panel in panels(size, size):
            span = slice(pattern.indptr[panel.start], pattern.indptr[panel.stop])
            values[span] = rows_of(operator, panel)[rows[span] - panel.start, columns[span]]
        return values
    for span in panels(pattern.nnz, 4):
        blocks = triangles_of(operator, np.c_[columns[span], rows[span]])
        values[span] = np.where(rows[span] == columns[span], blocks[:, 1, 1], blocks[:, 1, 0])
    return values


class Hadamard(Node):
    """The entrywise product of symmetric or Hermitian operators, such as space times time.

    The product is never stored: its entries are worked out a few rows at a time, so multiplying by
    it takes time proportional to ``n**2``. Only with a sparse operand, such as a taper, is it a
    sparse matrix. It is positive semidefinite if every operand is.

    Parameters
    ----------
    *operands : operator, sparse matrix or array_like
        Two or more of one shape, whose entries can be read: a `KernelOperator` or its derivatives,
        a dense or sparse matrix, or sums, scalings and restrictions of these. Changes to their
        arrays are followed or refused as `as_operator` says.

    Raises
    ------
    TypeError
        If there are fewer than two operands, or if one offers only products.
    ValueError
        If the shapes differ, or if an operand is not Hermitian.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from operator_logdet import Hadamard, KernelOperator, logdet
    >>> rng = np.random.default_rng(0)
    >>> space = KernelOperator(rng.random((500, 2)), "matern32", lengthscale=0.3)
    >>> time = KernelOperator(rng.random(500), "matern12", lengthscale=2.0)
    >>> round(logdet(Hadamard(space, time) + 0.01 * sp.eye_array(500)))
    -1313
    """

    is_hermitian = is_multilinear = True

    def __init__(self, *operands: Any) -> None:
        if len(operands) < 2:
            raise TypeError(f"Hadamard needs two or more operands, not {len(operands)}.")
        trees = [_operand(each, place) for place, each in enumerate(operands, 1)]
        if len(shapes := {each.shape for each in trees}) > 1:
            raise ValueError(f"Hadamard's operands must have one shape, not {sorted(shapes)}.")
        flat = [x for each in trees for x in (each.operands if type(each) is Hadamard else [each])]
        super().__init__(flat, trees[0].shape)
        self.narrowest = 16 if self._taper is None else 4
        self.cost = self.evaluation_cost() / 16 if self._taper is None else self._taper.cost
        self._seen: Hashable = self.fingerprint()

    def __repr__(self) -> str:
        return f"Hadamard({', '.join(map(repr, self.operands))})"

    def _points_of_parts(self) -> Array | None:
        known = all_known(each.points for each in self.operands)
        return np.hstack(known) if known else None

    def _require_unchanged(self) -> None:
        super()._require_unchanged()
        # A sparse product is a copy of entries, which the user may have changed since.
        if self._caches() and self.fingerprint() != self._seen:
            self.refresh()

    def refresh(self) -> None:
        super().refresh()
        self._seen = self.fingerprint()

    @cached_property
    def _readable(self) -> list[Operator]:
        return [readable(each) or each for each in self.operands]

    @cached_property
    def _taper(self) -> Operator | None:
        """The sparsest operand, if any is sparse."""
        tapers = [each for each in self._readable if isinstance(each, Sparse)]
        return min(tapers, key=lambda each: each.matrix.nnz, default=None)

    @cached_property
    def _tapered(self) -> Sparse | None:
        """The whole product, if it is sparse."""
        if self._taper is None:
            return None
        pattern = self._taper.stored()
        values = math.prod(_entries_at(each, pattern) for each in self._readable)
        return Sparse(sp.csr_array((values, pattern.indices, pattern.indptr), self.shape))

    def apply(self, block: Array) -> Array:
        if self._tapered:
            return self._tapered.multiply(block)
        return np.vstack([self.evaluate_rows(rows) @ block for rows in panels(*self.shape)])

    def assembly(self) -> Assembly | None:
        assembly = self._taper.assembly() if self._taper else None
        return assembly and assembly.then(lambda _: self._tapered and self._tapered.matrix)

    def is_diagonal(self) -> bool:
        return any(each.is_diagonal() for each in self.operands)

    def diagonal(self) -> Array:
        return self._read_diagonal

    def submatrices(self, indices: Array) -> Array:
        return reduce(np.multiply, (triangles_of(each, indices) for each in self._readable))

    def evaluate_rows(self, rows: slice | Array) -> Array:
        return reduce(np.multiply, (rows_of(each, rows) for each in self._readable))

    def evaluate(self) -> Array:
        return self._tapered.evaluate() if self._tapered else evaluated_by_rows(self)

    def evaluation_cost(self) -> float:
        return sum(each.evaluation_cost() + self.shape[0] ** 2 for each in self.operands)

    def _coordinates(self) -> Array | None:
        """Put the operands' points side by side. If one has none, only the entries can tell."""
        nears = (each.neighbourhoods() for each in self.operands)
        known = all_known(near.points if near else None for near in nears)
        return side_by_side(known) if known else None

    def _search(self) -> Search:
        return by_pattern(self._tapered) if self._tapered else super()._search()

    def nugget(self) -> Array | None:
        """Return what the nuggets add to the product of the rests, semidefinite after Schur."""
        if not self._has_neighbours:
            return None
        rest: Any = 1.0
        for each in self._readable:
            if (nugget := nugget_of(each)) is None or nugget.min() < 0:
                return None
            rest = rest * (np.real(np.asarray(each.diagonal())) - nugget)
        return np.maximum(self.diagonal().real - rest, 0.0)
