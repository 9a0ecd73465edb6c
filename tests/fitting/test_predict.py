"""Kriging, against the dense formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator

import fits
from conftest import slow_but
from families import grid, opaque
from operator_logdet import ConvergenceWarning, Inverse, KernelOperator, as_operator, prepare
from point_sets import clusters, uniform


def dense(A):
    return as_operator(A).evaluate()


def kriged(A, y, cross, prior, X=None, X_new=None):
    factor = cho_factor(dense(A))
    cross = (as_operator(cross).T @ np.eye(cross.shape[0])).T
    weights = cho_solve(factor, cross.T)
    variance = prior - np.sum(cross.T * weights, axis=0)
    if X is None:
        return weights.T @ y, variance
    solved, left = cho_solve(factor, X), X_new - weights.T @ X
    covariance = np.linalg.inv(X.T @ solved)
    mean = weights.T @ y + left @ covariance @ solved.T @ y
    return mean, variance + np.sum(left @ covariance * left, axis=1)


def coverage(found, exact, rtol=0.05):
    """Check all that must hold, and return the share of the variances that their intervals hold."""
    mean, variance = found
    assert mean.converged.all() and variance.converged.all() and variance.interval[0].min() >= 0
    assert (abs(mean - exact[0]) <= mean.error + 1e-9).all()
    assert (abs(variance - exact[1]) <= 1.5 * rtol * exact[1] + 1e-11).all()
    low, high = variance.interval
    return np.mean((low - 1e-12 <= exact[1]) & (exact[1] <= high + 1e-12))


def trend(x):
    return np.c_[np.ones(len(x)), x]


@pytest.mark.parametrize("method", ["dense", "iterative"])
@pytest.mark.parametrize("form", [lambda C: C, dense, lambda C: opaque(dense(C))])
def test_any_cross_covariance_with_a_trend_in_map_coordinates(form, method):
    x, new = uniform(300), 1.4 * uniform(40)[::-1] - 0.2
    K, y = KernelOperator(x, "matern32", lengthscale=0.2, noise=0.05), fits.field(x) + 100 * x[:, 0]
    p, raw = prepare(K, method=method, rng=0), [trend(4e6 + 1e3 * each) for each in (x, new)]
    found = p.predict(y, form(K.cross(new)), 1.0, X=raw[0], X_new=raw[1], rtol=1e-3)
    assert coverage(found, kriged(K, y, K.cross(new), 1.0, trend(x), trend(new)), 1e-3) == 1


def test_the_inverse_of_a_sparse_precision_and_several_draws():
    field, rows = Inverse(grid(12) + 0.1 * sp.eye_array(144)), sp.eye_array(144, format="csr")
    A, cross = rows[::3] @ field @ rows[::3].T + 0.1 * sp.eye_array(48), field @ rows[::3].T
    y, prior = np.random.default_rng(0).standard_normal((48, 2)), dense(field).diagonal()
    found = prepare(A).predict(y, cross, prior)
    assert found[0].shape == (144, 2) and coverage(found, kriged(A, y, cross, prior)) == 1


def test_data_without_noise_are_reproduced_with_no_variance():
    K = KernelOperator(x := uniform(100), "matern12", lengthscale=0.3)
    mean, variance = prepare(K).predict(y := fits.field(x), K, 1.0)
    assert np.allclose(mean, y) and variance.min() >= 0 and variance.interval[1].max() < 1e-9
    assert variance.converged.all() and mean.converged.all()


def test_the_means_allow_for_products_in_single_precision():
    A = dense(KernelOperator(x := uniform(300), "matern12", lengthscale=0.2)).astype(np.float32)
    closure = LinearOperator(A.shape, lambda v: A @ v.astype(np.float32), dtype=np.float32)
    with pytest.warns(ConvergenceWarning):  # Single precision cannot show a variance of zero.
        mean, _ = prepare(closure, rng=0).predict(y := fits.field(x), A[:50], 1.0)
    assert (abs(mean - y[:50]) <= mean.error).all()


def one_kernel(x, new, noise=0.05, length=0.1):
    K = KernelOperator(x, "matern32", lengthscale=length, noise=noise)
    return K, K.cross(new), 1.0


def around_a_hole(count=2600, **keywords):
    x = uniform(count)
    return one_kernel(x[np.hypot(*(x - 0.5).T) > 0.2], 1 - uniform(400), **keywords)


def two_kernels():
    (K, cross, _), x = around_a_hole(), 1 - uniform(400)
    other = KernelOperator(K.points, "rbf", lengthscale=[0.5, 0.2], variance=2.0)
    return 3.0 * (K + other), 3.0 * (cross + other.cross(x)), 9.0


CASES = {
    "a hole": around_a_hole,
    "two kernels": two_kernels,
    "much noise": lambda: around_a_hole(5000, noise=3.0, length=0.3),
    "little noise": lambda: around_a_hole(noise=1e-8),
    "uneven noise": lambda: one_kernel(
        uniform(2500), uniform(300) / 2, np.geomspace(1e-3, 9, 2500)
    ),
    "clusters": lambda: one_kernel(clusters(4000), clusters(500)),
    "a line": lambda: one_kernel(uniform(6000, 1), 3 * uniform(3000, 1) - 1),
    "five inputs": lambda: one_kernel(uniform(2500, 5), 1 - uniform(300, 5), length=0.5),
}


@pytest.mark.parametrize("name", slow_but(["a hole"], CASES))
def test_variances_by_neighbours_and_draws(name):
    A, cross, prior = CASES[name]()
    y = np.random.default_rng(0).standard_normal(A.shape[0])
    exact, shares = kriged(A, y, cross, prior), []
    for seed in range(1 if name == "a hole" else 3):
        found = prepare(A, method="iterative", rng=seed).predict(y, cross, prior)
        assert "neighbours" in found[1][0].method
        shares.append(coverage(found, exact))
    assert np.mean(shares) >= 0.92


@pytest.mark.slow
def test_many_points_in_large_gaps_take_a_fast_product():
    x, new = fits.grid_with_gaps(9000)
    (K, cross, _), y = one_kernel(x, new), fits.field(x)
    exact = kriged(K, y, cross, 1.0, trend(x), trend(new))
    for seed in range(20):
        found = prepare(K, rng=seed).predict(y, cross, 1.0, X=trend(x), X_new=trend(new))
        assert "fast product" in found[0][0].method and coverage(found, exact) >= 0.92


@pytest.mark.parametrize("budget", [1, 12, 60])
def test_a_short_budget_widens_the_intervals(budget):
    K, cross, _ = one_kernel(x := uniform(300), uniform(3) / 2, noise=1e-4)
    with pytest.warns(ConvergenceWarning):
        p = prepare(opaque(dense(K)), method="slq", max_matvecs=budget, rng=0)
    with pytest.warns(ConvergenceWarning, match="new values"):
        found = p.predict(y := fits.field(x), cross, 1.0)
    for estimates, exact in zip(found, kriged(K, y, cross, 1.0), strict=True):
        assert ((estimates.interval[0] <= exact) & (exact <= estimates.interval[1])).all()


def test_no_new_points_and_no_data():
    mean, variance = prepare(np.eye(2)).predict([1, 2], np.empty((0, 2)), 1.0)
    assert mean.shape == variance.shape == (0,)
    mean, variance = prepare(np.eye(0)).predict([], np.empty((2, 0)), [1.0, 3.0])
    assert mean.tolist() == [0, 0] and variance.tolist() == [1, 3]


def test_bad_input():
    p, y, cross = prepare(np.eye(3)), np.ones(3), np.eye(2, 3)
    for arguments, keywords, words in (
        ((cross.T, 2), {}, r"cross must have shape \(m, 3\)"),
        ((cross, [1, 2, 3]), {}, r"shape \(2,\)"),
        ((y, 2), {}, "even for one new value"),
        ((cross * np.nan, 2), {}, "cross"),
        ((cross, -1), {}, "negative"),
        ((cross, [2, 0.5]), {}, "new value 1, but its prior is only 0.5"),
        ((cross, 2), {"X": y}, "go together"),
        ((cross, 2), {"X": y, "X_new": np.ones((2, 2))}, "the 1 columns of X"),
    ):
        with pytest.raises(ValueError, match=words):
            p.predict(y, *arguments, **keywords)
