"""The edges of the exact route: singular patterns, SuperLU's limits, answers of zero, advice."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from conftest import METHODS, assert_converged
from operator_logdet import (
    _exact,
    logabsdet,
    logdet,
)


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
    for size in np.geomspace(101, _exact._MOST_ROWS, 500).astype(int).tolist():
        panel = _exact._panel_width(size, itemsize)
        assert panel >= 1
        # The two allocations of SuperLU's LUWorkInit.
        assert 4 * (2 * panel + 7) * size < 2**31 and itemsize * (panel + 1) * size < 2**31


def test_a_narrow_panel_gives_the_same_value(grid, monkeypatch):
    panels = []

    def spy(*arguments, **keywords):
        panels.append(keywords["panel_size"])
        return splu(*arguments, **keywords)

    monkeypatch.setattr(_exact, "splu", spy)
    monkeypatch.setattr(_exact, "_PANEL_BYTES", 3 * 8 * 900)
    assert_converged(logdet(grid[0], method="exact"), grid[1])
    assert panels == [3]


def test_more_rows_than_superlu_can_count(grid, monkeypatch):
    monkeypatch.setattr(_exact, "_MOST_ROWS", 500)
    result = logdet(grid[0], method="exact")
    assert_converged(result, grid[1])
    assert "dense" in result.method
