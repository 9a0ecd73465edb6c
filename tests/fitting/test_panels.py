"""Gradients from an exact factor, a panel of rows at a time."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from conftest import assert_converged
from operator_adapters import _kernels, memory
from operator_logdet import KernelOperator, prepare


def matern(left, right):
    s = 3**0.5 * cdist(left, right)
    return (1 + s) * np.exp(-s)


@pytest.mark.parametrize("room", [1e9, 1e6], ids=["wide panels", "narrow panels"])
@pytest.mark.parametrize("kernel", ["matern32", matern])
def test_a_likelihood_makes_no_derivative_dense(kernel, room, monkeypatch):
    rng, size = np.random.default_rng(0), 300
    x, y = rng.random((size, 8)), rng.standard_normal(size)
    K = KernelOperator(x, kernel, lengthscale=np.ones(8), noise=0.01)
    p = prepare(K, method="dense", atol=1, rng=0)
    monkeypatch.delattr(_kernels._KernelMatrix, "evaluate")
    monkeypatch.delattr(_kernels.Operator, "evaluate")
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "_left_to_the_process", lambda: room)
    fit = p.log_likelihood(y, [*K.derivatives(), 2 * K])

    decay, A = np.exp(-(3**0.5) * cdist(x, x)), matern(x, x) + 0.01 * np.eye(size)
    by_lengths = [3 * np.subtract.outer(axis, axis) ** 2 * decay for axis in x.T]
    inverse = np.linalg.inv(A)
    w = inverse @ y
    assert fit.value.method == "exact, dense Cholesky"
    assert_converged(fit.value, -(y @ w + np.linalg.slogdet(2 * np.pi * A)[1]) / 2)
    derivatives = [*by_lengths, matern(x, x), np.eye(size), 2 * A]
    for slope, dA in zip(fit.gradient, derivatives, strict=True):
        assert slope == pytest.approx((w @ dA @ w - (inverse * dA).sum()) / 2, rel=1e-7)
