"""Whole fits by maximum likelihood, with the tutorial's Newton steps.

python benchmarks/fits.py [--publish]
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import contenders
from measure import measure
from operator_logdet import KernelOperator, prepare
from point_sets import clusters, uniform
from report import main, row, table

#: The length scale, the variance and the noise that the data are drawn with, and the fits' start.
TRUTH, START = np.log([0.1, 1.0, 0.05]), np.log([0.2, 0.5, 0.2])

#: Given the parameters, returns the covariance and its derivatives.
Model = Callable[..., tuple[Any, list[Any]]]


class Fit(NamedTuple):
    logs: np.ndarray
    steps: int
    information: Any = None


def field(x: np.ndarray, seed: int = 0, length: float = 0.1) -> np.ndarray:
    """A Matern-3/2 field of variance 1 with noise 0.05 at the points `x`, from random waves."""
    rng = np.random.default_rng(seed)
    y = np.sqrt(0.05) * rng.standard_normal(len(x))
    for _ in range(30):
        waves = rng.standard_normal((x.shape[1], 100)) / np.sqrt(rng.chisquare(3, 100) / 3) / length
        y += np.cos(x @ waves + rng.uniform(0, 2 * np.pi, 100)).sum(axis=1) / np.sqrt(1500)
    return y


def covariance(x: np.ndarray, logs: np.ndarray) -> KernelOperator:
    length, variance, noise = np.exp(logs)
    return KernelOperator(x, "matern32", lengthscale=length, variance=variance, noise=noise)


def process(x: np.ndarray) -> Model:
    return lambda *values: (K := covariance(x, np.log(values)), K.derivatives())


def newton(model: Model, y: np.ndarray, logs: np.ndarray = START, **keywords: Any) -> Fit:
    p, best, step = None, -np.inf, 0 * logs
    for count in range(1, 51):
        A, derivatives = model(*np.exp(logs))
        p = p.update(A) if p else prepare(A, **{"atol": len(y) / 50, "rng": 0} | keywords)
        fit = p.log_likelihood(y, [t * dA for t, dA in zip(np.exp(logs), derivatives, strict=True)])
        if fit.value.interval[1] < best:
            logs = logs - (step := step / 2)
            continue
        best = fit.value.interval[0]
        full = np.linalg.solve(fit.information + np.eye(len(logs)), fit.gradient)
        logs = logs + (step := -np.log1p(-full / max(1, full.max() / 0.75, -full.min() / 4)))
        if full @ fit.gradient < 0.3:
            return Fit(logs, count, fit.information)
    raise RuntimeError("The fit has not converged.")


def by_gpboost(x: np.ndarray, y: np.ndarray) -> Fit:
    contenders.require("gpboost")
    from gpboost import GPModel

    model = GPModel(
        gp_coords=x,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=contenders.THREADS,
    )
    model.fit(y, params={"init_cov_pars": np.exp(START[::-1])})
    found = np.asarray(model.get_cov_pars(format_pandas=False), float).reshape(-1)[:3]
    return Fit(np.log(found[::-1]), model._get_num_optim_iter())


def _true_likelihood(x: np.ndarray, y: np.ndarray, logs: np.ndarray) -> Any:
    return prepare(covariance(x, logs), atol=1, rng=0).log_likelihood(y).value


def _parameters(logs: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in np.exp(logs))


def _both(name: str, x: np.ndarray, y: np.ndarray) -> None:
    for who, call in ("ours", partial(newton, process(x))), ("GPBoost", partial(by_gpboost, x)):
        run = measure(partial(call, y), 1500, 1)
        if run.note:
            row(name, who, run.note, *[""] * 5)
            continue
        last = measure(partial(_true_likelihood, x, y, run.result.logs), 600, 1)
        found = run.seconds, run.megabytes, run.result.steps, _parameters(run.result.logs)
        row(name, who, *found, f"{last.result:,.1f} ± {last.result.error:.1f}", last.seconds)


def beside_gpboost() -> None:
    """Beside GPBoost with 20 neighbours. The likelihood comes from atol=1."""
    found = "seconds", "peak MB", "steps", "length, variance, noise"
    table("points", "who", *found, "log-likelihood", "its seconds")
    for name, x, length in (
        ("50,000 in a square", uniform(50_000), 0.1),
        ("200,000 in clusters", clusters(200_000), 0.1),
        ("20,000 in a cube", uniform(20_000, 3), 0.1),
        ("20,000 on eight inputs", uniform(20_000, 8), 1.0),
    ):
        _both(name, x, field(x, length=length))


if __name__ == "__main__":
    newton(process(points := uniform(12_000)), field(points))  # This loads the compiled code.
    _true_likelihood(points, field(points), TRUTH)
    main(beside_gpboost)
