"""Running blocks of probes here, on a `concurrent.futures.Executor`, or on a Dask cluster."""

import concurrent.futures
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar, cast

import scipy.sparse as sp

from operator_adapters import Array, Team, on_worker, result_of, split_columns

from ..._krylov import Tridiagonals
from ..probes import Probes
from ..schemes import Scheme

#: A batch is cut into at least this many tasks, unless its blocks would be too narrow to multiply
#: efficiently.
_LEAST_TASKS = 8
#: The tasks in flight at once. It bounds what a scheduler holds, not the size of a batch.
_WINDOW = 4096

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
        shares_memory = self.executor is None or isinstance(
            executor, concurrent.futures.ThreadPoolExecutor
        )
        self._payload = b"" if shares_memory else _pickled(probes)
        self._token = f"operator-logdet-{uuid.uuid4().hex}"
        self._registered = False

    def close(self) -> None:
        """Free the copies of the operator."""
        executor, self.executor, self._payload = self.executor, None, b""
        if self._registered:
            self._registered = False
            executor.unregister_worker_plugin(self._token)

    def spans(self, count: int, narrowest: int | None = None) -> list[tuple[int, int]]:
        """Cut `count` probes into tasks. Return the first probe of each, and how many it has."""
        return list(chain(*self._spans_by_block(count, narrowest)))

    def _spans_by_block(
        self, count: int, narrowest: int | None = None
    ) -> list[list[tuple[int, int]]]:
        width, narrowest = self.widest, narrowest or self.probes.operator.narrowest
        if self.executor is not None:
            width = min(width, max(count // _LEAST_TASKS, narrowest))
        return [
            [
                (block.start + piece.start, piece.stop - piece.start)
                for piece in split_columns(block.stop - block.start, width)
            ]
            for block in split_columns(count, self.widest)
        ]

    def blocks(
        self, key: int, first: int, count: int, steps: int, scheme: Scheme
    ) -> Generator[Tridiagonals, None, None]:
        """Yield the blocks that cover `count` probes from `first` on, in order."""
        tasks = [(key, first + start, width, steps, scheme) for start, width in self.spans(count)]
        with closing(self.results(Probes.run, tasks)) as results:
            for spans in self._spans_by_block(count):
                yield Tridiagonals.joined(list(islice(results, len(spans))))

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
        futures: deque[Any] = deque()
        with Team() as team:
            submit = partial(self._submit, team, method)
            try:
                for _ in tasks:
                    futures.extend(map(submit, islice(waiting, _WINDOW - len(futures))))
                    is_standard = isinstance(futures[0], concurrent.futures.Future)
                    yield result_of(futures[0]) if is_standard else futures[0].result()
                    futures.popleft()
            finally:
                for future in futures:
                    if not future.done():
                        future.cancel()
