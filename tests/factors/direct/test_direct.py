"""The sparse direct solvers, and gradients by selected inversion."""

import gc
import multiprocessing
import os
import subprocess
import sys
import threading
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import problems
import workloads
from conftest import SPARSE_SOLVERS, assert_converged, needs, truth
from families import opaque
from operator_adapters import interruptibly, memory
from operator_logdet import (
    ConvergenceWarning,
    NotPositiveDefiniteError,
    logabsdet,
    logdet,
    logdet_and_grad,
    prepare,
)
from operator_logdet._core import Direct, costs
from operator_logdet._core.monitor import Monitor
from operator_logdet._factors.direct import choice as direct
from operator_logdet._factors.direct import cholmod, ordering, pardiso, superlu
from operator_logdet._fitting import factorized as derivatives_module
from operator_logdet._problem import Factorization, graph


@pytest.fixture(params=SPARSE_SOLVERS)
def solver(request):
    needs(request.param)
    return request.param


@pytest.fixture
def stages(monkeypatch):
    shown = []
    monkeypatch.setattr(Monitor, "show", lambda _, stage: stage == "checks" or shown.append(stage))
    return shown


@pytest.fixture
def no_solves(monkeypatch):
    monkeypatch.setattr(derivatives_module, "_solved_sums", lambda *_: pytest.fail("it solved"))


def twisted(matrix):
    """Give the entries random phases that keep the matrix Hermitian, and dominant if it was."""
    upper = sp.triu(matrix, 1, format="csr").astype(complex)
    upper.data *= np.exp(1j * np.random.default_rng(0).uniform(0, 6, upper.nnz))
    return sp.csr_array(upper + upper.conj().T + sp.diags_array(matrix.diagonal()))


REAL_AND_COMPLEX = [
    pytest.param(lambda matrix: matrix, id="real"),
    pytest.param(twisted, id="complex", marks=pytest.mark.slow),
]


def scattered(size, count, seed=0):
    rng = np.random.default_rng(seed)
    return sp.csr_array((rng.normal(size=count), rng.integers(size, size=(2, count))), (size, size))


def any_is_held(objects):
    """Say whether anything but this list refers to one of its items."""
    control = [object()]
    return max(map(sys.getrefcount, objects)) > max(map(sys.getrefcount, control))


def assert_gradient(matrix, derivatives, method, given=None):
    value, gradient = logdet_and_grad(matrix, given or derivatives, method=method)
    assert_converged(value, truth(matrix))
    inverse = np.linalg.inv(matrix.toarray())
    for slope, derivative in zip(gradient, derivatives, strict=True):
        terms = derivative.toarray() * inverse.T
        assert_converged(slope, terms.sum().real)
        assert slope.error <= 1e-7 * abs(terms).sum()
    return value.method


def test_values(solver, grid):
    scales = sp.diags_array(10 ** np.random.default_rng(0).uniform(-100, 100, 900))
    wide = grid[0].copy()
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    mesh = problems.spde(900)
    for matrix, exact in [
        (wide, grid[1]),
        workloads.poisson3d(12)[:2],
        (mesh, truth(mesh)),
        (sp.csr_array(scales @ grid[0] @ scales), grid[1] + 2 * np.log(scales.data).sum()),
    ]:
        before = matrix.data.copy()
        result = logdet(matrix, method=solver, atol=1e-6)
        assert result.method == f"exact, {SPARSE_SOLVERS[solver]}"
        assert_converged(result, exact)
        assert (matrix.data == before).all()


def factors_of(matrix, method, monkeypatch):
    made, estimate = [], Factorization.estimate
    monkeypatch.setattr(Factorization, "estimate", lambda *a: made.append(a[0]) or estimate(*a))
    logdet(matrix, method=method)
    return made[-1]


def assert_root(factors, matrix):
    root, identity = factors.root(), np.eye(len(matrix))
    entries = root.multiply(identity)
    assert root.dtype == matrix.dtype
    assert root.cost > 0
    assert entries.conj().T @ matrix @ entries == pytest.approx(identity, abs=1e-11)
    block = np.random.default_rng(0).standard_normal((len(matrix), 6)).view(complex)
    assert root.multiply(block) == pytest.approx(entries @ block)
    assert root.multiply(block, adjoint=True) == pytest.approx(entries.conj().T @ block)


def uneven(matrix):
    scales = sp.diags_array(np.geomspace(0.01, 100, matrix.shape[0]))
    return sp.csr_array(scales @ matrix @ scales)


@pytest.mark.parametrize("change", REAL_AND_COMPLEX)
def test_root_of_a_sparse_factor(solver, change, monkeypatch):
    matrix = uneven(change(workloads.poisson3d(4)[0]))
    assert_root(factors_of(matrix, solver, monkeypatch), matrix.toarray())


@pytest.mark.parametrize("change", REAL_AND_COMPLEX)
def test_root_of_dense_and_banded_factors(change, monkeypatch):
    band = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(600, 600), format="csr")
    band = uneven(change(band))
    banded = factors_of(band, "exact", monkeypatch)
    assert banded.name == "banded Cholesky"
    assert_root(banded, band.toarray())
    dense = band[:40, :40].toarray()
    for matrix in dense, np.asfortranarray(dense):
        assert_root(factors_of(matrix, "dense", monkeypatch), dense)


def test_complex_and_general_matrices(solver, grid):
    flow, order = workloads.convection(30).operator, np.random.default_rng(0).permutation(900)
    right = np.random.default_rng(0).standard_normal((900, 2)) * [1, 1j]
    for matrix, hermitian in [
        (twisted(grid[0]), True),
        (flow, False),
        (sp.csr_array(flow[order]), False),
        (sp.csr_array(1e100 * (grid[0] - (1 + 0.1j) * sp.eye_array(900))), False),
    ]:
        if solver == "cholmod" and not hermitian:
            continue
        p = prepare(matrix, hermitian=hermitian, method=solver)
        assert p.logdet.method == f"exact, {SPARSE_SOLVERS[solver]}"
        assert_converged(p.logdet, truth(matrix))
        assert matrix @ p.solve(right) == pytest.approx(right)
        assert_converged(p.update(2 * matrix).logdet, truth(matrix) + 900 * np.log(2))


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("gap", [2.0**-45, 0.0])
@pytest.mark.parametrize("solver", ["superlu", "pardiso"], indirect=True)
def test_a_general_matrix_that_needs_free_pivoting(solver, gap, grid):
    """The small block has a tiny pivot in any order, which PARDISO would perturb."""
    matrix = sp.csr_array(sp.block_diag([grid[0], [[1, 2], [1, 2 + 2 * gap]]]))
    matrix[900, 0] = 1.0
    if solver == "pardiso":
        with pytest.raises(ValueError, match="needs other pivots"):
            logabsdet(matrix, method=solver, rtol=0.1)
    else:
        result = logabsdet(matrix, method=solver, rtol=0.1)
        assert result == pytest.approx(grid[1] + np.log(2 * gap) if gap else -np.inf, abs=0.1)


@pytest.mark.parametrize(
    ("coupling", "words"),
    [(1.0, "is singular"), (1 + 1e-9, "pivot that is negative"), (3.0, "pivot that is negative")],
)
def test_bad_pivots(solver, grid, coupling, words, capfd):
    matrix = sp.block_diag([grid[0], np.array([[1, coupling], [coupling, 1]])], format="csr")
    with pytest.raises(NotPositiveDefiniteError, match=words):
        logdet(matrix, method=solver)
    assert capfd.readouterr() == ("", "")


def test_a_tiny_pivot_is_not_perturbed(solver, grid):
    block = np.array([[1, 1], [1, 1 + 2.0**-36]])
    result = logdet(sp.block_diag([grid[0], block], format="csr"), method=solver, atol=1)
    assert result == pytest.approx(grid[1] - 36 * np.log(2), abs=1e-6)


def test_a_null_vector_that_rounding_hides(solver, grid):
    laplacian = grid[0] - sp.diags_array(grid[0].sum(axis=1))
    scales = sp.diags_array(np.random.default_rng(0).uniform(1, 2, 900))
    with pytest.raises(NotPositiveDefiniteError):
        logdet(sp.csr_array(scales @ laplacian @ scales), method=solver)


def test_a_factor_that_does_not_fit_is_refused(solver, stages, monkeypatch):
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(
        memory, "_left_to_the_process", lambda: 1e5 if "ordering" in stages else 1e9
    )
    with pytest.raises(MemoryError, match="iterative"):
        logdet(workloads.poisson3d(12).operator, method=solver)
    assert stages[-1] == "ordering"


def test_threads_change_no_bit(solver):
    matrix, exact, _ = workloads.poisson3d(16)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda n: logdet(matrix, method=solver, workers=n), [1, 2] * 3))
    assert len(set(map(float, results))) == 1
    assert_converged(results[0], exact)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_factorize(solver):
    matrix = workloads.poisson3d(16).operator
    before = logdet(matrix, method=solver)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(logdet, (matrix,), {"method": solver}).get(20) == before


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_waits_for_a_solver_to_clean_up_after_its_thread():
    storage, cleaned = threading.local(), []

    class Buffers:
        def __del__(self):
            time.sleep(0.1)
            cleaned.append(True)

    interruptibly(lambda: setattr(storage, "buffers", Buffers()))
    if not (child := os.fork()):
        os._exit(len(cleaned))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 1


def test_pardiso_releases_its_memory_at_once(grid, monkeypatch):
    needs("pardiso")
    handles, phases, run = weakref.WeakSet(), [], pardiso._Factor._call

    def spy(handle, phase, *arguments):
        handles.add(handle)
        phases.append(phase)
        return run(handle, phase, *arguments)

    monkeypatch.setattr(pardiso._Factor, "_call", spy)
    gc.disable()
    try:
        logdet(grid[0], method="pardiso")
        assert phases == [11, 22, 33, -1] and not handles
    finally:
        gc.enable()


def test_pardiso_obeys_the_limits_on_threads_at_each_call(monkeypatch):
    needs("pardiso")
    matrix, mkl, asked = workloads.poisson3d(16).operator, pardiso._MKL.loaded, []
    if mkl.MKL_Get_Max_Threads() < 2:
        pytest.skip("MKL has one thread already")
    set_threads = mkl.MKL_Set_Num_Threads_Local

    def spy(count):
        asked.append(count)
        return set_threads(count)

    def observe(call, limit):
        with threadpool_limits(limit), monkeypatch.context() as patch:
            patch.setattr(mkl, "MKL_Set_Num_Threads_Local", spy)
            asked.clear()
            return call(), max(asked[::2])  # Every second call restores the setting.

    prepared, most = observe(lambda: prepare(matrix, method="pardiso", workers=2), 2)
    assert most == 2
    block = np.random.default_rng(0).normal(size=(4096, 3))
    (serial, one), (parallel, two) = (observe(lambda: prepared.solve(block), n) for n in (1, 2))
    assert (one, two) == (1, 2) and (serial == parallel).all()
    assert observe(lambda: logdet(matrix, method="pardiso", workers=2), 1) == (prepared.logdet, 1)
    assert observe(lambda: logdet(matrix, method="pardiso", workers=1), 2) == (prepared.logdet, 1)


@pytest.mark.slow
def test_pardiso_obeys_mkl_num_threads():
    needs("pardiso")
    code = """
import scipy.sparse as sp
from operator_adapters import use_workers
from operator_logdet._factors.direct import pardiso
pardiso._Factor._call = lambda handle, phase, threads: print(threads)
with use_workers(2):
    pardiso._Factor(sp.eye_array(3, format="csc"), True).analyze()
"""
    environment = os.environ | {"MKL_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert set(output.split()) == {"1"}


def test_cholmod_frees_its_factors_at_once(grid, monkeypatch):
    needs("cholmod")
    factorized, factors = cholmod._Factor04.factorized, []

    def spy(analyzed, lower):
        made = factorized(analyzed, lower)
        factors.extend([analyzed._factor, made._factor])
        return made

    monkeypatch.setattr(cholmod._Factor04, "factorized", spy)
    logdet_and_grad(grid[0], [grid[0]], method="cholmod")
    gc.collect()
    assert len(factors) == 2 and not any_is_held(factors)


@pytest.mark.parametrize("form", REAL_AND_COMPLEX)
def test_an_analysis_serves_new_values(solver, form, grid, stages):
    first = prepare(form(grid[0]), method=solver)
    stages.clear()
    shifted = form(grid[0] + sp.eye_array(900))
    assert_converged(first.update(shifted).logdet, truth(shifted))
    assert "factorizing" in stages and "ordering" not in stages
    assert np.allclose(form(grid[0]) @ first.solve(np.ones(900)), 1)


def test_a_nearly_singular_matrix_brings_no_foreign_warning(solver, grid):
    block = np.array([[1, 1], [1, 1 + 2.0**-44]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ConvergenceWarning)
        filters = list(warnings.filters)
        result = logdet(sp.block_diag([grid[0], block], format="csr"), method=solver, atol=100)
        assert warnings.filters == filters
    assert result == pytest.approx(grid[1] - 44 * np.log(2), abs=0.1)


@pytest.fixture
def superlu_objects(monkeypatch):
    """Collect SciPy's factors, which leak unless the thread that made them drops them."""
    made = []

    def spying(function):
        def spy(*arguments, **keywords):
            made.append(function(*arguments, **keywords))
            return made[-1]

        return spy

    monkeypatch.setattr(superlu, "splu", spying(superlu.splu))
    monkeypatch.setattr(ordering, "spilu", spying(ordering.spilu))
    return made


@pytest.mark.parametrize("hermitian", [True, False])
def test_no_result_holds_a_superlu_object(hermitian, superlu_objects, grid):
    with ThreadPoolExecutor(1) as pool:
        prepared = pool.submit(prepare, grid[0], hermitian=hermitian, method="superlu").result()
    assert prepared.gradient([grid[0]])[0] == pytest.approx(900)
    assert len(superlu_objects) >= 2 and not any_is_held(superlu_objects)


@pytest.mark.parametrize(
    ("module", "step"),
    [(ordering, "inverse_permutation"), (superlu, "LUFactors"), (superlu, "Factorization")],
)
def test_no_traceback_holds_a_superlu_object(module, step, superlu_objects, grid, monkeypatch):
    def fail(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(module, step, fail)
    with pytest.raises(KeyboardInterrupt) as caught:
        logdet(grid[0], method="superlu")
    assert caught.tb and superlu_objects and not any_is_held(superlu_objects)


@pytest.mark.parametrize("width", [1, 3, 70])
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_solves_with_swapped_rows(factor, width):
    matrix = sp.csc_array(factor * scattered(200, 2000) + sp.eye_array(200) / 100)
    lu = superlu.factorize_in_order(superlu.narrow_indices(matrix), pivoting=True)
    block = np.random.default_rng(0).normal(size=(200, width))
    before = block.copy()
    assert (lu.rows != lu.columns).any()
    assert np.allclose(matrix @ lu.solve(block), before) and (block == before).all()


@pytest.mark.parametrize("each", cholmod.SOLVERS, ids=["AMD", "METIS"])
def test_both_orderings_of_cholmod(each, grid, monkeypatch):
    needs("cholmod")
    monkeypatch.setitem(direct._NAMED, Direct.CHOLMOD, (each,))
    assert assert_gradient(grid[0], [grid[0] @ grid[0]], "cholmod") == "exact, CHOLMOD"


@pytest.mark.slow
def test_importing_the_package_imports_no_solver():
    code = "import sys, operator_logdet; print({'sksparse', 'pypardiso'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_forecast_tells_planes_from_cubes_and_expanders():
    plane, cube = workloads.poisson2d(125).operator, workloads.poisson3d(25).operator
    edges = scattered(25**3, 3 * 25**3)
    expander = sp.csr_array(edges + edges.T + sp.eye_array(25**3))
    flops = [graph.Graph(matrix, ()).work.operations for matrix in (plane, cube, expander)]
    assert 400 * flops[0] < 20 * flops[1] < flops[2]


@pytest.mark.parametrize("form", REAL_AND_COMPLEX)
@pytest.mark.parametrize("solver", ["superlu", "cholmod"], indirect=True)
def test_gradients_by_selected_inversion(solver, form, no_solves):
    cube = workloads.poisson3d(10).operator
    matrix = form(sp.block_diag([cube, 3 * sp.eye_array(5), cube[:40, :40]], format="csr"))
    size = matrix.shape[0]
    scales = sp.diags_array(np.random.default_rng(0).uniform(0.1, 10, size))
    matrix = sp.csr_array(scales @ matrix @ scales)
    inside = [sp.eye_array(size), matrix, (1 + 2j) * sp.triu(matrix), sp.csr_array(matrix.shape)]
    outside = [matrix @ matrix, (2 - 1j) * scattered(size, 30)]
    for derivatives in inside, outside:
        method = assert_gradient(matrix, derivatives, solver)
        assert method == f"exact, {SPARSE_SOLVERS[solver]}"


@pytest.mark.parametrize("form", REAL_AND_COMPLEX)
def test_banded_gradients(form, no_solves):
    band = sp.diags_array([-1, -1, 5, -1, -1.0], offsets=[-3, -1, 0, 1, 3], shape=(600, 600))
    derivatives = [sp.eye_array(600), sp.eye_array(600, k=5), sp.eye_array(600, k=-599) + band]
    assert assert_gradient(form(band.tocsr()), derivatives, "exact") == "exact, banded Cholesky"


def test_a_derivative_is_assembled_where_it_can_be(grid, no_solves):
    weights = np.linspace(1, 2, 900)
    assert_gradient(grid[0], [sp.diags_array(weights)], "superlu", [pylops.Diagonal(weights)])


def test_other_derivatives_are_solved_for(solver, grid):
    derivatives = [scattered(900, 5000), grid[0]]
    given = [derivatives[0].toarray(), opaque(grid[0])]
    assert (
        assert_gradient(grid[0], derivatives, solver, given) == f"exact, {SPARSE_SOLVERS[solver]}"
    )


def test_a_derivative_that_would_fill_the_factor_is_solved_for(grid, monkeypatch):
    monkeypatch.setattr(costs, "SELECTION_FLOP", 1.0)
    monkeypatch.setattr(derivatives_module, "SelectedInverse", None)
    assert_gradient(grid[0], [scattered(900, 5000)], "superlu")
