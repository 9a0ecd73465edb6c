"""Sparse operators that offer only products: what recovering their entries takes.

python benchmarks/products.py [SECTION ...] [--publish]
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import operators
import problems
import workloads
from measure import measure
from operator_logdet import logabsdet, logdet, prepare
from operators import Case
from report import main, row, table

PDES: dict[str, Callable[[], Case]] = {
    **{name: operators.OPERATORS[name] for name in list(operators.OPERATORS)[:5]},
    "poisson3d": lambda: operators.hidden(workloads.poisson3d().operator),
}


class Timed(LinearOperator):
    """Adds up the seconds that are spent inside `operator`."""

    def __init__(self, operator: Any) -> None:
        super().__init__(operator.dtype, operator.shape)
        self.operator, self.seconds = operator, 0.0

    def _timed(self, name: str, block: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        product = getattr(self.operator, name)(block)
        self.seconds += time.perf_counter() - start
        return product

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        return self._timed("matmat", block)

    def _rmatmat(self, block: np.ndarray) -> np.ndarray:
        return self._timed("rmatmat", block)


def _estimate(case: Case, operator: Any) -> Any:
    return (logdet if case.hermitian else logabsdet)(operator, atol=1, rng=0)


def _outside(case: Case) -> tuple[Any, float]:
    start, timed = time.perf_counter(), Timed(case.operator)
    return _estimate(case, timed), time.perf_counter() - start - timed.seconds


def beside_stored() -> None:
    """At atol=1: from products alone, and from the same matrix stored."""
    table(
        *("operator", "unknowns", "matvecs", "outside the operator, s", "stored, s", "ratio"),
        *("peak MB", "stored, MB", "route"),
    )
    for name, build in PDES.items():
        case = build()
        ours = measure(partial(_outside, case), repeats=2)
        stored = measure(partial(_estimate, case, case.stored), repeats=2)
        result, seconds = ours.result
        assert (
            result.converged and abs(result - stored.result) <= result.error + stored.result.error
        )
        times = seconds, stored.seconds, seconds / stored.seconds
        route = result.method.split("; ")[-2]
        row(
            name,
            case.stored.shape[0],
            result.matvecs,
            *times,
            ours.megabytes,
            stored.megabytes,
            route,
        )


def wide_stencils() -> None:
    """At atol=1, the operator's time included."""
    table("operator", "unknowns", "matvecs", "seconds", "peak MB")
    for name, operator in (
        ("poststack", operators.poststack().operator),
        ("mri", operators.mri().operator),
        ("deblur", workloads.deblur().operator),
        ("inpainting", problems.inpainting()),
    ):
        run = measure(partial(logdet, operator, atol=1, rng=0), 300, 1)
        assert run.result.converged
        row(name, operator.shape[0], run.result.matvecs, run.seconds, run.megabytes)


def updates() -> None:
    """The matvecs of `prepare` at atol=1, and of an `update` after a small shift."""
    table("operator", "longest row", "prepare", "update")
    for name, size in ("diffusion", 256), ("porous", 32), ("elasticity", 80), ("transport", 256):
        operator, stored, hermitian = operators.OPERATORS[name](size)
        p = prepare(operator, hermitian=hermitian, atol=1, rng=0)
        moved = operators.hidden(stored + 0.01 * sp.eye_array(*stored.shape)).operator
        row(
            name,
            int(np.diff(stored.indptr).max()),
            p.logdet.matvecs,
            p.update(moved).logdet.matvecs,
        )


if __name__ == "__main__":
    main(beside_stored, wide_stencils, updates)
