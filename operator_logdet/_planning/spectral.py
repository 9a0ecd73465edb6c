"""Planning ``tr f(A)`` for a general f or a range of shifts, where no preconditioner applies."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from operator_adapters import EPS, Array, convert

from .._core import SLQ, Mode, costs
from .._factors import DIAGONALIZATIONS, SPECTRAL_STRUCTURES, Eigenvalues
from .._krylov import Integrand
from .._problem import Offer, Problem, Recovered, Reply, Sketch, Trial
from .._sampling import Deflation, Probes, Run, Traces, leading_subspace, probes_for, trace_inside
from .partitions import deepening
from .planner import Planner
from .recovering import Recoverer
from .sampling import Reduction, Sampling
from .substitution import is_rounding, request_for_entries

#: The greatest rank of a subspace that is offered for deflation.
_MOST_RANK = 512
#: The sketch's columns for each basis vector, a ratio that Han, Li, Huang and Zhu find enough.
_OVERSAMPLING = 3
#: The share of the sampling tolerance that the quadrature inside the subspace may take.
_INSIDE_SHARE = 0.25


def plan_traces(
    problem: Problem,
    method: Mode | SLQ,
    integrands: Callable[[], Sequence[Integrand]],
    pole: float | None = None,
) -> Run | Eigenvalues:
    """Return a finished run for the `integrands`, or every eigenvalue."""
    operator, request = problem.operator, problem.request
    if operator.shape[0] == 0:
        return Eigenvalues(np.zeros(0), 0.0)
    if isinstance(method, SLQ):
        return Run(Probes(operator), integrands(), request, method, pole=pole).finish()

    def start(reduction: Reduction, is_trial: bool) -> Sampling:
        if isinstance(reduction, Deflation):
            return Sampling(reduction.start(operator, request, SLQ()))
        traces = Traces(operator)
        return Sampling(Run(Probes(operator), integrands(), request, SLQ(), traces, pole=pole))

    exact = SPECTRAL_STRUCTURES + ([] if method is Mode.ITERATIVE else DIAGONALIZATIONS)
    # A curve has no one function to deflate.
    trials: list[Trial] = [_deflation_offers] if pole is None else []
    trials.append(Recoverer(problem, partial(_from_entries, method, integrands, pole), None).offers)
    problem.must_factorize = method is Mode.EXACT
    planner = Planner(problem, exact, start)
    outcome = planner.factorize() if method is Mode.EXACT else planner.solve(trials=trials)
    if isinstance(outcome, Sampling):
        return outcome.run
    assert isinstance(outcome, Eigenvalues)
    return outcome.require_within(request)


def _from_entries(
    method: Mode,
    integrands: Callable[[], Sequence[Integrand]],
    pole: float | None,
    problem: Problem,
    recovered: Recovered,
) -> Sampling | Eigenvalues | None:
    """Take the traces of entries that are the operator's to rounding.

    No eigenvalue moves by more than the norm of the difference (Weyl). That norm is measured with
    the operator's own products, and is counted as noise in the products with the entries.
    """
    operator, request, entries = problem.operator, problem.request, convert(recovered.matrix)
    if not is_rounding(recovered.misfit):
        return None
    # The greatest diagonal or other entry is a lower bound on the norm of the matrix.
    unit = abs(recovered.matrix.data).max()

    def difference(block: Array) -> Array:
        request.budget.spend(block.shape[1] * operator.products)
        return (operator.multiply(block) - entries.multiply(block)) / unit

    noise = EPS + 2 * Sketch(difference, problem.size, recovered.key, request.confidence).norm
    request = replace(request_for_entries(request, recovered), precision=noise)

    def noisier() -> list[Integrand]:
        return [replace(f, precision=noise) for f in integrands()]

    outcome = plan_traces(Problem(entries, request), method, noisier, pole)
    return Sampling(outcome) if isinstance(outcome, Run) else outcome


def _deflation_offers(problem: Problem, reply: Reply) -> Iterator[Offer]:
    """Offer to deflate the eigenvectors on which f is far from its median over the spectrum."""
    operator, request, run = problem.operator, problem.request, reply.built.run
    while run.is_piloting and not run.is_over:
        pilot = run.tracker.pilot
        yield deepening(run, (run.strategy.expected_depth() - pilot.steps) * pilot.probes)
    pilot, criterion = run.tracker.pilot, run.tracker.hardest
    if request.monitor.stopped or not 0 < criterion.target < math.inf:
        return
    integrand, tolerance = criterion.tally.integrand, criterion.target / 2
    nodes, counts = pilot.spectrum()
    heights = np.nan_to_num(integrand(nodes), posinf=0.0, neginf=0.0)
    centre = float(heights[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])
    order = np.argsort(abs(heights - centre))
    with np.errstate(over="ignore"):
        variances = 2 * np.cumsum((counts * ((heights - centre) / tolerance) ** 2)[order])
    removed = counts.sum() - np.cumsum(counts[order])
    ranks = np.ceil(1.5 * removed) + 4
    # Two Lanczos runs for each column of the sketch, one for each of the basis, then the probes.
    step = pilot.steps * run.probes.step_cost()
    building = (2 * _OVERSAMPLING + 1) * ranks * step
    building += 8 * costs.THIN_FLOP * problem.size * (_OVERSAMPLING * ranks) ** 2
    rest = probes_for(variances, 1.0) * step
    most = min(_MOST_RANK, problem.size // 4, run.strategy.steps_left / (16 * pilot.steps))
    best = np.where(ranks <= most, building + rest, np.inf).argmin()
    if (rank := int(ranks[best])) > most:
        return

    def build() -> Deflation:
        basis = leading_subspace(
            operator, request, integrand, centre, rank, _OVERSAMPLING * rank, pilot.steps
        )
        inside = trace_inside(operator, request, integrand, basis, None, _INSIDE_SHARE * tolerance)
        return Deflation(f"rank-{rank} subspace", integrand, basis, centre, inside)

    size = 4 * _OVERSAMPLING * rank * problem.size * operator.dtype.itemsize
    yield Offer(f"sketching a rank-{rank} subspace", building[best], size, build, rest=rest[best])
