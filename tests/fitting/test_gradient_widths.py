"""A gradient's interval holds the truth, and is not much wider than the error that it is about."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import families
from conftest import assert_holds
from families import grid, opaque
from operator_adapters._kernel_products.multipole import fast_product, product
from operator_logdet import KernelOperator, as_operator, logdet_and_grad, prepare
from point_sets import uniform


def assert_true_and_tight(runs, exact, widest):
    """Compare each column of estimates with the half-width that its true errors call for."""
    table = np.array([[(each, *each.interval, each.error) for each in run] for run in runs])
    values, low, high, errors = table.transpose(2, 0, 1)
    assert np.mean((low <= exact) & (exact <= high)) >= 0.92
    assert (abs(values - exact) <= 2 * errors).all()
    needed = 1.96 * np.sqrt(np.mean((values - exact) ** 2, axis=0))
    assert (np.median(errors, axis=0) <= widest * needed).all(), np.median(errors, axis=0) / needed


def on_rows(rows, size):
    return sp.csr_array((np.ones(len(rows)), (rows, rows)), (size, size))


def traces(A, derivatives):
    solve = sp.linalg.splu(sp.csc_array(A)).solve
    columns = [np.unique(dA.indices) for dA in derivatives]
    each = zip(derivatives, columns, strict=True)
    return np.array([solve(dA[:, used].toarray())[used].trace() for dA, used in each])


def by_classes(A, derivatives, seeds, **keywords):
    runs = [logdet_and_grad(A, derivatives, method="iterative", rng=s, **keywords) for s in seeds]
    assert all("classes" in slopes[0].method for _, slopes in runs)
    return [slopes for _, slopes in runs]


@pytest.mark.slow
def test_derivatives_on_a_few_rows_under_classes(probes_alone):
    A, derivatives = grid(50), [on_rows(np.arange(40), 2500), on_rows([1230], 2500)]
    runs = by_classes(opaque(A), derivatives, range(20), atol=0.1)
    assert_true_and_tight(runs, traces(A, derivatives), 2.5)


@pytest.mark.slow
def test_derivatives_beside_a_link_that_the_classes_may_hide(probes_alone):
    A = sp.csr_array(families.linked_chain().operator @ np.eye(2000))
    derivatives = [on_rows([row], 2000) for row in (99, 100, 101, 102, 490, 491, 1500)]
    runs = by_classes(opaque(A), derivatives, range(40), atol=0.3)
    assert_true_and_tight(runs, traces(A, derivatives), 3.5)


@pytest.mark.slow
def test_derivatives_that_couple_distant_pairs_under_a_colouring():
    A, ends = families.shuffled(grid(40)), np.random.default_rng(5).integers(1600, size=(8, 2))
    derivatives = [sp.csr_array(([1.0, 1.0], ([i, j], [j, i])), A.shape) for i, j in ends]
    for slopes in by_classes(A, derivatives, range(6), atol=0.05, preconditioner=None):
        for slope, exact in zip(slopes, traces(A, derivatives), strict=True):
            assert_holds(slope, exact)


def test_further_cycles_are_taken_only_where_they_are_needed(probes_alone):
    A, local = grid(50), [on_rows([1230], 2500)]
    p = prepare(opaque(A), atol=0.1, method="iterative", rng=0)
    (everywhere,), (tight,) = p.gradient([sp.eye_array(2500)]), p.gradient(local)
    (loose,) = p.gradient(local, atol=0.1)
    assert "classes" in tight.method and float(loose) == pytest.approx(tight, rel=1e-12)
    assert loose.matvecs == everywhere.matvecs < tight.matvecs and tight.error < loose.error / 4
    assert_holds(tight, *traces(A, local))


@cache
def process(size, dimensions):
    """A kernel, a draw from it, and the traces and forms of its derivatives."""
    K = KernelOperator(uniform(size, dimensions), "matern32", lengthscale=0.2, noise=0.05)
    matrix = K.evaluate()
    y = np.linalg.cholesky(matrix) @ np.random.default_rng(0).standard_normal(size)
    inverse = np.linalg.inv(matrix)
    weights, derivatives = inverse @ y, (as_operator(dK).evaluate() for dK in K.derivatives())
    return K, y, *np.transpose([(np.vdot(inverse, d), weights @ d @ weights) for d in derivatives])


@pytest.fixture
def always_fast(monkeypatch):
    """Give a fast product to kernels that are small enough to invert quickly."""
    monkeypatch.setattr(product, "_QUICK", dict.fromkeys([1, 2, 3], 0.0))
    monkeypatch.setattr(product, "_WORTHWHILE", 100.0)


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_gradient_with_a_fast_product(dimensions, always_fast):
    K, _, exact, _ = process(1500, dimensions)
    kept = (prepare(K, rtol=0.01, preconditioner="vecchia", rng=seed) for seed in range(15))
    runs = [p.gradient(K.derivatives()) for p in kept]
    assert "fast product" in runs[0][0].method
    assert_true_and_tight(runs, exact, 2.5)


@pytest.mark.slow
def test_a_likelihood_with_a_fast_product(always_fast):
    K, y, exact, forms = process(1500, 2)
    kept = (prepare(K, rtol=0.01, preconditioner="vecchia", rng=seed) for seed in range(25))
    runs = [list(p.log_likelihood(y, K.derivatives()).gradient) for p in kept]
    assert "fast product" in runs[0][0].method and "solved for" in runs[0][0].method
    assert_true_and_tight(runs, (forms - exact) / 2, 3.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rows", [slice(None), slice(0, 150), slice(700, 703)], ids=["all", "some", "three"]
)
def test_a_product_that_errs_as_badly_as_it_may(rows, always_fast, monkeypatch):
    def worst_case(kernel, noise, accuracy, cost):
        error, shift = accuracy * kernel.profile.peak(), np.zeros(kernel.size)
        shift[rows] = error / len(shift[rows]) ** 0.5
        fast = fast_product(kernel, noise, accuracy / 1e3, cost)[0]
        apply = fast.apply
        fast.apply = lambda block: apply(block) + shift[:, None] * block
        return fast, error

    monkeypatch.setattr("operator_adapters._kernels.fast_product", worst_case)
    K, y, exact, forms = process(1500, 2)
    for seed in range(3):
        p = prepare(K, rtol=0.1, preconditioner="vecchia", rng=seed)
        slopes = [*p.gradient(K.derivatives()), *p.log_likelihood(y, K.derivatives()).gradient]
        for slope, truth in zip(slopes, [*exact, *(forms - exact) / 2], strict=True):
            assert_holds(slope, truth, times=1)


def test_a_products_error_is_measured_where_it_outweighs_the_sampling(always_fast, monkeypatch):
    def softened(kernel, noise, accuracy, cost):
        error = accuracy * kernel.profile.peak()
        fast = fast_product(kernel, noise, accuracy / 1e3, cost)[0]
        apply = fast.apply
        fast.apply = lambda block: apply(block) - error / kernel.size**0.5 * block
        return fast, error

    monkeypatch.setattr("operator_adapters._kernels.fast_product", softened)
    # The points are so far apart that the matrix is diagonal, and sampling adds no error.
    K = KernelOperator(np.arange(1200.0), "rbf", lengthscale=0.01, variance=1e-3, noise=0.1)
    (slope,) = prepare(K, rtol=0.1, method="slq", rng=0).gradient([sp.eye_array(1200)])
    assert "fast product" in slope.method
    assert slope.error / 1.5 < abs(slope - 1200 / 0.101) <= slope.error
