"""The factors that the planner chooses from.

To add one, write a module with an `offers` function, and name it in one of the lists.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from .._core import Direct, Family
from .._problem import Demanded, Problem, Source, Tolerance
from . import jacobi, low_rank
from .incomplete import ladder
from .jacobi import offers_after_assembly
from .kernel import vecchia
from .kernel.denoised import denoised_factor
from .kernel.landmarks import factor_by_landmarks
from .transform import stationary


def _offers_of(*modules: str) -> list[Any]:
    return [import_module(f".{module}", __package__).offers for module in modules]


#: The first of these preconditioners that applies is used without a trial run.
DEFAULT_PRECONDITIONERS = _offers_of("kernel.vecchia", "jacobi")
#: These are tried against the best run so far, for as long as that looks likely to pay.
PRECONDITIONERS = [
    offers_after_assembly,
    *_offers_of("incomplete.ladder", "kernel.denoised", "kernel.landmarks"),
    *_offers_of("transform.stationary", "low_rank"),
]
#: A kernel's solves take the first of these that applies, whatever factor its value was given.
FACTORS_FOR_SOLVES = [denoised_factor, factor_by_landmarks]
#: These exact routes cost so much less than a factorization that even "iterative" takes them.
STRUCTURES = _offers_of("exact.triangular", "exact.kronecker")
#: These factorize the whole matrix.
FACTORIZATIONS = _offers_of("exact.dense", "exact.banded", "direct.choice")
#: Curves and traces need every eigenvalue, so they have their own structures and factorizations.
SPECTRAL_STRUCTURES = _offers_of("exact.kronecker")
DIAGONALIZATIONS = _offers_of("exact.eigenvalues")


def _demanded_vecchia(problem: Problem, tolerance: Tolerance) -> Demanded:
    finer = _offers_of("kernel.denoised", "kernel.landmarks")
    return Demanded(vecchia.first_factor(problem), finer)


#: These build the factor of a family that the user has named, or say why they cannot.
FAMILIES: dict[Family, Callable[[Problem, Tolerance], Demanded]] = {
    Family.JACOBI: jacobi.demanded,
    Family.INCOMPLETE: ladder.demanded,
    Family.VECCHIA: _demanded_vecchia,
    Family.TRANSFORM: stationary.demanded,
    Family.LOW_RANK: low_rank.demanded,
}


def sources_of(solver: Direct) -> list[Source]:
    """Return the source of the factorization that the user has named."""
    return _offers_of("exact.dense" if solver is Direct.DENSE else "direct.choice")
