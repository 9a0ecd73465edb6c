"""A small positive definite matrix for each route that `prepare` can keep."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp

import closures
import convolutions
import problems
from families import grid, opaque, rotated
from operator_logdet import KernelOperator, as_operator
from point_sets import uniform

EXACT, ITERATIVE = {"method": "exact"}, {"method": "iterative", "atol": 1.0}
DENSE = {"method": "dense"}
SOLVERS = {"superlu": "sparse LU", "cholmod": "CHOLMOD", "pardiso": "PARDISO"}


def family(name: str, atol: float = 1.0) -> dict[str, Any]:
    return {"preconditioner": name, "atol": atol}


def band() -> Any:
    return sp.diags_array(
        [-1.0, np.geomspace(2, 9, 300), -1.0], offsets=[-1, 0, 1], shape=(300, 300)
    )


def twisted(A: Any) -> Any:
    """A complex Hermitian matrix with the same eigenvalues."""
    phases = sp.diags_array(np.exp(1j * np.arange(A.shape[0]) ** 2))
    return sp.csr_array(phases @ A @ phases.conj())


def blocks() -> Any:
    return pylops.BlockDiag(
        [pylops.MatrixMult(rotated(np.geomspace(1, 9 + k, 90))) for k in range(20)]
    )


def unequal() -> Any:
    """A field that is pinned at a few places, and whose variances span twelve decades."""
    rng, scales = np.random.default_rng(0), sp.diags_array(np.geomspace(1, 1e3, 900))
    pins = sp.diags_array(1e6 * (rng.random(900) < 0.02))
    return sp.csr_array(scales @ (grid(30) + pins) @ scales)


#: Each matrix, the keywords, and words of the route that they must lead to.
ROUTES: dict[str, tuple[Callable[[], Any], dict[str, Any], str]] = {
    "dense": (lambda: rotated(np.geomspace(1, 1e3, 50)), DENSE, "dense"),
    "dense, complex": (lambda: rotated(np.geomspace(1, 1e3, 50), complex), DENSE, "dense"),
    "band": (band, EXACT, "banded"),
    "band, complex": (lambda: twisted(band()), EXACT, "banded"),
    "blocks": (blocks, EXACT, "block diagonal"),
    **{
        f"{name}{kind}": (lambda form=form: form(problems.darcy(13)), {"method": solver}, name)
        for solver, name in SOLVERS.items()
        for kind, form in (("", sp.csr_array), (", complex", twisted))
    },
    "plain": (lambda: opaque(grid(15)), {"method": "slq", "atol": 5.0}, "SLQ"),
    "Jacobi": (band, family("jacobi"), "Jacobi"),
    "incomplete": (lambda: problems.spde(900, 0.5), family("incomplete", 0.1), "incomplete"),
    "incomplete, complex": (
        lambda: twisted(problems.spde(900, 0.5)),
        family("incomplete", 0.05),
        "incomplete",
    ),
    "kernel": (
        lambda: 3 * KernelOperator(uniform(400), "matern32", noise=0.05),
        family("vecchia"),
        "Cholesky",
    ),
    "landmarks": (
        lambda: KernelOperator(uniform(600, 6), "matern32", noise=0.01),
        family("vecchia"),
        "Cholesky",
    ),
    "very unequal": (unequal, family("jacobi"), "Jacobi"),
    "low rank": (
        lambda: opaque(rotated(np.r_[np.geomspace(1e2, 1e4, 9), np.ones(400)])),
        family("low_rank"),
        "rank",
    ),
    "transform": (lambda: convolutions.long_memory(600), family("transform"), "transform"),
    "hierarchical": (
        lambda: opaque(closures.warped(uniform(1200))),
        family("hierarchical"),
        "hierarchical",
    ),
    "read kernel": (
        lambda: as_operator(opaque(closures.matern(uniform(900))), points=uniform(900)),
        {"method": "iterative", "atol": 0.1},
        "the kernel in its columns",
    ),
    "recovered": (lambda: opaque(grid(40)), {"method": "superlu", "atol": 0.01}, "recovered"),
}
