"""The one function that runs any route."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from operator_adapters import Operator, memory

from .._core import SLQ, Direct, Family, Mode, NoFactorError, Request
from .._factors import (
    Assembling,
    BandedFactorization,
    Denoising,
    DenseFactorization,
    FastTransform,
    Hierarchical,
    Incomplete,
    KroneckerEigenvalues,
    KroneckerFactorization,
    Landmarks,
    LowRank,
    LowRankOnTop,
    Scaling,
    SparseFactorization,
    Triangular,
    Vecchia,
    require_solver,
)
from .._problem import CONVERSION_BYTES, Builder, Preconditioner, Problem, Survey
from .._sampling import short_run
from .advice import advise
from .glance import glance_at
from .identities import Composing
from .nearby import Nearby, ReadKernel, terms_with_entries
from .outcome import Outcome
from .partitions import LocalStructure
from .policy import Options
from .recovering import Recovering
from .route import Route, pose, verify_bounds
from .sampling import Sampling, start_run
from .steps import Ledger, Named, factorize_at_any_cost, first_factor
from .substitution import substitute

#: The builders of each family: that of its first factor, and then any others for finer ones.
_FAMILIES: dict[Family, list[type[Builder]]] = {
    Family.JACOBI: [Scaling],
    Family.INCOMPLETE: [Incomplete],
    Family.VECCHIA: [Vecchia, Denoising, Landmarks],
    Family.TRANSFORM: [FastTransform, LowRankOnTop],
    Family.LOW_RANK: [LowRank],
    Family.HIERARCHICAL: [Hierarchical, LowRankOnTop],
}
#: The preconditioners that the policy starts with, and those that it may step up to, in the order
#: in which it prefers them. Recovered entries, a sum's terms and a kernel that is read from
#: columns come before low rank, and the hierarchical factor after it.
_FIRST = Vecchia, Scaling
_FINER = Incomplete, Denoising, Landmarks, FastTransform
_FACTORIZATIONS = DenseFactorization, BandedFactorization, SparseFactorization


def exact_builders(
    problem: Problem, may_factorize: bool = True, may_scale: bool = False
) -> list[Builder]:
    """Return the exact ways that are open to `problem`, and the way to its assembled entries."""
    if problem.solver is Direct.DENSE:
        return [DenseFactorization(problem)]
    builders: list[Builder] = [Assembling(problem, may_scale)]
    if problem.solver:
        return [*builders, SparseFactorization(problem)]
    if not (problem.derivatives or problem.request.need.must_solve):
        # These give only the value, and for so little that even "iterative" takes them.
        builders += [Triangular(problem), KroneckerEigenvalues(problem)]
    if may_factorize:
        builders += [kind(problem) for kind in _FACTORIZATIONS]
        builders += [KroneckerFactorization(problem), Composing(problem)]
    return builders


def factorize(problem: Problem, reason: str, others: Sequence[Builder] = ()) -> Outcome:
    """Take the cheapest exact way, or the solver that the user has named, whatever it costs."""
    return factorize_at_any_cost(problem, [*exact_builders(problem), *others], reason)


def run_route(problem: Problem, route: Route, splits: Sequence[Builder] = ()) -> Outcome:
    """Do what `route` names, and what the policy chooses wherever it leaves a choice."""
    method, recovering = route.method, _recovering(problem, route)
    if isinstance(method, Mode) or route.is_for_the_whole:
        verify_bounds(problem)
    if route.solver:
        require_solver(route.solver, problem)
    if _lacks_entries(problem, route):
        return _by_recovered_entries(recovering, route)
    if route.solver:
        return factorize(problem, f"{route.keyword} asks for it")
    outcome: Outcome
    if isinstance(method, SLQ):
        outcome = start_run(problem, method, factor_of(problem, route))
        outcome.run.finish()
    else:
        given = _given(problem, route)  # The user's matrix is checked, even if it is not needed.
        if method is Mode.EXACT:
            return factorize(problem, 'this is the cheapest way under method="exact"', [recovering])
        options = _options(problem, route, given, recovering, [*splits, LocalStructure(problem)])
        outcome = Ledger(problem, options, partial(start_run, problem, None)).settle(given)
    if isinstance(outcome, Sampling):
        advise(outcome.run, problem, route, recovering.look)
    return outcome


def _options(
    problem: Problem, route: Route, given: object, recovering: Recovering, last: list[Builder]
) -> Options:
    """Return the builders that `route` leaves open. The `last` ones are open to any run."""
    named = [given.builder] if isinstance(given, Named) else []
    if route.family:
        others = [kind(problem) for kind in _FAMILIES[route.family][1:]]
        return Options(finer=[*named, *others, *last])
    exact = exact_builders(problem, route.method is Mode.AUTO, route.may_precondition)
    if not route.may_precondition:
        others = [LowRankOnTop(problem)] if given else []
        return Options(exact, (), [recovering, *named, *others, *last], recovering)

    first = (Denoising, *_FIRST) if problem.request.need.is_for_a_fit else _FIRST
    on_top, low_rank = LowRankOnTop(problem), LowRank(problem)
    # A finer incomplete factor takes out a sparse matrix's outliers for less.
    on_top.is_out = problem.entries is not None
    recovering.low_rank = low_rank
    finer: list[Builder] = [*(kind(problem) for kind in _FINER), recovering]
    if terms := terms_with_entries(problem):
        # Where the lemma applies, it makes better use of an exact factor of these terms.
        has_rule = any(isinstance(each, Composing) and each.applies() for each in exact)
        finer.append(Nearby(problem, terms, _none if has_rule else exact_builders, on_top=on_top))
    finer.append(ReadKernel(problem, exact_builders, on_top, low_rank))
    finer += [on_top, low_rank, Hierarchical(problem), *last]
    return Options(exact, [kind(problem) for kind in first], finer, recovering)


def _none(problem: Problem) -> list[Builder]:
    return []


def _given(problem: Problem, route: Route) -> Preconditioner | Named | None:
    """Return the user's own factor, or the builder for the matrix or family that they name."""
    if route.family:
        has_one_quality = route.family in (Family.JACOBI, Family.VECCHIA)
        survey = Survey(0.0 if has_one_quality else _sampling_tolerance(problem))
        return Named(_FAMILIES[route.family][0](problem, is_named=True), survey, route.keyword)
    if isinstance(route.preconditioner, Operator):
        nearby = Nearby(problem, route.preconditioner, exact_builders, is_named=True)
        return Named(nearby, Survey(), route.keyword)
    return route.preconditioner


def factor_of(problem: Problem, route: Route) -> Preconditioner | None:
    """Return the preconditioner that `route` names, for an estimator that tries no other."""
    if _lacks_entries(problem, route):
        raise NoFactorError(f"{route.keyword} needs stored entries under the paper's methods.")
    given = _given(problem, route)
    return given.first_factor() if isinstance(given, Named) else given


def _sampling_tolerance(problem: Problem) -> float:
    """Return the sampling error to aim for. A relative one takes entries, or else a short run."""
    if glance := glance_at(problem):
        return glance.survey(problem).tolerance
    operator, request = problem.hermitian
    if request.atol and not request.rtol:
        return request.target(0.0) / 2
    request.begin("looking at the spectrum", "a relative tolerance depends on the answer")
    nodes, counts = short_run(operator, request).spectrum()
    terms = counts[nodes > 0] * np.log(nodes[nodes > 0])
    return request.target(terms.sum(), abs(terms).sum() - abs(terms.sum())) / 2


def _lacks_entries(problem: Problem, route: Route) -> bool:
    """Give `problem` the sparse entries that `route` needs, and say whether it has none to give."""
    is_sparse = route.family is Family.INCOMPLETE or route.solver not in (None, Direct.DENSE)
    lacks_diagonal = route.family is Family.JACOBI and problem.hermitian[0].diagonal() is None
    if not (is_sparse or lacks_diagonal):
        return False
    if isinstance(matrix := problem.operator.stored(), np.ndarray):
        size = CONVERSION_BYTES * int(np.count_nonzero(matrix))
        memory.require(size, "A sparse copy of the matrix")
        problem.entries = sp.csr_array(matrix, dtype=problem.operator.dtype)
    elif problem.entries is None and problem.assembly:
        problem.request.begin("assembling", f"{route.keyword} needs the entries")
    return problem.assembled() is None


def _by_recovered_entries(recovering: Recovering, route: Route) -> Outcome:
    recovering.is_named = True
    outcome = first_factor(recovering, Survey(), f"{route.keyword} needs the entries")
    if not isinstance(outcome, Outcome):
        raise NoFactorError(
            f"{route.keyword} needs the entries of a sparse matrix, and this operator has none "
            "that could be assembled or recovered from its products. Leave that keyword out."
        )
    return outcome


def _recovering(problem: Problem, route: Route) -> Recovering:
    def solve(
        entries: Operator, request: Request, derivatives: tuple[Operator, ...]
    ) -> tuple[Outcome, Problem]:
        stored = pose(entries, request, route, problem.definite, derivatives)
        return run_route(stored, route), stored

    mode = route.method if isinstance(route.method, Mode) else Mode.ITERATIVE
    return Recovering(problem, partial(substitute, solve), mode, route.may_precondition)
