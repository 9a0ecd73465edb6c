"""Finding out what an operator of any shape offers, where the user has made no claim about it."""

from dataclasses import replace
from enum import Enum, auto

from operator_adapters import Operator, UserCodeError

from ..request import Request
from .trial import NOISE_FLOOR, Trial

#: An adjoint is right if it is off by at most this multiple of the noise in a product.
_SAME = 20.0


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
    (trial := Trial(operator, request, count=3)).require_linear(is_regular=False)
    noise = trial.noise if trial.noise > NOISE_FLOOR * operator.precision else 0.0
    request = replace(request, precision=max(request.precision, operator.precision, noise))
    is_square = operator.shape[0] == operator.shape[1]
    if trial.is_uneven:
        trial = trial.evened(trial.evening if is_square else None)
    limit = _SAME * max(request.precision, trial.noise)
    if is_square and trial.mismatch(trial) <= limit:
        return Symmetry.HERMITIAN, request
    try:
        has_adjoint = trial.mismatch(trial.adjoint_product()) <= limit
    except TypeError:
        has_adjoint = False
    except UserCodeError as error:
        if not isinstance(error.args[0], NotImplementedError):
            raise
        has_adjoint = False
    return Symmetry.GENERAL if has_adjoint else Symmetry.NO_ADJOINT, request
