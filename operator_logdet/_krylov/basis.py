"""Lanczos vectors that can be combined after the recurrence has run."""

from collections.abc import Callable, Iterator

import numpy as np

from operator_adapters import Array, Operator, compiled, in_parallel

from .lanczos import Lanczos
from .tridiagonals import Tridiagonals

#: The steps that are held at once while vectors that did not fit are made again.
_REMADE = 4


@compiled
def _add_combinations(first: int, last: int, vectors: Array, weights: Array, out: Array) -> None:
    steps, _, lanes = vectors.shape
    for row in range(first, last):
        for rank in range(len(out)):
            for step in range(steps):
                for lane in range(lanes):
                    out[rank, row, lane] += weights[step, rank, lane] * vectors[step, row, lane]


def _next_vectors(lanczos: Lanczos, count: int) -> Array:
    """Take `count` steps, and return the vectors that each began with."""
    vectors = np.empty((count, *lanczos.blocks[0].shape), lanczos.operator.dtype)
    for block in vectors:
        block[:] = lanczos.vectors()
        lanczos.step()
    return vectors


class KrylovBasis(Lanczos):
    """The recurrence from the block that `start` makes, with its vectors.

    They are stored while they take at most `most_bytes`. Beyond that the recurrence is run again
    whenever they are wanted, which gives the same vectors for as many products.
    """

    def __init__(self, operator: Operator, start: Callable[[], Array], most_bytes: float) -> None:
        super().__init__(operator, start())
        self._start, self._most_bytes = start, most_bytes
        self._stored: list[Array] = []

    def bytes(self, steps: int) -> int:
        """Return the memory for so many vectors, and for the recurrence's own two."""
        return (steps + 2) * self.blocks[0].nbytes

    def fits(self, steps: int) -> bool:
        return self.bytes(max(steps, self.steps)) <= self._most_bytes

    def advance(self, steps: int) -> Tridiagonals:
        if not self.fits(steps):
            self._stored.clear()
        elif steps > self.steps:
            self._stored.append(_next_vectors(self, steps - self.steps))
        return super().advance(steps).truncated(steps)

    def _vectors(self, steps: int) -> Iterator[Array]:
        if self._stored:
            yield from self._stored
            return
        lanczos = Lanczos(self.operator, self._start())
        while lanczos.steps < steps:
            yield _next_vectors(lanczos, min(_REMADE, steps - lanczos.steps))

    def combinations(self, weights: Array) -> Array:
        """Return the blocks ``sum(weights[step, rank] * vectors[step])``, one for each rank."""
        steps, ranks, _ = weights.shape
        out = np.zeros((ranks, self.operator.shape[0], self.width), self.operator.dtype)
        # Real weights act alike on the two lanes of a complex number.
        weights = weights.repeat(out.itemsize // 8, axis=2)
        for vectors in self._vectors(steps):
            lanes = vectors[: len(weights)].view(float)
            arguments = lanes, weights[: len(lanes)], out.view(float)
            in_parallel(_add_combinations, out.shape[1], lanes.size * ranks / 3, *arguments)
            weights = weights[len(lanes) :]
        return out
