"""Finding sparse entries in any order, by hashing and peeling.

Each *round* deals the columns into a few buckets at random. A bucket gets one product with random
weights, and one more with those weights times each digit of a column's place in the bucket. Where a
row meets only one column of a bucket, the ratios of its results are those digits, which name the
column. Subtracting that entry from every round leaves others alone in their buckets, as in
Goodrich and Mitzenmacher, "Invertible Bloom lookup tables", 2011. In a Hermitian operator each
entry also gives its mirror image.

In double precision one digit is enough. Noisy products need several coarse ones.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from operator_adapters import CHUNK, Array, compiled, each_in_parallel, in_parallel, inlined

from .block import Block, Noise, signed_weights

#: The most often that a bucket of several entries may pass for a single one. A false entry does no
#: lasting harm: once it is subtracted, its negative is found like any other entry.
_FALSE_PASS = 1e-3
#: The digits are chosen for entries of this share of the least one that was sampled.
_UNSAMPLED = 0.2
#: The most digits. More would be needed only for entries that barely stand out from the noise.
_MOST_DIGITS = 12
#: A round has this many buckets for each entry that an unfinished row has left, or else these.
_BUCKETS_PER_ENTRY, _FEWEST_BUCKETS = 0.6, 4
#: The buckets of all rounds together: for each entry of a row, and for the last unlucky rows.
_TOTAL_PER_ENTRY, _TOTAL_FOR_THE_LAST = 2.0, 22
#: The rows that are left may be far longer than the sampled ones. A round has at most about this
#: many times the buckets of the one before, and is idle if it leaves this share of its rows.
_GROWTH, _IDLE = 2.0, 0.85
#: Peeling ends at this multiple of the products that were predicted for it.
_OVERRUN = 3
#: The most sweeps after one round. Noise could pass an entry back and forth for ever.
_MOST_SWEEPS = 200

#: Lists of the rows, the columns and the values of entries. Repeated ones add up.
_Entries: TypeAlias = tuple[Array, Array, Array]


class _Rounds(NamedTuple):
    """How each round deals the columns. Position p is place ``p // buckets`` of ``p % buckets``."""

    digits: int
    #: For each round: its first column in the table of results, its buckets, and its digits' base.
    starts: Array
    buckets: Array
    bases: Array
    #: For each column and round, its position and its weight.
    positions: Array
    weights: Array
    #: For each position and round, the column that is there.
    owners: Array


@inlined
def _size(value: Any) -> float:
    return abs(value.real) + abs(value.imag)


@inlined
def _subtract(table: Array, row: int, rounds: _Rounds, first: int, column: int, value: Any) -> None:
    """Take an entry out of a row's results, in the rounds from `first` on."""
    for turn in range(first, len(rounds.buckets)):
        place, bucket = divmod(rounds.positions[column, turn], rounds.buckets[turn])
        at, base = rounds.starts[turn] + bucket * (rounds.digits + 1), rounds.bases[turn]
        term = value * rounds.weights[column, turn]
        table[row, at] -= term
        for k in range(rounds.digits):
            place, digit = divmod(place, base)
            table[row, at + 1 + k] -= term * (digit * (2 / (base - 1)) - 1)


@inlined
def _lone_column(
    table: Array, row: int, rounds: _Rounds, turn: int, bucket: int, tolerance: float, limit: float
) -> int:
    """Return the only column of a bucket that `row` meets, or -1 if there is no such column.

    Each ratio must be as near to a digit as the `tolerance` explains, and within `limit` of it.
    """
    at, base = rounds.starts[turn] + bucket * (rounds.digits + 1), rounds.bases[turn]
    first = table[row, at]
    if _size(first) <= tolerance:
        return -1
    slack, place = min(limit, tolerance / _size(first) * base), 0
    for k in range(rounds.digits, 0, -1):
        reading = (table[row, at + k] / first + 1) * ((base - 1) / 2)
        digit = np.rint(reading.real)
        if not (0 <= digit < base and _size(reading - digit) <= slack):
            return -1
        place = place * base + int(digit)
    position = place * rounds.buckets[turn] + bucket
    return rounds.owners[position, turn] if position < len(rounds.owners) else -1


@compiled
def _peel_rows(rows: Array, table: Array, tolerances: Array, rounds: _Rounds, out: _Entries) -> int:
    """Peel `rows` as far as each one's own results allow. Return how many entries `out` has got."""
    out_rows, columns, values = out
    filled, room, limit = 0, len(values) // len(rows), _FALSE_PASS ** (1 / rounds.digits) / 2
    for row in rows:
        start, before = filled, -1
        while before < filled:
            before = filled
            for turn in range(len(rounds.buckets)):
                for bucket in range(rounds.buckets[turn]):
                    column = _lone_column(table, row, rounds, turn, bucket, tolerances[row], limit)
                    if column >= 0 and filled - start < room:
                        at = rounds.starts[turn] + bucket * (rounds.digits + 1)
                        value = table[row, at] / rounds.weights[column, turn]
                        _subtract(table, row, rounds, 0, column, value)
                        out_rows[filled], columns[filled], values[filled] = row, column, value
                        filled += 1
    return filled


@compiled
def _subtract_entries(
    first: int, last: int, entries: _Entries, table: Array, rounds: _Rounds, first_round: int
) -> None:
    """Subtract those of the `entries` that lie in the table's rows from `first` to `last`."""
    rows, columns, values = entries
    for k in range(len(rows)):
        if first <= rows[k] < last:
            _subtract(table, rows[k], rounds, first_round, columns[k], values[k])


def digits_for(columns: int, least_entry: float, noise: Noise) -> int:
    """Return the number of digits that name one of so many `columns` through the `noise`."""
    resolved = _UNSAMPLED * least_entry / noise.usual
    needed = math.log(columns / _FEWEST_BUCKETS / _FALSE_PASS) / math.log(max(resolved, 2.0))
    return min(max(1, math.ceil(needed)), _MOST_DIGITS)


def peeling_products(length: float, digits: int) -> int:
    """Predict the products that it takes to peel rows of about `length` entries."""
    return math.ceil((digits + 1) * (_TOTAL_PER_ENTRY * length + _TOTAL_FOR_THE_LAST))


class Peeling:
    """The entries that have been found in `block`, and the results that they do not explain yet.

    `sizes` has a rough norm for each row, which includes the entries outside the block.
    """

    def __init__(
        self, block: Block, noise: Noise, sizes: Array, digits: int, rng: np.random.Generator
    ) -> None:
        self._block, self._noise, self._rng = block, noise, rng
        none, for_columns = np.zeros(0, np.int64), np.zeros((block.shape[1], 0), np.int64)
        self._rounds = _Rounds(
            digits, none, none, none, for_columns, 1.0 * for_columns, for_columns
        )
        #: The unfinished rows. The table holds their results, and all rows have tolerances.
        self._open = np.arange(block.shape[0])
        self._table = np.empty((block.shape[0], 0), block.dtype)
        self._tolerances = noise.tolerance * np.maximum(sizes, noise.floor)
        self._found: list[_Entries] = [(none, none, np.zeros(0, block.dtype))]

    def run(self, length: float) -> tuple[Any, Array]:
        """Add rounds for as long as they pay. A typical row is expected to have `length` entries.

        Returns the entries as a CSR array, and the last few rows if they are best read one by one.
        """
        block, digits, idle_rounds = self._block, self._rounds.digits, 0
        most = min(_OVERRUN * peeling_products(length, digits), block.products_left)
        while len(self._open) and idle_rounds < 2:
            buckets = max(_FEWEST_BUCKETS, math.ceil(_BUCKETS_PER_ENTRY * length))
            products, before = buckets * (digits + 1), len(self._open)
            if block.has_adjoint and before <= 2 * products:
                return self._matrix(), self._open
            if self._table.shape[1] + products > most:
                break
            self._add_round(buckets)
            self._peel()
            length = min(self._drop_finished_rows(), _GROWTH * max(length, buckets))
            # Rows that stay unfinished though their buckets have room are held up by the noise.
            is_idle = len(self._open) > _IDLE * before and length < self._rounds.buckets.sum() / 3
            idle_rounds = idle_rounds + 1 if is_idle else 0
        return self._matrix(), self._open[:0]

    def _matrix(self) -> Any:
        rows, columns, values = map(np.concatenate, zip(*self._found, strict=True))
        matrix = sp.csr_array((values, (rows, columns)), self._block.shape)
        # A false entry and its negative leave a trace of noise.
        matrix.data[abs(matrix.data) <= self._tolerances.repeat(np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
        return matrix

    def _places(self) -> Array:
        """Return each row's place in the table, or -1 if it is finished."""
        places = np.full(self._block.shape[0], -1)
        places[self._open] = np.arange(len(self._open))
        return places

    def _add_round(self, buckets: int) -> None:
        """Deal the columns anew, multiply, and subtract the entries that are known already."""
        old, count, start = self._rounds, self._block.shape[1], self._table.shape[1]
        width, base = old.digits + 1, max(2, math.ceil((count / buckets + 1) ** (1 / old.digits)))
        owners, weights = self._rng.permutation(count), signed_weights(self._rng, count)
        positions = np.empty_like(owners)
        positions[owners] = np.arange(count)
        new = start, buckets, base, positions[:, None], weights[:, None], owners[:, None]
        self._rounds = _Rounds(old.digits, *map(np.hstack, zip(old[1:], new, strict=True)))

        places, members = np.divmod(positions, buckets)
        codes = [places // base**k % base * (2 / (base - 1)) - 1 for k in range(old.digits)]
        values = weights[:, None] * np.column_stack([np.ones(count), *codes])
        lines = members[:, None] * width + np.arange(width)
        arrays = values.ravel(), lines.ravel(), width * np.arange(count + 1)
        table = np.empty((len(self._open), start + buckets * width), self._block.dtype)
        table[:, :start] = self._table
        self._table, results = table, table[:, start:]
        probes = sp.csr_array(arrays, (count, buckets * width)).tocsc()
        for span, image in self._block.products(probes):
            results[:, span] = image[self._open] if start else image
        if not start:
            norms = np.linalg.norm(results[:, ::width], axis=1)
            self._tolerances = np.maximum(self._tolerances, self._noise.tolerance * norms)
        in_table = self._places()
        for rows, columns, entries in self._found:
            self._subtract(in_table[rows], columns, entries, len(old.buckets))

    def _subtract(self, rows: Array, columns: Array, values: Array, first_round: int) -> None:
        arguments = (rows, columns, values), self._table, self._rounds, first_round
        in_parallel(_subtract_entries, len(self._table), 50.0 * len(rows), *arguments)

    def _sweep(self, rows: Array) -> Iterator[Array]:
        """Peel some `rows` of the table. Yield the rows, the columns and the values found."""
        chunks, found = np.split(rows, range(CHUNK, len(rows), CHUNK)), {}
        tolerances = self._tolerances[self._open]

        def peel(index: int) -> None:
            room = len(chunks[index]) * self._rounds.buckets.sum()
            out = tuple(np.empty(room, kind) for kind in (np.int64, np.int64, self._block.dtype))
            count = _peel_rows(chunks[index], self._table, tolerances, self._rounds, out)
            found[index] = [each[:count].copy() for each in out]

        each_in_parallel(peel, len(chunks), 50.0 * CHUNK * self._table.shape[1])
        return map(np.concatenate, zip(*(found[index] for index in sorted(found)), strict=True))

    def _peel(self) -> None:
        """Sweep over the rows, and again over those that have been sent a mirror image."""
        changed, in_table = np.arange(len(self._table)), self._places()
        shape = len(self._table), self._block.shape[1]
        for _ in range(_MOST_SWEEPS):
            places, columns, values = self._sweep(changed)
            rows = self._open[places]
            self._found.append((rows, columns, values))
            if not (self._block.is_hermitian and len(rows)):
                return
            # Two rows may have found the same entry in this sweep, and must not count it twice.
            held = sp.csr_array((np.ones(len(rows), bool), (places, columns)), shape)
            targets = in_table[columns]
            if not (is_new := (targets >= 0) & ~held[targets, rows]).any():
                return
            mirrored = columns[is_new], rows[is_new], values[is_new].conj()
            self._found.append(mirrored)
            self._subtract(targets[is_new], *mirrored[1:], 0)
            changed = np.flatnonzero(np.bincount(targets[is_new]))

    def _drop_finished_rows(self) -> float:
        """Keep only the rows with results left to explain. Return their mean number of entries."""
        firsts = self._table[:, :: self._rounds.digits + 1]
        is_full = abs(firsts) > self._tolerances[self._open, None]
        is_open, buckets = is_full.any(axis=1), int(self._rounds.buckets[-1])
        if not is_open.all():
            self._open, self._table = self._open[is_open], self._table[is_open]
        # If k entries are dealt into B buckets, a share of about exp(-k / B) stays empty.
        empty = 1 - is_full[is_open, -buckets:].mean() if is_open.any() else 1.0
        return -buckets * math.log(empty) if empty else math.inf
