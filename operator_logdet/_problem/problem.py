"""An operator that has passed its checks, and all that has been learnt about it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Adjoint, Array, Assembly, Operator, diagonal_operator

from .._core import Direct, Request
from .._krylov import Tridiagonals
from .entries import check_assembled, verified_entries
from .graph import Graph
from .nullspace import unlifted
from .scaling import balance, balancing, divisor, square
from .sides import Sides


@dataclass
class Kept:
    """Set-up work that stays valid when an operator's values change, and is reused by updates."""

    #: The nearest neighbours that the kernel preconditioners use, once they are found.
    neighbours: Any = None
    #: The row and column scalings that are applied before forming ``A.H @ A``. This is None until
    #: they are chosen, and ``(None,)`` if the choice is not to scale. Any scalings are valid, and a
    #: gradient treats them as constants.
    balancing: tuple[tuple[Array, Array] | None] | None = None
    _analyses: dict[Hashable, tuple[Array, Array, Any]] = field(default_factory=dict)

    def copy(self) -> "Kept":
        """Return a copy in which another problem can replace an analysis without affecting this."""
        return replace(self, _analyses=dict(self._analyses))

    def remember(self, purpose: Hashable, matrix: Any, analysis: Any) -> None:
        """Keep an `analysis` of the pattern of a CSR `matrix`."""
        self._analyses[purpose] = matrix.indptr.copy(), matrix.indices.copy(), analysis

    def recall(self, purpose: Hashable, matrix: Any) -> Any:
        """Return the analysis that was kept for this `purpose`, if it is of the same pattern."""
        if purpose not in self._analyses:
            return None
        *pattern, analysis = self._analyses[purpose]
        is_same = all(map(np.array_equal, pattern, (matrix.indptr, matrix.indices)))
        return analysis if is_same else None


@dataclass
class Problem:
    """An operator that has passed its checks, and all that has been learnt about it."""

    operator: Operator
    request: Request
    #: Whether it is Hermitian positive definite. If not, ``log|det A|`` is wanted.
    definite: bool = True
    #: Roughly its norm, if it is not Hermitian.
    scale: float = 1.0
    #: Whether it may be equilibrated before it is squared.
    may_balance: bool = False
    derivatives: tuple[Operator, ...] = ()
    #: The entries as a CSR array, once they are known to be the operator's own, to rounding. They
    #: are factorized as exact and sampled in its place, so an approximation must never stand here.
    entries: Any = None
    kept: Kept = field(default_factory=Kept)
    #: If `operator` only serves to build factors for another one, the cost of that one's product.
    product_cost: float = 0.0
    #: Whether its determinant is wanted, so that entries which are assembled must pass the checks.
    is_determinant: bool = False
    #: Whether a factorization was demanded. It may then fill in, and take all the memory left.
    must_factorize: bool = False
    #: The solver that the user has named for it.
    solver: Direct | None = None
    #: The latest Lanczos run on `hermitian` itself, or on a diagonal scaling of it.
    ritz: Tridiagonals | None = None

    def __post_init__(self) -> None:
        if sp.issparse(self.operator.stored()):
            self.entries = self.operator.stored()

    @property
    def size(self) -> int:
        return int(self.operator.shape[0])

    @property
    def is_closure(self) -> bool:
        """Whether products are the only way to the operator's entries."""
        operator = unlifted(self.operator)
        has_entries = operator.stored() is not None or self.entries is not None
        return not (has_entries or self.assembly or operator.neighbourhoods())

    @property
    def solves(self) -> int:
        """The columns that an exact factor must solve for, if it has no selected inverse."""
        return self.size if self.derivatives else 0

    @property
    def shows_factor(self) -> bool:
        """Whether a sparse Cholesky solver must expose its factor, for selected inversion."""
        is_for_later = self.request.need.is_kept and not self.derivatives
        return self.definite and (is_for_later or self.graph.selects)

    @cached_property
    def graph(self) -> Graph:
        """The pattern of `entries`, which must be known, with its width and its likely fill."""
        return Graph(self.entries, self.derivatives)

    @cached_property
    def sampled_derivatives(self) -> tuple[Operator, ...]:
        """The derivatives, with fast products as accurate as the operator's, if it has one."""
        accuracy = self.request.accuracy
        return tuple((d.approximated(accuracy) or d) if accuracy else d for d in self.derivatives)

    @cached_property
    def hermitian(self) -> tuple[Operator, Request]:
        """The operator that Lanczos can run on, and the request for its log-determinant."""
        if self.definite:
            return self.operator, self.request
        if self._balancing:
            return square(*balance(self.operator, self.request, *self._balancing), 1.0)
        return square(self.operator, self.request, self.scale)

    @property
    def _balancing(self) -> tuple[Array, Array] | None:
        if not self.may_balance:
            return None
        if self.kept.balancing is None:
            self.kept.balancing = (balancing(self.operator),)
        return self.kept.balancing[0]

    @property
    def sides(self) -> Sides:
        """The maps that turn a system with `operator` into one with `hermitian`, and back."""
        if self.definite:
            return Sides()
        ones = np.ones(self.size)
        rows, columns = self._balancing or (ones / divisor(self.scale), ones)
        scalings = Sides(diagonal_operator(rows), diagonal_operator(columns))
        return scalings.then(Adjoint(self.hermitian[0].inner), diagonal_operator(ones))

    @cached_property
    def assembly(self) -> Assembly | None:
        return self.operator.assembly() if self.entries is None else None

    def assembled(self) -> Any:
        """Return `entries`, working them out whatever that costs; None if there are none."""
        if self.entries is None and self.assembly is not None:
            may_fill_in = self.must_factorize
            entries = verified_entries(self.operator, self.assembly, self.request, may_fill_in)
            if entries is not None and self.is_determinant:
                self.request = check_assembled(entries, self.operator, self.request, self.definite)
            self.entries, self.assembly = entries, None
        return self.entries
