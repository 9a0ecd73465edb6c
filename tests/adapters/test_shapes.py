"""An adapter takes the shapes that SciPy's operators take. No other reaches compiled code."""

import dask.array
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from conftest import FIXED, truth
from families import opaque
from operator_logdet import Gram, KernelOperator, Rescaled, as_operator, logdet

N = 6
TALL = np.random.default_rng(0).standard_normal((9, N))
POINTS = np.arange(N) / 2
DISTANCES = abs(POINTS - POINTS[:, None])
KERNEL = KernelOperator(POINTS, "matern12", noise=0.5)
COVARIANCE = np.exp(-DISTANCES) + 0.5 * np.eye(N)
ADAPTERS = {
    "dense": (as_operator(TALL), TALL),
    "sparse": (as_operator(sp.csr_array(TALL)), TALL),
    "complex sparse": (as_operator(sp.csr_array(1j * TALL)), 1j * TALL),
    "one column": (as_operator(sp.csr_array(TALL[:, :1])), TALL[:, :1]),
    "opaque": (as_operator(opaque(TALL)), TALL),
    "Dask": (as_operator(dask.array.from_array(TALL, chunks=5)), TALL),
    "Gram": (Gram(sp.csr_array(TALL)), TALL.T @ TALL),
    "Rescaled": (Rescaled(sp.csr_array(COVARIANCE), 0.5), 2 * COVARIANCE),
    "kernel": (KERNEL, COVARIANCE),
    "called kernel": (KernelOperator(POINTS, lambda x, y: x @ y.T), np.outer(POINTS, POINTS)),
    "derivative": (KERNEL.derivatives()[0], DISTANCES * np.exp(-DISTANCES)),
}
every_adapter = pytest.mark.parametrize(("operator", "matrix"), ADAPTERS.values(), ids=ADAPTERS)
CALLS = {
    "matvec": lambda A, x: A.matvec(x),
    "rmatvec": lambda A, x: A.rmatvec(x),
    "matmat": lambda A, x: A.matmat(x),
    "rmatmat": lambda A, x: A.rmatmat(x),
    "@": lambda A, x: A @ x,
    "reflected @": lambda A, x: x @ A,
    "transposed": lambda A, x: A.T.dot(x),
}


@every_adapter
@pytest.mark.filterwarnings("ignore:Calling .*matvec:FutureWarning")
def test_any_shape_gives_what_scipy_gives(operator, matrix):
    reference, rng = aslinearoperator(matrix), np.random.default_rng(0)
    for n in {*matrix.shape, 3}:
        for shape in (n,), (n, 1), (1, n), (n, 2), (2, n), (2, n, 2), (2, 1, n), (n, 2, 2):
            x = rng.standard_normal(shape)
            for name, call in CALLS.items():
                try:
                    expected = call(reference, x)
                except ValueError:
                    with pytest.raises(ValueError):
                        call(operator, x)
                else:
                    found = call(operator, x)
                    assert found.shape == expected.shape, (name, shape)
                    assert np.allclose(found, expected), (name, shape)


@every_adapter
def test_products_refuse_a_block_of_the_wrong_shape(operator, matrix):
    columns = matrix.shape[1]
    for shape in (columns,), (2, 4), (20, 4), (columns, 4, 2):
        for product in operator.multiply, operator.apply, operator.apply_adjoint:
            with pytest.raises(ValueError):
                product(np.ones(shape, operator.dtype))


@every_adapter
def test_a_lanczos_step_refuses_blocks_that_do_not_match(operator, matrix):
    rows, columns = matrix.shape

    def arguments():
        target, source, other = (np.ones((n, 2), operator.dtype) for n in (rows, columns, rows))
        return {"target": target, "source": source, "weights": np.ones((2, 2)), "other": other}

    assert operator.accumulate(**arguments()) == pytest.approx([rows + matrix.sum().real] * 2)
    for name, good in arguments().items():
        for bad in good.repeat(2, axis=0), good.repeat(2, axis=1), good[:, :1].copy(), good.ravel():
            with pytest.raises(ValueError):
                operator.accumulate(**arguments() | {name: bad})
    frozen = arguments()["target"]
    frozen.flags.writeable = False
    for bad in frozen, np.asfortranarray(frozen), frozen.real.astype(np.float32):
        with pytest.raises(ValueError):
            operator.accumulate(**arguments() | {"target": bad})


def test_submatrices_refuse_rows_that_do_not_exist():
    for operator in KERNEL, as_operator(COVARIANCE):
        for indices in [[0, N]], [[-2, 0]], [0, 1], [[0.0, 1.0]]:
            with pytest.raises(ValueError, match="integers"):
                operator.neighbourhoods().submatrices(np.array(indices))
    for order, count in (np.arange(2), 1), (np.arange(N), 0):
        with pytest.raises(ValueError, match="order"):
            as_operator(COVARIANCE).neighbourhoods().nearest(order, count)
    assert as_operator(TALL).neighbourhoods() is None


def subclassed(change):
    class Changed(KernelOperator):
        def apply(self, block):
            return change(super().apply(block))

    return Changed(POINTS, "matern12", noise=0.5)


@pytest.mark.parametrize("change", [np.asfortranarray, np.longdouble, np.ndarray.tolist])
def test_a_subclass_may_return_any_layout(change):
    for wrap in as_operator, Gram, lambda A: Rescaled(A, 2):
        found, expected = (
            logdet(wrap(A), method=FIXED, rng=0) for A in (subclassed(change), COVARIANCE)
        )
        assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    "change", [lambda y: y[1:], lambda y: y[:, :1], np.ravel, lambda y: 1j * y]
)
def test_a_subclass_that_returns_something_else_is_named(change):
    for wrap in as_operator, Gram, lambda A: Rescaled(A, 2):
        with pytest.raises(ValueError, match=r"Changed\.apply must return float64 of shape"):
            logdet(wrap(subclassed(change)), method=FIXED)


@pytest.mark.parametrize("shape", [(3, 3), (N, 3), (50, 50)])
def test_a_sparse_matrix_resized_after_adapting(shape):
    matrix = sp.csr_array(COVARIANCE)
    operator = as_operator(matrix)
    matrix.resize(shape)
    assert operator @ POINTS == pytest.approx(COVARIANCE @ POINTS)
    assert logdet(operator) == pytest.approx(truth(COVARIANCE))


def test_a_dense_matrix_resized_after_adapting():
    matrix = COVARIANCE.copy()
    operator = as_operator(matrix)
    matrix.resize((2, 2), refcheck=False)
    for use in logdet, lambda A: A @ POINTS, lambda A: A.H @ POINTS:
        with pytest.raises(ValueError, match="resized"):
            use(operator)
