"""Deciding whether a few more Lanczos steps would rule out or reveal a null vector.

The Gauss-Radau bracket on a logarithm assumes that no eigenvalue is smaller than rounding. Yet an
ordinary convolution filter can have one near ``2**-n``, too small for any product to measure. If
the rest of the spectrum is well separated from zero, though, Lanczos converges geometrically, and
soon shows whether there is such an eigenvalue.
"""

import math

import numpy as np

from operator_adapters import Operator

from .integrands import Integrand
from .tridiagonals import Tridiagonals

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


def is_sinking(pilot: Tridiagonals, pole: float) -> bool:
    """Say whether the least Ritz value is falling geometrically towards `pole`."""
    earlier = pilot.truncated(round(0.8 * pilot.steps)).extremes[0]
    return pilot.extremes[0] - pole < _SINKING * (earlier - pole)


def may_hide_null_vector(
    pilot: Tridiagonals, integrand: Integrand, operator: Operator, cheap_steps: int
) -> bool:
    """Say whether `pilot` should go deeper. A depth of `cheap_steps` costs next to nothing."""
    pole = integrand.pole(pilot)
    if pole is None or pilot.rules_out(np.array([pole])):
        return False
    limit = max(_FEW_STEPS if operator.gram_rows is None else _FEW_GRAM_STEPS, cheap_steps)
    least, greatest = (extreme - pole for extreme in pilot.extremes)
    if is_sinking(pilot, pole):
        return pilot.steps < _FOLLOWING * limit
    # Each step cuts the weight that can hide at the pole by exp(4 / sqrt(condition number)).
    needed = math.sqrt(greatest / least) / 4 * math.log(operator.shape[0] / pilot.least_weight)
    return max(needed, pilot.steps / _FOLLOWING) < limit
