"""The peak of memory under `max_memory`, on every route.

    python benchmarks/memory.py [WORDS ...]    # only the calls whose names hold one of the words

Most limits are too small for what the call would do without one. A call passes if its peak, beyond
the operator, stays within 1.25 times the limit plus 100 MB. It may do so by refusing.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pylops
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import operators
import problems
import workloads
from measure import measure
from operator_logdet import (
    SLQ,
    Gram,
    KernelOperator,
    Subspace,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    prepare,
    slogdet,
    to_sparse,
    tracefun,
)
from point_sets import uniform

SLACK, MARGIN = 1.25, 100.0


class Call(NamedTuple):
    #: The limit, in megabytes.
    limit: float
    build: Callable[[], Any]
    #: Takes what was built, and the keywords.
    run: Callable[..., Any]


def plane(side: int, shift: float = 0.0) -> Any:
    return sp.csr_array(workloads.poisson2d(side).operator + shift * sp.eye_array(side**2))


def cube(side: int) -> Any:
    return workloads.poisson3d(side).operator


def windy(side: int) -> Any:
    return workloads.convection(side).operator


def band(size: int, width: int) -> Any:
    offsets = range(-width, width + 1)
    return sp.diags_array(
        [-1.0 if k else 3.0 * width for k in offsets],
        offsets=offsets,
        shape=(size, size),
        format="csr",
    )


def uneven(matrix: Any) -> Any:
    return sp.csr_array(matrix + sp.diags_array(np.geomspace(1, 1e4, matrix.shape[0])))


def laplacian(matrix: Any) -> Any:
    return sp.csr_array(sp.csgraph.laplacian(-matrix))


def kernel(size: int, dimensions: int, length: float = 0.2) -> Any:
    return KernelOperator(uniform(size, dimensions), "matern32", lengthscale=length, noise=0.01)


def hidden(matrix: Any) -> Any:
    return operators.hidden(matrix).operator


def grouped(side: int, groups: int) -> Any:
    chosen = np.random.default_rng(0).integers(groups, size=side**2)
    Z = aslinearoperator(sp.csr_array((np.ones(side**2), (np.arange(side**2), chosen))))
    return Z @ Z.T + aslinearoperator(plane(side, 1.0))


def kronecker(size: int) -> Any:
    factor = pylops.MatrixMult(kernel(size, 1) @ np.eye(size))
    return pylops.Kronecker(factor, factor) + 0.1 * pylops.Identity(size**2)


def blocks(count: int, size: int) -> Any:
    return pylops.BlockDiag(
        [pylops.MatrixMult(kernel(size, 2, 0.1 + k / 100).evaluate()) for k in range(count)]
    )


def then(use: Callable[[Any, Any], Any], **fixed: Any) -> Callable[..., Any]:
    """Return the call that prepares a matrix, and gives the result and the matrix to `use`."""

    def run(A: Any, **keywords: Any) -> Any:
        use(p := prepare(A, **fixed, **keywords), A)
        return p.logdet

    return run


def with_gradient(A: Any, **keywords: Any) -> Any:
    derivatives = A.derivatives() if hasattr(A, "derivatives") else [sp.eye_array(A.shape[0])]
    return logdet_and_grad(A, derivatives, **keywords)[0]


def floating(A: Any, **keywords: Any) -> Any:
    return logdet(A, nullspace=np.ones(A.shape[0]), atol=1, max_matvecs=600, **keywords)


def likelihood(p: Any, K: Any) -> Any:
    return p.log_likelihood(np.sin(np.arange(K.shape[0])), K.derivatives())


def sized(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return lambda: getattr(built := function(*arguments), "operator", built)


exact, one = partial(logdet, method="exact"), partial(logdet, atol=1, max_matvecs=1500)
loose = partial(logdet, rtol=1e-3, max_matvecs=600)
general = partial(logabsdet, atol=1, max_matvecs=1000)
CALLS = {
    "dense Cholesky, refused": Call(100, sized(kernel, 6000, 2), exact),
    "dense Cholesky": Call(260, sized(kernel, 4000, 8), exact),
    "dense LU": Call(
        400,
        lambda: np.random.default_rng(0).random((3000, 3000)),
        lambda A, **k: slogdet(A, **k)[1],
    ),
    "dense input": Call(100, sized(workloads.gp_matern, 5000), one),
    "dense input, single": Call(60, lambda: workloads.gp_rbf(5000).operator.astype("f4"), loose),
    "eigenvalues": Call(200, sized(kernel, 2500, 2), partial(tracefun, f=np.sqrt, method="exact")),
    "Kronecker": Call(120, sized(kronecker, 700), one),
    "blocks": Call(150, sized(blocks, 12, 1500), exact),
    "band": Call(330, sized(band, 300_000, 20), exact),
    "band, too wide": Call(150, sized(band, 300_000, 20), one),
    "wide rows, uneven": Call(60, lambda: uneven(band(100_000, 100)), loose),
    "wide rows, general": Call(60, lambda: uneven(band(100_000, 100)), partial(general, atol=50)),
    "wide rows, Gram": Call(60, lambda: Gram(uneven(band(100_000, 100))), loose),
    "wide rows, null space": Call(60, lambda: laplacian(band(100_000, 100)), floating),
    "wide rows, by columns": Call(60, lambda: band(100_000, 100).tocsc(), loose),
    "sparse factor, refused": Call(100, sized(cube, 50), exact),
    "sparse Cholesky": Call(500, sized(plane, 400), exact),
    "sparse LU": Call(400, sized(windy, 300), lambda A, **k: slogdet(A, **k)[1]),
    "selected inversion": Call(400, sized(plane, 300), partial(with_gradient, method="exact")),
    "plain SLQ": Call(120, sized(plane, 900), partial(logdet, method=SLQ(probes=32, steps=10))),
    "subspace": Call(
        60,
        sized(workloads.spiked, 40_000),
        partial(logdet, method=Subspace(), rtol=1e-3, max_matvecs=1500),
    ),
    "exact traces and classes": Call(120, sized(plane, 800, 2.0), one),
    "no room for a factor": Call(150, sized(plane, 700), one),
    "incomplete Cholesky": Call(
        400, sized(problems.darcy, 60), partial(one, preconditioner="incomplete")
    ),
    "incomplete LU": Call(500, sized(windy, 500), partial(general, preconditioner="incomplete")),
    "composite": Call(100, lambda: Gram(windy(600)), one),
    "composite that fills in": Call(100, sized(grouped, 250, 600), one),
    "null space": Call(120, lambda: laplacian(plane(600)), floating),
    "recovered": Call(300, lambda: hidden(plane(450)), one),
    "recovered, wide stencil": Call(
        100, sized(operators.poststack, 250), partial(one, max_matvecs=500)
    ),
    "to_sparse": Call(300, lambda: hidden(cube(70)), lambda A, **k: to_sparse(A, **k).nnz),
    "transform": Call(160, sized(workloads.deblur, 400), partial(one, max_matvecs=400)),
    "low rank": Call(
        200, sized(workloads.spiked, 40_000), partial(loose, preconditioner="low_rank")
    ),
    "hierarchical": Call(400, sized(operators.gridded, 160), one),
    "hierarchical, refused": Call(
        100, sized(operators.gridded, 160), partial(one, max_matvecs=2000)
    ),
    "kernel in a plane": Call(200, sized(kernel, 40_000, 2), partial(one, max_matvecs=300)),
    "kernel, few neighbours": Call(15, sized(kernel, 10_000, 2), loose),
    "kernel, refused": Call(300, sized(kernel, 500_000, 2), one),
    "kernel in a cube": Call(100, sized(kernel, 15_000, 3), partial(one, max_matvecs=150)),
    "kernel in eight dimensions": Call(100, sized(kernel, 6000, 8, 1.0), loose),
    "gradient, sparse": Call(
        150, sized(plane, 600, 0.1), partial(with_gradient, rtol=1e-3, max_matvecs=1000)
    ),
    "gradient, kernel": Call(150, sized(kernel, 20_000, 2), partial(with_gradient, atol=10)),
    "likelihood": Call(300, sized(kernel, 4000, 8, 1.0), then(likelihood, atol=1)),
    "solves": Call(
        150,
        sized(plane, 500, 0.1),
        then(lambda p, A: p.solve(np.broadcast_to(1.0, (A.shape[0], 20)))),
    ),
    "variances": Call(
        150, sized(plane, 500, 0.5), then(lambda p, _: p.inverse_diagonal(), max_matvecs=2000)
    ),
    "variances, exact": Call(
        300, sized(plane, 300), then(lambda p, _: p.inverse_diagonal(), method="exact")
    ),
    "denoised": Call(400, sized(kernel, 40_000, 2), one),
    "draws": Call(
        150, sized(plane, 500, 0.1), then(lambda p, _: p.sample(16, inverse=True, rng=0))
    ),
    "curve": Call(
        100, sized(plane, 800), partial(logdet_shifted, shifts=(0.1, 10), max_matvecs=600)
    ),
    "trace": Call(100, sized(cube, 80), partial(tracefun, f=np.sqrt, rtol=1e-5, max_matvecs=600)),
}


def outcome(call: Call, operator: Any) -> str:
    """Make the call, and return its route or its refusal."""
    warnings.simplefilter("ignore")
    try:
        result = call.run(operator, max_memory=1e6 * call.limit, rng=0)
    except ValueError as error:
        return f"refused: {error}"
    return str(getattr(result, "method", result))


def main(words: list[str]) -> int:
    # Numba loads itself with the first compiled function, which is no part of any one call.
    logdet(plane(10), method="slq")
    print("| call | limit, MB | peak, MB | of what is allowed | seconds | route |")
    print("| --- | ---: | ---: | ---: | ---: | --- |")
    shares = []
    for name, call in CALLS.items():
        if words and not any(word in name for word in words):
            continue
        run = measure(partial(outcome, call, call.build()), limit=300, repeats=1)
        peak = run.megabytes * 2**20 / 1e6
        shares.append(peak / (SLACK * call.limit + MARGIN))
        cells = name, call.limit, f"{peak:.0f}", f"{shares[-1]:.2f}", f"{run.seconds:.1f}"
        print("|", *(f"{cell} |" for cell in (*cells, run.note or run.result)), flush=True)
    print(f"\n{sum(share <= 1 for share in shares)} of {len(shares)} calls are within the bound.")
    return 0 if all(share <= 1 for share in shares) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
