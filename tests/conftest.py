import numpy as np
import pytest
import scipy.sparse as sp

import workloads
from operator_logdet import SLQ
from operator_logdet._factors import direct


def truth(A):
    """log|det A| from LAPACK, on a dense copy made without the library."""
    if sp.issparse(A):
        A = A.toarray()
    A = np.asarray(A)
    return np.linalg.slogdet(A.astype(np.result_type(A, float)))[1]


def assert_holds(estimate, exact, times=1.5):
    """The truth lies within `times` the 95% error; 1.5 leaves seeded tests room to be reseeded."""
    assert abs(estimate - exact) <= times * estimate.error + 1e-13 * abs(exact), (estimate, exact)


def assert_converged(estimate, exact):
    assert estimate.converged, estimate
    assert_holds(estimate, exact)


def public_matrix(name):
    try:
        return workloads.matrix(name)
    except workloads.MissingDataError as error:
        pytest.skip(str(error))


class Counting:
    """A bare operator that counts the columns it multiplies."""

    def __init__(self, matrix):
        self.matrix, self.shape, self.count = matrix, matrix.shape, 0

    def matvec(self, x):
        assert x.ndim == 1
        self.count += 1
        return self.matrix @ x

    def rmatvec(self, x):
        self.count += 1
        return self.matrix.conj().T @ x


FIXED = SLQ(probes=16, steps=25)
ITERATIVE = ["slq", "subspace", "iterative"]
METHODS = ["auto", "exact", *ITERATIVE]


EXTRAS = direct.EXTRAS


@pytest.fixture(autouse=True)
def use_extras(monkeypatch):
    """Switch the optional solvers off. A test calls this with the names of those that it wants."""

    def use(*names):
        chosen = tuple(solver for solver in EXTRAS if solver.extra in names)
        for solver in chosen:
            if not solver.is_installed():
                pytest.skip(f'needs the extra "{solver.extra}": see docs/sparse.md')
        monkeypatch.setattr(direct, "EXTRAS", chosen)

    use()
    return use


@pytest.fixture(scope="session")
def grid():
    """A 900 x 900 Laplacian, and its log-determinant in closed form."""
    A, exact, _ = workloads.poisson2d(30)
    return A, exact
