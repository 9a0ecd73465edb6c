"""Products of sparse matrices are counted before they are formed."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import workloads
from conftest import assert_converged
from operator_logdet import Gram, as_operator, logdet


def indicators(groups):
    return sp.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))


def entries(operator, **keywords):
    return as_operator(operator).assembly().entries(**keywords)


def test_a_product_that_fills_in_is_not_formed():
    Z = indicators(np.arange(100_000) % 4)
    assert entries(aslinearoperator(Z) @ aslinearoperator(Z.T)) is None
    assert entries(Gram(Z.T)) is None
    assert entries(Gram(Z)).toarray() == pytest.approx(25_000 * np.eye(4))


def test_fill_in_is_found_where_the_estimate_misses_it():
    """One group holds half of the rows, which the counts of ``Z @ W`` do not foresee."""
    Z = aslinearoperator(indicators(np.maximum(np.arange(200_000) - 100_000, 0)))
    product = Z @ aslinearoperator(sp.eye_array(100_000)) @ Z.T
    assert as_operator(product).assembly().work < 1e7
    assert entries(product) is None


def test_many_operations_for_few_entries_are_no_fill_in():
    J = sp.csr_array(np.random.default_rng(0).standard_normal((1000, 100)))
    assert entries(Gram(J)).toarray() == pytest.approx(J.toarray().T @ J.toarray())


def test_a_factorization_that_is_demanded_may_fill_in():
    Z = aslinearoperator(indicators(np.arange(30_000) // 150))
    assert entries(Z @ Z.T) is None
    assert entries(Z @ Z.T, may_fill_in=True).nnz == 150 * 30_000


@pytest.mark.slow
def test_a_few_groups_on_a_grid():
    side = 170
    Z = indicators(np.random.default_rng(0).integers(4, size=side**2))
    B = sp.csc_array(workloads.poisson2d(side).operator + sp.eye_array(side**2))
    lu = sp.linalg.splu(B)
    inner = np.eye(4) + Z.T @ lu.solve(Z.toarray())
    exact = np.log(abs(lu.U.diagonal())).sum() + np.linalg.slogdet(inner)[1]
    assert exact == pytest.approx(43633.96, abs=0.01)
    A = aslinearoperator(Z) @ aslinearoperator(Z).T + aslinearoperator(B)
    assert_converged(logdet(A, atol=10, rng=0), exact)
