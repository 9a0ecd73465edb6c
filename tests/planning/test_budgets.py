"""A search for a better route may not cost much more than the route in hand."""

import signal
import threading

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

import families
import workloads
from conftest import assert_converged, assert_holds, truth
from families import chain, rotated
from operator_adapters import interruptibly
from operator_logdet import (
    Gram,
    NotPositiveDefiniteError,
    as_operator,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    tracefun,
)
from operator_logdet._core import costs
from operator_logdet._factors import low_rank
from operator_logdet._problem.graph import graph_width
from operator_logdet._sampling.traces import Traces


def test_the_width_of_a_graph():
    assert graph_width(workloads.poisson2d(100).operator) in range(90, 101)
    leaves = np.arange(1, 5000)
    tree = sp.csr_array((np.ones(4999), (leaves, leaves // 40)), (5000, 5000))
    assert graph_width(sp.csr_array(tree + tree.T + sp.eye_array(5000))) == 0


def test_the_progress_bar_names_the_stages(capsys):
    logdet(workloads.poisson2d(120).operator, rtol=1e-9, progress=True, rng=0)
    shown = capsys.readouterr().err
    assert "ordering" in shown and "factorizing" in shown


def test_foreign_code_does_not_deafen_ctrl_c():
    release = threading.Event()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    def stall():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(60)

    with pytest.raises(KeyboardInterrupt):
        interruptibly(stall)
    release.set()
    signal.signal(signal.SIGINT, previous)


@pytest.mark.slow
def test_a_slowly_decaying_spectrum_gets_no_great_basis(monkeypatch):
    ranks, grow = [], low_rank._KrylovBasis.grow
    monkeypatch.setattr(low_rank._KrylovBasis, "grow", lambda *a: ranks.append(a[1]) or grow(*a))
    rng, n = np.random.default_rng(0), 6000
    levels = np.r_[np.minimum(rng.zipf(1.3, n), 1000) - 1, 1000 + rng.integers(200, size=n)]
    Z = sp.csr_array((np.ones(2 * n), (np.tile(np.arange(n), 2), levels)))
    A = LinearOperator((n, n), *[lambda x: x + Z @ (Z.T @ x)] * 3, dtype=float)
    assert_converged(logdet(A, rtol=5e-3, rng=0), truth(Z.T @ Z + sp.eye_array(Z.shape[1])))
    assert ranks and max(ranks) <= 128


@pytest.mark.slow
@pytest.mark.parametrize("is_repeated", [False, True])
def test_nested_parts_do_not_multiply_the_work(is_repeated, probes_alone):
    T, eigenvalues = workloads.tridiagonal(10_000, -1.0, 3.0, -1.0)
    T, exact = T.tocsr(), np.log(eigenvalues).sum()
    parts = [pylops.FunctionOperator(T.dot, T.dot, 10_000) for _ in range(10)]
    parts = parts[:1] * 10 if is_repeated else parts
    alone = logabsdet(parts[0], rtol=3e-3, rng=0).matvecs
    product = logabsdet(parts[0] @ parts[1] @ parts[2] @ parts[3], rtol=3e-3, rng=0)
    assert_converged(product, 4 * exact)
    assert product.matvecs < 12 * alone
    blocks = logdet(pylops.BlockDiag(parts), rtol=3e-3, rng=0)
    assert_converged(blocks, 10 * exact)
    assert blocks.matvecs < alone


def test_gram_of_sparse_entries_is_assembled():
    D = sp.eye_array(12_001, 12_000) - sp.eye_array(12_001, 12_000, k=-1)
    result = logdet(Gram(D))
    assert result.method == "exact, banded Cholesky"
    assert_converged(result, np.log(12_001))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, np.exp(0.3j)])
def test_banded_matrices(unit):
    rng, n = np.random.default_rng(0), 2000
    A = sp.diags_array(
        [unit * rng.normal(size=n - abs(k)) for k in range(-2, 4)], offsets=range(-2, 4)
    )
    A = sp.csr_array(A + 3 * sp.eye_array(n))
    general = logabsdet(A)
    assert general.method == "exact, banded LU"
    assert_converged(general, truth(A))
    scales = sp.diags_array(10 ** rng.uniform(-5, 5, n))
    B = sp.csr_array(scales @ (A.conj().T @ A + sp.eye_array(n)) @ scales)
    value, (slope,) = logdet_and_grad(B, [B], method="exact")
    assert value.method == "exact, banded Cholesky"
    assert_converged(value, truth(B))
    assert_converged(slope, n)
    with pytest.raises(NotPositiveDefiniteError):
        logdet(chain(n, 1.99))


def test_a_long_tridiagonal_matrix_is_factorized():
    A, eigenvalues = workloads.tridiagonal(10**6, -1.0, 2.1, -1.0)
    assert logdet(A) == pytest.approx(np.log(eigenvalues).sum(), rel=1e-12)


def test_exact_traces_are_priced_with_their_hubs():
    traces = Traces(as_operator(A := sp.csr_array(families.hubs(20_000))))
    reading = 4 + np.diff(A.indptr)  # Two hops read each row, and then those of its neighbours.
    work = reading.sum() + ((A != 0) @ reading).sum()
    price = next(price for degree, price in traces.prices() if degree == 4)
    assert price / costs.WALK_ENTRY == pytest.approx(work, rel=0.3)


def test_tracefun_takes_out_dominant_eigenvalues():
    laplacian = families.hubs(20_000) - sp.eye_array(20_000)
    adjacency = sp.csr_array(sp.diags_array(laplacian.diagonal()) - laplacian)
    result = tracefun(families.opaque(adjacency), np.exp, rng=0)
    assert "subspace" in result.method and result.matvecs < 5000
    assert_converged(result, np.exp(eigsh(adjacency, 3, which="LA")[0]).sum())


@pytest.mark.parametrize("method", ["auto", "iterative", "exact"])
def test_a_shifted_kronecker_product(method):
    spectra = np.geomspace(0.01, 5, 120), np.geomspace(0.1, 2, 90)
    product = pylops.Kronecker(*(pylops.MatrixMult(rotated(values)) for values in spectra))
    A, values = 2 * product + 0.1 * pylops.Identity(10_800), 2 * np.outer(*spectra) + 0.1
    for result, terms in (
        (logdet(A, method=method), np.log(values)),
        (logabsdet(A - pylops.Identity(10_800), method=method), np.log(abs(values - 1))),
        (tracefun(A, np.sqrt, method=method), np.sqrt(values)),
        (logdet_shifted(A, (0, 1), method=method)(0.5), np.log(values + 0.5)),
    ):
        assert result.matvecs < min(map(len, spectra)) and result.error < 1e-4
        assert_converged(result, terms.sum())


def test_kronecker_factors_that_are_not_hermitian_take_the_general_route():
    left, right = np.triu(np.ones((4, 4))), rotated(np.arange(1.0, 6))
    A = pylops.Kronecker(pylops.MatrixMult(left), pylops.MatrixMult(right)) + pylops.Identity(20)
    assert_converged(logabsdet(A), truth(np.kron(left, right) + np.eye(20)))


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("spare", [5, 40, 150])
def test_an_exact_route_that_the_pilot_has_left_no_budget_for(spare):
    A, eigenvalues = workloads.tridiagonal(2500, -1.0, 2.01, -1.0)
    result = logdet(families.opaque(A.tocsr()), rtol=1e-9, max_matvecs=2500 + spare, rng=0)
    assert result.matvecs <= 2500 + spare
    assert_holds(result, np.log(eigenvalues).sum())


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
def test_a_short_budget_does_not_buy_long_exact_traces():
    leaves = sp.csr_array(
        (np.ones(19_999), (np.zeros(19_999, int), np.arange(1, 20_000))), (20_000,) * 2
    )
    A = sp.csgraph.laplacian(leaves + leaves.T) + chain(20_000, 2.05)
    result = logdet(A, method="iterative", preconditioner=None, rtol=1e-7, max_matvecs=600, rng=0)
    assert "degree 4" not in result.method and np.isfinite(result.error)
