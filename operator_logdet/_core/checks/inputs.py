"""Refusing bad input before any estimate is made.

One block of four products shows whether an operator is linear and Hermitian, how noisy it is, and
whether it is singular in one of the common ways. The same test serves stored matrices, for which
it is cheaper than reading the entries in transposed order.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from operator_adapters import EPS, Operator, convert, require_finite

from ..errors import NotHermitianError, OutOfMatvecsError, SingularError, indefinite
from ..report import CHECKS
from ..request import Request
from .singular import require_nonsingular
from .trial import GROSS_ASYMMETRY, NOISE_FLOOR, UNEVEN, Trial

#: A preconditioned operator whose products are this far from linear has a faulty preconditioner.
_BROKEN_PRECONDITIONER = 1e-2
#: Noise that heavy rows had hidden counts this many times. It may be a fault that is alike in every
#: row, and so adds up where rounding would cancel.
_SYSTEMATIC = 4.0


def adapt(A: Any, request: Request) -> Operator:
    """Return `A` as a square operator."""
    if request.budget.left < 1 and hasattr(A, "matvec"):
        raise OutOfMatvecsError
    operator = convert(A)
    rows, columns = operator.shape
    if rows != columns:
        raise ValueError(
            f"The matrix must be square, but its shape is {operator.shape}. "
            "For the log-determinant of A.H @ A, pass Gram(A)."
        )
    if operator.real_domain:
        raise ValueError(
            "The operator maps real vectors to complex ones and is linear over the reals only, so "
            "it has no determinant. Pass Gram(A) to logdet."
        )
    if operator is not A:
        request.budget.spend(operator.setup_products)
    return operator


class _Defects(NamedTuple):
    """What a check has measured, relative to the size of a product."""

    noise: float
    #: How far the adjoint is from what it is said to be, and whether noise fails to explain that.
    mismatch: float
    is_mismatched: bool
    #: The noise and the mismatch of the operator with its rows and columns evened out.
    in_rows: float = 0.0

    def noted(self, request: Request, operator: Operator) -> Request:
        """Return `request` with these as the precision of the products."""
        # Noise below the floor is ignored, unless the light rows show that there is more to it.
        least, in_norm = NOISE_FLOOR * operator.precision, max(self.noise, self.mismatch / 4)
        if self.in_rows > least:
            in_norm, in_rows = _SYSTEMATIC * in_norm, _SYSTEMATIC * self.in_rows
        else:
            in_norm, in_rows = (in_norm if in_norm > least else 0.0), 0.0
        precision = max(request.precision, operator.precision, in_norm)
        return replace(
            request, precision=precision, product_precision=precision, row_precision=in_rows
        )


def _compare(
    forward: Trial, backward: Trial, may_be_uneven: bool, is_regular: bool = True
) -> _Defects:
    """Test that `backward`, which may be `forward` itself, is a trial of the adjoint.

    If the rows or the columns are uneven, the test is repeated with both evened out. Unless the
    operator `is_regular`, some of its rows may hold nothing but rounding.
    """
    noise, mismatch = max(forward.noise, backward.noise), forward.mismatch(backward)
    is_mismatched = mismatch > max(forward.mismatch_limit(), backward.mismatch_limit())
    if is_mismatched or not (may_be_uneven and (forward.is_uneven or backward.is_uneven)):
        return _Defects(noise, mismatch, is_mismatched)
    evened = forward.evened(backward.evening)
    in_rows = evened.mismatch(evened if backward is forward else evened.adjoint_product())
    leakage = max(forward.leakage, backward.leakage)
    leakage = min(leakage, GROSS_ASYMMETRY) if is_regular else leakage
    if in_rows > max(100 * evened.noise, leakage, forward.mismatch_limit()):
        return _Defects(noise, in_rows, True)
    return _Defects(noise, mismatch, False, max(evened.noise, in_rows / 4))


def check_hermitian(
    operator: Operator,
    request: Request,
    shift: float = 0.0,
    at_zero: Callable[[], object] | None = None,
) -> Request:
    """Refuse what is not Hermitian, and note the noise in its products.

    Also refuse the operator if ``A + shift * I`` is plainly not positive definite. If `at_zero` is
    given, any spectrum is accepted, and `at_zero` is called if zero is plainly an eigenvalue.
    """
    request.begin(*CHECKS)
    diagonal = operator.diagonal()
    if diagonal is not None:
        require_finite(diagonal, "the diagonal of the operator")
        diagonal = diagonal.real + shift
    # A positive diagonal gives the scale of each row with no further product.
    positive = diagonal if not at_zero and diagonal is not None and diagonal.min() > 0 else None
    is_uneven = positive is not None and positive.max() > UNEVEN * positive.min()
    scale = positive**-0.5 if positive is not None and is_uneven else None
    trial = Trial(operator, request, shift=shift, rows=scale, columns=scale)
    trial.require_linear(is_regular=not at_zero)
    defects = _compare(trial, trial, may_be_uneven=positive is None, is_regular=not at_zero)
    # The solves of an `Inverse` are Hermitian only to their rounding.
    if defects.is_mismatched and defects.mismatch > request.solve_error:
        cause = (
            "only one triangle is stored. Add the other"
            if operator.is_triangular()
            else "it differs from its adjoint by more than rounding. Correct it"
        )
        raise NotHermitianError(
            f"The matrix is not Hermitian (symmetric): {cause}, or call logabsdet for log|det A|."
        )
    if not at_zero and diagonal is not None and diagonal.min() < 0:
        raise indefinite(f"diagonal entry {diagonal.argmin()} is {diagonal.min():.3g}")
    try:
        if shift <= 0 and operator.gram_rows is not None and operator.gram_rows < operator.shape[0]:
            raise SingularError("it is Gram(B) for a B with more columns than rows; try Gram(B.T)")
        require_nonsingular(trial, trial, positive)
    except SingularError:
        if not at_zero:
            raise
        at_zero()
    if not at_zero and diagonal is not None and positive is None:
        raise indefinite(f"diagonal entry {diagonal.argmin()} is zero")
    if (nugget := operator.nugget()) is not None and diagonal is not None:
        request = replace(request, is_regular=nugget.min() + shift > EPS * abs(diagonal).sum())
    penalties = trial.penalties() if diagonal is None else None
    return replace(defects.noted(request, operator), penalties=penalties)


def check_general(operator: Operator, request: Request) -> tuple[Request, float]:
    """Refuse what has no true adjoint, and spot null vectors. Also return the operator's scale."""
    request.begin(*CHECKS)
    forward = Trial(operator, request)
    forward.require_linear(is_regular=True)
    backward = Trial(operator, request, adjoint=True)
    backward.require_linear(is_regular=True)
    # Only the user's own code can get an adjoint wrong.
    defects = _compare(forward, backward, may_be_uneven=operator.opaque)
    # An `Inverse` has separate factors for its adjoint, so the two differ by their rounding.
    if defects.is_mismatched and defects.mismatch > request.solve_error:
        raise ValueError(
            f"The operator's rmatvec is not the adjoint of its matvec: they differ by about "
            f"{defects.mismatch:.0e} of their size. It must multiply by the conjugate transpose."
        )
    require_nonsingular(forward, backward)
    require_nonsingular(backward, forward)
    return defects.noted(request, operator), forward.norm / operator.shape[0] ** 0.5


def check_preconditioned(operator: Operator, request: Request, trusted: bool) -> Request:
    """Measure the noise that a preconditioner amplifies; check its adjoint unless `trusted`."""
    trial = Trial(operator, request)
    if not trusted and (
        trial.noise > _BROKEN_PRECONDITIONER or _compare(trial, trial, True).is_mismatched
    ):
        raise ValueError(
            "The preconditioner's inverse_factor must be linear, and its rmatvec must be the "
            "adjoint of its matvec."
        )
    return replace(request, precision=max(request.precision, operator.precision, 4 * trial.noise))


def check_linear(operator: Operator, request: Request) -> None:
    """Refuse an operator of the user's that is not linear."""
    if operator.opaque:
        Trial(operator, request).require_linear(is_regular=False)
