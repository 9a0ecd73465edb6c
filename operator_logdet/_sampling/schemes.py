"""Probe schemes: what the probes are, and which of them make one sample.

A scheme is an endless numbered sequence of probes, in which each `classes` consecutive ones add up
to one unbiased sample of a trace. A probe depends on a key and its number alone, so no result
depends on the threads, the blocking or the executor.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Array, compiled, in_parallel, inlined, require_rows

#: The increment between two states of SplitMix64.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _mix(state: np.uint64) -> np.uint64:
    """Scramble 64 bits with the output function of SplitMix64."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@compiled
def _signs(first_row: int, last_row: int, key: int, first_probe: int, out: Array) -> None:
    """Fill `out` with signs that depend on the key, the row and the probe's number alone."""
    done = 0
    while done < out.shape[1]:
        group, bit = divmod(first_probe + done, 64)  # one hash serves 64 probes
        count = min(64 - bit, out.shape[1] - done)
        stream = _mix(np.uint64(key) + _GOLDEN * np.uint64(group))
        for row in range(first_row, last_row):
            bits = _mix(stream + _GOLDEN * np.uint64(row)) >> np.uint64(bit)
            for lane in range(np.uint64(count)):
                sign = (bits >> np.uint64(lane)) & np.uint64(1)
                out[row, np.uint64(done) + np.uint64(lane)] = 1.0 - 2.0 * np.int64(sign)
        done += count


@compiled
def _uniform(first_row: int, last_row: int, key: int, first_probe: int, out: Array) -> None:
    """Like `_signs`, but with entries uniform on ``[-sqrt(3), sqrt(3)]``, of variance 1."""
    for row in range(first_row, last_row):
        for lane in range(out.shape[1]):
            stream = _mix(~np.uint64(key) + _GOLDEN * np.uint64(first_probe + lane))
            bits = _mix(stream + _GOLDEN * np.uint64(row))
            out[row, lane] = np.int64(bits | np.uint64(1)) * (3**0.5 / 2.0**63)


@compiled
def _class_signs(
    first_row: int,
    last_row: int,
    key: int,
    first_probe: int,
    labels: Array,
    classes: int,
    out: Array,
) -> None:
    """Give each probe random signs on the rows of its class, and zeros elsewhere."""
    for row in range(first_row, last_row):
        for lane in range(out.shape[1]):
            out[row, lane] = 0.0
        for lane in range((labels[row] - first_probe) % classes, out.shape[1], classes):
            stream = _mix(np.uint64(key) + _GOLDEN * np.uint64(first_probe + lane))
            bits = _mix(stream + _GOLDEN * np.uint64(row))
            out[row, lane] = 1.0 - 2.0 * np.int64(bits & np.uint64(1))


def new_key(rng: np.random.Generator) -> int:
    """Draw the key of a fresh, endless sequence of probes."""
    return int(rng.integers(2**63))


class Scheme(ABC):
    """An endless sequence of real probes for each key."""

    #: The probes that make one sample.
    classes = 1

    @abstractmethod
    def fill(self, key: int, first: int, block: Array) -> None:
        """Write the probes from number `first` on to the columns of `block`."""


class Signs(Scheme):
    """Rademacher probes, which have the least variance of any with independent entries.

    See Hutchinson, "A stochastic estimator of the trace of the influence matrix for Laplacian
    smoothing splines", 1989.
    """

    def fill(self, key: int, first: int, block: Array) -> None:
        in_parallel(_signs, len(block), block.size / 2, key, first, block)


class Uniform(Scheme):
    """Uniformly distributed entries, for looking at the spectrum with few probes.

    Half of all Rademacher vectors are orthogonal to ``(1, -1, 0, ...)``. A uniform one is hardly
    likelier than a Gaussian one to be nearly orthogonal to any given vector (Ball, "Cube slicing in
    R^n", 1986).
    """

    def fill(self, key: int, first: int, block: Array) -> None:
        in_parallel(_uniform, len(block), block.size / 2, key, first, block)


SIGNS, UNIFORM = Signs(), Uniform()


class Partition(Scheme):
    """One Rademacher probe supported on each class of unknowns. `labels` gives their classes.

    The quadratic forms add up to an unbiased sample for any classes. Its variance is
    ``2 * sum(abs(f(A)[i, j])**2)`` over the pairs within a class alone, so it is tiny if the
    members of each lie far apart (Frommer, Rinelli and Schweitzer, "Analysis of stochastic probing
    methods for estimating the trace of functions of sparse symmetric matrices", 2023).
    """

    def __init__(self, name: str, labels: Array) -> None:
        is_used = np.bincount(labels) > 0
        self.name, self.classes = name, int(is_used.sum())
        # The classes are numbered at random, so that the first few are a fair sample of them all.
        order = np.random.default_rng(self.classes).permutation(self.classes).astype(np.int32)
        self.labels = order[np.cumsum(is_used) - 1][labels]

    def fill(self, key: int, first: int, block: Array) -> None:
        require_rows(block, len(self.labels))
        in_parallel(
            _class_signs, len(block), block.size, key, first, self.labels, self.classes, block
        )

    def setting_apart(self, rows: Array) -> "Partition":
        """Return the partition in which each of `rows` has a class of its own."""
        if not len(rows):
            return self
        labels = self.labels.copy()
        labels[rows] = self.classes + np.arange(len(rows))
        return Partition(self.name, labels)

    def rows(self, first: int, count: int) -> Array:
        """Return the members of `count` classes from `first` on."""
        return np.flatnonzero((first <= self.labels) & (self.labels < first + count))


class Locality(NamedTuple):
    """What a source of partitions may look at."""

    #: A few random indices j, and ``abs(f(A)[:, j])**2`` for each, with a zero at row j.
    indices: Array
    squares: Array
    #: The entries of A as a CSR array, or None.
    entries: Any
    #: The most classes that the size of the matrix and the budget allow.
    most_classes: int


class PartitionOffer(NamedTuple):
    """A partition, before it is built."""

    #: Its kind, in words.
    name: str
    classes: int
    #: The variance that one sample is predicted to have. The run measures the true one.
    variance: float
    #: Nominal nanoseconds to build it.
    cost: float
    #: ``labels(0)`` returns each unknown's class. ``labels(1)`` does so for a second partition that
    #: groups different unknowns together, and serves to check the first.
    labels: Callable[[int], Array]
    #: Whether the classes come from the couplings themselves, and not from a guess at a pattern.
    follows_graph: bool = False

    def build(self, variant: int) -> Partition:
        return Partition(self.name, self.labels(variant))
