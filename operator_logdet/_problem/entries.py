"""Entries that are worked out from an operator's pieces, and checked against its own product."""

from dataclasses import replace
from typing import Any

from operator_adapters import Assembly, Operator, Sparse, convert

from .._core import Request, SingularError, check_hermitian, explains
from .matching import is_structurally_singular

#: The bytes for each multiply-add of an assembly.
ASSEMBLY_BYTES = 24


def verified_entries(
    operator: Operator, assembly: Assembly, request: Request, may_fill_in: bool = False
) -> Any:
    """Return the entries as a CSR array; None if they fill in, or the operator's are others.

    A composite need not be the sum of its pieces: a real stack in PyLops drops the imaginary parts
    of complex ones.
    """
    if (built := assembly.entries(may_fill_in)) is None:
        return None
    matrix = convert(built).stored()
    return matrix if not operator.opaque or explains(matrix, operator, request) else None


def require_full_structural_rank(matrix: Any) -> None:
    """Refuse a matrix whose pattern makes it singular.

    Products may miss its null space, rounding may hide it from an LU factorization, and it corrupts
    SuperLU's memory.
    """
    if is_structurally_singular(matrix):
        raise SingularError("no choice of one entry from each row and column avoids a zero")


def check_assembled(matrix: Any, operator: Operator, request: Request, definite: bool) -> Request:
    """Check the assembled entries of `operator` as they would be if the user had passed them."""
    if not definite:
        require_full_structural_rank(matrix)
        return request
    stored = Sparse(matrix)
    stored.resolution = operator.resolution
    return replace(check_hermitian(stored, request), penalties=request.penalties)
