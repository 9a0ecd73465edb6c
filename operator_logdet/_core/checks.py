"""Refusing bad input before any estimate is made.

One block of four products shows whether an operator is linear and Hermitian, how noisy it is, and
whether it is singular in one of the common ways. The same test serves stored matrices, for which
it is cheaper than reading the entries in transposed order.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from operator_adapters import EPS, Array, Operator, convert, memory, require_finite, safe_norm

from .errors import NotHermitianError, OutOfMatvecsError, SingularError, indefinite
from .request import Request

#: The third test vector is this combination of the first two. Its coefficients do not sum to
#: one, so an affine map fails the test, and they differ in sign, so a clipped one does.
_MIXTURE = (0.625, -1.25)
#: The coefficients for a complex operator. One is not real, so a map that conjugates or takes a
#: real part fails too.
_COMPLEX_MIXTURE = (0.625, -0.75 + 1j)
#: Relative asymmetry up to this much is rounding, such as an explicit inverse leaves.
_ASYMMETRY = EPS**0.5
#: Products that are this far from linear are not merely noisy.
_NONLINEAR = 1e-4
#: Not even half precision explains a relative nonlinearity or asymmetry beyond this.
_GROSS = 0.05
#: A diagonal that varies by more than this factor is scaled to ones before the test of symmetry.
_UNEVEN_DIAGONAL = 100
#: A column this much smaller than the largest may be lost in the rounding of a row's sum.
_TINY_COLUMN = 1e-9
#: A preconditioned operator whose products are this far from linear has a faulty preconditioner.
_BROKEN_PRECONDITIONER = 1e-2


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


class _Trial:
    """The products of an operator with two random vectors, a mixture of them, and all ones."""

    def __init__(
        self,
        operator: Operator,
        request: Request,
        adjoint: bool,
        scale: Array | None = None,
        shift: float = 0.0,
    ) -> None:
        self.operator, self.request, self.adjoint, self.shift = operator, request, adjoint, shift
        size = operator.shape[0 if adjoint else 1]
        memory.require(
            12 * size * operator.dtype.itemsize,
            f"An operator of {size:,} unknowns",
            "Use a machine with more.",
        )
        # A fixed seed leaves the user's random stream untouched for the estimate.
        rng = np.random.default_rng(1 if adjoint else 0)
        dtype = np.dtype(float) if operator.real_domain else operator.dtype
        self.vectors = vectors = np.empty((4, size), dtype)
        rng.random(out=vectors[:2].view(float))
        vectors[:2].view(float)[:] -= 0.5
        if scale is not None:
            vectors[:2] *= scale
        self._mixture = _COMPLEX_MIXTURE if dtype.kind == "c" else _MIXTURE
        np.dot(self._mixture, vectors[:2], out=vectors[2])
        vectors[3] = 1.0
        self.images = self._multiply(vectors)
        require_finite(self.images, "the operator's product with a finite vector")
        self.scaled = self.images[:3] if scale is None else self.images[:3] * scale
        self.norm = safe_norm(self.scaled[0]) + safe_norm(self.scaled[1])

    def _multiply(self, rows: Array) -> Array:
        if self.operator.stored() is None:
            self.request.budget.spend(len(rows) * self.operator.products)
        images = np.ascontiguousarray(self.operator.multiply(rows.T, self.adjoint).T)
        return images + self.shift * rows if self.shift else images

    def noise(self) -> float:
        """Return the relative error in a product, as far as linearity shows it."""
        if self.operator.stored() is not None or not self.norm:
            return 0.0
        return safe_norm(self.scaled[2] - np.dot(self._mixture, self.scaled[:2])) / self.norm

    def require_linear(self) -> None:
        limit = min(max(_NONLINEAR, 1e3 * self.operator.precision), _GROSS)
        if self.operator.opaque and self.noise() > limit:
            raise ValueError(
                f"The operator's {'rmatvec' if self.adjoint else 'matvec'} is not linear: "
                f"A(a x + b y) differs from a A(x) + b A(y) by {self.noise():.0e} of its size. "
                "Remove any constant term, clipping or randomness, and make sure that complex "
                "input stays complex: a conjugate or a real part is linear over the real numbers "
                "alone."
            )

    def mismatch(self, other: "_Trial") -> float:
        """Return how far `other`'s map is from the adjoint of this one, relative to their size."""
        gap = np.vdot(other.vectors[1], self.images[0]) - np.vdot(other.images[1], self.vectors[0])
        return 8 * float(abs(gap)) / (self.norm + other.norm) if gap else 0.0

    def asymmetry_limit(self) -> float:
        return min(max(_ASYMMETRY, 100 * self.operator.resolution, 100 * self.noise()), _GROSS)

    def require_nonsingular(self, adjoint: "_Trial", diagonal: Array | None = None) -> None:
        """Look for a zero row, a constant null vector and two equal rows."""
        line = "column" if self.adjoint else "row"
        if len(zeros := np.flatnonzero(self.sizes == 0)):
            raise SingularError(f"{line} {zeros[0]} is zero")
        if self._sums_vanish(adjoint, self.sizes if diagonal is None else diagonal):
            raise SingularError(
                f"every {line} sums to zero, as in a graph Laplacian or one with Neumann boundaries"
            )
        if pair := self._equal_rows(adjoint):
            raise SingularError(
                f"{line}s {pair[0]} and {pair[1]} are equal, as in a kernel matrix with repeated "
                "points and no noise"
            )

    @cached_property
    def sizes(self) -> Array:
        """Roughly the norm of each row."""
        return 2 * (abs(self.images[0]) + abs(self.images[1]))

    def _sums_vanish(self, adjoint: "_Trial", sizes: Array) -> bool:
        """Say whether the product with all ones is rounding error, in every row."""
        sums, rounding = abs(self.images[3]), 4 * self.operator.resolution
        with np.errstate(over="ignore"):
            if safe_norm(sums / sizes) > rounding * len(sums) ** 0.5:
                return False
        # A tiny column can vanish in the rounding of the row sums, yet make the matrix nonsingular.
        has_tiny_columns = (
            adjoint is not self and adjoint.sizes.min() < _TINY_COLUMN * adjoint.sizes.max()
        )
        is_grounded = (sums > 8 * rounding * np.maximum(sizes, np.median(sizes))).any()
        return not (has_tiny_columns or is_grounded)

    def _equal_rows(self, adjoint: "_Trial") -> tuple[int, int] | None:
        """Return two equal rows, if any: random products suggest a pair, which is then compared."""
        first, second = self.images[:2].real
        tolerance = 1e3 * self.operator.precision
        ordered = np.sort(first)
        ties = np.flatnonzero(np.diff(ordered) <= tolerance * abs(ordered[1:]))
        if not len(ties):
            return None
        order = np.argsort(first)
        left, right = second[order[ties]], second[order[ties + 1]]
        gaps = abs(left - right) / (abs(left) + abs(right) + 1e-300)
        if gaps.min() > tolerance:
            return None
        i, j = sorted(order[ties[gaps.argmin()] + np.arange(2)].tolist())
        units = np.zeros((2, len(first)))
        units[0, i] = units[1, j] = 1.0
        one, other = adjoint._multiply(units)
        return (i, j) if np.allclose(one, other, rtol=2 * self.operator.precision, atol=0) else None


def _with_noise(request: Request, operator: Operator, noise: float) -> Request:
    # Noise below this level is only the rounding of the test itself.
    measured = noise if noise > 16 * operator.precision else 0.0
    precision = max(request.precision, operator.precision, measured)
    return replace(request, precision=precision, product_precision=precision)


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
    diagonal = operator.diagonal()
    if diagonal is not None:
        require_finite(diagonal, "the diagonal of the operator")
        diagonal = diagonal.real + shift
    # Scaled to a unit diagonal, a few huge entries cannot hide asymmetry in the rest.
    positive = diagonal if diagonal is not None and diagonal.min() > 0 else None
    uneven = (
        not at_zero and positive is not None and positive.max() > _UNEVEN_DIAGONAL * positive.min()
    )
    scale = positive**-0.5 if positive is not None and uneven else None
    trial = _Trial(operator, request, False, scale, shift)
    trial.require_linear()
    asymmetry = trial.mismatch(trial)
    if asymmetry > trial.asymmetry_limit():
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
        trial.require_nonsingular(trial, None if at_zero else positive)
    except SingularError:
        if not at_zero:
            raise
        at_zero()
    if not at_zero and diagonal is not None and positive is None:
        raise indefinite(f"diagonal entry {diagonal.argmin()} is zero")
    if (nugget := operator.nugget()) is not None and diagonal is not None:
        request = replace(request, is_regular=nugget.min() + shift > EPS * abs(diagonal).sum())
    return _with_noise(request, operator, max(trial.noise(), asymmetry / 4))


def check_general(operator: Operator, request: Request) -> tuple[Request, float]:
    """Refuse what has no true adjoint, and spot null vectors. Also return the operator's scale."""
    forward = _Trial(operator, request, adjoint=False)
    forward.require_linear()
    backward = _Trial(operator, request, adjoint=True)
    backward.require_linear()
    mismatch = forward.mismatch(backward)
    if mismatch > max(forward.asymmetry_limit(), backward.asymmetry_limit()):
        raise ValueError(
            f"The operator's rmatvec is not the adjoint of its matvec: they differ by about "
            f"{mismatch:.0e} of their size. It must multiply by the conjugate transpose."
        )
    forward.require_nonsingular(backward)
    backward.require_nonsingular(forward)
    noise = max(forward.noise(), backward.noise(), mismatch / 4)
    return _with_noise(request, operator, noise), forward.norm / operator.shape[0] ** 0.5


def check_preconditioned(operator: Operator, request: Request, trusted: bool) -> Request:
    """Measure the noise that a preconditioner amplifies; check its adjoint unless `trusted`."""
    trial = _Trial(operator, request, adjoint=False)
    if not trusted and (
        trial.noise() > _BROKEN_PRECONDITIONER or trial.mismatch(trial) > trial.asymmetry_limit()
    ):
        raise ValueError(
            "The preconditioner's inverse_factor must be linear, and its rmatvec must be the "
            "adjoint of its matvec."
        )
    return replace(request, precision=max(request.precision, operator.precision, 4 * trial.noise()))


def check_linear(operator: Operator, request: Request) -> float:
    """Refuse an operator of the user's that is not linear. Return the noise in its products."""
    if not operator.opaque:
        return operator.precision
    (trial := _Trial(operator, request, adjoint=False)).require_linear()
    return _with_noise(request, operator, trial.noise()).precision
