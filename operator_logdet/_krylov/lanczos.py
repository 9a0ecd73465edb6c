"""The Lanczos recurrence on a block of independent start vectors.

For each column, with ``v[0]`` its start vector normalized::

    beta[j] v[j + 1] = A v[j] - alpha[j] v[j] - beta[j - 1] v[j - 1]

Two blocks are held, whatever the depth, and they are not reorthogonalized. Rounding then makes
the tridiagonal matrix that of a spectrum smeared by about ``eps * norm(A)``, which delays the
quadrature but does not mislead it (Greenbaum, "Behavior of slightly perturbed Lanczos and
conjugate-gradient recurrences", 1989).
"""

import math

import numpy as np

from operator_adapters import Array, Operator, combine, empty_block, require_finite

from .tridiagonals import Tridiagonals

#: A residual norm below this, relative to the operator, is a breakdown and is not divided by.
_VANISHED = 1e-100


class Lanczos:
    """The recurrence from the columns of `start`, which it takes over.

    `start` has a power of two of columns, none of them zero. `weights` says what each column's
    quadrature is multiplied by; its squared norm by default. `spare` is a block of finite
    numbers like `start`, which it may take over too.
    """

    def __init__(
        self,
        operator: Operator,
        start: Array,
        weights: Array | None = None,
        spare: Array | None = None,
    ) -> None:
        self.operator, self.width = operator, start.shape[1]
        self._current = start
        if spare is None:
            spare = empty_block(len(start), self.width, start.dtype)
            spare.fill(0.0)
        self._previous = spare
        self._pair = np.zeros((2, self.width))
        self._pair[1] = 1.0
        squares = combine(self._previous, start, self._pair, start)
        self.weights = squares if weights is None else weights
        # The blocks are never normalized: these factors go into the next pass's coefficients.
        self._inverse = squares**-0.5
        self._lag = np.zeros(self.width)
        # The recurrence runs on `_scale * A`, of norm near 1, so that no square overflows.
        self._scale = 1.0
        self._alpha: list[Array] = []
        self._beta: list[Array] = []

    @property
    def steps(self) -> int:
        return len(self._alpha)

    @property
    def blocks(self) -> tuple[Array, Array]:
        """The two blocks, for another recurrence to use once this one is done."""
        return self._current, self._previous

    def vectors(self) -> Array:
        """Return the newest Lanczos vectors."""
        return self._current * self._inverse

    def advance(self, steps: int) -> Tridiagonals:
        """Go on to a depth of `steps`, and return the tridiagonal matrices so far."""
        while self.steps < steps:
            self.step()
        alpha, beta = np.array(self._alpha), np.array(self._beta)
        ended = np.logical_or.accumulate(beta <= _VANISHED)
        beta[ended] = 0.0
        # Past its end, a column repeats its first entry: decoupled, and inside the spectrum.
        alpha[1:] = np.where(ended[:-1], alpha[0], alpha[1:])
        return Tridiagonals(alpha / self._scale, beta / self._scale, self.weights)

    def step(self) -> None:
        """Take one step, for one product with the operator."""
        current, following, pair, inverse = self._current, self._previous, self._pair, self._inverse
        pair[0], pair[1] = self._lag, self._scale * inverse
        alpha = self.operator.accumulate(following, current, pair, current) * inverse
        if not math.isfinite(alpha.sum()):
            require_finite(alpha, f"the operator's product at Lanczos step {self.steps + 1}")
        pair[0] = 1.0
        if not self._alpha:
            size = abs(alpha).max() or abs(following).max() or 1.0
            pair[0] = self._scale = 2.0 ** -max(-1000, math.frexp(size)[1])
            alpha *= self._scale
        pair[1] = -alpha * inverse
        self._alpha.append(alpha)
        self._beta.append(beta := np.sqrt(combine(following, current, pair, following)))
        self._lag = -beta * inverse
        self._inverse = (beta > _VANISHED) / (beta + _VANISHED**2)
        self._current, self._previous = following, current
