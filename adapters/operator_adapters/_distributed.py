"""Dask arrays, multiplied where their chunks lie."""

from functools import cached_property
from typing import Any

import numpy as np

from ._blocks import Array
from ._protocol import Operator, require_numbers, resolution_of


class DaskArray(Operator):
    """A two-dimensional Dask array. Only blocks of vectors travel, never its entries."""

    distributed = True
    narrowest = 64  # a product's time goes to scheduling and to reading the chunks

    def __init__(self, array: Any) -> None:
        require_numbers(array.dtype, "A Dask array")
        if array.ndim != 2 or np.isnan(array.shape).any():
            raise ValueError(
                f"Expected a 2-D Dask array of known shape, not one of shape {array.shape}."
            )
        super().__init__(array.dtype, array.shape, 0.004 * array.nbytes + 1e5 * array.npartitions)
        self.array = array
        self.resolution = resolution_of(array.dtype)

    @staticmethod
    def _times(array: Any, block: Array) -> Array:
        import dask.array

        vectors = dask.array.from_array(block, chunks=(array.chunks[1], -1), name=False)
        return np.ascontiguousarray(dask.array.tensordot(array, vectors, axes=1).compute())

    def apply(self, block: Array) -> Array:
        return self._times(self.array, block)

    def apply_adjoint(self, block: Array) -> Array:
        return self._times(self.array.T, block.conj()).conj()

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        import dask.array

        return np.asarray(dask.array.diagonal(self.array).compute(), self.dtype)
