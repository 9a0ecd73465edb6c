"""Incomplete factors: what they compute, what they survive, and what they save."""

import pickle
from functools import reduce

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import families
import problems
import workloads
from conftest import assert_converged, assert_holds_if_bounded, public_matrix, truth
from families import factorized, shuffled
from operator_adapters import memory
from operator_logdet import (
    Gram,
    NotPositiveDefiniteError,
    Rescaled,
    as_operator,
    logabsdet,
    logdet,
    logdet_and_grad,
)
from operator_logdet._factors.incomplete.coarsening import bisect
from operator_logdet._factors.incomplete.substitution import Substituted
from operator_logdet._factors.incomplete.threshold import factorize_incompletely

KEYWORDS = {"preconditioner": "incomplete", "rng": 0}
DARCY = problems.darcy(20)
CONVECTION = workloads.convection(60)


def assert_preconditioned(result, exact, most=2500):
    assert "incomplete" in result.method and result.matvecs < most, result
    assert_converged(result, exact)


def dense(triangle):
    """Return the upper triangular matrix whose rows are the lines."""
    matrix = np.diag(triangle.diagonal)
    for row, (start, end) in enumerate(zip(triangle.pointers, triangle.pointers[1:], strict=False)):
        matrix[row, triangle.indices[start : end - 2 : 2]] = triangle.values[
            start + 1 : end - 2 : 2
        ]
    return matrix


@pytest.mark.parametrize("is_symmetric", [True, False])
@pytest.mark.parametrize(("threshold", "within"), [(1e-2, 2e-2), (1e-9, 1e-6)])
def test_the_factors_multiply_to_the_matrix(is_symmetric, threshold, within):
    A = sp.csr_array(
        (workloads.poisson2d if is_symmetric else workloads.convection)(12).operator / 4
    )
    A = A if is_symmetric else sp.csr_array(sp.diags_array((-1.0) ** np.arange(144)) @ A)
    order, cuts = bisect(A, np.arange(144), is_coarsened=is_symmetric)
    A = A[order][:, order]
    rows = None if is_symmetric else A
    lower, upper, *_ = factorize_incompletely(
        A.T.tocsr(), rows, threshold, 0.0, 10**5, np.inf, cuts
    )
    L, U = dense(lower).T, dense(upper)
    assert abs(L @ U - A).max() < within
    operator = pickle.loads(pickle.dumps(Substituted(lower, A, upper)))
    expected = np.linalg.solve(L, A @ np.linalg.inv(U))
    for width in 1, 4, 27:
        block = np.random.default_rng(0).normal(size=(144, width))
        assert operator @ block == pytest.approx(expected @ block)
        assert operator.H @ block == pytest.approx(expected.T @ block)


def test_an_attempt_keeps_within_its_storage():
    A = sp.csr_array(workloads.poisson2d(30).operator / 4)
    assert factorize_incompletely(A, None, 1e-9, 0.0, 5000, np.inf).lower is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: DARCY,
        lambda: shuffled(DARCY),
        lambda: problems.spacetime(400, 12),
        lambda: problems.spde(8000, 0.5),  # breaks down at the higher thresholds
        lambda: families.hubs(8000) + DARCY,
    ],
    ids=["darcy", "shuffled", "spacetime", "spde", "hubs"],
)
def test_definite_matrices(build):
    A, exact, _ = factorized(build())
    assert_preconditioned(logdet(A, atol=0.02, **KEYWORDS), exact)


def test_bad_scaling():
    scales = sp.diags_array(10.0 ** np.linspace(-60, 60, 8000))
    result = logdet(scales @ DARCY @ scales, atol=0.05, **KEYWORDS)
    assert_preconditioned(result, factorized(DARCY).exact)


@pytest.mark.slow
def test_a_tighter_tolerance_climbs_higher():
    exact = factorized(DARCY).exact
    loose, tight = (logdet(DARCY, atol=atol, **KEYWORDS) for atol in (0.1, 1e-3))
    assert_preconditioned(tight, exact)
    assert float(tight.method.split()[-1]) < float(loose.method.split()[-1]) / 5


def test_the_result_does_not_depend_on_the_threads():
    results = [logdet(DARCY, atol=0.1, workers=count, **KEYWORDS) for count in (1, 2, 5)]
    assert len({(float(result), result.interval) for result in results}) == 1


@pytest.mark.slow
def test_general_matrices():
    A, exact, _ = CONVECTION
    rng = np.random.default_rng(0)
    scales, phases = 10 ** rng.uniform(-9, 9, 3600), np.exp(1j * rng.uniform(0, 7, 3600))
    for matrix, offset in (
        (A, 0.0),
        (A[rng.permutation(3600)], 0.0),
        (sp.diags_array(scales) @ shuffled(-A), np.log(scales).sum()),
        (sp.diags_array(phases) @ A, 0.0),
    ):
        assert_preconditioned(logabsdet(matrix, atol=0.05, **KEYWORDS), exact + offset)


@pytest.mark.slow
def test_a_complex_hermitian_matrix():
    phases = sp.diags_array(np.exp(1j * np.arange(8000)))
    result = logdet(phases @ DARCY @ phases.conj(), atol=0.05, **KEYWORDS)
    assert_preconditioned(result, factorized(DARCY).exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("name", workloads.MATRICES)
def test_public_matrices(name):
    A, (_, definite) = public_matrix(name), workloads.MATRICES[name]
    result = (logdet if definite else logabsdet)(A, atol=0.5, max_matvecs=6000, **KEYWORDS)
    assert_holds_if_bounded(result, truth(A))
    assert np.isfinite(result.error) or name == "west0479"
    assert result.converged or not definite


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
def test_an_unstable_factor_gives_no_false_answer():
    A, eigenvalues = workloads.tridiagonal(20_000, 2.0, 1.0, 0.1)
    result = logabsdet(A, atol=1, max_matvecs=5000, **KEYWORDS)
    assert np.isfinite(result.interval[1])
    assert_holds_if_bounded(result, np.log(eigenvalues).sum())


def test_an_indefinite_matrix_is_still_refused():
    with pytest.raises(NotPositiveDefiniteError):
        logdet(
            workloads.poisson2d(100).operator - 0.003 * sp.eye_array(10_000), atol=0.1, **KEYWORDS
        )


def test_gradients():
    A = problems.darcy(12)
    derivative = sp.diags_array(np.linspace(0, 1, 12**3))
    value, slopes = logdet_and_grad(A, [derivative, families.opaque(A)], atol=0.02, **KEYWORDS)
    assert_preconditioned(value, truth(A))
    assert_converged(slopes[0], np.linalg.inv(A.toarray()).diagonal() @ derivative.diagonal())
    assert_converged(slopes[1], 12**3)


def test_short_memory_stops_the_ladder(monkeypatch):
    roomy = logdet(DARCY, atol=0.05, **KEYWORDS)
    monkeypatch.setattr(memory, "_left_to_the_process", lambda: 8000 * 2000.0)
    monkeypatch.setattr(memory, "_SMALL", 0)
    cramped = logdet(DARCY, atol=0.05, **KEYWORDS)
    assert "incomplete" in roomy.method
    assert cramped.method != roomy.method
    assert_converged(cramped, factorized(DARCY).exact)


B = sp.csr_array(sp.random_array((9, 9), density=0.3, random_state=0) * (1 + 2j) + sp.eye_array(9))
D, SCIPY, PYLOPS = B.toarray(), aslinearoperator(B), pylops.MatrixMult(B, dtype=complex)


@pytest.mark.parametrize(
    ("operator", "matrix"),
    [
        (SCIPY.H @ SCIPY - 2j * SCIPY.T + SCIPY**3, D.conj().T @ D - 2j * D.T + D @ D @ D),
        (
            PYLOPS.H @ PYLOPS + 0.1 * pylops.Identity(9) - PYLOPS.T,
            D.conj().T @ D + 0.1 * np.eye(9) - D.T,
        ),
        (
            Gram(pylops.VStack([PYLOPS, pylops.Identity(9)], dtype=complex)),
            D.conj().T @ D + np.eye(9),
        ),
        (
            pylops.HStack([PYLOPS, pylops.Diagonal(np.arange(9.0))], dtype=complex),
            np.c_[D, np.diag(range(9))],
        ),
        (pylops.Kronecker(PYLOPS, PYLOPS.H, dtype=complex), np.kron(D, D.conj().T)),
        (pylops.BlockDiag([PYLOPS, PYLOPS**2], dtype=complex), sp.block_diag([D, D @ D]).toarray()),
        (Rescaled(SCIPY + SCIPY, 4.0), D / 2),
    ],
)
def test_composites_offer_their_entries(operator, matrix):
    assert as_operator(operator).assembly().entries().toarray() == pytest.approx(matrix)


def test_one_opaque_piece_hides_the_entries():
    assert as_operator(SCIPY + families.opaque(B)).assembly() is None
    assert as_operator(PYLOPS @ pylops.FirstDerivative(9, dtype=complex)).assembly() is None


@pytest.mark.slow
def test_composites_get_incomplete_and_exact_factors():
    pieces = [pylops.MatrixMult(DARCY), 0.01 * pylops.Identity(8000)]
    A, exact = (
        reduce(lambda a, b: a + b, pieces),
        factorized(DARCY + 0.01 * sp.eye_array(8000)).exact,
    )
    assert_preconditioned(logdet(A, atol=0.05, **KEYWORDS), exact)
    result = logdet(A, method="exact")
    assert result.matvecs < 10
    assert_converged(result, exact)


def test_a_product_that_would_fill_in_is_not_assembled():
    row = sp.vstack([np.ones((1, 60_000)), sp.eye_array(60_000)]).tocsr()
    assert_converged(logdet(Gram(row), atol=5.0, rng=0), np.log(60_001))


def test_rows_and_columns_of_very_different_sizes():
    A, exact, _ = workloads.convection(70)
    scales = 10 ** np.random.default_rng(0).uniform(-4, 4, (2, 70**2))
    A = sp.diags_array(scales[0]) @ A @ sp.diags_array(scales[1])
    result = logabsdet(A, atol=0.1, max_matvecs=6000, **KEYWORDS)
    assert "incomplete LU" in result.method
    assert_converged(result, exact + np.log(scales).sum())
