"""What all the nodes share, and walks over a tree of them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np

from .._kernel_products.neighbours import around
from .._protocol import Assembly, Caching, Neighbourhoods, Operator
from .._runtime.blocks import Array
from .entries import is_sparse, panels, readable, rows_of, triangles_of
from .neighbours import Search, by_rows

T = TypeVar("T")


def all_known(values: Iterable[T | None]) -> list[T]:
    """Return the `values` as a list, or an empty one as soon as one of them is None."""
    known = []
    for value in values:
        if value is None:
            return []
        known.append(value)
    return known


class Node(Caching):
    """An operator that is made of its `operands`. A product with it counts as one matvec.

    If it has `submatrices` and some operand has `neighbourhoods`, then so has the node. A subclass
    says what it knows of them through `_coordinates`, `_search` and `_noise`. Cached properties
    hold whatever is worked out from the operands' entries, and last until a `refresh`.
    """

    operands: tuple[Operator, ...]
    #: Whether it is a product of some kind, and so linear in each operand.
    is_multilinear = False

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

    @cached_property
    def _readable(self) -> list[Operator]:
        """The operands with their entries at hand; none if one has none, or if all are sparse."""
        others = [each for each in self.operands if not is_sparse(each)]
        if not others or not all(map(readable, others)):
            return []
        return all_known(map(readable, self.operands))

    def diagonal(self) -> Array | None:
        return self._read_diagonal if self._has_neighbours else None

    @cached_property
    def _read_diagonal(self) -> Array:
        indices = np.arange(self.shape[0])[:, None]
        pieces = [triangles_of(self, indices[rows]) for rows in panels(len(indices), 64)]
        return np.concatenate(pieces, axis=None)

    @cached_property
    def _has_neighbours(self) -> bool:
        if self.shape[0] != self.shape[1] or not self.shape[0]:
            return False
        has_source = any(each.neighbourhoods() for each in self.operands)
        return has_source and self.submatrices(np.zeros((1, 1), int)) is not None

    @cached_property
    def _points_and_noise(self) -> tuple[Array | None, Array | None]:
        points = self._coordinates() if self._located is None else self._located
        return points, self._noise() if (nugget := self.nugget()) is None else nugget

    def neighbourhoods(self) -> Neighbourhoods | None:
        if not self._has_neighbours:
            return None
        points, noise = self._points_and_noise
        submatrices = partial(triangles_of, self)
        if points is None:
            search = self._search()
            near = Neighbourhoods(search.nearest, submatrices, search.cost)
        else:
            near = around(points, submatrices)
        return near._replace(rows=partial(rows_of, self), noise=noise)

    def _coordinates(self) -> Array | None:
        """Return the `points` of the neighbourhoods, if the operands give any."""
        return None

    def _search(self) -> Search:
        """Return the way to the neighbours where there are no points."""
        return by_rows(self)

    def _noise(self) -> Array | None:
        """Return the `noise` of the neighbourhoods, where there is no nugget."""
        return None

    def fingerprint(self) -> Hashable:
        # An operand may hold a copy of the user's matrix, which a change in place does not reach.
        origins = (origin for each in self.operands for origin in each.origins)
        return super().fingerprint(), tuple(origin.is_unchanged() for origin in origins)

    def _operands(self) -> list[Operator]:
        return list({id(each): each for each in self.operands}.values())

    def _assembled(self, join: Callable[[list[Assembly]], Assembly]) -> Assembly | None:
        """Return the `join` of the operands' assemblies, if each has one."""
        parts = all_known(each.assembly() for each in self.operands)
        return join(parts) if parts else None


def leaves_of(tree: Operator) -> Iterator[Operator]:
    """Yield the operators at the ends of a `tree`, each as often as it occurs."""
    if isinstance(tree, Node):
        for operand in tree.operands:
            yield from leaves_of(operand)
    else:
        yield tree


def with_leaves(tree: Operator, change: Callable[[Operator], Operator]) -> Operator:
    """Return the `tree` with each leaf changed. An operand that occurs twice is changed once."""

    @cache
    def visit(node: Operator) -> Operator:
        if not isinstance(node, Node):
            return change(node)
        operands = tuple(map(visit, node.operands))
        return node if operands == node.operands else node.rebuilt(operands).located(node._located)

    return visit(tree)
