"""Counts at 10,000 sites whose log-rate is a Gaussian process, by Laplace's approximation.

Each of Newton's steps towards the mode is kriging, of working data z with the noise ``1 / rate``
(Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006, section 3.4).
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import diags_array, eye_array
from scipy.stats import norm, poisson

from operator_logdet import KernelOperator, prepare
from support import SMALL, save

rng = np.random.default_rng(0)
x = rng.random((600 if SMALL else 10_000, 2))
K = KernelOperator(x, "matern32", lengthscale=0.15)
truth = prepare(K + 1e-3 * eye_array(len(x)), rng=0).sample(1, rng=rng)[0]
counts = rng.poisson(np.exp(truth))

f, change = np.log(counts + 0.5), np.inf
while change > 1e-3:
    rate = np.exp(f)
    z = f + counts / rate - 1
    p = prepare(K + diags_array(1 / rate), atol=1, rng=0)
    mode = z - p.solve(z, rtol=1e-6) / rate
    f, change = mode, abs(mode - f).max()

corrections = poisson.logpmf(counts, rate) - norm.logpdf(z, f, rate**-0.5)
evidence = p.log_likelihood(z).value + corrections.sum()
mean, variance = p.predict(z, K, K.variance)
covered = np.mean(abs(mean - truth) < 2 * np.sqrt(variance))
print(f"log-evidence {evidence:.1f}; {covered:.0%} of the log-rates lie within two deviations")
assert covered > 0.85

if SMALL:
    dense = K @ np.eye(len(x))
    posterior = np.linalg.inv(np.linalg.inv(dense) + np.diag(rate))
    assert np.allclose(variance, posterior.diagonal(), rtol=0.05)
    exact = poisson.logpmf(counts, np.exp(f)).sum() - f @ np.linalg.solve(dense, f) / 2
    assert abs(exact - np.linalg.slogdet(np.eye(len(x)) + dense * rate)[1] / 2 - evidence) < 1

figure = Figure(figsize=(12, 3.4), layout="constrained")
panels = {"counts": counts, "fitted log-rate": mean, "its standard deviation": np.sqrt(variance)}
for ax, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    figure.colorbar(ax.scatter(*x.T, c=values, s=60_000 / len(x), linewidths=0))
    ax.set(title=title, xlabel="east", ylabel="north", aspect="equal", xlim=(0, 1), ylim=(0, 1))
save(figure, "counts_by_laplace")
