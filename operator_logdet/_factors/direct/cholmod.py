"""CHOLMOD's supernodal Cholesky factorization.

See Chen, Davis, Hager and Rajamanickam, "Algorithm 887: CHOLMOD, supernodal sparse Cholesky
factorization and update/downdate", 2008.

It is called through scikit-sparse, which holds the GIL throughout: calls from several threads take
turns, and Ctrl-C takes effect only between them.
"""

import ctypes
import sys
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from operator_adapters import EPS, Array, interruptibly, inverse_permutation

from ..._core import costs
from ..._problem import Cholesky, Factorization, Problem, Work
from .lu_factors import times_inverse_root
from .ordering import eliminate
from .solver import Analysis, OptionalLibrary, Solver, refuse_pivot, scaled_triangle

#: A symbol of each optimized BLAS: OpenBLAS, MKL, BLIS, FlexiBLAS, ATLAS and Arm's.
_FAST_BLAS = (
    "openblas_get_config",
    "MKL_Get_Version",
    "bli_info_get_version_str",
    "flexiblas_get_version",
    "ATL_buildinfo",
    "armplversion",
)
#: The numbers stored for each entry of the factor: supernodes are padded, and updates need room.
_PADDING = 1.8
#: A factor with fewer predicted entries gets 32-bit indices. CHOLMOD refuses them if they overflow.
_NARROW_ENTRIES = 1e8
#: Bytes of workspace for each row.
_ROW_BYTES = 200


class _Factor04:
    """The analysis of a lower triangle in CSC form, or its factor, in scikit-sparse 0.4.

    It is supernodal. A simplicial factor may be ``L @ D @ L.H``, which passes a negative pivot.
    """

    #: Whether reading the pivots gives the factor an index for each entry.
    indexes_entries = False
    #: The squared diagonal of the triangular factor.
    pivots: Array

    def __init__(self, module: Any, lower: Any, ordering: str) -> None:
        is_wide, self._dtype = lower.indices.dtype == np.int64, lower.dtype
        self._factor = module.analyze(
            lower, mode="supernodal", ordering_method=ordering, use_long=is_wide
        )
        self.order = np.array(self._factor.P())

    def factorized(self, lower: Any) -> Self | None:
        """Return a factor of these values, or None if a pivot is not positive."""
        module, new = _LIBRARY.loaded, copy(self)
        new._factor = self._factor.copy()  # A failure may leave it simplicial, which is slow.
        try:
            # This runs on a fresh thread, because GNU OpenMP hangs in a forked child if the forking
            # thread has used it.
            new.pivots = interruptibly(new._factorize, lower)
        except module.CholmodNotPositiveDefiniteError:
            return None
        except module.CholmodOutOfMemoryError as error:
            raise MemoryError("CHOLMOD ran out of memory.") from error
        return new if (new.pivots > 0).all() else None  # Some builds of LAPACK let NaN through.

    def _factorize(self, lower: Any) -> Array:
        self._factor.cholesky_inplace(lower)
        return self._factor.D().real

    def cholesky(self) -> Cholesky:
        return Cholesky(self.order, self._factor.L(), np.ones(len(self.order)))

    def solve(self, block: Array) -> Array:
        return self._factor.solve_A(np.asfortranarray(block, self._dtype))

    def root(self, block: Array, adjoint: bool = False) -> Array:
        factor, block = self._factor, np.asfortranarray(block, self._dtype)
        if adjoint:
            return factor.solve_L(factor.apply_P(block), use_LDLt_decomposition=False)
        return factor.apply_Pt(factor.solve_Lt(block, use_LDLt_decomposition=False))


class _Factor05(_Factor04):
    """The same in scikit-sparse 0.5."""

    indexes_entries = True

    def __init__(self, module: Any, lower: Any, ordering: str) -> None:
        self._factor = module.CholeskyFactor(
            lower, lower=True, order=ordering, supernodal_mode="supernodal"
        )
        self.order, self._dtype = np.array(self._view("perm")), lower.dtype

    def _view(self, name: str) -> Any:
        view = getattr(self._factor, name)
        # In 0.5.0 a factor caches its views, which refer back to it. The garbage collector cannot
        # see a cycle through an array, so the factor would never be freed.
        if hasattr(self._factor, "_clear_cache"):
            self._factor._clear_cache()
        return view

    def _factorize(self, lower: Any) -> Array:
        # This version lets CHOLMOD print each failed pivot, and has no setting to stop that. So
        # SuiteSparse's printf hook is cleared while factorizing, if the dynamic loader exposes it.
        printer = None
        with suppress(AttributeError, OSError):
            library = ctypes.CDLL(_LIBRARY.loaded.__file__)
            library.SuiteSparse_config_printf_func_get.restype = ctypes.c_void_p
            printer = library.SuiteSparse_config_printf_func_get()
            library.SuiteSparse_config_printf_func_set(None)
        try:
            self._factor.factorize(lower, ldl=False)
        finally:
            # If there was no hook, another thread may have cleared it, and will put it back itself.
            if printer:
                library.SuiteSparse_config_printf_func_set(ctypes.c_void_p(printer))
        triangle = self._view("factor")
        return triangle.data[triangle.indptr[:-1]].real ** 2

    def cholesky(self) -> Cholesky:
        return Cholesky(self.order, self._view("factor"), np.ones(len(self.order)))

    def solve(self, block: Array) -> Array:
        if self._factor.rcond >= len(block) * EPS:
            return self._factor.solve(np.asfortranarray(block, self._dtype))
        # scikit-sparse would warn of ill-conditioning, which our error bar already covers. A filter
        # on warnings would act on the whole process, so we substitute with the factor ourselves.
        return self.root(self.root(block, adjoint=True))

    def root(self, block: Array, adjoint: bool = False) -> Array:
        # This version solves only with the whole matrix, but its triangle is a view.
        return times_inverse_root(self.cholesky(), np.sqrt(self.pivots), block, adjoint)


def _load() -> Any:
    from sksparse import cholmod

    if not (hasattr(cholmod, "CholeskyFactor") or hasattr(cholmod, "analyze")):
        raise ImportError("this scikit-sparse has neither the interface of 0.4 nor that of 0.5")
    return cholmod


_LIBRARY = OptionalLibrary("sksparse", _load)


@cache
def _prices(usual: costs.SolverPrices) -> costs.SolverPrices:
    """Return the prices for CHOLMOD's BLAS, which on Linux is often the slow reference one."""
    if sys.platform == "linux":
        scopes = ctypes.CDLL(_LIBRARY.loaded.__file__), ctypes.CDLL(None)
        if not any(hasattr(scope, symbol) for scope in scopes for symbol in _FAST_BLAS):
            return usual._replace(flop=costs.REFERENCE_BLAS_FLOP)
    return usual


def _triangle(problem: Problem, scales: Array) -> Any:
    # Narrow indices save memory, but they count the entries of the factor too.
    is_narrow = problem.graph.work.entries < _NARROW_ENTRIES
    return scaled_triangle(problem.graph.matrix, scales, np.int32 if is_narrow else np.int64)


def _factorize(
    analyzed: _Factor04, work: Work, problem: Problem, scales: Array, _: Array
) -> Factorization:
    attempt = partial(analyzed.factorized, lower := _triangle(problem, scales))
    if (factor := attempt()) is None:
        refuse_pivot(lower, attempt)
    terms = np.log(factor.pivots) - 2 * np.log(scales[factor.order])
    row_length, shown = work.entries / len(terms), factor.cholesky if problem.shows_factor else None
    factors = Factorization.of_root("CHOLMOD", terms, factor.root, scales, row_length)
    return replace(factors, solve=factor.solve, cholesky=shown)


def _analyze(ordering: str, problem: Problem) -> Analysis | None:
    module, lower = _LIBRARY.loaded, _triangle(problem, np.ones(problem.size))
    version = _Factor05 if hasattr(module, "CholeskyFactor") else _Factor04
    try:
        factor = version(module, lower, ordering)
    except module.CholmodError:
        return None
    rank = inverse_permutation(factor.order)
    work = Work.of(eliminate(lower, rank, rank).counts)
    entry_bytes = lower.dtype.itemsize
    if problem.graph.selects:
        # To be read for selected inversion, the factor gets an index for each entry and is copied.
        entry_bytes = 2 * (entry_bytes + 8)
    elif factor.indexes_entries:
        entry_bytes += 8
    size = _PADDING * entry_bytes * work.entries + _ROW_BYTES * problem.size + 3 * lower.data.nbytes
    return Analysis(work, size, partial(_factorize, factor, work))


#: One solver for each ordering. By default CHOLMOD would compute both on a large matrix.
SOLVERS = tuple(
    Solver(
        "cholmod",
        lambda: _LIBRARY.loaded is not None,
        lambda problem: problem.definite,
        partial(_prices, prices),
        partial(_analyze, ordering),
        failure=lambda: _LIBRARY.failure,
    )
    for ordering, prices in (("amd", costs.CHOLMOD_AMD), ("metis", costs.CHOLMOD_METIS))
)
