"""Corrections to a fast-transform preconditioner, each fitted from a few products with A.

The preconditioner's inverse factor M is made of `Pieces`: a *symbol*, which is a small matrix for
each frequency, a diagonal scaling, and blocks along the edges of the grid. The *remainder* is the
preconditioned operator ``M.H @ A @ M``, which should be near the identity.

A correction takes the `remainder` as a function of arrays of shape ``(*lengths, fields, width)``:
the axes of the grid, the unknowns at each point, and the vectors. It returns new pieces, which the
caller keeps only if they leave a better remainder.
"""

import math
from collections.abc import Callable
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


def _zeros(pieces: Pieces, width: int) -> Array:
    dtype = float if pieces.transform.is_real else complex
    return np.zeros((*pieces.grid.lengths, pieces.grid.fields, width), dtype)


def central_impulses(pieces: Pieces) -> Array:
    """Return a unit vector for each unknown at the central point of the grid."""
    impulses = _zeros(pieces, pieces.grid.fields)
    impulses[pieces.transform.centre] = np.eye(pieces.grid.fields)
    return impulses


def symbol_from_centre(pieces: Pieces, remainder: Remainder) -> Pieces:
    """Treat the remainder as the convolution that its central columns define, and divide it out."""
    transform = pieces.transform
    roots = inverse_root(transform, remainder(central_impulses(pieces))).blocks
    return pieces._replace(symbol=Symbol(transform, pieces.symbol.blocks @ roots))


def _groups(pieces: Pieces, strips: Strips) -> int:
    """Return the number of uncoupled parts of the `strips`, which can share each product.

    The two ends of an axis are far apart, unless a Fourier transform wraps the axis around.
    """
    return 1 if pieces.transform.kinds[strips.axes[0]] is Kind.FOURIER else 2


def edge_products(pieces: Pieces, strips: Strips) -> int:
    """Return the number of products that `with_edges` takes for these `strips`."""
    across = (2 * strips.depth) ** len(strips.axes) * pieces.grid.fields
    return int(across // _groups(pieces, strips))


def edge_bytes(pieces: Pieces, strips: Strips) -> float:
    """Return the bytes to correct the `strips`, with a complex matrix for each point along them."""
    lengths = pieces.grid.lengths
    along = math.prod(length for axis, length in enumerate(lengths) if axis not in strips.axes)
    across = edge_products(pieces, strips) * _groups(pieces, strips)
    return _SYMBOL_COPIES * 16.0 * along * across**2


def _edge_symbol(strips: Strips, pieces: Pieces, remainder: Remainder) -> Symbol:
    """Return the inverse square root of the remainder's principal submatrix on the `strips`.

    It is taken to be a convolution along the strips, so the columns half-way along determine it.
    """
    along, count = pieces.transform.without(strips.axes), edge_products(pieces, strips)
    groups, responses = _groups(pieces, strips), []
    units = np.tile(np.eye(count), (groups, 1))
    for span in split_columns(count, _WIDEST):
        impulses = _zeros(pieces, span.stop - span.start)
        entries = strips.of(impulses)
        entries[along.centre] = units[:, span]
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
    signs = rng.choice([-1.0, 1.0], _zeros(pieces, SWEEP_PROBES).shape)
    scaling = np.ones(1) if pieces.scaling is None else pieces.scaling
    return pieces._replace(scaling=_equilibrated(scaling, remainder(signs)))


def symbol_from_probes(rng: np.random.Generator, pieces: Pieces, remainder: Remainder) -> Pieces:
    """Update the symbol by one sweep that evens out the remainder's rows in the frequency domain.

    Random probes cover the whole grid, so this fits the operator's average and not just its centre.
    """
    transform, blocks = pieces.transform, pieces.symbol.blocks
    spectrum = transform.forward(rng.standard_normal(_zeros(pieces, SWEEP_PROBES).shape))
    images = transform.whole().forward(remainder(transform.backward(spectrum / abs(spectrum))))
    norms = np.linalg.norm(blocks, axis=-2)[..., None]
    changes = _equilibrated(norms, images) / norms
    return pieces._replace(symbol=Symbol(transform, blocks * changes.mT))
