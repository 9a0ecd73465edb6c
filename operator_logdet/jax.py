"""The log-determinant and solves for JAX, under ``jit``, ``grad`` and ``vmap``."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

try:
    import jax
    import jax.numpy as jnp
    from jax.experimental import sparse

    from ._autodiff.jax_host import (
        is_traced,
        on_host,
        own_array,
        replicated,
        split_matvec,
        vary_with,
        varying_axes,
    )
except ImportError as error:
    raise ImportError(
        'operator_logdet.jax needs JAX 0.10 or later: pip install "jax>=0.10".'
    ) from error

from operator_adapters import Array

from ._autodiff.arguments import (
    Options,
    first_accepted,
    read_logdet_call,
    read_solve_call,
    require_square,
)
from ._autodiff.plans import Matrix, SharedPlan, planned
from ._autodiff.workspace import Workspace

__all__ = ["Workspace", "logdet", "solve"]

_FLOATS = (np.float32, np.float64, np.complex64, np.complex128)
_HALVES = (jnp.bfloat16, np.float16)


class _Matrix(NamedTuple):
    """Any form of input, as a list of arrays and what to do with them."""

    arrays: list[Any]
    size: int
    dtype: Any
    #: From the arrays and a block: their product, in JAX.
    times: Callable[[Any, Any], Any]
    #: Turns the arrays' values into the host's matrix.
    to_host: Callable[..., Matrix]
    #: From a plan, the arrays' values and some of their indices: the gradient by each of those.
    gradients: Callable[[SharedPlan, tuple[Array, ...], tuple[int, ...]], list[Array]]
    #: From the arrays and the same indices: does the tracing that `gradients` must not put off.
    trace_rules: Callable[[Any, tuple[int, ...]], None] = lambda arrays, wanted: None


def _float_type(*dtypes: Any) -> Any:
    """Return the common type, in single precision at least. Integers give the default float."""
    dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(float, *dtypes))
    return dtype if dtype in _FLOATS else np.dtype(np.float32)


def _from_stored(A: Any) -> _Matrix:
    if isinstance(A, sparse.BCOO | sparse.BCSR):
        return _from_sparse(A)
    if not isinstance(A, jax.Array | np.ndarray | list | tuple):
        raise TypeError(
            f"A must be an array, a BCOO, a BCSR or a function matvec(params, x), not "
            f"{type(A).__name__}."
        )
    A = own_array(A)
    size = require_square(A.shape)
    A = A.astype(_float_type(A.dtype))

    def times(arrays: Any, block: Any) -> Any:
        return replicated(arrays[0]) @ block

    return _Matrix([A], size, A.dtype, times, np.asarray, lambda p, *_: [p.inverse().conj()])


def _from_sparse(A: Any) -> _Matrix:
    size = require_square(A.shape)
    if A.n_batch or A.n_dense:
        raise ValueError("A sparse matrix must have n_batch=0 and n_dense=0.")
    A = A.to_bcoo() if isinstance(A, sparse.BCSR) else A
    data = A.data.astype(_float_type(A.dtype))

    def is_entry(indices: Array) -> Any:
        return (indices < size).all(axis=1)  # an index out of range marks padding

    def to_host(values: Array, indices: Array) -> Matrix:
        kept = is_entry(indices)
        return sp.coo_array((values[kept], indices[kept].T), (size, size))

    def gradients(plan: SharedPlan, values: tuple[Array, ...], _: object) -> list[Array]:
        gradient = np.zeros_like(values[0])
        gradient[is_entry(values[1])] = plan.inverse().conj()
        return [gradient]

    def times(arrays: Any, block: Any) -> Any:
        # This is BCOO's own product, which cannot be differentiated inside shard_map.
        values, (rows, columns) = arrays[0].astype(block.dtype), arrays[1].T
        terms = values[:, None] * block.at[columns].get(mode="fill", fill_value=0)
        return jnp.zeros_like(block).at[rows].add(terms, mode="drop")

    return _Matrix([data, A.indices], size, data.dtype, times, to_host, gradients)


def _in_single(matvec: Callable[[Any], Any], dtype: Any, x: Any) -> Any:
    """Call a matvec on x as `dtype`, with single precision in place of half on either side."""
    image = matvec(x.astype(dtype))
    halves = [each for each in _HALVES if each in (dtype, getattr(image, "dtype", None))]
    if not halves or jnp.iscomplexobj(image):
        return image
    # The adapter infers the rounding error from the digits of a product, so they are cut to half
    # precision. A plain cast would not do, because XLA may skip it.
    return jax.lax.reduce_precision(image.astype(np.float32), 8, jnp.finfo(halves[0]).nmant)


def _from_matvec(matvec: Callable[..., Any], params: Any, size: int, *right_side: Any) -> _Matrix:
    def trace(dtype: Any) -> tuple[Any, Any]:
        product = partial(_in_single, partial(matvec, params), dtype)
        vector = jax.ShapeDtypeStruct((size,), _float_type(dtype))
        closed, image = jax.make_jaxpr(product, return_shape=True)(vector)
        if (shape := getattr(image, "shape", None)) != (size,):
            found = type(image).__name__ if shape is None else shape
            raise ValueError(f"matvec must return a vector of shape ({size},), not {found}.")
        return closed, image.dtype

    leaves = [leaf for leaf in jax.tree.leaves(params) if isinstance(leaf, jax.Array | np.ndarray)]
    dtype = _float_type(*right_side, *(x for x in leaves if jnp.issubdtype(x.dtype, jnp.inexact)))
    others = map(jax.dtypes.canonicalize_dtype, _FLOATS + _HALVES)
    closed, returned = first_accepted(trace, [dtype, *others], TypeError)
    dtype = closed.in_avals[0].dtype
    if returned != dtype:  # The matvec closes over numbers of another type.
        closed, returned = trace(dtype := _float_type(returned))
        if returned != dtype:
            raise TypeError(f"matvec must keep the type of x, but turns {dtype} into {returned}.")
    traced, arrays = split_matvec(closed)
    if varying_axes([*arrays, *right_side]):
        raise NotImplementedError(
            "Inside shard_map, a matvec whose data differ by device needs check_vma=False. Each "
            "device then has a matrix of its own, so the matvec must use no collective."
        )
    return _Matrix(
        arrays, size, dtype, traced, traced.to_host, traced.gradients, traced.trace_rules
    )


def logdet(A: Any, params: Any = None, *, size: int | None = None, **keywords: Any) -> jax.Array:
    """Return the log-determinant of a Hermitian positive definite matrix, differentiably.

    The gradient is exact if the value is. Otherwise it comes from the value's probes, 64 at least.
    Its cost does not grow with the number of parameters. There is no second derivative.

    Parameters
    ----------
    A : jax.Array, BCOO, BCSR or callable
        The matrix, or a function ``matvec(params, x)`` that multiplies one vector by it.
    params : pytree, optional
        The first argument of a matvec. The result is differentiable in it, and in any traced
        value that the matvec closes over.
    size : int, optional
        The length of ``x``. A matvec needs it.
    **keywords
        Those of `operator_logdet.prepare`, except `hermitian` and `nullspace`. They cannot be
        traced. `rng` is a NumPy seed, and is 0 by default. There are two more:

        workspace : Workspace, optional
            Calls that share one are updates of one plan, as a line search needs.
        errors : {"raise", "nan"}, optional
            With "nan", a fault in the values gives NaN in the result and in its gradient: a
            matrix that is indefinite, singular, not Hermitian or not finite, or a gradient that
            the budget cannot pay for. Any other fault still raises. The default is "raise".

    Returns
    -------
    jax.Array
        A real scalar, in the precision of the matrix, but in single precision at least.

    Raises
    ------
    NotPositiveDefiniteError, ValueError, TypeError
        As in `operator_logdet.logdet`. A fault in the values of a traced matrix comes as a
        ``jax.errors.JaxRuntimeError`` with the same message.

    Warns
    -----
    ConvergenceWarning
        If the tolerance is out of reach.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from operator_logdet.jax import logdet
    >>> matvec = lambda shift, x: shift * x + x.sum()
    >>> value, slope = jax.value_and_grad(lambda s: logdet(matvec, s, size=2))(1.0)
    >>> print(f"{value:.4f} {slope:.4f}")  # log 3, and 1 + 1/3
    1.0986 1.3333
    """
    options = Options.of(keywords)
    matrix = read_logdet_call(A, params, size, _from_stored, _from_matvec)
    scalar = jax.ShapeDtypeStruct((), jnp.finfo(matrix.dtype).dtype)
    # The rule below may run after this trace has ended, so it must hold no traced value.
    to_host, gradients, trace_rules = matrix.to_host, matrix.gradients, matrix.trace_rules

    def evaluate(arrays: Any, wanted: tuple[int, ...]) -> list[Any]:
        def work(*values: Array) -> list[Any]:
            with planned(to_host(*values), options) as plan:
                return [plan.value(), *(gradients(plan, values, wanted) if wanted else ())]

        shapes = [scalar, *(jax.ShapeDtypeStruct(arrays[i].shape, arrays[i].dtype) for i in wanted)]
        return on_host(work, shapes, list(arrays), options.errors)

    @jax.custom_jvp
    def value(*arrays: Any) -> Any:
        return evaluate(arrays, ())[0]

    @partial(value.defjvp, symbolic_zeros=True)
    def _(arrays: Any, tangents: Any) -> Any:
        wanted = tuple(
            index
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
            and tangent.dtype != jax.dtypes.float0
        )
        if wanted and is_traced(arrays):
            trace_rules(arrays, wanted)
        result, *slopes = evaluate(arrays, wanted)
        terms = (jnp.sum(s * tangents[i]).real for i, s in zip(wanted, slopes, strict=True))
        return result, sum((term.astype(result.dtype) for term in terms), jnp.zeros_like(result))

    return value(*matrix.arrays)


def solve(A: Any, *arguments: Any, rtol: float | None = None, **keywords: Any) -> jax.Array:
    """Return x with ``A @ x = b``, as ``solve(A, b)`` or ``solve(matvec, params, b)``.

    It is differentiable in the matrix or the parameters, and in `b`. It plans as `logdet` does,
    and shares the plan of a `logdet` of the same matrix with the same keywords.

    Parameters
    ----------
    A : jax.Array, BCOO, BCSR or callable
        A Hermitian positive definite matrix, or a function ``matvec(params, x)``.
    *arguments
        ``b``, or ``params, b`` for a matvec. `b` has shape (n,) or (n, k).
    rtol : float, optional
        The norm allowed for each column of ``b - A @ x``, relative to that of `b`. The default
        is 1e-8. For a matvec it is 1e-4 in float32, 0.004 in float16 and 0.03 in bfloat16.
    **keywords
        As in `logdet`. With ``errors="nan"``, a `b` or a cotangent that is not finite gives NaN
        too.

    Returns
    -------
    jax.Array
        The solution, of the shape of `b`.

    Raises
    ------
    NotPositiveDefiniteError, ValueError, TypeError
        As in `logdet`.

    Warns
    -----
    ConvergenceWarning
        If the budget or rounding leaves a larger residual.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from operator_logdet.jax import solve
    >>> print(solve(jnp.array([[2.0, 1.0], [1.0, 2.0]]), jnp.array([3.0, 3.0])))
    [1. 1.]
    """
    options = Options.of(keywords)
    matrix, b = read_solve_call(A, arguments, rtol, own_array, _from_stored, _from_matvec)
    block = (b if b.ndim == 2 else b[:, None]).astype(_float_type(matrix.dtype, b))
    operands = [replicated(block), *matrix.arrays]
    block, *arrays = vary_with(operands, operands)
    to_host = matrix.to_host  # The callback must hold no traced value.

    def work(right: Array, *values: Array) -> list[Array]:
        with planned(to_host(*values), options) as plan:
            return [plan.solution(right, rtol)]

    def inverse_times(_: object, right: Any) -> Any:
        shape = jax.ShapeDtypeStruct(right.shape, right.dtype)
        return on_host(work, [shape], [right, *arrays], options.errors)[0]

    if not is_traced(operands):
        return inverse_times(None, block).reshape(b.shape)
    solution = jax.lax.custom_linear_solve(
        partial(matrix.times, arrays),
        block,
        inverse_times,
        lambda _, right: inverse_times(None, right.conj()).conj(),
        symmetric=not jnp.iscomplexobj(block),
    )
    return solution.reshape(b.shape)
