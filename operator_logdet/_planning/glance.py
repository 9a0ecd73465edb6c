"""What a few columns and the tolerance predict of a run, before its first probe."""

import math
from typing import NamedTuple

import numpy as np

from operator_adapters import Array

from .._core import costs
from .._factors import NEIGHBOURS
from .._krylov import LEAST_STEPS
from .._problem import FirstLook, Problem, Survey
from .._sampling import ENOUGH_PROBES, LARGE, SHORT_RUN_STEPS, Probes, probes_for

#: The rows that are read of a sparse matrix, and of a dense one.
_ROWS, _DENSE_ROWS = 32, 8
#: The depth of a probe on a mesh, and the coupling of its columns. A weaker coupling keeps the
#: eigenvalues closer together, and the depth falls with its 3/2 power. Dense columns tell little of
#: the depth, which is then taken to be that of a short run.
_MESH_DEPTH, _MESH_COUPLING = 90.0, 0.2
#: A probe takes at most this many steps for each unit of the root of the condition number.
_DEPTH_PER_ROOT = 3.0
#: The steps of a probe that only adds to the shallow levels of a run.
_SHALLOW_DEPTH = 2


class Glance(NamedTuple):
    """What a few columns say of a matrix that its first factor has brought to ``I + E``.

    Its logarithm is about E, so a probe's variance is about ``2 * norm(E, "fro")**2``. Where the
    traces of the first few powers of E are known exactly, only the next power adds variance.
    """

    #: The mean logarithm of the first factor's pivots, which is roughly that of the eigenvalues.
    logarithm: float
    #: The mean squared norm of a column of E, and of its first power with no exact trace.
    coupling: float
    unknown: float
    #: The steps that a probe is expected to take.
    depth: float

    def survey(self, problem: Problem) -> Survey:
        """Return the tolerance and the cost of the run that these figures predict."""
        size, request = problem.size, problem.request
        value = size * (self.logarithm - (self.coupling / 2 if problem.definite else 0.0))
        cancelled = size * math.sqrt(self.coupling) - abs(value + request.offset / request.factor)
        # A general matrix is sampled through A.H @ A, which doubles each logarithm and each step.
        power = 1 if problem.definite else 2
        tolerance = power * request.target(value, max(0.0, cancelled)) / 2
        probes = probes_for(np.asarray(2 * size * power * self.unknown), tolerance)
        # A large matrix has a pilot of four probes, which takes about half as long as a wide one.
        steps = self.depth * (ENOUGH_PROBES / 2 if size > LARGE else ENOUGH_PROBES)
        steps += _SHALLOW_DEPTH * (probes - ENOUGH_PROBES)
        cost = power * steps * Probes(problem.operator).step_cost()
        return Survey(tolerance, float(cost + self.depth * costs.PILOT_OVERHEAD))


def _from_columns(columns: list[Array], is_definite: bool) -> Glance:
    """Glance at the moduli in some `columns`, taking the greatest of each for its pivot."""
    peaks = np.array([max(column.max(initial=0.0), 1e-300) for column in columns])
    scaled = [column / peak for column, peak in zip(columns, peaks, strict=True)]
    coupling = float(np.mean([1 - 1 / max(column @ column, 1.0) for column in scaled]))
    power, radius = 1 if is_definite else 2, max(column.sum() - 1 for column in scaled)
    depth = power * _MESH_DEPTH * min(1.0, coupling / _MESH_COUPLING) ** 1.5
    if radius < 1:  # Gershgorin's discs bound the condition number.
        depth = min(depth, _DEPTH_PER_ROOT * ((1 + radius) / (1 - radius)) ** (power / 2))
    return Glance(float(np.log(peaks).mean()), coupling, coupling, max(LEAST_STEPS, depth))


def glance_at(problem: Problem, look: FirstLook | None = None) -> Glance | None:
    """Glance at the problem's sparse entries, or else at the columns of a `look`, if it has any."""
    if (matrix := problem.entries) is None:
        if look is None:
            return None
        glance = _from_columns(list(abs(look.columns.T)), problem.definite)
        depth = glance.depth if look.is_sparse else min(glance.depth, SHORT_RUN_STEPS)
        return glance._replace(depth=depth)
    rows = _spread(problem.size, _ROWS)
    spans = [slice(matrix.indptr[row], matrix.indptr[row + 1]) for row in rows]
    columns = [abs(matrix.data[span]) for span in spans]
    if problem.definite:  # Jacobi scaling comes first.
        diagonal = problem.operator.diagonal()
        diagonal = matrix.diagonal() if diagonal is None else diagonal
        for column, row, span in zip(columns, rows, spans, strict=True):
            roots = np.sqrt(abs(diagonal[np.r_[row, matrix.indices[span]]])).clip(1e-150)
            column *= roots[0] / roots[1:]
    glance = _from_columns(columns, problem.definite)
    return glance._replace(unknown=2 * glance.coupling**3)


def glance_through_vecchia(problem: Problem) -> Glance | None:
    """Glance at what Vecchia's factor would leave of a dense array; None for any other operator.

    A row of E holds the correlations that its neighbours fail to explain. So its squared norm is
    about twice the share by which several times as many neighbours cut the conditional variance.
    """
    if not (problem.definite and isinstance(matrix := problem.operator.stored(), np.ndarray)):
        return None
    order, roots = np.random.default_rng(0).permutation(problem.size), abs(matrix.diagonal()) ** 0.5
    pivots, gains = [], []
    for place in _spread(problem.size, _DENSE_ROWS):
        row, before = order[place], order[:place]
        strongest = np.argsort(-abs(matrix[row, before]) / roots[before])[: 4 * NEIGHBOURS]
        try:
            block = matrix[np.ix_(*[np.r_[before[strongest], row]] * 2)]
            squares = abs(np.linalg.cholesky(block.astype(problem.operator.dtype))[-1]) ** 2
        except np.linalg.LinAlgError:
            return None  # The factor itself will say whether the matrix is at fault.
        pivots.append(squares[-1])
        gains.append(np.log1p(squares[NEIGHBOURS:-1].sum() / squares[-1]))
    coupling = 2 * float(np.mean(gains))
    if coupling > 1:
        return None  # E is not small, as under a term of low rank, so only a pilot can tell.
    return Glance(float(np.log(pivots).mean()), coupling, coupling**2, LEAST_STEPS)


def _spread(size: int, count: int) -> Array:
    return ((np.arange(count) + 0.5) * size / count).astype(int)
