"""What a Lanczos run leaves behind: one small tridiagonal matrix T for each probe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import gammaincinv

from operator_adapters import Array, compiled

#: The accepted probability of ruling out an eigenvalue that does exist.
_RISK = 1e-5


@compiled
def _definite_steps(alpha: Array, beta: Array, level: float, pivots: Array) -> int:
    """Count the leading steps over which every ``T - level * I`` is positive definite."""
    for step in range(len(alpha)):
        failures = 0
        for probe in range(len(pivots)):
            pivot = alpha[step, probe] - level - (pivots[probe] if step else 0.0)
            failures += not pivot > 0.0
            pivots[probe] = beta[step, probe] * (beta[step, probe] / pivot)
        if failures:
            return step
    return len(alpha)


@compiled
def _least_eigenvalue(alpha: Array, beta: Array, low: float, high: float, pivots: Array) -> float:
    """Bisect between `low` and `high` for the least eigenvalue of any of the matrices."""
    for _ in range(56):
        middle = 0.5 * (low + high)
        if _definite_steps(alpha, beta, middle, pivots) == len(alpha):
            low = middle
        else:
            high = middle
    return high


@compiled
def _solve(alpha: Array, beta: Array, out: Array) -> None:
    """Write ``inv(T)[:, 0]`` for each T, by elimination from the last row upwards."""
    steps, probes = alpha.shape
    for step in range(steps - 1, -1, -1):
        for probe in range(probes):
            below = beta[step, probe] * out[step + 1, probe] if step + 1 < steps else 0.0
            out[step, probe] = 1.0 / (alpha[step, probe] - beta[step, probe] * below)
    for step in range(1, steps):
        for probe in range(probes):
            out[step, probe] *= -beta[step - 1, probe] * out[step - 1, probe]


@compiled
def _series(
    alpha: Array, beta: Array, terms: Array, x: Array, out: tuple[Array, Array], work: Array
) -> None:
    """Sum ``p(x)**2`` and ``term * p(x)`` over each probe's Lanczos polynomials p."""
    (squares, sums), older, newer = out, work[0], work[1]
    for probe in range(alpha.shape[1]):
        for i in range(len(x)):
            older[i], newer[i], squares[probe, i], sums[probe, i] = 0.0, 1.0, 1.0, 0.0
        lag = 0.0
        for step in range(len(alpha)):
            a, b, term = alpha[step, probe], beta[step, probe], terms[step, probe]
            inverse = 1 / b
            for i in range(len(x)):
                sums[probe, i] += term * newer[i]
                older[i], newer[i] = newer[i], ((x[i] - a) * newer[i] - lag * older[i]) * inverse
                squares[probe, i] += newer[i] * newer[i]
            lag = b


@dataclass(frozen=True)
class Tridiagonals:
    """A block of tridiagonal matrices. ``z.H f(A) z`` is about ``weight * f(T)[0, 0]``."""

    #: The diagonals, shape (steps, probes).
    alpha: Array
    #: The off-diagonals, of the same shape. The last row is the norm of the residual.
    beta: Array
    #: The squared norm of each probe.
    weights: Array

    @property
    def steps(self) -> int:
        return self.alpha.shape[0]

    @property
    def probes(self) -> int:
        return self.alpha.shape[1]

    @staticmethod
    def joined(blocks: Sequence["Tridiagonals"]) -> "Tridiagonals":
        """Put blocks of one depth side by side."""
        if len(blocks) == 1:
            return blocks[0]
        arrays = zip(*((block.alpha, block.beta, block.weights) for block in blocks), strict=True)
        return Tridiagonals(*(np.concatenate(parts, axis=-1) for parts in arrays))

    def truncated(self, steps: int) -> "Tridiagonals":
        """Return what the run would have left after `steps` steps."""
        if steps >= self.steps:
            return self
        return replace(self, alpha=self.alpha[:steps], beta=self.beta[:steps])

    def extended(self) -> "Tridiagonals":
        """Append a step with a guessed diagonal, making the rule exact for one more degree."""
        beta = np.vstack([self.beta, np.zeros(self.probes)])
        return replace(self, alpha=np.vstack([self.alpha, self.alpha[0]]), beta=beta)

    def shifted(self, shift: float) -> "Tridiagonals":
        """Return what the run would have left for ``A + shift * I``."""
        return replace(self, alpha=self.alpha + shift) if shift else self

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest Ritz value of all the probes, by bisection."""
        reach, pivots = 2 * self.beta.max(), np.empty(self.probes)
        low, high = self.alpha.min(), self.alpha.max()
        return (
            _least_eigenvalue(self.alpha, self.beta, low - reach, low, pivots),
            -_least_eigenvalue(-self.alpha, self.beta, -high - reach, -high, pivots),
        )

    def steps_above(self, level: float) -> int:
        """Return the greatest depth at which every Ritz value still exceeds `level`."""
        return int(_definite_steps(self.alpha, self.beta, level, np.empty(self.probes)))

    def inverse_column(self) -> Array:
        """Return the first column of the inverse of each T, which must be positive definite."""
        out = np.empty_like(self.alpha)
        _solve(self.alpha, self.beta, out)
        return out

    def inverse_corner(self) -> Array:
        """Return the last diagonal entry of the inverse of each T."""
        flipped = replace(self, alpha=self.alpha[::-1].copy(), beta=np.roll(self.beta[::-1], -1, 0))
        return flipped.inverse_column()[0]

    def interpolate(self, column: Array, x: Array) -> tuple[Array, Array]:
        """Return two arrays of shape (len(x), probes), given ``column = f(T)[:, 0]``.

        The first is the polynomial that equals f at the Ritz values. The second bounds the weight
        that a probe can have on an eigenvalue at x: it is the Christoffel function,
        ``1 / sum(p(x)**2)`` over the Lanczos polynomials p. Outside the Ritz values it bounds all
        the weight at or beyond x.
        """
        squares, sums = np.empty((2, self.probes, len(x)))
        terms, work = np.ascontiguousarray(column), np.empty((2, len(x)))
        _series(self.alpha, self.beta, terms, x, (squares, sums), work)
        # Far from the spectrum, the polynomials overflow.
        return sums.T, self.weights * np.nan_to_num(1 / squares.T)

    def most_weight(self, x: Array) -> Array:
        """Bound the weight that each probe can have on an eigenvalue at each x."""
        return self.interpolate(self.alpha, x)[1]

    @property
    def least_weight(self) -> float:
        """A lower bound on an eigenvector's mean squared overlap with these probes.

        That mean is taken as chi-squared with expectation 1, and this is its `_RISK` quantile.
        """
        return float(gammaincinv(self.probes / 2, _RISK) / (self.probes / 2))

    def rules_out(self, x: Array | float) -> Array:
        """Say of each x whether the probes leave too little weight for an eigenvalue there."""
        return self.most_weight(np.array(x, float, ndmin=1)).mean(axis=1) < self.least_weight

    @cached_property
    def support(self) -> tuple[float, float]:
        """An interval beyond which these probes rule out any eigenvalue."""
        unit = max(*map(abs, self.extremes), self.beta.max()) or 1e-300

        def end(extreme: float, side: int) -> float:
            near, far = 1e-17, 1e15
            for _ in range(2):
                distances = np.geomspace(near, far, 32)
                first = self.rules_out(extreme + side * unit * distances[:-1]).tolist()
                index = [*first, True].index(True)
                near, far = distances[max(index - 1, 0)], distances[index]
            return float(extreme + side * unit * far)

        return end(self.extremes[0], -1), end(self.extremes[1], 1)

    def with_node(self, x: float) -> "Tridiagonals":
        """Return the matrices of the Gauss-Radau rules: one more step, and a Ritz value at `x`."""
        with np.errstate(all="ignore"):
            corner = x + self.beta[-1] * (self.beta[-1] * self.shifted(-x).inverse_corner())
        # Where x is a Ritz value already, the rule is the Gauss rule.
        apart = abs(corner - x) < 1e8 * max(map(abs, self.extremes))
        beta = np.vstack([self.beta[:-1], self.beta[-1] * apart, np.zeros(self.probes)])
        return replace(self, alpha=np.vstack([self.alpha, np.where(apart, corner, x)]), beta=beta)

    def eigenpairs(self) -> Iterator[tuple[Array, Array]]:
        """Yield Ritz values (p, steps) and eigenvectors (p, steps, steps), p probes at a time."""
        unit = max(map(abs, self.extremes)) or 1.0
        alpha, beta = self.alpha.T / unit, self.beta[:-1].T / unit
        if self.steps > 40:
            for diagonal, off_diagonal in zip(alpha, beta, strict=True):
                try:
                    values, vectors = eigh_tridiagonal(diagonal, off_diagonal, check_finite=False)
                except np.linalg.LinAlgError:  # repeated Ritz values can defeat the fast driver
                    values, vectors = eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stev")
                yield unit * values[None], vectors[None]
            return
        dense, index = np.zeros((self.probes, self.steps, self.steps)), np.arange(self.steps)
        dense[:, index, index], dense[:, index[1:], index[:-1]] = alpha, beta
        values, vectors = np.linalg.eigh(dense)
        yield unit * values, vectors

    def spectrum(self) -> tuple[Array, Array]:
        """Return all the Ritz values, ascending, and how many eigenvalues each stands for."""
        pairs = [(values, vectors[:, 0] ** 2) for values, vectors in self.eigenpairs()]
        nodes, shares = map(np.concatenate, zip(*pairs, strict=True))
        order = np.argsort(nodes, axis=None)
        return nodes.ravel()[order], (shares * self.weights[:, None]).ravel()[order] / self.probes
