"""What the bridges to JAX and PyTorch share: values, solves and gradients on NumPy arrays."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array

from .._core import Estimate, OutOfMatvecsError, Request, require_count
from .._planning import inverse_entries, inverse_pairs
from .keywords import (
    Settings,
    finish,
    generator,
    open_request,
    parse_determinant_method,
    require_real,
)
from .prepared import Prepared

#: The plans that are kept. A likelihood often has two matrices, a prior's and a posterior's.
_KEPT_PLANS = 2
#: The default residual of a solve, and that for products in single precision.
_RESIDUAL, _SINGLE_RESIDUAL = 1e-8, 1e-4


class Options(NamedTuple):
    """The keywords of `prepare`, checked, and with an integer for a seed."""

    settings: Settings
    method: Any
    preconditioner: Any

    @staticmethod
    def of(keywords: dict[str, Any]) -> "Options":
        given: dict[str, Any] = dict.fromkeys(Settings._fields) | {
            "confidence": 0.95,
            "rng": 0,
            "progress": False,
            "method": "auto",
            "preconditioner": "auto",
        }
        if unknown := sorted(keywords.keys() - given.keys()):
            raise TypeError(f"Unexpected keyword {unknown[0]!r}. Choose from {', '.join(given)}.")
        given |= keywords
        given["rng"] = int(generator(given["rng"]).integers(2**63))
        settings = Settings(*(given[name] for name in Settings._fields))
        parse_determinant_method(given["method"])
        with open_request(*settings._replace(progress=False)):  # so a fault shows while tracing
            return Options(settings, given["method"], given["preconditioner"])

    def matches(self, other: "Options") -> bool:
        """Compare plain values by value, and the user's objects by identity."""
        pairs: Any = zip(
            (*self.settings, self.method), (*other.settings, other.method), strict=True
        )
        return self.preconditioner is other.preconditioner and all(
            np.array_equal(one, two) for one, two in pairs
        )


def require_size(size: Any) -> int:
    """Return the keyword `size` of a matvec."""
    if size is None:
        raise TypeError("A matvec needs the number of unknowns: logdet(matvec, params, size=n).")
    return 0 if isinstance(size, Integral) and size == 0 else require_count(size, "size")


def require_square(shape: tuple[int, ...]) -> int:
    """Return the size of a matrix of this shape."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"The matrix must be 2-D and square, but its shape is {tuple(shape)}.")
    return shape[0]


def require_right_side(shape: tuple[int, ...], size: int | None) -> int:
    """Return the rows of a `b` of this shape, which must be `size` if that is given."""
    if len(shape) not in (1, 2) or size not in (None, shape[0]):
        rows = "n" if size is None else size
        raise ValueError(f"b must have shape ({rows},) or ({rows}, k), not {tuple(shape)}.")
    return shape[0]


def require_solve_call(arguments: int, is_matvec: bool, rtol: Any) -> None:
    """Check how many `arguments` follow the matrix, and the tolerance."""
    if arguments != 1 + is_matvec:
        raise TypeError("Call solve(A, b) with a matrix, or solve(matvec, params, b).")
    if rtol is not None and not require_real(rtol, "rtol") > 0:
        raise ValueError(f"rtol must be positive, not {rtol!r}.")


class Products:
    """A framework's matvec with its parameters bound, as a function of a NumPy block."""

    def __init__(self, multiply: Callable[[Array], Array], size: int, dtype: Any) -> None:
        self.multiply, self.shape, self.dtype = multiply, (size, size), np.dtype(dtype)

    def matmat(self, block: Array) -> Array:
        return self.multiply(block.astype(self.dtype, copy=False))

    def matvec(self, vector: Array) -> Array:
        return self.matmat(np.repeat(vector[:, None], 4, axis=1))[:, 0]  # a width in use anyway


class Entries(NamedTuple):
    """A sparse matrix by coordinates. Entries at the same place add up."""

    values: Array
    rows: Array
    columns: Array
    size: int


Matrix = Array | Entries | Products


def _witness(matrix: Matrix) -> tuple[Array, ...]:
    """Return arrays that tell this matrix from any other.

    A function may depend on more than its arguments, so it is known by its random products.
    """
    if isinstance(matrix, Products):
        return (matrix.matmat(np.random.default_rng(2).standard_normal((matrix.shape[0], 4))),)
    return tuple(map(np.asarray, matrix)) if isinstance(matrix, Entries) else (matrix,)


class SharedPlan(Prepared):
    """A `Prepared` that owns its entries, and warns of its value only when that is asked for."""

    def __init__(self, matrix: Matrix, witness: tuple[Array, ...], options: Options) -> None:
        self.witness, self.options = tuple(map(np.array, witness)), options
        self.lock = threading.RLock()
        self.source: Any = self.witness[0]
        if isinstance(matrix, Products):
            self.source = Products(matrix.multiply, matrix.shape[0], matrix.dtype)
        elif isinstance(matrix, Entries):
            values, rows, columns, _ = self.witness
            self.source = sp.csr_array((values, (rows, columns)), (matrix.size, matrix.size))
        settings, method, preconditioner = options
        super().__init__(self.source, settings, True, method, preconditioner, None)

    def _finish(self, value: Estimate, request: Request, stacklevel: int) -> Estimate:
        advice, request.monitor.advice = request.monitor.advice, ""
        result = finish(value, request)
        request.monitor.advice, self._unfinished = advice, (value, request)
        return result

    def serves(self, witness: tuple[Array, ...], options: Options, is_stored: bool) -> bool:
        return (
            self.options.matches(options)
            and is_stored != isinstance(self.source, Products)
            and [each.dtype for each in witness] == [each.dtype for each in self.witness]
            and all(map(np.array_equal, witness, self.witness))
        )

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
            return np.zeros_like(self.witness[0])
        size = self.shape[0]
        if not sp.issparse(self.source):
            lefts, rights = zip(*self.pairs(), strict=True)
            with self._gradient_request() as request:
                is_exact = self._route(request).recipe is None  # V is then the identity
            total = np.hstack(lefts) if is_exact else np.hstack(lefts) @ np.hstack(rights).conj().T
            return (total + total.conj().T) / 2
        _, rows, columns, _ = self.witness
        places, where = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        starts = np.searchsorted(places, size * np.arange(size + 1))
        pattern = sp.csr_array((np.ones(len(places)), places % size, starts), self.shape)
        with self._gradient_request() as request:
            return inverse_entries(self._route(request), pattern, request)[where] / self._unit


_plans: list[SharedPlan] = []
_plans_lock = threading.Lock()


@contextmanager
def planned(
    matrix: Matrix, options: Options, plan: SharedPlan | None = None
) -> Iterator[SharedPlan]:
    """Hold the plan for `matrix`: the one given, a recent one that serves, or a new one.

    A plan depends on the matrix and the options alone, so sharing it changes no result.
    """
    if plan is None:
        witness, is_stored = _witness(matrix), not isinstance(matrix, Products)
        with _plans_lock:
            plan = next((p for p in _plans if p.serves(witness, options, is_stored)), None)
            others = [other for other in _plans if other is not plan]
            _plans[:] = ([plan] if plan else []) + others[: _KEPT_PLANS - 1]
            del others  # the oldest factor is freed before a new one is built
        if plan is None:
            plan = SharedPlan(matrix, witness, options)
            with _plans_lock:
                _plans[:] = [plan, *_plans][:_KEPT_PLANS]
    with plan.lock:
        if isinstance(matrix, Products):  # an earlier caller's parameters may have moved on
            plan.source.multiply = matrix.multiply
        yield plan
