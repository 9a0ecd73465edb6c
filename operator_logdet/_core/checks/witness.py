"""Noticing that an operator was changed in place after something was worked out from it."""

import numpy as np

from operator_adapters import Array, Operator

from ..request import Request
from .trial import Trial, relative, root_mean_square

#: Two products that differ by more than this multiple of their noise show a changed operator.
_DIFFERENT = 4
#: If the noise comes from a single row, one sample of it may be this many times too small.
_UNLUCKY = 16


class Witness:
    """A record of `operator`: a checksum of its entries, and one product if it is matrix-free."""

    def __init__(self, operator: Operator, request: Request) -> None:
        self._operator, self._fingerprint = operator, operator.fingerprint()
        self._image = self._product(request) if operator.opaque and operator.shape[0] else None

    def _product(self, request: Request) -> Array:
        request.budget.spend(self._operator.products)
        vector = np.random.default_rng(2).random((self._operator.shape[1], 1)) - 0.5
        return self._operator.multiply(vector)[:, 0]

    def still_holds(self, request: Request) -> bool:
        """Say whether the operator is as it was.

        Most operators repeat a product to the last bit. If this one does not, three more products
        show its noise in each row, and the change is held against that.
        """
        if self._operator.fingerprint() != self._fingerprint:
            return False
        if self._image is None or np.array_equal(image := self._product(request), self._image):
            return True
        trial = Trial(self._operator, request, count=3)
        sizes = (trial.sizes / 2 + abs(image)) / 3
        change = root_mean_square(relative(image - self._image, sizes))
        noises = np.maximum(relative(trial.errors, sizes), self._operator.precision)
        noise = root_mean_square(noises)
        # This is 1 if one row has all the noise, and n**-0.5 if all rows have the same.
        concentration = root_mean_square((noises / noise) ** 2) / len(sizes) ** 0.5
        return bool(change <= _DIFFERENT * (1 + _UNLUCKY * concentration) * noise)
