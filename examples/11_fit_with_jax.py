"""Fill the gaps in a noisy image with a Gaussian process, fitted by JAX's gradients.

The covariance of the observed pixels is never formed: its product blurs an image along each axis.
The likelihood is written once, and JAX differentiates it through `logdet` and `solve`. The same
fit by a dense Cholesky factor checks the result.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

from operator_logdet.jax import Workspace, logdet, solve
from support import SMALL, save

side = 24 if SMALL else 56
rng = np.random.default_rng(0)
rows, columns = np.indices((side, side))
is_cloud = np.hypot(rows - 0.6 * side, columns - 0.4 * side) < 0.12 * side
seen = np.nonzero((rng.random((side, side)) < 0.7) & ~is_cloud)
n = len(seen[0])


def blur(params):
    """The correlation along one axis. The parameters are logarithms."""
    distances = jnp.arange(side)[:, None] - jnp.arange(side)
    return jnp.exp(-0.5 * (distances / jnp.exp(params[0])) ** 2)


def spread(params, x):
    """The covariance of every pixel with the observed ones, times x."""
    image = jnp.zeros((side, side), x.dtype).at[seen].set(x)
    return jnp.exp(params[1]) * blur(params) @ image @ blur(params)


def covariance(params, x):
    return spread(params, x)[seen] + jnp.exp(params[2]) * x


# The workspace makes the value smooth and the gradient its slope, as a line search needs.
keywords = {"atol": 1.0, "method": "iterative", "workspace": Workspace()}


def loss(params, y):
    """Minus the log-likelihood, less a constant. Equal keywords let both calls share a plan."""
    quadratic = y @ solve(covariance, params, y, rtol=1e-11, **keywords)
    return (logdet(covariance, params, size=n, **keywords) + quadratic) / 2


def exact_loss(params, y):
    down, across = (blur(params)[np.ix_(axis, axis)] for axis in seen)
    K = jnp.exp(params[1]) * down * across + jnp.exp(params[2]) * jnp.eye(n)
    factor = jnp.linalg.cholesky(K)
    whitened = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return jnp.log(jnp.diag(factor)).sum() + whitened @ whitened / 2


def fit(function, y):
    compiled = jax.jit(jax.value_and_grad(function))
    return minimize(compiled, np.log([1.0, 0.5, 0.5]), args=(y,), jac=True, method="L-BFGS-B")


with jax.enable_x64():
    truth = np.log([2.0, 1.0, 0.2])
    root = np.linalg.cholesky(blur(truth) + 1e-10 * np.eye(side))
    field = root @ rng.standard_normal((side, side)) @ root.T
    y = field[seen] + np.exp(truth[2] / 2) * rng.standard_normal(n)

    ours, exact = fit(loss, y), fit(exact_loss, y)
    shortfall = float(exact_loss(ours.x, y)) - exact.fun
    filled = np.asarray(spread(ours.x, solve(covariance, ours.x, y)))

print(f"{n:,} observed pixels; length scale, variance and noise, drawn with {np.exp(truth)}")
for name, result in ("matrix-free", ours), ("dense", exact):
    print(f"    {name:12}{np.exp(result.x).round(4)} after {result.nfev} evaluations")
print(f"The log-likelihood is {shortfall:.4f} below the exact optimum's")
assert shortfall < 0.1 and ours.nfev <= 1.3 * exact.nfev

observed = np.full((side, side), np.nan)
observed[seen] = y
figure = Figure(figsize=(10, 3.4), layout="constrained")
axes = figure.subplots(1, 3, sharey=True, subplot_kw={"xlabel": "column"})
panels = {"Observed pixels": observed, "Fitted mean": filled, "True field": field}
for ax, (title, image) in zip(axes, panels.items(), strict=True):
    drawn = ax.imshow(image, vmin=-3, vmax=3)
    ax.set_title(title)
axes[0].set_ylabel("row")
figure.colorbar(drawn, ax=axes, label="value")
save(figure, "fit_with_jax")
