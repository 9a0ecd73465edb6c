"""Making a sampled gradient the slope of the sampled value.

The two are estimates of the same slope with different errors, and near the optimum a line search
stalls on the difference. So the value is sampled again, a tiny step along the derivative, with
the choices that an update would make. The interval stays that of the gradient, which is the one
that can be vouched for.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse as sp

from operator_adapters import Multiple, Operator, Sum, as_operator

from .._core import Estimate, Monitor, NotPositiveDefiniteError, OutOfMatvecsError, TooCoarseError
from .._problem import Problem
from .._sampling import Recipe, Run
from .route import KeptRoute, factors_for, start_replay

#: Each costs a run, so for more derivatives than this a few wasted evaluations are cheaper.
MOST_ALIGNED = 4
#: The typical relative change of an eigenvalue in a step to both sides, and in one to one side.
_CENTRAL_STEP, _FORWARD_STEP = 2e-5, 3e-7
#: With this few parameters an optimizer lands so near the optimum that only the first will do.
_FEW = 2
#: A difference further from the gradient than this many errors is spoilt by rounding.
_PLAUSIBLE = 2.0


def _stepped(problem: Problem, index: int, step: float) -> Operator:
    """Return ``A + step * dA``, with its entries if A has them."""
    matrix, derivative = problem.operator.stored(), problem.derivatives[index]
    matrix = problem.entries if matrix is None else matrix
    if sp.issparse(matrix) and (assembly := derivative.assembly()):
        return as_operator(matrix + step * assembly.build())
    if isinstance(matrix, np.ndarray) and derivative.stored() is not None:
        return as_operator(matrix + step * derivative.stored())
    return Sum(problem.operator, Multiple(problem.sampled_derivatives[index], step))


def _value(route: KeptRoute, problem: Problem, recipe: Recipe, operator: Operator) -> float:
    """Return what an update would give for a nearby `operator`; NaN if it would plan anew."""
    if recipe.design.exact_degree and operator.stored() is None:
        return math.nan  # the value's exact traces need entries
    request = replace(problem.request, monitor=Monitor())
    stepped = replace(problem, operator=operator, request=request, derivatives=(), entries=None)
    for factor in islice(factors_for(route, stepped), 1):
        if (run := start_replay(stepped, route.fixed, factor, recipe).finish()).is_complete:
            return run.estimate
    return math.nan


def aligned(route: KeptRoute, problem: Problem, index: int, slope: Estimate) -> Estimate:
    """Return `slope` with the value's own slope in its place, if that can be had."""
    size, run = problem.size, route.outcome
    assert isinstance(run, Run)
    rate = max(abs(slope) / size, slope.error / size**0.5)
    is_wider = problem.derivatives[index].dtype.kind == "c" != problem.operator.dtype.kind
    if is_wider or not 0 < rate < np.inf or not slope.error:
        return slope
    is_central = len(problem.derivatives) <= _FEW
    step = (_CENTRAL_STEP if is_central else _FORWARD_STEP) / rate
    value_at = partial(_value, route, problem, run.recipe()._replace(classes=None))
    with suppress(NotPositiveDefiniteError, OutOfMatvecsError, TooCoarseError):
        up = value_at(_stepped(problem, index, step))
        down = value_at(_stepped(problem, index, -step)) if is_central else run.estimate
        value, (low, high) = (up - down) / (step * (1 + is_central)), slope.interval
        if abs(value - slope) <= _PLAUSIBLE * slope.error:
            return Estimate(
                value,
                interval=(min(low, value), max(high, value)),
                converged=slope.converged,
                matvecs=slope.matvecs,
                method=slope.method,
            )
    return slope
