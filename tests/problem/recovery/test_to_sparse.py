"""Recovering entries from products: every kind of sparse operator, and few products for each."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import families
import operators
import problems
import workloads
from conftest import Counting, public_matrix, slow_but
from families import grid, opaque, shuffled
from operator_adapters import use_workers
from operator_logdet import Gram, to_sparse

GRID = grid(50)


def scaled(matrix, digits):
    rows, columns = 10 ** np.random.default_rng(0).uniform(0, digits, (2, matrix.shape[0]))
    is_symmetric = not (matrix != matrix.T).nnz
    return sp.csr_array(
        sp.diags_array(rows) @ matrix @ sp.diags_array(rows if is_symmetric else columns)
    )


def turned(matrix):
    phases = sp.diags_array(np.exp(1j * np.arange(matrix.shape[0])))
    return sp.csr_array(phases @ matrix @ phases.conj())


def scattered(rows, columns, each):
    rng = np.random.default_rng(0)
    places = np.arange(rows).repeat(each), rng.integers(columns, size=rows * each)
    return sp.csr_array((rng.standard_normal(rows * each), places), (rows, columns))


def bordered(matrix, is_symmetric):
    line = np.random.default_rng(0).standard_normal((2, matrix.shape[0]))
    return sp.block_array(
        [[matrix, line.T if is_symmetric else None], [line, np.eye(2)]], format="csr"
    )


def box(side, width, is_periodic=False):
    offsets = np.arange(-width, width + 1)
    band = sp.diags_array(1 / (1 + offsets**2.0), offsets=offsets, shape=(side, side)).toarray()
    band = (
        np.array([np.roll(band[side // 2], k - side // 2) for k in range(side)])
        if is_periodic
        else band
    )
    return sp.csr_array(sp.kron(sp.csr_array(band), sp.csr_array(band), "csr"))


#: A matrix, and the most products that it may take.
CASES = {
    "a grid": (lambda: GRID, 25),
    "a shuffled grid": (lambda: shuffled(GRID), 90),
    "a periodic flow": (lambda: operators.transport(50).stored, 70),
    "a shuffled flow": (lambda: shuffled(operators.transport(50).stored), 110),
    "complex": (lambda: operators.helmholtz(50).stored, 30),
    "complex Hermitian, shuffled": (lambda: turned(shuffled(GRID)), 90),
    "badly scaled": (lambda: scaled(shuffled(GRID), 12), 130),
    "badly scaled, nonsymmetric": (lambda: scaled(scattered(2500, 2500, 5), 12), 220),
    "hubs": (lambda: families.hubs(5000), 110),
    "dense rows and columns": (lambda: bordered(GRID, True), 110),
    "dense rows": (lambda: bordered(GRID, False), 110),
    "dense columns": (lambda: sp.csr_array(bordered(GRID, False).T), 130),
    "a wide stencil": (lambda: box(60, 4), 140),
    "a wide periodic stencil": (lambda: box(60, 4, is_periodic=True), 450),
    "stacked fields": (lambda: sp.csr_array(sp.kron(np.ones((3, 3)) + np.eye(3), GRID)), 90),
    "entries that cancel": (
        lambda: shuffled(sp.csr_array(sp.triu(GRID, 1) - sp.tril(GRID, -1))),
        110,
    ),
    "tall": (lambda: scattered(3000, 1000, 3), 110),
    "wide": (lambda: scattered(500, 4000, 8), 130),
    "nearly empty": (lambda: sp.csr_array(([2.0, 3.0], ([5, 900], [700, 3])), (1000, 1000)), 90),
    "zero": (lambda: sp.csr_array((1000, 1000)), 90),
    "one row": (lambda: scattered(1, 1000, 900), 25),
    "tiny": (lambda: sp.csr_array(np.arange(9.0).reshape(3, 3)), 15),
    "huge entries": (lambda: 1e250 * shuffled(GRID), 90),
    "minute entries": (lambda: 1e-250 * shuffled(GRID), 90),
    "a mesh of quadratic elements": (lambda: operators.elasticity(20).stored, 200),
    "very uneven rows": (lambda: problems.crossed(3000, 1000, 40_000), 700),
}
QUICK = [
    "a grid",
    "a shuffled grid",
    "a periodic flow",
    "dense rows",
    "hubs",
    "tall",
    "wide",
    "zero",
    "tiny",
]


def assert_same(found, matrix, precision=1e-12):
    """Each row must be right relative to its own size, and so must each column."""
    assert isinstance(found, sp.csr_array) and found.shape == matrix.shape
    for axis in 0, 1:
        assert (abs(found - matrix).sum(axis) <= precision * abs(matrix).sum(axis)).all()


@pytest.mark.parametrize("name", slow_but(QUICK, CASES))
def test_the_entries_are_right_and_cheap(name):
    matrix, most = CASES[name][0](), CASES[name][1]
    for seed in range(3 if name in QUICK else 10):
        found = to_sparse(counting := Counting(matrix), rng=seed)
        assert_same(found, matrix, 1e-10 if "scaled" in name or "uneven" in name else 1e-12)
        assert counting.count <= most, seed


def test_a_stencil_gets_no_entry_too_many():
    found = to_sparse(opaque(GRID))
    assert found.nnz == GRID.nnz and not (found != GRID).nnz


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1138_bus", "bcsstk13", "west0479", "young1c", "lp_e226"])
def test_public_matrices(name):
    matrix = public_matrix(name)
    assert_same(to_sparse(opaque(matrix)), matrix, 1e-10)


@pytest.mark.slow
def test_a_large_shuffled_matrix_over_many_seeds():
    matrix = shuffled(problems.darcy(42))
    for seed in range(20):
        assert_same(to_sparse(opaque(matrix), rng=seed, max_matvecs=160), matrix)


@pytest.mark.slow
def test_any_number_of_threads_gives_identical_entries():
    matrix, results = opaque(shuffled(grid(200))), []
    for count in 1, 3:
        with use_workers(count):
            results.append(to_sparse(matrix))
    assert not (results[0] != results[1]).nnz


@pytest.mark.parametrize("order", [lambda matrix: matrix, shuffled], ids=["in order", "shuffled"])
def test_noisy_products(order):
    matrix = order(operators.diffusion(50).stored)
    single = matrix.astype(np.float32)
    widened = families.from_function(2500, lambda x: (single @ x.astype(np.float32)).astype(float))
    for operator, precision in (
        (families.through_fft(matrix), 1e-13),
        (opaque(single), 1e-5),
        (widened, 1e-5),
    ):
        found = to_sparse(operator, max_matvecs=250)
        assert abs(found - matrix).max() <= precision * abs(matrix).max()
        assert found.nnz <= 1.02 * matrix.nnz


@pytest.mark.parametrize("adjoint", [None, lambda x: 2 * x], ids=["none", "wrong"])
def test_an_adjoint_is_not_needed(adjoint):
    matrix = scattered(2000, 2000, 4)
    found = to_sparse(
        LinearOperator(matrix.shape, matrix.dot, adjoint, dtype=float), max_matvecs=150
    )
    assert_same(found, matrix)


@pytest.mark.slow
def test_pylops_operators():
    wavelet = pylops.utils.wavelets.ricker(np.arange(11) * 0.004, 20)[0]
    for operator in (
        pylops.Gradient((30, 40), kind="forward"),
        pylops.Laplacian((30, 40), edge=True),
        pylops.Restriction(1200, np.arange(0, 1200, 3)),
        pylops.signalprocessing.Convolve1D(1200, wavelet, offset=10, method="fft"),
        operators.mri(24).operator,
    ):
        found = to_sparse(operator, max_matvecs=200)
        assert abs(found - operator.todense()).max() <= 1e-13 * abs(found).max()


def test_other_inputs():
    stored = to_sparse(GRID)
    assert not (stored != GRID).nnz and not np.shares_memory(stored.data, GRID.data)
    assert to_sparse([[0, 1], [2, 0]]).toarray().tolist() == [[0, 1], [2, 0]]
    assert to_sparse(opaque(sp.csr_array((0, 5)))).shape == (0, 5)
    assert_same(to_sparse(Gram(opaque(GRID))), GRID @ GRID)


def test_what_is_not_sparse_is_found_out_at_once():
    rng = np.random.default_rng(0)
    for matrix in rng.standard_normal((400, 400)), GRID.toarray() + 1e-9:
        with pytest.raises(ValueError, match="not sparse"):
            to_sparse(counting := Counting(matrix))
        assert counting.count <= 12


def test_bad_input():
    counting = Counting(shuffled(GRID))
    with pytest.raises(ValueError, match="within 30 matvecs"):
        to_sparse(counting, max_matvecs=30)
    assert counting.count <= 30
    with pytest.raises(ValueError, match="not linear"):
        to_sparse(families.from_function(100, abs))
    with pytest.raises(ValueError, match="max_matvecs"):
        to_sparse(GRID, max_matvecs=0)
    with pytest.raises(TypeError):
        to_sparse("a matrix")


def test_a_dense_part_that_no_sampled_column_meets():
    corner = workloads.poisson2d(50).operator.tolil()
    corner[:60, :60] = np.random.default_rng(0).standard_normal((60, 60))
    assert_same(to_sparse(opaque(matrix := sp.csr_array(corner)), max_matvecs=300), matrix)
