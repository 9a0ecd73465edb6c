"""Reading the tree of an operator that SciPy or PyLops has built from parts, into typed nodes.

Reading takes no product. Whatever is not recognized becomes a `Closure`, which is adapted only when
the tree is put to use. A tree need not be what the operator does: a real stack in PyLops drops the
imaginary parts of complex blocks. So unless it `is_certain`, it must be checked before it is used.
"""

import cmath
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _libraries as libraries
from ._dense import from_array
from ._nodes import Blocks, Layout, add, adjoint, chain, factors_of, kronecker, times
from ._origin import Origin
from ._protocol import Operator
from ._runtime.blocks import Array
from ._sparse import from_sparse, selection

#: A scalar beyond this cannot be taken out of a product, since the rest may then overflow.
_GREATEST_SCALAR = 1e150
_LAYOUTS = {
    "pylops.VStack": Layout.COLUMN,
    "pylops.HStack": Layout.ROW,
    "pylops.BlockDiag": Layout.DIAGONAL,
}


class Closure(Operator):
    """The place in a tree of a `source` that offers only products, and has not been adapted."""

    opaque = True

    def __init__(self, source: Any, thread_safe: bool) -> None:
        super().__init__(libraries.declared_dtype(source), source.shape, 0.0)
        self.source, self._thread_safe = source, thread_safe

    def _apply(self, block: Array, adjoint: bool) -> Array:
        raise NotImplementedError("A tree must be checked before it multiplies.")


def _has_lost_scalar(source: Any, node: Operator) -> bool:
    """Say whether gathering the scalars of a product, such as a high power, went out of range."""
    scalar, is_scaled = factors_of(node)[0], libraries.operation_of(source) == "Scaled"
    is_given = isinstance(source, Operator) or (is_scaled and scalar == source.args[1])
    return not (is_given or 1 / _GREATEST_SCALAR < abs(scalar) < _GREATEST_SCALAR)


class Reading:
    """The `tree` of a `source`, whose closures are `thread_safe` if the user has said so."""

    def __init__(self, source: Any, thread_safe: bool = False) -> None:
        self._thread_safe = thread_safe
        #: Whether only SciPy's own classes were read, which do nothing but call their operands.
        self._is_scipy = True
        #: Each object that has been read, with its node, so that a part keeps its identity.
        self._read: dict[int, tuple[Any, Operator]] = {}
        self.tree = self._node(source)

    @property
    def is_certain(self) -> bool:
        """Whether the tree is sure to multiply as the source does, with none of the user's code."""
        return self._is_scipy and not (self.tree.opaque or self.tree.distributed)

    def _node(self, source: Any) -> Operator:
        self._is_scipy &= not libraries.is_a(source, "pylops.LinearOperator")
        if id(inner := libraries.unwrap(source)) not in self._read:
            node = None if libraries.overrides_product(inner) else self._recognized(inner)
            node = None if node is None or _has_lost_scalar(inner, node) else node
            closure = inner if hasattr(inner, "matvec") else source
            self._read[id(inner)] = inner, node or Closure(closure, self._thread_safe)
        return self._read[id(inner)][1]

    def _recognized(self, source: Any) -> Operator | None:
        if isinstance(source, Operator):
            source.refresh()
            return (source.declared(None, True) if self._thread_safe else source).tree()
        if isinstance(source, np.ndarray) or sp.issparse(source):
            leaf = from_sparse(source) if sp.issparse(source) else from_array(source)
            leaf.origins = Origin.of(source, leaf.stored())
            return leaf
        if not getattr(source, "clinear", True):
            return None  # The rules of algebra fail if an operand takes a real part.
        kind = libraries.kind_of(type(source))
        match libraries.operation_of(source) or kind:
            case "Sum":
                return add(map(self._node, source.args))
            case "Product":
                return chain(*map(self._node, source.args))
            case "Power" if source.args[1] >= 1:
                return chain(*[self._node(source.args[0])] * source.args[1])
            case "Scaled" if cmath.isfinite(scalar := source.args[1]):
                scalar = complex(scalar) if np.iscomplexobj(scalar) else float(scalar)
                return times(scalar, self._node(source.args[0]))
            case "Adjoint" | "Transposed" as flip:
                return adjoint(self._node(source.args[0]), conjugate=flip == "Adjoint")
            case "pylops.Kronecker":
                return kronecker(self._node(source.Op1), self._node(source.Op2))
            case "pylops.Restriction":
                unknowns = np.arange(source.shape[1]).reshape(source.dims)
                return selection(unknowns.take(source.iava, source.axis).ravel(), unknowns.size)
            case _ if kind in _LAYOUTS:
                return Blocks(_LAYOUTS[kind], [self._node(each) for each in source.ops])
        return None
