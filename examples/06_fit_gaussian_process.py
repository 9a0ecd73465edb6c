"""Fit a Gaussian process with a trend to 10,000 noisy points, and map its predictions.

No matrix is ever stored. Newton's steps need no accurate value, so only the last call has one.
"""

import numpy as np
from matplotlib.figure import Figure
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from operator_logdet import KernelOperator, prepare
from support import SMALL, save


def trend(points):
    return np.c_[np.ones(len(points)), points[:, 0]]


def covariance(length, variance, noise):
    return KernelOperator(x, "matern32", lengthscale=length, variance=variance, noise=noise)


rng = np.random.default_rng(0)
x = rng.random((500 if SMALL else 10_000, 2))
X = trend(x)
y = X @ [5.0, 2.0] + prepare(covariance(0.1, 1.0, 0.05), rng=0).sample(1, rng=rng)[0]

logs, p, best, step = np.log([0.2, 0.5, 0.2]), None, -np.inf, 0
for _ in range(50):
    K = covariance(*np.exp(logs))
    p = p.update(K) if p else prepare(K, atol=len(y) / 50, rng=0)
    solved = p.solve(X, rtol=1e-5)
    beta = np.linalg.solve(solved.T @ X, solved.T @ y)  # generalized least squares
    by_logs = [t * dK for t, dK in zip(np.exp(logs), K.derivatives(), strict=True)]
    fit = p.log_likelihood(y - X @ beta, by_logs)
    if fit.value.interval[1] < best:  # The last step went too far, so take half of it back.
        logs = logs - (step := step / 2)
        continue
    best, full = fit.value.interval[0], np.linalg.solve(fit.information + np.eye(3), fit.gradient)
    logs = logs + (step := -np.log1p(-full / max(1, full.max() / 0.75, -full.min() / 4)))
    if full @ fit.gradient < 0.3:
        break

names = "length scale", "variance", "noise", "mean", "slope"
errors = np.exp(logs) * np.sqrt(np.linalg.inv(fit.information).diagonal())
errors = np.r_[errors, np.sqrt(np.linalg.inv(solved.T @ X).diagonal())]
for name, value, error, true in zip(
    names, np.r_[np.exp(logs), beta], errors, (0.1, 1, 0.05, 5, 2), strict=True
):
    print(f"{name:12} {value:.4f} +/- {error:.4f}, drawn with {true}")
    assert abs(value - true) < 4 * error

length, variance, noise = np.exp(logs)
p = prepare(K := covariance(length, variance, noise), atol=1, rng=0)
likelihood = p.log_likelihood(residuals := y - X @ beta).value
print(f"log-likelihood {likelihood:.1f} +/- {likelihood.error:.1f}")

if SMALL:  # At full size scikit-learn takes many minutes.
    kernel = ConstantKernel(variance) * Matern(length, nu=1.5) + WhiteKernel(noise)
    exact = GaussianProcessRegressor(kernel, alpha=0).fit(x, residuals)
    assert abs(exact.log_marginal_likelihood_value_ - likelihood) < 0.1

pixels = (np.indices((200, 200)).reshape(2, -1).T[:, ::-1] + 0.5) / 200
predicted = trend(pixels) @ beta + K.cross(pixels) @ p.solve(residuals)

figure = Figure(figsize=(8.4, 3.7), layout="constrained")
left, right = figure.subplots(1, 2)
colours = {"vmin": y.min(), "vmax": y.max()}
dots = left.scatter(*x.T, c=y, s=60_000 / len(x), linewidths=0, **colours)
right.imshow(predicted.reshape(200, 200), origin="lower", extent=(0, 1, 0, 1), **colours)
for ax, title in (left, "data"), (right, "predicted mean"):
    ax.set(title=title, xlabel="east", ylabel="north", aspect="equal", xlim=(0, 1), ylim=(0, 1))
figure.colorbar(dots, label="value")
save(figure, "fit_gaussian_process")
