"""What depends on an operator's pattern or points alone, and so serves again for new values."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from operator_adapters import Array


@dataclass
class Kept:
    """Analyses of sparse patterns, and the neighbours of points."""

    #: Whether the factor will be used again, to solve with or for new values.
    is_wanted: bool = False
    #: The kernel factors' `Neighbours`, once they are found.
    neighbours: Any = None
    _analyses: dict[Hashable, tuple[Array, Array, Any]] = field(default_factory=dict)

    def copy(self) -> "Kept":
        """Return the same for another problem, which may then replace an analysis with its own."""
        return Kept(self.is_wanted, self.neighbours, dict(self._analyses))

    def remember(self, purpose: Hashable, matrix: Any, analysis: Any) -> None:
        """Keep an `analysis` of the pattern of a CSR `matrix`, if it is wanted."""
        if self.is_wanted:
            self._analyses[purpose] = matrix.indptr.copy(), matrix.indices.copy(), analysis

    def recall(self, purpose: Hashable, matrix: Any) -> Any:
        """Return the analysis that was kept for this `purpose`, if it is of the same pattern."""
        if purpose not in self._analyses:
            return None
        *pattern, analysis = self._analyses[purpose]
        is_same = all(map(np.array_equal, pattern, (matrix.indptr, matrix.indices)))
        return analysis if is_same else None
