"""Recognizing ``X @ C @ X.H``, however the adjoint was spelled.

The rules put ``X.H`` in place of the right side, so the two must be the same to rounding in every
row and column, however light. Where that cannot be shown, the rule is merely not applied.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Adjoint, Array, Node, Operator, UserCodeError, adjoint

from ..._core import Request
from .identity import plain_factors
from .inverse import Solving

#: The most by which two copies of an entry may differ, which allows for a scaling of each.
_SAME_ENTRY = 4 * EPS
#: The most by which a row of two products may differ on average. It does not grow for an operator
#: in single precision, since a difference that is alike in n rows moves the answer n times as far.
_SAME_ROW = 64 * EPS


def sandwich(node: Operator, request: Request) -> tuple[Any, list[Operator], list[Operator]]:
    """Return c, the factors of X and those of C, for ``node = c * X @ C @ X.H``.

    X has as many factors as it can.
    """
    scalar, core = plain_factors(node)
    outer: list[Operator] = []
    while len(core) > 1 and (ratio := _ratio(core[-1], adjoint(core[0]), request)):
        scalar, outer, core = scalar * ratio, [*outer, core[0]], core[1:-1]
    return scalar, outer, core


def _ratio(one: Operator, other: Operator, request: Request) -> Any:
    """Return c if ``one = c * other`` can be shown, and otherwise zero."""
    if one.shape != other.shape or not all(one.shape):
        return 0.0
    (left, left_flip), (right, right_flip) = map(_unflipped, (one, other))
    if left is right and left_flip == right_flip:
        return 1.0
    if isinstance(left, Solving) and isinstance(right, Solving):
        # Two inverses are compared by their matrices, which takes no factorization.
        left, right = left.factored.matrix, right.factored.matrix
        return _ratio(_flipped(right, right_flip), _flipped(left, left_flip), request)
    if left.stored() is not None and right.stored() is not None:
        return _of_entries(_entries(left, left_flip), _entries(right, right_flip))
    if isinstance(one, Node) and isinstance(other, Node) and _are_alike(one, other):
        pairs = zip(one.operands, other.operands, strict=True)
        if all(_ratio(*pair, request) == 1 for pair in pairs):
            return 1.0
    return float(_have_equal_products(one, other, request))


def _unflipped(node: Operator) -> tuple[Operator, bool | None]:
    """Return what `node` is the transpose of and whether that conjugates, or `node` and None."""
    return (node.inner, node.conjugate) if isinstance(node, Adjoint) else (node, None)


def _flipped(node: Operator, flip: bool | None) -> Operator:
    return node if flip is None else adjoint(node, flip)


def _entries(leaf: Operator, flip: bool | None) -> Any:
    matrix = leaf.stored() if flip is None else leaf.stored().T
    return matrix.conj() if flip and matrix.dtype.kind == "c" else matrix


def _are_alike(one: Node, other: Node) -> bool:
    """Say whether two nodes do the same with their operands."""
    forms = [
        (type(node), len(node.operands), *map(vars(node).get, ("factor", "layout", "conjugate")))
        for node in (one, other)
    ]
    return forms[0] == forms[1]


@np.errstate(all="ignore")
def _of_entries(one: Any, other: Any) -> Any:
    """Return the ratio that all the entries of two matrices have, or zero."""
    if sp.issparse(one) or sp.issparse(other):
        one, other = sp.csr_array(one), sp.csr_array(other)
    elif one.__array_interface__ == other.__array_interface__ or np.array_equal(one, other):
        return 1.0
    place = np.unravel_index(abs(other).argmax(), other.shape)
    for ratio in 1.0, (one[place] / other[place]).item():
        if (abs(one - ratio * other) - _SAME_ENTRY * abs(one)).max() <= 0:
            return ratio
    return 0.0


def _have_equal_products(one: Operator, other: Operator, request: Request) -> bool:
    """Compare a random product from each side: one shows the light rows, and one the columns."""
    for is_adjoint in False, True:
        request.budget.spend(int(one.opaque or other.opaque))
        vector = np.random.default_rng(0).standard_normal((one.shape[not is_adjoint], 1))
        try:
            images = [each.multiply(vector, is_adjoint) for each in (one, other)]
        except TypeError:  # A closure has no adjoint, and the whole may well need none.
            return False
        except UserCodeError as error:
            if isinstance(error.args[0], NotImplementedError):
                return False
            raise
        if not _mean_misfit(*images) <= _SAME_ROW:
            return False
    return True


@np.errstate(all="ignore")
def _mean_misfit(one: Array, other: Array) -> float:
    return float(np.where(one == other, 0.0, abs(one - other) / abs(one)).mean())
