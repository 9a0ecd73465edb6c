"""How much memory is left, so that a request too large is refused before it allocates."""

import math
import os
import re
import sys
from pathlib import Path

#: Requests below this many bytes are granted without a look.
_SMALL = 1 << 25


def _number_in(path: str, pattern: str) -> float | None:
    try:
        found = re.search(pattern, Path(path).read_text(), re.MULTILINE)
    except OSError:
        return None
    return float(found[1]) if found else None


def _limits() -> list[float]:
    if sys.platform == "win32":
        return []
    import resource

    limits = []
    free = _number_in("/proc/meminfo", r"^MemAvailable:\s*(\d+)")
    if free is None:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2)
    else:
        limits.append(1024 * free)
    for cap_file, use_file, cache in (
        ("memory.max", "memory.current", "inactive_file"),
        ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "total_inactive_file"),
    ):
        root = Path("/sys/fs/cgroup")
        if (cap := _number_in(str(root / cap_file), r"^(\d+)")) is not None:
            used = _number_in(str(root / use_file), r"^(\d+)") or 0
            statistics = (root / use_file).with_name("memory.stat")
            limits.append(cap - used + (_number_in(str(statistics), rf"^{cache} (\d+)") or 0))
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(
                cap - 1024 * (_number_in("/proc/self/status", rf"^{field}:\s*(\d+)") or 0)
            )
    return limits


def available() -> float:
    """Return the bytes left under the machine's, the container's and the process's limits."""
    return max(0.0, min(_limits(), default=math.inf))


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
