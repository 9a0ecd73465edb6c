"""Variances by classes, where an entry's whole error is one coupling."""

import numpy as np
import pytest
import scipy.sparse as sp

from families import chain, opaque
from operator_logdet import prepare
from operator_logdet._sampling.schemes import Partition

pytestmark = pytest.mark.usefixtures("probes_alone")

#: Each of the smallest lattices' primes divides this distance.
DISTANCE = 5 * 7 * 11 * 13


def tied(size, count):
    """A chain whose first `count` even unknowns are tied to distant ones; and its variances."""
    ties = sp.csr_array(sp.eye_array(size) - sp.eye_array(size, k=DISTANCE))[2 * np.arange(count)]
    A = sp.csr_array(chain(size, 40.0) + 50 * ties.T @ ties)
    units = np.eye(size, 2 * count)
    return A, sp.linalg.splu(A.tocsc()).solve(units).diagonal()[::2]


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
def test_a_tie_whose_signs_agree_in_every_cycle(monkeypatch):
    fill, cycles = Partition.fill, []

    def unlucky(self, key, first, block):
        fill(self, key, first, block)
        if first < 10 * self.classes:
            cycles.append(self.labels[0] == self.labels[DISTANCE])
            block[[0, DISTANCE]] = abs(block[[0, DISTANCE]])

    monkeypatch.setattr(Partition, "fill", unlucky)
    A, (exact,) = tied(6000, 1)
    p = prepare(opaque(A), method="slq", rtol=0.1, max_matvecs=1500, rng=0)
    variance = p.inverse_diagonal(0.02)[0]
    assert len(cycles) >= 10 and all(cycles)
    assert abs(variance - exact) <= 1.5 * variance.error
