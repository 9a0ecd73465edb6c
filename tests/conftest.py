import os
from unittest import mock

import numpy as np
import pytest
import scipy
import scipy.sparse as sp

import workloads
from calibration import by_probes_alone, without_transform
from operator_adapters._runtime import threads
from operator_logdet import SLQ
from operator_logdet._factors.direct import choice as direct
from operator_logdet._planning import policy


def truth(A):
    """log|det A| from LAPACK, on a dense copy made without the library."""
    if sp.issparse(A):
        A = A.toarray()
    A = np.asarray(A)
    return np.linalg.slogdet(A.astype(np.result_type(A, float)))[1]


def assert_holds(estimate, exact, times=1.5):
    """The truth lies in the 95% interval, which is bounded, with each side stretched `times`.

    1.5 leaves seeded tests room to be reseeded.
    """
    assert np.isfinite(estimate.error), estimate
    assert_holds_if_bounded(estimate, exact, times)


def assert_holds_if_bounded(estimate, exact, times=1.5):
    """The same, for a run that may rightly say of either side that it does not know."""
    assert sum(stage.matvecs for stage in estimate.report) == estimate.matvecs, estimate.report
    (low, high), slack = estimate.interval, 1e-13 * abs(exact)
    if (low, high) != (-np.inf, np.inf):
        below, above = times * (estimate - low) + slack, times * (high - estimate) + slack
        assert -below <= exact - estimate <= above, (estimate, estimate.interval, exact)


def assert_converged(estimate, exact):
    assert estimate.converged, estimate
    assert_holds(estimate, exact)


def slow_but(quick, every):
    """The parameters in `every`, with all but the `quick` ones marked as slow."""
    return [each if each in quick else pytest.param(each, marks=pytest.mark.slow) for each in every]


def seeds(quick, every):
    """The seeds of a property test: `every` with the slow tests, or those that LOGDET_SEEDS names.

    ``LOGDET_SEEDS=200:1000`` runs that range of them, and ``LOGDET_SEEDS=417`` just one.
    """
    if "LOGDET_SEEDS" not in os.environ:
        return slow_but(quick, every)
    first, _, stop = os.environ["LOGDET_SEEDS"].partition(":")
    return range(int(first), int(stop or int(first) + 1))


def public_matrix(name):
    try:
        return workloads.matrix(name)
    except workloads.MissingDataError as error:
        pytest.skip(str(error))


def without_steps():
    """Return a context in which the first run goes on to its end, whatever the policy would say."""
    return mock.patch.multiple(
        policy, before_sampling=lambda *_: None, during_sampling=lambda *_: None
    )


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


SCIPY = tuple(map(int, scipy.__version__.split(".")[:2]))
FIXED = SLQ(probes=16, steps=25)
ITERATIVE = ["slq", "subspace", "iterative"]
METHODS = ["auto", "exact", *ITERATIVE]


EXTRAS = direct.EXTRAS
#: The name of each sparse solver for `method=`, and what a result calls it.
SPARSE_SOLVERS = {"superlu": "sparse LU", "cholmod": "CHOLMOD", "pardiso": "PARDISO"}


def needs(name):
    """Skip the test if `name` is that of an optional solver which is not installed."""
    if any(solver.extra == name and not solver.is_installed() for solver in EXTRAS):
        pytest.skip(f'needs the extra "{name}": see docs/sparse.md')


@pytest.fixture(autouse=True)
def one_thread_for_each_process(monkeypatch):
    """Under pytest-xdist every core has a process. A test that wants threads passes `workers`."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        monkeypatch.setattr(threads, "usable_cores", lambda: 1)


@pytest.fixture(autouse=True)
def use_extras(monkeypatch):
    """Switch the optional solvers off. A test calls this with the names of those that it wants."""

    def use(*names):
        chosen = tuple(solver for solver in EXTRAS if solver.extra in names)
        for name in names:
            needs(name)
        monkeypatch.setattr(direct, "EXTRAS", chosen)

    use()
    return use


@pytest.fixture(scope="session")
def grid():
    """A 900 x 900 Laplacian, and its log-determinant in closed form."""
    A, exact, _ = workloads.poisson2d(30)
    return A, exact


@pytest.fixture
def probes_alone():
    """Leave every operator to its probes, as if it were neither sparse nor stationary."""
    with by_probes_alone():
        yield


@pytest.fixture
def no_transform():
    """Treat every operator as if it were not stationary."""
    with without_transform():
        yield
