"""Recognizing ``X @ C @ X.H``, however the adjoint was spelled.

The rules put ``X.H`` in place of the right side, so the two must be the same to rounding in every
row and column, however light. Where that cannot be shown, the rule is merely not applied.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Adjoint, Node, Operator, UserCodeError, adjoint

from ..._core import Request
from .identity import flipped_like, plain_factors, unflipped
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
    if one is other or _are_alike(one, other, request):
        return 1.0
    left, right = unflipped(one), unflipped(other)
    if isinstance(left, Solving) and isinstance(right, Solving):
        # Two inverses are compared by their matrices, which takes no factorization.
        left, right = left.factored.matrix, right.factored.matrix
        return _ratio(flipped_like(other, right), flipped_like(one, left), request)
    if left.stored() is not None and right.stored() is not None:
        return _of_entries(_entries(one), _entries(other))
    return float(_have_equal_products(one, other, request))


def _are_alike(one: Operator, other: Operator, request: Request) -> bool:
    """Say whether both are nodes that do the same with equal operands."""
    if not isinstance(one, Node) or type(one) is not type(other):
        return False
    if any(vars(one).get(key) != vars(other).get(key) for key in ("factor", "layout", "conjugate")):
        return False
    pairs = zip(one.operands, other.operands, strict=True)
    return len(one.operands) == len(other.operands) and all(_ratio(*p, request) == 1 for p in pairs)


def _entries(node: Operator) -> Any:
    if not isinstance(node, Adjoint):
        return node.stored()
    matrix = node.inner.stored().T
    return matrix.conj() if node.conjugate and matrix.dtype.kind == "c" else matrix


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
            ours, theirs = one.multiply(vector, is_adjoint), other.multiply(vector, is_adjoint)
        except TypeError:  # A closure has no adjoint, and the whole may well need none.
            return False
        except UserCodeError as error:
            if isinstance(error.args[0], NotImplementedError):
                return False
            raise
        with np.errstate(all="ignore"):
            misfit = np.where(ours == theirs, 0.0, abs(ours - theirs) / abs(ours)).mean()
        if not misfit <= _SAME_ROW:
            return False
    return True
