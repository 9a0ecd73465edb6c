"""Fill in a noisy image with PyLops, and let the evidence choose the regularization weight.

The restored image minimizes ``|y - B x|**2 + weight * |D x|**2``, for a mask B and a gradient D.
The evidence, the probability of y given the weight, needs ``logdet(B.H B + weight * D.H D)``.
These operators offer only products. The library recovers their entries, and reads the same pattern
again for each new weight.
"""

import numpy as np
import pylops
import scipy.linalg
from matplotlib.figure import Figure
from scipy.optimize import minimize, minimize_scalar

from operator_logdet import prepare
from support import SMALL, save

rng = np.random.default_rng(0)
side = 16 if SMALL else 96
n, shape = side**2, (side, side)
u, v = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
image = np.cos(7 * np.hypot(u - 0.2, v + 0.1)) * np.exp(-(u**2) - v**2) + (u + v > 0.8)

m, sigma = 2 * n // 3, 0.3
B = pylops.Restriction(n, rng.choice(n, m, replace=False))
D = pylops.Gradient(shape, kind="forward")
y = B @ image.ravel() + sigma * rng.standard_normal(m)
BB, DD = B.H @ B, D.H @ D

p = prepare(BB + DD, atol=5 if SMALL else 0.5, method="iterative", rng=0)


def cost(logs):
    """The negative log-evidence, less a constant, and its slope by the logarithm of the weight."""
    global p
    weight = np.exp(logs[0])
    p = p.update(BB + weight * DD)
    x = p.solve(B.H @ y)
    penalty = weight * x @ (DD @ x)
    misfit = np.sum((y - B @ x) ** 2) + penalty
    value = p.logdet + misfit / sigma**2 - (n - 1) * logs[0]  # D has rank n - 1
    slope = weight * p.gradient([DD])[0] + penalty / sigma**2 - (n - 1)
    return value / 2, slope / 2


fit = minimize(cost, [2.0], jac=True, method="L-BFGS-B", bounds=[(-2, 3)])
weight = np.exp(fit.x[0])
p = p.update(BB + weight * DD)
restored = p.solve(B.H @ y)
print(f"weight {weight:.4f}, in {fit.nfev} evaluations\n{p.logdet!r}")
print(f"The restored image is off by {np.std(restored - image.ravel()):.3f}; the noise was {sigma}")

# The posterior covariance is sigma**2 times the inverse.
deviations = sigma * np.sqrt(p.inverse_diagonal(rtol=0.05))
draw = restored + sigma * p.sample(1, inverse=True, rng=0)[0]
covered = np.mean(abs(restored - image.ravel()) < 2 * deviations)
print(f"{covered:.0%} of the true pixels lie within two posterior standard deviations")

if SMALL:
    assert np.allclose(
        deviations**2, sigma**2 * np.linalg.inv((BB + weight * DD).todense()).diagonal(), 0.15
    )
    # One dense basis makes both BB and DD diagonal, and with them the evidence at any weight.
    shares, vectors = scipy.linalg.eigh(DD.todense(), (BB + DD).todense())
    squares = (vectors.T @ (B.H @ y)) ** 2

    def exact(log_weight):
        diagonal = 1 - shares + np.exp(log_weight) * shares
        misfit = y @ y - np.sum(squares / diagonal)
        return (np.log(diagonal).sum() + misfit / sigma**2 - (n - 1) * log_weight) / 2

    assert exact(fit.x[0]) - minimize_scalar(exact, bounds=(-2, 3)).fun < 0.1

figure = Figure(figsize=(11, 6.6), layout="constrained")
data = np.where(BB @ np.ones(n), B.H @ y, np.nan)
panels = {
    "true image": image,
    "data": data,
    f"restored, weight {weight:.2g}": restored,
    "a posterior draw": draw,
}
axes = [figure.add_subplot(2, 3, place) for place in range(1, 6)]
for ax, (title, values) in zip(axes, panels.items(), strict=False):
    shown = ax.imshow(values.reshape(shape), vmin=image.min(), vmax=image.max())
    ax.set(title=title, xlabel="column", ylabel="row")
figure.colorbar(shown, ax=axes[2], label="brightness")
figure.colorbar(axes[4].imshow(deviations.reshape(shape), cmap="magma"))
axes[4].set(title="posterior standard deviation", xlabel="column", ylabel="row")
save(figure, "regularization_by_evidence")
