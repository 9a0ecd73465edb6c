"""The derivative of an operator, from the same operator at two nearby values of a parameter.

The two trees are compared part by part, so the result is a tree too. It keeps the fast products,
the entries and the low rank of those parts, which a difference of whole products would lose.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from .._dense import from_array
from .._protocol import Operator
from .._runtime.blocks import Array
from .._sparse import from_sparse
from .adjoint import Adjoint
from .algebra import add, adjoint, chain, factors_of, terms_of, times
from .node import Node
from .sum import Sum


class _Difference(Node):
    """``new - old``, by the products of both. An approximate product's error would swamp it."""

    def __init__(self, new: Operator, old: Operator, step: float) -> None:
        super().__init__([new, old], new.shape)
        self._sum, self.precision = Sum(new, times(-1.0, old)), self.precision / step

    def _apply(self, block: Array, adjoint: bool) -> Array:
        return self._sum.multiply(block, adjoint)

    def submatrices(self, indices: Array) -> Array | None:
        return self._sum.submatrices(indices)

    def evaluate_rows(self, rows: slice | Array) -> Array | None:
        return self._sum.evaluate_rows(rows)

    def is_diagonal(self) -> bool:
        return False


def difference(new: Operator, old: Operator, step: float) -> Operator:
    """Return ``new - old`` to first order, where a parameter has changed by the relative `step`."""

    def terms(new: Operator, old: Operator) -> list[Operator]:
        if new is old:
            return []
        for rule in _by_terms, _by_factors, _by_operands:
            if (found := rule(new, old, terms)) is not None:
                return found
        if (found := old.differential(new, terms)) is not None:
            return found
        found = _by_entries(new, old)
        return [_Difference(new, old, step)] if found is None else found

    return add(terms(new, old) or [from_sparse(sp.csr_array(old.shape))])


_Terms = Callable[[Operator, Operator], list[Operator]]


def _by_terms(new: Operator, old: Operator, terms: _Terms) -> list[Operator] | None:
    if not len(news := terms_of(new)) == len(olds := terms_of(old)) > 1:
        return None
    return [term for pair in zip(news, olds, strict=True) for term in terms(*pair)]


def _product_rule(
    news: Sequence[Operator], olds: Sequence[Operator], terms: _Terms
) -> list[list[Operator]] | None:
    """Return the operands of each term in the differential of a product of any kind."""
    if [each.shape for each in news] != [each.shape for each in olds]:
        return None
    changes = [terms(*pair) for pair in zip(news, olds, strict=True)]
    return [[*olds[:i], add(each), *olds[i + 1 :]] for i, each in enumerate(changes) if each]


def _by_factors(new: Operator, old: Operator, terms: _Terms) -> list[Operator] | None:
    (new_scalar, news), (scalar, olds) = factors_of(new), factors_of(old)
    is_plain = news[0] is new and olds[0] is old
    if is_plain or (products := _product_rule(news, olds, terms)) is None:
        return None
    scaled = [times(new_scalar - scalar, chain(*olds))] if new_scalar != scalar else []
    return scaled + [times(scalar, chain(*factors)) for factors in products]


def _by_operands(new: Operator, old: Operator, terms: _Terms) -> list[Operator] | None:
    if not (isinstance(old, Node) and type(new) is type(old)):
        return None
    if isinstance(old, Adjoint):
        return [adjoint(term, old.conjugate) for term in terms(new.inner, old.inner)]
    products = _product_rule(new.operands, old.operands, terms) if old.is_multilinear else None
    return None if products is None else [old.rebuilt(operands) for operands in products]


def _by_entries(new: Operator, old: Operator) -> list[Operator] | None:
    matrices = [each.stored() for each in (new, old)]
    if any(matrix is None for matrix in matrices):
        matrices = [(parts := each.assembly()) and parts.entries() for each in (new, old)]
    if any(matrix is None for matrix in matrices):
        return None
    if sp.issparse(change := matrices[0] - matrices[1]):
        return [from_sparse(change)] if change.count_nonzero() else []
    return [from_array(np.asarray(change))] if change.any() else []
