"""A quick, seeded slice of the calibration study."""

from functools import partial

import numpy as np
import pytest

from calibration import determinant, other_trials, score
from operator_logdet import SLQ
from operator_logdet._krylov.logarithm import Logarithm

pytestmark = pytest.mark.slow

SHALLOW = "0.3% at 1e-9 below a wide bulk", SLQ(probes=64, steps=10), 1e-2
#: The cases in which the quadrature or rounding sets the error, so that there is no width to test.
NOT_BY_SAMPLING = {SHALLOW[:2], ("one localized eigenvector", "iterative")}


def outcome(name, method, rtol, seeds=50):
    trial = other_trials()[name]() if name in other_trials() else partial(determinant, name)
    return score(trial, range(seeds), method=method, rtol=rtol, max_matvecs=12_000)


@pytest.mark.parametrize(
    ("name", "method", "rtol"),
    [
        SHALLOW,
        ("0.3% at 1e-9 below a wide bulk", "slq", 2e-2),
        ("one dominant eigenvalue", "slq", 0.5),
        ("one dominant, nearly diagonal", "slq", 3e-2),
        ("one localized eigenvector", "iterative", 1e-2),
        ("five dominant eigenvalues", "subspace", 1e-2),
        ("tight clusters", "slq", 1e-2),
        ("kernel with 1e-6 jitter", "iterative", 1e-3),
        ("kernel with 1e-6 jitter, stored", "iterative", 1e-3),
        ("Poisson, stored", "iterative", 1e-3),
        ("float32", "iterative", 1e-2),
        ("nonsymmetric", "iterative", 2e-2),
        ("n = 2", "slq", 1e-1),
        ("gradient, stored kernel", "iterative", 1e-2),
        ("incomplete, prepared", "iterative", 3e-6),
        ("shift curve and slope", "iterative", 1e-2),
        ("trace of exp", "iterative", 1e-3),
    ],
)
def test_intervals_hold_and_are_not_wide(name, method, rtol):
    result = outcome(name, method, rtol)
    assert result.coverage >= 0.88 and result.gross == 0, result
    assert result.width <= 3.5 or (name, method) in NOT_BY_SAMPLING, result


def test_the_slice_fails_without_the_bias_term(monkeypatch):
    integrate = Logarithm.integrate

    def unbiased(self, block):
        return integrate(self, block)._replace(below=np.zeros(block.probes))

    monkeypatch.setattr(Logarithm, "integrate", unbiased)
    assert outcome(*SHALLOW).coverage < 0.5
