"""The one ledger of memory: what a call may still take, of its own limit and of the machine's.

Whatever allocates much asks first, and then does its work in pieces, takes another route, or
refuses. What a call already holds is read from the growth of the process's resident memory, so
every piece counts against the next, those that a foreign solver has allocated too.
"""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import psutil

from . import cgroups

#: Requests below this many bytes are granted without asking the machine, which is slow.
_SMALL = 1 << 25
#: No request may take more than this share of what the machine has left.
_MOST_OF_THE_MACHINE = 0.9
#: A process grows by about this many bytes for reasons that are not a call's arrays, such as the
#: stacks of threads and the buffers of BLAS.
_RUNTIME = 1 << 25
#: This share of the limit is always left for work space. A call that has filled its ledger with a
#: factor must be able to use it, and freed memory that the allocator keeps still looks used.
_WORK_SPACE = 1 / 4


def _resident() -> int:
    return int(psutil.Process().memory_info().rss)


@dataclass
class _Ledger:
    #: The user's `max_memory`.
    limit: float
    #: The resident memory of the process at which that is used up.
    ceiling: float


_ledger: ContextVar[_Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def limited_to(limit: float | None) -> Iterator[None]:
    """Hold the enclosed work to `limit` bytes more than are in use, and to any outer limit."""
    ledger = _ledger.get()
    if limit is not None and (ledger is None or limit < ledger.limit):
        ceiling = min(_resident() + _RUNTIME + limit, ledger.ceiling if ledger else math.inf)
        ledger = _Ledger(limit, ceiling)
    token = _ledger.set(ledger)
    try:
        yield
    finally:
        _ledger.reset(token)


def off_the_ledger(load: Callable[..., Any], *args: Any) -> Any:
    """Call a function that compiles or loads code, whose memory belongs to no one call."""
    if (ledger := _ledger.get()) is None:
        return load(*args)
    room = ledger.ceiling - _resident()
    try:
        return load(*args)
    finally:
        ledger.ceiling = _resident() + room


def _left_to_the_process() -> float:
    """Return the bytes left under the machine's, the control groups' and the process's limits."""
    left = [psutil.virtual_memory().available, *cgroups.memory_left()]
    if sys.platform != "win32":
        import resource

        for kind, field in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left.append(limit - getattr(psutil.Process().memory_info(), field, 0))
    return float(max(0, min(left)))


def _left_to_the_call() -> float:
    if (ledger := _ledger.get()) is None:
        return math.inf
    return min(max(ledger.ceiling - _resident(), _WORK_SPACE * ledger.limit), ledger.limit)


def available() -> float:
    """Return the bytes that the running call may still take."""
    return min(_left_to_the_process(), _left_to_the_call())


def fits(size: float, share: float = 1.0) -> bool:
    """Say whether `size` bytes take at most `share` of the memory that is left."""
    if size > share * _left_to_the_call():
        return False
    return size < _SMALL or size <= min(share, _MOST_OF_THE_MACHINE) * _left_to_the_process()


def at_most(size: float, share: float) -> float:
    """Return `size`, or that `share` of the memory that is left if it is less."""
    return size if fits(size, share) else min(size, share * available())


class InsufficientMemoryError(MemoryError, ValueError):
    """A request that cannot fit in memory, refused before anything was allocated."""


def _in_words(size: float) -> str:
    return f"{size / 1e9:,.2f} GB" if size >= 1e7 else f"{size / 1e6:.2g} MB"


def require(size: float, purpose: str, remedy: str = "") -> None:
    """Refuse, naming the `purpose` and any `remedy`, unless `size` bytes fit in memory."""
    if fits(size):
        return
    of_call, of_process = _left_to_the_call(), _left_to_the_process()
    if of_call < of_process:
        shortage = f"max_memory leaves {_in_words(of_call)}. {remedy or 'Raise it.'}"
    else:
        shortage = f"{_in_words(of_process)} is available. {remedy or 'Use a machine with more.'}"
    raise InsufficientMemoryError(
        f"{purpose} needs about {_in_words(size)} of memory, but {shortage}"
    )
