"""MKL's PARDISO.

See Schenk and Gaertner, "Solving unsymmetric sparse systems of linear equations with PARDISO",
2004.

pypardiso finds the library. We call it ourselves, since pypardiso copies and hashes the matrix,
and gives neither the analysis alone nor the pivots.
"""

import os
import platform
import sys
import threading
from collections.abc import Callable
from ctypes import byref, c_int32
from functools import partial
from typing import Any

import numpy as np

from operator_adapters import (
    EPS,
    Array,
    interruptibly,
    narrow_indices,
    safe_norm,
    scale_entries,
    thread_count,
)

from ..._core import costs
from ..._problem import Factorization, Problem, Work, equilibrate
from .solver import Analysis, OptionalLibrary, Solver, refuse_pivot, scaled_triangle
from .superlu import needs_pivoting

#: PARDISO's indices and reported counts are 32-bit integers.
_MOST_ENTRIES = 2**31 - 1
#: PARDISO's types of matrix, by whether it is positive definite and by the kind of its dtype.
_TYPES = {(True, "f"): 2, (True, "c"): 4, (False, "f"): 11, (False, "c"): 13}
#: PARDISO's codes for its phases, and for its errors.
_ANALYZE, _FACTORIZE, _SOLVE, _FORWARD, _BACKWARD, _RELEASE = 11, 22, 33, 331, 333, -1
_NO_MEMORY, _BAD_PIVOT = (-2, -9), -4
#: MKL_DOMAIN_PARDISO, by which MKL is asked for PARDISO's own limit on threads.
_DOMAIN = 4
#: The zero-based positions of PARDISO's outputs in ``iparm``. Memory is in kilobytes.
_PERTURBED, _KEPT_MEMORY, _FACTOR_MEMORY, _ENTRIES, _MEGAFLOPS = 13, 15, 16, 17, 18
#: The position in ``iparm`` that says whether the ordering is returned (2) or supplied (1).
_ORDER = 4
#: Those that set the least pivot of a general matrix, as a power of ten, and switch on matching.
_LEAST_PIVOT, _MATCHING = 9, 12
#: A general factorization whose backward error is this many times the rounding error is refused.
_UNSTABLE = 1e3
_SETTINGS = {
    0: 1,  # take these settings, and zero for the others
    1: 2,  # order by METIS; the parallel variant is not reproducible
    _LEAST_PIVOT: 13,  # a smaller one is perturbed, and we then refuse the factorization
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


def _require_success(error: int) -> None:
    if error in _NO_MEMORY:
        raise MemoryError("PARDISO ran out of memory.")
    if error:
        raise RuntimeError(f"PARDISO failed with error {error}.")


class _Factor:
    """PARDISO's state for one matrix, which one thread at a time may use."""

    def __init__(self, matrix: Any, definite: bool, order: Array | None = None) -> None:
        # Of a definite matrix PARDISO takes the upper triangle by rows. It is given the lower one
        # by columns, and so factorizes the conjugate.
        self.matrix, self._definite, self._lock = matrix, definite, threading.Lock()
        self._state, self.iparm = np.zeros(64, np.intp), np.zeros(64, np.int32)
        self.order = np.zeros(matrix.shape[0], np.int32)
        # PARDISO's own scaling stays off, since it would give the pivots of the scaled matrix.
        self.iparm[list(_SETTINGS)] = list(_SETTINGS.values())
        # Rows are swapped only within a supernode, so large entries must first be moved to the
        # diagonal. That depends on the values, and with it so does the ordering.
        self.is_matched = not definite and needs_pivoting(matrix)
        if self.is_matched:
            self.iparm[_MATCHING] = 1
        elif order is None:
            self.iparm[_ORDER] = 2
        else:
            self.order[:], self.iparm[_ORDER] = order, 1

    def __del__(self, is_exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        if not is_exiting():  # This module's names may be gone by then.
            self._call(_RELEASE, 1)

    def _call(
        self, phase: int, threads: int, right: Array | None = None, out: Array | None = None
    ) -> int:
        """Run a phase on this thread, and return its error code."""
        library, matrix, error = _MKL.loaded, self.matrix, c_int32(0)
        kind, columns = _TYPES[self._definite, matrix.dtype.kind], 1 if out is None else len(out)
        numbers = (byref(c_int32(number)) for number in (1, 1, kind, phase, matrix.shape[0]))
        arrays = matrix.data.ctypes, matrix.indptr.ctypes, matrix.indices.ctypes, self.order.ctypes
        blocks = (None if block is None else block.ctypes for block in (right, out))
        arguments = self._state.ctypes, *numbers, *arrays, byref(c_int32(columns))
        quiet = byref(c_int32(0))
        with self._lock:
            before = library.MKL_Set_Num_Threads_Local(threads)
            try:
                # Indexing gives a function of our own, free of pypardiso's argument types.
                library["pardiso"](*arguments, self.iparm.ctypes, quiet, *blocks, byref(error))
            finally:
                library.MKL_Set_Num_Threads_Local(before)
        return error.value

    def pivots(self) -> Array:
        """Return the pivots, in the order of elimination."""
        (pivots, diagonal), error = np.empty((2, len(self.order)), self.matrix.dtype), c_int32(0)
        arguments = self._state.ctypes, pivots.ctypes, diagonal.ctypes, byref(c_int32(1))
        _MKL.loaded["pardiso_getdiag"](*arguments, byref(error))
        _require_success(error.value)
        return pivots

    def _run(self, phase: int, *blocks: Array) -> int:
        """Run a phase on another thread, which keeps this object alive after a Ctrl-C.

        It also keeps OpenMP from starting a team on this thread, which would hang a forked child.
        """
        # MKL's limit reflects MKL_NUM_THREADS and threadpoolctl, and may hold for this thread only.
        threads = min(thread_count(), _MKL.loaded.MKL_Domain_Get_Max_Threads(_DOMAIN))
        return interruptibly(self._call, phase, threads, *blocks)

    def analyze(self) -> bool:
        return not self._run(_ANALYZE)

    def attempt(self) -> bool:
        """Factorize, and say whether no pivot was perturbed, nor negative in a definite matrix."""
        if (error := self._run(_FACTORIZE)) == _BAD_PIVOT:
            return False
        _require_success(error)
        if self.iparm[_PERTURBED]:
            return False
        pivots = self.pivots()
        return bool(((pivots.real if self._definite else abs(pivots)) > 0).all())

    def solve(self, block: Array, phase: int = _SOLVE) -> Array:
        right = np.ascontiguousarray(block.T, self.matrix.dtype)
        out = np.empty_like(right)
        _require_success(self._run(phase, right.conj() if self._definite else right, out))
        return out.T.conj() if self._definite else out.T

    def inverse_root(self, block: Array, adjoint: bool = False) -> Array:
        return self.solve(block, _FORWARD if adjoint else _BACKWARD)


def _scaled(problem: Problem, rows: Array, columns: Array) -> Any:
    """Return the matrix that PARDISO is given."""
    if problem.definite:
        return scaled_triangle(problem.graph.matrix, rows, np.int32)
    return narrow_indices(scale_entries(problem.graph.matrix, rows, columns))


def _growth(factor: _Factor) -> float:
    """Return the backward error of a solve in units of rounding, as the factors cannot be read."""
    matrix = factor.matrix
    right = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[0], 2))
    with np.errstate(all="ignore"):
        solution = factor.solve(right)
        growth = safe_norm(matrix @ solution - right) / safe_norm(solution) / EPS
    return max(1.0, float(growth)) if np.isfinite(growth) else np.inf


def _factorize(
    unused: list[_Factor], order: Array | None, work: Work, problem: Problem, *scalings: Array
) -> Factorization | None:
    """Factorize with the analyzed factor in `unused`, or once that is taken, with its `order`.

    Returns None for a general matrix that needs freer pivoting than PARDISO has.
    """
    matrix, (rows, columns) = _scaled(problem, *scalings), scalings
    if unused:
        factor = unused.pop()
        factor.matrix = matrix
    elif not (factor := _Factor(matrix, problem.definite, order)).analyze():
        raise MemoryError("PARDISO could not analyze the matrix again.")
    is_sound, growth, places = factor.attempt(), 1.0, np.arange(len(rows))
    if problem.definite:
        if not is_sound:
            refuse_pivot(factor.matrix, factor.attempt)
        places = factor.order
    elif not is_sound or (growth := _growth(factor)) > _UNSTABLE:
        return None
    terms = np.log(abs(factor.pivots())) - np.log(rows[places]) - np.log(columns[places])
    row_length = work.entries / len(terms)
    root = factor.inverse_root if problem.definite else None
    return Factorization(
        "PARDISO", terms, factor.solve, rows, columns, row_length, growth, inverse_root=root
    )


def _analyze(problem: Problem) -> Analysis | None:
    if _MKL.loaded is None:
        return None
    # Only the matching of a general matrix reads the values.
    ones = np.ones(problem.size)
    matrix = _scaled(problem, *((ones, ones) if problem.definite else equilibrate(problem.entries)))
    factor = _Factor(matrix, problem.definite)
    if not factor.analyze():
        return None
    reports = factor.iparm.astype(float)
    space = 1024 * reports[_FACTOR_MEMORY] / matrix.dtype.itemsize
    # If the 32-bit count of entries may have overflowed, estimate it from the factor's memory.
    entries = reports[_ENTRIES] if space < _MOST_ENTRIES else space
    operations = 1e6 * reports[_MEGAFLOPS] / (4 if matrix.dtype.kind == "c" else 1)
    work = Work(entries if problem.definite else entries / 2, operations)
    size = 1024 * (reports[_KEPT_MEMORY] + reports[_FACTOR_MEMORY])
    order = None if factor.is_matched else factor.order
    return Analysis(work, size, partial(_factorize, [factor], order, work))


def _accepts(problem: Problem) -> bool:
    if problem.request.need.sign and not problem.definite:
        return False  # It does not tell which rows it has swapped.
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    # A general pattern is made symmetric, which may double its entries.
    return is_x86 and 2 * problem.entries.nnz + problem.size <= _MOST_ENTRIES


SOLVER = Solver(
    "pardiso",
    lambda: _MKL.is_found and not _MKL.failure,
    _accepts,
    lambda: costs.PARDISO,
    _analyze,
    shows_factor=False,
    failure=lambda: _MKL.failure,
)
