"""The diagonal of an inverse that is a tree over the inverses of an operator's parts."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from operator_adapters import (
    Array,
    Blocks,
    Kronecker,
    Multiple,
    Operator,
    Sum,
    chain,
    convert,
    factors_of,
    kronecker,
    split_columns,
    terms_of,
)

#: The entries of each kind that a spot check takes, and the safety factor on what it finds.
_SPOTS, _MARGIN = 4, 8.0


def diagonal_of(tree: Operator, of_leaf: Callable[[Operator], Array | None], width: int) -> Array:
    """Return the diagonal of a square `tree`, where `of_leaf` gives that of some leaves.

    What its structure does not give takes products, with `width` columns at a time.
    """

    def of(node: Operator) -> Array:
        if (known := node.diagonal()) is not None or (known := of_leaf(node)) is not None:
            return known
        match node:
            case Multiple():
                return node.factor * of(node.inner)
            case Sum():
                return reduce(np.add, map(of, node.operands))
            case Kronecker() if all(each.shape[0] == each.shape[1] for each in node.operands):
                return reduce(np.kron, map(of, node.operands))
            case Blocks() if node.has_square_blocks:
                return np.concatenate([of(each) for each in node.operands])
        factors = factors_of(node)[1]
        if len(factors) > 2 and (weights := _entrywise(factors[0], factors[-1], factors[1:-1])):
            return weights.multiply(of(chain(*factors[1:-1]))[:, None])[:, 0]
        return _by_products(factors, width)

    return of(tree)


def spot_check(tree: Operator, diagonal: Array, width: int) -> tuple[Array, Array]:
    """Return some places, and how far the `diagonal` may be there from the `tree`'s products.

    The terms of an inverse can cancel far worse in its diagonal than in a solve, whose error is
    known. That shows most in the least entries, so those are taken beside some random ones.
    """
    others = np.random.default_rng(0).integers(len(diagonal), size=_SPOTS)
    places = np.union1d(np.argsort(abs(diagonal))[:_SPOTS], others)
    gaps = []
    for span in split_columns(len(places), width):
        units = np.arange(len(diagonal))[:, None] == places[span]
        gaps.append(tree.multiply(units)[places[span]].diagonal() - diagonal[places[span]])
    return places, _MARGIN * abs(np.concatenate(gaps).real)


def products_for_trace(inverse: Operator, derivative: Operator) -> tuple[list[Operator], float]:
    """Return the terms of ``derivative @ inverse``, and the cost of all their diagonals.

    That is small if each term has a diagonal factor or low rank, as those of Woodbury's formula do.
    In this order the derivative needs no adjoint.
    """
    terms = [chain(other, one) for one in terms_of(inverse) for other in terms_of(derivative)]
    unknown = [term for term in terms if term.diagonal() is None]
    return terms, sum(term.cost * min(f.shape[1] for f in factors_of(term)[1]) for term in unknown)


def _entrywise(left: Operator, right: Operator, middle: list[Operator]) -> Operator | None:
    """Return the map from the diagonal of the `middle` to that of the whole, if there is one.

    That is the entrywise product of `left` and the transpose of `right`. It serves if they have one
    entry for each unknown, as a scaling or a restriction has, or if the middle is diagonal.
    """
    if left.shape != right.shape[::-1]:
        return None
    if (
        isinstance(left, Kronecker)
        and isinstance(right, Kronecker)
        and chain(*middle).is_diagonal()
    ):
        pairs = zip(left.operands, right.operands, strict=True)
        return kronecker(*(convert(one.evaluate() * other.evaluate().T) for one, other in pairs))
    one, other = left.assembly(), right.assembly()
    if not (one and other and one.rows.max() <= 1 and other.columns.max() <= 1):
        return None
    weights = convert(one.entries().multiply(other.entries().T))
    return weights if weights.stored().nnz == left.shape[0] else None


def _by_products(factors: list[Operator], width: int) -> Array:
    """Return the diagonal of a product, from a row and a column for each unknown at its waist."""
    # A cut at the last of the narrowest places leaves the core on the side that needs no adjoint.
    cut = len(factors) - int(np.argmin([factor.shape[1] for factor in reversed(factors)]))
    left, count = chain(*factors[:cut]), factors[cut - 1].shape[1]
    total = np.zeros(left.shape[0], np.result_type(*(factor.dtype for factor in factors)))
    for span in split_columns(count, width):
        units = np.eye(count, span.stop - span.start, -span.start)
        rows = chain(*factors[cut:]).multiply(units, adjoint=True) if factors[cut:] else units
        total += np.einsum("ij,ij->i", left.multiply(units), rows.conj())
    return total
