"""Estimators on a fast product, and the factor that takes the noise apart."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pytest
import scipy.linalg

from calibration import score
from conftest import assert_converged, assert_holds
from families import by_cholesky, exponential_on_a_line
from operator_adapters._kernel_products.multipole import fast_product
from operator_logdet import (
    SLQ,
    KernelOperator,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    prepare,
    tracefun,
)
from operator_logdet._factors import Landmarks, Vecchia
from operator_logdet._problem import Survey
from point_sets import SHAPES, uniform

KEYWORDS = {"method": "iterative", "rng": 0}
VECCHIA = {"preconditioner": "vecchia", "rng": 0}


@cache
def line():
    """An operator with a fast product that is small enough to diagonalize."""
    K = KernelOperator(SHAPES["line"](3500), "matern32", lengthscale=0.02, noise=0.1)
    return K, scipy.linalg.eigvalsh(K.evaluate())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        ("rbf", "square"),
        ("matern12", "line"),
        ("matern32", "clusters"),
        ("matern52", "repeated"),
    ],
)
def test_against_cholesky(kernel, shape):
    noise = np.random.default_rng(0).uniform(0.05, 0.2, 6000)
    K = KernelOperator(SHAPES[shape](6000), kernel, lengthscale=0.3, variance=3.0, noise=noise)
    result = logdet(K, atol=2, **VECCHIA)
    assert_converged(result, by_cholesky(K).exact)
    assert "fast product" in result.method


@pytest.mark.slow
def test_many_points_over_many_seeds():
    K, exact, _ = exponential_on_a_line(20_000)
    result = score(lambda **keywords: [(logdet(K, **keywords), exact)], range(20), atol=1)
    assert result.coverage >= 0.85 and result.gross == 0 and result.converged[0] == 20


@pytest.mark.slow
def test_dense_points_get_the_denoised_factor():
    K = KernelOperator(SHAPES["square"](30_000), "matern32", lengthscale=0.3, noise=0.05)
    result = logdet(K, atol=1, **VECCHIA)
    assert result.converged and "denoised" in result.method and result.matvecs < 1000
    assert_holds(logdet(K, rng=1), result)


@pytest.mark.slow
def test_every_estimator_uses_it():
    K, values = line()
    value, (_, by_variance, by_noise) = logdet_and_grad(K, K.derivatives(), atol=0.5, **KEYWORDS)
    curve = logdet_shifted(K, (-0.05, 3), rtol=0.01, **KEYWORDS)
    for estimate, exact in (
        (value, np.log(values).sum()),
        (by_variance, (1 - 0.1 / values).sum()),
        (by_noise, (1 / values).sum()),
        (curve(-0.05), np.log(values - 0.05).sum()),
        (curve.derivative(1.0), (1 / (values + 1)).sum()),
        (tracefun(K, np.sqrt, rtol=0.02, **KEYWORDS), np.sqrt(values).sum()),
        (logdet(K, method="subspace", rtol=0.01, rng=0), np.log(values).sum()),
        (logdet(K, spectrum=(0.1, None), **KEYWORDS), np.log(values).sum()),
        (logabsdet(K, rtol=0.3, **KEYWORDS), np.log(values).sum()),
    ):
        assert_converged(estimate, exact)
        assert "fast product" in estimate.method


def test_what_the_product_leaves_out_is_in_the_interval(monkeypatch):
    def worst_case(kernel, noise, accuracy, cost):
        error = accuracy * kernel.profile.peak()
        return fast_product(kernel, noise + error / kernel.size**0.5, accuracy / 1e3, cost)[
            0
        ], error

    monkeypatch.setattr("operator_adapters._kernels.fast_product", worst_case)
    K = KernelOperator(np.arange(4000.0), "rbf", lengthscale=0.01, variance=1e-3, noise=0.1)
    value, slopes = logdet_and_grad(K, K.derivatives(), atol=10, **KEYWORDS)
    assert abs(value - 4000 * np.log(0.101)) > 0.1
    assert_holds(value, 4000 * np.log(0.101), times=1)
    for slope in slopes[1:]:
        assert_holds(slope, 4000 / 0.101, times=1)
    assert_holds(tracefun(K, np.log, atol=10, **KEYWORDS), 4000 * np.log(0.101), times=1)


@pytest.mark.slow
def test_a_value_near_zero_gets_a_finer_product():
    _, values = line()
    scale = np.exp(-np.log(values).mean() + 2 / 3500)
    K = KernelOperator(
        SHAPES["line"](3500), "matern32", lengthscale=0.02, variance=scale, noise=0.1 * scale
    )
    result = logdet(K, rtol=0.2, **VECCHIA)
    assert_converged(result, 2.0)
    assert "fast product" in result.method


@pytest.mark.slow
def test_fixed_probes_stay_smooth():
    def value_at(length):
        K = KernelOperator(SHAPES["line"](5000), "matern32", lengthscale=length, noise=1.0)
        return logdet(K, method=SLQ(probes=4, steps=150), rng=0)

    assert "fast product" in value_at(0.3).method
    wide, narrow = ((value_at(0.3 + h) - value_at(0.3 - h)) / (2 * h) for h in (1e-3, 1e-5))
    assert narrow == pytest.approx(wide, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "method"), [(0.0, "iterative"), (1e-13, "iterative"), (0.1, "exact")]
)
def test_the_direct_product_is_kept(noise, method):
    K = KernelOperator(np.arange(4000.0), "matern12", lengthscale=3.0, noise=noise)
    result = logdet(K, method=method, rng=0)
    assert result.converged and "fast product" not in result.method


@pytest.mark.slow
def test_on_an_executor():
    K, _ = line()
    with ProcessPoolExecutor(2) as executor:
        assert logdet(K, atol=0.02, executor=executor, **VECCHIA) == logdet(K, atol=0.02, **VECCHIA)


def test_the_denoised_factor_on_few_points():
    K = KernelOperator(uniform(1500, 1), "matern32", lengthscale=0.5, noise=0.05)
    result = logdet(K, atol=0.005, **VECCHIA)
    assert "denoised" in result.method
    assert [stage.name for stage in result.report].count("building Vecchia's factor") == 1
    assert_converged(result, np.linalg.slogdet(K.evaluate())[1])


@pytest.mark.parametrize(
    ("kernel", "noise", "copies"), [("matern32", 0.01, 1), ("rbf", 1e-8, 1), ("matern12", 0.1, 3)]
)
def test_landmarks_in_many_dimensions(kernel, noise, copies):
    points = np.tile(uniform(900 // copies, 6), (copies, 1))
    K = KernelOperator(points, kernel, lengthscale=2.0, noise=np.linspace(noise, 2 * noise, 900))
    problem, dense = prepare(K, rtol=0.1, **VECCHIA)._kept.route.problem, K.evaluate()
    spreads = []
    for family in Landmarks, Vecchia:
        inverse = (factor := family(problem).build(Survey())).inverse_factor.evaluate()
        assert factor.logdet == pytest.approx(-2 * np.linalg.slogdet(inverse)[1], abs=1e-6)
        spreads.append(np.linalg.cond(inverse.T @ dense @ inverse))
    assert spreads[0] < spreads[1] / 2


@pytest.mark.slow
def test_landmarks_are_taken_and_renewed():
    K = partial(KernelOperator, uniform(5000, 6), "matern52", lengthscale=2.0)
    p = prepare(K(noise=0.01), atol=3, **VECCHIA)
    for result, noise in (p.logdet, 0.01), (p.update(K(noise=0.02)).logdet, 0.02):
        assert_converged(result, by_cholesky(K(noise=noise)).exact)
        assert "landmarks" in result.method
