"""Sparse matrices at a likelihood's accuracy, beside CHOLMOD and PARDISO.

python benchmarks/sparse_problems.py [SECTION ...]
"""

import math
from functools import partial

import contenders
import problems
import workloads
from measure import Measurement, available, main, measure, row, table
from workloads import Workload

#: The seconds that a peer is given, unless the other has finished sooner.
PATIENCE = 150.0
#: Each problem with its log-determinant, from a complete factorization.
PROBLEMS = {
    "poisson2d": workloads.poisson2d,
    "spde": lambda: Workload(problems.spde(), 2411090.9934),
    "spacetime": lambda: Workload(problems.spacetime(), 1222369.0746),
    "darcy": lambda: Workload(problems.darcy(), 1704603.0757),
}


def warm_up() -> None:
    """Load the compiled code, so that the processes forked for each measurement have it."""
    for problem in Workload(problems.darcy(30), 0.0), workloads.convection(100):
        contenders.without_extras(problem, atol=0.05, method="iterative")


def report(
    name: str, who: str, run: Measurement, exact: float, peer: Measurement | None = None
) -> None:
    if run.note:
        row(name, who, run.note, "", "", "", "", "")
        return
    result = run.result
    ratio = peer.seconds / run.seconds if peer else math.nan
    route = result.route.split("; ")[-1] + ", not converged" * (not result.converged)
    row(
        name,
        who,
        run.seconds,
        ratio,
        run.megabytes,
        abs(result.value - exact),
        result.claimed,
        route,
    )


def peers() -> None:
    """atol=1, ordering included. The speed-up is over the faster peer."""
    table("problem", "solver", "seconds", "speed-up", "peak MB", "true error", "claimed", "route")
    for name, build in PROBLEMS.items():
        problem, best = build(), Measurement(math.inf)
        for who, peer in ("CHOLMOD", contenders.cholmod), ("PARDISO", contenders.pardiso):
            limit = min(PATIENCE, max(20.0, 1.1 * best.seconds))
            run = measure(partial(peer, problem), limit, repeats=2)
            report(name, who, run, problem.exact)
            best = min(best, run, key=lambda each: each.seconds)
        for who, ours in ("ours, no extra", contenders.without_extras), ("ours", contenders.ours):
            run = measure(partial(ours, problem, atol=1.0), PATIENCE, repeats=2)
            report(name, who, run, problem.exact, best)


def beyond() -> None:
    """With no extra, where a factorization is out of reach or no peer applies."""
    table("problem", "unknowns", "atol", "seconds", "peak MB", "matvecs", "claimed", "route")
    axes = [workloads.tridiagonal(80, -1 - speed, 2 + speed, -1.0) for speed in (0.5, 0.2, 0.3)]
    for name, build, atol in (
        ("darcy(80)", lambda: Workload(problems.darcy(80), math.nan), 2.0),
        ("darcy(160)", lambda: Workload(problems.darcy(160), math.nan), 2.0),
        ("crossed", lambda: Workload(problems.crossed(), math.nan), 1.0),
        ("upwind convection", lambda: Workload(*workloads.kronecker_sum(*axes), False), 1.0),
    ):
        problem = build()
        run = measure(partial(contenders.without_extras, problem, atol=atol), 600, repeats=2)
        result = run.result
        assert result.converged and not abs(result.value - problem.exact) > 2 * result.claimed, name
        cells = run.seconds, run.megabytes, result.matvecs, result.claimed
        row(name, problem.operator.shape[0], atol, *cells, result.route.split("; ")[-1])


def iterative() -> None:
    """The method "iterative" at rtol=1e-4."""
    table("workload", "seconds", "matvecs", "true error", "claimed", "route")
    for name, problem in available(["convection", "spatial_lag", "stiffness"]):
        seconds, _, result, _ = measure(
            partial(contenders.ours, problem, method="iterative", rtol=1e-4)
        )
        errors = abs(result.value - problem.exact), result.claimed
        row(name, seconds, result.matvecs, *errors, result.route.split("; ")[-1])


if __name__ == "__main__":
    warm_up()
    main(peers, beyond, iterative)
