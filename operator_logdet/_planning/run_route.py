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
from .posing import pose, verify_bounds
from .recovering import Recovering
from .route import Route
from .sampling import Sampling, start_run
from .steps import Ledger, factorize_at_any_cost, first_factor, named_factor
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
_LOW_RANK = LowRankOnTop, LowRank
_FACTORIZATIONS: list[type[Builder]] = [
    DenseFactorization,
    BandedFactorization,
    SparseFactorization,
    KroneckerFactorization,
    Composing,
]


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
    return builders


def factorize(problem: Problem, reason: str, others: Sequence[Builder] = ()) -> Outcome:
    """Take the cheapest exact way, or the solver that the user has named, whatever it costs."""
    return factorize_at_any_cost(problem, [*exact_builders(problem), *others], reason)


def run_route(problem: Problem, route: Route, splits: Sequence[Builder] = ()) -> Outcome:
    """Do what `route` names, and what the policy chooses wherever it leaves a choice."""
    recovering = _recovering(problem, route)
    if isinstance(outcome := _outcome(problem, route, recovering, splits), Sampling):
        advise(outcome.run, problem, route, recovering.look)
    return outcome


def _outcome(
    problem: Problem, route: Route, recovering: Recovering, splits: Sequence[Builder]
) -> Outcome:
    method, start = route.method, partial(start_run, problem, None)
    if isinstance(method, Mode) or route.is_for_the_whole:
        verify_bounds(problem)
    if route.solver:
        require_solver(route.solver, problem)
    if _needs_sparse_entries(problem, route) and not _has_sparse_entries(problem, route):
        return _by_recovered_entries(recovering, route)
    if route.solver:
        return factorize(problem, f"{_words(route)} asks for it")
    if isinstance(method, SLQ):
        (sampling := start_run(problem, method, factor_of(problem, route))).run.finish()
        return sampling
    if route.family:
        named, factor = _named_factor(problem, route.family)
        others = [kind(problem) for kind in _FAMILIES[route.family][1:]]
        options = Options(finer=[named, *others, LocalStructure(problem)])
        return Ledger(problem, options, start).settle_from(factor, named)

    given = _given(problem, route)
    if method is Mode.EXACT:
        return factorize(problem, 'this is the cheapest way under method="exact"', [recovering])
    first_kinds = (Denoising, *_FIRST) if problem.request.need.is_for_a_fit else _FIRST
    first, finer, low_rank = (
        [kind(problem) for kind in kinds if route.may_precondition]
        for kinds in (first_kinds, _FINER, _LOW_RANK)
    )
    exact = exact_builders(problem, method is Mode.AUTO, route.may_precondition)
    nearby = [given] if isinstance(given, Builder) else []
    if given:
        low_rank = [LowRankOnTop(problem)]
    elif low_rank:
        on_top, recovering.low_rank = low_rank
        # A finer incomplete factor takes out a sparse matrix's outliers for less.
        on_top.is_out = problem.entries is not None
        if terms := terms_with_entries(problem):
            # Where the lemma applies, it makes better use of an exact factor of these terms.
            has_rule = any(isinstance(each, Composing) and each.applies() for each in exact)
            nearby = [Nearby(problem, terms, _none if has_rule else exact_builders, on_top=on_top)]
        nearby.append(ReadKernel(problem, exact_builders, *low_rank))
    last = [Hierarchical(problem)] if route.may_precondition and not given else []
    steps = [*finer, recovering, *nearby, *low_rank, *last, *splits, LocalStructure(problem)]
    options = Options(exact, first, steps, recovering)
    return Ledger(problem, options, start).settle(given)


def _none(problem: Problem) -> list[Builder]:
    return []


def _given(problem: Problem, route: Route) -> Preconditioner | Builder | None:
    """Return the user's own factor, or the builder of the factors of their matrix."""
    if isinstance(route.preconditioner, Operator):
        return Nearby(problem, route.preconditioner, exact_builders, is_named=True)
    return route.preconditioner


def factor_of(problem: Problem, route: Route) -> Preconditioner | None:
    """Return the preconditioner that `route` names, for an estimator that tries no other."""
    if not route.family:
        given = _given(problem, route)
        return named_factor(given) if isinstance(given, Builder) else given
    if _needs_sparse_entries(problem, route) and not _has_sparse_entries(problem, route):
        raise NoFactorError(f"{_words(route)} needs stored entries under the paper's methods.")
    return _named_factor(problem, route.family)[1]


def _named_factor(problem: Problem, family: Family) -> tuple[Builder, Preconditioner]:
    """Return the builder of the `family` that the user has named, and its first factor."""
    builder = _FAMILIES[family][0](problem, is_named=True)
    words = f'preconditioner="{family.value}"'
    has_one_quality = family in (Family.JACOBI, Family.VECCHIA)
    survey = Survey(0.0 if has_one_quality else _sampling_tolerance(problem))
    factor = first_factor(builder, survey, f"{words} asks for it")
    if not isinstance(factor, Preconditioner):
        raise NoFactorError(f"{words} {builder.refusal}")
    builder.is_named = False  # A finer factor has to pay for itself.
    return builder, factor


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


def _needs_sparse_entries(problem: Problem, route: Route) -> bool:
    if route.family is Family.JACOBI:
        return problem.hermitian[0].diagonal() is None
    return route.family is Family.INCOMPLETE or route.solver not in (None, Direct.DENSE)


def _has_sparse_entries(problem: Problem, route: Route) -> bool:
    """Give `problem` its entries as a CSR array, if they are stored or can be assembled."""
    if isinstance(matrix := problem.operator.stored(), np.ndarray):
        size = CONVERSION_BYTES * int(np.count_nonzero(matrix))
        memory.require(size, "A sparse copy of the matrix")
        problem.entries = sp.csr_array(matrix, dtype=problem.operator.dtype)
    elif problem.entries is None and problem.assembly:
        problem.request.begin("assembling", f"{_words(route)} needs the entries")
    return problem.assembled() is not None


def _by_recovered_entries(recovering: Recovering, route: Route) -> Outcome:
    recovering.is_named, reason = True, f"{_words(route)} needs the entries"
    if not isinstance(outcome := first_factor(recovering, Survey(), reason), Outcome):
        raise NoFactorError(
            f"{_words(route)} needs the entries of a sparse matrix, and this operator has none "
            "that could be assembled or recovered from its products. Leave that keyword out."
        )
    return outcome


def _words(route: Route) -> str:
    """Return the keyword that has named the route's solver or family."""
    if route.solver:
        return f'method="{route.solver.value}"'
    assert route.family is not None
    return f'preconditioner="{route.family.value}"'


def _recovering(problem: Problem, route: Route) -> Recovering:
    def solve(
        entries: Operator, request: Request, derivatives: tuple[Operator, ...]
    ) -> tuple[Outcome, Problem]:
        stored = pose(entries, request, route, problem.definite, derivatives)
        return run_route(stored, route), stored

    mode = route.method if isinstance(route.method, Mode) else Mode.ITERATIVE
    return Recovering(problem, partial(substitute, solve), mode, route.may_precondition)
