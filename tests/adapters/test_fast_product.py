"""The near-linear product and the neighbour search, against the direct ones."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from conftest import slow_but
from operator_adapters import use_workers
from operator_adapters._kernel_products.multipole import Multipole, product
from operator_adapters._kernel_products.multipole.tree import grow
from operator_logdet import KernelOperator
from point_sets import SHAPES

KERNELS = "rbf", "matern12", "matern32", "matern52"


def forced(operator, error):
    """The fast product of an operator, whether or not it pays."""
    kernel = operator._entries
    points = kernel.points.T[: kernel.size]
    tree = grow(points, kernel.profile, error, np.inf)
    return Multipole(points, kernel.profile, operator._noise, tree), tree


def error_of(fast, operator):
    """The Frobenius norm of the difference, from every row of 16 products."""
    signs = np.random.default_rng(1).choice([-1.0, 1.0], (operator.shape[0], 16))
    return np.linalg.norm(fast.multiply(signs) - operator @ signs) / 4


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("shape", SHAPES)
def test_any_points_at_any_length_scale(kernel, shape):
    points = SHAPES[shape](5000)
    noise = np.linspace(0.1, 0.2, 5000)
    for length in 1e-7, 0.003, 0.1, 1e4:
        operator = KernelOperator(points, kernel, lengthscale=length, variance=2.0, noise=noise)
        fast, tree = forced(operator, 1e-4)
        bound = max(tree.error, fast.measured_error()) + 1e-10
        assert error_of(fast, operator) <= bound < 1e-3, length


@pytest.mark.slow
@pytest.mark.parametrize("kernel", slow_but(["rbf"], KERNELS))
@pytest.mark.parametrize("length", [0.2, [0.05, 0.6]])
def test_derivatives(kernel, length):
    operator = KernelOperator(SHAPES["square"](9000), kernel, lengthscale=length, noise=0.1)
    for derivative in operator.derivatives()[:-1]:
        fast = derivative.approximated(1e-2)
        assert error_of(fast, derivative) <= fast.defect < 1.0


@pytest.mark.parametrize(
    "shape", slow_but(["clusters"], ["clusters", "repeated", "line", "sphere"])
)
@pytest.mark.parametrize("nu", slow_but([0.2], [0.05, 0.2, 7.3]))
def test_a_matern_of_any_smoothness(shape, nu):
    points = SHAPES[shape](5000)
    for length in 0.003, 0.1, [1e4, 1e3, 1e2][: points.shape[1]]:
        operator = KernelOperator(points, "matern", nu=nu, lengthscale=length, noise=0.1)
        for matrix in operator, operator.derivatives()[0]:
            peak = matrix._entries.profile.peak()
            fast, tree = forced(matrix, 1e-4 * peak)
            bound = max(tree.error, fast.measured_error()) + 1e-10 * peak
            assert error_of(fast, matrix) <= bound < 1e-3 * peak, length


@pytest.mark.parametrize("gap", [0, 1e-9])
def test_one_point_among_copies_of_another(gap):
    points = np.zeros((3000, 2))
    points[1500] = gap
    operator = KernelOperator(points, "matern", nu=0.05)
    assert error_of(forced(operator, 1e-6)[0], operator) < 1e-6


def test_it_is_symmetric_however_rough():
    operator = KernelOperator(SHAPES["clusters"](4000), "matern12", lengthscale=0.1)
    fast, _ = forced(operator, 3.0)
    block = np.random.default_rng(0).standard_normal((4000, 21))
    forms = block.T @ fast.multiply(block)
    assert error_of(fast, operator) > 1e-2
    assert abs(forms - forms.T).max() < 1e-13 * abs(forms).max()


def test_threads_columns_and_pickling_change_nothing():
    fast = KernelOperator(SHAPES["clusters"](20_000), "matern32", noise=0.1).approximated(1e-4)
    block = np.random.default_rng(0).standard_normal((20_000, 19))
    with use_workers(1):
        alone = fast @ block
    with use_workers(3):
        assert np.array_equal(pickle.loads(pickle.dumps(fast)) @ block, alone)
    assert np.array_equal(fast @ block[:, 17], alone[:, 17])


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_the_cost_is_nearly_linear(shape):
    profile = KernelOperator(SHAPES[shape](9), "matern12", lengthscale=0.1)._entries.profile
    few, many = (grow(SHAPES[shape](n), profile, 0.1, np.inf) for n in (100_000, 400_000))
    assert many.cost < 9 * few.cost


def test_exact_rows_catch_a_prediction_that_is_too_good(monkeypatch):
    def boastful(points, profile, error, most):
        return grow(points, profile, 1e3 * error, most)._replace(error=0.0)

    monkeypatch.setattr(product, "grow", boastful)
    operator = KernelOperator(SHAPES["square"](12_000), "matern32", lengthscale=0.1)
    fast = operator.approximated(1e-3)
    assert error_of(fast, operator) <= fast.defect <= 1e-3


def test_it_is_refused_where_it_cannot_pay():
    rng = np.random.default_rng(0)
    for points, kernel, accuracy in (
        (rng.random((500, 2)), "rbf", 1e-2),
        (rng.random((20_000, 4)), "rbf", 1e-2),
        (rng.random((20_000, 2)), lambda X, Y: np.exp(-cdist(X, Y)), 1e-2),
        (rng.random((20_000, 2)), "matern12", 1e-15),
        (np.r_[rng.random(20_000), 1e300], "matern12", 1e-2),
    ):
        assert KernelOperator(points, kernel, noise=0.1).approximated(accuracy) is None


@pytest.mark.parametrize("shape", [*SHAPES, "many dimensions"])
@pytest.mark.parametrize("size", [1, 30, 700])
def test_neighbours_are_the_nearest_earlier_points(shape, size):
    rng = np.random.default_rng(0)
    points = SHAPES[shape](size) if shape in SHAPES else rng.random((size, 9))
    near = KernelOperator(points, "rbf").neighbourhoods()
    order = near.coarse_to_fine()[0] if near.coarse_to_fine else rng.permutation(size)
    found, distances = near.nearest(order, 12), cdist(points, points)
    for place, point in enumerate(order):
        count = min(place, 12)
        assert set(found[point, :count]) <= set(order[:place]) and (found[point, count:] < 0).all()
        expected = np.sort(distances[point, order[:place]])[:12]
        assert distances[point, found[point, :count]] == pytest.approx(expected, abs=1e-6)


def test_copies_of_a_point_do_not_all_choose_the_same_neighbours():
    near = KernelOperator(np.zeros((20_000, 2)), "rbf").neighbourhoods()
    found = near.nearest(near.coarse_to_fine()[0], 10)
    assert np.bincount(found[found >= 0]).max() < 2000
