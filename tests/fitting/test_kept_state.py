"""Nothing that is kept serves a matrix that it was not made for."""

from types import SimpleNamespace

import dask.array
import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from sklearn.gaussian_process.kernels import RBF

from conftest import SPARSE_SOLVERS, Counting, assert_converged, needs, truth
from families import chain, grid, rotated, shuffled
from operator_logdet import Gram, KernelOperator, Rescaled, as_operator, logabsdet, logdet, prepare
from operator_logdet._core import costs
from operator_logdet._factors.direct import superlu

ITERATIVE = {"atol": 1, "method": "iterative", "rng": 0}


def uneven(size=400):
    diagonal = np.random.default_rng(0).uniform(1, 50, size)
    return sp.csr_array(chain(size, 2.0) + sp.diags_array(diagonal))


@pytest.mark.solvers
@pytest.mark.parametrize("solver", SPARSE_SOLVERS)
def test_entries_that_are_lost_and_regained(solver, monkeypatch):
    needs(solver)
    monkeypatch.setattr(costs, "SELECTION_FLOP", 3.0)  # so that D is too wide to be selected
    ends = np.random.default_rng(0).integers(625, size=(2, 1200))
    W = sp.csr_array((np.ones(1200), tuple(ends)), (625, 625))
    A, D = grid(25), sp.csr_array(sp.csgraph.laplacian(W + W.T))
    p = prepare(A, method=solver)
    for matrix in A, A + 0.1 * D, A, A + 0.2 * D:
        (slope,) = (p := p.update(matrix)).gradient([D])
        assert_converged(p.logdet, truth(matrix))
        assert_converged(slope, np.linalg.solve(matrix.toarray(), D.toarray()).trace())


def test_an_order_without_row_swaps_is_not_used_with_them(monkeypatch):
    asked, predict_fill = [], superlu.predict_fill
    monkeypatch.setattr(superlu, "predict_fill", lambda *a: asked.append(a[1]) or predict_fill(*a))
    c = sp.diags_array([-1.0, 1], offsets=[-1, 1], shape=(40, 40))
    calm, windy = (grid(40) + speed * sp.kronsum(c, c / 2) for speed in (0.5, 20))
    p = prepare(calm, hermitian=False, method="superlu").update(calm).update(windy).update(windy)
    assert asked == [False, True]
    assert_converged(p.logdet, truth(windy))


def test_a_dense_route_is_left_if_the_budget_cannot_densify():
    p = prepare(grid(20).toarray(), atol=50, max_matvecs=390, rng=0)
    assert_converged(p.update(Counting(grid(20))).logdet, truth(grid(20)))


@pytest.mark.parametrize(
    ("adapt", "power"),
    [
        (as_operator, 1),
        (Gram, 2),
        (lambda A: Rescaled(A, 1.0), 1),
        (lambda A: 1.0 * Gram(A), 2),
        (lambda A: Gram(A) + Rescaled(sp.csr_array(A.shape), 1.0), 2),
    ],
)
def test_an_adapter_follows_values_that_change_in_place(adapt, power):
    operator, x = adapt(A := uneven()), np.ones(400)
    p = prepare(operator, **ITERATIVE)
    A.data *= 1.1
    assert_converged(p.update(operator).logdet, power * truth(A))
    A.data *= 2
    assert_converged(logabsdet(operator, **ITERATIVE | {"atol": 30}), power * truth(A))
    A.data *= 2
    assert operator.H @ x == pytest.approx(sp.linalg.matrix_power(A, power) @ x)


@pytest.mark.slow
def test_a_reordered_copy_follows_them_too():
    operator = as_operator(A := shuffled(grid(240)).sorted_indices())
    before = logdet(operator, method="slq", rng=0)
    A.data *= 2
    after = logdet(operator, method="slq", rng=0)
    assert abs(after - before - 240**2 * np.log(2)) < before.error + after.error


def test_a_dask_array_that_is_assigned_to():
    operator = as_operator(array := dask.array.from_array(uneven(40).toarray(), chunks=20))
    logdet(operator, **ITERATIVE)
    array[:] = 3 * array
    assert_converged(logdet(operator, **ITERATIVE), truth(3 * uneven(40)))


def test_a_pattern_that_changes_in_place_is_refused():
    p = prepare(operator := as_operator(A := uneven()))
    A[0, 1] = A[1, 0] = 0.0
    A.eliminate_zeros()
    with pytest.raises(ValueError, match="pattern was changed in place"):
        p.update(operator)
    assert_converged(p.update(A).logdet, truth(A))


@pytest.mark.parametrize("form", [sp.csc_array, sp.coo_matrix, shuffled, sp.csr_array])
@pytest.mark.parametrize("adapt", [as_operator, Gram])
def test_a_copy_does_not_outlive_the_values_that_it_was_made_from(form, adapt):
    operator = adapt(A := form(uneven(30)))
    logdet(operator)
    A.data = 2 * A.data
    with pytest.raises(ValueError, match="changed in place after its adapter had copied it"):
        logdet(operator)


def test_a_dense_copy_neither():
    operator = as_operator(A := np.eye(9, dtype=np.float32))
    A *= 2
    with pytest.raises(ValueError, match="changed in place"):
        logdet(operator)


def test_an_operator_that_turns_complex_is_refused():
    state = SimpleNamespace(matrix=np.eye(9))
    operator = as_operator(LinearOperator((9, 9), lambda x: state.matrix @ x, dtype=float))
    state.matrix = rotated(np.arange(1.0, 10), complex)
    with pytest.raises(ValueError, match="now complex"):
        logdet(operator)


@pytest.mark.parametrize("form", ["sparse", "dense", "opaque", "kernel"])
@pytest.mark.parametrize("method", ["exact", "iterative"])
def test_a_prepared_matrix_that_changes_in_place_is_refused(form, method):
    A, kernel = uneven(60).toarray() if form == "dense" else uneven(60), RBF(0.1)
    given = {"opaque": Counting(A), "kernel": KernelOperator(np.arange(60) / 20, kernel, noise=1)}
    p = prepare(given := given.get(form, A), atol=1, method=method, rng=0)
    p.solve(np.ones(60))
    A[5, 5] *= 1 + 1e-9
    kernel.length_scale = 0.1001
    for use in p.solve, lambda _: p.gradient([np.eye(60)]):
        with pytest.raises(ValueError, match="changed in place after it was prepared"):
            use(np.ones(60))
    assert np.isfinite(p.update(given).solve(np.ones(60))).all()


def test_a_preconditioner_that_changes_in_place():
    A, M = grid(20), sp.eye_array(400, format="csr")
    mine = SimpleNamespace(inverse_factor=M, logdet=0.0)
    p = prepare(A, preconditioner=mine, **ITERATIVE | {"atol": 10})
    M.data[:] = np.linspace(0.5, 0.6, 400)
    mine.logdet = -2 * np.log(M.data).sum()
    assert_converged(p.update(A).logdet, truth(A))
    assert A @ p.solve(np.ones(400)) == pytest.approx(np.ones(400))


@pytest.mark.parametrize("hermitian", [True, False])
def test_diagonal_blocks_are_factorized_apart(hermitian):
    real, turned = rotated(np.geomspace(1, 9, 150)), rotated(np.geomspace(2, 5, 90), complex)
    blocks = [real, turned, grid(12), real]
    A = pylops.BlockDiag([pylops.MatrixMult(block, dtype=block.dtype) for block in blocks])
    matrix = sp.block_diag(blocks).toarray()
    p = prepare(A, hermitian=hermitian, atol=1e-6).update(A)
    assert p.logdet.matvecs < min(map(len, blocks[:2]))
    assert_converged(p.logdet, truth(matrix))
    assert matrix @ p.solve(np.ones(534)) == pytest.approx(np.ones(534))
    assert_converged(p.gradient([sp.eye_array(534)])[0], np.linalg.inv(matrix).trace().real)


def test_a_product_solves_through_its_factors():
    factor = np.triu(rotated(np.geomspace(1, 9, 150)), -4)
    p = prepare(pylops.MatrixMult(factor) @ pylops.MatrixMult(factor.T), hermitian=False)
    assert_converged(p.logdet, 2 * truth(factor))
    assert factor @ factor.T @ p.solve(np.ones(150)) == pytest.approx(np.ones(150))
