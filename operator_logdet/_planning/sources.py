"""The factors and probe schemes that the planner chooses from. A new one is one line here."""

from .._factors import (
    Source,
    banded_offers,
    dense_offers,
    jacobi_offers,
    kronecker_offers,
    low_rank_offers,
    superlu_offers,
    triangular_offers,
    vecchia_offers,
)
from .._sampling import PartitionSource, colouring_offers, lattice_offers

#: Taken without a trial, the first that applies.
DEFAULT_PRECONDITIONERS: list[Source] = [
    vecchia_offers,
    jacobi_offers,
]
#: Tried against the best run so far, while that looks likely to pay.
PRECONDITIONERS: list[Source] = [
    low_rank_offers,
]
#: Exact, and so cheap beside the whole matrix that even "iterative" takes them.
STRUCTURES: list[Source] = [
    triangular_offers,
    kronecker_offers,
]
FACTORIZATIONS: list[Source] = [
    dense_offers,
    banded_offers,
    superlu_offers,
]
#: Ways to split the unknowns into classes that are probed one at a time.
PARTITIONS: list[PartitionSource] = [
    lattice_offers,
    colouring_offers,
]
