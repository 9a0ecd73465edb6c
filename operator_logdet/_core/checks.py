"""What products show of an operator: symmetry, linearity, noise, its adjoint, a change in place.

One `Trial` of four products shows whether an operator is linear and Hermitian, how noisy it is, and
whether it is singular in one of the common ways. The same test serves stored matrices, for which
it is cheaper than reading the entries in transposed order.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np

from operator_adapters import (
    EPS,
    Array,
    Operator,
    UserCodeError,
    convert,
    require_finite,
    safe_norm,
)

from .errors import NotHermitianError, OutOfMatvecsError, SingularError, indefinite
from .report import CHECKS
from .request import Request
from .trial import (
    GROSS_ASYMMETRY,
    NOISE_FLOOR,
    ROUNDING,
    UNEVEN,
    Trial,
    relative,
    require_nonsingular,
    root_mean_square,
)

#: A preconditioned operator whose products are this far from linear has a faulty preconditioner.
_BROKEN_PRECONDITIONER = 1e-2
#: Noise that heavy rows had hidden counts this many times. It may be a fault that is alike in every
#: row, and so adds up where rounding would cancel.
_SYSTEMATIC = 4.0
#: An adjoint is right if it is off by at most this multiple of the noise in a product.
_SAME = 20.0
#: A matrix is compared with its transpose in squares of this side, which stay in the cache.
_TILE = 256
#: Two products that differ by more than this multiple of their noise show a changed operator.
_DIFFERENT = 4
#: If the noise comes from a single row, one sample of it may be this many times too small.
_UNLUCKY = 16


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


def _compare(
    forward: Trial, backward: Trial, may_be_uneven: bool, is_regular: bool = True
) -> tuple[float, Request]:
    """Test that `backward`, which may be `forward` itself, is a trial of the adjoint.

    Return their relative mismatch, or zero if noise explains it, and the request with that noise.
    If the rows or the columns are uneven, the test is repeated with both evened out. Unless the
    operator `is_regular`, some of its rows may hold nothing but rounding.
    """
    operator, request = forward.operator, forward.request
    mismatch, in_rows = forward.mismatch(backward), 0.0
    is_mismatched = mismatch > max(forward.mismatch_limit(), backward.mismatch_limit())
    if may_be_uneven and not is_mismatched and (forward.is_uneven or backward.is_uneven):
        evened = forward.evened(backward.evening)
        gap = evened.mismatch(evened if backward is forward else evened.adjoint_product())
        leakage = max(forward.leakage, backward.leakage)
        leakage = min(leakage, GROSS_ASYMMETRY) if is_regular else leakage
        if gap > max(100 * evened.noise, leakage, forward.mismatch_limit()):
            mismatch, is_mismatched = gap, True
        else:
            in_rows = max(evened.noise, gap / 4)
    # Noise below the floor is ignored, unless the light rows show that there is more to it.
    floor = NOISE_FLOOR * operator.precision
    in_norm = max(forward.noise, backward.noise, mismatch / 4)
    if in_rows > floor:
        in_norm, in_rows = _SYSTEMATIC * in_norm, _SYSTEMATIC * in_rows
    else:
        in_norm, in_rows = (in_norm if in_norm > floor else 0.0), 0.0
    noise = max(request.precision, operator.precision, in_norm)
    request = replace(request, precision=noise, product_precision=noise, row_precision=in_rows)
    return mismatch if is_mismatched else 0.0, request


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
    mismatch, request = _compare(trial, trial, positive is None, is_regular=not at_zero)
    # The solves of an `Inverse` are Hermitian only to their rounding.
    if mismatch > request.solve_error:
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
    return replace(request, penalties=trial.penalties() if diagonal is None else None)


def check_general(operator: Operator, request: Request) -> tuple[Request, float]:
    """Refuse what has no true adjoint, and spot null vectors. Also return the operator's scale."""
    request.begin(*CHECKS)
    forward = Trial(operator, request)
    forward.require_linear(is_regular=True)
    backward = Trial(operator, request, adjoint=True)
    backward.require_linear(is_regular=True)
    # Only the user's own code can get an adjoint wrong.
    mismatch, request = _compare(forward, backward, may_be_uneven=operator.opaque)
    # An `Inverse` has separate factors for its adjoint, so the two differ by their rounding.
    if mismatch > request.solve_error:
        raise ValueError(
            f"The operator's rmatvec is not the adjoint of its matvec: they differ by about "
            f"{mismatch:.0e} of their size. It must multiply by the conjugate transpose."
        )
    require_nonsingular(forward, backward)
    require_nonsingular(backward, forward)
    return request, forward.norm / operator.shape[0] ** 0.5


def check_preconditioned(operator: Operator, request: Request, trusted: bool) -> Request:
    """Measure the noise that a preconditioner amplifies; check its adjoint unless `trusted`."""
    trial = Trial(operator, request)
    if not trusted and (trial.noise > _BROKEN_PRECONDITIONER or _compare(trial, trial, True)[0]):
        raise ValueError(
            "The preconditioner's inverse_factor must be linear, and its rmatvec must be the "
            "adjoint of its matvec."
        )
    return replace(request, precision=max(request.precision, operator.precision, 4 * trial.noise))


def check_linear(operator: Operator, request: Request) -> None:
    """Refuse an operator of the user's that is not linear."""
    if operator.opaque:
        Trial(operator, request).require_linear(is_regular=False)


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


def _asymmetry(matrix: Array) -> tuple[float, tuple[float, int, int]]:
    """Return the norm of ``A - A.H``, and its greatest entry if A is scaled to a unit diagonal."""
    roots = np.sqrt(abs(matrix.diagonal()))
    scales = 1 / np.where(roots > 0, roots, np.inf)
    norm, worst = 0.0, (0.0, 0, 0)
    for top in range(0, len(matrix), _TILE):
        for left in range(0, top + 1, _TILE):
            rows, columns = slice(top, top + _TILE), slice(left, left + _TILE)
            gaps = abs(matrix[rows, columns] - matrix[columns, rows].conj().T)
            norm = math.hypot(norm, safe_norm(gaps))
            gaps *= scales[rows, None]
            gaps *= scales[columns]
            row, column = divmod(int(gaps.argmax()), gaps.shape[1])
            worst = max(worst, (float(gaps[row, column]), top + row, left + column))
    return norm, worst


def check_entries(matrix: Array, request: Request) -> Request:
    """Compare a dense `matrix`, read from the user's products, with its conjugate transpose.

    Cholesky's method reads one triangle alone, so any difference that passes counts as noise.
    """
    norm, (greatest, row, column) = _asymmetry(matrix)
    noise = max(request.precision, request.row_precision)
    if greatest > max(GROSS_ASYMMETRY, 100 * noise):
        raise NotHermitianError(
            f"The matrix is not Hermitian (symmetric): entry ({row}, {column}) is "
            f"{matrix[row, column]:.6g}, and entry ({column}, {row}) is "
            f"{matrix[column, row]:.6g}. Correct it, or call logabsdet for log|det A|."
        )
    if greatest <= NOISE_FLOOR * request.precision:
        return request  # The bound on the rounding has room for this much.
    precision = max(request.precision, norm / safe_norm(matrix))
    return replace(request, precision=precision, row_precision=max(noise, greatest))


def explains(matrix: Any, operator: Operator, request: Request) -> bool:
    """Say whether a sparse `matrix` gives the operator's product to rounding, in every row."""
    request.budget.spend(operator.products)
    vector = np.random.default_rng(0).standard_normal(operator.shape[1])
    differences = operator.multiply(vector[:, None])[:, 0] - matrix @ vector
    precision = max(request.precision, request.row_precision, operator.precision)
    misfit = root_mean_square(relative(differences, abs(matrix) @ abs(vector)))
    return misfit <= ROUNDING * precision


class Witness:
    """A record of `operator`: a checksum of its entries, and one product if it is matrix-free."""

    def __init__(self, operator: Operator, request: Request) -> None:
        self._operator, self._fingerprint = operator, operator.fingerprint()
        self._image = self._product(request) if operator.opaque and operator.shape[0] else None

    def _product(self, request: Request) -> Array:
        request.budget.spend(self._operator.products)
        vector = np.random.default_rng(2).random((self._operator.shape[1], 1)) - 0.5
        return self._operator.multiply(vector)[:, 0]

    def still_holds(self, request: Request) -> bool:
        """Say whether the operator is as it was.

        Most operators repeat a product to the last bit. If this one does not, three more products
        show its noise in each row, and the change is held against that.
        """
        if self._operator.fingerprint() != self._fingerprint:
            return False
        if self._image is None or np.array_equal(image := self._product(request), self._image):
            return True
        trial = Trial(self._operator, request, count=3)
        sizes = (trial.sizes / 2 + abs(image)) / 3
        change = root_mean_square(relative(image - self._image, sizes))
        noises = np.maximum(relative(trial.errors, sizes), self._operator.precision)
        noise = root_mean_square(noises)
        # This is 1 if one row has all the noise, and n**-0.5 if all rows have the same.
        concentration = root_mean_square((noises / noise) ** 2) / len(sizes) ** 0.5
        return bool(change <= _DIFFERENT * (1 + _UNLUCKY * concentration) * noise)
