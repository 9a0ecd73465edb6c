"""Choosing the cheapest route: the methods "auto" and "iterative"."""

import math
from collections.abc import Callable
from contextlib import closing

from operator_adapters._protocol import Operator

from ._job import Job
from ._logarithm import Logarithm
from ._lowrank import SCOUT_STEPS, grow_while_it_pays, plain_cost, scout
from ._methods import SLQ
from ._preconditioners import Preconditioner, from_entries, setup_cost
from ._probes import STEP_OVERHEAD, Probes
from ._sampling import Run
from ._traces import Traces

#: Says whether the exact route costs less than the given nominal nanoseconds.
Rival = Callable[[float], bool]

#: An exact answer within this many nanoseconds is taken without a second thought.
_INSTANT = 2e7
#: A low-rank preconditioner is considered for runs with at least this many matvecs to go.
_LONG_RUN = 600


def no_rival(cost: float) -> bool:
    """Stand for a method that never takes the exact route."""
    return False


def logarithm(operator: Operator, job: Job, shift: float = 0.0) -> Logarithm:
    """Return the integrand for the log-determinant of `operator`."""
    squared = operator.gram_rows is not None and shift >= 0
    return Logarithm(
        precision=job.precision, low=job.low, high=job.high, shift=shift, squared=squared
    )


def start(
    operator: Operator,
    job: Job,
    preconditioner: Preconditioner | None,
    fixed: SLQ | None = None,
    observed: tuple[Operator, ...] = (),
) -> Run:
    """Set up a run for ``logdet(operator)``: plain if `fixed` is given, else variance-reduced."""
    mean = None
    if preconditioner is not None:
        operator, job = preconditioner.apply(operator, job)
        observed = tuple(map(preconditioner.transform, observed))
        mean = 1.0 if preconditioner.unit_diagonal else None
    probes = Probes(operator, observed=observed)
    traces = None if fixed else Traces(operator, mean)
    return Run(
        probes,
        [logarithm(operator, job)],
        job,
        fixed or SLQ(),
        traces,
        pole=0.0 if observed else None,
    )


def is_outrun(operator: Operator, rival: Rival, setup: float = 0.0) -> bool:
    """Say whether the exact route beats even a short run."""
    step = max(operator.narrowest, 4) * Probes(operator).step_cost() + STEP_OVERHEAD
    return rival(max(_INSTANT, setup + 20 * step))


def race(run: Run, rival: Rival, pause: Callable[[Run], bool] | None = None) -> Run | None:
    """Finish `run`, unless the exact route turns out cheaper (None) or `pause` says to stop."""
    # The budget is also a limit on time, so a run out of reach does not justify any cost at all.
    patience = 10 * run.job.budget.left * run.probes.step_cost() + 10 * _INSTANT
    with closing(run.stages()) as stages:
        for _ in stages:
            if pause is not None and pause(run):
                return run
            if rival is not no_rival and _has_settled(run) and rival(min(run.forecast(), patience)):
                return None
    gave_up = not (run.estimate.converged or run.job.monitor.stopped)
    return None if gave_up and rival(patience) else run


def _has_settled(run: Run) -> bool:
    """Say whether the run has seen enough for its forecast to mean something."""
    return not run.piloting or run.evidence.depth >= SCOUT_STEPS


def iterate(
    operator: Operator,
    job: Job,
    preconditioner: Preconditioner | str | None,
    rival: Rival,
    observed: tuple[Operator, ...] = (),
) -> Run | None:
    """Return a finished run for ``logdet(operator)``, or None if the exact route is cheaper."""
    if is_outrun(operator, rival, setup_cost(operator) if preconditioner == "auto" else 0.0):
        return None
    if not isinstance(preconditioner, str):
        return race(start(operator, job, preconditioner, observed=observed), rival)

    first = from_entries(operator, job)
    better: list[Preconditioner | None] = []

    def found_better(run: Run) -> bool:
        if not better and _has_settled(run):
            better.append(_low_rank(operator, job, run, first is None, rival))
        return any(better)

    run = race(start(operator, job, first, observed=observed), rival, found_better)
    if any(better):
        run = race(start(operator, job, better[0], observed=observed), rival)
    return run


def _low_rank(
    operator: Operator, job: Job, run: Run, is_plain: bool, rival: Rival
) -> Preconditioner | None:
    """Return a low-rank preconditioner, if it would finish sooner than `run`."""
    forecast, step = run.forecast(), run.probes.step_cost()
    scouting = 0 if is_plain else SCOUT_STEPS * max(4, operator.narrowest) * step
    if (
        forecast < _LONG_RUN * step + 10 * scouting
        or job.budget.left < _LONG_RUN * operator.products
        or (scouting and rival(10 * scouting))
        or not run.evidence.hardest.tally.resolved
    ):
        return None
    room = run.evidence.hardest.target / 2
    if not is_plain:  # a run out of reach must not lose to any attempt at all
        forecast = min(forecast, plain_cost(run.evidence.pilot, step, room))
    seen = run.evidence.pilot if is_plain else scout(operator, job)
    least, greatest = seen.extremes
    if least <= 0:
        return None
    depth = max(run.strategy.expected_depth(), min(math.sqrt(greatest / least), 1000.0))
    found = grow_while_it_pays(
        operator,
        job,
        seen,
        depth,
        room,
        forecast,
        # Each rank shows more of the spectrum, which is worth half the cost of the exact route.
        lambda stake: not rival(2 * stake),
    )
    return found[0] if found and (is_plain or found[1] < forecast) else None
