"""The user's own preconditioner."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from operator_adapters import Operator, as_operator, convert

from .._core import Family, Request, check_preconditioned
from .._problem import Preconditioner


@dataclass(frozen=True, eq=False, kw_only=True)
class UsersPreconditioner(Preconditioner):
    """What the user's object held when it was read. They may since have changed it in place."""

    given: Any

    def check(self, remainder: Operator, request: Request) -> Request:
        return check_preconditioned(remainder, request, trusted=False)


def from_user(given: Any, size: int) -> Preconditioner | Operator:
    """Check a matrix that is near A, or an object that follows the documented protocol."""
    if hasattr(given, "inverse_factor") and hasattr(given, "logdet"):
        return _from_protocol(given, size)
    if not (hasattr(given, "shape") or isinstance(given, list | tuple)):
        names = ", ".join(f'"{family.value}"' for family in Family)
        raise (ValueError if isinstance(given, str) else TypeError)(
            f'preconditioner must be "auto", None, {names}, a matrix or a Prepared that is near A, '
            "or an object with the attributes inverse_factor (an operator M with inv(P) = M @ M.H) "
            f"and logdet (that of P), not {given!r}."
        )
    if (shape := tuple(np.shape(given))) != (size, size):
        raise ValueError(f"The preconditioner has shape {shape}, not {(size, size)}.")
    try:
        return convert(given)
    except ValueError as error:
        raise ValueError(f"The preconditioner is at fault, and not A. {error}") from error


def _from_protocol(given: Any, size: int) -> Preconditioner:
    factor, norm = as_operator(given.inverse_factor), getattr(given, "norm", None)
    if factor.shape != (size, size):
        raise ValueError(
            f"The preconditioner's inverse_factor has shape {factor.shape}, not {(size, size)}."
        )
    if not isinstance(given.logdet, Real) or not math.isfinite(given.logdet):
        raise ValueError(f"The preconditioner's logdet must be a finite number: {given.logdet!r}.")
    if norm is not None and not (isinstance(norm, Real) and 0 < float(norm) < math.inf):
        raise ValueError(f"The preconditioner's norm must be a positive number: {norm!r}.")
    factor.multiply(np.ones((size, 1)), adjoint=True)  # fail now, even if the route ignores it
    bound = None if norm is None else float(norm)
    return UsersPreconditioner(
        "your preconditioner", factor, float(given.logdet), bound, given=given
    )
