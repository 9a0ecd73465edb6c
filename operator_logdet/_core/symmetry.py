"""Finding out what an operator of any shape offers, where the user has made no claim about it."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from operator_adapters import Array, Operator, is_from_user, safe_norm

from .checks import check_linear
from .request import Request

#: Two inner products are the same if they differ by at most this multiple of their rounding error.
_SAME = 16.0


class Symmetry(Enum):
    HERMITIAN = auto()
    #: It is not Hermitian, and its adjoint products can be used.
    GENERAL = auto()
    #: It has no adjoint, or a wrong one.
    NO_ADJOINT = auto()

    @staticmethod
    def of(definite: bool) -> "Symmetry":
        """Return that of an operator which has passed the checks as `definite`, or as general."""
        return Symmetry.HERMITIAN if definite else Symmetry.GENERAL


def symmetry_of(operator: Operator, request: Request) -> tuple[Symmetry, Request]:
    """Refuse what is not linear. Return the symmetry, and `request` with the products' noise."""
    request = replace(request, precision=check_linear(operator, request))
    (rows, columns), rng = operator.shape, np.random.default_rng(2)
    left, right = rng.standard_normal((rows, 1)), rng.standard_normal((columns, 1))

    def multiply(vector: Array, adjoint: bool = False) -> Array:
        request.budget.spend(operator.products)
        return operator.multiply(vector, adjoint)

    def is_adjoint(image: Array) -> bool:
        gap = abs(np.vdot(left, forward) - np.vdot(image, right))
        return bool(gap <= _SAME * request.precision * (safe_norm(forward) + safe_norm(image)))

    forward = multiply(right)
    if rows == columns and is_adjoint(multiply(left)):
        return Symmetry.HERMITIAN, request
    try:
        has_adjoint = is_adjoint(multiply(left, adjoint=True))
    except (TypeError, NotImplementedError) as error:
        if isinstance(error, TypeError) and is_from_user(error):
            raise
        has_adjoint = False
    return Symmetry.GENERAL if has_adjoint else Symmetry.NO_ADJOINT, request
