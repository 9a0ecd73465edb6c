"""The Gauss and Gauss-Radau rules for the logarithm, which bracket the true quadratic form.

The even derivatives of log are negative and the odd ones positive, so the Gauss rule is an upper
bound, and the Radau rule with a node at or below the spectrum is a lower bound (Golub and
Meurant, "Matrices, Moments and Quadrature with Applications", 2010, chapter 6). Without a bound
from the user that node is ``eps * lambda_max``, so the bracket assumes only that the matrix is not
singular to working precision. No extrapolation is trusted: a few tiny eigenvalues leave no trace in
the trend of the Gauss values until late.

Neither rule needs an eigendecomposition. Both come from::

    log(x) = log(c) + integral of (t / (c + t) - t / (x + t)) d(log t)

and the trapezoid rule, with one tridiagonal solve for each t: linear in the depth.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from operator_adapters import EPS, Array, Operator, compiled, load, splat, store

from .._core import Request, SingularError, indefinite
from .integrands import LEAST_STEPS, Integrand, Quadrature
from .tridiagonals import Tridiagonals

_LANES = (0,) * 16
#: The spacing in log t. The trapezoid rule's error is about ``exp(-2 pi**2 / spacing)``, or 2e-16.
_SPACING = 0.55
#: The integrand is below 2e-16 this far, in log t, outside the spectrum.
_TAIL = 36.0
#: The most Lanczos steps that ruling out a null vector is worth. A Gram operator gets more, because
#: squaring narrows the gap, and because it is nonsymmetric matrices whose singular values fall far
#: below rounding.
_FEW_STEPS, _FEW_GRAM_STEPS = 64, 256
#: A least Ritz value that falls to this share of itself over the last fifth of the steps is
#: converging to an outlier. At the edge of a dense spectrum it decays like ``1 / steps**2``, and so
#: falls only to 0.64.
_SINKING = 0.4
#: Following a Ritz value down to rounding takes up to this many times the depth of ruling it out.
_FOLLOWING = 4


@compiled
def _rules(
    alpha: Array, beta: Array, floor: float, nodes: Array, work: Array, column: Array, gap: Array
) -> None:
    """Write ``log(T / T[0, 0])[:, 0]`` to `column`, and Gauss minus Radau to `gap`."""
    steps, lanes = len(alpha), len(_LANES)
    zero, one = splat(0.0, _LANES), splat(1.0, _LANES)
    ratios, partial, sums = work[0], work[1], work[2]
    for probe in range(len(gap)):
        for step in range(steps + 1):
            store(sums, step * lanes, zero)
        for first in range(0, len(nodes), lanes):
            t = load(nodes, first, _LANES)
            # Eliminate downwards in T + t I and in T - floor I together. The difference of their
            # pivots has a recurrence of its own, with no subtraction to lose digits in.
            distance = difference = t + splat(floor, _LANES)
            fill, floor_fill, right = zero, 0.0, one
            for step in range(steps):
                a, b = alpha[step, probe], beta[step, probe]
                inverse = one / (splat(a, _LANES) + t - fill)
                floor_fill = b * b / (a - floor - floor_fill)
                ratio = splat(-b, _LANES) * inverse
                store(ratios, step * lanes, ratio)
                store(partial, step * lanes, right * inverse)
                right *= ratio
                fill = splat(-b, _LANES) * ratio
                difference = distance + splat(floor_fill, _LANES) * inverse * difference
            at = steps * lanes
            store(sums, at, load(sums, at, _LANES) + t * right * right / difference)
            x = zero
            for at in range((steps - 1) * lanes, -1, -lanes):
                x = load(partial, at, _LANES) + load(ratios, at, _LANES) * x
                term = x if at else x - one / (splat(alpha[0, probe], _LANES) + t)
                store(sums, at, load(sums, at, _LANES) - t * term)
        for step in range(steps + 1):
            total = 0.0
            for lane in range(lanes):
                total += sums[step, lane]
            if step < steps:
                column[step, probe] = _SPACING * total
            else:
                gap[probe] = _SPACING * total


@dataclass(frozen=True, kw_only=True)
class Logarithm(Integrand):
    """``log(x + shift)``. `squared` says that the operator is a Gram operator."""

    shift: float = 0.0
    squared: bool = False

    needs_support = False

    @property
    def blind_spot(self) -> float:
        return -math.log(EPS**2 if self.squared else EPS)

    def __call__(self, x: Array) -> Array:
        return np.log(x + self.shift)

    def pole(self, block: Tridiagonals) -> float | None:
        return None if self.low is not None and self.low + self.shift > 0 else -self.shift

    def is_unbounded(self, pilot: Tridiagonals) -> bool:
        pole = self.pole(pilot)
        is_telling = self.squared and pilot.steps >= 2 * LEAST_STEPS
        return pole is not None and is_telling and _is_sinking(pilot, pole)

    def integrate(self, block: Tridiagonals) -> Quadrature:
        self.check_bounds(block)
        least, greatest = (extreme + self.shift for extreme in block.extremes)
        noise = self.noise(block)
        whole = block = block.shifted(self.shift)
        resolved = least > noise
        if not resolved:
            block = self._resolved_part(block, least, noise)
            least, greatest = noise, max(greatest, 2 * noise)

        floor = greatest * (EPS**2 if self.squared else EPS)
        if self.low is not None and self.low + self.shift > 0:
            bound = min(self.low + self.shift, least)
            floor = max(bound - noise, bound / 2)
        floor = max(floor / greatest, 1e-290)
        start = min(math.log(floor) - 12, math.log(least / greatest) - _TAIL)
        count = len(_LANES) * math.ceil((_TAIL - start) / _SPACING / len(_LANES))
        nodes = np.exp(start + _SPACING * np.arange(count))
        column, gap = np.zeros_like(whole.alpha), np.empty(block.probes)
        work = np.empty((3, block.steps + 1, len(_LANES)))
        _rules(block.alpha / greatest, block.beta / greatest, floor, nodes, work, column, gap)
        column[0] += np.log(block.alpha[0])

        # Moving each eigenvalue x by d moves its logarithm by d / x.
        rounding = noise / 8 * block.inverse_column()[0] + 16 * EPS * (4 + abs(column[0]))
        rounding += self.distortion
        weights = block.weights
        below = weights * gap if resolved else np.full(block.probes, np.inf)
        return Quadrature(
            weights * column[0], column, below, np.zeros_like(gap), weights * rounding, resolved
        )

    def _resolved_part(self, block: Tridiagonals, least: float, noise: float) -> Tridiagonals:
        """Return the steps before a Ritz value fell below `noise`; raise if A is not definite."""
        name = "A + low * I" if self.shift else "it"
        if least < -100 * noise and not self.squared:
            raise indefinite(f"Lanczos found a negative eigenvalue of {name}")
        if noise == 0 or (self.precision < 1e3 * EPS and not self.squared):
            raise SingularError(f"Lanczos found an eigenvalue of {name} that is zero to rounding")
        # If even the first Ritz value is below the noise, the noise level is an upper bound on it.
        block = block.truncated(max(1, block.steps_above(noise)))
        return replace(block, alpha=np.maximum(block.alpha, 2 * noise))


def logarithm_of(operator: Operator, request: Request, shift: float = 0.0) -> Logarithm:
    """Return the integrand for the log-determinant of `operator`."""
    return Logarithm(
        precision=request.precision,
        distortion=request.distortion,
        low=request.low,
        high=request.high,
        shift=shift,
        squared=operator.gram_rows is not None and shift >= 0,
    )


def _is_sinking(pilot: Tridiagonals, pole: float) -> bool:
    """Say whether the least Ritz value is falling geometrically towards `pole`."""
    earlier = pilot.truncated(round(0.8 * pilot.steps)).extremes[0]
    return pilot.extremes[0] - pole < _SINKING * (earlier - pole)


def may_hide_null_vector(
    pilot: Tridiagonals, integrand: Integrand, operator: Operator, cheap_steps: int
) -> bool:
    """Say whether `pilot` should go deeper. A depth of `cheap_steps` costs next to nothing.

    The Gauss-Radau bracket assumes that no eigenvalue is smaller than rounding. Yet an ordinary
    convolution filter can have one near ``2**-n``, too small for any product to measure. If the
    rest of the spectrum is well separated from zero, though, Lanczos converges geometrically, and
    soon shows whether there is such an eigenvalue.
    """
    pole = integrand.pole(pilot)
    if pole is None or pilot.rules_out(pole):
        return False
    limit = max(_FEW_STEPS if operator.gram_rows is None else _FEW_GRAM_STEPS, cheap_steps)
    least, greatest = (extreme - pole for extreme in pilot.extremes)
    if _is_sinking(pilot, pole):
        return pilot.steps < _FOLLOWING * limit
    # Each step cuts the weight that can hide at the pole by exp(4 / sqrt(condition number)).
    needed = math.sqrt(greatest / least) / 4 * math.log(operator.shape[0] / pilot.least_weight)
    return max(needed, pilot.steps / _FOLLOWING) < limit
