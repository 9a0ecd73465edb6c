"""A Gaussian-process covariance on a million clustered points. Stored, it would take 8 TB."""

import numpy as np
from matplotlib.figure import Figure

from operator_logdet import KernelOperator, logdet
from support import SMALL, airports, save

# Stations around the airports of the contiguous states: some busy and tight, most quiet.
rng = np.random.default_rng(0)
towns = airports()
towns = towns[(abs(towns - [-96, 37]) < [30, 13]).all(axis=1)]
sizes, radii = rng.lognormal(0, 1.5, len(towns)), 10 ** rng.uniform(-2.5, -0.5, (len(towns), 1))
town = rng.choice(len(towns), 12_000 if SMALL else 1_000_000, p=sizes / sizes.sum())
stations = towns[town] + radii[town] * rng.standard_normal((len(town), 2))

K = KernelOperator(stations, "matern32", lengthscale=[5.0, 4.0], variance=2.0, noise=0.05)
estimate = logdet(K, progress=True, rng=0)
print(f"{len(stations):,} stations\n    {estimate!r}")
assert estimate.converged

figure = Figure(figsize=(11, 3.8), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[3, 2])
cells = left.hexbin(*stations.T, gridsize=200, bins="log", linewidths=0)
left.set(xlabel="longitude", ylabel="latitude")
figure.colorbar(cells, label="stations")
estimate.plot(right)
save(figure, "million_points")
