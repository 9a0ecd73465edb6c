"""The memory limits of Linux control groups, as containers, systemd and Slurm set them."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
#: Version 1 writes "no limit" as a number just under 2**63.
_UNLIMITED = 1 << 62


def _find(path: Path, pattern: str) -> list[str]:
    try:
        return re.findall(pattern, path.read_text(errors="surrogateescape"), re.MULTILINE)
    except OSError:
        return []


def _number(path: Path, prefix: str = "", default: int = 0) -> int:
    return next(map(int, _find(path, rf"^{prefix}(\d+)")), default)


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _directories(membership: str, file_system: str) -> Iterator[Path]:
    """Yield the directory of the process's group, and of each visible group above it.

    The two patterns find the group's line in ``cgroup``, and its file system in ``mountinfo``.
    """
    mounts = _find(_PROCESS / "mountinfo", rf"^(?:\S+ ){{3}}(\S+ \S+) .* - {file_system}")
    for group in map(PurePosixPath, _find(_PROCESS / "cgroup", f"^{membership}:(.*)")):
        for mount in mounts:
            # A container mounts only its own part of the tree, which starts at `root`.
            root, mount_point = map(_unescape, mount.split(" "))
            inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount_point, level) for level in (inside, *inside.parents))


def _left(group: Path, limit: str, usage: str, cache: str) -> Iterator[int]:
    """Yield the bytes left under any limit of a `group`. Its file `cache` can be given back."""
    if (most := _number(group / limit, default=_UNLIMITED)) < _UNLIMITED:
        yield most - _number(group / usage) + _number(group / "memory.stat", f"{cache} ")


def memory_left() -> Iterator[int]:
    """Yield the bytes left under each limit, of version 1 and then 2. Other systems have none."""
    for group in _directories(r"\d+:(?:\w+,)*memory(?:,\w+)*", r"cgroup \S+ \S*\bmemory\b"):
        names = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
        yield from _left(group, *names)
    for group in _directories("0:", "cgroup2 "):
        yield from _left(group, "memory.max", "memory.current", "inactive_file")
