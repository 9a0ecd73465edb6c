"""The planner's regret: the time of "auto" over that of the better of "exact" and "iterative".

python benchmarks/regret.py [SECTION ...] [--publish]
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import contenders
import operators
import problems
import workloads
from measure import Measurement, measure
from report import main, row, table, text
from workloads import Workload

TOLERANCES = {"default": {}, "atol=1": {"atol": 1.0}, "atol=0.1": {"atol": 0.1}}
#: A route is stopped once it has taken this many times as long as "auto", and a little more.
PATIENCE, GRACE = 1.2, 0.1


def unknown(build: Callable[..., Any]) -> Callable[..., Workload]:
    return lambda size: Workload(build(size), math.nan)


#: Each workload, and the three values of its argument.
CASES: dict[str, tuple[Callable[..., Workload], tuple[int, ...]]] = {
    "spiked": (workloads.spiked, (1000, 3000, 10_000)),
    "poisson2d": (workloads.poisson2d, (100, 250, 600)),
    "poisson3d": (workloads.poisson3d, (16, 28, 46)),
    "extruded_mesh": (workloads.extruded_mesh, (3, 10, 30)),
    "stiffness": (workloads.stiffness, (2, 4, 10)),
    "gp_rbf": (workloads.gp_rbf, (1500, 3000, 6000)),
    "gp_matern": (workloads.gp_matern, (1500, 3000, 6000)),
    "deblur": (workloads.deblur, (24, 44, 80)),
    "convection": (workloads.convection, (70, 150, 320)),
    "spatial_lag": (workloads.spatial_lag, (5000, 25_000, 100_000)),
    "spde": (unknown(problems.spde), (6000, 30_000, 120_000)),
    "spacetime": (unknown(lambda size: problems.spacetime(size, 20)), (200, 600, 1800)),
    "darcy": (unknown(problems.darcy), (16, 28, 46)),
    "crossed": (unknown(lambda k: problems.crossed(7 * k, 3 * k, 200 * k)), (200, 800, 4000)),
    "weights": (partial(workloads.spatial_lag, rho=0.99), (5000, 25_000, 100_000)),
    "inpainting": (unknown(problems.inpainting), (24, 44, 80)),
}


def compared(problem: Workload, exact: list[Measurement], **keywords: Any) -> tuple[float, ...]:
    """Return the seconds of "auto" and of the better route. `exact` keeps a finished timing."""
    auto = measure(partial(contenders.ours, problem, **keywords), 120, repeats=2).seconds
    limit, better = PATIENCE * auto + GRACE, math.inf
    for method in "exact", "iterative":
        call = partial(contenders.ours, problem, method=method, **keywords)
        run = exact[0] if exact and method == "exact" else measure(call, limit, repeats=2)
        if run.result.converged:
            better, limit = min(better, run.seconds), min(limit, run.seconds + GRACE)
            exact += [run] if method == "exact" else []
    return auto, min(better, PATIENCE * auto)


def built(name: str) -> Iterator[Workload]:
    build, sizes = CASES[name]
    try:
        yield from map(build, sizes)
    except workloads.MissingDataError as error:
        print(f"{name} skipped: {error}")


def warm_up(problem: Workload) -> None:
    """Load the kernels in this process, so that the timed ones, which are forks, have them."""
    for keywords in (
        {},
        {"method": "exact"},
        {"method": "iterative", "atol": 0.1, "max_matvecs": 3000},
    ):
        contenders.ours(problem, **keywords)


def summary(times: list[tuple[float, ...]]) -> None:
    auto, better = np.transpose(times)
    table("cases", "geometric mean", "worst", "beyond twice plus 0.2 s")
    mean = float(np.exp(np.log(auto / better).mean()))
    row(len(times), mean, float((auto / better).max()), int((auto > 2 * better + 0.2).sum()))


def workloads_at_three_sizes() -> None:
    """Each cell has the ratio at the three sizes, and in brackets the seconds at the largest."""
    table("problem", "unknowns", *TOLERANCES)
    times = []
    for name in CASES:
        sizes, cells = [], []
        for problem in built(name):
            if not sizes:
                warm_up(problem)
            sizes.append(f"{problem.operator.shape[0]:,}")
            exact: list[Measurement] = []
            cells.append([compared(problem, exact, **keywords) for keywords in TOLERANCES.values()])
        if cells:
            ratios = (
                " / ".join(f"{a / b:.1f}" for a, b in each) for each in zip(*cells, strict=True)
            )
            last = (f"({text(auto)})" for auto, _ in cells[-1])
            row(name, " / ".join(sizes), *map(" ".join, zip(ratios, last, strict=True)))
            times += [pair for each in cells for pair in each]
    summary(times)


def close_calls() -> None:
    """Large inputs on which the first forecasts mislead."""
    plate = operators.elasticity(200).stored
    noise = sp.csr_array(
        (1e-15 * np.random.default_rng(0).normal(size=plate.nnz), plate.indices, plate.indptr)
    )
    rounded = plate + (noise + noise.T) / 2
    spiked = 2.5 * workloads.spiked(20_000, seed=7).operator
    table("problem", "atol", '"auto", s', "the better route, s", "ratio")
    for name, operator, atol in (
        ("elasticity, stored", plate, 1.0),
        ("the same, with rounding errors", sp.csr_array(rounded), 1.0),
        ("2.5 * spiked(20,000)", spiked, 1e-4),
    ):
        warm_up(
            Workload(operator[:3000][:, :3000], 0)
            if sp.issparse(operator)
            else workloads.spiked(1000)
        )
        auto, better = compared(Workload(operator, math.nan), [], atol=atol)
        row(name, atol, auto, better, auto / better)


if __name__ == "__main__":
    main(workloads_at_three_sizes, close_calls)
