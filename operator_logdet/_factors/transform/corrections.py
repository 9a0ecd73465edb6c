"""Corrections to a fast-transform preconditioner, each fitted from a few products with A.

A correction takes the `Pieces` of the inverse factor M, and the `remainder` ``M.H @ A @ M`` as a
function of arrays of shape ``(*lengths, fields, width)``. It returns new pieces, which the caller
keeps only if they bring the remainder nearer to the identity.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter

from operator_adapters import Array, split_columns

from .factor import Pieces, Strips
from .symbols import Kind, Symbol, inverse_root

Remainder: TypeAlias = Callable[[Array], Array]

#: The number of random probes in one sweep of equilibration. They give two independent estimates of
#: each row's norm, whose difference shows the noise.
SWEEP_PROBES = 8
#: At most this many columns are multiplied at once, to bound the memory.
_WIDEST = 8
#: Taking the inverse square root of an edge's symbol holds about this many arrays of its size.
_SYMBOL_COPIES = 8
#: Denoising drops a cosine coefficient if the mean power of its neighbours is below this multiple
#: of the power of the noise.
_ABOVE_NOISE = 3.0
#: That mean has Gaussian weights of this standard deviation, in one dimension and in more. A line
#: needs a wider window to take in as many neighbours.
_ON_A_LINE, _ON_A_GRID = 4.0, 1.0


def symbol_from_centre(pieces: Pieces, remainder: Remainder) -> Pieces:
    """Treat the remainder as the convolution that its central columns define, and divide it out."""
    transform = pieces.transform
    roots = inverse_root(transform, remainder(pieces.grid.central_impulses())).blocks
    return pieces._replace(symbol=Symbol(transform, pieces.symbol.blocks @ roots))


def edge_products(pieces: Pieces, strips: Strips) -> int:
    """Return the number of products that `with_edges` takes for these `strips`."""
    # The ends of an axis are far apart and share each product, unless the transform wraps around.
    is_periodic = pieces.transform.kinds[strips.axes[0]] is Kind.FOURIER
    return strips.across * pieces.grid.fields // (1 if is_periodic else 2)


def edge_bytes(pieces: Pieces, strips: Strips) -> float:
    """Return the bytes to correct the `strips`, with a complex matrix for each point along them."""
    along = math.prod(pieces.transform.without(strips.axes).lengths)
    return _SYMBOL_COPIES * 16.0 * along * (strips.across * pieces.grid.fields) ** 2


def _edge_symbol(strips: Strips, pieces: Pieces, remainder: Remainder) -> Symbol:
    """Return the inverse square root of the remainder's principal submatrix on the `strips`.

    It is taken to be a convolution along the strips, so the columns half-way along determine it.
    """
    along, count = pieces.transform.without(strips.axes), edge_products(pieces, strips)
    groups, responses = strips.across * pieces.grid.fields // count, []
    units = np.tile(np.eye(count), (groups, 1))
    for span in split_columns(count, _WIDEST):
        impulses = np.zeros((*pieces.grid.lengths, pieces.grid.fields, span.stop - span.start))
        entries = strips.of(impulses)
        entries[tuple(length // 2 for length in along.lengths)] = units[:, span]
        strips.put(impulses, entries)
        responses.append(strips.of(remainder(impulses)))
    is_coupled = np.kron(np.eye(groups), np.ones((count, count)))
    return inverse_root(along, is_coupled * np.tile(np.concatenate(responses, axis=-1), groups))


def with_edges(edges: list[Strips], pieces: Pieces, remainder: Remainder) -> Pieces:
    """Add a correction on each of the strips in `edges`.

    All are fitted to the same remainder, so a point that two of them share is corrected twice.
    """
    symbols = ((strips, _edge_symbol(strips, pieces, remainder)) for strips in edges)
    return pieces._replace(edges=(*pieces.edges, *symbols))


def _denoised(halves: Array) -> Array:
    """Estimate a smooth array from two independent noisy copies, stacked along the last axis.

    This is a Wiener filter on the cosine coefficients of their mean, with the noise level taken
    from their difference. For the logarithm of a spectral density it is the method of Stoica and
    Sandgren, "Smoothed nonparametric spectral estimation via cepstrum thresholding", 2006.
    """
    axes = tuple(range(halves.ndim - 2))
    one, other = np.moveaxis(scipy.fft.dctn(halves, axes=axes, norm="ortho"), -1, 0)
    mean, noise = (one + other) / 2, np.mean((one - other) ** 2, axis=axes) / 4
    power = gaussian_filter(mean**2, _ON_A_GRID if len(axes) > 1 else _ON_A_LINE, axes=axes)
    floor = _ABOVE_NOISE * noise + 1e-100
    gains = 1 - (floor / np.maximum(power, floor)) ** 2
    return scipy.fft.idctn(gains * mean, axes=axes, norm="ortho")[..., None]


def _equilibrated(scales: Array, images: Array) -> Array:
    """Update the row `scales`, given the products `images` with random probes of unit modulus.

    The mean square of a row's images estimates its squared norm, and each scale is divided by the
    square root of that norm (Bradley and Murray, "Matrix-free approximate equilibration", 2011).
    The new scales are denoised as a whole, so that the noise of earlier sweeps does not build up.
    """
    squares = abs(images / abs(images).max()) ** 2
    halves = squares.reshape(*squares.shape[:-1], 2, -1).mean(axis=-1) / squares.mean()
    return np.exp(_denoised(np.log(scales) - np.log(halves + 1e-30) / 4))


def scaling_from_probes(rng: np.random.Generator, pieces: Pieces, remainder: Remainder) -> Pieces:
    """Update the diagonal scaling by one sweep that evens out the norms of the remainder's rows."""
    signs = rng.choice([-1.0, 1.0], (*pieces.grid.lengths, pieces.grid.fields, SWEEP_PROBES))
    scaling = np.ones(1) if pieces.scaling is None else pieces.scaling
    return pieces._replace(scaling=_equilibrated(scaling, remainder(signs)))


def symbol_from_probes(rng: np.random.Generator, pieces: Pieces, remainder: Remainder) -> Pieces:
    """Update the symbol by one sweep that evens out the remainder's rows in the frequency domain.

    Random probes cover the whole grid, so this fits the operator's average and not just its centre.
    """
    grid, transform, blocks = pieces.grid, pieces.transform, pieces.symbol.blocks
    spectrum = transform.forward(rng.standard_normal((*grid.lengths, grid.fields, SWEEP_PROBES)))
    unhalved = replace(transform, is_real=False)
    images = unhalved.forward(remainder(transform.backward(spectrum / abs(spectrum))))
    norms = np.linalg.norm(blocks, axis=-2)[..., None]
    changes = _equilibrated(norms, images) / norms
    return pieces._replace(symbol=Symbol(transform, blocks * changes.mT))
