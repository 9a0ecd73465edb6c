"""The part of an operator whose entries are still unknown, and the noise in its products."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, require_finite, safe_norm, scale_entries, split_columns

from ..._core import Budget
from ..._sampling import Dispatcher

#: The most columns in one product, for an operator that multiplies blocks.
_WIDEST = 8
#: A result counts as zero up to these multiples of its rounding error, and of what is left out.
_ROUNDING_MARGIN, _REST_MARGIN = 64.0, 4.0
#: It also does below this share of its row. Peeling passes rounding errors on from entry to entry,
#: and assembled matrices often hold such remains of terms that cancel.
_FAINT = 1e-13


class Noise(NamedTuple):
    """What a product holds besides the wanted entries, where a typical row has a norm of 1."""

    #: The relative rounding error of a product.
    precision: float
    #: The norm of what is left out of a row: the noise of an FFT, a dense term or a fading tail.
    rest: float = 0.0
    #: Entries up to this size are left out.
    level: float = 0.0
    #: Small rows get as much of the `rest` as a row of this norm does.
    floor: float = 0.0

    @property
    def usual(self) -> float:
        """About the greatest relative error that a bucket or an entry commonly has."""
        return 8 * self.precision + self.rest / 2

    @property
    def tolerance(self) -> float:
        """The greatest result that counts as zero, over the size of its row."""
        return max(_FAINT, _ROUNDING_MARGIN * self.precision + _REST_MARGIN * self.rest)

    @property
    def is_rounding(self) -> bool:
        """Whether the rest is no more than the rounding error of an FFT."""
        return self.rest <= _ROUNDING_MARGIN * self.precision

    def entries_of(self, columns: Array) -> Array:
        """Return whole `columns` of the operator with zeros for all that is left out."""
        levels = self.level * np.maximum(safe_norm(columns, axis=0), self.floor)
        return columns * (abs(columns) > levels)


@dataclass(frozen=True)
class Block:
    """``(diag(row_scales) @ A @ diag(column_scales))[rows][:, columns]``, known by its products."""

    dispatcher: Dispatcher
    budget: Budget
    #: Both lists are ascending, and in a Hermitian block they are the same.
    rows: Array
    columns: Array
    #: Powers of two for all the rows and columns of A, so that scaling rounds nothing.
    row_scales: Array
    column_scales: Array
    is_hermitian: bool
    has_adjoint: bool
    #: Whether A stands for the adjoint of the dispatcher's operator.
    is_flipped: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.dispatcher.probes.operator.dtype)

    @property
    def products_left(self) -> int:
        """The number of columns that the budget will still pay for."""
        return int(self.budget.left // self.dispatcher.probes.operator.products)

    def adjoint(self) -> "Block":
        if self.is_hermitian:
            return self
        return replace(
            self,
            rows=self.columns,
            columns=self.rows,
            row_scales=self.column_scales,
            column_scales=self.row_scales,
            is_flipped=not self.is_flipped,
        )

    def products(self, vectors: Any) -> Iterator[tuple[slice, Array]]:
        """Yield the products with a few columns of the CSC array `vectors` at a time."""
        operator, size = self.dispatcher.probes.operator, len(self.column_scales)
        places = self.columns[vectors.indices]
        arrays = vectors.data * self.column_scales[places], places, vectors.indptr
        whole = sp.csc_array(arrays, (size, vectors.shape[1]))
        width = 1 if operator.narrowest == 1 else min(_WIDEST, self.dispatcher.widest)
        spans = list(split_columns(vectors.shape[1], width))
        self.budget.spend(vectors.shape[1] * operator.products)
        parts = [whole[:, span] for span in spans]
        scales = self.row_scales[self.rows, None]
        with closing(self.dispatcher.products(parts, self.is_flipped)) as images:
            for span, image in zip(spans, images, strict=True):
                require_finite(image, "the operator's product with a finite vector")
                yield span, scales * (image if len(image) == len(scales) else image[self.rows])

    def times(self, vectors: Any) -> Array:
        """Return the product with all the columns of `vectors`, which may be dense or sparse."""
        return np.hstack([image for _, image in self.products(sp.csc_array(vectors))])

    def whole_columns(self, columns: Array, noise: Noise) -> Any:
        """Return some of the block's `columns` as a CSC array, for one product each."""
        # The noise in a column depends on all its entries, those outside the block included.
        tall = replace(self, rows=np.arange(len(self.row_scales)))
        units = sp.eye_array(len(self.columns), format="csc")[:, columns]
        images = (noise.entries_of(image) for _, image in tall.products(units))
        return sp.hstack([sp.csc_array(image[self.rows]) for image in images], "csc")


def with_lines(matrix: Any, indices: Array, lines: Any, axis: int) -> Any:
    """Return `matrix` as CSR, with sparse `lines` in place of some rows (axis 0) or columns."""
    masks, lines = [np.ones(length) for length in matrix.shape], lines.tocoo()
    masks[axis][indices] = 0.0
    places = (lines.row, indices[lines.col]) if axis else (indices[lines.row], lines.col)
    return scale_entries(matrix.tocsr(), *masks) + sp.csr_array((lines.data, places), matrix.shape)


def signed_weights(rng: np.random.Generator, shape: Any) -> Array:
    """Return random weights from 1 to 2 in size, so that no entry is muted and none cancel."""
    weights = rng.uniform(-1, 1, shape)
    return weights + np.copysign(1.0, weights)
