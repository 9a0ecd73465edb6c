"""Corrections to the pieces of M, each measured with a few products of the remainder M.H A M.

A correction takes the `remainder` as a function of unfolded arrays, and returns new pieces. It is
only a proposal, which the search keeps if the remainder comes nearer to the identity.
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

#: The random probes that estimate the norms of all the rows, in two independent halves.
SWEEP_PROBES = 8
#: The most columns that are multiplied at once.
_WIDEST = 8
#: The arrays of the size of an edge's symbol that are held while its root is taken.
_SYMBOL_COPIES = 8
#: A coefficient is dropped where the power around it is below this multiple of the noise's.
_ABOVE_NOISE = 3.0
#: The standard deviation of that neighbourhood, on a line and on a grid of more dimensions.
_ON_A_LINE, _ON_A_GRID = 4.0, 1.0


def _zeros(pieces: Pieces, width: int) -> Array:
    dtype = float if pieces.transform.is_real else complex
    return np.zeros((*pieces.grid.lengths, pieces.grid.fields, width), dtype)


def central_impulses(pieces: Pieces) -> Array:
    """Return an impulse in each field at the centre of the grid."""
    impulses = _zeros(pieces, pieces.grid.fields)
    impulses[pieces.transform.centre] = np.eye(pieces.grid.fields)
    return impulses


def symbol_from_centre(pieces: Pieces, remainder: Remainder) -> Pieces:
    """Divide the symbol by the root of the remainder's own, as it is at the centre."""
    transform = pieces.transform
    roots = inverse_root(transform, remainder(central_impulses(pieces))).blocks
    return pieces._replace(symbol=Symbol(transform, pieces.symbol.blocks @ roots))


def _groups(pieces: Pieces, strips: Strips) -> int:
    """Return the parts of the `strips` that are not coupled, so that one product serves them all.

    Only a Fourier transform couples the two ends of an axis.
    """
    return 1 if pieces.transform.kinds[strips.axes[0]] is Kind.FOURIER else 2


def edge_products(pieces: Pieces, strips: Strips) -> int:
    """Return the products that `with_edges` takes for these `strips`."""
    across = (2 * strips.depth) ** len(strips.axes) * pieces.grid.fields
    return int(across // _groups(pieces, strips))


def edge_bytes(pieces: Pieces, strips: Strips) -> float:
    """Return the memory for their symbol: a complex matrix across them at each point along them."""
    lengths = pieces.grid.lengths
    along = math.prod(length for axis, length in enumerate(lengths) if axis not in strips.axes)
    across = edge_products(pieces, strips) * _groups(pieces, strips)
    return _SYMBOL_COPIES * 16.0 * along * across**2


def _edge_symbol(strips: Strips, pieces: Pieces, remainder: Remainder) -> Symbol:
    """Return the inverse root of the remainder on the `strips`, as it is half-way along them."""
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
    """Correct the strips along some `edges`, which should overlap little."""
    symbols = ((strips, _edge_symbol(strips, pieces, remainder)) for strips in edges)
    return pieces._replace(edges=(*pieces.edges, *symbols))


def _denoised(halves: Array) -> Array:
    """Return what two noisy estimates of a smooth array have in common.

    This is a Wiener filter on their cosine coefficients, whose noise their difference shows. For
    the logarithm of a symbol it is the method of Stoica and Sandgren, "Smoothed nonparametric
    spectral estimation via cepstrum thresholding", 2006.
    """
    axes = tuple(range(halves.ndim - 2))
    one, other = np.moveaxis(scipy.fft.dctn(halves, axes=axes, norm="ortho"), -1, 0)
    mean, noise = (one + other) / 2, np.mean((one - other) ** 2, axis=axes) / 4
    power = gaussian_filter(mean**2, _ON_A_GRID if len(axes) > 1 else _ON_A_LINE, axes=axes)
    floor = _ABOVE_NOISE * noise + 1e-100
    gains = 1 - (floor / np.maximum(power, floor)) ** 2
    return scipy.fft.idctn(gains * mean, axes=axes, norm="ortho")[..., None]


def _equilibrated(scales: Array, images: Array) -> Array:
    """Return new `scales` for rows whose products with probes of unit modulus are `images`.

    Each is divided by the root of its row's norm (Bradley and Murray, "Matrix-free approximate
    equilibration", 2011). The noise of earlier sweeps is filtered out along with this one's.
    """
    squares = abs(images / abs(images).max()) ** 2
    halves = squares.reshape(*squares.shape[:-1], 2, -1).mean(axis=-1) / squares.mean()
    return np.exp(_denoised(np.log(scales) - np.log(halves + 1e-30) / 4))


def scaling_from_probes(rng: np.random.Generator, pieces: Pieces, remainder: Remainder) -> Pieces:
    """Bring the norms of the remainder's rows to 1."""
    signs = rng.choice([-1.0, 1.0], _zeros(pieces, SWEEP_PROBES).shape)
    scaling = np.ones(1) if pieces.scaling is None else pieces.scaling
    return pieces._replace(scaling=_equilibrated(scaling, remainder(signs)))


def symbol_from_probes(rng: np.random.Generator, pieces: Pieces, remainder: Remainder) -> Pieces:
    """Do the same among the frequencies, which averages the symbol over the whole grid."""
    transform, blocks = pieces.transform, pieces.symbol.blocks
    spectrum = transform.forward(rng.standard_normal(_zeros(pieces, SWEEP_PROBES).shape))
    images = transform.whole().forward(remainder(transform.backward(spectrum / abs(spectrum))))
    norms = np.linalg.norm(blocks, axis=-2)[..., None]
    changes = _equilibrated(norms, images) / norms
    return pieces._replace(symbol=Symbol(transform, blocks * changes.mT))
