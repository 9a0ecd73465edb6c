"""The fused steps on sparse matrices, against SciPy's products and a plain recurrence."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import workloads
from conftest import assert_holds
from families import opaque, shuffled
from operator_adapters import use_workers
from operator_logdet import SLQ, as_operator, logdet, logdet_and_grad
from operator_logdet._krylov import Lanczos

SIDE = 230


@cache
def matrix(kind):
    """Each is large enough to be reordered, and all have the same eigenvalues."""
    A = workloads.poisson2d(SIDE).operator + 0.05 * sp.eye_array(SIDE**2)
    if "complex" in kind:
        phases = sp.diags_array(np.exp(1j * np.random.default_rng(0).uniform(0, 7, SIDE**2)))
        A = phases @ A @ phases.conj()
    return shuffled(sp.csr_array(A)) if "shuffled" in kind else sp.csr_array(A)


def eigenvalues():
    line = workloads.tridiagonal(SIDE, -1.0, 2.0, -1.0)[1]
    return np.add.outer(line, line) + 0.05


def plain_lanczos(A, start, steps):
    current, previous, beta, rows = start / np.linalg.norm(start, axis=0), 0.0, 0.0, []
    for _ in range(steps):
        image = A @ current - beta * previous
        alpha = (current.conj() * image).sum(axis=0).real
        image -= alpha * current
        beta = np.linalg.norm(image, axis=0)
        current, previous = image / beta, current
        rows.append((alpha, beta))
    return np.swapaxes(rows, 0, 1)


@pytest.mark.parametrize("width", [1, 3, 16])
def test_complex_products(width):
    rng = np.random.default_rng(0)
    A = sp.csr_array(rng.normal(size=(70, 50, 2)) @ [1, 1j] * (rng.random((70, 50)) < 0.1))
    x, y = (rng.normal(size=(rows, width, 2)) @ [1, 1j] for rows in (50, 70))
    np.testing.assert_allclose(as_operator(A) @ x, A @ x, atol=1e-13)
    np.testing.assert_allclose(as_operator(A).H @ y, A.conj().T @ y, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["real", "complex", "shuffled"])
@pytest.mark.parametrize("unit", [1.0, 1e-200, 1e200])
def test_the_recurrence_on_any_number_of_threads(kind, unit):
    A = matrix(kind)
    start = np.random.default_rng(0).normal(size=(SIDE**2, 16)).astype(A.dtype)
    operator, runs = as_operator(unit * A), []
    for workers in 1, 3:
        with use_workers(workers):
            block = Lanczos(operator, start.copy()).advance(6)
        runs.append([block.alpha / unit, block.beta / unit])
    np.testing.assert_array_equal(*runs)
    np.testing.assert_allclose(runs[0], plain_lanczos(A, start, 6), rtol=1e-12)


def test_a_recurrence_that_ends_early():
    pairs = sp.kron(sp.eye_array(20_000), [[2, 1, 0], [1, 2, 1], [0, 1, 2]], "csr")
    short, long = (logdet(pairs, method=SLQ(probes=16, steps=m), rng=0) for m in (3, 40))
    assert long == pytest.approx(short, rel=1e-12)
    assert_holds(long, 20_000 * np.log(4))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shuffled", "complex, shuffled"])
def test_reordering_changes_no_result(kind):
    A, weights = matrix(kind), sp.diags_array(np.linspace(0, 1, SIDE**2))
    assert as_operator(A).reordered()
    stored, hidden = (
        logdet_and_grad(each, [weights], method=SLQ(probes=16, steps=20), rng=0)
        for each in (A, opaque(A))
    )
    assert stored[0] == pytest.approx(hidden[0], rel=1e-11)
    assert stored[1] == pytest.approx(hidden[1], rel=1e-11)


@pytest.mark.slow
def test_the_interval_holds_over_many_seeds():
    operator, exact = as_operator(matrix("shuffled")), np.log(eigenvalues()).sum()
    runs = [logdet(operator, method=SLQ(probes=16, steps=30), rng=seed) for seed in range(60)]
    assert sum(abs(run - exact) <= run.error for run in runs) >= 55
    assert all(abs(run - exact) <= 2 * run.error for run in runs)


def test_a_graph_without_separators_keeps_its_order():
    rng, n = np.random.default_rng(0), 60_000
    edges = sp.csr_array((np.ones(4 * n), rng.integers(n, size=(2, 4 * n))), (n, n))
    operator = as_operator(edges + edges.T + 30 * sp.eye_array(n))
    assert not operator.reordered()
