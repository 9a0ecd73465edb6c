"""One interface to CHOLMOD's factors for scikit-sparse 0.4 and 0.5, whose methods differ.

Both classes ask for the supernodal mode. The simplicial mode may compute ``L @ D @ L.H``, which
does not stop at a negative pivot.
"""

import ctypes
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Array, inverse_permutation

from ..._problem import Cholesky
from .lu_factors import LUFactors, times_inverse_root


class Version04:
    """The calls on a factor of scikit-sparse 0.4. Matrices are lower triangles, as CSC."""

    #: Whether reading the pivots gives the factor an index for each entry.
    indexes_entries = False

    def __init__(self, module: Any) -> None:
        self.module = module

    def analyze(self, lower: Any, ordering: str) -> Any:
        is_wide = lower.indices.dtype == np.int64
        return self.module.analyze(
            lower, mode="supernodal", ordering_method=ordering, use_long=is_wide
        )

    def order(self, factor: Any) -> Array:
        return factor.P()

    def factorize(self, factor: Any, lower: Any) -> None:
        factor.cholesky_inplace(lower)

    def pivots(self, factor: Any) -> Array:
        """Return the squared diagonal of the triangular factor."""
        return factor.D().real

    def triangle(self, factor: Any) -> Any:
        return factor.L()

    def solve(self, factor: Any, block: Array) -> Array:
        return factor.solve_A(block)

    def inverse_root(self, factor: Any, block: Array, adjoint: bool) -> Array:
        """Multiply by ``inv(L.H)`` and undo the ordering, or by the adjoint of that map."""
        if adjoint:
            return factor.solve_L(factor.apply_P(block), use_LDLt_decomposition=False)
        return factor.apply_Pt(factor.solve_Lt(block, use_LDLt_decomposition=False))


class Version05(Version04):
    """The same calls on a factor of scikit-sparse 0.5."""

    indexes_entries = True

    def __init__(self, module: Any) -> None:
        super().__init__(module)
        # This version lets CHOLMOD print each failed pivot, and has no setting to stop that. So
        # SuiteSparse's printf hook is cleared while factorizing, if the dynamic loader exposes it.
        self._get_printer: Any = lambda: None
        self._set_printer: Any = lambda printer: None
        with suppress(AttributeError, OSError):
            library = ctypes.CDLL(module.__file__)
            self._get_printer = library.SuiteSparse_config_printf_func_get
            self._get_printer.restype = ctypes.c_void_p
            self._set_printer = library.SuiteSparse_config_printf_func_set

    def _view(self, factor: Any, name: str) -> Any:
        view = getattr(factor, name)
        # In 0.5.0 a factor caches its views, which refer back to it. The garbage collector cannot
        # see a cycle through an array, so the factor would never be freed.
        if hasattr(factor, "_clear_cache"):
            factor._clear_cache()
        return view

    def analyze(self, lower: Any, ordering: str) -> Any:
        return self.module.CholeskyFactor(
            lower, lower=True, order=ordering, supernodal_mode="supernodal"
        )

    def order(self, factor: Any) -> Array:
        return np.array(self._view(factor, "perm"))

    def factorize(self, factor: Any, lower: Any) -> None:
        printer = self._get_printer()
        self._set_printer(None)
        try:
            factor.factorize(lower, ldl=False)
        finally:
            # If there was no hook, another thread may have cleared it, and will put it back itself.
            if printer:
                self._set_printer(ctypes.c_void_p(printer))

    def pivots(self, factor: Any) -> Array:
        triangle = self.triangle(factor)
        return triangle.data[triangle.indptr[:-1]].real ** 2

    def triangle(self, factor: Any) -> Any:
        return self._view(factor, "factor")

    def solve(self, factor: Any, block: Array) -> Array:
        if factor.rcond >= len(block) * EPS:
            return factor.solve(block)
        # scikit-sparse would warn of ill-conditioning, which our error bar already covers. A filter
        # on warnings would act on the whole process, so we substitute with the factor ourselves.
        triangle, places = self.triangle(factor), inverse_permutation(self.order(factor))
        roots = triangle.diagonal().real
        lower, upper = triangle @ sp.diags_array(1 / roots), triangle @ sp.diags_array(roots)
        return LUFactors(lower.tocsc(), upper.conj().T.tocsc(), places, places).solve(block)

    def inverse_root(self, factor: Any, block: Array, adjoint: bool) -> Array:
        # This version solves only with the whole matrix, but its triangle is a view.
        triangle = self.triangle(factor)
        cholesky = Cholesky(self.order(factor), triangle, np.ones(len(block)))
        return times_inverse_root(
            cholesky, triangle.data[triangle.indptr[:-1]].real, block, adjoint
        )


def load() -> Version04:
    """Import scikit-sparse, and return the calls for its version."""
    from sksparse import cholmod

    if hasattr(cholmod, "CholeskyFactor"):
        return Version05(cholmod)
    if hasattr(cholmod, "analyze"):
        return Version04(cholmod)
    raise ImportError("this scikit-sparse has neither the interface of 0.4 nor that of 0.5")
