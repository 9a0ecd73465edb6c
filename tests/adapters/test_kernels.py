"""KernelOperator, against scikit-learn."""

import pickle
from fractions import Fraction
from math import comb, perm

import numpy as np
import pytest
from scipy.special import gamma, kv
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic, WhiteKernel

from conftest import assert_converged, slow_but, truth
from operator_logdet import KernelOperator, logdet

REFERENCES = {
    "rbf": RBF,
    "matern12": lambda scale: Matern(scale, nu=0.5),
    "matern32": lambda scale: Matern(scale, nu=1.5),
    "matern52": lambda scale: Matern(scale, nu=2.5),
}
POINTS = np.random.default_rng(0).random((777, 3))
NOISE = np.linspace(0.01, 0.1, 777)


def dense(operator):
    return operator @ np.eye(operator.shape[0])


@pytest.mark.parametrize("kernel", slow_but(["matern32"], REFERENCES))
@pytest.mark.parametrize("scale", [0.3, [0.02, 0.5, 4.0]])
@pytest.mark.parametrize("called", [False, True])
def test_entries_and_derivatives(kernel, scale, called):
    K, by_log_scale = REFERENCES[kernel](scale)(POINTS, eval_gradient=True)
    given = REFERENCES[kernel](1.0) if called else kernel
    operator = KernelOperator(POINTS, given, lengthscale=scale, variance=2.0, noise=NOISE)
    matrix = 2 * K + np.diag(NOISE)
    np.testing.assert_allclose(dense(operator), matrix, atol=1e-13)
    np.testing.assert_allclose(operator.diagonal(), matrix.diagonal())
    expected = [*np.moveaxis(2 * by_log_scale / scale, 2, 0), K, np.eye(777)]
    for derivative, reference in zip(operator.derivatives(), expected, strict=True):
        np.testing.assert_allclose(derivative @ POINTS, reference @ POINTS, rtol=1e-6, atol=1e-6)
    for method in "exact", "iterative":
        assert_converged(logdet(operator, method=method, rng=0), truth(matrix))


def test_the_exponential_is_accurate_to_rounding():
    distances = np.r_[0, np.random.default_rng(0).uniform(0, 590, 3000)]
    row = KernelOperator(distances, "matern12") @ np.eye(3001, 1)
    np.testing.assert_allclose(row[:, 0], np.exp(-distances), rtol=1e-15)


@pytest.mark.parametrize("size", [1, 2, 63, 64, 65, 300])
def test_sizes_around_a_tile(size):
    matrix = RBF(0.4)(POINTS[:size]) + 0.1 * np.eye(size)
    operator = KernelOperator(POINTS[:size], "rbf", lengthscale=0.4, noise=0.1)
    np.testing.assert_allclose(dense(operator), matrix, atol=1e-14)
    assert_converged(logdet(operator, method="iterative", rng=0), truth(matrix))


def test_points_far_from_the_origin():
    near = np.round(POINTS * 1024) / 8  # exact in binary, before and after the move
    far = near + np.array([2**22, -(2**30), 2**40])
    here, there = (KernelOperator(x, "matern32", lengthscale=17.0, noise=0.1) for x in (near, far))
    assert np.array_equal(dense(here), dense(there))


def test_any_function_of_two_point_arrays():
    kernel = RationalQuadratic(0.3) * 2
    exact = truth(kernel(POINTS) + 0.1 * np.eye(777))
    assert_converged(
        logdet(KernelOperator(POINTS, kernel, noise=0.1), method="iterative", rng=0), exact
    )


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "points": [[[0, np.nan]], [], np.ones((2, 2, 2)), "abc", [1j], None],
        "kernel": ["matern", "matern72", 3, RBF() + WhiteKernel()],
        "lengthscale": [0, -1, np.inf, [1, 2], [1, 0, 1]],
        "variance": [0, [1, 2], np.nan],
        "noise": [-1e-3, [1, 2], np.nan],
    }.items(),
)
def test_bad_arguments(name, values):
    for value in values:
        with pytest.raises((TypeError, ValueError), match=name):
            KernelOperator(**{"points": POINTS, "kernel": "rbf", name: value})


def test_bad_kernel_functions():
    with pytest.raises(ValueError, match="shape"):
        logdet(KernelOperator(POINTS, lambda X, Y: X[:, 0]))
    with pytest.raises(ValueError, match="not Hermitian"):
        logdet(KernelOperator(POINTS, lambda X, Y: np.exp(X[:, :1] - Y[:, 0]), noise=1.0))


def test_parameters_are_read_only():
    operator = KernelOperator(POINTS, "rbf", lengthscale=0.2, variance=3.0, noise=0.1)
    for name, value in ("lengthscale", 0.2), ("variance", 3.0), ("noise", 0.1), ("nu", np.inf):
        assert np.all(getattr(operator, name) == value)
        with pytest.raises(AttributeError):
            setattr(operator, name, 1.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("atol", [1e-3, 1e-9])
def test_a_tolerance_out_of_reach_keeps_the_better_preconditioner(atol):
    operator = KernelOperator(POINTS[:, :2], "matern32", lengthscale=0.2, variance=1.5, noise=0.1)
    assert logdet(operator, method="iterative", atol=atol, max_matvecs=2000, rng=0).error < 0.01


@pytest.mark.parametrize("count", [0, 1, 70, 600])
@pytest.mark.parametrize("is_compiled", [True, False])
def test_the_covariance_with_new_points(count, is_compiled):
    rng, reference = np.random.default_rng(0), Matern([0.2, 0.5], nu=2.5)
    old, new = 1e3 + rng.random((530, 2)), 1e3 + rng.random((count, 2))
    new[:1] = old[0]  # Even at an old point there is no noise.
    kernel = "matern52" if is_compiled else Matern(nu=2.5)
    cross = KernelOperator(old, kernel, lengthscale=[0.2, 0.5], variance=3, noise=1).cross(new)
    expected, block = 3 * reference(new - 1e3, old - 1e3), rng.standard_normal((600, 19))
    close = {"rtol": 0, "atol": 1e-12 if is_compiled else 1e-9}
    assert np.allclose(cross @ block[:530], expected @ block[:530], **close)
    assert np.allclose(cross.T @ block[:count, 0], expected.T @ block[:count, 0], **close)


def test_new_points_are_checked():
    assert KernelOperator(np.arange(5), "rbf").cross([0.5, 1.5]).shape == (2, 5)
    for points in np.ones(2), np.ones((4, 3)), [[0.0, np.nan]]:
        with pytest.raises(ValueError, match="points"):
            KernelOperator(np.eye(2), "rbf").cross(points)


#: From the first point, with a copy of it, through the cusp to where the kernel has vanished.
DISTANCES = np.r_[0, 0, np.geomspace(1e-150, 1e-6, 300), np.geomspace(1e-6, 1e4, 900)]


def first_rows(nu, lengthscale=1.0):
    """The kernel at `DISTANCES`, and its derivative by the length scale."""
    K = KernelOperator(DISTANCES, "matern", nu=nu, lengthscale=lengthscale)
    return np.array([each.evaluate_rows(slice(1))[0] for each in (K, K.derivatives()[0])])


@pytest.mark.parametrize("nu", [0.05, 0.2, 0.5 + 1e-9, 0.8, 0.999, 1, 1.001, 1.9])
def test_matern_against_the_bessel_function(nu):
    s = np.sqrt(2 * nu) * DISTANCES[2:]
    expected = 2 ** (1 - nu) / gamma(nu) * s**nu * np.array([kv(nu, s), s * kv(nu - 1, s)])
    found = first_rows(nu)
    assert found[:, :2].tolist() == [[1, 1], [0, 0]]
    # The tolerance is for SciPy's Bessel function, which loses up to three digits near s = 2.
    np.testing.assert_allclose(found[:, 2:], expected, rtol=0, atol=1e-12)
    # There the integral of exp(-s cosh(t)) cosh(nu t) gives that function to rounding.
    s, t = s[300:], np.arange(0.5, 200)[:, None] / 8
    bessels = [(np.exp(-s * np.cosh(t)) * np.cosh(order * t)).sum(0) / 8 for order in (nu, nu - 1)]
    expected = 2 ** (1 - nu) / gamma(nu) * s**nu * np.array([bessels[0], s * bessels[1]])
    np.testing.assert_allclose(found[:, 302:], expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("p", [3, 10, 40, 100])
def test_matern_against_the_closed_form_at_half_integers(p):
    s = np.minimum(np.sqrt(2 * p + 1) * DISTANCES, 700)
    powers = [float(Fraction(comb(p, i) * 2**i, perm(2 * p, i))) for i in range(p, -1, -1)]
    expected = np.polyval(powers, s) * np.exp(-s)
    np.testing.assert_allclose(first_rows(p + 0.5)[0], expected, rtol=0, atol=3e-15)


@pytest.mark.parametrize(
    ("nu", "name"), [(0.5, "matern12"), (1.5, "matern32"), (2.5, "matern52"), (np.inf, "rbf")]
)
def test_matern_takes_the_closed_forms_and_meets_them(nu, name):
    named, general = KernelOperator(POINTS, name), KernelOperator(POINTS, "matern", nu=nu)
    assert np.array_equal(named.evaluate(), general.evaluate()) and named.nu == general.nu == nu
    np.testing.assert_allclose(first_rows(np.nextafter(nu, 0)), first_rows(nu), rtol=0, atol=3e-15)


@pytest.mark.parametrize("nu", [0.0625, 0.25, 1, 2, 100])
def test_matern_is_smooth_in_its_parameters(nu):
    """Second differences vanish, even at powers of two, where the table's extent changes."""
    steps = 1 + 2.0**-32 * np.array([-1, 0, 1])
    for rows in [first_rows(nu * t) for t in steps], [first_rows(nu, t) for t in steps]:
        assert abs(np.diff(rows, 2, axis=0)).max() < 1e-14 < abs(rows[2] - rows[0]).max()


def test_a_very_rough_matern_is_white_noise():
    found = KernelOperator([0, 1e-9, 1, 1e200], "matern", nu=1e-300).evaluate()
    np.testing.assert_allclose(found, np.eye(4), rtol=0, atol=1e-15)


@pytest.mark.parametrize("scale", [0.3, np.array([0.02, 0.5, 4.0])])
def test_matern_has_all_that_the_other_kernels_have(scale):
    points, noise = np.r_[POINTS[:195], POINTS[:5]], NOISE[:200]
    operator = KernelOperator(points, "matern", nu=0.8, lengthscale=scale, variance=2, noise=noise)
    assert "'matern', nu=0.8, lengthscale=" in repr(operator)
    operator, reference = pickle.loads(pickle.dumps(operator)), Matern(scale, nu=0.8)
    K = reference(points)
    matrix = 2 * K + np.diag(noise)
    assert operator.nu == 0.8 and np.array_equal(operator.nugget(), noise)
    np.testing.assert_allclose(dense(operator), matrix, rtol=0, atol=1e-12)
    assert np.array_equal(operator.diagonal(), 2 + noise)
    some = np.array([3, 198, 50, 7])
    lower = np.tril(matrix[np.ix_(some, some)])
    np.testing.assert_allclose(operator.submatrices(some[None])[0], lower, rtol=0, atol=1e-12)
    new = POINTS[190:260]
    np.testing.assert_allclose(
        operator.cross(new) @ np.eye(200), 2 * reference(new, points), atol=1e-12
    )

    *by_lengths, by_variance, by_noise = operator.derivatives()
    steps = 1e-5 * scale * (np.eye(3) if np.ndim(scale) else np.ones(1))
    for derivative, step in zip(by_lengths, steps, strict=True):
        above, below = (Matern(scale + sign * step, nu=0.8)(points) for sign in (1, -1))
        np.testing.assert_allclose(dense(derivative), (above - below) / step.max(), atol=1e-6)
        assert operator.split_along(derivative) is None
    np.testing.assert_allclose(dense(by_variance), K, rtol=0, atol=1e-12)
    assert np.array_equal(dense(by_noise), np.eye(200))
    ratio, rest = operator.split_along(by_variance)
    assert ratio == 2 and np.array_equal(rest.diagonal(), noise)
    for nu in 0.9, np.inf:
        other = KernelOperator(points, "matern", nu=nu, lengthscale=scale)
        assert operator.split_along(other) is None
    assert_converged(logdet(operator, method="iterative", rng=0), truth(matrix))


def test_nu_is_checked():
    for nu in None, 0, -1.0, np.nan, -np.inf, [1, 2], "1", 1j, True:
        with pytest.raises((TypeError, ValueError), match="nu"):
            KernelOperator(POINTS, "matern", nu=nu)
    for kernel in "matern32", "rbf", Matern():
        with pytest.raises(ValueError, match="nu applies only"):
            KernelOperator(POINTS, kernel, nu=1.5)
    assert KernelOperator(POINTS, Matern()).nu is None
