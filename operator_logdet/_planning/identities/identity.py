"""What a rule makes of an operator: its parts, and its inverse in terms of theirs."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from operator_adapters import (
    Adjoint,
    Operator,
    adjoint,
    chain,
    diagonal_operator,
    factors_of,
    memory,
    safe_norm,
    scalar_of,
)

from ..._core import NoFactorError, Request
from .inverse import Factored, Solving, inverting

#: If the parts leave a rounding error of more than this for each row, the whole is tried instead.
_HALF_THE_DIGITS = 1e-8


@dataclass
class Part:
    """A matrix whose log-determinant counts `count` times, which may be negative or zero."""

    factored: Factored
    definite: bool
    count: int = 0
    #: How many of those times it stands as its adjoint, which conjugates the determinant.
    conjugated: int = 0
    #: Whether its inverse is inside a later part, so that it cannot be sampled.
    must_factorize: bool = False

    def blamed(self) -> AbstractContextManager[None]:
        return inverting() if self.count < 0 else nullcontext()


@dataclass
class Identity:
    """``det A = scalar**n * product(det(part)**count)``, for the `operator` A.

    If A is to be `definite`, it is so whenever the parts that are marked so are.
    """

    name: str
    operator: Operator
    definite: bool
    request: Request
    #: Whether the converse holds too, so that a part which is refused refuses the whole.
    is_equivalent: bool = True
    #: Whether the parts may go their own ways through the policy. If not, all are factorized.
    may_sample: bool = True
    scalar: Any = 1.0
    parts: list[Part] = field(default_factory=list)
    #: ``inv(A / scalar)``, as a tree over the inverses of the parts.
    inverse: Operator = field(init=False)
    #: Returns some M with ``M @ M.H = inverse``. It may have more columns than rows.
    root: Callable[[], Operator] = field(init=False)
    #: Each returns an error in forming the parts, to first order, once they are factorized.
    roundings: list[Callable[[], float]] = field(default_factory=list)
    #: The nominal cost of forming them, beyond their own products.
    forming: float = 0.0
    _places: dict[Operator, Part] = field(default_factory=dict)

    @property
    def constant(self) -> float:
        return self.operator.shape[0] * math.log(abs(self.scalar))

    def part(
        self, matrix: Operator, count: int = 1, is_general: bool = False, is_inside: bool = False
    ) -> Operator:
        """Count `matrix` as a part, and return its inverse.

        It must be definite if A must, unless it `is_general`. Pass `is_inside` if a later part will
        be built from that inverse.
        """
        inner, definite = unflipped(matrix), self.definite and not is_general
        if (part := self._places.get(inner)) is None:
            is_known = isinstance(inner, Solving)
            factored = inner.factored if is_known else Factored(inner, definite, self.request)
            part = self._places[inner] = Part(factored, definite)
            self.parts += [part] if inner.shape[0] else []
        part.definite |= definite
        if isinstance(inner, Solving):
            count, inverse = -count, inner.factored.matrix
        elif inner.is_diagonal():
            with np.errstate(all="ignore"):  # A zero is refused when the part is solved.
                inverse = diagonal_operator(1 / np.asarray(inner.diagonal()))
        else:
            inverse = Solving(part.factored)
            part.must_factorize |= is_inside
        part.count += count
        if isinstance(matrix, Adjoint) and matrix.conjugate:
            part.conjugated += count
        return flipped_like(matrix, inverse)

    def root_of(self, matrix: Operator) -> Operator:
        """Return M with ``M @ M.H = inv(matrix)``, for a definite `matrix` that is a part."""
        if matrix.is_diagonal():
            return diagonal_operator(np.asarray(matrix.diagonal()).real ** -0.5)
        factored = self._places[unflipped(matrix)].factored
        root = factored.factors.root()
        if isinstance(unflipped(matrix), Solving):
            root = chain(factored.matrix, root)
        # The transpose of a Hermitian matrix is its conjugate.
        is_transposed = isinstance(matrix, Adjoint) and not matrix.conjugate
        return adjoint(adjoint(root), conjugate=False) if is_transposed else root

    def factor_of(self, matrix: Operator) -> Operator:
        """Return F with ``F @ F.H = matrix``, for a definite part or a semidefinite diagonal.

        The rules build such an F for A from these, since ``inv(A) @ F`` is then a `root`.
        """
        if matrix.is_diagonal():
            return diagonal_operator(np.asarray(matrix.diagonal()).real ** 0.5)
        return chain(matrix, self.root_of(matrix))

    def sensitivity(self, matrix: Operator, weights: Operator, rank: int) -> float:
        """Bound ``tr(weights @ E)``, for the backward error E in the factors of the part `matrix`.

        By Hölder's inequality, that is the norm of E times the nuclear norm of the `weights`, which
        have this `rank`. Both are taken in the scaling that the factors have.
        """
        factored = self._places[unflipped(matrix)].factored
        factors, precision = factored.factors, factored.problem.request.precision
        rows, columns = (factors.rows, factors.columns)[:: -1 if isinstance(matrix, Adjoint) else 1]
        # Four probes give twice the Frobenius norm, which leaves a margin.
        probes = np.random.default_rng(0).standard_normal((len(rows), 4))
        norm = safe_norm(weights.multiply(probes / rows[:, None]) / columns[:, None])
        return float(factors.backward_error(precision) * rank**0.5 * norm)

    def attempt(self) -> AbstractContextManager[None]:
        """Suppress the errors of a part that say nothing of the whole, which is then tried itself.

        A part may lack the memory or the products for its factors. Unless the identity is an
        equivalence, it may also fail any check that the whole would pass.
        """
        lacks = NoFactorError, memory.InsufficientMemoryError
        return suppress(*lacks) if self.is_equivalent else suppress(ValueError)

    def is_spoiled(self, rounding: float, target: float) -> bool:
        """Say whether the parts lose so much to `rounding` that the whole may do better."""
        usual = max(_HALF_THE_DIGITS, self.operator.resolution) * self.operator.shape[0]
        return not (self.is_equivalent or rounding <= max(target, usual))


def unflipped(node: Operator) -> Operator:
    """Return what `node` is the adjoint or the transpose of, or else `node`."""
    return node.inner if isinstance(node, Adjoint) else node


def flipped_like(node: Operator, other: Operator) -> Operator:
    """Return the adjoint or the transpose of `other`, if `node` is one."""
    return adjoint(other, node.conjugate) if isinstance(node, Adjoint) else other


def identity_matrix(size: int) -> Operator:
    return diagonal_operator(np.ones(size))


def plain_factors(node: Operator) -> tuple[Any, list[Operator]]:
    """Return the scalar and the factors of a product, with no multiple of the identity left."""
    scalar, factors = factors_of(node)
    scalars = [scalar_of(factor) for factor in factors]
    kept = [factor for factor, each in zip(factors, scalars, strict=True) if each is None]
    total = math.prod((each for each in scalars if each is not None), start=scalar)
    if 0 not in scalars and not 0 < abs(total) < math.inf:  # Their product is out of range.
        return scalar, factors
    return total, kept or [identity_matrix(node.shape[0])]
