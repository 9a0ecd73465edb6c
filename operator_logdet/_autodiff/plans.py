"""The plans that calls on the same matrix share, and what is read from one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, as_operator

from .._api import Prepared, finish, open_request
from .._core import Estimate, OutOfMatvecsError, Request
from .._fitting import inverse_entries, inverse_pairs
from .arguments import Options
from .matrices import Entries, Matrix, Products, witness_of

#: The plans that are kept. A likelihood often has two matrices, a prior's and a posterior's.
_KEPT_PLANS = 2
#: The default residual of a solve, and that for products in single precision.
_RESIDUAL, _SINGLE_RESIDUAL = 1e-8, 1e-4


def _preconditioner_witness(given: Any) -> tuple[Any, ...]:
    """Return what tells the present state of the user's preconditioner from any other."""
    if not (hasattr(given, "inverse_factor") and hasattr(given, "logdet")):
        return ()
    factor = as_operator(given.inverse_factor)
    image = factor.multiply(np.random.default_rng(2).standard_normal((factor.shape[1], 1)))
    return np.array(image), np.array(given.logdet), np.array(getattr(given, "norm", None))


class _Key(NamedTuple):
    """All that a plan depends on."""

    options: Options
    is_stored: bool
    matrix: tuple[Array, ...]
    preconditioner: tuple[Array, ...]

    @staticmethod
    def of(matrix: Matrix, options: Options) -> "_Key":
        preconditioner = _preconditioner_witness(options.preconditioner)
        return _Key(options, not isinstance(matrix, Products), witness_of(matrix), preconditioner)

    def matches(self, other: "_Key") -> bool:
        ours, theirs = self.matrix + self.preconditioner, other.matrix + other.preconditioner
        return (
            self.options.matches(other.options)
            and self.is_stored == other.is_stored
            and [each.dtype for each in ours] == [each.dtype for each in theirs]
            and all(map(np.array_equal, ours, theirs))
        )


class SharedPlan(Prepared):
    """A `Prepared` that owns its entries, and warns of its value only when that is asked for."""

    def __init__(self, matrix: Matrix, key: _Key) -> None:
        self.key = key._replace(matrix=tuple(map(np.array, key.matrix)))
        self.lock = threading.RLock()
        #: The matrix as it was given, but with entries that no later change to it can reach.
        self.matrix: Matrix = self.key.matrix[0]
        self.source: Any = self.matrix
        if isinstance(matrix, Products):
            self.matrix = self.source = Products(matrix.multiply, matrix.shape[0], matrix.dtype)
        elif isinstance(matrix, Entries):
            values, rows, columns, _ = self.key.matrix
            self.matrix = Entries(values, rows, columns, matrix.size)
            self.source = sp.csr_array((values, (rows, columns)), (matrix.size, matrix.size))
        settings, method, preconditioner, _ = key.options
        super().__init__(self.source, settings, True, method, preconditioner, None)

    def _finish(self, value: Estimate, request: Request, stacklevel: int) -> Estimate:
        advice, request.monitor.advice = request.monitor.advice, ""
        result = finish(value, request)
        request.monitor.advice, self._unfinished = advice, (value, request)
        return result

    @property
    def was_stopped(self) -> bool:
        """Whether the user's callback cut the planning short, as it may not do another time."""
        return self._unfinished[1].monitor.stopped

    def value(self) -> float:
        """Return the log-determinant, with a warning if it missed the tolerance."""
        return float(finish(*self._unfinished, stacklevel=3))

    def solution(self, b: Array, rtol: float | None) -> Array:
        """Return ``inv(A) @ b``, by default as accurately as the products allow."""
        is_single = isinstance(self.source, Products) and np.finfo(self.source.dtype).bits < 64
        default = _SINGLE_RESIDUAL if is_single else _RESIDUAL
        return self.solve(b, rtol=default if rtol is None else rtol)

    @contextmanager
    def _gradient_request(self) -> Iterator[Request]:
        with open_request(*self._settings.unwatched()) as request:
            try:
                yield request
            except OutOfMatvecsError:
                raise np.linalg.LinAlgError(
                    f"The gradient's solves did not converge in {request.budget.spent:,} matvecs. "
                    "Raise max_matvecs, or regularize or precondition the matrix."
                ) from None

    def pairs(self) -> Iterator[tuple[Array, Array]]:
        """Yield blocks U and V whose ``U @ V.H`` add up to the inverse, exactly or in the mean."""
        if self.shape[0]:
            with self._gradient_request() as request:
                for left, right in inverse_pairs(self._route(request), request):
                    yield left / self._unit, right

    def inverse(self) -> Array:
        """Return the inverse of a dense matrix, or its values at a sparse one's entries."""
        if not self.shape[0]:
            return np.zeros_like(self.key.matrix[0])
        size = self.shape[0]
        if not sp.issparse(self.source):
            lefts, rights = zip(*self.pairs(), strict=True)
            with self._gradient_request() as request:
                is_exact = self._route(request).recipe is None  # V is then the identity
            total = np.hstack(lefts) if is_exact else np.hstack(lefts) @ np.hstack(rights).conj().T
            return (total + total.conj().T) / 2
        _, rows, columns, _ = self.key.matrix
        places, where = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        starts = np.searchsorted(places, size * np.arange(size + 1))
        pattern = sp.csr_array((np.ones(len(places)), places % size, starts), self.shape)
        with self._gradient_request() as request:
            return inverse_entries(self._route(request), pattern, request)[where] / self._unit


_plans: list[SharedPlan] = []
_plans_lock = threading.Lock()


def _recent_or_new(matrix: Matrix, key: _Key) -> SharedPlan:
    with _plans_lock:
        plan = next((each for each in _plans if each.key.matches(key)), None)
        if plan is not None:
            _plans[:] = [plan, *(other for other in _plans if other is not plan)]
            return plan
        del _plans[_KEPT_PLANS - 1 :]  # The oldest factor is freed before a new one is built.
    plan = SharedPlan(matrix, key)
    if not plan.was_stopped:
        with _plans_lock:
            _plans[:] = [plan, *_plans][:_KEPT_PLANS]
    return plan


@contextmanager
def planned(
    matrix: Matrix, options: Options, plan: SharedPlan | None = None
) -> Iterator[SharedPlan]:
    """Hold a plan for `matrix`: the one given or a recent one if it serves, or else a new one.

    A plan depends on its key alone, so sharing it changes no result.
    """
    key = _Key.of(matrix, options)
    if plan is None or not plan.key.matches(key):
        plan = _recent_or_new(matrix, key)
    with plan.lock:
        if isinstance(matrix, Products):  # An earlier caller's function may have changed since.
            plan.source.multiply = matrix.multiply
        yield plan
