"""Noticing that an operator was changed in place after something was worked out from it."""

import numpy as np

from operator_adapters import Array, Operator, safe_norm

from .request import Request

#: Two products that differ by more than this multiple of their noise show a changed operator.
_DIFFERENT = 64


class Witness:
    """A record of `operator`: a checksum of its entries, and one product if it is matrix-free."""

    def __init__(self, operator: Operator, request: Request) -> None:
        self._operator, self._fingerprint = operator, operator.fingerprint()
        self._image = self._product(request) if operator.opaque and operator.shape[0] else None

    def _product(self, request: Request) -> Array:
        request.budget.spend(self._operator.products)
        vector = np.random.default_rng(0).standard_normal((self._operator.shape[1], 1))
        return self._operator.multiply(vector)

    def still_holds(self, request: Request, precision: float) -> bool:
        """Say whether the operator is as it was, given the relative noise in its products."""
        if self._operator.fingerprint() != self._fingerprint:
            return False
        if self._image is None:
            return True
        change = safe_norm(self._product(request) - self._image)
        return bool(change <= _DIFFERENT * precision * safe_norm(self._image))
