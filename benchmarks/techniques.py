"""What each technique gains: the time without it, over the time with it.

python benchmarks/techniques.py [WORD ...] [--publish]

A technique that gains less than 1.3 times on every problem does not earn its code.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import convolutions
import dense_closures
import families
import operators
import point_sets
import problems
import workloads
from measure import measure
from operator_logdet import KernelOperator, as_operator, logdet, prepare, tracefun
from operator_logdet._sampling.classes import colourings, lattices
from regret import in_turn, load_kernels
from report import main, row, table

#: The products at which a run that has lost its technique is stopped.
BUDGET = 20_000
Call = Callable[[], Any]


def _operator(problem: Any) -> Any:
    return getattr(problem, "operator", problem)


def determinant(build: Callable[..., Any], *size: Any, **keywords: Any) -> Callable[[], Call]:
    """Return what builds a call of `logdet`, at ``atol=1`` unless the keywords say otherwise."""
    keywords = {"atol": 1.0, "max_matvecs": BUDGET, "rng": 0} | keywords
    return lambda: partial(logdet, _operator(build(*size)), **keywords)


def root_trace() -> Call:
    A = families.shuffled(families.grid(200))
    return partial(tracefun, A, np.sqrt, atol=0.01, max_matvecs=BUDGET, rng=0)


def kernel(size: int, inputs: int, length: float) -> KernelOperator:
    points = point_sets.uniform(size, inputs)
    return KernelOperator(points, "matern32", lengthscale=length, noise=0.05)


def located_grid(side: int) -> Any:
    case = dense_closures.gridded(side)
    return as_operator(case.operator, points=case.points)


def likelihood() -> Call:
    K = kernel(12_000, 2, 0.1)
    prepared = prepare(K, rng=0)
    data = prepared.sample(1, rng=0).ravel()
    return lambda: prepared.log_likelihood(data, K.derivatives()).value


class Technique(NamedTuple):
    """What to patch, and with what, to switch a technique off; and the calls that it may serve."""

    target: str
    replacement: Any
    calls: dict[str, Callable[[], Call]]


def never(*arguments: Any) -> None:
    return None


def nothing(*arguments: Any) -> list[Any]:
    return []


FACTORS, SAMPLING = "operator_logdet._factors.", "operator_logdet._sampling."
SEARCH = FACTORS + "transform.search."
BLUR = {"telescope": determinant(operators.telescope, 96)}
TOMOGRAPHY = {"tomography": determinant(operators.tomography, 56)}
TILTED = {"a tilted kernel": determinant(convolutions.tilted, 100)}
PARTITIONS = "operator_logdet._planning.partitions.PARTITIONS"
UNDER_LOW_RANK = families.MISLEADING["recovery, a dominant term of low rank"]
DOMINANT = {"a stencil plus low rank": determinant(UNDER_LOW_RANK, method="iterative")}
TECHNIQUES = {
    "Reordering for the cache": Technique(
        "operator_adapters._sparse.Sparse.reordered",
        never,
        {"shuffled darcy": determinant(lambda: families.shuffled(problems.darcy()), atol=300)},
    ),
    "Exact traces": Technique(
        SAMPLING + "traces.Traces.prices",
        nothing,
        {"crossed": determinant(problems.crossed, 14_000, 6000, 400_000)},
    ),
    "Lattices": Technique(PARTITIONS, [colourings.offers], TOMOGRAPHY),
    "Colourings": Technique(
        PARTITIONS, [lattices.offers], {"a trace on a shuffled grid": root_trace}
    ),
    "The order from fine to coarse": Technique(
        FACTORS + "incomplete.ladder.coarsening_order",
        lambda matrix, order: order,
        {
            "darcy": determinant(problems.darcy, 60),
            "poisson2d": determinant(workloads.poisson2d, 400, preconditioner="incomplete"),
        },
    ),
    "A transform's edges": Technique(SEARCH + "_misfitting_strips", nothing, BLUR | TILTED),
    "Its corners": Technique(SEARCH + "_misfitting_corners", nothing, BLUR | TILTED),
    "Its second fit": Technique(SEARCH + "_SECOND_FIT", np.inf, TILTED),
    "Its remainder among the frequencies": Technique(
        SEARCH + "Search.in_best_domain", lambda self, best: best.pieces, TOMOGRAPHY
    ),
    "Low rank on top": Technique(
        FACTORS + "LowRankOnTop.price",
        never,
        DOMINANT,
    ),
    "Factors of inexact entries": Technique(
        FACTORS + "IncompleteNearby.applies",
        never,
        DOMINANT,
    ),
    "Entries beneath outliers": Technique(
        "operator_logdet._planning.recovering.Recovering._outliers",
        never,
        DOMINANT,
    ),
    "The denoised factor": Technique(
        FACTORS + "Denoising.applies", never, {"a square": determinant(kernel, 30_000, 2, 0.3)}
    ),
    "Landmarks": Technique(
        FACTORS + "Landmarks.applies",
        never,
        {"six inputs": determinant(kernel, 6000, 6, 2.0, method="iterative", max_matvecs=3000)},
    ),
    "The hierarchical factor": Technique(
        FACTORS + "Hierarchical.applies", never, {"gridded": determinant(operators.gridded, 100)}
    ),
    "A kernel read from columns": Technique(
        "operator_logdet._planning.nearby.ReadKernel.applies",
        never,
        {"gridded, with points": determinant(located_grid, 160)},
    ),
    "A likelihood's own traces": Technique(
        "operator_logdet._fitting.sampled.Sampled.strong_solver", never, {"a square": likelihood}
    ),
}


def gain(technique: Technique, call: Call) -> tuple[float, Any, Any]:
    """Return the gain in time, and the products with the technique and without."""
    warnings.simplefilter("ignore")
    counts = {}

    def timed(is_on: bool) -> None:
        off = mock.patch(technique.target, technique.replacement)
        result = call() if is_on else off(call)()
        counts[is_on] = f"{result.matvecs:,}" + ("" if result.converged else ", not converged")

    with_it, without = in_turn([partial(timed, True), partial(timed, False)], 2)
    return without / with_it, counts[True], counts[False]


def gains(words: list[str]) -> None:
    load_kernels()
    table("technique", "where it gains most", "times", "products", "without it")
    for name, technique in TECHNIQUES.items():
        if words and not any(word in name for word in words):
            continue
        found = {}
        for problem, build in technique.calls.items():
            found[problem] = measure(partial(gain, technique, build()), 600, repeats=1).result
            print(f"{name}, {problem}: {found[problem]}", file=sys.stderr, flush=True)
        best = max(found, key=lambda problem: found[problem][0])
        row(name, best, *found[best])


def summary() -> None:
    """Each technique on the problem where it gains most."""
    gains([])


if __name__ == "__main__":
    if words := [word for word in sys.argv[1:] if not word.startswith("--")]:
        gains(words)
    else:
        main(summary)
