"""Compiling kernels with Numba: serial functions that release the GIL."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.core import event

from . import memory
from .disk_cache import cache_on_disk

#: Numba's options. Unused entry points are left out, as they take up to a third of compile time.
_SHARED: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_ALLOCATING = _SHARED | {"nogil": True}
_COMPILED = _ALLOCATING | {"_nrt": False}
_INLINED = _SHARED | {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}


def _kernel(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    kernel = numba.njit(**options)(function)
    cache_on_disk(kernel, (options, _INLINED))
    if hasattr(kernel, "compile"):  # With Numba's compiler switched off, it is a plain function.
        kernel.compile = partial(memory.off_the_ledger, kernel.compile)
    return kernel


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


def with_space(kernel: Callable[..., None], *shapes: tuple[int, ...]) -> Callable[..., None]:
    """Return `kernel` with its last arguments supplied at each call: zeros of these `shapes`."""
    return lambda *args: kernel(*args, *map(np.zeros, shapes))
