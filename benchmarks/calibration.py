"""How often the 95% interval holds the truth, and how wide it is.

    python benchmarks/calibration.py [--seeds 200] [--only WORD ...] [--save FILE]

Every case runs at each tolerance from 1e-1 to 1e-4 with the adaptive stopping in force, under
a budget. The tighter tolerances are left out once most runs miss a looser one, since the budget
then decides the run and they would only repeat it. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import operator_logdet as ol
import workloads
from families import NAMES, family, opaque, rbf_with_jitter, rotated
from operator_logdet import Estimate

BUDGET = 6000
#: Cases whose runs are slow get a third of the budget.
SLOW = (*workloads.MATRICES, "60,000 unknowns, stored", "eigenvalue count", "spectral density")
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4)
METHODS = ("slq", "subspace", "iterative")
#: Where relative error means nothing, the tolerance is this many times as much, absolute.
ABSOLUTE = {"logs that cancel": 1000.0}

#: Given the keywords, returns pairs of an estimate and the truth.
Trial = Callable[..., list[tuple[Estimate, float]]]


class Score(NamedTuple):
    """The outcome of many seeds. With several estimates a run, each figure is the worst."""

    runs: int
    coverage: float
    converged: float
    #: Converged runs that miss by more than three times their error.
    gross: int
    #: The median error over the 95th percentile of the true error, where sampling dominates.
    width: float

    @property
    def passes(self) -> bool:
        return self.coverage >= 0.92 and self.gross <= self.runs / 200 and not self.width > 3


def score(trial: Trial, seeds: range, **keywords: Any) -> Score:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ol.ConvergenceWarning)
        runs = [trial(rng=seed, **keywords) for seed in seeds]
    table = np.array([[(r, *r.interval, r.error, r.converged, x) for r, x in run] for run in runs])
    value, low, high, error, converged, exact = table.transpose(2, 0, 1)
    miss = abs(value - exact)
    slack = 1e-13 * abs(exact)  # the truth is computed too
    covered = (low - slack <= exact) & (exact <= high + slack)
    # Sampling dominates if it sets the interval's nearer end, and that is not far from the other.
    nearer = np.median(np.minimum(value - low, high - value), axis=0)
    spread, typical = np.quantile(miss, 0.95, axis=0), np.median(error, axis=0)
    sampled = (
        np.minimum(spread, value.std(axis=0)) > np.maximum(1e-9 * abs(exact[0]), nearer / 30)
    ) & (2 * nearer > typical)
    return Score(
        len(runs),
        covered.mean(axis=0).min(),
        converged.mean(axis=0).min(),
        int((converged * (miss > 3 * error + slack)).sum(axis=0).max()),
        (typical / spread)[sampled].max() if sampled.any() else np.nan,
    )


def determinant(name: str, **keywords: Any) -> list[tuple[Estimate, float]]:
    operator, exact, hermitian = family(name)
    if name in ABSOLUTE:
        keywords["atol"] = ABSOLUTE[name] * keywords.pop("rtol")
    return [((ol.logdet if hermitian else ol.logabsdet)(operator, **keywords), exact)]


def gradient(matrix: Any, derivatives: list[Any], hide: bool) -> Trial:
    inverse = np.linalg.inv(matrix)
    exact = [np.linalg.slogdet(matrix)[1], *(np.sum(inverse * d.T) for d in derivatives)]

    def trial(**keywords: Any) -> list[tuple[Estimate, float]]:
        given = opaque(matrix) if hide else matrix
        value, slopes = ol.logdet_and_grad(given, derivatives, **keywords)
        return list(zip([value, *slopes], exact, strict=True))

    return trial


def curve(matrix: Any, shifts: tuple[float, float]) -> Trial:
    eigenvalues = np.linalg.eigvalsh(matrix.toarray())
    points = shifts[0], 0.97 * shifts[0] + 0.03 * shifts[1]

    def trial(**keywords: Any) -> list[tuple[Estimate, float]]:
        result = ol.logdet_shifted(matrix, shifts, **keywords)
        values = [(result(t), np.log(eigenvalues + t).sum()) for t in points]
        return values + [(result.derivative(t), (1 / (eigenvalues + t)).sum()) for t in points]

    return trial


def trace(matrix: Any, f: Callable[[np.ndarray], np.ndarray]) -> Trial:
    exact = f(np.linalg.eigvalsh(matrix.toarray())).sum()
    return lambda **keywords: [(ol.tracefun(matrix, f, **keywords), exact)]


def other_trials() -> dict[str, Callable[[], Trial]]:
    grid = workloads.poisson2d(20).operator
    kernel = rbf_with_jitter()
    identity, noisy = np.eye(200), kernel + 0.05 * np.eye(200)
    return {
        "gradient, stored kernel": lambda: gradient(noisy, [kernel, identity], hide=False),
        "gradient, opaque kernel": lambda: gradient(noisy, [kernel, identity], hide=True),
        "gradient, condition 300": lambda: gradient(
            rotated(np.geomspace(1, 300, 200)), [identity, np.diag(np.linspace(-1, 1, 200))], True
        ),
        "shift curve and slope": lambda: curve(grid, (0.0, 10.0)),
        "trace of the inverse": lambda: trace(grid, np.reciprocal),
        "trace of exp": lambda: trace(grid, np.exp),
        "eigenvalue count": lambda: trace(grid, lambda x: x < 2.5),
        "spectral density": lambda: trace(grid, lambda x: np.exp(-(((x - 3) / 0.2) ** 2))),
    }


def study(name: str, seeds: int) -> dict[str, list[Score]] | str:
    """Return each method's scores at the tolerances that it affords, or why there are none."""
    try:
        trial = partial(determinant, name) if name in NAMES else other_trials()[name]()
        budget = BUDGET // 3 if name in SLOW else BUDGET
        results: dict[str, list[Score]] = {}
        for method in METHODS if name in NAMES else ("slq", "iterative"):
            scores = results[method] = []
            for rtol in TOLERANCES:
                scores.append(
                    score(trial, range(seeds), method=method, rtol=rtol, max_matvecs=budget)
                )
                if scores[-1].converged < 0.5:
                    break
        return results
    except workloads.MissingDataError as error:
        return f"skipped: {error}"


def rows(name: str, results: dict[str, list[Score]] | str) -> Iterator[str]:
    if isinstance(results, str):
        yield f"| {name} | {results} | | | | |"
        return
    cells = [
        " / ".join(f"{100 * s.coverage:.0f}" + "*" * bool(s.converged < 0.5) for s in scores)
        for scores in (results.get(method, []) for method in METHODS)
    ]
    scores = [s for method in results.values() for s in method]
    widths = [s.width for s in scores if not np.isnan(s.width)]
    width = f"{max(widths):.1f}" if widths else ""
    verdict = "" if all(s.passes for s in scores) else " **missed**"
    yield f"| {name}{verdict} | {' | '.join(cells)} | {max(s.gross for s in scores)} | {width} |"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", nargs="+", default=[""], help="cases whose name has one of these")
    parser.add_argument("--save", type=Path, help="write the table here too")
    arguments = parser.parse_args()
    names = [n for n in (*NAMES, *other_trials()) if any(word in n for word in arguments.only)]
    lines = ["| case | slq | subspace | iterative | gross misses | width |", "| --- " * 6 + "|"]
    print(*lines, sep="\n")
    with ProcessPoolExecutor(initializer=single_threaded) as pool:
        for name, results in zip(
            names, pool.map(partial(study, seeds=arguments.seeds), names), strict=True
        ):
            lines.extend(rows(name, results))
            print(lines[-1], flush=True)
    if arguments.save:
        arguments.save.write_text("\n".join(lines) + "\n")
    return int(any("missed" in line for line in lines))


def single_threaded() -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)


if __name__ == "__main__":
    sys.exit(main())
