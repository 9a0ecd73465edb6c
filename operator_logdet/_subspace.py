"""The estimator of Han, Li, Huang and Zhu: Lanczos quadrature with a subspace taken out.

With ``F = log(A / lambda_min)``, Q the leading left singular vectors of ``F @ S`` for a Gaussian
sketch S, and ``P = I - Q @ Q.H``::

    logdet(A) = n log(lambda_min) + tr(Q.H F Q) + tr(P F P)

The identity holds for any orthonormal Q and any positive ``lambda_min``. A poor choice of either
leaves more to the probes of the last term, and so costs variance, but it never adds bias.
"""

import math
from dataclasses import replace

import numpy as np

from operator_adapters import _memory as memory
from operator_adapters._blocks import Array, split_columns
from operator_adapters._protocol import Operator

from . import _polynomials as polynomials
from ._errors import OutOfMatvecsError
from ._estimate import Bracket, Estimate
from ._integrands import Quadrature
from ._iterative import logarithm
from ._job import Job
from ._lanczos import Abreast, Lanczos
from ._logarithm import Logarithm
from ._lowrank import remainders
from ._methods import SLQ, Subspace
from ._probes import Probes, new_key
from ._sampling import Run
from ._stopping import cancelled_mass, next_depth
from ._tridiagonals import Tridiagonals

#: The most steps for the look at the spectrum, and for the sketch when no depth is set.
_LOOK_STEPS = 64


def _deepen(
    lanczos: Lanczos | Abreast,
    log: Logarithm,
    job: Job,
    limit: int,
    goal: float | None,
    relative: float = 0.0,
) -> tuple[Tridiagonals, Quadrature]:
    """Step to `limit`, or until the brackets sum to `goal` plus `relative` times the values."""
    while True:
        depth = limit if goal is None else min(limit, next_depth(lanczos.steps, 0.0))
        job.budget.spend((depth - lanczos.steps) * lanczos.width * lanczos.operator.products)
        block = lanczos.advance(depth)
        rule = log.integrate(block)
        spread = abs(rule.column[1:]).sum(axis=0) @ block.weights if rule.column is not None else 0
        enough = max((goal or 0.0) + relative * spread, rule.rounding.sum())
        if depth == limit or not rule.resolved or rule.below.sum() <= enough:
            return block, rule


def _look(operator: Operator, job: Job) -> tuple[Tridiagonals, float]:
    """Run four probes until the logarithm is resolved; return them and their estimate."""
    probes = Probes(operator)
    count = min(4, probes.widest())
    limit = min(_LOOK_STEPS, job.budget.left // (4 * count * operator.products))
    if limit < 1:
        raise OutOfMatvecsError
    lanczos = probes.start(new_key(job.rng), 0, count, uniform=True)
    block, rule = _deepen(lanczos, logarithm(operator, job), job, limit, 0.0, relative=1e-3)
    return block, float((rule.values / block.weights).mean() * probes.size)


def _choose_rank(seen: Tridiagonals, centre: float, target: float, size: int) -> int:
    """Minimize the Lanczos runs: two for each of 3k sketch columns, k more, and the probes."""
    removed, _, variances = remainders(seen, centre)
    ranks = np.ceil(1.5 * removed) + 4
    costs = 7 * ranks + 10 * variances / max(target, 1e-150) ** 2
    most = min(max(size // 4, 4), 512, memory.available() / (200 * size))
    return int(max(1, min(most, ranks[np.where(ranks <= most, costs, np.inf).argmin()])))


def _sketch(operator: Operator, job: Job, centre: float, columns: int, steps: int) -> Array:
    """Return ``(log(A) - centre) @ S``, in two passes so that no Lanczos basis is stored."""
    size, log = operator.shape[0], logarithm(operator, job)
    image = np.zeros((size, columns), operator.dtype, order="F")
    job.budget.spend(columns * (2 * steps - 1) * operator.products)
    for part in split_columns(columns, Probes(operator).widest()):
        start = job.rng.standard_normal((size, part.stop - part.start)).astype(operator.dtype)
        block = Lanczos(operator, start.copy()).advance(steps)
        coefficients = np.array(log.integrate(block).column)
        coefficients[0] -= centre
        again, total = Lanczos(operator, start), np.zeros_like(start)
        for step, row in enumerate(coefficients * np.sqrt(block.weights)):
            if step:
                again.step()
            total += row * again.vectors()
        image[:, part] = total
    return image


def _trace_inside(
    operator: Operator, job: Job, basis: Array, steps: int | None, goal: float
) -> tuple[Bracket, bool]:
    """Return ``tr(Q.H log(A) Q)`` by quadrature, and whether precision allowed a bracket."""
    log, rank = logarithm(operator, job), basis.shape[1]
    limit = steps or min(log.max_steps, job.budget.left // (2 * max(rank, 1) * operator.products))
    total, resolved = Bracket(0.0), True
    for part in split_columns(rank, Probes(operator).widest()):
        lanczos = Lanczos(operator, np.array(basis[:, part], order="C"))
        share = None if steps else goal * lanczos.width / rank
        rule = _deepen(lanczos, log, job, limit, share)[1]
        rounding = float(rule.rounding.sum())
        total = total.plus(Bracket(rule.values.sum(), rule.below.sum() + rounding, rounding))
        resolved &= rule.resolved
    return total, resolved


def subspace(operator: Operator, job: Job, method: Subspace) -> Estimate:
    """Estimate ``logdet(operator)`` by the paper's Algorithms 1 and 2."""
    size, budget = operator.shape[0], job.budget
    rank = method.rank or (method.sketch and max(1, method.sketch // 3))
    depth = max(method.steps or 0, method.subspace_steps or 0)
    lambda_min, goal = job.low, math.inf
    if not (lambda_min and rank and method.subspace_steps):
        seen, value = _look(operator, job)
        lambda_min = lambda_min or max(seen.extremes[0], job.precision * seen.extremes[1])
        target = job.target(value, cancelled_mass(logarithm(operator, job), seen, job))
        rank = rank or _choose_rank(seen, math.log(lambda_min), target, size)
        depth = depth or seen.steps
        # Keep the first part's bracket well inside both the tolerance and the sampling error.
        goal = min(target / 8, math.sqrt(remainders(seen)[2][-1]) / 20)
    centre, rank = math.log(lambda_min), min(rank, size)
    sketch = method.sketch or 3 * rank

    price = operator.products * (sketch * (2 * depth - 1) + rank * (method.subspace_steps or depth))
    probing = operator.products * (method.probes or 0) * (method.steps or 0)
    if method.rank or method.sketch:
        budget.allow(2 * price + probing)
    affordable = budget.left - probing if 0 < probing <= budget.left - price else budget.left // 2
    if shrunk := price > affordable:
        rank, sketch = rank * affordable // price, sketch * affordable // price
    memory.require(
        4 * size * sketch * operator.dtype.itemsize,
        f"A sketch of {sketch:,} columns",
        'Lower `sketch` and `rank`, or use method="auto".',
    )
    basis = np.empty((size, 0), operator.dtype)
    if rank:
        image = _sketch(operator, job, centre, sketch, depth)
        basis = np.linalg.svd(image, full_matrices=False)[0][:, :rank].copy()
        del image
    inside, resolved = _trace_inside(operator, job, basis, method.subspace_steps, goal)

    job = replace(job, route=(*job.route, f"rank-{rank} subspace from a sketch of {sketch}"))
    control = polynomials.constant(centre, inside.plus(Bracket(centre * (size - rank))))
    fixed = SLQ(probes=method.probes, steps=method.steps)
    probes, log = Probes(operator, deflation=basis), logarithm(operator, job)
    # With no subspace left the run is plain SLQ, whose own constant bounds the variance better.
    estimate = Run(probes, [log], job, fixed, control=control if rank else None).finish()
    if shrunk and (method.rank or method.sketch):
        job.monitor.advice = "max_matvecs cannot pay for the subspace asked for. Raise it."
    elif job.monitor.advice and resolved and job.factor * inside.error > estimate.error / 2 > 0:
        job.monitor.advice = (
            "The quadrature inside the subspace is not deep enough. Raise `subspace_steps` or "
            "max_matvecs, or pass a preconditioner."
        )
    return estimate
