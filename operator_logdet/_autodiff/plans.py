"""The plans that calls on the same matrix share, and what is read from one.

The user's code is never called from a generator here, which would turn its ``StopIteration`` into
a ``RuntimeError``.
"""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, as_operator

from .._api import KeptMatrix, Prepared, open_request, warned
from .._core import Need, OutOfMatvecsError, Request, UnsolvableError
from .._planning import PROBES_FOR_A_FIT
from .arguments import Options

#: The plans that are kept. A likelihood often has two matrices, a prior's and a posterior's.
_KEPT_PLANS = 2
#: The default residual of a solve, and that for products in single precision.
_RESIDUAL, _SINGLE_RESIDUAL = 1e-8, 1e-4
#: In half precision, the default residual is this many roundings of a product.
_ROUNDINGS = 4


class Products:
    """A framework's matvec with its parameters bound, as a function of a NumPy block."""

    def __init__(self, multiply: Callable[[Array], Array], size: int, dtype: Any) -> None:
        self.multiply, self.shape, self.dtype = multiply, (size, size), np.dtype(dtype)

    def matmat(self, block: Array) -> Array:
        return self.multiply(block.astype(self.dtype, copy=False))

    def matvec(self, vector: Array) -> Array:
        # The vector is repeated because JAX compiles the product anew for each width, and
        # `witness` has already paid for a width of four.
        return self.matmat(np.repeat(vector[:, None], 4, axis=1))[:, 0]

    def witness(self) -> Array:
        """Return random products, which tell this matrix from others whatever it depends on."""
        return self.matmat(np.random.default_rng(2).standard_normal((self.shape[0], 4)))


#: A framework's matrix on the host. A sparse one keeps the order of its entries, and any repeats.
Matrix: TypeAlias = Array | sp.coo_array | Products


class _Key:
    """All that a plan depends on. The keyword `errors` has no bearing on it."""

    def __init__(self, matrix: Matrix, options: Options) -> None:
        self.options, self._form = options, type(matrix)
        given = options.settings.preconditioner
        name = given if isinstance(given, str) else id(given)
        #: What an update must leave as it is. The user's objects are compared by identity.
        self.fixed = options.settings._replace(preconditioner=name), matrix.shape
        #: The present state of the user's own factor, if there is one.
        self._factor: list[Array] = []
        if hasattr(given, "inverse_factor") and hasattr(given, "logdet"):
            factor = as_operator(given.inverse_factor)
            image = factor.multiply(np.random.default_rng(2).standard_normal((factor.shape[1], 1)))
            norm = getattr(given, "norm", None)
            self._factor = [np.array(image), np.array(given.logdet), np.array(norm)]
        #: A stored matrix itself, or else its random products.
        self.witness: Any = matrix.witness() if isinstance(matrix, Products) else matrix

    def _arrays(self) -> list[Array]:
        if sp.issparse(self.witness):
            return [self.witness.data, *self.witness.coords, *self._factor]
        return [self.witness, *self._factor]

    def matches(self, other: "_Key") -> bool:
        ours, theirs = self._arrays(), other._arrays()
        return (
            (self.fixed, self._form) == (other.fixed, other._form)
            and [each.dtype for each in ours] == [each.dtype for each in theirs]
            and all(map(np.array_equal, ours, theirs))
        )


@contextmanager
def _within_budget(request: Request) -> Iterator[None]:
    try:
        yield
    except OutOfMatvecsError:
        raise UnsolvableError(
            f"The gradient did not converge within {request.budget.limit:,} matvecs. "
            "Raise max_matvecs, or regularize or precondition the matrix."
        ) from None


class SharedPlan:
    """A kept matrix with entries of its own, which warns of its value only when that is asked for.

    Given a plan from `before` with the same options, it is an update of that one.
    """

    def __init__(self, matrix: Matrix, key: _Key, before: "SharedPlan | None" = None) -> None:
        key.witness = copy.deepcopy(key.witness)  # The key now outlives the caller's arrays.
        self.key, self._lock = key, threading.RLock()
        #: The matrix as it was given, but with entries that no later change to it can reach.
        self.matrix: Any = copy.copy(matrix) if isinstance(matrix, Products) else key.witness
        source = key.witness.tocsr() if sp.issparse(matrix) else self.matrix
        if before and before.key.fixed == key.fixed:
            self._kept: KeptMatrix = before._kept.updated(source)
        else:
            # In a workspace the value uses all the probes of the gradient, so that the gradient is
            # the slope of the value, as a line search needs.
            least = 1 if key.options.workspace is None else PROBES_FOR_A_FIT
            need = Need(is_kept=True, by_entries=True, least_probes=least)
            self._kept = KeptMatrix(source, key.options.settings, need)
        self.logdet = self._kept.logdet

    @contextmanager
    def held_for(self, matrix: Matrix) -> Iterator["SharedPlan"]:
        """Keep the plan to one caller, whose `matrix` matches the key."""
        with self._lock:
            if isinstance(matrix, Products):  # An earlier caller's function may have changed since.
                self.matrix.multiply = matrix.multiply
            yield self

    def value(self) -> float:
        """Return the log-determinant, with a warning if it missed the tolerance."""
        return float(warned(self.logdet))

    def solution(self, b: Array, rtol: float | None) -> Array:
        """Return ``inv(A) @ b``, by default as accurately as the products allow."""
        is_single = isinstance(self.matrix, Products) and np.finfo(self.matrix.dtype).bits < 64
        least = _ROUNDINGS * self._kept.operator.precision
        default = max(_SINGLE_RESIDUAL if is_single else _RESIDUAL, least)
        return Prepared(self._kept).solve(b, rtol=default if rtol is None else rtol)

    def for_each_pair(self, visit: Callable[[Array, Array], None]) -> None:
        """Visit blocks U and V whose ``U @ V.H`` add up to the inverse, exactly or in the mean."""
        if self._kept.size:
            with open_request(self._kept.settings.unwatched()) as request, _within_budget(request):
                for left, right in self._kept.solving_route(request).pairs(request):
                    visit(left, right)

    def inverse(self) -> Array:
        """Return the inverse of a dense matrix, or its values at a sparse one's entries."""
        if not (size := self._kept.size):
            return np.zeros(0 if sp.issparse(self.matrix) else (0, 0), self.matrix.dtype)
        with open_request(self._kept.settings.unwatched()) as request, _within_budget(request):
            route = self._kept.solving_route(request)
            if not sp.issparse(self.matrix):
                return route.whole_inverse(request)
            rows, columns = self.matrix.coords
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


def planned(
    matrix: Matrix, options: Options, plan: SharedPlan | None = None
) -> AbstractContextManager[SharedPlan]:
    """Hold a plan for `matrix`: the one given or a recent one if it serves, or else a new one.

    Outside a workspace a plan depends on its key alone, so sharing it changes no result.
    """
    key = _Key(matrix, options)
    if plan is None or not plan.key.matches(key):
        if (workspace := options.workspace) is None:
            plan = _recent_or_new(matrix, key)
        else:
            with workspace._lock:
                plan = workspace._plan
                if plan is None or not plan.key.matches(key):
                    plan = workspace._plan = SharedPlan(matrix, key, before=plan)
    return plan.held_for(matrix)
