"""Whole fits by `maximize_likelihood`, and kriging by `predict`.

python benchmarks/fits.py [SECTION ...] [--publish]
"""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator

import contenders
from measure import measure
from operator_logdet import KernelOperator, maximize_likelihood, prepare
from point_sets import clusters, uniform
from problems import crossed_design
from report import main, row, table

#: The length scale, the variance and the noise that the data are drawn with, and the fits' start.
TRUTH, START = np.array([0.1, 1.0, 0.05]), np.array([0.2, 0.5, 0.2])

Model = Callable[[np.ndarray], Any]


def waves(x: np.ndarray, rng: np.random.Generator, length: float, nu: float = 1.5) -> np.ndarray:
    """A Matern field of variance 1 at the points `x`, from 3,000 random waves."""
    total = np.zeros(len(x))
    for _ in range(30):
        numbers = rng.standard_normal((x.shape[1], 100)) / length
        numbers /= np.sqrt(rng.chisquare(2 * nu, 100) / (2 * nu))
        total += np.cos(x @ numbers + rng.uniform(0, 2 * np.pi, 100)).sum(axis=1)
    return total / np.sqrt(1500)


def field(x: np.ndarray, seed: int = 0, length: float = 0.1, nu: float = 1.5) -> np.ndarray:
    """Such a field with a noise of variance 0.05."""
    rng = np.random.default_rng(seed)
    return np.sqrt(0.05) * rng.standard_normal(len(x)) + waves(x, rng, length, nu)


def grid_with_gaps(count: int) -> tuple[np.ndarray, np.ndarray]:
    """About so many points of a grid that has lost 30% to a few clouds, and the lost ones."""
    side = round((count / 0.7) ** 0.5)
    grid = np.argwhere(np.ones((side, side))) / side
    cover = waves(grid, np.random.default_rng(5), 0.15, 2.5)
    is_seen = cover < np.quantile(cover, 0.7)
    return grid[is_seen], grid[~is_seen]


def process(x: np.ndarray) -> Model:
    return lambda t: KernelOperator(x, "matern32", lengthscale=t[0], variance=t[1], noise=t[2])


def dense_likelihood(A: np.ndarray, y: np.ndarray) -> float:
    factor = cho_factor(A)
    logdet = 2 * np.log(factor[0].diagonal()).sum()
    return -(y @ cho_solve(factor, y) + logdet + len(y) * np.log(2 * np.pi)) / 2


def dense_optimum(model: Model, y: np.ndarray, start: np.ndarray) -> float:
    """The greatest log-likelihood near `start`, by LAPACK and SciPy's differences."""

    def cost(logs: np.ndarray) -> float:
        return -dense_likelihood(model(np.exp(logs)).evaluate(), y)

    return -minimize(cost, np.log(start), method="L-BFGS-B", options={"eps": 1e-6}).fun


def ours(model: Model, y: np.ndarray, start: Any = START, **keywords: Any) -> tuple[Any, int]:
    result = maximize_likelihood(model, y, start, rng=0, **keywords)
    assert result.success
    return result.x, result.nfev


def by_gpboost(y: np.ndarray, start: Any, **model: Any) -> np.ndarray:
    """Return its parameters in our order, which is the reverse of its own."""
    contenders.require("gpboost")
    from gpboost import GPModel

    peer = GPModel(num_parallel_threads=contenders.THREADS, **model)
    peer.fit(y, params={"init_cov_pars": np.array(start[::-1])})
    return np.asarray(peer.get_cov_pars(format_pandas=False), float).reshape(-1)[2::-1]


def _lead(model: Model, y: np.ndarray, one: np.ndarray, other: np.ndarray) -> str:
    p = prepare(model(one), atol=max(1, len(y) / 50_000), rng=0)
    values = [each.log_likelihood(y).value for each in (p, p.update(model(other)))]
    return f"{values[0] - values[1]:.1f} ± {np.hypot(*(each.error for each in values)):.1f}"


def _both(
    name: str, model: Model, y: np.ndarray, start: Any, repeats: int = 1, **peer: Any
) -> None:
    mine = measure(partial(ours, model, y, start), 1500, repeats)
    theirs = measure(partial(by_gpboost, y, start, **peer), 1500, repeats)
    if mine.note or theirs.note:
        row(name, mine.note or mine.seconds, theirs.note or theirs.seconds, *[""] * 5)
        return
    lead = measure(partial(_lead, model, y, mine.result[0], theirs.result), 900, 1)
    times = mine.seconds, theirs.seconds, mine.seconds / theirs.seconds
    row(name, *times, mine.result[1], lead.note or lead.result, mine.megabytes, theirs.megabytes)


def crossed_effects(users: int, items: int, rows: int) -> tuple[Model, np.ndarray, np.ndarray]:
    """The model of two crossed effects and a noise, its data, and each row's two levels."""
    rng, design = np.random.default_rng(0), crossed_design(users, items, rows)
    blocks = design[:, :users], design[:, users:], sp.eye_array(rows, format="csr")
    y = sum(
        s * Z @ rng.standard_normal(Z.shape[1]) for s, Z in zip((1, 0.5, 0.7), blocks, strict=True)
    )
    one, other = (aslinearoperator(Z) @ aslinearoperator(Z.T) for Z in blocks[:2])
    noise, levels = aslinearoperator(blocks[2]), np.c_[blocks[1].indices, blocks[0].indices]
    return lambda t: t[0] * one + t[1] * other + t[2] * noise, y, levels


def _kernel_cases() -> Any:
    square, rng = uniform(50_000), np.random.default_rng(1)
    for count in 50_000, 200_000:
        for shape, x in ("a square", uniform(count)), ("clusters", clusters(count)):
            yield f"{count:,} in {shape}", x, field(x)
    yield "20,000 in a cube", (x := uniform(20_000, 3)), field(x)
    yield "20,000 on eight inputs", (x := uniform(20_000, 8)), field(x, length=1.0)
    yield "50,000, a rougher field", square, field(square, nu=0.5)
    yield "50,000, heavy tails", square, waves(square, rng, 0.1) + 0.13 * rng.standard_t(3, 50_000)
    yield "50,000, a grid with gaps", (x := grid_with_gaps(50_000)[0]), field(x)
    yield "50,000, no noise", square, waves(square, rng, 0.1)


def beside_gpboost() -> None:
    """Beside GPBoost, which has 20 neighbours. Our lead is in true log-likelihood."""
    table(
        "data", "seconds", "GPBoost's", "ratio", "true evaluations", "our lead", "MB", "GPBoost's"
    )
    for name, x, y in _kernel_cases():
        kernel = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_coords": x}
        _both(name, process(x), y, START, gp_approx="vecchia", num_neighbors=20, **kernel)
    for users, items in (500, 200), (2000, 1000):
        model, y, levels = crossed_effects(users, items, 20_000)
        _both(f"20,000, {users:,} x {items:,} effects", model, y, np.ones(3), 3, group_data=levels)


def richer() -> None:
    """Richer models of 20,000 points, by REML with a trend in map coordinates."""
    x = uniform(20_000)
    X = np.c_[np.ones(len(x)), [5e5, 4e6] + 1e4 * x]
    y = X @ [1, 1e-4, 2e-4] + field(x, length=0.3) + 0.6 * waves(x, np.random.default_rng(1), 0.02)

    def two(t: np.ndarray) -> Any:
        return process(x)(t[:3]) + process(x)([*t[3:], 0.0])

    def smooth(t: np.ndarray) -> Any:
        return KernelOperator(x, "matern", lengthscale=t[0], variance=t[1], noise=t[2], nu=t[3])

    table("model", "seconds", "parameters")
    for name, model, start in (
        ("one kernel", process(x), START),
        ("two kernels", two, [*START, 0.05, 0.5]),
        ("one, with its smoothness", smooth, [*START, 1.5]),
    ):
        run = measure(partial(ours, model, y, start, X=X, reml=True), 600, 2)
        row(name, run.seconds, ", ".join(f"{each:.2g}" for each in run.result[0]))


def trust() -> None:
    """On 2,000 points that are drawn from the model itself."""
    model, rng = process(uniform(2000)), np.random.default_rng(0)
    draws = (np.linalg.cholesky(model(TRUTH).evaluate()) @ rng.standard_normal((2000, 100))).T
    starts, best = TRUTH * 1e3 ** rng.uniform(-1, 1, (30, 3)), dense_optimum(model, draws[0], TRUTH)
    fits = [maximize_likelihood(model, draws[0], start, rng=0) for start in starts]
    losses = [best - dense_likelihood(model(r.x).evaluate(), draws[0]) for r in fits if r.success]
    fits = [maximize_likelihood(model, y, START, rng=0) for y in draws]
    covered = np.sum([abs(r.x - TRUTH) < 1.96 * r.standard_errors for r in fits], axis=0)
    table("successes from 30 starts", "their worst loss", "covered in 100 data sets")
    row(len(losses), max(losses), ", ".join(map(str, covered)))


def _predicted(x: np.ndarray, new: np.ndarray) -> tuple[Any, ...]:
    y, start = field(x), perf_counter()
    result, middle = maximize_likelihood(process(x), y, START, rng=0), perf_counter()
    K, p = process(x)(result.x), result.prepared
    variance, end = p.predict(y, K.cross(new), K.variance)[1], perf_counter()
    some = np.random.default_rng(0).choice(len(new), 96, replace=False)
    columns = K.cross(new[some]).T @ np.eye(len(some))
    solved, last = p.solve(columns, rtol=1e-6), perf_counter()
    exact = K.variance - np.sum((2 * columns - K @ solved) * solved, axis=0)
    low, high = (each[some] for each in variance.interval)
    held, worst = np.mean((low <= exact) & (exact <= high)), abs(variance[some] / exact - 1).max()
    return middle - start, end - middle, last - end, f"{worst:.1%}", f"{held:.0%}"


def kriging() -> None:
    """Means and variances to 5%, checked by solves for 96 of the new points."""
    table(
        "data",
        "new",
        "the fit, s",
        "predict, s",
        "96 solves, s",
        "worst error",
        "intervals that hold",
    )
    x, (grid, gaps) = uniform(14_000), grid_with_gaps(100_000)
    for name, old, new in (
        ("10,000 around a hole", x[np.hypot(*(x - 0.5).T) > 0.15][:10_000], 1 - uniform(2000)),
        ("100,000 on a grid with gaps", grid, gaps[:40_000]),
    ):
        row(name, len(new), *measure(partial(_predicted, old, new), 900, 1).result)


if __name__ == "__main__":
    _predicted(uniform(12_000), uniform(2000) / 2)  # This loads the compiled code.
    main(beside_gpboost, richer, trust, kriging)
