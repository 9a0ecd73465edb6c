"""Sending single products to an executor, for work that cannot be cut into whole probes.

A pilot or a preconditioner needs each block of products before it can form the next, so the vectors
must travel both ways. A clock decides whether that pays. It decides only where a product is
computed, and so it changes no result.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from operator_adapters import Array, Derived, Operator

from ..probes import Probes
from .executors import Dispatcher

#: The seconds for a task's round trip through a scheduler, and for each byte of its column.
_LATENCY, _SECONDS_A_BYTE = 0.01, 1e-8
#: A product is sent if it takes this many times as long as its trip.
_WORTH_THE_TRIP = 2.0


class Remote(Derived):
    """The operator of `dispatcher`, with the columns of each block spread over its executor."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__(dispatcher.probes.operator)
        # Probes that advanced one at a time would leave all workers but one idle.
        self._dispatcher, self.narrowest = dispatcher, max(2, self.narrowest)

    def _spread(self, block: Array, adjoint: bool) -> Array:
        spans = self._dispatcher.spans(block.shape[1], narrowest=1)
        if len(spans) == 1:
            return self.inner.multiply(block, adjoint)
        parts = [block[:, first : first + count].copy() for first, count in spans]
        return np.hstack(list(self._dispatcher.products(parts, adjoint)))

    def apply(self, block: Array) -> Array:
        return self._spread(block, adjoint=False)

    def apply_adjoint(self, block: Array) -> Array:
        return self._spread(block, adjoint=True)


def is_worth_sending(operator: Operator, executor: Any) -> bool:
    """Say whether the user's products have proved slow enough to pay for the trip."""
    trip = _LATENCY + _SECONDS_A_BYTE * operator.shape[0] * operator.dtype.itemsize
    is_slow = operator.measured_seconds() > _WORTH_THE_TRIP * trip
    return executor is not None and is_slow and not operator.distributed


@contextmanager
def spread(operator: Operator, executor: Any) -> Iterator[Operator]:
    """Give `operator` with its products on the `executor` if that pays, or else as it is."""
    if not is_worth_sending(operator, executor):
        yield operator
        return
    with closing(Dispatcher(Probes(operator), executor)) as dispatcher:
        yield Remote(dispatcher)
