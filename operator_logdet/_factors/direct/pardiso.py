"""MKL's PARDISO.

See Schenk and Gaertner, "Solving unsymmetric sparse systems of linear equations with PARDISO",
2004.

pypardiso finds the library. We call it ourselves, since pypardiso copies and hashes the matrix,
and gives neither the analysis alone nor the pivots.
"""

import os
import platform
import threading
import weakref
from ctypes import byref, c_int32
from functools import partial
from typing import Any

import numpy as np

from operator_adapters import Array, interruptibly, thread_count

from ..._core import costs
from ..._problem import Factorization, Problem, Work
from .optional import OptionalLibrary
from .solver import Analysis, Solver, refuse_pivot, scaled_triangle

#: PARDISO's indices and reported counts are 32-bit integers.
_MOST_ENTRIES = 2**31 - 1
#: The type of a real positive definite matrix, whose pivots are neither swapped nor perturbed.
_DEFINITE = 2
#: PARDISO's codes for its phases, and for its errors.
_ANALYZE, _FACTORIZE, _SOLVE, _RELEASE = 11, 22, 33, -1
_NO_MEMORY, _BAD_PIVOT = (-2, -9), -4
#: MKL_DOMAIN_PARDISO, by which MKL is asked for PARDISO's own limit on threads.
_DOMAIN = 4
#: The zero-based positions of PARDISO's outputs in ``iparm``. Memory is in kilobytes.
_PERTURBED, _KEPT_MEMORY, _FACTOR_MEMORY, _ENTRIES, _MEGAFLOPS = 13, 15, 16, 17, 18
#: The position in ``iparm`` that says whether the ordering is returned (2) or supplied (1).
_ORDER = 4
_SETTINGS = {
    0: 1,  # take these settings, and zero for the others
    1: 2,  # order by METIS; the parallel variant is not reproducible
    _ORDER: 2,  # return the ordering
    _ENTRIES: -1,
    _MEGAFLOPS: -1,
    33: os.cpu_count() or 1,  # fix the split of the work, so that threads do not change results
    34: 1,  # indices start at zero
    55: 1,  # keep the pivots
}


def _load() -> Any:
    """Load MKL, which takes half a second."""
    if "ILP64" in os.environ.get("MKL_INTERFACE_LAYER", "").upper():
        raise ImportError("MKL_INTERFACE_LAYER asks for 64-bit integers")
    import pypardiso

    mkl = pypardiso.ps.libmkl
    for name in "pardiso_getdiag", "MKL_Set_Num_Threads_Local", "MKL_Domain_Get_Max_Threads":
        getattr(mkl, name)  # A missing function must fail here, where another solver can step in.
    return mkl


_MKL = OptionalLibrary("pypardiso", _load)


class _Handle:
    """PARDISO's state for one matrix, which one thread at a time may use."""

    def __init__(self, lower: Any, order: Array | None) -> None:
        # PARDISO takes an upper triangle by rows, which for a real symmetric matrix is the lower
        # triangle by columns.
        self.lower, self._lock = lower, threading.Lock()
        self._state, self.iparm = np.zeros(64, np.intp), np.zeros(64, np.int32)
        self.order = np.zeros(lower.shape[0], np.int32)
        self.iparm[list(_SETTINGS)] = list(_SETTINGS.values())
        if order is not None:
            self.order[:], self.iparm[_ORDER] = order, 1  # use this ordering instead of METIS's

    def run(
        self, phase: int, threads: int, right: Array | None = None, out: Array | None = None
    ) -> int:
        """Run a phase, and return its error code."""
        library, lower, error = _MKL.loaded, self.lower, c_int32(0)
        one, kind, step, size, columns, quiet = (
            byref(c_int32(number))
            for number in (1, _DEFINITE, phase, lower.shape[0], 1 if out is None else len(out), 0)
        )
        matrix = lower.data.ctypes, lower.indptr.ctypes, lower.indices.ctypes, self.order.ctypes
        blocks = (None if block is None else block.ctypes for block in (right, out))
        arguments = self._state.ctypes, one, one, kind, step, size, *matrix, columns
        with self._lock:
            before = library.MKL_Set_Num_Threads_Local(threads)
            try:
                # Indexing gives a function of our own, free of pypardiso's argument types.
                library["pardiso"](*arguments, self.iparm.ctypes, quiet, *blocks, byref(error))
            finally:
                library.MKL_Set_Num_Threads_Local(before)
        return error.value

    def pivots(self) -> Array:
        """Return the squared diagonal of the factor, in the order of elimination."""
        (pivots, diagonal), error = np.empty((2, self.lower.shape[0])), c_int32(0)
        arguments = self._state.ctypes, pivots.ctypes, diagonal.ctypes, byref(c_int32(1))
        _MKL.loaded["pardiso_getdiag"](*arguments, byref(error))
        _require_success(error.value)
        return pivots


def _require_success(error: int) -> None:
    if error in _NO_MEMORY:
        raise MemoryError("PARDISO ran out of memory.")
    if error:
        raise RuntimeError(f"PARDISO failed with error {error}.")


class _Factor:
    """Owns a handle, and frees its memory once no caller and no running phase refers to it."""

    def __init__(self, lower: Any, order: Array | None = None) -> None:
        self.handle = _Handle(lower, order)
        weakref.finalize(self, self.handle.run, _RELEASE, 1).atexit = False

    def _run(self, phase: int, *blocks: Array) -> int:
        """Run a phase on another thread, which keeps this object alive after a Ctrl-C.

        It also keeps OpenMP from starting a team on this thread, which would hang a forked child.
        """
        # MKL's limit reflects MKL_NUM_THREADS and threadpoolctl, and may hold for this thread only.
        threads = min(thread_count(), _MKL.loaded.MKL_Domain_Get_Max_Threads(_DOMAIN))
        return interruptibly(lambda: self.handle.run(phase, threads, *blocks))

    def analyze(self) -> bool:
        return not self._run(_ANALYZE)

    def attempt(self) -> bool:
        """Factorize, and say whether every pivot was positive without being perturbed."""
        if (error := self._run(_FACTORIZE)) == _BAD_PIVOT:
            return False
        _require_success(error)
        return not self.handle.iparm[_PERTURBED] and bool((self.handle.pivots() > 0).all())

    def solve(self, block: Array) -> Array:
        right = np.ascontiguousarray(block.T, float)
        out = np.empty_like(right)
        _require_success(self._run(_SOLVE, right, out))
        return out.T


def _factorize(unused: list[_Factor], order: Array, work: Work, problem: Problem) -> Factorization:
    """Factorize with the analyzed factor in `unused`, or once that is taken, with its `order`."""
    lower, scales = scaled_triangle(problem.graph.matrix, np.int32)
    if unused:
        factor = unused.pop()
        factor.handle.lower = lower
    elif not (factor := _Factor(lower, order)).analyze():
        raise MemoryError("PARDISO could not analyze the matrix again.")
    if not factor.attempt():
        refuse_pivot(factor.handle.lower, factor.attempt)
    terms = np.log(factor.handle.pivots()) - 2 * np.log(scales[factor.handle.order])
    return Factorization("PARDISO", terms, factor.solve, scales, scales, work.entries / len(terms))


def _analyze(problem: Problem) -> Analysis | None:
    if _MKL.loaded is None:
        return None
    lower, _ = scaled_triangle(problem.graph.matrix, np.int32)
    factor = _Factor(lower)
    if not factor.analyze():
        return None
    reports = factor.handle.iparm.astype(float)
    space = 1024 * reports[_FACTOR_MEMORY] / lower.dtype.itemsize
    # If the 32-bit count of entries may have overflowed, estimate it from the factor's memory.
    work = Work(reports[_ENTRIES] if space < _MOST_ENTRIES else space, 1e6 * reports[_MEGAFLOPS])
    size = 1024 * (reports[_KEPT_MEMORY] + reports[_FACTOR_MEMORY])
    return Analysis(work, size, partial(_factorize, [factor], factor.handle.order, work))


def _accepts(problem: Problem) -> bool:
    matrix, is_x86 = problem.entries, platform.machine().lower() in ("x86_64", "amd64")
    fits = matrix.nnz + problem.size <= _MOST_ENTRIES
    return is_x86 and fits and problem.definite and matrix.dtype.kind == "f"


SOLVER = Solver(
    "pardiso",
    _MKL.may_load,
    _accepts,
    lambda: costs.PARDISO,
    _analyze,
    shows_factor=False,
    failure=_MKL.failure,
)
