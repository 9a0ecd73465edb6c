"""Running work on threads.

Kernels are serial functions that release the GIL, and a plain thread pool runs them side by
side. Numba's own ``parallel=True`` is avoided on purpose: each of its threading layers aborts
either after a fork or when two threads call it at once.

All work that is shared among threads belongs to a `Team`, which gives three guarantees. The first
exception of any kind reaches the caller, so a result that was left unwritten is never read. The
other threads then stop before their next product. And none is at work when the caller goes on.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import Any, Self

#: Below about this many nanoseconds of work, waking a thread costs more than it saves.
_WORTH_A_THREAD = 150_000
#: Every wait wakes after this many seconds, because Windows does not deliver Ctrl-C during one.
_LONGEST_WAIT = 0.1

_workers: ContextVar[int | None] = ContextVar("workers", default=None)
#: The teams that the running code works for, from the outermost in.
_teams: ContextVar[tuple["Team", ...]] = ContextVar("teams", default=())
#: The native ids of the threads of `interruptibly` that finished last, and may still be exiting.
_ending: deque[int] = deque(maxlen=64)


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def use_workers(count: int | None) -> Iterator[None]:
    """Run the kernels that this thread starts on `count` threads (None: all usable cores)."""
    token = _workers.set(count)
    try:
        yield
    finally:
        _workers.reset(token)


def thread_count() -> int:
    """Return the number of threads that work started by this one may use."""
    return _workers.get() or usable_cores()


@cache
def _pool() -> futures.Executor:
    # Naming this class loads its module, which fails once the main thread has ended.
    return futures.ThreadPoolExecutor(usable_cores(), thread_name_prefix="operator-logdet")


def _await_ending_threads() -> None:
    """Wait, for at most a second, until the threads in `_ending` have exited on Linux.

    MKL takes a lock to clean up after a thread, later than `Thread.join` would return. A child
    that is forked just then would wait for that lock for ever.
    """
    deadline = time.monotonic() + 1
    for thread in _ending.copy():
        while os.path.exists(f"/proc/self/task/{thread}") and time.monotonic() < deadline:
            time.sleep(1e-4)


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(before=_await_ending_threads, after_in_child=_pool.cache_clear)


class _AbandonedError(Exception):
    """Unwinds a task whose result nobody is waiting for any more."""


def stop_if_abandoned() -> None:
    """Leave the running task, if another of its team has failed or its caller has moved on."""
    for team in _teams.get():
        if team.has_ended:
            raise _AbandonedError


class Team:
    """Tasks on several threads, none of which outlives the ``with`` block that holds the team."""

    def __init__(self) -> None:
        self.has_ended = False
        self._error: BaseException | None = None
        #: The number of tasks that are under way on other threads.
        self._busy = 0
        self._changed = threading.Condition()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.has_ended = True
        self.wait()
        # What the caller has met is usually a mere consequence of the first failure.
        first, self._error = self._error, None
        if first is not None and first is not error and kind is not KeyboardInterrupt:
            raise first

    def run(self, task: Callable[..., Any], *args: Any) -> Any:
        """Run a task on this thread. If it fails, the whole team ends."""
        token = _teams.set((*_teams.get(), self))
        try:
            stop_if_abandoned()
            return task(*args)
        except BaseException as error:
            with self._changed:
                if not self.has_ended:
                    self.has_ended, self._error = True, error
            raise
        finally:
            _teams.reset(token)

    def submit(self, pool: futures.Executor, task: Callable[..., Any], *args: Any) -> Any:
        """Return the future of a task on a `pool` of threads, under this thread's settings."""
        return pool.submit(copy_context().run, self._run_counted, task, *args)

    def _run_counted(self, task: Callable[..., Any], *args: Any) -> Any:
        with self._changed:
            self._busy += 1
        try:
            return self.run(task, *args)
        finally:
            with self._changed:
                self._busy -= 1
                self._changed.notify_all()

    def wait(self) -> None:
        """Wait for the tasks that other threads have begun."""
        with self._changed:
            while self._busy:
                self._changed.wait(_LONGEST_WAIT)


def result_of(future: futures.Future[Any]) -> Any:
    """Wait for a future in a way that Ctrl-C can end on every system, and return its result."""
    while not future.done():
        futures.wait([future], _LONGEST_WAIT)
    return future.result()


def in_parallel(task: Callable[..., None], count: int, cost: float, *args: Any) -> None:
    """Call ``task(first, last, *args)`` on slices that together cover ``range(count)``.

    `cost` is roughly the nanoseconds of work in all. A task must give each item the same result
    however the items are sliced, so that no result depends on the number of threads.
    """
    stop_if_abandoned()
    threads = 1
    if cost > 2 * _WORTH_A_THREAD:
        threads = min(thread_count(), count, int(cost / _WORTH_A_THREAD))
    if threads <= 1:
        task(0, count, *args)
        return
    waiting = deque(pairwise(count * thread // threads for thread in range(threads + 1)))

    def work_off() -> None:
        while True:
            try:
                first, last = waiting.popleft()
            except IndexError:
                return
            task(first, last, *args)

    with Team() as team:
        # The pool refuses work once the main thread has ended, or if it cannot start a thread.
        # This thread then does every slice itself.
        with suppress(RuntimeError):
            for _ in range(threads - 1):
                team.submit(_pool(), work_off)
        team.run(work_off)
        team.wait()


def each_in_parallel(work: Callable[[int], object], count: int, cost: float) -> None:
    """Call `work` on each of ``range(count)``, which takes about `cost` nanoseconds a call.

    The calls have the threads to themselves, so the kernels that they start take no more.
    """

    def task(first: int, last: int) -> None:
        with use_workers(1 if last - first < count else thread_count()):
            for index in range(first, last):
                work(index)

    in_parallel(task, count, count * cost)


def interruptibly(function: Callable[..., Any], *args: Any) -> Any:
    """Call foreign code that releases the GIL on another thread, so that Ctrl-C still works.

    An interrupted call runs to its end in the background, and its result is discarded. It must
    therefore make no product with the user's operator.
    """
    result: futures.Future[Any] = futures.Future()

    def work() -> None:
        try:
            result.set_result(function(*args))
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=(work,), daemon=True)
    try:
        thread.start()
    except RuntimeError:  # no thread can be started
        work()
    try:
        return result_of(result)
    finally:
        if thread.native_id and result.done():
            _ending.append(thread.native_id)
