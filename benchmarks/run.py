"""The main table: every problem at atol=1, beside the best installed peer.

python benchmarks/run.py [SECTION ...] [--publish]
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import scipy.sparse as sp

import contenders
import operators
import problems
import workloads
from measure import Measurement, measure
from report import main, row, table, text
from workloads import Workload

#: The values are from complete factorizations; that of `crossed`, of its dense Schur complement.
STORED: dict[str, Callable[[], Workload]] = {
    **{
        name: build
        for name, build in workloads.WORKLOADS.items()
        if name not in ("spiked", "deblur")
    },
    "spde": lambda: Workload(problems.spde(), 2411090.9934),
    "spacetime": lambda: Workload(problems.spacetime(), 1222369.0746),
    "darcy": lambda: Workload(problems.darcy(), 1704603.0757),
    "crossed": lambda: Workload(problems.crossed(), 303712.7715),
    "weights": lambda: workloads.spatial_lag(rho=0.99),
}
#: A peer is stopped at so many times our time, on a stored matrix and on an operator.
PATIENCE = {True: 5, False: 2}
#: But it is never stopped before this many seconds.
LEAST_WAIT = 10.0
#: The probes and steps of imate, its defaults first, and of matfree; and GPBoost's neighbours.
IMATE_WORK = (None, 20), (10, 80), (40, 160)
MATFREE_WORK = (4, 20), (8, 80), (16, 320)
NEIGHBOURS = 20, 80, 320
#: Each rung of those ladders costs several times the one before. So a peer that has taken this
#: share of its time limit is given no further one.
LAST_RUNG = 0.2
#: The products that we are allowed, which ends a run that cannot converge.
BUDGET = {"gridded": 4000}

Runs = list[tuple[str, Measurement]]


def _with_truth(case: operators.Case) -> Workload:
    """Factorize the stored copy of an operator, if it has one."""
    problem = Workload(case.operator, math.nan, case.hermitian)
    if case.stored is None:
        return problem
    run = measure(partial(contenders.best_direct, problem._replace(operator=case.stored)), 600, 1)
    return problem._replace(exact=run.result.value)


OPERATORS: dict[str, Callable[[], Workload]] = {
    **{
        name: lambda build=build: _with_truth(build())
        for name, build in operators.OPERATORS.items()
    },
    "spiked": workloads.spiked,
    "deblur": workloads.deblur,
    "inpainting": lambda: Workload(problems.inpainting(), math.nan),
}


def ladders(name: str, problem: Workload) -> Iterator[tuple[str, list[Callable]]]:
    """Yield each peer with its calls, by rising work."""
    if name in OPERATORS:
        if name == "spiked":
            yield "LAPACK", [partial(contenders.lapack, problem)]
        yield "`tosparse`", [partial(contenders.by_columns, problem)]
        yield "matfree", [partial(contenders.matfree, problem, *work) for work in MATFREE_WORK]
        return
    yield "CHOLMOD", [partial(contenders.cholmod, problem)]
    yield "PARDISO", [partial(contenders.pardiso, problem)]
    if not problem.hermitian:  # On a definite matrix, either of those is several times as fast.
        yield "SuperLU", [partial(contenders.superlu, problem)]
    yield "LAPACK", [partial(contenders.lapack, problem)]
    if name in workloads.KERNELS:
        model = workloads.kernel_of(name, problem.operator.shape[0])
        yield "GPBoost", [partial(contenders.gpboost, *model, count) for count in NEIGHBOURS]
    yield "imate", [partial(contenders.imate, problem, *work) for work in IMATE_WORK]


def miss(run: Measurement, truth: float) -> float:
    return abs(run.result.value - truth)


def run_peers(name: str, problem: Workload, truth: float, limit: float) -> Runs:
    """Give each peer more work until it is within 1, or too slow to be the best."""
    runs = []
    for peer, calls in ladders(name, problem):
        for call in calls:
            runs.append((peer, run := measure(call, limit, repeats=2)))
            if miss(run, truth) <= 1:
                limit = min(limit, max(LEAST_WAIT, 1.1 * run.seconds))
            if run.note or miss(run, truth) <= 1 or run.seconds > LAST_RUNG * limit:
                break
    return runs


def cells(run: Measurement, truth: float) -> tuple[Any, ...]:
    """Return the seconds, the products, the memory and the errors."""
    if run.note:
        return run.note, "", "", ""
    errors = [text(float(f"{each:.2g}")) or "?" for each in (miss(run, truth), run.result.claimed)]
    words = " / ".join(errors).removesuffix(" / ?")
    products = round(run.result.matvecs) if run.result.matvecs > 0 else ""
    return run.seconds, products, round(run.megabytes), words


def best_peer(ours: Measurement, peers: Runs, truth: float, allowed: float) -> tuple[Any, ...]:
    """Return the cells of the fastest peer whose error is `allowed`, or else of the nearest."""
    finished = [pair for pair in peers if math.isfinite(pair[1].result.value)]
    if good := [pair for pair in finished if miss(pair[1], truth) <= allowed]:
        peer, run = min(good, key=lambda pair: pair[1].seconds)
        words = text(float(f"{(ratio := run.seconds / ours.seconds):.2g}"))
        return peer, *cells(run, truth), words if ratio >= 1 else f"**{words}**"
    verdict = "we alone" if ours.result.converged else "**nobody**"
    if not finished:
        return "all stopped", "", "", "", "", verdict
    peer, run = min(finished, key=lambda pair: miss(pair[1], truth))
    return peer, *cells(run, truth), verdict


def _rows(name: str, problem: Workload) -> None:
    is_stored, budget = name in STORED, BUDGET.get(name)
    tight = measure(partial(contenders.ours, problem, atol=1, max_matvecs=budget), 600, repeats=2)
    truth = tight.result.value if math.isnan(problem.exact) else problem.exact
    limit = max(LEAST_WAIT, PATIENCE[is_stored] * min(tight.seconds, 600))
    peers, label = run_peers(name, problem, truth, limit), f"{name} ({problem.operator.shape[0]:,})"
    ours, theirs = cells(tight, problem.exact), best_peer(tight, peers, truth, 1.0)
    if not is_stored:
        row(label, *ours, *theirs)
        return
    plain: Any = ""
    if sp.issparse(problem.operator) and tight.result.route.endswith(("CHOLMOD", "PARDISO")):
        run = measure(partial(contenders.without_extras, problem, atol=1), 600, repeats=2)
        plain = run.note or run.seconds
    row(label, *ours, *theirs, plain)
    loose = measure(partial(contenders.ours, problem), 600, repeats=2)
    allowed = max(1e-3 * abs(truth), loose.result.claimed)
    row("&emsp;default", *cells(loose, truth), *best_peer(loose, peers, truth, allowed), "")


def _table(builders: dict[str, Callable[[], Workload]], *more: str) -> None:
    measures = "seconds", "products", "MB", "error"
    table("problem", *measures, "peer", *measures, "speed-up", *more)
    for name, build in builders.items():
        try:
            problem = build()
        except workloads.MissingDataError as error:
            print(f"{name} skipped: {error}")
            continue
        _rows(name, problem)


def products() -> None:
    """Operators that offer only products. Errors are absolute: true, then claimed."""
    _table(OPERATORS)


def stored() -> None:
    """Stored matrices, at atol=1 and at the default."""
    _table(STORED, "no extra, s")


if __name__ == "__main__":
    main(products, stored)
