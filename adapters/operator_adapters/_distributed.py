"""Dask arrays, multiplied where their chunks lie."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ._protocol import Caching, require_numbers, resolution_of
from ._runtime.blocks import Array, require_rows

_client: ContextVar[Any] = ContextVar("client", default=None)


@contextmanager
def use_client(client: Any) -> Iterator[None]:
    """Send the Dask work that this thread starts to the cluster of `client`.

    ``client.as_current()`` would also edit Dask's configuration, which all threads share. So only
    the context variable that it sets is set here, for operators that call ``compute`` themselves.
    """
    import distributed.client

    with ExitStack() as stack:
        for variable in _client, getattr(distributed.client, "_current_client", None):
            if variable is not None:
                stack.callback(variable.reset, variable.set(client))
        yield


class DaskArray(Caching):
    """A two-dimensional Dask array. Only blocks of vectors travel, never its entries.

    Its chunks may be dense or sparse. The functions that run on them are nested functions, which
    Dask pickles by value, so that the workers need not have this package.
    """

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

    def _apply(self, block: Array, adjoint: bool) -> Array:
        import dask.array

        def chunk_product(chunk: Any, vectors: Array) -> Array:
            product = np.conj(chunk.T @ vectors.conj()) if adjoint else chunk @ vectors
            return np.asarray(product)[:, None]

        require_rows(block, self.shape[0 if adjoint else 1])
        chunks = self.array.chunks[0 if adjoint else 1], -1
        terms = dask.array.blockwise(
            chunk_product,
            "ijk",
            *(self.array, "ji" if adjoint else "ij"),
            *(dask.array.from_array(block, chunks=chunks, name=False), "jk"),
            adjust_chunks={"j": 1},
            meta=np.empty((0, 0, 0), np.result_type(self.array.dtype, block.dtype)),
        )
        return np.ascontiguousarray(terms.sum(axis=1).compute(scheduler=_client.get()))

    def fingerprint(self) -> str:
        return str(self.array.name)  # Dask renames an array when it is assigned to

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        import dask

        def chunk_diagonal(chunk: Any, offset: int) -> Array:
            matrix = chunk.to_scipy_sparse() if hasattr(chunk, "to_scipy_sparse") else chunk
            return np.array(matrix.diagonal(offset)).ravel()

        rows, columns = (np.cumsum((0, *sizes)).tolist() for sizes in self.array.chunks)
        chunks = self.array.to_delayed()
        pieces = [
            dask.delayed(chunk_diagonal)(chunks[i, j], top - left)
            for i, (top, bottom) in enumerate(pairwise(rows))
            for j, (left, right) in enumerate(pairwise(columns))
            if max(top, left) < min(bottom, right)
        ]
        found = dask.compute(*pieces, scheduler=_client.get())
        return np.concatenate([np.empty(0), *found], dtype=self.dtype)
