"""Entries that are worked out from an operator's pieces, and checked against its own product."""

from typing import Any

import numpy as np

from operator_adapters import Assembly, Operator, convert, safe_norm

from .._core import Request

#: The bytes for each multiply-add of an assembly.
ASSEMBLY_BYTES = 24
#: The two products may differ by this many times the rounding error of one.
_ROUNDING = 1000


def verified_entries(operator: Operator, assembly: Assembly, request: Request) -> Any:
    """Return the entries as a CSR array, or None if the operator multiplies in another way.

    A composite need not be the sum of its pieces: a real stack in PyLops drops the imaginary parts
    of complex ones.
    """
    matrix = convert(assembly.build()).stored()
    if not operator.opaque:
        return matrix
    request.budget.spend(operator.products)
    vector = np.random.default_rng(0).standard_normal((operator.shape[1], 1))
    difference = safe_norm(operator.multiply(vector) - matrix @ vector)
    rounding = max(request.precision, operator.precision) * safe_norm(abs(matrix) @ abs(vector))
    return matrix if difference <= _ROUNDING * rounding else None
