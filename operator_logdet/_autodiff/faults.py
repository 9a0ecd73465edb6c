"""The keyword `errors`: which exceptions are faults in the values, and what becomes of them."""

from collections.abc import Callable
from typing import TypeVar

from operator_adapters import NotFiniteError, is_from_user

from .._core import NotHermitianError, NotPositiveDefiniteError, UnsolvableError

T = TypeVar("T")

_ADVICE = 'To get NaN in place of this error, as a sampler needs, pass errors="nan"'


#: The errors that other numbers, of the same shapes and types, could have avoided.
_IN_VALUES = NotPositiveDefiniteError, UnsolvableError, NotHermitianError, NotFiniteError


def or_nan(work: Callable[[], T], errors: str, nan: T) -> T:
    """Return ``work()``. On a fault in the values, return `nan` or raise, as `errors` says."""
    try:
        return work()
    except _IN_VALUES as error:
        if is_from_user(error):
            raise
        if errors == "nan":
            return nan
        # The argument is a whole message, or a clause that the exception builds its message around.
        text = error.args[0]
        error.args = (f"{text} {_ADVICE}." if text.endswith(".") else f"{text}. {_ADVICE}",)
        raise
