"""The main job: tolerances, budgets, the estimate, and the reference problems."""

import pickle
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import workloads
from conftest import (
    FIXED,
    ITERATIVE,
    METHODS,
    Counting,
    assert_converged,
    assert_holds,
    public_matrix,
    truth,
)
from families import mixed, opaque, unitary
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
    Estimate,
    KernelOperator,
    Subspace,
    logabsdet,
    logdet,
)

SMALL = {
    "spiked": 1000, "poisson2d": 80, "poisson3d": 18, "extruded_mesh": 2, "stiffness": 2,
    "gp_rbf": 1200, "gp_matern": 1200, "deblur": 48, "convection": 40, "spatial_lag": 4000,
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_workloads(name):
    try:
        A, exact, hermitian = workloads.WORKLOADS[name](SMALL[name])
    except workloads.MissingDataError as error:
        pytest.skip(str(error))
    function = logdet if hermitian else logabsdet
    assert_converged(function(A, rng=0), exact)
    result = function(A, method="iterative", rng=0)
    assert_converged(result, exact)
    assert not result.method.startswith("exact")


@pytest.mark.slow
@pytest.mark.parametrize("name", workloads.MATRICES)
def test_public_matrices(name):
    A, (listed, definite) = public_matrix(name), workloads.MATRICES[name]
    for given in A, opaque(A):
        assert_converged((logdet if definite else logabsdet)(given, rng=0), truth(A))
    assert logabsdet(A, method="exact") == pytest.approx(listed, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ITERATIVE)
def test_tolerances(grid, method):
    A, exact = grid
    loose = logdet(A, method=method, rtol=3e-2, rng=0)
    tight = logdet(A, method=method, atol=3.0, rng=0)
    either = logdet(A, method=method, rtol=3e-2, atol=1e-9, rng=0)
    for result in loose, tight:
        assert_converged(result, exact)
    assert loose.error <= 3e-2 * loose and tight.error <= 3.0
    assert either == loose and loose.matvecs <= tight.matvecs


@pytest.mark.parametrize("method", METHODS)
def test_default_tolerance_is_reachable_when_the_logs_cancel(method):
    eigenvalues = np.geomspace(0.25, 4, 20_000)
    result = logdet(mixed(eigenvalues), method=method, rng=0)
    assert_converged(result, 0.0)
    assert result.error <= 1.02e-3 * abs(np.log(eigenvalues)).sum()


def test_confidence_sets_the_width(grid):
    errors = [
        logdet(grid[0], method=SLQ(probes=32, steps=100), confidence=c, rng=0).error
        for c in (0.6827, 0.9545, 0.9973)
    ]
    assert np.divide(errors, errors[0]) == pytest.approx([1, 2, 3], rel=0.05)


def test_fixed_fields_are_obeyed(grid):
    A, exact = grid
    assert logdet(A, method=SLQ(probes=23, steps=7), rng=0).matvecs == 23 * 7
    assert logabsdet(A, method=SLQ(probes=3, steps=7), rng=0).matvecs == 2 * 3 * 7
    result = logdet(A, method=SLQ(steps=50), rtol=5e-3, rng=0)
    assert_converged(result, exact)
    assert result.matvecs % 50 == 0
    result = logdet(A, method=SLQ(probes=37), rtol=3e-2, rng=0)
    assert_converged(result, exact)
    assert result.matvecs % 37 == 0


def test_the_error_includes_the_bias(grid):
    A, exact = grid
    result = logdet(A, method=SLQ(probes=4000, steps=3), rng=0)
    assert result - exact > 10 * (result.interval[1] - result)  # far outside the sampling error
    assert result.interval[0] < exact
    bounded = logdet(A, method=SLQ(probes=4000, steps=3), spectrum=(0.02, 8), rng=0)
    assert result.interval[0] < bounded.interval[0] < exact


@pytest.mark.slow
@pytest.mark.parametrize("method", [*ITERATIVE, "auto", FIXED, Subspace(rank=20, probes=50)])
@pytest.mark.parametrize("function", [logdet, logabsdet])
@pytest.mark.parametrize("budget", [1, 7, 30, 101, 380])
def test_budget_is_never_exceeded(grid, method, function, budget, probes_alone):
    A = Counting(grid[0])
    with pytest.warns(ConvergenceWarning) as caught:
        result = function(A, method=method, rtol=1e-6, max_matvecs=budget, rng=0)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.matvecs == A.count <= budget
    assert not result.converged
    assert result.interval[0] - 30 <= grid[1] <= result.interval[1] + 30


def test_hopeless_tolerance_gives_up_early(grid):
    with pytest.warns(ConvergenceWarning, match="gave up early.*max_matvecs"):
        result = logdet(grid[0], method="slq", rtol=1e-9, rng=0)
    assert result.matvecs < 120_000
    assert_holds(result, grid[1])


def test_single_precision_limits_the_tolerance():
    diagonal = np.geomspace(1, 1e3, 300).astype(np.float32)
    for method in "iterative", "auto":
        with pytest.warns(ConvergenceWarning, match="precis"):
            result = logdet(opaque(sp.diags_array(diagonal)), method=method, rtol=1e-10, rng=0)
        assert_holds(result, np.log(diagonal, dtype=float).sum(), times=1)


def test_squaring_past_double_precision_is_admitted():
    singular_values = np.r_[1e-10, 1e-11, np.linspace(1, 2, 98)]
    A = (unitary(100, seed=1) * singular_values) @ unitary(100, seed=2)
    with pytest.warns(ConvergenceWarning, match="squares the condition number"):
        result = logabsdet(opaque(A), method="slq", rng=0)
    assert result.interval[0] == -np.inf and np.isfinite(result)
    assert_converged(logabsdet(opaque(A)), np.log(singular_values).sum())


def test_exact_route_admits_its_rounding():
    hilbert = 1 / (np.arange(1, 11) + np.arange(10)[:, None])
    factorials = np.cumsum(np.log(np.arange(1, 20)))
    with pytest.warns(ConvergenceWarning, match="ill-conditioned"):
        result = logdet(hilbert, rtol=1e-12)
    assert_holds(result, 4 * factorials[:9].sum() - factorials.sum(), times=1)


def test_seeds_and_global_state(grid):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (logdet(grid[0], method="iterative", rng=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert logdet(grid[0], method="iterative", rng=np.random.default_rng(1)) == first
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_estimate(grid):
    result = logdet(grid[0], method="slq", rtol=5e-3, rng=0)
    low, high = result.interval
    assert isinstance(result, float) and type(-0.5 * result) is float
    assert result.error == max(result - low, high - result) > 0
    assert result.history[-1] == result
    assert [step.matvecs for step in result.history] == sorted(s.matvecs for s in result.history)
    assert "\n" not in repr(result) and "+/-" in repr(result) and "SLQ" in repr(result)
    for protocol in range(2, pickle.HIGHEST_PROTOCOL + 1):
        copy = pickle.loads(pickle.dumps(result, protocol))
        assert type(copy) is Estimate and copy == result and vars(copy) == vars(result)


@pytest.mark.slow
def test_memory_is_four_blocks_whatever_the_depth():
    A = workloads.poisson2d(150).operator
    block = 8 * 16 * A.shape[0]
    for given in A, opaque(A):
        logdet(given, method=SLQ(probes=16, steps=2), rng=0)
        tracemalloc.start()
        logdet(given, method=SLQ(probes=32, steps=120), rng=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 4.1 * block


def test_value_is_smooth_in_the_parameters():
    points = np.random.default_rng(0).random((300, 2))
    for steps in 8, 60:  # before Lanczos loses orthogonality, and after it has converged
        kernels = (
            KernelOperator(points, "rbf", lengthscale=length, noise=0.1)
            for length in np.linspace(0.3, 0.3001, 9)
        )
        values = [logdet(K, method=SLQ(probes=8, steps=steps), rng=3) for K in kernels]
        assert abs(np.diff(values, 3)).max() < 1e-6 * abs(np.diff(values)).min()


def test_callback_can_stop_a_run(grid):
    seen = []

    def callback(estimate):
        seen.append(estimate)
        if estimate.matvecs > 2000:
            raise StopIteration

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = logdet(grid[0], method="slq", rtol=1e-5, callback=callback, rng=0)
    assert result == seen[-1] and result.matvecs == seen[-1].matvecs < 5000
    assert not result.converged and list(result.history) == seen
    assert_holds(result, grid[1])


def test_progress_bar(grid, capsys):
    result = logdet(grid[0], method=FIXED, progress=True, rng=0)
    shown = capsys.readouterr().err
    assert f"{result:.8g} +/-" in shown and "400 matvecs" in shown


def test_plot(grid, monkeypatch):
    from matplotlib.figure import Figure

    result = logdet(grid[0], method="slq", rtol=5e-3, rng=0)
    ax = result.plot(Figure().subplots())
    assert list(ax.lines[0].get_ydata()) == list(result.history)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        result.plot()


@pytest.mark.slow
def test_import_loads_no_extra_and_compiles_nothing():
    script = """
import sys
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    import operator_logdet
assert not recorder.buffer
assert not {"pylops", "matplotlib", "dask", "tqdm"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
