"""A Gaussian-process covariance: on the US airports, then on 50,000 points without storing it."""

import numpy as np
from matplotlib.figure import Figure
from sklearn.gaussian_process.kernels import Matern

from operator_logdet import KernelOperator, logdet
from support import SMALL, airports, check, on_the_globe, save

degrees = airports()[:: 8 if SMALL else 1]
points = on_the_globe(degrees)
model = {"lengthscale": 500.0, "variance": 2.0, "noise": 0.05}

# At this size "auto" might factorize. "iterative" never stores the matrix.
estimate = logdet(KernelOperator(points, "matern32", **model), method="iterative", rtol=1e-4, rng=0)
stored = 2.0 * Matern(500.0, nu=1.5)(points) + 0.05 * np.eye(len(points))
check(f"{len(points):,} airports", estimate, np.linalg.slogdet(stored)[1])

# Stations scattered around the airports. Their covariance would take 20 GB.
rng = np.random.default_rng(0)
count = 3000 if SMALL else 50_000
stations = on_the_globe(rng.choice(degrees, count) + rng.normal(0, 0.5, (count, 2)))
print(f"{count:,} stations\n   ", logdet(KernelOperator(stations, "matern32", **model), rng=0))

figure = Figure(figsize=(6.5, 3.6), layout="constrained")
ax = figure.subplots()
dots = ax.scatter(*degrees.T, c=stored[0], s=4)
ax.set(xlim=(-126, -66), ylim=(24, 50), xlabel="longitude", ylabel="latitude")
figure.colorbar(dots, label="covariance with the first airport")
save(figure, "gaussian_process")
