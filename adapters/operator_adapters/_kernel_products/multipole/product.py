"""A near-linear product with a kernel matrix: the fast multipole method on a `Tree`.

The upward pass forms each box's *moments*, the sums of the block's rows against the Chebyshev terms
of the `Basis`, and shifts them to its parent. Each expanded pair of boxes translates the source's
moments into *weights* on the target's terms (a local expansion), which the downward pass shifts to
the children and evaluates at the points. Both passes use the same matrices, so the product is
symmetric to rounding at any accuracy (Greengard and Rokhlin, "A fast algorithm for particle
simulations", 1987).
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._csr import csr_arrays, inverse_permutation
from ..._protocol import Operator
from ..._runtime import memory
from ..._runtime.blocks import Array, empty_block, safe_norm, spread_indices
from ..._runtime.compiled import with_space
from ..._runtime.threads import in_parallel
from ..tiles import Profile, TiledKernel, padded
from . import passes
from .expansions import Basis, basis_in
from .passes import WIDTH, rectangular_product
from .tree import COEFFICIENT_COST, Level, Tree, grow

#: The target boxes in a batch, which reuse each offset's coefficients while those are in the cache.
_BATCH = 16
#: A polynomial is far smoother on a smaller box, so this many levels further down an expansion
#: needs only half its order.
_HALVING_LEVELS = 4
#: Nominal nanoseconds to move a point's columns into the tree's order and back.
_MOVING_COST = 60.0
#: The fast product is used only if it takes at most this share of the direct product's time.
_WORTHWHILE = 0.75
#: If one that is this many times as fast does not fit in memory, a call is refused at once, since
#: it would seem to hang with exact products.
_INDISPENSABLE = 100
#: A direct product that takes fewer nanoseconds than this, by dimension, is not worth a tree.
_QUICK = {1: 3e6, 2: 8e6, 3: 1e8}
#: The number of exact rows that check the fast product, and the safety factor on an error that is
#: estimated from so few.
_CHECKED_ROWS, _MARGIN = 256, 1.5
#: The most trees that are tried, each more accurate than the one before.
_ATTEMPTS = 3


def _shuffled(jobs: Array) -> Array:
    """Shuffle runs of neighbouring jobs, so that every thread gets its share of each cluster."""
    runs = np.arange(len(jobs)) // max(1, len(jobs) // 256)
    return np.ascontiguousarray(jobs[np.argsort(runs * 0.6180339887 % 1, kind="stable")])


def _runs(keys: Array) -> Array:
    """Return the start and the stop of each run of equal `keys`."""
    edges = np.flatnonzero(np.diff(keys, prepend=-1, append=-1))
    return np.c_[edges[:-1], edges[1:]]


def _direct_jobs(level: Level) -> tuple[Array, Array]:
    """Return the `jobs` and `spans` of `add_direct`, with adjacent spans of columns merged."""
    targets, sources, _ = level.direct.where(np.lexsort(level.direct[1::-1]))
    starts, stops = level.boxes.spans[sources].T
    is_new = (targets != np.roll(targets, 1)) | (starts != np.roll(stops, 1))
    is_new[:1] = True
    ranges = _runs(targets := targets[is_new])
    jobs = np.c_[level.boxes.spans[targets[ranges[:, 0]]], ranges]
    return _shuffled(jobs), np.c_[starts[is_new], stops[np.roll(is_new, -1)]]


def _translations(level: Level, basis: Basis) -> tuple[Array, Array, Array, Array]:
    """Return the arguments of `translate`.

    Each offset's coefficients are stored once, to the highest order that any pair needs.
    """
    pairs, stored = level.expanded, np.zeros(len(level.series), int)
    np.maximum.at(stored, level.mirrors[pairs.kinds], level.orders)
    pieces, starts = [np.zeros(0)], np.zeros(len(level.offsets), int)
    for mirror in np.flatnonzero(stored):
        kinds, order = np.flatnonzero(level.mirrors == mirror), stored[mirror]
        starts[kinds] = sum(map(len, pieces)) + basis.sizes[order] * np.arange(len(kinds))
        pieces.append(basis.coefficients(level.series[mirror], order, level.offsets[kinds]).ravel())
    batches = pairs.targets // min(_BATCH, 1 + len(level.children) // _BATCH)
    turn = np.argsort(batches.astype(np.int64) * len(starts) + pairs.kinds, kind="stable")
    columns = *pairs[:2], level.orders, starts[pairs.kinds], stored[level.mirrors[pairs.kinds]]
    table = np.column_stack(columns)[turn]
    return _shuffled(_runs(batches[turn])), table, basis.lengths, np.concatenate(pieces)


class _Stage(NamedTuple):
    """One level, as the compiled code takes it."""

    #: The number of terms that each box keeps.
    rank: int
    #: The first row, the end row and the index of each box that has no children.
    leaves: Array
    direct: tuple[Array, Array]
    translations: tuple[Array, Array, Array, Array]
    #: The links and the matrices that bring terms from the level below, and from the one above.
    upwards: tuple[Array, Any]
    downwards: tuple[Array, Any]


def _ranks(levels: list[Level], basis: Basis) -> list[int]:
    """Return the number of terms that each level needs, for its own pairs and its ancestors'."""
    tops = np.array([level.orders.max(initial=0) for level in levels])
    drops = (np.arange(depth, -1, -1) / _HALVING_LEVELS for depth in range(len(levels)))
    return [int(basis.ranks[math.ceil(max(tops[: len(drop)] / (1 + drop)))]) for drop in drops]


class Multipole(Operator):
    """The matrix of `profile` on `points`, plus ``diag(noise)``, multiplied through a `tree`."""

    narrowest = WIDTH

    def __init__(self, points: Array, profile: Profile, noise: Array, tree: Tree) -> None:
        size, basis, order = len(points), basis_in(points.shape[1]), tree.levels[0].boxes.order
        self._profile, self._noise, self._order = profile, noise[order], order
        self._points, self._indices, self._stages = padded(points[order]), basis.indices, []
        coordinates, ranks, terms = np.empty(points.shape), _ranks(tree.levels, basis), 0
        shifts = [basis.shifts(*pair) for pair in zip([0, *ranks], [*ranks, 0], strict=True)]
        for depth, (level, rank) in enumerate(zip(tree.levels, ranks, strict=True)):
            boxes, leaves = level.boxes, np.flatnonzero(level.children.max(axis=1) < 0)
            spans, counts = boxes.spans[leaves], boxes.counts[leaves]
            rows = np.arange(counts.sum()) + (spans[:, 1] - counts.cumsum()).repeat(counts)
            inside = boxes.places[rows] - boxes.corners[leaves].repeat(counts, axis=0)
            coordinates[rows] = 2 * inside / boxes.width - 1
            parents = np.full_like(level.children, -1)
            parents[np.arange(len(parents)), boxes.codes] = boxes.parents
            stage = _Stage(
                rank,
                leaves=_shuffled(np.c_[spans, leaves]),
                direct=_direct_jobs(level),
                translations=_translations(level, basis),
                upwards=(level.children, shifts[depth + 1][0]),
                downwards=(parents, shifts[depth][1]),
            )
            self._stages.append(stage)
            terms += 3 * rank * len(rows)
            terms += 4 * len(parents) * shifts[depth][1].nnz / len(basis.halves)
        cost = tree.cost + COEFFICIENT_COST * terms + _MOVING_COST * size
        super().__init__(float, (size, size), cost / WIDTH)
        self._coordinates = padded(coordinates)
        self._shapes = [(len(stage.upwards[0]), stage.rank, WIDTH) for stage in self._stages]
        #: The bytes that a product works in.
        self.bytes = 16.0 * (sum(map(math.prod, self._shapes)) + size * WIDTH)
        self._spare: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_spare": []}

    def _workspace(self) -> Any:
        """Return work space for the points and the levels, reused because page faults are slow."""
        with suppress(IndexError):
            return self._spare.pop()
        moments, weights = (
            [empty_block(shape[0] * shape[1], WIDTH).reshape(shape) for shape in self._shapes]
            for _ in range(2)
        )
        return tuple(empty_block(self.shape[0], WIDTH) for _ in range(2)), moments, weights

    def apply(self, block: Array) -> Array:
        out, space = empty_block(*block.shape), self._workspace()
        size, cost = len(block), _MOVING_COST * len(block)
        for left in range(0, block.shape[1], WIDTH):
            in_parallel(passes.gather, size, cost, self._order, block, left, space[0])
            self._sum(*space)
            in_parallel(passes.scatter, size, cost, self._order, self._noise, space[0], left, out)
        self._spare.append(space)
        return out

    def apply_adjoint(self, block: Array) -> Array:
        return self.apply(block)

    def _sum(self, work: tuple[Array, Array], moments: list[Array], weights: list[Array]) -> None:
        def run(task: Any, jobs: Array, *arguments: Any) -> None:
            if len(jobs):
                in_parallel(task, len(jobs), WIDTH * self.cost * len(jobs) / 256, jobs, *arguments)

        def shift(way: tuple[Array, Any], source: Array, out: Array) -> None:
            links, matrix = way
            run(passes.shift_terms, links, csr_arrays(matrix), source, out)

        def visit_leaves(stage: _Stage, terms: Array, upwards: bool) -> None:
            indices, block = self._indices[: stage.rank], work[0 if upwards else 1]
            powers = indices.shape[1], indices.max() + 2, WIDTH
            task = with_space(passes.at_points, powers, (stage.rank * WIDTH,))
            rows = terms.reshape(-1, WIDTH)
            run(task, stage.leaves, self._coordinates, indices, rows, block, upwards)

        stages = [(depth, stage) for depth, stage in enumerate(self._stages) if stage.rank]
        for depth, stage in reversed(stages):
            shift(stage.upwards, moments[(depth + 1) % len(moments)], moments[depth])
            visit_leaves(stage, moments[depth], upwards=True)
        for depth, stage in stages:
            shift(stage.downwards, weights[depth - 1], weights[depth])
            terms = (each[depth].reshape(-1, WIDTH) for each in (moments, weights))
            run(passes.translate, *stage.translations, *terms, stage.rank)
            visit_leaves(stage, weights[depth], upwards=False)
        for stage in self._stages:
            run(passes.add_direct, *stage.direct, self._points, self._profile, *work)

    def exact_rows(self, block: Array, count: int, rng: Any = 0) -> tuple[Array, Array]:
        """Return a few rows, and on them the kernel's exact product with `block`, without noise."""
        points = self._points.T[: len(block)]
        # The tree's order follows space, so evenly spaced rows see every region.
        places = spread_indices(len(block), count, np.random.default_rng(rng))
        exact = rectangular_product(points[places], points, self._profile, block[self._order])
        return self._order[places], exact

    def product_error(self, block: Array, product: Array, rng: Any = 0) -> float:
        """Estimate the Frobenius norm of the error in its `product`, from a few exact rows."""
        rows, exact = self.exact_rows(block, _CHECKED_ROWS, rng)
        exact += self._noise[inverse_permutation(self._order)[rows], None] * block[rows]
        return _MARGIN * math.sqrt(len(block) / len(rows)) * safe_norm(product[rows] - exact)

    def measured_error(self) -> float:
        """Estimate the Frobenius norm of the matrix's own error, from its product with signs."""
        rng, signs = np.random.default_rng(0), empty_block(self.shape[0], WIDTH)
        signs[self._order] = 1 - 2 * rng.integers(2, size=signs.shape, dtype=np.int8)
        return self.product_error(signs, self.multiply(signs), rng) / math.sqrt(WIDTH)


def fast_product(
    kernel: TiledKernel, noise: Array, accuracy: float, direct_cost: float
) -> tuple[Multipole, float] | None:
    """Return a fast product and a bound on its error, or None if it would not save time.

    The error is a Frobenius norm, checked against exact rows, and is at most `accuracy` times the
    kernel's greatest value.
    """
    points, profile = kernel.points.T[: kernel.size], kernel.profile
    if direct_cost < _QUICK.get(points.shape[1], math.inf):
        return None
    aim = allowed = accuracy * profile.peak()
    for _ in range(_ATTEMPTS):
        if (tree := grow(points, profile, aim, _WORTHWHILE * direct_cost)) is None:
            return None
        if (error := tree.error) <= allowed:
            product = Multipole(points, profile, noise, tree)
            share = WIDTH * product.cost / direct_cost
            if share < 1 / _INDISPENSABLE:
                memory.require(2 * product.bytes, f"A product on {kernel.size:,} points")
            if share > _WORTHWHILE or not memory.fits(product.bytes, 0.5):
                return None
            error = max(product.measured_error(), error)
            if error <= allowed:
                return product, error
        aim *= 0.7 * allowed / error
    return None
