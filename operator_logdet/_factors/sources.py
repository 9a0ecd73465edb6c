"""The factors that the planner chooses from. A new one is a file, and its name in one list."""

from importlib import import_module

from .interface import Source


def _offers_of(*modules: str) -> list[Source]:
    return [import_module(f".{module}", __package__).offers for module in modules]


#: Taken without a trial: the first that applies.
DEFAULT_PRECONDITIONERS = _offers_of("vecchia", "diagonal")
#: Tried against the best run so far, while that looks likely to pay.
PRECONDITIONERS = _offers_of("incomplete", "denoised", "low_rank")
#: Exact, and so cheap beside the whole matrix that even "iterative" takes them.
STRUCTURES = _offers_of("triangular", "kronecker")
FACTORIZATIONS = _offers_of("dense", "banded", "direct")
#: The same two kinds for curves and traces, which need every eigenvalue.
SPECTRAL_STRUCTURES = _offers_of("kronecker")
DIAGONALIZATIONS = _offers_of("eigenvalues")
