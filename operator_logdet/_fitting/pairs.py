"""The derivative of a sampled value by the matrix, as pairs of blocks.

A recipe fixes the probes z, their Lanczos depths, and the polynomials that split the logarithm into
a telescoping sum, with one function g for each level. The last, deep level holds the logarithm
itself. The value is a weighted sum of forms ``z.H @ g(B) @ z`` in the preconditioned matrix B (the
remainder). The Frechet derivative of each has low rank: a few terms ``sign * x.H @ dB @ x``, for
directions x in the Krylov space. The preconditioner maps x to vectors U and V for A::

    d value = Re sum(sign * V.H @ dA @ U)

Every sampled gradient is read from these pairs, whether it is contracted with derivatives or handed
to a vector-Jacobian product.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from operator import matmul
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from operator_adapters import (
    Array,
    FillInError,
    Operator,
    entry_rows,
    memory,
    sparse_product,
    split_columns,
)

from .._core import costs
from .._krylov import Directions, KrylovBasis, Logarithm, directions
from .._problem import Sides
from .._sampling import DEEP, Draw, Polynomial, Probes, Recipe

#: The numbers that are gathered at once for the entries of a product.
_GATHERED = 1 << 20
#: A direction is dropped if it carries less than this share of a probe's derivative.
CUTOFF = 1e-6
#: One block's Lanczos vectors may take this many bytes, and this share of the free memory.
_MOST_BYTES, _MOST_SHARE = 4e9, 0.25
#: An upper bound on the numerical rank of the logarithm's derivative, which prices a block.
_MOST_RANK = 64
#: The rows of a polynomial of a sparse matrix that are held at once, unless they fill in.
_PANEL = 16_384


class Pair(NamedTuple):
    """One direction x for each probe of a block, its vectors U and V, and its sign."""

    direction: Array
    left: Array
    right: Array
    signs: Array


def level_polynomial(recipe: Recipe, level: int, has_exact_trace: bool) -> Polynomial:
    """Return the function of a level; for the deep one, what is added to the logarithm.

    The first polynomial has an exact trace. Without that trace's derivative, it is sampled too.
    """
    control, zero = recipe.control, np.zeros(1)
    series = [control.coefficients[0] if has_exact_trace else zero, *control.coefficients[1:], zero]
    lower, upper = series[-2:] if level == DEEP else series[level : level + 2]
    return Polynomial(control.domain, chebyshev.chebsub(upper, lower))


def exact_trace_gradient(
    recipe: Recipe, remainder: Operator, sides: Sides
) -> Iterator[tuple[slice, Any]]:
    """Yield, by panels of rows, the sparse G that changes the exact trace by ``Re tr(G @ dA)``."""

    def times(rows: Any, operator: Operator | None) -> Any:
        # `sparse_product` guards against fill-in, which one row of at most n entries can skip.
        return reduce(sparse_product if rows.shape[0] > 1 else matmul, factors[operator], rows)

    factors: Any = {each: each.sparse_factors() if each else [] for each in (remainder, *sides[:2])}
    (centre, radius), size = recipe.control.domain, remainder.shape[0]
    slope = Polynomial(recipe.control.domain, recipe.control.coefficients[0]).derivative()
    *lower, highest = chebyshev.cheb2poly(slope.coefficients)

    def panel(first: int, count: int) -> Any:
        start = times(sp.eye_array(count, size, k=first, format="csr"), sides.back)
        rows = highest * start
        for coefficient in reversed(lower):  # This is Horner's rule, on the fit's own interval.
            rows = (times(rows, remainder) - centre * rows) / radius + coefficient * start
        return times(rows, sides.into)

    first, height = 0, _PANEL
    while count := min(height, size - first):
        try:
            rows = panel(first, count)
        except FillInError:
            height = count // 2
        else:
            yield slice(first, first + count), rows
            first += count


def steps_for(draw: Draw) -> int:
    """Return the Lanczos steps that the derivative of a draw's forms takes.

    m steps give the form of a polynomial of degree 2m, but its derivative only up to degree m.
    """
    return draw.depth if draw.level == DEEP else 2 * draw.depth


@dataclass(frozen=True, kw_only=True)
class PairedProbes(Probes):
    """The probes of a preconditioned matrix, with the `sides` that map its vectors back to A."""

    sides: Sides
    logarithm: Logarithm
    #: The products with A that it takes to map a direction to V. Zero means that A is Hermitian, so
    #: that V is U.
    adjoint_matvecs: int
    most_bytes: float = field(
        default_factory=lambda: min(_MOST_BYTES, _MOST_SHARE * memory.available())
    )

    def blocks(self, draw: Draw) -> list[Draw]:
        """Cut a draw into blocks that are narrow enough for their vectors to be stored."""
        if self.kept(draw):
            return [draw]
        width = self.widest()
        vectors = steps_for(draw) + costs.GRADIENT_RANK
        while width > 4 and self._bytes(width, vectors) > self.most_bytes:
            width //= 2
        # Lanczos vectors can be recomputed in pieces, but the directions must all be held at once.
        while width > 1 and self._bytes(width, 2 * costs.GRADIENT_RANK) > self.most_bytes:
            width //= 2
        return [
            draw._replace(first=draw.first + part.start, probes=part.stop - part.start)
            for part in split_columns(draw.probes, width)
        ]

    def _bytes(self, width: int, vectors: int) -> int:
        return width * vectors * self.size * self.operator.dtype.itemsize

    def kept(self, block: Draw) -> KrylovBasis | None:
        return (self.bases or {}).get((block.key, block.first, block.probes))

    def basis_of(self, block: Draw) -> KrylovBasis:
        """Return the basis that is kept for a block, or else a new one."""
        place = block.key, block.first, block.probes
        return self.kept(block) or self.basis(*place, block.scheme, self.most_bytes)

    @property
    def direction_matvecs(self) -> int:
        return self.adjoint_matvecs

    def matvecs(self, block: Draw, rank: int | None = None) -> int:
        """Return the matvecs for a block's pairs: with `rank` directions, or else at most."""
        steps = steps_for(block)
        if kept := self.kept(block):
            new, fits = max(0, steps - kept.steps), kept.fits(steps)
        else:
            new, fits = steps, self._bytes(block.probes, steps + 2) <= self.most_bytes
        if rank is None:
            rank = min(steps, _MOST_RANK) if block.level == DEEP else steps
        products = (new if fits else new + steps) * self.operator.products
        return block.probes * (products + rank * self.direction_matvecs)

    def price(self, draws: Iterable[Draw]) -> int:
        """Return the most matvecs that the pairs of some draws take."""
        return sum(self.matvecs(block) for draw in draws for block in self.blocks(draw))

    def pairs(
        self, block: Draw, polynomial: Polynomial, cutoff: float
    ) -> tuple[Iterator[Pair], Directions]:
        """Return the pairs of a block's probes, and the directions that they come from."""
        basis = self.basis_of(block)
        matrices = basis.advance(steps_for(block))
        if matrices.extremes[0] <= (noise := self.logarithm.noise(matrices)):
            self.logarithm.integrate(matrices)  # This raises an error if the matrix is at fault.
            matrices = matrices.truncated(max(1, matrices.steps_above(noise)))
        found = directions(matrices, block.level == DEEP, *polynomial.frechet(matrices), cutoff)

        def pair(direction: Array, signs: Array) -> Pair:
            left = self.sides.leave(direction)
            right = self.sides.enter_adjoint(direction) if self.adjoint_matvecs else left
            return Pair(direction, left, right, self.sides.share * signs)

        return map(pair, basis.combinations(found.coordinates), found.signs), found


def entries_of_pair(left: Array, right: Array, pattern: Any) -> Array:
    """Return ``left @ right.H`` at the entries of a CSR `pattern`."""
    rows = entry_rows(pattern)
    values, step = np.empty(pattern.nnz, np.result_type(left, right)), _GATHERED // left.shape[1]
    right = right.conj()
    for part in (slice(first, first + step) for first in range(0, pattern.nnz, step)):
        values[part] = np.einsum("ek,ek->e", left[rows[part]], right[pattern.indices[part]])
    return values
