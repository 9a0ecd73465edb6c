"""The diagonal of the inverse, beside a factorization.

python benchmarks/variances.py [SECTION ...] [--publish]
"""

from functools import partial
from typing import Any

import numpy as np

import contenders
import problems
from measure import measure
from operator_logdet import prepare
from report import main, row, table
from workloads import Workload

#: The columns of the inverse that are solved for, to check the variances.
CHECKED = 32


def variances(A: Any, rtol: float) -> Any:
    return prepare(A, rng=0, workers=contenders.THREADS).inverse_diagonal(rtol)


def exact_entries(A: Any, rows: np.ndarray) -> np.ndarray:
    """Solve for columns of the inverse. Their residuals are checked here, with A itself."""
    p, entries = prepare(A, atol=3.0, rng=1), []
    for part in np.split(rows, len(rows) // 16):
        units = np.zeros((A.shape[0], len(part)))
        units[part, range(len(part))] = 1.0
        columns = p.solve(units, rtol=1e-6)
        assert np.linalg.norm(A @ columns - units, axis=0).max() < 2e-6
        entries += columns[part, range(len(part))].tolist()
    return np.array(entries)


def posterior() -> None:
    """`prepare` and all the variances, beside CHOLMOD's factorization alone."""
    ours = "seconds", "MB", "route", "worst true error", "intervals that hold"
    table("problem", "rtol", *ours, "CHOLMOD, s", "MB", "our time over its")
    for name, rtol in ("spacetime", 0.05), ("darcy", 0.05), ("spde", 1e-6):
        A = problems.PROBLEMS[name]()
        run = measure(partial(variances, A, rtol), 900, 1)
        peer = measure(partial(contenders.cholmod, Workload(A, np.nan)), 900, 1)
        rows = np.random.default_rng(0).choice(A.shape[0], CHECKED, replace=False)
        exact = measure(partial(exact_entries, A, rows), 900, 1).result
        found, errors, first = run.result[rows], run.result.error[rows], run.result[0]
        # The check's own solves are good to about nine digits.
        held = np.sum(abs(found - exact) <= errors + 1e-8 * exact)
        route = f"{first.method}; {first.matvecs:,} matvecs"
        checks = float(abs(found / exact - 1).max()), f"{held} of {CHECKED}"
        beside = peer.seconds, peer.megabytes, run.seconds / peer.seconds
        row(name, f"{rtol:g}", run.seconds, run.megabytes, route, *checks, *beside)


if __name__ == "__main__":
    main(posterior)
