"""Factors of a matrix, from cheap and rough to dear and exact."""

from .eigenvalues import Eigenvalues
from .exact import NO_FACTOR_REMEDY, Factorization, sum_exactly
from .interface import Offer, Preconditioner, Problem, Source, Survey
from .ordering import is_structurally_singular
from .selected import SelectedInverse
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
    "Offer",
    "Preconditioner",
    "Problem",
    "SelectedInverse",
    "Source",
    "Survey",
    "from_user",
    "is_structurally_singular",
    "sum_exactly",
]
