"""Random matrices with known spectra, assembled from blocks whose spectra have closed forms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from families import opaque, unitary
from operator_logdet import Gram, Rescaled

EPS = np.finfo(float).eps
#: The most rows of a dense block, and of a whole matrix that is passed as an array.
DENSE_BLOCK, DENSE_MATRIX = 120, 700
#: No Hermitian matrix is worse conditioned than this, so none may be refused as singular.
WORST_CONDITION = 1e12


@dataclass(frozen=True)
class Known:
    """A matrix, the form in which it is passed, and what is known about it."""

    recipe: str
    matrix: sp.csr_array
    #: If the matrix is not Hermitian, just numbers whose product is ``|det|``.
    eigenvalues: np.ndarray
    #: How far rounding in the entries may have moved each of them.
    noise: np.ndarray
    #: The rows of one diagonal block, and its eigenvalues: a derivative with a known trace.
    marked_rows: np.ndarray
    marked_eigenvalues: np.ndarray
    operator: Any = None

    @property
    def size(self):
        return self.matrix.shape[0]

    @property
    def condition(self):
        return self.eigenvalues.max() / self.eigenvalues.min()

    def trace(self, f, where=True):
        """Return the sum of `f` over the eigenvalues, and a bound on its own error."""
        terms, *moved = (f(self.eigenvalues + side * self.noise) * 1.0 for side in (0, -1, 1))
        errors = abs(moved - terms).max(axis=0) + 4 * EPS * abs(terms)
        return np.sum(terms * where), np.sum(errors * where)


def pick(rng, options):
    return options[rng.integers(len(options))]


def _block(recipe, matrix, eigenvalues):
    eigenvalues = np.ravel(eigenvalues).astype(float)
    noise, marked = np.full(len(eigenvalues), 4 * EPS * eigenvalues.max()), eigenvalues > 0
    return Known(recipe, sp.csr_array(matrix), eigenvalues, noise, marked, marked)


# Hermitian positive definite blocks of at most `size` rows


def _path(size):
    matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    return matrix, 4 * np.sin(np.pi / 2 * np.arange(1, size + 1) / (size + 1)) ** 2


def chain(rng, size):
    (matrix, values), shift = _path(size), pick(rng, [0.0, 0.01, 1.0, 1.0, 4.0])
    return _block(f"chain({size}, {shift})", matrix + shift * sp.eye_array(size), values + shift)


def grid(rng, size):
    rows = int(size**0.5)
    (first, across), (second, down) = _path(rows), _path(size // rows)
    values, shift = np.add.outer(across, down), pick(rng, [0.0, 0.1, 1.0])
    matrix = sp.kronsum(first, second) + shift * sp.eye_array(values.size)
    return _block(f"grid({rows}, {size // rows}, {shift})", matrix, values + shift)


def diagonal(rng, size):
    top = pick(rng, [1.0, 2.0, 100.0])
    values = np.geomspace(1, top, size)
    return _block(f"diagonal({size}, {top})", sp.diags_array(values), values)


def hub(rng, size):
    """The shifted Laplacian of a star."""
    if size < 2:
        return diagonal(rng, size)
    spokes = sp.coo_array((np.ones(size - 1), (np.zeros(size - 1, int), np.arange(1, size))))
    spokes.resize(size, size)
    shift = pick(rng, [0.05, 1.0])
    matrix = sp.diags_array(np.r_[size - 1, np.ones(size - 1)] + shift) - spokes - spokes.T
    return _block(f"hub({size}, {shift})", matrix, np.r_[0, np.ones(size - 2), size] + shift)


def _rotated(rng, recipe, values):
    basis = unitary(len(values), pick(rng, [float, float, float, complex]), rng.integers(2**32))
    matrix = (basis * values) @ basis.conj().T
    block = _block(f"{recipe} in {basis.dtype}", (matrix + matrix.conj().T) / 2, values)
    return replace(block, noise=4 * block.noise)


def rotated(rng, size):
    size, top = min(size, DENSE_BLOCK), pick(rng, [3.0, 1e2, 1e5])
    return _rotated(rng, f"rotated({size}, {top})", np.geomspace(1, top, size) / top**0.5)


def low_rank(rng, size):
    values, rank = np.ones(min(size, DENSE_BLOCK)), min(size, pick(rng, [1, 3, 12]))
    values[:rank] += 10 ** rng.uniform(1, 4, rank)
    return _rotated(rng, f"low_rank({len(values)}, {rank})", values)


def pair(rng, size):
    """A stiff or nearly singular 2 x 2 block, whose eigenvectors half of all sign vectors miss."""
    if size < 2:
        return diagonal(rng, size)
    low, high = pick(rng, [(1.0, 200.0), (0.5, 1e4), (1e-3, 2.0), (1e-7, 2.0), (0.25, 3.0)])
    mean, coupling = (high + low) / 2, pick(rng, [-1, 1]) * (high - low) / 2
    matrix = np.array([[mean, coupling], [coupling, mean]])
    return _block(f"pair({low}, {high})", matrix, [low, high])


# Blocks that are not Hermitian


def convection(rng, size):
    drift = pick(rng, [0.2, 0.9])
    bands = [-1 - drift, 2.5, -1 + drift]
    matrix = sp.diags_array(bands, offsets=[-1, 0, 1], shape=(size, size))
    values = 2.5 + (1 - drift**2) ** 0.5 * (_path(size)[1] - 2)
    return _block(f"convection({size}, {drift})", matrix, values)


def circulant(rng, size):
    weight = pick(rng, [0.5, -0.9, 2.0, 0.6j])
    cycle = sp.eye_array(size, format="csr")[np.roll(np.arange(size), 1)]
    values = abs(1 + weight * np.exp(2j * np.pi * np.arange(size) / size))
    return _block(f"circulant({size}, {weight})", sp.eye_array(size) + weight * cycle, values)


def causal_filter(rng, size):
    """Unit triangular. With a tap above 1, one singular value is exponentially small."""
    tap = pick(rng, [0.5, -1.0, 2.0])
    size = min(size, 900) if tap > 1 else size  # any smaller, and it would underflow
    matrix = sp.eye_array(size) + tap * sp.eye_array(size, k=-1)
    return _block(f"causal_filter({size}, {tap})", matrix, np.ones(size))


def twisted(rng, size):
    block = rotated(rng, size)
    matrix = sp.csr_array(block.matrix @ unitary(block.size, seed=rng.integers(2**32)))
    return replace(block, recipe=f"twisted({block.recipe})", matrix=matrix)


# Changes that keep the spectrum known


def _joined(blocks, marked):
    marks = np.concatenate([np.full(block.size, block is marked) for block in blocks])
    return Known(
        f"[{', '.join(block.recipe for block in blocks)}]",
        sp.csr_array(sp.block_diag([block.matrix for block in blocks])),
        np.concatenate([block.eigenvalues for block in blocks]),
        np.concatenate([block.noise for block in blocks]),
        marks,
        marks,
    )


def _times(known, factor):
    return replace(
        known,
        recipe=f"{factor:g} * {known.recipe}",
        matrix=factor * known.matrix,
        eigenvalues=factor * known.eigenvalues,
        noise=factor * known.noise,
    )


def _with_phases(rng, known):
    phases = sp.diags_array(np.exp(2j * np.pi * rng.random(known.size)))
    matrix = phases @ known.matrix @ phases.conj()
    return replace(known, recipe=f"phases({known.recipe})", matrix=sp.csr_array(matrix))


def _permuted(rng, known, hermitian):
    rows = rng.permutation(known.size)
    columns = rows if hermitian or rng.random() < 0.5 else rng.permutation(known.size)
    return replace(
        known,
        recipe=f"{'permuted' if columns is rows else 'shuffled'}({known.recipe})",
        matrix=known.matrix[rows][:, columns],
        marked_rows=known.marked_rows[rows],
    )


# Forms in which to pass a matrix


def in_any_form(rng, known):
    """Pass the matrix as one array or operator, or as a sum or a product that makes it up."""
    matrix, dtype = known.matrix, known.matrix.dtype
    lower, upper = sp.tril(matrix, format="csr"), sp.triu(matrix, 1, format="csr")
    powers = 2.0 ** rng.integers(-1, 2, known.size)
    rest = sp.csr_array(matrix @ sp.diags_array(1 / powers))

    def wrap(part):
        return pylops.MatrixMult(part, dtype=dtype)

    forms = {
        "csr": lambda: matrix,
        "csc": matrix.tocsc,
        "coo": matrix.tocoo,
        "bsr": lambda: matrix.tobsr((1, 1)),
        "csr_matrix": lambda: sp.csr_matrix(matrix),
        "opaque": lambda: opaque(matrix),
        "scipy_sum": lambda: aslinearoperator(lower) + opaque(upper),
        "scipy_multiple": lambda: 4 * opaque(matrix / 4),
        "scipy_product": lambda: opaque(rest) @ aslinearoperator(sp.diags_array(powers)),
        "pylops": lambda: wrap(matrix),
        "pylops_sum": lambda: wrap(lower) + wrap(upper),
        "pylops_product": lambda: wrap(rest) @ pylops.Diagonal(powers.astype(dtype), dtype=dtype),
        "Rescaled": lambda: Rescaled(8 * matrix, 8.0),
    }
    if known.size <= DENSE_MATRIX:
        forms |= {"dense": matrix.toarray, "fortran": lambda: matrix.toarray("F")}
        forms |= {"lil": matrix.tolil, "dok": matrix.todok}
    name = pick(rng, [*forms, "csr", "csr", "opaque"])
    return replace(known, recipe=f"{name}({known.recipe})", operator=forms[name]())


def _for_pylops(rng, known, dtype):
    matrix = known.matrix.astype(dtype)
    if rng.random() < 0.5:
        return pylops.MatrixMult(matrix, dtype=dtype)
    return pylops.aslinearoperator(opaque(matrix))


def _block_diagonal(rng, blocks, marked):
    known = _joined(blocks, marked)
    dtype = known.matrix.dtype
    operator = pylops.BlockDiag([_for_pylops(rng, block, dtype) for block in blocks], dtype=dtype)
    return replace(known, recipe=f"BlockDiag({known.recipe})", operator=operator)


class _ByBlocks(pylops.LinearOperator):
    """A factor of a Kronecker product. PyLops' own go a column at a time, which is too slow."""

    def __init__(self, matrix):
        super().__init__(dtype=matrix.dtype, shape=matrix.shape)
        self.matrix = matrix

    def _matvec(self, x, *_, **__):
        return self.matrix @ x

    def _rmatvec(self, x, *_, **__):
        return self.matrix.conj().T @ x

    _matmat, _rmatmat = _matvec, _rmatvec

    def _adjoint(self):
        return _ByBlocks(self.matrix.conj().T)


def _kronecker(rng, left, right):
    matrix = sp.csr_array(sp.kron(left.matrix, right.matrix, format="csr"))
    factors = (_ByBlocks(factor.matrix.astype(matrix.dtype)) for factor in (left, right))
    return Known(
        f"Kronecker({left.recipe}, {right.recipe})",
        matrix,
        np.kron(left.eigenvalues, right.eigenvalues),
        np.kron(left.noise, right.eigenvalues) + np.kron(left.eigenvalues, right.noise),
        left.marked_rows.repeat(right.size),
        left.marked_eigenvalues.repeat(right.size),
        pylops.Kronecker(*factors, dtype=matrix.dtype),
    )


def _gram(rng, known):
    """The normal equations of a damped least-squares problem. Its matrix is only a stand-in."""
    damping = known.eigenvalues.max() * pick(rng, [1e-3, 0.1])
    tall = sp.vstack([known.matrix, damping * sp.eye_array(known.size)], format="csr")
    name, form = pick(rng, [("csr", sp.csr_array), ("opaque", opaque)])
    return replace(
        known,
        recipe=f"Gram({name}({known.recipe} over {damping:g} * I))",
        eigenvalues=known.eigenvalues**2 + damping**2,
        noise=2 * (known.eigenvalues + damping) * known.noise,
        operator=Gram(form(tall)),
    )


def _blocks(rng, size, hermitian):
    """Return blocks of `size` rows in all: a few small ones, and one that takes the rest."""
    large = [chain, grid, diagonal, hub] if hermitian else [chain, convection, circulant]
    small = [*large, rotated, low_rank, pair, pair, pair]
    if not hermitian:
        small += [twisted, causal_filter]
        large += [causal_filter]
    blocks, left = [], size
    for _ in range(rng.integers(4)):
        if left > 2:
            blocks.append(pick(rng, small)(rng, int(rng.integers(2, min(left, 300)))))
            left -= blocks[-1].size
    blocks.append(pick(rng, small if left <= DENSE_BLOCK else large)(rng, left))
    return [
        _times(block, pick(rng, [0.1, 7.0])) if rng.random() < 0.2 else block for block in blocks
    ]


def _attempt(rng, size, hermitian, unevenly):
    shape = pick(rng, ["single"] * 5 + ["BlockDiag", "Kronecker"] + ["Gram"] * hermitian)
    shape = "single" if unevenly else shape
    inner = min(size, pick(rng, [2, 5, 12])) if shape == "Kronecker" else 1
    blocks = _blocks(rng, size // inner, hermitian)
    if shape == "BlockDiag":
        return _block_diagonal(rng, blocks, pick(rng, blocks))
    known = _joined(blocks, pick(rng, blocks))
    if rng.random() < 0.2:
        known = _with_phases(rng, known)
    if rng.random() < 0.4:
        known = _permuted(rng, known, hermitian)
    if rng.random() < 0.3:
        known = _times(known, pick(rng, [1e-9, 0.4, 30.0, 1e12]))
    if shape == "Kronecker":
        return _kronecker(rng, known, pick(rng, [chain, rotated])(rng, inner))
    return _gram(rng, known) if shape == "Gram" else known


def assemble(rng, size, hermitian=True, unevenly=False):
    """Return a known matrix K of about `size` rows, and scales s. ``s K s`` is what is passed.

    The scales are all 1 unless `unevenly`, since they keep only the determinant known.
    """
    known = _attempt(rng, size, hermitian, unevenly)
    while known.condition > WORST_CONDITION:
        known = _attempt(rng, size, hermitian, unevenly)
    scales = np.ones(known.size)
    if unevenly:
        spread = min(pick(rng, [2.0, 100.0]), (WORST_CONDITION / known.condition) ** 0.25)
        scales = spread ** rng.uniform(-1, 1, known.size)
        matrix = sp.csr_array(sp.diags_array(scales) @ known.matrix @ sp.diags_array(scales))
        known = replace(known, recipe=f"uneven({known.recipe}, {spread:.3g})", matrix=matrix)
    return in_any_form(rng, known) if known.operator is None else known, scales
