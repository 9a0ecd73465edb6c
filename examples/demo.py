"""Three problems to an absolute error of 1, each printed beside its exact value."""

import numpy as np
import pylops
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from operator_logdet import KernelOperator, logdet
from support import SMALL, airports, check, on_the_globe

m = 64 if SMALL else 512
grad = pylops.Gradient((m, m), kind="forward")
diffusion = grad.H @ grad + 1e-3 * pylops.Identity((m, m))
modes = 2 - 2 * np.cos(np.pi * np.arange(m) / m)
exact = np.log(modes[:, None] + modes + 1e-3).sum()
result = logdet(diffusion, atol=1, rng=0)
check(f"A PDE operator on {m**2:,} unknowns, from its products alone", result, exact)

m = 20 if SMALL else 50
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
laplacian = sp.kronsum(sp.kronsum(line, line), line, format="csr")
modes = 2 - 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
exact = np.log(modes[:, None, None] + modes[:, None] + modes).sum()
check(f"A sparse matrix on {m**3:,} points of a cube", logdet(laplacian, atol=1, rng=0), exact)

points = on_the_globe(airports())[:: 8 if SMALL else 1]
covariance = KernelOperator(points, "matern32", lengthscale=500.0, noise=0.01)
s = cdist(points, points) * np.sqrt(3) / 500
exact = np.linalg.slogdet((1 + s) * np.exp(-s) + 0.01 * np.eye(len(points)))[1]
check(f"A Gaussian process on {len(points):,} airports", logdet(covariance, atol=1, rng=0), exact)
