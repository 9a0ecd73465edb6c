"""Running blocks of probes here, on a `concurrent.futures.Executor`, or on a Dask cluster.

A pilot or a preconditioner needs each block of products before it can form the next, so its work
cannot be cut into whole probes, and the vectors must travel both ways. A clock decides whether that
pays. It decides only where a product is computed, and so it changes no result.
"""

import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, Derived, Operator, Team, on_worker, result_of, split_columns

from ..probes import Batch, Draw, Probes, gathered

#: A batch is cut into at least this many tasks, unless its blocks would be too narrow to multiply
#: efficiently.
_LEAST_TASKS = 8
#: The tasks in flight at once. It bounds what a scheduler holds, not the size of a batch.
_WINDOW = 4096
#: The seconds for a task's round trip through a scheduler, and for each byte of its column.
_LATENCY, _SECONDS_A_BYTE = 0.01, 1e-8
#: A product is sent if it takes this many times as long as its trip.
_WORTH_THE_TRIP = 2.0

_Result = TypeVar("_Result")

#: The last `Probes` that this process unpickled for a plain executor, by its token.
_unpickled: dict[str, Probes] = {}


def is_dask(executor: Any) -> bool:
    """Say whether `executor` is a Dask client, without importing Dask."""
    return hasattr(executor, "scatter") and hasattr(executor, "scheduler_info")


def require_executor(executor: Any) -> None:
    """Raise TypeError unless `executor` is None or can take work."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask Client, "
            f'not {executor!r}. For Dask, install the extra: pip install ".[dask]".'
        )


def _pickled(probes: Probes) -> bytes:
    try:
        from cloudpickle import dumps  # takes lambdas and closures too
    except ImportError:
        dumps = pickle.dumps
    try:
        return bytes(dumps(probes, protocol=5))
    except Exception as error:
        raise TypeError(
            f"The operator cannot be pickled, so it cannot be sent to the executor ({error}). "
            "Build it from picklable parts, install cloudpickle if it holds a lambda or a "
            "closure, or leave executor out."
        ) from error


def _run_pickled(token: str, payload: bytes, method: Callable[..., _Result], *task: Any) -> _Result:
    probes = _unpickled.get(token) or pickle.loads(payload)
    _unpickled.clear()
    _unpickled[token] = probes
    return cast(_Result, on_worker(method, probes, *task))


def _product(probes: Probes, block: Any, adjoint: bool) -> Array:
    dense = block.toarray(order="C") if sp.issparse(block) else block
    return probes.operator.multiply(dense, adjoint)


class Dispatcher:
    """Turns ranges of probe numbers into tridiagonal matrices, the same on any executor."""

    def __init__(self, probes: Probes, executor: Any) -> None:
        self.probes, self.widest = probes, probes.widest()
        # The products of a distributed operator use the cluster already.
        self.executor: Any = None if probes.operator.distributed else executor
        # Naming the thread pool imports it, which fails once the main thread has ended.
        shares_memory = self.executor is None or isinstance(executor, futures.ThreadPoolExecutor)
        self._payload = b"" if shares_memory else _pickled(probes)
        self._token = f"operator-logdet-{uuid.uuid4().hex}"
        self._registered = False

    def close(self) -> None:
        """Free the copies of the operator."""
        executor, self.executor, self._payload = self.executor, None, b""
        if self._registered:
            self._registered = False
            executor.unregister_worker_plugin(self._token)

    def width(self, count: int, narrowest: int | None = None) -> int:
        """Return the most columns for one task, if there are `count` in all."""
        if self.executor is None:
            return self.widest
        narrowest = narrowest or self.probes.operator.narrowest
        return min(self.widest, max(count // _LEAST_TASKS, narrowest))

    def batches(self, draw: Draw) -> Generator[Batch, None, None]:
        """Yield the probes of `draw` in order, in the same batches whatever the tasks were."""
        tasks = [(part,) for part in draw.split(self.width(draw.probes))]
        with closing(self.results(Probes.run, tasks)) as blocks:
            yield from gathered(draw.split(self.widest), blocks)

    def products(self, blocks: Sequence[Any], adjoint: bool) -> Generator[Array, None, None]:
        """Yield the operator's product with each block. A sparse block travels as it is."""
        return self.results(_product, [(block, adjoint) for block in blocks])

    def _submit(self, team: Team, method: Callable[..., Any], task: tuple[Any, ...]) -> Any:
        if not self._payload:
            return team.submit(self.executor, method, self.probes, *task)
        if not is_dask(self.executor):
            return self.executor.submit(_run_pickled, self._token, self._payload, method, *task)
        from .dask_plugin import ProbesPlugin, run_probes

        if not self._registered:
            self._registered = True
            plugin = ProbesPlugin(self._token, self._payload)
            self.executor.register_plugin(plugin, name=self._token)
        return self.executor.submit(run_probes, self._token, method, *task, pure=False)

    def results(
        self, method: Callable[..., _Result], tasks: Sequence[tuple[Any, ...]]
    ) -> Generator[_Result, None, None]:
        """Yield ``method(probes, *task)`` for each task, in order."""
        if self.executor is None:
            yield from (method(self.probes, *task) for task in tasks)
            return
        waiting = iter(tasks)
        pending: deque[Any] = deque()
        with Team() as team:
            submit = partial(self._submit, team, method)
            try:
                for _ in tasks:
                    pending.extend(map(submit, islice(waiting, _WINDOW - len(pending))))
                    is_standard = isinstance(pending[0], futures.Future)
                    yield result_of(pending[0]) if is_standard else pending[0].result()
                    pending.popleft()
            finally:
                for future in pending:
                    if not future.done():
                        future.cancel()


class Remote(Derived):
    """The operator of `dispatcher`, with the columns of each block spread over its executor."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__(dispatcher.probes.operator)
        # Probes that advanced one at a time would leave all workers but one idle.
        self._dispatcher, self.narrowest = dispatcher, max(2, self.narrowest)

    def _apply(self, block: Array, adjoint: bool) -> Array:
        count = block.shape[1]
        spans = list(split_columns(count, self._dispatcher.width(count, narrowest=1)))
        if len(spans) == 1:
            return self.inner.multiply(block, adjoint)
        parts = [block[:, span].copy() for span in spans]
        return np.hstack(list(self._dispatcher.products(parts, adjoint)))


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
