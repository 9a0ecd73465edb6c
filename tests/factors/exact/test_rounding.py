"""The rounding error of exact factors: of ill-conditioned, badly scaled and noisy entries."""

import math
from contextlib import suppress
from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from conftest import SPARSE_SOLVERS, assert_holds, assert_holds_if_bounded, needs, slow_but
from families import opaque
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
    Gram,
    NotPositiveDefiniteError,
    logabsdet,
    logdet,
    prepare,
    slogdet,
)

may_fall_short = pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")


def differences(order, size):
    taps = [float((-1) ** j * math.comb(order, j)) for j in range(order + 1)]
    return sp.diags_array(taps, offsets=range(order + 1), shape=(size - order, size), format="csr")


def walk(order, size):
    """The differences of a random walk, its null space, and its log pseudo-determinant."""
    ratios = (math.comb(size + j, 2 * j + 1) / math.comb(2 * j, j) for j in range(order))
    return differences(order, size), np.vander(np.arange(size), order), sum(map(math.log, ratios))


def walk_variance(size, place):
    """A diagonal entry of the second-order walk's pseudo-inverse, by summing a column twice."""
    with localcontext(prec=50):
        line = np.array([Decimal(2 * i - size + 1) for i in range(size)])
        column = -(Decimal(1) / size + line * line[place] / (line @ line))
        column[place] += 1
        sums = column.cumsum().cumsum()
        return float(sums @ sums)


WALKS = {
    "stored": lambda D: D.T @ D,
    "Gram": Gram,
    "product": lambda D: aslinearoperator(D).T @ aslinearoperator(D),
}


@pytest.mark.parametrize("form", WALKS)
@pytest.mark.parametrize("multiple", [1.0, 0.37])
def test_a_long_second_order_walk(form, multiple):
    D, basis, exact = walk(2, 10_000)
    result = prepare(WALKS[form](multiple * D), nullspace=basis, atol=1).logdet
    assert result.converged and result.method.startswith("exact, banded")
    assert_holds(result, exact + 2 * 9998 * np.log(multiple), times=1)
    assert multiple != 1 or result.error < 0.01


@pytest.mark.parametrize("size", [2000, 10_000])
def test_the_variances_of_a_second_order_walk(size):
    D, basis, _ = walk(2, size)
    variances = prepare(D.T @ D, nullspace=basis, atol=1).inverse_diagonal()
    assert variances.converged.all() and "banded Cholesky" in variances[0].method
    for place in 0, size // 5, size // 2, size - 2:
        assert_holds(variances[place], walk_variance(size, place), times=1)


@may_fall_short
@pytest.mark.parametrize("form", WALKS)
@pytest.mark.parametrize("multiple", [1.0, 0.37])
@pytest.mark.parametrize(
    "case",
    slow_but([(3, 1000)], [(2, 20_000), (2, 30_000), (2, 100_000), (3, 1000), (3, 2000), (4, 300)]),
)
def test_a_walk_at_the_limit_is_right_or_says_not(case, multiple, form):
    order, size = case
    D, basis, exact = walk(order, size)
    try:
        result = logdet(WALKS[form](multiple * D), nullspace=basis, atol=1, method="exact")
    except NotPositiveDefiniteError as error:
        assert "condition number" in str(error)
    else:
        assert_holds_if_bounded(result, exact + 2 * (size - order) * np.log(multiple), times=1)


@pytest.mark.parametrize("case", slow_but([(3, 5000)], [(2, 100_000), (3, 5000), (4, 500)]))
@pytest.mark.parametrize("multiple", slow_but([0.37], [0.37, 0.6 + 0.3j]))
def test_a_gram_matrix_does_not_square_the_condition_number(case, multiple):
    (order, size), (D, basis, exact) = case, walk(*case)
    shuffled = multiple * D[np.random.default_rng(0).permutation(size - order)]
    result = logdet(Gram(shuffled), nullspace=basis, atol=0.01)
    assert result.converged and result.method.startswith("exact, banded QR")
    assert_holds(result, exact + 2 * (size - order) * np.log(abs(multiple)), times=1)


@pytest.mark.parametrize("phase", slow_but([1], [1, 1j]))
def test_a_gram_matrix_with_more_rows_than_columns(phase):
    size = 20_000
    turns = sp.diags_array(np.resize(phase ** np.arange(4.0), size))
    line = sp.csr_array(chain(size, 2.0)[0] @ turns)
    p = prepare(Gram(sp.vstack([3 * line, sp.csr_array((5, size)), 4 * line])), atol=1e-3)
    assert p.logdet.converged and p.logdet.method == "exact, banded QR"
    assert_holds(p.logdet, 2 * np.log(size + 1) + size * np.log(25), times=1)
    assert (5 * line @ p.sample(2, inverse=True, rng=0).T).std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("corner", [3.0, -1.0], ids=["whole", "cancelling"])
def test_the_variances_of_a_gram_matrix_from_its_root(corner):
    """Two chains are mixed, and entries of their Gram matrix may cancel."""
    size, mixing = 3000, np.array([[1.0, 1.0], [1.0, corner]])
    B = sp.csr_array(sp.kron(chain(size, 2.0)[0], mixing))
    variances = prepare(Gram(B), atol=1, method="exact").inverse_diagonal()
    steps, share = np.arange(1, size + 1), np.linalg.inv(mixing.T @ mixing)[0, 0]
    for place in 1, 700, 1500:
        column = np.minimum(steps, place) * (size + 1 - np.maximum(steps, place)) / (size + 1)
        variance = variances[2 * place - 2]
        assert variance.converged and variance.method == "exact, banded QR"
        assert_holds(variance, share * column @ column, times=1)


@pytest.mark.parametrize("multiple", [1.0, 0.37])
def test_a_singular_gram_matrix_is_refused(multiple):
    D = sp.vstack([differences(2, 5000), multiple * differences(3, 5000)])
    for basis in None, np.ones(5000):
        with pytest.raises(NotPositiveDefiniteError):
            logdet(Gram(D), nullspace=basis, method="exact")


@pytest.mark.parametrize("form", WALKS)
def test_a_walk_with_irregular_spacing(form):
    gaps = np.random.default_rng(0).integers(512, 1536, 5999) / 1024
    x = np.r_[0, gaps.cumsum()]
    D = differences(1, 5999) @ sp.diags_array(1 / gaps) @ differences(1, 6000)
    # Less its first two columns D is triangular, and the null vectors give the rest.
    exact = np.log(6000**2 * x.var() / gaps[0] ** 2) - 2 * np.log(gaps[1:]).sum()
    result = logdet(WALKS[form](D), nullspace=np.vander(x, 2), atol=0.5)
    assert result.converged and result.method.startswith("exact, banded")
    assert_holds(result, exact, times=1)


@may_fall_short
@pytest.mark.parametrize("size", [8000, 20_000])
def test_a_wrong_basis_that_products_cannot_tell_is_within_the_interval(size):
    """On a ring, fourth differences map a long wave to nothing but rounding."""
    offsets, wave = [1 - size, -1, 0, 1, size - 1], np.cos(2 * np.pi * np.arange(size) / size)
    D = sp.diags_array([1.0, 1, -2, 1, 1], offsets=offsets, shape=(size, size))
    with suppress(NotPositiveDefiniteError):
        result = logdet(D.T @ D, nullspace=1 + wave / 10, method="exact", atol=1)
        assert_holds_if_bounded(result, 4 * np.log(size), times=1)


@pytest.mark.parametrize("solver", SPARSE_SOLVERS)
@pytest.mark.parametrize("phase", slow_but([1], [1, 1j]))
def test_each_sparse_solver_measures_its_residual(solver, phase):
    """The square of a path's Laplacian, in an order that has no band."""
    needs(solver)
    order, shape = np.random.default_rng(0).permutation(10_000), (10_000, 10_000)
    line = sp.diags_array([-phase, 2.0, -np.conj(phase)], offsets=[-1, 0, 1], shape=shape)
    result = logdet(sp.csr_array(line @ line)[order][:, order], method=solver, atol=0.5)
    assert result.converged and result.method == f"exact, {SPARSE_SOLVERS[solver]}"
    assert_holds(result, 2 * np.log(10_001), times=1)


@may_fall_short
@pytest.mark.parametrize("seed", range(20))
def test_a_rounded_singular_matrix_gets_no_bound_and_no_sign(seed):
    rng, size = np.random.default_rng(seed), 2 + seed
    left, right = rng.standard_normal((2, size, size - 1))
    with pytest.raises(NotPositiveDefiniteError):
        logdet(left @ left.T, method="exact")
    rows, columns = 10 ** rng.uniform(-12, 12, (2, size))
    assert abs(slogdet(rows[:, None] * (left @ right.T) * columns).sign) != 1


def chain(size, centre):
    """A tridiagonal matrix, and its eigenvalues."""
    line = sp.diags_array([-1.0, centre, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    return sp.csr_array(line), centre - 2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1))


def square(side, centre):
    line, values = chain(side, centre)
    return sp.csr_array(sp.kronsum(line, line)), np.add.outer(values, values).ravel()


def in_units(matrix, values, rows, columns):
    """The scaled matrix, with the sign and the logarithm of its determinant."""
    scaled = sp.csr_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
    sign = np.prod(values / abs(values)) * np.prod(np.sign(rows))
    return scaled, sign, math.fsum(np.log(abs(np.r_[values, rows, columns])))


SCALED = {
    "dense": (square, 20, sp.csr_array.toarray, "dense", "dense LU"),
    "densified": (square, 20, opaque, "dense", "dense LU"),
    "banded": (chain, 5000, sp.csr_array, "exact", "banded LU"),
    "sparse": (square, 60, sp.csr_array, "superlu", "sparse LU"),
    "recovered": (square, 60, opaque, "superlu", "sparse LU; recovered entries"),
}


@pytest.mark.parametrize("case", slow_but(["dense", "densified", "banded", "sparse"], SCALED))
@pytest.mark.parametrize("centre", slow_but([2.5], [2.5, 2.5 + 1j]))
@pytest.mark.parametrize("digits", [12, 60])
def test_uneven_units_are_not_ill_conditioning(case, centre, digits):
    (family, size, form, method, route), rng = SCALED[case], np.random.default_rng(0)
    matrix, values = family(size, centre)
    rows, columns = 10 ** rng.uniform(-digits, digits, (2, len(values)))
    rows[7] *= -1
    scaled, sign, exact = in_units(matrix, values, rows, columns)
    result = slogdet(form(scaled), method=method, rng=0)
    assert result.sign == pytest.approx(sign, abs=1e-8)
    assert result.logabsdet.method == f"exact, {route}" and result.logabsdet.error < 1e-7
    assert_holds(result.logabsdet, exact, times=1)


@pytest.mark.parametrize(
    ("method", "side"), [("superlu", 30), pytest.param("exact", 80, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("centre", slow_but([2.5], [2.5, 2.5 + 1j]))
def test_solves_and_gradients_in_uneven_units(method, side, centre, use_extras):
    if method == "exact":
        # PARDISO hands the matrix on to SuperLU if the first scaling makes its pivots grow.
        use_extras("pardiso")
    matrix, values = square(side, centre)
    rows, columns = 10 ** np.random.default_rng(0).uniform(-6, 6, (2, side**2))
    scaled, _, exact = in_units(matrix, values, rows, columns)
    p = prepare(scaled, hermitian=False, method=method, atol=1e-7)
    assert p.logdet.converged
    assert_holds(p.logdet, exact, times=1)
    assert columns * p.solve(scaled @ (1 / columns)) == pytest.approx(np.ones(side**2))
    (slope,) = p.gradient([sp.diags_array(rows * columns)], atol=1e-4)
    assert_holds(slope, (1 / values).sum().real, times=1)


@may_fall_short
@pytest.mark.parametrize("digits", [12, 48, 140])
def test_graded_units_never_give_the_wrong_sign(digits):
    """The eigenvalues are those of the grid, and so tell nothing of the rounding."""
    rows = np.logspace(-digits, digits, 3600)
    scaled, _, exact = in_units(*square(60, 2.0), rows, 1 / rows)
    sign, value = slogdet(scaled, method="superlu")
    assert sign == 1 or (digits > 100 and np.isnan(sign))
    assert_holds_if_bounded(value, exact, times=1)


def test_the_noise_of_an_fft_is_not_scaled_up_into_entries():
    """The determinant is 1, but noise in the corner is worth far more than that."""
    symbol = fft.rfft([1.0, 2.0], 301)

    def filtered(x, symbol=symbol):
        return fft.irfft(symbol * fft.rfft(x.ravel(), 301), 301)[:100]

    A = LinearOperator((100, 100), filtered, lambda x: filtered(x, symbol.conj()), dtype=float)
    with pytest.warns(ConvergenceWarning):
        assert logabsdet(A, method="exact", rng=0).interval[0] == -np.inf


def covariance(nugget):
    s = np.linspace(0, 1, 500)
    return np.exp(-(np.subtract.outer(s, s) ** 2) / 0.1) + nugget * np.eye(500)


def in_single_precision(matrix):
    single = matrix.astype(np.float32)
    return LinearOperator(matrix.shape, lambda x: single @ x.astype(np.float32), dtype=np.float32)


@pytest.mark.parametrize("inverse", [False, True])
def test_draws_from_noisy_entries_are_right_or_warn(inverse):
    p = prepare(in_single_precision(covariance(5e-5)), method="dense", atol=5, rng=0)
    assert p.logdet.method == "exact, dense Cholesky"
    with pytest.warns(ConvergenceWarning, match="draws fell short"):
        p.sample(3, inverse=inverse, rng=0)

    p = prepare(in_single_precision(K := covariance(1e-2)), method="dense", atol=5, rng=0)
    draws, lower = p.sample(50, inverse=inverse, rng=0), np.linalg.cholesky(K)
    white = draws @ (lower if inverse else np.linalg.inv(lower).T)
    assert abs(white - np.random.default_rng(0).standard_normal((50, 500))).max() < 0.01


def test_draws_by_lanczos_count_the_noise_too():
    A = in_single_precision(covariance(5e-4))
    p = prepare(A, method=SLQ(probes=4, steps=60), rng=0)
    with pytest.warns(ConvergenceWarning, match="draws fell short"):
        p.sample(1, inverse=True, rng=0)


@pytest.mark.parametrize("inverse", [False, True])
def test_draws_from_an_ill_conditioned_factor_are_right_or_warn(inverse):
    D, basis, _ = walk(2, 20_000)
    with pytest.warns(ConvergenceWarning, match="draws fell short"):
        prepare(D.T @ D, nullspace=basis, atol=1).sample(2, inverse=inverse, rng=0)

    D, basis, _ = walk(2, 10_000)
    draws = prepare(D.T @ D, nullspace=basis, atol=1).sample(4, inverse=inverse, rng=0)
    if inverse:  # The second differences of a walk are white.
        assert (D @ draws.T).std() == pytest.approx(1, abs=0.02)
