"""Zero diagonals: the matching, and what rests on it."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from conftest import assert_converged, slow_but
from operator_logdet import logabsdet, slogdet
from operator_logdet._problem import greatest_matching


def convection(m):
    """A grid's matrix, and its log-determinant in closed form."""
    line = sp.diags_array([-1.3, 2.1, -0.7], offsets=[-1, 0, 1], shape=(m, m))
    modes = 2.1 - 2 * np.sqrt(1.3 * 0.7) * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
    return sp.csr_array(sp.kronsum(line, line)), np.log(np.add.outer(modes, modes)).sum()


def assert_is_matching(matrix, column_of, row_of):
    rows = np.flatnonzero(column_of >= 0)
    assert (row_of[column_of[rows]] == rows).all() and (row_of >= 0).sum() == len(rows)
    assert not len(rows) or matrix[rows, column_of[rows]].all()


def test_the_matching_has_the_rank_of_generic_values():
    rng = np.random.default_rng(0)
    for _ in range(200):
        shape = tuple(rng.integers(1, 40, 2))
        matrix = sp.random_array(shape, density=rng.uniform(0.02, 0.15), rng=rng, format="csr")
        matrix.data[rng.random(matrix.nnz) < 0.1] = 0  # stored zeros are no entries
        column_of, row_of = greatest_matching(matrix)
        assert_is_matching(matrix, column_of, row_of)
        assert (column_of >= 0).sum() == np.linalg.matrix_rank(matrix.toarray())


@pytest.mark.parametrize("side", slow_but([150], [150, 500]))
def test_a_shuffled_grid_whose_values_give_no_hint(side):
    rng, size = np.random.default_rng(0), side**2
    matrix = convection(side)[0][rng.permutation(size)][:, rng.permutation(size)]
    matrix.data = rng.uniform(1, 2, matrix.nnz)
    column_of, row_of = greatest_matching(matrix)
    assert_is_matching(matrix, column_of, row_of)
    assert column_of.min() == 0


def test_the_sign_of_a_grid_with_shuffled_rows():
    (matrix, exact), order = convection(110), np.random.default_rng(0).permutation(12_100)
    sign, value = slogdet(matrix[order])
    assert exact == pytest.approx(15612.722983, abs=1e-6)
    assert_converged(value, exact)
    inversions = sum((order[:place] > entry).sum() for place, entry in enumerate(order))
    assert sign == (-1) ** inversions


def test_an_incomplete_factor_of_a_grid_with_shuffled_rows():
    matrix, exact = convection(110)
    shuffled = matrix[np.random.default_rng(0).permutation(12_100)]
    assert_converged(logabsdet(shuffled, method="iterative", atol=5, rng=0), exact)


@pytest.mark.parametrize(("rows", "density"), [(31, 1.0), (310, 0.02), (3100, 0.002)])
def test_a_composite_is_singular_by_its_pattern_as_its_entries_are(rows, density):
    columns = rows * 30 // 31
    B = sp.random_array((rows, columns), density=density, rng=np.random.default_rng(0))
    B = B + sp.eye_array(rows, columns) + sp.eye_array(rows, columns, k=columns - rows)
    S = sp.block_array([[sp.eye_array(columns), B.T], [B, None]], format="csr")
    assert slogdet(S) == (0, -np.inf)
    assert slogdet(aslinearoperator(S) + aslinearoperator(S)) == (0, -np.inf)
