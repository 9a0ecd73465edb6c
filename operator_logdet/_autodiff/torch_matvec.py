"""A PyTorch function ``matvec(params, x)`` as a matrix.

Such a function may read anything: a loop variable, a module's buffers. By the time of
``backward`` it may be another matrix. So every derivative by its parameters is taken, or has its
graph recorded, in the forward pass.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch.utils import _pytree as pytree

from operator_adapters import Array, to_numpy

from .arguments import first_accepted
from .plans import Products, SharedPlan
from .torch_graphs import CHANGED, InnerGradients, leaves_of, saving_copies
from .torch_matrices import Gradients, Record, float_type, like

NO_FORWARD_MODE = "operator_logdet.torch has no forward mode: use backward or torch.autograd.grad."
#: Two ways to compute one product agree to this many units of rounding.
_ROUNDING = 100
_FLOATS = torch.float64, torch.float32, torch.complex128, torch.complex64
_HALVES = torch.bfloat16, torch.float16


def _taken(image: Any) -> Any:
    """Return a copy of a product, which may lie in a buffer that the next one overwrites.

    The buffer is cut from the graph, or it would tie every later product to this one's leaves.
    """
    if not isinstance(image, torch.Tensor):
        return image
    copy, buffer = image.clone(), image if image._base is None else image._base
    if buffer.grad_fn is not None:
        buffer.detach_()
    return copy


class _Columns:
    """Applies a function of one vector to a block: by ``vmap``, or by a loop once that fails."""

    def __init__(self, can_map: bool = True) -> None:
        self._can_map = can_map

    def __call__(self, function: Callable[[Any], Any], block: torch.Tensor) -> torch.Tensor:
        if self._can_map:
            try:
                return torch.vmap(function, 1, 1)(block)
            except RuntimeError:  # If the fault is not vmap's, the loop raises it again.
                self._can_map = False
        return torch.stack([_taken(function(x.clone())) for x in block.T], dim=1)


class Matvec:
    """The user's function and parameters. Trial products show its type and how to call it."""

    #: The type of x. Unlike `dtype`, it may be half precision.
    _vector_type: torch.dtype

    def __init__(self, matvec: Callable[..., Any], params: Any, size: int, *others: Any) -> None:
        self._matvec, self.size, self._columns = matvec, size, _Columns()
        self._leaves, self._tree = pytree.tree_flatten(params)
        self.tensors = [leaf for leaf in self._leaves if isinstance(leaf, torch.Tensor)]
        known = [*self.tensors, *others]
        self.device = known[0].device if known else torch.get_default_device()
        self._uses_autograd, self._allows_hooks = False, True
        guess = float_type(tensor.dtype for tensor in known)
        image = first_accepted(self._first_product, [guess, *_FLOATS, *_HALVES], RuntimeError)
        if not isinstance(image, torch.Tensor) or image.shape != (size,):
            found = tuple(image.shape) if isinstance(image, torch.Tensor) else type(image).__name__
            raise ValueError(f"matvec must return a tensor of shape ({size},), not {found}.")
        if torch.autograd.forward_ad.unpack_dual(image).tangent is not None:
            raise NotImplementedError(NO_FORWARD_MODE)
        if torch.is_grad_enabled():
            self._refuse_outside_leaves()
        self.dtype = float_type([image.dtype])
        if image.is_complex() or not {self._vector_type, image.dtype} & set(_HALVES):
            self._vector_type = self.dtype

    def _first_product(self, dtype: torch.dtype) -> Any:
        """Multiply a vector of this type, and learn whether the matvec takes gradients itself."""
        self._vector_type = dtype
        inner, image = InnerGradients(), None
        with suppress(RuntimeError), torch.inference_mode(False), torch.no_grad(), inner:
            image = self._trial(self._detached())
        if inner.count:
            # Under vmap no tensor requires grad, and torch.autograd.functional then gives zeros.
            self._uses_autograd, self._columns = True, _Columns(can_map=False)
            return self._with_graph(lambda: self._trial(self._fresh()))
        if image is None:  # Either it needs the caller's mode, or this raises its error again.
            with torch.no_grad():
                image = self._trial(self._detached())
        return image

    def _refuse_outside_leaves(self) -> None:
        def leaves() -> set[torch.Tensor]:
            return self._with_graph(lambda: leaves_of([self._trial(self._arguments())]))

        # A leaf that the matvec makes for itself, or that we make for it, is new on each call.
        if (first := leaves()) and first & leaves():
            raise ValueError(
                "matvec uses a tensor that requires grad and does not come from its params, so "
                "that gradient would be lost. Pass it in params, or detach it."
            )

    def _refuse_lost_gradients(self) -> None:
        """Raise if a backward pass in the matvec cuts its product off from a parameter."""
        if not self._uses_autograd:
            return
        with self._graph(), InnerGradients() as inner:
            image = self._trial(fresh := self._fresh())
        wanted = {tensor for tensor in fresh if tensor.requires_grad}
        # torch.autograd.functional differentiates by detached copies, so the pass itself is
        # not seen to reach the parameter.
        if inner.has_forgetful_pass and wanted - (leaves_of([image]) - inner.forgotten):
            raise ValueError(
                "matvec takes a gradient without create_graph=True, so the gradient by its params "
                "would be lost. Pass create_graph=True to each such call, or keep the tensors "
                "whose gradient you do not need out of params."
            )

    @contextmanager
    def _graph(self) -> Iterator[None]:
        """Record a graph, in whatever mode the caller is."""
        hooks = saving_copies() if self._allows_hooks else nullcontext()
        with torch.inference_mode(False), torch.enable_grad(), hooks:
            yield

    def _with_graph(self, work: Callable[[], Any]) -> Any:
        """Return ``work()`` with a graph, and learn whether the matvec can run under hooks."""
        try:
            with self._graph():
                return work()
        except RuntimeError as error:
            # The transforms of torch.func that differentiate refuse to run under them.
            if "saved tensor hooks" not in str(error):
                raise
        self._allows_hooks = False
        with self._graph():
            return work()

    def _detached(self) -> list[torch.Tensor]:
        return [tensor.detach() for tensor in self.tensors]

    def _fresh(self) -> list[torch.Tensor]:
        """Return the tensors as leaves of a graph of our own, which leaves the user's untouched."""
        return [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in self.tensors]

    def _arguments(self) -> list[torch.Tensor]:
        """Return the tensors for a product that we do not differentiate by them."""
        return self._fresh() if self._uses_autograd else self._detached()

    def _bound(self, tensors: Sequence[torch.Tensor]) -> Callable[[Any], Any]:
        rest = iter(tensors)
        leaves = [next(rest) if isinstance(x, torch.Tensor) else x for x in self._leaves]
        return partial(self._matvec, pytree.tree_unflatten(leaves, self._tree))

    def _trial(self, tensors: Sequence[torch.Tensor]) -> Any:
        return _taken(self._bound(tensors)(self._tensor(np.ones(self.size))))

    def _tensor(self, block: Array) -> torch.Tensor:
        return torch.tensor(block, dtype=self._vector_type, device=self.device)

    def _products(self, multiply: Callable[[Array], Array]) -> Products:
        return Products(multiply, self.size, str(self.dtype).removeprefix("torch."))

    def to_host(self) -> Products:
        def multiply(block: Array) -> Array:
            with self._graph() if self._uses_autograd else torch.no_grad():
                image = self._columns(self._bound(self._arguments()), self._tensor(block))
            # The adapter infers the rounding error from the digits of a product, so the product is
            # rounded to half precision if x was.
            image = image.to(self._vector_type) if self._vector_type in _HALVES else image
            return to_numpy(image.to(self.dtype))

        return self._products(multiply)

    @cached_property
    def _differentiable_columns(self) -> _Columns:
        """The way to multiply a block for a gradient, which may not be asked for until later.

        A checkpoint, for one, runs under ``vmap``, but cannot be recomputed once that has ended.
        """
        fresh = self._fresh()
        try:
            with self._graph():
                image = self._columns(self._bound(fresh), self._tensor(np.ones((self.size, 1))))
            _gradients_of(image, [each for each in fresh if each.requires_grad], image.detach())
        except RuntimeError:  # If the fault is not vmap's, the loop raises it again.
            return _Columns(can_map=False)
        return self._columns

    def _record_product(self, left: Array) -> Callable[[Array], Gradients]:
        """Return the map from V to the gradient of the real part of ``tr(V.H @ A @ left)``."""
        fresh = self._fresh()
        wanted = [tensor for tensor in fresh if tensor.requires_grad]
        if not (wanted and left.size):
            return lambda _: [None] * len(fresh)
        # A real matrix acts on the two parts of a complex block separately.
        is_split = np.iscomplexobj(left) and not self.dtype.is_complex

        def columns(block: Array) -> Array:
            return np.hstack([block.real, block.imag]) if is_split else block

        multiply = self._differentiable_columns
        with self._graph():
            image = multiply(self._bound(fresh), self._tensor(columns(left)))

        def pull_back(right: Array) -> Gradients:
            if not image.requires_grad:
                return [None] * len(fresh)
            cotangent = like(columns(right), image)
            found = iter(_gradients_of(image, wanted, cotangent))
            return [next(found) if tensor.requires_grad else None for tensor in fresh]

        return pull_back

    def gradients(self, plan: SharedPlan) -> Gradients:
        self._refuse_lost_gradients()
        totals: Gradients = [None] * len(self.tensors)

        def add(left: Array, right: Array) -> None:
            for index, term in enumerate(self._record_product(left)(right)):
                if term is not None:
                    term = term.to(float_type([term.dtype]))  # A long sum stalls in half precision.
                    totals[index] = term if totals[index] is None else totals[index] + term

        plan.for_each_pair(add)
        return totals

    def _record_matrix(self) -> Products | None:
        """Return the matrix as it is now, if autograd can follow the matvec from x to its product.

        The vector-Jacobian product of a linear map is its adjoint, and this one is Hermitian.
        """
        columns = _Columns()
        try:
            with self._graph():
                vector = self._tensor(np.ones(self.size)).requires_grad_()
                image = _taken(self._bound(self._arguments())(vector.clone()))
        except RuntimeError:  # It hands x to NumPy, for example.
            return None

        def adjoint(x: torch.Tensor) -> torch.Tensor:
            return torch.autograd.grad(image, vector, x, retain_graph=True)[0]

        return self._products(lambda block: to_numpy(columns(adjoint, self._tensor(block))))

    def record(self, solution: Array, plan: SharedPlan) -> Record:
        self._refuse_lost_gradients()
        live = self.to_host()
        recorded = self._record_matrix()
        before = plan.key.witness
        pull_back = self._record_product(solution)
        slopes = pull_back(solution)
        eps = _ROUNDING * float(np.finfo(before.dtype).eps)

        def is_intact() -> bool:
            """Say whether the graph is as it was. A checkpoint in it runs the user's code again."""
            pairs = zip(slopes, pull_back(solution), strict=True)
            return all(old is None or (new - old).norm() <= eps * old.norm() for old, new in pairs)

        def matrix() -> Products:
            # The function is faster than its graph, so it serves for as long as it is unchanged.
            if _distance(live, before) == 0:
                return live
            rounding = eps * abs(before).max()
            # The function comes last, in case it is unchanged but does not round reproducibly.
            for candidate in recorded if is_intact() else None, live:
                if candidate is not None and _distance(candidate, before) <= rounding:
                    return candidate
            raise RuntimeError(CHANGED)

        return Record(matrix, pull_back)


def _gradients_of(image: torch.Tensor, inputs: list[torch.Tensor], cotangent: Any) -> Any:
    """Return a vector-Jacobian product, and keep the graph for another ``backward``."""
    try:
        return torch.autograd.grad(image, inputs, cotangent, retain_graph=True, allow_unused=True)
    except RuntimeError as error:
        if "modified by an inplace operation" in str(error):
            error.add_note(CHANGED)
        raise


def _distance(matrix: Products, witness: Array) -> float:
    """Return how far the matrix is from the one that gave `witness`."""
    try:
        return float(abs(matrix.witness() - witness).max(initial=0))
    except Exception:  # What it closes over may have been deleted, or have another shape by now.
        return np.inf
