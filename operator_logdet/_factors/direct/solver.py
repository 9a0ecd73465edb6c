"""The interface of a sparse direct solver, and the code that the Cholesky solvers share."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Array, compiled, csr_arrays

from ..._core import Estimate, NotPositiveDefiniteError, SingularError, costs, indefinite
from ..._problem import Factorization, Problem, Work, unit_diagonal_scales

#: If adding this to a diagonal near 1 lets a failed factorization succeed, the pivot that failed
#: was zero to rounding, and not negative.
_ROUNDING_SHIFT = 256 * EPS


class Analysis(NamedTuple):
    """An ordered matrix, ready to be factorized."""

    work: Work
    bytes: float
    #: Takes the problem that was analyzed, or another with the same pattern. Returns None if these
    #: values need another solver.
    factorize: Callable[[Problem], Factorization | Estimate | None]


class Solver(NamedTuple):
    """A library that orders and factorizes sparse matrices."""

    #: The pip extra that installs the library, and a quick test of whether it is installed.
    extra: str
    is_installed: Callable[[], bool]
    #: Whether it would take this problem, if it were installed.
    accepts: Callable[[Problem], bool]
    prices: Callable[[], costs.SolverPrices]
    #: Orders ``problem.graph.matrix``. Returns None if the library cannot handle the matrix.
    analyze: Callable[[Problem], Analysis | None]
    #: Whether its factor can be read, as selected inversion needs.
    shows_factor: bool = True
    #: Why it could not be loaded, once that has been tried. It then counts as not installed.
    failure: Callable[[], str] = lambda: ""


@compiled
def _fill_triangle(csr: tuple[Array, ...], scales: Array, out: tuple[Array, ...]) -> None:
    pointers, indices, values = csr
    out_pointers, out_indices, out_values = out
    count = out_pointers[0] = 0
    for row in range(len(scales)):
        diagonal, out_indices[count], out_values[count] = count, row, 0
        count += 1
        for entry in range(pointers[row], pointers[row + 1]):
            column = np.int64(indices[entry])
            if column == row:
                out_values[diagonal] = values[entry].real * scales[row] * scales[row]
            elif column > row:
                out_indices[count] = column
                out_values[count] = np.conj(values[entry]) * scales[row] * scales[column]
                count += 1
        out_pointers[row + 1] = count


def scaled_triangle(matrix: Any, index_type: type) -> tuple[Any, Array]:
    """Return the lower triangle of a Hermitian CSR matrix as CSC, scaled; and the scales.

    Each column starts with its diagonal entry, which is near 1.
    """
    size, scales = matrix.shape[0], unit_diagonal_scales(matrix)
    capacity = matrix.nnz + size  # the half that is never written takes no memory
    pointers: Array = np.empty(size + 1, index_type)
    indices: Array = np.empty(capacity, index_type)
    values = np.empty(capacity, matrix.dtype)
    _fill_triangle(csr_arrays(matrix), scales, (pointers, indices, values))
    lower = sp.csc_matrix(matrix.shape, dtype=matrix.dtype)
    # The constructor would copy them, and choose its own index type.
    lower.indptr, lower.indices = pointers, indices[: pointers[-1]]
    lower.data = values[: pointers[-1]]
    return lower, scales


def zero_pivot() -> SingularError:
    return SingularError("its sparse factorization has a zero pivot")


def negative_pivot() -> NotPositiveDefiniteError:
    return indefinite("its sparse factorization has a pivot that is negative or zero")


def refuse_pivot(lower: Any, attempt: Callable[[], bool]) -> NoReturn:
    """Raise the error for a failed `attempt` on `lower`: is it singular, or indefinite?"""
    lower.data[lower.indptr[:-1]] += _ROUNDING_SHIFT
    raise zero_pivot() if attempt() else negative_pivot()
