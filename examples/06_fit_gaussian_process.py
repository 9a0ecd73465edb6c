"""Fit a Gaussian process to 10,000 noisy points by maximum likelihood, and map its mean.

No matrix is ever stored. Each evaluation reuses the plan of the one before.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from operator_logdet import KernelOperator, prepare
from support import SMALL, save

# A Matern-3/2 field is a sum of waves whose frequencies follow Student's law.
rng = np.random.default_rng(0)
x = rng.random((500 if SMALL else 10_000, 2))
waves = rng.standard_normal((2, 3000)) / np.sqrt(rng.chisquare(3, 3000) / 3) / 0.1
y = np.cos(x @ waves + rng.uniform(0, 2 * np.pi, 3000)).sum(axis=1) / np.sqrt(1500)
y += np.sqrt(0.05) * rng.standard_normal(len(x))


def covariance(length, variance, noise):
    return KernelOperator(x, "matern32", lengthscale=length, variance=variance, noise=noise)


start = np.array([0.2, 0.5, 0.2])
p = prepare(covariance(*start), atol=0.5, method="iterative", rng=0)


def cost(logs):
    """The negative log-likelihood, less a constant, and its gradient by the logarithms."""
    global p
    K = covariance(*np.exp(logs))
    p = p.update(K)
    weights, derivatives = p.solve(y), K.derivatives()
    slopes = np.subtract(p.gradient(derivatives), [weights @ (dK @ weights) for dK in derivatives])
    return (y @ weights + p.logdet) / 2, np.exp(logs) * slopes / 2


fit = minimize(cost, np.log(start), jac=True, method="L-BFGS-B", bounds=[(-5, 2)] * 3)
length, variance, noise = np.exp(fit.x)
print(f"length scale {length:.3f}, variance {variance:.2f}, noise {noise:.4f}")
print(f"in {fit.nfev} evaluations; the data were drawn with 0.1, 1 and 0.05")

if SMALL:  # at full size scikit-learn takes many minutes
    kernel = ConstantKernel(variance) * Matern(length, nu=1.5) + WhiteKernel(noise)
    exact = GaussianProcessRegressor(kernel, alpha=0).fit(x, y)
    assert exact.log_marginal_likelihood_value_ - exact.log_marginal_likelihood(kernel.theta) < 0.1

# The posterior mean at the points is the data less the part that is noise.
mean = y - noise * p.update(covariance(length, variance, noise)).solve(y)
figure = Figure(figsize=(8.4, 3.7), layout="constrained")
for ax, values, title in zip(
    figure.subplots(1, 2), (y, mean), ("data", "fitted mean"), strict=True
):
    dots = ax.scatter(*x.T, c=values, s=60_000 / len(x), vmin=y.min(), vmax=y.max(), linewidths=0)
    ax.set(title=title, xlabel="east", ylabel="north", aspect="equal")
figure.colorbar(dots, label="value")
save(figure, "fit_gaussian_process")
