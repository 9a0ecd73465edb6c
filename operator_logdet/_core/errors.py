"""The library's exceptions and its warning."""

import numpy as np


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """The matrix is indefinite, negative definite, or singular to working precision."""

    __module__ = "operator_logdet"


class ConvergenceWarning(UserWarning):
    """The tolerance was not met. The estimate's interval still holds, and is wider than asked."""

    __module__ = "operator_logdet"


class SingularError(NotPositiveDefiniteError):
    """The matrix has a null vector, for the reason given. `logabsdet` answers minus infinity."""

    def __str__(self) -> str:
        return (
            f"The matrix is singular, so it is not positive definite: {self.args[0]}. "
            "Add a small multiple of the identity (noise, jitter or a higher shift). For the "
            "product of the nonzero eigenvalues, pass a basis of the null space as nullspace=."
        )


class NearlySingularError(SingularError):
    """The entries that were recovered are singular, and the operator is within rounding of them."""


class UnsolvableError(np.linalg.LinAlgError):
    """The log-determinant is known, but the solves that were asked for cannot be done."""


class NoFactorError(ValueError):
    """A factorization or a preconditioner was asked for that this operator does not allow."""


class NotHermitianError(ValueError):
    """The matrix differs from its conjugate transpose by more than rounding."""


class OutOfMatvecsError(Exception):
    """The budget cannot pay for the next piece of work."""


class TooCoarseError(Exception):
    """The error of a fast approximate product takes too great a share of the tolerance.

    The exception's argument is that share.
    """


def indefinite(reason: str) -> NotPositiveDefiniteError:
    """Return the error for a matrix with a negative eigenvalue."""
    return NotPositiveDefiniteError(
        f"The matrix is not positive definite: {reason}. If it is negative definite, pass -A; "
        "if it is indefinite, logabsdet gives log|det A|; if it should be positive definite, "
        "add a small multiple of the identity (for a curve, raise the lowest shift)."
    )
