"""The typed nodes of an operator that is built from parts, one in each file.

Each node multiplies through its operands, and works out from them whatever else it can offer. The
functions of `algebra` build nodes in a normal form, so that their spelling does not matter.
"""

from .adjoint import Adjoint
from .algebra import add, adjoint, chain, factors_of, kronecker, scalar_of, terms_of, times
from .blocks import Blocks, Layout
from .chain import Chain
from .difference import difference
from .kronecker import Kronecker
from .multiple import Multiple
from .node import Node, leaves_of, with_leaves
from .splitting import split_along
from .sum import Sum

__all__ = [
    "Adjoint",
    "Blocks",
    "Chain",
    "Kronecker",
    "Layout",
    "Multiple",
    "Node",
    "Sum",
    "add",
    "adjoint",
    "chain",
    "difference",
    "factors_of",
    "kronecker",
    "leaves_of",
    "scalar_of",
    "split_along",
    "terms_of",
    "times",
    "with_leaves",
]
