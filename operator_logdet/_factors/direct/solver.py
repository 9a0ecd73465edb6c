"""The interface of a sparse direct solver, and the code that the solvers share."""

from collections.abc import Callable
from functools import cached_property
from importlib.util import find_spec
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Array, entry_rows

from ..._core import Estimate, NotPositiveDefiniteError, SingularError, costs, indefinite
from ..._problem import Factorization, Problem, Work

#: If adding this to a diagonal near 1 lets a failed factorization succeed, the pivot that failed
#: was zero to rounding, and not negative.
_ROUNDING_SHIFT = 256 * EPS


class Analysis(NamedTuple):
    """An ordered matrix, ready to be factorized."""

    work: Work
    bytes: float
    #: Takes the problem that was analyzed, or another with the same pattern, and the scales of its
    #: rows and columns. Returns None if these values need another solver.
    factorize: Callable[[Problem, Array, Array], Factorization | Estimate | None]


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


class OptionalLibrary:
    """What `load` returns from an optional `package`, which may be missing or broken."""

    def __init__(self, package: str, load: Callable[[], Any]) -> None:
        self._package, self._load = package, load
        #: The error that loading it has raised, if any.
        self.failure = ""

    @cached_property
    def is_found(self) -> bool:
        """Whether the package is installed, which is told without importing it."""
        try:
            return find_spec(self._package) is not None
        except Exception:  # Loading it will tell what is wrong.
            return True

    @cached_property
    def loaded(self) -> Any:
        """The library, or None."""
        try:
            return self._load() if self.is_found else None
        except Exception as error:  # For example, a build for another NumPy raises ValueError.
            self.failure = f"{type(error).__name__}: {error}"
            return None


def scaled_triangle(matrix: Any, scales: Array, index_type: type) -> Any:
    """Return the lower triangle of a Hermitian CSR matrix as CSC, with `scales` on both sides.

    Each column starts with its diagonal entry. Stored zeros stay, which SciPy's sums would drop.
    """
    rows, nodes = entry_rows(matrix), np.arange(len(scales) + 1)
    above = np.flatnonzero(matrix.indices > rows)
    rows, columns, starts = rows[above], matrix.indices[above], above.searchsorted(matrix.indptr)
    values = matrix.data[above].conj() * scales[rows] * scales[columns]
    # The constructor would choose its own index type.
    lower = sp.csc_matrix(matrix.shape, dtype=matrix.dtype)
    lower.indptr = (starts + nodes).astype(index_type)
    lower.indices = np.insert(columns, starts[:-1], nodes[:-1]).astype(index_type, copy=False)
    lower.data = np.insert(values, starts[:-1], matrix.diagonal().real * scales * scales)
    return lower


def zero_pivot() -> SingularError:
    return SingularError("its sparse factorization has a zero pivot")


def negative_pivot() -> NotPositiveDefiniteError:
    return indefinite("its sparse factorization has a pivot that is negative or zero")


def refuse_pivot(lower: Any, attempt: Callable[[], object]) -> NoReturn:
    """Raise the error for a failed `attempt` on `lower`: is it singular, or indefinite?"""
    lower.data[lower.indptr[:-1]] += _ROUNDING_SHIFT
    raise zero_pivot() if attempt() else negative_pivot()
