"""Entries on demand through the nodes, against dense algebra."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator as op

from operator_adapters import (
    Kronecker,
    as_convolution,
    convert,
    has_sandwiched_closures,
    split_along,
    with_adapted_closures,
    with_leaves,
)
from operator_adapters._nodes import kronecker
from operator_logdet import Gram, Hadamard, KernelOperator, Rescaled, as_operator
from readable_trees import closure, interpolation, kernel, matern, nodes, trees

N = 90
TREES = trees(N)
X = np.random.default_rng(1).random((N, 2))
UNPROVEN = {"difference", "unequal sides", "kronecker", "interpolated convolution", "tapered"}
UNPROVEN |= {"mixed product", "scaled terms", *(name for name in TREES if "dense" in name)}


def read(A):
    tree = with_adapted_closures(convert(A).tree(), None)
    return with_leaves(tree, lambda x: (x.opaque and as_convolution(x, lambda _: None)) or x)


def assert_close(actual, desired):
    np.testing.assert_allclose(actual, desired, rtol=0, atol=1e-12 * abs(desired).max())


def assert_entries(tree, dense):
    rng, size = np.random.default_rng(0), len(dense)
    indices = np.array([rng.permutation(size)[:9] for _ in range(6)])
    blocks = dense[indices[:, :, None], indices[:, None]]
    assert_close(np.tril(tree.submatrices(indices)), np.tril(blocks))
    indices[:, :2] = -1
    assert_close(np.tril(tree.submatrices(indices)[:, 2:, 2:]), np.tril(blocks[:, 2:, 2:]))
    for rows in slice(3, 20), np.array([5, 2, 5]):
        assert_close(tree.evaluate_rows(rows), dense[rows])
    assert_close(tree.evaluate(), dense)
    assert_close(tree @ np.eye(size), dense)


@pytest.mark.parametrize("name", TREES)
def test_entries_and_nuggets(name):
    A, dense = TREES[name]()
    dense, tree = np.asarray(dense), read(A)
    assert_entries(tree, dense)
    assert_close(tree.diagonal(), dense.diagonal())
    nugget = tree.nugget()
    assert (nugget is None) == (name in UNPROVEN)
    if nugget is not None:
        assert nugget.min() > 0.0999
        assert np.linalg.eigvalsh(dense - np.diag(nugget))[0] > -1e-12


@pytest.mark.parametrize("name", TREES)
def test_neighbours_come_earlier_and_are_strongly_coupled(name):
    A, dense = TREES[name]()
    order, dense = np.random.default_rng(0).permutation(N), np.asarray(dense)
    found, ranks = read(A).neighbourhoods().nearest(order, 6), np.argsort(order)
    roots = dense.diagonal().real ** 0.5
    sizes = abs(dense) / np.outer(roots, roots) * (ranks < ranks[:, None])
    for row, columns in enumerate(found):
        columns = columns[columns >= 0]
        assert (ranks[columns] < ranks[row]).all() and len(set(columns)) == len(columns)
    taken = np.take_along_axis(sizes, found, axis=1)[found >= 0].sum()
    assert taken > 0.8 * np.sort(sizes)[:, -6:].sum()


def test_a_middle_that_is_not_symmetric():
    rng = np.random.default_rng(0)
    B, (L, R) = rng.standard_normal((25, 25)), (interpolation(x, 5) for x in (X, X[::-1]))
    tree = convert(op(L) @ op(B) @ op(R).T)
    assert_entries(tree, L @ B @ R.T)
    assert tree.nugget() is None


def test_a_large_kronecker_factor_with_noise_and_a_sparse_one():
    x = np.random.default_rng(0).random(2100)
    (K, k), S = kernel(x, 0.2, 0.3), np.array([[2.0, 1], [1, 3]])
    tree = kronecker(K, convert(sp.csr_array(S)))
    indices = np.array([[4, 5, 4001, 7, 6]])
    dense = k[np.ix_(*[indices[0] // 2] * 2)] * S[np.ix_(*[indices[0] % 2] * 2)]
    assert isinstance(tree, Kronecker)
    assert_close(np.tril(tree.submatrices(indices)[0]), np.tril(dense))
    assert_close(tree.nugget(), np.tile([0.3, 0.6], 2100))


def test_sparse_matrices_alone_have_no_neighbourhoods():
    G = op(sp.eye_array(N) - sp.eye_array(N, k=1))
    for A in G.T @ G + op(sp.eye_array(N)), G + G.T, 2 * (G + G.T):
        assert convert(A).neighbourhoods() is None and convert(A).nugget() is None
    assert as_operator(G.A, points=X).neighbourhoods() is None


def test_no_nugget_without_a_proof():
    K, G = kernel(X, 0.2, 0.1)[0], sp.eye_array(N, k=1)
    for A in -K, 1j * K, K - 0.2 * sp.eye_array(N), K + G, K + (G + G.T), K + K.derivatives()[0]:
        assert convert(A).nugget() is None
    assert_close(convert(2 * K - op(0.05 * sp.eye_array(N))).nugget(), np.full(N, 0.15))


def test_a_derivative_by_the_variance_splits_off_the_operator():
    K, D, unit = (
        KernelOperator(X, "rbf", variance=2.0),
        op(sp.diags_array(1 + X[:, 0])),
        sp.eye_array(N),
    )
    by_length, by_variance, _ = K.derivatives()
    for A, dA in (K + unit, 3 * by_variance), (op(unit) + 2 * D @ K @ D, D @ by_variance @ D):
        ratio, rest = split_along(convert(dA), convert(A))
        assert rest.is_diagonal()
        assert_close((ratio * A + rest) @ np.eye(N), dA @ np.eye(N))
    assert split_along(by_length, convert(K + unit)) is None
    assert split_along(by_variance, convert(D @ K @ D + op(unit))) is None
    assert split_along(by_variance, convert(K + kernel(X, 0.1)[0])) is None


def toeplitz(grid, is_complex=False):
    """A covariance whose axes are sheared, so that no reflection of one leaves it unchanged."""
    x = nodes(*grid) @ np.tri(len(grid))
    phases = np.exp(0.3j * x[:, 0]) if is_complex else np.ones(len(x))
    return phases[:, None] * matern(x, 2.0) * phases.conj()


def found_in(A):
    spent = []
    return as_convolution(as_operator(A), spent.append), sum(spent)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("grid", "products"), [((40,), 3), ((7, 12), 5), ((4, 6, 5), 8)])
def test_a_convolution_is_read_from_a_few_columns(grid, products, is_complex):
    dense = toeplitz(grid, is_complex)
    found, spent = found_in(closure(dense))
    assert (found.grid, spent) == (grid, products)
    assert_entries(found, dense)
    assert_close(found.assembly().entries().toarray(), dense)


def test_pylops_convolutions_and_their_dims():
    h = np.exp(-abs(np.arange(-17.0, 18)) / 9)
    for C in (
        pylops.signalprocessing.Convolve2D((18, 20), h=np.outer(h, h), offset=(17, 17)),
        pylops.signalprocessing.Convolve1D((5, 40), h=h, offset=17, axis=1),
    ):
        found, _ = found_in(C)
        assert found.grid == C.dims
        assert_entries(found, C.todense())


def test_what_is_no_hermitian_convolution_is_refused():
    dense = toeplitz((7, 12))
    assert found_in(closure(matern(X, 0.2))) == (None, 2)
    assert found_in(closure(np.eye(N))) == (None, 1)
    assert found_in(closure(dense.astype(np.float32))) == (None, 0)
    assert found_in(closure(np.tril(dense)))[0] is None
    dense[40, 40] += 1e-9
    assert found_in(closure(dense))[0] is None


def test_only_the_symbol_gives_a_convolution_a_nugget():
    dense = matern(nodes(30), 1.0)
    assert not found_in(closure(dense))[0].nugget().any()
    assert found_in(closure(dense - 0.9 * np.eye(30)))[0].nugget() is None


def test_where_a_convolution_is_looked_for():
    C, R, D = closure(np.eye(N)), op(sp.eye_array(N - 5, N)), op(2 * sp.eye_array(N))
    assert has_sandwiched_closures(convert(R @ (2 * C + D) @ R.T).tree())
    for A in C + D, D @ C @ D, R @ C @ C @ R.T, op(np.ones((3, N))) @ C @ op(np.ones((N, 3))):
        assert not has_sandwiched_closures(convert(A).tree())


@pytest.mark.parametrize("density", [0.005, 0.2])
def test_a_taper_makes_a_sparse_product(density):
    (K, k), rng = kernel(np.linspace(0, 1, 400), 0.2, 0.1), np.random.default_rng(0)
    taper = np.triu(rng.random((400, 400)) < density / 2) + np.eye(400)
    H = Hadamard(op(sp.csr_array(taper)) + op(sp.csr_array(taper.T)), K)
    assert_close(H.assembly().entries().toarray(), (taper + taper.T) * k)


def test_hadamard_pickles_and_follows_or_refuses_changes():
    x, dense, taper, v = X.copy(), matern(X, 0.5), sp.csr_array(matern(X, 0.1)), X[:, 0]
    H = Hadamard(KernelOperator(x, "matern32"), dense, taper)
    before = H @ v
    assert_close(before, (matern(X, 1.0) * dense * taper.toarray()) @ v)
    assert_close(pickle.loads(pickle.dumps(H)).T @ v, before)
    dense *= 2
    assert_close(H @ v, 2 * before)
    taper.data *= 3
    assert_close(convert(H).diagonal(), np.full(N, 6.0))
    x[0] = 5
    with pytest.raises(ValueError, match="changed in place"):
        H @ v


def test_hadamard_refuses_bad_operands():
    K, k = kernel(X, 0.2)
    for operands, error, words in (
        ((K,), TypeError, "two or more"),
        ((K, closure(k)), TypeError, "operand 2 offers only products"),
        ((K + closure(k), K), TypeError, "operand 1 offers only products"),
        ((K, k[:5, :5]), ValueError, "one shape"),
        ((K, k[:5]), ValueError, "square"),
        ((K, np.tril(k)), ValueError, "not Hermitian"),
    ):
        with pytest.raises(error, match=words):
            Hadamard(*operands)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, op, lambda a: op(a) + op(a), Gram])
def test_points_are_kept(wrap):
    A, D = as_operator(wrap(matern(X, 0.2)), points=X), op(sp.diags_array(1 + X[:, 0]))
    for B in A, pickle.loads(pickle.dumps(A)), Gram(A), Rescaled(A, 2), D @ A @ D + D, 2 * A:
        assert_close(as_operator(B).points, X)
        assert_close(convert(B).tree().points, X)
    R = op(sp.eye_array(N - 5, N))
    if wrap in (np.asarray, op):
        assert_close(as_operator(R @ A @ R.T).points, X[:-5])


def test_points_give_the_order_where_entries_can_be_read():
    k, D = matern(X, 0.2), op(sp.diags_array(1 + X[:, 0]))
    assert as_operator(k).points is None and not as_operator(k).neighbourhoods().coarse_to_fine
    scaled = as_operator(D @ op(k) @ D, points=X)
    for A in as_operator(k, points=X[:, 0]), scaled, scaled + D, D @ scaled @ D:
        assert convert(A).neighbourhoods().coarse_to_fine
    bare = as_operator(closure(k), points=X)
    assert bare.neighbourhoods() is None and np.array_equal(bare.points, X)


def test_points_are_checked():
    for points in X[:5], X[:, :0], X[None], 1.0, np.full(N, np.nan):
        with pytest.raises(ValueError, match="points"):
            as_operator(np.eye(N), points=points)
    for points in 1j * X, ["a"] * N:
        with pytest.raises(TypeError, match="points"):
            as_operator(np.eye(N), points=points)
