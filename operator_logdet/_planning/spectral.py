"""Planning ``tr f(A)`` for a general f or a range of shifts, where no preconditioner applies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from operator_adapters import EPS, Array, convert

from .._core import SLQ, Mode, costs
from .._factors import Diagonalization, Eigenvalues, KroneckerEigenvalues
from .._krylov import Integrand
from .._problem import Builder, Price, Problem, Recovered, Survey
from .._sampling import Deflation, Probes, Run, Traces, leading_subspace, probes_for, trace_inside
from .advice import advise
from .partitions import LocalStructure
from .policy import Options
from .recovering import Recovering
from .route import Route
from .sampling import Reduction, Sampling
from .steps import Ledger, factorize_at_any_cost
from .substitution import Sketch, is_rounding, request_for_entries

#: The greatest rank of a subspace that is deflated.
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
        run = Run(Probes(operator), integrands(), request, method, pole=pole).finish()
        advise(run, problem, Route(method), None, is_spectral=True)
        return run

    def start(reduction: Reduction, is_trial: bool) -> Sampling:
        if isinstance(reduction, Deflation):
            return Sampling(reduction.start(operator, request, SLQ()))
        traces = Traces(operator)
        return Sampling(Run(Probes(operator), integrands(), request, SLQ(), traces, pole=pole))

    exact: list[Builder] = [KroneckerEigenvalues(problem)]
    exact += [] if method is Mode.ITERATIVE else [Diagonalization(problem)]
    if method is Mode.EXACT:
        problem.must_factorize = True
        outcome = factorize_at_any_cost(problem, exact, "the method asks for an exact answer")
    else:
        recovering = Recovering(problem, partial(_from_entries, method, integrands, pole), None)
        # A curve has no one function to deflate.
        finer = [recovering, *([_Deflating(problem)] if pole is None else [])]
        options = Options(exact, (), [*finer, LocalStructure(problem)], recovering)
        outcome = Ledger(problem, options, start).settle(may_predict=False)
    if isinstance(outcome, Sampling):
        advise(outcome.run, problem, Route(method), None, is_spectral=True)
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
    if not isinstance(outcome, Run):
        return outcome
    # That noise may hide an eigenvalue near a pole of f, which the operator's own products show.
    is_bounded = outcome.tracker.hardest.tally.resolved or request.monitor.stopped
    return Sampling(outcome) if is_bounded else None


class _Deflating(Builder):
    """Takes out the eigenvectors on which f is far from its median over the spectrum."""

    def _choice(self, run: Run) -> tuple[int, float, Price] | None:
        """Return the cheapest rank, that median and the price, given a finished pilot."""
        problem, pilot, criterion = self.problem, run.tracker.pilot, run.tracker.hardest
        if not 0 < criterion.target < math.inf:
            return None
        nodes, counts = pilot.spectrum()
        heights = np.nan_to_num(criterion.tally.integrand(nodes), posinf=0.0, neginf=0.0)
        centre = float(heights[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])
        order, tolerance = np.argsort(abs(heights - centre)), criterion.target / 2
        with np.errstate(over="ignore"):
            variances = 2 * np.cumsum((counts * ((heights - centre) / tolerance) ** 2)[order])
        ranks = np.ceil(1.5 * (counts.sum() - np.cumsum(counts[order]))) + 4
        # Each column of the sketch takes two Lanczos runs, and each of the basis takes one.
        step = pilot.steps * run.probes.step_cost()
        building = (2 * _OVERSAMPLING + 1) * ranks * step
        building += 8 * costs.THIN_FLOP * problem.size * (_OVERSAMPLING * ranks) ** 2
        rest = probes_for(variances, 1.0) * step
        most = min(_MOST_RANK, problem.size // 4, run.strategy.steps_left / (16 * pilot.steps))
        best = np.where(ranks <= most, building + rest, np.inf).argmin()
        if (rank := int(ranks[best])) > most:
            return None
        size = 4 * _OVERSAMPLING * rank * problem.size * problem.operator.dtype.itemsize
        price = Price(f"sketching a rank-{rank} subspace", building[best], size, rest[best])
        return rank, centre, price

    def price(self, survey: Survey) -> Price | None:
        if (run := survey.run) is None:
            return None
        if run.is_piloting and not run.is_over:
            steps = (run.strategy.expected_depth() - run.samples.depth) * run.tracker.pilot.probes
            self.spent = 0.0  # The pilot is the run's expense.
            return Price("", steps * run.probes.step_cost(), 0.0)
        return choice[2] if (choice := self._choice(run)) else None

    def build(self, survey: Survey) -> Deflation | None:
        run = survey.run
        assert run is not None
        if run.is_piloting and not run.is_over:
            run.advance()
            return None
        choice = self._choice(run)
        assert choice is not None
        rank, centre, _ = choice
        self.is_out = True
        operator, request = self.problem.operator, self.problem.request
        f, steps = run.tracker.hardest.tally.integrand, run.tracker.pilot.steps
        basis = leading_subspace(operator, request, f, centre, rank, _OVERSAMPLING * rank, steps)
        inside = trace_inside(operator, request, f, basis, None, _INSIDE_SHARE * survey.tolerance)
        return Deflation(f"rank-{rank} subspace", f, basis, centre, inside)
