"""Three problems, each printed beside its exact value."""

import numpy as np
import pylops
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from operator_logdet import KernelOperator, logabsdet, logdet
from support import SMALL, airports, check, on_the_globe

points = on_the_globe(airports())[:: 8 if SMALL else 1]
covariance = KernelOperator(points, "matern32", lengthscale=500.0, noise=0.01)
s = cdist(points, points) * np.sqrt(3) / 500
exact = np.linalg.slogdet((1 + s) * np.exp(-s) + 0.01 * np.eye(len(points)))[1]
check(f"A Gaussian process on {len(points):,} airports", logdet(covariance, rng=0), exact)

m = 20 if SMALL else 100
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
laplacian = sp.kronsum(sp.kronsum(line, line), line, format="csr")
modes = 2 - 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
exact = np.log(modes[:, None, None] + modes[:, None] + modes).sum()
check(f"The Poisson equation on {m**3:,} unknowns", logdet(laplacian, rng=0), exact)

n = 5000 if SMALL else 200_000
transport = 3 * pylops.Identity(n) - 2 * pylops.Roll(n, shift=1) - 0.5 * pylops.Roll(n, shift=-1)
waves = np.exp(2j * np.pi * np.arange(n) / n)
exact = np.log(abs(3 - 2 * waves - 0.5 / waves)).sum()
check(f"A nonsymmetric PyLops operator on {n:,} unknowns", logabsdet(transport, rng=0), exact)
