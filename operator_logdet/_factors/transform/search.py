"""Fitting a fast-transform preconditioner to an operator A that offers only products.

The preconditioner P has ``inv(P) = M @ M.H``, and M is made of `Pieces`. The *remainder*
``B = M.H @ A @ M`` is what Hutchinson's estimator will sample. Its *misfit* is the squared
Frobenius norm of ``B - I``, with B scaled to a mean eigenvalue of 1. For B near the identity that
is about half the variance of one probe of ``tr log(B)``, so it predicts the cost of sampling.

The search is greedy. It picks the grid and the transform with the least misfit, and then applies
corrections for as long as they cost fewer products than they are likely to save.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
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
from . import corrections
from .corrections import SWEEP_PROBES, edge_bytes, edge_products
from .factor import InverseFactor, Pieces, Strips
from .grids import Grid
from .symbols import Kind, Symbol, Transform, inverse_root

#: The number of Gaussian vectors that estimate the misfit. All candidates share them, so that much
#: of the noise cancels in a comparison.
_TEST_VECTORS = 2
#: Trying every kind of transform on a grid takes this many products, and one more for each field.
_GRID_PRODUCTS = len(Kind) * _TEST_VECTORS
#: A second fit, with the Fourier transform, usually takes about this many products.
_SECOND_FIT = 100
#: A one-dimensional grid must have a misfit this many times smaller to win, because the misfit
#: along the edges of a true grid can be corrected later, and a line has no such edges.
_LINE_HANDICAP = 4.0
#: Thresholds on the ratio of the misfit after a correction to that before. Below the first, the
#: correction is kept even if its effect on logdet(P) is lost in noise. Below the second, it is
#: worth repeating. Below the third, the remainder has changed so much that the corrections which
#: had stopped helping are tried again.
_LEAST_GAIN, _GAIN, _GREAT_GAIN = 0.95, 0.8, 0.4
#: A diagonal scaling is tried only if the median row has at least this share of the mean row's
#: misfit, because a smooth scaling cannot mend a misfit that sits in a few rows.
_SPREAD = 0.1
#: A correction may take this share of the products that sampling would take without it.
_WORTH = 0.25
#: A probe of the remainder is assumed to take this many Lanczos steps. Most probes need only
#: estimate the trace of a polynomial of low degree.
_STEPS = 2
#: The edges along an axis are corrected if their misfit exceeds that of typical layers by this
#: share of the whole misfit, divided by the number of axes.
_AT_THE_EDGES = 0.25
#: A correction must cover the layers that hold this share of the excess misfit at an edge, or
#: of the misfit in the corners. At an edge it goes twice as deep.
_BULK_OF_EXCESS = 0.85
#: The dense blocks of one edge correction have at most this many entries for each unknown, which
#: limits its depth and keeps it cheap to apply.
_EDGE_ENTRIES = 16
#: Corners are corrected to at most this depth, and only if they hold this share of the misfit,
#: divided by the number of pairs of axes.
_DEEPEST_CORNER, _IN_THE_CORNERS = 4, 0.4
#: The remainder's locality is judged from this many columns, by the norm that is left in each
#: without this many of its greatest entries.
_COLUMNS, _NEAR = 2, 64


class Candidate(NamedTuple):
    """A preconditioner, and estimates of the squared row norms of ``B - I`` for its remainder B."""

    pieces: Pieces
    squares: Array

    @property
    def misfit(self) -> float:
        """The squared Frobenius norm of ``B - I``."""
        return float(self.squares.sum())

    def beats(self, other: "Candidate") -> bool:
        """Say whether this one leaves the better remainder.

        If the remainder's mean eigenvalue is 1, logdet(P) is an upper bound on logdet(A), so the
        smaller logdet(P) is the better (Kaporin, "New convergence results and preconditioning
        strategies for the conjugate gradient method", 1994). A few large eigenvalues sway that less
        than they sway the misfit. So the misfit decides only if the two values of logdet(P) are
        within two standard errors, which come from estimating the mean eigenvalues.
        """
        gain = other.pieces.logdet - self.pieces.logdet
        if abs(gain) > 2 * math.sqrt(2 * (self.misfit + other.misfit) / _TEST_VECTORS):
            return gain > 0
        return self.misfit < _LEAST_GAIN * other.misfit


@dataclass
class Search:
    """Fits M to a Hermitian `operator`, whose log-determinant is to be sampled to `tolerance`."""

    operator: Operator
    budget: Budget
    rng: np.random.Generator
    tolerance: float
    #: The limit on the search's products, and a second limit that holds until it `has_gained`.
    most: float
    most_in_vain: float
    _spent: int = field(default=0, init=False)
    _least_misfit: float = field(default=math.inf, init=False)
    #: The products with the unit vectors at each grid's centre, which all its candidates share.
    _responses: dict[Grid, Array] = field(default_factory=dict, init=False)

    def _multiply(self, block: Array, pieces: Pieces | None = None) -> Array:
        """Multiply by the operator, or by the remainder that any `pieces` leave of it."""
        factor = pieces and InverseFactor(pieces)
        operator = Sandwich(factor, self.operator, factor) if factor else self.operator
        self.budget.spend(block.shape[1] * operator.products)
        self._spent += block.shape[1]
        if operator.narrowest == 1:
            # The operator gains nothing from blocks, so each column is a task of its own, and stays
            # in cache through all the transforms.
            product = np.empty(block.shape, np.result_type(block, operator.dtype))

            def fill(index: int) -> None:
                product[:, index : index + 1] = operator.multiply(block[:, index : index + 1])

            each_in_parallel(fill, block.shape[1], operator.cost if operator.thread_safe else 0.0)
        else:
            product = operator.multiply(block)
        require_finite(product, "the operator's product with a finite vector")
        return product

    def _remainder(self, pieces: Pieces, array: Array) -> Array:
        return pieces.grid.unfold(self._multiply(pieces.grid.fold(array), pieces))

    @cached_property
    def _test_vectors(self) -> Array:
        return self.rng.standard_normal((self.operator.shape[0], _TEST_VECTORS))

    def _squares(self, images: Array) -> tuple[Array, float]:
        """Estimate the squared row norms of ``B / mean - I``, and B's mean eigenvalue.

        `images` are the products of B with the test vectors.
        """
        vectors = self._test_vectors
        mean = float(np.vdot(vectors, images).real / np.vdot(vectors, vectors))
        if not mean > 0:
            return np.full(len(vectors), math.inf), 1.0
        return (abs(images / mean - vectors) ** 2).mean(axis=1), mean

    @cached_property
    def _plain_misfit(self) -> float:
        """The misfit with no preconditioner."""
        return float(self._squares(self._multiply(self._test_vectors))[0].sum())

    def _measured(self, pieces: Pieces) -> Candidate:
        """Measure the misfit, and scale the symbol so that the mean eigenvalue is 1."""
        grid, symbol = pieces.grid, pieces.symbol
        squares, mean = self._squares(self._multiply(self._test_vectors, pieces))
        pieces = pieces._replace(symbol=Symbol(symbol.transform, symbol.blocks / mean**0.5))
        self._least_misfit = min(self._least_misfit, float(squares.sum()))
        return Candidate(pieces, grid.unfold(squares[:, None]))

    @property
    def has_gained(self) -> bool:
        """Whether some candidate has a far smaller misfit than the operator itself."""
        return self._least_misfit < _GREAT_GAIN * self._plain_misfit

    def _can_pay(self, products: int) -> bool:
        """Say whether more `products` are allowed, and are few beside those of the sampling."""
        most = self.most if self.has_gained else min(self.most, self.most_in_vain)
        # Sampling takes `ENOUGH_PROBES` whatever the variance, so no correction can save those.
        probes = probes_for(np.asarray(2 * self._least_misfit), self.tolerance) - ENOUGH_PROBES
        return bool(self._spent + products <= most and products <= _WORTH * _STEPS * probes)

    def _uncorrected(self, grid: Grid, kinds: tuple[Kind, ...]) -> Candidate:
        """Return the candidate that the central columns give, with a kind for each axis."""
        if grid not in self._responses:
            self._responses[grid] = grid.unfold(self._multiply(grid.fold(grid.central_impulses())))
        transform = Transform(kinds, grid.lengths, self.operator.dtype.kind == "f")
        return self._measured(Pieces(grid, inverse_root(transform, self._responses[grid])))

    def fit_like(self, pieces: Pieces) -> Candidate:
        """Return the best candidate with the grid and the transform of earlier `pieces`."""
        return self._improved(self._uncorrected(pieces.grid, pieces.transform.kinds))

    def fit(self, grids: list[Grid]) -> Candidate:
        """Return the best candidate on any of the `grids`."""
        best = self._improved(self._start(grids))
        grid, kinds = best.pieces.grid, best.pieces.transform.kinds
        # A tilted kernel, one that changes when a single axis is reversed, needs the Fourier
        # transform. Its periodic boundary fits badly, so it can win only after its edges are
        # corrected. A real scalar kernel on a line is symmetric, and so cannot be tilted.
        may_be_tilted = len(kinds) > 1 or grid.fields > 1 or self.operator.dtype.kind == "c"
        periodic = (Kind.FOURIER,) * len(kinds)
        if may_be_tilted and kinds != periodic and self._can_pay(_SECOND_FIT):
            other = self._improved(self._uncorrected(grid, periodic))
            return other if other.beats(best) else best
        return best

    def _start(self, grids: list[Grid]) -> Candidate:
        """Return the best uncorrected candidate: first its grid, then each axis's transform."""

        def rank(candidate: Candidate) -> float:
            is_line = len(candidate.pieces.grid.shape) == 1
            return candidate.misfit * (_LINE_HANDICAP if is_line else 1.0)

        def leader(grid: Grid) -> Candidate:
            alike = (self._uncorrected(grid, (kind,) * len(grid.lengths)) for kind in Kind)
            return min(alike, key=rank)

        best = leader(grids[0])
        for grid in grids[1:]:
            if self._can_pay(_GRID_PRODUCTS + grid.fields):
                best = min(best, leader(grid), key=rank)
        for axis in range(count) if (count := len(best.pieces.grid.lengths)) > 1 else ():
            kinds = best.pieces.transform.kinds
            for kind in Kind:
                if kind is not kinds[axis] and self._can_pay(_TEST_VECTORS):
                    mixed = *kinds[:axis], kind, *kinds[axis + 1 :]
                    best = min(best, self._uncorrected(best.pieces.grid, mixed), key=rank)
        return best

    def _corrections(self, best: Candidate) -> Iterator[tuple[str, int, Callable[..., Pieces]]]:
        """Yield what could be tried next, with its name and products, the most promising first."""
        pieces = best.pieces
        # The scaling is smooth, and could not follow the jump where an edge correction ends. So it
        # is fitted only before any edge is corrected.
        is_spread = np.median(best.squares) > _SPREAD * best.squares.mean()
        if is_spread and not pieces.edges:
            yield "scaling", SWEEP_PROBES, partial(corrections.scaling_from_probes, self.rng)
        for name, find in ("corners", _misfitting_corners), ("edges", _misfitting_strips):
            edges = find(best)
            if edges and memory.fits(sum(edge_bytes(pieces, strips) for strips in edges)):
                products = sum(edge_products(pieces, strips) for strips in edges)
                yield name, products, partial(corrections.with_edges, edges)
        yield "centre", pieces.grid.fields, corrections.symbol_from_centre
        yield "symbol", SWEEP_PROBES, partial(corrections.symbol_from_probes, self.rng)

    def _improved(self, best: Candidate) -> Candidate:
        """Apply corrections until each has stopped helping or would cost too many products."""
        exhausted: set[str] = set()
        while True:
            for name, products, propose in self._corrections(best):
                if name not in exhausted and self._can_pay(products + _TEST_VECTORS):
                    pieces = propose(best.pieces, partial(self._remainder, best.pieces))
                    break
            else:
                return best
            new = self._measured(pieces)
            is_better = new.beats(best)
            if is_better and new.misfit < _GREAT_GAIN * best.misfit:
                exhausted.clear()
            elif not (is_better and new.misfit < _GAIN * best.misfit):
                exhausted.add(name)
            best = new if is_better else best

    def in_best_domain(self, best: Candidate) -> Pieces:
        """Let the remainder act on frequencies, unless it is far more local in space.

        That saves half of the transforms. And if the operator's coefficients vary slowly in space,
        the remainder couples only nearby frequencies, so probes that are each supported on widely
        spaced frequencies have little variance.
        """
        spectral = best.pieces._replace(is_spectral=True)
        if best.pieces.edges or best.pieces.transform.is_halved:
            return best.pieces
        if not self._can_pay(4 * _COLUMNS + SWEEP_PROBES):
            return spectral
        is_local = 2 * self._far_couplings(best.pieces) < self._far_couplings(spectral)
        return best.pieces if is_local else spectral

    def _far_couplings(self, pieces: Pieces) -> float:
        """Return the squared norm of a few columns of B, without their greatest entries."""
        size = self.operator.shape[0]
        units = unit_columns(size, self.rng.integers(size, size=_COLUMNS))
        columns = abs(self._multiply(units, pieces))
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
    """Return the corners that hold much of the misfit, once some edges have been corrected."""
    lengths, found = candidate.pieces.grid.lengths, []
    for axes in combinations(range(len(lengths)), 2) if candidate.pieces.edges else ():
        deepest = min(_DEEPEST_CORNER, *(lengths[axis] // 4 for axis in axes))
        corners = [Strips(axes, depth) for depth in range(1, deepest + 1)]
        sums = np.array([0.0, *(each.of(candidate.squares).sum() for each in corners)])
        if sums[-1] * math.comb(len(lengths), 2) > _IN_THE_CORNERS * candidate.misfit:
            found.append(Strips(axes, int(np.searchsorted(sums, _BULK_OF_EXCESS * sums[-1]))))
    return found
