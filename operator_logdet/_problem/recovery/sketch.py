"""The trace and the norm of a small matrix X, from its products with a few Gaussian probes.

If S is the matrix that was recovered from A, then ``X = inv(S) @ (A - S)`` says what the difference
does to the answer. A small ``A - S`` alone proves little, since a faint dense term can move a
small eigenvalue a long way.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaincinv

from operator_adapters import Array, column_dots

from ..._core import Bracket

#: The probes in a block, and the most in all.
_BLOCK, _MOST_PROBES = 4, 64
#: Each bound may fail this share as often as the user's interval may.
_RISK = 0.02
#: An error within this factor of the least that can be had is not worth more probes.
_NEAR = 2.0


class Sketch:
    """Probes the X that `multiply` stands for, with vectors of `size` that follow from `key`."""

    def __init__(
        self, multiply: Callable[[Array], Array], size: int, key: int, confidence: float
    ) -> None:
        self._multiply, self._size, self._rng = multiply, size, np.random.default_rng([key, 1])
        self._risk = _RISK * (1 - confidence)
        self._count, self._forms, self._squares = 0, 0.0, 0.0
        self._add_block()

    def _add_block(self) -> None:
        probes = self._rng.standard_normal((self._size, _BLOCK))
        with np.errstate(all="ignore"):
            images = self._multiply(probes)
            forms, squares = column_dots(probes, images).sum(), column_dots(images, images).sum()
        self._count += _BLOCK
        if math.isfinite(squares):
            self._forms, self._squares = self._forms + forms, self._squares + squares
        else:
            self._squares = math.inf

    def _norm(self, count: int) -> float:
        """Return what `norm` would be after `count` probes."""
        # The mean square falls short most often if X has rank one. It is chi-squared then.
        shortfall = 2 * gammaincinv(count / 2, self._risk) / count
        return self.likely_norm / math.sqrt(shortfall)

    def _trace_error(self, count: int) -> float:
        """Bound the error of Hutchinson's mean over `count` probes.

        See Cortinovis and Kressner, "On randomized trace estimates for indefinite matrices with an
        application to determinants", 2022.
        """
        share = math.log(2 / self._risk) / count
        return 2 * (math.sqrt(share) + share) * self._norm(count)

    @property
    def norm(self) -> float:
        """An upper bound on the Frobenius norm of X."""
        return self._norm(self._count)

    @property
    def likely_norm(self) -> float:
        return math.sqrt(self._squares / self._count)

    @property
    def trace(self) -> Bracket:
        """The real part of the trace of X."""
        error = self._trace_error(self._count)
        return Bracket(self._forms / self._count, error, error)

    def _logabsdet(self, count: int) -> Bracket:
        # The squared moduli of X's eigenvalues sum to at most its squared norm (Schur), which
        # bounds all that the series of the logarithm has after its first term.
        norm, error = self._norm(count), self._trace_error(count)
        trace, above = self._forms / self._count, error + norm * norm / 2
        if norm >= 1:  # The series may diverge, so its first term is no estimate.
            return Bracket(0.0, math.inf, max(trace + above, 0.0))
        return Bracket(trace, error + norm**2 / (2 * (1 - norm)), above)

    def logabsdet(self, allowed: float, most: int, is_final: bool) -> Bracket:
        """Return ``log|det(I + X)|``, from up to `most` further probes if they reach `allowed`.

        If the result `is_final`, they are also taken to come near the best that they can reach.
        """
        last = min(_MOST_PROBES, self._count + most - most % _BLOCK)
        best = self._logabsdet(last).error
        aim = _NEAR * best if is_final and best > allowed else allowed
        while self._logabsdet(last).error <= aim < self._logabsdet(self._count).error:
            self._add_block()
        return self._logabsdet(self._count)
