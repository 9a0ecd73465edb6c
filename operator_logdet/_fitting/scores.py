"""The traces in a likelihood's gradient, for a preconditioner M that is nearly exact.

With ``B = M.H @ A @ M`` near the identity, ``C = M.H @ dA @ M`` and Rademacher probes z::

    tr(inv(A) @ dA) = E[z.H @ C @ z] + E[z.H @ C @ (inv(B) - I) @ z]

The first term has nearly all the variance, and takes one product with dA and no solve. The second
is small, so it gets the few probes that fit into the blocks in which the data are solved for.
"""

import math

import numpy as np

from operator_adapters import (
    Array,
    Operator,
    column_dots,
    empty_block,
    require_finite,
    safe_norm,
    split_along,
)

from .._core import Bracket, Estimate
from .._sampling import SIGNS, STOPPING_MARGIN, Moments, new_key
from .kept_route import KeptRoute
from .product_errors import RESOLVED, product_errors
from .solvers import IterativeSolver
from .system import System

#: The width of a block, which a kernel multiplies as quickly as one column.
_BLOCK = 16
#: With N probes for each draw of the data, the gradient's error is at most ``1 / sqrt(N)`` of its
#: own standard deviation, and a fit loses ``1 / (2 N)`` in log-likelihood for each parameter.
_PROBES_A_DRAW, _MOST_PROBES = 96, 2048
#: Far from the optimum fewer will do, as long as a step loses at most this share of its gain.
_LOST_SHARE = 0.002
#: This is added to the information, scaled to a unit diagonal, so that the Newton decrement stays
#: finite when parameters are confounded.
_RIDGE = 1e-3
#: More probes are solved for while the second term's error exceeds this multiple of the first's.
_SECOND_TERM = 1.3
#: The fewest probes that are solved for.
_LEAST_SOLVED = 12
#: The norm of ``C @ inv(B)`` is taken to be at most this multiple of that of C.
_MOST_STRETCH = 2.0


def split_derivative(derivative: Operator, route: KeptRoute) -> tuple[float, Operator]:
    """Write it as ``multiple * A + rest``, of which only the rest's trace needs sampling."""
    if split := split_along(derivative, route.operator):
        return split
    accuracy = route.problem.request.accuracy
    return 0.0, (accuracy and derivative.approximated(accuracy)) or derivative


class Scores:
    """Samples the traces for some split `derivatives`, while it solves for the data."""

    def __init__(
        self, solver: IterativeSolver, system: System, derivatives: list[tuple[float, Operator]]
    ) -> None:
        self._solver, self._route, self._derivatives = solver, system.route, derivatives
        self._request, self._size = system.request, system.route.problem.size
        self._key, self._budget = new_key(self._request.rng), self._request.budget
        self._plain, self._solved = ([Moments() for _ in derivatives] for _ in range(2))
        self._reduction = RESOLVED / self._size**0.5
        #: Estimates of the Frobenius norm of each C, and of that of C less its mean eigenvalue.
        self._norms, self._centred = np.zeros((2, len(derivatives)))

    def _probes(self, count: int) -> Array:
        SIGNS.fill(self._key, self._plain[0].count, signs := empty_block(self._size, count))
        return signs

    def _add(self, signs: Array, solutions: Array | None = None) -> None:
        """Add some probes' samples of the first term, and of the second if given `solutions`."""
        sides = self._solver.sides
        left = sides.leave(signs)
        changes = None if solutions is None else sides.leave(solutions - signs)
        for index, (_, rest) in enumerate(self._derivatives):
            require_finite(image := rest.multiply(left), "the product of a derivative")
            forms = column_dots(left, image)
            if not self._plain[index].count:
                whole, root = sides.enter(image), signs.shape[1] ** 0.5
                self._norms[index] = safe_norm(whole) / root
                self._centred[index] = safe_norm(whole - forms.mean() / len(signs) * signs) / root
            self._plain[index].add(forms)
            if changes is not None:
                self._solved[index].add(column_dots(changes, image))

    def solve(self, block: Array, reductions: Array) -> Array:
        """Solve for the columns of `block`, and for probes in the idle columns beside them."""
        width = block.shape[1]
        signs = self._probes(_LEAST_SOLVED + -(width + _LEAST_SOLVED) % _BLOCK)
        right = np.hstack([self._solver.sides.enter(block), signs])
        reductions = np.r_[reductions, np.full(signs.shape[1], self._reduction)]
        solutions = self._solver.solve_remainder(right, reductions, self._budget)
        self._add(signs, solutions[:, width:])
        return self._solver.sides.leave(solutions[:, :width])

    @property
    def _means(self) -> Array:
        """The traces so far."""
        each = zip(self._derivatives, self._plain, self._solved, strict=True)
        return np.array([multiple * self._size + a.mean + b.mean for (multiple, _), a, b in each])

    def lacks_solves(self, wanted: float = _PROBES_A_DRAW) -> bool:
        """Say whether the second term's error would dominate, once there are `wanted` probes."""
        share = _SECOND_TERM * math.sqrt(self._plain[0].count / wanted)
        pairs = zip(self._plain, self._solved, strict=True)
        return any(b.standard_error() > share * a.standard_error() for a, b in pairs)

    def traces(self, draws: int, forms: list[Bracket], information: Array) -> list[Estimate]:
        """Return the traces for a likelihood of so many `draws`, given its other terms."""
        # A first gradient says how far the optimum is, and so how good this one need be. Newton's
        # decrement is twice the log-likelihood that a step is expected to gain.
        values = np.array([form.value for form in forms])
        units = np.sqrt(information.diagonal()).clip(1e-150)
        gradient = (values - draws * self._means / self._route.scale) / 2 / units
        correlations = information / np.outer(units, units) + _RIDGE * np.eye(len(units))
        decrement = float(gradient @ np.linalg.solve(correlations, gradient))
        plain, solved = self._plain, self._solved
        enough = len(plain) / (_LOST_SHARE * decrement) if decrement > 0 else math.inf
        wanted = min(draws * min(_PROBES_A_DRAW, enough), _MOST_PROBES)
        while plain[0].count + _BLOCK // 2 < wanted:
            signs = self._probes(_BLOCK)
            if self.lacks_solves(wanted):
                reductions = np.full(_BLOCK, self._reduction)
                self._add(signs, self._solver.solve_remainder(signs, reductions, self._budget))
            else:
                self._add(signs)
        words = f"{plain[0].count} probes, {solved[0].count} of them solved for"
        traces = zip(self._means, self._errors(), strict=True)
        return [self._route.slope(mean, error, words, self._request) for mean, error in traces]

    def _errors(self) -> Array:
        problem = self._route.problem_for((), self._request)
        rests = [rest for _, rest in self._derivatives]
        if self._budget.left < _BLOCK * problem.operator.products:
            return np.full(len(rests), math.inf)  # Some solve may have been cut short.
        first, second = (
            np.array([each.half_width(self._request.confidence) for each in level])
            for level in (self._plain, self._solved)
        )
        # The two means share only the probes that were solved for, which bounds their correlation.
        shared = math.sqrt(self._solved[0].count / self._plain[0].count)
        errors = np.hypot(first + shared * second, math.sqrt(1 - shared**2) * second)
        errors *= STOPPING_MARGIN
        # The Cauchy-Schwarz inequality bounds the bias from stopping CG early. Its residual is
        # orthogonal to its solution, so C's multiple of the identity adds only a second-order term.
        errors += _MOST_STRETCH * RESOLVED * (self._centred + self._reduction * self._norms)
        norms = _MOST_STRETCH * self._norms
        return errors + product_errors(self._solver, problem, rests, norms, errors)


def drawn_traces(system: System, derivatives: tuple[Operator, ...], draws: int) -> list[Estimate]:
    """Return each trace as the mean of ``u @ dA @ u``, for draws u from ``N(0, inv(A))``.

    This needs no preconditioner. Whatever A is, one sample varies just as the data's own form does.
    """
    route, request, worst = system.route, system.request, 0.0
    count, totals = min(draws * _PROBES_A_DRAW, _MOST_PROBES), [Moments() for _ in derivatives]
    for block, error in system.inverse_draws(count):
        worst = max(worst, error)
        for total, derivative in zip(totals, derivatives, strict=True):
            total.add(route.scale * column_dots(block, derivative.multiply(block)))
    # An error e in u moves the form by 2 e @ dA @ u, and the form's deviation bounds that image.
    bias = 2 * worst * math.sqrt(count)
    errors = [each.half_width(request.confidence) + bias * each.standard_error() for each in totals]
    traces = zip(totals, errors, strict=True)
    return [route.slope(total.mean, error, f"{count} draws", request) for total, error in traces]
