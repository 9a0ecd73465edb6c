"""Vecchia's factors and the fast product on operators that are built from parts."""

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as op

from conftest import Counting, assert_converged, assert_holds, slow_but, truth
from operator_adapters import convert
from operator_logdet import KernelOperator, NotPositiveDefiniteError, logdet, prepare
from operator_logdet._factors import Denoising, Landmarks
from operator_logdet._planning import run_route
from readable_trees import closure, kernel, matern, nodes, trees

VECCHIA = {"preconditioner": "vecchia", "rng": 0}
N = 400
TREES = trees(N)


@pytest.mark.parametrize("name", slow_but(["scaled", "kronecker", "convolution"], TREES))
def test_value(name):
    A, dense = TREES[name]()
    result = logdet(A, atol=0.5, **VECCHIA)
    assert_converged(result, truth(dense))
    # A sum of kernels on unrelated coordinates has no screening effect, so any neighbours are poor.
    assert result.matvecs < 300 or name in ("additive", "dense and kernel")


@pytest.mark.slow
@pytest.mark.parametrize("name", TREES)
def test_what_a_prepared_tree_gives(name):
    (A, dense), rng = TREES[name](), np.random.default_rng(0)
    dense, p = np.asarray(dense), prepare(A, atol=0.5, **VECCHIA)
    inverse, y = np.linalg.inv(dense), rng.standard_normal(N)
    np.testing.assert_allclose(dense @ p.solve(y), y, atol=1e-6)
    derivatives = [A, TREES["by value"]()[0], TREES["convolution"]()[0]]
    matrices = [dense, TREES["by value"]()[1], TREES["convolution"]()[1]]
    traces = [np.vdot(each, inverse).real for each in matrices]
    for slope, trace in zip(p.gradient(derivatives, rtol=0.2), traces, strict=True):
        assert_converged(slope, trace)
    np.testing.assert_allclose(p.inverse_diagonal(), inverse.diagonal().real, rtol=0.15)
    draws = p.sample(8, rng=0)
    assert np.vdot(draws.T, inverse @ draws.T).real / draws.size == pytest.approx(1, abs=0.1)
    assert_converged(p.update(1.1 * A).logdet, truth(1.1 * dense))
    if not np.iscomplexobj(dense):
        fit, w = p.log_likelihood(y, derivatives), inverse @ y
        assert_holds(fit.value, -(y @ w + truth(dense) + N * np.log(2 * np.pi)) / 2)
        for slope, matrix, trace in zip(fit.gradient, matrices, traces, strict=True):
            assert_holds(slope, (w @ matrix @ w - trace) / 2)


def starting_with(monkeypatch, builder):
    """Make `builder` give the first factor of an iterative run."""
    monkeypatch.setitem(run_route.__globals__, "_FIRST", (builder,))
    return {"method": "iterative", "atol": 0.5, "rng": 0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["two scales", "scaled", "dense with points", "interpolated convolution", "product"]
)
def test_the_denoised_factor(name, monkeypatch):
    # Where the noise hides so few points, the builder would otherwise give Vecchia's own factor.
    monkeypatch.setattr("operator_logdet._factors.kernel.denoised._MOSTLY", 1.0)
    A, dense = TREES[name]()
    result = logdet(A, **starting_with(monkeypatch, Denoising))
    assert_converged(result, truth(dense))
    assert "denoised" in result.method


@pytest.mark.slow
@pytest.mark.parametrize("is_stored", [False, True])
def test_landmarks(is_stored, monkeypatch):
    K, k = kernel(np.random.default_rng(0).random((N, 6)), 1.0)
    A = 2 * op(k if is_stored else K) + op(0.1 * sp.eye_array(N))
    result = logdet(A, **starting_with(monkeypatch, Landmarks))
    assert_converged(result, truth(2 * k + 0.1 * np.eye(N)))
    assert "landmarks" in result.method


@pytest.mark.parametrize(("builder", "dimensions"), [(Denoising, 2), (Landmarks, 6)])
def test_a_factor_that_finds_an_indefinite_rest_is_dropped(builder, dimensions, monkeypatch):
    K, k = kernel(np.random.default_rng(0).random((N, dimensions)), 0.2)
    result = logdet(200 * sp.eye_array(N) - K, **starting_with(monkeypatch, builder))
    assert_converged(result, truth(200 * np.eye(N) - k))


def test_an_indefinite_tree_is_refused():
    K, _ = kernel(np.random.default_rng(0).random((N, 2)), 0.2)
    with pytest.raises(NotPositiveDefiniteError):
        logdet(K - 0.1 * sp.eye_array(N), **VECCHIA)


def test_spelling_does_not_matter():
    x, unit = np.random.default_rng(0).random((N, 2)), sp.eye_array(N)
    K = kernel(x, 0.1)[0]
    plain = logdet(kernel(x, 0.1, 0.1)[0], atol=1, **VECCHIA)
    for A in (
        K + 0.1 * unit,
        op(unit) * 0.1 + K.H,
        0.5 * (2 * K + op(0.2 * unit)),
        K + 0.1 * pylops.Identity(N),
        0.1 * pylops.Identity(N) + pylops.aslinearoperator(K),
    ):
        result = logdet(A, atol=1, **VECCHIA)
        assert result == pytest.approx(plain, abs=1e-6) and result.matvecs <= plain.matvecs + 3


def test_the_products_that_read_a_closure_are_reported():
    R = op(sp.eye_array(N - 30, N))
    for points, products in (nodes(20, 20), 5), (20 * np.random.default_rng(0).random((N, 2)), 2):
        k = matern(points, 0.5) + np.eye(N)
        result = logdet(R @ closure(k) @ R.T, method="iterative", atol=2, rng=0)
        assert_converged(result, truth(k[:-30, :-30]))
        stages = [each for each in result.report if each.name == "looking for a convolution"]
        assert [each.matvecs for each in stages] == [products]


def test_densifying_a_convolution_takes_no_product():
    k, R = matern(nodes(20, 20), 2.0), op(sp.eye_array(N - 30, N))
    counting = Counting(k)
    C = LinearOperator(k.shape, counting.matvec, dtype=float)
    result = logdet(R @ C @ R.T, method="dense")
    assert_converged(result, truth(k[:-30, :-30]))
    assert counting.count == result.matvecs < 20


def test_a_compact_convolution_serves_a_sparse_solver():
    h = np.bartlett(13)[1:-1]
    C = pylops.signalprocessing.Convolve2D((20, 20), h=np.outer(h, h), offset=(5, 5))
    R = pylops.Restriction(N, np.arange(30, N))
    result = logdet(R @ C @ R.H + pylops.Identity(N - 30), method="superlu")
    assert_converged(result, truth(C.todense()[30:, 30:] + np.eye(N - 30)))
    assert result.matvecs < 30


def on_a_line(size=3600):
    """Return a tree with fast products as a function of two kernels, and those kernels."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.random(size))
    D = op(sp.diags_array(np.exp(np.sin(9 * x))))
    W = op(sp.eye_array(size) + 0.5 * sp.eye_array(size, k=1))
    kernels = [KernelOperator(x, "matern32", lengthscale=each) for each in (0.02, 0.2)]
    return lambda a, b: D @ a @ D + 0.5 * W @ b @ W.T, kernels, op(0.1 * sp.eye_array(size))


@pytest.mark.slow
def test_the_defect_bounds_the_error_of_a_fast_tree():
    tree, kernels, noise = on_a_line()
    exact = convert(tree(*kernels) + noise)
    fast, dense = exact.approximated(1e-3), exact.evaluate()
    errors = fast @ np.eye(len(dense)) - dense
    assert 1e-9 < np.linalg.norm(errors) <= fast.defect <= 1e-3 * dense.max()
    block = np.random.default_rng(0).standard_normal((len(dense), 4))
    product = fast.multiply(block)
    assert np.linalg.norm(errors @ block) <= fast.product_error(block, product) < 4 * fast.defect
    rows, measured = fast.row_errors(block, product)
    np.testing.assert_allclose(measured, errors[rows] @ block, atol=1e-10)


@pytest.mark.slow
def test_a_fit_on_fast_products():
    tree, kernels, noise = on_a_line()
    A, derivatives = tree(*kernels) + noise, [tree(*(K.derivatives()[0] for K in kernels)), noise]
    dense, *matrices = (convert(each).evaluate() for each in (A, *derivatives))
    inverse, y = np.linalg.inv(dense), np.random.default_rng(0).standard_normal(len(dense))
    p, exact, w = prepare(A, atol=1, **VECCHIA), truth(dense), inverse @ y
    assert_converged(p.logdet, exact)
    assert "fast product" in p.logdet.method
    np.testing.assert_allclose(dense @ p.solve(y), y, atol=1e-6)
    fit = p.log_likelihood(y, derivatives)
    assert_holds(fit.value, -(y @ w + exact + len(y) * np.log(2 * np.pi)) / 2)
    slopes = p.gradient(derivatives, rtol=0.05)
    for slope, score, matrix in zip(slopes, fit.gradient, matrices, strict=True):
        assert_converged(slope, trace := np.vdot(inverse, matrix))
        assert_holds(score, (w @ matrix @ w - trace) / 2)


@pytest.mark.slow
def test_a_large_restricted_convolution():
    """An exponential covariance on a line is Markov, so its determinant is known at any points."""
    size, rng = 60_000, np.random.default_rng(0)
    symbol = scipy.fft.rfft(np.exp(-np.minimum(lags := np.arange(2 * size), 2 * size - lags) / 30))

    def convolve(x):
        return scipy.fft.irfft(symbol * scipy.fft.rfft(x, 2 * size))[:size]

    R = pylops.Restriction(size, keep := np.flatnonzero(rng.random(size) < 0.7))
    result = logdet(R @ pylops.FunctionOperator(convolve, convolve, size) @ R.H, atol=1, **VECCHIA)
    assert_converged(result, np.log1p(-np.exp(-2 * np.diff(keep) / 30)).sum())
    assert result.matvecs < 200


@pytest.mark.slow
def test_differences_whose_entries_are_far_below_the_kernels():
    size = 3600
    K, k = kernel(np.sort(np.random.default_rng(0).random(size)), 0.05)
    G, noise = sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1), 1e-3
    A = op(G) @ K @ op(G).T + op(noise * sp.eye_array(size - 1))
    result = logdet(A, atol=1, **VECCHIA)
    assert_converged(result, truth(G @ k @ G.T + noise * np.eye(size - 1)))


@pytest.mark.slow
def test_a_kronecker_factor_too_large_to_list_every_coupling():
    (K, k), tasks = kernel(np.random.default_rng(0).random((3000, 2)), 0.02), matern(nodes(2), 1.0)
    A = pylops.Kronecker(pylops.MatrixMult(tasks), pylops.aslinearoperator(K))
    result = logdet(A + 0.1 * pylops.Identity(6000), atol=1, **VECCHIA)
    products = np.outer(np.linalg.eigvalsh(tasks), np.linalg.eigvalsh(k))
    assert_converged(result, np.log(products + 0.1).sum())
    assert "inverse Cholesky" in result.method and result.matvecs < 300
