"""Set-up work that stays valid when an operator's values change, and is reused by updates."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from operator_adapters import Array


@dataclass
class Kept:
    """Analyses of sparse patterns, the neighbours of points, and scalings."""

    #: The nearest neighbours that the kernel preconditioners use, once they are found.
    neighbours: Any = None
    #: The row and column scalings that are applied before forming ``A.H @ A``. This is None until
    #: they are chosen, and ``(None,)`` if the choice is not to scale. Any scalings are valid, and a
    #: gradient treats them as constants.
    balancing: tuple[tuple[Array, Array] | None] | None = None
    _analyses: dict[Hashable, tuple[Array, Array, Any]] = field(default_factory=dict)

    def copy(self) -> "Kept":
        """Return a copy in which another problem can replace an analysis without affecting this."""
        return replace(self, _analyses=dict(self._analyses))

    def remember(self, purpose: Hashable, matrix: Any, analysis: Any) -> None:
        """Keep an `analysis` of the pattern of a CSR `matrix`."""
        self._analyses[purpose] = matrix.indptr.copy(), matrix.indices.copy(), analysis

    def recall(self, purpose: Hashable, matrix: Any) -> Any:
        """Return the analysis that was kept for this `purpose`, if it is of the same pattern."""
        if purpose not in self._analyses:
            return None
        *pattern, analysis = self._analyses[purpose]
        is_same = all(map(np.array_equal, pattern, (matrix.indptr, matrix.indices)))
        return analysis if is_same else None
