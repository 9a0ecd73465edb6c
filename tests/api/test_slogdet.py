"""The determinant's sign, against NumPy."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import operators
import workloads
from conftest import assert_converged, public_matrix, slow_but
from families import grid, opaque
from operator_logdet import ConvergenceWarning, slogdet

SOLVERS = pytest.mark.parametrize("extra", ["", "cholmod", "pardiso"])


def assert_agrees(A, dense=None, method="auto"):
    dense = A if dense is None else dense
    expected = np.linalg.slogdet(dense.toarray() if sp.issparse(dense) else dense)
    sign, value = result = slogdet(A, method=method, rng=0)
    assert_converged(value, expected.logabsdet)
    assert sign == pytest.approx(expected.sign, abs=value.error + 1e-10)
    assert type(sign) is type(expected.sign)
    return result


@pytest.mark.parametrize("dtype", [float, complex])
def test_random_permutations(dtype):
    signs = set()
    for seed in range(6):
        rng = np.random.default_rng(seed)
        phases = (
            np.exp(2j * np.pi * rng.random(400)) if dtype is complex else rng.choice([-1, 1], 400)
        )
        A = sp.csr_array(sp.diags_array(phases * 1.0) @ grid(20))[rng.permutation(400)]
        sign, value = assert_agrees(A[:, rng.permutation(400)], method="superlu")
        assert "sparse LU" in value.method
        signs.add(sign)
    assert len(signs) > 1


@SOLVERS
@pytest.mark.parametrize("name", slow_but(["west0479"], workloads.MATRICES))
def test_the_public_matrices(use_extras, extra, name):
    use_extras(extra)
    assert_agrees(public_matrix(name))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("size", [0, 1, 2, 7, 60])
def test_dense_matrices(size, order):
    for seed in range(5):
        real, imaginary = np.random.default_rng(seed).standard_normal((2, size, size))
        for A in real, real + real.T, -real @ real.T, np.triu(real), real + 1j * imaginary:
            if size < 10 or np.linalg.cond(A) < 1e9:
                assert_agrees(np.array(A, order=order))


def test_a_band_that_needs_row_swaps():
    for seed in range(6):
        diagonals = np.random.default_rng(seed).standard_normal((3, 500)) * [[3], [1], [3]]
        diagonals[2, 1:] = diagonals[0, :-1]
        A = sp.dia_array((diagonals, [-1, 0, 1]), (500, 500))
        assert "banded LU" in assert_agrees(A).logabsdet.method


@pytest.mark.parametrize("name", ["transport", "helmholtz"])
def test_recovered_entries(name):
    stored = operators.OPERATORS[name](45).stored
    for A in stored, -stored:
        assert "recovered" in assert_agrees(opaque(A), A, "superlu").logabsdet.method


def test_structured_operators():
    for seed in range(6):
        a, b = (np.random.default_rng(seed).standard_normal((n, n)) for n in (5, 7))
        left, right = pylops.MatrixMult(a), pylops.MatrixMult(b)
        for A in (
            -2.0 * pylops.Kronecker(left, right),
            pylops.BlockDiag([left, right] * 20 + [left]),
        ):
            assert_agrees(A, A.todense())


def test_singular_matrices():
    assert slogdet([[1, 2], [2, 4]]) == (0, -np.inf)
    assert slogdet(sp.csgraph.laplacian(abs(grid(9))))[0] == 0
    rng = np.random.default_rng(0)
    with pytest.warns(ConvergenceWarning, match="lost the sign"):
        sign, value = slogdet(rng.standard_normal((30, 29)) @ rng.standard_normal((29, 30)))
    assert np.isnan(sign) and not value.converged


def test_an_operator_beyond_any_factorization():
    def product(x):
        return x + np.fft.ifft(np.fft.fft(x) * np.cos(np.arange(len(x)) ** 2.0))

    for size, keywords in (2**19, {}), (3000, {"max_matvecs": 500}), (3000, {"max_matvecs": 2}):
        with pytest.raises(ValueError, match=r"none is within reach.*logabsdet"):
            slogdet(LinearOperator((size, size), product, product, dtype=complex), **keywords)


def test_the_result_pickles():
    result = pickle.loads(pickle.dumps(slogdet([[0, 2], [2, 0]])))
    assert result.sign == -1 and result.logabsdet.converged


def test_it_takes_the_shared_keywords():
    A, seen = np.array([[1.0, 2.0], [3.0, 4.0]]), []
    keywords = {"rtol": 1e-9, "confidence": 0.99, "spectrum": (0.3, 6), "callback": seen.append}
    sign, value = slogdet(A, atol=1, method="exact", preconditioner=None, **keywords)
    assert (sign, value, seen) == (-1, pytest.approx(np.log(2)), [value])
    assert slogdet([[1, 2], [2, 1]], spectrum=(0.9, 3.1)) == (-1, pytest.approx(np.log(3)))
    with pytest.raises(ValueError, match="needs a factorization"):
        slogdet(A, method="iterative")
