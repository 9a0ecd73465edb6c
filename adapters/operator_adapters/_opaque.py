"""Operators known only by their products, with every product guarded."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _libraries as libraries
from ._combine import combine
from ._matmul import Matmul
from ._nodes.node import leaves_of, with_leaves
from ._protocol import Assembly, Caching, Operator, require_finite, require_numbers, resolution_of
from ._reading import Closure, Reading
from ._runtime import memory
from ._runtime.blocks import Array, require_rows
from ._runtime.threads import each_in_parallel, thread_count
from ._runtime.user_code import call_user, shared_lock

_NO_ADJOINT = (
    "An operator has no adjoint: give it an `rmatvec`. logabsdet and Gram need one, and so does "
    "a preconditioner's inverse_factor. The operator of logdet does not."
)

#: Nominal nanoseconds for each entry of an operand's vectors, and for one call of a matvec.
_ENTRY_COST, _CALL_COST = 5.0, 5000.0
#: A row of a product is nearly real if its imaginary part is below this share of it.
_NEARLY_REAL = 1e-2
#: The significant bits of bfloat16, float16 and float32.
_SHORT_TYPES = 8, 11, 24


def _random_vector(size: int, dtype: np.dtype[Any]) -> Array:
    real, imaginary = np.random.default_rng(0).standard_normal((2, size))
    return (real + 1j * imaginary if dtype.kind == "c" else real).astype(dtype)


def _is_real(product: Array, precision: float) -> bool:
    """Say whether a product is real to rounding, and not just zero.

    An FFT leaves the rounding of the greatest row in all of them. But one heavy real row must not
    hide the rest, so a typical row has to be nearly real at its own scale too.
    """
    moduli, imaginary = abs(product), abs(product.imag)
    if not imaginary.max(initial=0) < 100 * precision * moduli.max(initial=0):
        return False
    return bool(np.median(imaginary[moduli > 0] / moduli[moduli > 0]) < _NEARLY_REAL)


def _resolution_of_values(product: Array) -> float:
    """Return the precision of a random product, which may have been widened from a shorter type."""
    parts = [product.real, product.imag] if np.iscomplexobj(product) else product
    mantissas = np.frexp(parts)[0]
    for bits in _SHORT_TYPES if product.any() else ():
        if np.array_equal(digits := mantissas * 2.0**bits, np.rint(digits)):
            return 2.0 ** (1 - bits)
    return resolution_of(product.dtype)


def _owners(source: Any) -> Iterator[object]:
    """Yield the objects whose state a product of `source` may use, such as a buffer that it reuses.

    Matrices have no such state, and our own adapters guard theirs.
    """
    if isinstance(source, Matmul):
        source = source.matrix
    if isinstance(source, Operator | np.ndarray) or sp.issparse(source):
        return
    yield source
    if function := getattr(source, "_CustomLinearOperator__matvec_impl", None):
        yield from _owners(getattr(function, "__self__", function))
    for operand in libraries.operands_of(source):
        yield from _owners(operand)


class Opaque(Caching):
    """Any object with ``shape`` and ``matvec``.

    Nothing about it is taken on trust. Its declared dtype may be wrong, so one product finds
    the real one. It may overwrite its input, so it gets a copy. It may return its input or a
    buffer that it reuses, so its output is only read, before the next call and under a lock that
    all its adapters share. Only if the user declares it thread safe is there no lock, and its
    columns share the threads.
    """

    setup_products = 1
    opaque = True
    #: Whether the first product had a real dtype. If so, a later complex product is an error.
    _returns_real = False
    #: The least time that a column has taken. The first call may have had to compile.
    _seconds = math.inf

    def __init__(self, source: Any) -> None:
        try:
            rows, columns = map(int, source.shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"An operator's shape must be (rows, columns), not {source.shape!r}."
            ) from error
        self.source = source
        self.shape = rows, columns
        self._lock = shared_lock(_owners(self.source))
        self._blockwise = [libraries.has_block_product(source, side) for side in (False, True)]
        self._lacks_adjoint = libraries.lacks_adjoint(source)
        names = "matvec", "matmat", "rmatvec", "rmatmat"
        self._methods = {name: libraries.method_name(source, name) for name in names}

        declared = libraries.declared_dtype(source)
        self.complex_linear = getattr(source, "clinear", True)
        self._real = np.dtype(np.float32 if declared in (np.float32, np.complex64) else np.float64)
        self._complex = np.result_type(self._real, np.complex64)
        given = self._complex if declared.kind == "c" and self.complex_linear else self._real
        memory.require(48 * max(rows, columns), f"An operator of shape {self.shape}")
        sample = _random_vector(columns, given)
        with self._lock:
            product = self._call(sample, adjoint=False).copy() if rows and columns else sample
        require_finite(product, "the operator's product with a finite vector")
        precision = max(resolution_of(given), _resolution_of_values(product))
        is_complex = product.dtype.kind == "c"
        if given.kind == "c" and _is_real(product, precision):
            self.complex_linear = False  # no complex matrix maps a random vector to a real one
        if not self.complex_linear:
            self.real_domain = is_complex = is_complex and not _is_real(product, precision)
        self._returns_real = product.dtype.kind != "c" and self.complex_linear

        # The true cost is unknown, so each operand is priced like a sparse product in NumPy.
        cost = _ENTRY_COST * libraries.vector_entries(source)
        if not self._blockwise[0]:
            cost += _CALL_COST
        super().__init__(complex if is_complex else float, (rows, columns), cost)
        self.precision = self.resolution = precision
        self.narrowest = 4 if self._blockwise[0] else 1

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_lock"]
        state.pop("_seconds", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._lock = shared_lock(_owners(self.source))

    def _unless_missing(self, method: Any, vectors: Array, adjoint: bool) -> Array | None:
        """Return the product, or None if SciPy or PyLops finds that there is no adjoint."""
        try:
            return np.asarray(libraries.call_natively(self.source, method, vectors))
        except NotImplementedError as error:
            if adjoint and libraries.raising_package(error) in ("scipy", "pylops"):
                return None
            raise

    def _call(self, vectors: Array, adjoint: bool) -> Array:
        """Hand a flat vector or a block to the user's code, and check what comes back."""
        name = ("rmat" if adjoint else "mat") + ("vec" if vectors.ndim == 1 else "mat")
        if adjoint and self._lacks_adjoint:
            raise TypeError(_NO_ADJOINT)
        method, start = getattr(self.source, self._methods[name]), time.perf_counter()
        if (product := call_user(self._unless_missing, method, vectors, adjoint)) is None:
            raise TypeError(_NO_ADJOINT)
        columns = math.prod(vectors.shape[1:])
        self._seconds = min(self._seconds, (time.perf_counter() - start) / columns)
        require_numbers(product.dtype, f"The result of the operator's {name}")
        expected = (self.shape[1 if adjoint else 0], *vectors.shape[1:])
        if vectors.ndim == 1 and product.size == expected[0] and product.ndim > 1:
            product = product.ravel()
        if product.shape != expected:
            raise ValueError(
                f"The operator's {name} returned an array of the wrong shape: {product.shape} "
                f"where an operator of shape {self.shape} must return {expected}."
            )
        return product

    def _product(self, block: Array, adjoint: bool, copy: bool | None) -> Array:
        """Return the product as a block. With ``copy=None`` it may be the user's own buffer."""
        require_rows(block, self.shape[0 if adjoint else 1])
        real_side = self.dtype.kind == "f" or (self.real_domain and not adjoint)
        source, given = (block.real, self._real) if real_side else (block, self._complex)
        drops_imaginary = self.dtype.kind == "f" or (self.real_domain and adjoint)
        width, is_blockwise = block.shape[1], self._blockwise[adjoint]
        count = min(width, thread_count() if self._thread_safe else 1) if is_blockwise else width

        def part(index: int) -> tuple[slice, Array]:
            span = slice(width * index // count, width * (index + 1) // count)
            vectors = np.array(source[:, span if is_blockwise else index], given, order="C")
            result = self._call(vectors, adjoint)
            if self._returns_real and not adjoint and np.iscomplexobj(result) and result.imag.any():
                raise ValueError(
                    "The operator's products were real when it was adapted, and are now complex. "
                    "Pass the operator itself, or adapt it again."
                )
            result = result.real if drops_imaginary else result
            return span, result if is_blockwise else result[:, None]

        if count == 1:
            return np.array(part(0)[1], self.dtype, order="C", copy=copy)
        out = np.empty((self.shape[1 if adjoint else 0], width), self.dtype)

        def fill(index: int) -> None:
            span, result = part(index)
            out[:, span] = result

        cost = 1e9 * self.measured_seconds() * width / count if self._thread_safe else 0.0
        each_in_parallel(fill, count, cost)
        return out

    def _exclusive(self) -> AbstractContextManager[Any]:
        return nullcontext() if self._thread_safe else self._lock

    def _apply(self, block: Array, adjoint: bool) -> Array:
        with self._exclusive():
            return self._product(block, adjoint, copy=True)

    def accumulate(
        self, target: Array, source: Array, weights: Array, other: Array, adjoint: bool = False
    ) -> Array:
        with self._exclusive():
            return combine(target, self._product(source, adjoint, copy=None), weights, other)

    @property
    def grid(self) -> tuple[int, ...] | None:
        return self._grid or libraries.dims_of(self.source)

    def _points_of_parts(self) -> Array | None:
        return None if (tree := self.tree()) is self else tree.points

    @property
    def thread_safe(self) -> bool:
        return self._thread_safe

    def measured_seconds(self) -> float:
        return self._seconds if self._seconds < math.inf else 0.0

    def refresh(self) -> None:
        self._forget()
        if isinstance(self.source, Matmul):
            self.source.refresh()

    def has_real_adjoint(self) -> bool:
        """Spend one product to learn whether the adjoint takes complex vectors to real ones."""
        if self._lacks_adjoint or not all(self.shape):
            return False
        with self._lock:
            product = self._call(_random_vector(self.shape[0], self._complex), adjoint=True)
            return _is_real(product, self.precision)

    @cached_property
    def reading(self) -> Reading:
        """The reading of the source, which lasts until the next call."""
        return Reading(self.source, self._thread_safe)

    def tree(self) -> Operator:
        is_whole = not self.complex_linear or isinstance(self.reading.tree, Closure)
        return self if is_whole else self.reading.tree.located(self._located)

    def assembly(self) -> Assembly | None:
        return None if (tree := self.tree()) is self else tree.assembly()


def with_adapted_closures(tree: Operator, grid: tuple[int, ...] | None) -> Operator | None:
    """Return a `tree` that can multiply, or None if some closure in it takes a real part.

    A closure on as many unknowns as the `grid` has is taken to act on that grid.
    """

    def adapted(leaf: Operator) -> Operator:
        if not isinstance(leaf, Closure):
            return leaf
        fits = grid and math.prod(grid) == leaf.shape[1]
        adapter = Opaque(leaf.source).declared(grid if fits else None, leaf.thread_safe)
        return adapter.located(leaf.points)

    tree = with_leaves(tree, adapted)
    return tree if all(leaf.complex_linear for leaf in leaves_of(tree)) else None
