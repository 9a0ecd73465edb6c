"""The Gaussian log-likelihood on every route, and whole fits by its Newton steps."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dctn
from scipy.sparse.linalg import LinearOperator
from scipy.stats import multivariate_normal

import convolutions
import fits
import problems
from conftest import assert_holds, assert_holds_if_bounded, slow_but
from families import grid, likelihood, neumann, opaque
from operator_adapters._kernel_products.tiles import TiledKernel
from operator_logdet import SLQ, ConvergenceWarning, KernelOperator, as_operator, prepare
from operator_logdet._core import estimate_array
from point_sets import uniform
from routes import family


def dense(A):
    return as_operator(A).evaluate()


def drawn(A, draws=()):
    root = np.linalg.cholesky(dense(A) + 1e-10 * np.eye(A.shape[0]))
    return root @ np.random.default_rng(0).standard_normal((len(root), *draws))


def assert_right(fit, A, y, derivatives, null=None):
    value, gradient, information = likelihood(dense(A), y, list(map(dense, derivatives)), null)
    assert_holds(fit.value, value)
    for slope, exact in zip(fit.gradient, gradient, strict=True):
        assert_holds(slope, exact)
    scales = np.sqrt(information.diagonal())
    assert abs((fit.information - information) / np.outer(scales, scales)).max() < 2e-3
    assert fit.value.converged and np.array_equal(fit.information, fit.information.T)


def kernel(count=700, dimensions=2, **changes):
    keywords = {"lengthscale": 0.2, "variance": 1.5, "noise": 0.05} | changes
    K = KernelOperator(uniform(count, dimensions), "matern32", **keywords)
    return K, K.derivatives()


def field(form=sp.csr_array, side=24):
    return form(grid(side)), [sp.eye_array(side**2), form(grid(side) @ grid(side))]


def scaled_kernel():
    K, derivatives = kernel()
    return 3.0 * K, [0.5 * each for each in derivatives]


def time_series():
    return convolutions.long_memory(600), [sp.eye_array(600)]


VECCHIA = family("vecchia")
#: Each matrix with its derivatives, the keywords, and words of the route that they must lead to.
ROUTES = {
    "dense": (kernel, {"method": "dense"}, "dense"),
    "sparse": (field, {"method": "superlu"}, "sparse LU"),
    "kernel": (kernel, {"preconditioner": "vecchia"}, "inverse Cholesky"),
    "scaled kernel": (scaled_kernel, VECCHIA, "scalar multiple"),
    "uneven noise": (lambda: kernel(noise=np.geomspace(0.01, 1, 700)), VECCHIA, "Cholesky"),
    "two lengths": (lambda: kernel(lengthscale=[0.1, 0.4]), VECCHIA, "Cholesky"),
    "five inputs": (lambda: kernel(dimensions=5), VECCHIA, "Cholesky"),
    "fast product": (lambda: kernel(3500, 1), {"preconditioner": "vecchia"}, "fast product"),
    "incomplete": (
        lambda: (problems.spde(900, 0.5), [sp.eye_array(900)]),
        family("incomplete", 0.05),
        "incomplete",
    ),
    "recovered": (lambda: field(opaque, 40), family("incomplete", 0.2), "recovered"),
    "transform": (time_series, family("transform"), "transform"),
    "plain": (lambda: field(opaque), {"method": SLQ(probes=64, steps=40), "atol": 10.0}, "SLQ"),
    "paper": (field, {"method": "subspace", "atol": 3.0}, "SLQ"),
}


@pytest.mark.parametrize("route", slow_but(["dense", "sparse", "kernel", "plain"], ROUTES))
def test_every_route(route):
    build, keywords, words = ROUTES[route]
    A, derivatives = build()
    p, y = prepare(A, rng=0, **keywords), drawn(A)
    fit = p.log_likelihood(y, derivatives)
    assert words in fit.value.method
    assert_right(fit, A, y, derivatives)
    assert fit.value.error < 0.7 * p.logdet.error + 1e-7


def test_the_value_is_scipys_and_needs_no_derivatives():
    K, _ = kernel(60)
    fit = prepare(K).log_likelihood(y := drawn(K))
    assert fit.value == pytest.approx(multivariate_normal(cov=dense(K)).logpdf(y), abs=1e-9)
    assert fit.gradient.shape == (0,) and fit.information.shape == (0, 0)
    assert pickle.loads(pickle.dumps(fit)).value.interval == fit.value.interval


@pytest.mark.parametrize("method", ["exact", "iterative"])
@pytest.mark.parametrize("draws", slow_but([3], [3, 21]))
def test_columns_are_independent_draws(method, draws):
    K, derivatives = kernel(300)
    y = drawn(K, (draws,)) * (np.arange(draws) > 0)
    assert_right(prepare(K, method=method, rng=0).log_likelihood(y, derivatives), K, y, derivatives)


def test_a_gradient_without_a_bound_says_so():
    A = grid(24)
    p = prepare(A, atol=10.0, method="slq", max_matvecs=800, rng=0)
    with pytest.warns(ConvergenceWarning, match="max_matvecs"):
        fit = p.log_likelihood(np.ones(24**2), [A @ A] * 40)
    assert fit.value.converged
    assert not fit.gradient.converged.all()


def test_an_array_of_whole_estimates_keeps_their_histories():
    A, _ = field()
    whole = prepare(A, atol=3.0, method="slq", rng=0).logdet
    array = estimate_array([whole], (1,))
    assert whole.history
    assert array[0].history == whole.history
    assert pickle.loads(pickle.dumps(array))[0].history == whole.history


def test_many_draws_that_miss_the_tolerance_say_so():
    A, _ = field()
    p = prepare(A, atol=3.0, method="slq", rng=0)
    with pytest.warns(ConvergenceWarning, match="Each column"):
        assert not p.log_likelihood(drawn(A, (8,))).value.converged


@pytest.mark.parametrize("form", [sp.csr_array, opaque])
@pytest.mark.parametrize("method", ["exact", "iterative"])
def test_an_intrinsic_model(form, method):
    L = sp.csr_array(sp.csgraph.laplacian(abs(grid(15))))
    derivatives, y = [L, L @ L], drawn(L) + 7.0
    p = prepare(form(L), nullspace=np.ones(225), method=method, atol=1.0, rng=0)
    assert_right(p.log_likelihood(y, derivatives), L, y, derivatives, np.full(225, 1 / 15))


def test_the_interval_covers_data_on_an_eigenvalue_that_a_solve_would_overlook():
    values = np.r_[np.full(5, 1e-13), np.linspace(1, 2, 395)]
    y = np.sqrt(values) * np.where(values < 1, 3.0, 1.0)
    A = opaque(sp.diags_array(values))
    fit = prepare(A, method="slq", atol=2.0, rng=0).log_likelihood(y)
    assert_holds(fit.value, -(y @ (y / values) + np.log(2 * np.pi * values).sum()) / 2)


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("budget", [3, 40, 150])
@pytest.mark.parametrize("build", [kernel, lambda: field(opaque)], ids=["kernel", "opaque"])
def test_a_short_budget_widens_the_intervals(build, budget):
    A, derivatives = build()
    p, y = prepare(A, method="iterative", max_matvecs=budget, rng=0), drawn(A)
    value, gradient, _ = likelihood(dense(A), y, list(map(dense, derivatives)))
    fit = p.log_likelihood(y, derivatives)
    for estimate, exact in zip([fit.value, *fit.gradient], [value, *gradient], strict=True):
        assert_holds_if_bounded(estimate, exact)


@pytest.mark.slow
def test_data_far_from_the_model_get_a_finer_product():
    K, _ = kernel(4000, 1)
    y = 1e3 * np.random.default_rng(0).standard_normal(4000)
    fit = prepare(K, atol=1.0, preconditioner="vecchia", rng=0).log_likelihood(y)
    assert_holds(fit.value, likelihood(dense(K), y, [])[0])
    assert fit.value.converged


@pytest.mark.slow
def test_nothing_is_quadratic_where_a_kernel_has_a_fast_product(monkeypatch):
    monkeypatch.delattr(TiledKernel, "multiply")
    monkeypatch.delattr(TiledKernel, "evaluate")
    fit = fits.newton(fits.process(x := uniform(12_000)), fits.field(x))
    errors = np.sqrt(np.linalg.inv(fit.information).diagonal())
    assert (abs(fit.logs - fits.TRUTH) < 4 * errors).all() and fit.steps <= 8


@pytest.mark.parametrize("seed", slow_but([0], range(8)))
def test_a_fit_from_a_poor_start_ends_at_the_optimum(seed):
    y = fits.field(x := uniform(600), seed)
    start = fits.TRUTH + np.log(10) * np.random.default_rng(seed).uniform(-1, 1, 3)
    fit = fits.newton(fits.process(x), y, start, rng=seed, method="iterative")
    K = fits.covariance(x, fit.logs)
    by_logs = [t * dense(dK) for t, dK in zip(np.exp(fit.logs), K.derivatives(), strict=True)]
    gradient = likelihood(dense(K), y, by_logs)[1]
    slopes = [np.linalg.solve(dense(K), each) for each in by_logs]
    fisher = np.einsum("aij,bji", slopes, slopes) / 2
    # So near the optimum, a quadratic model gives the shortfall to a few percent of itself.
    shortfall = gradient @ np.linalg.solve(fisher, gradient) / 2
    assert shortfall < 0.1 and fit.steps <= 12


def test_the_loop_bears_a_singular_information():
    K, _ = kernel(200)
    y, matrix = drawn(K), dense(K)
    fit = fits.newton(lambda a, b: ((a + b) * matrix, [matrix, matrix]), y, np.log([5.0, 3.0]))
    assert np.exp(fit.logs).sum() == pytest.approx(y @ np.linalg.solve(matrix, y) / 200, rel=0.01)


@pytest.mark.slow
def test_variance_components_against_the_analysis_of_variance():
    groups, each, rng = 5000, 20, np.random.default_rng(0)
    y = rng.standard_normal((groups, 1)) + 0.3 * rng.standard_normal((groups, each))
    within = y.var(axis=1, ddof=1).mean()
    between = np.mean(y.mean(axis=1) ** 2) - within / each
    design = sp.csr_array(sp.kron(sp.eye_array(groups), np.ones((each, 1))))

    def covariance(of_groups, of_noise):
        def product(x):
            return of_groups * (design @ (design.T @ x)) + of_noise * x

        return LinearOperator((y.size, y.size), product, matmat=product, dtype=float)

    def model(*variances):
        return covariance(*variances), [covariance(1.0, 0.0), covariance(0.0, 1.0)]

    fit = fits.newton(model, y.ravel(), fits.START[1:])
    miss = fit.logs - np.log([between, within])
    assert miss @ fit.information @ miss / 2 < 0.1


def test_zeros_and_an_empty_matrix():
    fit = prepare(2 * np.eye(3)).log_likelihood(np.zeros(3), [np.eye(3)])
    assert (fit.value, fit.gradient[0]) == pytest.approx((-1.5 * np.log(4 * np.pi), -0.75))
    assert fit.value.converged and prepare(np.eye(0)).log_likelihood([]).value == 0


@pytest.mark.parametrize(
    ("y", "error", "words"),
    [
        (np.ones(4), ValueError, "shape"),
        (np.ones((2, 3)), ValueError, "shape"),
        (np.ones((3, 0)), ValueError, "shape"),
        ([1.0, np.nan, 2.0], ValueError, "NaN"),
        (np.ma.masked_less([1.0, -1.0, 2.0], 0), ValueError, "masked"),
        (np.ones(3, complex), TypeError, "complex"),
        (["a", "b", "c"], TypeError, "real numbers"),
    ],
)
def test_bad_data(y, error, words):
    with pytest.raises(error, match=words):
        prepare(np.eye(3)).log_likelihood(y)


def test_a_matrix_that_is_no_covariance():
    for p in prepare(np.eye(3), hermitian=False), prepare([[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]]):
        with pytest.raises(ValueError, match="covariance"):
            p.log_likelihood(np.ones(3))
    with pytest.raises(ValueError, match=r"derivatives\[0\] is complex"):
        prepare(np.eye(3)).log_likelihood(np.ones(3), [1j * np.eye(3)])


@pytest.mark.parametrize(
    ("form", "dtype", "shift"),
    [(sp.csr_array, float, 2.0**-30), (opaque, float, 2.0**-30), (opaque, np.float32, 2.0**-10)],
)
def test_the_gradient_allows_for_rounding_when_the_weights_are_large(form, dtype, shift):
    identity, line = sp.eye_array(2500), 4 * np.sin(np.pi * np.arange(50) / 100) ** 2
    A, values = sp.csr_array(neumann(50) + shift * identity, dtype=dtype), np.add.outer(line, line)
    y = 3 + np.random.default_rng(0).standard_normal(2500)
    weights = dctn(y.reshape(50, 50), norm="ortho") / (values + shift)
    (slope,) = (
        prepare(form(A), rtol=0.1, method="exact", rng=0).log_likelihood(y, [identity]).gradient
    )
    assert_holds(slope, (weights**2 - 1 / (values + shift)).sum() / 2)
    assert slope.error < 0.1 * slope


@pytest.mark.parametrize("coupling", [1 - 1e-9, 1e-9 - 1])
@pytest.mark.parametrize("form", [sp.csr_array, opaque])
def test_the_value_allows_for_rounding_along_a_soft_pair(form, coupling):
    bulk, y = grid(15) + sp.eye_array(225), np.random.default_rng(1).standard_normal(227)
    A = sp.csr_array(sp.block_diag([bulk, [[1, coupling], [coupling, 1]]]))
    # In the pair's own eigenvectors, its density is free of cancellation.
    values, turned = np.array([1 + coupling, 1 - coupling]), [y[-2] + y[-1], y[-2] - y[-1]]
    exact = multivariate_normal(cov=bulk.toarray()).logpdf(y[:-2])
    exact -= (np.square(turned) / (2 * values) + np.log(2 * np.pi * values)).sum() / 2
    with pytest.warns(ConvergenceWarning, match="solve for y"):
        value = prepare(form(A), atol=1, rng=0).log_likelihood(y).value
    assert_holds(value, exact)
