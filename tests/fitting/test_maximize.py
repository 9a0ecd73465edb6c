"""Whole fits, against closed forms and against SciPy's optimizer on the dense likelihood."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as op

import fits
from conftest import assert_holds, slow_but
from families import grid, likelihood, opaque
from fits import START, TRUTH, dense_likelihood, process
from operator_adapters._kernel_products.tiles import TiledKernel
from operator_logdet import (
    ConvergenceWarning,
    Inverse,
    KernelOperator,
    NotPositiveDefiniteError,
    as_operator,
    maximize_likelihood,
)
from operator_logdet._fitting import likelihood as terms
from point_sets import uniform


def dense(A):
    return as_operator(A).evaluate()


def drawn(A, seed=0):
    return np.linalg.cholesky(dense(A)) @ np.random.default_rng(seed).standard_normal(A.shape[0])


def assert_at_the_optimum(result, model, y, *starts):
    value = dense_likelihood(dense(model(result.x)), y)
    best = max(
        fits.dense_optimum(lambda t: as_operator(model(t)), y, x) for x in (result.x, *starts)
    )
    assert result.success and value > best - 0.2
    assert_holds(result.log_likelihood, value)


@pytest.mark.parametrize("seed", slow_but([0, 1], range(30)))
def test_starts_that_are_off_by_up_to_a_thousand_times(seed):
    model, rng = process(uniform(250)), np.random.default_rng(seed)
    y, start = drawn(model(TRUTH), seed), TRUTH * 1e3 ** rng.uniform(-1, 1, 3)
    assert_at_the_optimum(maximize_likelihood(model, y, start, rng=seed), model, y, TRUTH)


@pytest.mark.parametrize("method", slow_but(["auto"], ["auto", "iterative"]))
@pytest.mark.parametrize("start", slow_but([(1e-4, 1, 0.05)], [(1e-4, 1, 0.05), (100, 1e-3, 50)]))
def test_vecchias_likelihood_leaves_a_plateau_and_the_true_one_ends_the_fit(start, method):
    model, stages = process(uniform(1000)), []
    y = drawn(model(TRUTH))
    result = maximize_likelihood(model, y, start, method=method, rng=0, callback=stages.append)
    assert "Vecchia" in stages[0].stage and result.nfev <= 4 and result.nit == len(stages)
    matrix = dense(K := model(result.x))
    value, gradient, information = likelihood(matrix, y, list(map(dense, K.derivatives())))
    assert result.success and gradient @ np.linalg.solve(information, gradient) / 2 < 0.2
    assert value > dense_likelihood(dense(model(TRUTH)), y)
    assert_holds(result.log_likelihood, value)
    assert result.standard_errors == pytest.approx(
        np.linalg.inv(information).diagonal() ** 0.5, 0.02
    )
    assert np.allclose(matrix @ result.prepared.solve(y), y, atol=1e-6)


def one_way(groups, each, between, seed=0):
    rng = np.random.default_rng(seed)
    y = between * rng.standard_normal((groups, 1)) + 0.3 * rng.standard_normal((groups, each))
    return y + 5, sp.csr_array(sp.kron(sp.eye_array(groups), np.ones((each, 1))))


def as_parts(Z):
    return lambda t: t[0] * op(Z) @ op(Z.T) + t[1] * op(sp.eye_array(Z.shape[0]))


def as_entries(Z):
    return lambda t: t[0] * Z @ Z.T + t[1] * sp.eye_array(Z.shape[0])


def as_closure(Z):
    def closure(of_groups, of_noise):
        def product(x):
            return of_groups * (Z @ (Z.T @ x)) + of_noise * x

        return LinearOperator((Z.shape[0],) * 2, product, matmat=product, dtype=float)

    return lambda t: closure(*t)


def with_derivatives(Z):
    model = as_closure(Z)
    return lambda t: (model(t), [model([1.0, 0.0]), model([0.0, 1.0])])


@pytest.mark.parametrize("groups", slow_but([40], [40, 3000]))
@pytest.mark.parametrize("form", [as_parts, as_entries, as_closure, with_derivatives])
def test_reml_gives_the_analysis_of_variance(form, groups):
    y, Z = one_way(groups, each := 8, 1.0)
    within = y.var(axis=1, ddof=1).mean()
    between = y.mean(axis=1).var(ddof=1) - within / each
    result = maximize_likelihood(form(Z), y.ravel(), [30, 1], X=np.ones(y.size), reml=True, rng=0)
    assert result.success and result.beta == pytest.approx([y.mean()])
    assert np.sum(((result.x - [between, within]) / result.standard_errors) ** 2) / 2 < 0.25
    assert result.beta_covariance.item() == pytest.approx((result.x @ [1, 1 / each]) / groups, 1e-3)


@pytest.mark.slow
def test_crossed_effects_work_in_their_own_dimension():
    model, y, _ = fits.crossed_effects(60, 25, 1500)
    assert_at_the_optimum(maximize_likelihood(model, y, np.ones(3), method="exact"), model, y)
    model, y, _ = fits.crossed_effects(500, 200, 20_000)
    result = maximize_likelihood(model, y, np.ones(3), rng=0)
    assert result.success and "lemma" in result.log_likelihood.method
    assert (abs(result.x - [1, 0.25, 0.49]) < 4 * result.standard_errors).all()


@pytest.mark.slow
def test_a_gradient_that_its_route_leaves_too_rough_is_drawn_afresh():
    model, y, _ = fits.crossed_effects(60, 25, 6000)

    def hidden(t):
        return LinearOperator((A := model(t)).shape, A.matvec, matmat=A.matmat, dtype=float)

    with mock.patch.object(terms, "drawn_traces", wraps=terms.drawn_traces) as spy:
        result = maximize_likelihood(
            hidden, y, np.ones(3), method="iterative", preconditioner=None, rng=0
        )
    exact = maximize_likelihood(model, y, result.x, method="exact", rng=0)
    assert spy.called and result.success
    assert np.sum(((result.x - exact.x) / exact.standard_errors) ** 2) / 2 < 0.4


def test_the_inverse_of_a_sparse_precision():
    seen = sp.eye_array(225, format="csr")[::2]

    def model(t):
        field = Inverse(t[0] * grid(15) + t[1] * sp.eye_array(225))
        return seen @ field @ seen.T + 0.01 * sp.eye_array(113)

    y = drawn(model([1.0, 0.2]))
    assert_at_the_optimum(maximize_likelihood(model, y, [10, 10], rng=0), model, y)


@pytest.mark.slow
def test_two_kernels_and_a_smoothness():
    x = uniform(1000)

    def model(t):
        rough = KernelOperator(x, "matern", lengthscale=t[0], variance=t[1], nu=t[2], noise=t[3])
        return rough + KernelOperator(x, "rbf", lengthscale=t[4], variance=t[5])

    y = drawn(model([0.05, 0.5, 1.0, 0.02, 0.4, 2.0]))
    assert_at_the_optimum(maximize_likelihood(model, y, [0.1, 1, 1.5, 0.1, 1, 1], rng=0), model, y)


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [2, 6])
def test_a_large_fit_ends_at_the_true_optimum(dimensions, monkeypatch):
    x, length = uniform(5100, dimensions), 0.1 * dimensions
    y, model = fits.field(x, length=length), process(x)
    result = maximize_likelihood(model, y, START, method="iterative", atol=2, rng=0)
    K = model(result.x)
    value, gradient, information = likelihood(dense(K), y, list(map(dense, K.derivatives())))
    assert result.success and gradient @ np.linalg.solve(information, gradient) / 2 < 0.4
    assert_holds(result.log_likelihood, value)
    assert result.log_likelihood.error <= 2


@pytest.mark.slow
def test_nothing_is_quadratic_where_a_kernel_has_a_fast_product(monkeypatch):
    monkeypatch.delattr(TiledKernel, "multiply")
    monkeypatch.delattr("operator_adapters._kernels._KernelMatrix.evaluate")
    result = maximize_likelihood(process(x := uniform(12_000)), fits.field(x), START, rng=0)
    assert result.success and result.nfev <= 3
    assert (abs(result.x - TRUTH) < 4 * result.standard_errors).all()


@pytest.mark.slow
def test_standard_errors_cover():
    model = process(uniform(500))
    results = [maximize_likelihood(model, drawn(model(TRUTH), i), START) for i in range(100)]
    assert np.mean([abs(r.x - TRUTH) < 1.96 * r.standard_errors for r in results]) >= 0.9


def test_a_variance_that_goes_to_zero():
    y, Z = one_way(30, 6, 0.0)
    y = (y - 0.9 * (y.mean(axis=1, keepdims=True) - 5) - 5).ravel()
    result = maximize_likelihood(as_entries(Z), y, [1, 1])
    assert result.success and result.message.endswith("Parameter 0 goes to zero.")
    assert result.active_mask.tolist() == [-1, 0] and np.isfinite(result.standard_errors).all()
    assert result.log_likelihood > dense_likelihood(np.mean(y**2) * np.eye(180), y) - 0.05


def test_parameters_that_the_data_do_not_determine():
    matrix = dense(process(uniform(100))(TRUTH))
    y = drawn(matrix)
    result = maximize_likelihood(lambda t: (t[0] + t[2]) * matrix, y, [5, 2, 3])
    assert result.success and "Parameters 0, 1 and 2 are not determined" in result.message
    assert result.x[[0, 2]].sum() == pytest.approx(y @ np.linalg.solve(matrix, y) / 100, rel=0.03)
    assert np.isinf(result.standard_errors).all()


def autoregression(t):
    lags = abs(np.arange(200) - np.arange(200)[:, None])
    return t[1] * t[0] ** lags


def test_a_signed_parameter_and_its_bounds():
    y = drawn(autoregression([-0.6, 2.0]))
    best = minimize(
        lambda t: -dense_likelihood(autoregression(t), y), [-0.6, 2], method="Nelder-Mead"
    )
    # At a bound of 1 the matrix is singular, which only shortens a step.
    for bounds in [(-1, 1), None], Bounds([-np.inf, 0], np.inf):
        for start in 0.0, 0.99:
            result = maximize_likelihood(autoregression, y, [start, 1], bounds=bounds)
            assert result.success and result.log_likelihood > -best.fun - 0.05
    result = maximize_likelihood(autoregression, y, [0.3, 1.5], bounds=[(-0.2, 1), (1.5, 1.5)])
    assert result.x == pytest.approx([-0.2, 1.5]) and result.active_mask[0] == -1
    assert result.success and "at a bound" in result.message and np.isnan(result.standard_errors[0])


def test_an_intrinsic_model_and_several_draws():
    L, y = sp.csgraph.laplacian(abs(grid(8))), np.random.default_rng(0).standard_normal((64, 3))
    result = maximize_likelihood(lambda t: t[0] * L, y + 9, 1.0, nullspace=np.ones(64))
    exact = np.vdot(y, np.linalg.pinv(L.toarray(), hermitian=True) @ y) / (3 * 63)
    assert result.success and abs(result.x - exact) < 0.2 * result.standard_errors


def test_a_fit_that_is_cut_short_says_so(capsys):
    model = process(uniform(1000))
    y = drawn(model(TRUTH))

    def stop(intermediate):
        raise StopIteration

    with pytest.warns(ConvergenceWarning, match="maxiter"):
        short = maximize_likelihood(model, y, [5, 5, 5], maxiter=1, progress=True)
    assert "steps" in capsys.readouterr().err
    for result in short, maximize_likelihood(model, y, [5, 5, 5], callback=stop):
        assert not result.success and result.nit == 1
        assert_holds(result.log_likelihood, dense_likelihood(dense(model(result.x)), y))


def test_a_likelihood_with_no_maximum_is_no_success():
    with pytest.warns(ConvergenceWarning, match="has not succeeded"):
        result = maximize_likelihood(
            lambda t: np.ones((20, 20)) + t[0] * np.eye(20), np.ones(20), 1
        )
    assert not result.success


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("budget", [5, 30])
def test_a_budget_that_leaves_the_gradient_open_is_no_success(budget):
    y = drawn(grid(20))
    result = maximize_likelihood(
        lambda t: opaque(t[0] * grid(20)), y, 9, method="slq", max_matvecs=budget
    )
    assert not result.success and "max_matvecs" in result.message


@pytest.mark.parametrize("seed", slow_but([1], range(8)))
def test_a_weak_signal_is_found_from_a_kernel_that_looks_like_noise(seed):
    model, truth = process(uniform(500)), [0.2, 0.15, 1.0]
    y = drawn(model(truth), seed)
    # So weak a signal may have several maxima, but any of them is well above the plateau.
    assert_at_the_optimum(result := maximize_likelihood(model, y, [1e-5, 1, 1], rng=0), model, y)
    assert result.log_likelihood > dense_likelihood(np.mean(y**2) * np.eye(500), y) + 1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_closure_whose_noise_is_lost_in_its_differences(dtype):
    x = uniform(150)

    def model(t):
        return dense(KernelOperator(x, "matern12", lengthscale=t[0], variance=t[1], noise=t[2]))

    def closure(t):
        A = model(t).astype(dtype)
        return LinearOperator(A.shape, lambda v: A @ v.astype(dtype), dtype=dtype)

    y = drawn(model([0.2, 1, 0]))
    result = maximize_likelihood(closure, y, [0.2, 1, 1e-8], rng=0)
    assert_at_the_optimum(result, model, y, [0.2, 1, 0.01])


@pytest.mark.parametrize("seed", range(3))
def test_a_scan_survives_parameters_that_the_model_refuses(seed):
    model, y = process(uniform(100)), np.random.default_rng(seed).standard_normal(100)
    bounds = np.tile([-np.inf, np.inf], (3, 1))
    result = maximize_likelihood(lambda t: model(np.exp(t)), y, np.zeros(3), bounds=bounds)
    assert result.success
    assert result.log_likelihood > dense_likelihood(np.mean(y**2) * np.eye(100), y) - 0.05


@pytest.mark.parametrize("seed", [1, 7])
def test_an_optimum_on_a_bound_where_the_model_is_singular(seed):
    y = np.random.default_rng(seed).standard_normal(200).cumsum()

    def model(t):
        return autoregression([t[0], t[1] / (1 - t[0] ** 2)])

    result = maximize_likelihood(model, y, [0.5, 1], bounds=[(-1, 1), None], X=y**0, reml=True)
    # At that bound, the restricted likelihood is that of a random walk's steps.
    walk = dense_likelihood(np.mean(np.diff(y) ** 2) * np.eye(199), np.diff(y))
    assert result.success and result.log_likelihood > walk - 0.1


def test_maxiter_allows_just_so_many_steps():
    y = drawn((model := process(uniform(100)))(TRUTH))
    steps = maximize_likelihood(model, y, START).nit
    assert maximize_likelihood(model, y, START, maxiter=steps).success


def test_bad_input():
    model, y = process(uniform(30)), np.arange(30.0)

    def with_these(change):
        return lambda t: (K := model(t), change(K.derivatives(), t))

    for function, start, keywords, words in (
        (model, [1, -1, 1], {}, r"start\[1\] is -1, but a parameter is positive"),
        (model, [1, 1, 1], {"bounds": [None, (2, 3), None]}, r"start\[1\] is 1, outside"),
        (model, [1, 1, 1], {"bounds": [(0, 1)]}, "for each of the 3 parameters"),
        (model, [1, np.nan, 1], {}, r"start\[1\] is nan"),
        (with_these(lambda d, t: d[:2]), START, {}, "2 derivatives for 3 parameters"),
        (with_these(lambda d, t: d[::-1]), START, {}, r"derivatives\[0\] is not the derivative"),
        (with_these(lambda d, t: [*d[:2], t[2] * d[2]]), START, {}, r"derivatives\[2\] is not"),
    ):
        with pytest.raises(ValueError, match=words):
            maximize_likelihood(function, y, start, **keywords)
    with pytest.raises(ValueError, match="span of X"):
        maximize_likelihood(model, 0.1 * y + 3, START, X=np.c_[y, y**0])
    with pytest.raises(NotPositiveDefiniteError):
        maximize_likelihood(lambda t: -t[0] * np.eye(30), y, 1)


def test_a_model_that_changes_its_matrix_in_place_is_refused():
    matrix = np.eye(30)

    def model(t):
        np.fill_diagonal(matrix, t[0])
        return matrix

    with pytest.raises(ValueError, match="in place"):
        maximize_likelihood(model, np.arange(30.0), 1)
