"""Polynomials that stand in for f, so that probes are left with less to estimate.

For any polynomials ``p0, ..., pL`` of rising degree::

    tr f(A) = tr p0(A) + tr (p1 - p0)(A) + ... + tr (f - pL)(A)

The first term is known exactly, from the entries of A; for a constant it is just ``n * p0``.
A term of degree ``2m`` needs probes of only m steps. The last term alone needs deep probes,
and few of them, because little is left of f. This one sum is both the method of control variates
and multilevel Monte Carlo over depth (Hallman and Troester, Linear Algebra Appl. 638, 2022). It is
exact whatever the polynomials are; fitting them to the spectrum that the pilot saw makes the
variances small.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import solve_triangular

from operator_adapters import EPS, Array, Operator, combine, require_finite, safe_norm

from ..._core import Bracket
from ..._krylov import Tridiagonals

#: The ridge penalty of the least-squares fits. It keeps the coefficients small where the spectrum
#: has gaps, so that the sum cannot lose digits.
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
        """Say whether polynomials of `degree` stay below `_MOST_GROWTH` at the Ritz values."""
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


class Polynomial(NamedTuple):
    """A Chebyshev series."""

    domain: Domain
    coefficients: Array

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def less(self, other: "Polynomial") -> "Polynomial":
        """Return the difference from another on the same domain."""
        return self._replace(coefficients=chebyshev.chebsub(self.coefficients, other.coefficients))

    def heights(self) -> Array:
        """Return its values at evenly spaced points of the domain."""
        return chebyshev.chebval(np.linspace(-1, 1, 1025), self.coefficients)

    def derivative(self) -> "Polynomial":
        return self._replace(coefficients=chebyshev.chebder(self.coefficients) / self.domain.radius)

    def frechet(self, block: Tridiagonals) -> tuple[Array, Array]:
        """Return the derivative of ``p(T)[0, 0]`` by each T, as columns and their couplings.

        The columns are the first ones of the Chebyshev polynomials of T. The couplings are the
        series of ``(p(x) - p(y)) / (x - y)``, interpolated on two grids that share no point.
        """
        degree = self.degree
        columns = np.zeros((degree, *block.alpha.shape))
        if not degree:
            return columns, np.zeros((0, 0))
        for out, column in zip(columns, self.domain.columns(block, degree - 1), strict=True):
            out[: len(column)] = column
        x, y = chebyshev.chebpts1(degree), chebyshev.chebpts1(degree + 1)
        rises = np.subtract.outer(*(chebyshev.chebval(grid, self.coefficients) for grid in (x, y)))
        in_x = chebyshev.chebfit(x, rises / np.subtract.outer(x, y), degree - 1)
        return columns, chebyshev.chebfit(y, in_x.T, degree - 1) / self.domain.radius

    def times(self, operator: Operator, block: Array) -> Array:
        """Return ``p(A) @ block``.

        The recurrence is from Clenshaw, "A note on the summation of Chebyshev series", 1955.
        """
        (centre, radius), ones = self.domain, np.ones(block.shape[1])
        newer, older = self.coefficients[-1] * block, np.zeros_like(block)
        for order in reversed(range(self.degree)):
            stretch = (2 if order else 1) / radius
            operator.accumulate(older, newer, np.outer([-1, stretch], ones), newer)
            combine(older, newer, np.outer([1, -stretch * centre], ones), newer)
            combine(older, block, np.outer([1, self.coefficients[order]], ones), block)
            newer, older = older, newer
        require_finite(newer, "the operator's product with a finite vector")
        return newer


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


def constant_control(value: float, known: Bracket) -> Control:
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
        self.degree = degree

    def _project(self, column: Array) -> tuple[Array, Array]:
        """Return f less its mean, and the coordinates of that in the orthonormal polynomials."""
        centred = column.copy()
        centred[0] -= column[0].mean()
        moments = self._basis @ centred[: self._rows].ravel() / column.shape[1]
        return centred, solve_triangular(self._factor, moments, lower=True, check_finite=False)

    def leftovers(self, column: Array) -> Array:
        """Return the share of the variance of f that the fit of each degree leaves."""
        rest, coordinates = self._project(column)
        spread = math.hypot(*safe_norm(rest, axis=0)) / column.shape[1] ** 0.5
        fit = solve_triangular(self._factor.T, coordinates, check_finite=False)
        rest[: self._rows] -= (fit @ self._basis).reshape(self._rows, -1)
        # Summed from the small end, so that a tiny share keeps its digits.
        tail = np.r_[safe_norm(rest) / column.shape[1] ** 0.5, coordinates[:0:-1]] / (spread or 1.0)
        return np.cumsum(tail**2)[::-1].clip(_RIDGE**2, 1.0)

    def fit(self, column: Array, degree: int) -> Polynomial:
        """Return the fit of `degree` to the f for which ``column = f(T)[:, 0]``."""
        size, coordinates = degree + 1, self._project(column)[1]
        fit = solve_triangular(self._factor[:size, :size].T, coordinates[:size], check_finite=False)
        fit[0] += column[0].mean()
        return Polynomial(self.domain, fit)

    def agrees_with(self, powers: Array) -> bool:
        """Say whether the exact traces show no eigenvalue far outside what the pilot saw."""
        if (degree := len(powers) - 1) < 2:
            return True
        exact = chebyshev.cheb2poly(np.eye(degree + 1)[-1]) @ powers
        sampled = self._basis[degree, : self._probes].mean() * powers[0]
        deviation = math.sqrt(2 * self.size / self._probes)
        return bool(abs(exact - sampled) <= _MOST_DEVIATIONS * deviation)

    def control(self, column: Array, degrees: list[int], powers: Array) -> Control:
        """Return the fits of the given `degrees`, given the traces of `powers` up to the first."""
        fits = [self.fit(column, degree).coefficients for degree in degrees]
        terms = chebyshev.cheb2poly(fits[0])
        stretch = 1 + np.arange(len(terms)) * abs(self.domain.centre) / self.domain.radius
        rounding = 16 * EPS * self.size * (abs(terms) @ stretch)
        known = Bracket(float(terms @ powers[: len(terms)]), rounding, rounding)
        return Control(self.domain, fits, known)
