"""`prepare` on every route, against dense linear algebra."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import problems
import workloads
from conftest import (
    SPARSE_SOLVERS,
    Counting,
    assert_converged,
    assert_holds,
    assert_holds_if_bounded,
    needs,
    slow_but,
    without_steps,
)
from families import chain, grid, opaque, rotated, shuffled
from operator_logdet import SLQ, ConvergenceWarning, KernelOperator, logdet, prepare, tracefun
from operator_logdet._factors.direct import choice as direct
from operator_logdet._factors.direct import cholmod, ordering, superlu
from point_sets import uniform

# Recovered entries have their tests in test_substituted.py.
pytestmark = pytest.mark.usefixtures("probes_alone")

ITERATIVE, SUPERLU = {"method": "iterative"}, {"method": "superlu"}
JACOBI, INCOMPLETE, VECCHIA, LOW_RANK = (
    {"preconditioner": name} for name in ("jacobi", "incomplete", "vecchia", "low_rank")
)


def line(base, slope, form=lambda matrix: matrix):
    """The family ``base + t * slope``, as a function that gives it and its derivative."""
    return lambda t: (form(base + t * slope), form(slope))


def kernel(points, name="matern32", length=0.2):
    def at(t):
        K = KernelOperator(points, name, lengthscale=length * (1 + t), noise=0.05)
        return K, length * K.derivatives()[0]

    return at


def turned(matrix, hermitian=True):
    phases = sp.diags_array(np.exp(1j * np.arange(matrix.shape[0])))
    return sp.csr_array(phases @ matrix @ (phases.conj() if hermitian else phases))


def spikes():
    factor = np.random.default_rng(0).standard_normal((900, 12))
    return line(30 * factor @ factor.T + np.eye(900), np.eye(900), opaque)


def kronecker(t):
    factors = (pylops.MatrixMult(chain(n, 2.5 + t).toarray()) for n in (20, 30))
    slope = sp.kron(sp.eye_array(20), chain(30, 2.5 + t)) + sp.kron(
        chain(20, 2.5 + t), sp.eye_array(30)
    )
    return pylops.Kronecker(*factors), slope


DARCY, W, GRID = problems.darcy(11), problems.weights(1200), grid(34)
EYE, MASS = sp.eye_array(1200), sp.diags_array(np.linspace(0.1, 0.4, 11**3))
UNEVEN = sp.diags_array(np.geomspace(1, 30, 34**2))
DENSE = rotated(np.geomspace(1, 40, 200), complex)
SHIFT = sp.eye_array(34**2)
MINE = SimpleNamespace(inverse_factor=SHIFT / 2, logdet=34**2 * np.log(4))
GENERAL = {"hermitian": False}
ROLLED = np.roll(np.arange(1200), 7)

#: The words in the route's name, the family, and the keywords.
ROUTES = {
    "dense": ("dense Cholesky", line(DENSE, np.eye(200)), {"method": "dense"}),
    "banded": ("banded", line(chain(900, 2.1), sp.eye_array(900)), {}),
    "sparse": ("sparse LU", line(GRID, UNEVEN), SUPERLU),
    "sparse complex": ("sparse LU", line(turned(GRID), turned(GRID)), SUPERLU),
    "diagonal": ("diagonal", line(UNEVEN, SHIFT), {}),
    "Kronecker": ("Kronecker", kronecker, {}),
    "multiple": ("multiple", line(GRID, SHIFT, lambda A: 3 * aslinearoperator(A)), ITERATIVE),
    "plain": ("SLQ", line(GRID, SHIFT, opaque), {"atol": 20, **ITERATIVE}),
    "classes": ("lattice", line(GRID, SHIFT, opaque), {"atol": 0.2, **ITERATIVE}),
    "Jacobi": ("Jacobi", line(UNEVEN @ GRID @ UNEVEN, UNEVEN), {"atol": 5, **JACOBI}),
    "incomplete": ("incomplete", line(shuffled(DARCY), MASS), {"atol": 0.004, **INCOMPLETE}),
    "incomplete complex": ("incomplete", line(turned(DARCY), MASS), {"atol": 0.01, **INCOMPLETE}),
    "low rank": ("rank-", spikes(), {"atol": 1e-3, **LOW_RANK}),
    "Vecchia": ("sparse inverse", kernel(uniform(1000)), VECCHIA),
    "denoised": ("denoised", kernel(uniform(1500, 1), length=0.5), {"atol": 0.01, **VECCHIA}),
    "the user's": ("your", line(GRID, SHIFT), {"preconditioner": MINE, "atol": 9, **ITERATIVE}),
    "fixed": ("SLQ", line(GRID, SHIFT), {"method": SLQ(probes=40, steps=40), "atol": 50}),
    "subspace": ("subspace", spikes(), {"method": "subspace"}),
    "general dense": ("dense LU", line(np.triu(DENSE, -3), DENSE), {"method": "dense", **GENERAL}),
    "general sparse": ("sparse LU", line(EYE - 0.6 * W, -W), SUPERLU | GENERAL),
    "general complex": (
        "sparse LU",
        line(turned(EYE - 0.6 * W, False), turned(W)),
        SUPERLU | GENERAL,
    ),
    "triangular": ("diagonal", line(sp.tril(GRID), SHIFT), {**ITERATIVE, **GENERAL}),
    "squared": ("A.H @ A", line(EYE - 0.6 * W, -W, opaque), {"atol": 2, **ITERATIVE, **GENERAL}),
    "equilibrated": (
        "equilibrated",
        line(UNEVEN @ GRID, SHIFT),
        {"atol": 20, **JACOBI, **GENERAL},
    ),
    "incomplete LU": (
        "incomplete LU",
        line(sp.csr_array(EYE - 0.9 * W)[ROLLED], -W[ROLLED] / 9),
        {"atol": 0.01, **INCOMPLETE, **GENERAL},
    ),
    "incomplete LU complex": (
        "incomplete LU",
        line(turned(EYE - 0.9 * W, False)[ROLLED], turned(W / 9, False)[ROLLED]),
        {"atol": 0.01, **INCOMPLETE, **GENERAL},
    ),
}
QUICK = ["banded", "sparse", "Kronecker", "classes", "Jacobi", "incomplete", "low rank", "Vecchia"]
QUICK += ["fixed", "general sparse", "equilibrated", "incomplete LU"]
every_route = pytest.mark.parametrize("name", slow_but(QUICK, ROUTES))


def dense(A):
    return A.toarray() if sp.issparse(A) else A @ np.eye(A.shape[0])


@cache
def prepared(name):
    words, family, keywords = ROUTES[name]
    p = prepare(family(0.0)[0], rng=0, **keywords)
    assert words in p.logdet.method
    return p


@every_route
def test_value_solve_and_gradient_before_and_after_an_update(name):
    for t in 0.0, 0.3:
        A, dA = ROUTES[name][1](t)
        p, matrix = prepared(name).update(A) if t else prepared(name), dense(A)
        assert_converged(p.logdet, np.linalg.slogdet(matrix)[1])
        b = np.random.default_rng(0).standard_normal((len(matrix), 3)) * [1e-200, 0, 1e200]
        x = p.solve(b)
        assert (abs(matrix @ x - b).max(axis=0) <= 1e-6 * abs(b).max(axis=0)).all()
        assert matrix @ p.solve(1j + b[:, 1]) == pytest.approx(np.full(len(b), 1j), abs=1e-6)
        (slope,), exact = p.gradient([dA]), np.linalg.solve(matrix, dense(dA)).trace().real
        assert_converged(slope, exact)
        assert slope.error < 0.25 * abs(exact)


@pytest.mark.parametrize("name", slow_but(QUICK, [name for name in ROUTES if name != "subspace"]))
def test_updates_are_smooth(name):
    p, family = prepared(name), ROUTES[name][1]
    assert p.update(family(0.0)[0]).logdet == pytest.approx(p.logdet, rel=1e-11, abs=1e-9)
    wide, narrow = ((p.update(family(h)[0]).logdet - p.logdet) / h for h in (1e-5, 1e-6))
    (slope,) = p.gradient([family(0.0)[1]])
    assert narrow == pytest.approx(wide, rel=2e-3)
    assert slope == pytest.approx(narrow, rel=2e-4)


@pytest.mark.slow
def test_vecchias_factor_follows_the_derivatives():
    K = KernelOperator(uniform(3600, 1), "matern32", lengthscale=0.003, noise=0.05)
    p = prepare(K, atol=0.5, rng=0, **VECCHIA)
    inverse = np.linalg.inv(K.evaluate())
    assert "fast product" in p.logdet.method
    for slope, dK, scale in zip(
        p.gradient(K.derivatives()), K.derivatives(), (0.003, 1, 0.05), strict=True
    ):
        assert_converged(slope, np.vdot(inverse, dK.evaluate()))
        assert scale * slope.error < 1
    y = np.random.default_rng(0).standard_normal(3600)
    assert np.linalg.norm(K @ p.solve(y) - y) <= 1.5e-8 * np.linalg.norm(y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "atol"),
    [("plain", 0.3), ("Jacobi", 0.05), ("incomplete", 1), ("Vecchia", 0.01), ("squared", 2)],
)
def test_a_gradient_takes_its_own_tolerance(name, atol):
    p, (A, dA) = prepared(name), ROUTES[name][1](0.0)
    (slope,) = p.gradient([dA], atol=atol)
    assert_converged(slope, np.linalg.solve(dense(A), dense(dA)).trace())
    assert slope.error <= atol < p.gradient([dA])[0].error


@pytest.mark.slow
def test_a_tight_gradient_factorizes_or_says_that_it_fell_short():
    A = problems.darcy(22)
    with without_steps():
        p = prepare(A, rtol=0.1, rng=0)
    (slope,) = p.gradient([A], atol=1e-6)
    assert "SLQ" in p.logdet.method and slope == pytest.approx(22**3)
    assert "exact" in p.gradient([sp.eye_array(22**3)], atol=1e-4)[0].method
    counting = Counting(GRID)
    p = prepare(counting, rtol=0.01, max_matvecs=3000, rng=0, **ITERATIVE)
    with pytest.warns(ConvergenceWarning, match=r"derivatives\[0\]"):
        (slope,) = p.gradient([SHIFT], atol=1e-9)
    assert not slope.converged and counting.count - p.logdet.matvecs == slope.matvecs <= 3000
    assert_holds(slope, np.linalg.inv(dense(GRID)).trace())


def test_an_opaque_derivative_on_a_large_sparse_factor_is_probed():
    A, shift = grid(120), sp.eye_array(120**2)
    p = prepare(A, method="superlu", rng=0)
    (probed,), (exact,) = p.gradient([opaque(shift)], rtol=1e-3), p.gradient([shift])
    assert "probes" in probed.method
    assert_converged(probed, exact)


def test_a_derivative_outside_the_pattern():
    far = sp.eye_array(34**2, k=70)
    (slope,) = prepared("sparse").gradient([far])
    assert_converged(slope, np.linalg.solve(dense(GRID), dense(far)).trace())


@pytest.mark.slow
@pytest.mark.parametrize("solver", SPARSE_SOLVERS)
@pytest.mark.solvers
def test_an_update_repeats_no_ordering(solver, monkeypatch):
    needs(solver)
    A, shift = problems.spde(4000, 0.2), sp.eye_array(63**2)
    p = prepare(A, method=solver)
    expected = logdet(A + shift, method=solver), *p.gradient([shift]), p.solve(np.ones(63**2))
    for module, name in (superlu, "predict_fill"), (cholmod, "eliminate"), (ordering, "_ordering"):
        monkeypatch.setattr(module, name, None)
    monkeypatch.setattr(direct, "_forecasts", None)
    q = p.update(A + shift)
    assert q.logdet == pytest.approx(expected[0], rel=1e-12) and q.logdet.method == p.logdet.method
    assert (A + shift) @ q.solve(np.ones(63**2)) == pytest.approx(np.ones(63**2))
    assert q.update(A).gradient([shift])[0] == pytest.approx(expected[1])
    assert p.solve(np.ones(63**2)) == pytest.approx(expected[2])


@pytest.mark.slow
def test_an_update_is_held_to_the_tolerance_whatever_changed():
    ends = np.random.default_rng(0).integers(34**2, size=(2, 12))
    springs = sp.csr_array((np.full(12, 0.4), tuple(ends)), GRID.shape)
    for name in "classes", "sparse", "plain":
        for A in (
            GRID + sp.csgraph.laplacian(springs + springs.T),
            GRID - 0.49 * SHIFT,
            turned(GRID),
        ):
            result = prepared(name).update(A if name == "sparse" else opaque(A)).logdet
            assert_converged(result, np.linalg.slogdet(dense(A))[1])


def test_a_solve_that_falls_short_warns():
    p = prepare(opaque(chain(3000, 2.0)), method=SLQ(probes=2, steps=5), max_matvecs=50, rng=0)
    with pytest.warns(ConvergenceWarning, match="max_matvecs"):
        p.solve(np.ones(3000))
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        prepared("dense").solve(np.ones(200), rtol=1e-20)


def test_bad_input():
    p = prepared("dense")
    with pytest.raises(ValueError, match=r"same shape, \(200, 200\), not \(3, 3\)"):
        p.update(np.eye(3))
    for b in np.ones(3), np.ones((200, 1, 1)), np.full(200, np.nan), "b":
        with pytest.raises((TypeError, ValueError), match=r"\bb\b"):
            p.solve(b)
    with pytest.raises(ValueError, match=r"derivatives\[0\]"):
        p.gradient([np.eye(3)])
    with pytest.raises(ValueError, match="Hermitian"):
        prepare(np.triu(DENSE))
    singular = prepare(np.ones((3, 3)), hermitian=False)
    assert singular.logdet == -np.inf and singular.update(np.eye(3)).logdet == 0
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        singular.solve(np.ones(3))


def test_empty_input():
    p = prepare(np.zeros((0, 0)))
    assert p.logdet == 0 and p.solve([]).shape == (0,) and p.gradient([np.zeros((0, 0))]) == [0]
    assert prepared("dense").gradient([]) == []


@pytest.mark.slow
def test_on_an_executor():
    A, dA = ROUTES["incomplete LU"][1](0.0)
    with ProcessPoolExecutor(2) as executor:
        p = prepare(A, executor=executor, rng=0, **ROUTES["incomplete LU"][2])
        assert p.gradient([dA]) == pytest.approx(prepared("incomplete LU").gradient([dA]))
    assert pickle.loads(pickle.dumps(p.logdet)) == prepared("incomplete LU").logdet


@pytest.mark.slow
def test_an_update_that_takes_the_entries_away():
    p = prepare(GRID, preconditioner=None, rtol=3e-4, rng=0, **ITERATIVE)
    assert "exact traces" in p.logdet.method
    for A in opaque(GRID), dense(GRID):
        assert_converged(p.update(A).logdet, np.linalg.slogdet(dense(GRID))[1])


def test_a_derivative_whose_trace_is_zero():
    A = sp.diags_array(np.linspace(1, 2, 5000)) + 1e-9 * chain(5000, 2.0)
    skew = sp.diags_array([1.0, -1.0], offsets=[1, -1], shape=A.shape)
    assert_holds(prepare(A, rng=0, **ITERATIVE).gradient([skew])[0], 0.0)


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
def test_small_budgets():
    A = opaque(GRID - 0.4 * SHIFT)
    p = prepare(A, max_matvecs=60, rng=0)
    assert p.update(A).logdet == p.logdet
    (slope,) = prepare(A, max_matvecs=1000, rtol=0.02, rng=0).gradient([SHIFT])
    assert slope.matvecs <= 1000 and np.isfinite(slope)
    assert_holds(slope, np.linalg.inv(dense(A)).trace())


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("budget", slow_but([7, 150], [7, 20, 150, 333, 1500]))
def test_later_calls_keep_to_the_budget(budget):
    A = Counting(EYE - 0.7 * W)
    p = prepare(A, hermitian=False, atol=3, method="iterative", max_matvecs=budget, rng=0)
    A.count = 0
    (slope,) = p.gradient([W], atol=2)
    assert A.count <= slope.matvecs <= budget
    exact = np.linalg.solve(A.matrix.toarray(), W.toarray()).trace()
    assert slope.error == np.inf or abs(slope - exact) <= 2 * slope.error
    A.count = 0
    p.solve(np.random.default_rng(0).random((1200, 16)), rtol=1e-12)
    assert A.count <= budget


def test_a_route_that_is_planned_for_a_solve_keeps_to_the_budget():
    A = Counting(GRID)
    p = prepare(A, method="subspace", rtol=0.1, max_matvecs=400, rng=0)
    A.count, b = 0, np.ones(34**2)
    np.testing.assert_allclose(GRID @ p.solve(b), b, rtol=1e-6)
    assert A.count <= 400


@pytest.mark.slow
@pytest.mark.parametrize("change", ["penalty", "one unknown", "tiny", "huge"])
@pytest.mark.parametrize("hermitian", [True, False])
def test_an_old_factor_passes_no_verdict_on_a_new_matrix(change, hermitian):
    first = np.arange(34**2) == 0
    scales = sp.diags_array(np.where(first, 1e-12, 1.0))
    new = {
        "penalty": GRID + sp.diags_array(1e17 * first),
        "one unknown": scales @ GRID @ scales,
        "tiny": 1e-170 * GRID,
        "huge": 1e160 * GRID,
    }[change]
    p = prepare(GRID, hermitian=hermitian, atol=5, rng=0, **ITERATIVE)
    assert_converged(p.update(new).logdet, np.linalg.slogdet(new.toarray())[1])
    if hermitian:
        with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
            p.update(GRID - 2 * SHIFT)


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize(
    ("side", "wind", "middle"), [(20, 2.0, 6.0), (40, 2.0, 4.9), (50, 4.0, 7.7), (60, 4.0, 8.2)]
)
def test_an_exact_gradient_far_from_normal(side, wind, middle):
    T, eigenvalues = workloads.tridiagonal(side, -wind, middle / 2, -1.0)
    p = prepare(sp.kronsum(T, T), hermitian=False, method="superlu")
    (slope,) = p.gradient([sp.eye_array(side**2)])
    check = assert_holds if side <= 40 else assert_holds_if_bounded
    check(slope, (1 / np.add.outer(eigenvalues, eigenvalues)).sum())
    assert side > 20 or slope.error < 1e-8


@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("form", [sp.csr_array, dense])
@pytest.mark.parametrize("weight", [1e4, 1e8, 1e10])
def test_an_exact_gradient_counts_the_condition_number_once(hermitian, form, weight):
    T, eigenvalues = workloads.tridiagonal(500, -1.0, 2.0, -1.0)
    S, values = weight * (T @ T), weight * eigenvalues**2
    p = prepare(form(sp.eye_array(500) + S), hermitian=hermitian, method="exact", atol=1)
    slopes = p.gradient([S, sp.eye_array(500), T], rtol=1e-12 * weight)
    for slope, numerators in zip(slopes, (values, 1, eigenvalues), strict=True):
        assert_converged(slope, (numerators / (1 + values)).sum())


@pytest.mark.parametrize("seed", slow_but([0], range(3)))
@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
def test_a_budget_that_pays_for_the_value_gives_a_gradient(seed):
    A, eigenvalues = grid(40) - 0.4 * sp.eye_array(1600), workloads.tridiagonal(40, -1, 2.05, -1)[1]
    for budget in 1300, 1500, 1700:
        p = prepare(opaque(A), atol=1, max_matvecs=budget, rng=seed)
        (slope,) = p.gradient([sp.eye_array(1600)])
        assert_holds(slope, (1 / np.add.outer(eigenvalues, eigenvalues)).sum())


def test_no_advice_is_what_the_user_did():
    def advice(call):
        with pytest.warns(ConvergenceWarning) as caught:
            call()
        return str(caught[-1].message)

    tight = {"atol": 1e-9, "max_matvecs": 400, "rng": 0}
    plain = advice(lambda: logdet(opaque(GRID), method="slq", **tight))
    assert '"iterative"' in plain and '"exact"' in plain
    own = advice(lambda: logdet(opaque(GRID), preconditioner=MINE, spectrum=(0.1, None), **tight))
    assert not any(words in own for words in ("a preconditioner", "spectrum", '"auto"'))
    assert "precondition" not in advice(lambda: tracefun(opaque(GRID), np.log, **tight))
    assert "atol" not in advice(lambda: logdet(GRID, method="exact", atol=1e-20))
    exact = advice(lambda: prepared("sparse").gradient([SHIFT], atol=1e-20))
    assert "Rounding" in exact and '"exact"' not in exact.partition("). ")[2]


def directions(A, count):
    """Symmetric derivatives within the pattern of A: broad ones, and one that acts on few rows."""
    rng, size = np.random.default_rng(1), A.shape[0]
    scales = [sp.diags_array(rng.uniform(0, 1, size)) for _ in range(count)]
    scales[count // 2] = sp.diags_array(1.0 * (np.arange(size) < size // (20 if count > 1 else 1)))
    return [each @ A @ each if index % 2 else A * each for index, each in enumerate(scales)]


UNSCALED = sp.diags_array(np.geomspace(1, 3, 34**2))
#: The words in the route's name, the matrix, its form, and the keywords.
SAMPLED = {
    "plain": ("SLQ", GRID, opaque, {"atol": 20}),
    "ill-conditioned": ("SLQ", GRID - 0.5 * SHIFT, opaque, {"atol": 20}),
    "levels": ("1 step", shuffled(GRID), opaque, {"atol": 2.5}),
    "classes": ("lattice", GRID, opaque, {"atol": 0.2}),
    "colours": ("classes", shuffled(GRID), sp.csr_array, {"atol": 0.05, "preconditioner": None}),
    "exact traces": ("degree 4", GRID, sp.csr_array, {"atol": 0.7, "preconditioner": None}),
    "Jacobi": ("Jacobi", UNEVEN @ GRID @ UNEVEN, sp.csr_array, {"atol": 5, **JACOBI}),
    "complex": ("SLQ", turned(GRID), sp.csr_array, {"atol": 5}),
    "incomplete": ("incomplete", shuffled(DARCY), sp.csr_array, {"atol": 0.004, **INCOMPLETE}),
    "Vecchia": ("sparse inverse", GRID, sp.csr_array.toarray, {"atol": 1, **VECCHIA}),
    "the user's": ("your", GRID, sp.csr_array, {"preconditioner": MINE, "atol": 9}),
    "fixed": ("SLQ", GRID, opaque, {"method": SLQ(probes=8, steps=15)}),
    "squared": ("A.H @ A", EYE - 0.6 * W, opaque, {"atol": 4, **GENERAL}),
    "equilibrated": (
        "equilibrated",
        UNSCALED @ GRID,
        sp.csr_array,
        {"atol": 5, **JACOBI, **GENERAL},
    ),
    "incomplete LU": (
        "incomplete LU",
        EYE - 0.9 * W,
        sp.csr_array,
        {"atol": 0.01, **INCOMPLETE, **GENERAL},
    ),
}


@pytest.mark.parametrize("count", slow_but([3], [1, 3, 10]))
@pytest.mark.parametrize("name", slow_but(["exact traces"], SAMPLED))
def test_the_gradient_is_the_slope_of_the_value(name, count):
    words, A, form, keywords = SAMPLED[name]
    A, step = sp.csr_array(A), 1e-5
    p, derivatives = prepare(form(A), rng=count, **ITERATIVE | keywords), directions(A, count)
    assert words in p.logdet.method
    inverse = np.linalg.inv(A.toarray())
    for slope, dA in zip(p.gradient(derivatives), derivatives, strict=True):
        up, down = (p.update(form(sp.csr_array(A + h * dA))).logdet for h in (step, -step))
        assert slope == pytest.approx((up - down) / (2 * step), rel=3e-4)
        assert "not the value's" not in slope.method
        assert_holds(slope, dA.T.multiply(inverse).sum().real)


def test_a_gradient_that_is_not_the_slope_says_so():
    A, dA = ROUTES["Jacobi"][1](0.0)
    (hidden,), (refined,) = (
        prepared("Jacobi").gradient([given], **tolerance)
        for given, tolerance in ((opaque(dA), {}), (dA, {"atol": 0.5}))
    )
    for slope in hidden, refined:
        assert "not the value's" in slope.method
        assert_converged(slope, np.linalg.solve(dense(A), dense(dA)).trace())


@pytest.mark.parametrize("method", ["slq", SLQ(steps=3)])
def test_a_tolerance_far_out_of_reach_is_given_up(method):
    p = prepare(opaque(grid(8)), method=method, rtol=0.6, rng=0)
    with pytest.warns(ConvergenceWarning):
        (slope,) = p.gradient([sp.eye_array(64)], rtol=1e-9)
    assert slope.matvecs < 20_000


def test_a_shallow_run_with_a_lower_bound_allows_for_a_derivative_on_the_least_eigenvalues():
    A, dA = (opaque(sp.diags_array(np.repeat(pair, (10, 990)))) for pair in ([1e-3, 1], [1.0, 0]))
    p = prepare(A, method=SLQ(probes=32, steps=1), spectrum=(1e-3, 1), rng=0)
    assert_holds(p.gradient([dA])[0], 10_000, times=1)


@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200])
def test_a_gradient_with_no_sampling_error_counts_its_own_rules(scale):
    A = opaque(sp.diags_array(scale * np.repeat([1.0, 2.0], 50)))
    (slope,) = prepare(A, method=SLQ(probes=32, steps=6), rng=0).gradient([sp.eye_array(100)])
    assert_holds(slope, 75 / scale, times=1)
    assert slope.error < 1e-6 / scale


@pytest.mark.slow
def test_updates_keep_the_rows_that_were_set_apart():
    """Gaps in an image leave many rows on the verge of needing a class of their own."""
    pixels = np.argwhere(np.random.default_rng(0).random((56, 56)) < 0.66)

    def covariance(length):
        return opaque(KernelOperator(pixels, "rbf", lengthscale=length, noise=0.2).evaluate())

    p = prepare(covariance(2.0), atol=1, method="iterative", preconditioner=None, rng=0)
    values = [p.update(covariance(2 + 1e-3 * step)).logdet for step in range(8)]
    assert "classes" in values[0].method and len({value.method for value in values}) == 1
    assert abs(np.diff(values, 3)).max() < 1e-3


def test_an_operator_stands_for_its_columns_in_a_solve():
    rng = np.random.default_rng(0)
    K = KernelOperator(rng.random((80, 2)), "matern32", lengthscale=0.3, noise=0.1)
    cross = K.cross(rng.random((5, 2))).T
    expected = np.linalg.solve(K @ np.eye(80), cross @ np.eye(5))
    assert prepare(K).solve(cross) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"b must have shape .* not \(5, 80\)"):
        prepare(K).solve(cross.T)
