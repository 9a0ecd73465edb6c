"""The typed nodes of an operator that is built from parts, and their normal form.

Each node has its own file. It multiplies through its operands, and works out from them whatever
else it can offer. The functions here build nodes so that their spelling does not matter.

No sum is a term of a sum, and no product is a factor of a product. A scalar stands outside its
product, and an adjoint on the leaves. Nothing is multiplied out, so the leaves stay the user's own.
"""

from collections.abc import Iterable
from typing import Any

from .._dense import Dense
from .._protocol import Operator
from .adjoint import Adjoint
from .blocks import Blocks, Layout
from .chain import Chain
from .kronecker import Kronecker
from .multiple import Multiple
from .sum import Sum


def _without_scalar(node: Operator) -> tuple[Any, Operator]:
    return (node.factor, node.inner) if isinstance(node, Multiple) else (1.0, node)


def scalar_of(node: Operator) -> Any:
    """Return c if `node` is known to be ``c * I``, and otherwise None."""
    diagonal = node.diagonal() if node.shape[0] and node.is_diagonal() else None
    return diagonal[0].item() if diagonal is not None and (diagonal == diagonal[0]).all() else None


def terms_of(node: Operator) -> list[Operator]:
    """Return the terms that add up to `node`, which may be the only one."""
    scalar, inner = _without_scalar(node)
    return [times(scalar, term) for term in inner.operands] if isinstance(inner, Sum) else [node]


def factors_of(node: Operator) -> tuple[Any, list[Operator]]:
    """Return the scalar and the operators whose product is `node`."""
    scalar, inner = _without_scalar(node)
    return scalar, list(inner.operands) if isinstance(inner, Chain) else [inner]


def times(scalar: Any, node: Operator) -> Operator:
    """Return ``scalar * node``."""
    own, inner = _without_scalar(node)
    return inner if (product := scalar * own) == 1 else Multiple(inner, product)


def add(terms: Iterable[Operator]) -> Operator:
    """Return the sum of one or more `terms`."""
    given = list(terms)
    return given[0] if len(given) == 1 else Sum(*(t for each in given for t in terms_of(each)))


def chain(*factors: Operator) -> Operator:
    """Return the product of one or more `factors`."""
    scalar = 1.0
    flat: list[Operator] = []
    for factor in factors:
        own, inner = factors_of(factor)
        if len(inner) > 1:  # The points of a product are those of the factor that acts first.
            inner[-1] = inner[-1].located(_without_scalar(factor)[1]._located)
        scalar *= own
        flat += inner
    if len(flat) == 2 and (pairs := _paired_blocks(*flat)):
        return times(scalar, add(chain(*pair) for pair in pairs))
    return times(scalar, flat[0] if len(flat) == 1 else Chain(*flat))


def _paired_blocks(row: Operator, column: Operator) -> list[tuple[Operator, Operator]]:
    """Return the pairs whose products add up to a `row` of blocks times a matching `column`."""
    if not (isinstance(row, Blocks) and isinstance(column, Blocks)):
        return []
    if (row.layout, column.layout) != (Layout.ROW, Layout.COLUMN):
        return []
    if [each.shape[1] for each in row.operands] != [each.shape[0] for each in column.operands]:
        return []
    return list(zip(row.operands, column.operands, strict=True))


def kronecker(*factors: Operator) -> Operator:
    """Return the Kronecker product of two or more `factors`."""
    scalar = 1.0
    flat: list[Operator] = []
    for own, inner in map(_without_scalar, factors):
        scalar *= own
        flat += inner.operands if isinstance(inner, Kronecker) else [inner]
    return times(scalar, Kronecker(*flat))


def adjoint(node: Operator, conjugate: bool = True) -> Operator:
    """Return the conjugate transpose of `node`, or its plain transpose unless `conjugate`."""
    conjugate = conjugate or node.dtype.kind == "f"

    def flipped(operands: Iterable[Operator]) -> list[Operator]:
        return [adjoint(each, conjugate) for each in operands]

    match node:
        case _ if node.is_hermitian and conjugate:
            return node
        case Multiple():
            scalar = node.factor.conjugate() if conjugate else node.factor
            return times(scalar, adjoint(node.inner, conjugate))
        case Sum():
            return add(flipped(node.operands))
        case Chain():
            return chain(*flipped(node.operands[::-1]))
        case Kronecker():
            return kronecker(*flipped(node.operands))
        case Blocks():
            return Blocks(Layout(node.layout.value[::-1]), flipped(node.operands))
        case Adjoint() if node.conjugate == conjugate:
            return node.inner
        case Dense() if node.dtype.kind == "f" or not conjugate:
            view = Dense(node.stored().T)
            view.resolution, view.origins = node.resolution, node.origins
            return view
    return Adjoint(node, conjugate)
