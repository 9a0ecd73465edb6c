"""The derivative of an operator by a parameter: finding it, and finding the operator within it.

The trees at two nearby values are compared part by part, so the result is a tree too. It keeps the
fast products, entries and low rank of the parts, which a difference of whole products would lose.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from .._dense import from_array
from .._protocol import Operator
from .._runtime.blocks import Array
from .._sparse import from_sparse
from . import add, adjoint, chain, factors_of, terms_of, times
from .adjoint import Adjoint
from .chain import Chain
from .node import Node, all_known
from .sum import Sum


class _Difference(Node):
    """``new - old``, by the products of both. An approximate product's error would swamp it."""

    def __init__(self, new: Operator, old: Operator, step: float) -> None:
        super().__init__([new, old], new.shape)
        self._sum = Sum(new, times(-1.0, old))
        self.precision /= step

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
    return add(_changes(new, old, step) or [from_sparse(sp.csr_array(old.shape))])


def _changes(new: Operator, old: Operator, step: float) -> list[Operator]:
    """Return the terms of the `difference`, of which there may be none."""
    if new is old:
        return []
    if len(news := terms_of(new)) == len(olds := terms_of(old)) > 1:
        pairs = zip(news, olds, strict=True)
        return [term for pair in pairs for term in _changes(*pair, step)]
    (new_scalar, news), (scalar, olds) = factors_of(new), factors_of(old)
    is_plain = news[0] is new and olds[0] is old
    if not is_plain and (products := _product_rule(news, olds, step)) is not None:
        scaled = [times(new_scalar - scalar, chain(*olds))] if new_scalar != scalar else []
        return scaled + [times(scalar, chain(*factors)) for factors in products]
    if isinstance(old, Adjoint) and isinstance(new, Adjoint):
        return [adjoint(term, old.conjugate) for term in _changes(new.inner, old.inner, step)]
    if isinstance(old, Node) and type(new) is type(old) and old.is_multilinear:
        products = _product_rule(new.operands, old.operands, step)
        if products is not None:
            return [old.rebuilt(operands) for operands in products]
    own = old.differential(new, partial(_changes, step=step))
    return _by_entries(new, old, step) if own is None else own


def _product_rule(
    news: Sequence[Operator], olds: Sequence[Operator], step: float
) -> list[list[Operator]] | None:
    """Return the operands of each term in the differential of a product of any kind."""
    if [each.shape for each in news] != [each.shape for each in olds]:
        return None
    changes = [_changes(*pair, step) for pair in zip(news, olds, strict=True)]
    return [[*olds[:i], add(each), *olds[i + 1 :]] for i, each in enumerate(changes) if each]


def _by_entries(new: Operator, old: Operator, step: float) -> list[Operator]:
    """Subtract the entries if both have them, and otherwise the products."""
    matrices = all_known(each.stored() for each in (new, old))
    if not matrices:
        matrices = all_known((parts := each.assembly()) and parts.entries() for each in (new, old))
    if not matrices:
        return [_Difference(new, old, step)]
    if sp.issparse(change := matrices[0] - matrices[1]):
        return [from_sparse(change)] if change.count_nonzero() else []
    return [from_array(np.asarray(change))] if change.any() else []


def split_along(part: Operator, whole: Operator) -> tuple[float, Operator] | None:
    """Return c and R, if `part` is known to be ``c * whole + R`` for a far cheaper R.

    The trace of c's part then needs no probes. Each must be one term that is not diagonal, plus any
    number that are.
    """
    mine, theirs = (sorted(terms_of(each), key=lambda t: t.is_diagonal()) for each in (part, whole))
    if not all(term.is_diagonal() for term in mine[1:] + theirs[1:]):
        return None
    (own, factors), (other, their_factors) = factors_of(mine[0]), factors_of(theirs[0])
    if own.imag or other.imag or not other or not (split := _split_product(factors, their_factors)):
        return None
    ratio = (own * split[0] / other).real
    return ratio, add([times(own, split[1]), *mine[1:], *(times(-ratio, t) for t in theirs[1:])])


def _split_product(part: list[Operator], whole: list[Operator]) -> tuple[float, Operator] | None:
    if len(part) == len(whole) == 1:
        return part[0].split_along(whole[0])
    mine, theirs = Chain(*part).sandwich, Chain(*whole).sandwich
    if not (mine and theirs and mine.left.shape == theirs.left.shape):
        return None
    if (mine.left != theirs.left).nnz or (mine.right != theirs.right).nnz:
        return None
    if not (split := split_along(mine.inner, theirs.inner)):
        return None
    return split[0], chain(*(split[1] if each is mine.inner else each for each in part))
