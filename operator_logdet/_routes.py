"""From an adapted operator to an estimate, by the route that the method names."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Gram, Rescaled
from operator_adapters import _memory as memory
from operator_adapters._composite import scale
from operator_adapters._protocol import Operator

from ._checks import adapt, check_general, check_hermitian
from ._errors import OutOfMatvecsError, SingularError
from ._estimate import Bracket, Estimate
from ._exact import Exact, from_diagonal
from ._fill import is_structurally_singular
from ._iterative import is_outrun, iterate, logarithm, no_rival, start
from ._job import Job
from ._lowrank import scout
from ._methods import SLQ, Subspace
from ._parts import by_parts
from ._plan import Plan
from ._preconditioners import Preconditioner, from_user
from ._scaling import equilibrate
from ._subspace import subspace


def parse_preconditioner(given: Any, size: int, method: Any) -> Preconditioner | str | None:
    """Return the user's preconditioner, None, or "auto" if the method chooses its own."""
    if isinstance(given, str) and given == "auto":
        return "auto" if method in ("auto", "iterative") else None
    return None if given is None else from_user(given, size)


def unknown(job: Job) -> Estimate:
    """Return the last running estimate, if any, for a budget that ran out during set-up."""
    job.monitor.advice = "max_matvecs is too small to set the run up. Raise it."
    if job.monitor.history:
        last = copy.copy(job.monitor.history[-1])
        last.matvecs = job.budget.spent
        return last
    interval, spent = (-math.inf, math.inf), job.budget.spent
    return Estimate(math.nan, interval=interval, converged=False, matvecs=spent, method="none")


def determinant(A: Any, job: Job, method: Any, preconditioner: Any, absolute: bool) -> Estimate:
    """Return ``logdet(A)``, or ``log|det A|`` if `absolute`."""
    try:
        operator = adapt(A, job)
        chosen = parse_preconditioner(preconditioner, operator.shape[0], method)
        return _solve(operator, job, method, chosen, absolute)
    except OutOfMatvecsError:
        return unknown(job)
    except SingularError as error:
        if not absolute:
            raise
        return job.estimate(Bracket(-math.inf), True, f"singular: {error.args[0]}")


def verify_bounds(operator: Operator, job: Job) -> None:
    """Hold the user's bounds against Ritz values, for routes that will see none of their own."""
    steps = min(8 if operator.cost > 1e6 else 32, job.budget.left // (16 * operator.products))
    if (job.low or job.high) and steps:
        logarithm(operator, job).check_bounds(scout(operator, job, steps))


def _solve(
    operator: Operator, job: Job, method: Any, preconditioner: Any, absolute: bool
) -> Estimate:
    if operator.shape[0] == 0:
        return job.estimate(Bracket(0.0), True, "exact, an empty matrix")
    free = isinstance(method, str)  # whether the route is ours to choose
    if free and not isinstance(preconditioner, Preconditioner) and (parts := operator.parts()):
        solve = partial(_solve, preconditioner=preconditioner, absolute=absolute)
        result = by_parts(parts, operator.shape[0], job, method, solve, absolute)
        if result is not None:
            return result

    size = 1.0
    if absolute:
        job, size = check_general(operator, job)
        # No route may see such a matrix: products miss its null space, and it corrupts SuperLU.
        if sp.issparse(matrix := operator.stored()) and is_structurally_singular(matrix):
            raise SingularError("no choice of one entry from each row and column avoids a zero")
    else:
        job = check_hermitian(operator, job)
    exact = Exact(operator, job, definite=not absolute)
    if isinstance(method, Plan):
        job, method = _follow(method, exact, job, absolute)
    if (job.low or job.high) and (isinstance(method, str) or preconditioner):
        verify_bounds(*(_squared(operator, job, size) if absolute else (operator, job)))
    if free and operator.is_triangular():
        return from_diagonal(operator, job)

    rival = exact.is_cheaper_than if method == "auto" else no_rival
    if method != "exact" and not is_outrun(operator, rival):
        hermitian, inner = operator, job
        if absolute:
            if preconditioner == "auto" and (balanced := _balanced(operator, job)):
                (hermitian, inner), size = balanced, 1.0
            if isinstance(preconditioner, Preconditioner):
                size = 1.0  # it is the preconditioner that brings the scale to 1
            hermitian, inner = _squared(hermitian, inner, size)
        if isinstance(method, Subspace):
            if preconditioner:
                hermitian, inner = preconditioner.apply(hermitian, inner)
            return subspace(hermitian, inner, method)
        if isinstance(method, SLQ):
            return start(hermitian, inner, preconditioner, method).finish()
        if run := iterate(hermitian, inner, preconditioner, rival):
            return run.estimate
    return exact.estimate(job)


def _follow(plan: Plan, exact: Exact, job: Job, absolute: bool) -> tuple[Job, Any]:
    """Return the job and the method that carry out `plan`."""
    if plan.n != exact.size:
        raise ValueError(f"The plan is for n = {plan.n:,}, but the matrix has {exact.size:,} rows.")
    low, high = np.sqrt(plan.spectrum).tolist() if absolute else plan.spectrum
    job = replace(job, low=job.low or low, high=job.high or high)
    if plan.exact_is_cheaper and exact.is_cheaper_than(math.inf):
        words = f"in place of a plan of {plan.matvecs:,} matvecs"
        return replace(job, route=(*job.route, words)), "exact"
    if not plan.rank:
        return job, SLQ(probes=plan.probes, steps=plan.steps)
    fields = ("rank", "sketch", "probes", "steps", "subspace_steps")
    return job, Subspace(**{name: getattr(plan, name) for name in fields})


def _squared(operator: Operator, job: Job, size: float) -> tuple[Operator, Job]:
    """Turn ``log|det A|`` into ``logdet(A.H @ A) / 2``, where `size` is the scale of A."""
    if not 2.0**-20 < size < 2.0**20:  # its square might overflow, in single precision too
        operator = Rescaled(operator, size)
        job = job.transformed("", operator.offset, 1 / size, 1 / size)
    return Gram(operator), job.transformed("through A.H @ A", 0.0, job.low, job.high, factor=0.5)


def _balanced(operator: Operator, job: Job) -> tuple[Operator, Job] | None:
    """Equilibrate a stored matrix, whose bad scaling ``A.H @ A`` would square."""
    matrix = operator.stored()
    if matrix is None or not memory.fits(4 * 16 * matrix.size, share=0.5):
        return None
    rows, columns = equilibrate(matrix, sweeps=300)
    if rows.max() < 1.5 * rows.min() and columns.max() < 1.5 * columns.min():
        return None
    offset = -float(np.log(rows).sum() + np.log(columns).sum())
    low, high = rows.min() * columns.min(), rows.max() * columns.max()
    return scale(operator, rows, columns), job.transformed("equilibrated", offset, low, high)
