"""SuperLU's sparse factorization (Demmel et al., SIAM J. Matrix Anal. Appl. 20, 1999)."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from operator_adapters import Array, interruptibly, narrow_indices, scale_entries

from .._core import Estimate, SingularError, costs, indefinite
from .exact import Factorization, underflowed
from .interface import Deferred, Offer, Problem
from .ordering import graph_width, predict_fill
from .scaling import equilibrate, unit_diagonal_scales

#: Bytes that SuperLU and SciPy's copy of its factors take for each entry of them, at the peak.
_BYTES_PER_ENTRY = 32
#: SuperLU counts in 32-bit integers, and starts with room for 30 times the input.
_MOST_ENTRIES, _MOST_INPUT = 1e9, 2**31 / 30
#: It counts its workspace's bytes in them too, and needs 36 for a row with the narrowest panel.
_MOST_ROWS = 2**31 / 36
#: The bytes of the dense panel of columns in that workspace, which leave room for the rest of it.
_PANEL_BYTES = 2**29
#: SuperLU's default. It sizes some arrays by this whatever it is told, so no panel may be wider.
_WIDEST_PANEL = 20


def _panel_width(size: int, itemsize: int) -> int:
    """Return how many columns SuperLU may eliminate together."""
    return max(1, min(_WIDEST_PANEL, _PANEL_BYTES // (size * itemsize)))


def _splu(matrix: Any, pivoting: bool) -> Any:
    """Factorize in the given order, or return None if a pivot underflowed."""
    factors, underflows = [], []

    def attempt(pivoting: bool) -> None:
        try:
            lu = splu(
                matrix,
                permc_spec="NATURAL",
                diag_pivot_thresh=float(pivoting),
                panel_size=_panel_width(matrix.shape[0], matrix.dtype.itemsize),
                options={"SymmetricMode": not pivoting, "Equil": False},
            )
            factors.append(lu)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise

    # NumPy reads the processor's underflow flag after any ufunc.
    with np.errstate(all="ignore", under="call", call=lambda *flag: underflows.append(flag)):
        np.frompyfunc(attempt, 1, 1)(pivoting)
    if not factors and underflows and pivoting:
        attempt(pivoting=False)  # row swaps push all the smallness into the last pivot
        if not factors:
            return None
    if not factors:
        raise SingularError("its sparse factorization has a zero pivot")
    return factors[0]


def _needs_pivoting(matrix: Any) -> bool:
    """Say whether elimination needs row swaps: not if the matrix is diagonally dominant."""
    magnitudes = abs(matrix)
    twice = 2 * (1 + 1e-12) * magnitudes.diagonal()
    return not any((twice >= magnitudes.sum(axis=axis)).all() for axis in (0, 1))


def _factorize(problem: Problem, order: Array, pivoting: bool) -> Factorization | Estimate:
    matrix, definite = problem.entries, problem.definite
    rows, columns = (unit_diagonal_scales(matrix),) * 2 if definite else equilibrate(matrix)
    permuted = narrow_indices(scale_entries(matrix, rows, columns)[order][:, order].tocsc())
    if (lu := _splu(permuted, pivoting)) is None:
        return underflowed(problem.request)
    upper, dtype = lu.U, permuted.dtype
    pivots = upper.diagonal()
    # Without row swaps the pivots have the signs of the eigenvalues (Sylvester's law).
    if definite and ((lu.perm_r != lu.perm_c).any() or (pivots.real <= 0).any()):
        raise indefinite("its sparse factorization has a pivot that is negative or zero")

    def solve(block: Array) -> Array:
        out = np.empty(block.shape, dtype)
        out[order] = lu.solve(block[order].astype(dtype))
        return out

    terms = np.log(abs(pivots)) - np.log(rows[order]) - np.log(columns[order])
    growth = 1.0 if definite else max(1.0, float(abs(upper.data).max()))
    return Factorization("sparse LU", terms, solve, rows, columns, upper.nnz / len(rows), growth)


def offers(problem: Problem) -> Iterator[Offer]:
    """Offer to price an ordering, then to order, then to factorize."""
    yield from problem.assemble()
    matrix, size = problem.entries, problem.size
    if matrix is None or matrix.nnz > _MOST_INPUT or size >= _MOST_ROWS:
        return
    scale = _BYTES_PER_ENTRY * matrix.dtype.itemsize / 8
    least = costs.SUPERLU_ROW * size + costs.SUPERLU_ENTRY * matrix.nnz
    ordering = costs.ORDERING_CALL + costs.ORDERING_ROW * size + costs.ORDERING_ENTRY * matrix.nnz

    width = Deferred(partial(graph_width, matrix))
    yield Offer(
        "pricing", costs.SEARCH_ENTRY * matrix.nnz, 0.0, width.compute, rest=ordering + least
    )

    pivoting = not problem.definite and _needs_pivoting(matrix)
    fill = Deferred(partial(interruptibly, predict_fill, matrix, pivoting))
    ordering += costs.ORDERING_WIDTH * width.value**2
    yield Offer("ordering", ordering, 3 * scale * matrix.nnz, fill.compute, rest=least)

    order, most_entries, entries, operations = fill.value
    cost = (
        costs.SUPERLU_ROW * size + costs.SUPERLU_ENTRY * entries + costs.SUPERLU_FLOP * operations
    )
    cost += problem.solves * costs.SOLVE_ENTRY * (entries + 16 * size)
    if most_entries < _MOST_ENTRIES:
        build = partial(_factorize, problem, order, pivoting)
        yield Offer("factorizing", cost, 1.125 * scale * most_entries, build, exact=True)
