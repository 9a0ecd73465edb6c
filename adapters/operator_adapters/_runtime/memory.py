"""How much memory is left, so that a request too large is refused before it allocates."""

import sys
from collections.abc import Iterator
from functools import cache

import numpy as np
import psutil

from . import cgroups

#: Requests below this many bytes are granted without asking the system, which is slow.
_SMALL = 1 << 25
#: glibc never reuses arrays much larger than this.
_LARGEST_REUSED = 31 << 20


def _left_under_process_limits() -> Iterator[float]:
    if sys.platform == "win32":
        return
    import resource

    for kind, field in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), field, 0)


def available() -> float:
    """Return the bytes left under the machine's, the control groups' and the process's limits."""
    left = psutil.virtual_memory().available, *cgroups.memory_left(), *_left_under_process_limits()
    return float(max(0, min(left)))


def fits(size: float, share: float = 0.9) -> bool:
    """Say whether `size` bytes take at most `share` of the memory that is left."""
    return size < _SMALL or size <= share * available()


class InsufficientMemoryError(MemoryError, ValueError):
    """A request that cannot fit in memory, refused before anything was allocated."""


def require(size: float, purpose: str, remedy: str) -> None:
    """Refuse, naming the `purpose` and a `remedy`, unless `size` bytes fit in memory."""
    if not fits(size):
        raise InsufficientMemoryError(
            f"{purpose} needs about {size / 1e9:,.2f} GB of memory, "
            f"but {available() / 1e9:,.2f} GB is available. {remedy}"
        )


@cache
def reuse_temporaries() -> None:
    """Let the C allocator reuse the temporary arrays of a user's product.

    glibc maps each large array afresh, and so faults it in page by page, until it has seen an array
    as large freed. For an FFT convolution that doubles the time. This one is never touched.
    """
    np.empty(_LARGEST_REUSED, np.uint8)
