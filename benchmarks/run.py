"""The main table: every problem at atol=1 and at the default, beside the best installed peer.

python benchmarks/run.py [SECTION ...] [--publish]
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import scipy.sparse as sp

import contenders
import problems
import workloads
from measure import Measurement, measure
from report import main, row, table, text
from workloads import Workload

#: The values are from complete factorizations; that of `crossed`, of its dense Schur complement.
PROBLEMS: dict[str, Callable[[], Workload]] = workloads.WORKLOADS | {
    "spde": lambda: Workload(problems.spde(), 2411090.9934),
    "spacetime": lambda: Workload(problems.spacetime(), 1222369.0746),
    "darcy": lambda: Workload(problems.darcy(), 1704603.0757),
    "crossed": lambda: Workload(problems.crossed(), 303712.7715),
    "weights, rho=0.99": lambda: workloads.spatial_lag(rho=0.99),
    "inpainting": lambda: Workload(problems.inpainting(), math.nan),
}
DIRECT = {
    "CHOLMOD": contenders.cholmod,
    "PARDISO": contenders.pardiso,
    "SuperLU": contenders.superlu,
    "LAPACK": contenders.lapack,
}
#: A peer is stopped at this many times our time at atol=1, but never before so many seconds.
PATIENCE, LEAST_WAIT = 5, 10.0
#: imate's probes and steps, its defaults first; and GPBoost's neighbours.
IMATE_WORK, NEIGHBOURS = ((None, 20), (10, 80), (40, 160)), (20, 80, 320)


def ladders(name: str, problem: Workload) -> Iterator[tuple[str, list[Callable]]]:
    """Yield each peer with its calls, by rising work."""
    for peer, call in DIRECT.items():
        yield peer, [partial(call, problem)]
    if name in workloads.KERNELS:
        model = workloads.kernel_of(name, problem.operator.shape[0])
        yield "GPBoost", [partial(contenders.gpboost, *model, count) for count in NEIGHBOURS]
    yield "imate", [partial(contenders.imate, problem, *work) for work in IMATE_WORK]


def miss(run: Measurement, problem: Workload) -> float:
    return abs(run.result.value - problem.exact)


def run_peers(name: str, problem: Workload, limit: float) -> list[tuple[str, Measurement]]:
    """Give each peer more work until it is within 1, or too slow to be the best."""
    runs = []
    for peer, calls in ladders(name, problem):
        for call in calls:
            runs.append((peer, run := measure(call, limit, repeats=2)))
            if miss(run, problem) <= 1:
                limit = min(limit, max(LEAST_WAIT, 1.1 * run.seconds))
            if run.note or miss(run, problem) <= 1:
                break
    return runs


def cells(run: Measurement, problem: Workload) -> tuple[float | str, ...]:
    if run.note:
        return run.note, "", ""
    true, claimed = miss(run, problem), run.result.claimed
    errors = [text(float(f"{each:.2g}")) or "?" for each in (true, claimed)]
    verdict = ", not converged" * (not run.result.converged)
    return run.seconds, round(run.megabytes), " / ".join(errors).removesuffix(" / ?") + verdict


def best_peer(
    ours: Measurement, peers: list[tuple[str, Measurement]], problem: Workload, allowed: float
) -> tuple[float | str, ...]:
    """Return the cells of the fastest peer whose true error is `allowed`, and our speed-up."""
    if good := [(peer, run) for peer, run in peers if miss(run, problem) <= allowed]:
        peer, run = min(good, key=lambda pair: pair[1].seconds)
        ratio = run.seconds / ours.seconds
        words = text(float(f"{ratio:.2g}"))
        return peer, *cells(run, problem), words if ratio >= 1 else f"**{words}**"
    stopped = [run.note for _, run in peers if run.note.startswith("over")]
    return "all" if stopped else "none applies", *(stopped[:1] or [""]), "", "", ""


def summary(peer: str, peers: list[tuple[str, Measurement]], problem: Workload) -> str:
    """Describe the last run that a peer finished, or else why there is none."""
    runs = [run for name, run in peers if name == peer]
    if not (finished := [run for run in runs if not run.note]):
        return runs[0].note if runs and not runs[0].note.startswith("needs") else ""
    error = miss(run := finished[-1], problem)
    return text(run.seconds) + f", off by {text(float(f'{error:.2g}'))}" * bool(error > 1)


def everything() -> None:
    """Errors are absolute. Memory is the peak beyond the operator."""
    measures = "seconds", "MB", "error, true / claimed"
    table("problem", "atol", *measures, "best peer", *measures, "speed-up")
    names, details = [*DIRECT, "GPBoost", "imate"], []
    for name, build in PROBLEMS.items():
        try:
            problem = build()
        except workloads.MissingDataError as error:
            print(f"{name} skipped: {error}")
            continue
        tight = measure(partial(contenders.ours, problem, atol=1), 600, repeats=2)
        loose = measure(partial(contenders.ours, problem), 600, repeats=2)
        peers = run_peers(name, problem, max(LEAST_WAIT, PATIENCE * min(tight.seconds, 600)))
        allowed = max(1e-3 * abs(problem.exact), loose.result.claimed)
        label = f"{name} ({problem.operator.shape[0]:,})"
        row(label, 1, *cells(tight, problem), *best_peer(tight, peers, problem, 1.0))
        row("", "default", *cells(loose, problem), *best_peer(loose, peers, problem, allowed))
        route, plain = tight.result.route, ""
        if sp.issparse(problem.operator) and route.endswith(("CHOLMOD", "PARDISO")):
            run = measure(partial(contenders.without_extras, problem, atol=1), 600, repeats=2)
            plain = run.note or run.seconds
        route = "classes" + route.partition(" classes")[2] if "classes" in route else route
        times = (summary(peer, peers, problem) for peer in names)
        details.append((name, route.split("; ")[-1], tight.result.matvecs, plain, *times))
    table("problem", "our route at atol=1", "matvecs", "ours with no extra", *names)
    for detail in details:
        row(*detail)


def beyond() -> None:
    """With no extra, on larger problems in three dimensions."""
    table("problem", "unknowns", "atol", "seconds", "MB", "error, true / claimed", "route")
    axes = [workloads.tridiagonal(80, -1 - speed, 2 + speed, -1.0) for speed in (0.5, 0.2, 0.3)]
    for name, build, atol in (
        ("darcy", lambda: Workload(problems.darcy(160), math.nan), 2),
        ("upwind convection", lambda: Workload(*workloads.kronecker_sum(*axes), False), 1),
    ):
        problem = build()
        run = measure(partial(contenders.without_extras, problem, atol=atol), 600, repeats=2)
        route = run.result.route.split("; ")[-1]
        row(name, problem.operator.shape[0], atol, *cells(run, problem), route)


if __name__ == "__main__":
    main(everything, beyond)
