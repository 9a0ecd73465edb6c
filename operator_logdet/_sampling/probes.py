"""An operator's probes, and the Lanczos runs that start from them."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from operator_adapters import WIDEST, Array, Operator, column_dots, empty_block, memory

from .._core import costs
from .._krylov import Lanczos, SeparateLanczos, Tridiagonals
from .schemes import SIGNS, UNIFORM, Partition, Scheme
from .statistics.polynomials import Polynomial

#: A block is narrowed to stay within this many bytes.
_LARGEST_BLOCK = 1 << 29
#: Up to this size a step is so short that blocks are as wide as can be, to save interpreter time.
_SHORT_VECTOR = 2048
#: Above this size, vectors that are multiplied one at a time are cheaper to keep apart.
_LONG_VECTOR = 20_000
#: The standard deviation of the logarithm of the sizes in a probe of the diagonal.
_UNEVENNESS = 0.35


@dataclass(frozen=True)
class Probes:
    """An operator and how to probe it: all that a worker needs, besides a key and a range."""

    operator: Operator
    #: Orthonormal columns to project out of every probe.
    deflation: Array | None = None
    #: Operators whose products with each probe the Lanczos run observes.
    derivatives: tuple[Operator, ...] = ()
    #: Pairs of blocks that finished runs have left, kept because fresh pages are slow.
    spare: list[tuple[Array, Array]] = field(default_factory=list, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Probes, (self.operator, self.deflation, self.derivatives)

    @property
    def size(self) -> int:
        return int(self.operator.shape[0])

    def widest(self) -> int:
        """Return the most probes to put in one block."""
        operator = self.operator
        column = self.size * operator.dtype.itemsize
        blocks = 4 + len(self.derivatives)
        memory.require(
            blocks * column, f"Lanczos on {self.size:,} unknowns", "Use a machine with more."
        )
        width = max(operator.narrowest, WIDEST if self.size <= _SHORT_VECTOR else 16)
        while width > 1 and (
            width * column > _LARGEST_BLOCK or not memory.fits(blocks * width * column, share=0.5)
        ):
            width //= 2
        return width

    def step_cost(self) -> float:
        """Return the nominal nanoseconds for one step of one probe."""
        entry = costs.BLOCK_ENTRY + costs.OVERLAP_ENTRY * len(self.derivatives)
        return self.operator.cost + entry * self.size + costs.STEP_OVERHEAD / 32

    def start(
        self, key: int, first: int, count: int, scheme: Scheme = SIGNS
    ) -> Lanczos | SeparateLanczos:
        """Begin the recurrence on `count` probes of the sequence `key`, from `first` on."""
        if self.operator.narrowest == 1 and self.size > _LONG_VECTOR and self.deflation is None:
            return SeparateLanczos([self._start(key, first + i, 1, scheme) for i in range(count)])
        return self._start(key, first, count, scheme)

    def _blocks(
        self, key: int, first: int, count: int, scheme: Scheme
    ) -> tuple[Array, Array | None]:
        """Return a block of probes, and a spare one if there is any."""
        block = spare = None
        with suppress(IndexError):
            block, spare = self.spare.pop()
        if block is None or block.shape[1] != count:
            block = spare = None  # freed first
            block = empty_block(self.size, count)
        scheme.fill(key, first, block)
        return block.astype(self.operator.dtype, copy=False), spare

    def _start(self, key: int, first: int, count: int, scheme: Scheme) -> Lanczos:
        (block, spare), weights = self._blocks(key, first, count, scheme), None
        if self.deflation is not None:
            projected = block - self.deflation @ (self.deflation.conj().T @ block)
            weights = column_dots(projected, projected)
            np.copyto(block, projected, where=weights > 0)  # a vanished probe runs at weight zero
        images = [derivative.multiply(block) for derivative in self.derivatives]
        order, operator = self.operator.reordered() or (None, self.operator)
        if order is not None:  # every inner product stays the same
            moved = empty_block(self.size, count, block.dtype) if spare is None else spare
            block, spare = block.take(order, 0, moved, "clip"), block
            images = [image[order] for image in images]
        return Lanczos(operator, block, weights, images, spare)

    def run(
        self, key: int, first: int, count: int, steps: int, scheme: Scheme = SIGNS
    ) -> Tridiagonals:
        """Take those probes to a depth of `steps`."""
        lanczos = self.start(key, first, count, scheme)
        result = lanczos.advance(steps)
        if isinstance(lanczos, Lanczos) and self.operator.dtype.kind == "f":
            self.spare.append(lanczos.blocks)
        return result

    def column_squares(self, indices: Array, polynomial: Polynomial) -> Array:
        """Return the squared entries in some columns of p(A)."""
        units = np.zeros((self.size, len(indices)), self.operator.dtype)
        units[indices, np.arange(len(indices))] = 1.0
        with np.errstate(over="ignore"):
            return abs(polynomial.times(self.operator, units)) ** 2

    def row_squares(self, key: int, first: int, count: int, polynomial: Polynomial) -> Array:
        """Return about `count` times the squared norm of each row of p(A)."""
        image = polynomial.times(self.operator, self._blocks(key, first, count, UNIFORM)[0])
        return column_dots(image.T, image.T)

    def diagonals(
        self, key: int, first: int, count: int, polynomial: Polynomial, partition: Partition
    ) -> Array:
        """Estimate the diagonal of p(A), and of each ``dA @ p(A)``, on some classes' rows.

        The signs get random sizes, so that no two such estimates are likely to err alike.
        """
        block, rows = self._blocks(key, first, count, partition)[0], partition.rows(first, count)
        where, sizes = (rows, partition.labels[rows] - first), empty_block(self.size, 1)
        UNIFORM.fill(key, 0, sizes)
        block[where] *= np.exp(_UNEVENNESS * sizes[rows, 0])
        image = polynomial.times(self.operator, block)
        images = [image, *(derivative.multiply(image) for derivative in self.derivatives)]
        return np.array([(image[where] / block[where]).real for image in images])
