"""Coordinates for the unknowns of an operator that has none, from a few products.

A smooth random vector takes nearly the same value at neighbouring unknowns. So the rows of a few
such vectors show each unknown's neighbours, and distances along that graph serve as coordinates.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from operator_adapters import Array, narrow_indices, thread_count

Multiply: TypeAlias = Callable[[Array], Array]
#: Gaussian vectors, and their products with the operator.
Samples: TypeAlias = tuple[Array, Array]
#: Ritz values, and the eigenvalues that each stands for.
Spectrum: TypeAlias = tuple[Array, Array]

#: The smooth vectors, and the neighbours that each unknown is joined to.
VECTORS, _NEIGHBOURS = 16, 10
#: A smoothing operator is applied so many times, and a rough one is damped with this degree.
_POWERS, _DEGREE = 3, 8
#: An operator smooths if its greatest eigenvalue is this many times its mean. A rough one has its
#: spectrum damped down to the second share of its greatest eigenvalue.
_SMOOTHING, _DAMPED = 8.0, 1 / 8
#: Two unknowns that are joined must have so many neighbours in common, as they do in space.
_SHARED = 3
#: There is no geometry unless this share of the pairs pass that test.
_CLUSTERED = 0.5
#: The unknowns to which distances are measured, and the coordinates that are kept of those.
_LANDMARKS, _DIMENSIONS = 16, 4


def _smoothed(multiply: Multiply, samples: Samples, spectrum: Spectrum) -> Array:
    """Amplify the end of the spectrum that has few eigenvalues, whose vectors are smooth."""
    (block, image), (nodes, counts) = samples, spectrum
    least, width = nodes.min(), np.ptp(nodes)
    if width > _SMOOTHING * (np.average(nodes, weights=counts) - least):
        for _ in range(_POWERS - 1):
            image = multiply(image / width)
        return image
    width *= 1.05  # Ritz values lie a little inside the spectrum.
    centre, radius = least + width * (1 + _DAMPED) / 2, width * (1 - _DAMPED) / 2
    before, block = block, (centre * block - image) / radius
    for _ in range(_DEGREE - 1):  # Chebyshev's recurrence
        before, block = block, 2 * (centre * block - multiply(block)) / radius - before
    return block


def _graph_of(rows: Array) -> sp.csr_array | None:
    """Return the connected graph of the nearest `rows` with its distances, if it is like a mesh."""
    size = len(rows)
    distances, nearest = KDTree(rows).query(rows, _NEIGHBOURS + 1, eps=0.5, workers=thread_count())
    starts = np.arange(0, nearest.size + 1, nearest.shape[1])
    pattern = sp.csr_array((np.ones(nearest.size), nearest.ravel(), starts), (size, size))
    is_sound = (pattern @ pattern.T).multiply(pattern) >= _SHARED + 2
    if is_sound.nnz < _CLUSTERED * pattern.nnz:
        return None
    # Repeated points are at no distance, which a sparse graph would take for no edge.
    lengths = sp.csr_array((distances.ravel() + 1e-9, nearest.ravel(), starts), (size, size))
    graph = narrow_indices(sp.csr_array(lengths.multiply(is_sound)))
    labels = connected_components(graph, directed=False)[1]
    is_main = labels == np.bincount(labels).argmax()
    if is_main.all():
        return graph
    # Every other piece is tied to the largest where it comes nearest.
    main, others = np.flatnonzero(is_main), np.flatnonzero(~is_main)
    gaps, places = KDTree(rows[main]).query(rows[others], eps=0.5, workers=thread_count())
    least = np.full(labels.max() + 1, np.inf)
    np.minimum.at(least, labels[others], gaps)
    is_tie = gaps <= 1.2 * least[labels[others]]
    ties = gaps[is_tie] + 1e-9, (others[is_tie], main[places[is_tie]])
    return narrow_indices(graph + sp.csr_array(ties, (size, size)))


def coordinates_of(multiply: Multiply, samples: Samples, spectrum: Spectrum) -> Array | None:
    """Return coordinates from a few `samples`, or None if the rows show no geometry."""
    rows = np.linalg.qr(_smoothed(multiply, samples, spectrum))[0]
    rows = np.ascontiguousarray(rows).view(float)
    # A scaling of the unknowns changes the length of a row, and not its direction.
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    if (graph := _graph_of(rows)) is None:
        return None
    distances = [dijkstra(graph, directed=False, indices=0)]
    for _ in range(_LANDMARKS):
        farthest = np.min(distances[1:] or distances, axis=0).argmax()
        distances.append(dijkstra(graph, directed=False, indices=farthest))
    centred = (table := np.transpose(distances[1:])) - table.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -_DIMENSIONS:]
