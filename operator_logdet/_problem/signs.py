"""The sign of a determinant, from the pivots and the permutations of an LU factorization."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from operator_adapters import Array, narrow_indices


def permutation_sign(order: Array) -> int:
    """Return -1 for an odd permutation, and 1 for an even one. A cycle of k takes k - 1 swaps."""
    size = len(order)
    graph = sp.csr_array((np.ones(size, bool), order, np.arange(size + 1)), (size, size))
    return -1 if (size - connected_components(narrow_indices(graph), directed=False)[0]) % 2 else 1


def swaps_sign(rows: Array) -> int:
    """Return the same for LAPACK's pivoting, which swaps each row i with ``rows[i]`` in turn."""
    return -1 if np.count_nonzero(rows != np.arange(len(rows))) % 2 else 1


def product_sign(values: Array) -> complex:
    """Return the product of the `values` over its modulus, which is exactly 1 or -1 for reals."""
    if np.iscomplexobj(values):
        product = complex(np.prod(values / abs(values)))
        return product / abs(product)
    return -1.0 if np.count_nonzero(values < 0) % 2 else 1.0
