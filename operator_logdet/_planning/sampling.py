"""Setting up a run on what a preconditioner leaves of a problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from operator_adapters import EPS

from .._core import SLQ
from .._krylov import logarithm_of
from .._problem import Preconditioner, Problem, Sides
from .._sampling import Deflation, Probes, Run, Traces

#: A fit by the gradient of N probes loses ``1 / (2 N)`` in log-likelihood for each parameter. A
#: strong factor that is frozen leaves the value next to no variance but the gradient all of it, so
#: the tolerance alone would take too few probes.
PROBES_FOR_A_FIT = 64

#: What a run may start from.
Reduction: TypeAlias = Preconditioner | Deflation | None


class Sampling(NamedTuple):
    """A run, and the preconditioner whose remainder it probes."""

    run: Run
    factor: Preconditioner | None = None

    def sides(self, problem: Problem) -> Sides:
        """Return the maps that turn a system with A into one with the run's operator."""
        return self.factor.sides(problem) if self.factor else problem.sides


def condition_seen(run: Run) -> float:
    """Return the ratio of the extreme Ritz values of the first block of probes in `run`."""
    least, greatest = run.tracker.pilot.extremes
    return float(greatest / max(least, EPS * greatest))


def start_run(
    problem: Problem,
    fixed: SLQ | None,
    factor: Reduction,
    is_trial: bool = False,
    kind: Callable[..., Run] = Run,
) -> Sampling:
    """Set up a run on what `factor` leaves: plain if `fixed` is given, else variance-reduced."""
    assert not isinstance(factor, Deflation)
    operator, request = factor.apply(problem) if factor else problem.hermitian
    need, traces = request.need, Traces(operator, 1.0 if factor and factor.unit_diagonal else None)
    if need.is_differentiated:
        # A frozen factor gives a unit diagonal only to the matrix that it was built for.
        follows = factor is not None and factor.follows(problem)
        traces = Traces(operator, 1.0 if follows else None, is_differentiated=True)
        # A kernel's likelihood takes probes of its own.
        has_scores = need.is_for_a_fit and problem.operator.nugget() is not None
        if need.is_kept and factor and not (follows or factor.keeps_graph or has_scores):
            request = replace(request, need=need._replace(least_probes=PROBES_FOR_A_FIT))
    keeps_bases = need.gradient_follows and request.executor is None
    # One step resolves the identity. The run's own probes still measure whatever is left.
    is_flat = kind is Run and factor is not None and factor.is_exhaustive
    run = kind(
        Probes(operator, bases={} if keeps_bases else None),
        [logarithm_of(operator, request)],
        request,
        fixed or SLQ(steps=1 if is_flat else None),
        None if fixed else traces,
        is_trial=is_trial,
    )
    return Sampling(run, factor)
