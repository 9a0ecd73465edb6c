"""Choosing the accuracy of an operator's fast product, and counting what it leaves out.

Let E be the product's error, and s the lower bound that a kernel's noise variance puts on the least
eigenvalue. Under any preconditioner, the relative changes of the eigenvalues have a 2-norm of at
most ``e = norm(E, "fro") / s``. So their mean, the *distortion*, is at most ``e / sqrt(n)``, and
the log-determinant moves by at most n distortions.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from operator_adapters import Operator

from .._core import SLQ, Mode, Request, TooCoarseError

T = TypeVar("T")

#: The share of the tolerance that the product's error may take.
_SHARE = 0.06
#: The greatest e that is allowed, which keeps the approximate operator far from singular.
_COARSEST = 0.1
#: A product is built again if its error is more than this multiple of what was asked for.
_OVERSHOOT = 1.5
#: A relative tolerance needs a guess at the answer, in which each eigenvalue's logarithm is assumed
#: to be at least this large in magnitude.
_LEAST_TERM = 0.01
#: The greatest distortion when probes and steps are fixed, where the value must be a smooth
#: function of the matrix.
_SMOOTH_DISTORTION = 1e-9
#: A derivative is about this many times as sensitive to the product's error as the value.
GRADIENT_MARGIN = 5.0


def least_eigenvalue(operator: Operator, shift: float = 0.0) -> float:
    """Return the noise's lower bound on the spectrum of ``operator + shift * I``, or zero."""
    nugget = operator.nugget()
    return 0.0 if nugget is None else max(0.0, float(nugget.min()) + shift)


def approximate(
    operator: Operator, request: Request, distortion: float, shift: float = 0.0
) -> tuple[Operator, Request]:
    """Return `operator` with a fast product of at most that `distortion`, if it has one."""
    least, diagonal = least_eigenvalue(operator, shift), operator.diagonal()
    if not least or diagonal is None:
        return operator, request
    root = math.sqrt(len(diagonal))
    peak = float((diagonal.real - operator.nugget()).max())
    accuracy = min(_COARSEST, distortion * root) * least / peak if peak > 0 else 0.0
    request.begin("building a fast product", "the noise bounds the harm of its error")
    fast = operator.approximated(accuracy) if accuracy else None
    if fast is not None and (excess := fast.defect / (accuracy * peak)) > _OVERSHOOT:
        # The parts of a tree have greater entries than the whole, so their errors are too large.
        fast = operator.approximated(accuracy := accuracy / excess / _OVERSHOOT)
    if fast is None or fast.defect > _OVERSHOOT * _COARSEST * least:
        return operator, request
    low, high = request.low, request.high
    return fast, replace(
        request,
        distortion=fast.defect / (least - fast.defect) / root,
        accuracy=accuracy,
        low=None if low is None or low + shift <= fast.defect else low - fast.defect,
        high=None if high is None else high + fast.defect,
    )


def with_fast_product(
    work: Callable[[Operator, Request], T],
    operator: Operator,
    request: Request,
    method: Mode | SLQ,
    shift: float = 0.0,
    margin: float = 1.0,
) -> T:
    """Do `work` with the fastest product that the tolerance, divided by `margin`, allows.

    A relative tolerance depends on the answer, which is guessed. If the tolerance proves tighter,
    `work` raises TooCoarseError and starts again with a more accurate product.
    """
    if method is Mode.EXACT or not (least := least_eigenvalue(operator, shift)):
        return work(operator, request)
    size = operator.shape[0]
    guess = size * max(abs(math.log(least)), _LEAST_TERM)
    distortion = _SHARE * replace(request, offset=0.0).target(guess) / (size * margin)
    if isinstance(method, SLQ) and method.probes and method.steps:
        distortion = min(distortion, _SMOOTH_DISTORTION)
    while True:
        fast, fitted = approximate(operator, request, distortion, shift)
        try:
            return work(fast, fitted)
        except TooCoarseError as error:
            distortion = fitted.distortion * _SHARE / error.args[0]
