"""The inverse of a matrix as an operator, and the factorization behind it."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from operator_adapters import (
    EPS,
    Array,
    Kronecker,
    Node,
    Operator,
    PublicCall,
    add,
    adjoint,
    as_operator,
    chain,
    convert,
    leaves_of,
    times,
)

from ..._core import (
    Budget,
    Mode,
    Need,
    NotHermitianError,
    NotPositiveDefiniteError,
    Request,
    SingularError,
    UnsolvableError,
    Witness,
)
from ..._problem import Composed, Factorization, Problem, value_of_factors
from ..route import Route, pose

#: A solve takes about this many times a product with the matrix, if that is sparse and if not.
_SPARSE_SOLVE, _OTHER_SOLVE = 80.0, 4.0


def _request(budget: Budget | None = None, sign: bool = True) -> Request:
    """Return the request for a factorization alone, which takes no random numbers of the user's."""
    return Request(budget=budget or Budget(), need=Need(must_solve=True, sign=sign))


@contextmanager
def inverting() -> Iterator[None]:
    """Keep a singular matrix under an inverse from passing for a determinant of zero."""
    try:
        yield
    except SingularError as error:
        raise UnsolvableError(f"The matrix in Inverse is singular: {error.args[0]}.") from None


class Factored:
    """A square `matrix`, which is factorized when that is first needed.

    Any products that this takes are paid for by the `request`. If the matrix must be `definite`,
    only Cholesky's method is tried.
    """

    def __init__(self, matrix: Operator, definite: bool, request: Request | None = None) -> None:
        self.matrix, self._must_be_definite = matrix, definite
        self._request = _request(request.budget, request.need.sign) if request else _request()

    def __reduce__(self) -> tuple[Any, ...]:
        # No solver's factors can be pickled.
        return Factored, (self.matrix, self._must_be_definite)

    @property
    def is_done(self) -> bool:
        return "_outcome" in vars(self)

    def _factorized(self, definite: bool) -> tuple[Factorization, Problem]:
        from ..run_route import factorize  # That module lists the builders, which use this one.

        with self._request.budget.journal.held():
            problem = pose(self.matrix, self._request, Route(Mode.EXACT), definite)
            outcome = factorize(problem, "it is a part of the operator")
        if not isinstance(outcome, Factorization):
            raise SingularError("a pivot underflowed")
        return outcome, problem

    @cached_property
    def _outcome(self) -> tuple[Factorization, Problem]:
        if self._must_be_definite:
            return self._factorized(definite=True)
        # Cholesky's method is quicker, and serves the adjoint too. A failed try takes no products
        # if the entries are at hand, and a closure with no adjoint has no other way.
        lacks_adjoint = any(getattr(leaf, "_lacks_adjoint", 0) for leaf in leaves_of(self.matrix))
        if self.matrix.stored() is not None or self.matrix.assembly() or lacks_adjoint:
            with suppress(NotHermitianError, NotPositiveDefiniteError):
                return self._factorized(definite=True)
        return self._factorized(definite=False)

    @property
    def factors(self) -> Factorization:
        return self._outcome[0]

    @property
    def problem(self) -> Problem:
        return self._outcome[1]

    def require_definite(self) -> None:
        """Raise unless the matrix is Hermitian positive definite."""
        if not self.problem.definite:
            self._outcome = self._factorized(definite=True)

    def error(self, tolerance: float) -> float:
        """Return the error in ``log|det|``, measured if the bound from norms misses `tolerance`."""
        request = replace(self.problem.request, atol=tolerance or None)
        return value_of_factors(self.factors, replace(self.problem, request=request)).error

    @cached_property
    def _flipped(self) -> "Factored":
        return Factored(adjoint(self.matrix), False, self._request)

    def solve(self, block: Array, is_adjoint: bool) -> Array:
        """Multiply by the inverse, or by its adjoint."""
        if not len(block):
            return block.copy()
        flips = is_adjoint and not self.problem.definite
        return (self._flipped if flips else self).factors.inverse_times(block)


class Solving(Operator):
    """The inverse of a `factored` matrix.

    This is what the rules build. The lemma and the complements look only inside the user's own
    `Inverse`, or one rule would take apart for ever what another has put together.
    """

    factored: Factored
    narrowest = 4

    def __init__(self, factored: Factored) -> None:
        matrix, self.factored = factored.matrix, factored
        cost = (_SPARSE_SOLVE if matrix.assembly() else _OTHER_SOLVE) * matrix.cost
        super().__init__(matrix.dtype, matrix.shape, cost)
        self.resolution = matrix.resolution

    def apply(self, block: Array) -> Array:
        return self.factored.solve(block, is_adjoint=False)

    def apply_adjoint(self, block: Array) -> Array:
        return self.factored.solve(block, is_adjoint=True)


class Inverse(Solving):
    """The operator ``inv(A)``, for which `A` is factorized once.

    Unlike a closure around a solver, it shows what it is the inverse of. So the determinant of
    ``Inverse(L) @ M @ Inverse(L)`` comes from those of L and M, and that of
    ``C @ Inverse(Q) @ C.T + D`` from sparse matrices alone.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Anything square that `as_operator` accepts and that ``method="exact"`` can factorize. That
        is done at the first product, and again if `A` has been changed in place. An operator that
        offers only products is densified, so pass a sparse one through `to_sparse`.

    Raises
    ------
    ValueError
        If `A` is not square.
    numpy.linalg.LinAlgError
        At its first use, if `A` is singular.

    Examples
    --------
    >>> from operator_logdet import Inverse, logdet
    >>> covariance = Inverse([[2, 1], [1, 2]])
    >>> (covariance @ [3, 3]).round(6), round(logdet(covariance), 6)  # -log 3
    (array([1., 1.]), -1.098612)
    """

    __module__ = "operator_logdet"

    def __init__(self, A: Any) -> None:
        self._source = as_operator(A)
        if self._source.shape[0] != self._source.shape[1] or self._source.real_domain:
            raise ValueError(f"Inverse needs a square operator, not {self._source!r}.")
        self._start_afresh()

    def _start_afresh(self) -> None:
        from .reading import read_through  # That module asks the rules, which use this one.

        with PublicCall():
            matrix, self._token = convert(self._source), object()
            self._witness = Witness(matrix, request := _request())
            matrix = read_through(matrix, request, Mode.EXACT)
            super().__init__(Factored(matrix, definite=False))

    def __reduce__(self) -> tuple[Any, ...]:
        return Inverse, (self._source,), {"_grid": self._grid}

    def __repr__(self) -> str:
        return f"Inverse({self._source!r})"

    def _checked_product(self, block: Array, adjoint: bool) -> Array:
        with PublicCall(), inverting():
            return super()._checked_product(block, adjoint)

    def refined(self) -> Operator:
        return add([times(2.0, self), times(-1.0, chain(self, self.factored.matrix, self))])

    def differential(
        self, near: Operator, of: Callable[[Operator, Operator], list[Operator]]
    ) -> list[Operator] | None:
        if not isinstance(near, Inverse):
            return None
        terms = of(near.factored.matrix, self.factored.matrix)
        return terms and [times(-1.0, chain(self, add(terms), self))]

    def _operands(self) -> list[Operator]:
        return []

    def fingerprint(self) -> Hashable:
        return self._token, self._witness.still_holds(_request())

    def refresh(self) -> None:
        self._source._require_unchanged()
        if not self._witness.still_holds(_request()):
            self._start_afresh()

    _require_unchanged = refresh


def error_of_inverses(operator: Operator, tolerance: float) -> float:
    """Return what the factors behind each `Inverse` in an operator may add to its log-determinant.

    They are exact for a nearby matrix, so no test of the products can show their error. In a sum of
    definite terms, it moves the whole by no more than the term's own log-determinant.
    """
    if isinstance(operator, Inverse) and operator.shape[0]:
        factored = operator.factored
        with inverting():
            error = factored.error(tolerance)
        if isinstance(factored.factors, Composed):
            # Its solves may be far less accurate than its log-determinant.
            error += factored.factors.solve_error(EPS, factored.problem.definite)
        return error
    tree = operator.tree() if operator.opaque else operator
    total = 0.0
    for each in tree.operands if isinstance(tree, Node) else tree._operands():
        count = tree.shape[0] / max(each.shape[0], 1) if isinstance(tree, Kronecker) else 1
        total += count * error_of_inverses(each, tolerance)
    return total
