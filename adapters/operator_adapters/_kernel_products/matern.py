"""The Matérn kernel of any smoothness, as a table of piecewise polynomials.

The kernel is a mixture of Gaussians. With ``q = r**2 / 2`` for a distance of r length scales::

    k(q) = integral of w(v) exp(-q exp(-v)) dv,    w(v) ~ exp(-nu (exp(v) - 1 - v))

where w integrates to one (this is DLMF 10.32.10, with the logarithm as the variable). The
trapezoidal rule converges geometrically, and its terms are positive. So it is accurate to rounding,
and smooth in nu, even where the Bessel function overflows or is good to fewer digits.

Each binary octave of q is cut into equal pieces, with a Taylor polynomial on each. The pieces
shrink with q, so they resolve the cusp ``q**nu`` at zero, and the leading bits of q number them.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.polynomial import polyfit

from .._runtime.blocks import Array
from .._runtime.lanes import PIECE_BITS, PIECE_TERMS

_PIECES = 2**PIECE_BITS
#: Whatever is below ``exp(-_NEGLIGIBLE)`` of the variance is left out of the mixture.
_NEGLIGIBLE = 50.0
#: This many octaves below the kernel's own scale, ``1 - k`` is a multiple of ``q**nu`` to rounding.
_OCTAVES = 60
#: The exponent of the least normal number. A smaller q counts as zero.
_LEAST_EXPONENT = -1022


class Table(NamedTuple):
    """A function of ``q >= 0``, in the form that `lanes.piecewise` reads."""

    #: A row of coefficients for each piece, in the distance from the piece's centre over the power
    #: of two below it. The first and the last row are constants, which extend to zero and infinity.
    rows: Array
    #: A number in the first piece, and one in the last.
    least: float
    greatest: float

    def at(self, q: Array) -> Array:
        """Return the values, as the compiled code computes them."""
        shift = 52 - PIECE_BITS
        bits = np.clip(q, self.least, self.greatest).view(np.int64)
        pieces = (bits >> shift) - (np.float64(self.least).view(np.int64) >> shift)
        x = (bits & (2**shift - 1)) * 2.0**-52 - 0.5 / _PIECES
        values = np.zeros(q.shape)
        for coefficients in self.rows.T[::-1]:
            values *= x
            values += coefficients[pieces]
        return values

    @staticmethod
    def of(function: Callable[[Array], Array], least: float, greatest: float) -> "Table":
        """Interpolate a `function` from `least` to `greatest`, and hold it constant beyond."""
        first, stop = math.floor(math.log2(least)), math.ceil(math.log2(greatest))
        nodes = chebpts1(PIECE_TERMS) / 2
        mantissas = 1 + (np.arange(_PIECES)[:, None] + 0.5 + nodes) / _PIECES
        values = function(2.0 ** np.arange(first, stop)[:, None, None] * mantissas)
        pieces = polyfit(nodes / _PIECES, values.reshape(-1, PIECE_TERMS).T, PIECE_TERMS - 1).T
        rows = np.pad(pieces, [(1, 1), (0, 0)])
        rows[[0, -1], 0] = function(2.0 ** np.array([first, stop]))
        return Table(np.ascontiguousarray(rows), 2.0**first * (1 - 0.25 / _PIECES), 2.0**stop)


def _mixture(nu: float, least: float) -> tuple[Array, Array]:
    """Return the rates and weights of ``k(q) = sum(weights * exp(-rates * q))``, for q >= least."""
    # The step resolves both the fall of each Gaussian and the peak of w, of width 1 / sqrt(nu).
    step = 1 / math.sqrt(25 + 3 * nu)
    reach = _NEGLIGIBLE / nu + math.sqrt(2 * _NEGLIGIBLE / nu)
    lowest, highest = max(-reach, math.log(least / _NEGLIGIBLE)), math.log1p(reach)
    v = step * np.arange(math.floor(lowest / step), math.ceil(highest / step) + 1)
    weights = np.exp(-nu * (np.expm1(v) - v))
    # Narrower Gaussians have vanished by `least`, but their weights count: a geometric series.
    narrower = weights[0] * math.exp(-nu * step) / -math.expm1(-nu * step)
    return np.exp(-v), weights / (weights.sum() + narrower)


@lru_cache(maxsize=4)
def matern_tables(nu: float) -> tuple[Table, Table]:
    """Return the tables of k, and of its derivative by the logarithm of the length scale."""
    # Beyond these bounds the kernel equals its limit to rounding, and the sums would overflow.
    nu = min(max(nu, 1e-25), 1e20)
    first = math.floor(-math.log2(min(nu, 1.0))) - _OCTAVES
    rates, weights = _mixture(nu, 2.0**first)
    stop = math.ceil(math.log2(_NEGLIGIBLE / rates[-1]))
    mantissas = 1 + (np.arange(_PIECES) + 0.5) / _PIECES
    centres = 2.0 ** np.arange(first, stop)[:, None] * mantissas

    # These are the Taylor series of k(centre * (1 + x)) in x, with a spare term for the derivative.
    degrees = np.arange(PIECE_TERMS + 1)
    moments = weights * (-rates) ** degrees[:, None] / np.cumprod(degrees.clip(1))[:, None]
    exponents = centres[..., None] * -rates
    gaussians = np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -2 * _NEGLIGIBLE)
    series = np.einsum("opj,nj->opn", gaussians, moments) * centres[..., None] ** degrees

    # In the cusp each octave is a scaled copy of the one above, until 1 - k is lost in rounding.
    copies = min(max(math.ceil(_OCTAVES / nu) - _OCTAVES, 0), first - _LEAST_EXPONENT)
    one = 1.0 * (degrees == 0)
    cusp = one + 2.0 ** (nu * np.arange(-copies, 0))[:, None, None] * (series[0] - one)
    series = np.concatenate([cusp, series])
    # q varies as length**-2, so the derivative is -2 q dk/dq = -2 (1 + x) dk/dx.
    slopes = -2 * ((degrees * series)[..., 1:] + (degrees * series)[..., :-1])

    def table(series: Array, at_zero: float) -> Table:
        rows = np.zeros((len(series) * _PIECES + 2, PIECE_TERMS))
        rows[0, 0] = at_zero
        rows[1:-1] = (series / mantissas[:, None] ** degrees[:-1]).reshape(-1, PIECE_TERMS)
        return Table(rows, 2.0 ** (first - copies) * (1 - 0.25 / _PIECES), 2.0**stop)

    return table(series[..., :-1], 1.0), table(slopes, 0.0)
