"""Samples of ``tr(inv(A) @ dA)``, one for each probe, and the intervals that they give.

A sample is the derivative of a probe's quadratic form in the preconditioned matrix (the remainder).
A recipe lists the probes by level of a telescoping sum of polynomials, whose last, deep level holds
the logarithm. With classes, the unknowns are partitioned, and a cycle takes one probe on each
class. The guard is a block of probes taken deep enough to rule out a tiny eigenvalue.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Array, Operator, column_dots, empty_block, require_finite, safe_norm

from .._core import SLQ, OutOfMatvecsError
from .._krylov import Inverse
from .._problem import Problem
from .._sampling import (
    DEEP,
    ENOUGH_FOR_SPREAD,
    SIGNS,
    STOPPING_MARGIN,
    UNIFORM,
    ClassMoments,
    Design,
    DiagonalCheck,
    Dispatcher,
    Draw,
    Moments,
    Polynomial,
    Recipe,
    all_may_miss,
    least_for_spread,
)
from .depth import deep_probes_within, guard_block
from .pairs import PairedProbes, level_polynomial
from .product_errors import Following, product_errors
from .solvers import IterativeSolver

#: The quadrature error is estimated by comparing the full Lanczos depth with this share of it.
_EARLIER = 0.75
#: The ratio of the errors at those two depths is capped at this, so that their series converges.
_SLOWEST = 0.9
#: The probes that show how large a derivative is, and the steps that estimate its norm.
_SIZE_PROBES, _POWER_STEPS = 2, 4
#: More cycles are taken, up to the second number, while the allowance for strong couplings within a
#: class exceeds the first number of standard errors.
_DOUBT, _MOST_CYCLES = 2.5, 12


@dataclass(frozen=True, kw_only=True)
class Contraction(PairedProbes):
    """All that a worker needs to turn probes into samples of ``tr(inv(A) @ dA)``."""

    derivatives: tuple[Operator, ...]
    #: If the preconditioner M is differentiated too: A, and the derivative of M along each dA.
    matrix: Operator | None = None
    changes: tuple[Operator, ...] = ()

    @property
    def direction_matvecs(self) -> int:
        return self.matrix.products if self.matrix else self.adjoint_matvecs

    def forms(self, block: Draw, polynomial: Polynomial, cutoff: float) -> "_Forms":
        """Return the derivative of each probe's form along each dA."""
        values = np.zeros((len(self.derivatives), block.probes))
        pairs, found = self.pairs(block, polynomial, cutoff)
        for x, left, right, signs in pairs:
            values += [signs * column_dots(right, dA.multiply(left)) for dA in self.derivatives]
            if self.matrix:  # The remainder M.H @ A @ M also changes through M, on both sides.
                image = self.matrix.multiply(left)
                values += [2 * signs * column_dots(dM.multiply(x), image) for dM in self.changes]
        require_finite(values, "the product of a derivative")
        return _Forms(values, found.dropped, len(found.signs))

    def _checked(self, image: Array) -> Iterable[Array]:
        """Multiply by each derivative of the remainder, with the preconditioner held fixed.

        This overrides the product whose diagonal `Probes` checks, so that classes are checked for
        the derivatives.
        """
        sides, left = self.sides, self.sides.leave(image)
        return (sides.share * sides.enter(dA.multiply(left)) for dA in self.derivatives)

    def sizes(self) -> Array:
        """Return for each derivative of the remainder its typical and its greatest row's norm."""
        UNIFORM.fill(0, 0, block := empty_block(self.size, _SIZE_PROBES))
        rows = [(safe_norm(y) / block.size**0.5, abs(y).max()) for y in self._checked(block)]
        return np.transpose(rows)

    def norms(self) -> Array:
        """Estimate the 2-norm of each derivative of the remainder, by the power method."""
        norms = np.zeros(len(self.derivatives))
        for index, derivative in enumerate(self.derivatives):
            UNIFORM.fill(0, 0, vector := empty_block(self.size, 1))
            for _ in range(_POWER_STEPS):
                unit = vector / (safe_norm(vector) or 1.0)
                (vector,) = replace(self, derivatives=(derivative,))._checked(unit)
                norms[index] = max(norms[index], safe_norm(vector))
        return norms


class _Forms(NamedTuple):
    """A block's samples, of shape (derivatives, probes), from derivatives cut to some `rank`.

    `dropped` is the share of each probe's derivative that the cut left out.
    """

    values: Array
    dropped: Array
    rank: int

    @staticmethod
    def joined(blocks: list["_Forms"]) -> "_Forms":
        values, dropped, ranks = zip(*blocks, strict=True)
        return _Forms(np.hstack(values), np.hstack(dropped), max(ranks))


class _Means(NamedTuple):
    """The sums of the levels' means, with their half-widths and their standard errors."""

    values: Array
    widths: Array
    errors: Array
    #: The share of a probe's derivative that was left out.
    dropped: float


class _Hidden(NamedTuple):
    """Two standard deviations of the error that rare large entries in a class add to a cycle."""

    #: The part that comparing two partitions has revealed, in A or in a derivative; and an
    #: allowance for one entry of A that the comparison would miss.
    seen: Array
    unseen: Array

    def after(self, cycles: int) -> Array:
        """Return the half-width that is left for them after so many `cycles`.

        Such an entry escapes the sample variance only while its random sign is the same in every
        cycle, and each cycle halves that chance. The unseen allowance falls as the root of the
        chance.
        """
        share = min(cycles**-0.5, 2 ** ((3 - cycles) / 2))
        return np.hypot(self.seen / math.sqrt(cycles), share * self.unseen)


class Slopes(NamedTuple):
    """The traces for some derivatives, and their errors by source."""

    #: The derivative of the value as it was sampled, and the mean over all probes. The errors are
    #: those of the mean.
    of_value: Array
    mean: Array
    sampling: Array
    #: The error that more Lanczos steps and a higher rank would remove, and the error from rounding
    #: and approximate products, which they would not.
    quadrature: Array
    fixed: Array


class Sampler:
    """Samples the traces for the derivatives of `probes`, and caches each block's samples.

    `known` has the part of each trace that needs no probes. If that does not include the
    derivative of the recipe's exact trace, `has_exact_trace` is false.
    """

    def __init__(
        self,
        probes: Contraction,
        problem: Problem,
        fixed: SLQ,
        known: Array,
        has_exact_trace: bool,
        cutoff: float,
    ) -> None:
        self.probes, self._problem, self._fixed = probes, problem, fixed
        self._known, self.has_exact_trace, self._cutoff = known, has_exact_trace, cutoff
        self._request, self._budget = problem.request, problem.request.budget
        self._forms: dict[tuple[Design, Draw], _Forms] = {}

    def _sample(self, recipe: Recipe, draws: Iterable[Draw]) -> list[_Forms]:
        """Return the samples of each draw."""
        probes, done = self.probes, self._forms
        blocks = [[(recipe.design, block) for block in probes.blocks(draw)] for draw in draws]
        missing = list(dict.fromkeys(key for keys in blocks for key in keys if key not in done))
        if sum(probes.matvecs(block) for _, block in missing) > self._budget.left:
            raise OutOfMatvecsError
        polynomial = cache(partial(level_polynomial, recipe, has_exact_trace=self.has_exact_trace))
        # A block whose vectors are kept stays in this process, since a worker would have none.
        for is_kept, executor in (True, None), (False, self._request.executor):
            group = [block for _, block in missing if bool(probes.kept(block)) == is_kept]
            tasks = [(block, polynomial(block.level), self._cutoff) for block in group]
            with closing(Dispatcher(probes, executor if group else None)) as dispatcher:
                results = dispatcher.results(Contraction.forms, tasks)
                for block in group:
                    lanczos = probes.matvecs(block, rank=0)  # A kept basis is about to grow.
                    done[recipe.design, block] = forms = next(results)
                    self._budget.spend(
                        lanczos + forms.rank * block.probes * probes.direction_matvecs
                    )
        return [_Forms.joined([done[key] for key in keys]) for keys in blocks]

    def price(self, recipe: Recipe) -> int:
        """Return the most matvecs that `slopes` would still take for the draws of `recipe`."""
        blocks = (block for draw in recipe.draws for block in self.probes.blocks(draw))
        matvecs = self.probes.price(b for b in blocks if (recipe.design, b) not in self._forms)
        if recipe.classes:
            each = recipe.classes.priced.check_degree * self.probes.operator.products
            each += len(self.probes.derivatives) * self.probes.adjoint_matvecs
            matvecs += each * (recipe.design.classes + recipe.classes.partitions[1].classes)
        return matvecs

    @cached_property
    def _sizes(self) -> Array:
        self._pay_for_derivatives(_SIZE_PROBES)
        return self.probes.sizes()

    def _pay_for_derivatives(self, columns: int) -> None:
        """Pay for mapping `columns` back to the remainder, which takes A unless it is Hermitian."""
        self._budget.spend(columns * len(self.probes.derivatives) * self.probes.adjoint_matvecs)

    def slopes(
        self, recipe: Recipe, tolerance: Callable[[float], float]
    ) -> tuple[Slopes, Recipe, int]:
        """Return the slopes, their recipe (another on a short budget), and the guard's depth.

        `tolerance` gives the error that will do for a trace, or zero if none was named.
        """
        probes, budget, control = self.probes, self._budget, recipe.control
        # A derivative's variance has no known bound, so its interval rests on the sample variance
        # alone. That takes more probes than the value may have had.
        uniform = sum(draw.probes for draw in recipe.draws if draw.scheme is UNIFORM)
        wanted = [ENOUGH_FOR_SPREAD] * len(recipe.design.depths) + [ENOUGH_FOR_SPREAD + uniform]
        wider = recipe if self._fixed.probes else recipe.with_counts(wanted)
        budget.allow(3 * self.price(wider))
        typical, _ = self._sizes
        guard = guard_block(probes, recipe, not self._fixed.steps, budget)
        reserved = 2 * probes.matvecs(guard)
        if self.price(wider) > budget.left - reserved and recipe.design.exact_degree:
            wider = recipe  # Fewer probes with the exact trace beat more without it.
        if self.price(wider) > budget.left - reserved:
            shallow = [draw._replace(depth=min(draw.depth, guard.depth)) for draw in wider.draws]
            affordable = min(max(budget.left - reserved, probes.price(shallow[:1])), budget.left)
            recipe = wider = deep_probes_within(probes, wider._replace(draws=shallow), affordable)

        forms = self._sample(wider, wider.draws)
        weighted = zip(forms, recipe.weights(), strict=False)  # The value's own draws come first.
        of_value = sum(each.values @ weights for each, weights in weighted)
        means = self._means(wider, forms)
        block = probes.basis_of(guard).advance(guard.depth)
        rule = replace(Inverse.like(probes.logarithm), distortion=0.0).integrate(block)
        quadrature = self._quadrature(wider, guard) + typical * means.dropped * rule.values.mean()
        if wider.classes:
            allowed = np.array([tolerance(trace) for trace in self._known + means.values])
            means = self._with_hidden(wider, means, allowed)
        mean, sampling = means.values, STOPPING_MARGIN * means.widths
        least = max(block.extremes[0], probes.logarithm.noise(block))
        fixed = typical * rule.rounding.mean() + self._product_errors(wider, least, sampling)
        # A short budget may have dropped the control polynomials, and their exact trace with them.
        known = self._known if recipe.control is control or probes.matrix else 0 * self._known
        slopes = Slopes(known + of_value, known + mean, sampling, quadrature, fixed)
        return slopes, recipe, guard.depth

    def _means(self, recipe: Recipe, forms: list[_Forms]) -> _Means:
        confidence, count = self._request.confidence, len(self.probes.derivatives)
        (means, widths, errors), dropped = np.zeros((3, count)), 0.0
        for level in *range(len(recipe.design.depths)), DEEP:
            drawn = [
                (d, each) for d, each in zip(recipe.draws, forms, strict=True) if d.level == level
            ]
            signs = [(draw, each) for draw, each in drawn if draw.scheme is not UNIFORM]
            total = sum(draw.probes for draw, _ in signs)
            if total >= least_for_spread(bool(self._fixed.probes)):
                drawn = signs
            is_blind = len(signs) == len(drawn) and all_may_miss(total, confidence)
            classes = drawn[0][0].scheme.classes
            dropped += np.hstack([each.dropped for _, each in drawn]).mean()
            for index in range(count):
                moments: Any = ClassMoments(classes) if classes > 1 else Moments()
                for draw, each in drawn:
                    moments.add(each.values[index], *([draw.first] if classes > 1 else []))
                width = math.inf if is_blind and level == DEEP else moments.half_width(confidence)
                means[index] += moments.mean
                widths[index] = math.hypot(widths[index], width)
                errors[index] = math.hypot(errors[index], moments.standard_error())
        return _Means(means, widths, errors, dropped)

    def _with_hidden(self, recipe: Recipe, means: _Means, allowed: Array) -> _Means:
        """Widen the intervals for large entries within a class, after more cycles if needed.

        That allowance dominates for a derivative that acts on a few rows, whose own variance is
        small.
        """
        hidden, classes = self._hidden_in_classes(recipe), recipe.design.classes
        cycles, longer = recipe.counts[0] // classes, recipe
        harmless = np.maximum(_DOUBT * means.errors, allowed / 2)
        while cycles < _MOST_CYCLES and any(hidden.after(cycles) > harmless):
            more = longer.with_counts([(cycles + 1) * classes, *recipe.counts[1:]])
            if 2 * self.price(more._replace(classes=None)) > self._budget.left:
                break
            cycles, longer = cycles + 1, more
        if longer is not recipe:
            means = self._means(longer, self._sample(longer, longer.draws))
        return means._replace(widths=np.hypot(means.widths, hidden.after(cycles)))

    def _hidden_in_classes(self, recipe: Recipe) -> _Hidden:
        assert recipe.classes is not None
        priced, (_, other), key, *_ = recipe.classes
        partition: Any = next(draw.scheme for draw in recipe.draws if draw.level == 0)
        slope = level_polynomial(recipe, 0, has_exact_trace=False).derivative()
        rough = slope._replace(coefficients=slope.coefficients[: priced.check_degree + 1])
        self._pay_for_derivatives(partition.classes + other.classes)
        with closing(Dispatcher(self.probes, self._request.executor)) as dispatcher:
            check = DiagonalCheck(rough, key, dispatcher, self._budget)
            seen = check.errors(partition, other, len(self.probes.derivatives))
        unseen = recipe.design.unseen * np.ptp(slope.heights()) * self._sizes[1]
        return _Hidden(np.array(seen), unseen)

    def _quadrature(self, recipe: Recipe, guard: Draw) -> Array:
        """Estimate the deep probes' quadrature error, from the guard's samples at two depths.

        The Gauss-Radau rule of ``1 / x`` shows how fast that error falls. It also bounds it for a
        derivative that is a multiple of the identity, and is infinite while a tiny eigenvalue may
        still hide.
        """
        depth = min(draw.depth for draw in recipe.draws if draw.level == DEEP)
        # The deep level's polynomial has an exact derivative only with as many steps as its degree.
        earlier = max(1, recipe.design.degrees[-1], min(depth, int(_EARLIER * guard.depth)))
        blocks = guard._replace(depth=min(earlier, guard.depth)), guard
        inverse, basis = Inverse.like(self.probes.logarithm), self.probes.basis_of(guard)
        whole = basis.advance(guard.depth)
        inverse = replace(inverse, support=whole.support)
        before, now = (inverse.integrate(whole.truncated(b.depth)).above.mean() for b in blocks)
        is_blind = guard.scheme is SIGNS and all_may_miss(guard.probes, self._request.confidence)
        is_unknown = is_blind and self.probes.logarithm.low is None
        extra = _POWER_STEPS * len(self.probes.derivatives) * self.probes.adjoint_matvecs
        if is_unknown or now == math.inf or self.probes.price(blocks) + extra > self._budget.left:
            return np.full(len(self.probes.derivatives), math.inf)
        rate = min(_SLOWEST, math.sqrt(now / before)) if before else 0.0
        shallow, deep = self._sample(recipe, blocks)
        changes = []
        for differences in deep.values - shallow.values:
            (moments := Moments()).add(differences)
            spread = moments.half_width(self._request.confidence) if moments.count > 1 else 0.0
            changes.append(abs(moments.mean) + spread)
        # Probes that stop short of the guard's depth lack that whole change too.
        share = 2 * rate / (1 - rate) + (1.0 if depth < guard.depth else 0.0)
        sizes = self._sizes[0]
        if inverse.wants_depth(whole):
            # The rule may not have reached the eigenvectors on which a derivative is greatest.
            self._pay_for_derivatives(_POWER_STEPS)
            sizes = self.probes.norms()
        return share * np.array(changes) + sizes * now

    def _product_errors(self, recipe: Recipe, least: float, sampling: Array) -> Array:
        """Return the error from approximate products, given the remainder's `least` eigenvalue."""
        probes, control, following = self.probes, recipe.control, None
        if probes.changes:
            slope = Polynomial(control.domain, control.coefficients[0]).derivative()
            following = Following(probes.changes, slope.coefficients[0])
        solver = IterativeSolver(probes.operator, probes.sides)
        norms = probes.size**0.5 * self._sizes[0] / least
        return product_errors(
            solver, self._problem, probes.derivatives, norms, sampling, self._request, following
        )
