"""The rules, in the order in which they are tried."""

from operator_adapters import Node, Operator

from ..._core import Request
from .complements import dropped_rows, saddle_point
from .identity import Identity
from .lemma import lemma
from .products import block_diagonal, kronecker_product, product

RULES = product, kronecker_product, block_diagonal, dropped_rows, saddle_point, lemma


def identity_of(operator: Operator, definite: bool, request: Request) -> Identity | None:
    """Return what the first rule that applies makes of `operator`, after `read_through`."""
    is_unread = operator.opaque and not isinstance(operator, Node)
    # Bounds on the whole say nothing of a part, and a fast product's error is the whole's.
    if is_unread or request.low or request.high or request.accuracy or not operator.shape[0]:
        return None
    tree = operator.tree()
    return next(filter(None, (rule(tree, definite, request) for rule in RULES)), None)
