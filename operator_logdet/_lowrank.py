"""A preconditioner for low rank plus a shift, from products alone.

Block Lanczos builds an orthonormal basis V, and P keeps A on it and a constant elsewhere::

    P = V (V.H A V) V.H + sigma (I - V V.H)

Unlike a Nystrom approximation, this needs no estimate of the shift beforehand, and it is positive
definite whatever A's spectrum. A rank of r is captured exactly by r + 16 products.
"""

import math
from collections.abc import Callable

import numpy as np

from operator_adapters import _memory as memory
from operator_adapters._blocks import Array
from operator_adapters._protocol import Operator, require_finite

from ._errors import indefinite
from ._exact import FLOP
from ._integrands import LEAST_STEPS
from ._job import Job
from ._preconditioners import Preconditioner
from ._probes import Probes, new_key
from ._tally import ENOUGH_PROBES
from ._tridiagonals import Tridiagonals

_BLOCK = 16
_MAX_RANK = 4096
#: The depth that shows enough of the upper spectrum to choose a rank.
SCOUT_STEPS = 12
#: A thin product reads its basis from memory, so it runs well below LAPACK's speed.
_THIN_FLOP = 2 * FLOP


def scout(operator: Operator, job: Job, steps: int = SCOUT_STEPS) -> Tridiagonals:
    """Take a quick look at the spectrum with four probes."""
    probes = Probes(operator)
    count = min(4, probes.widest())
    job.budget.spend(count * steps * operator.products)
    return probes.run(new_key(job.rng), 0, count, steps, uniform=True)


def remainders(
    block: Tridiagonals, centre: float | None = None, both_ends: bool = False
) -> tuple[Array, Array, Array]:
    """Describe what is left as the outlying eigenvalues are taken out, one Ritz value at a time.

    They go from the top, or from `both_ends` towards the median. Returns the number taken out,
    the condition number of the rest, and the variance of a probe of its logarithm, about `centre`
    or else about its mean. The last entry takes out nothing.
    """
    nodes, counts = block.spectrum()
    logs, counts = np.log(nodes[nodes > 0]), counts[nodes > 0]
    median = logs[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
    if both_ends:
        order = np.argsort(abs(logs - median))
        logs, counts = logs[order], counts[order]
    logs -= median if centre is None else centre
    left, squares = np.cumsum(counts), np.cumsum(counts * logs**2)
    if centre is None:
        squares -= np.cumsum(counts * logs) ** 2 / np.maximum(left, 1e-300)
    conditions = np.exp(np.maximum.accumulate(logs) - np.minimum.accumulate(logs))
    return left[-1] - left, conditions, 2 * np.maximum(squares, 0.0)


class _LowRankFactor(Operator):
    """The Hermitian ``base * I + V diag(scales - base) V.H``, for orthonormal columns V."""

    narrowest = 4

    def __init__(self, vectors: Array, scales: Array, base: float) -> None:
        super().__init__(vectors.dtype, (len(vectors),) * 2, 4 * _THIN_FLOP * vectors.size)
        self.vectors, self.changes, self.base = vectors, (scales - base)[:, None], base

    def apply(self, block: Array) -> Array:
        coordinates = (block.conj().T @ self.vectors).conj().T
        product = self.vectors @ (self.changes * coordinates)
        product += self.base * block
        return product

    def apply_adjoint(self, block: Array) -> Array:
        return self.apply(block)


class _KrylovBasis:
    """A block Krylov basis, fully orthogonalized, that can be extended."""

    def __init__(self, operator: Operator, job: Job) -> None:
        self.operator, self.job = operator, job
        self.size, self.rank = operator.shape[0], 0
        self.is_invariant = False
        self._vectors = np.empty((self.size, 0), operator.dtype, order="F")
        self._projected = np.empty((0, 0), operator.dtype)

    def _coordinates(self, block: Array) -> Array:
        return (block.conj().T @ self._vectors[:, : self.rank]).conj().T

    def _orthonormal(self, block: Array) -> Array:
        """Orthonormalize against the basis, again and again while much is lost in doing so."""
        block = np.linalg.qr(block)[0]
        for _ in range(5):
            block, triangle = np.linalg.qr(
                block - self._vectors[:, : self.rank] @ self._coordinates(block)
            )
            if np.linalg.svd(triangle, compute_uv=False)[-1] > 0.5:
                return np.ascontiguousarray(block)
        return self._orthonormal(self.job.rng.standard_normal(block.shape))

    def _multiply(self, block: Array) -> Array:
        self.job.budget.spend(block.shape[1] * self.operator.products)
        product = self.operator.multiply(block)
        require_finite(product, "the operator's product with a finite vector")
        return product

    def grow(self, rank: int) -> None:
        """Extend the basis to `rank` vectors, or until A maps it into itself."""
        if not self.rank:
            self._next = self._orthonormal(self.job.rng.standard_normal((self.size, _BLOCK)))
        extra = rank - self.rank
        self._vectors = np.pad(self._vectors[:, : self.rank], [(0, 0), (0, extra)])
        self._projected = np.pad(self._projected[: self.rank, : self.rank], [(0, extra)] * 2)
        while self.rank < rank and not self.is_invariant:
            new = slice(self.rank, self.rank + _BLOCK)
            product = self._multiply(self._next)
            self._vectors[:, new], self.rank = self._next, new.stop
            self._projected[: self.rank, new] = coordinates = self._coordinates(product)
            product -= self._vectors[:, : self.rank] @ coordinates
            noise = self.job.precision * abs(self._projected.diagonal()).max()
            self.is_invariant = abs(product).max() <= noise
            self._next = self._orthonormal(product)

    def preconditioner(self) -> Preconditioner | None:
        """Return P, or None if the basis has met eigenvalues lost in rounding."""
        values, rotation = np.linalg.eigh(self._projected[: self.rank, : self.rank], UPLO="U")
        outside = self._orthonormal(self.job.rng.standard_normal((self.size, 1)))
        sigma = np.vdot(outside, self._multiply(outside)).real
        least, noise = min(values[0], sigma), 1e3 * self.job.precision * values[-1]
        if least < -noise and self.operator.gram_rows is None:
            raise indefinite("block Lanczos found a negative eigenvalue")
        if least <= noise:
            return None
        return Preconditioner(
            f"rank-{self.rank} preconditioner",
            _LowRankFactor(self._vectors[:, : self.rank] @ rotation, values**-0.5, sigma**-0.5),
            float(np.log(values).sum() + (self.size - self.rank) * np.log(sigma)),
            max(float(values[-1]), float(sigma)),
        )


def plain_cost(pilot: Tridiagonals, step_cost: float, room: float) -> float:
    """Return the cost of sampling as `pilot` did, in the terms that rate a low-rank attempt."""
    variance = remainders(pilot.truncated(32))[2][-1]
    return float(_probes_for(variance, room) * pilot.steps * step_cost)


def _probes_for(variance: Array, room: float) -> Array:
    return np.maximum(ENOUGH_PROBES, 5 * variance / max(room, 1e-100) ** 2)


def _building_cost(operator: Operator, rank: int) -> float:
    return rank * (Probes(operator).step_cost() + 4 * _THIN_FLOP * operator.shape[0] * rank)


def _next_rank(
    basis: _KrylovBasis, seen: Tridiagonals, stretch: float, room: float, most: int
) -> tuple[int, float, float]:
    """Return the most promising rank, the cost of finishing with it, and that without it."""
    # What a basis has missed shows at both ends of the preconditioned spectrum.
    removed, conditions, variances = remainders(seen.truncated(32), both_ends=basis.rank > 0)
    # Krylov spaces need some excess over the eigenvalues that they are to capture.
    ranks = _BLOCK * np.ceil(np.maximum(basis.rank + 1.5 * removed + 8, 2 * basis.rank) / _BLOCK)
    ranks[-1] = basis.rank
    step_costs = Probes(basis.operator).step_cost() + 8 * _THIN_FLOP * basis.size * ranks
    depths = np.maximum(LEAST_STEPS, stretch * np.sqrt(conditions))
    probes = _probes_for(variances, room)
    building = (ranks - basis.rank) * step_costs + 10 * FLOP * ranks**3 * (ranks > basis.rank)
    costs = np.where(ranks <= most, building + probes * depths * step_costs, np.inf)
    return int(ranks[costs.argmin()]), costs.min(), costs[-1]


def grow_while_it_pays(
    operator: Operator,
    job: Job,
    seen: Tridiagonals,
    depth: float,
    room: float,
    ceiling: float,
    is_affordable: Callable[[float], bool],
) -> tuple[Preconditioner, float] | None:
    """Return a preconditioner and the cost of finishing with it, if one looks worth building.

    `seen` is a Lanczos run on the operator, `depth` the steps that it is expected to need, and
    `room` the sampling error to aim for. The attempt must promise to cost less than `ceiling`,
    and `is_affordable` judges the cost of building a basis.
    """
    size, (least, greatest) = operator.shape[0], seen.extremes
    by_budget = job.budget.left // operator.products * 3 // 4 - 8 * SCOUT_STEPS
    by_memory = memory.available() / (8 * size * operator.dtype.itemsize)
    most = int(min(_MAX_RANK, size // 2, by_budget, by_memory))
    if most < _BLOCK or least <= 0:
        return None
    basis, stretch = _KrylovBasis(operator, job), depth / math.sqrt(greatest / least)
    rank, cost, present = _next_rank(basis, seen, stretch, room, most)
    best, least_cost, spent = None, present, 0.0
    while cost < present / 2 and not basis.is_invariant and spent + cost < ceiling:
        # A forecast far ahead is rough, so a rank too dear is approached by doubling.
        ranks = rank, min(rank, 2 * basis.rank or 4 * _BLOCK)
        if not (rank := next((r for r in ranks if is_affordable(_building_cost(operator, r))), 0)):
            break
        matvecs = rank - basis.rank + 4 * SCOUT_STEPS
        if job.budget.left < operator.products * (matvecs + 8 * ENOUGH_PROBES):
            break
        spent += matvecs * Probes(operator).step_cost()
        basis.grow(rank)
        built = basis.preconditioner()
        if built is None or (seen := scout(built.transform(operator), job)).extremes[0] <= 0:
            break
        rank, cost, present = _next_rank(basis, seen, stretch, room, most)
        if present < least_cost:
            best, least_cost = (built, present), present
        elif spent > least_cost / 100:  # a flat top can hide the gain until it is all captured
            break
    return best
