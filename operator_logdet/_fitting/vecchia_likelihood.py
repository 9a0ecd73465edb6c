"""The likelihood under Vecchia's factor itself, which takes no product and no probe.

With ``inv(A) ~ G.T @ G``, the log-density is ``sum(log(diag(G))) - norm(G @ y)**2 / 2``, less a
constant. Each row of G is a conditional density, and the sum of their Fisher informations, given
the neighbours' data, is Gauss and Newton's matrix for those two terms (after Guinness, "Gaussian
process learning via Fisher scoring of Vecchia's approximation", 2021).
"""

import math
from collections.abc import Sequence

import numpy as np

from operator_adapters import EPS, Array, Operator, column_dots, memory

from .._core import indefinite
from .._factors import Neighbours
from .trend import Data

#: The bytes for each entry of G, and for those of each derivative.
_ENTRY_BYTES = 16.0


class VecchiaLikelihood:
    """Predicts each of the `data` from `count` neighbours, which are chosen once, by `operator`."""

    def __init__(self, operator: Operator, data: Data, count: int) -> None:
        near = operator.neighbourhoods()
        assert near is not None
        self._neighbours, self._data = Neighbours(near, operator.shape[0]), data
        self._counts = np.full(operator.shape[0], count)
        self._columns = data.columns[self._neighbours.order]

    @staticmethod
    def applies(operator: Operator, derivatives: Sequence[Operator], count: int) -> bool:
        """Say whether all the entries can be read, and whether the factors fit in memory."""
        unit = np.zeros((1, 1), int)
        if operator.neighbourhoods() is None or operator.dtype.kind == "c":
            return False
        size = _ENTRY_BYTES * count * operator.shape[0] * (2 + len(derivatives))
        return memory.fits(size) and all(each.submatrices(unit) is not None for each in derivatives)

    def __call__(
        self, operator: Operator, derivatives: Sequence[Operator]
    ) -> tuple[float, Array, Array]:
        """Return the value, the gradient and the information."""
        data, draws = self._data, self._data.draws
        (factor, *slopes), least = self._neighbours.inverse_cholesky(
            operator, self._counts, None, derivatives
        )
        if not least.min() > 4 * EPS:
            raise indefinite("a submatrix has a pivot that is negative or lost in rounding")
        whitened = factor @ self._columns
        regression = data.regression(whitened[:, draws:].T @ whitened)
        whitened, mixed = regression.mixed(whitened), regression.mixed(self._columns)
        pivots = factor.data[diagonal := factor.indptr[1:] - 1]
        constant = (len(pivots) - data.reml * data.terms) * math.log(2 * math.pi)
        value = draws * (np.log(pivots).sum() - (constant + data.reml * regression.logdet) / 2)
        value -= np.vdot(whitened[:, :draws], whitened[:, :draws]) / 2

        gradient, rows = np.empty(len(slopes)), np.empty((len(slopes), len(pivots), draws + 1))
        for index, slope in enumerate(slopes):
            changes, shares = slope @ mixed, slope.data[diagonal] / pivots
            gradient[index] = draws * shares.sum() - data.counts @ column_dots(whitened, changes)
            rows[index] = np.c_[changes[:, :draws], draws**0.5 * shares]
        return float(value), gradient, np.tensordot(rows, rows, ([1, 2], [1, 2]))
