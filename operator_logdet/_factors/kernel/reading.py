"""Reading a stationary kernel from a few columns of a closure whose unknowns lie at known points.

The model is ``A[i, j] = d[i] * d[j] * k(|L @ (x[i] - x[j])|)`` off the diagonal, and anything on
it. Its logarithm is linear in ``log d`` and in a spline for ``log k``, and the metric L is found by
Gauss-Newton steps. What is read serves only for a preconditioner, so a wrong model costs only time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from operator_adapters import (
    Array,
    Operator,
    Table,
    TabulatedKernel,
    chain,
    diagonal_operator,
    thread_count,
    times,
    unit_columns,
)

#: The spline's degree and the step between its knots, which resolve a Gaussian to ten digits. A
#: faint penalty on its fourth differences carries it across distances that no column shows.
_DEGREE, _STEP, _PENALTY = 7, 0.15, 1e-8
#: The rings that give a column each, the rows that each adds, and the most steps on the metric.
_RINGS, _ROWS, _MOST_STEPS = 14, 48, 25
#: A step on the metric that gains nothing is shortened, down to this relative length.
_LEAST_STEP = 0.02
#: If one axis is this many times as wide as another, a second fit starts from equal widths.
_UNLIKE = 3.0
#: An entry is read if it is this many times the rounding of its column's greatest.
_ABOVE_ROUNDING = 100.0
#: A model must not miss the columns by the first share, nor random products by the second.
_POOR_FIT, _POOR_PRODUCT = 1e-4, 1e-3
#: A scaling is read from entries above this share of the peak, in at most so many more columns.
_FAINTEST, _MOST_COLUMNS = 1e-8, 100
#: The random products that show the diagonal, and the accuracy of the kernel's own for them.
_CHECKS, _ACCURACY = 4, 1e-6


class _Fit(NamedTuple):
    misfit: float
    metric: Array
    #: ``log k`` as a spline in ``log(distance + spacing)``, and the greatest distance seen.
    spline: Callable[[Array], Array]
    reach: float
    #: The Gauss-Newton step: a symmetric change in the logarithm of the metric.
    step: Array


def _fit(steps: Array, logs: Array, weights: Array, metric: Array, spacing: float) -> _Fit:
    """Regress the `logs` of some rows of the columns on the `steps` between their points."""
    from scipy.interpolate import BSpline  # It is slow to import, and loads optional solvers.

    steps, (_, count, dimensions) = steps @ metric, steps.shape
    distances = np.linalg.norm(steps, axis=2)
    reach = float(distances[weights > 0].max())
    places = np.log(distances.clip(max=reach) + spacing)
    pieces = int(np.log(2 * reach / spacing + 1) / _STEP) + 1
    knots = np.log(spacing) + _STEP * np.arange(-_DEGREE, pieces + _DEGREE + 1)
    basis = BSpline.design_matrix(places.ravel(), knots, _DEGREE, extrapolate=True).toarray()
    penalty = _PENALTY * np.diff(np.eye(terms := basis.shape[1]), 4, axis=0)
    shares = weights**2 / (weights**2).sum(axis=1, keepdims=True)

    def solve(extra: Array) -> tuple[Array, float]:
        scales = np.broadcast_to(np.eye(count)[:, 1:], (*logs.shape, count - 1))
        table = np.dstack([basis.reshape(*logs.shape, -1), scales, extra, logs])
        # Taking out each row's mean eliminates its own unknown scale.
        table -= np.einsum("ij,ijk->ik", shares, table)[:, None]
        table = (weights[..., None] * table)[weights > 0]
        table = np.r_[table, np.pad(penalty, [(0, 0), (0, table.shape[1] - terms)])]
        solution = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-13)[0]
        residual = table[:, :-1] @ solution - table[:, -1]
        return solution, float(np.linalg.norm(residual) / np.linalg.norm(weights))

    solution, misfit = solve(np.empty((*logs.shape, 0)))
    spline, step = BSpline(knots, solution[:terms], _DEGREE), np.zeros((dimensions, dimensions))
    # The spline takes up any common stretch, so the first axis keeps its length.
    i, j = (each[1:] for each in np.triu_indices(dimensions))
    slopes = spline(places, 1) / (distances + spacing) / np.where(distances > 0, distances, 1.0)
    step[i, j] = solve(slopes[..., None] * steps[..., i] * steps[..., j])[0][terms + count - 1 :]
    return _Fit(misfit, metric, spline, reach, (step + step.T) / 2)


def _sources(points: Array) -> tuple[Array, float]:
    """Return the closest pair of points with others ever farther away, and the usual spacing.

    Each has the nearest neighbour in its ring, so that the columns show short distances too.
    """
    gaps = KDTree(points).query(points, [2], eps=1.0, workers=thread_count())[0][:, 0]
    distances = np.linalg.norm(points - points[gaps.argmin()], axis=1)
    edges = np.unique(np.r_[1, 2, np.geomspace(3, len(points) - 1, _RINGS).astype(int)])
    rings = np.split(np.argsort(distances, kind="stable"), edges)
    spacing = np.quantile(gaps[gaps > 0], 0.25) if gaps.any() else distances[distances > 0].min()
    return np.array([ring[gaps[ring].argmin()] for ring in rings]), float(spacing)


def _radial_kernel(
    points: Array, sources: Array, columns: Array, spacing: float, floor: float
) -> tuple[Array, Table] | None:
    """Return the points in the kernel's own metric and its table, if one explains the `columns`."""
    sizes = abs(columns)
    sizes[sources, np.arange(len(sources))] = 0.0
    sizes /= sizes.max(axis=0).clip(1e-300)
    ranks = np.geomspace(1, len(points), _ROWS).astype(int) - 1
    rows = np.unique(np.argsort(-sizes, axis=0)[ranks])
    rows = rows[(sizes[rows] > floor).sum(axis=1) > 1]
    weights = np.sqrt(sizes[rows]) * (sizes[rows] > floor)
    steps = points[rows, None] - points[sources]
    if len(rows) < _ROWS or not steps[weights > 0].any():
        return None
    data = steps, np.log(sizes[rows].clip(floor)), weights
    best = _fit(*data, np.eye(points.shape[1]), spacing)
    radius = 0.5
    for _ in range(_MOST_STEPS):
        step = best.step / max(1.0, np.linalg.norm(best.step, 2) / radius)
        # The determinant is held, so that `spacing` keeps its meaning.
        step -= np.trace(step) / len(step) * np.eye(len(step))
        fit = _fit(*data, best.metric @ scipy.linalg.expm(step), spacing)
        if fit.misfit < 0.99 * best.misfit:
            best = fit
        elif (radius := np.linalg.norm(step, 2) / 3) < _LEAST_STEP:
            break
    if not best.misfit < _POOR_FIT:
        return None

    def logarithm(distances: Array) -> Array:
        inside, beyond = (
            best.spline(np.log(distances.clip(max=each * best.reach) + spacing)) for each in (1, 2)
        )
        return np.minimum(inside, beyond) - best.spline(np.log(2 * spacing))

    # The kernels' factors and products take a distance of one for a length scale.
    distances = np.geomspace(spacing, best.reach, 100)
    length = distances[abs(logarithm(distances) + 1).argmin()]
    span = (1e-6 * spacing / length) ** 2, (2 * best.reach / length) ** 2
    table = Table.of(lambda squares: np.exp(logarithm(length * np.sqrt(squares))), *span)
    return (points - points[0]) @ best.metric / length, table


def _scaling(
    multiply: Callable[[Array], Array],
    kernel: Operator,
    sources: Array,
    columns: Array,
    floor: float,
) -> Array | None:
    """Return d, reading further columns until every row has an entry above the `floor`."""
    size, rows = len(columns), np.asarray(kernel.evaluate_rows(sources))
    ratios = columns[sources[[1, 2, 2]], [0, 0, 1]] / rows[[0, 0, 1], sources[[1, 2, 2]]]
    if not 0 < (square := ratios[0] * ratios[1] / ratios[2]) < np.inf:
        return None
    scales, misses = np.full(size, square**0.5), abs(columns.T - square * rows)
    misses[np.arange(len(sources)), sources] = 0.0
    if misses.max() < _POOR_FIT * square:
        return scales
    source, column, strongest = sources[0], columns[:, 0], np.zeros(size)
    for _ in range(_MOST_COLUMNS):
        row, strongest[source] = np.asarray(kernel.evaluate_rows(np.array([source])))[0], np.inf
        is_nearer = row > strongest
        scales[is_nearer] = column[is_nearer] / (row[is_nearer] * scales[source])
        strongest[is_nearer] = row[is_nearer]
        if strongest.min() > floor:
            return scales if np.isfinite(scales).all() and scales.all() else None
        # The next column is at the edge of what is covered, where its own scale is still known.
        source = np.where(strongest > floor, -1.0, strongest).argmax()
        if not strongest[source] > floor / _ABOVE_ROUNDING:
            return None
        column = multiply(unit_columns(size, np.array([source]), columns.dtype))[:, 0]
    return None


@np.errstate(all="ignore")
def read_kernel(
    multiply: Callable[[Array], Array], points: Array, precision: float, rng: np.random.Generator
) -> Operator | None:
    """Return the real operator that `multiply` stands for as a scaled kernel, if it is one."""
    points, floor = points[:, np.ptp(points, axis=0) > 0], _ABOVE_ROUNDING * precision
    if not points.shape[1]:
        return None
    size, widths = len(points), points.std(axis=0)
    # Axes of very different widths are likely to be in different units, such as space and time.
    for units in [1.0, widths][: 1 + (widths.max() > _UNLIKE * widths.min())]:
        sources, spacing = _sources(points / units)
        columns = multiply(unit_columns(size, sources))
        if radial := _radial_kernel(points / units, sources, columns, spacing, floor):
            break
    else:
        return None
    kernel, faintest = TabulatedKernel(*radial), max(_ABOVE_ROUNDING * floor, _FAINTEST)
    if (scales := _scaling(multiply, kernel, sources, columns, faintest)) is None:
        return None
    signs = rng.choice([-1.0, 1.0], (size, _CHECKS))
    images = multiply(signs / scales[:, None]) / scales[:, None]
    noises = signs * (images - (kernel.approximated(_ACCURACY) or kernel).multiply(signs))
    kernel, scaling = TabulatedKernel(*radial, noises.mean(axis=1)), diagonal_operator(scales)
    misfit = np.sqrt(np.mean(noises.var(axis=1) / kernel.diagonal() ** 2))
    if not misfit < _POOR_PRODUCT:
        return None
    return chain(scaling, kernel, scaling) if np.ptp(scales) else times(scales[0] ** 2, kernel)
