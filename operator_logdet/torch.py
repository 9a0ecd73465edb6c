"""The log-determinant and solves for PyTorch, as autograd functions."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeAlias

try:
    import torch

    from ._autodiff.torch_matrices import Gradients, Stored, float_type, like
    from ._autodiff.torch_matvec import NO_FORWARD_MODE, Matvec
except ImportError as error:
    raise ImportError("operator_logdet.torch needs PyTorch: pip install torch.") from error

from operator_adapters import to_numpy

from ._autodiff.arguments import Options, faults_in_values, read_logdet_call, read_solve_call
from ._autodiff.plans import planned
from ._autodiff.workspace import Workspace

__all__ = ["Workspace", "logdet", "solve"]

_Matrix: TypeAlias = Stored | Matvec


def _refuse_transforms() -> None:
    if torch._C._are_functorch_transforms_active():
        raise NotImplementedError(
            "operator_logdet.torch does not support the transforms of torch.func, such as vmap "
            "and grad. Loop over the batch, and use backward or torch.autograd.grad."
        )


def _is_wanted(*tensors: torch.Tensor) -> bool:
    """Say whether autograd may ask for a gradient by one of `tensors`."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _nans(tensors: list[torch.Tensor]) -> Gradients:
    return [each.detach() * torch.nan if each.requires_grad else None for each in tensors]


def _call_now(work: Callable[[], Any]) -> Callable[[], Any]:
    """Do `work` now, but hand over its result, or its exception, only to one who asks.

    A program that never calls ``backward`` must not fail for a gradient that it has no use for.
    """
    outcome: Future[Any] = Future()
    try:
        outcome.set_result(work())
    except Exception as error:
        outcome.set_exception(error)
    return outcome.result


class _FirstOrder(torch.autograd.Function):
    """A result that is computed already, with the function that maps its cotangent to gradients."""

    @staticmethod
    def forward(ctx: Any, result: Any, pull_back: Any, *tensors: Any) -> torch.Tensor:
        ctx.save_for_backward(*tensors)
        ctx.pull_back = pull_back
        return result.clone()

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, cotangent: Any) -> tuple[Any, ...]:  # type: ignore[override]
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "operator_logdet.torch has first derivatives only: do not pass create_graph=True."
            )
        _ = ctx.saved_tensors  # Autograd raises here if one has been changed in place.
        return None, None, *ctx.pull_back(cotangent)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError(NO_FORWARD_MODE)


def _logdet(
    matrix: _Matrix, options: Options, is_wanted: bool
) -> tuple[float, Callable[[], Gradients]]:
    """Return the value, and a function that gives its gradient by each of the matrix's tensors."""
    with planned(host := matrix.to_host(), options) as plan:
        value = plan.value()
    is_matvec = isinstance(matrix, Matvec)

    @faults_in_values("raise")
    def gradients() -> Gradients:
        with planned(host if is_matvec else plan.matrix, options, plan) as held:
            return matrix.gradients(held)

    if is_wanted and options.errors == "nan":
        # A gradient that fails makes the value NaN too, so it cannot wait.
        found = gradients()
        return value, lambda: found
    # Nor can a matvec's, since what it reads may change without autograd noticing.
    return value, _call_now(gradients) if is_wanted and is_matvec else gradients


def _solve(
    matrix: _Matrix, options: Options, rtol: float | None, block: torch.Tensor, is_wanted: bool
) -> tuple[torch.Tensor, Callable[[torch.Tensor], Gradients]]:
    """Return the solution, and the map from its cotangent to gradients by `block` and the rest."""
    with planned(matrix.to_host(), options) as plan:
        solution = plan.solution(to_numpy(block), rtol)
    if not is_wanted:
        return like(solution, block), lambda _: []
    recorded = _call_now(partial(matrix.record, solution, plan))

    def pull_back(cotangent: torch.Tensor) -> Gradients:
        try:
            right = to_numpy(cotangent)
        except RuntimeError as error:  # A batched tensor has no memory of its own to share.
            raise NotImplementedError(
                "operator_logdet.torch.solve takes one cotangent at a time: do not pass "
                "vectorize=True or is_grads_batched=True."
            ) from error
        with faults_in_values(options.errors):
            record = recorded()
            with planned(record.matrix(), options, plan) as held:
                adjoint = held.solution(right, rtol)
            return [like(adjoint, cotangent), *record.pull_back(-adjoint)]
        return _nans([block, *matrix.tensors])

    return like(solution, block), pull_back


def _require_dense(b: Any) -> torch.Tensor:
    if not isinstance(b, torch.Tensor) or b.layout != torch.strided:
        raise TypeError(f"b must be a dense tensor, not {type(b).__name__}.")
    return b


@torch.compiler.disable
def logdet(A: Any, params: Any = None, *, size: int | None = None, **keywords: Any) -> torch.Tensor:
    """Return the log-determinant of a Hermitian positive definite matrix, differentiably.

    The gradient is exact if the value is. Otherwise it comes from the value's probes, 64 at least.
    Its cost does not grow with the number of parameters. There is no second derivative.
    A matvec's gradient is computed with the value, so call it under ``torch.no_grad()`` if you
    want the value alone.

    Parameters
    ----------
    A : torch.Tensor or callable
        A dense or sparse matrix, or a function ``matvec(params, x)`` that multiplies one vector.
    params : tensor, or nested lists, tuples and dicts of tensors, optional
        The first argument of a matvec. It must hold every tensor that requires a gradient.
    size : int, optional
        The length of ``x``. A matvec needs it.
    **keywords
        Those of `operator_logdet.prepare`, except `hermitian` and `nullspace`. `rng` is a NumPy
        seed, and is 0 by default. There are two more:

        workspace : Workspace, optional
            Calls that share one are updates of one plan, as a line search needs.
        errors : {"raise", "nan"}, optional
            With "nan", a fault in the values gives NaN in the result and in its gradient: a
            matrix that is indefinite, singular, not Hermitian or not finite, or a gradient that
            the budget cannot pay for. Any other fault still raises. The default is "raise".

    Returns
    -------
    torch.Tensor
        A real scalar, in the precision of the matrix, but in single precision at least.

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
    options = Options.of(keywords)
    _refuse_transforms()
    matrix = read_logdet_call(A, params, size, Stored, Matvec)
    is_wanted = _is_wanted(*matrix.tensors)
    value, gradients = torch.nan, lambda: _nans(matrix.tensors)
    with torch.no_grad(), faults_in_values(options.errors):
        value, gradients = _logdet(matrix, options, is_wanted)

    def pull_back(cotangent: torch.Tensor) -> Gradients:
        return [None if each is None else each * cotangent for each in gradients()]

    result = torch.tensor(value, dtype=matrix.dtype.to_real(), device=matrix.device)
    return _FirstOrder.apply(result, pull_back, *matrix.tensors)


@torch.compiler.disable
def solve(A: Any, *arguments: Any, rtol: float | None = None, **keywords: Any) -> torch.Tensor:
    """Return x with ``A @ x = b``, as ``solve(A, b)`` or ``solve(matvec, params, b)``.

    It is differentiable in the matrix or the parameters, and in `b`. It plans as `logdet` does,
    and shares the plan of a `logdet` of the same matrix with the same keywords.

    Parameters
    ----------
    A : torch.Tensor or callable
        A Hermitian positive definite matrix (dense or sparse), or ``matvec(params, x)``.
    *arguments
        ``b``, or ``params, b`` for a matvec. `b` is a tensor of shape (n,) or (n, k).
    rtol : float, optional
        The norm allowed for each column of ``b - A @ x``, relative to that of `b`. The default
        is 1e-8. For a matvec it is 1e-4 in float32, 0.004 in float16 and 0.03 in bfloat16.
    **keywords
        As in `logdet`. With ``errors="nan"``, a `b` or a cotangent that is not finite gives NaN
        too.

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
    options = Options.of(keywords)
    _refuse_transforms()
    matrix, b = read_solve_call(A, arguments, rtol, _require_dense, Stored, Matvec)
    block = (b if b.ndim == 2 else b[:, None]).to(float_type([matrix.dtype, b.dtype]))
    tensors = [block, *matrix.tensors]
    is_wanted = _is_wanted(*tensors)
    solution, pull_back = torch.full_like(block, torch.nan), lambda _: _nans(tensors)
    with torch.no_grad(), faults_in_values(options.errors):
        solution, pull_back = _solve(matrix, options, rtol, block, is_wanted)
    return _FirstOrder.apply(solution, pull_back, *tensors).reshape(b.shape)
