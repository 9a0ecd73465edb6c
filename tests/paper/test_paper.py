"""The estimator of Han, Li, Huang and Zhu, and the bounds that `plan` gives."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import workloads
from conftest import SCIPY, Counting, assert_converged, assert_holds, truth
from families import mixed, opaque, rotated, unitary
from operator_logdet import SLQ, Subspace, logabsdet, logdet, plan, rescale

PAPER = Subspace(rank=40, sketch=120, probes=40)
BOUNDS = "pcps", "no-pcps", "ubaru", "cortinovis"


@pytest.fixture(scope="module")
def spiked():
    return workloads.spiked()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-3])
def test_accuracy_on_the_papers_matrix(spiked, scale):
    exact = spiked.exact + 5000 * np.log(scale)
    results = [logdet(scale * spiked.operator, method=PAPER, rng=seed) for seed in range(5)]
    assert np.sqrt(np.mean(np.subtract(results, exact) ** 2)) < 2e-3 * spiked.exact


def test_adaptive_fields(spiked):
    result = logdet(spiked.operator, method="subspace", rtol=3e-3, rng=0)
    assert_converged(result, spiked.exact)
    assert result.matvecs < 20_000  # plain probes take about a million


@pytest.mark.slow
def test_a_poor_lambda_min_costs_variance_but_adds_no_bias():
    A = rotated(np.r_[50, 20, np.linspace(1, 2, 58)])
    method = Subspace(rank=4, sketch=4, probes=64, steps=14, subspace_steps=14)
    good, poor = (
        np.array([logdet(A, method=method, spectrum=(low, None), rng=seed) for seed in range(60)])
        for low in (1.0, 1e-3)
    )
    assert poor.std() > 2 * good.std()
    for values in good, poor:
        assert abs(values.mean() - truth(A)) < 3 * values.std() / np.sqrt(60)


def test_complex_and_nonsymmetric():
    eigenvalues = np.r_[np.geomspace(10, 100, 5), np.ones(75)]
    A = rotated(eigenvalues, complex)
    for function, matrix in (logdet, A), (logabsdet, unitary(80, complex, seed=4) @ A):
        result = function(matrix, method=Subspace(rank=5), rng=0)
        assert_converged(result, np.log(eigenvalues).sum())
        assert result.error < 1e-4


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    A, peaks = mixed(np.geomspace(1, 1e3, 8000)), []
    for steps in 4, 4, 80:
        tracemalloc.start()
        logdet(A, method=Subspace(rank=16, probes=16, steps=steps, subspace_steps=steps), rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    sketches = 6 if SCIPY >= (1, 18) else 5  # from then on, the SVD takes one more copy
    assert peaks[2] < 1.1 * peaks[1] < sketches * 8 * 8000 * 48


def test_rescale():
    A = rotated(np.geomspace(0.01, 3, 100))
    rescaled = rescale(opaque(A), rng=0)
    assert rescaled.lambda_min == pytest.approx(0.01, rel=1e-6)
    assert logdet(rescaled) + rescaled.offset == pytest.approx(truth(A))


def test_table_one():
    p = plan(5000, (1, 1283), epsilon=0.1, delta=0.1)
    assert (p.rank, p.sketch, p.probes) == (20, 5_760_000, 2125)
    rho = (1283 + np.sqrt(2 * 1283 - 1)) / 1282
    c_rho = 4 * (np.log(1283.5) + np.pi) / (np.log(1283) * (rho**2 - rho))
    assert p.steps == 1 + np.ceil(np.log(4 * 5000 * c_rho / 0.1) / (2 * np.log(rho)))
    assert p.subspace_steps == 1 + np.ceil(np.log(2 * 20 * c_rho / 0.1) / (2 * np.log(rho)))
    for words in "5,760,000", f"{p.matvecs:,} matvecs", "at least 0.8", "exact route":
        assert words in str(p)
    appendix = plan(5000, (1, 1283), epsilon=0.1, delta=0.1, bound="no-pcps")
    assert appendix.rank == appendix.sketch == 12_800 + 12_801


def test_tables_two_and_three():
    ubaru, cortinovis = (
        plan(1000, (1, 100), epsilon=0.1, delta=0.1, bound=bound, trace=2000.0)
        for bound in BOUNDS[2:]
    )
    assert (ubaru.probes, ubaru.steps) == (38_285, 31)
    assert (cortinovis.probes, cortinovis.steps) == (14, 19)
    assert plan(1000, (1, 100), epsilon=0.1, delta=0.1, bound="ubaru").probes > 1e9


def test_guarantee_below_one_is_relative_to_the_rescaled_matrix():
    small, unit = (plan(900, ends, epsilon=0.1, delta=0.1) for ends in ((0.01, 1), (1, 100)))
    assert small.steps == unit.steps and "tr log(A / 0.01)" in str(small)


@pytest.mark.parametrize("ends", [(1, 1283), (2, 100), (3, 3), (1, 1), (1e3, 1e5)])
@pytest.mark.parametrize("bound", BOUNDS)
def test_depths_bound_the_quadrature_error(ends, bound):
    for eigenvalues in np.linspace(*ends, 500), np.geomspace(*ends, 500):
        exact = np.log(eigenvalues).sum()
        p = plan(500, ends, epsilon=0.01, delta=0.1, bound=bound, trace=exact)
        A = sp.diags_array(eigenvalues)  # no sampling error, so only the quadrature's is left
        bias = logdet(A, method=SLQ(probes=1, steps=p.steps), rng=0) - exact
        assert abs(bias) <= 0.01 / (4 if p.rank else 2) * exact + 1e-10
        if p.rank:
            bias = logdet(A, method=SLQ(probes=1, steps=p.subspace_steps), rng=0) - exact
            assert abs(bias) * p.rank / 500 <= 0.01 / 2 * exact + 1e-10
        assert p.steps == 1 or ends[0] < ends[1]


@pytest.mark.slow
def test_three_sketch_columns_for_each_rank_are_enough():
    A, exact, _ = workloads.spiked(600)
    p = plan(600, (1, 300), epsilon=0.2, delta=0.1)
    method = Subspace(rank=p.rank, sketch=3 * p.rank, probes=p.probes, steps=15, subspace_steps=15)
    misses = [abs(logdet(A, method=method, rng=seed) - exact) > 0.2 * exact for seed in range(12)]
    assert np.mean(misses) < 0.1


def test_a_plan_dearer_than_the_exact_answer_takes_the_exact_route(grid):
    result = logdet(grid[0], method=plan(900, (0.02, 8), epsilon=0.1, delta=0.1))
    assert result == pytest.approx(grid[1]) and result.method.startswith("exact")
    with pytest.raises(ValueError, match="n = 10"):
        logdet(grid[0], method=plan(10, (0.02, 8), epsilon=0.1, delta=0.1))


def test_a_cheap_plan_runs_as_printed():
    eigenvalues = np.linspace(2, 20, 4000)
    p = plan(4000, (2, 20), epsilon=0.05, delta=0.1, bound="cortinovis")
    result = logdet(mixed(eigenvalues), method=p, rng=0)
    assert not p.exact_is_cheaper and result.matvecs == p.matvecs
    assert abs(result / np.log(eigenvalues).sum() - 1) < 0.05


def test_a_plans_cost_is_its_true_cost(monkeypatch):
    monkeypatch.setattr("operator_logdet._paper.subspace.factorize_within", lambda *_: None)
    eigenvalues = np.linspace(2, 3, 400)
    A, p = Counting(mixed(eigenvalues)), plan(400, (2, 3), epsilon=0.9, delta=0.99, bound="no-pcps")
    assert_holds(logdet(A, method=p, rng=0), np.log(eigenvalues).sum())
    assert A.count == p.matvecs + 5  # five to find the dtype and check the operator


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "epsilon": [0, 1, np.nan, "a"],
        "delta": [-0.1, 1.5, None],
        "spectrum": [(0, 1), (2, 1), (1, np.inf), (None, 3), 3],
        "bound": ["tight"],
        "n": [0, 2.5],
        "trace": [-3.0],
    }.items(),
)
def test_bad_arguments(name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name} must"):
            plan(**{"n": 10, "spectrum": (1, 2), "epsilon": 0.1, "delta": 0.1, name: value})
