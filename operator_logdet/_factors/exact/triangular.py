"""A triangular matrix is its own factor."""

from functools import cached_property

import numpy as np

from operator_adapters import EPS

from ..._core import Estimate, SingularError
from ..._problem import Builder, Price, Survey, sum_exactly


class Triangular(Builder):
    """Reads the log-determinant off the diagonal."""

    @cached_property
    def _is_triangular(self) -> bool:
        return self.problem.operator.is_triangular()

    def applies(self) -> bool:
        return self._is_triangular

    def price(self, survey: Survey) -> Price:
        return Price("reading the diagonal", 0.0, 0.0)

    def build(self, survey: Survey) -> Estimate:
        diagonal = np.asarray(self.problem.operator.diagonal())
        if not diagonal.all():
            raise SingularError("it is triangular with a zero on the diagonal")
        terms = np.log(abs(diagonal))
        return sum_exactly(terms, 32 * EPS * abs(terms), self.problem.request, "from the diagonal")
