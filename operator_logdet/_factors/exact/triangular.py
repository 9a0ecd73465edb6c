"""A triangular matrix is its own factor."""

from collections.abc import Iterator

import numpy as np

from operator_adapters import EPS

from ..._core import Estimate, SingularError
from ..._problem import Offer, Problem, sum_exactly


def offers(problem: Problem) -> Iterator[Offer]:
    """Offer the log-determinant of a triangular matrix."""

    def build() -> Estimate:
        diagonal = np.asarray(problem.operator.diagonal())
        if not diagonal.all():
            raise SingularError("it is triangular with a zero on the diagonal")
        terms = np.log(abs(diagonal))
        return sum_exactly(terms, 32 * EPS * abs(terms), problem.request, "from the diagonal")

    if problem.operator.is_triangular():
        yield Offer("reading the diagonal", 0.0, 0.0, build, exact=True)
