"""Reading the user's basis of a null space, and making it orthonormal without moving its span."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from operator_adapters import Array, as_operator, memory, narrow_indices

#: Columns this close to the span of the others count as dependent.
_DEPENDENT = 1e-13
#: A QR factorization perturbs the span by rounding times the condition number. Up to this condition
#: number, that is harmless.
_WELL_CONDITIONED = 16
#: The most edges that go to SciPy's search of a graph at once. It counts them in 32 bits.
_MOST_EDGES = 2**29


class Group(NamedTuple):
    """Orthonormal columns that are zero outside some `rows`."""

    rows: Array
    block: Array
    #: The condition number of the user's columns, by which their own rounding is magnified here.
    condition: float


def components(graph: Any) -> Array:
    """Return the number of each node's connected component, given the edges as a CSR array."""
    size, pointers = graph.shape[0], graph.indptr.astype(np.int64)
    labels = np.arange(size)
    for start in range(0, graph.nnz, _MOST_EDGES):
        stop = min(start + _MOST_EDGES, graph.nnz)
        arrays = (
            graph.data[start:stop],
            graph.indices[start:stop],
            pointers.clip(start, stop) - start,
        )
        piece = sp.csr_array(arrays, graph.shape)
        if start:
            # An edge from each node to the first of its component stands for all the earlier ones.
            firsts = np.unique(labels, return_index=True)[1][labels]
            piece += sp.csr_array((np.ones(size, bool), firsts, np.arange(size + 1)), graph.shape)
        labels = connected_components(narrow_indices(piece), directed=False)[1]
    return labels


def _leading_bits(matrix: Array, axis: int, bits: int) -> Array:
    """Round each row or column along `axis` to `bits` bits, relative to its greatest entry."""
    exponents = np.frexp(abs(matrix).max(axis=axis, keepdims=True))[1].clip(-900)
    unit = np.ldexp(1.0, exponents - bits)
    return np.round(matrix / unit) * unit


def _accurate_product(left: Array, right: Array) -> Array:
    """Multiply as if in about twice the precision, so that the terms may cancel.

    Each factor is cut into pieces with so few bits that their products are exact (Ozaki, Ogita,
    Oishi and Rump, "Error-free transformations of matrix multiplication by using fast routines of
    matrix multiplication and its applications", 2012).
    """
    bits = (51 - len(right).bit_length()) // 2
    l1, r1 = _leading_bits(left, 1, bits), _leading_bits(right, 0, bits)
    l2, r2 = _leading_bits(left - l1, 1, bits), _leading_bits(right - r1, 0, bits)
    rest = (left - l1) @ (right - r1) + (left - l1 - l2) @ r1 + l1 @ (right - r1 - r2)
    return ((l1 @ r1 + l1 @ r2) + l2 @ r1) + rest


def _orthonormal(rows: Array, block: Array) -> Group:
    """Return an orthonormal basis of a dense block."""
    block = block * np.ldexp(1.0, -np.frexp(abs(block).max(axis=0, initial=0.0))[1].clip(-1000))
    basis, triangle = np.linalg.qr(block)
    pivots, norms = abs(triangle.diagonal()), np.linalg.norm(triangle, axis=0)
    if len(pivots) < block.shape[1] or not (pivots > _DEPENDENT * norms).all():
        raise ValueError("The columns of nullspace must be linearly independent, and none zero.")
    inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))
    condition = float((norms @ abs(inverse)).max())
    if condition > _WELL_CONDITIONED:
        # Polynomials in years or map coordinates are nearly parallel. Any combinations of the
        # columns have the same span, provided that they are worked out without cancellation.
        basis = np.linalg.qr(_accurate_product(block, inverse))[0]
    return Group(rows, basis, condition)


def _orthonormal_by_groups(basis: Any) -> tuple[Any, list[Group]]:
    """Orthonormalize a sparse basis, treating each group of overlapping columns separately."""
    basis = sp.csc_array(basis)
    labels = components(sp.csr_array(basis.T.astype(bool) @ basis.astype(bool)))
    order = np.argsort(labels, kind="stable")
    basis, edges = basis[:, order], np.r_[0, np.bincount(labels).cumsum()]
    values, indices, groups = [], [], []
    for first, last in pairwise(edges):
        entries = slice(basis.indptr[first], basis.indptr[last])
        rows, places = np.unique(basis.indices[entries], return_inverse=True)
        memory.require(64.0 * len(rows) * (last - first), "This nullspace", "Pass a sparser basis.")
        block = np.zeros((len(rows), last - first), basis.dtype)
        columns = np.arange(last - first).repeat(np.diff(basis.indptr[first : last + 1]))
        block[places, columns] = basis.data[entries]
        groups.append(group := _orthonormal(rows, block))
        values += list(group.block.T)
        indices += [rows] * (last - first)
    pointers = np.r_[0, np.cumsum([len(column) for column in values])]
    arrays = np.concatenate(values), np.concatenate(indices), pointers
    return sp.csc_array(arrays, basis.shape), groups


def read_basis(nullspace: Any, size: int) -> tuple[Any, list[Group]]:
    """Return an orthonormal basis as a dense or a sparse array, and its groups of columns."""
    try:
        is_vector = np.ndim(nullspace) == 1
        operator = as_operator(np.reshape(nullspace, (-1, 1)) if is_vector else nullspace)
    except (TypeError, ValueError) as error:
        raise type(error)(f"nullspace: {error}") from None
    if operator.shape[0] != size:
        raise ValueError(
            f"nullspace must have a row for each of the {size:,} unknowns and a column for each "
            f"null vector, but its shape is {operator.shape}."
        )
    given = operator.evaluate() if operator.stored() is None else operator.stored()
    if not given.shape[1]:
        return given, []
    if sp.issparse(given):
        return _orthonormal_by_groups(given)
    group = _orthonormal(np.arange(size), given)
    return group.block, [group]
