"""Derivatives from two nearby trees, against central differences of their dense matrices."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator as op

from families import grid, opaque
from operator_adapters import convert, difference
from operator_logdet import Hadamard, Inverse, KernelOperator
from point_sets import uniform

X, Z = uniform(36), sp.random_array((36, 5), density=0.4, rng=0)


def kernel(t, name="matern32", points=X, **more):
    return KernelOperator(
        points, name, **{"lengthscale": t, "variance": t * t, "noise": 1 / t} | more
    )


def scaled(t):
    return (D := sp.diags_array(np.linspace(1, 2, 36) ** t)) @ kernel(t) @ D


#: Each model of one parameter, and whether its derivative's entries can be read.
MODELS = {
    "kernel": (kernel, True),
    "two lengths": (lambda t: kernel(t, "rbf", lengthscale=[t, 2 / t]), True),
    "smoothness": (lambda t: kernel(0.3, "matern", nu=1.5 * t), True),
    "callable": (lambda t: kernel(t, gaussian), True),
    "warped": (lambda t: kernel(0.3, points=X**t), True),
    "sum": (lambda t: t * kernel(0.3) + kernel(t, "matern12") + sp.eye_array(36), True),
    "scaled": (scaled, True),
    "hadamard": (lambda t: Hadamard(kernel(t), kernel(2 * t, points=X[:, 0])), True),
    "effects": (lambda t: op(Z) @ op(sp.diags_array(np.arange(5.0) ** t)) @ op(Z).T, False),
    "inverse": (lambda t: Z.T @ Inverse(grid(6) + t * t * sp.eye_array(36)) @ Z, False),
    "kronecker": (lambda t: pylops.Kronecker(*[pylops.MatrixMult(np.eye(3) + t)] * 2), False),
    "sparse": (lambda t: t * t * grid(6), True),
    "dense": (lambda t: np.exp(-t * X @ X.T), True),
    "closure": (lambda t: opaque(grid(6) * t**3), False),
    "constant": (lambda t: kernel(0.3), True),
}


def gaussian(left, right):
    return np.exp(-((left[:, None] - right) ** 2).sum(axis=2))


@pytest.mark.parametrize("at", [1.0, 0.7])
@pytest.mark.parametrize("name", MODELS)
def test_a_derivative(name, at):
    model, is_readable = MODELS[name]
    old, new, lower, upper = (convert(model(at + step)).tree() for step in (0, 1e-6, -1e-4, 1e-4))
    exact, change = (upper.evaluate() - lower.evaluate()) / 2e-4, difference(new, old, 1e-6)
    tolerance = 1e-5 * abs(exact).max()
    assert abs(change @ np.eye(len(exact)) / 1e-6 - exact).max() <= tolerance
    if is_readable:
        lower = np.tril(change.submatrices(np.arange(len(exact))[None])[0])
        assert abs(lower / 1e-6 - np.tril(exact)).max() <= tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lengthscale", "nu"])
def test_a_kernels_derivative_keeps_its_fast_product(name):
    x, fixed = uniform(20_000), {"lengthscale": 0.1, "nu": 1.2}
    old, new, lower, upper = (
        KernelOperator(x, "matern", **fixed | {name: fixed[name] + step})
        for step in (0, 1e-7, -1e-5, 1e-5)
    )
    vector = np.random.default_rng(0).standard_normal(len(x))
    exact = (upper @ vector - lower @ vector) / 2e-5
    fast = difference(new, old, 1e-6).approximated(1e-3)
    assert abs(fast @ vector / 1e-7 - exact).max() < 1e-5 * abs(exact).max()
