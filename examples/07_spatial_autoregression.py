"""Profile the likelihood of a spatial autoregression, ``y = rho W y + X b + e``, from one curve.

For row-standardized contiguity weights ``W = inv(D) C``, the matrix ``S = D**-0.5 C D**-0.5`` is
symmetric and similar to W. So ``log|I - rho W| = n log(rho) + logdet(-S + I / rho)``: one matrix,
shifted by ``1 / rho``.
"""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

from operator_logdet import logdet_shifted
from support import SMALL, check, save

rng = np.random.default_rng(0)
n = 2000 if SMALL else 50_000
starts, neighbours = Delaunay(rng.random((n, 2))).vertex_neighbor_vertices
contiguity, degrees = sp.csr_array((np.ones(len(neighbours)), neighbours, starts)), np.diff(starts)
W = sp.diags_array(1 / degrees) @ contiguity
S = sp.diags_array(degrees**-0.5) @ contiguity @ sp.diags_array(degrees**-0.5)

system = splu((sp.eye_array(n) - 0.7 * W).tocsc())
X = np.c_[np.ones(n), rng.standard_normal(n)]
y = system.solve(X @ [1.0, 0.5] + rng.standard_normal(n))

lowest, highest = 0.05, 0.95
curve = logdet_shifted(-S, shifts=(1 / highest, 1 / lowest), atol=1.0, rng=0)
print(curve)
exact = np.log(abs(system.U.diagonal())).sum() - n * np.log(0.7)
check("The curve at rho = 0.7", curve(1 / 0.7), exact)

own, lagged = (v - X @ np.linalg.lstsq(X, v)[0] for v in (y, W @ y))


def profile(rho):
    """The log-likelihood with b and the noise variance at their best, less a constant."""
    return n * np.log(rho) + curve(1 / rho) - n / 2 * np.log(np.mean((own - rho * lagged) ** 2))


best = minimize_scalar(lambda rho: -profile(rho), bounds=(lowest, highest)).x
print(f"rho = {best:.4f}; the data were drawn with 0.7")
assert abs(best - 0.7) < 5 / np.sqrt(n)

figure = Figure(figsize=(5, 3.6), layout="constrained")
ax = figure.subplots(subplot_kw={"xlabel": "rho", "ylabel": "profile log-likelihood"})
grid = np.linspace(lowest, highest, 100)
ax.plot(grid, [profile(rho) for rho in grid])
ax.axvline(best, color="grey", linestyle=":")
save(figure, "spatial_autoregression")
