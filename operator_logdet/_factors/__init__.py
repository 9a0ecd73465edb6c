"""Factors of a matrix, from cheap and rough to expensive and exact: one folder for each family."""

from .direct.choice import SparseFactorization, require_solver
from .direct.selected import SelectedInverse
from .direct.superlu import pivot_derivatives
from .exact.banded import BandedFactorization
from .exact.dense import DenseFactorization, dense_bytes, dense_cost, dense_matvecs, densify
from .exact.eigenvalues import (
    Diagonalization,
    Eigenvalues,
    KroneckerEigenvalues,
    KroneckerFactorization,
    ShiftedKronecker,
    Triangular,
)
from .hierarchical.builder import Hierarchical
from .incomplete.factors import borrowed
from .incomplete.ladder import PROGRESS, Incomplete, IncompleteNearby, typical_ladder_cost
from .jacobi import Assembling, DiagonalFactor, Scaling
from .kernel.denoised import Denoising
from .kernel.landmarks import Landmarks
from .kernel.neighbours import Neighbours
from .kernel.reading import read_kernel
from .kernel.vecchia import NEIGHBOURS, Vecchia
from .low_rank import LowRank, LowRankOnTop, flattened
from .transform.stationary import FastTransform
from .user import UsersPreconditioner, from_user
