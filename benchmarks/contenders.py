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


def direct(workload: Workload) -> Result:
    """The factorization that SciPy brings."""
    return (superlu if sp.issparse(workload.operator) else lapack)(workload)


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


def linear_operator(
    workload: Workload, probes: int = 10, steps: int = 20, rank: int = 15
) -> Result:
    """GPyTorch's estimator, with its defaults unless told otherwise. It is told the noise level."""
    require("linear_operator")
    import torch
    from linear_operator import operators, settings

    A = stored(workload)
    if sp.issparse(A):
        raise Unsupported("needs a dense matrix")
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    noise = torch.full((len(A),), A[0, 0] - 1.0, dtype=torch.float64)
    kernel = torch.from_numpy(A).clone()
    kernel.diagonal().sub_(noise)
    operator = operators.AddedDiagLinearOperator(
        operators.DenseLinearOperator(kernel), operators.DiagLinearOperator(noise)
    )
    with (
        torch.no_grad(),
        settings.num_trace_samples(probes),
        settings.max_lanczos_quadrature_iterations(steps),
        settings.max_preconditioner_size(rank),
        settings.max_cholesky_size(0),
        settings.min_preconditioning_size(0),
        warnings.catch_warnings(action="ignore"),
    ):
        return Result(float(operator.logdet()))


@cache
def _matfree_estimator(size: int, hermitian: bool, probes: int, steps: int) -> Any:
    import jax
    from matfree import decomp, funm, stochtrace

    if hermitian:
        integrand = funm.monte_carlo_funm_sym_logdet(decomp.tridiag_sym(steps, reortho="none"))
    else:
        integrand = funm.monte_carlo_funm_product_logdet(decomp.bidiag(steps))
    sampler = stochtrace.sampler_signs(jax.numpy.ones(size), num=probes)
    estimate = stochtrace.estimator_monte_carlo(integrand, sampler)
    return jax.jit(lambda A, key: estimate(lambda v: A @ v, key))


_ON_DEVICE: dict[int, Any] = {}


def matfree(workload: Workload, probes: int = 10, steps: int = 20) -> Result:
    """matfree under jax.jit. A second call reuses the compiled code and the converted matrix."""
    require("matfree")
    import jax
    from jax.experimental.sparse import BCSR

    jax.config.update("jax_enable_x64", True)
    A, half = stored(workload), 1.0 if workload.hermitian else 0.5
    if id(A) not in _ON_DEVICE:
        _ON_DEVICE[id(A)] = BCSR.from_scipy_sparse(A) if sp.issparse(A) else jax.numpy.asarray(A)
    estimator = _matfree_estimator(A.shape[0], workload.hermitian, probes, steps)
    value = float(estimator(_ON_DEVICE[id(A)], jax.random.PRNGKey(0)))
    return Result(half * value, matvecs=probes * steps / half)
