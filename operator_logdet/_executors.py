"""Running blocks of probes here, on a `concurrent.futures.Executor`, or on a Dask cluster."""

import pickle
import uuid
from collections import deque
from collections.abc import Generator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import Any

from operator_adapters._blocks import split_columns

from ._probes import Probes
from ._tridiagonals import Tridiagonals

#: A batch is cut into at least this many tasks, as far as the operator bears narrow blocks.
_LEAST_TASKS = 8
#: The tasks in flight at once. It bounds what a scheduler holds, not the size of a batch.
_WINDOW = 4096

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


def _pickled(probes: Probes, **options: Any) -> bytes:
    try:
        from cloudpickle import dumps  # takes lambdas and closures too
    except ImportError:
        dumps = pickle.dumps
    try:
        return bytes(dumps(probes, protocol=5, **options))
    except Exception as error:
        raise TypeError(
            f"The operator cannot be pickled, so it cannot be sent to the executor ({error}). "
            "Build it from picklable parts, install cloudpickle if it holds a lambda or a "
            "closure, or leave executor out."
        ) from error


def _run(source: Probes | tuple[str, bytes], *task: int) -> Tridiagonals:
    if isinstance(source, tuple):
        token, payload = source
        source = _unpickled.get(token) or pickle.loads(payload)
        _unpickled.clear()
        _unpickled[token] = source
    return source.run(*task)


class Dispatcher:
    """Turns ranges of probe numbers into tridiagonal matrices, the same on any executor."""

    def __init__(self, probes: Probes, executor: Any) -> None:
        self.probes, self.widest = probes, probes.widest()
        # The products of a distributed operator use the cluster already.
        self.executor = None if probes.operator.distributed else executor
        self._source: Any = None
        if self.executor is None or isinstance(executor, ThreadPoolExecutor):
            self._source = probes
        elif is_dask(executor):
            _pickled(probes, buffer_callback=lambda buffer: None)  # a check that copies no array
        else:
            self._source = uuid.uuid4().hex, _pickled(probes)

    def blocks(
        self, key: int, first: int, count: int, steps: int
    ) -> Generator[Tridiagonals, None, None]:
        """Yield the blocks that cover `count` probes from `first` on, in order."""
        blocks = list(split_columns(count, self.widest))
        width = self.widest
        if self.executor is not None:
            width = min(width, max(count // _LEAST_TASKS, self.probes.operator.narrowest))
        pieces = [list(split_columns(block.stop - block.start, width)) for block in blocks]
        tasks = [
            (key, first + block.start + piece.start, piece.stop - piece.start, steps)
            for block, parts in zip(blocks, pieces, strict=True)
            for piece in parts
        ]
        with closing(self._results(deque(tasks))) as results:
            for parts in pieces:
                yield Tridiagonals.joined(list(islice(results, len(parts))))

    def _submit(self, task: tuple[int, ...]) -> Any:
        if not is_dask(self.executor):
            return self.executor.submit(_run, self._source, *task)
        if self._source is None:
            self._source = self.executor.scatter(self.probes, broadcast=True, hash=False)
        return self.executor.submit(_run, self._source, *task, pure=False)

    def _results(self, tasks: deque[Any]) -> Generator[Tridiagonals, None, None]:
        if self.executor is None:
            yield from (self.probes.run(*task) for task in tasks)
            return
        futures: deque[Any] = deque()
        resent = False
        try:
            while tasks:
                futures.extend(map(self._submit, islice(tasks, len(futures), _WINDOW)))
                try:
                    result = futures[0].result()
                except CancelledError:
                    # Dask reruns the tasks of a dead worker, but not if the operator died with it.
                    if resent or not is_dask(self.executor):
                        raise
                    self._source, resent = None, True
                    futures.clear()
                    continue
                tasks.popleft()
                futures.popleft()
                resent = False
                yield result
        finally:
            for future in futures:
                future.cancel()
