"""Fit a spatial lag, ``y = rho W y + X b + e``, to 200,000 units by maximum likelihood.

W averages over each unit's six nearest neighbours. My neighbour need not have me for a neighbour,
so ``I - rho W`` is not symmetric, and the likelihood needs ``log|det(I - rho W)|``.
Neighbours on a map make a sparse LU factor cheap.
"""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.optimize import minimize, minimize_scalar
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from operator_logdet import prepare
from support import SMALL, save

rng = np.random.default_rng(0)
n = 2000 if SMALL else 200_000
places = rng.random((n, 2))
neighbours = KDTree(places).query(places, 7)[1][:, 1:]
W = sp.csr_array((np.full(6 * n, 1 / 6), neighbours.ravel(), 6 * np.arange(n + 1)), shape=(n, n))
identity = sp.eye_array(n)

X = np.c_[np.ones(n), rng.standard_normal(n)]
p = prepare(identity - 0.7 * W, hermitian=False, method="exact")
y = p.solve(X @ [1.0, 0.5] + rng.standard_normal(n))

# Given rho, least squares gives b and the noise variance, which leaves a search over rho alone.
own, lagged = (v - X @ np.linalg.lstsq(X, v)[0] for v in (y, W @ y))


def log_likelihood(rho, logdet):
    return logdet - n / 2 * np.log(2 * np.pi * np.e * np.mean((own - rho * lagged) ** 2))


def cost(parameters):
    """The negative log-likelihood and its slope."""
    global p
    (rho,) = parameters
    p = p.update(identity - rho * W)
    residual = own - rho * lagged
    slope = p.gradient([-W])[0] + lagged @ residual / np.mean(residual**2)
    tried[rho] = log_likelihood(rho, p.logdet), slope
    return -log_likelihood(rho, p.logdet), -slope


tried = {}
fit = minimize(cost, [0.3], jac=True, method="L-BFGS-B", bounds=[(-0.95, 0.95)])
(rho,) = fit.x
intercept, effect = np.linalg.lstsq(X, y - rho * W @ y)[0]
print(f"rho {rho:.4f}, b ({intercept:.3f}, {effect:.3f}), log-likelihood {-fit.fun:.2f}")
print(f"in {fit.nfev} evaluations; the data were drawn with 0.7 and (1, 0.5)")

if SMALL:

    def exact(rho):
        """The negative log-likelihood from SuperLU."""
        pivots = splu(sp.csc_array(identity - rho * W)).U.diagonal()
        return -log_likelihood(rho, np.log(abs(pivots)).sum())

    assert exact(rho) - minimize_scalar(exact, bounds=(-0.95, 0.95)).fun < 0.1

figure = Figure(figsize=(5.6, 3.8), layout="constrained")
ax = figure.subplots(subplot_kw={"xlabel": "rho", "ylabel": "log-likelihood per unit"})
rhos, (values, slopes) = np.array([*tried]), np.array([*tried.values()]).T / n
step = np.array([[-0.04], [0.04]])
ax.plot(rhos + step, values + step * slopes, color="grey", linewidth=1)
ax.plot(rhos, values, "o", label="evaluations, with their slopes")
ax.axvline(rho, color="C1", linestyle=":", label=f"fitted rho = {rho:.3f}")
ax.legend()
save(figure, "spatial_autoregression")
