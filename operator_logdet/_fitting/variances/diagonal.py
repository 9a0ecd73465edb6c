"""The diagonal of an inverse, with an interval for each entry."""

import math
from typing import NamedTuple

import numpy as np

from operator_adapters import Array


class Diagonal(NamedTuple):
    """The entries of a diagonal, how far below and above each the truth may lie, and the route."""

    values: Array
    below: Array
    above: Array
    method: str

    def widened(self, share: float) -> "Diagonal":
        """Allow for a further relative error."""
        more = share * (self.values + self.above) if share < math.inf else math.inf
        return self._replace(below=self.below + more, above=self.above + more)

    @property
    def relative_errors(self) -> Array:
        errors = np.maximum(self.below, self.above)
        return np.divide(errors, self.values, np.where(errors, np.inf, 0.0), where=self.values > 0)
