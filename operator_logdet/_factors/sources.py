"""The factors that the planner chooses from. A new one is a file, and its name in one list."""

from importlib import import_module
from typing import Any


def _offers_of(*modules: str) -> list[Any]:
    return [import_module(f".{module}", __package__).offers for module in modules]


#: Taken without a trial: the first that applies.
DEFAULT_PRECONDITIONERS = _offers_of("kernel.vecchia", "jacobi")
#: Tried against the best run so far, while that looks likely to pay.
PRECONDITIONERS = _offers_of("incomplete.ladder", "kernel.denoised", "low_rank")
#: Exact, and so cheap beside the whole matrix that even "iterative" takes them.
STRUCTURES = _offers_of("exact.triangular", "exact.kronecker")
FACTORIZATIONS = _offers_of("exact.dense", "exact.banded", "direct.choice")
#: The same two kinds for curves and traces, which need every eigenvalue.
SPECTRAL_STRUCTURES = _offers_of("exact.kronecker")
DIAGONALIZATIONS = _offers_of("exact.eigenvalues")
