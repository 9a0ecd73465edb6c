"""What probing by classes achieves, and what each variance reduction is worth.

python benchmarks/reductions.py [SECTION ...] [--publish]
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import contenders
import families
import operators
import problems
import workloads
from calibration import by_probes_alone
from measure import measure
from operator_logdet import tracefun
from operator_logdet._factors import low_rank
from operator_logdet._factors.incomplete import ladder as incomplete
from operator_logdet._sampling.classes import colourings, lattices
from report import main, row, save, table
from workloads import Workload

_PARTITIONS, _DETERMINANT = (
    "operator_logdet._planning.partitions",
    "operator_logdet._planning.determinant",
)
#: The names to patch, and their values, that switch each technique off.
SWITCHES: dict[str, dict[str, Any]] = {
    "exact traces": {"operator_logdet._sampling.traces._MAX_HOPS": 0},
    "polynomial levels": {"operator_logdet._sampling.design._SHALLOW_DEPTHS": ()},
    "lattices": {f"{_PARTITIONS}.PARTITIONS": [colourings.offers]},
    "colourings": {f"{_PARTITIONS}.PARTITIONS": [lattices.offers]},
    "assembly of composites": {"operator_logdet._problem.problem.Problem.assembly": None},
    "recovery of entries": {
        "operator_logdet._planning.recovering.is_known_by_products": lambda problem: False
    },
    "transform": {"operator_logdet._factors.transform.stationary._LEAST_SIZE": math.inf},
    "edge corrections": {"operator_logdet._factors.transform.search._AT_THE_EDGES": math.inf},
    "low rank": {f"{_DETERMINANT}.PRECONDITIONERS": [incomplete.offers]},
    "incomplete factors": {f"{_DETERMINANT}.PRECONDITIONERS": [low_rank.offers]},
    "Jacobi scaling": {"operator_logdet._factors.jacobi._UNEVEN": math.inf},
    "Vecchia's factor": {f"{_DETERMINANT}.DEFAULT_PRECONDITIONERS": []},
    "subspace": {"operator_logdet._planning.spectral._MOST_RANK": 0},
}


def hidden(problem: Workload) -> Workload:
    """The same problem, with nothing but a product to go on."""
    A = problem.operator
    return problem._replace(
        operator=LinearOperator(
            A.shape, A.dot, matmat=A.dot if sp.issparse(A) else None, dtype=float
        )
    )


def counts() -> None:
    """The matvecs of probing by classes, with neither recovery nor a transform."""
    table("problem", "unknowns", "tolerance", "matvecs", "true error", "claimed", "route")
    for name, build, tolerance in (
        ("poisson3d", workloads.poisson3d, {"atol": 1}),
        ("deblur", workloads.deblur, {"rtol": 1e-8}),
    ):
        problem = hidden(build())
        with by_probes_alone():
            result = contenders.ours(problem, **tolerance)
        words = ", ".join(f"{key}={value:g}" for key, value in tolerance.items())
        errors = abs(result.value - problem.exact), result.claimed
        row(name, problem.operator.shape[0], words, result.matvecs, *errors, result.route)


def _switched_off(name: str, call: Callable[[], Any]) -> Any:
    with ExitStack() as stack:
        for target, value in SWITCHES[name].items():
            stack.enter_context(mock.patch(target, value))
        return call()


def _estrada_index() -> Callable[[], Any]:
    laplacian = families.hubs(50_000) - sp.eye_array(50_000)
    adjacency = families.opaque(sp.csr_array(sp.diags_array(laplacian.diagonal()) - laplacian))
    return partial(tracefun, adjacency, np.exp, rtol=1e-4, rng=0)


def _crossed_effects() -> LinearOperator:
    design = aslinearoperator(problems.crossed_design(24_000, 10_000, 700_000))
    return design.T @ design + 2 * aslinearoperator(sp.eye_array(design.shape[1]))


def switches() -> None:
    """The method "iterative" with each technique and without it, where it matters most."""

    def call(problem: Workload, **keywords: Any) -> Callable[[], Any]:
        return partial(contenders.ours, problem, method="iterative", **keywords)

    def unknown(matrix: Any) -> Workload:
        return Workload(matrix, math.nan)

    table("technique", "problem", "with, s", "without, s", "gain")
    for name, words, build in (
        (
            "exact traces",
            "crossed (100,000), atol=1",
            lambda: call(unknown(problems.crossed()), atol=1),
        ),
        (
            "polynomial levels",
            "tomography (4,096), atol=5",
            lambda: call(unknown(operators.tomography(64).operator), atol=5),
        ),
        (
            "lattices",
            "a filter with long tails (40,000), atol=1",
            lambda: call(unknown(families.long_tails(200)), atol=1),
        ),
        (
            "assembly of composites",
            "crossed (34,000) as Z.T @ Z + 2 I, atol=1",
            lambda: call(unknown(_crossed_effects()), atol=1),
        ),
        (
            "recovery of entries",
            "diffusion (16,384), atol=1",
            lambda: call(unknown(operators.diffusion(128).operator), atol=1),
        ),
        (
            "colourings",
            "spde (50,176), shuffled, no preconditioner, atol=0.1",
            lambda: call(
                unknown(families.shuffled(families.unit_diagonal(problems.spde(50_000, 0.012)))),
                atol=0.1,
                preconditioner=None,
            ),
        ),
        *(
            (
                name,
                "telescope (65,536), atol=1",
                lambda: call(unknown(operators.telescope(256).operator), atol=1),
            )
            for name in ("transform", "edge corrections")
        ),
        ("low rank", "spiked (5,000)", lambda: call(workloads.spiked())),
        (
            "incomplete factors",
            "darcy (64,000), atol=0.3",
            lambda: call(unknown(problems.darcy(40)), atol=0.3),
        ),
        (
            "Jacobi scaling",
            "crossed (100,000), atol=1",
            lambda: call(unknown(problems.crossed()), atol=1),
        ),
        ("Vecchia's factor", "gp_matern (5,000)", lambda: call(workloads.gp_matern(5000))),
        ("subspace", "tr exp of a graph with hubs (50,000), opaque", _estrada_index),
    ):
        function = build()
        function()
        on = measure(function, repeats=2)
        assert not on.note, on.note
        off = measure(partial(_switched_off, name, function), 2 + 5 * on.seconds, repeats=1)
        if off.note or off.result.converged:
            row(
                name,
                words,
                on.seconds,
                off.note or off.seconds,
                "over 5" if off.note else off.seconds / on.seconds,
            )
        else:
            row(name, words, on.seconds, "gives up", "")


def plot() -> None:
    """Error against matvecs, drawn to docs/probing.png."""
    from matplotlib.figure import Figure

    problem = hidden(workloads.deblur(128))
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    ax = figure.subplots()
    for colour, (label, partitions, tolerances) in enumerate(
        (
            ("random probes, with polynomial levels", [], (100, 30, 10)),
            ("probing by classes (the default)", [lattices.offers], (100, 30, 3, 0.3, 0.03, 0.003)),
        )
    ):
        with mock.patch(f"{_PARTITIONS}.PARTITIONS", partitions), by_probes_alone():
            runs = [contenders.ours(problem, method="iterative", atol=atol) for atol in tolerances]
        matvecs = [run.matvecs for run in runs]
        ax.loglog(matvecs, [run.claimed for run in runs], f"o-C{colour}", label=label)
        ax.loglog(matvecs, [abs(run.value - problem.exact) for run in runs], f"xC{colour}")
    ax.set(xlabel="matvecs", ylabel="error: claimed (line), true (cross)")
    ax.set_title("deblur on 128 x 128 pixels, from products alone")
    ax.legend()
    save(figure, "probing")


if __name__ == "__main__":
    main(counts, switches, plot)
