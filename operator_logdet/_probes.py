"""Random probes, and the Lanczos runs that start from them."""

from dataclasses import dataclass

import numpy as np

from operator_adapters import _memory as memory
from operator_adapters._blocks import WIDEST, Array, column_dots, empty_block
from operator_adapters._compiled import in_parallel, kernel
from operator_adapters._protocol import Operator

from ._lanczos import Abreast, Lanczos
from ._tridiagonals import Tridiagonals

#: Nanoseconds of interpreter time in one Lanczos step, whatever the block.
STEP_OVERHEAD = 20_000
#: A block is narrowed to stay within this many bytes.
_LARGEST_BLOCK = 1 << 29


@kernel
def _mix(state: np.uint64) -> np.uint64:
    """Scramble 64 bits with the output function of SplitMix64."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def _signs(first_row: int, last_row: int, key: int, first_probe: int, out: Array) -> None:
    """Fill `out` with signs that depend on the key, the row and the probe's number alone."""
    golden, done = np.uint64(0x9E3779B97F4A7C15), 0
    while done < out.shape[1]:
        group, bit = divmod(first_probe + done, 64)  # one hash serves 64 probes
        count = min(64 - bit, out.shape[1] - done)
        stream = _mix(np.uint64(key) + golden * np.uint64(group))
        for row in range(first_row, last_row):
            bits = _mix(stream + golden * np.uint64(row)) >> np.uint64(bit)
            for lane in range(np.uint64(count)):
                sign = (bits >> np.uint64(lane)) & np.uint64(1)
                out[row, np.uint64(done) + np.uint64(lane)] = 1.0 - 2.0 * np.int64(sign)
        done += count


@kernel
def _uniform(first_row: int, last_row: int, key: int, first_probe: int, out: Array) -> None:
    """Fill `out` likewise with numbers spread evenly about zero, of variance 1."""
    golden = np.uint64(0x9E3779B97F4A7C15)
    probes = np.arange(first_probe, first_probe + out.shape[1]).astype(np.uint64)
    streams = _mix(~np.uint64(key) + golden * probes)
    for row in range(first_row, last_row):
        for lane in range(len(streams)):
            bits = _mix(streams[lane] + golden * np.uint64(row))
            out[row, lane] = np.int64(bits | np.uint64(1)) * (3**0.5 / 2.0**63)


def new_key(rng: np.random.Generator) -> int:
    """Draw the key of a fresh, endless sequence of probes."""
    return int(rng.integers(2**63))


@dataclass(frozen=True)
class Probes:
    """An operator and how to probe it: all that a worker needs, besides a key and a range."""

    operator: Operator
    #: Orthonormal columns to project out of every probe.
    deflation: Array | None = None
    #: Operators whose products with each probe the Lanczos run observes.
    observed: tuple[Operator, ...] = ()

    @property
    def size(self) -> int:
        return int(self.operator.shape[0])

    def widest(self) -> int:
        """Return the most probes to put in one block."""
        operator = self.operator
        column = self.size * operator.dtype.itemsize
        blocks = 4 + len(self.observed)
        memory.require(
            blocks * column, f"Lanczos on {self.size:,} unknowns", "Use a machine with more."
        )
        # Wider blocks only save interpreter time, which matters when a step is short.
        width = max(operator.narrowest, WIDEST if self.size <= 2048 else 16)
        while width > 1 and (
            width * column > _LARGEST_BLOCK or not memory.fits(blocks * width * column, share=0.5)
        ):
            width //= 2
        return width

    def step_cost(self) -> float:
        """Return the nominal nanoseconds for one step of one probe."""
        return self.operator.cost + (0.3 + len(self.observed)) * self.size + STEP_OVERHEAD / 32

    def start(self, key: int, first: int, count: int, uniform: bool = False) -> Lanczos | Abreast:
        """Begin the recurrence on `count` probes of the sequence `key`, from `first` on.

        Their entries are random signs, which have the least variance, or else `uniform`. Half of
        all sign vectors are orthogonal to ``(1, -1, 0, ...)``, whereas a uniform one is hardly
        likelier than a Gaussian one to be nearly orthogonal to any given vector (Ball, "Cube
        slicing in R^n", Proc. Amer. Math. Soc. 97, 1986).
        """
        # Long vectors that are multiplied one at a time are cheaper to keep apart than to gather.
        if self.operator.narrowest == 1 and self.size > 20_000 and self.deflation is None:
            return Abreast([self._start(key, first + index, 1, uniform) for index in range(count)])
        return self._start(key, first, count, uniform)

    def _start(self, key: int, first: int, count: int, uniform: bool) -> Lanczos:
        block = empty_block(self.size, count)
        in_parallel(_uniform if uniform else _signs, self.size, block.size / 2, key, first, block)
        block, weights = block.astype(self.operator.dtype, copy=False), None
        if self.deflation is not None:
            projected = block - self.deflation @ (self.deflation.conj().T @ block)
            weights = column_dots(projected, projected)
            np.copyto(block, projected, where=weights > 0)  # a vanished probe runs at weight zero
        observers = [observed.multiply(block) for observed in self.observed]
        return Lanczos(self.operator, block, weights, observers)

    def run(
        self, key: int, first: int, count: int, steps: int, uniform: bool = False
    ) -> Tridiagonals:
        """Take those probes to a depth of `steps`."""
        return self.start(key, first, count, uniform).advance(steps)
