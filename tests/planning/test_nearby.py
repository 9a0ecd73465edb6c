"""Preconditioning by a matrix near A: the user's, a prepared one, or a sum's own terms."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as op

from conftest import Counting, assert_converged, assert_holds, truth
from families import opaque
from operator_logdet import (
    KernelOperator,
    NotPositiveDefiniteError,
    logabsdet,
    logdet,
    logdet_and_grad,
    prepare,
)
from operator_logdet._planning import nearby

SIZE = 400
SAMPLED = {"method": "iterative", "atol": 0.5, "rng": 0}
YOURS = "your preconditioner"


def mesh(side=20, shift=0.01):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line) + shift * sp.eye_array(side**2))


def twisted(matrix):
    phases = sp.diags_array(np.exp(1j * np.arange(matrix.shape[0])))
    return sp.csr_array(phases @ matrix @ phases.conj())


def thin(size=SIZE, rank=3):
    return np.random.default_rng(0).standard_normal((size, rank))


def near(matrix):
    """Return a dense matrix that differs from `matrix` by a few per cent in every direction."""
    matrix = matrix.toarray() if sp.issparse(matrix) else matrix
    root, noise = np.linalg.cholesky(matrix), thin(len(matrix), len(matrix))
    return matrix + 0.02 / len(matrix) * root @ noise @ noise.T @ root.conj().T


@pytest.fixture
def approximately(monkeypatch):
    """Leave B only its approximate families."""
    pose = nearby.Nearby._pose
    monkeypatch.setattr(nearby.Nearby, "_pose", lambda self: (pose(self), self._exact.clear()))


BAND = sp.diags_array([-1.0, 2.001, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE), format="csr")
UNEVEN = sp.diags_array(np.geomspace(0.01, 100, SIZE), format="csr")
FORMS = {
    "sparse": (mesh(), mesh()),
    "complex": (twisted(mesh()), twisted(mesh())),
    "dense": (mesh().toarray(), mesh()),
    "banded": (BAND, BAND),
    "diagonal": (UNEVEN, UNEVEN),
    "multiple": (1e6 * op(mesh()), mesh()),
    "sum": (op(BAND) + op(UNEVEN), BAND + UNEVEN),
    "lemma": (op(UNEVEN) + op(thin()) @ op(thin()).T, UNEVEN + thin() @ thin().T),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_answer_is_about_a_and_only_its_products_count(form):
    B, entries = FORMS[form]
    A = Counting(near(entries))
    result = logdet(A, preconditioner=B, **SAMPLED)
    assert_converged(result, truth(A.matrix))
    assert YOURS in result.method
    assert result.matvecs == A.count < 200


@pytest.mark.parametrize("method", ["slq", "subspace"])
def test_the_paper_s_methods_take_a_matrix(method):
    A = near(mesh())
    result = logdet(opaque(A), preconditioner=mesh(), **SAMPLED | {"method": method})
    assert_converged(result, truth(A))
    assert YOURS in result.method


@pytest.mark.parametrize("change", [lambda matrix: matrix, twisted], ids=["real", "complex"])
def test_incomplete_factors_of_b(change, approximately):
    A = near(B := change(mesh()))
    p = prepare(opaque(A), preconditioner=B, **SAMPLED)
    assert_converged(p.logdet, truth(A))
    assert "incomplete Cholesky" in p.logdet.method
    assert A @ p.solve(thin()) == pytest.approx(thin(), abs=1e-6)


def test_a_real_matrix_preconditions_a_complex_one():
    A = mesh() + 0.002j * sp.diags_array([1.0, -1.0], offsets=[-1, 1], shape=(SIZE, SIZE))
    A = near(A)
    assert_converged(logdet(opaque(A), preconditioner=mesh(), **SAMPLED), truth(A))


@pytest.mark.slow
def test_vecchia_s_unit_diagonal_is_not_assumed_of_a(approximately):
    points = np.random.default_rng(0).random((1000, 2))
    B = KernelOperator(points, "matern32", lengthscale=0.1, noise=0.01)
    A = 1.5 * KernelOperator(points, "matern32", lengthscale=0.105, noise=0.01).evaluate()
    value, (slope,) = logdet_and_grad(opaque(A), [np.eye(1000)], preconditioner=B, **SAMPLED)
    assert "inverse Cholesky" in value.method
    assert_converged(value, truth(A))
    assert_holds(slope, np.trace(np.linalg.inv(A)))


@pytest.mark.parametrize("is_exact", [True, False])
def test_a_general_matrix(is_exact, request):
    if not is_exact:
        request.getfixturevalue("approximately")
    B = sp.csr_array(mesh() + sp.diags_array([0.5, -0.5], offsets=[-1, 1], shape=(SIZE, SIZE)))
    A = B @ (np.eye(SIZE) + 0.001 * thin(rank=SIZE))
    p = prepare(opaque(A), hermitian=False, preconditioner=B, **SAMPLED)
    assert_converged(p.logdet, truth(A))
    assert ("incomplete LU" in p.logdet.method) != is_exact
    assert A @ p.solve(thin()) == pytest.approx(thin(), abs=1e-6)
    result = logabsdet(opaque(A), preconditioner=prepare(B, hermitian=False), **SAMPLED)
    assert_converged(result, truth(A))
    assert result.matvecs < 500


def test_solves_gradients_and_updates():
    A, B = near(mesh()), mesh()
    p = prepare(opaque(A), preconditioner=B, **SAMPLED)
    assert A @ p.solve(thin()) == pytest.approx(thin(), abs=1e-6)
    assert_holds(p.gradient([UNEVEN])[0], np.trace(np.linalg.solve(A, UNEVEN.toarray())))
    later = p.update(opaque(A + 1e-3 * np.eye(SIZE))).logdet
    assert_converged(later, truth(A + 1e-3 * np.eye(SIZE)))
    assert later.method.split("; ")[1:] == p.logdet.method.split("; ")[1:]
    B.data *= 3
    assert_converged(p.update(opaque(3 * A)).logdet, truth(3 * A))


def test_a_factor_that_reads_b_is_not_used_after_b_has_changed():
    U = thin()
    A = near(UNEVEN + U @ U.T)
    p = prepare(opaque(A), preconditioner=op(UNEVEN) + op(U) @ op(U).T, **SAMPLED)
    U *= 1.1
    assert_converged(p.update(opaque(A)).logdet, truth(A))
    assert_converged(logdet(opaque(A), preconditioner=p, **SAMPLED), truth(A))


@pytest.mark.parametrize(
    ("B", "keywords"),
    [
        (mesh(), {"method": "exact"}),
        (1e100 * op(mesh()), {"method": "exact"}),
        (1e-100 * op(mesh()), {"preconditioner": "incomplete", "atol": 0.1}),
        (mesh(), {"method": "slq", "atol": 10}),
        (opaque(mesh()), {"method": "superlu"}),
        (opaque(near(mesh())), SAMPLED | {"preconditioner": mesh()}),
    ],
    ids=["exact", "scaled", "incomplete", "no factor", "recovered", "borrowed"],
)
def test_a_prepared_gives_its_factor(B, keywords):
    scale = (B @ np.eye(SIZE))[0, 0] / 4
    A = scale * near(mesh())
    result = logdet(opaque(A), preconditioner=prepare(B, **{"rng": 0} | keywords), **SAMPLED)
    assert_converged(result, truth(A))
    assert result.method.count(YOURS) == 1
    assert result.matvecs < 200


def test_a_prepared_that_was_changed_in_place_is_refused():
    p = prepare(B := mesh())
    B.data *= 2
    with pytest.raises(ValueError, match="preconditioner's matrix was changed in place"):
        logdet(mesh(), preconditioner=p)


@pytest.mark.parametrize("is_prepared", [False, True])
def test_b_may_share_the_null_space(is_prepared):
    B, ones = mesh(shift=0.0), np.ones((SIZE, 1))
    B = sp.csr_array(B - sp.diags_array(B.sum(axis=1)))
    A = (B + 0.01 * B @ B).toarray()
    given = prepare(B, nullspace=ones) if is_prepared else B
    result = logdet(op(A) @ opaque(np.eye(SIZE)), nullspace=ones, preconditioner=given, **SAMPLED)
    assert_converged(result, np.log(np.linalg.eigvalsh(A)[1:]).sum())
    assert YOURS in result.method


@pytest.mark.parametrize(
    ("B", "kind", "words"),
    [
        (mesh(shift=-1.0), ValueError, "preconditioner is not positive definite"),
        (-mesh(), ValueError, "preconditioner is not positive definite"),
        (sp.triu(mesh()), ValueError, "preconditioner is not Hermitian"),
        (np.ones((SIZE, SIZE)), ValueError, "preconditioner is (singular|not positive)"),
        (mesh(19), ValueError, r"preconditioner has shape \(361, 361\)"),
        (np.nan * mesh(), ValueError, "preconditioner is at fault"),
        (twisted(mesh()), ValueError, "preconditioner is complex"),
        (opaque(np.linalg.inv(mesh().toarray())), TypeError, "not near its inverse"),
        (2 * opaque(np.linalg.inv(mesh().toarray())), TypeError, "not near its inverse"),
    ],
)
def test_a_fault_of_b_is_not_blamed_on_a(B, kind, words):
    with pytest.raises(kind, match=words) as caught:
        logdet(opaque(near(mesh())), preconditioner=B, **SAMPLED)
    assert not isinstance(caught.value, NotPositiveDefiniteError)


def test_a_singular_b_does_not_make_a_singular():
    B = mesh().tolil()
    B[5] = B[6]
    with pytest.raises(ValueError, match="The preconditioner"):
        logabsdet(opaque(near(mesh())), preconditioner=B.toarray(), **SAMPLED)


def test_a_fault_of_a_is_not_blamed_on_b():
    with pytest.raises(NotPositiveDefiniteError, match="The matrix"):
        logdet(opaque(near(mesh()) - 0.1 * np.eye(SIZE)), preconditioner=mesh(), **SAMPLED)


def test_an_executor_gets_a_factor_that_pickles():
    A = near(mesh())
    with ThreadPoolExecutor(1) as executor:
        result = logdet(opaque(A), preconditioner=prepare(mesh()), executor=executor, **SAMPLED)
    assert_converged(result, truth(A))
    assert "incomplete" in result.method


def with_low_rank(base, rank=5):
    """Return `base` plus a closure of low rank, as a sum and as an array."""
    U = thin(base.shape[0], rank)
    dense = base @ np.eye(len(U)) + U @ U.T
    return op(base) + opaque(U @ U.T), dense


@pytest.mark.parametrize("is_protocol", [False, True])
def test_low_rank_goes_on_top_of_the_user_s_factor(is_protocol):
    diagonal, U = np.geomspace(0.01, 100, 3000), thin(3000, 5)
    exact = np.log(diagonal).sum() + truth(np.eye(5) + U.T @ (U / diagonal[:, None]))
    whole = op(given := sp.diags_array(diagonal)) + op(U) @ op(U).T
    A = LinearOperator(whole.shape, whole.matvec, whole.matvec, whole.matmat, float)
    if is_protocol:
        root = sp.diags_array(diagonal**-0.5)
        given = SimpleNamespace(inverse_factor=root, logdet=np.log(diagonal).sum())
    p = prepare(A, preconditioner=given, **SAMPLED)
    again = logdet(A, preconditioner=p, **SAMPLED)
    for result in p.logdet, p.update(A).logdet, again:
        assert_converged(result, exact)
        assert result.error < 1e-7
        assert result.matvecs < 250
    assert A @ p.solve(U) == pytest.approx(U, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sparse", "diagonal", "kernel"])
def test_a_sum_s_own_terms_are_its_factor(kind):
    points = np.random.default_rng(0).random((1600, 2))
    base = {
        "sparse": mesh(40) @ mesh(40),
        "diagonal": sp.diags_array(np.geomspace(0.01, 100, 1600)),
        "kernel": KernelOperator(points, "matern32", lengthscale=0.1, noise=0.01),
    }[kind]
    A, dense = with_low_rank(base)
    result = logdet(A, **SAMPLED)
    assert_converged(result, truth(dense))
    assert "of the terms with entries" in result.method or "by the terms" in result.method
    assert result.matvecs < 600


@pytest.mark.parametrize("shift", [-1.0, -4.0, None], ids=["indefinite", "hollow", "one triangle"])
def test_a_term_that_gives_no_factor_is_dropped(shift):
    term = sp.csr_array(sp.triu(mesh())) if shift is None else mesh(shift=shift)
    A = near(mesh())
    result = logdet(op(term) + opaque(A - term), **SAMPLED | {"atol": 1})
    assert_converged(result, truth(A))
    assert "checking the terms" in [stage.name for stage in result.report]
    assert "terms" not in result.method


def test_a_multiple_of_the_identity_is_no_factor():
    A = near(mesh())
    result = logdet(0.01 * op(sp.eye_array(SIZE)) + opaque(A), **SAMPLED | {"atol": 1})
    assert_converged(result, truth(A + 0.01 * np.eye(SIZE)))
    assert "checking the terms" not in [stage.name for stage in result.report]
