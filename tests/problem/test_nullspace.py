"""The pseudo-determinant, against the nonzero eigenvalues."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import fft
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import LinearOperator

from conftest import METHODS, assert_converged
from families import opaque
from operator_logdet import Gram, NotPositiveDefiniteError, logdet, logdet_and_grad, prepare
from operator_logdet._problem import null_basis


def lattice(*sides):
    """The Laplacian of a grid, and its nonzero eigenvalues."""
    matrix, values = sp.csr_array((1, 1)), np.zeros(1)
    for n in sides:
        path = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))
        matrix = sp.kronsum(laplacian(path), matrix)
        values = np.add.outer(values, 2 - 2 * np.cos(np.pi * np.arange(n) / n)).ravel()
    return sp.csr_array(matrix), values[1:]


ONE, VALUES = lattice(12, 15)
ISLANDS = sp.csr_array(sp.block_diag([ONE, lattice(9)[0], [[0.0]]]))
INDICATORS = sp.csr_array(np.repeat(np.eye(3), (180, 9, 1), axis=0))
FORMS = {"sparse": sp.csr_array, "dense": lambda A: A.toarray(), "opaque": opaque}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", FORMS)
def test_any_basis_on_any_route(method, form):
    exact = np.log(VALUES).sum() + np.log(lattice(9)[1]).sum()
    mixing = np.array([[1, 2, 0], [0, 1e6, 1], [3, 0, -1e-3]])
    for basis in INDICATORS, INDICATORS @ mixing, sp.coo_matrix(INDICATORS @ (1j * mixing)):
        result = logdet(FORMS[form](ISLANDS), nullspace=basis, method=method, rtol=0.02, rng=0)
        assert_converged(result, exact)


def test_an_intrinsic_prior():
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(58, 60))
    exact = np.linalg.slogdet((second @ second.T).toarray())[1]
    basis = np.vander(2000 + np.arange(60.0), 2)
    for A in second.T @ second, Gram(second), Gram(opaque(second)):
        assert logdet(A, nullspace=basis) == pytest.approx(exact, abs=1e-6)


def test_a_basis_from_an_eigensolver():
    rough = 1 + 1e-8 * np.random.default_rng(0).standard_normal(180)
    assert logdet(ONE, nullspace=rough) == pytest.approx(np.log(VALUES).sum(), abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sparse", "opaque"])
def test_a_large_graph(form):
    L, values = lattice(40, 40, 40)
    keywords = {"atol": 1 if form == "sparse" else 60, "method": "iterative", "rng": 0}
    result = logdet(FORMS[form](L), nullspace=np.ones(40**3), **keywords)
    assert_converged(result, np.log(values).sum())


@pytest.mark.parametrize("method", ["exact", "iterative"])
@pytest.mark.parametrize("form", FORMS)
def test_solves_and_gradients_are_those_of_the_pseudo_inverse(method, form):
    inverse, b = np.linalg.pinv(ISLANDS.toarray(), 1e-12), np.arange(190.0)
    derivatives = [ISLANDS @ ISLANDS, sp.eye_array(190), sp.eye_array(190, k=1)]
    keywords = {"nullspace": INDICATORS, "method": method, "rtol": 0.01, "rng": 0}
    p = prepare(FORMS[form](2 * ISLANDS), **keywords).update(FORMS[form](ISLANDS))
    assert p.solve(b) == pytest.approx(inverse @ b, abs=1e-3)
    at_once = logdet_and_grad(FORMS[form](ISLANDS), derivatives, **keywords)[1]
    for slopes in p.gradient(derivatives), at_once:
        for slope, derivative in zip(slopes, derivatives, strict=True):
            assert_converged(slope, (inverse @ derivative).trace())


@pytest.mark.parametrize("method", ["auto", "exact", "iterative", "slq"])
@pytest.mark.parametrize("form", FORMS)
def test_a_basis_that_is_too_small(method, form):
    two = sp.csr_array(sp.block_diag([ONE, lattice(20, 20)[0]]))
    with pytest.raises(NotPositiveDefiniteError, match=r"nullspace.*too small"):
        logdet(FORMS[form](two), nullspace=np.ones(580), method=method, rng=0)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sparse", "opaque"])
def test_a_missing_island_in_a_large_graph(form):
    A = sp.csr_array(sp.block_diag([lattice(230, 230)[0], lattice(3)[0]]))
    with pytest.raises(NotPositiveDefiniteError, match="too small"):
        logdet(FORMS[form](A), nullspace=np.ones(A.shape[0]), rng=0)


def test_bad_bases():
    for basis, words in (
        (np.arange(180.0), "does not annihilate"),
        (np.c_[np.ones(180), np.eye(180, 1)], "does not annihilate"),
        (np.ones((180, 2)), "independent"),
        (sp.csr_array((180, 1)), "independent"),
        (np.ones((1, 180)), "a row for each"),
        (np.full(180, np.nan), "nullspace"),
        ("ones", "nullspace"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            logdet(ONE, nullspace=basis)
    with pytest.raises(NotPositiveDefiniteError, match="nullspace="):
        logdet(ONE)


def test_no_null_space_and_nothing_else():
    assert logdet(2 * np.eye(3), nullspace=np.zeros((3, 0))) == pytest.approx(3 * np.log(2))
    assert logdet(np.zeros((3, 3)), nullspace=np.eye(3)) == pytest.approx(0, abs=1e-12)


def test_a_basis_that_is_only_nearly_annihilated():
    smooth = 1 + 0.1 * np.cos(np.pi * (np.arange(1500) + 0.5) / 1500)
    scaled = sp.block_diag([1e8 * lattice(20)[0], lattice(20)[0]])
    ramp = sp.block_diag([np.ones((20, 1)), np.arange(1.0, 21)[:, None]])
    for A, basis, words in (lattice(1500)[0], smooth, "angle"), (scaled, ramp, "typical size"):
        with pytest.raises(ValueError, match=words):
            logdet(A, nullspace=basis)


def test_a_derivative_that_annihilates_the_basis_from_one_side():
    derivative = sp.diags_array(np.arange(180.0)) @ ONE
    (slope,) = prepare(ONE, nullspace=np.ones(180)).gradient([opaque(derivative)])
    assert slope == pytest.approx((np.linalg.pinv(ONE.toarray(), 1e-12) @ derivative).trace())


@pytest.mark.parametrize("place", [0, 90, 179])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_weakly_attached_node_is_not_the_one_grounded(place, form):
    weights = sp.diags_array(np.where(np.arange(180) == place, 1e-14, 1.0))
    L = sp.csr_array(laplacian(weights @ (sp.diags_array(ONE.diagonal()) - ONE) @ weights))
    others = np.delete(np.arange(180), 50)
    exact = np.log(180) + np.linalg.slogdet(L[others][:, others].toarray())[1]  # Kirchhoff
    assert_converged(logdet(L, nullspace=form(np.ones((180, 1))), atol=1e-6), exact)


def differences(order, size):
    return sp.csr_array(np.diff(np.eye(size), order, axis=0))


STEPS = np.arange(30.0)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (1900 + STEPS, 1900 + STEPS),
        (5e5 + STEPS, 4e6 + STEPS),
        (5e5 + 0.1 + 303.3 * STEPS, 4e6 + 303.3 * STEPS),
        (np.linspace(-122.5, -122.3, 30), np.linspace(37.6, 37.8, 30)),
    ],
    ids=["years", "whole metres", "rounded metres", "degrees"],
)
def test_a_basis_in_large_coordinates_keeps_the_entries_sparse(x, y):
    line = differences(2, 30).T @ differences(2, 30)
    values = np.r_[0, 0, np.linalg.eigvalsh(line.toarray())[2:]]
    exact = np.log(np.sort(np.add.outer(values, values), axis=None)[4:]).sum()
    basis, A = np.kron(np.vander(x, 2), np.vander(y, 2)), sp.kronsum(line, line)
    p = prepare(A, nullspace=basis, atol=1, method="exact", max_matvecs=100)
    assert abs(p.logdet - exact) < 1e-6
    assert_converged(p.gradient([A], atol=1e-3)[0], 896)


def test_a_cubic_trend_in_years():
    D = differences(4, 30)
    result = logdet(D.T @ D, nullspace=np.vander(2000 + STEPS, 4), atol=1e-4)
    assert_converged(result, np.linalg.slogdet((D @ D.T).toarray())[1])


@pytest.mark.slow
def test_a_complete_basis_is_not_blamed_for_the_conditioning():
    D = differences(4, 1000)
    with pytest.raises(NotPositiveDefiniteError, match=r"basis is complete.*condition number"):
        logdet(D.T @ D, nullspace=np.vander(np.arange(1000.0), 4), method="exact")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sparse", "opaque"])
def test_a_solve_meets_its_tolerance_on_the_matrix_itself(form):
    rng, size = np.random.default_rng(0), 6000
    ends = tuple(rng.integers(size, size=(2, 6 * size)))
    W = sp.csr_array((rng.random(6 * size), ends), (size, size)) + sp.eye_array(size, k=1)
    L, b = sp.csr_array(laplacian(W + W.T)), rng.normal(size=size)
    p = prepare(FORMS[form](L), nullspace=np.ones(size), method="iterative", rng=0)
    b -= b.mean()
    for rtol in 0.3, 1e-4, 1e-11:
        assert np.linalg.norm(L @ p.solve(b, rtol=rtol) - b) <= rtol * np.linalg.norm(b)


def test_an_update_grounds_anew_a_node_that_came_loose():
    p = prepare(ONE, nullspace=np.ones(180), atol=1e-6)
    is_inner = ONE.diagonal() == 4
    for node in np.flatnonzero(is_inner)[[0, -1]]:
        weights = sp.diags_array(np.where(np.arange(180) == node, 1e-14, 1.0))
        L = sp.csr_array(laplacian(weights @ (sp.diags_array(ONE.diagonal()) - ONE) @ weights))
        exact = np.log(180) + np.linalg.slogdet(L[1:][:, 1:].toarray())[1]  # Kirchhoff
        assert_converged(p.update(L).logdet, exact)


def with_edge(L, weight, ends=(3, 4)):
    edge = sp.csr_array(([1.0, -1.0], ([0, 0], ends)), (1, L.shape[0]))
    return sp.csr_array(L + weight * edge.T @ edge)


@pytest.mark.parametrize("penalty", [1e10, 1e20, 1e30])
@pytest.mark.parametrize("form", FORMS)
def test_a_heavy_row_does_not_hide_a_wrong_basis(form, penalty):
    first = np.eye(180, 1)[:, 0]
    pinned = sp.csr_array(ONE + sp.diags_array(penalty * first))
    shifted = with_edge(ONE + sp.eye_array(180) / 100, penalty)
    for A, basis in (pinned, 1 - first), (shifted, np.ones(180)):
        with pytest.raises(ValueError, match="does not annihilate"):
            logdet(FORMS[form](A), nullspace=basis, atol=1, rng=0)


def test_a_heavy_row_does_not_hide_a_basis_that_leans():
    smooth = 1 + 0.1 * np.cos(np.pi * (np.arange(1500) + 0.5) / 1500)
    with pytest.raises(ValueError, match="angle"):
        logdet(with_edge(lattice(1500)[0], 1e10, (0, 1)), nullspace=smooth, atol=1)


@pytest.mark.parametrize("penalty", [1e10, 1e30])
@pytest.mark.parametrize("form", FORMS)
def test_a_true_basis_beside_a_heavy_row(form, penalty):
    A = sp.csr_array(sp.block_diag([ONE, [[penalty, 1.0], [1.0, 2.0]]]))
    result = logdet(FORMS[form](A), nullspace=np.r_[np.ones(180), 0, 0], method="exact", atol=1e-3)
    assert_converged(result, np.log(VALUES).sum() + np.log(2 * penalty - 1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("heavy", [1.0, 1e3])
def test_the_rounding_of_an_fft_is_not_a_miss(dtype, heavy):
    """Most rows cancel to nothing but noise, and the rest are a path with one `heavy` edge."""
    L = with_edge(lattice(30)[0], heavy)
    A = sp.csr_array(sp.block_diag([L, sp.csr_array((71, 71))]), dtype=dtype)

    def matvec(x):
        return fft.irfft(fft.rfft(A @ x.ravel().astype(dtype)), 101)

    basis = sp.block_diag([np.ones((30, 1)), sp.eye_array(71)])
    operator = LinearOperator(A.shape, matvec, dtype=dtype)
    result = logdet(operator, nullspace=basis, method="exact", atol=20)
    assert_converged(result, np.log(30 * (1 + heavy)))  # Kirchhoff


@pytest.mark.parametrize("form", ["sparse", "opaque"])
@pytest.mark.parametrize("sides", ["left", "right"])
def test_a_heavy_row_does_not_hide_that_a_derivative_leaves_the_null_space(form, sides):
    """The heavy row is in another block, so that rounding leaves the light ones their digits."""
    weighted = sp.diags_array(np.arange(180.0)) @ ONE
    light = weighted if sides == "left" else weighted.T
    A, derivative = (sp.csr_array(sp.block_diag([each, [[1e20]]])) for each in (ONE, light))
    p = prepare(A, nullspace=np.r_[np.ones(180), 0], method="exact")
    (slope,) = p.gradient([FORMS[form](derivative)])
    assert slope == pytest.approx(1 + (np.linalg.pinv(ONE.toarray(), 1e-12) @ light).trace())


def test_components_are_found_from_a_few_edges_at_a_time(monkeypatch):
    monkeypatch.setattr(null_basis, "_MOST_EDGES", 37)
    exact = np.log(VALUES).sum() + np.log(lattice(9)[1]).sum()
    assert_converged(logdet(ISLANDS, nullspace=INDICATORS, method="exact"), exact)
    with pytest.raises(NotPositiveDefiniteError, match="connected to row 180"):
        logdet(ISLANDS, nullspace=INDICATORS[:, [0, 2]])


def test_an_error_from_the_matvec_is_not_blamed_on_the_basis():
    error = NotPositiveDefiniteError("the user's own")

    def matvec(x):
        if x.any():
            raise error
        return x

    with pytest.raises(NotPositiveDefiniteError) as caught:
        logdet(LinearOperator(ONE.shape, matvec, dtype=float), nullspace=np.ones(180))
    assert caught.value is error
