"""An operator's probes, and the Lanczos runs that start from them."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import (
    WIDEST,
    Array,
    Operator,
    column_dots,
    empty_block,
    memory,
    split_columns,
    unit_columns,
)

from .._core import costs
from .._krylov import KrylovBasis, Lanczos, Tridiagonals
from .schemes import SIGNS, UNIFORM, Partition, Scheme
from .statistics.polynomials import Polynomial

#: The number of blocks of vectors that a run holds at once, for estimating its memory.
_BLOCKS = 4
#: The most bytes of Lanczos vectors that a run keeps for a gradient, and their greatest share of
#: the memory that is left.
KEPT_BASES, _BASES_SHARE = 1 << 29, 0.25
#: A block is narrowed to stay within this many bytes.
_LARGEST_BLOCK = 1 << 29
#: Up to this many rows, Python's overhead dominates a step, so blocks are as wide as possible.
_SHORT_VECTOR = 2048
#: A probe of the diagonal has entries of random magnitude, whose logarithm has this standard
#: deviation.
_UNEVENNESS = 0.35


class Draw(NamedTuple):
    """Some consecutive probes of the sequence `key`, for one level of a run."""

    level: int
    key: int
    first: int
    probes: int
    depth: int
    scheme: Scheme

    def following(self, probes: int) -> "Draw":
        """Return the draw of so many `probes` that continues this one."""
        return self._replace(first=self.first + self.probes, probes=probes)

    def split(self, widest: int) -> list["Draw"]:
        """Cut the draw into blocks whose widths are powers of two."""
        return [
            self._replace(first=self.first + part.start, probes=part.stop - part.start)
            for part in split_columns(self.probes, widest)
        ]


class Batch(NamedTuple):
    """A draw, and what Lanczos has made of its probes."""

    draw: Draw
    block: Tridiagonals


def joined(draws: Iterable[Draw]) -> list[Draw]:
    """Join the draws that continue one another."""
    result: list[Draw] = []
    for draw in draws:
        if result and draw == result[-1].following(draw.probes):
            result[-1] = result[-1]._replace(probes=result[-1].probes + draw.probes)
        else:
            result.append(draw)
    return result


def gathered(draws: Iterable[Draw], blocks: Iterator[Tridiagonals]) -> Iterator[Batch]:
    """Give each draw as many of the next `blocks` as hold its probes."""
    for draw in draws:
        parts = []
        missing = draw.probes
        while missing:
            parts.append(next(blocks))
            missing -= parts[-1].probes
        yield Batch(draw, Tridiagonals.joined(parts))


@dataclass(frozen=True)
class Probes:
    """An operator and how to probe it: all that a worker needs, besides a key and a range."""

    operator: Operator
    #: Orthonormal columns to project out of every probe.
    deflation: Array | None = None
    #: Pairs of blocks from finished recurrences, reused because touching new memory is slow.
    spare: list[tuple[Array, Array]] = field(default_factory=list, compare=False)
    #: If not None, this keeps the Lanczos vectors of each block for a gradient, as far as they fit.
    bases: dict[Hashable, KrylovBasis] | None = field(default=None, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spare": [], "bases": None}

    @property
    def size(self) -> int:
        return int(self.operator.shape[0])

    def widest(self, blocks: int = _BLOCKS) -> int:
        """Return the most probes to put in one block, if so many `blocks` are held at once."""
        operator = self.operator
        column = self.size * operator.dtype.itemsize
        width = max(operator.narrowest, WIDEST if self.size <= _SHORT_VECTOR else 16)
        while width > 1 and (
            width * column > _LARGEST_BLOCK or not memory.fits(blocks * width * column, share=0.5)
        ):
            width //= 2
        return width

    def step_cost(self) -> float:
        """Return the nominal nanoseconds for one step of one probe."""
        return self.operator.cost + costs.BLOCK_ENTRY * self.size + costs.STEP_OVERHEAD / 32

    def start(self, key: int, first: int, count: int, scheme: Scheme = SIGNS) -> Lanczos:
        """Begin the recurrence on `count` probes of the sequence `key`, from `first` on."""
        if self.bases is not None and all(each.fits(0) for each in self.bases.values()):
            held = sum(each.bytes(each.steps) for each in self.bases.values())
            room = memory.at_most(KEPT_BASES - held, _BASES_SHARE)
            basis = self.bases[key, first, count] = self.basis(key, first, count, scheme, room)
            return basis
        block, spare = self._blocks(key, first, count, scheme)
        weights = None
        if self.deflation is not None:
            projected = block - self.deflation @ (self.deflation.conj().T @ block)
            weights = column_dots(projected, projected)
            np.copyto(block, projected, where=weights > 0)  # a vanished probe runs at weight zero
        order, operator = self.operator.reordered() or (None, self.operator)
        if order is not None:  # permuting both A and the probes changes no inner product
            moved = empty_block(self.size, count, block.dtype) if spare is None else spare
            block, spare = block.take(order, 0, moved, "clip"), block
        return Lanczos(operator, block, weights, spare)

    def basis(self, key: int, first: int, count: int, scheme: Scheme, room: float) -> KrylovBasis:
        """Begin the recurrence as `start` does, keeping its vectors if they fit in `room` bytes."""
        return KrylovBasis(self.operator, lambda: self._blocks(key, first, count, scheme)[0], room)

    def _blocks(
        self, key: int, first: int, count: int, scheme: Scheme
    ) -> tuple[Array, Array | None]:
        """Return a block of probes, and a spare one if there is any."""
        block = spare = None
        with suppress(IndexError):
            block, spare = self.spare.pop()
        if block is None or block.shape[1] != count:
            block = spare = None  # free the old blocks before allocating the new one
            block = empty_block(self.size, count)
        scheme.fill(key, first, block)
        return block.astype(self.operator.dtype, copy=False), spare

    def run(self, draw: Draw) -> Tridiagonals:
        """Take the probes of `draw` to its depth."""
        lanczos = self.start(draw.key, draw.first, draw.probes, draw.scheme)
        result = lanczos.advance(draw.depth)
        if not isinstance(lanczos, KrylovBasis) and self.operator.dtype.kind == "f":
            self.spare.append(lanczos.blocks)
        return result

    def column_squares(self, indices: Array, polynomial: Polynomial) -> Array:
        """Return the squared entries in some columns of p(A)."""
        units = unit_columns(self.size, indices, self.operator.dtype)
        with np.errstate(over="ignore"):
            return abs(polynomial.times(self.operator, units)) ** 2

    def row_squares(self, key: int, first: int, count: int, polynomial: Polynomial) -> Array:
        """Return about `count` times the squared norm of each row of p(A)."""
        image = polynomial.times(self.operator, self._blocks(key, first, count, UNIFORM)[0])
        return column_dots(image.T, image.T)

    def diagonals(
        self, key: int, first: int, count: int, polynomial: Polynomial, partition: Partition
    ) -> Array:
        """Estimate the diagonal of p(A), or of a subclass's matrices, on the rows of some classes.

        The signs get random magnitudes, so that two estimates are unlikely to err alike.
        """
        block, rows = self._blocks(key, first, count, partition)[0], partition.rows(first, count)
        where, sizes = (rows, partition.labels[rows] - first), empty_block(self.size, 1)
        UNIFORM.fill(key, 0, sizes)
        block[where] *= np.exp(_UNEVENNESS * sizes[rows, 0])
        images = self._checked(polynomial.times(self.operator, block))
        return np.array([(image[where] / block[where]).real for image in images])

    def _checked(self, image: Array) -> Iterable[Array]:
        """Return the products with the matrices to check, given that with p(A)."""
        return [image]
