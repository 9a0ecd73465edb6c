"""The policy recovers an operator's entries when that pays, and still answers for the operator."""

import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import families
import operators
import problems
import workloads
from calibration import determinant, score
from conftest import Counting, assert_converged, assert_holds, slow_but, truth
from families import factorized, grid, neumann, opaque, shuffled
from operator_logdet import (
    ConvergenceWarning,
    Gram,
    NotPositiveDefiniteError,
    logabsdet,
    logdet,
    logdet_shifted,
    prepare,
    slogdet,
    tracefun,
)
from operator_logdet._planning.substitution import Sketch

POISSON, EXACT, _ = workloads.poisson2d(70)
LINE = workloads.tridiagonal(70, -1.0, 2.0, -1.0)[1]
EIGENVALUES = np.add.outer(LINE, LINE).ravel()
KEYWORDS = {"atol": 1, "rng": 0}
SIZES = {"diffusion": 64, "porous": 16, "elasticity": 24, "transport": 64, "helmholtz": 64}


@pytest.mark.parametrize("name", slow_but(["diffusion", "transport"], SIZES))
@pytest.mark.parametrize("method", ["auto", "iterative", "exact"])
def test_a_pde_takes_about_a_hundred_products(name, method):
    # A strongly indefinite matrix gets no incomplete factor, so its run must be a short one.
    # At that tolerance a pilot comes first.
    atol = 30 if (name, method) == ("helmholtz", "iterative") else 1
    operator, stored, hermitian = operators.OPERATORS[name](SIZES[name])
    result = (logdet if hermitian else logabsdet)(operator, method=method, atol=atol, rng=0)
    assert result.matvecs <= (140 if atol == 1 else 500) and "recovered" in result.method
    assert result.method.startswith("exact") == (method == "exact") or method == "auto"
    assert_converged(result, factorized(stored).exact)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [("poststack", 70), ("mri", 64)])
def test_wide_stencils_with_the_noise_of_an_fft(name, size):
    operator = operators.OPERATORS[name](size).operator
    result = logdet(operator, **KEYWORDS)
    assert result.matvecs < 500
    assert_converged(result, np.linalg.slogdet(operator.todense())[1])


@pytest.mark.parametrize("budget", [45, 300, None])
def test_only_the_operators_products_are_matvecs(budget):
    counting, seen = Counting(POISSON), []
    keywords = {"preconditioner": "jacobi", "max_matvecs": budget, "callback": seen.append}
    result = logdet(counting, **keywords, **KEYWORDS)
    assert_converged(result, EXACT)
    assert counting.count == result.matvecs <= 30
    assert len(seen) > 2 and [each.matvecs for each in seen] == sorted(
        each.matvecs for each in seen
    )


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("budget", range(12, 120, 13))
def test_a_budget_that_ends_during_a_search_is_kept(budget):
    result = logdet(counting := Counting(shuffled(POISSON)), max_matvecs=budget, **KEYWORDS)
    assert counting.count == result.matvecs <= budget
    assert result.interval[0] - 1e-6 <= EXACT <= result.interval[1] + result.error


def test_a_callback_stops_the_run_on_the_entries():
    def stop(estimate):
        raise StopIteration

    result = logdet(opaque(POISSON), preconditioner="jacobi", callback=stop, **KEYWORDS)
    assert not result.converged and "recovered" in result.method
    assert_holds(result, EXACT)


@pytest.mark.parametrize(
    "name", slow_but(["recovery, a faint term that softens"], families.MISLEADING)
)
def test_the_answer_is_about_the_operator(name):
    trial = partial(determinant, name)
    for method in "auto", "iterative":
        result = score(trial, range(3), method=method, atol=1.5, max_matvecs=6000)
        assert result.gross == 0 and result.converged[0] == 3 and result.coverage > 0


def test_a_small_difference_goes_into_the_value():
    operator, exact, _ = families.faint_dense_term(2.0**-20, 2e-8)
    result, of_entries = (
        logdet(operator, atol=0.5, rng=0),
        families.faint_dense_term(2.0**-20, 0).exact,
    )
    assert "exact" in result.method and "recovered" in result.method
    assert_converged(result, exact)
    assert result.error > exact - of_entries > 0.02 and abs(result - of_entries) > 1e-3


@pytest.mark.parametrize("rank", [1, 300])
def test_a_sketch_bounds_the_determinant_of_any_small_matrix(rank):
    rng = np.random.default_rng(0)
    left = rng.standard_normal((300, rank))
    X = -left @ (left + rng.standard_normal((300, rank))).T
    X *= 0.1 / np.linalg.norm(X)
    exact, misses = np.linalg.slogdet(np.eye(300) + X)[1], 0
    for key in range(300):
        sketch = Sketch(X.dot, 300, key, confidence=0.95)
        value, below, above = sketch.logabsdet(allowed=0.5, most=100, is_final=False)
        misses += not (value - below <= exact <= value + above and sketch.norm >= 0.1)
        assert max(below, above) <= 0.5
    assert misses <= 2


def test_singular_and_indefinite_operators():
    weights = sp.diags_array(np.linspace(1, 2, 3600))
    singular = opaque(sp.csr_array(weights @ neumann(60) @ weights))
    with pytest.raises(NotPositiveDefiniteError, match="singular"):
        logdet(singular, **KEYWORDS)
    with pytest.raises(NotPositiveDefiniteError):
        logdet(opaque(POISSON - 0.005 * sp.eye_array(4900)), **KEYWORDS)
    # Three rows that have entries in only two columns.
    deficient = grid(60).tolil()
    deficient[:3], deficient[:3, :2] = 0.0, [[1, 2], [3, 5], [7, 4]]
    deficient[5, 0] = 1.0
    assert logabsdet(opaque(sp.csr_array(deficient)), **KEYWORDS) == -np.inf


@pytest.mark.parametrize("count", slow_but([1], [1, 3]))
@pytest.mark.parametrize("faint", slow_but([1e-14], [1e-14, 1e-30, 1e-14j]))
def test_a_pivot_too_faint_to_be_recovered(faint, count):
    places, mesh = [2500, 17, 4000][:count], shuffled(POISSON)
    lower = sp.tril(mesh).astype(type(faint)).tolil()
    lower[places, places] = -faint
    # The pivot is found, and in the right units no rounding of the other entries outweighs it.
    sign, value = slogdet(opaque(sp.csr_array(lower)), rng=0)
    assert "recovered" in value.method and sign == pytest.approx((-faint / abs(faint)) ** count)
    assert_converged(value, np.log(abs(lower.diagonal())).sum())

    scales = np.ones(4900, type(faint))
    scales[places] = faint
    scaled = sp.csr_array(sp.diags_array(scales) @ mesh @ sp.diags_array(scales.conj()))
    assert_converged(logdet(opaque(scaled), **KEYWORDS), EXACT + 2 * count * np.log(abs(faint)))


def test_recovered_entries_that_cancel_prove_no_singularity():
    corner = [[1.0, 2, 0, 0], [0, 1, 3, 0], [1, 3, 3, 1e-18], [1, 0, 0, 1]]
    A = opaque(shuffled(sp.csr_array(sp.block_diag([POISSON, corner]))))
    with pytest.warns(ConvergenceWarning, match="cannot tell"):
        value = logabsdet(A, **KEYWORDS)
    low, high = value.interval
    assert not value.converged and low <= EXACT + np.log(6e-18) <= high


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_null_space(dtype):
    line = 2 - 2 * np.cos(np.pi * np.arange(70) / 70)
    result = logdet(
        opaque(neumann(70).astype(dtype)), nullspace=np.ones(4900), method="iterative", **KEYWORDS
    )
    assert_converged(result, np.log(np.add.outer(line, line).ravel()[1:]).sum())
    assert result.matvecs < 50


def test_a_basis_that_lacks_a_component():
    two = opaque(sp.csr_array(sp.block_diag([neumann(50)] * 2)))
    with pytest.raises(NotPositiveDefiniteError, match="connected component"):
        logdet(two, nullspace=np.ones(5000), **KEYWORDS)


def test_traces_and_curves():
    matrix = opaque(shuffled(POISSON))
    trace = tracefun(matrix, np.sqrt, atol=0.1, rng=0)
    assert_converged(trace, np.sqrt(EIGENVALUES).sum())
    curve = logdet_shifted(matrix, (0.5, 10), atol=0.5, rng=0)
    for t in 0.5, 3.0:
        assert_converged(curve(t), np.log(EIGENVALUES + t).sum())
    assert max(trace.matvecs, curve.matvecs, curve(1).matvecs) < 500


def test_a_gram_operator_and_a_multiple():
    result = logdet(Gram(3 * opaque(POISSON)), **KEYWORDS)
    assert_converged(result, 2 * (EXACT + 4900 * np.log(3)))
    assert result.matvecs < 100


def test_single_precision_reaches_what_its_noise_allows():
    matrix = opaque(POISSON.astype(np.float32))
    assert_converged(logdet(matrix, atol=0.1, rng=0), EXACT)
    with pytest.warns(ConvergenceWarning, match="single precision"):
        assert_holds(logdet(matrix, atol=1e-7, rng=0), EXACT)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize(
    ("build", "keywords"),
    [
        (lambda: workloads.spiked().operator, {"atol": 1}),
        (lambda: operators.tomography(48).operator, {"atol": 10}),
        (lambda: operators.gridded(60).operator, {"atol": 30}),
        (
            lambda: opaque(families.rotated(np.geomspace(1, 30, 1500))),
            {"atol": 3, "method": "iterative"},
        ),
        *(
            (partial(build, 90), {})
            for build in (lambda m: opaque(grid(m)), lambda m: opaque(shuffled(grid(m))))
        ),
        *(
            (lambda name=name: operators.OPERATORS[name](40).operator, {})
            for name in ("diffusion", "elasticity", "poststack", "mri")
        ),
    ],
)
def test_looking_for_entries_costs_little(build, keywords):
    operator = build()
    for seed in range(3):
        result = logdet(operator, rng=seed, **keywords)
        stages = "looking for sparsity", "looking beneath the outliers", "recovering the entries"
        searching = sum(stage.matvecs for stage in result.report if stage.name in stages)
        assert "recovered" in result.method or searching <= 0.05 * result.matvecs + 10


def test_the_products_go_to_the_executor():
    matrix, callers = shuffled(POISSON), []

    def product(x):
        callers.append(threading.current_thread())
        return matrix @ x

    with ThreadPoolExecutor(2) as pool:
        result = logdet(families.from_function(4900, product), executor=pool, **KEYWORDS)
    assert 2 * callers.count(threading.current_thread()) < len(callers)
    assert result == pytest.approx(logdet(opaque(matrix), **KEYWORDS), rel=1e-12)


@pytest.mark.slow
def test_and_to_other_processes():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        result = logdet(opaque(neumann(70)), nullspace=np.ones(4900), executor=pool, **KEYWORDS)
    assert result.converged and "recovered" in result.method


def test_an_assembled_composite_gets_the_scaling_of_a_stored_matrix():
    design = problems.crossed_design(1500, 600, 30_000)
    pieces = aslinearoperator(design)
    A = pieces.T @ pieces + 2 * aslinearoperator(sp.eye_array(2100))
    p = prepare(A, atol=0.3, preconditioner="jacobi", rng=0)
    assert "Jacobi" in p.logdet.method and p.logdet.matvecs < 2000
    assert_converged(p.logdet, truth(design.T @ design + 2 * sp.eye_array(2100)))
    moved = p.update(A + 0.1 * aslinearoperator(sp.eye_array(2100)))
    assert_converged(moved.logdet, truth(design.T @ design + 2.1 * sp.eye_array(2100)))


@pytest.mark.slow
def test_the_interval_allows_for_an_inner_solve_that_always_errs_to_one_side():
    A, exact, _ = families.inner_solve()
    for seed in range(10):
        assert_holds(logdet(A, atol=1, rng=seed), exact, times=1.0)
