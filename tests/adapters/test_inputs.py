"""Every kind of ordinary input gives the answer of the clean matrix, and is left unchanged."""

import copy

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LaplacianNd, LinearOperator, aslinearoperator

from conftest import FIXED, METHODS, Counting, assert_converged, assert_holds, slow_but, truth
from families import opaque, rotated
from operator_logdet import SLQ, Gram, as_operator, logabsdet, logdet

N = 120
CLEAN = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(N, N)).toarray()
D = np.linspace(1, 5, N)


def read_only(array):
    array.flags.writeable = False
    return array


def frozen_csr():
    A = sp.csr_array(CLEAN)
    A.data, A.indices, A.indptr = map(read_only, (A.data, A.indices, A.indptr))
    return A


def unsorted_duplicates():
    A = sp.csr_array(CLEAN)
    rows = [
        np.r_[np.arange(a, b), np.arange(a, b)][::-1]
        for a, b in zip(A.indptr, A.indptr[1:], strict=False)
    ]
    order = np.concatenate(rows)
    return sp.csr_array((A.data[order] / 2, A.indices[order], 2 * A.indptr), A.shape)


def wide_indices():
    A = sp.csr_array(CLEAN)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


def reusing_buffer():
    buffer = np.empty(N)
    return LinearOperator((N, N), *[lambda v: np.dot(CLEAN, v, out=buffer)] * 2, dtype=float)


def overwriting_input():
    def product(v):
        v[:] = CLEAN @ v
        return v

    return LinearOperator((N, N), product, product, product, float, product)


class BlockOnly(LinearOperator):
    def _matmat(self, X):
        return CLEAN @ X

    def _adjoint(self):
        return self


class OnlyMatmul:
    """Multiplies flat vectors by ``@``, and must not be read entry by entry."""

    shape = N, N

    def __matmul__(self, x):
        assert x.shape == (N,)
        return CLEAN @ x

    def __len__(self):
        return N

    def __getitem__(self, index):
        raise AssertionError("An entry was read.")


class WithTranspose(OnlyMatmul):
    T = OnlyMatmul()


class RefusesToDensify(WithTranspose):
    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("Cannot densify.")


FORMS = {
    "list": CLEAN.tolist,
    "int8": lambda: CLEAN.astype(np.int8),
    "float32": lambda: CLEAN.astype(np.float32),
    "longdouble": lambda: CLEAN.astype(np.longdouble),
    "big-endian": lambda: CLEAN.astype(">f8"),
    "complex": lambda: CLEAN.astype(complex),
    "object": lambda: CLEAN.astype(object),
    "matrix": lambda: CLEAN.view(np.matrix),
    "DataFrame": lambda: pd.DataFrame(CLEAN),
    "Fortran": lambda: np.asfortranarray(CLEAN),
    "strided": lambda: np.kron(CLEAN, np.ones((2, 3)))[::2, ::3],
    "read-only": lambda: read_only(CLEAN.copy()),
    **{
        f"{name}_{kind}": lambda name=name, kind=kind: getattr(sp, f"{name}_{kind}")(CLEAN)
        for name in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
        for kind in ("array", "matrix")
    },
    "sparse int": lambda: sp.csr_array(CLEAN.astype(int)),
    "sparse complex64": lambda: sp.csr_array(CLEAN.astype(np.complex64)),
    "read-only csr": frozen_csr,
    "unsorted duplicates": unsorted_duplicates,
    "64-bit indices": wide_indices,
    "aslinearoperator": lambda: aslinearoperator(CLEAN),
    "MatrixMult": lambda: pylops.MatrixMult(CLEAN),
    "bare object": lambda: Counting(CLEAN),
    "@ and T": WithTranspose,
    "refuses to densify": RefusesToDensify,
    "reused buffer": reusing_buffer,
    "overwritten input": overwriting_input,
    "block product only": lambda: BlockOnly(float, (N, N)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("function", [logdet, logabsdet])
def test_same_answer_as_the_clean_matrix(form, function):
    given = FORMS[form]()
    expected = function(CLEAN, method=FIXED, rng=0)
    assert function(given, method=FIXED, rng=0) == pytest.approx(expected, rel=1e-12)
    assert function(given) == pytest.approx(truth(CLEAN), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("function", [logdet, logabsdet])
def test_input_is_never_modified(method, function):
    scale = np.geomspace(1, 3, N)
    dense, sparse = CLEAN * np.outer(scale, scale), unsorted_duplicates()
    before = copy.deepcopy((dense, sparse))
    for A in dense, dense.T, sparse:
        function(A, method=method, rtol=0.05, rng=0)
    assert np.array_equal(dense, before[0])
    for name in "data", "indices", "indptr":
        assert np.array_equal(getattr(sparse, name), getattr(before[1], name))


def test_the_adjoint_of_an_object_with_matmul():
    matrix = np.random.default_rng(0).standard_normal((7, 10)).view(complex)

    class Transposable:
        def __init__(self, entries):
            self.entries, self.shape, self.dtype = entries, entries.shape, entries.dtype

        def __matmul__(self, x):
            return self.entries @ x

        T = property(lambda self: Transposable(self.entries.T))

    class TwoSided(Transposable):
        T = None

        def __rmatmul__(self, x):
            return x @ self.entries

    for kind in Transposable, TwoSided:
        assert logdet(Gram(kind(matrix))) == pytest.approx(truth(matrix.conj().T @ matrix))
    assert logdet(OnlyMatmul()) == pytest.approx(truth(CLEAN))
    with pytest.raises(TypeError, match="no adjoint"):
        logabsdet(OnlyMatmul())


def test_matmul_that_declines_numpy_vectors():
    class Declining(OnlyMatmul):
        def __matmul__(self, x):
            return NotImplemented

    with pytest.raises(TypeError, match="cannot multiply a NumPy vector"):
        logdet(Declining())


@pytest.mark.parametrize("method", METHODS)
def test_empty_and_boolean(method):
    for empty in np.zeros((0, 0)), sp.csr_array((0, 0)):
        assert logdet(empty, method=method) == logabsdet(empty, method=method) == 0
    assert logdet(np.eye(5, dtype=bool), method=method) == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize(
    "wrap", [aslinearoperator, pylops.MatrixMult, lambda A: aslinearoperator(A).H]
)
def test_plain_wrappers_get_the_fast_path(wrap):
    for A in CLEAN, sp.csr_array(CLEAN):
        assert logdet(wrap(A)).matvecs == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("operator", "exact"),
    [
        (LinearOperator((N, N), matvec=lambda v: v), 0.0),  # returns its input
        (pylops.Identity(N) + 0 * pylops.Identity(N), 0.0),
        (LinearOperator((N, N), matvec=lambda v: 2 * v), N * np.log(2)),  # declares int8
        (LinearOperator((N, N), matvec=lambda v: D * v), np.log(D).sum()),  # breaks on (n, 1)
        (
            LinearOperator((N, N), matvec=lambda v: D * v) + aslinearoperator(np.eye(N)),
            np.log(D + 1).sum(),
        ),
        (pylops.Diagonal(D.reshape(10, 12)) + pylops.Identity((10, 12)), np.log(D + 1).sum()),
        (-LaplacianNd((9, 7), boundary_conditions="dirichlet"), None),
    ],
)
def test_traps_in_real_operators(operator, exact, method):
    if exact is None:
        exact = np.log(-operator.args[0].eigenvalues()).sum()
    assert_converged(logdet(operator, method=method, atol=1.0, rng=0), exact)


@pytest.mark.parametrize("method", ["auto", "slq"])
def test_complex_operator_that_declares_float64(method):
    d = D * np.exp(1j * D)
    for operator in pylops.Diagonal(d), pylops.Diagonal(d) + 0 * pylops.Identity(N):
        assert as_operator(operator).dtype == complex
        assert_converged(logabsdet(operator, method=method, rng=0), np.log(D).sum())


@pytest.mark.parametrize("method", ["auto", "slq", "iterative"])
def test_operator_that_is_linear_over_the_reals_only(method):
    F = pylops.signalprocessing.FFT(64, real=True)
    weights = np.linspace(1, 3, F.shape[0])
    exact = np.log(np.r_[weights, weights[1:-1]]).sum()
    W, root = pylops.Diagonal(weights), pylops.Diagonal(np.sqrt(weights))
    assert_converged(logdet(F.H @ W @ F, method=method, rtol=0.02, rng=0), exact)
    assert_converged(logdet(Gram(root @ F), method=method, rtol=0.02, rng=0), exact)


def test_pylops_laplacian_is_refused():
    laplacian = pylops.Laplacian((12, 10))
    with pytest.raises(ValueError, match="not Hermitian"):
        logdet(laplacian)
    assert logabsdet(laplacian) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, opaque])
@pytest.mark.parametrize("function", [logdet, logabsdet])
def test_extreme_scales(scale, method, form, function):
    result = function(form(scale * CLEAN), method=method, atol=2.0, rng=0)
    assert_converged(result, truth(CLEAN) + N * np.log(scale))


@pytest.mark.parametrize("dtype", slow_but([np.float32], [np.float32, np.complex64, np.complex128]))
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, opaque])
def test_dtypes(dtype, method, form):
    A = rotated(np.geomspace(1, 20, N), dtype)
    assert_converged(logdet(form(A), method=method, rtol=0.02, rng=0), truth(A))
    B = np.roll(A, 1, axis=0)
    assert_converged(logabsdet(form(B), method=method, rtol=0.02, rng=0), truth(B))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, opaque])
@pytest.mark.parametrize("diagonal", [[1.0] * 50, [2.0] * 30 + [7.0] * 20, [1.0, 2, 3], [5.0]])
def test_krylov_space_that_ends_early(form, diagonal):
    result = logdet(form(np.diag(diagonal)), method=SLQ(probes=8, steps=80), rng=0)
    assert result == pytest.approx(np.log(diagonal).sum(), abs=1e-12)
    assert result.converged and result.error < 1e-10


def test_asymmetry_at_rounding_level_passes():
    A = rotated(np.geomspace(1, 1e5, N))
    inverse = np.linalg.inv(A)
    assert (inverse != inverse.T).any()
    assert_holds(logdet(inverse), -np.log(np.geomspace(1, 1e5, N)).sum())
    assert logdet(opaque(inverse), method=FIXED, rng=0).error < np.inf


def test_long_vectors_multiplied_one_at_a_time():
    A = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(30_000, 30_000)).tocsr()
    for method in SLQ(probes=5, steps=9), "slq":
        one_by_one, blocked = (logdet(given, method=method, rng=0) for given in (Counting(A), A))
        assert abs(one_by_one - blocked) <= (1e-8 if method != "slq" else 2 * blocked.error)
