"""Polynomials that stand in for f, so that probes are left with less to estimate.

For any polynomials ``p0, ..., pL`` of rising degree::

    tr f(A) = tr p0(A) + tr (p1 - p0)(A) + ... + tr (f - pL)(A)

The first term is known exactly, from the entries of A; for a constant it is just ``n * p0``.
A term of degree ``2m - 1`` needs probes of only m steps. The last term alone needs deep probes,
and few of them, because little is left of f. This one sum is both the method of control variates
and multilevel Monte Carlo over depth. It is exact whatever the polynomials are; fitting them to
the spectrum that the pilot saw makes the variances small.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import solve_triangular

from operator_adapters._blocks import Array, column_norms
from operator_adapters._protocol import EPS

from ._estimate import Bracket
from ._traces import Traces
from ._tridiagonals import Tridiagonals

#: Keeps the coefficients small where the spectrum has gaps, so that the sum cannot lose digits.
_RIDGE = 1e-9
#: A fit is trusted only as far outside its domain as a Chebyshev polynomial stays below this.
_MOST_GROWTH = 10.0
#: An exact trace this many standard deviations from the pilot's estimate of it refutes the fit.
_MOST_DEVIATIONS = 8.0


class Domain(NamedTuple):
    """The interval on which the Chebyshev polynomials are taken."""

    centre: float
    radius: float

    def holds(self, block: Tridiagonals, degree: int) -> bool:
        """Say whether polynomials of `degree` are still tame at the Ritz values of `block`."""
        reach = self.radius * math.cosh(math.acosh(_MOST_GROWTH) / max(degree, 1))
        return all(abs(extreme - self.centre) <= reach for extreme in block.extremes)

    def columns(self, block: Tridiagonals, degree: int) -> Iterator[Array]:
        """Yield the first column of each Chebyshev polynomial of T, down to its last nonzero."""
        rows = min(block.steps, degree + 1)
        alpha = 2 * (block.alpha[:rows] - self.centre) / self.radius
        beta = 2 * block.beta[: rows - 1] / self.radius
        older, newer = np.zeros_like(alpha), np.zeros_like(alpha)
        newer[0] = 1.0
        yield newer
        for order in range(degree):
            following = alpha * newer - older
            following[1:] += beta * newer[:-1]
            following[:-1] += beta * newer[1:]
            older, newer = newer, following if order else following / 2
            yield newer


class Control(NamedTuple):
    """The polynomials ``p0, ..., pL`` for one integrand."""

    domain: Domain
    #: Chebyshev coefficients, one array for each polynomial.
    coefficients: list[Array]
    #: The trace of p0, and whatever else is known without probes.
    known: Bracket

    def columns(self, block: Tridiagonals, count: int | None = None) -> Array:
        """Return ``p(T)[:, 0]`` for the first `count` polynomials: (count, steps, probes)."""
        polynomials = self.coefficients[:count]
        out = np.zeros((len(polynomials), *block.alpha.shape))
        for order, column in enumerate(self.domain.columns(block, len(polynomials[-1]) - 1)):
            for total, coefficients in zip(out, polynomials, strict=True):
                if order < len(coefficients):
                    total[: len(column)] += coefficients[order] * column
        return out

    def values(self, x: Array) -> list[Array]:
        """Return each polynomial at the points `x`."""
        mapped = (x - self.domain.centre) / self.domain.radius
        return [chebyshev.chebval(mapped, coefficients) for coefficients in self.coefficients]


def constant(value: float, known: Bracket) -> Control:
    """Return the control that subtracts `value` from f, and adds `known` to the trace."""
    return Control(Domain(0.0, 1.0), [np.array([value])], known)


class Fitter:
    """Least-squares fits of every degree up to `degree`, on the spectrum that `pilot` saw."""

    def __init__(self, pilot: Tridiagonals, degree: int) -> None:
        least, greatest = pilot.extremes
        radius = max((greatest - least) / 2, 1e-8 * abs(greatest)) or 1.0
        self.domain = Domain((greatest + least) / 2, radius)
        self.size, self._probes = pilot.weights.mean(), pilot.probes
        basis = np.array(list(self.domain.columns(pilot, degree)))
        self._rows = basis.shape[1]
        self._basis = basis.reshape(degree + 1, -1)
        gram = self._basis @ self._basis.T / pilot.probes
        self._factor = np.linalg.cholesky(gram + _RIDGE * np.eye(degree + 1))
        self._traces: dict[int, Array] = {}

    def _project(self, column: Array) -> tuple[float, float, Array]:
        """Return f's mean, its deviation, and its coordinates in the orthonormal polynomials."""
        mean, centred = column[0].mean(), column.copy()
        centred[0] -= mean
        moments = self._basis @ centred[: self._rows].ravel() / column.shape[1]
        spread = math.hypot(*column_norms(centred)) / column.shape[1] ** 0.5
        return mean, spread, solve_triangular(self._factor, moments, lower=True, check_finite=False)

    def leftovers(self, column: Array) -> Array:
        """Return the share of the variance of f that the fit of each degree leaves."""
        _, spread, coordinates = self._project(column)
        return np.maximum(1 - np.cumsum((coordinates / (spread or 1.0)) ** 2), _RIDGE)

    def _powers(self, degree: int, traces: Traces) -> Array:
        if degree not in self._traces:
            self._traces[degree] = traces.powers(degree, *self.domain)
        return self._traces[degree]

    def agrees_with(self, traces: Traces, degree: int) -> bool:
        """Say whether the exact traces show no eigenvalue far outside what the pilot saw."""
        if degree < 2:
            return True
        exact = chebyshev.cheb2poly(np.eye(degree + 1)[-1]) @ self._powers(degree, traces)
        sampled = self._basis[degree, : self._probes].mean() * traces.size
        return bool(
            abs(exact - sampled) <= _MOST_DEVIATIONS * math.sqrt(2 * self.size / self._probes)
        )

    def control(self, column: Array, degrees: list[int], traces: Traces) -> Control:
        """Return the fits of the given `degrees`, the first of which `traces` must offer."""
        mean, _, coordinates = self._project(column)
        fits = [
            solve_triangular(self._factor[:size, :size].T, coordinates[:size], check_finite=False)
            for size in np.add(degrees, 1)
        ]
        for fit in fits:
            fit[0] += mean
        terms = chebyshev.cheb2poly(fits[0])
        value = float(terms @ self._powers(degrees[0], traces)[: len(terms)])
        stretch = 1 + np.arange(len(terms)) * abs(self.domain.centre) / self.domain.radius
        rounding = 16 * EPS * self.size * (abs(terms) @ stretch)
        return Control(self.domain, fits, Bracket(value, rounding, rounding))
