"""Fit a Gaussian process with a trend to 10,000 noisy points, and map its predictions.

No matrix is ever stored. The data have a hole, where the predictions are least sure.
"""

import numpy as np
from matplotlib.figure import Figure
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from operator_logdet import KernelOperator, maximize_likelihood, prepare
from support import SMALL, save


def trend(points):
    return np.c_[np.ones(len(points)), points[:, 0]]


def covariance(t):
    return KernelOperator(x, "matern32", lengthscale=t[0], variance=t[1], noise=t[2])


rng = np.random.default_rng(0)
x = rng.random((1100 if SMALL else 11_000, 2))
x = x[np.hypot(*(x - [0.6, 0.55]).T) > 0.17]
y = trend(x) @ [5.0, 2.0] + prepare(covariance([0.1, 1.0, 0.05]), rng=0).sample(1, rng=rng)[0]

fit = maximize_likelihood(covariance, y, [1, 1, 1], X=trend(x), atol=1, rng=0)
print(f"{fit.message}\nlog-likelihood {fit.log_likelihood:.1f} +/- {fit.log_likelihood.error:.1f}")

names = "length scale", "variance", "noise", "mean", "slope"
values = np.r_[fit.x, fit.beta]
errors = np.r_[fit.standard_errors, fit.beta_covariance.diagonal() ** 0.5]
for name, value, error, true in zip(names, values, errors, (0.1, 1, 0.05, 5, 2), strict=True):
    print(f"{name:12} {value:.4f} +/- {error:.4f}, drawn with {true}")
    assert abs(value - true) < 4 * error

K, side = covariance(fit.x), 20 if SMALL else 200
if SMALL:  # At full size scikit-learn takes many minutes.
    kernel = ConstantKernel(K.variance) * Matern(fit.x[0], nu=1.5) + WhiteKernel(fit.x[2])
    exact = GaussianProcessRegressor(kernel, alpha=0).fit(x, y - trend(x) @ fit.beta)
    assert abs(exact.log_marginal_likelihood_value_ - fit.log_likelihood) < 0.1

pixels = (np.indices((side, side)).reshape(2, -1).T[:, ::-1] + 0.5) / side
mean, variance = fit.prepared.predict(
    y, K.cross(pixels), K.variance, X=trend(x), X_new=trend(pixels)
)

figure = Figure(figsize=(12, 3.6), layout="constrained")
axes = figure.subplots(1, 3)
colours, frame = {"vmin": y.min(), "vmax": y.max()}, {"origin": "lower", "extent": (0, 1, 0, 1)}
axes[0].scatter(*x.T, c=y, s=50_000 / len(x), linewidths=0, **colours)
figure.colorbar(axes[1].imshow(mean.reshape(side, side), **frame, **colours), label="value")
figure.colorbar(axes[2].imshow(np.sqrt(variance).reshape(side, side), cmap="magma", **frame))
for ax, title in zip(axes, ("data", "predicted mean", "its standard deviation"), strict=True):
    ax.set(title=title, xlabel="east", ylabel="north", aspect="equal", xlim=(0, 1), ylim=(0, 1))
save(figure, "fit_gaussian_process")
