"""The time to a given accuracy, beside the peers.

python benchmarks/accuracy.py [SECTION ...] [--publish]
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import contenders
from contenders import ours
from measure import Measurement, available, measure, workload
from report import main, row, save, table
from workloads import MATRICES, WORKLOADS, Workload


def missed(run: Measurement, problem: Workload) -> float:
    return abs(run.result.value / problem.exact - 1)


def spiked() -> None:
    """The paper's matrix, opaque and times a scalar, to an absolute error of 1e-4, on 20 seeds."""
    A, exact, _ = workload("spiked")
    table("scalar", "most matvecs", "worst error", "all converged")
    for scalar in 1.0, 1e-6, 7e8:
        hidden = LinearOperator(A.shape, *[lambda x, c=scalar: c * (A @ x)] * 3, dtype=float)
        problem = Workload(hidden, exact + A.shape[0] * np.log(scalar))
        runs = [ours(problem, seed, atol=1e-4, method="iterative") for seed in range(20)]
        worst = max(abs(run.value - problem.exact) for run in runs)
        row(
            f"{scalar:g}",
            max(run.matvecs for run in runs),
            worst,
            str(all(run.converged for run in runs)),
        )


def kernels() -> None:
    """Stored kernels at rtol=1e-3. linear_operator gets the least rank that reaches it."""
    table(
        "workload",
        "ours, s",
        "Cholesky, s",
        "ours / Cholesky",
        "rank",
        "linear_operator, s",
        "ratio",
    )
    for name, problem in available(["gp_rbf", "gp_matern"]):
        run = measure(partial(ours, problem, rtol=1e-3))
        cholesky = measure(partial(contenders.direct, problem))
        for rank in 50, 100, 150, 200, 250, 300, 400, 600:
            peer = measure(partial(contenders.linear_operator, problem, rank=rank), repeats=1)
            if peer.note or missed(peer, problem) < 1e-3:
                break
        peer = measure(partial(contenders.linear_operator, problem, rank=rank))
        ratios = run.seconds / cholesky.seconds, peer.seconds / run.seconds
        row(
            name,
            run.seconds,
            cholesky.seconds,
            ratios[0],
            rank,
            peer.note or peer.seconds,
            ratios[1],
        )


def auto() -> None:
    """Seconds for "auto", and its ratio to the best other route that reaches the tolerance."""
    tolerances = 1e-2, 1e-4, 1e-8
    table("workload", *(f"rtol={rtol:.0e}" for rtol in tolerances))
    for name, problem in available([*WORKLOADS, *MATRICES]):
        runs = [measure(partial(ours, problem, rtol=rtol), 45) for rtol in tolerances]
        # A rival slower than "auto" changes nothing, so none is given much longer.
        limit = 2 + max((run.seconds for run in runs if run.result.converged), default=60)
        exact = {
            "exact": measure(partial(ours, problem, method="exact", rtol=1e-8), limit),
            "direct": measure(partial(contenders.direct, problem), limit),
        }
        cells = []
        for rtol, run in zip(tolerances, runs, strict=True):
            times = {
                route: rival.seconds for route, rival in exact.items() if rival.result.converged
            }
            limit = 1 + min(run.seconds, *times.values(), 30)
            for method in ("iterative", "slq", "subspace") if run.result.converged else ():
                rival = measure(partial(ours, problem, method=method, rtol=rtol), limit, repeats=2)
                times |= {method: rival.seconds} if rival.result.converged else {}
            if not run.result.converged:
                cells.append(f"missed, though {min(times)} reaches it" if times else "out of reach")
                continue
            best = min([run.seconds, *times.values()])
            route = "exact" if run.result.route.startswith("exact") else "iterative"
            cells.append(f"{run.seconds:.3g} {route}, {run.seconds / best:.1f}x")
        row(name, *cells)


def defaults() -> None:
    """How often the interval holds the exact value with the defaults, on 20 seeds."""
    table("workload", "held", "converged", "worst miss / error", "route")
    for name, problem in available([*WORKLOADS, *MATRICES]):
        runs = [ours(problem)]
        runs += (
            []
            if runs[0].route.startswith("exact")
            else [ours(problem, seed) for seed in range(1, 20)]
        )
        # The public matrices' values are listed to six decimals.
        slack = 5e-7 if name in MATRICES else 1e-13 * abs(problem.exact)
        misses = [abs(run.value - problem.exact) / (run.claimed + slack) for run in runs]
        held, converged = sum(miss <= 1 for miss in misses), sum(run.converged for run in runs)
        row(name, f"{held} of {len(runs)}", converged, max(misses), runs[0].route)


def plot() -> None:
    """Error against time, drawn to docs/error_against_time.png."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    work = [{"probes": p, "steps": s} for p, s in ((4, 10), (10, 20), (16, 60), (32, 120))]
    ranks = [{"rank": rank} for rank in (15, 100, 400)]
    problems = available(["poisson2d", "stiffness", "gp_matern"])
    for ax, (name, problem) in zip(figure.subplots(1, 3, sharey=True), problems, strict=False):
        targets = [{"method": "iterative", "rtol": rtol} for rtol in (1e-2, 1e-3, 1e-4, 3e-5)]
        for color, (label, contender, settings) in enumerate((
            ("operator-logdet", ours, targets),
            ("imate", contenders.imate, work),
            ("matfree", contenders.matfree, work[:3]),
            ("linear_operator", contenders.linear_operator, ranks),
        )):  # fmt: skip
            runs = []
            for setting in settings:
                if (run := measure(partial(contender, problem, **setting), 20, repeats=2)).note:
                    break
                runs.append(run)
            seconds = [run.seconds for run in runs]
            claimed = [run.result.claimed / abs(problem.exact) for run in runs]
            ax.loglog(seconds, [missed(run, problem) for run in runs], f"o-C{color}", label=label)
            ax.loglog(seconds, claimed, f":C{color}")
        solver = contenders.cholmod if sp.issparse(problem.operator) else contenders.lapack
        if not (direct := measure(partial(solver, problem), 20)).note:
            ax.axvline(direct.seconds, color="grey", label="CHOLMOD or LAPACK")
        ax.set_title(f"{name}, {problem.operator.shape[0]:,} unknowns")
        ax.set(xlabel="seconds", ylabel="relative error: true (solid), claimed (dotted)")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
        ax.tick_params(which="minor", labelbottom=False)
        ax.tick_params(labelleft=True)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save(figure, "error_against_time")


if __name__ == "__main__":
    main(spiked, kernels, auto, defaults, plot)
