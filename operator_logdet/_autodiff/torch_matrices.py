"""A dense or sparse tensor as a matrix, and what it has in common with a `Matvec`."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import scipy.sparse as sp
import torch

from operator_adapters import Array, tensor_entries, to_numpy

from .arguments import require_square
from .plans import Matrix, SharedPlan

#: One for each tensor, or None where there is none.
Gradients: TypeAlias = list[Any]


def like(values: Any, tensor: torch.Tensor) -> torch.Tensor:
    """Return `values` with the type and device of `tensor`; for a real one, their real part."""
    values = torch.as_tensor(values)
    return (values if tensor.is_complex() else values.real).to(tensor.device, tensor.dtype)


def float_type(dtypes: Iterable[torch.dtype]) -> torch.dtype:
    """Return the common type, in single precision at least. Integers give the default float."""
    inexact = [dtype for dtype in dtypes if dtype.is_floating_point or dtype.is_complex]
    wide = [each for each in inexact or [torch.get_default_dtype()] if each.itemsize >= 4]
    return reduce(torch.promote_types, wide, torch.float32)


class Record(NamedTuple):
    """What the backward pass of a solve needs, as it was in the forward pass."""

    #: Returns the matrix, for the adjoint solve.
    matrix: Callable[[], Matrix]
    #: Maps V to the gradient of the real part of ``tr(V.H @ A @ solution)`` by each tensor.
    pull_back: Callable[[Array], Gradients]


class Stored:
    """A dense or sparse matrix, whose stored values are the only one of its `tensors`."""

    def __init__(self, A: Any) -> None:
        if not isinstance(A, torch.Tensor):
            raise TypeError(
                f"A must be a tensor or a function matvec(params, x), not {type(A).__name__}."
            )
        self.size = require_square(A.shape)
        self.dtype = float_type([A.dtype])
        #: The row and the column of each value of a sparse matrix, and None for a dense one.
        self._places: Array | None
        values, self._places = (A, None) if A.layout == torch.strided else tensor_entries(A)
        self.tensors, self.device = [values.to(self.dtype)], A.device

    def to_host(self) -> Matrix:
        values = to_numpy(self.tensors[0])
        if self._places is None:
            return values
        return sp.coo_array((values, self._places), (self.size, self.size))

    def gradients(self, plan: SharedPlan) -> Gradients:
        """Return the gradient of the log-determinant by each tensor."""
        return [like(plan.inverse(), self.tensors[0])]

    def record(self, solution: Array, plan: SharedPlan) -> Record:
        def pull_back(right: Array) -> Gradients:
            if not (values := self.tensors[0]).requires_grad:
                return [None]
            if self._places is None:
                return [like(right @ solution.conj().T, values)]
            (rows, columns), total = self._places, torch.zeros_like(values)
            for one, other in zip(right.T, solution.T.conj(), strict=True):
                total += like(one[rows] * other[columns], total)
            return [total]

        return Record(lambda: plan.matrix, pull_back)
