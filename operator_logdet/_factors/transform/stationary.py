"""Offering the transform preconditioner, for an operator that offers only products."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from operator_adapters import Array, require_finite, unit_columns

from ..._core import NoFactorError, OutOfMatvecsError
from ..._problem import Demanded, Offer, Offers, Preconditioner, Problem, Reply, Tolerance
from ..._sampling import Probes, new_key, spread
from .factor import InverseFactor, Pieces
from .grids import Grid, candidate_grids, look_stationary, sampled_indices
from .search import Search

#: It is not considered for fewer unknowns, nor for a run with fewer products to go, than these.
_LEAST_SIZE, _LONG_RUN = 256, 250
#: Nor is it for a composite whose entries can be assembled in this many operations for each row.
_EASILY_ASSEMBLED = 500
#: The products that a fit usually takes, and those of the run after it.
_USUAL_FIT, _USUAL_RUN = 30, 70
#: An operator with at most so many entries in a column is priced at so many products instead.
_STENCIL, _AFTER_RECOVERY = 32, 3000
#: The fit may take this share of the products that the run has left, and the second share before
#: it has shown a gain.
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

    leaves_outliers = True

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
    most = _SHARE * min(products, request.budget.left / operator.products)
    with spread(operator, request.executor) as remote:
        rng = np.random.default_rng(key)
        yield Search(remote, request.budget, rng, tolerance, most, _GAMBLE * products)


def _may_serve(problem: Problem) -> bool:
    """Say whether the operator is large, and its entries do not give a better factor."""
    is_sparse = problem.assembly and problem.assembly.work < _EASILY_ASSEMBLED * problem.size
    has_entries = is_sparse or problem.entries is not None
    return problem.operator.opaque and problem.size >= _LEAST_SIZE and not has_entries


def _columns(problem: Problem, indices: Array) -> Array:
    operator, request = problem.hermitian
    request.budget.spend(len(indices) * operator.products)
    columns = operator.multiply(unit_columns(problem.size, indices))
    require_finite(columns, "a column of the operator")
    return columns


def demanded(problem: Problem, tolerance: Tolerance) -> Demanded:
    """Fit the factor on the likeliest grid, however little the operator looks stationary."""
    if problem.size < _LEAST_GRID:
        raise NoFactorError(f"needs a grid of at least {_LEAST_GRID} unknowns.")
    key, allowed = new_key(problem.request.rng), tolerance()
    columns = _columns(problem, sampled_indices(problem.size, np.random.default_rng(key)))
    with _search(problem, key, allowed) as search:
        best = search.fit(candidate_grids(problem.hermitian[0].grid, columns))
        return Demanded(Stationary.of(search.in_best_domain(best), problem, key, allowed))


def offers(problem: Problem, reply: Reply) -> Offers:
    """Offer to look at three columns, and then to fit the factor if they are alike."""
    (operator, request), survey = problem.hermitian, reply.survey
    assert survey is not None
    step, each = Probes(operator).step_cost(), operator.products
    products, tolerance = survey.forecast / step, survey.sampling_tolerance
    if not _may_serve(problem) or products < _LONG_RUN:
        return
    # The key comes from a copy of the stream, so that a fruitless look changes no later probe.
    key = new_key(copy.deepcopy(request.rng))
    indices = sampled_indices(problem.size, np.random.default_rng(key))

    def fit(grids: list[Grid]) -> Stationary | None:
        with _search(problem, key, tolerance, products) as search:
            best = search.fit(grids)
            # A few great eigenvalues can hide the gain, which a low-rank factor would then show.
            if search.has_gained or _GAMBLE * products > _USUAL_FIT + _USUAL_RUN:
                return Stationary.of(search.in_best_domain(best), problem, key, tolerance)
        return None

    size, usual = _VECTORS * problem.size * operator.dtype.itemsize, _USUAL_FIT + _USUAL_RUN
    common = {"bytes": size, "matvecs": usual * each}
    cost, look = len(indices) * step, partial(_columns, problem, indices)
    reply = yield Offer("looking for a grid", cost, build=look, rest=usual * step, **common)
    if look_stationary(reply.built, indices):
        grids, cost = candidate_grids(operator.grid, reply.built), _USUAL_FIT * step
        # The entries of a plain stencil take fewer products to recover, so that should go first.
        is_stencil = np.count_nonzero(reply.built, axis=0).max() <= _STENCIL
        rest = (_AFTER_RECOVERY if is_stencil else _USUAL_RUN) * step
        yield Offer("fitting a transform", cost, build=lambda: fit(grids), rest=rest, **common)
