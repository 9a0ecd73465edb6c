"""Undoing, for the length of a call, the setting by which Dask slows its workers' allocations.

Dask starts a worker with ``MALLOC_TRIM_THRESHOLD_`` set, so that freed memory goes back to the
system at once. That also stops glibc from raising its threshold for mapped memory, so every
temporary array of a product is mapped afresh and faults in page by page (see ``man mallopt``).
"""

import ctypes
import os
import platform
import threading

#: The parameters of `mallopt`.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
_VARIABLES = {
    _TRIM_THRESHOLD: "MALLOC_TRIM_THRESHOLD_",
    _TOP_PAD: "MALLOC_TOP_PAD_",
    _MMAP_THRESHOLD: "MALLOC_MMAP_THRESHOLD_",
}
#: glibc starts each at the first value. The others let it reuse arrays of up to 32 MB.
_INITIAL, _RAISED = 1 << 17, {_TRIM_THRESHOLD: 1 << 27, _TOP_PAD: 1 << 26, _MMAP_THRESHOLD: 1 << 25}

_lock, _holders = threading.Lock(), set[str]()


def keep_freed_memory(holder: str, is_wanted: bool) -> None:
    """Let the allocator reuse freed memory for as long as any `holder` wants that."""
    if _VARIABLES[_TRIM_THRESHOLD] not in os.environ or platform.libc_ver()[0] != "glibc":
        return
    library = ctypes.CDLL(None)
    with _lock:
        if is_wanted:
            _holders.add(holder)
        else:
            _holders.discard(holder)
        for parameter, variable in _VARIABLES.items():
            given = os.environ.get(variable, "")
            usual = min(int(given), 2**31 - 1) if given.isdigit() else _INITIAL
            library.mallopt(parameter, _RAISED[parameter] if _holders else usual)
        if not _holders:
            library.malloc_trim(0)
