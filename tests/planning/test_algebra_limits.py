"""The identities where rounding, a missing adjoint or a tight budget could mislead them."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as op

from conftest import assert_converged, truth
from families import opaque, rotated
from operator_adapters import Blocks, Kronecker, Layout, convert
from operator_logdet import Inverse, logabsdet, logdet, logdet_shifted, prepare, slogdet, tracefun
from operator_logdet._planning import Composing
from operator_logdet._planning.determinant import _Split
from operator_logdet._problem import Price

pytestmark = pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")

N = 300
U = np.random.default_rng(0).standard_normal((N, 4))
BAND = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
CORE = rotated(np.geomspace(1, 9, 4))
rational = np.vectorize(Fraction, otypes=[object])


def diagonal(values):
    return op(sp.diags_array(values))


def forward_only(matrix):
    return LinearOperator(matrix.shape, matrix.dot, dtype=float)


def eliminated(matrix):
    """Return ``log|det|`` and the inverse of a matrix of fractions, by Gauss and Jordan."""
    size, determinant = len(matrix), Fraction(1)
    rows = np.hstack([matrix, rational(np.eye(size))])
    for place in range(size):
        determinant *= rows[place, place]
        pivot = rows[place] / rows[place, place]
        rows -= np.outer(rows[:, place], pivot)
        rows[place] = pivot
    return math.log(abs(determinant)), rows[:, size:]


def assert_holds(result, exact):
    assert math.isfinite(result.error)
    assert result.interval[0] <= exact <= result.interval[1]


@pytest.fixture
def composing(monkeypatch):
    """Put factors together wherever a rule applies, however small the operator is."""
    monkeypatch.setattr(Composing, "price", lambda *_: Price("composing", 1e-9, 0.0))


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
@pytest.mark.parametrize("condition", [1e1, 1e4, 1e7])
def test_a_downdate_magnifies_the_rounding_of_the_base(condition, gap, composing):
    base, column = rotated(np.geomspace(1, condition, 8)), U[:8, :1]
    column = column * ((1 - gap) / (column.T @ np.linalg.solve(base, column))) ** 0.5
    A = op(base) - op(column) @ op(column).T
    exact = eliminated(rational(base) - rational(column) @ rational(column).T)[0]
    for result in logdet(A), logabsdet(A), slogdet(A)[1], prepare(A).logdet:
        assert_holds(result, exact)


@pytest.mark.parametrize("condition", [1e4, 1e9])
def test_a_general_inner_matrix_that_cancels(condition, composing):
    base = U[:8] @ U[8:16].T + rotated(np.geomspace(1, condition, 8))
    left, right = U[:8, :1], U[20:28, :1].T
    right = right * (1e-3 - 1) / (right @ np.linalg.solve(base, left))
    exact = eliminated(rational(base) + rational(left) @ rational(right))[0]
    assert_holds(logabsdet(op(base) + op(left) @ op(right)), exact)


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e11])
def test_an_inverse_in_a_sum_brings_the_error_of_its_factors(condition):
    matrix = rotated(np.geomspace(1, condition, 8))
    exact, inverse = eliminated(eliminated(rational(matrix))[1] + rational(np.eye(8)))
    p = prepare(A := Inverse(matrix) + np.eye(8), atol=0.01)
    for result in logdet(A), logabsdet(A), p.logdet:
        assert_holds(result, exact)
    assert_holds(p.gradient([np.eye(8)])[0], float(inverse.trace()))
    variances = p.inverse_diagonal()
    assert (abs(variances - inverse.diagonal().astype(float)) <= variances.error).all()


def inverse_of_a_chain(size, power):
    """Return the inverse of a power of the second difference, and its eigenvalues."""
    chain = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    values = (2 * np.sin(np.arange(1, size + 1) * np.pi / (2 * size + 2))) ** (-2 * power)
    return Inverse(sp.linalg.matrix_power(chain, power)), values


@pytest.mark.parametrize("method", ["exact", "iterative"])
@pytest.mark.parametrize("size", [300, 600])
def test_a_trace_counts_the_rounding_of_an_inverse(size, method):
    A, values = inverse_of_a_chain(size, 3)
    assert_holds(tracefun(A, lambda x: x, method=method, max_matvecs=1000, rng=0), values.sum())


@pytest.mark.parametrize("size, power", [(200, 2), (300, 3), (600, 3)])
def test_a_curve_counts_the_rounding_of_an_inverse(size, power):
    A, values = inverse_of_a_chain(size, power)
    curve = logdet_shifted(A, (shift := values.max() / 1e3, 10 * shift), method="exact")
    for each in curve, pickle.loads(pickle.dumps(curve)):
        assert_holds(each(shift), np.log(values + shift).sum())
        assert_holds(each.derivative(2 * shift), (1 / (values + 2 * shift)).sum())


@pytest.mark.parametrize("condition", [1e3, 1e6, 1e9])
def test_a_schur_complement_magnifies_the_error_of_its_inverse(condition):
    corner, side = rotated(np.geomspace(1, condition, 8)), U[:8] @ U[8:16].T
    term = side @ np.linalg.solve(corner, side.T)
    rest = (term + term.T) / 2 + 1e-3 * np.eye(8)
    A = op(rest) - op(side) @ Inverse(corner) @ op(side).T
    inverse = eliminated(rational(corner))[1]
    exact = eliminated(rational(rest) - rational(side) @ inverse @ rational(side).T)[0]
    for result in logdet(A), prepare(A).logdet, slogdet(A)[1]:
        assert_holds(result, exact)


@pytest.mark.parametrize("gap", 10.0 ** -np.arange(5, 10))
def test_a_sparse_downdate_of_a_diagonal(gap):
    column = U[:, :1] * (1 - gap) ** 0.5 / np.linalg.norm(U[:, 0])
    side = op(sp.csr_array(column))
    exact = math.log(1 - (rational(column) ** 2).sum())
    assert_holds(logdet(diagonal(np.ones(N)) - side @ side.T, atol=0.01, rng=0), exact)


def test_an_ill_conditioned_inverse_is_not_blamed_for_its_adjoint():
    matrix = rotated(np.geomspace(1, 1e11, 8)) @ np.random.default_rng(0).standard_normal((8, 8))
    exact = eliminated(rational(matrix) + rational(np.eye(8)))[0]
    assert_holds(logabsdet(Inverse(matrix) + np.eye(8)), exact - eliminated(rational(matrix))[0])


@pytest.mark.parametrize("size", [1e3, 1e5, 1e7])
def test_variances_and_gradients_of_terms_that_cancel(size, composing):
    columns = U[:8, :2]
    term = op(columns) @ op(columns).T
    p = prepare((size + 1) * term + diagonal(np.ones(8)) - size * term, atol=0.01)
    inverse = np.linalg.inv(np.eye(8) + columns @ columns.T)
    variances = p.inverse_diagonal()
    assert (abs(variances - inverse.diagonal()) <= variances.error).all()
    assert_holds(p.gradient([sp.eye_array(8)])[0], inverse.trace())


def test_a_well_conditioned_sum_with_a_tiny_entry_in_its_base_can_solve(composing):
    values = np.r_[1e-22, np.ones(N - 1)]
    A = diagonal(values) + op(U) @ op(U).T
    assert prepare(A, rng=0).solve(A @ np.ones(N)) == pytest.approx(np.ones(N), rel=1e-4)


@pytest.mark.parametrize("wrap", [op, opaque])
def test_sides_that_differ_only_where_they_are_light(wrap):
    light = np.r_[np.full(10, 1e-16), np.ones(N - 10)]
    other = light * np.r_[np.full(10, 3.0), np.ones(N - 10)]
    core = sp.block_diag([sp.eye_array(10), BAND[10:, 10:]], format="csr")
    A = wrap(sp.diags_array(light)) @ op(core) @ wrap(sp.diags_array(other))
    assert_converged(logdet(A, atol=1e-3, rng=0), truth(core) + np.log(light * other).sum())
    left, right = U * [1, 1, 1, 1e-15], U * [1, 1, 1, 5e-15]
    with pytest.raises(np.linalg.LinAlgError):  # To rounding, the whole is singular.
        logdet(diagonal(np.full(N, 1e-30)) + wrap(left) @ wrap(right.T), method="exact")


def test_sides_in_single_precision_that_nearly_agree():
    def rounded(values):
        def multiply(x):
            return (values * x.T).T.astype(np.float32)

        return LinearOperator((N, N), multiply, multiply, dtype=np.float32)

    values = np.linspace(1, 2, N)
    result = logdet(rounded(values) @ op(BAND) @ rounded(1.0009 * values), atol=0.05, rng=0)
    assert_holds(result, truth(BAND) + np.log(1.0009 * values**2).sum())


def test_two_inverses_are_compared_by_their_matrices():
    lower = sp.tril(BAND, format="csr")
    result = logdet(Inverse(lower) @ op(BAND) @ Inverse(lower.T))
    assert result.method.startswith("product")
    assert_converged(result, truth(BAND) - 2 * N * np.log(2.1))


WITHOUT_ADJOINTS = {
    "sides": lambda: op(BAND) + forward_only(U) @ forward_only(U.T),
    "core": lambda: op(BAND) + op(U) @ forward_only(CORE) @ op(U).T,
    "square": lambda: forward_only(BAND) @ forward_only(BAND),
    "inverse": lambda: Inverse(forward_only(BAND)),
}


@pytest.mark.parametrize("name", WITHOUT_ADJOINTS)
def test_a_definite_operator_and_its_derivative_need_no_adjoints(name, composing):
    A = WITHOUT_ADJOINTS[name]()
    dense, p = A @ np.eye(N), prepare(A, atol=1e-4, rng=0)
    inverse = np.linalg.inv(dense)
    for result in logdet(A, atol=1e-4, rng=0), p.logdet:
        assert_converged(result, truth(dense))
    assert_converged(p.gradient([forward_only(BAND)])[0], (inverse @ BAND).trace())
    assert np.asarray(p.inverse_diagonal()) == pytest.approx(inverse.diagonal())


@pytest.mark.parametrize("budget", range(30, 100, 10))
def test_a_part_that_the_budget_cannot_factorize(budget, composing):
    columns = np.random.default_rng(1).standard_normal((N, 30)) / 10
    core = rotated(np.geomspace(1, 2, 30))
    A = op(BAND) + opaque(columns) @ opaque(core) @ opaque(columns).H
    result = logdet(A, atol=1e-3, max_matvecs=budget, confidence=0.999, rng=0)
    assert result.matvecs <= budget
    assert result.interval[0] - 1e-9 <= truth(A @ np.eye(N)) <= result.interval[1] + 1e-9


def test_a_callback_follows_and_stops_the_one_part_that_is_sampled():
    core, scales, seen = rotated(np.geomspace(1, 99, N)), np.full(N, 9.0) + U[:, 0], []

    def callback(estimate):
        seen.append(estimate)
        if len(seen) == 3:
            raise StopIteration

    A = diagonal(scales) @ opaque(core) @ diagonal(scales)
    result = logdet(A, atol=0.1, method="iterative", confidence=0.999, callback=callback, rng=0)
    assert result.method.startswith("product")
    assert not result.converged
    assert result.matvecs < 2000
    for estimate in seen[2], result:
        assert_holds(estimate, truth(core) + 2 * np.log(scales).sum())


def test_an_empty_inverse():
    nothing = op(np.zeros((N, 0)))
    assert_converged(
        logdet(op(BAND) + nothing @ Inverse(np.zeros((0, 0))) @ nothing.T), truth(BAND)
    )


@pytest.mark.parametrize("scalar", [1e-10, 1e10])
def test_a_power_whose_scalars_are_out_of_range_together(scalar):
    matrix = sp.eye_array(40) + BAND[:40, :40] / 40
    for factor in scalar * op(matrix / scalar), diagonal(np.full(40, scalar)) @ op(matrix / scalar):
        for function in logdet, logabsdet:
            assert_converged(function(factor**50, rng=0), 50 * truth(matrix))


@pytest.mark.parametrize("sign", [1.0, -1e-3])
def test_draws_when_the_base_has_a_root_with_more_columns_than_rows(sign, composing):
    rows, factor = op(sp.eye_array(25, format="csr")[:20]), rotated(np.geomspace(1, 9, 5))
    base = rows @ Kronecker(convert(factor), convert(factor)) @ rows.T + diagonal(np.ones(20))
    A = base + sign * (op(U[:20]) @ op(CORE) @ op(U[:20]).T)
    draws = prepare(A).sample(20_000, inverse=True, rng=0)
    whitened = draws @ np.linalg.cholesky(A @ np.eye(20))
    assert abs(np.cov(whitened.T) - np.eye(20)).max() < 0.05


def test_the_work_on_many_parts_grows_only_with_their_number(monkeypatch):
    asked, is_easy = [], _Split._is_easy
    monkeypatch.setattr(_Split, "_is_easy", lambda *args: asked.append(1) or is_easy(*args))
    result = logdet(Blocks(Layout.DIAGONAL, [convert(CORE) for _ in range(100)]))
    assert_converged(result, 100 * truth(CORE))
    assert 100 <= len(asked) <= 300
