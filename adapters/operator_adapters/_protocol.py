"""The matvec protocol: all that an estimator knows about its input."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from ._arithmetic import Arithmetic
from ._assembly import Assembly
from ._combine import combine
from ._origin import Origin
from ._runtime.blocks import Array, require_rows

EPS = float(np.finfo(np.float64).eps)
#: A closure that is given points is likely to couple them all. So a row of its product is taken to
#: cost at least these nanoseconds, as one of a fast multipole method does: in the plane, where a
#: box has 9 neighbours, and in space, where it has 27.
_LOCATED_ROW = 400.0, 1200.0


class Neighbourhoods(NamedTuple):
    """Access to the largest entries of each row of a Hermitian matrix."""

    #: ``nearest(order, k)[i]`` lists the k rows most strongly coupled to row i among those that
    #: come before it in `order`, then -1 for each one that it lacks.
    nearest: Callable[[Array, int], Array]
    #: ``submatrices(indices)[i]`` is ``A[indices[i]][:, indices[i]]``, its lower triangle at
    #: least. The indices in a row are distinct but for -1, and what that gives is arbitrary.
    submatrices: Callable[[Array], Array]
    #: Nominal nanoseconds to find one neighbour.
    cost: float
    #: If the rows are points in space, this returns an order of which every prefix covers the
    #: points evenly, and a label that says in which half of space each row lies.
    coarse_to_fine: Callable[[], tuple[Array, Array]] | None = None
    #: ``rows(indices)`` is ``A[indices]``, if whole rows are quick to work out.
    rows: Callable[[Array], Array] | None = None
    #: Coordinates, in units of the length scales, in which nearer rows are more strongly coupled.
    points: Array | None = None
    #: A nonnegative diagonal that is added to the rest of the matrix. Unlike a `nugget` it proves
    #: nothing: the rest may be indefinite, and a factor that takes the two apart must then give up.
    noise: Array | None = None


class Operator(Arithmetic):
    """A linear map that multiplies blocks of vectors in double precision.

    A subclass implements `apply` and `apply_adjoint`, or both at once in `_apply`. Every other
    method is an optional ability, whose default says "not available" or builds the answer from
    products. Callers use `multiply`, which checks both what goes in and what comes out.

    Parameters
    ----------
    dtype : dtype
        The type of a product. Any complex type counts as complex128, and any other as float64.
    shape : tuple of int
        The numbers of rows and columns.
    cost : float
        Nanoseconds for one column of a product on a nominal machine, from operation counts.
    """

    #: The relative error of one product.
    precision = EPS
    #: The relative precision to which the input was stored.
    resolution = EPS
    #: The matvecs that one column of a product counts for.
    products = 1
    #: The matvecs that building this object took.
    setup_products = 0
    #: The block width below which a product gets hardly any cheaper.
    narrowest = 1
    #: Whether the operator acts on real vectors alone, though its products are complex.
    real_domain = False
    #: False for one that is declared complex, and yet is linear over the real numbers alone.
    complex_linear = True
    #: Whether the products already run on a cluster, from which the entries must not be gathered.
    distributed = False
    #: Whether products come from the user's code, so that even linearity needs a check.
    opaque = False
    #: Whether it is Hermitian by construction.
    is_hermitian = False
    #: For ``B.H @ B``, the number of rows of B, which bounds the rank.
    gram_rows: int | None = None
    #: For an operator that `approximated` returned, a bound on the Frobenius norm of its error.
    defect = 0.0
    #: What the user has declared through `as_operator`.
    _grid: tuple[int, ...] | None = None
    _thread_safe = False
    _located: Array | None = None
    #: Records of the user's arrays, to detect changes made to them while they keep this adapter.
    origins: tuple[Origin, ...] = ()

    def __init__(self, dtype: DTypeLike, shape: tuple[int, int], cost: float) -> None:
        super().__init__(np.complex128 if np.dtype(dtype).kind == "c" else np.float64, shape)
        self.cost = cost

    def apply(self, block: Array) -> Array:
        """Return ``A @ block`` as a new block. `block` has this operator's dtype."""
        return self._apply(block, adjoint=False)

    def apply_adjoint(self, block: Array) -> Array:
        """Return ``A.H @ block`` as a new block."""
        return self.apply(block) if self.is_hermitian else self._apply(block, adjoint=True)

    def _apply(self, block: Array, adjoint: bool) -> Array:
        raise TypeError(f"{type(self).__name__} lacks `apply` or `apply_adjoint`.")

    def accumulate(
        self, target: Array, source: Array, weights: Array, other: Array, adjoint: bool = False
    ) -> Array:
        """Set ``target = weights[0] * target + weights[1] * (A @ source)``, column by column.

        Return the inner products of the new columns with those of `other`. This is the core of a
        Lanczos step, which a subclass may fuse into one pass over memory.
        """
        return combine(target, self.multiply(source, adjoint), weights, other)

    @property
    def grid(self) -> tuple[int, ...] | None:
        """The shape of the array that an input vector stands for, if anything says so."""
        grids = self._grid, *(operand.grid for operand in self._operands())
        return next((each for each in grids if each and math.prod(each) == self.shape[1]), None)

    @property
    def points(self) -> Array | None:
        """Where the unknowns of an input vector lie, as an (n, d) array, if anything says so."""
        return self._points_of_parts() if self._located is None else self._located

    def _points_of_parts(self) -> Array | None:
        found = (each.points for each in self._operands() if each.shape[1] == self.shape[1])
        return next((each for each in found if each is not None), None)

    def located(self, points: Array | None) -> "Operator":
        """Return a copy whose unknowns lie at the `points`, or itself if there are none."""
        if points is None:
            return self
        new = self.declared(None, False)
        new._located = points
        new.cost = max(self.cost, self.opaque * _LOCATED_ROW[points.shape[1] > 2] * len(points))
        return new

    @property
    def thread_safe(self) -> bool:
        """Whether products come from the user's code, all of which may run on several threads."""
        users = [operand for operand in self._operands() if operand.opaque]
        return all(each.thread_safe for each in users) if users else self._thread_safe

    def declared(self, grid: tuple[int, ...] | None, thread_safe: bool) -> "Operator":
        """Return a copy that has the `grid`, if that is given, and is `thread_safe` if so."""
        new = object.__new__(type(self))
        new.__dict__.update(vars(self), _grid=grid or self._grid)
        if thread_safe and self.opaque:
            new._thread_safe = True
            for name, value in vars(self).items():
                if isinstance(value, Operator):
                    setattr(new, name, value.declared(None, thread_safe))
        return new

    def measured_seconds(self) -> float:
        """Return the time that the user's code has taken for one column, as far as is known.

        This may decide where a product is computed, but nothing that changes a result.
        """
        return sum(operand.measured_seconds() for operand in self._operands())

    def reordered(self) -> "tuple[Array, Operator] | None":
        """Return a permutation that speeds up Hermitian products, and the permuted operator."""
        return None

    def diagonal(self) -> Array | None:
        """Return the diagonal, if it is known without products."""
        return None

    def stored(self) -> Any:
        """Return the NumPy or CSR array, if the entries are held. It must not be modified."""
        return None

    def evaluate(self) -> Array:
        """Return the whole matrix as a new array."""
        rows, columns = self.shape
        matrix = np.empty((rows, columns), self.dtype)
        for start in range(0, columns, 64):
            units = np.eye(columns, min(64, columns - start), -start, self.dtype)
            matrix[:, start : start + 64] = product = self.multiply(units)
            require_finite(product, "the operator's product with a unit vector")
        return matrix

    def evaluate_rows(self, rows: slice | Array) -> Array | None:
        """Return some rows of the matrix as a new array, if that is far quicker than products."""
        return None

    def evaluation_cost(self) -> float:
        """Return the nominal nanoseconds that `evaluate` takes."""
        return float(self.shape[1] * self.cost)

    def sparse_factors(self) -> list[Any] | None:
        """Return CSR arrays whose product is this operator, if it is built from any."""
        return None

    def assembly(self) -> Assembly | None:
        """Return how to assemble the entries, if the operator is built from sparse matrices."""
        return None

    def tree(self) -> "Operator":
        """Return the same map as typed nodes, if it is built from parts; else the operator itself.

        It takes no product. If the operator is `opaque`, only `checked_tree` can multiply.
        """
        return self

    def neighbourhoods(self) -> Neighbourhoods | None:
        """Return access to the strongest couplings, if the entries can be read."""
        return None

    def submatrices(self, indices: Array) -> Array | None:
        """Return what `Neighbourhoods.submatrices` would, if the entries can be read."""
        return None

    def nugget(self) -> Array | None:
        """Return a diagonal that may be taken away and leave the rest positive semidefinite."""
        return None

    def approximated(self, accuracy: float) -> "Operator | None":
        """Return the same matrix with a much faster product, if one is accurate enough.

        Its `defect` is at most about `accuracy` times the greatest entry, the `nugget` aside.
        """
        return None

    def product_error(self, block: Array, product: Array) -> float:
        """Estimate how far an `approximated` operator's `product` with `block` is from exact."""
        return 0.0

    def row_errors(self, block: Array, product: Array) -> tuple[Array, Array] | None:
        """Return a fair sample of rows, and on them such a `product` less the exact one."""
        return None

    def split_along(self, other: "Operator") -> "tuple[float, Operator] | None":
        """Return c and R, if this is known to be ``c * other + R`` for a far cheaper R."""
        return None

    def differential(
        self, near: "Operator", of: "Callable[[Operator, Operator], list[Operator]]"
    ) -> "list[Operator] | None":
        """Return terms that add up to ``near - self`` to first order, if both are of one kind.

        ``of(new, old)`` returns such terms for any two operators.
        """
        return None

    def refined(self) -> "Operator":
        """Return the same map with a step of iterative refinement, if its products are solves."""
        return self

    def is_triangular(self) -> bool:
        """Say whether the entries on one side of the diagonal are known to be zero."""
        return self.is_diagonal()

    def is_diagonal(self) -> bool:
        """Say whether the matrix is known to be square and diagonal, with `diagonal` at hand."""
        return False

    def scaled(self, rows: Array, columns: Array) -> "Operator | None":
        """Return ``diag(rows) @ A @ diag(columns)``, if folding the scaling in is cheap."""
        return None

    def refresh(self) -> None:
        """Forget whatever was worked out from entries that the user has since changed in place."""
        for origin in self.origins:
            origin.require_unchanged()
        for operand in self._operands():
            operand.refresh()

    def _require_unchanged(self) -> None:
        """Raise ValueError if the user has changed anything that this or an operand has copied."""
        for origin in self.origins:
            origin.require_unchanged()
        for operand in self._operands():
            operand._require_unchanged()

    def fingerprint(self) -> Hashable:
        """Return a value that changes with the stored entries. It says nothing of `opaque` ones."""
        return tuple(operand.fingerprint() for operand in self._operands())

    def _operands(self) -> list["Operator"]:
        return [value for value in vars(self).values() if isinstance(value, Operator)]

    def multiply(self, vectors: Any, adjoint: bool = False) -> Array:
        """Multiply by a 2-D array of any layout and any numeric type, and return a block."""
        vectors = np.asarray(vectors)
        require_rows(vectors, self.shape[0 if adjoint else 1])
        block = np.ascontiguousarray(vectors, np.result_type(self.dtype, vectors.dtype))
        if block.shape[1] == 0:
            return np.empty((self.shape[1 if adjoint else 0], 0), block.dtype)
        if block.dtype.kind == self.dtype.kind:
            return self._checked_product(block.astype(self.dtype, copy=False), adjoint)
        # A real operator acts on the real and the imaginary parts as on separate columns.
        parts = block.astype(np.complex128, copy=False).view(np.float64)
        return self._checked_product(parts, adjoint).view(np.complex128)

    def _checked_product(self, block: Array, adjoint: bool) -> Array:
        """Check the shape and dtype of a subclass's product, and return it C-contiguous."""
        product = np.asarray(self.apply_adjoint(block) if adjoint else self.apply(block))
        expected = self.shape[1 if adjoint else 0], block.shape[1]
        if product.shape != expected or not np.can_cast(product.dtype, self.dtype, "same_kind"):
            raise ValueError(
                f"{type(self).__name__}.{'apply_adjoint' if adjoint else 'apply'} must return "
                f"{self.dtype} of shape {expected}, not {product.dtype} of shape {product.shape}."
            )
        return np.ascontiguousarray(product, self.dtype)

    def _multiply_along(self, array: Any, axis: int, adjoint: bool) -> Array:
        """Multiply each vector that lies along `axis`. From SciPy 1.18, arrays come in stacks."""
        if adjoint or self.products > 1:
            # An adjoint product may read a cached transpose, which is stale if the user has changed
            # the entries. A Gram operator's product includes an adjoint one.
            self.refresh()
        else:
            self._require_unchanged()
        vectors = np.moveaxis(np.asarray(array), axis, 0)
        stack = vectors.shape[1:]
        product = self.multiply(vectors.reshape(len(vectors), math.prod(stack)), adjoint)
        return np.moveaxis(product.reshape(len(product), *stack), 0, axis)

    def _matvec(self, vector: Any, adjoint: bool = False) -> Array:
        """Keep a flat vector flat: PyLops adds up the results without reshaping them."""
        is_column = np.shape(vector) == (self.shape[0 if adjoint else 1], 1)
        return self._multiply_along(vector, 0 if is_column else -1, adjoint)

    def _rmatvec(self, vector: Any) -> Array:
        return self._matvec(vector, adjoint=True)

    def _matmat(self, vectors: Any) -> Array:
        return self._multiply_along(vectors, -2, adjoint=False)

    def _rmatmat(self, vectors: Any) -> Array:
        return self._multiply_along(vectors, -2, adjoint=True)

    def __repr__(self) -> str:
        matrix, kind = self.stored(), "operator"
        if matrix is not None:
            is_dense = isinstance(matrix, np.ndarray)
            kind = "dense matrix" if is_dense else f"sparse matrix with {matrix.nnz:,} entries"
        return f"<{self.shape[0]:,} x {self.shape[1]:,} {self.dtype} {kind}>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out SciPy's array namespace, so that a pickle opens under any SciPy."""
        return {name: value for name, value in vars(self).items() if name not in ("_xp", "origins")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        LinearOperator.__init__(self, self.dtype, self.shape)


class Caching(Operator):
    """An operator whose cached properties are lost at a `refresh`, in a copy and in a pickle."""

    def _caches(self) -> list[str]:
        names = list(vars(self))  # Another thread may fill a cache meanwhile.
        return [name for name in names if type(getattr(type(self), name, None)) is cached_property]

    def _forget(self) -> None:
        for name in self._caches():
            self.__dict__.pop(name, None)

    def refresh(self) -> None:
        super().refresh()
        self._forget()

    def declared(self, grid: tuple[int, ...] | None, thread_safe: bool) -> Operator:
        new: Any = super().declared(grid, thread_safe)
        new._forget()
        return new

    def __getstate__(self) -> dict[str, Any]:
        caches = self._caches()
        return {name: value for name, value in super().__getstate__().items() if name not in caches}


def resolution_of(dtype: DTypeLike) -> float:
    """Return the relative precision of numbers stored as `dtype` and used as doubles."""
    kind: Any = np.dtype(dtype)
    return max(EPS, float(np.finfo(kind).eps)) if kind.kind in "fc" else EPS


def require_numbers(dtype: DTypeLike, what: str) -> None:
    """Raise TypeError unless `dtype` is boolean, integer, real or complex."""
    if np.dtype(dtype).kind not in "biufc":
        raise TypeError(f"{what} must hold real or complex numbers, not {np.dtype(dtype)}.")


class NotFiniteError(ValueError):
    """An input or a product has a NaN or an infinity."""


def require_finite(values: Array, what: str) -> None:
    """Raise ValueError if `values` has a NaN or an infinity."""
    if not np.isfinite(values).all():
        raise NotFiniteError(f"Found NaN or infinity in {what}; every value must be finite.")
