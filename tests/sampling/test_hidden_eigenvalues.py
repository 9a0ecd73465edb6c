"""A few eigenvalues that probes can miss, in matrices large enough for a pilot of four."""

from functools import partial

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.special import entr

import families
import workloads
from calibration import determinant, other_trials, score
from conftest import assert_converged, assert_holds
from families import beside_chain, chain, clique, opaque
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
    Gram,
    KernelOperator,
    NotPositiveDefiniteError,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    tracefun,
)
from operator_logdet._sampling.samples import Tracker
from operator_logdet._sampling.schemes import SIGNS
from operator_logdet._sampling.strategy import Strategy

N = 50_010


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keywords", "seeds"),
    [
        ("stiff pair, n = 50,001 (size of the pilot)", {"rtol": 4e-3}, 60),
        ("stiff pair, n = 60,000, stored", {"rtol": 2e-4}, 60),
        ("slope, two islands, n = 60,000", {"rtol": 1e-2}, 60),
        ("count beside the bulk, n = 60,000", {"atol": 2.0}, 10),
        ("hinge beside the bulk, n = 60,000", {"atol": 0.4}, 10),
        ("exp of a stiff pair, n = 60,000", {"rtol": 0.5}, 10),
        ("stiff triangle on a diagonal", {"atol": 2.0}, 300),
    ],
)
def test_intervals_hold(name, keywords, seeds):
    trial = other_trials()[name]() if name in other_trials() else partial(determinant, name)
    result = score(trial, range(seeds), method="iterative", **keywords)
    assert result.coverage >= 0.88 and result.gross == 0 and result.converged[0] == seeds, result


@pytest.mark.slow
@pytest.mark.parametrize("form", [sp.csr_array, opaque])
def test_a_refuted_fit_is_made_anew(monkeypatch, form, probes_alone):
    """Four sign probes all miss the pair once in 16 runs. Later probes or exact traces find it."""
    monkeypatch.setattr(Strategy, "pilot_scheme", lambda self, count: SIGNS)
    A, exact, _ = families.stiff_pair(N, form)
    rtol = 4e-3 if form is opaque else 4e-4
    refits, refit = [], Tracker.refit
    monkeypatch.setattr(
        Tracker, "refit", lambda self: refits.append(len(self.samples.batches)) or refit(self)
    )
    for seed in range(40):
        assert_holds(
            logdet(A, method="iterative", preconditioner=None, rtol=rtol, rng=seed), exact, 2
        )
    assert max(refits) > 1


def test_a_count_of_nothing_is_not_exact_but_converges():
    result = tracefun(chain(N, 3.0), lambda x: x < 0, rng=0)
    assert result == 0 and result.converged and 0 < result.error < 1e-6


@pytest.mark.parametrize("spectrum", [None, (-1.0, 5.0)])
def test_negative_eigenvalues_are_counted(spectrum):
    A, _ = beside_chain(N, 3.0, *[clique(2, -1.0, 1.9)] * 5)
    assert_converged(tracefun(A, lambda x: x < 0, atol=1.5, spectrum=spectrum, rng=0), 5)


@pytest.mark.slow
def test_one_outlier_found_does_not_hide_the_others():
    A, _ = beside_chain(N, 3.0, [[-4.0]], np.diag([0.9, 0.91, 0.92]))
    assert_converged(tracefun(A, lambda x: x < 0.95, atol=1.0, rng=0), 4)


def test_an_eigenvalue_beside_a_pole():
    A, eigenvalues = beside_chain(N, 4.0, [[1 + 1e-7]])
    result = tracefun(A, lambda x: 1 / (x - 1), rtol=0.3, rng=0)
    assert_converged(result, (1 / (eigenvalues - 1)).sum())


@pytest.mark.slow
def test_a_few_fixed_probes_claim_nothing_of_an_unbounded_function():
    A, _ = beside_chain(400, 4.0, clique(2, -0.5, 1 + 1e-6))
    method, identity = SLQ(probes=3, steps=40), sp.eye_array(400)
    for seed in range(16):
        for result in (
            tracefun(A, np.reciprocal, method=method, rng=seed),
            logdet_and_grad(A, [identity], method=method, rng=seed)[1][0],
            logdet_shifted(A, (0, 1), method=method, rng=seed).derivative(0),
        ):
            assert result.error == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "slq", "subspace"])
@pytest.mark.parametrize("taps", [(1.0, 2.0), (1.0, -1.2)])
def test_a_filter_with_a_singular_value_below_rounding(method, taps):
    C = pylops.signalprocessing.Convolve1D(N, h=np.array(taps), offset=0)
    for function, A in (logabsdet, C), (logdet, Gram(C)):
        with pytest.warns(ConvergenceWarning, match="singular"):
            result = function(A, method=method, rtol=0.05, rng=0)
        assert result.interval[0] == -np.inf and not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("tap", [2.0, -1.2])
def test_a_gram_operator_stays_one_under_a_factor_of_its_recovered_entries(tap, monkeypatch):
    # Whether the entries stand in for this operator or only precondition it is down to rounding.
    monkeypatch.setattr("operator_logdet._planning.recovering.is_close", lambda *_: False)
    C = pylops.signalprocessing.Convolve1D(N, h=np.array([1.0, tap]), offset=0)
    with pytest.warns(ConvergenceWarning, match="singular"):
        result = logdet(Gram(C), rtol=0.05, rng=0)
    assert result.interval[0] == -np.inf and not result.converged


@pytest.mark.parametrize("form", [sp.csr_array, sp.dia_array.toarray])
def test_a_pivot_that_underflows_is_no_proof_of_singularity(form):
    A, eigenvalues = workloads.tridiagonal(2000, 2.0, 1.0, 0.1)
    with pytest.warns(ConvergenceWarning, match="ill-conditioned"):
        result = logabsdet(form(A), method="exact")
    assert result.interval[0] < np.log(eigenvalues).sum() < result.interval[1]


def test_a_minimum_phase_filter_converges():
    A, exact, _ = families.causal_filter(N, 0.5)
    assert_converged(logabsdet(A, rng=0), exact)


@pytest.mark.slow
def test_every_estimator_finds_a_null_vector_clear_of_the_bulk():
    A = opaque(beside_chain(N, 4.0, [[1.0, 2.0], [2.0, 4.0]])[0])
    for call in (
        partial(logdet, A),
        partial(logdet_and_grad, A, [A]),
        partial(logdet_shifted, A, (0, 1)),
    ):
        with pytest.raises(NotPositiveDefiniteError):
            call(rng=0)
    with pytest.raises(ValueError, match="infinite at 0"):
        tracefun(A, np.log, rng=0)


def test_every_estimator_knows_a_laplacian():
    edges = sp.eye_array(N, k=1) + sp.eye_array(N, k=-1)
    laplacian = sp.csgraph.laplacian(edges)
    with pytest.raises(NotPositiveDefiniteError, match="sums to zero"):
        logdet_shifted(laplacian - 2 * sp.eye_array(N), (2, 3))
    with pytest.raises(ValueError, match="infinite at 0"):
        tracefun(laplacian, np.log)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "iterative"])
@pytest.mark.parametrize("seed", range(4))
def test_functions_at_eigenvalues_that_are_zero_to_rounding(method, seed):
    X = np.random.default_rng(seed).normal(size=(200, 10))
    K, values = X @ X.T / (X**2).sum(), np.linalg.svd(X)[1] ** 2 / (X**2).sum()
    keywords = {"method": method, "rtol": 0.1, "confidence": 0.999, "rng": 0}
    for f in np.sqrt, entr, lambda x: -x * np.log(x):
        assert_holds(tracefun(K, f, **keywords), f(values).sum(), times=1)
        shifted = tracefun(np.eye(200) - K, lambda x, f=f: f(1 - x), **keywords)
        assert_holds(shifted, f(values).sum(), times=1)
    for f in np.log, np.reciprocal:
        with pytest.raises(ValueError, match="infinite at 0"):
            tracefun(K, f, **keywords)
    with pytest.raises(ValueError, match="infinite at 1"):
        tracefun(np.eye(200) - K, lambda x: np.log(1 - x), **keywords)


def test_repeated_ritz_values():
    diagonal = np.r_[np.ones(200), np.geomspace(10, 100, 3)]
    result = tracefun(sp.diags_array(diagonal), np.sqrt, method=SLQ(probes=16, steps=200), rng=0)
    assert result == pytest.approx(np.sqrt(diagonal).sum())


@pytest.mark.slow
def test_amplified_rounding_is_blamed_on_conditioning():
    K = KernelOperator(
        np.random.default_rng(0).random((1200, 2)), "rbf", lengthscale=0.2, noise=1e-9
    )
    with pytest.warns(ConvergenceWarning, match="ill-conditioned"):
        logdet(K, method="iterative", rtol=1e-10, max_matvecs=10_000, rng=0)
