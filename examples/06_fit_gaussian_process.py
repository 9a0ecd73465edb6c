"""Fit a Gaussian process's hyperparameters by maximum likelihood, matrix-free.

Most of its minute or two goes to checking the fit against scikit-learn's exact optimum.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import cg
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from operator_logdet import KernelOperator, logdet_and_grad
from support import SMALL


def reference(length, variance, noise):
    return ConstantKernel(variance) * Matern(length, nu=1.5) + WhiteKernel(noise)


rng = np.random.default_rng(0)
x = rng.random((400 if SMALL else 5000, 2))
y = np.linalg.cholesky(reference(0.08, 1.0, 0.2)(x)) @ rng.standard_normal(len(x))


def cost(logs):
    """The negative log-likelihood, less a constant, and its gradient by the logarithms."""
    length, variance, noise = parameters = np.exp(logs)
    K = KernelOperator(x, "matern32", lengthscale=length, variance=variance, noise=noise)
    derivatives = K.derivatives()
    # The same seed on every call keeps the sampling error from jumping between calls.
    value, traces = logdet_and_grad(K, derivatives, method="iterative", atol=1.0, rng=0)
    weights = cg(K, y, rtol=1e-5)[0]
    slopes = np.subtract(traces, [weights @ (dK @ weights) for dK in derivatives])
    return (y @ weights + value) / 2, parameters * slopes / 2


start = np.log([0.2, 0.5, 0.5])
limits = [(-5, 2)] * 3
fit = minimize(cost, start, jac=True, bounds=limits, options={"ftol": 1e-5, "maxls": 5})
print("length scale, variance and noise:", np.exp(fit.x).round(4), f"in {fit.nfev} evaluations")

kernel = reference(*np.exp(fit.x))
exact = GaussianProcessRegressor(kernel, alpha=0).fit(x, y)
shortfall = exact.log_marginal_likelihood_value_ - exact.log_marginal_likelihood(kernel.theta)
print(f"scikit-learn's optimum, {exact.kernel_}, is better by {shortfall:.3f} in log-likelihood")
assert shortfall < 1
