"""What all the nodes share, and walks over a tree of them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .._protocol import Assembly, Operator


class Node(Operator):
    """An operator that is made of its `operands`. A product with it counts as one matvec."""

    operands: tuple[Operator, ...]

    def __init__(self, operands: Sequence[Operator], shape: tuple[int, int]) -> None:
        dtype = np.result_type(*{each.dtype for each in operands})
        super().__init__(dtype, shape, sum(each.cost for each in operands))
        self.operands = tuple(operands)
        self.precision = max(each.precision for each in operands)
        self.resolution = max(each.resolution for each in operands)
        self.narrowest = max(each.narrowest for each in operands)
        self.opaque = any(each.opaque for each in operands)
        self.distributed = any(each.distributed for each in operands)

    def rebuilt(self, operands: Sequence[Operator]) -> Operator:
        """Return a node of this kind on other `operands` of the same shapes."""
        kind: Any = type(self)
        return kind(*operands)

    def is_diagonal(self) -> bool:
        return all(each.is_diagonal() for each in self.operands)

    def fingerprint(self) -> Hashable:
        # An operand may hold a copy of the user's matrix, which a change in place does not reach.
        origins = (origin for each in self.operands for origin in each.origins)
        return super().fingerprint(), tuple(origin.is_unchanged() for origin in origins)

    def _operands(self) -> list[Operator]:
        return list({id(each): each for each in self.operands}.values())

    def _assembled(self, join: Callable[[list[Assembly]], Assembly]) -> Assembly | None:
        """Return the `join` of the operands' assemblies, if each has one."""
        parts = [part for each in self.operands if (part := each.assembly())]
        return join(parts) if len(parts) == len(self.operands) else None


def leaves_of(tree: Operator) -> Iterator[Operator]:
    """Yield the operators at the ends of a `tree`, each as often as it occurs."""
    if isinstance(tree, Node):
        for operand in tree.operands:
            yield from leaves_of(operand)
    else:
        yield tree


def with_leaves(tree: Operator, change: Callable[[Operator], Operator]) -> Operator:
    """Return the `tree` with each leaf changed. An operand that occurs twice is changed once."""
    done: dict[int, Operator] = {}

    def visit(node: Operator) -> Operator:
        if id(node) not in done and isinstance(node, Node):
            operands = [visit(each) for each in node.operands]
            is_same = all(new is old for new, old in zip(operands, node.operands, strict=True))
            done[id(node)] = node if is_same else node.rebuilt(operands)
        elif id(node) not in done:
            done[id(node)] = change(node)
        return done[id(node)]

    return visit(tree)
