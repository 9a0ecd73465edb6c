"""Adapters pickle without cloudpickle, and open under a SciPy other than the one that made them."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from conftest import truth
from operator_logdet import Gram, KernelOperator, Rescaled, as_operator, logdet

POINTS = np.arange(8.0)
MATRIX = np.exp(-abs(POINTS - POINTS[:, None]))
OPAQUE = LinearOperator(MATRIX.shape, MATRIX.dot, MATRIX.dot, dtype=float)
ADAPTERS = {
    "dense": (as_operator(MATRIX), MATRIX),
    "sparse": (as_operator(sp.csr_array(MATRIX)), MATRIX),
    "opaque": (as_operator(OPAQUE), MATRIX),
    "Gram": (Gram(OPAQUE), MATRIX @ MATRIX),
    "Rescaled": (Rescaled(OPAQUE, 0.5), 2 * MATRIX),
    "kernel": (KernelOperator(POINTS, "matern12"), MATRIX),
}
every_adapter = pytest.mark.parametrize(("operator", "matrix"), ADAPTERS.values(), ids=ADAPTERS)


def assert_acts_as(operator, matrix):
    assert (operator + operator.H) @ POINTS == pytest.approx(2 * matrix @ POINTS)
    assert logdet(operator) == pytest.approx(truth(matrix))


@every_adapter
def test_round_trip(operator, matrix):
    assert_acts_as(pickle.loads(pickle.dumps(operator)), matrix)


@every_adapter
@pytest.mark.parametrize("from_scipy", [{}, {"_xp": np.empty(0), "ndim": 2}], ids=["1.17", "1.18"])
def test_state_saved_under_another_scipy(operator, matrix, from_scipy):
    state = {k: v for k, v in vars(operator).items() if k not in ("_xp", "ndim", "_lock")}
    opened = type(operator).__new__(type(operator))
    opened.__setstate__(state | from_scipy)
    assert_acts_as(opened, matrix)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_single_precision_is_remembered(form):
    rounded = np.float32(MATRIX + 1e-6 * np.triu(MATRIX))  # symmetric to single precision only
    opened = pickle.loads(pickle.dumps(as_operator(form(rounded))))
    assert logdet(opened) == pytest.approx(truth(MATRIX), rel=1e-4)


def test_a_sparse_adapter_keeps_its_dims():
    operator = as_operator(sp.eye_array(6), dims=(2, 3))
    assert pickle.loads(pickle.dumps(operator)).grid == (2, 3)
