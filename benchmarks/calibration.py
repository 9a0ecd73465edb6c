"""How often the 95% interval holds the truth, and how wide it is.

    python benchmarks/calibration.py [--seeds 100] [--only WORD ...] [--publish]

Every case runs at falling tolerances with the adaptive stopping in force, under a budget. The
tighter tolerances are left out once most runs miss a looser one, since the budget then decides
the run and they would only repeat it. The exit status is 1 if a target is missed.
"""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp

import families
import operator_logdet as ol
import problems
import routes
import workloads
from calibration_table import HEADINGS, METHODS, MISSED, publish
from families import NAMES, family, opaque, rbf_with_jitter, rotated
from operator_logdet import Estimate
from operator_logdet._factors import Hierarchical
from operator_logdet._factors.transform import stationary
from operator_logdet._planning import recovering

BUDGET = 6000
#: Cases whose runs are slow get a third of the budget, as do the large ones.
SLOW = (*workloads.MATRICES, "eigenvalue count", "spectral density")
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4)
#: Where relative error means nothing, the tolerance is this many times as much, absolute.
ABSOLUTE = {
    "logs that cancel": 1000.0,
    **dict.fromkeys([*families.MISLEADING, *families.NEARLY_STATIONARY], 1000.0),
    **dict.fromkeys(families.DENSE_CLOSURES, 1000.0),
    "count beside the bulk, n = 60,000": 1000.0,
    "hinge beside the bulk, n = 60,000": 200.0,
    "empty count, n = 60,000": 1000.0,
}
#: If this many seeds all end on the exact route, so would the rest.
EXACT_SEEDS = 3

#: Given the keywords, returns pairs of an estimate and the truth.
Trial = Callable[..., list[tuple[Estimate, float]]]


class Score(NamedTuple):
    """The outcome of many seeds. With several estimates a run, each figure is the worst."""

    runs: int
    coverage: float
    #: The runs that converged, and how many of those held the truth; the same for the others.
    converged: tuple[int, int]
    unconverged: tuple[int, int]
    #: Converged runs that miss by more than three times their error.
    gross: int
    #: The median error over the 95th percentile of the true error, where sampling dominates.
    width: float

    @property
    def passes(self) -> bool:
        # Few seeds cannot show a coverage to within three points.
        least = min(0.92, 0.95 - 2 * np.sqrt(0.05 * 0.95 / self.runs))
        return self.coverage >= least and self.gross <= self.runs / 200


def is_certain(estimate: Estimate) -> bool:
    """Say whether the seed played no part. Recovering entries takes random vectors."""
    return estimate.method.startswith("exact") and "recovered" not in estimate.method


def without_recovery() -> AbstractContextManager[Any]:
    """Leave an operator to its products, as if it were too wide for its entries to pay."""
    return mock.patch.object(recovering.Recovering, "applies", return_value=False)


def without_transform() -> AbstractContextManager[Any]:
    return mock.patch.object(stationary, "_may_serve", return_value=False)


@contextmanager
def by_probes_alone() -> Iterator[None]:
    """Treat an operator as if no transform and no hierarchical factor suited it either."""
    without_boxes = mock.patch.object(Hierarchical, "applies", return_value=False)
    with without_recovery(), without_transform(), without_boxes:
        yield


def score(trial: Trial, seeds: range, pooled: bool = False, **keywords: Any) -> Score:
    """Run `trial` on each seed. If `pooled`, each of its estimates counts as a run of its own."""
    runs: list[list[tuple[Estimate, float]]] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ol.ConvergenceWarning)
        for seed in seeds:
            runs.append(trial(rng=seed, **keywords))
            if len(runs) == EXACT_SEEDS and all(is_certain(run[0][0]) for run in runs):
                break
    table = np.array([[(r, *r.interval, r.error, r.converged, x) for r, x in run] for run in runs])
    if pooled:
        table[..., [0, 1, 2, 3, 5]] /= table[..., 5:].copy()
        table = table.reshape(-1, 1, 6)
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
    met = converged[:, 0] > 0
    return Score(
        len(table),
        covered.mean(axis=0).min(),
        *((int(kind.sum()), int(covered[kind].sum(axis=0).min())) for kind in (met, ~met)),
        int((converged * (miss > 3 * error + slack)).sum(axis=0).max()),
        (typical / spread)[sampled].max() if sampled.any() and len(table) >= 50 else np.nan,
    )


def determinant(name: str, **keywords: Any) -> list[tuple[Estimate, float]]:
    operator, exact, hermitian = family(name)
    if name.startswith("hierarchical"):
        keywords["preconditioner"] = "hierarchical"
    return [((ol.logdet if hermitian else ol.logabsdet)(operator, **keywords), exact)]


def gradient(matrix: Any, derivatives: list[Any], hide: bool) -> Trial:
    inverse = np.linalg.inv(matrix)
    exact = [np.linalg.slogdet(matrix)[1], *(np.sum(inverse * d.T) for d in derivatives)]

    def trial(**keywords: Any) -> list[tuple[Estimate, float]]:
        given = opaque(matrix) if hide else matrix
        value, slopes = ol.logdet_and_grad(given, derivatives, **keywords)
        return list(zip([value, *slopes], exact, strict=True))

    return trial


def curve(matrix: Any, eigenvalues: np.ndarray, shifts: tuple[float, float]) -> Trial:
    points = shifts[0], 100 * shifts[0], 0.97 * shifts[0] + 0.03 * shifts[1]

    def trial(**keywords: Any) -> list[tuple[Estimate, float]]:
        result = ol.logdet_shifted(matrix, shifts, **keywords)
        values = [(result(t), np.log(eigenvalues + t).sum()) for t in points]
        return values + [(result.derivative(t), (1 / (eigenvalues + t)).sum()) for t in points]

    return trial


def trace(matrix: Any, eigenvalues: np.ndarray, f: Callable[[np.ndarray], np.ndarray]) -> Trial:
    exact = f(eigenvalues).sum()
    return lambda **keywords: [(ol.tracefun(matrix, f, **keywords), exact)]


def by_shift(matrix: Any, eigenvalues: np.ndarray) -> Trial:
    exact, identity = (
        (np.log(eigenvalues).sum(), (1 / eigenvalues).sum()),
        sp.eye_array(*matrix.shape),
    )

    def trial(**keywords: Any) -> list[tuple[Estimate, float]]:
        value, (slope,) = ol.logdet_and_grad(opaque(matrix), [identity], **keywords)
        return list(zip((value, slope), exact, strict=True))

    return trial


def prepared(matrix: Any, slope: Any, form: Callable[[Any], Any], **choices: Any) -> Trial:
    """Prepare `matrix`, update it a little along `slope`, and take the gradient there."""
    moved, identity = matrix + 0.02 * slope, sp.eye_array(*matrix.shape)
    first, second, derivative = (sp.csr_array(each).toarray() for each in (matrix, moved, slope))
    inverse = np.linalg.inv(second)
    exact = [np.linalg.slogdet(each)[1] for each in (first, second)]
    exact += [np.sum(inverse * derivative.T), inverse.trace()]

    def trial(**keywords: Any) -> list[tuple[Estimate, float]]:
        p = ol.prepare(form(matrix), **choices, **keywords)
        q = p.update(form(moved))
        return list(zip([p.logdet, q.logdet, *q.gradient([slope, identity])], exact, strict=True))

    return trial


def likelihood(count: int, dimensions: int, noise: float, hide: bool = False) -> Trial:
    """The value and the gradient for data that are drawn from a nearby kernel."""
    rng = np.random.default_rng(0)
    x = rng.random((count, dimensions))
    lengths = (0.25, 0.2) if dimensions <= 3 else (1.25, 1.0)
    drawn, K = (ol.KernelOperator(x, "matern32", lengthscale=t, noise=noise) for t in lengths)
    y = np.linalg.cholesky(drawn.evaluate()) @ rng.standard_normal(count)
    exact = families.likelihood(K.evaluate(), y, [dK.evaluate() for dK in K.derivatives()])
    A = opaque(K.evaluate()) if hide else K

    def trial(**keywords: Any) -> list[tuple[Estimate, float]]:
        fit = ol.prepare(A, **keywords).log_likelihood(y, K.derivatives())
        return list(zip([fit.value, *fit.gradient], [exact[0], *exact[1]], strict=True))

    return trial


def variances(matrix: Any, null: Any = None, **choices: Any) -> Trial:
    """Every entry of the inverse's diagonal, on the route that the `choices` lead to."""
    invert = np.linalg.inv if null is None else partial(np.linalg.pinv, rcond=1e-12)
    exact = invert(ol.as_operator(matrix).evaluate()).diagonal().real

    def trial(rtol: float, **keywords: Any) -> list[tuple[Estimate, float]]:
        entries = ol.prepare(matrix, nullspace=null, **keywords | choices).inverse_diagonal(rtol)
        return [(entries[index], each) for index, each in enumerate(exact)]

    return trial


def variance_trials() -> dict[str, Callable[[], Trial]]:
    def on_route(name: str) -> Trial:
        return variances(routes.ROUTES[name][0](), **routes.ROUTES[name][1])

    sampled = ["plain", "Jacobi", "incomplete", "incomplete, complex", "kernel", "landmarks"]
    names = ["dense", "band", "sparse LU", *sampled, "low rank", "transform", "very unequal"]
    laplacian = sp.csr_array(sp.csgraph.laplacian(abs(families.grid(20))))
    local = families.grid(40) + 4 * sp.eye_array(1600)
    return {f"variances, {name}": partial(on_route, name) for name in names} | {
        "variances, an intrinsic prior": lambda: variances(laplacian, np.ones(400), atol=1.0),
        "variances, by classes": lambda: variances(local, atol=1.0),
    }


def other_trials() -> dict[str, Callable[[], Trial]]:
    matrix = workloads.poisson2d(20).operator
    grid = matrix, np.linalg.eigvalsh(matrix.toarray())
    beside, impure = partial(families.beside_chain, 60_000), partial(families.impurities, 60_000)
    kernel = rbf_with_jitter()
    identity, noisy = np.eye(200), kernel + 0.05 * np.eye(200)
    plane, ramp = families.grid(30), sp.diags_array(np.linspace(0, 1, 900))
    cube, weights = problems.darcy(9), problems.weights(400)
    return variance_trials() | {
        "gradient, stored kernel": lambda: gradient(noisy, [kernel, identity], hide=False),
        "gradient, opaque kernel": lambda: gradient(noisy, [kernel, identity], hide=True),
        "gradient, condition 300": lambda: gradient(
            rotated(np.geomspace(1, 300, 200)), [identity, np.diag(np.linspace(-1, 1, 200))], True
        ),
        "prepare, opaque grid": lambda: prepared(plane, ramp, opaque),
        "prepare, stored kernel": lambda: prepared(noisy, kernel, np.asarray),
        "incomplete, prepared": lambda: prepared(cube, sp.triu(sp.tril(cube)), sp.csr_array),
        "prepare, nonsymmetric": lambda: prepared(
            sp.eye_array(400) - 0.7 * weights, -weights, sp.csr_array, hermitian=False
        ),
        "likelihood, a kernel": lambda: likelihood(1500, 2, 0.05),
        "likelihood, little noise, a cube": lambda: likelihood(1000, 3, 1e-4),
        "likelihood, a fast product": lambda: likelihood(4000, 1, 0.05),
        "likelihood, eight inputs": lambda: likelihood(1500, 8, 0.01),
        "likelihood, opaque": lambda: likelihood(300, 2, 0.3, hide=True),
        "shift curve and slope": lambda: curve(*grid, (0.0, 10.0)),
        "trace of the inverse": lambda: trace(*grid, np.reciprocal),
        "trace of exp": lambda: trace(*grid, np.exp),
        "eigenvalue count": lambda: trace(*grid, lambda x: x < 2.5),
        "spectral density": lambda: trace(*grid, lambda x: np.exp(-(((x - 3) / 0.2) ** 2))),
        "gradient, soft pair, n = 60,000": lambda: by_shift(*beside(4.0, [[1, 1], [1, 1.000001]])),
        "slope, two islands, n = 60,000": lambda: curve(*beside(4.0, np.ones((2, 2))), (1e-8, 1)),
        "exp of a stiff pair, n = 60,000": lambda: trace(
            *beside(0.0, families.clique(2, 7.0, 0.0)), np.exp
        ),
        "count beside the bulk, n = 60,000": lambda: trace(*impure(), lambda x: x < 0.7),
        "hinge beside the bulk, n = 60,000": lambda: trace(*impure(), lambda x: (0.7 - x).clip(0)),
        "empty count, n = 60,000": lambda: trace(*impure(), lambda x: x < 0),
    }


def size_of(name: str) -> int:
    """Return the size that the name of a case gives, or 0."""
    found = re.search(r"n = ([\d,]*\d)|([\d,]+) unknowns", name)
    return int((found[1] or found[2]).replace(",", "")) if found else 0


def schedule(name: str, seeds: int) -> tuple[dict[str, tuple[float, ...]], int, int]:
    """Return the tolerances for each method, the budget and the seeds that a case can afford."""
    size, methods = size_of(name), METHODS if name in NAMES else METHODS[:3]
    if name.startswith(("probing", "incomplete")):
        tight = (2e-4, 2e-5) if name.startswith("probing") else (1e-4, 5e-6)
        return {"iterative": tight}, 8000, 2 * seeds
    if name in families.ALGEBRA:  # Only these two methods look at the parts.
        return dict.fromkeys(METHODS[:2], (1e-2, 2e-3)), BUDGET, seeds
    if name.startswith("recovery"):
        return dict.fromkeys(METHODS[:2], (1e-3, 1e-4)), BUDGET, seeds
    if name.startswith("transform"):
        return {"iterative": (1e-3,)}, BUDGET // 2, seeds
    if name in families.DENSE_CLOSURES:
        return {"iterative": (1e-3,)}, BUDGET // 2, seeds // 2
    if name.startswith("likelihood"):
        return {"iterative": (1e-2,)}, BUDGET, seeds
    if name.startswith("variances"):
        return {"iterative": (0.005,) if "classes" in name else (0.3, 0.1)}, 5 * BUDGET, seeds // 10
    if name.startswith("fast product"):
        return {"iterative": (1e-3, 2e-5)}, BUDGET, seeds // 2
    if "panels" in name or "direct" in name:
        return {"auto": (1e-10,)}, BUDGET, seeds
    if size > 10**6:
        return {"iterative": (2e-4,)}, BUDGET // 3, seeds // 4
    if size > 1000:  # the loose tolerances would all end with the pilot
        planned = "iterative" if "stored" in name or "dense" in name else "auto"
        tolerances = {"auto": (1e-3,), planned: (1e-3, 2e-4), "slq": (3e-3,), "subspace": (3e-3,)}
        return {m: tolerances[m] for m in methods if m in tolerances}, BUDGET // 3, seeds
    return dict.fromkeys(methods, TOLERANCES), BUDGET // 3 if name in SLOW else BUDGET, seeds


def study(name: str, seeds: int) -> dict[str, list[Score]] | str:
    """Return each method's scores at the tolerances that it affords, or why there are none."""
    methods, budget, seeds = schedule(name, seeds)
    try:
        trial = partial(determinant, name) if name in NAMES else other_trials()[name]()
        results: dict[str, list[Score]] = {}
        for method, tolerances in methods.items():
            scores = results[method] = []
            for rtol in tolerances:
                tolerance = {"atol": ABSOLUTE[name] * rtol} if name in ABSOLUTE else {"rtol": rtol}
                scores.append(
                    score(
                        trial,
                        range(seeds),
                        pooled=name.startswith("variances"),
                        method=method,
                        max_matvecs=budget,
                        workers=1,
                        **tolerance,
                    )
                )
                if scores[-1].converged[0] < scores[-1].runs / 2:
                    break
        return results
    except workloads.MissingDataError as error:
        return f"skipped: {error}"


def cell(scores: list[Score]) -> str:
    """Give the coverage and the number of the converged runs, then of the others."""
    counts = (np.sum([s[field] for s in scores], axis=0) for field in (2, 3) if scores)
    return " / ".join(f"{100 * held / runs:.0f} ({runs})" if runs else "-" for runs, held in counts)


def row(name: str, results: dict[str, list[Score]] | str) -> list[str]:
    if isinstance(results, str):
        return [name, results, *[""] * (len(METHODS) + 2)]
    scores = [s for method in results.values() for s in method]
    widths = [s.width for s in scores if not np.isnan(s.width)]
    return [
        name + ("" if all(s.passes for s in scores) else MISSED),
        *(cell(results.get(method, [])) for method in METHODS),
        f"{100 * min(s.coverage for s in scores):.0f}",
        str(sum(s.gross for s in scores)),
        f"{max(widths):.1f}" if widths else "",
    ]


def timed_row(name: str, seeds: int) -> tuple[list[str], float]:
    start = time.perf_counter()
    switches = {"probing": by_probes_alone, "transform": without_recovery}
    with switches.get(name.partition(",")[0], nullcontext)():
        return row(name, study(name, seeds)), time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--only", nargs="+", default=[""], help="cases whose name has one of these")
    parser.add_argument("--publish", action="store_true", help="write the rows into docs/")
    arguments = parser.parse_args()
    every = [*NAMES, *other_trials()]
    names = [name for name in every if any(word in name for word in arguments.only)]
    print(*HEADINGS, sep=" | ")
    misses = 0
    with ProcessPoolExecutor(initializer=single_threaded) as pool:
        futures = [pool.submit(timed_row, name, arguments.seeds) for name in names]
        for future in as_completed(futures):
            line, seconds = future.result()
            print(*line, f"{seconds:.0f} s", sep=" | ", flush=True)
            misses += line[0].endswith(MISSED)
            if arguments.publish:
                publish(line, every)
    return int(misses > 0)


def single_threaded() -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)


if __name__ == "__main__":
    sys.exit(main())
