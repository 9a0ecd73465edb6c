"""Keeping compiled kernels on disk, so that no state of the disk can stop or mislead a run.

Numba still chooses the folder, and turns a kernel into data and back. Only its files are replaced.
Its own are numbered in an index that is written first and without a lock, so a full disk or a
second process can leave the index pointing at the code for other argument types.
"""

import hashlib
import importlib.machinery
import inspect
import pickle
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize

#: The suffix of extension modules holds the ABI tag, which tells a free-threaded build apart.
_INTERPRETER = importlib.machinery.EXTENSION_SUFFIXES[0]


def _sources(function: Any, seen: set[str]) -> Iterator[bytes]:
    """Yield a function's file, its global numbers, and the same for the helpers that it imports.

    Numba compiles all of these into a kernel, but its own cache notices changes only in the file.
    """
    seen.add(function.__module__)
    yield Path(inspect.getfile(function)).read_bytes()
    for value in list(function.__globals__.values()):
        if isinstance(value, int | float):
            yield repr(value).encode()
        # Numba's compiled functions and its intrinsics both wrap the function that defines them.
        elif type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
            helper = value.__wrapped__
            if helper.__module__ not in seen:
                yield from _sources(helper, seen)


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"\0".join(parts)).digest()


class _Files:
    """A file for each specialization of a kernel. Numba's `key` names its types and processor."""

    def __init__(self, folder: str, function: Any, options: object) -> None:
        self._stem = Path(folder, f"{function.__module__.rpartition('.')[2]}.{function.__name__}")
        self._stamp = _digest(repr(options).encode(), *_sources(function, set()))

    def _path(self, key: object) -> Path:
        identity = repr((key, _INTERPRETER, numba.__version__))
        return Path(f"{self._stem}-{_digest(identity.encode()).hex()[:16]}.nbc")

    def load(self, key: object) -> Any:
        stored, length = self._path(key).read_bytes(), len(self._stamp)
        # LLVM would abort the process on damaged machine code, or run it. The checksum also covers
        # the sources, so that a stale file fails it too.
        if stored[:length] != _digest(self._stamp, stored[length:]):
            return None
        stored_key, data = pickle.loads(stored[length:])
        return data if stored_key == key else None

    def save(self, key: object, data: object) -> None:
        path, content = self._path(key), serialize.dumps((key, data))
        draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}")
        try:
            draft.write_bytes(_digest(self._stamp, content) + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def cache_on_disk(kernel: Any, options: object) -> None:
    """Cache a Numba function where any place is writable. Other `options` make the files stale."""
    # With no writable folder the kernel stays uncached. The private attributes are those of
    # Numba 0.61 to 0.68, and a version that lacks them keeps its own cache.
    with suppress(Exception):
        kernel.enable_caching()
        cache = kernel._cache
        # Any failure to load then counts as a cache miss, and any failure to save is ignored.
        cache._guard_against_spurious_io_errors = lambda: suppress(Exception)
        cache._cache_file = _Files(cache.cache_path, kernel.py_func, options)
