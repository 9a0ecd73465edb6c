"""What `prepare` returns."""

import copy
import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from operator_adapters import Array, Multiple, Operator, memory, require_finite

from .._core import (
    Bracket,
    ConvergenceWarning,
    Estimate,
    EstimateArray,
    Need,
    OutOfMatvecsError,
    Request,
    Route,
    UnsolvableError,
    Witness,
    adapt,
    require_count,
    unknown,
)
from .._fitting import (
    DRAW_ACCURACY,
    Diagonal,
    Evaluation,
    KeptRoute,
    Terms,
    draw,
    residual_operator,
    solve,
)
from .._problem import Nullspace, blaming
from .call import plan_call
from .gradient import adapt_derivatives, slopes_of
from .keywords import Seed, Settings, open_request, require_real, warned, with_history
from .likelihood import Likelihood, assembled, read_data
from .variances import reported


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

    def __init__(
        self, A: Any, settings: Settings, need: Need, hermitian: bool = True, basis: Any = None
    ) -> None:
        self._settings, self._need, self._hermitian = settings, need, hermitian
        self._route: KeptRoute | None = None
        with open_request(settings) as request:
            operator = adapt(A, request)
            self.shape, self._nullspace = operator.shape, Nullspace.of(basis, operator.shape[0])
            self._estimate(operator, request)

    def _estimate(self, operator: Operator, request: Request) -> None:
        """Take `operator` in place of the last one, and repeat that one's route if it serves."""
        self._operator, before = operator, self._route
        #: A route that is planned only once it is needed, if the value has left none.
        self._second_route: KeptRoute | None = None
        self._residual_operators: dict[float, Operator] = {}
        self._witness: Witness | None = None
        with suppress(OutOfMatvecsError):
            self._witness = Witness(operator, request)
        arguments = self._settings, self._hermitian, self._nullspace, before
        value, self._route = plan_call(operator, replace(request, need=self._need), *arguments)
        self.logdet = with_history(value, request)

    def _updated(self, A: Any) -> Self:
        new = copy.copy(self)
        with open_request(self._settings) as request:
            if (operator := adapt(A, request)).shape != self.shape:
                raise ValueError(
                    f"update needs a matrix of the same shape, {self.shape}, not {operator.shape}. "
                    "Call prepare for a new problem."
                )
            new._estimate(operator, request)
        return new

    def _solving_route(self, later: Request) -> KeptRoute:
        """Return the value's route. If that cannot solve, plan one within the `later` budget."""
        route = self._route or self._second_route
        precision = (route.problem.request if route else self._operator).precision
        if self._witness and not self._witness.still_holds(later, precision):
            raise ValueError(
                "The matrix was changed in place after it was prepared. Call update with it, and "
                "use the result; or prepare a copy."
            )
        if self.logdet == -math.inf:
            raise UnsolvableError(f"The matrix is {self.logdet.method}.")
        if route is None:
            route = self._second_route = self._plan_to_solve(later)
        if route.choices.preconditioner:
            route.choices.preconditioner.inverse_factor.refresh()
        return route

    def _plan_to_solve(self, later: Request) -> KeptRoute:
        method = self._settings.method
        method = method if isinstance(method, Route) else Route.ITERATIVE
        loose = self._settings.unwatched(rtol=None, atol=None, spectrum=None, method=method)
        with open_request(loose) as request, later.budget.portion(2):
            need = self._need._replace(must_solve=True)
            request = replace(request, budget=later.budget, need=need)
            value, route = plan_call(
                self._operator, request, loose, self._hermitian, self._nullspace
            )
        if (route is None and value._is_exact) or value == -math.inf:
            raise UnsolvableError("The matrix is too ill-conditioned to be factorized.")
        if route is None:
            raise OutOfMatvecsError
        return route

    def _solve(self, block: Array, rtol: float, request: Request) -> tuple[Array, Array]:
        route = self._solving_route(request)
        if self._nullspace:
            # The route's own operator is grounded or lifted, and has another residual.
            operator: Operator = Multiple(self._nullspace.outside(self._operator), 1 / route.scale)
        else:
            operator = self._residual_operators.get(rtol) or residual_operator(route, request, rtol)
            self._residual_operators = {rtol: operator}
        with blaming(self._nullspace):
            return solve(route, operator, block, rtol, request)

    def solve(self, b: ArrayLike, *, rtol: float = 1e-8) -> Array:
        """Return x with ``A @ x = b``.

        It uses the exact factor, or conjugate gradients with the preconditioner that the value
        used. The columns of a block share each product.

        Parameters
        ----------
        b : array_like, shape (n,) or (n, k)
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
        if not require_real(rtol, "rtol") > 0:
            raise ValueError(f"rtol must be positive, not {rtol!r}.")
        right = np.asarray(b.toarray() if hasattr(b, "toarray") else b)
        if right.dtype.kind not in "biufc":
            raise TypeError(f"b must hold real or complex numbers, not {right.dtype}.")
        if right.ndim not in (1, 2) or len(right) != self.shape[0]:
            size = self.shape[0]
            raise ValueError(f"b must have shape ({size},) or ({size}, k), not {right.shape}.")
        require_finite(right, "b")
        if not right.size:
            return np.zeros(right.shape, np.result_type(right, float))
        block = right.reshape(len(right), -1)
        project = self._nullspace.project if self._nullspace else np.asarray
        with open_request(self._settings.unwatched()) as request:
            request.budget.allow(request.budget.limit * block.shape[1])
            try:
                solution, residuals = self._solve(project(block), rtol, request)
                is_spent = request.budget.left < 0.01 * request.budget.limit + 4 * block.shape[1]
            except OutOfMatvecsError:
                solution, residuals, is_spent = np.zeros(block.shape), np.ones(1), True
        if not residuals.max() <= rtol:
            cause = "Raise max_matvecs" if is_spent else "Rounding allows no better. Loosen rtol"
            warnings.warn(
                f"The solve fell short: the relative residual is {residuals.max():.1e}, and rtol "
                f"is {rtol:g}. {cause}, or regularize or precondition the matrix.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return project(solution).reshape(right.shape)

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
        with open_request(self._settings.unwatched(rtol=rtol, atol=atol)) as request:
            adapted = adapt_derivatives(derivatives, self.shape, request, self._nullspace)
            find_route = partial(self._solving_route, request)
            slopes = slopes_of(find_route, adapted, request, self._nullspace)
        if missed := [index for index, slope in enumerate(slopes) if not slope.converged]:
            slope = slopes[index := missed[0]]
            warnings.warn(
                f"The tolerance was not met for derivatives[{index}]: {slope!r}. {slope._advice}",
                ConvergenceWarning,
                stacklevel=2,
            )
        return slopes

    def log_likelihood(self, y: ArrayLike, derivatives: Iterable[Any] = ()) -> Likelihood:
        """Return the log-likelihood of ``y ~ N(0, A)``, its gradient and its average information.

        A Newton step is ``solve(fit.information, fit.gradient)``. It needs no accurate value, so
        prepare at a loose tolerance while fitting, and at ``atol=1`` to compare models.

        Parameters
        ----------
        y : array_like, shape (n,) or (n, k)
            The real data, less their mean. Columns are independent draws. With a `nullspace`, their
            part in that space is ignored, and the density is the one on the rest.
        derivatives : sequence of operators, sparse matrices or arrays, optional
            The real, symmetric derivatives of `A` by its parameters, such as
            ``KernelOperator.derivatives()``. Multiply each by its parameter to work in logarithms.

        Returns
        -------
        Likelihood
            It has ``value``, ``gradient`` and ``information``.

        Raises
        ------
        ValueError, TypeError
            If `y` has the wrong shape or is not finite and real, if the matrix is complex or was
            prepared with ``hermitian=False``, and as in `gradient`.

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
        if not self._hermitian or self._operator.dtype.kind == "c":
            raise ValueError(
                "log_likelihood needs a covariance: a real matrix, prepared with hermitian=True."
            )
        data, nullspace = read_data(y, self.shape[0]), self._nullspace
        with open_request(self._settings.unwatched()) as request:
            request.budget.allow(request.budget.limit * data.shape[1])
            adapted = adapt_derivatives(derivatives, self.shape, request, nullspace)
            if complex_ones := [i for i, each in enumerate(adapted) if each.dtype.kind == "c"]:
                raise ValueError(f"derivatives[{complex_ones[0]}] is complex, but A is real.")
            terms = self._likelihood_terms(data, adapted, request)
            rank = self.shape[0] - (nullspace.basis.shape[1] if nullspace else 0)
            fit = assembled(terms, self.logdet, data.shape[1], rank, request)
        if not fit.value.converged:
            warned(fit.value)
        elif not fit.gradient.converged.all():
            warned(fit.gradient[fit.gradient.converged.argmin()])
        return fit

    def _likelihood_terms(
        self, data: Array, derivatives: tuple[Operator, ...], request: Request
    ) -> Terms:
        count, draws = len(derivatives), data.shape[1]
        if not len(data):
            traces = slopes_of(lambda: None, derivatives, request, None)
            return Terms(Bracket(0.0), [Bracket(0.0)] * count, traces, np.zeros((count, count)))
        allowed = max(request.target(draws * (abs(self.logdet) + len(data))), self.logdet.error)
        untargeted = replace(request, rtol=None, atol=None, low=None, high=None)
        with suppress(OutOfMatvecsError), blaming(self._nullspace):
            route = self._solving_route(request)
            evaluation = Evaluation(route, self._operator, self._nullspace, untargeted)
            return evaluation.terms(data, derivatives, self.logdet, allowed)
        nothing, information = (
            Bracket(math.nan, math.inf, math.inf),
            np.full((count, count), np.nan),
        )
        return Terms(nothing, [nothing] * count, [unknown(request)] * count, information)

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
        if not require_real(rtol, "rtol") > 0:
            raise ValueError(f"rtol must be positive, not {rtol!r}.")
        self._require_definite("inverse_diagonal")
        size, scale = self.shape[0], 1.0
        unbounded = np.full(size, np.inf)
        found = Diagonal(np.full(size, np.nan), unbounded, unbounded, "none")
        with (
            open_request(self._settings.unwatched(rtol=rtol, atol=None)) as request,
            suppress(OutOfMatvecsError),
            blaming(self._nullspace),
        ):
            if size:
                route = self._solving_route(request)
                found, scale = route.inverse_diagonal(self._nullspace, request), route.scale
        return reported(found, scale, rtol, request.budget.matvecs)

    def _require_definite(self, name: str) -> None:
        if not self._hermitian:
            raise ValueError(
                f"{name} needs a positive definite matrix, prepared with hermitian=True."
            )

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
        self._require_definite("sample")
        length, dtype = self.shape[0], self._operator.dtype
        memory.require(count * length * dtype.itemsize, "This sample", "Draw fewer at a time.")
        with open_request(self._settings.unwatched(rng=rng)) as request:
            if not (count and length):
                return np.zeros((count, length), dtype)
            request.budget.limit *= count
            try:
                with blaming(self._nullspace):
                    arguments = self._solving_route(request), self._operator, self._nullspace
                    draws, error = draw(*arguments, count, bool(inverse), request)
            except OutOfMatvecsError:
                raise ValueError("max_matvecs is too small for a draw. Raise it.") from None
        if error > DRAW_ACCURACY:
            warnings.warn(
                f"The draws fell short: they may be off by {error:.2g} standard deviations. Raise "
                "max_matvecs, or regularize or precondition the matrix.",
                ConvergenceWarning,
                stacklevel=2,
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
        warned((new := self._updated(A)).logdet)
        return new

    def __repr__(self) -> str:
        return f"Prepared(shape={self.shape}, logdet={self.logdet!r})"
