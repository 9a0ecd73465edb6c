"""The routes that "auto" and "iterative" choose, judged by counts and never by the clock."""

from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import workloads
from conftest import METHODS, Counting, assert_converged, truth
from families import opaque, rotated
from operator_logdet import Gram, logabsdet, logdet

A, B = rotated(np.geomspace(1, 50, 30)), rotated(np.geomspace(0.1, 2, 20))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-7, 3e9])
def test_low_rank_plus_an_unknown_shift(scale):
    operator, exact, _ = workloads.spiked()
    hidden = LinearOperator(operator.shape, *[lambda x: scale * (operator @ x)] * 3, dtype=float)
    result = logdet(hidden, method="iterative", atol=1e-4, rng=0)
    assert_converged(result, exact + 5000 * np.log(scale))
    assert result.matvecs <= 1000


def test_low_rank_plus_a_shift_as_a_dense_matrix():
    factor = np.random.default_rng(0).standard_normal((800, 100))
    dense = factor @ factor.T + 0.3 * np.eye(800)
    assert_converged(logdet(dense, method="iterative", atol=1e-5, rng=0), truth(dense))


@pytest.mark.slow
def test_variance_reduction_saves_matvecs(probes_alone):
    matrix, exact, _ = workloads.poisson2d(60)
    plain, shallow, known = (
        logdet(given, method=method, rtol=1.5e-3, rng=0)
        for given, method in ((matrix, "slq"), (opaque(matrix), "iterative"), (matrix, "iterative"))
    )
    for result in plain, shallow, known:
        assert_converged(result, exact)
    assert 3 * shallow.matvecs < plain.matvecs and 2 * known.matvecs < shallow.matvecs


def test_a_large_matrix_needs_very_few_probes():
    matrix, exact, _ = workloads.poisson3d(45)
    result = logdet(matrix, rtol=1e-2, rng=0)
    assert_converged(result, exact)
    assert ", 4 probes" in result.method


@pytest.mark.parametrize("function", [logdet, logabsdet])
@pytest.mark.parametrize("form", [sp.csr_array, lambda matrix: matrix.toarray()])
def test_bad_scaling_is_taken_out(grid, function, form):
    scales = 10 ** np.random.default_rng(0).uniform(-6, 6, 900)
    matrix = grid[0] + sp.eye_array(900)
    scaled = form(sp.diags_array(scales) @ matrix @ sp.diags_array(scales))
    for method in "iterative", "exact":
        result = function(scaled, method=method, atol=5.0, rng=0)
        assert_converged(result, truth(matrix) + 2 * np.log(scales).sum())


def test_auto_factorizes_only_when_that_is_cheaper():
    matrix, exact, _ = workloads.poisson2d(250)
    loose, tight = (logdet(matrix, rtol=rtol, rng=0) for rtol in (1e-2, 1e-8))
    assert loose.method.startswith("SLQ") and tight.method == "exact, sparse LU"
    assert_converged(loose, exact)
    assert_converged(tight, exact)


def test_sparse_factorizations_with_pivoting_and_dense_rows():
    rng = np.random.default_rng(0)
    pivoted = workloads.convection(40).operator * (1 + 0j)
    pivoted.data[:] = rng.standard_normal(pivoted.nnz) + 1j * rng.standard_normal(pivoted.nnz)
    result = logabsdet(pivoted, method="exact")
    assert result.method == "exact, sparse LU"
    assert_converged(result, truth(pivoted))
    n = 50_000
    arrow = sp.block_array(
        [[np.array([[1.0 * n]]), np.ones((1, n))], [np.ones((n, 1)), 2 * sp.eye_array(n)]]
    )
    assert_converged(logdet(arrow, method="exact"), n * np.log(2) + np.log(n / 2))


@pytest.mark.parametrize("method", ["auto", "iterative"])
@pytest.mark.parametrize(
    ("function", "build", "exact"),
    [
        (logdet, lambda: sp.diags_array([1e-200, 3.0, 1e200]), np.log(3)),
        (logdet, lambda: 2.5 * pylops.Diagonal(np.full(10**5, 2.0)), 10**5 * np.log(5)),
        (logabsdet, lambda: -3j * pylops.Identity(10**5), 10**5 * np.log(3)),
        (logabsdet, lambda: np.tril(A), np.log(A.diagonal()).sum()),
        (logabsdet, lambda: sp.triu(-A), np.log(A.diagonal()).sum()),
        (
            logabsdet,
            lambda: aslinearoperator(np.tril(A)) @ aslinearoperator(np.triu(A)) * 2,
            2 * np.log(A.diagonal()).sum() + 30 * np.log(2),
        ),
        (
            logdet,
            lambda: pylops.Kronecker(pylops.MatrixMult(A), pylops.MatrixMult(B)),
            20 * truth(A) + 30 * truth(B),
        ),
        (
            logdet,
            lambda: pylops.BlockDiag([pylops.Diagonal(np.full(9, 2.0)), pylops.Identity(4)]),
            9 * np.log(2),
        ),
    ],
)
def test_known_structure_is_exact(function, build, exact, method):
    result = function(build(), method=method)
    assert result == pytest.approx(exact, rel=1e-12) and result.converged and result.matvecs < 5


def test_parts_that_cancel_still_meet_the_tolerance(grid):
    matrix, exact = grid
    operator = pylops.BlockDiag([pylops.MatrixMult(matrix), pylops.MatrixMult(matrix / 10)])
    result = logdet(operator, method="iterative", rtol=0.05, rng=0)
    assert_converged(result, 2 * exact - 900 * np.log(10))
    assert result.error <= 0.05 * abs(result)


def test_structure_does_not_excuse_or_condemn_wrongly():
    wrap = pylops.MatrixMult
    assert logdet(pylops.Kronecker(wrap(-A), wrap(-B))) == pytest.approx(truth(np.kron(A, B)))
    assert logdet(-1 * wrap(-A)) == pytest.approx(truth(A))
    assert logabsdet(wrap(A[:20]) @ wrap(A[:, :20])) == pytest.approx(truth(A[:20] @ A[:, :20]))
    for bad in pylops.Kronecker(wrap(A), wrap(-B)), pylops.BlockDiag([wrap(A), wrap(-B)]), -wrap(A):
        with pytest.raises(np.linalg.LinAlgError):
            logdet(bad)
    with pytest.raises(ValueError, match="not Hermitian"):
        logdet(wrap(A) @ wrap(np.diag(np.arange(1.0, 31))))


def test_a_subclass_takes_the_general_route():
    class Doubled(pylops.MatrixMult):
        def _matvec(self, x):
            return 2 * super()._matvec(x)

    assert logdet(Doubled(A)) == pytest.approx(truth(2 * A))


def test_gram_of_a_badly_scaled_rectangle():
    tall = sp.vstack([workloads.poisson2d(20).operator, sp.eye_array(400)])
    scales = np.geomspace(1e-4, 1e5, 400)
    result = logdet(Gram(tall @ sp.diags_array(scales)), method="iterative", atol=2.0, rng=0)
    assert_converged(result, truth(tall.T @ tall) + 2 * np.log(scales).sum())


@pytest.mark.parametrize("method", METHODS)
def test_users_preconditioner(method):
    scales = np.geomspace(1, 1e4, 30)
    matrix = Counting(A * np.outer(scales, scales))
    mine = SimpleNamespace(
        inverse_factor=opaque(np.diag(1 / scales)), logdet=2 * np.log(scales).sum()
    )
    result = logdet(matrix, method=method, preconditioner=mine, atol=1.0, rng=0)
    assert_converged(result, truth(matrix.matrix))
    assert result.matvecs == matrix.count
    result = logabsdet(opaque(A * scales), method=method, preconditioner=mine, atol=1.0, rng=0)
    assert_converged(result, truth(A * scales))


def test_bad_preconditioners():
    lower = np.tril(A)
    for factor, value, words in (
        (np.eye(3), 0.0, "shape"),
        (np.eye(30), np.nan, "logdet"),
        (LinearOperator((30, 30), lower.dot, lower.dot), 0.0, "adjoint"),
    ):
        with pytest.raises(ValueError, match=words):
            logdet(
                A, method="slq", preconditioner=SimpleNamespace(inverse_factor=factor, logdet=value)
            )


@pytest.mark.parametrize("dtype", [float, complex])
def test_lower_bound_carries_over_to_a_preconditioned_kernel(dtype):
    matrix, exact, _ = workloads.gp_matern(600)
    if dtype is complex:
        phases = np.exp(1j * np.arange(600))
        matrix = np.asfortranarray(phases[:, None] * matrix * phases.conj())
    result = logdet(matrix, method="iterative", spectrum=(0.01, None), rng=0)
    assert_converged(result, exact)
    assert "inverse Cholesky" in result.method and result.matvecs < 500


@pytest.mark.parametrize("dtype", [float, complex])
def test_cholesky_by_panels(monkeypatch, dtype):
    monkeypatch.setattr("operator_logdet._factors.exact.dense._WHOLE_CHOLESKY", 80)
    eigenvalues = np.geomspace(1, 1e3, 105)
    matrix = rotated(eigenvalues, dtype)
    assert logdet(matrix, method="exact") == pytest.approx(np.log(eigenvalues).sum(), rel=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        logdet(matrix - 1.1 * np.eye(105), method="exact")
