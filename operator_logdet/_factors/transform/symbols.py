"""Orthonormal fast transforms, and the matrices that they make block diagonal.

An array here has the shape ``(*lengths, k, width)``: the axes of a grid, k numbers at each point,
and a column for each vector. A *symbol* holds a k x k matrix for each frequency.

Each transform diagonalizes the convolutions with one boundary condition: the cosine transform a
reflecting one, the sine transform a vanishing one, and the Fourier transform a periodic one (Ng,
Chan and Tang, "A fast algorithm for deblurring models with Neumann boundary conditions", 1999).
Only the Fourier transform serves a kernel that changes when one axis is reversed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from operator_adapters import Array, thread_count

#: The eigenvalues of a fitted symbol are raised to at least this share of the greatest, because
#: smaller ones are lost in rounding. That adds no bias: any invertible preconditioner is valid.
_FLOOR = 1e-14


class Kind(Enum):
    COSINE = "cosine"
    SINE = "sine"
    FOURIER = "Fourier"


def _options() -> dict[str, Any]:
    return {"norm": "ortho", "overwrite_x": True, "workers": thread_count()}


@dataclass(frozen=True)
class Transform:
    """A separable transform: one of the `kinds` along each leading axis, of these `lengths`."""

    kinds: tuple[Kind, ...]
    lengths: tuple[int, ...]
    #: Whether the arrays are real, so that half of a Fourier transform is redundant.
    is_real: bool

    def axes(self, kind: Kind) -> list[int]:
        return [axis for axis, each in enumerate(self.kinds) if each is kind]

    @property
    def is_halved(self) -> bool:
        """Whether this is a real FFT, which keeps only half of the last Fourier axis."""
        return self.is_real and Kind.FOURIER in self.kinds

    def without(self, axes: tuple[int, ...]) -> "Transform":
        """Return the transform along the other axes."""
        others = [axis for axis in range(len(self.kinds)) if axis not in axes]
        kinds = tuple(self.kinds[axis] for axis in others)
        return Transform(kinds, tuple(self.lengths[axis] for axis in others), self.is_real)

    def forward(self, array: Array) -> Array:
        """Return the spectrum. This may overwrite `array`."""
        fourier = scipy.fft.rfftn if self.is_real else scipy.fft.fftn
        for kind, function in zip(Kind, (scipy.fft.dctn, scipy.fft.dstn, fourier), strict=True):
            if axes := self.axes(kind):
                array = function(array, axes=axes, **_options())
        return array

    def backward(self, array: Array) -> Array:
        """Undo `forward`. This may overwrite `array`."""
        fourier = scipy.fft.irfftn if self.is_real else scipy.fft.ifftn
        functions = fourier, scipy.fft.idstn, scipy.fft.idctn
        for kind, function in zip(reversed(Kind), functions, strict=True):
            if axes := self.axes(kind):
                lengths = [self.lengths[axis] for axis in axes]
                array = function(array, s=lengths, axes=axes, **_options())
        return array

    def frequency_response(self, responses: Array, window: Callable[[Array], Array]) -> Array:
        """Return the symbol of a convolution, from its `responses` to impulses at the centre.

        They are tapered by `window`, whose argument runs from 0 at the centre to 1 at the boundary.
        """
        for axis, (kind, length) in enumerate(zip(self.kinds, self.lengths, strict=True)):
            lags, moved = np.arange(length) - length // 2, np.moveaxis(responses, axis, -1)
            period = length if kind is Kind.FOURIER else 2 * length
            padded = np.zeros((*moved.shape[:-1], period), moved.dtype)
            padded[..., lags] = moved * window(2 * abs(lags) / length)
            values = scipy.fft.fft(padded, workers=thread_count())
            if kind is not Kind.FOURIER:
                # Cosine and sine transforms diagonalize only the even part of a kernel.
                frequencies = np.arange(length) + (kind is Kind.SINE)
                values = (values[..., frequencies] + values[..., -frequencies]) / 2
                values = values if np.iscomplexobj(moved) else values.real
            responses = np.moveaxis(values, -1, axis)
        return responses


class Symbol:
    """The matrix that multiplies each frequency of a `transform` by one of the `blocks`."""

    def __init__(self, transform: Transform, blocks: Array) -> None:
        if transform.is_halved:
            # A real matrix has conjugate blocks at opposite frequencies. A real FFT uses one block
            # of each pair while the determinant uses both, so they must be exactly conjugate.
            axes = tuple(transform.axes(Kind.FOURIER))
            blocks = (blocks + np.roll(np.flip(blocks, axes), 1, axes).conj()) / 2
        self.transform, self.blocks = transform, blocks

    @cached_property
    def logabsdet(self) -> float:
        if self.blocks.shape[-1] == 1:
            return float(np.log(abs(self.blocks)).sum())
        return float(np.linalg.slogdet(self.blocks)[1].sum())

    def weigh(self, spectrum: Array, adjoint: bool) -> Array:
        """Multiply an array that has been transformed already. This may overwrite it."""
        blocks = self.blocks[tuple(map(slice, spectrum.shape[:-2]))]
        if blocks.shape[-1] == 1:
            return np.multiply(blocks, spectrum, out=spectrum)  # Scalar blocks are real.
        return (blocks.mT @ spectrum.conj()).conj() if adjoint else blocks @ spectrum

    def times(self, array: Array, adjoint: bool) -> Array:
        return self.transform.backward(self.weigh(self.transform.forward(array), adjoint))


def _hann(distance: Array) -> Array:
    return np.cos(np.pi / 2 * distance) ** 2


def _bohman(distance: Array) -> Array:
    return (1 - distance) * np.cos(np.pi * distance) + np.sin(np.pi * distance) / np.pi


def inverse_root(transform: Transform, responses: Array) -> Symbol:
    """Return the inverse square root of a Hermitian convolution, given its central `responses`.

    The responses are its products with unit vectors at the centre of the grid. They are tapered by
    Hann's window, since cutting off a kernel that has not decayed would leak the symbol's greatest
    eigenvalues into its least. If an eigenvalue is still not positive, Bohman's window is used. It
    blurs more, but its own transform is nonnegative, so it preserves definiteness (Harris, "On the
    use of windows for harmonic analysis with the discrete Fourier transform", 1978).
    """
    for window in _hann, _bohman:
        blocks = transform.frequency_response(responses, window)
        if blocks.shape[-1] == 1:
            values, vectors = blocks[..., 0].real, None
        else:
            values, vectors = np.linalg.eigh((blocks + blocks.conj().mT) / 2)
        if values.min() > 0:
            break
    roots = np.maximum(abs(values), _FLOOR * abs(values).max() or 1.0)[..., None, :] ** -0.5
    return Symbol(transform, roots if vectors is None else (vectors * roots) @ vectors.conj().mT)
