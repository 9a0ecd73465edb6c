"""A Gaussian-process covariance: on the US airports, without storing it."""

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

figure = Figure(figsize=(6.5, 3.6), layout="constrained")
ax = figure.subplots()
dots = ax.scatter(*degrees.T, c=stored[0], s=4)
ax.set(xlim=(-126, -66), ylim=(24, 50), xlabel="longitude", ylabel="latitude")
figure.colorbar(dots, label="covariance with the first airport")
save(figure, "gaussian_process")
