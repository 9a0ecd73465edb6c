"""Fitting the pieces of M to an operator: a greedy search, for as long as its products pay."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from operator_adapters import (
    Array,
    Operator,
    Sandwich,
    each_in_parallel,
    memory,
    require_finite,
    safe_norm,
    unit_columns,
)

from ..._core import Budget
from ..._sampling import ENOUGH_PROBES, probes_for
from .corrections import (
    SWEEP_PROBES,
    Remainder,
    central_impulses,
    edge_bytes,
    edge_products,
    scaling_from_probes,
    symbol_from_centre,
    symbol_from_probes,
    with_edges,
)
from .factor import InverseFactor, Pieces, Strips
from .grids import Grid
from .symbols import Kind, Symbol, Transform, inverse_root

#: The random vectors by which every candidate is judged.
_JUDGES = 2
#: The products that it takes to try the transforms on a grid, beside one for each field.
_GRID_PRODUCTS = len(Kind) * _JUDGES
#: The usual products of a second fit, with another transform.
_SECOND_FIT = 100
#: A line has no side edges that could be corrected later, so it must beat a grid by this factor.
_LINE_HANDICAP = 4.0
#: A correction is kept if it cuts the misfit to the first share, and repeated at the second. One
#: that cuts it to the third gives all the others a new chance.
_LEAST_GAIN, _GAIN, _GREAT_GAIN = 0.95, 0.8, 0.4
#: A scaling is tried if the median row has this share of the mean row's misfit.
_SPREAD = 0.1
#: A correction may take this share of the products that sampling would take without it.
_WORTH = 0.25
#: The steps that a probe takes on the remainder, most of them on shallow levels.
_STEPS = 2
#: Edges are corrected if they hold this share of the misfit beyond their due, over the axes.
_AT_THE_EDGES = 0.25
#: The strips are twice as deep as the layers that hold this share of that excess.
_BULK_OF_EXCESS = 0.85
#: The blocks of one correction at the edges have at most so many entries for each unknown.
_EDGE_ENTRIES = 16
#: Corners are corrected, to at most this depth, if they hold this share of the misfit.
_DEEPEST_CORNER, _IN_THE_CORNERS = 4, 0.4
#: The columns that show how local the remainder is, and the entries of each that count as near.
_COLUMNS, _NEAR = 2, 64


class Candidate(NamedTuple):
    """Pieces, and the squared row norms of ``B / mean - I`` for the remainder B that they leave."""

    pieces: Pieces
    squares: Array

    @property
    def misfit(self) -> float:
        """About half of the variance of one probe."""
        return float(self.squares.sum())

    def beats(self, other: "Candidate") -> bool:
        """Say whether this one leaves the better remainder.

        With a mean eigenvalue of 1, logdet(P) is an upper bound on logdet(A), and the lower bound
        is the better (Kaporin, "New convergence results and preconditioning strategies for the
        conjugate gradient method", 1994). A few great eigenvalues sway it less than the misfit,
        which decides only where the judges' noise hides the difference.
        """
        gain = other.pieces.logdet - self.pieces.logdet
        if abs(gain) > 2 * math.sqrt(2 * (self.misfit + other.misfit) / _JUDGES):
            return gain > 0
        return self.misfit < _LEAST_GAIN * other.misfit


class _Correction(NamedTuple):
    name: str
    products: int
    propose: Callable[[Pieces, Remainder], Pieces]


@dataclass
class Search:
    """The search for a Hermitian `operator` whose run is to reach a sampling `tolerance`."""

    operator: Operator
    budget: Budget
    rng: np.random.Generator
    tolerance: float
    #: The products that it may take in all, and those before it has shown a great gain.
    most: float
    most_in_vain: float
    _spent: int = field(default=0, init=False)
    _least_misfit: float = field(default=math.inf, init=False)

    def _multiply(self, operator: Operator, block: Array) -> Array:
        self.budget.spend(block.shape[1] * operator.products)
        self._spent += block.shape[1]
        if operator.narrowest == 1:
            # A column goes through the transforms while it is in cache, and on its own thread.
            product = np.empty(block.shape, np.result_type(block, operator.dtype))

            def fill(index: int) -> None:
                product[:, index : index + 1] = operator.multiply(block[:, index : index + 1])

            each_in_parallel(fill, block.shape[1], operator.cost if operator.thread_safe else 0.0)
        else:
            product = operator.multiply(block)
        require_finite(product, "the operator's product with a finite vector")
        return product

    def _remainder(self, pieces: Pieces, array: Array) -> Array:
        factor, grid = InverseFactor(pieces), pieces.grid
        remainder = Sandwich(factor, self.operator, factor)
        return grid.unfold(self._multiply(remainder, grid.fold(array)))

    @cached_property
    def _judges(self) -> Array:
        return self.rng.standard_normal((self.operator.shape[0], _JUDGES))

    def _squares(self, images: Array) -> tuple[Array, float]:
        """Return a candidate's `squares` and its mean eigenvalue, given the judges' `images`."""
        judges = self._judges
        mean = float(np.vdot(judges, images).real / np.vdot(judges, judges))
        if not mean > 0:
            return np.full(len(judges), math.inf), 1.0
        return (abs(images / mean - judges) ** 2).mean(axis=1), mean

    @cached_property
    def _plain_misfit(self) -> float:
        """The misfit with no preconditioner."""
        return float(self._squares(self._multiply(self.operator, self._judges))[0].sum())

    def _judged(self, pieces: Pieces) -> Candidate:
        """Measure the misfit, and scale the symbol so that the mean eigenvalue is 1."""
        grid, symbol = pieces.grid, pieces.symbol
        squares, mean = self._squares(grid.fold(self._remainder(pieces, grid.unfold(self._judges))))
        pieces = pieces._replace(symbol=Symbol(symbol.transform, symbol.blocks / mean**0.5))
        self._least_misfit = min(self._least_misfit, float(squares.sum()))
        return Candidate(pieces, grid.unfold(squares[:, None]))

    @property
    def has_gained(self) -> bool:
        return self._least_misfit < _GREAT_GAIN * self._plain_misfit

    def _can_pay(self, products: int) -> bool:
        most = self.most if self.has_gained else min(self.most, self.most_in_vain)
        # The pilot takes the first probes whatever the variance.
        probes = probes_for(np.asarray(2 * self._least_misfit), self.tolerance) - ENOUGH_PROBES
        return bool(self._spent + products <= most and products <= _WORTH * _STEPS * probes)

    def _starts(self, grid: Grid) -> Callable[[tuple[Kind, ...]], Candidate]:
        """Return the function that gives the first candidate for any kinds of transform."""
        kinds, is_real = (Kind.COSINE,) * len(grid.lengths), self.operator.dtype.kind == "f"
        transform = Transform(kinds, grid.lengths, is_real)
        impulses = central_impulses(Pieces(grid, Symbol(transform, np.ones(1))))
        responses = grid.unfold(self._multiply(self.operator, grid.fold(impulses)))

        def start(kinds: tuple[Kind, ...]) -> Candidate:
            symbol = inverse_root(replace(transform, kinds=kinds), responses)
            return self._judged(Pieces(grid, symbol))

        return start

    def fit_like(self, pieces: Pieces) -> Candidate:
        """Return the best candidate with the grid and the transform of earlier `pieces`."""
        return self._improved(self._starts(pieces.grid)(pieces.transform.kinds))

    def fit(self, grids: list[Grid]) -> Candidate:
        """Return the best candidate on any of the `grids`."""
        best = self._improved(self._start(grids))
        grid, kinds = best.pieces.grid, best.pieces.transform.kinds
        # A tilted kernel needs the Fourier transform, whose worth shows only after its edges are
        # corrected. A real kernel on a line cannot be tilted.
        may_be_tilted = len(kinds) > 1 or grid.fields > 1 or self.operator.dtype.kind == "c"
        periodic = (Kind.FOURIER,) * len(kinds)
        if may_be_tilted and kinds != periodic and self._can_pay(_SECOND_FIT):
            other = self._improved(self._starts(grid)(periodic))
            return other if other.beats(best) else best
        return best

    def _start(self, grids: list[Grid]) -> Candidate:
        """Return the best first candidate: on any grid, and with any transform along each axis."""

        def rank(candidate: Candidate) -> float:
            is_line = len(candidate.pieces.grid.shape) == 1
            return candidate.misfit * (_LINE_HANDICAP if is_line else 1.0)

        best, start = None, None
        for grid in grids:
            if best is None or self._can_pay(_GRID_PRODUCTS + grid.fields):
                starts = self._starts(grid)
                leader = min((starts((kind,) * len(grid.lengths)) for kind in Kind), key=rank)
                if best is None or rank(leader) < rank(best):
                    best, start = leader, starts
        assert best is not None and start is not None
        for axis in range(count) if (count := len(best.pieces.grid.lengths)) > 1 else ():
            kinds = best.pieces.transform.kinds
            for kind in Kind:
                if kind is not kinds[axis] and self._can_pay(_JUDGES):
                    best = min(best, start((*kinds[:axis], kind, *kinds[axis + 1 :])), key=rank)
        return best

    def _corrections(self, best: Candidate) -> Iterator[_Correction]:
        """Yield what could be tried next, the most promising first."""
        pieces, probes = best.pieces, SWEEP_PROBES
        # A scaling would have to jump where corrected edges end, so it comes before them.
        is_spread = np.median(best.squares) > _SPREAD * best.squares.mean()
        if is_spread and not pieces.edges:
            yield _Correction("scaling", probes, partial(scaling_from_probes, self.rng))
        for name, find in ("corners", _misfitting_corners), ("edges", _misfitting_strips):
            edges = find(best)
            if edges and memory.fits(sum(edge_bytes(pieces, strips) for strips in edges)):
                products = sum(edge_products(pieces, strips) for strips in edges)
                yield _Correction(name, products, partial(with_edges, edges))
        yield _Correction("centre", pieces.grid.fields, symbol_from_centre)
        yield _Correction("symbol", probes, partial(symbol_from_probes, self.rng))

    def _improved(self, best: Candidate) -> Candidate:
        """Apply corrections until none gains enough or pays for its products."""
        exhausted: set[str] = set()
        while True:
            for name, products, propose in self._corrections(best):
                if name not in exhausted and self._can_pay(products + _JUDGES):
                    new = self._judged(propose(best.pieces, partial(self._remainder, best.pieces)))
                    break
            else:
                return best
            is_better = new.beats(best)
            if is_better and new.misfit < _GREAT_GAIN * best.misfit:
                exhausted.clear()
            elif not (is_better and new.misfit < _GAIN * best.misfit):
                exhausted.add(name)
            best = new if is_better else best

    def in_best_domain(self, best: Candidate) -> Pieces:
        """Leave the remainder among the frequencies, unless it is far more local in space.

        That saves half of the transforms. And where an operator changes slowly from place to
        place, the remainder couples only nearby frequencies, so that lattices work on those.
        """
        spectral = best.pieces._replace(is_spectral=True)
        if best.pieces.edges or best.pieces.transform.is_halved:
            return best.pieces
        if not self._can_pay(4 * _COLUMNS + SWEEP_PROBES):
            return spectral
        is_local = 2 * self._far_couplings(best.pieces) < self._far_couplings(spectral)
        return best.pieces if is_local else spectral

    def _far_couplings(self, pieces: Pieces) -> float:
        """Return the squared norm of a few of the remainder's columns without their peaks."""
        size, grid = self.operator.shape[0], pieces.grid
        units = unit_columns(size, self.rng.integers(size, size=_COLUMNS))
        columns = abs(grid.fold(self._remainder(pieces, grid.unfold(units))))
        return float(safe_norm(np.partition(columns, -_NEAR, axis=0)[:-_NEAR])) ** 2


def _misfitting_strips(candidate: Candidate) -> list[Strips]:
    """Return the strips that hold much more than their share of the misfit."""
    grid, found = candidate.pieces.grid, []
    for axis, length in enumerate(grid.lengths):
        layers = np.moveaxis(candidate.squares, axis, 0).reshape(length, -1).sum(axis=1)
        deepest = min(length // 4, math.isqrt(_EDGE_ENTRIES * length // (4 * grid.fields)))
        excess = ((layers + layers[::-1])[:deepest] - 2 * np.median(layers)).clip(0).cumsum()
        if deepest and excess[-1] * len(grid.lengths) > _AT_THE_EDGES * candidate.misfit:
            depth = 1 + int(np.searchsorted(excess, _BULK_OF_EXCESS * excess[-1]))
            found.append(Strips((axis,), min(2 * depth, deepest)))
    return found


def _misfitting_corners(candidate: Candidate) -> list[Strips]:
    """Return the places where two corrected edges meet, if they hold much of the misfit."""
    lengths, found = candidate.pieces.grid.lengths, []
    for axes in combinations(range(len(lengths)), 2) if candidate.pieces.edges else ():
        deepest = min(_DEEPEST_CORNER, *(lengths[axis] // 4 for axis in axes))
        corners = [Strips(axes, depth) for depth in range(1, deepest + 1)]
        sums = np.array([0.0, *(each.of(candidate.squares).sum() for each in corners)])
        if sums[-1] * math.comb(len(lengths), 2) > _IN_THE_CORNERS * candidate.misfit:
            found.append(Strips(axes, int(np.searchsorted(sums, _BULK_OF_EXCESS * sums[-1]))))
    return found
