"""A route that ended in an exact factor, and the inverse that is read from it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import (
    EPS,
    Array,
    Operator,
    chain,
    column_dots,
    convert,
    empty_block,
    entry_rows,
    memory,
    require_finite,
    split_columns,
)

from .._core import Budget, Estimate, Request, costs
from .._factors import KroneckerFactorization, SelectedInverse, pivot_derivatives
from .._planning import (
    Composing,
    Outcome,
    Route,
    Solving,
    exact_builders,
    factorize,
    factorize_within,
    verify_bounds,
)
from .._problem import Composed, Factorization, Nullspace, Problem, covers, measured_distortion
from .._sampling import SIGNS, Moments, new_key
from .kept_route import KeptRoute, Root, shortfall, white_noise
from .tree_diagonal import diagonal_of, products_for_trace, spot_check
from .variances import Diagonal

#: The most columns of the inverse that are held at once.
_PANEL = 256
#: The arrays of a panel's size that are alive together, and the most bytes for all of them.
_PANEL_COPIES, _PANEL_BYTES = 6, 2**28
#: The most nominal nanoseconds for an exact trace by n solves. Beyond that, probes are tried first.
_AFFORDABLE = 2e9
#: The same for a fit, which takes many gradients and is content with probes.
_AFFORDABLE_IN_A_FIT = 2e8
#: The probes in a block, and the fewest in a Hutchinson estimate of a gradient.
_BLOCK, _PLAIN_PROBES = 16, 64
#: The probes that estimate an operator's norm.
_NORM_PROBES = 4
#: Measuring a factor's error takes solves, so it is done only if the bound from norms exceeds this
#: share of the tolerance.
_UNMEASURED_SHARE = 0.5
_ROUNDING_ADVICE = "Rounding allows no better. Loosen rtol or atol, or regularize the matrix."


@dataclass(frozen=True)
class Factorized(KeptRoute):
    """A kept route that reads the inverse from exact `factors`."""

    factors: Factorization

    @property
    def widest(self) -> int:
        width, column = _PANEL, _PANEL_COPIES * self.problem.size * self.operator.dtype.itemsize
        while width > 1 and not (
            width * column <= _PANEL_BYTES and memory.fits(width * column, share=0.5)
        ):
            width //= 2
        return width

    @property
    def _is_sparse(self) -> bool:
        return not (self.factors.is_dense or isinstance(self.factors, Composed))

    def correction(self, residuals: Array, reductions: Array, budget: Budget) -> Array:
        return self.factors.inverse_times(residuals)

    def distances(self, residuals: Array) -> Array:
        if not self._solve_error < 1:
            return super().distances(residuals)
        # The factor of 2 covers the factor's own error, and the rounding in the residuals.
        units = abs(residuals).max(axis=0).clip(1e-300)
        scaled = residuals / units
        return 2 * units * np.sqrt(abs(column_dots(scaled, self.factors.inverse_times(scaled))))

    def inverse_root(self, accuracy: float, draws: int, request: Request) -> Root:
        root, extra = self.factors.root(), request.rng.spawn(1)[0]
        # A draw has half the relative error of a variance, and as much again if A multiplies it.
        error, operator = self._distortion(accuracy), self.problem.operator
        if operator.opaque and self.problem.entries is None:
            request.budget.spend(_NORM_PROBES * operator.products)
            precision = self.problem.request.precision
            error = max(error, self.factors.spread_error(operator, precision, _NORM_PROBES))

        def apply(block: Array, budget: Budget) -> tuple[Array, float]:
            # A root with more columns than rows takes more noise.
            more = white_noise(extra, root.shape[1] - len(block), block.shape[1], block.dtype)
            return root.multiply(np.vstack([block, more])), error

        return apply

    def _diagonal(self, request: Request) -> Array:
        """Return the diagonal of the definite operator's inverse."""
        if not isinstance(self.factors, Composed):
            identity = sp.eye_array(self.problem.size, format="csr")
            return self.scale * self.entries(identity, request).real

        def of_part(leaf: Operator) -> Array | None:
            if not (isinstance(leaf, Solving) and (part := leaf.factored).problem.definite):
                return None
            route = Factorized(part.matrix, 1.0, part.problem, self.route, part.factors)
            return route._diagonal(request)

        return diagonal_of(self.factors.inverse, of_part, self.widest).real

    def inverse_diagonal(self, nullspace: Nullspace | None, request: Request) -> Diagonal:
        size, factors = self.problem.size, self.factors
        request.begin("variances", "an exact factor gives them exactly")
        whole = self._diagonal(request)
        values, inside = whole.copy(), np.zeros(size)
        if nullspace:  # Projecting it out of both sides takes a solve for each null vector.
            for span in split_columns(rank := nullspace.basis.shape[1], _BLOCK):
                basis = nullspace.basis.multiply(np.eye(rank, span.stop - span.start, -span.start))
                solved = factors.inverse_times(basis)
                values -= column_dots(basis.T, (solved + nullspace.project(solved)).T)
                inside += column_dots(basis.T, basis.T)
        sizes = abs(whole) + abs(values - whole)
        # If rounding changes A by a relative amount in the Loewner order, every variance changes by
        # at most that share, with or without the projection.
        reading = (factors.reading_error(whole) + 16 * EPS) * sizes
        if isinstance(factors, Composed):
            places, gaps = spot_check(factors.inverse, whole, self.widest)
            # Where a variance has cancelled to nothing, only an absolute error makes sense.
            is_left = whole[places] > gaps
            share = np.max(gaps[is_left] / whole[places[is_left]], initial=0.0)
            reading += share * sizes + np.max(gaps[~is_left], initial=0.0)
        distortion = self._distortion((request.rtol or 0.0) * request.share)
        errors = reading + distortion * (abs(values) + reading)
        # The pseudo-inverse has a zero row wherever a unit vector lies in the null space.
        is_fixed = inside >= 1 - 2 * EPS
        values[is_fixed] = errors[is_fixed] = 0.0
        return Diagonal(values.clip(0), errors, errors, f"exact, {factors.name}")

    def round_matvecs(self, operator: Operator) -> int:
        return operator.products if self.operator.stored() is None else 0

    def repeat(self, problem: Problem, route: Route) -> Outcome | None:
        builders = exact_builders(problem)
        if isinstance(self.factors, Composed):
            builders = [Composing(problem), KroneckerFactorization(problem)]
        elif not self.factors.is_dense:
            # A few new entries can multiply the fill, and another route may then be far cheaper.
            entries = None if self.problem.entries is None else problem.assembled()
            if entries is None or not covers(self.problem.entries, entries):
                return None
        verify_bounds(problem)
        return factorize_within(problem, builders, math.inf, "an update repeats the last route")

    def pairs(self, request: Request) -> Iterator[tuple[Array, Array]]:
        for columns, panel in self.factors.inverse_panels(min(self.widest, _PANEL // 4)):
            units = np.eye(len(panel), panel.shape[1], -columns.start, panel.dtype)
            yield panel / self.scale, units

    def rough_pairs(self, request: Request) -> Iterator[tuple[Array, Array]] | None:
        """Return Hutchinson's pairs, if one column for each unknown would be too many."""
        if not self._solves_take_long((self.operator,)):
            return None
        rng, dtype = np.random.default_rng(new_key(request.rng)), self.operator.dtype

        def pair() -> tuple[Array, Array]:
            signs = rng.choice([-1.0, 1.0], (self.problem.size, _BLOCK)).astype(dtype)
            return self.factors.inverse_times(signs) / (_PLAIN_PROBES * self.scale), signs

        return (pair() for _ in range(_PLAIN_PROBES // _BLOCK))

    def whole_inverse(self, request: Request) -> Array:
        total = np.hstack([panel for _, panel in self.factors.inverse_panels(self.widest)])
        return (total + total.conj().T) / (2 * self.scale)

    def entries(self, pattern: Any, request: Request) -> Array:
        if inverse_at := self._selection(self.problem_for((convert(pattern),), request)):
            return inverse_at(pattern) / self.scale
        rows = entry_rows(pattern)
        values = np.empty(pattern.nnz, self.operator.dtype)
        for columns, panel in self.factors.inverse_panels(self.widest):
            # The rows of a Hermitian inverse are the conjugates of its columns.
            part = slice(pattern.indptr[columns.start], pattern.indptr[columns.stop])
            values[part] = panel[pattern.indices[part], rows[part] - columns.start].conj()
        return values / self.scale

    def _selection(self, problem: Problem) -> Callable[[Any], Array] | None:
        """Return the map from a sparse matrix to the inverse at its entries, by selected inversion.

        Return None if that does not apply or would not pay.
        """
        factors, graph = self.factors, problem.graph
        if not self._is_sparse or not (problem.definite and graph.selects):
            return None
        is_covered = graph.joined is problem.entries or self.problem.derivatives
        if not (factors.cholesky and is_covered):
            # Selected inversion needs a Cholesky factor whose pattern covers the derivatives, from
            # a solver that exposes it. So the matrix is factorized again.
            problem.solver = problem.solver if factors.cholesky else None
            again = factorize(problem, "selected inversion needs a factor that covers the entries")
            assert isinstance(again, Factorization)
            factors = again
        if factors.cholesky is None:
            return None
        inverse = SelectedInverse(factors.cholesky(), graph.joined)

        def inverse_at(matrix: Any) -> Array:
            rows = factors.rows.repeat(np.diff(matrix.indptr))
            return rows * inverse.at(matrix) * factors.columns[matrix.indices]

        return inverse_at

    def gradient(self, derivatives: tuple[Operator, ...], request: Request) -> list[Estimate]:
        factors, problem = self.factors, self.problem_for(derivatives, request)
        terms, misread = None, [0.0] * len(derivatives)
        if inverse_at := self._selection(problem):
            terms = [each.data * inverse_at(each).conj() for each in problem.graph.derivatives]
        elif self._is_sparse and not problem.definite and problem.graph.has_sparse_derivatives:
            terms = pivot_derivatives(factors, problem)
        elif isinstance(factors, Composed) and (found := self._by_parts(factors, derivatives)):
            terms, misread = found
        elif self._solves_take_long(derivatives) and (slopes := self._probed(problem, request)):
            return slopes
        if terms is None:
            sums, sizes = _solved_sums(factors, derivatives, self.widest)
        else:
            sums, sizes = np.transpose([(each.sum().real, abs(each).sum()) for each in terms])
        require_finite(sums, "the product of a derivative")
        slopes = []
        for derivative, total, size, gap in zip(derivatives, sums, sizes, misread, strict=True):
            error = self._rounding(derivative, size) + gap + size * self._inherited
            slopes.append(self.slope(total, error, f"exact, {factors.name}", request))
            slopes[-1]._advice = _ROUNDING_ADVICE
        return slopes

    def _by_parts(
        self, factors: Composed, derivatives: tuple[Operator, ...]
    ) -> tuple[list[Array], list[float]] | None:
        """Return each trace's terms and their error, if the inverse's tree gives them quickly."""
        found = [products_for_trace(factors.inverse, derivative) for derivative in derivatives]
        if sum(cost for _, cost in found) > self._affordable:
            return None
        diagonal = partial(diagonal_of, of_leaf=lambda _: None, width=self.widest)
        traces, errors = [], []
        for derivative, (products, _) in zip(derivatives, found, strict=True):
            terms = np.array([diagonal(each) for each in products])
            gaps = spot_check(chain(derivative, factors.inverse), terms.sum(axis=0), self.widest)[1]
            traces.append(terms.ravel())
            errors.append(self.problem.size * float(gaps.mean()))
        return traces, errors

    @property
    def _affordable(self) -> float:
        return _AFFORDABLE_IN_A_FIT if self.problem.request.need.is_for_a_fit else _AFFORDABLE

    @property
    def _inherited(self) -> float:
        """The relative error that an `Inverse` among its parts leaves in the operator itself."""
        return self.problem.request.solve_error

    @property
    def _solve_error(self) -> float:
        return 4 * self.factors.solve_error(self.problem.request.precision, self.problem.definite)

    @cached_property
    def _measured(self) -> float:
        distortion = measured_distortion(self.factors, self.problem)
        return distortion / (1 - distortion) if distortion < 1 else math.inf

    def _distortion(self, tolerance: float) -> float:
        """Bound the relative change that rounding, of the entries too, makes in any variance."""
        if self._solve_error <= _UNMEASURED_SHARE * tolerance:
            return self._solve_error + self._inherited
        return min(self._solve_error, self._measured) + self._inherited

    def _rounding(self, derivative: Operator, size: float) -> float:
        """Return the lesser of two bounds on the error of a trace whose terms add up to `size`."""
        by_norms = self.factors.trace_error(derivative, size, self.problem.request.precision)
        if self._solve_error == math.inf:
            # That bound is to first order, so it needs the factor to be near the matrix.
            error = by_norms * (1 + self._measured) if self._measured < math.inf else math.inf
        else:
            error = min(size * self._solve_error, by_norms)
        return error + size * derivative.precision

    def _solves_take_long(self, derivatives: tuple[Operator, ...]) -> bool:
        """Say whether n solves are too slow, unless the choice of this factor allowed for them."""
        size, is_for_a_fit = self.problem.size, self.problem.request.need.is_for_a_fit
        if self.factors.is_dense:
            return is_for_a_fit and 2 * costs.FLOP * size**3 > _AFFORDABLE_IN_A_FIT
        if self._is_sparse and self.problem.derivatives:
            return False
        column = costs.SOLVE_ENTRY * 2 * self.factors.row_length * size
        return size * (column + sum(each.cost for each in derivatives)) > self._affordable

    def _probed(self, problem: Problem, request: Request) -> list[Estimate] | None:
        """Take Hutchinson's mean of ``z.H dA inv(A) z``; None if it needs more than n probes."""
        totals, key = [Moments() for _ in problem.derivatives], new_key(request.rng)
        signs, count = empty_block(problem.size, _BLOCK), 0
        while True:
            SIGNS.fill(key, count, signs)
            count += _BLOCK
            solved, slopes = self.factors.inverse_times(signs), []
            for total, derivative in zip(totals, problem.derivatives, strict=True):
                forms = column_dots(signs, derivative.multiply(solved))
                require_finite(forms, "the product of a derivative")
                total.add(forms)
                error = total.half_width(request.confidence)
                error += self._solve_error * (abs(total.mean) + EPS)
                method = f"{count} probes; {self.factors.name}"
                slopes.append(self.slope(total.mean, error, method, request))
            worst = max(shortfall(slope, request) for slope in slopes)
            if count >= _PLAIN_PROBES and (worst <= 1 or count * worst**2 > problem.size):
                return slopes if worst <= 1 else None


def _solved_sums(
    factors: Factorization, derivatives: tuple[Operator, ...], width: int
) -> tuple[Array, Array]:
    """Return each ``tr(inv(A) @ dA)`` and its terms' absolute sum, from `width` solves at once."""
    sums, sizes = np.zeros(len(derivatives)), np.zeros(len(derivatives))
    for rows, panel in factors.inverse_panels(width):
        for index, derivative in enumerate(derivatives):
            matrix = derivative.stored()
            lines: Any = derivative.evaluate_rows(rows) if matrix is None else matrix[rows]
            if lines is None:
                image = derivative.multiply(panel)
                sums[index] += image[rows].trace().real
                sizes[index] += np.sqrt(column_dots(image, image)).sum()
                continue
            terms = lines.multiply(panel.T) if sp.issparse(lines) else lines * panel.T
            sums[index] += terms.sum().real
            sizes[index] += abs(terms).sum()
    return sums, sizes
