"""Functions to take the trace of, each with a quadrature that says how far off it may be."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from operator_adapters import EPS, Array

from .tridiagonals import Tridiagonals

#: The fewest Lanczos steps from which the convergence of a quadrature can be extrapolated.
LEAST_STEPS = 6


class Quadrature(NamedTuple):
    """One quadratic form ``z.H f(A) z`` for each probe of a block."""

    values: Array
    #: ``f(T)[:, 0]``, from which the variance follows. None if the form is not of that kind.
    column: Array | None
    #: How far below and above each value the exact form may lie, at this depth.
    below: Array
    above: Array
    rounding: Array
    #: False once the products are too noisy for more steps to help.
    resolved: bool = True


@dataclass(frozen=True, kw_only=True)
class Integrand(ABC):
    """A function f, with the noise in the operator's products and the bounds on its spectrum."""

    precision: float
    #: The mean relative change that a fast product may make in an eigenvalue.
    distortion: float = 0.0
    low: float | None = None
    high: float | None = None
    #: The interval beyond which the pilot has ruled out any eigenvalue, if f has a use for it.
    support: tuple[float, float] | None = None

    needs_support: ClassVar[bool] = True
    max_steps: ClassVar[int] = 20_000

    @property
    def blind_spot(self) -> float:
        """The most that one eigenvalue can be worth, if every probe misses its eigenvector."""
        return np.inf

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """Return f at the points `x`."""

    @abstractmethod
    def integrate(self, block: Tridiagonals) -> Quadrature:
        """Apply the Gauss rule of each probe to f."""

    def is_unbounded(self, pilot: Tridiagonals) -> bool:
        """Say whether `pilot` shows that the quadrature's error has no lower bound."""
        return False

    def pole(self, block: Tridiagonals) -> float | None:
        """Return a point below the Ritz values where one eigenvalue could spoil the interval."""
        return None

    def bounds(self, block: Tridiagonals) -> tuple[float, float]:
        """Return the range that may hold an eigenvalue, from the user's bounds and the probes."""
        (low, high), (least, greatest) = self.support or block.support, block.extremes
        low = low if self.low is None else max(low, self.low)
        high = high if self.high is None else min(high, self.high)
        return min(low, least), max(high, greatest)

    def noise(self, block: Tridiagonals) -> float:
        """Return how far rounding may move a Ritz value."""
        return (4 * self.precision + 12 * EPS) * max(map(abs, block.extremes))

    def check_bounds(self, block: Tridiagonals) -> None:
        """Raise ValueError if a Ritz value contradicts the user's bounds."""
        least, greatest = block.extremes
        slack = (100 + block.steps) * self.noise(block)
        is_below = self.low is not None and least < self.low - slack
        if is_below or (self.high is not None and greatest > self.high + slack):
            side = "below its low" if is_below else "above its high"
            raise ValueError(
                f"spectrum does not bound the spectrum: an eigenvalue lies {side} end. Widen the "
                "bounds, or leave them out."
            )


@dataclass(frozen=True, kw_only=True)
class Inverse(Integrand):
    """``1 / (x + shift)``.

    One eigenvalue near zero can outweigh all the rest, so the error is unbounded until the
    spectrum is known to keep away from there.
    """

    shift: float = 0.0

    @staticmethod
    def like(other: Integrand, shift: float = 0.0) -> "Inverse":
        """Return the inverse for the operator that the `other` integrand is meant for."""
        return Inverse(
            precision=other.precision, distortion=other.distortion, low=other.low, shift=shift
        )

    def __call__(self, x: Array) -> Array:
        return 1 / (x + self.shift)

    def integrate(self, block: Tridiagonals) -> Quadrature:
        noise, least = self.noise(block), block.extremes[0] + self.shift
        # The Radau rule is ill-conditioned with its node right beside a Ritz value.
        floor = 0.99 * (self.bounds(block)[0] + self.shift) - noise
        block = block.shifted(self.shift)
        if least <= noise:
            block = block.truncated(max(1, block.steps_above(noise)))
        column = block.inverse_column()
        values = block.weights * column[0]
        rounding = abs(values) * (noise / max(least, noise) + 16 * EPS)
        rounding += self.distortion * block.weights / max(least, noise)

        gap = np.full(block.probes, np.inf)  # the Gauss-Radau rule less the Gauss rule
        if floor > 0:
            beta, corners = block.beta[-1], block.shifted(-floor).inverse_corner()
            pivot = floor + beta * (beta * np.maximum(corners - block.inverse_corner(), 0.0))
            gap = (beta * column[-1]) ** 2 / pivot
        usable = column if least > noise else None
        return Quadrature(values, usable, np.zeros_like(gap), block.weights * gap, rounding)

    def wants_depth(self, block: Tridiagonals) -> bool:
        """Say whether the quadrature's error is more than a small part of the probes' spread."""
        rule = self.integrate(block)
        negligible = 0.025 * np.ptp(rule.values), 1e-5 * rule.values.mean()
        return bool(rule.above.mean() > max(*negligible, 10 * rule.rounding.mean()))
