"""PyLops operators through the iterative route, and our adapters in SciPy and PyLops."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from pylops import signalprocessing
from pylops.utils import dottest
from scipy.sparse.linalg import LinearOperator, cg, eigsh

from conftest import assert_converged, truth
from families import opaque, rotated
from operator_logdet import Gram, KernelOperator, Rescaled, as_operator, logabsdet, logdet

N, SHAPE, TAPS = 144, (12, 12), np.array([0.2, 1.0, 0.4])
WEIGHTS = pylops.Diagonal(np.linspace(1, 2, N))
PYLOPS = {
    "Convolve1D": signalprocessing.Convolve1D(N, TAPS, offset=1),
    "Convolve2D": signalprocessing.Convolve2D(SHAPE, np.outer(TAPS, TAPS), offset=(1, 1)),
    "FFT": WEIGHTS @ signalprocessing.FFT(N),
    "FFT2D": WEIGHTS @ signalprocessing.FFT2D(SHAPE),
    "DCT": WEIGHTS @ signalprocessing.DCT(N),
    "FirstDerivative": pylops.FirstDerivative(N),
    "SecondDerivative": pylops.SecondDerivative(SHAPE, axis=0),
    "Laplacian": pylops.Laplacian(SHAPE),
    "Gradient": pylops.Gradient(SHAPE),
    "Restriction": pylops.Restriction(N, np.arange(0, N, 3)) @ pylops.Smoothing1D(5, N),
    "VStack": pylops.VStack([pylops.FirstDerivative(N), WEIGHTS]),
    "HStack": pylops.HStack([pylops.Identity(72), pylops.SecondDerivative(72)]),
    "BlockDiag": pylops.BlockDiag([pylops.FirstDerivative(100), pylops.Smoothing1D(3, 44)]),
    "Kronecker": pylops.Kronecker(pylops.FirstDerivative(12), pylops.Smoothing1D(3, 12)),
    "Roll and Flip": pylops.Roll(N) @ WEIGHTS + 0.5 * pylops.Flip(N),
    "CausalIntegration": pylops.CausalIntegration(N, sampling=0.05),
}


def dense(operator):
    return np.column_stack(
        [operator.matvec(e) for e in np.eye(operator.shape[1], dtype=operator.dtype)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", PYLOPS)
def test_pylops_operators(name):
    op, M = PYLOPS[name], dense(PYLOPS[name])
    identity = pylops.Identity(N, dtype=op.dtype)
    keywords = {"method": "iterative", "atol": 1.0, "rng": 0}
    normal = M.conj().T @ M + 0.5 * np.eye(N)
    stacked = Gram(pylops.VStack([op, 0.5**0.5 * identity], dtype=op.dtype))
    for operator in op.H @ op + 0.5 * identity, stacked:
        result = logdet(operator, **keywords)
        assert_converged(result, truth(normal))
        assert "SLQ" in result.method
    if op.shape[0] == N:
        assert_converged(logabsdet(op + 12 * identity, **keywords), truth(M + 12 * np.eye(N)))


SPD, COMPLEX = rotated(np.geomspace(1, 30, 50)), rotated(np.geomspace(1, 30, 50), complex)
TALL = np.random.default_rng(0).standard_normal((90, 50))
POINTS = np.arange(50.0)
ADAPTERS = {
    "dense": (as_operator(SPD), SPD),
    "sparse": (as_operator(sp.csr_array(SPD)), SPD),
    "complex": (as_operator(COMPLEX), COMPLEX),
    "opaque": (as_operator(opaque(SPD)), SPD),
    "Gram": (Gram(TALL), TALL.T @ TALL),
    "complex sparse Gram": (Gram(sp.csr_array(COMPLEX)), COMPLEX @ COMPLEX),
    "Rescaled": (Rescaled(SPD, 0.25), 4 * SPD),
    "kernel": (KernelOperator(POINTS, "matern12"), np.exp(-abs(POINTS - POINTS[:, None]))),
}


@pytest.mark.parametrize("name", ADAPTERS)
def test_adapters_are_linear_operators(name):
    operator, matrix = ADAPTERS[name]
    assert isinstance(operator, LinearOperator)
    wrapped = pylops.aslinearoperator(operator)
    assert dottest(wrapped, complexflag=3 * (operator.dtype == complex))
    right = np.ones(50)
    assert cg(operator, right, rtol=1e-10)[0] == pytest.approx(
        np.linalg.solve(matrix, right), abs=1e-7
    )
    top = eigsh(operator, 1, v0=right + POINTS, return_eigenvectors=False)
    assert top == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
    block = (TALL[:7] + 1j * TALL[7:14]).T
    assert operator @ block == pytest.approx(matrix @ block)
    assert operator.H @ block.real == pytest.approx(matrix @ block.real)
    assert (operator + 2 * operator) @ right == pytest.approx(3 * matrix @ right)


@pytest.mark.parametrize("name", ADAPTERS)
def test_adapters_inside_pylops_operators(name):
    operator, matrix = ADAPTERS[name]
    eye, identity = np.eye(50), pylops.Identity(50, dtype=operator.dtype)
    wrapped, weights = pylops.aslinearoperator(operator), np.linspace(1, 2, 50)
    for combined, expected in (
        (identity + operator, eye + matrix),
        (identity + wrapped.H, eye + matrix),
        (
            pylops.Diagonal(weights, dtype=operator.dtype) @ wrapped + identity,
            weights[:, None] * matrix + eye,
        ),
        (wrapped**2 + 2 * identity, matrix @ matrix + 2 * eye),
    ):
        assert logabsdet(combined) == pytest.approx(truth(expected))
    assert logdet(identity + operator) == pytest.approx(truth(eye + matrix))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, opaque])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_adjoints_of_rectangles(form, unit):
    operator, left = as_operator(form(unit * TALL)), np.arange(90.0)
    assert operator.H @ left == pytest.approx(np.conj(unit) * TALL.T @ left)
    assert operator.T @ left == pytest.approx(unit * TALL.T @ left)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 4, 8, 16])
def test_products_with_a_dense_matrix_too_large_for_the_cache(columns):
    rng = np.random.default_rng(0)
    matrix, block = rng.standard_normal((515, 2101)), rng.standard_normal((2101, columns))
    operator = as_operator(matrix)
    assert operator @ block == pytest.approx(matrix @ block)
    assert operator.H @ block[:515] == pytest.approx(matrix.T @ block[:515])
