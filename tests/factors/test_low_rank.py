"""A low rank that products exhaust."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as op

import convolutions
from conftest import assert_converged, assert_holds, slow_but, truth
from operator_logdet import ConvergenceWarning, logdet, prepare

SIZE = 3000


def shifted_low_rank(diagonal, U):
    """Return ``diag(diagonal) + U @ U.H`` behind one closure, and its log-determinant."""
    inner = np.eye(U.shape[1]) + U.conj().T @ (U / diagonal[:, None])
    whole = op(sp.diags_array(diagonal)) + op(U) @ op(U).H
    closure = LinearOperator(whole.shape, whole.matvec, whole.matvec, whole.matmat, whole.dtype)
    return closure, np.log(diagonal).sum() + truth(inner)


def columns(rank, least=1.0, dtype=float):
    noise = np.random.default_rng(rank).standard_normal((SIZE, 2 * rank)).view(dtype)
    return noise[:, :rank] * np.geomspace(1, least, rank)


@pytest.mark.parametrize("rank", slow_but([5], [5, 50, 200]))
@pytest.mark.parametrize("atol", [None, 1.0, 1e-4])
@pytest.mark.parametrize(("least", "dtype"), [(1.0, float), (1e-3, float), (0.1, complex)])
def test_an_exhausted_rank_is_exact(rank, atol, least, dtype):
    A, exact = shifted_low_rank(np.full(SIZE, 0.9), columns(rank, least, dtype))
    result = logdet(A, method="iterative", atol=atol, rng=0)
    assert_converged(result, exact)
    assert result.error < 1e-7
    # At a tight tolerance the policy first looks whether a hierarchical factor would be quicker.
    look = sum(stage.matvecs for stage in result.report if "far field" in stage.name)
    assert result.matvecs - look < rank + 150 and look < 50


@pytest.mark.parametrize("size", [1e-10, 1e-7, 1e-4, 1e-2])
@pytest.mark.parametrize("count", [1, 300, SIZE])
def test_a_small_term_that_the_basis_lacks_shows_in_the_interval(size, count):
    diagonal = np.ones(SIZE)
    diagonal[:count] += size * np.random.default_rng(1).random(count)
    A, exact = shifted_low_rank(diagonal, columns(5))
    result = logdet(A, preconditioner="low_rank", atol=0.1, rng=0)
    assert_converged(result, exact)


def test_an_exhausted_rank_serves_solves_gradients_and_updates():
    U, ones = columns(5), np.ones(SIZE)
    A, exact = shifted_low_rank(ones, U)
    p = prepare(A, preconditioner="low_rank", atol=0.1, rng=0)
    assert_converged(p.logdet, exact)
    assert A @ p.solve(ones) == pytest.approx(ones)
    trace = SIZE - 5 + np.trace(np.linalg.inv(np.eye(5) + U.T @ U))
    assert_holds(p.gradient([sp.eye_array(SIZE)])[0], trace)
    for diagonal, other in (2 * ones, U), (ones, U + 0.1 * columns(6)[:, :5]):
        A, exact = shifted_low_rank(diagonal, other)
        assert_converged(p.update(A).logdet, exact)


def test_a_basis_that_the_budget_no_longer_covers_stops_growing():
    """With no rank left to choose from, it once doubled until it spanned the whole space."""
    A = convolutions.with_defects(32)
    with pytest.warns(ConvergenceWarning):
        result = logdet(A, preconditioner="transform", atol=1.0, rng=0, max_matvecs=1500)
    assert_holds(result, truth(A @ np.eye(1024)))
