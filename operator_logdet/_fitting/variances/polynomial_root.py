"""A Chebyshev approximation of the inverse square root, on a spectrum that Lanczos has found.

Unlike Lanczos it keeps no basis. And a variance needs only its relative error to be small, where a
single draw needs that to be small beside ``1 / sqrt(n)``.
"""

from typing import Any, NamedTuple

from numpy.polynomial import chebyshev

from ..._krylov import Tridiagonals
from ..._sampling import Domain, Polynomial

#: Each degree that is tried is this much higher than the one before.
_GROWTH = 0.1
#: The points for each degree at which the error is measured.
_POINTS = 16


class PolynomialRoot(NamedTuple):
    """A `polynomial` near ``x**-0.5``, and its greatest relative `error` on the spectrum."""

    polynomial: Polynomial
    error: float


def polynomial_root(run: Tridiagonals, accuracy: float, most_steps: int) -> PolynomialRoot | None:
    """Return one of low degree on the interval that `run` gives; None if it needs more steps."""
    (low, high), degree = run.support, 1
    domain = Domain((high + low) / 2, (high - low) / 2)

    def root(mapped: Any) -> Any:
        return (low + domain.radius * (1 + mapped)) ** -0.5

    while low > 0 and degree <= most_steps:
        coefficients = chebyshev.chebinterpolate(root, degree)
        points = chebyshev.chebpts2(_POINTS * degree)
        error = abs(chebyshev.chebval(points, coefficients) / root(points) - 1).max()
        if error <= accuracy:
            return PolynomialRoot(Polynomial(domain, coefficients), float(error))
        degree += 1 + int(_GROWTH * degree)
    return None
