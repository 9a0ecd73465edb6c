"""Recording autograd's graph of a matvec, and looking into it."""

from collections.abc import Iterable
from typing import Any

import torch
from torch.utils import _pytree as pytree

#: The memory for copies of the tensors that one graph saves.
_COPIED_BYTES = 1 << 25

CHANGED = (
    "Something that the matvec uses has changed between solve and backward, and the matrix that "
    "was solved with cannot be recovered. Bind each variable when you define the matvec, as in "
    "lambda params, x, c=c: ..., and clone any tensor or buffer that is later changed in place."
)


def saving_copies() -> Any:
    """Return a context in which autograd saves copies, which a change in place cannot reach.

    Tensors beyond the allowance are saved as they are, and a change to one raises an error. The
    context also hides our graphs from an enclosing ``checkpoint``, which expects the same
    tensors to be saved on each run.
    """
    allowance = _COPIED_BYTES

    def pack(tensor: torch.Tensor) -> tuple[torch.Tensor, int]:
        nonlocal allowance
        tensor, size = tensor.detach(), tensor.numel() * tensor.element_size()
        if size <= allowance:
            tensor, allowance = tensor.clone(), allowance - size
        return tensor, tensor._version

    def unpack(packed: tuple[torch.Tensor, int]) -> torch.Tensor:
        tensor, version = packed
        if tensor._version != version:
            raise RuntimeError(CHANGED)
        return tensor

    return torch.autograd.graph.saved_tensors_hooks(pack, unpack)


def leaves_of(tensors: Iterable[Any]) -> set[torch.Tensor]:
    """Return the leaves that a backward pass from `tensors` would reach."""
    roots = [each for each in tensors if isinstance(each, torch.Tensor) and each.requires_grad]
    leaves = {root for root in roots if root.grad_fn is None}
    pending, seen = [root.grad_fn for root in roots], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
            if node.name() == "torch::autograd::AccumulateGrad":
                leaves.add(node.variable)
    return leaves


class InnerGradients(torch.overrides.TorchFunctionMode):
    """A context that notes the backward passes made in it, such as those of a Hessian product.

    Those of ``torch.func`` do not count: they work in any mode, and keep their graphs.
    """

    def __init__(self) -> None:
        super().__init__()
        self.count = 0
        #: The leaves behind each pass without ``create_graph``. Its result forgets them.
        self.forgotten: set[torch.Tensor] = set()
        self.has_forgetful_pass = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (torch.autograd.grad, torch.autograd.backward, torch.Tensor.backward):
            given = [x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
            if not any(map(torch._C._functorch.is_functorch_wrapped_tensor, given)):
                self.count += 1
                if not kwargs.get("create_graph"):
                    self.has_forgetful_pass = True
                    self.forgotten |= leaves_of(given)
        return func(*args, **kwargs)
