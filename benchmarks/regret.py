"""Regret: the time of the automatic choice, over that of the best route that a user could force.

python benchmarks/regret.py [NAME ...] [--publish]

Every forced route is run once, to find the fastest few. Those and the automatic choice are then
timed in turn in one process, so that a slow spell of the machine meets them all alike.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import operators
import problems
import workloads
from measure import Measurement, measure
from operator_logdet import logabsdet, logdet
from report import main, row, table

#: The keywords of each route that can be forced.
FORCED: dict[str, dict[str, Any]] = {
    **{name: {"method": name} for name in ("cholmod", "pardiso", "superlu", "dense")},
    **{
        name: {"preconditioner": name}
        for name in ("incomplete", "vecchia", "transform", "low_rank", "hierarchical", "jacobi")
    },
    "none": {"method": "iterative", "preconditioner": None},
}
TOLERANCES: dict[str, dict[str, float]] = {"default": {}, "atol=1": {"atol": 1.0}}
#: The choice is too slow if it takes more than this multiple of the best route, plus these seconds.
MOST_REGRET, GRACE = 2.0, 0.2
#: The automatic choice is stopped after so many seconds.
LONGEST = 30.0
#: The seconds that a new process may lose on its first call, before a forced route is stopped.
START = 0.15
#: The most forced routes that are timed again, if they took at most this multiple of the fastest.
FINALISTS, CLOSE = 3, 1.5
#: Each call is timed at least twice, and up to five times within about these seconds for them all.
FEWEST_TURNS, MOST_TURNS, TURNS_SECONDS = 2, 5, 2.0


class Sizes(NamedTuple):
    """A problem's builder, and its arguments at two sizes."""

    build: Callable[..., Any]
    small: tuple[int, ...]
    large: tuple[int, ...]


def _lagged(size: int) -> workloads.Workload:
    return workloads.spatial_lag(size, rho=0.99)


PROBLEMS = {
    "spiked": Sizes(workloads.spiked, (5000,), (20_000,)),
    "poisson2d": Sizes(workloads.poisson2d, (100,), (300,)),
    "poisson3d": Sizes(workloads.poisson3d, (20,), (40,)),
    "extruded_mesh": Sizes(workloads.extruded_mesh, (3,), (16,)),
    "stiffness": Sizes(workloads.stiffness, (2,), (8,)),
    "gp_rbf": Sizes(workloads.gp_rbf, (1500,), (4000,)),
    "gp_matern": Sizes(workloads.gp_matern, (1500,), (4000,)),
    "deblur": Sizes(workloads.deblur, (64,), (160,)),
    "convection": Sizes(workloads.convection, (100,), (250,)),
    "spatial_lag": Sizes(workloads.spatial_lag, (10_000,), (60_000,)),
    "spde": Sizes(problems.spde, (10_000,), (60_000,)),
    "spacetime": Sizes(problems.spacetime, (400, 20), (1225, 30)),
    "darcy": Sizes(problems.darcy, (20,), (40,)),
    "crossed": Sizes(problems.crossed, (3500, 1500, 100_000), (14_000, 6000, 400_000)),
    "weights": Sizes(_lagged, (10_000,), (60_000,)),
    "inpainting": Sizes(problems.inpainting, (48,), (100,)),
    "diffusion": Sizes(operators.diffusion, (80,), (200,)),
    "porous": Sizes(operators.porous, (18,), (32,)),
    "elasticity": Sizes(operators.elasticity, (30,), (70,)),
    "transport": Sizes(operators.transport, (80,), (200,)),
    "helmholtz": Sizes(operators.helmholtz, (70,), (160,)),
    "poststack": Sizes(operators.poststack, (60,), (110,)),
    "telescope": Sizes(operators.telescope, (64,), (128,)),
    "gridded": Sizes(operators.gridded, (40,), (70,)),
    "tomography": Sizes(operators.tomography, (32,), (56,)),
    "mri": Sizes(operators.mri, (32,), (64,)),
}


def call(problem: Any, **keywords: Any) -> str | None:
    """Return the route of a call that converges, and None if it does not or is refused."""
    estimator = logdet if getattr(problem, "hermitian", True) else logabsdet
    warnings.simplefilter("ignore")
    try:
        result = estimator(getattr(problem, "operator", problem), rng=0, **keywords)
    except ValueError:
        return None
    return result.method if result.converged else None


def seconds(run: Measurement) -> float:
    return run.seconds if isinstance(run.result, str) else math.inf


def finalists(problem: Any, tolerance: dict[str, float], limit: float) -> dict[str, float]:
    """Return the fastest forced routes that take about the `limit` or less, with their seconds."""
    times = {}
    for name, keywords in FORCED.items():
        # A route that has taken far longer than the best so far can only lose, so it is stopped.
        wait = 1.2 * min([limit, *times.values()]) + START
        times[name] = seconds(measure(partial(call, problem, **keywords, **tolerance), wait, 1))
    names = sorted(times, key=times.get)[:FINALISTS]
    return {name: times[name] for name in names if times[name] < CLOSE * times[names[0]]}


def in_turn(calls: list[Callable[[], Any]], turns: int) -> list[float]:
    """Return the best time of each call."""
    best = [math.inf] * len(calls)
    for index, each in list(enumerate(calls)) * turns:
        start = time.perf_counter()
        each()
        best[index] = min(best[index], time.perf_counter() - start)
    return best


def compare(problem: Any, tolerance: dict[str, float]) -> tuple[float, str, float, str]:
    """Return the automatic choice's seconds, the best forced route with its own, and the choice."""
    auto = measure(partial(call, problem, **tolerance), LONGEST, repeats=1)
    ours = min(seconds(auto), LONGEST)
    rivals = finalists(problem, tolerance, ours)
    if rivals and ours < LONGEST:
        turns = int(TURNS_SECONDS / (ours + sum(rivals.values())))
        routes = {}, *(FORCED[name] for name in rivals)
        calls = [partial(call, problem, **keywords, **tolerance) for keywords in routes]
        timed = partial(in_turn, calls, min(max(turns, FEWEST_TURNS), MOST_TURNS))
        ours, *theirs = measure(timed, 600, repeats=1).result
        rivals = dict(zip(rivals, theirs, strict=True))
    route = min(rivals, key=rivals.get, default="")
    return ours, route, rivals.get(route, math.inf), auto.note or auto.result


def load_kernels() -> None:
    """Take every route once, so that no timed process has to load its compiled code."""
    small = [problems.spde(2500), workloads.convection(50), workloads.gp_matern(500)]
    small += [operators.helmholtz(40), workloads.deblur(48), operators.porous(14)]
    for problem in small:
        for keywords in {}, *FORCED.values():
            call(problem, atol=1.0, max_matvecs=3000, **keywords)


def choices(names: list[str]) -> None:
    """Each problem at two sizes and two tolerances."""
    load_kernels()
    regrets, too_slow = {}, 0
    for name, (build, *sizes) in PROBLEMS.items():
        for size in sizes if name in names or not names else ():
            try:
                problem = build(*size)
            except workloads.MissingDataError as error:
                print(f"{name} skipped: {error}")
                continue
            unknowns = getattr(problem, "operator", problem).shape[0]
            for words, tolerance in TOLERANCES.items():
                ours, route, best, choice = compare(problem, tolerance)
                regret = max(1.0, ours / best)
                regrets[name, unknowns, words] = regret, ours, route, best
                too_slow += ours > MOST_REGRET * best + GRACE
                rival = f"{route} in {best:.3f} s" if route else "none is faster"
                figures = f"{regret:.2f}: {ours:.3f} s, {rival}; {choice}"
                print(f"{name} ({unknowns:,}), {words}: {figures}", file=sys.stderr, flush=True)
    table("calls", "regret, geometric mean", "worst", f"over twice the best plus {GRACE} s")
    every = [each[0] for each in regrets.values()]
    row(len(every), geometric_mean(every), max(every), too_slow)
    table("the worst calls", "tolerance", "regret", "seconds", "best route", "seconds")
    for (name, unknowns, words), cells in sorted(regrets.items(), key=lambda p: -p[1][0])[:5]:
        row(f"{name} ({unknowns:,})", words, *cells)


def summary() -> None:
    """The automatic choice beside the best forced route."""
    choices([])


if __name__ == "__main__":
    if names := [word for word in sys.argv[1:] if word in PROBLEMS]:
        choices(names)
    else:
        main(summary)
