"""Inputs that tempt an estimator to be sure of a wrong answer, or to give up on a right one."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

import workloads
from conftest import Counting, assert_converged, assert_holds, assert_holds_if_bounded, truth
from families import mixed, opaque
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
    Gram,
    NotPositiveDefiniteError,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    plan,
    tracefun,
)

may_miss = pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")


def chain(n, middle):
    return workloads.tridiagonal(n, -1.0, middle, -1.0)[0].tocsr()


def penalized(weight, diagonal=1.0):
    """Half of all sign vectors are orthogonal to its one outlying eigenvector."""
    matrix = diagonal * np.eye(400)
    matrix[:2, :2] += weight * np.array([[1, -1], [-1, 1]])
    return matrix


@pytest.mark.slow
@pytest.mark.parametrize("spectrum", [None, (1e-7, 30)])
def test_one_tiny_eigenvalue_dominates_a_derivative(spectrum):
    eigenvalues = np.r_[1e-7, np.linspace(1, 30, 59_999)]
    A, exact, identity = mixed(eigenvalues), (1 / eigenvalues).sum(), sp.eye_array(60_000)
    for method in "iterative", SLQ(probes=16, steps=12):
        keywords = {"method": method, "spectrum": spectrum, "rng": 4}
        assert_holds_if_bounded(logdet_and_grad(A, [identity], **keywords)[1][0], exact)
        assert_holds_if_bounded(logdet_shifted(A, (0, 1), **keywords).derivative(0), exact)
    assert logdet_and_grad(A, [identity], spectrum=spectrum, rng=0)[1][0].error < 2 * exact


@may_miss
@pytest.mark.parametrize("matrix", [penalized(1e3).astype(np.float32), penalized(5e7)])
def test_rounding_in_a_gram_operator_is_no_proof_of_singularity(matrix):
    result = logabsdet(opaque(matrix), method="iterative", max_matvecs=3000, rng=0)
    assert np.isfinite(result) and result.interval[0] <= truth(matrix) <= result.interval[1]


@may_miss
def test_a_failed_search_for_a_preconditioner_keeps_the_estimate():
    x = np.random.default_rng(0).random((1000, 2))
    K = (np.exp(-cdist(x, x, "sqeuclidean") / 0.1) + 1e-3 * np.eye(1000)).astype(np.float32)
    result = logdet(opaque(K), method="iterative", max_matvecs=3000, rng=0)
    assert_holds(result, truth(K))
    assert result.error < 0.1 * abs(result)


@pytest.mark.slow
@may_miss
@pytest.mark.parametrize("budget", [100_000, 3000])
def test_parts_share_the_budget(budget):
    T = chain(400, 2.05)
    product = opaque(T) @ opaque(T) @ opaque(T)
    result = logabsdet(product, method="iterative", rtol=1e-7, max_matvecs=budget, rng=0)
    assert_holds(result, 3 * truth(T))
    assert np.isfinite(result.error)


@may_miss
def test_finding_a_dtype_is_within_the_budget():
    A = Counting(chain(10, 3.0))
    result = logdet(2 * LinearOperator(A.shape, A.matvec, dtype=float), max_matvecs=1)
    assert A.count == result.matvecs == 1


@pytest.mark.parametrize("probes", [1, 2, 3])
def test_a_few_probes_may_all_miss_an_eigenvector(probes):
    A = penalized(500, diagonal=2.0)
    for seed in range(20):
        assert_holds(logdet(A, method=SLQ(probes=probes), rng=seed), truth(A), times=1)


@may_miss
def test_one_grounded_row_or_one_tiny_column_is_not_singular():
    grounded = chain(20_000, 2.0).tolil()
    grounded[0, 0], grounded[-1, -1] = 1.0001, 1
    grounded = grounded.tocsr().astype(np.float32)
    assert_holds(logabsdet(grounded), np.log(float(grounded[0, 0]) - 1))
    tiny = [[1, -1, 1e-20], [1, -1, -1e-20], [0, 1, -1]]
    assert logabsdet(np.multiply(tiny, [[1], [1], [1e-20]])) > -np.inf


def test_overflow_in_a_factorization_is_admitted():
    wilkinson = np.eye(1100) - np.tril(np.ones((1100, 1100)), -1)
    wilkinson[:, -1] = 1
    with pytest.warns(ConvergenceWarning):
        result = logabsdet(np.asfortranarray(wilkinson), method="exact")
    assert result.interval == (-np.inf, np.inf)


@may_miss
def test_a_long_chain_is_ill_conditioned_but_not_singular():
    T = chain(4000, 2.0)
    assert_holds(logdet(T @ T, method="exact"), 2 * np.log(4001), times=1)


@may_miss
def test_a_structurally_singular_matrix_survives_equilibration():
    A = (chain(2000, 3.0) + sp.eye_array(2000, k=2)).tolil()
    for i in range(30):
        A[10 * i + 5, :] = 0
        A[10 * i + 5, 0] = i + 1
    assert logabsdet(A.tocsr(), method="iterative", max_matvecs=3000, rng=0) == -np.inf


def test_a_small_budget_does_not_buy_a_long_factorization():
    A = mixed(np.r_[1e-6, np.linspace(1, 10, 7999)])
    with pytest.warns(ConvergenceWarning):
        assert tracefun(A, np.reciprocal, max_matvecs=2000, rng=0).method.startswith("SLQ")


def test_a_negative_shift_can_make_a_gram_operator_indefinite():
    with pytest.raises(NotPositiveDefiniteError):
        logdet_shifted(Gram(chain(300, 2.05)), (-0.1, 1), method="slq", rng=0)


def test_a_trace_too_large_to_square():
    A = chain(300, 3.0)
    result = tracefun(A, lambda x: 1e200 * np.log(x), method="iterative", rng=0)
    assert_converged(result, 1e200 * truth(A))


def test_a_plan_with_wrong_bounds_is_refused():
    with pytest.raises(ValueError, match="spectrum"):
        logdet(chain(50, 2.0), method=plan(50, (2, 5), epsilon=0.1, delta=0.1))
