"""Fit the range, variance and noise of a Matern field on a mesh, by marginal likelihood.

The field solves a stochastic PDE, so its precision Q is sparse (Lindgren, Rue and Lindstrom, 2011).
The data's covariance is dense, but `Inverse` shows what it is made of, so the fit factorizes only
sparse matrices. The field's precision given the data is sparse too, and gives its variances.
"""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.sparse.linalg import spsolve
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models import laplace, unit_load

from operator_logdet import Inverse, maximize_likelihood, prepare
from support import SMALL, save

ticks = np.linspace(-1, 1, 16 if SMALL else 150)
mesh = MeshTri.init_tensor(ticks, ticks)
basis, n = Basis(mesh, ElementTriP1()), mesh.nvertices
mass, G = unit_load.assemble(basis), sp.csr_array(laplace.assemble(basis))
C, GG = sp.diags_array(mass), G @ sp.diags_array(1 / mass) @ G

# Draw a field of range 0.5 and variance 1, and see it through noise at half of the vertices.
rng = np.random.default_rng(0)
kappa2 = 8 / 0.5**2
field = spsolve(kappa2 * C + G, np.sqrt(4 * np.pi * kappa2 * mass) * rng.standard_normal(n))
sites = rng.choice(n, n // 2, replace=False)
y = field[sites] + np.sqrt(0.1) * rng.standard_normal(len(sites))
pick = sp.eye_array(n, format="csr")[sites]


def precision(span, variance):
    kappa2 = 8 / span**2
    return (kappa2 * C + 2 * G + GG / kappa2) / (4 * np.pi * variance)


def covariance(t):
    return pick @ Inverse(precision(*t[:2])) @ pick.T + t[2] * sp.eye_array(len(y))


fit = maximize_likelihood(covariance, y, [0.25, 0.5, 0.3], rng=0)
span, variance, noise = fit.x
print(f"range {span:.3f}, variance {variance:.2f}, noise {noise:.4f}, on {n:,} vertices")
print(f"in {fit.nfev} evaluations; the data were drawn with 0.5, 1 and 0.1")

if SMALL:

    def exact(logs):
        """The negative log-likelihood from the dense covariance of the data."""
        span, variance, noise = np.exp(logs)
        K = spsolve(precision(span, variance), pick.T.toarray())[sites] + noise * np.eye(len(y))
        return (np.linalg.slogdet(K)[1] + y @ np.linalg.solve(K, y)) / 2

    assert exact(np.log(fit.x)) - minimize(exact, np.log(fit.x), method="L-BFGS-B").fun < 0.1

posterior = prepare(precision(span, variance) + pick.T @ pick / noise, rng=0)
mean, deviations = posterior.solve(pick.T @ y / noise), np.sqrt(posterior.inverse_diagonal())
draw = mean + posterior.sample(1, inverse=True, rng=0)[0]
covered = np.mean(abs(mean - field) < 2 * deviations)
print(f"{covered:.0%} of the true field lies within two posterior standard deviations")
assert covered > 0.85

figure = Figure(figsize=(11, 6.6), layout="constrained")
axes = [figure.add_subplot(2, 3, place) for place in range(1, 6)]
colours = {"vmin": field.min(), "vmax": field.max()}
for ax, values in (axes[0], field), (axes[2], mean), (axes[3], draw):
    ax.tripcolor(*mesh.p, mesh.t.T, values, shading="gouraud", **colours)
dots = axes[1].scatter(*mesh.p[:, sites], c=y, s=30_000 / n, linewidths=0, **colours)
figure.colorbar(dots, ax=axes[2], label="value")
figure.colorbar(axes[4].tripcolor(*mesh.p, mesh.t.T, deviations, shading="gouraud", cmap="magma"))
titles = "true field", "data", "fitted mean", "a posterior draw", "posterior standard deviation"
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xlabel="east", ylabel="north", aspect="equal")
save(figure, "fit_spde_field")
