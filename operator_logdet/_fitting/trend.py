"""A linear trend ``X @ beta`` in the data, estimated by generalized least squares.

The columns of X may be nearly parallel, as raw map coordinates are, and the mean of y may dwarf its
spread. So whatever is solved for is an orthonormal basis of X, and the part of y outside it.
"""

from typing import NamedTuple

import numpy as np

from operator_adapters import EPS, Array, safe_norm

#: Rounding in Householder's QR moves each column by at most this share of its norm.
_ROUNDING = 8 * EPS


class Regression(NamedTuple):
    """The estimate of a trend, under one covariance A."""

    #: What each of the mixed columns takes from the basis.
    mix: Array
    #: A column of coefficients for each draw. Each has the covariance ``root @ root.T``.
    beta: Array
    root: Array
    #: That of ``X.T @ inv(A) @ X``.
    logdet: float
    #: For each of the mixed columns, the norm of the error that rounding has left in it.
    rounding: Array

    def mixed(self, block: Array) -> Array:
        """Turn `Data.columns` into the residuals ``y - X @ beta`` and the whitened ``X @ root``.

        This is linear, so it applies to their image under any matrix too.
        """
        if not (terms := len(self.mix)):
            return block
        mixed = block[:, -terms:] @ self.mix
        mixed[:, :-terms] += block[:, :-terms]
        return mixed


class Data:
    """A draw `y`, or independent ones in columns, and the matrix `X` of their trend, if any.

    The likelihood is the restricted one if `reml` is true.
    """

    def __init__(self, y: Array, X: Array | None = None, reml: bool = False) -> None:
        self.has_trend, self._is_flat = X is not None, y.ndim == 1
        y, X = y[:, None] if self._is_flat else y, np.empty((len(y), 0)) if X is None else X
        self.draws, self.terms, self.reml = y.shape[1], X.shape[1], reml
        basis, self.triangle = np.linalg.qr(X)
        self._ordinary = basis.T @ y
        self._norms = safe_norm(np.c_[y, X], axis=0) if self.terms else np.zeros(self.draws)
        #: The residuals of ordinary least squares, and then the basis.
        self.columns = np.c_[y - basis @ self._ordinary, basis]

    @property
    def is_all_trend(self) -> bool:
        """Whether nothing but rounding is left of y beside the trend, or y is zero."""
        left = safe_norm(self.columns[:, : self.draws], axis=0)
        return bool((left <= 8 * _ROUNDING * self._norms[: self.draws]).all())

    def like_y(self, block: Array) -> Array:
        """Return a block with a column for each draw, as a vector if y is one."""
        return block[:, 0] if self._is_flat else block

    def regression(self, gram: Array) -> Regression:
        """Return the estimate, given ``basis.T @ inv(A) @ columns``."""
        draws = self.draws
        whitening = np.linalg.inv(np.linalg.cholesky(gram[:, draws:], upper=True))
        change = whitening @ (whitening.T @ gram[:, :draws])
        beta = np.linalg.solve(self.triangle, self._ordinary + change)
        root = np.linalg.solve(self.triangle, whitening)
        sizes = self._norms[draws:] @ abs(np.c_[beta, root])
        sizes[:draws] += self._norms[:draws]
        logdet = -2 * float(np.log(abs(root.diagonal())).sum())
        return Regression(np.c_[-change, whitening], beta, root, logdet, _ROUNDING * sizes)

    @property
    def counts(self) -> Array:
        """How often the form of each mixed column counts in the likelihood's gradient.

        The derivative of REML's ``logdet(X.T @ inv(A) @ X)`` is that of the whitened ones' forms.
        """
        return np.r_[np.ones(self.draws), np.full(self.terms, self.draws * self.reml)]
