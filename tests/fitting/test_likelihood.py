"""The Gaussian log-likelihood on every route, with and without a trend."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dctn
from scipy.stats import multivariate_normal

import convolutions
import problems
from conftest import assert_holds, assert_holds_if_bounded, slow_but
from families import grid, likelihood, neumann, opaque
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


def with_trend(A, y, derivatives, X, reml):
    """The value, gradient, information, beta and its covariance, from the textbook's formulas."""
    inverse, y = np.linalg.inv(A), y.reshape(len(y), -1)
    covariance = np.linalg.inv(X.T @ inverse @ X)
    projector = inverse - inverse @ X @ covariance @ X.T @ inverse
    beta = covariance @ X.T @ inverse @ y
    weights, draws = inverse @ (y := y - X @ beta), y.shape[1]
    total = (
        np.linalg.slogdet(2 * np.pi * A)[1] - reml * np.linalg.slogdet(2 * np.pi * covariance)[1]
    )
    images = [each @ weights for each in derivatives]
    traces = np.array([np.sum((projector if reml else inverse) * each) for each in derivatives])
    return (
        -(np.vdot(y, weights) + draws * total) / 2,
        ([np.vdot(weights, image) for image in images] - draws * traces) / 2,
        np.array([[np.vdot(u, projector @ v) / 2 for u in images] for v in images]),
        beta,
        covariance,
    )


@pytest.mark.parametrize(("reml", "draws"), [(False, ()), (True, ()), (True, (3,))])
@pytest.mark.parametrize("route", slow_but(["dense", "kernel"], ROUTES))
def test_a_trend_on_every_route(route, reml, draws):
    build, keywords, _ = ROUTES[route]
    A, derivatives = build()
    X = np.c_[np.ones(A.shape[0]), uniform(A.shape[0], 2)]
    y = (drawn(A, draws).T + X @ [30, -2, 1]).T
    keywords = keywords | {"atol": keywords.get("atol", 1.0)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Each column")
        fit = prepare(A, rng=0, **keywords).log_likelihood(y, derivatives, X=X, reml=reml)
    exact = with_trend(dense(A), y, list(map(dense, derivatives)), X, reml)
    for estimate, value in zip([fit.value, *fit.gradient], [exact[0], *exact[1]], strict=True):
        assert_holds(estimate, value)
    scales, errors = np.sqrt(exact[2].diagonal()), np.sqrt(exact[4].diagonal())
    assert abs((fit.information - exact[2]) / np.outer(scales, scales)).max() < 2e-3
    assert fit.beta.shape == (3, *draws)
    assert abs((fit.beta.reshape(3, -1) - exact[3]) / errors[:, None]).max() < 2e-3
    assert abs((fit.beta_covariance - exact[4]) / np.outer(errors, errors)).max() < 2e-3


@pytest.mark.parametrize("method", ["dense", "iterative"])
def test_a_trend_in_raw_map_coordinates(method):
    (K, derivatives), metres = kernel(400), np.round(1000 * uniform(400))
    near, raw = (
        np.c_[np.ones(400), x, x[:, 0] * x[:, 1]] for x in (metres, np.add(metres, [5e5, 4e6]))
    )
    y = drawn(K) + near @ [1e6, 0.01, -0.02, 1e-5]
    fit = prepare(K, method=method, atol=0.5, rng=0).log_likelihood(
        y, derivatives, X=raw, reml=True
    )
    # The change of basis is triangular with a unit diagonal, so even REML's value is the same.
    exact = with_trend(dense(K), y - 1e6, list(map(dense, derivatives)), near, True)
    for estimate, value in zip([fit.value, *fit.gradient], [exact[0], *exact[1]], strict=True):
        assert_holds(estimate, value)
    assert fit.value.converged and fit.beta[3] == pytest.approx(exact[3][3, 0], rel=1e-3)


def test_faults_in_the_data_are_named():
    p, x = prepare(np.eye(6)), np.arange(6.0)
    for y, X, words in (
        (np.where(x > 3, np.nan, x), None, r"y\[4\] is nan, and 1 more"),
        (x, np.c_[x, np.where(x == 2, np.inf, 1)], r"X\[2, 1\] is inf"),
        (x, np.c_[x**0, x**2, x, 4e6 + 3 * x], "column 3 is a combination of columns 0 and 2"),
        (x, np.c_[x, -x], "column 1 is a multiple of column 0"),
        (x, np.c_[x, 0 * x], "column 1 is zero"),
        (x, np.eye(6), "fewer columns than rows"),
        (x, x[:5], r"X must have shape \(6, q\)"),
    ):
        with pytest.raises(ValueError, match=words):
            p.log_likelihood(y, X=X)
    L = sp.csgraph.laplacian(abs(grid(3)))
    with pytest.raises(ValueError, match="column 0 is zero outside the null space"):
        prepare(L, nullspace=np.ones(9)).log_likelihood(np.arange(9), X=np.ones(9))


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
