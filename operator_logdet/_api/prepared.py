"""What `prepare` returns."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from operator_adapters import Array, memory

from .._core import (
    ConvergenceWarning,
    Estimate,
    EstimateArray,
    OutOfMatvecsError,
    estimates_from_arrays,
    require_count,
)
from .._fitting import DRAW_ACCURACY, ZERO, Diagonal, samples_for
from .._problem import blaming
from .data import read_data, right_side
from .gradient import adapt_derivatives, slopes_of
from .kept_matrix import KeptMatrix
from .keywords import Seed, open_request, require_positive, warned
from .likelihood import Likelihood, evaluated
from .prediction import prediction


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


class Prepared:
    """A matrix with its log-determinant and the factor that gave it. Only `prepare` makes one.

    It is never changed by its methods. It is not meant to be pickled; its `logdet` is.

    Attributes
    ----------
    logdet : Estimate
        The log-determinant; with ``hermitian=False``, ``log|det A|``.
    shape : tuple of int
        That of the matrix.
    """

    __module__ = "operator_logdet"

    logdet: Estimate
    shape: tuple[int, int]

    def __init__(self, kept: KeptMatrix) -> None:
        self._kept, self.logdet, self.shape = kept, kept.logdet, (kept.size, kept.size)

    def solve(self, b: ArrayLike, *, rtol: float = 1e-8) -> Array:
        """Return x with ``A @ x = b``.

        It uses the exact factor, or conjugate gradients with the preconditioner that the value
        used. The columns of a block share each product.

        Parameters
        ----------
        b : array_like, sparse matrix or operator, shape (n,) or (n, k)
            A vector, or a block of them. With a `nullspace`, its part in that space is ignored.
        rtol : float, optional
            The norm allowed for each column of ``b - A @ x``, relative to that of `b`.

        Returns
        -------
        numpy.ndarray
            The solution, of the shape of `b`; with a `nullspace`, that of least norm.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the matrix is singular.
        ValueError
            If it has been changed in place.

        Warns
        -----
        ConvergenceWarning
            If the budget or rounding leaves a larger residual.
        """
        require_positive(rtol, "rtol")
        kept = self._kept
        with open_request(kept.settings.unwatched()) as request:
            right, budget = right_side(b, kept.size), request.budget
            if not right.size:
                return np.zeros(right.shape, np.result_type(right, float))
            block = right.reshape(len(right), -1)
            size = np.result_type(block, kept.operator.dtype).itemsize * block.size
            memory.require(size, "The solution", "Solve for fewer columns at a time.")
            budget.allow(budget.limit * block.shape[1])
            try:
                solved, residuals = kept.solve(block, rtol, request)
                is_spent = budget.left < 0.01 * budget.limit + 4 * block.shape[1]
            except OutOfMatvecsError:
                solved, residuals, is_spent = np.zeros(block.shape), np.ones(1), True
        if not residuals.max() <= rtol:
            cause = "Raise max_matvecs" if is_spent else "Rounding allows no better. Loosen rtol"
            _warn(
                f"The solve fell short: the relative residual is {residuals.max():.1e}, and rtol "
                f"is {rtol:g}. {cause}, or regularize or precondition the matrix."
            )
        return solved.reshape(right.shape)

    def gradient(
        self, derivatives: Iterable[Any], *, rtol: float | None = None, atol: float | None = None
    ) -> list[Estimate]:
        """Return the derivative ``tr(inv(A) @ dA)`` of the log-determinant for each `dA`.

        On an exact sparse factor, sparse derivatives cost a few factorizations. Otherwise the
        value's probes are used again, and the result is the slope of the values that `update`
        gives, as a line search needs. Where it cannot be, its ``method`` says so.

        Parameters
        ----------
        derivatives : sequence of operators, sparse matrices or arrays
            The derivatives of `A` by its parameters, such as ``KernelOperator.derivatives()``.
        rtol, atol : float, optional
            Go on until each ``error <= max(atol, rtol * abs(value))``, by more probes or, under
            ``method="auto"``, by a factorization. With neither, take the error that comes.

        Returns
        -------
        list of Estimate
            The real part of each trace, with its own interval.

        Raises
        ------
        ValueError, TypeError
            If a derivative is not a linear map of A's shape. The message has its index. Also if
            the matrix has been changed in place.
        numpy.linalg.LinAlgError
            If the matrix is singular.

        Warns
        -----
        ConvergenceWarning
            If a tolerance is out of reach. The intervals still hold.
        """
        kept = self._kept
        with open_request(kept.settings.unwatched(rtol=rtol, atol=atol)) as request:
            adapted = adapt_derivatives(derivatives, self.shape, request, kept.nullspace)
            slopes = slopes_of(kept.solving_route, adapted, request, kept.nullspace)
        if missed := [index for index, slope in enumerate(slopes) if not slope.converged]:
            slope = slopes[index := missed[0]]
            _warn(f"The tolerance was not met for derivatives[{index}]: {slope!r}. {slope._advice}")
        return slopes

    def log_likelihood(
        self,
        y: ArrayLike,
        derivatives: Iterable[Any] = (),
        *,
        X: ArrayLike | None = None,
        reml: bool = False,
    ) -> Likelihood:
        """Return the log-likelihood of ``y ~ N(X @ beta, A)``, its gradient and its information.

        Prepare at ``atol=1`` to compare models. To fit one, call `maximize_likelihood`.

        Parameters
        ----------
        y : array_like, shape (n,) or (n, k)
            The real data. Columns are independent draws, each with a `beta` of its own. With a
            `nullspace`, their part in that space is ignored, and the density is that on the rest.
        derivatives : sequence of operators, sparse matrices or arrays, optional
            The real, symmetric derivatives of `A` by its parameters, such as
            ``KernelOperator.derivatives()``. Multiply each by its parameter to work in logarithms.
        X : array_like, shape (n, q) or (n,), optional
            The independent columns of a linear trend, on any scale. No intercept is added. The
            likelihood is taken at the best `beta`. Without `X`, the mean is zero.
        reml : bool, optional
            True for the restricted likelihood, which allows for the estimation of `beta`. As in
            lme4, that adds ``(q * log(2 * pi) - logdet(X.T @ inv(A) @ X)) / 2``, so it compares
            only models with the same `X`.

        Returns
        -------
        Likelihood
            It has ``value``, ``gradient``, ``information``, ``beta`` and ``beta_covariance``.

        Raises
        ------
        ValueError, TypeError
            If `y` or `X` has the wrong shape or is not finite and real, if the columns of `X` are
            dependent, if the matrix is complex or was prepared with ``hermitian=False``, and as in
            `gradient`.

        Warns
        -----
        ConvergenceWarning
            If the value misses the tolerance, or the budget leaves a derivative unbounded.

        Examples
        --------
        >>> import numpy as np
        >>> from operator_logdet import prepare
        >>> fit = prepare(2 * np.eye(3)).log_likelihood([1, 2, 3], [np.eye(3)])
        >>> round(fit.value, 4), round(fit.gradient[0], 4), fit.information.round(4)
        (-7.2965, 1.0, array([[0.875]]))
        """
        kept = self._kept
        kept.require_covariance("log_likelihood")
        data = read_data(y, X, reml, kept.size, kept.nullspace)
        with open_request(kept.settings.unwatched()) as request:
            adapted = adapt_derivatives(derivatives, self.shape, request, None)
        fit = evaluated(kept, data, adapted)
        if not fit.value.converged:
            warned(fit.value)
        elif not fit.gradient.converged.all():
            warned(fit.gradient[fit.gradient.converged.argmin()])
        return fit

    def predict(
        self,
        y: ArrayLike,
        cross: Any,
        prior: ArrayLike,
        *,
        X: ArrayLike | None = None,
        X_new: ArrayLike | None = None,
        rtol: float = 0.05,
    ) -> tuple[EstimateArray, EstimateArray]:
        """Return the means and the variances of m new values, given ``y ~ N(X @ beta, A)``.

        This is kriging. If `cross` comes from `KernelOperator.cross`, or is a sum of such, many
        new points take hardly longer than a few. Any other takes a solve for each variance.

        Parameters
        ----------
        y, X : array_like
            The data and their trend, as in `log_likelihood`.
        cross : operator, sparse matrix or array_like, shape (m, n)
            The covariance of the new values with `y`. An operator needs its adjoint too.
        prior : float or array_like, shape (m,)
            Their variances before the data. Add the noise to predict new observations.
        X_new : array_like, shape (m, q), optional
            The trend's columns for the new values. It is required if there is an `X`.
        rtol : float, optional
            The error allowed in each variance, relative to that variance; and in each mean,
            relative to its standard deviation. The means are usually far more accurate.

        Returns
        -------
        mean : EstimateArray, shape (m,) or (m, k)
            It has a column for each of `y`'s, if that has two dimensions.
        variance : EstimateArray, shape (m,)
            It includes the uncertainty of `beta`, and none is negative. The intervals of both
            arrays cover the error of computing them, and not the spread of the new values.

        Raises
        ------
        ValueError, TypeError
            If a shape is wrong, if the data explain more than a `prior` variance, and as in
            `log_likelihood`.

        Warns
        -----
        ConvergenceWarning
            If the budget or rounding leaves some entry a larger error. The intervals still hold.

        Examples
        --------
        >>> from operator_logdet import KernelOperator, prepare
        >>> K = KernelOperator([0, 1, 2], "matern32", noise=0.1)
        >>> mean, variance = prepare(K).predict([1, 2, 0], K.cross([1, 9]), 1.0)
        >>> mean.round(2).tolist(), variance.round(2).tolist()
        ([1.78, -0.0], [0.09, 1.0])
        """
        return prediction(self._kept, y, cross, prior, X, X_new, rtol)

    def inverse_diagonal(self, rtol: float = 0.05) -> EstimateArray:
        """Return the diagonal of ``inv(A)``: the variances, if `A` is a precision matrix.

        An exact factor gives them exactly, by selected inversion if it is sparse. Otherwise they
        are sampled, or under ``method="auto"`` a factorization is made if that is cheaper.

        Parameters
        ----------
        rtol : float, optional
            The error allowed in every entry, relative to that entry. The work grows as its inverse
            square, unless the correlations are short.

        Returns
        -------
        EstimateArray, shape (n,)
            None is negative, and each has its own interval. With a `nullspace` they are those of
            the pseudo-inverse.

        Raises
        ------
        ValueError
            If the matrix was prepared with ``hermitian=False``, or has been changed in place.

        Warns
        -----
        ConvergenceWarning
            If the budget or rounding leaves some entry a larger error. The intervals still hold.

        Examples
        --------
        >>> from operator_logdet import prepare
        >>> prepare([[2, 1], [1, 3]]).inverse_diagonal().round(4).tolist()
        [0.6, 0.4]
        """
        require_positive(rtol, "rtol")
        kept, scale = self._kept, 1.0
        kept.require_definite("inverse_diagonal")
        unbounded = np.full(kept.size, np.inf)
        found = Diagonal(np.full(kept.size, np.nan), unbounded, unbounded, "none")
        with (
            open_request(kept.settings.unwatched(rtol=rtol, atol=None)) as request,
            suppress(OutOfMatvecsError),
            blaming(kept.nullspace),
        ):
            if kept.size:
                route = kept.system(request, samples_for(rtol)).route
                found, scale = route.inverse_diagonal(kept.nullspace, request), route.scale
        values, below, above, method = found
        low, high = np.fmax(values - below, 0.0), np.fmin(values + above, np.inf)
        is_met = found.relative_errors <= rtol
        if kept.nullspace is not None:
            # An unknown whose unit vector lies in the null space has a variance of zero, which can
            # meet no relative tolerance.
            is_met |= (low == 0) & (high <= ZERO * values.max(initial=0.0))
        if not is_met.all():
            worst = found.relative_errors[~is_met].max()
            _warn(
                f"The tolerance was not met for {np.count_nonzero(~is_met):,} of the entries, by "
                f"{method}: the worst has a relative error of {worst:.2g}. "
                "Loosen rtol, or raise max_matvecs if they were sampled, or regularize the matrix."
            )
        bars = low / scale, high / scale, is_met, request.budget.matvecs, method
        return estimates_from_arrays(request.budget.report(), values / scale, *bars)

    def sample(self, size: int, inverse: bool = False, rng: Seed = None) -> Array:
        """Return independent draws from ``N(0, A)``, or from ``N(0, inv(A))``.

        They come from the exact factor, or else from the preconditioner and a Lanczos square root
        of what it misses. Every linear function of such a draw is within 0.01 of its standard
        deviation of an exact draw's.

        Parameters
        ----------
        size : int
            The number of draws.
        inverse : bool, optional
            True if `A` is the precision. With a `nullspace`, the covariance is then the
            pseudo-inverse.
        rng : int or numpy.random.Generator, optional
            The seed. It is independent of the one that `prepare` was given.

        Returns
        -------
        numpy.ndarray, shape (size, n)
            A draw in each row. They are circular complex ones if `A` is complex.

        Raises
        ------
        ValueError
            If the matrix was prepared with ``hermitian=False``, or has been changed in place, or if
            ``max_matvecs``, which applies to each draw, is too small for any.

        Warns
        -----
        ConvergenceWarning
            If the budget leaves the draws less accurate.

        Examples
        --------
        >>> import numpy as np
        >>> from operator_logdet import prepare
        >>> draws = prepare([[2, 1], [1, 2]]).sample(100_000, rng=0)
        >>> np.cov(draws.T).round(1).tolist()
        [[2.0, 1.0], [1.0, 2.0]]
        """
        count = size if isinstance(size, Integral) and size == 0 else require_count(size, "size")
        if not isinstance(inverse, bool | np.bool_):
            raise TypeError(f"inverse must be True or False, not {inverse!r}.")
        kept = self._kept
        kept.require_definite("sample")
        length, dtype = kept.size, kept.operator.dtype
        with open_request(kept.settings.unwatched(rng=rng)) as request:
            memory.require(count * length * dtype.itemsize, "This sample", "Draw fewer at a time.")
            if not (count and length):
                return np.zeros((count, length), dtype)
            request.budget.limit *= count
            try:
                with blaming(kept.nullspace):
                    draws, error = kept.system(request, count).draws(count, inverse)
            except OutOfMatvecsError:
                raise ValueError("max_matvecs is too small for a draw. Raise it.") from None
        if error > DRAW_ACCURACY:
            _warn(
                f"The draws fell short: they may be off by {error:.2g} standard deviations. Raise "
                "max_matvecs, or regularize or precondition the matrix."
            )
        return draws

    def update(self, A: Any) -> "Prepared":
        """Return a `Prepared` for new values on the same pattern or points, with the same keywords.

        It keeps the ordering, the neighbours, the classes and the signs, so the value is a smooth
        function of the parameters. If those would miss the tolerance, it plans anew, and the
        value may then jump by up to its error. Another pattern is allowed, and costs a new plan.

        Parameters
        ----------
        A : operator, sparse matrix or array_like
            The new matrix. It may be the old one, changed in place.

        Returns
        -------
        Prepared
            A new object. This one stays as it is.

        Raises
        ------
        ValueError
            If `A` has another shape, and as in `prepare`.
        """
        warned((kept := self._kept.updated(A)).logdet)
        return Prepared(kept)

    def __repr__(self) -> str:
        return f"Prepared(shape={self.shape}, logdet={self.logdet!r})"
