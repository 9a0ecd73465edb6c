"""Preconditioners that are applied as two solves: incomplete factors, and borrowed ones.

A borrowed factor is that of a matrix B which is only near the operator A. It is put around A's own
product, so the run measures what B lacks together with what the factor does. Nothing else that was
known of B's remainder, such as a unit diagonal, holds for A's.
"""

import math
from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import (
    EPS,
    Adjoint,
    Array,
    Chain,
    Derived,
    Operator,
    as_operator,
    diagonal_operator,
    inverse_permutation,
)

from ..._core import Request
from ..._problem import (
    Composed,
    Factorization,
    Preconditioner,
    Problem,
    Sides,
    Stacked,
    covers,
    interleaved,
    square,
)
from .arrangement import Arrangement, arrange
from .substitution import Substituted, times_inverse


class _Enclosed(Derived):
    """``inv(L) @ A @ inv(U)``, where `solves` has the two inverses."""

    def __init__(self, operator: Operator, solves: Sides) -> None:
        super().__init__(operator)
        assert solves.into is not None and solves.back is not None
        self.solves, self.shape = solves, solves.back.shape
        self.dtype = solves.back.dtype if solves.is_interleaved else operator.dtype
        self.back, self.opaque = solves.back, operator.opaque or solves.back.opaque
        self.cost += solves.into.cost + solves.back.cost

    def apply(self, block: Array) -> Array:
        return self.solves.enter(self.inner.multiply(self.solves.leave(block)))

    def apply_adjoint(self, block: Array) -> Array:
        solves = self.solves.adjoint()
        return solves.enter(self.inner.multiply(solves.leave(block), adjoint=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class _TwoSolves(Preconditioner):
    """P is ``L @ U``, where `solves` has the two inverses."""

    solves: Sides
    #: The rounding error in `logdet`.
    error: float = 0.0
    keeps_order = False

    def enclosed(self, problem: Problem) -> Operator:
        """Return ``inv(L) @ A @ inv(U)``."""
        return _Enclosed(problem.operator, self.solves)

    def apply(self, problem: Problem) -> tuple[Operator, Request]:
        share, request = self.solves.share, problem.request
        is_complex = self.solves.is_interleaved or self.inverse_factor.dtype.kind == "c"
        if is_complex and problem.operator.dtype.kind != "c":
            raise ValueError("The preconditioner is complex, but the matrix is real.")
        request = replace(request, offset_error=request.offset_error + request.factor * self.error)
        request = request.transformed(self.name, share * self.logdet, None, None, share)
        remainder = self.enclosed(problem)
        if not problem.definite:
            remainder, request = square(remainder, request, 1.0)
        return remainder, self.check(remainder, request)

    def sides(self, problem: Problem) -> Sides:
        if problem.definite:
            return self.solves
        return self.solves.with_normal_equations(self.enclosed(problem))


class Attempt(NamedTuple):
    """A factorization, with its measures for each row: entries, work and variance."""

    remainder: Substituted
    measures: Array


class IncompleteFactor(_TwoSolves):
    """Its remainder stays in the factor's own order, with the two solves and the product fused.

    `attempt` factorizes other arranged entries with the same threshold and limits.
    """

    def __init__(
        self,
        name: str,
        remainder: Substituted,
        arrangement: Arrangement,
        order: Array,
        attempt: Callable[[Any], Attempt | None],
    ) -> None:
        _, rows, columns, is_interleaved, left = arrangement
        into: Operator = Adjoint(times_inverse(_restoring(rows, order), remainder.lower))
        if left is not None:
            into = Chain(into, as_operator(interleaved(left) if is_interleaved else left))
        back = times_inverse(_restoring(columns, order), remainder.upper)
        logdet = np.log(abs(remainder.lower.diagonal * remainder.upper.diagonal)).sum()
        logdet -= np.log(abs(rows)).sum() + np.log(columns).sum()
        super().__init__(name, back, float(logdet), solves=Sides(into, back, is_interleaved))
        self.remainder, self.arrangement = remainder, arrangement
        self.order, self.attempt = order, attempt

    def enclosed(self, problem: Problem) -> Operator:
        self.remainder.products = problem.operator.products
        return self.remainder

    def _is_alike(self, problem: Problem) -> bool:
        entries = problem.assembled()
        return entries is not None and (entries.dtype.kind == "c") == self.solves.is_interleaved

    def reused(self, problem: Problem) -> Preconditioner | None:
        if not self._is_alike(problem):
            return None
        new, old = copy(self), self.remainder
        new.arrangement = self.arrangement.with_entries(problem.entries)
        new.remainder = Substituted(old.lower, new.arrangement.in_order(self.order), old.upper)
        return new

    def renewed(self, problem: Problem) -> Preconditioner | None:
        if not (self._is_alike(problem) and (new := arrange(problem.entries, problem.definite))):
            return None
        # The two parts that are factorized side by side must still be uncoupled.
        if not covers(self.remainder.matrix, matrix := new.in_order(self.order)):
            return None
        made = self.attempt(matrix)
        return made and IncompleteFactor(self.name, made.remainder, new, self.order, self.attempt)


def _restoring(scales: Array, order: Array) -> Any:
    """Return the matrix that takes a vector from `order` to the given one, and scales it."""
    size = len(order)
    return sp.csr_array((scales, inverse_permutation(order), np.arange(size + 1)), (size, size))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Borrowed(_TwoSolves):
    #: B and its fingerprint. A factor may read B's own arrays, which the user can change.
    source: Operator
    fingerprint: Hashable

    def reused(self, problem: Problem) -> Preconditioner | None:
        is_same = self.source.fingerprint() == self.fingerprint and not self.inverse_factor.opaque
        return self if is_same else None


def borrowed(
    factor: Preconditioner | Factorization,
    owner: Problem,
    whose: str,
    scale: float = 1.0,
    is_squared: bool = False,
) -> Preconditioner:
    """Return a `factor` of the `owner`, times `scale`, in a form that serves any other operator.

    If it `is_squared`, the owner is ``B.H @ B``, and the factor is to serve a matrix near B.
    """
    source, name = owner.operator, factor.name.removesuffix(f" of {whose}")
    if isinstance(factor, Factorization):
        terms, root = factor.terms, factor.root()
        solves = Sides(Adjoint(root), root)
    else:
        layers = (factor.base, factor) if isinstance(factor, Stacked) else (factor,)
        source = layers[0].source if isinstance(layers[0], _Borrowed) else source
        terms = np.array([layer.logdet for layer in layers])
        solves = factor.solves if isinstance(factor, IncompleteFactor) else factor.sides(owner)
    into, back, is_interleaved = solves
    assert into is not None and back is not None
    if is_squared:
        into, terms = diagonal_operator(np.ones(owner.size)), terms / 2
    if scale != 1:
        scaling = diagonal_operator(np.full(back.shape[0], scale**-0.5))
        into, back = Chain(into, scaling), Chain(scaling, back)
        terms = np.append(terms, back.shape[0] * math.log(scale))
    error = factor.error if isinstance(factor, Composed) else 0.0
    return _Borrowed(
        f"{name} of {whose}",
        back,
        math.fsum(terms.tolist()),
        solves=Sides(into, back, is_interleaved),
        error=error + 4 * EPS * float(abs(terms).sum()),
        source=source,
        fingerprint=source.fingerprint(),
    )
