"""Factors of a matrix, from cheap and rough to dear and exact."""

from .banded import banded_offers
from .dense import dense_offers
from .diagonal import Jacobi, jacobi_offers, triangular_offers
from .eigenvalues import Eigenvalues, eigenvalue_offers, kronecker_offers
from .exact import NO_FACTOR_REMEDY, Factorization, sum_exactly
from .interface import Offer, Preconditioner, Problem, Source, Survey
from .low_rank import low_rank_offers
from .ordering import is_structurally_singular
from .superlu import superlu_offers
from .user import from_user
from .vecchia import vecchia_offers

__all__ = [
    "NO_FACTOR_REMEDY",
    "Eigenvalues",
    "Factorization",
    "Jacobi",
    "Offer",
    "Preconditioner",
    "Problem",
    "Source",
    "Survey",
    "banded_offers",
    "dense_offers",
    "eigenvalue_offers",
    "from_user",
    "is_structurally_singular",
    "jacobi_offers",
    "kronecker_offers",
    "low_rank_offers",
    "sum_exactly",
    "superlu_offers",
    "triangular_offers",
    "vecchia_offers",
]
