"""A survey: a short Lanczos run, and what its Ritz values predict of the work ahead."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from operator_adapters import Array, Operator, require_finite

from .._core import Request
from .._krylov import Tridiagonals
from .design import DEEP
from .dispatch.executors import spread
from .probes import Draw, Probes
from .schemes import UNIFORM, new_key
from .statistics.tally import ENOUGH_PROBES

#: The depth that shows enough of the spectrum for a forecast.
SHORT_RUN_STEPS = 12
#: The probes needed when the tolerance equals one probe's standard deviation. This is about the
#: square of the interval's quantile.
_PROBES_PER_VARIANCE = 5


def short_run(operator: Operator, request: Request, steps: int = SHORT_RUN_STEPS) -> Tridiagonals:
    """Take a quick look at the spectrum with four probes."""
    count = min(4, Probes(operator).widest())
    request.budget.spend(count * steps * operator.products)
    with spread(operator, request.executor) as remote:
        return Probes(remote).run(Draw(DEEP, new_key(request.rng), 0, count, steps, UNIFORM))


def counted_product(operator: Operator, request: Request, block: Array) -> Array:
    """Multiply a `block` within the budget, and refuse a product that is not finite."""
    request.budget.spend(block.shape[1] * operator.products)
    product = operator.multiply(block)
    require_finite(product, "the operator's product with a finite vector")
    return product


@contextmanager
def counted_products(operator: Operator, request: Request) -> Iterator[Callable[[Array], Array]]:
    """Give `counted_product` as a function of the block, on the executor if that pays."""
    with spread(operator, request.executor) as remote:
        yield partial(counted_product, remote, request)


def remainders(
    block: Tridiagonals, centre: float | None = None, both_ends: bool = False
) -> tuple[Array, Array, Array]:
    """Describe what is left as the outlying eigenvalues are taken out, one Ritz value at a time.

    They are removed from the top, or with `both_ends` from both ends towards the median. Returns
    three arrays: the number removed, the condition number of the rest, and the variance of
    Hutchinson's estimator of its logarithm, about `centre` or else about its mean. The last entry
    of each is for removing nothing.
    """
    nodes, counts = block.spectrum()
    logs, counts = np.log(nodes[nodes > 0]), counts[nodes > 0]
    median = logs[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
    if both_ends:
        order = np.argsort(abs(logs - median))
        logs, counts = logs[order], counts[order]
    logs -= median if centre is None else centre
    left, squares = np.cumsum(counts), np.cumsum(counts * logs**2)
    if centre is None:
        squares -= np.cumsum(counts * logs) ** 2 / np.maximum(left, 1e-300)
    conditions = np.exp(np.maximum.accumulate(logs) - np.minimum.accumulate(logs))
    return left[-1] - left, conditions, 2 * np.maximum(squares, 0.0)


def probes_for(variance: Array, sampling_tolerance: float) -> Array:
    """Return the Rademacher probes that reach the tolerance, for each `variance` of one."""
    needed = _PROBES_PER_VARIANCE * variance / max(sampling_tolerance, 1e-100) ** 2
    return np.maximum(ENOUGH_PROBES, needed)
