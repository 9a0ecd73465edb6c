"""An implicit time step of convection-diffusion: nonsymmetric, and matrix-free.

logabsdet needs the adjoint. Here that is the same stencil with the flow reversed.
"""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator

from operator_logdet import logabsdet
from support import SMALL, check, save

m, inverse_time_step, flow = 60 if SMALL else 400, 0.25, (0.5, 0.2)


def step(vector, reverse):
    u = vector.reshape(m, m)
    out = inverse_time_step * u
    for axis, speed in enumerate(flow):
        here, there = np.moveaxis(out, axis, 0), np.moveaxis(u, axis, 0)
        upwind, downwind = (1, 1 + speed) if reverse else (1 + speed, 1)
        here += (2 + speed) * there
        here[1:] -= upwind * there[:-1]
        here[:-1] -= downwind * there[1:]
    return out.ravel()


forward, backward = partial(step, reverse=False), partial(step, reverse=True)
estimate = logabsdet(LinearOperator((m * m, m * m), forward, backward, dtype=float), rng=0)

cosines = np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
across, along = (2 + speed - 2 * np.sqrt(1 + speed) * cosines for speed in flow)
exact = np.log(inverse_time_step + np.add.outer(across, along)).sum()
check(f"Convection-diffusion on {m * m:,} unknowns", estimate, exact)

figure = Figure(figsize=(6, 3.6), layout="constrained")
estimate.plot(figure.subplots()).axhline(exact, color="black", linestyle=":")
save(figure, "convection_diffusion")
