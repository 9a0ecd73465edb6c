"""What a few columns and the tolerance predict of a run, before its first probe."""

import math
from typing import NamedTuple

import numpy as np

from operator_adapters import Array

from .._krylov import LEAST_STEPS
from .._problem import FirstLook, Problem, Survey
from .._sampling import ENOUGH_PROBES, LARGE, Probes, probes_for

#: The rows of a stored matrix that are read.
_ROWS = 32
#: The depth of a probe where no diagonal dominance bounds the condition number. Meshes take 30 to
#: 140 steps. Where there is such a bound, a probe takes the second figure times its root.
_USUAL_DEPTH, _DEPTH_PER_ROOT = 60.0, 3.0
#: The steps of a probe that only adds to the shallow levels of a run.
_SHALLOW_DEPTH = 2


class Glance(NamedTuple):
    """A few columns, each split into its greatest entry and the rest."""

    #: The mean share of a column's squared norm that lies in the rest.
    coupling: float
    #: The greatest ratio of the rest's absolute sum to that entry.
    dominance: float
    #: The mean logarithm of that entry, which is roughly that of the eigenvalues.
    logarithm: float

    @staticmethod
    def of(columns: list[Array]) -> "Glance":
        """Sum up the absolute values in some `columns`."""
        peaks = np.array([max(column.max(initial=0.0), 1e-300) for column in columns])
        scaled = [column / peak for column, peak in zip(columns, peaks, strict=True)]
        coupling = np.mean([1 - 1 / max(column @ column, 1.0) for column in scaled])
        dominance = max(column.sum() - 1 for column in scaled)
        return Glance(float(coupling), float(dominance), float(np.log(peaks).mean()))


def _glance_at_entries(problem: Problem) -> Glance:
    """Glance at sparse entries, as Jacobi scaling would leave them if they are definite."""
    matrix, rows = problem.entries, np.linspace(0, problem.size - 1, _ROWS + 2).astype(int)[1:-1]
    spans = [slice(matrix.indptr[row], matrix.indptr[row + 1]) for row in rows]
    columns = [abs(matrix.data[span]).astype(float) for span in spans]
    if problem.definite:
        roots = np.sqrt(abs(matrix.diagonal())).clip(1e-150)
        for column, row, span in zip(columns, rows, spans, strict=True):
            column *= roots[row] / roots[matrix.indices[span]]
    return Glance.of(columns)


def predicted_survey(problem: Problem, look: FirstLook | None) -> Survey | None:
    """Predict the run from the problem's sparse entries or from a `look`; None if it has neither.

    With the greatest entries scaled to 1, the matrix is ``I + E``, and its logarithm is about E. So
    a probe's variance is about ``2 * norm(E, "fro")**2``. Stored entries give the traces of the
    first few powers of E exactly, which leaves about the variance of its cube.
    """
    is_stored, size, request = problem.entries is not None, problem.size, problem.request
    if not is_stored and look is None:
        return None
    coupling, dominance, logarithm = (
        Glance.of(list(abs(look.columns.T)))
        if look and not is_stored
        else _glance_at_entries(problem)
    )
    value = size * (logarithm - coupling / 2 if problem.definite else logarithm)
    cancelled = max(0.0, size * math.sqrt(coupling) - abs(value + request.offset / request.factor))
    # A general matrix is sampled through A.H @ A, which doubles the logarithms and their tolerance.
    power = 1 if problem.definite else 2
    tolerance = power * request.target(value, cancelled) / 2
    variance = 2 * size * power * (2 * coupling**3 if is_stored else coupling)

    condition = ((1 + dominance) / (1 - dominance)) ** power if dominance < 1 else math.inf
    depth = np.clip(_DEPTH_PER_ROOT * math.sqrt(condition), LEAST_STEPS, _USUAL_DEPTH)
    steps = depth * (4 if size > LARGE else ENOUGH_PROBES)
    steps += _SHALLOW_DEPTH * (probes_for(np.asarray(variance), tolerance) - ENOUGH_PROBES)
    return Survey(tolerance, float(power * steps * Probes(problem.operator).step_cost()))
