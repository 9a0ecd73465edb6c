"""The edges of the exact route: singular patterns, SuperLU's limits, answers of zero, advice."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from conftest import METHODS, assert_converged, assert_holds, assert_holds_if_bounded
from families import opaque, rotated, unitary
from operator_logdet import (
    ConvergenceWarning,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    tracefun,
)
from operator_logdet._factors.direct import superlu


def differences(n):
    """A unit triangular matrix."""
    return np.eye(n) - np.eye(n, k=-1)


def single_precision(matrix):
    matrix = matrix.astype(np.float32)
    products = (lambda x, side=side: side @ x.astype(np.float32) for side in (matrix, matrix.T))
    return LinearOperator(matrix.shape, *products, dtype=np.float32)


def crowded(seed, n=200):
    """No row or column is empty, but three rows have entries in only two columns between them."""
    rng = np.random.default_rng(seed)
    rows = np.r_[np.arange(3, n), rng.integers(3, n, 2 * n), 0, 0, 1, 1, 2, 2]
    columns = np.r_[rng.integers(n, size=2 * n - 3), np.arange(n), 5, 9, 5, 9, 5, 9]
    return sp.csr_array((rng.standard_normal(len(rows)), (rows, columns)), (n, n))


@pytest.mark.parametrize("method", METHODS)
def test_a_structurally_singular_matrix(method, capfd):
    for seed in range(40):
        result = logabsdet(crowded(seed), method=method, rng=0)
        assert result == -np.inf and result.converged
    assert capfd.readouterr() == ("", "")  # BLAS complains if SuperLU has lost its way


def test_stored_zeros_do_not_hide_a_singular_pattern():
    matrix = crowded(0) + 1e9 * sp.eye_array(200)
    matrix.data[matrix.data > 1e8] = 0.0
    stored = matrix.nnz
    assert logabsdet(matrix, method="slq", rng=0) == -np.inf
    assert matrix.nnz == stored


def test_a_zero_diagonal_is_not_a_singular_pattern():
    cycle = sp.csr_array(np.roll(2 * np.eye(200), 1, axis=0))
    assert_converged(logabsdet(cycle, method="exact"), 200 * np.log(2))


@pytest.mark.parametrize("itemsize", [8, 16])
def test_superlu_can_count_its_workspace(itemsize):
    for size in np.geomspace(101, superlu._MOST_ROWS, 500).astype(int).tolist():
        panel = superlu._panel_width(size, itemsize)
        assert panel >= 1
        # The two allocations of SuperLU's LUWorkInit.
        assert 4 * (2 * panel + 7) * size < 2**31 and itemsize * (panel + 1) * size < 2**31


def test_a_narrow_panel_gives_the_same_value(grid, monkeypatch):
    panels = []

    def spy(*arguments, **keywords):
        panels.append(keywords["panel_size"])
        return splu(*arguments, **keywords)

    monkeypatch.setattr(superlu, "splu", spy)
    monkeypatch.setattr(superlu, "_PANEL_BYTES", 3 * 8 * 900)
    assert_converged(logdet(grid[0], method="superlu"), grid[1])
    assert panels == [3]


def test_more_rows_than_superlu_can_count(grid, monkeypatch):
    monkeypatch.setattr(superlu, "_MOST_ROWS", 500)
    result = logdet(grid[0], method="exact")
    assert_converged(result, grid[1])
    assert "dense" in result.method


TOLERANCES = [{}, {"rtol": 1e-12}, {"rtol": 1e-6, "atol": 0}]


@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize(
    "build",
    [
        lambda: differences(1000)[::-1],
        lambda: sp.csr_array(differences(1000)[::-1]),
        lambda: opaque(differences(300)),
        lambda: sp.diags_array(2.0 ** np.arange(-900, 901)),
        lambda: 1024 * aslinearoperator(differences(300)[::-1] / 1024),
        lambda: aslinearoperator(8 * differences(300)[::-1]) @ opaque(differences(300) / 8),
        lambda: pylops.Kronecker(*[pylops.MatrixMult(differences(200)[::-1])] * 2),
        lambda: single_precision(unitary(100)),
    ],
)
def test_a_determinant_of_one_is_converged(build, tolerance):
    assert_converged(logabsdet(build(), rng=0, **tolerance), 0.0)


@pytest.mark.parametrize("tolerance", TOLERANCES)
def test_every_estimator_accepts_an_answer_of_zero(tolerance):
    matrix = differences(300).T @ differences(300)
    assert_converged(logdet(matrix, **tolerance), 0.0)
    value, (slope,) = logdet_and_grad(matrix, [matrix], **tolerance)
    assert_converged(value, 0.0)
    assert_converged(slope, 300)
    curve = logdet_shifted(matrix, (0, 1), **tolerance)
    assert curve.converged
    assert_converged(curve(0), 0.0)
    assert_converged(tracefun(matrix, np.log, **tolerance), 0.0)
    path = np.eye(50, k=1) + np.eye(50, k=-1)  # no walk of odd length returns
    assert_converged(tracefun(path, lambda x: 1e12 * x**3, **tolerance), 0.0)


def wilkinson(n):
    """Well conditioned, yet partial pivoting doubles its last column at every step."""
    matrix = np.eye(n) - np.tri(n, k=-1)
    matrix[:, -1] = 1.0
    return np.asfortranarray(matrix)


MILD = rotated(np.geomspace(0.5, 2, 40))
SEVERE = rotated(np.geomspace(1e-6, 1e6, 40))


@pytest.mark.parametrize(
    ("call", "exact", "words"),
    [
        (lambda: logdet(2 * MILD, rtol=1e-17), 40 * np.log(2), "finer than double"),
        (lambda: logdet(MILD, atol=1e-20), 0.0, "finer than double"),
        (lambda: logdet((1 + 1e-10) * MILD, rtol=1e-8), 4e-9, "finer than double.*atol"),
        (lambda: logdet(single_precision(2 * MILD), rtol=1e-9), 40 * np.log(2), "single"),
        (lambda: logabsdet(wilkinson(60)), 59 * np.log(2), "pivots grew"),
        (lambda: tracefun(np.ones((2, 2)), lambda x: x >= 2), 1.0, "steep.*jump"),
        (lambda: logdet(SEVERE, rtol=1e-6), 0.0, "is so ill-conditioned"),
    ],
)
def test_advice_names_the_cause(call, exact, words):
    with pytest.warns(ConvergenceWarning, match=words):
        result = call()
    assert_holds_if_bounded(result, exact, times=1)
    assert np.isfinite(result.error) or words == "pivots grew"


def test_advice_for_a_sum_comes_from_the_part_at_fault(grid):
    parts = [pylops.MatrixMult(grid[0]), pylops.Diagonal(np.full(5, 2.0))]
    with pytest.warns(ConvergenceWarning, match="max_matvecs"):
        result = logdet(
            pylops.BlockDiag(parts), method="iterative", rtol=1e-4, max_matvecs=300, rng=0
        )
    assert_holds(result, grid[1] + 5 * np.log(2))
