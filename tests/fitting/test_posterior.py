"""Variances and draws, on every route."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import problems
from conftest import needs, slow_but, without_steps
from families import grid, opaque, rotated
from operator_logdet import ConvergenceWarning, KernelOperator, as_operator, prepare
from operator_logdet._core import Budget
from operator_logdet._fitting import solvers
from operator_logdet._fitting.variances import polynomial_root
from operator_logdet._krylov import inverse_root_times
from point_sets import uniform
from routes import EXACT, ITERATIVE, ROUTES, family, twisted

QUICK = ["dense", "band", "sparse LU", "plain", "kernel"]


@pytest.fixture(params=slow_but(QUICK, ROUTES))
def route(request):
    build, keywords, words = ROUTES[request.param]
    needs(keywords.get("method"))
    p = prepare(A := build(), rng=0, **keywords)
    assert words in p.logdet.method
    return p, as_operator(A).evaluate()


def coverage(variances, exact):
    low, high = variances.interval
    return np.mean((low <= exact * (1 + 1e-12)) & (exact * (1 - 1e-12) <= high))


def test_variances(route):
    p, dense = route
    variances, exact = p.inverse_diagonal(0.1), np.linalg.inv(dense).diagonal().real
    assert variances.converged.all() and (variances.error <= 0.1 * variances).all()
    assert coverage(variances, exact) >= (0.9 if "SLQ" in p.logdet.method else 1)
    assert (abs(variances - exact) <= 3 * variances.error + 1e-12 * exact).all()


def least_p_value(white):
    """Test draws that should be standard normal for their mean, covariance and normality."""
    white = np.c_[white.real, white.imag] * 2**0.5 if np.iscomplexobj(white) else white
    count, size = white.shape
    small = white if size < count else white.T
    rows, columns = small.shape
    moments = small.T @ small / rows - np.eye(columns)
    # This statistic of Ledoit and Wolf is standard normal even if the two sizes are alike.
    spread = (
        np.sum(moments**2) - np.trace(moments + np.eye(columns)) ** 2 / rows + columns**2 / rows
    )
    normal = (rows * spread / columns - columns - 1) / 2
    return min(
        2 * stats.norm.sf(abs(normal)),
        stats.chi2.sf(count * np.sum(white.mean(axis=0) ** 2), size),
        stats.kstest(white.ravel()[:100_000], "norm").pvalue,
    )


@pytest.mark.parametrize("inverse", [False, True])
def test_whitened_draws_are_standard_normal(route, inverse):
    p, dense = route
    draws, root = p.sample(300, inverse, rng=1), np.linalg.cholesky(dense)
    assert draws.shape == (300, len(dense)) and draws.dtype == dense.dtype
    white = draws @ root.conj() if inverse else np.linalg.solve(root, draws.T).T
    assert least_p_value(white) > 1e-4


@pytest.mark.slow
def test_draws_from_the_preconditioner_alone_fail_that_test(monkeypatch):
    K = KernelOperator(uniform(1500), "matern32", lengthscale=0.3, noise=0.3)
    root, p = np.linalg.cholesky(K.evaluate()), prepare(K.evaluate(), rng=0, **family("vecchia"))
    assert least_p_value(p.sample(1400, True, rng=1) @ root) > 1e-4
    monkeypatch.setattr(
        solvers, "inverse_root_times", lambda operator, block, *_: (block, 0.0, None)
    )
    assert least_p_value(p.sample(1400, True, rng=1) @ root) < 1e-4


def test_a_draw_is_as_accurate_as_stated():
    values, vectors = np.linalg.eigh(dense := rotated(np.r_[1e-8, np.geomspace(1, 50, 199)]))
    draws = prepare(opaque(dense), method="slq", rtol=0.1, rng=0).sample(5, True, rng=3)
    noise = np.random.default_rng(3).standard_normal((5, 200))
    assert np.linalg.norm(draws @ vectors * np.sqrt(values) - noise @ vectors, axis=1).max() < 0.01


@pytest.mark.parametrize("keywords", [EXACT, ITERATIVE], ids=["exact", "iterative"])
@pytest.mark.parametrize("form", slow_but([sp.csr_array], [sp.csr_array, opaque]))
def test_an_intrinsic_prior(form, keywords):
    weights = sp.block_diag([abs(grid(12)), abs(grid(8)), [[0.0]]])
    L, null = sp.csr_array(sp.csgraph.laplacian(weights)), np.eye(3).repeat([144, 64, 1], axis=0)
    p, inverse = (
        prepare(form(L), nullspace=null, rng=0, **keywords),
        np.linalg.pinv(L.toarray(), 1e-10),
    )
    variances = p.inverse_diagonal(0.1)
    assert coverage(variances, inverse.diagonal().round(12)) > 0.9 and variances.min() >= 0
    values, vectors = np.linalg.eigh(L.toarray())
    for power in -0.5, 0.5:
        draws = p.sample(300, power > 0, rng=1)
        assert abs(draws @ null).max() < 1e-8
        assert least_p_value(draws @ vectors[:, 3:] * values[3:] ** power) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("form", [sp.csr_array, opaque])
def test_short_correlations_are_probed_by_classes(form, probes_alone):
    scales = sp.diags_array(np.geomspace(1, 1e3, 2500))
    A = grid(50) + 2 * sp.eye_array(2500)
    A = sp.csr_array(scales @ A @ scales if form is sp.csr_array else A)
    variances = prepare(form(A), rng=0, **ITERATIVE).inverse_diagonal(0.005)
    assert "classes" in variances[0].method and variances[0].matvecs < 30_000
    assert variances.converged.all()
    assert coverage(variances, np.linalg.inv(A.toarray()).diagonal()) > 0.92


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("budget", [5000, None])
def test_strong_couplings_within_a_class_leave_no_wrong_variance(budget):
    # Four of the lattices' primes divide the distance, and a few columns seldom meet a tie.
    size, distance = 20_000, 5 * 7 * 11 * 13
    ties = sp.csr_array(sp.eye_array(size) - sp.eye_array(size, k=distance))[np.arange(400) * 7]
    A = sp.diags_array([-1.0, 6.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    A = sp.csr_array(A + 50 * ties.T @ ties)
    exact = np.asarray(prepare(A, method="exact").inverse_diagonal())
    for seed in range(2):
        found = prepare(opaque(A), method="slq", rng=seed, max_matvecs=budget).inverse_diagonal(
            0.03
        )
        assert abs(found / exact - 1)[found.converged].max() < 3 * 0.03
        assert coverage(found, exact) > 0.92


@pytest.mark.slow
def test_a_kernel_with_a_fast_product():
    K = KernelOperator(uniform(3500, 1), "matern32", lengthscale=0.1, noise=0.05)
    p, root = prepare(K, preconditioner="vecchia", rng=0), np.linalg.cholesky(K.evaluate())
    assert "fast product" in p.logdet.method
    assert coverage(p.inverse_diagonal(), np.linalg.inv(K.evaluate()).diagonal()) > 0.92
    assert least_p_value(np.linalg.solve(root, p.sample(100, rng=0).T).T) > 1e-4


@pytest.mark.parametrize("budget", [20, 300, 3000])
def test_a_short_budget(budget):
    A = rotated(np.geomspace(1, 30, 200))
    p = prepare(opaque(A), method="slq", rtol=0.5, max_matvecs=budget, rng=0)
    with pytest.warns(ConvergenceWarning, match="of the entries"):
        variances = p.inverse_diagonal()
    assert not (variances < 0).any() and variances[0].matvecs <= budget
    assert coverage(variances, np.linalg.inv(A).diagonal()) > 0.9
    if budget == 20:
        with pytest.warns(ConvergenceWarning, match="draws fell short"):
            p.sample(3)


def test_a_tiny_variance_that_is_barely_known_does_not_count_as_converged():
    scales = sp.diags_array(np.geomspace(1, 1e9, 900))
    A = sp.csr_array(scales @ grid(30) @ scales)
    p = prepare(A, preconditioner="jacobi", rtol=0.5, max_matvecs=200, rng=0)
    with pytest.warns(ConvergenceWarning, match="900 of the entries"):
        low, high = (variances := p.inverse_diagonal()).interval
    assert low[-1] == 0 and high[-1] < 1e-9 * variances.max() and not variances.converged.any()


def test_seeds_shapes_and_bad_input():
    p = prepare(grid(5))
    assert np.allclose(p.sample(3, rng=1), p.sample(20, rng=1)[:3]) and p.sample(0).shape == (0, 25)
    assert not np.allclose(p.sample(1), p.sample(1))
    assert prepare(np.eye(0)).inverse_diagonal().shape == (0,)
    variances = pickle.loads(pickle.dumps(original := p.inverse_diagonal()))
    assert variances[3].interval == original[3].interval and "exact" in variances[3].method
    for call in (
        lambda: p.sample(-1),
        lambda: p.inverse_diagonal(0),
        lambda: prepare(grid(5), hermitian=False).sample(1),
        lambda: prepare(grid(5), hermitian=False).inverse_diagonal(),
    ):
        with pytest.raises(ValueError):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("form", [sp.csr_array, twisted])
def test_a_loose_value_does_not_leave_the_variances_a_weak_factor(form):
    A = form(problems.darcy(16))
    with without_steps():
        p, exact = prepare(A, method="iterative", rtol=0.01, rng=0), np.linalg.inv(A.toarray())
    assert "Jacobi" in p.logdet.method
    variances = p.inverse_diagonal()
    assert variances.converged.all() and variances[0].matvecs < 6000
    assert coverage(variances, exact.diagonal().real) > 0.92
    white = p.sample(300, True, rng=0) @ np.linalg.cholesky(A.toarray()).conj()
    assert least_p_value(white) > 1e-4


def test_the_polynomial_root_is_as_accurate_as_stated():
    values, vectors = np.linalg.eigh(dense := rotated(np.r_[0.02, np.linspace(0.5, 2, 199)]))
    B, signs = as_operator(dense), np.random.default_rng(0).choice([-1.0, 1.0], (200, 16))
    run = inverse_root_times(B, signs, 1e-3, Budget(10**6))[2]
    assert polynomial_root(run, 1e-3, 5) is None
    polynomial, error = polynomial_root(run, 1e-3, 100)
    image = polynomial.times(B, vectors[:, ::13].copy()) * np.sqrt(values[::13])
    assert 1e-4 < np.linalg.norm(image - vectors[:, ::13], axis=0).max() <= error <= 1e-3


@pytest.mark.slow
def test_a_loose_value_does_not_leave_the_variances_bare_products():
    with without_steps():
        p = prepare(opaque(A := grid(70)), rtol=0.05, method="iterative", rng=0)
    assert "recovered" not in p.logdet.method
    variances = p.inverse_diagonal()
    assert variances.converged.all() and variances[0].matvecs < 200
    assert coverage(variances, np.linalg.inv(A.toarray()).diagonal()) > 0.92
