"""CHOLMOD's supernodal Cholesky factorization.

See Chen, Davis, Hager and Rajamanickam, "Algorithm 887: CHOLMOD, supernodal sparse Cholesky
factorization and update/downdate", 2008.

It is called through scikit-sparse, which holds the GIL throughout: calls from several threads take
turns, and Ctrl-C takes effect only between them.
"""

import ctypes
import sys
from functools import cache, partial
from typing import Any

import numpy as np

from operator_adapters import Array, interruptibly, inverse_permutation

from ..._core import costs
from ..._problem import Cholesky, Factorization, Problem, Work
from . import sksparse
from .optional import OptionalLibrary
from .ordering import eliminate
from .solver import Analysis, Solver, refuse_pivot, scaled_triangle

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

_LIBRARY = OptionalLibrary("sksparse", sksparse.load)


@cache
def _prices(usual: costs.SolverPrices) -> costs.SolverPrices:
    """Return the prices for CHOLMOD's BLAS, which on Linux is often the slow reference one."""
    if sys.platform == "linux":
        scopes = ctypes.CDLL(_LIBRARY.loaded.module.__file__), ctypes.CDLL(None)
        if not any(hasattr(scope, symbol) for scope in scopes for symbol in _FAST_BLAS):
            return usual._replace(flop=costs.REFERENCE_BLAS_FLOP)
    return usual


def _triangle(problem: Problem) -> tuple[Any, Array]:
    # Narrow indices save memory, but they count the entries of the factor too.
    is_narrow = problem.graph.work.entries < _NARROW_ENTRIES
    return scaled_triangle(problem.graph.matrix, np.int32 if is_narrow else np.int64)


def _factorize(symbolic: Any, work: Work, problem: Problem) -> Factorization:
    library, (lower, scales) = _LIBRARY.loaded, _triangle(problem)
    factor: Any = None
    pivots = np.zeros(0)

    def attempt() -> bool:
        nonlocal factor, pivots
        factor = symbolic.copy()  # A failed attempt may leave its copy simplicial, which is slow.
        try:
            # This runs on a fresh thread, because GNU OpenMP hangs in a forked child if the forking
            # thread has used it.
            interruptibly(library.factorize, factor, lower)
        except library.module.CholmodNotPositiveDefiniteError:
            return False
        except library.module.CholmodOutOfMemoryError as error:
            raise MemoryError("CHOLMOD ran out of memory.") from error
        # Some builds of LAPACK let a pivot of NaN through.
        pivots = library.pivots(factor)
        return bool((pivots > 0).all())

    if not attempt():
        refuse_pivot(lower, attempt)
    order, dtype = library.order(factor), lower.dtype

    def solve(block: Array) -> Array:
        return library.solve(factor, np.asfortranarray(block, dtype))

    def inverse_root(block: Array, adjoint: bool = False) -> Array:
        return library.inverse_root(factor, np.asfortranarray(block, dtype), adjoint)

    def cholesky() -> Cholesky:
        return Cholesky(order, library.triangle(factor), np.ones(len(order)))

    terms = np.log(pivots) - 2 * np.log(scales[order])
    row_length, shown = work.entries / len(order), cholesky if problem.shows_factor else None
    return Factorization(
        "CHOLMOD",
        terms,
        solve,
        scales,
        scales,
        row_length,
        cholesky=shown,
        inverse_root=inverse_root,
    )


def _analyze(ordering: str, problem: Problem) -> Analysis | None:
    library, lower = _LIBRARY.loaded, _triangle(problem)[0]
    try:
        factor = library.analyze(lower, ordering)
    except library.module.CholmodError:
        return None
    rank = inverse_permutation(library.order(factor))
    work = Work.of(eliminate(lower, rank, rank).counts)
    entry_bytes = lower.dtype.itemsize
    if problem.graph.selects:
        # To be read for selected inversion, the factor gets an index for each entry and is copied.
        entry_bytes = 2 * (entry_bytes + 8)
    elif library.indexes_entries:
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
        failure=_LIBRARY.failure,
    )
    for ordering, prices in (("amd", costs.CHOLMOD_AMD), ("metis", costs.CHOLMOD_METIS))
)
