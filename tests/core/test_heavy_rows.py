"""A penalty in one row must not blind the checks, and they must still pass honest operators."""

import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from conftest import Counting, assert_converged, assert_holds_if_bounded, truth
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
    KernelOperator,
    as_operator,
    logabsdet,
    logdet,
    logdet_shifted,
    prepare,
    to_sparse,
    tracefun,
)

PENALTIES = [1e8, 1e10, 1e20, 1e30]


def grid(m, below=-1.0, centre=2.0, above=-1.0):
    line = sp.diags_array([below, centre, above], offsets=[-1, 0, 1], shape=(m, m))
    return sp.csr_array(sp.kronsum(line, line))


def closure(n, matvec, rmatvec=None, dtype=float):
    return LinearOperator((n, n), matvec, rmatvec, dtype=dtype)


def penalty(n, weight, rows=1):
    return np.r_[np.full(rows, weight), np.zeros(n - rows)]


def penalized(A, weight, rows=1):
    return sp.csr_array(A + sp.diags_array(penalty(A.shape[0], weight, rows)))


@pytest.mark.parametrize("weight", PENALTIES)
@pytest.mark.parametrize("rows", [1, 120, 800])
@pytest.mark.parametrize("call", [logdet, lambda A: logdet_shifted(A, (0, 1))])
def test_asymmetry_shows_beside_a_penalty(weight, rows, call):
    A = penalized(grid(30, -1.1, 2.25, -0.9), weight, rows)
    with pytest.raises(ValueError, match="not Hermitian"):
        call(closure(900, A.dot))


@pytest.mark.parametrize("weight", PENALTIES)
def test_a_trace_refuses_asymmetry_or_counts_it(weight):
    A = penalized(grid(12, -1.1, 2.25, -0.9), weight)
    call = partial(tracefun, closure(144, A.dot), np.tanh, method="exact", atol=1e-3)
    if weight < 1e16:
        with pytest.raises(ValueError, match="not Hermitian"):
            call()
    else:
        with pytest.warns(ConvergenceWarning):
            exact = 1 + np.tanh(np.linalg.eigvals(A.toarray()[1:, 1:])).real.sum()
            assert_holds_if_bounded(call(), exact, times=1)


@pytest.mark.parametrize("form", [np.asarray, lambda A: closure(60, A.dot)])
def test_a_trace_takes_rows_that_have_cancelled_to_rounding(form):
    """A posterior covariance vanishes at the points that were observed without noise."""
    K = np.exp(-abs(np.subtract.outer(*[np.arange(60) / 9] * 2)))
    posterior = K - K[:, ::2] @ np.linalg.inv(K[::2, ::2]) @ K[::2]
    assert_converged(tracefun(form(posterior), np.square), np.sum(posterior**2))


def test_a_derivative_by_differences_may_be_noise_in_most_rows():
    (smooth, F), local = blur(200, 6, float), penalty(200, 1.0, rows=5)

    def product(x, weight):
        return smooth(x + weight * local * x) + x

    difference = closure(200, lambda x: (product(x, 1e-6) - product(x, -1e-6)) / 2e-6)
    (slope,) = prepare(A := F + np.eye(200)).gradient([difference])
    assert slope == pytest.approx(np.linalg.solve(A, F * local).trace())


@pytest.mark.parametrize("weight", PENALTIES)
def test_a_wrong_adjoint_shows_beside_a_penalty(weight):
    A = penalized(grid(12, -1.1, 2.25, -0.9), weight)
    with pytest.raises(ValueError, match="not the adjoint"):
        logabsdet(closure(144, A.dot, A.dot))
    assert_converged(logabsdet(closure(144, A.dot, A.T.dot), method="exact", rng=0), truth(A))


@pytest.mark.parametrize("weight", PENALTIES)
def test_recovered_entries_keep_their_asymmetry_beside_a_penalty(weight):
    A = penalized(grid(30, -1.1, 2.25, -0.9), weight)
    found = to_sparse(closure(900, A.dot, A.T.dot))
    assert abs(found - A)[1:].max() < 1e-12


def test_a_loose_inner_solve_is_named_beside_a_penalty():
    M, d = grid(20, centre=2.05), penalty(400, 1e10)
    with pytest.raises(ValueError, match="not linear"):
        logdet(closure(400, lambda x: cg(M, x, rtol=1e-2)[0] + d * x), atol=1e-3, rng=0)


@pytest.mark.parametrize(("weight", "rtol"), [(1e10, 1e-5), (1e20, 1e-2), (1e30, 1e-4)])
@pytest.mark.parametrize("call", [logdet, lambda A, **keywords: prepare(A, **keywords).logdet])
def test_noise_beside_a_penalty_is_in_the_interval(weight, rtol, call):
    M, d = grid(10, centre=2.05), penalty(100, weight)
    inexact = closure(100, lambda x: cg(M, x, rtol=rtol)[0] + d * x)
    with pytest.warns(ConvergenceWarning, match="accurate only to"):
        result = call(inexact, atol=1e-8, method="exact", rng=0)
    assert_holds_if_bounded(result, truth(np.linalg.inv(M.toarray()) + np.diag(d)), times=1)


@pytest.mark.parametrize("gap", [1e-7, 1e-2])
def test_a_densified_operator_is_compared_with_its_transpose(gap):
    """The two wrong entries join rows that are far lighter than all their other neighbours."""
    rng = np.random.default_rng(0)
    B = np.corrcoef(rng.standard_normal((60, 300)))
    B[3, 4] += gap
    scales = np.where(np.isin(np.arange(60), [3, 4]), 1e-20, 1.0)
    A = scales[:, None] * B * scales
    if gap > 1e-3:
        with pytest.raises(ValueError, match=r"entry \((3, 4|4, 3)\)"):
            logdet(closure(60, A.dot), method="exact", rng=0)
    else:
        assert_converged(logdet(closure(60, A.dot), method="exact", rng=0), truth(A))


def test_a_composite_is_checked_as_its_entries_are():
    B = grid(60, centre=2.5).tolil()
    B[3, 4] *= 1.5
    scales = sp.diags_array(np.where(np.isin(np.arange(3600), [3, 4]), 1e-20, 1.0))
    half = aslinearoperator(sp.csr_array(scales @ B @ scales))
    with pytest.raises(ValueError, match="not Hermitian"):
        logdet(half + half, method="exact")


def blur(n, width, dtype):
    symbol = np.exp(-((width * np.fft.rfftfreq(n)) ** 2)).astype(dtype)
    matrix = np.fft.irfft(symbol.astype(float) * np.fft.rfft(np.eye(n)), n)
    return lambda x: np.fft.irfft(symbol * np.fft.rfft(x.astype(dtype)), n).astype(dtype), matrix


def honest(kind, dtype, n=200):
    """A symmetric operator whose light rows hold the rounding of its heavy ones, and its matrix."""
    (smooth, F), is_single = blur(n, 6, dtype), dtype == np.float32
    light = 1e-4 if is_single else 1e-11
    if kind == "masked":
        mask = (np.arange(n) < n // 4).astype(dtype)
        matrix = F @ np.diag(mask) @ F + light * np.eye(n)
        return lambda x: smooth(mask * smooth(x)) + light * x, matrix
    if kind == "scaled":
        d = np.geomspace(light, 1, n).astype(dtype)
        return lambda x: d * (smooth(d * x) + d * x), d[:, None] * (F + np.eye(n)) * d
    if kind == "penalized":
        d = penalty(n, 1e25).astype(dtype)
        return lambda x: smooth(x) + x + d * x, F + np.eye(n) + np.diag(d)
    d = np.where(np.arange(n) < (5 if kind == "few cancel" else n - 5), light, 1).astype(dtype)
    return lambda x: (smooth(x) + d * x) - smooth(x), np.diag(d)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["masked", "scaled", "penalized", "few cancel", "most cancel"])
@pytest.mark.parametrize("function", [logdet, logabsdet])
def test_honest_rounding_is_not_refused(kind, dtype, function):
    product, matrix = honest(kind, dtype)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = function(closure(200, product, product, dtype), atol=1, method="exact", rng=0)
    assert_holds_if_bounded(result, truth(matrix), times=1)
    assert result.converged or dtype == np.float32


@pytest.mark.parametrize(("function", "further"), [(logdet, 3), (logabsdet, 4)])
def test_uneven_rows_cost_at_most_four_further_products(function, further):
    even, uneven = (Counting(penalized(grid(10), weight)) for weight in (0, 1e5))
    for operator in even, uneven:
        result = function(operator, method=SLQ(probes=2, steps=3), rng=0)
        assert result.matvecs == operator.count
    assert uneven.count - even.count == further


@pytest.mark.parametrize("weight", [0, *PENALTIES])
def test_a_change_in_place_shows_beside_a_penalty(weight):
    L, d, k = grid(50), penalty(2500, weight), 1
    A = closure(2500, lambda x: k * (L @ x) + d * x)
    p = prepare(A, atol=1, rng=0)
    k = 2
    with pytest.raises(ValueError, match="changed in place"):
        p.inverse_diagonal()
    unit = np.eye(1, 2500, 1275)[0]
    exact = sp.linalg.spsolve(sp.csc_array(penalized(2 * L, weight)), unit)[1275]
    assert p.update(A).inverse_diagonal()[1275] == pytest.approx(exact, rel=0.05)


def test_a_small_change_shows_in_single_precision():
    L = sp.csgraph.laplacian(-grid(50, centre=0.0)).tocsr().astype(np.float32)
    shift = np.float32(1e-5)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        p = prepare(closure(2500, lambda x: L @ x + shift * x, dtype=np.float32), atol=1, rng=0)
    shift = np.float32(3e-5)
    with pytest.raises(ValueError, match="changed in place"):
        p.inverse_diagonal()


@pytest.mark.parametrize("rows", [1, 3, 100])
@pytest.mark.parametrize("noise", [1e-16, 1e-10])
def test_products_that_never_repeat_are_not_a_change(rows, noise):
    A, rng = penalized(grid(10, centre=2.5), 1e12), np.random.default_rng(rows)
    level = penalty(100, noise, rows)[::-1]
    p = prepare(closure(100, lambda x: A @ x + level * abs(x).max() * rng.standard_normal(100)))
    for b in rng.standard_normal((10, 100)):
        assert A @ p.solve(b, rtol=1e-6) == pytest.approx(b, abs=1e-5)


@pytest.mark.parametrize("name", ["points", "lengthscale", "noise"])
@pytest.mark.parametrize("kernel", ["matern32", lambda X, Y: np.exp(-abs(X[:, None] - Y).sum(2))])
def test_a_kernel_refuses_once_its_arrays_have_changed(name, kernel):
    x = np.random.default_rng(0).random((300, 2))
    arrays = {"points": x, "lengthscale": np.full(2, 0.1), "noise": np.full(300, 0.1)}
    K = KernelOperator(kernel=kernel, **arrays)
    p, cross = prepare(K, method="exact"), K.cross(x[:3].copy())
    arrays[name] *= 5
    wrapped = K + aslinearoperator(sp.eye_array(300)), closure(300, K.dot), 2 * K, K
    uses = [lambda: p.update(K), K.derivatives, lambda: cross @ x]
    for use in *uses, *(lambda A=A: logdet(A) for A in wrapped):
        with pytest.raises(ValueError, match=f"given as {name} was changed in place"):
            use()
    if (name, kernel) == ("noise", "matern32"):
        new = KernelOperator(kernel=kernel, **arrays)
        assert p.update(new).logdet == pytest.approx(-31.1175, abs=1e-4)


def test_a_copied_matrix_refuses_inside_a_composite():
    matrix = np.eye(5, dtype=int)
    A = as_operator(matrix) + aslinearoperator(np.eye(5))
    matrix *= 3
    with pytest.raises(ValueError, match="changed in place"):
        logdet(A)


@pytest.mark.parametrize("weight", PENALTIES)
def test_sampling_scales_away_the_penalties_that_products_show(weight, probes_alone):
    A = penalized(grid(30, centre=2.5), weight, rows=30)
    p = prepare(closure(900, A.dot), method="iterative", atol=3, rng=0)
    assert_converged(p.logdet, truth(A))
    assert p.solve(np.ones(900)) == pytest.approx(sp.linalg.spsolve(A, np.ones(900)), rel=1e-6)
