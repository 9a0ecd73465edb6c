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
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from operator_adapters import (
    Array,
    FillInError,
    Operator,
    column_dots,
    empty_block,
    entry_rows,
    memory,
    require_finite,
    safe_norm,
    sparse_product,
    split_columns,
)

from .._core import Bracket, Budget, OutOfMatvecsError, costs
from .._krylov import Directions, Inverse, KrylovBasis, Logarithm, directions
from .._problem import Sides
from .._sampling import (
    DEEP,
    SIGNS,
    UNIFORM,
    Design,
    Draw,
    Polynomial,
    Probes,
    Recipe,
    constant_control,
    next_depth,
)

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
#: The probes that show how large a derivative is, and the steps that estimate its norm.
SIZE_PROBES, POWER_STEPS = 2, 4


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
    cutoff: float = CUTOFF
    derivatives: tuple[Operator, ...] = ()
    #: If the preconditioner M is differentiated too: A, and the derivative of M along each dA.
    matrix: Operator | None = None
    changes: tuple[Operator, ...] = ()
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
        return self.matrix.products if self.matrix else self.adjoint_matvecs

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

    def guard(self, recipe: Recipe, may_deepen: bool, budget: Budget) -> Draw:
        """Return the recipe's first block, deep enough for the quadrature of ``1 / x`` to converge.

        One eigenvalue near zero can dominate a derivative and hardly move the value. So this block
        goes on until it has found any such eigenvalue or ruled it out, on at most half of the
        budget. Its Lanczos basis is kept.
        """
        block = self.blocks(recipe.draws[0])[0]
        while self.matvecs(block) > budget.left and block.depth > 1:
            block = block._replace(depth=block.depth // 2)
        assert self.bases is not None
        basis = self.bases[block.key, block.first, block.probes] = self.basis_of(block)
        inverse, reserve = Inverse.like(self.logarithm), budget.left // 2
        while True:
            budget.spend(max(0, block.depth - basis.steps) * block.probes * self.operator.products)
            matrices = basis.advance(block.depth)
            if not (self.logarithm.integrate(matrices).resolved and inverse.wants_depth(matrices)):
                return block
            deeper = block._replace(depth=next_depth(block.depth, self.step_cost()))
            is_affordable = self.matvecs(deeper) <= budget.left - reserve
            if not (may_deepen and is_affordable and deeper.depth <= inverse.max_steps):
                return block
            block = deeper

    def deep_within(self, recipe: Recipe, matvecs: int) -> Recipe:
        """Return a recipe of plain Lanczos quadrature that takes at most so many `matvecs`.

        The polynomial control variates are dropped, since their telescoping sum needs every term.
        """
        deep = [draw for draw in recipe.draws if draw.level == DEEP]
        draws = []
        for block in (block for draw in deep for block in self.blocks(draw)):
            if (cost := self.matvecs(block)) <= matvecs:
                draws.append(block)
                matvecs -= cost
        further = deep[-1]._replace(first=deep[-1].first + deep[-1].probes, probes=1, scheme=SIGNS)
        if recipe.design.depths and (count := matvecs // (2 * self.matvecs(further))):
            draws.append(further._replace(probes=count))
        if not draws:
            raise OutOfMatvecsError
        control = constant_control(0.0, Bracket(0.0))
        return recipe._replace(
            draws=draws, design=Design(), classes=None, control=control, skips_uniform=False
        )

    def pairs(
        self, block: Draw, polynomial: Polynomial
    ) -> tuple[Iterator[tuple[Array, ...]], Directions]:
        """Return the pairs of a block's probes, and the directions that they come from.

        A pair has one direction x for each probe, its vectors U and V, and its sign.
        """
        basis = self.basis_of(block)
        matrices = basis.advance(steps_for(block))
        if matrices.extremes[0] <= (noise := self.logarithm.noise(matrices)):
            self.logarithm.integrate(matrices)  # This raises an error if the matrix is at fault.
            matrices = matrices.truncated(max(1, matrices.steps_above(noise)))
        derivative = polynomial.frechet(matrices)
        found = directions(matrices, block.level == DEEP, *derivative, self.cutoff)

        def pair(direction: Array, signs: Array) -> tuple[Array, ...]:
            left = self.sides.leave(direction)
            right = self.sides.enter_adjoint(direction) if self.adjoint_matvecs else left
            return direction, left, right, self.sides.share * signs

        return map(pair, basis.combinations(found.coordinates), found.signs), found

    def forms(self, block: Draw, polynomial: Polynomial) -> tuple[Array, Array, int]:
        """Return the derivative of each probe's form, in a row for each dA.

        With it come the share of each that the cutoff has dropped, and the rank that it has left.
        """
        values = np.zeros((len(self.derivatives), block.probes))
        pairs, found = self.pairs(block, polynomial)
        for x, left, right, signs in pairs:
            values += [signs * column_dots(right, dA.multiply(left)) for dA in self.derivatives]
            if self.matrix:  # The remainder M.H @ A @ M also changes through M, on both sides.
                image = self.matrix.multiply(left)
                values += [2 * signs * column_dots(dM.multiply(x), image) for dM in self.changes]
        require_finite(values, "the product of a derivative")
        return values, found.dropped, len(found.signs)

    def _checked(self, image: Array) -> Iterable[Array]:
        """Multiply by each derivative of the remainder, with the preconditioner held fixed.

        This overrides the product whose diagonal `Probes` checks, so that classes are checked for
        the derivatives.
        """
        sides, left = self.sides, self.sides.leave(image)
        return (sides.share * sides.enter(dA.multiply(left)) for dA in self.derivatives)

    def sizes(self) -> Array:
        """Return for each derivative of the remainder its typical and its greatest row's norm."""
        UNIFORM.fill(0, 0, block := empty_block(self.size, SIZE_PROBES))
        rows = [(safe_norm(y) / block.size**0.5, abs(y).max()) for y in self._checked(block)]
        return np.transpose(rows)

    def norms(self) -> Array:
        """Estimate the 2-norm of each derivative of the remainder, by the power method."""
        norms = np.zeros(len(self.derivatives))
        for index, derivative in enumerate(self.derivatives):
            UNIFORM.fill(0, 0, vector := empty_block(self.size, 1))
            for _ in range(POWER_STEPS):
                unit = vector / (safe_norm(vector) or 1.0)
                (vector,) = replace(self, derivatives=(derivative,))._checked(unit)
                norms[index] = max(norms[index], safe_norm(vector))
        return norms


def entries_of_pair(left: Array, right: Array, pattern: Any) -> Array:
    """Return ``left @ right.H`` at the entries of a CSR `pattern`."""
    rows = entry_rows(pattern)
    values, step = np.empty(pattern.nnz, np.result_type(left, right)), _GATHERED // left.shape[1]
    right = right.conj()
    for part in (slice(first, first + step) for first in range(0, pattern.nnz, step)):
        values[part] = np.einsum("ek,ek->e", left[rows[part]], right[pattern.indices[part]])
    return values
