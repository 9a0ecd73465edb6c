"""Factors of a matrix, from cheap and rough to dear and exact."""

from .complex_step import pivot_derivatives
from .dense import dense_cost, dense_matvecs
from .eigenvalues import Eigenvalues
from .exact import NO_FACTOR_REMEDY, Factorization, sum_exactly
from .graph import covers, sparse_cost
from .interface import Offer, Preconditioner, Problem, Slope, Source, Survey
from .kept import Kept
from .ordering import is_structurally_singular
from .selected import SelectedInverse
from .sides import Sides
from .sources import (
    DEFAULT_PRECONDITIONERS,
    DIAGONALIZATIONS,
    FACTORIZATIONS,
    PRECONDITIONERS,
    SPECTRAL_STRUCTURES,
    STRUCTURES,
)
from .user import from_user

__all__ = [
    "DEFAULT_PRECONDITIONERS",
    "DIAGONALIZATIONS",
    "FACTORIZATIONS",
    "NO_FACTOR_REMEDY",
    "PRECONDITIONERS",
    "SPECTRAL_STRUCTURES",
    "STRUCTURES",
    "Eigenvalues",
    "Factorization",
    "Kept",
    "Offer",
    "Preconditioner",
    "Problem",
    "SelectedInverse",
    "Sides",
    "Slope",
    "Source",
    "Survey",
    "covers",
    "dense_cost",
    "dense_matvecs",
    "from_user",
    "is_structurally_singular",
    "pivot_derivatives",
    "sparse_cost",
    "sum_exactly",
]
