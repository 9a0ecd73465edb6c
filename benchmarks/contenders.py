"""Ourselves, the peers and the direct factorizations, behind one signature.

Each takes a `Workload` and returns a `Result`, or raises `Unsupported`. A peer is imported only
when it is called, so that its threads and its memory stay in the process that measures it.
"""

import ctypes
import importlib.util
import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import operator_logdet
from workloads import Workload

THREADS = 2


class Result(NamedTuple):
    value: float
    #: The error that the method claims, if it claims one.
    claimed: float = math.nan
    matvecs: float = math.nan
    converged: bool = True
    route: str = ""


class Unsupported(Exception):
    """The contender cannot take this workload, or is not installed."""


def require(package: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise Unsupported("not installed")


def stored(workload: Workload) -> Any:
    if not (sp.issparse(workload.operator) or isinstance(workload.operator, np.ndarray)):
        raise Unsupported("needs a stored matrix")
    return workload.operator


def sparse(workload: Workload) -> Any:
    if not sp.issparse(workload.operator):
        raise Unsupported("needs a sparse matrix")
    return workload.operator


def ours(workload: Workload, rng: int = 0, **keywords: Any) -> Result:
    function = operator_logdet.logdet if workload.hermitian else operator_logdet.logabsdet
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", operator_logdet.ConvergenceWarning)
        r = function(workload.operator, rng=rng, workers=THREADS, **keywords)
    return Result(float(r), r.error, r.matvecs, r.converged, r.method)


def lapack(workload: Workload) -> Result:
    """A dense Cholesky factorization. A small operator is first multiplied by the identity."""
    A, size = workload.operator, workload.operator.shape[0]
    if sp.issparse(A) or not (isinstance(A, np.ndarray) or size <= 10_000):
        raise Unsupported("needs a dense matrix")
    dense = A if isinstance(A, np.ndarray) else A @ np.eye(size)
    factor = scipy.linalg.cholesky(dense.T, lower=True, check_finite=False)
    return Result(2 * np.log(factor.diagonal()).sum(), matvecs=0)


def superlu(workload: Workload) -> Result:
    """SuperLU, with the options that suit the matrix."""
    symmetric = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0.0,
        "options": {"SymmetricMode": True},
    }
    lu = splu(sparse(workload).tocsc(), **(symmetric if workload.hermitian else {}))
    return Result(np.log(abs(lu.U.diagonal())).sum(), matvecs=0)


def no_extras(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `function` run as if neither optional solver were installed."""
    return mock.patch("operator_logdet._factors.direct.choice.EXTRAS", ())(function)


without_extras = no_extras(ours)


def cholmod(workload: Workload) -> Result:
    """CHOLMOD with its defaults, which try AMD and then METIS if the fill is high."""
    require("sksparse")
    from sksparse.cholmod import cholesky

    if not workload.hermitian:
        raise Unsupported("needs a symmetric matrix")
    return Result(cholesky(sp.csc_matrix(sparse(workload).T)).logdet(), matvecs=0)


def pardiso(workload: Workload) -> Result:
    """PARDISO's Cholesky factorization of the upper triangle, or its LU, in its default order."""
    require("pypardiso")
    import pypardiso

    A, solver = sparse(workload), pypardiso.PyPardisoSolver(mtype=2 if workload.hermitian else 11)
    # Our settings: METIS, its usual least pivot for LU, and keep the pivots.
    for index, value in (1, 1), (2, 2), (10, 13), (56, 1):
        solver.set_iparm(index, value)
    solver.factorize(sp.csr_matrix(sp.triu(A) if workload.hermitian else A.sorted_indices()))
    (pivots, unused), error = np.empty((2, A.shape[0])), np.zeros(1, np.int32)
    arrays = solver.pt, pivots, unused, np.ones(1, np.int32), error
    solver.libmkl.pardiso_getdiag(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    solver.free_memory(everything=True)
    return Result(np.log(abs(pivots)).sum(), matvecs=0)


def gpboost(
    points: np.ndarray, kernel: str, length: float, noise: float, neighbours: int
) -> Result:
    """GPBoost's Vecchia approximation for "rbf" or "matern32": its likelihood of zeros."""
    require("gpboost")
    from gpboost import GPModel

    model = GPModel(
        gp_coords=points,
        cov_function="gaussian" if kernel == "rbf" else "matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=neighbours,
        num_parallel_threads=THREADS,
    )
    length *= math.sqrt(2) if kernel == "rbf" else 1
    value = model.neg_log_likelihood(np.array([noise, 1.0, length]), np.zeros(len(points)))
    return Result(2 * value - len(points) * math.log(2 * math.pi))


def imate(workload: Workload, probes: int | None = None, steps: int = 20) -> Result:
    """imate's SLQ: its defaults, or exactly `probes` probes."""
    require("imate")
    import imate

    A, half = stored(workload), 1.0 if workload.hermitian else 0.5
    fixed = {"min_num_samples": probes, "max_num_samples": probes} if probes else {}
    value, info = imate.logdet(
        sp.csr_matrix(A) if sp.issparse(A) else A,
        method="slq",
        gram=not workload.hermitian,
        lanczos_degree=steps,
        num_threads=THREADS,
        seed=0,
        return_info=True,
        **fixed,
    )
    matvecs = info["convergence"]["num_samples_used"] * steps / half
    claimed = half * info["error"]["absolute_error"]
    return Result(half * value, claimed, matvecs, bool(info["convergence"]["converged"]))


def by_columns(workload: Workload) -> Result:
    """PyLops's `tosparse`, which takes a product for each column, and then a factorization."""
    import pylops

    A = workload.operator
    entries = sp.csr_array(pylops.aslinearoperator(A).tosparse())
    if workload.hermitian:  # CHOLMOD refuses a diagonal that is complex by rounding.
        entries = sp.csr_array((entries + entries.T.conj()) / 2)
    return best_direct(workload._replace(operator=entries))._replace(matvecs=A.shape[1])


def best_direct(workload: Workload) -> Result:
    """CHOLMOD for a definite sparse matrix if it is installed, and otherwise SuperLU."""
    is_installed = importlib.util.find_spec("sksparse") is not None
    return (cholmod if workload.hermitian and is_installed else superlu)(workload)


@cache
def _compiled_matfree(A: Any, hermitian: bool, probes: int, steps: int) -> Callable[[], Any]:
    import jax
    from matfree import decomp, funm, stochtrace

    jax.config.update("jax_enable_x64", True)
    lanes = 2 if A.dtype.kind == "c" else 1

    def multiply(rows: Any) -> np.ndarray:
        image = A @ np.array(rows, order="C").view(A.dtype).T
        return np.ascontiguousarray((image if hermitian else A.H @ image).T).view(float)

    def matvec(x: Any) -> Any:
        return jax.pure_callback(multiply, x, x, vmap_method="expand_dims")

    integrand = funm.monte_carlo_funm_sym_logdet(decomp.tridiag_sym(steps, reortho="none"))
    sampler = stochtrace.sampler_signs(jax.numpy.ones(lanes * A.shape[0]), num=probes)
    estimate = stochtrace.estimator_monte_carlo(integrand, sampler)
    return jax.jit(lambda: estimate(matvec, jax.random.PRNGKey(0)) / lanes)


def matfree(workload: Workload, probes: int, steps: int) -> Result:
    """matfree's SLQ on the operator's own products, which it calls back to for a block at a time.

    A complex operator is taken as a real one of twice the size, and a general one through A.H @ A.
    A second call reuses the compiled code.
    """
    require("matfree")
    value = _compiled_matfree(workload.operator, workload.hermitian, probes, steps)()
    sides = 1 if workload.hermitian else 2
    return Result(float(value) / sides, matvecs=probes * steps * sides)
