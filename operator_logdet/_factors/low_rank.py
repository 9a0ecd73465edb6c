"""A preconditioner for low rank plus a shift, from products alone.

Block Lanczos builds an orthonormal basis V, and P keeps A on it and a constant elsewhere::

    P = V (V.H A V) V.H + sigma (I - V V.H)

Unlike a Nystrom approximation, this needs no estimate of the shift beforehand, and it is positive
definite whatever A's spectrum. A rank of r is captured exactly by r + 16 products (Golub and
Underwood, "The block Lanczos method for computing eigenvalues", 1977).

No forecast shows where a rank ends. So a few more random products track what the basis has left, as
in the adaptive range finder (Halko, Martinsson and Tropp, "Finding structure with randomness",
2011), and it grows beyond the planned rank for as long as each block gains much.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakSet

import numpy as np

from operator_adapters import Array, Operator, Perturbed, memory, safe_norm

from .._core import Request, costs, indefinite
from .._krylov import LEAST_STEPS, Tridiagonals
from .._problem import Builder, LowRankFactor, Preconditioner, Price, Problem, Stacked, Survey
from .._sampling import (
    ENOUGH_PROBES,
    SHORT_RUN_STEPS,
    Probes,
    counted_product,
    counted_products,
    probes_for,
    remainders,
    short_run,
)

_BLOCK = 16
_MAX_RANK = 4096
#: A flat top of the spectrum hides the gain until it is all captured, so the basis grows on
#: without one while it has cost less than this share of the best forecast.
_BLIND_SHARE = 0.02
#: A rank is grown to at once if that costs at most this share of the best other way.
_BOLDEST = 0.15
#: The depth beyond which the condition number is not trusted to predict it.
_DEEPEST = 1000.0
#: The random vectors whose products track what the basis has left.
_TRACKERS = 4
#: A block has taken out outliers if its eigenvalues are this many times the mean of the rest.
_OUTLYING = 8.0
#: While blocks do that, the basis may take this share of what the best other way would.
_UNPLANNED = 0.5
#: The end of the spectrum is near if a block cuts the norm of what is left to this share. For that
#: end alone, the basis may grow by the second factor.
_STEEP, _OVERSHOOT = 0.75, 4
#: Nothing is left once its norm is within this multiple of the products' rounding, provided that
#: it is also below the second share of the mean eigenvalue.
_ROUNDING, _NEGLIGIBLE = 100.0, 1e-4


class _KrylovBasis:
    """A block Krylov basis, fully orthogonalized, that can be extended.

    If there is a `base`, the `operator` is what that preconditioner has left.
    """

    def __init__(
        self, operator: Operator, request: Request, base: Preconditioner | None = None
    ) -> None:
        self.operator, self.request, self.base = operator, request, base
        self.size, self.rank = operator.shape[0], 0
        #: The rank of the last preconditioner.
        self.used = 0
        self.is_invariant = self.is_exhausted = self._has_outliers = self._is_steep = False
        self._vectors = np.empty((self.size, 0), operator.dtype, order="F")
        self._projected = np.empty((0, 0), operator.dtype)

    def _coordinates(self, block: Array) -> Array:
        return (block.conj().T @ self._vectors[:, : self.rank]).conj().T

    def _orthonormal(self, block: Array) -> Array:
        """Orthonormalize against the basis, again and again while much is lost in doing so."""
        vectors, block = self._vectors[:, : self.rank], np.linalg.qr(block)[0]
        for _ in range(5):
            block, triangle = np.linalg.qr(block - vectors @ self._coordinates(block))
            if np.linalg.svd(triangle, compute_uv=False)[-1] > 0.5:
                return np.ascontiguousarray(block)
        return self._orthonormal(self.request.rng.standard_normal(block.shape))

    def grow(self, rank: int, affordable: int, most: int) -> Preconditioner | None:
        """Extend the basis to `rank` vectors, and return P.

        It goes on to an `affordable` rank while outliers remain, and at `most` towards a near end.
        """
        self.extend(rank)
        self.extend(affordable, lambda: self._has_outliers)
        self.extend(min(most, _OVERSHOOT * self.rank), lambda: self._is_steep)
        self.used, factor = self.rank, self._preconditioner()
        return Stacked.of(self.base, factor) if self.base and factor else factor

    def ritz_pairs(self) -> tuple[Array, Array]:
        """Return the eigenvalues of A on the basis, in ascending order, and their vectors."""
        values, rotation = np.linalg.eigh(self._projected[: self.rank, : self.rank], UPLO="U")
        return values, self._vectors[:, : self.rank] @ rotation

    def extend(self, rank: int, is_gaining: Callable[[], bool] = lambda: True) -> None:
        """Extend the basis to `rank` vectors, or until it has left nothing or gains too little."""
        with counted_products(self.operator, self.request) as multiply:
            if not self.rank:
                noise = self.request.rng.standard_normal((self.size, _BLOCK + _TRACKERS))
                self._next, trackers = self._orthonormal(noise[:, :_BLOCK]), noise[:, _BLOCK:]
                self._tracked = np.hstack([trackers, multiply(trackers)])
                self._whole = self._left = safe_norm(self._tracked[:, _TRACKERS:])
            while self.rank + _BLOCK <= rank and not (self.is_invariant or self.is_exhausted):
                if not is_gaining():
                    break
                if self.rank == len(self._projected):
                    extra = _BLOCK * math.ceil(min(rank - self.rank, self.rank + _BLOCK) / _BLOCK)
                    self._vectors = np.pad(self._vectors, [(0, 0), (0, extra)])
                    self._projected = np.pad(self._projected, [(0, extra)] * 2)
                self._add_block(multiply(self._next))
                self._track()

    def _track(self) -> None:
        """Estimate the Frobenius norm of ``A - mean * I`` outside the basis, and judge its fall."""
        newest = self._vectors[:, self.rank - _BLOCK : self.rank]
        self._tracked -= newest @ (newest.conj().T @ self._tracked)
        vectors, images = np.hsplit(self._tracked, 2)
        mean = float(np.vdot(vectors, images).real / np.vdot(vectors, vectors).real)
        before, self._left = self._left, safe_norm(images - mean * vectors)
        # The first block is random, so it says nothing of what the next will gain.
        is_first, share = self.rank == _BLOCK, min(1.0, self._left / before) if before else 0.0
        eigenvalue = before * math.sqrt((1 - share**2) / (_BLOCK * _TRACKERS))
        self._has_outliers = is_first or eigenvalue > _OUTLYING * mean
        self._is_steep = is_first or share < _STEEP
        rounding = _ROUNDING * self.request.precision * self._whole
        self.is_exhausted = self._left <= min(rounding, _NEGLIGIBLE * mean)

    def _add_block(self, product: Array) -> None:
        """Add the next block to the basis, and make the one after it from its `product`."""
        new = slice(self.rank, self.rank + _BLOCK)
        self._vectors[:, new], self.rank = self._next, new.stop
        self._projected[: self.rank, new] = coordinates = self._coordinates(product)
        product -= self._vectors[:, : self.rank] @ coordinates
        noise = self.request.precision * abs(self._projected.diagonal()).max()
        self.is_invariant = abs(product).max() <= noise
        self._next = self._orthonormal(product)

    def _preconditioner(self) -> Preconditioner | None:
        """Return P, or None if the basis has met eigenvalues lost in rounding."""
        values, vectors = self.ritz_pairs()
        outside = self._orthonormal(self.request.rng.standard_normal((self.size, 1)))
        sigma = np.vdot(outside, counted_product(self.operator, self.request, outside)).real
        least, noise = min(values[0], sigma), 1e3 * self.request.precision * values[-1]
        if least < -noise and self.operator.gram_rows is None:
            raise indefinite("block Lanczos found a negative eigenvalue")
        if least <= noise:
            return None
        return Preconditioner(
            f"rank-{self.rank} preconditioner",
            LowRankFactor(vectors, values**-0.5, sigma**-0.5),
            float(np.log(values).sum() + (self.size - self.rank) * np.log(sigma)),
            max(float(values[-1]), float(sigma)),
            is_exhaustive=bool(self.is_exhausted),
        )

    def step_cost(self, rank: Any) -> Any:
        """Return the cost of one step of one probe, after a preconditioner of each `rank`."""
        return Probes(self.operator).step_cost() + 8 * costs.THIN_FLOP * self.size * rank

    def growth_cost(self, rank: Any) -> Any:
        """Return the cost of extending the basis to each `rank`, and of trying the result."""
        column = self.step_cost(0) + costs.QR_ENTRY * self.size
        column += 5 * costs.THIN_FLOP * self.size * (rank + self.rank)
        rotation = costs.FLOP * rank**2 * (2 * self.size + costs.EIGENVALUE_FLOPS * rank)
        trial = 4 * SHORT_RUN_STEPS * self.step_cost(rank)
        return (rank > self.used) * (np.maximum(rank - self.rank, 0) * column + rotation + trial)

    def prospects(self, pilot: Tridiagonals, stretch: float, tolerance: float) -> tuple[Array, ...]:
        """Return some ranks, and the cost of sampling after each. The last is the present rank."""
        # What a basis has missed shows at both ends of the preconditioned spectrum.
        both_ends = self.used > 0 or self.base is not None
        removed, conditions, variances = remainders(pilot.truncated(32), both_ends=both_ends)
        # Krylov spaces need some excess over the eigenvalues that they are to capture.
        ranks = _BLOCK * np.ceil(np.maximum(self.used + 1.5 * removed + 8, 2 * self.used) / _BLOCK)
        ranks[-1] = self.used
        depths = np.maximum(LEAST_STEPS, stretch * np.sqrt(conditions))
        return ranks, probes_for(variances, tolerance) * depths * self.step_cost(ranks)

    def most_rank(self) -> int:
        """Return the greatest rank that the size, the budget and the memory allow."""
        products = self.request.budget.left // self.operator.products
        by_memory = memory.available() / (8 * self.size * self.operator.dtype.itemsize)
        by_budget = products * 3 // 4 - 8 * SHORT_RUN_STEPS
        return int(min(_MAX_RANK, self.size // 2, by_budget, by_memory))


def flattened(
    operator: Operator, request: Request, products: int, top: float, heir: Builder | None = None
) -> Operator:
    """Return `operator` with its eigenvalues far above `top` brought down to half of that.

    They are those which block Lanczos finds in about so many `products`. The basis is that of
    the `heir`, if it can be, so that those products count towards its factor.
    """
    if isinstance(heir, LowRank) and heir.basis.operator is operator:
        basis = heir.basis
    else:
        basis = _KrylovBasis(operator, request)
    basis.extend(_BLOCK * math.ceil(products / _BLOCK))
    values, vectors = basis.ritz_pairs()
    is_high = values > 2 * top
    return Perturbed(operator, LowRankFactor(vectors[:, is_high], top / 2 - values[is_high], 0.0))


class LowRank(Builder):
    """Builds rising ranks, each chosen from the spectrum that the one before has left."""

    refusal = (
        f"needs {2 * _BLOCK} unknowns or more, the products and the memory for {_BLOCK} vectors, "
        "and no eigenvalue that is lost in rounding."
    )
    may_end_abruptly = True
    #: The Ritz values of what the basis has left, once they have been seen.
    _pilot: Tridiagonals | None = None
    #: A probe's depth over the root of the condition number.
    _stretch = 1.0
    #: The least that is taken to remain after the next rank, if the last one has gained nothing.
    _doubt = 0.0
    _has_failed = False

    @cached_property
    def basis(self) -> _KrylovBasis:
        return _KrylovBasis(*self.problem.hermitian)

    def _rank(self, survey: Survey) -> tuple[int, float]:
        """Return the rank to grow to, and the cost of all that would follow."""
        basis, pilot = self.basis, self._pilot
        assert pilot is not None
        most = basis.most_rank()
        least = _BLOCK if self.is_named and most >= _BLOCK else 0
        if pilot.extremes[0] <= 0 or most < _BLOCK:
            return least, 0.0
        if basis.is_exhausted:
            return basis.rank, ENOUGH_PROBES * basis.step_cost(basis.rank)
        ranks, rests = basis.prospects(pilot, self._stretch, survey.tolerance)
        # The present rank is always open, though the budget or the memory may have fallen below it.
        is_open = ranks <= max(most, basis.used)
        best = np.where(is_open, basis.growth_cost(ranks) + rests, np.inf).argmin()
        rank, rest = int(ranks[best]), float(rests[best])
        if basis.growth_cost(rank) > _BOLDEST * survey.allowance:
            # A forecast far ahead is rough, so an expensive rank is approached by doubling.
            rest += basis.growth_cost(rank)
            rank = min(rank, 2 * basis.rank or 4 * _BLOCK)
        return max(rank, least), max(rest, self._doubt)

    def forecast(self, survey: Survey) -> float:
        if self._pilot is None or self._pilot.extremes[0] <= 0:
            return survey.forecast
        return float(self.basis.prospects(self._pilot, 1.0, survey.tolerance)[1][-1])

    def price(self, survey: Survey) -> Price | None:
        run, is_sparse = survey.run, self.problem.entries is not None and not self.is_named
        # With entries, another factor goes first. A pilot must be deep enough to show outliers.
        is_early = not run.has_forecast if run else not (self.is_named or self.problem.is_closure)
        if self._has_failed or is_early:
            return None
        basis = self.basis
        if run and survey.factor is basis.base and not basis.used:
            least, greatest = (pilot := run.tracker.pilot).extremes
            self._pilot, root = pilot, math.sqrt(greatest / least) if least > 0 else 1.0
            self._stretch = max(run.strategy.expected_depth(), min(root, _DEEPEST)) / root
        # An incomplete factor takes out a sparse matrix's outliers for less than a look would.
        if self._pilot is None and not is_sparse:
            cost = SHORT_RUN_STEPS * max(4, basis.operator.narrowest) * basis.step_cost(0)
            return Price("looking at the spectrum", cost, 0.0, 5 * cost)
        if self._pilot is None or (basis.is_invariant and basis.used):
            return None
        rank, rest = self._rank(survey)
        products = rank - basis.rank + 4 * SHORT_RUN_STEPS + 8 * ENOUGH_PROBES
        is_affordable = basis.operator.products * products <= basis.request.budget.left
        if rank <= basis.used or not (is_affordable or self.is_named):
            return None
        size = 3.0 * rank * basis.size * basis.operator.dtype.itemsize
        return Price("building a low-rank factor", basis.growth_cost(rank), size, rest)

    def build(self, survey: Survey) -> Preconditioner | None:
        if self._pilot is None:
            self._pilot = self.problem.ritz = short_run(self.basis.operator, self.basis.request)
            return None
        basis, most = self.basis, self.basis.most_rank()
        ranks, (planned, _) = np.arange(0, most + 1, _BLOCK), self._rank(survey)
        prices, paid = basis.growth_cost(ranks), basis.growth_cost(planned)
        limit = _UNPLANNED * min(survey.allowance, survey.forecast) - self.spent
        affordable = ranks[prices <= limit].max(initial=0) if limit < math.inf else 0
        self._before, factor = survey.forecast, basis.grow(planned, affordable, most)
        # The ledger knows only the price of the planned rank.
        self.spent += max(0.0, np.interp(basis.rank, ranks, prices) - paid)
        self._has_failed = factor is None
        return factor

    def learn(self, survey: Survey) -> None:
        assert survey.run is not None
        self._pilot = survey.run.tracker.pilot
        self._doubt = self.spent / _BLIND_SHARE if survey.forecast >= self._before else 0.0


class LowRankOnTop(LowRank):
    """Does the same for what the latest factor of any other family has left."""

    def __init__(self, problem: Problem, is_named: bool = False) -> None:
        super().__init__(problem, is_named)
        self._bases: WeakSet[Preconditioner] = WeakSet()

    def price(self, survey: Survey) -> Price | None:
        run, factor = survey.run, survey.factor
        is_new = factor and factor not in self._bases
        if run and factor and is_new and not isinstance(factor.inverse_factor, LowRankFactor):
            self._bases.add(factor)
            self._pilot, self._doubt, self._has_failed = None, 0.0, False
            self.basis = _KrylovBasis(run.probes.operator, run.request, factor)
        return super().price(survey) if self._bases else None
