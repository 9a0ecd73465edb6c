"""Factors of a matrix B that is only near the operator A.

Each is put around A's own product, so the run measures what B lacks together with what the factor
does. Nothing else that was known of B's remainder, such as a unit diagonal, holds for A's.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from operator_adapters import (
    EPS,
    Adjoint,
    Array,
    Chain,
    Derived,
    Operator,
    convert,
    diagonal_operator,
)

from ..._core import Request
from ..._problem import (
    Composed,
    Factorization,
    Preconditioner,
    Problem,
    Sides,
    Stacked,
    Survey,
    is_structurally_singular,
    square,
)
from . import ladder

#: A finer factor of B is tried only if the last one has cut the forecast to this share.
PROGRESS = 0.5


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
class _Borrowed(Preconditioner):
    """P is ``L @ U``, where `solves` has the two inverses."""

    solves: Sides
    #: The rounding error in `logdet`.
    error: float
    #: B and its fingerprint. A factor may read B's own arrays, which the user can change.
    source: Operator
    fingerprint: Hashable
    keeps_order = False

    def apply(self, problem: Problem) -> tuple[Operator, Request]:
        solves, request = self.solves, problem.request
        is_complex = solves.is_interleaved or self.inverse_factor.dtype.kind == "c"
        if is_complex and problem.operator.dtype.kind != "c":
            raise ValueError("The preconditioner is complex, but the matrix is real.")
        request = replace(request, offset_error=request.offset_error + request.factor * self.error)
        request = request.transformed(
            self.name, solves.share * self.logdet, None, None, solves.share
        )
        remainder: Operator = _Enclosed(problem.operator, solves)
        if not problem.definite:
            remainder, request = square(remainder, request, 1.0)
        return remainder, self.check(remainder, request)

    def sides(self, problem: Problem) -> Sides:
        if problem.definite:
            return self.solves
        return self.solves.with_normal_equations(_Enclosed(problem.operator, self.solves))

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
        solves = (
            factor.solves if isinstance(factor, ladder.IncompleteFactor) else factor.sides(owner)
        )
    into, back, is_interleaved = solves
    assert into is not None and back is not None
    if is_squared:
        into, terms = diagonal_operator(np.ones(owner.size)), terms / 2
    if scale != 1:
        scaling = diagonal_operator(np.full(back.shape[0], scale**-0.5))
        into, back = Chain(into, scaling), Chain(scaling, back)
        terms = np.append(terms, back.shape[0] * math.log(scale))
    return _Borrowed(
        f"{name} of {whose}",
        back,
        math.fsum(terms.tolist()),
        solves=Sides(into, back, is_interleaved),
        error=4 * EPS * float(abs(terms).sum())
        + (factor.error if isinstance(factor, Composed) else 0.0),
        source=source,
        fingerprint=source.fingerprint(),
    )


class IncompleteNearby(ladder.Incomplete):
    """Builds the incomplete factors of a CSR `matrix` as preconditioners for the `problem`."""

    def __init__(self, problem: Problem, matrix: Any) -> None:
        super().__init__(Problem(convert(matrix), problem.request, problem.definite))
        self.problem.product_cost = problem.operator.cost
        is_indefinite = problem.definite and matrix.diagonal().real.min() <= 0
        self._may_gain = not (is_indefinite or is_structurally_singular(matrix))

    def applies(self) -> bool:
        return self._may_gain and super().applies()

    def build(self, survey: Survey) -> Preconditioner | None:
        self._before, factor = survey.forecast, super().build(survey)
        return factor and borrowed(factor, self.problem, "recovered entries")

    def learn(self, survey: Survey) -> None:
        super().learn(survey)
        # The ladder expects a lower threshold to cure any variance, but none cures what B lacks.
        self._may_gain = survey.forecast <= PROGRESS * self._before
