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

from operator_adapters import (
    Array,
    OnePass,
    Operator,
    combine,
    each_in_parallel,
    empty_block,
    require_finite,
)

from .tridiagonals import Tridiagonals

#: A residual norm below this, relative to the operator, is a breakdown and is not divided by.
_VANISHED = 1e-100
#: A squared norm is predicted as a difference of squares. Below this share of the larger square it
#: has lost four bits to cancellation, and is measured instead.
_CANCELLED = 1 / 16
#: Blocks of fewer bytes stay in the cache, so that a second pass over them costs little.
_UNCACHED = 3 << 20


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
            is_plain = 0 < self.steps < steps - 1 and self._inverse.all()
            if (
                is_plain
                and self._current.nbytes >= _UNCACHED
                and (fused := self.operator.one_pass())
            ):
                self._steps_in_one_pass(fused, steps)
            else:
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
        self._require_finite(alpha)
        pair[0] = 1.0
        if not self._alpha:
            size = abs(alpha).max() or abs(following).max() or 1.0
            pair[0] = self._scale = 2.0 ** -max(-1000, math.frexp(size)[1])
            alpha *= self._scale
        pair[1] = -alpha * inverse
        self._alpha.append(alpha)
        self._end_step(np.sqrt(combine(following, current, pair, following)))

    def _require_finite(self, alpha: Array) -> None:
        if not math.isfinite(alpha.sum()):
            require_finite(alpha, f"the operator's product at Lanczos step {self.steps + 1}")

    def _end_step(self, norms: Array, factor: Array | float = 1.0) -> None:
        """Move to the newest block, whose columns have `norms`. Beta is ``factor * norms``."""
        self._beta.append(beta := factor * norms)
        self._lag = -beta * self._inverse
        self._inverse = (beta > _VANISHED) / (norms + _VANISHED**2)
        self._current, self._previous = self._previous, self._current

    def _steps_in_one_pass(self, fused: OnePass, steps: int) -> None:
        """Advance towards a depth of `steps`, with one pass over memory for each step.

        Each pass finishes one step and starts the next, so it needs the norm of the block that it
        is about to make. Pythagoras' theorem predicts that norm to rounding, unless most of the
        block cancels, in which case this method returns early. The norms that are recorded in T are
        the measured ones.
        """
        weights = np.array([self._lag, self._scale * self._inverse, np.zeros(self.width)])
        norms, factor = 1 / self._inverse, np.ones(self.width)
        while True:
            squares, overlaps, wholes = fused.step(self._previous, self._current, weights)
            if len(self._beta) < self.steps:
                self._beta.append(factor * np.sqrt(squares))
            self._inverse = squares**-0.5
            factor = norms * self._inverse
            self._require_finite(alpha := factor * overlaps * self._inverse)
            self._alpha.append(alpha)
            weights[2] = -overlaps / squares
            left = wholes + weights[2] * overlaps
            if self.steps == steps or not (left > _CANCELLED * wholes + _VANISHED).all():
                break
            norms = np.sqrt(left)
            weights[0], weights[1] = -factor * norms * self._inverse, self._scale / norms
            self._current, self._previous = self._previous, self._current
        self._pair[0], self._pair[1] = 1.0, weights[2]
        squares = combine(self._previous, self._current, self._pair, self._previous)
        self._end_step(np.sqrt(squares), factor)


class SeparateLanczos:
    """Several recurrences on one operator, taken to the same depths as if they were one block."""

    def __init__(self, runs: list[Lanczos]) -> None:
        self.runs, self.operator = runs, runs[0].operator
        self.width = sum(run.width for run in runs)

    @property
    def steps(self) -> int:
        return self.runs[0].steps

    def advance(self, steps: int) -> Tridiagonals:
        """Go on to a depth of `steps`, and return the tridiagonal matrices so far."""
        if self.operator.thread_safe:
            # Whole recurrences run side by side, so that a preconditioner's work is shared too.
            cost = self.operator.cost * (steps - self.steps)
            each_in_parallel(lambda index: self.runs[index].advance(steps), len(self.runs), cost)
        return Tridiagonals.joined([run.advance(steps) for run in self.runs])
