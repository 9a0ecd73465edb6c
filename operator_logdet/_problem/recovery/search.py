"""The search for an operator's entries: fill in, check each line, and repeat on what is left.

A pass fills in the open block of a `Draft` by the cheapest of three ways: reading a pattern that
is guessed from a few columns, peeling, or one product for each line. The interior of a stencil
goes in the first pass, and periodic edges, far couplings and hubs in later ones.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Array, Operator, memory

from ..._core import OutOfMatvecsError, Request, Symmetry
from ..._sampling import Dispatcher, Probes
from .block import Block, Noise
from .draft import Draft, without
from .peeling import Peeling, digits_for, peeling_products
from .random_products import TEST_VECTORS
from .reading import COLOURS_PER_ENTRY, Pattern
from .sample import SAMPLED_COLUMNS, FirstLook, Sample

#: The bytes that a search takes at its peak, for each byte of the values that it finds.
RECOVERY_COPIES = 8
#: A pass has stalled if it leaves more than this share of the block's rows and of its columns.
_STALLED = 0.9
#: Where a guessed pattern has no entry, noise is read. That is dropped, up to this share of a row.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Recovered:
    """A CSR `matrix` near the operator, and all that it takes to read another like it."""

    matrix: Any
    #: The root mean square, over the rows, of the relative difference from the operator.
    misfit: float
    #: Whether every line has passed its check.
    is_complete: bool
    noise: Noise
    key: int
    #: The matvecs that the first search took.
    matvecs: int
    #: The pattern that was read, if the operator had no entry outside it.
    kept_pattern: Pattern | None = None

    @cached_property
    def pattern(self) -> Pattern:
        rng = np.random.default_rng(self.key)
        return self.kept_pattern or Pattern(self.matrix.tocsc(), True, rng)


class _Way(NamedTuple):
    """One way to fill in the open block, and the products that it is expected to take."""

    products: int
    fill: Callable[[Draft], None]
    is_guess: bool = False


def _read_lines(draft: Draft) -> None:
    block = draft.open
    if block.has_adjoint and block.shape[0] <= block.shape[1]:
        draft.read_rows(block.rows)
    else:
        draft.read_columns(block.columns)


def _line_by_line(block: Block) -> _Way:
    return _Way(min(block.shape) if block.has_adjoint else block.shape[1], _read_lines)


class Recovery:
    """A search for the entries of `operator`, whose random choices all follow from `key`.

    A search that `is_strict` accepts no difference from the operator but what its first look shows.
    """

    def __init__(
        self,
        operator: Operator,
        request: Request,
        key: int,
        symmetry: Symmetry,
        is_strict: bool = False,
    ) -> None:
        self._operator, self._request, self._is_strict = operator, request, is_strict
        self._key, self._rng = key, np.random.default_rng(key)
        self._precision = max(request.precision, operator.precision)
        (rows, columns), dispatcher = operator.shape, Dispatcher(Probes(operator), None)
        lines, scales = (np.arange(rows), np.arange(columns)), (np.ones(rows), np.ones(columns))
        self._whole = Block(dispatcher, request.budget, *lines, *scales, symmetry)
        self._has_peeled = False
        #: Whether the search was cut short by its limit.
        self.is_out_of_matvecs = False
        #: The bytes that it lacked, if that is what ended it.
        self.lacking_bytes = 0.0

    def look(self) -> FirstLook:
        """Multiply by a few unit vectors, which shows whether the operator is sparse."""
        return FirstLook(self._whole, self._precision, self._rng)

    def price(self, look: FirstLook, length: int) -> tuple[int, float]:
        """Predict the products and the entries, if each column keeps its `length` greatest."""
        sample = look.sample(length, self._whole)
        way = self._cheapest_way(sample, look.noise(length), may_guess=True)
        return way.products + TEST_VECTORS, sample.total

    def search(self, look: FirstLook, length: int, most: int) -> Recovered:
        """Recover columns of about `length` entries, as far as at `most` so many matvecs allow."""
        budget = self._request.budget
        before = budget.spent
        with self._drafting(look.noise(length), most) as draft:
            self._passes(draft, look.sample(length, draft.whole))
        return self._result(draft, budget.spent - before)

    def repeat(self, earlier: Recovered, most: int, may_search: bool = True) -> Recovered:
        """Read the pattern that was found `earlier`, and then search for entries outside it."""
        pattern: Pattern | None = earlier.pattern
        self._is_strict = True  # What is new may be small entries, and those are worth finding.
        with self._drafting(earlier.noise._replace(precision=self._precision), most) as draft:
            draft.insert(earlier.pattern.read(draft.whole, draft.noise))
            draft.check(self._is_strict)
            if may_search and not draft.is_done:
                pattern = None
                self._passes(draft, None)
        return replace(self._result(draft, earlier.matvecs), kept_pattern=pattern)

    def _result(self, draft: Draft, matvecs: int) -> Recovered:
        return Recovered(
            draft.unscaled(), draft.misfit, draft.is_done, draft.noise, self._key, matvecs
        )

    @contextmanager
    def _drafting(self, noise: Noise, most: int) -> Iterator[Draft]:
        """Hold the executor and a limit on the matvecs, at which the search ends quietly."""
        with (
            closing(Dispatcher(Probes(self._operator), self._request.executor)) as dispatcher,
            self._request.budget.at_most(most),
        ):
            draft = Draft(replace(self._whole, dispatcher=dispatcher), noise, self._rng)
            try:
                yield draft
            except OutOfMatvecsError:
                self.is_out_of_matvecs = True

    def _passes(self, draft: Draft, sample: Sample | None) -> None:
        """Fill in the open block again and again, from a `sample` of it if there is one."""
        may_guess, stalls, at_first = True, 0, draft.whole.products_left
        while not draft.is_done and stalls < 2:
            block = draft.open
            way, spent = _line_by_line(block), at_first - block.products_left
            # Whole lines are sure to be right, so after a stall they are worth more products.
            if way.products > (min(spent, block.products_left) if stalls else 3 * SAMPLED_COLUMNS):
                sample = sample or Sample.of(block, draft.noise, self._rng)
                way = self._cheapest_way(sample, draft.noise, may_guess)
                if not memory.fits(size := RECOVERY_COPIES * sample.total * block.dtype.itemsize):
                    self.lacking_bytes = size
                    return
            if way.products > 2 * block.products_left:
                raise OutOfMatvecsError
            way.fill(draft)
            draft.check(self._is_strict)
            sample = None
            if (np.divide(draft.open.shape, block.shape) > _STALLED).all():
                may_guess, stalls = False, stalls if way.is_guess else stalls + 1
        if self._has_peeled and draft.is_done and draft.misfit > draft.noise.usual:
            self._polish(draft, at_first - draft.whole.products_left)

    def _cheapest_way(self, sample: Sample, noise: Noise, may_guess: bool) -> _Way:
        block = sample.block
        length = sample.total / block.shape[0]
        digits = digits_for(block.shape[1], sample.least_entry(noise), noise)
        peeling = _Way(peeling_products(length, digits), partial(self._peel, length, digits))
        ways = [_line_by_line(block), peeling]
        if may_guess and (diagonals := sample.diagonals()):
            products = math.ceil(COLOURS_PER_ENTRY * len(diagonals[0]))
            ways.append(_Way(products, partial(self._read_diagonals, *diagonals), is_guess=True))
        return min(ways, key=lambda way: way.products)

    def _read_diagonals(self, offsets: Array, is_cyclic: bool, draft: Draft) -> None:
        block, noise = draft.open, draft.noise
        found = Pattern.of_diagonals(block, offsets, is_cyclic, self._rng).read(block, noise)
        least = min(2 * noise.rest * noise.floor, _NEGLIGIBLE)
        draft.insert(without(found, abs(found.data) <= least))

    def _peel(self, length: float, digits: int, draft: Draft) -> None:
        block, self._has_peeled = draft.open, True
        peeling = Peeling(block, draft.noise, draft.open_sizes, digits, self._rng)
        found, last_rows = peeling.run(length)
        draft.insert(found)
        if 0 < len(last_rows) <= block.products_left:
            draft.read_rows(block.rows[last_rows])

    def _polish(self, draft: Draft, most: int) -> None:
        """Read each entry by itself, free of the errors that peeling has passed on to it."""
        whole = draft.whole
        pattern = Pattern(draft.matrix.tocsc(), whole.has_adjoint, self._rng)
        if pattern.products <= min(most, whole.products_left):
            draft.matrix = pattern.read(whole, draft.noise)
            draft.check(self._is_strict)
