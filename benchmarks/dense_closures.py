"""Dense operators behind one closure, at ``atol=1``, with no hint and with their points.

python benchmarks/dense_closures.py [SECTION ...] [--publish]
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

import composed
import operators
from composed import Case
from measure import measure
from operator_logdet import Estimate, KernelOperator, as_operator, logdet
from point_sets import uniform
from report import main, row, table


def gridded(side: int) -> Case:
    points = np.argwhere(operators.smooth_field((side, side), 6, 0) < 0.8)
    return Case(operators.gridded(side).operator, points)


def greens_function() -> Case:
    return Case(composed.inverse(operators.diffusion(128)[1]))


def prior_covariance() -> Case:
    parts = composed.prior_covariance().parts
    solve = composed.inverse(parts["L"])
    return Case(solve @ composed.op(parts["M"]) @ solve)


def cube() -> Case:
    points = uniform(20_000, 3)
    return Case(KernelOperator(points, "matern32", lengthscale=0.1, noise=0.01), points)


def hidden(case: Case, is_located: bool) -> tuple[Estimate, float]:
    """Return the result behind one closure, and the seconds that its products took."""
    seconds = []

    def product(x: np.ndarray) -> np.ndarray:
        start, image = time.perf_counter(), case.operator @ x
        seconds.append(time.perf_counter() - start)
        return image

    blocks = product if isinstance(case.operator, KernelOperator) else None
    closure: Any = LinearOperator(case.operator.shape, product, product, blocks, float)
    closure = as_operator(closure, points=case.points) if is_located else closure
    return logdet(closure, atol=1, rng=0), sum(seconds)


def rows(cases: dict[str, Callable[[], Case]], is_located: bool) -> None:
    table("operator", "unknowns", "products", "their seconds", "our seconds", "MB", "error")
    hidden(gridded(64), is_located)  # Compilation does not count.
    for name, build in cases.items():
        run = measure(partial(hidden, case := build(), is_located), limit=900, repeats=1)
        result, seconds = run.result
        cells = result.matvecs, seconds, run.seconds - seconds, run.megabytes, result.error
        row(name, case.operator.shape[0], *cells)


def unaided() -> None:
    """With no hint."""
    cases = {
        name: composed.COMPOSED[name] for name in ("kernel_closure", "single_layer", "fractional")
    }
    cases |= {"prior_covariance": prior_covariance, "the inverse of diffusion": greens_function}
    rows(cases | {f"gridded({side})": partial(gridded, side) for side in (100, 320, 512)}, False)


def located() -> None:
    """With the points."""
    cases = {"kernel_closure": composed.kernel_closure, "gridded(512)": partial(gridded, 512)}
    rows(cases | {"a Matérn kernel in a cube": cube}, True)


if __name__ == "__main__":
    main(unaided, located)
