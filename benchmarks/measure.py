"""Timing one call in a process of its own. Needs Linux, for fork and for the peak of memory."""

import ctypes
import math
import multiprocessing
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from numba.core import event

from contenders import Result, Unsupported

#: A call shorter than this many seconds is repeated, and its best time counts.
REPEAT_BELOW = 8.0


class Measurement(NamedTuple):
    seconds: float
    #: The peak of resident memory over its level before the call, in megabytes.
    megabytes: float = math.nan
    result: Any = Result(math.nan, converged=False)
    note: str = ""


def resident(field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) / 1024 if found else math.nan


def _child(call: Callable[[], Any], repeats: int, pipe: Any) -> None:
    try:
        while repeats:
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
            before, start = resident("VmRSS"), time.perf_counter()
            with event.install_recorder("numba:compile") as compilations:
                result = call()
            seconds = time.perf_counter() - start
            if compilations.buffer:
                pipe.send(None)  # that call does not count, and the next has the whole time limit
                continue
            pipe.send(Measurement(seconds, resident("VmHWM") - before, result))
            repeats = 0 if seconds > REPEAT_BELOW else repeats - 1
    except (Unsupported, MemoryError) as error:
        note = "out of memory" if isinstance(error, MemoryError) else str(error)
        pipe.send(Measurement(math.inf, note=note))


def measure(call: Callable[[], Any], limit: float = 90.0, repeats: int = 3) -> Measurement:
    """Return the best of a few calls, so that imports and compilation do not count."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(call, repeats, theirs))
    process.start()
    theirs.close()
    runs, note = [], f"over {limit:.0f} s"
    try:
        while ours.poll(limit):
            runs.append(ours.recv())
    except EOFError:
        note = "failed"
    process.kill()
    process.join()
    return min(
        filter(None, runs), key=lambda run: run.seconds, default=Measurement(math.inf, note=note)
    )
