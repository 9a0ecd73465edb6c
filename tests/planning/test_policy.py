"""What the library chooses when nothing is named, far from any threshold."""

import importlib.util
import inspect
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import closures
import composed
import convolutions
import families
import operators
import problems
import workloads
from conftest import EXTRAS, assert_converged
from families import opaque
from operator_logdet import (
    ConvergenceWarning,
    KernelOperator,
    as_operator,
    logabsdet,
    logdet,
    logdet_and_grad,
    prepare,
    slogdet,
)
from operator_logdet._core import costs
from operator_logdet._core.monitor import Monitor
from operator_logdet._factors.direct import choice as direct
from operator_logdet._factors.direct import cholmod, pardiso
from operator_logdet._planning import policy
from point_sets import uniform

#: Far too large to densify, too wide for a band, and quick for a sparse solver.
PLANE, EXACT, _ = workloads.poisson2d(100)


@pytest.fixture
def stages(monkeypatch):
    shown = []
    monkeypatch.setattr(Monitor, "show", lambda self, stage: shown.append(stage))
    return shown


@pytest.fixture(params=[(), pytest.param(("cholmod", "pardiso"), marks=pytest.mark.solvers)])
def any_solvers(request, use_extras):
    """Run a test without the optional solvers, and with them."""
    use_extras(*request.param)


def names(result):
    return [stage.name for stage in result.report]


def test_the_policy_fits_on_a_few_pages():
    source = inspect.getsource(policy)
    thresholds = [name for name, value in vars(policy).items() if isinstance(value, int | float)]
    assert len(source.splitlines()) <= 300 and len(thresholds) <= 25


def test_a_tight_tolerance_on_a_planar_mesh_is_factorized_without_a_probe(any_solvers):
    matrix, exact, _ = workloads.poisson2d(250)
    assert_converged(result := logdet(matrix, atol=1e-3, rng=0), exact)
    assert result.matvecs == 0 and names(result).count("ordering") == 1


def test_a_loose_tolerance_on_a_large_mesh_is_sampled_without_a_search(any_solvers):
    matrix, exact, _ = workloads.poisson3d(60)
    assert_converged(result := logdet(matrix, rtol=1e-2, rng=0), exact)
    assert set(names(result)) <= {"checks", "scaling", "measuring the graph", "pilot", "sampling"}


def test_a_tight_tolerance_on_a_mesh_in_space_goes_straight_to_a_factor(any_solvers):
    matrix, exact, _ = workloads.poisson3d(45)
    assert_converged(result := logdet(matrix, atol=3, rng=0), exact)
    assert "incomplete" in result.method and names(result).count("pilot") == 1


def test_a_graph_without_separators_is_not_ordered(any_solvers):
    result = logdet(problems.crossed(14_000, 6000, 400_000), atol=1, rng=0)
    assert result.converged and "ordering" not in names(result)


def test_the_seed_does_not_change_a_clear_choice(any_solvers):
    A = problems.spde(20_000)
    assert len({tuple(names(logdet(A, atol=1e-3, rng=seed))) for seed in range(3)}) == 1


def test_a_small_problem_does_not_wait_for_an_optional_solver(any_solvers):
    assert logabsdet(workloads.convection(50).operator, method="exact").method == "exact, sparse LU"


def test_a_wide_stationary_stencil_is_recovered_only_for_a_tight_tolerance():
    A = operators.poststack(110).operator
    assert "transform" in logdet(A, rtol=3e-3, rng=0).method
    assert "recovered" in logdet(A, atol=0.1, rng=0).method


def test_a_closure_of_low_rank_gets_no_pilot_before_its_factor():
    operator, exact, _ = workloads.spiked(20_000)
    assert_converged(result := logdet(operator, atol=0.1, rng=0), exact)
    assert "rank" in result.method and result.matvecs < 2000


@pytest.mark.slow
def test_a_kernel_behind_a_closure_is_read_if_it_has_points_and_is_otherwise_compressed():
    closure = opaque(closures.matern(points := uniform(6000), 0.03))
    assert "hierarchical" in logdet(closure, atol=1, rng=0).method
    located = logdet(as_operator(closure, points=points), atol=1, rng=0)
    assert "the kernel in its columns" in located.method and located.matvecs < 600


def test_a_lemma_goes_before_a_hierarchical_factor_of_the_whole():
    result = logdet(composed.sparse_low_rank().operator, atol=1, rng=0)
    assert "lemma" in result.method and "building a hierarchical factor" not in names(result)


@pytest.mark.slow
def test_a_closure_that_does_not_compress_pays_only_for_a_look():
    result = logdet(opaque(families.rotated(np.geomspace(1, 1e4, 3000))), atol=0.1, rng=0)
    assert "looking at a far field" in names(result) and "finding the geometry" not in names(result)


def test_a_dense_array_that_vecchia_would_not_serve_is_factorized_at_once():
    matrix, exact, _ = workloads.gp_rbf(3500)
    assert_converged(result := logdet(matrix, atol=0.05, rng=0), exact)
    assert names(result) == ["checks", "factorizing"]


def test_the_ledger_steps_up_from_a_preconditioner_that_does_nothing(any_solvers):
    matrix, exact, _ = workloads.poisson2d(250)
    mine = SimpleNamespace(inverse_factor=sp.eye_array(62_500), logdet=0.0)
    assert_converged(result := logdet(matrix, atol=1e-3, preconditioner=mine, rng=0), exact)
    assert "pilot" in names(result) and names(result)[-1] == "factorizing"
    assert result.matvecs < 500


def test_a_small_matrix_is_factorized_densely():
    K = KernelOperator(uniform(100), "matern32", noise=0.1)
    for A in K, K.evaluate(), opaque(K.evaluate()):
        assert logdet(A, rng=0).method == "exact, dense Cholesky"


def test_a_stencil_behind_a_closure_is_recovered():
    assert_converged(result := logdet(opaque(PLANE), atol=0.01, rng=0), EXACT)
    assert "recovered" in result.method and result.matvecs < 200


def test_an_ill_conditioned_mesh_gets_an_incomplete_factor():
    result = logdet(problems.darcy(20), method="iterative", atol=0.01, rng=0)
    assert result.converged and "incomplete" in result.method and result.matvecs < 2500


def test_a_long_time_series_gets_a_transform():
    size, rho = 20_000, 0.9995
    result = logdet(convolutions.convolution((size,), lambda lag: rho ** abs(lag)), atol=1, rng=0)
    assert_converged(result, (size - 1) * np.log1p(-(rho**2)))
    assert "transform" in result.method and result.matvecs < 1000


def test_tight_variances_come_from_a_factorization():
    p = prepare(A := families.grid(150), rtol=0.1, method="auto", rng=0)
    variances = p.inverse_diagonal(1e-6)
    assert variances[7] == pytest.approx(sp.linalg.spsolve(A, np.eye(1, 150**2, 7)[0])[7], rel=1e-9)


@pytest.mark.solvers
@pytest.mark.parametrize("extra", ["cholmod", "pardiso"])
def test_superlu_gives_the_sign_that_an_extra_cannot(extra, use_extras):
    use_extras(extra)
    sign, value = slogdet(sp.csr_array(PLANE)[np.r_[1, 0, 2:10_000]])
    assert sign == -1 and value.method == "exact, sparse LU"
    assert_converged(value, EXACT)


@pytest.mark.solvers
@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("gap", [2.0**-45, 0.0])
@pytest.mark.parametrize("extra", ["cholmod", "pardiso"])
def test_superlu_takes_a_general_matrix_that_needs_free_pivoting(extra, gap, use_extras):
    use_extras(extra)
    matrix = sp.csr_array(sp.block_diag([PLANE, [[1, 2], [1, 2 + 2 * gap]]]))
    matrix[10_000, 0] = 1.0
    result = logabsdet(matrix, method="exact", rtol=0.1)
    assert extra.upper() not in result.method
    assert result == pytest.approx(EXACT + np.log(2 * gap) if gap else -np.inf, abs=0.1)


@pytest.mark.solvers
def test_a_gradient_passes_over_pardiso_which_hides_its_factor(use_extras):
    use_extras("pardiso")
    value, (slope,) = logdet_and_grad(PLANE, [PLANE], method="exact")
    assert value.method == "exact, sparse LU"
    assert_converged(slope, 10_000)


@pytest.mark.solvers
def test_one_ordering_is_paid_for(use_extras, stages):
    use_extras("cholmod", "pardiso")
    assert logdet(workloads.poisson3d(32).operator, method="exact").method != "exact, sparse LU"
    assert stages.count("ordering") == stages.count("factorizing") == 1


def test_the_next_solver_takes_over(stages, monkeypatch):
    unable = EXTRAS[0]._replace(
        is_installed=lambda: True, prices=lambda: costs.SUPERLU, analyze=lambda problem: None
    )
    monkeypatch.setattr(direct, "EXTRAS", (unable,))
    assert_converged(logdet(PLANE, method="exact"), EXACT)
    assert stages[-3:] == ["ordering", "ordering", "factorizing"]


def test_a_long_factorization_names_the_missing_extra(monkeypatch, capsys):
    missing = tuple(extra._replace(is_installed=lambda: False) for extra in EXTRAS)
    monkeypatch.setattr(direct, "EXTRAS", missing)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        logdet(PLANE, method="exact")
        monkeypatch.setattr(costs, "LONG_WAIT", 0)
        logabsdet(PLANE, method="exact")
        logdet(PLANE, method="exact", progress=True)
        assert not caught and '"cholmod"' in capsys.readouterr().err
        logdet(PLANE, method="exact")
    (warning,) = caught
    assert '"cholmod"' in str(warning.message) and warning.filename == __file__
    assert issubclass(warning.category, UserWarning)
    assert not issubclass(warning.category, ConvergenceWarning)


@pytest.mark.parametrize(
    ("module", "package", "source", "reason"),
    [
        (cholmod, "sksparse", "raise ValueError('dtype size')", "ValueError: dtype size"),
        (cholmod, "sksparse", "import libcholmod", "No module named 'libcholmod'"),
        (cholmod, "sksparse", "cholmod = object()", "neither the interface"),
        (pardiso, "pypardiso", "raise RuntimeError('no MKL')", "RuntimeError: no MKL"),
        (pardiso, "pypardiso", "class ps: libmkl = object()", "pardiso_getdiag"),
    ],
)
def test_a_broken_extra_gives_way(module, package, source, reason, tmp_path, monkeypatch):
    (tmp_path / f"{package}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    # Setting it first makes the teardown remove the mock, even if the real one was not imported.
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, package)
    monkeypatch.setattr(pardiso.platform, "machine", lambda: "x86_64")
    # A second copy of the module has not yet looked for its library.
    fresh = importlib.util.module_from_spec(module.__spec__)
    module.__spec__.loader.exec_module(fresh)
    monkeypatch.setattr(direct, "EXTRAS", fresh.SOLVERS if module is cholmod else (fresh.SOLVER,))
    monkeypatch.setattr(costs, "LONG_WAIT", 0)
    monkeypatch.setattr(costs, "PARDISO", costs.SolverPrices(*[0.0] * 7, excess=1.0))
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"installed but cannot be loaded .*{reason}"):
            result = logdet(PLANE, method="exact")
        assert result.method == "exact, sparse LU"
        assert_converged(result, EXACT)
