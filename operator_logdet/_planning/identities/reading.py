"""Putting an operator's tree in its place, where that opens a quicker way to the answer."""

import math
from functools import partial

import numpy as np

from operator_adapters import (
    CONVOLUTION_PRODUCTS,
    Blocks,
    Kronecker,
    Multiple,
    Node,
    Operator,
    Rescaled,
    as_convolution,
    factors_of,
    has_sandwiched_closures,
    safe_norm,
    terms_of,
    with_adapted_closures,
    with_leaves,
)

from ..._core import CHECKS, SLQ, Mode, Request
from .inverse import Inverse

#: A tree and its source agree if their products differ by at most this many times their precision,
#: at the scale of each row.
_AGREEMENT = 1e4


def _is_usable(tree: Operator) -> bool:
    """Say whether some rule may apply to a `tree` with closures, as far as its shapes tell."""
    terms = terms_of(tree)
    factors = [each for term in terms for each in factors_of(term)[1]]
    if any(isinstance(each, Kronecker | Blocks | Inverse) for each in factors):
        return True
    if len(terms) == 1:
        return all(each.shape == tree.shape for each in factors)
    widths = [min(each.shape[1] for each in factors_of(term)[1]) for term in terms]
    bases = [term for term, width in zip(terms, widths, strict=True) if width >= tree.shape[0]]
    return 0 < len(bases) < len(terms) and not any(term.opaque for term in bases)


def _with_its_table(request: Request, leaf: Operator) -> Operator:
    """Return a closure as a convolution if it is one, and any other `leaf` as it is."""
    if not leaf.opaque or CONVOLUTION_PRODUCTS * leaf.products > request.budget.left / 4:
        return leaf
    request.begin("looking for a convolution", "a few of its columns would give all the entries")
    return as_convolution(leaf, request.budget.spend) or leaf


def _agree(one: np.ndarray, other: np.ndarray, precision: float) -> bool:
    """Say whether two products with a random vector are the same, at the scale of each row."""
    # A row may be small by chance, or hold only the rounding of the others.
    sizes = abs(one) + 1e-2 * np.median(abs(one))
    with np.errstate(all="ignore"):
        misfits = np.where(one == other, 0.0, abs(one - other) / sizes)
    return bool(safe_norm(misfits) <= min(1e-2, _AGREEMENT * precision) * len(one) ** 0.5)


def read_through(operator: Operator, request: Request, method: Mode | SLQ) -> Operator:
    """Return the operator's tree if it is of use, and agrees with one of the operator's products.

    Otherwise return the operator. A tree that is of no use costs no product, and plain SLQ as the
    `method` has no use for any.
    """
    if isinstance(method, SLQ) or not operator.opaque or isinstance(operator, Node):
        return operator
    tree = operator.tree()
    if tree is operator or tree.distributed:
        return operator
    is_usable, may_convolve = not tree.opaque or _is_usable(tree), has_sandwiched_closures(tree)
    if not (is_usable or may_convolve):
        return operator
    # One product adapts the closures, and one is the tree's own.
    if (products := operator.products + 1 + tree.opaque) > request.budget.left / 4:
        return operator
    request.budget.spend(int(tree.opaque))
    adapted = with_adapted_closures(tree, operator.grid)
    if adapted is None or not np.can_cast(adapted.dtype, operator.dtype):
        return operator
    if may_convolve:
        adapted = with_leaves(adapted, partial(_with_its_table, request))
        request.begin(*CHECKS)
    if not (is_usable or adapted.neighbourhoods()):
        return operator
    request.budget.spend(products - tree.opaque)
    vector = np.random.default_rng(0).standard_normal((operator.shape[1], 2))
    vector = vector.view(complex) if operator.dtype.kind == "c" else vector[:, :1]
    theirs, ours = (each.multiply(vector)[:, 0] for each in (operator, adapted))
    if not _agree(theirs, ours, max(operator.precision, adapted.precision)):
        return operator
    tree = adapted if adapted.dtype == operator.dtype else Multiple(adapted, 1 + 0j)
    if isinstance(tree, Node):
        tree = tree.declared(operator.grid, False)
        tree.gram_rows = operator.gram_rows
    return tree


def without_multiples(
    operator: Operator, request: Request, positive_only: bool
) -> tuple[Operator, Request, float]:
    """Return B, the request for it, and ``abs(c)``, where the operator is known to be ``c * B``.

    B may have entries or other abilities that the multiple hides.
    """
    size, scale = operator.shape[0], 1.0
    while size and isinstance(operator, Multiple | Rescaled):
        factor = operator.factor if isinstance(operator, Multiple) else 1 / operator.lambda_min
        if not factor or (positive_only and (factor.imag or factor.real < 0)):
            break
        ratio = 1 / abs(factor)
        request = request.transformed("scalar multiple", -size * math.log(ratio), ratio, ratio)
        operator, scale = operator.inner, scale / ratio
    return operator, request, scale
