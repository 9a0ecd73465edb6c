"""The keyword `errors`: which exceptions are faults in the values, and what becomes of them."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from operator_adapters import NotFiniteError

from .._core import NotHermitianError, is_our_own

T = TypeVar("T")

_ADVICE = 'To get NaN in place of this error, as a sampler needs, pass errors="nan"'


def _is_fault_in_values(error: ValueError) -> bool:
    """Say whether other numbers, of the same shapes and types, could have avoided `error`."""
    is_fault = isinstance(error, np.linalg.LinAlgError | NotHermitianError | NotFiniteError)
    return is_fault and is_our_own(error)


def or_nan(work: Callable[[], T], errors: str, nan: T) -> T:
    """Return ``work()``. On a fault in the values, return `nan` or raise, as `errors` says."""
    try:
        return work()
    except ValueError as error:
        if not _is_fault_in_values(error):
            raise
        if errors == "nan":
            return nan
        # The argument is a whole message, or a clause that the exception builds its message around.
        text = error.args[0]
        error.args = (f"{text} {_ADVICE}." if text.endswith(".") else f"{text}. {_ADVICE}",)
        raise
