"""The search for an operator's entries: fill in, check each line, and repeat on what is left.

A pass fills in the open block of a `Draft` by the cheapest of three ways: reading a pattern that
is guessed from a few columns, peeling, or one product for each line. The interior of a stencil
goes in the first pass, and periodic edges, far couplings and hubs in later ones.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Operator, memory

from ..._core import OutOfMatvecsError, Request, Symmetry
from ..._sampling import Dispatcher, Probes
from .block import Block, Noise
from .draft import TEST_VECTORS, Draft
from .peeling import digits_for, peeling_products
from .reading import COLOURS_PER_ENTRY, Pattern
from .sample import SAMPLED_COLUMNS, FirstLook, Sample

#: The bytes that a search takes at its peak, for each byte of the values that it finds.
RECOVERY_COPIES = 8
#: A pass has stalled if it leaves more than this share of the block's rows and of its columns.
_STALLED = 0.9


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


def _line_by_line(block: Block) -> _Way:
    return _Way(min(block.shape) if block.has_adjoint else block.shape[1], Draft.read_lines)


def _cheapest_way(sample: Sample, noise: Noise, may_guess: bool) -> _Way:
    block = sample.block
    length = sample.total / block.shape[0]
    digits = digits_for(block.shape[1], sample.least_entry(noise), noise)
    peeling = _Way(peeling_products(length, digits), lambda draft: draft.peel(length, digits))
    ways = [_line_by_line(block), peeling]
    if may_guess and (diagonals := sample.diagonals()):
        products = math.ceil(COLOURS_PER_ENTRY * len(diagonals[0]))
        ways.append(_Way(products, lambda draft: draft.read_diagonals(*diagonals), is_guess=True))
    return min(ways, key=lambda way: way.products)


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
        is_hermitian, has_adjoint = symmetry is Symmetry.HERMITIAN, symmetry != Symmetry.NO_ADJOINT
        self._whole = Block(dispatcher, request.budget, *lines, *scales, is_hermitian, has_adjoint)
        #: Whether the search was cut short by its limit.
        self.is_out_of_matvecs = False
        #: The bytes that it lacked, if that is what ended it.
        self.lacking_bytes = 0.0

    @cached_property
    def look(self) -> FirstLook:
        """The products with a few unit vectors, which show whether the operator is sparse."""
        return FirstLook(self._whole, self._precision, self._rng)

    def price(self, length: int) -> tuple[int, float]:
        """Predict the products and the entries, if each column keeps its `length` greatest."""
        sample = self.look.sample(length, self._whole)
        way = _cheapest_way(sample, self.look.noise(length), may_guess=True)
        return way.products + TEST_VECTORS, sample.total

    def search(self, length: int, most: int) -> Recovered:
        """Recover columns of about `length` entries, as far as at `most` so many matvecs allow."""
        look, before = self.look, self._request.budget.spent
        with self._drafting(look.noise(length), most) as draft:
            self._passes(draft, look.sample(length, draft.whole))
        return self._result(draft, self._request.budget.spent - before)

    def repeat(self, earlier: Recovered, most: int, may_search: bool = True) -> Recovered:
        """Read the pattern that was found `earlier`, and then search for entries outside it."""
        pattern: Pattern | None = earlier.pattern
        self._is_strict = True  # What is new may be small entries, and those are worth finding.
        with self._drafting(earlier.noise._replace(precision=self._precision), most) as draft:
            draft.read(earlier.pattern)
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
            whole = replace(self._whole, dispatcher=dispatcher)
            draft = Draft(whole, noise, self._rng, self._is_strict)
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
                way = _cheapest_way(sample, draft.noise, may_guess)
                if not memory.fits(size := RECOVERY_COPIES * sample.total * block.dtype.itemsize):
                    self.lacking_bytes = size
                    return
            if way.products > 2 * block.products_left:
                raise OutOfMatvecsError
            way.fill(draft)
            draft.check()
            sample = None
            if (np.divide(draft.open.shape, block.shape) > _STALLED).all():
                may_guess = False
                stalls += not way.is_guess
        if draft.has_peeled and draft.is_done and draft.misfit > draft.noise.usual:
            # Read each entry by itself, free of the errors that peeling has passed on to it.
            pattern = Pattern(draft.matrix.tocsc(), draft.whole.has_adjoint, self._rng)
            left = draft.whole.products_left
            if pattern.products <= min(at_first - left, left):
                draft.read(pattern)
