"""The memory limits of Linux control groups, as containers, systemd and Slurm set them."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")
#: Version 1 writes "no limit" as a number just under 2**63.
_UNLIMITED = 1 << 62


class _Version(NamedTuple):
    """How one version of the interface names things."""

    #: Finds the process's group in ``/proc/self/cgroup``.
    membership: str
    #: Finds the type and the options of the file system in ``/proc/self/mountinfo``.
    file_system: str
    limit: str
    usage: str
    #: The entry of ``memory.stat`` for cached files, which count as used but are given back.
    reclaimable: str


_VERSIONS = (
    _Version(
        r"^\d+:(?:\w+,)*memory(?:,\w+)*:(.*)",
        r"cgroup \S+ \S*\bmemory\b",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
    _Version(r"^0::(.*)", r"cgroup2 ", "memory.max", "memory.current", "inactive_file"),
)


def _find(path: Path, pattern: str) -> list[str]:
    try:
        return re.findall(pattern, path.read_text(errors="surrogateescape"), re.MULTILINE)
    except OSError:
        return []


def _number(path: Path, prefix: str = "", default: int = 0) -> int:
    return next(map(int, _find(path, rf"^{prefix}(\d+)")), default)


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _directories(version: _Version) -> Iterator[Path]:
    """Yield the directory of the process's group, and of each visible group above it."""
    mounts = _find(_PROCESS / "mountinfo", rf"^(?:\S+ ){{3}}(\S+ \S+) .* - {version.file_system}")
    for group in map(PurePosixPath, _find(_PROCESS / "cgroup", version.membership)):
        for mount in mounts:
            # A container mounts only its own part of the tree, which starts at `root`.
            root, mount_point = map(_unescape, mount.split(" "))
            inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount_point, level) for level in (inside, *inside.parents))


def memory_left() -> Iterator[int]:
    """Yield the bytes left under each limit that binds this process. Other systems have none."""
    for version in _VERSIONS:
        for directory in _directories(version):
            if (limit := _number(directory / version.limit, default=_UNLIMITED)) < _UNLIMITED:
                reclaimable = _number(directory / "memory.stat", f"{version.reclaimable} ")
                yield limit - _number(directory / version.usage) + reclaimable
