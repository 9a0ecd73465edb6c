"""Whole fits by maximum likelihood, with L-BFGS-B at its default settings.

python benchmarks/fits.py [SECTION ...] [--publish]
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import minimize

import contenders
import problems
from measure import Measurement, measure
from operator_logdet import KernelOperator, logdet, logdet_and_grad, prepare
from point_sets import uniform
from report import main, row, table

START, BOUNDS = np.log([0.2, 0.5, 0.2]), [(-5, 2)] * 3
HEADINGS = "points", "who", "seconds", "peak MB", "evaluations", "length, variance, noise"


def field(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Points, and a Matern-3/2 field of length scale 0.1 with noise 0.05, from random waves."""
    x, rng = uniform(count), np.random.default_rng(seed)
    y = np.sqrt(0.05) * rng.standard_normal(count)
    for _ in range(30):
        waves = rng.standard_normal((2, 100)) / np.sqrt(rng.chisquare(3, 100) / 3) / 0.1
        y += np.cos(x @ waves + rng.uniform(0, 2 * np.pi, 100)).sum(axis=1) / np.sqrt(1500)
    return x, y


def covariance(x: np.ndarray, logs: np.ndarray) -> KernelOperator:
    length, variance, noise = np.exp(logs)
    return KernelOperator(x, "matern32", lengthscale=length, variance=variance, noise=noise)


def fit(x: np.ndarray, y: np.ndarray, **keywords: Any) -> Any:
    kept = []

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        K = covariance(x, logs)
        kept[:] = [p := kept[0].update(K) if kept else prepare(K, **keywords)]
        weights, derivatives = p.solve(y), K.derivatives()
        forms = [weights @ (dK @ weights) for dK in derivatives]
        return (y @ weights + p.logdet) / 2, np.exp(logs) * np.subtract(
            p.gradient(derivatives), forms
        ) / 2

    result = minimize(cost, START, jac=True, method="L-BFGS-B", bounds=BOUNDS)
    return result.x, result.nfev


def exact_cost(x: np.ndarray, y: np.ndarray, logs: np.ndarray) -> tuple[float, np.ndarray]:
    K = covariance(x, logs)
    factor = scipy.linalg.cho_factor(K.evaluate().T, overwrite_a=True, lower=True)
    weights, total = scipy.linalg.cho_solve(factor, y), 2 * np.log(factor[0].diagonal()).sum()
    lower = np.tril(scipy.linalg.lapack.dpotri(factor[0], lower=True, overwrite_c=True)[0])
    slopes = [
        2 * np.vdot(lower, dK.evaluate())
        - lower.diagonal() @ dK.evaluate().diagonal()
        - weights @ (dK @ weights)
        for dK in K.derivatives()[:2]
    ]
    slopes.append(lower.trace() - weights @ weights)
    return (y @ weights + total) / 2, np.exp(logs) * np.array(slopes) / 2


def optimum() -> None:
    """A Gaussian process on 3,000 points, "iterative" at atol=0.5, beside the exact likelihood."""
    table("seed", "evaluations", "exact evaluations", "shortfall in log-likelihood")
    for seed in range(4):
        x, y = field(3000, seed)
        logs, count = fit(x, y, atol=0.5, method="iterative", rng=seed)
        best = minimize(
            partial(exact_cost, x, y), START, jac=True, method="L-BFGS-B", bounds=BOUNDS
        )
        row(seed, count, best.nfev, exact_cost(x, y, logs)[0] - best.fun)


def kernel_gradient() -> None:
    """The value with three derivatives over the value alone, on 50,000 points at atol=1."""
    K = partial(covariance, uniform(50_000), np.log([0.1, 1.0, 0.05]))

    def in_one_call() -> Any:
        return logdet_and_grad(kernel := K(), kernel.derivatives(), atol=1, rng=0)

    def prepared() -> Any:
        return prepare(kernel := K(), atol=1, rng=0).gradient(kernel.derivatives())

    in_one_call()
    table("call", "seconds", "ratio", "peak MB")
    alone = measure(lambda: logdet(K(), atol=1, rng=0), 300, 1)
    row("logdet", alone.seconds, 1.0, alone.megabytes)
    for name, call in ("logdet_and_grad", in_one_call), ("prepare, gradient()", prepared):
        run = measure(call, 300, 1)
        row(name, run.seconds, run.seconds / alone.seconds, run.megabytes)


def by_scikit_learn(x: np.ndarray, y: np.ndarray) -> Any:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    (length, variance, noise), bounds = np.exp(START), tuple(np.exp(BOUNDS[0]))
    kernel = ConstantKernel(variance, bounds) * Matern(length, bounds, 1.5) + WhiteKernel(
        noise, bounds
    )
    return GaussianProcessRegressor(kernel, alpha=0).fit(x, y).kernel_.theta[[1, 0, 2]], np.nan


def report(count: int, who: str, run: Measurement) -> None:
    logs, evaluations = (np.zeros(0), "") if run.note else run.result
    found = ", ".join(f"{value:.3g}" for value in np.exp(logs))
    row(count, who, run.note or run.seconds, run.megabytes, evaluations, found)


def whole_fit() -> None:
    """The same model with the default method. scikit-learn is stopped at 5 times our time."""
    table(*HEADINGS)
    x, y = field(10_000)
    report(10_000, "ours, atol=0.5", ours := measure(partial(fit, x, y, atol=0.5, rng=0), 600, 1))
    report(10_000, "scikit-learn", measure(partial(by_scikit_learn, x, y), 5 * ours.seconds, 1))


def large_fit() -> None:
    """The same on 100,000 points."""
    table(*HEADINGS)
    report(100_000, "ours, atol=5", measure(partial(fit, *field(100_000), atol=5, rng=0), 1800, 1))


def sparse_gradient() -> None:
    """spde(100,000) at atol=0.1: the value with two gradients, over the value alone."""
    A, keywords = problems.spde(100_000), {"atol": 0.1, "rng": 0}
    derivatives = [A, sp.eye_array(A.shape[0])]
    calls = {
        "logdet": lambda: logdet(A, **keywords),
        "logdet_and_grad": lambda: logdet_and_grad(A, derivatives, **keywords),
        "prepare, gradient()": lambda: prepare(A, **keywords).gradient(derivatives),
        "prepare, gradient(atol=0.1)": lambda: prepare(A, **keywords).gradient(
            derivatives, atol=0.1
        ),
    }
    table("call", "with the extras, s", "ratio", "with none, s", "ratio")
    times = [
        [measure(call, repeats=2).seconds, measure(contenders.no_extras(call), repeats=2).seconds]
        for call in calls.values()
    ]
    for name, (extras, none) in zip(calls, times, strict=True):
        row(name, extras, extras / times[0][0], none, none / times[0][1])


if __name__ == "__main__":
    fit(*field(300), atol=0.5, method="iterative", rng=0)  # to load the compiled code
    prepare(covariance(uniform(30_000), START), atol=1, rng=0)
    main(optimum, whole_fit, large_fit, kernel_gradient, sparse_gradient)
