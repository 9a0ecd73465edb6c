"""An implicit time step of convection-diffusion: nonsymmetric, and matrix-free.

logabsdet needs the adjoint. Here that is the same stencil with the flow reversed.
"""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator

from operator_logdet import logabsdet, prepare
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
A = LinearOperator((m * m, m * m), forward, backward, dtype=float)
estimate = logabsdet(A, atol=1, rng=0)

cosines = np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
across, along = (2 + speed - 2 * np.sqrt(1 + speed) * cosines for speed in flow)
exact = np.log(inverse_time_step + np.add.outer(across, along)).sum()
check(f"Convection-diffusion on {m * m:,} unknowns", estimate, exact)

# The same plan can take the step, here from a drop of dye in the middle.
drop = np.eye(1, m * m, m // 2 * (m + 1))[0]
spread = prepare(A, hermitian=False, atol=1, rng=0).solve(drop).reshape(m, m)
near = slice(m // 2 - 15, m // 2 + 26)

figure = Figure(figsize=(4.8, 3.8), layout="constrained")
ax = figure.subplots()
image = ax.imshow(np.log10(spread[near, near]), origin="lower", extent=(-15, 25, -15, 25))
ax.set(title="a drop of dye after one step", xlabel="cells east", ylabel="cells north")
figure.colorbar(image, label="log10 of the concentration")
save(figure, "convection_diffusion")
