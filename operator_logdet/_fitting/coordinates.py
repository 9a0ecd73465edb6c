"""The coordinates in which a fit takes its steps, where a change of 1 is large but not absurd.

A parameter that cannot be negative has its logarithm. Any other has ``asinh(x / unit)``, which is
linear around zero and logarithmic far from it.
"""

import numpy as np

from operator_adapters import Array


class Coordinates:
    """For parameters between `lows` and `highs`. The `start` gives each signed one its unit."""

    def __init__(self, start: Array, lows: Array, highs: Array) -> None:
        self.is_positive, self._bounds = (lows >= 0) & (start > 0), (lows, highs)
        self._units = np.where(start != 0, abs(start), np.minimum(highs - lows, 1.0))
        self._units[self._units == 0] = 1.0
        self.start, self.lows, self.highs = map(self._of, (start, lows, highs))

    def _of(self, parameters: Array) -> Array:
        """Return the coordinates of some `parameters`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = parameters / self._units
            return np.where(self.is_positive, np.log(ratios), np.arcsinh(ratios))

    def parameters(self, place: Array) -> Array:
        """Return the parameters at a `place`. Rounding takes none beyond its bounds."""
        values = self._units * np.where(self.is_positive, np.exp(place), np.sinh(place))
        return values.clip(*self._bounds)

    def within(self, place: Array) -> Array:
        """Return the nearest place within the bounds, and on any that only rounding has missed."""
        for bounds in self.lows, self.highs:
            place = np.where(abs(place - bounds) < 1e-12, bounds, place)
        return place.clip(self.lows, self.highs)

    def slopes(self, place: Array) -> Array:
        """Return the derivative of each parameter by its coordinate."""
        return self._units * np.where(self.is_positive, np.exp(place), np.cosh(place))
