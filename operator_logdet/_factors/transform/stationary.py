"""The transform preconditioner, for a nearly stationary operator that offers only products."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from operator_adapters import Array, unit_columns

from ..._core import OutOfMatvecsError, costs
from ..._problem import Builder, Preconditioner, Price, Problem, Survey
from ..._sampling import Probes, counted_product, new_key, spread
from .factor import InverseFactor, Pieces
from .grids import candidate_grids, look_stationary, sampled_indices
from .search import Search

#: It is not considered for fewer unknowns than this, unless the user names it.
_LEAST_SIZE = 256
#: Nor is it for a composite whose entries can be assembled in this many operations for each row.
_EASILY_ASSEMBLED = 500
#: The products that a fit usually takes, and those of the run after it.
_USUAL_FIT, _USUAL_RUN = 30, 70
#: The fit may take this share of the budget. Before it has shown a gain, it may take the second
#: share of the products that the run has left.
_SHARE, _GAMBLE = 0.25, 0.03
#: The vectors that the fit holds at once.
_VECTORS = 80
#: Fewer unknowns than this show no grid.
_LEAST_GRID = 16
#: The true cost of an opaque product is unknown, but one that is not sparse hardly takes less than
#: a few transforms. So M is priced at no more than this share of it.
_MOST_COST = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class Stationary(Preconditioner):
    """The preconditioner, with what it takes to fit it again."""

    pieces: Pieces
    key: int
    tolerance: float

    @staticmethod
    def of(pieces: Pieces, problem: Problem, key: int, tolerance: float) -> "Stationary":
        kinds = " and ".join(dict.fromkeys(kind.value for kind in pieces.transform.kinds))
        name = f"{kinds} transform on {' x '.join(f'{each:,}' for each in pieces.grid.shape)}"
        name += " with corrected edges" if pieces.edges else ""
        factor = InverseFactor(pieces, _MOST_COST * problem.hermitian[0].cost)
        return Stationary(name, factor, pieces.logdet, pieces=pieces, key=key, tolerance=tolerance)

    def renewed(self, problem: Problem) -> Preconditioner | None:
        problem.request.begin("fitting a transform", "the last one no longer suits the values")
        with suppress(OutOfMatvecsError), _search(problem, self.key, self.tolerance) as search:
            pieces = search.fit_like(self.pieces).pieces
            pieces = pieces._replace(is_spectral=self.pieces.is_spectral and not pieces.edges)
            return Stationary.of(pieces, problem, self.key, self.tolerance)
        return None


@contextmanager
def _search(
    problem: Problem, key: int, tolerance: float, products: float = math.inf
) -> Iterator[Search]:
    """Open a search that is to beat a run of so many `products`."""
    operator, request = problem.hermitian
    most = _SHARE * request.budget.left / operator.products
    with spread(operator, request.executor) as remote:
        rng = np.random.default_rng(key)
        yield Search(remote, request.budget, rng, tolerance, most, _GAMBLE * products)


def _may_serve(problem: Problem) -> bool:
    """Say whether the operator is large, and its entries do not give a better factor."""
    is_sparse = problem.assembly and problem.assembly.work < _EASILY_ASSEMBLED * problem.size
    has_entries = is_sparse or problem.entries is not None
    return problem.operator.opaque and problem.size >= _LEAST_SIZE and not has_entries


class FastTransform(Builder):
    """Looks at three columns, and then fits the factor if they are shifted copies of each other.

    If the family was named, it fits on the likeliest grid whatever they look like.
    """

    refusal = f"needs a grid of at least {_LEAST_GRID} unknowns."
    _columns: Array | None = None
    #: Whether a fit has shown no gain, so that only a long run can justify another.
    _is_doubtful = False

    def applies(self) -> bool:
        return self.problem.size >= _LEAST_GRID if self.is_named else _may_serve(self.problem)

    @cached_property
    def _key(self) -> int:
        # It comes from a copy of the stream, so that a fruitless look changes no later probe.
        return new_key(copy.deepcopy(self.problem.request.rng))

    def _may_gamble(self, survey: Survey) -> bool:
        """Say whether the run is long enough to try a factor that has shown no gain.

        A few great eigenvalues can hide the gain, which a low-rank factor on top would then show.
        """
        step = Probes(self.problem.hermitian[0]).step_cost()
        is_long = _GAMBLE * survey.forecast > (_USUAL_FIT + _USUAL_RUN) * step
        return survey.run is not None and is_long

    def price(self, survey: Survey) -> Price | None:
        operator = self.problem.hermitian[0]
        step = Probes(operator).step_cost()
        if self._is_doubtful and not self._may_gamble(survey):
            return None
        size = _VECTORS * self.problem.size * operator.dtype.itemsize
        matvecs = (_USUAL_FIT + _USUAL_RUN) * operator.products
        fit, run = _USUAL_FIT * (step + costs.FITTING_COLUMN), _USUAL_RUN * step
        if self._columns is None:
            return Price("looking for a grid", 3 * step, size, fit + run, matvecs)
        return Price("fitting a transform", fit, size, run, matvecs)

    def build(self, survey: Survey) -> Preconditioner | None:
        problem, (operator, request) = self.problem, self.problem.hermitian
        if self._columns is None:
            indices = sampled_indices(problem.size, np.random.default_rng(self._key))
            self._columns = counted_product(operator, request, unit_columns(problem.size, indices))
            self.is_out = not (self.is_named or look_stationary(self._columns, indices))
            return None
        products = survey.forecast / Probes(operator).step_cost()
        with _search(problem, self._key, survey.tolerance, products) as search:
            best = search.fit(candidate_grids(operator.grid, self._columns))
            if self.is_named or self._may_gamble(survey) or search.has_gained:
                self.is_out, pieces = True, search.in_best_domain(best)
                return Stationary.of(pieces, problem, self._key, survey.tolerance)
        self._is_doubtful = True
        return None
