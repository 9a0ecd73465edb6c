"""The log-determinant and solves for PyTorch, as autograd functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

try:
    import torch
    from torch.utils import _pytree as pytree
except ImportError as error:
    raise ImportError("operator_logdet.torch needs PyTorch: pip install torch.") from error

from operator_adapters import Array

from ._api import bridge

__all__ = ["logdet", "solve"]


def _to_numpy(tensor: torch.Tensor) -> Array:
    return tensor.numpy(force=True)


def _like(values: Any, tensor: torch.Tensor) -> torch.Tensor:
    """Return `values` with the type and device of `tensor`; for a real one, their real part."""
    values = torch.as_tensor(values)
    return (values if tensor.is_complex() else values.real).to(tensor.device, tensor.dtype)


def _float_type(dtypes: Iterable[torch.dtype]) -> torch.dtype:
    """Return the common type, which is the default float if there are only integers."""
    inexact = [dtype for dtype in dtypes if dtype.is_floating_point or dtype.is_complex]
    dtype = reduce(torch.promote_types, inexact or [torch.get_default_dtype()])
    if dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise TypeError(f"Single or double precision is needed, not {dtype}.")
    return dtype


class _Matrix(ABC):
    """Any form of input, as a function of its `tensors`."""

    tensors: list[torch.Tensor]
    size: int
    dtype: torch.dtype
    device: torch.device

    @abstractmethod
    def to_host(self) -> bridge.Matrix:
        """Return the matrix for NumPy."""

    @abstractmethod
    def pull_back(self, left: Array, right: Array) -> list[Any]:
        """Return the gradient of the real part of ``tr(right.H @ A @ left)`` by each tensor."""

    def gradients(self, plan: bridge.SharedPlan) -> list[Any]:
        """Return the gradient of the log-determinant by each tensor."""
        return [_like(plan.inverse(), self.tensors[0])]


class _Dense(_Matrix):
    def __init__(self, A: torch.Tensor) -> None:
        self.size, self.dtype = bridge.require_square(A.shape), _float_type([A.dtype])
        self.tensors, self.device = [A.to(self.dtype)], A.device

    def to_host(self) -> bridge.Matrix:
        return _to_numpy(self.tensors[0])

    def pull_back(self, left: Array, right: Array) -> list[Any]:
        return [_like(right @ left.conj().T, self.tensors[0])]


class _Sparse(_Matrix):
    def __init__(self, A: torch.Tensor) -> None:
        self.size, self.dtype = bridge.require_square(A.shape), _float_type([A.dtype])
        if A.layout not in (torch.sparse_coo, torch.sparse_csr) or A.dense_dim():
            raise TypeError("A sparse matrix must be COO or CSR, with no dense dimension.")
        if A.layout == torch.sparse_coo:
            A = A.coalesce()
            rows, columns = A.indices()
        else:
            rows, columns = torch.repeat_interleave(A.crow_indices().diff()), A.col_indices()
        self._rows, self._columns = _to_numpy(rows), _to_numpy(columns)
        self.tensors, self.device = [A.values().to(self.dtype)], A.device

    def to_host(self) -> bridge.Matrix:
        return bridge.Entries(_to_numpy(self.tensors[0]), self._rows, self._columns, self.size)

    def pull_back(self, left: Array, right: Array) -> list[Any]:
        total = torch.zeros_like(self.tensors[0])
        for one, other in zip(right.T, left.T.conj(), strict=True):
            total += _like(one[self._rows] * other[self._columns], total)
        return [total]


class _Matvec(_Matrix):
    def __init__(self, matvec: Callable[..., Any], params: Any, size: int, *others: Any) -> None:
        self._matvec, self.size = matvec, size
        self._leaves, self._tree = pytree.tree_flatten(params)
        self.tensors = [leaf for leaf in self._leaves if isinstance(leaf, torch.Tensor)]
        self._values = [tensor.detach() for tensor in self.tensors]
        known = [*self.tensors, *others]
        self.device = known[0].device if known else torch.get_default_device()
        self.dtype = _float_type(tensor.dtype for tensor in known)
        vector = torch.ones(size, dtype=self.dtype, device=self.device)
        image = matvec(self._params(self._values), vector)
        if not isinstance(image, torch.Tensor) or image.shape != (size,):
            found = tuple(image.shape) if isinstance(image, torch.Tensor) else type(image).__name__
            raise ValueError(f"matvec must return a tensor of shape ({size},), not {found}.")
        if image.requires_grad:
            raise ValueError(
                "matvec uses a tensor that requires grad and does not come from its params, so "
                "that gradient would be lost. Pass it in params, or detach it."
            )
        self.dtype, self._can_map = _float_type([image.dtype]), True

    def _params(self, tensors: Sequence[torch.Tensor]) -> Any:
        rest = iter(tensors)
        leaves = [next(rest) if isinstance(x, torch.Tensor) else x for x in self._leaves]
        return pytree.tree_unflatten(leaves, self._tree)

    def _times(self, tensors: Sequence[torch.Tensor], block: Array) -> torch.Tensor:
        params = self._params(tensors)
        vectors = torch.tensor(block, dtype=self.dtype, device=self.device)
        if self._can_map:
            try:
                return torch.vmap(lambda x: self._matvec(params, x), 1, 1)(vectors)
            except RuntimeError:  # it is beyond vmap; a real fault is raised again by the loop
                self._can_map = False
        return torch.stack([self._matvec(params, x.clone()) for x in vectors.T], dim=1)

    def to_host(self) -> bridge.Matrix:
        def multiply(block: Array) -> Array:
            with torch.no_grad():
                return _to_numpy(self._times(self._values, block))

        return bridge.Products(multiply, self.size, str(self.dtype).removeprefix("torch."))

    def pull_back(self, left: Array, right: Array) -> list[Any]:
        fresh = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in self.tensors]
        wanted = [tensor for tensor in fresh if tensor.requires_grad]
        if not (wanted and left.size):
            return [None] * len(fresh)
        with torch.enable_grad():
            image = self._times(fresh, left)
        if image.requires_grad:
            torch.autograd.backward(image, _like(right, image), inputs=wanted)
        return [tensor.grad for tensor in fresh]

    def gradients(self, plan: bridge.SharedPlan) -> list[Any]:
        totals: list[Any] = [None] * len(self.tensors)
        for pair in plan.pairs():
            for index, term in enumerate(self.pull_back(*pair)):
                if term is not None:
                    totals[index] = term if totals[index] is None else totals[index] + term
        return totals


def _from_stored(A: Any) -> _Matrix:
    if not isinstance(A, torch.Tensor):
        raise TypeError(
            f"A must be a tensor or a function matvec(params, x), not {type(A).__name__}."
        )
    return _Dense(A) if A.layout == torch.strided else _Sparse(A)


def _begin_backward(ctx: Any) -> None:
    if torch.is_grad_enabled():
        raise NotImplementedError(
            "operator_logdet.torch has first derivatives only: do not pass create_graph=True."
        )
    _ = ctx.saved_tensors  # autograd raises here if one has been changed in place


class _Logdet(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: _Matrix, options: bridge.Options, *tensors: Any) -> torch.Tensor:
        ctx.save_for_backward(*tensors)
        with bridge.planned(matrix.to_host(), options) as plan:
            ctx.matrix, ctx.plan = matrix, plan
            return torch.tensor(plan.value(), dtype=matrix.dtype.to_real(), device=matrix.device)

    @staticmethod
    def backward(ctx: Any, cotangent: Any) -> tuple[Any, ...]:  # type: ignore[override]
        _begin_backward(ctx)
        with bridge.planned(ctx.matrix.to_host(), ctx.plan.options, ctx.plan) as plan:
            gradients = ctx.matrix.gradients(plan)
        return None, None, *(g if g is None else g * cotangent.item() for g in gradients)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, matrix: _Matrix, options: bridge.Options, rtol: Any, block: Any, *tensors: Any
    ) -> torch.Tensor:
        ctx.save_for_backward(*tensors)
        with bridge.planned(matrix.to_host(), options) as plan:
            ctx.matrix, ctx.plan, ctx.rtol = matrix, plan, rtol
            ctx.solution = plan.solution(_to_numpy(block), rtol)
        return _like(ctx.solution.copy(), block)

    @staticmethod
    def backward(ctx: Any, cotangent: Any) -> tuple[Any, ...]:  # type: ignore[override]
        _begin_backward(ctx)
        with bridge.planned(ctx.matrix.to_host(), ctx.plan.options, ctx.plan) as plan:
            adjoint = plan.solution(_to_numpy(cotangent), ctx.rtol)
        gradients = [None] * len(ctx.matrix.tensors)
        if any(ctx.needs_input_grad[4:]):
            gradients = ctx.matrix.pull_back(ctx.solution, -adjoint)
        return None, None, None, _like(adjoint, cotangent), *gradients


def logdet(A: Any, params: Any = None, *, size: int | None = None, **keywords: Any) -> torch.Tensor:
    """Return the log-determinant of a Hermitian positive definite matrix, differentiably.

    The gradient is exact if the value is. Otherwise it is a mean over the value's probes, 64 at
    least. Its cost does not grow with the number of parameters. There is no second derivative.

    Parameters
    ----------
    A : torch.Tensor or callable
        A dense, COO or CSR matrix, or a function ``matvec(params, x)`` that multiplies one vector.
    params : tensor, or nested lists, tuples and dicts of tensors, optional
        The first argument of a matvec. It must hold every tensor that requires a gradient.
    size : int, optional
        The length of ``x``. A matvec needs it.
    **keywords
        Those of `operator_logdet.prepare`, except `hermitian` and `nullspace`. `rng` is a NumPy
        seed, and is 0 by default.

    Returns
    -------
    torch.Tensor
        A real scalar, in the precision of the matrix.

    Raises
    ------
    NotPositiveDefiniteError, ValueError, TypeError
        As in `operator_logdet.logdet`.

    Warns
    -----
    ConvergenceWarning
        If the tolerance is out of reach.

    Examples
    --------
    >>> import torch
    >>> from operator_logdet.torch import logdet
    >>> shift = torch.tensor(1.0, requires_grad=True)
    >>> value = logdet(lambda shift, x: shift * x + x.sum(), shift, size=2)
    >>> value.backward()
    >>> print(f"{value:.4f} {shift.grad:.4f}")  # log 3, and 1 + 1/3
    1.0986 1.3333
    """
    options = bridge.Options.of(keywords)
    if callable(A):
        matrix: _Matrix = _Matvec(A, params, bridge.require_size(size))
    elif params is not None or size is not None:
        raise TypeError("params and size go with a function matvec(params, x), not with a matrix.")
    else:
        matrix = _from_stored(A)
    return _Logdet.apply(matrix, options, *matrix.tensors)


def solve(A: Any, *arguments: Any, rtol: float | None = None, **keywords: Any) -> torch.Tensor:
    """Return x with ``A @ x = b``, as ``solve(A, b)`` or ``solve(matvec, params, b)``.

    It is differentiable in the matrix or the parameters, and in `b`. It plans as `logdet` does,
    and shares the plan of a `logdet` of the same matrix with the same keywords.

    Parameters
    ----------
    A : torch.Tensor or callable
        A Hermitian positive definite matrix (dense, COO or CSR), or ``matvec(params, x)``.
    *arguments
        ``b``, or ``params, b`` for a matvec. `b` is a tensor of shape (n,) or (n, k).
    rtol : float, optional
        The norm allowed for each column of ``b - A @ x``, relative to that of `b`. The default
        is 1e-8, or 1e-4 for a matvec in single precision.
    **keywords
        As in `logdet`.

    Returns
    -------
    torch.Tensor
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
    >>> import torch
    >>> from operator_logdet.torch import solve
    >>> solve(torch.tensor([[2.0, 1.0], [1.0, 2.0]]), torch.tensor([3.0, 3.0]))
    tensor([1., 1.])
    """
    options = bridge.Options.of(keywords)
    bridge.require_solve_call(len(arguments), callable(A), rtol)
    if not isinstance(b := arguments[-1], torch.Tensor) or b.layout != torch.strided:
        raise TypeError(f"b must be a dense tensor, not {type(b).__name__}.")
    if callable(A):
        matrix: _Matrix = _Matvec(A, arguments[0], bridge.require_right_side(b.shape, None), b)
    else:
        matrix = _from_stored(A)
        bridge.require_right_side(b.shape, matrix.size)
    block = (b if b.ndim == 2 else b[:, None]).to(_float_type([matrix.dtype, b.dtype]))
    return _Solve.apply(matrix, options, rtol, block, *matrix.tensors).reshape(b.shape)
