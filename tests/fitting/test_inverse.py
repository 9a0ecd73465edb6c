"""The inverse that the bridges read, on each kind of route."""

import numpy as np
import pytest
import scipy.sparse as sp

from conftest import slow_but
from operator_logdet._autodiff.arguments import Options
from operator_logdet._autodiff.plans import planned
from operator_logdet._problem import Factorization

INCOMPLETE = {"atol": 0.05, "preconditioner": "incomplete"}


def grid(side, shift, phase=1.0):
    line = sp.diags_array([-phase, 2, -np.conj(phase)], offsets=[-1, 0, 1], shape=(side, side))
    return sp.coo_array(sp.kronsum(line, line) + shift * sp.eye_array(side**2))


def entries_of_inverse(A, **keywords):
    with planned(A, Options.of(keywords)) as plan:
        return plan.inverse(), plan.logdet.method


@pytest.mark.parametrize("phase", slow_but([1.0], [1.0, np.exp(0.3j)]))
@pytest.mark.parametrize("is_diagonal", [False, True])
def test_an_exact_sparse_factor_solves_for_no_column(phase, is_diagonal, monkeypatch):
    A = grid(36, 0.1, phase)
    A = sp.coo_array(sp.diags_array(A.diagonal())) if is_diagonal else A
    monkeypatch.delattr(Factorization, "inverse_times")
    found, _ = entries_of_inverse(A, method="exact" if is_diagonal else "superlu")
    np.testing.assert_allclose(found, np.linalg.inv(A.toarray())[A.row, A.col], atol=1e-12)


@pytest.mark.parametrize(
    ("shift", "phase", "keywords", "word", "error"),
    [
        (0.1, 1.0, {"atol": 5, "method": "slq"}, "SLQ", 0.1),
        (0.5, 1.0, {"atol": 1e-3, "preconditioner": None}, "classes", 0.01),
        (0.001, 1.0, INCOMPLETE, "incomplete", 0.1),
        pytest.param(0.001, np.exp(0.3j), INCOMPLETE, "incomplete", 0.1, marks=pytest.mark.slow),
    ],
)
def test_probes_give_the_entries_in_the_mean(shift, phase, keywords, word, error):
    A = grid(36, shift, phase)
    found, method = entries_of_inverse(A, **{"method": "iterative"} | keywords)
    exact = np.linalg.inv(A.toarray())[A.row, A.col]
    assert word in method
    assert np.abs(found - exact).mean() < error
    assert abs(np.vdot(exact, found) / np.vdot(exact, exact) - 1) < error
