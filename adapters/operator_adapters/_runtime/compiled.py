"""Compiling kernels, and running them on threads.

Kernels are serial functions that release the GIL, and a plain thread pool runs them side by
side. Numba's own ``parallel=True`` is avoided on purpose: each of its threading layers aborts
either after a fork or when two threads call it at once.
"""

import gc
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from numba.core import event

from .disk_cache import cache_on_disk

#: Numba's options. Unused entry points are left out, as they take up to a third of compile time.
_SHARED: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_ALLOCATING = _SHARED | {"nogil": True}
_COMPILED = _ALLOCATING | {"_nrt": False}
_INLINED = _SHARED | {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}

#: Below about this many nanoseconds of work, waking a thread costs more than it saves.
_WORTH_A_THREAD = 150_000

_workers: ContextVar[int | None] = ContextVar("workers", default=None)
#: The native ids of the threads of `interruptibly` that finished last, and may still be exiting.
_ending: deque[int] = deque(maxlen=64)


def _kernel(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    kernel = numba.njit(**options)(function)
    cache_on_disk(kernel, (options, _INLINED))
    if hasattr(kernel, "compile"):  # With Numba's compiler switched off, it is a plain function.
        kernel.compile = partial(_without_collection, kernel.compile)
    return kernel


def _without_collection(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Pause the garbage collector, which would take an eighth of the time to compile."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return compile_for(signature)
    finally:
        if was_enabled:
            gc.enable()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel at its first call, cached on disk where any place is writable.

    It can neither allocate nor return an array, so its caller hands it any work space. It then
    needs no reference counts, which halves the time to compile it.
    """
    return _kernel(function, _COMPILED)


def allocating(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do the same for a kernel that makes arrays of its own."""
    return _kernel(function, _ALLOCATING)


class _Listener(event.Listener):
    """Tells `notify` when the outermost of some nested compilations starts and ends."""

    def __init__(self, notify: Callable[[bool], None]) -> None:
        self._notify, self._depth = notify, 0

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._notify(True)

    def on_end(self, _: Any) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._notify(False)


def watching_compilation(notify: Callable[[bool], None]) -> AbstractContextManager[Any]:
    """Call ``notify(True)`` when Numba starts to compile, and ``notify(False)`` when it ends."""
    return event.install_listener("numba:compile", _Listener(notify))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that kernels call in their hot loops, and that allocates nothing.

    It is inlined, and does without Numba's reference counts: two threads counting references to
    the same arrays on every call make a sparse product several times slower. It has no entry
    point for Python, so only compiled code may call it.
    """
    helper = numba.njit(**_INLINED)(function)
    if hasattr(helper, "compile"):
        helper.compile = partial(_without_literals, helper.compile)
    return helper


def _without_literals(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Compile one version for all constant arguments, which inlining folds in later anyway."""
    return compile_for(tuple(map(numba.types.unliteral, signature)))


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


class _Slice:
    """Work that is done once, by the first thread to call `run`. Later ones wait for it."""

    def __init__(self, work: Callable[[], None]) -> None:
        self._work: Callable[[], None] | None = work
        self._lock = threading.Lock()
        self._error: Exception | None = None

    def run(self) -> None:
        with self._lock:
            work, self._work = self._work, None
            if work is not None:
                try:
                    work()
                except Exception as error:
                    self._error = error
        if self._error is not None:
            raise self._error


def in_parallel(task: Callable[..., None], count: int, cost: float, *args: Any) -> None:
    """Call ``task(first, last, *args)`` on slices that together cover ``range(count)``.

    `cost` is roughly the nanoseconds of work in all. A task must give each item the same result
    however the items are sliced, so that no result depends on the number of threads.
    """
    threads = 1
    if cost > 2 * _WORTH_A_THREAD:
        threads = min(thread_count(), count, int(cost / _WORTH_A_THREAD))
    if threads <= 1:
        task(0, count, *args)
        return
    bounds = pairwise(count * thread // threads for thread in range(threads + 1))
    slices = [_Slice(partial(task, first, last, *args)) for first, last in bounds]
    # The pool refuses work once the main thread has ended, or if it cannot start a thread.
    with suppress(RuntimeError):
        for other in slices[1:]:
            _pool().submit(other.run)
    for each in slices:
        each.run()


def with_space(kernel: Callable[..., None], *shapes: tuple[int, ...]) -> Callable[..., None]:
    """Return `kernel` with its last arguments supplied at each call: zeros of these `shapes`."""
    return lambda *args: kernel(*args, *map(np.zeros, shapes))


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

    An interrupted call runs to its end in the background, and its result is discarded.
    """
    result: futures.Future[Any] = futures.Future()

    def work() -> None:
        try:
            result.set_result(function(*args))
        except BaseException as error:
            result.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    try:
        thread.start()
    except RuntimeError:  # no thread can be started
        work()
    try:
        return result.result()
    finally:
        if thread.native_id and result.done():
            _ending.append(thread.native_id)
