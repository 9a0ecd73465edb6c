"""The plans that calls on the same matrix share, and what is read from one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, as_operator

from .._api import KeptMatrix, Prepared, open_request, warned
from .._core import Need, OutOfMatvecsError, Request, UnsolvableError
from .._fitting import KeptRoute
from .._planning import PROBES_FOR_A_FIT
from .arguments import Options
from .matrices import Entries, Matrix, Products, witness_of
from .workspace import Workspace

#: The plans that are kept. A likelihood often has two matrices, a prior's and a posterior's.
_KEPT_PLANS = 2
#: The default residual of a solve, and that for products in single precision.
_RESIDUAL, _SINGLE_RESIDUAL = 1e-8, 1e-4
#: In half precision, the default residual is this many roundings of a product.
_ROUNDINGS = 4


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
        preconditioner = _preconditioner_witness(options.settings.preconditioner)
        return _Key(options, not isinstance(matrix, Products), witness_of(matrix), preconditioner)

    def matches(self, other: "_Key") -> bool:
        ours, theirs = self.matrix + self.preconditioner, other.matrix + other.preconditioner
        return (
            self.options.matches(other.options)
            and self.is_stored == other.is_stored
            and [each.dtype for each in ours] == [each.dtype for each in theirs]
            and all(map(np.array_equal, ours, theirs))
        )


class SharedPlan:
    """A kept matrix with entries of its own, which warns of its value only when that is asked for.

    Given a plan from `before` with the same options, it is an update of that one.
    """

    def __init__(self, matrix: Matrix, key: _Key, before: "SharedPlan | None" = None) -> None:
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
        options, self._size = key.options, self.source.shape[0]
        if before and before._size == self._size and before.key.options.matches(options):
            self._kept: KeptMatrix = before._kept.updated(self.source)
        else:
            # In a workspace the value uses all the probes of the gradient, so that the gradient is
            # the slope of the value, as a line search needs.
            least = 1 if options.workspace is None else PROBES_FOR_A_FIT
            need = Need(is_kept=True, by_entries=True, least_probes=least)
            self._kept = KeptMatrix(self.source, options.settings, need)
        self.logdet = self._kept.logdet

    def value(self) -> float:
        """Return the log-determinant, with a warning if it missed the tolerance."""
        return float(warned(self.logdet))

    def solution(self, b: Array, rtol: float | None) -> Array:
        """Return ``inv(A) @ b``, by default as accurately as the products allow."""
        is_single = isinstance(self.source, Products) and np.finfo(self.source.dtype).bits < 64
        least = _ROUNDINGS * self._kept.operator.precision
        default = max(_SINGLE_RESIDUAL if is_single else _RESIDUAL, least)
        return Prepared(self._kept).solve(b, rtol=default if rtol is None else rtol)

    @contextmanager
    def _route(self) -> Iterator[tuple[KeptRoute, Request]]:
        with open_request(self.key.options.settings.unwatched()) as request:
            try:
                yield self._kept.solving_route(request), request
            except OutOfMatvecsError:
                raise UnsolvableError(
                    f"The gradient did not converge within {request.budget.limit:,} matvecs. "
                    "Raise max_matvecs, or regularize or precondition the matrix."
                ) from None

    def pairs(self) -> Iterator[tuple[Array, Array]]:
        """Yield blocks U and V whose ``U @ V.H`` add up to the inverse, exactly or in the mean."""
        if self._size:
            with self._route() as (route, request):
                yield from route.pairs(request)

    def inverse(self) -> Array:
        """Return the inverse of a dense matrix, or its values at a sparse one's entries."""
        if not (size := self._size):
            return np.zeros_like(self.key.matrix[0])
        with self._route() as (route, request):
            if not sp.issparse(self.source):
                return route.whole_inverse(request)
            _, rows, columns, _ = self.key.matrix
            places, where = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
            starts = np.searchsorted(places, size * np.arange(size + 1))
            pattern = sp.csr_array((np.ones(len(places)), places % size, starts), (size, size))
            return route.entries(pattern, request)[where]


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
    # A plan that a callback has cut short is not shared, as the next call may run to the end.
    if key.options.settings.callback is None or plan.logdet.converged:
        with _plans_lock:
            _plans[:] = [plan, *_plans][:_KEPT_PLANS]
    return plan


def _next(workspace: Workspace, matrix: Matrix, key: _Key) -> SharedPlan:
    with workspace._lock:
        if workspace._plan is None or not workspace._plan.key.matches(key):
            workspace._plan = SharedPlan(matrix, key, workspace._plan)
        return workspace._plan


@contextmanager
def planned(
    matrix: Matrix, options: Options, plan: SharedPlan | None = None
) -> Iterator[SharedPlan]:
    """Hold a plan for `matrix`: the one given or a recent one if it serves, or else a new one.

    Outside a workspace a plan depends on its key alone, so sharing it changes no result.
    """
    key = _Key.of(matrix, options)
    if plan is None or not plan.key.matches(key):
        workspace = options.workspace
        plan = _recent_or_new(matrix, key) if workspace is None else _next(workspace, matrix, key)
    with plan.lock:
        if isinstance(matrix, Products):  # An earlier caller's function may have changed since.
            plan.source.multiply = matrix.multiply
        yield plan
