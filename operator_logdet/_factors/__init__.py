"""Factors of a matrix, from cheap and rough to expensive and exact: one folder for each family."""

from .direct.choice import require_solver
from .direct.complex_step import pivot_derivatives
from .direct.selected import SelectedInverse
from .exact.dense import dense_cost, dense_matvecs
from .exact.eigenvalues import Eigenvalues
from .incomplete.approximation import factors_of_approximation
from .incomplete.ladder import incomplete_factor, typical_ladder_cost
from .low_rank import flattened, low_rank_on_top
from .sources import (
    DEFAULT_PRECONDITIONERS,
    DIAGONALIZATIONS,
    FACTORIZATIONS,
    FACTORS_FOR_SOLVES,
    FAMILIES,
    PRECONDITIONERS,
    SPECTRAL_STRUCTURES,
    STRUCTURES,
    sources_of,
)
from .user import from_user
