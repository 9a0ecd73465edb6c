"""Matrices of xarray, pydata sparse, Dask and JAX, through every estimator."""

import inspect
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import dask.array
import numpy as np
import pytest
import scipy.sparse as sp
import sparse
import xarray
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from conftest import assert_holds, truth
from operator_logdet import (
    SLQ,
    as_operator,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    tracefun,
)

N = 24
CLEAN = sp.diags_array([-1.0, 6.0, -1.0], offsets=[-1, 0, 1], shape=(N, N)).toarray()
SKEW = CLEAN + np.eye(N, k=3)


def chunked(A, kind):
    array = dask.array.from_array(A, chunks=(15, 10))
    return array.map_blocks(kind, meta=kind(A[:1, :1]))


def check_every_estimator(form):
    A, eigenvalues = form(CLEAN), np.linalg.eigvalsh(CLEAN)
    keywords = {"method": SLQ(probes=16, steps=5), "rng": 0}
    assert_holds(logdet(A, **keywords), truth(CLEAN))
    assert_holds(logabsdet(form(SKEW), **keywords), truth(SKEW))
    deeper = keywords | {"method": SLQ(probes=16, steps=8)}  # Five steps show no trend to trust.
    assert_holds(tracefun(A, np.sqrt, **deeper), np.sqrt(eigenvalues).sum())
    assert_holds(logdet_shifted(A, (0, 1), **keywords)(1), np.log(eigenvalues + 1).sum())
    assert logdet_and_grad(CLEAN, [A])[1] == pytest.approx([N], rel=1e-5)
    exact = np.linalg.inv(np.linalg.cholesky(CLEAN)).T
    P = SimpleNamespace(inverse_factor=form(exact), logdet=truth(CLEAN))
    assert logdet(CLEAN, preconditioner=P, **keywords) == pytest.approx(truth(CLEAN), rel=1e-5)


FORMS = {
    "DataArray": xarray.DataArray,
    "Variable": lambda A: xarray.Variable(("i", "j"), A),
    "DataArray of COO": lambda A: xarray.DataArray(sparse.COO(A)),
    "DataArray of Dask": lambda A: xarray.DataArray(A).chunk(),
    "COO": sparse.COO,
    "GCXS": sparse.GCXS.from_numpy,
    "DOK": sparse.DOK.from_numpy,
    "aslinearoperator of COO": lambda A: aslinearoperator(sparse.COO(A)),
    "Dask of CSR": lambda A: chunked(A, sp.csr_array),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_estimator(form):
    check_every_estimator(FORMS[form])


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.csr_matrix, sp.coo_array])
def test_chunks_of_any_kind_and_size(kind):
    matrix = np.random.default_rng(0).standard_normal((N, 40)).view(complex)
    operator = as_operator(chunked(matrix, kind))
    assert operator.diagonal() == pytest.approx(matrix.diagonal())
    assert operator @ matrix[0] == pytest.approx(matrix @ matrix[0])
    assert operator.H @ matrix == pytest.approx(matrix.conj().T @ matrix)


@pytest.mark.slow
def test_the_diagonal_of_pydata_chunks():
    assert as_operator(chunked(SKEW, sparse.COO)).diagonal() == pytest.approx(SKEW.diagonal())


def check_jax_matrices():
    import jax.numpy as jnp
    from jax.experimental.sparse import BCOO, BCSR, CSR

    matrix = sp.csr_array(SKEW)
    arrays = jnp.asarray(matrix.data), jnp.asarray(matrix.indices), jnp.asarray(matrix.indptr)
    padded = BCOO((jnp.ones(3), jnp.array([[0, 1], [2, 2], [1, 0]])), shape=(2, 2))
    batched = BCOO((jnp.array([[2.0], [3.0]]), jnp.array([[[1]], [[0]]])), shape=(2, 2))
    assert logabsdet(padded) == 0
    assert logabsdet(batched) == pytest.approx(np.log(6))
    for A in jnp.asarray(SKEW), BCSR(arrays, shape=(N, N)), CSR(arrays, shape=(N, N)):
        assert logabsdet(A) == pytest.approx(truth(SKEW))
    check_every_estimator(lambda A: BCOO.from_scipy_sparse(sp.coo_array(A)))


def check_jax_namespace():
    import jax.numpy as jnp

    def form(A):
        def times(M):
            return lambda x: jnp.asarray(M) @ x.at[0].add(0)  # only JAX's arrays have `at`

        return LinearOperator(A.shape, times(A), times(A.T), dtype=jnp.float32, xp=jnp)

    check_every_estimator(form)


def check_jax_half_precision():
    import jax.numpy as jnp
    from jax.experimental.sparse import BCOO, BCSR

    for dtype in jnp.bfloat16, jnp.float16:
        A = jnp.asarray(CLEAN, dtype)
        for form in A, np.asarray(A), BCOO.fromdense(A), BCSR.fromdense(A):
            assert logdet(form) == pytest.approx(truth(CLEAN), rel=1e-12)
        noisy = LinearOperator(A.shape, lambda x, A=A: A @ jnp.asarray(x, A.dtype), dtype=dtype)
        assert as_operator(noisy).precision == float(jnp.finfo(dtype).eps)
        assert_holds(logdet(noisy, atol=1), truth(CLEAN))


def in_bits(values, bits):
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.rint(mantissas * 2**bits), exponents - bits)


def rounded(function, bits):
    """An operator that rounds its input and its result, and hands that back in double precision."""
    return LinearOperator((N, N), lambda x: in_bits(function(in_bits(x, bits)), bits), dtype=float)


@pytest.mark.parametrize("bits", [8, 11, 24])
def test_the_error_covers_products_that_were_widened(bits):
    A = CLEAN * (1 + 0.49 * 2.0 ** (1 - bits))  # Rounding takes every entry the same way.
    operator = rounded(A.dot, bits)
    assert as_operator(operator).precision == 2.0 ** (1 - bits)
    result = logdet(operator, method="exact", atol=1)
    assert 0 < abs(result - truth(A)) <= result.error


@pytest.mark.parametrize("bits", [8, 11])
def test_half_precision_does_not_excuse_a_gross_fault(bits):
    with pytest.raises(ValueError, match="not linear"):
        logdet(rounded(lambda x: np.maximum(CLEAN @ x, 0), bits))
    with pytest.raises(ValueError, match="not Hermitian"):
        logdet(rounded((CLEAN + 3 * np.eye(N, k=3)).dot, bits))


@pytest.fixture(scope="module")
def elsewhere():
    """A process for JAX, whose threads would make this one unsafe to fork."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.slow
def test_jax_matrices(elsewhere):
    elsewhere.submit(check_jax_matrices).result(timeout=300)  # raises what failed there


@pytest.mark.slow
def test_jax_in_half_precision(elsewhere):
    elsewhere.submit(check_jax_half_precision).result(timeout=300)  # raises what failed there


@pytest.mark.skipif(
    "xp" not in inspect.signature(LinearOperator.__init__).parameters, reason="needs SciPy 1.18"
)
def test_an_operator_in_the_jax_namespace(elsewhere):
    elsewhere.submit(check_jax_namespace).result(timeout=300)  # raises what failed there
