"""Bad input gets an error that names the cause, never a plausible number."""

import os
import subprocess
import sys

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LaplacianNd, LinearOperator
from scipy.spatial.distance import cdist

import workloads
from conftest import METHODS, public_matrix
from families import opaque, rotated
from operator_logdet import (
    SLQ,
    Gram,
    KernelOperator,
    NotPositiveDefiniteError,
    Rescaled,
    Subspace,
    logabsdet,
    logdet,
)

GRID = workloads.poisson2d(15).operator
N = GRID.shape[0]
every_form = pytest.mark.parametrize("form", [lambda A: A.toarray(), sp.csr_array, opaque])
every_method = pytest.mark.parametrize("method", METHODS)


def operator(matvec, rmatvec=None):
    return LinearOperator((N, N), matvec, rmatvec, dtype=float)


@every_form
def test_not_square(form):
    for function in logdet, logabsdet:
        with pytest.raises(ValueError, match="Gram"):
            function(form(GRID[:, :100]))


def test_gram_of_a_wide_matrix():
    A = public_matrix("lp_e226")
    with pytest.raises(NotPositiveDefiniteError, match="more columns than rows"):
        logdet(Gram(A))
    assert logdet(Gram(A.T)) == pytest.approx(np.linalg.slogdet((A @ A.T).toarray())[1])


@every_form
@every_method
def test_not_hermitian(form, method):
    one_entry = GRID + sp.csr_array(([1e-3], ([3], [77])), GRID.shape)
    complex_symmetric = GRID * (1 + 0.1j)
    for A in workloads.convection(15).operator, sp.triu(GRID).tocsr(), one_entry, complex_symmetric:
        with pytest.raises(ValueError, match=r"not Hermitian.*logabsdet"):
            logdet(form(A), method=method)


def test_one_triangle_is_named():
    with pytest.raises(ValueError, match="one triangle"):
        logdet(sp.tril(GRID))


def test_huge_diagonal_entries_do_not_hide_asymmetry():
    A = workloads.convection(15).operator + sp.csr_array(([1e30], ([0], [0])), GRID.shape)
    with pytest.raises(ValueError, match="not Hermitian"):
        logdet(A)


@every_form
@every_method
@pytest.mark.parametrize("negatives", [1, 3, 4, N])
def test_not_positive_definite(form, method, negatives):
    eigenvalues = np.r_[np.linalg.eigvalsh(GRID.toarray()), 9]
    A = GRID - (eigenvalues[negatives - 1] + eigenvalues[negatives]) / 2 * sp.eye_array(N)
    with pytest.raises(NotPositiveDefiniteError):
        logdet(form(A.tocsr()), method=method, rng=0)
    assert issubclass(NotPositiveDefiniteError, np.linalg.LinAlgError)


def test_sparse_factorization_sees_an_even_number_of_negative_eigenvalues():
    A = workloads.poisson2d(40).operator - 0.02 * sp.eye_array(1600)
    with pytest.raises(NotPositiveDefiniteError, match="sparse factorization"):
        logdet(sp.block_diag([A, A]), method="exact")


def test_public_indefinite_matrix():
    for method in METHODS:
        with pytest.raises(NotPositiveDefiniteError, match="logabsdet"):
            logdet(public_matrix("hangGlider_2"), method=method)


def singular_matrices():
    weights = sp.random_array((N, N), density=0.05, random_state=0)
    graph = sp.csgraph.laplacian(weights + weights.T)
    neumann = -LaplacianNd((15, 15), boundary_conditions="neumann").tosparse().astype(float)
    mask = sp.diags_array(1.0 * (np.arange(N) != 7))
    x = np.random.default_rng(0).random((N, 2))
    x[100] = x[5]
    return {
        "sums to zero": graph,
        "Neumann": neumann,
        "row 7 is zero": mask @ GRID @ mask,
        "repeated points": np.exp(-cdist(x, x) / 0.1),
        "row 0 is zero": np.zeros((N, N)),
    }


@every_form
@every_method
@pytest.mark.parametrize(("cause", "matrix"), singular_matrices().items())
def test_singular(form, method, cause, matrix):
    A = form(sp.csr_array(matrix))
    with pytest.raises(NotPositiveDefiniteError, match=cause):
        logdet(A, method=method)
    result = logabsdet(A, method=method)
    assert result == -np.inf and result.converged and result.error == 0


@every_method
def test_other_singular_matrices(method):
    with pytest.raises(NotPositiveDefiniteError):
        logdet(rotated(np.r_[0, 0, np.linspace(1, 2, 60)]), method=method, rng=0)
    with pytest.raises(NotPositiveDefiniteError, match="repeated points"):
        logdet(KernelOperator([0, 1, 2, 1], "matern12"), method=method)


def test_zero_pivot_gives_minus_infinity():
    assert logabsdet([[1, 2], [2, 4]]) == -np.inf
    assert logabsdet(sp.block_diag([GRID, np.array([[1, 2], [2, 4]])]), method="exact") == -np.inf


def test_nearly_singular_is_not_refused():
    laplacian = singular_matrices()["Neumann"]
    eigenvalues = np.linalg.eigvalsh(laplacian.toarray())
    eigenvalues[0] = 0
    result = logdet(laplacian + 1e-11 * sp.eye_array(N))
    assert abs(result - np.log(eigenvalues + 1e-11).sum()) <= result.error < 0.1


@every_form
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_non_finite_entries(form, bad):
    A = GRID.copy()
    A[4, 4] = bad
    for function in logdet, logabsdet:
        with pytest.raises(ValueError, match="NaN or infinity"):
            function(form(A))


def failing_after(calls, failure):
    count = iter(range(10**9))
    return operator(lambda v: GRID @ v if next(count) < calls else failure(v))


@every_method
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_product_mid_run(method, bad):
    with pytest.raises(ValueError, match="NaN or infinity"):
        logdet(failing_after(15, lambda v: np.full(N, bad)), method=method)


@every_method
@pytest.mark.parametrize("kind", [KeyError, ValueError, NotImplementedError, KeyboardInterrupt])
def test_users_exception_passes_through(method, kind):
    error = kind("mine")

    def fail(v):
        raise error

    for call in (
        lambda: logdet(failing_after(15, fail), method=method),
        lambda: logabsdet(operator(GRID.dot, fail), method=method),
    ):
        with pytest.raises(kind) as caught:
            call()
        assert caught.value is error


def test_wrong_shape():
    with pytest.raises(ValueError, match="wrong shape"):
        logdet(operator(lambda v: v[1:]))
    with pytest.raises(ValueError, match="wrong shape"):
        logdet(LinearOperator((N, N), GRID.dot, matmat=lambda X: X.T, dtype=float))


@every_method
@pytest.mark.parametrize(
    "matvec", [lambda v: GRID @ v + 0.1, lambda v: GRID @ abs(v), lambda v: v + v**3, np.tanh]
)
def test_not_linear(method, matvec):
    for function in logdet, logabsdet:
        with pytest.raises(ValueError, match="not linear"):
            function(operator(matvec, matvec), method=method)


def test_missing_or_wrong_adjoint():
    class Forward(LinearOperator):
        def _matvec(self, x):
            return GRID @ x

    class Bare:
        shape, matvec = GRID.shape, staticmethod(GRID.dot)

    class PyLopsForward(pylops.LinearOperator):
        def _matvec(self, x):
            return GRID @ x

    blockwise = LinearOperator((N, N), GRID.dot, matmat=GRID.dot, dtype=float)
    forward = PyLopsForward(dtype=float, shape=(N, N))
    for A in (
        operator(GRID.dot),
        blockwise,
        blockwise + blockwise,
        Forward(float, (N, N)),
        Bare(),
        forward,
    ):
        with pytest.raises(TypeError, match="rmatvec"):
            logabsdet(A, method="slq")
    B = workloads.convection(15).operator
    with pytest.raises(ValueError, match="not the adjoint"):
        logabsdet(operator(B.dot, B.dot))


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        ("matrix.mtx", TypeError),
        (None, TypeError),
        ({}, TypeError),
        (np.sin, TypeError),
        ([["a", "b"], ["c", "d"]], TypeError),
        ([[1, None], [None, 1]], TypeError),
        (3.0, ValueError),
        (np.ones(3), ValueError),
        (np.ones((2, 2, 2)), ValueError),
        ([[1, 2], [3]], ValueError),
        (sp.coo_array(np.ones(3)), ValueError),
        (np.ma.masked_equal(np.eye(2), 0), ValueError),
    ],
)
def test_not_a_matrix(given, kind):
    with pytest.raises(kind, match="matrix"):
        logdet(given)


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "rtol": [-1, np.nan, np.inf, "tight", 0, True],
        "atol": [-1, 1j],
        "confidence": [0, 1, 95, None],
        "method": ["lanczos", 3, SLQ],
        "preconditioner": ["ilu", 3, np.eye(N + 1)],
        "spectrum": [1.0, (2, 1), (-1, 1), (np.nan, 1), (1, 2, 3), "ab"],
        "max_matvecs": [0, -5, 2.5, "many"],
        "rng": [-1, "seed", 0.5],
        "workers": [0, -2, 1.5],
        "executor": ["dask", 4],
        "progress": ["yes"],
        "callback": [3],
    }.items(),
)
def test_senseless_keywords(name, values):
    for value in values:
        with pytest.raises((TypeError, ValueError), match=name):
            logdet(GRID, **{name: value})


def test_senseless_objects():
    for build, name in (
        (lambda: SLQ(probes=0), "probes"),
        (lambda: SLQ(steps=2.5), "steps"),
        (lambda: Subspace(rank=10, sketch=5), "sketch"),
        (lambda: Rescaled(GRID, 0), "lambda_min"),
        (lambda: Rescaled(GRID[:5], 1), "square"),
    ):
        with pytest.raises((TypeError, ValueError), match=name):
            build()


@every_method
@pytest.mark.parametrize("spectrum", [(1.0, None), (None, 5.0)])
def test_contradicted_bounds(method, spectrum):
    for function in logdet, logabsdet:
        with pytest.raises(ValueError, match="spectrum does not bound"):
            function(GRID, method=method, spectrum=spectrum, rng=0)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize(
    ("array", "position", "value"),
    [("indices", 5, N), ("indices", 5, -1), ("indptr", 3, 10**6), ("indptr", -1, 10**6)],
)
def test_malformed_sparse_matrix(layout, array, position, value):
    A = GRID.asformat(layout, copy=True)
    getattr(A, array)[position] = value
    with pytest.raises(ValueError, match="malformed"):
        logdet(A, method="slq")


@pytest.mark.slow
def test_a_disabled_compiler_is_named():
    script = "import scipy.sparse as sp, operator_logdet; operator_logdet.logdet(sp.eye_array(9))"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=200
    )
    assert "RuntimeError: operator-logdet cannot run with NUMBA_DISABLE_JIT" in run.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS and /proc")
def test_requests_too_large_are_refused_under_a_memory_cap():
    script = """
import re, resource, sys
import numpy as np, scipy.sparse as sp
from operator_logdet import KernelOperator, Subspace, logdet

line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
cube = sp.kronsum(sp.kronsum(line, line), line).tocsr()
logdet(cube, method="iterative", rng=0)
used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)

class Huge:
    shape = 10**10, 10**10
    matvec = staticmethod(abs)

for A, method in [
    (cube, "exact"),
    (cube, Subspace(rank=2000)),
    (KernelOperator(np.arange(12_000), "rbf"), "exact"),
    (Huge(), "auto"),
]:
    try:
        sys.exit(f"not refused: {logdet(A, method=method)}")
    except ValueError as error:
        assert isinstance(error, MemoryError) and "GB" in str(error), error
assert "exact," not in logdet(cube, rtol=1e-5, rng=0).method
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=200)
