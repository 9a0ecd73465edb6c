"""Probing by classes: far fewer matvecs where there is local structure, and a true interval."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import families
import workloads
from calibration import determinant, score
from conftest import Counting, assert_converged, assert_holds
from families import factorized, grid, opaque
from operator_logdet import (
    ConvergenceWarning,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    tracefun,
)
from operator_logdet._sampling import PARTITIONS
from operator_logdet._sampling.classes.couplings import CouplingCheck, Mended, _outliers
from operator_logdet._sampling.schemes import Partition

pytestmark = pytest.mark.usefixtures("probes_alone")

SIDE = 70
A, N = grid(SIDE), SIDE**2
LINE = workloads.tridiagonal(SIDE, -1.0, 2.25, -1.0)[1]
EIGENVALUES = np.add.outer(LINE, LINE).ravel()
EXACT = np.log(EIGENVALUES).sum()
KEYWORDS = {"method": "iterative", "rng": 0}


def assert_probed(result, exact, words="a lattice", most=6000):
    assert words in result.method and result.matvecs < most, result
    assert_converged(result, exact)


def test_each_digit_costs_little_more():
    for atol, most in (0.1, 2500), (1e-3, 9000):
        assert_probed(logdet(opaque(A), atol=atol, **KEYWORDS), EXACT, most=most)


@pytest.mark.slow
def test_a_pylops_operator():
    operator, exact, _ = workloads.deblur(64)
    counting = Counting(operator)
    result = logdet(counting, atol=0.3, **KEYWORDS)
    assert_probed(result, exact)
    assert result.matvecs == counting.count


@pytest.mark.slow
def test_complex_nonsymmetric_and_stacked_operators():
    phases = sp.diags_array(np.exp(1j * np.arange(N)))
    assert_probed(logdet(opaque(phases @ A @ phases.conj()), atol=0.1, **KEYWORDS), EXACT)
    skew = factorized(A + 0.5 * sp.eye_array(N, k=1) + sp.eye_array(N), opaque)
    assert_probed(logabsdet(skew.operator, atol=0.1, **KEYWORDS), skew.exact)
    coupling = 0.2 * sp.eye_array(N, k=1)
    stacked = factorized(sp.block_array([[A, coupling], [coupling.T, A @ A]]), opaque)
    assert_probed(logdet(stacked.operator, atol=0.2, **KEYWORDS), stacked.exact, most=25_000)


def test_with_a_preconditioner():
    scales = 10 ** np.random.default_rng(0).uniform(-3, 3, N)
    mine = SimpleNamespace(
        inverse_factor=sp.diags_array(1 / scales), logdet=2 * np.log(scales).sum()
    )
    scaled = opaque(sp.diags_array(scales) @ A @ sp.diags_array(scales))
    assert_probed(logdet(scaled, preconditioner=mine, atol=0.1, **KEYWORDS), EXACT + mine.logdet)


def test_stored_entries_in_any_order():
    result = logdet(families.shuffled(A), atol=2e-3, preconditioner=None, **KEYWORDS)
    assert_probed(result, EXACT, "a colouring", most=25_000)


def test_gradients_curves_and_traces():
    value, slopes = logdet_and_grad(opaque(A), [sp.eye_array(N), opaque(A)], atol=0.1, **KEYWORDS)
    assert_probed(value, EXACT)
    for slope, exact in zip(slopes, ((1 / EIGENVALUES).sum(), N), strict=True):
        assert_converged(slope, exact)
        assert slope.error < 1e-2 * exact
    curve = logdet_shifted(opaque(A), (0, 5), atol=0.1, **KEYWORDS)
    for t in 0, 0.3, 5:
        assert_probed(curve(t), np.log(EIGENVALUES + t).sum(), "classes")
        assert_holds(curve.derivative(t), (1 / (EIGENVALUES + t)).sum())
    assert_probed(tracefun(opaque(A), np.sqrt, atol=0.02, **KEYWORDS), np.sqrt(EIGENVALUES).sum())


@pytest.mark.slow
def test_a_derivative_that_couples_one_distant_pair():
    chain, pair = families.chain(2000, 3.0), sp.csr_array(([1e3], ([50], [1051])), (2000, 2000))
    for seed in range(20):
        value, (slope,) = logdet_and_grad(
            opaque(chain), [pair + pair.T], atol=0.2, method="iterative", rng=seed
        )
        assert "classes" in value.method
        assert_holds(slope, 0.0)


def test_an_executor_gives_the_same_result():
    with ThreadPoolExecutor(2) as pool:
        there, here = (logdet(opaque(A), atol=0.1, executor=e, **KEYWORDS) for e in (pool, None))
    assert "classes" in there.method and there.matvecs == here.matvecs
    assert (there, *there.interval) == pytest.approx((here, *here.interval), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [500, 900, 1500, 2500])
def test_a_short_budget_gives_an_honest_estimate(budget):
    with pytest.warns(ConvergenceWarning):
        result = logdet(opaque(A), atol=1e-4, max_matvecs=budget, **KEYWORDS)
    assert result.matvecs <= budget and result.error < (0.2 if budget > 2000 else 20)
    assert_holds(result, EXACT)


def test_every_running_estimate_holds_and_can_end_the_run():
    history = logdet(opaque(A), atol=0.01, **KEYWORDS).history
    for step in history:
        assert_holds(step, EXACT, times=2)

    def stop(estimate):
        if estimate.matvecs >= history[-4].matvecs:
            raise StopIteration

    curve = logdet_shifted(opaque(A), (0, 0), atol=0.01, callback=stop, **KEYWORDS)
    assert_holds(curve(0), EXACT, times=2)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{"atol": 2.0}, {}])
def test_no_locality_costs_little(keywords):
    operator = opaque(families.shuffled(A))
    result = logdet(operator, **keywords, **KEYWORDS)
    sources, PARTITIONS[:] = PARTITIONS[:], []
    try:
        assert "classes" not in result.method
        assert result.matvecs < 1.1 * logdet(operator, **keywords, **KEYWORDS).matvecs
    finally:
        PARTITIONS[:] = sources


@pytest.mark.slow
@pytest.mark.parametrize("name", families.DECEPTIVE)
def test_operators_that_only_look_local(name):
    result = score(
        partial(determinant, name), range(12), method="iterative", atol=0.3, max_matvecs=4000
    )
    assert result.coverage > 0.8 and result.gross == 0, result


@pytest.mark.slow
def test_strong_couplings_would_slip_through_without_their_check(monkeypatch):
    def trust(self, partition, *_):
        yield True
        return Mended([], 0.0)

    monkeypatch.setattr(CouplingCheck, "mend", trust)
    trial = partial(determinant, "probing, long-range couplings")
    assert score(trial, range(30), method="iterative", atol=0.3, max_matvecs=6000).gross > 0


@pytest.mark.slow
def test_a_failed_partition_gives_way_to_a_cheaper_factorization():
    operator, exact, _ = families.mirrored()
    for seed in range(3):
        result = logdet(operator, atol=0.03, rng=seed)
        assert result == pytest.approx(exact) and result.matvecs < 2.5 * operator.shape[0]


@pytest.mark.parametrize(("greatest", "is_stark"), [(9.0, False), (90.0, True)])
def test_a_row_in_the_tail_of_the_noise_is_set_apart_but_is_no_sign_of_more(greatest, is_stark):
    outliers = _outliers(np.r_[np.ones(1000), 7.0, greatest], 0.0, classes=10)
    assert outliers.rows.tolist() == [1001] and outliers.is_stark == is_stark


def test_a_cycle_has_each_unknown_once_whatever_the_blocking():
    partition, block = Partition("", np.arange(100) % 7 * 2), np.empty((100, 16))
    partition.fill(5, 3, block)
    assert (abs(block[:, 2:9]).sum(axis=1) == 1).all()
    assert (abs(block[:, 0]) == abs(block[:, 7])).all() and (block[:, 0] != block[:, 7]).any()
    part = np.empty((100, 4))
    partition.fill(5, 9, part)
    assert np.array_equal(part, block[:, 6:10])


@pytest.mark.slow
def test_a_tight_tolerance_waits_for_the_classes_before_it_tries_low_rank():
    def stop_at_the_choice(estimate):
        if estimate.matvecs > 1500:
            raise StopIteration

    A = workloads.deblur(128).operator
    result = logdet(
        SimpleNamespace(shape=A.shape, matvec=A.matvec),
        atol=0.003,
        method="iterative",
        callback=stop_at_the_choice,
        rng=0,
    )
    assert not any("rank" in step.method for step in result.history)
