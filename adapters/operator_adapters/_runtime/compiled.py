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
_INLINED = _SHARED | {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}


def compiled(function: Callable[..., Any], allocates: bool = False) -> Callable[..., Any]:
    """Compile a kernel at its first call, cached on disk where any place is writable.

    Unless it `allocates`, it can neither make nor return an array, so its caller hands it any work
    space. It then needs no reference counts, which halves the time to compile it.
    """
    options = _SHARED | {"nogil": True, "_nrt": allocates}
    kernel = numba.njit(**options)(function)
    cache_on_disk(kernel, (options, _INLINED))
    if hasattr(kernel, "compile"):  # With Numba's compiler switched off, it is a plain function.
        kernel.compile = partial(memory.off_the_ledger, kernel.compile)
    return kernel


allocating = partial(compiled, allocates=True)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that kernels call in their hot loops, and that allocates nothing.

    It is inlined, and does without Numba's reference counts: two threads counting references to
    the same arrays on every call make a sparse product several times slower. It has no entry
    point for Python, so only compiled code may call it.
    """
    helper = numba.njit(**_INLINED)(function)
    if hasattr(helper, "compile"):
        # One version serves all constant arguments, which inlining folds in later anyway.
        compile_for = helper.compile
        helper.compile = lambda types: compile_for(tuple(map(numba.types.unliteral, types)))
    return helper


def with_space(kernel: Callable[..., None], *shapes: tuple[int, ...]) -> Callable[..., None]:
    """Return `kernel` with its last arguments supplied at each call: zeros of these `shapes`."""
    return lambda *args: kernel(*args, *map(np.zeros, shapes))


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
