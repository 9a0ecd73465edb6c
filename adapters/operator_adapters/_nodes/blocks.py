"""Operators that are stacked in a column, in a row or along the diagonal."""

from collections.abc import Sequence
from enum import Enum

import numpy as np
import scipy.sparse as sp

from .._protocol import Assembly, Operator
from .._runtime.blocks import Array
from .node import Node, all_known


class Layout(Enum):
    """Whether the blocks have rows of their own, and whether they have columns of their own."""

    COLUMN = True, False
    ROW = False, True
    DIAGONAL = True, True


class Blocks(Node):
    """Some `blocks` in a `layout`."""

    def __init__(self, layout: Layout, blocks: Sequence[Operator]) -> None:
        rows, columns = (
            sum(block.shape[axis] for block in blocks) if are_own else blocks[0].shape[axis]
            for axis, are_own in enumerate(layout.value)
        )
        super().__init__(blocks, (rows, columns))
        self.layout = layout

    def rebuilt(self, operands: Sequence[Operator]) -> Operator:
        return Blocks(self.layout, operands)

    @property
    def has_square_blocks(self) -> bool:
        """Whether it is block diagonal in the usual sense."""
        are_square = all(block.shape[0] == block.shape[1] for block in self.operands)
        return self.layout is Layout.DIAGONAL and are_square

    def _apply(self, block: Array, adjoint: bool) -> Array:
        is_joined, is_split = self.layout.value[:: -1 if adjoint else 1]
        ends = np.cumsum([each.shape[not adjoint] for each in self.operands])
        pieces = np.split(block, ends[:-1]) if is_split else [block] * len(ends)
        pairs = zip(self.operands, pieces, strict=True)
        images = (each.multiply(piece, adjoint) for each, piece in pairs)
        return np.vstack(list(images)) if is_joined else np.asarray(sum(images))

    def is_diagonal(self) -> bool:
        return self.has_square_blocks and super().is_diagonal()

    def diagonal(self) -> Array | None:
        blocks = self.operands if self.has_square_blocks else ()
        diagonals = all_known(block.diagonal() for block in blocks)
        return np.concatenate(diagonals) if diagonals else None

    def assembly(self) -> Assembly | None:
        return self._assembled(self._stacked)

    def _stacked(self, blocks: list[Assembly]) -> Assembly:
        stacks = {Layout.COLUMN: sp.vstack, Layout.ROW: sp.hstack, Layout.DIAGONAL: sp.block_diag}
        counts = [block.rows for block in blocks], [block.columns for block in blocks]
        rows, columns = (
            np.concatenate(each) if are_own else np.sum(each, axis=0)
            for each, are_own in zip(counts, self.layout.value, strict=True)
        )
        return Assembly(
            rows,
            columns,
            sum(block.work + block.rows.sum() for block in blocks),
            lambda fill: stacks[self.layout]([block.build(fill) for block in blocks], format="csr"),
        )
