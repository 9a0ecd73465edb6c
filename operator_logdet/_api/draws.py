"""What `Prepared.sample` does: its checks, its budget and its warning."""

import warnings
from numbers import Integral

import numpy as np

from operator_adapters import Array, memory

from .._core import ConvergenceWarning, OutOfMatvecsError, require_count
from .._fitting import DRAW_ACCURACY, draw
from .._problem import blaming
from .kept_matrix import KeptMatrix
from .keywords import Seed, open_request


def sampled(kept: KeptMatrix, size: int, inverse: bool, rng: Seed) -> Array:
    """Return `size` draws as rows, and warn if they are less accurate than promised."""
    count = size if isinstance(size, Integral) and size == 0 else require_count(size, "size")
    if not isinstance(inverse, bool | np.bool_):
        raise TypeError(f"inverse must be True or False, not {inverse!r}.")
    kept.require_definite("sample")
    length, dtype = kept.size, kept.operator.dtype
    with open_request(kept.settings.unwatched(rng=rng)) as request:
        memory.require(count * length * dtype.itemsize, "This sample", "Draw fewer at a time.")
        if not (count and length):
            return np.zeros((count, length), dtype)
        request.budget.limit *= count
        try:
            with blaming(kept.nullspace):
                arguments = kept.route_for_many(count, request), kept.operator, kept.nullspace
                draws, error = draw(*arguments, count, bool(inverse), request)
        except OutOfMatvecsError:
            raise ValueError("max_matvecs is too small for a draw. Raise it.") from None
    if error > DRAW_ACCURACY:
        warnings.warn(
            f"The draws fell short: they may be off by {error:.2g} standard deviations. Raise "
            "max_matvecs, or regularize or precondition the matrix.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return draws
