"""What a rule makes of an operator: its parts, and its inverse in terms of theirs."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
    safe_norm,
    scalar_of,
    times,
)

from ..._core import Request, SingularError
from .inverse import Factored, Solving, not_invertible

#: Two ways to one product agree if they differ by at most this many times its precision, at the
#: scale of each row.
_AGREEMENT = 1e4
#: A result whose rounding error is beyond this for each row is worth another way to it.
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

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Keep a singular matrix under an inverse from passing for a determinant of zero."""
        try:
            yield
        except SingularError as error:
            if self.count < 0:
                raise not_invertible(error) from None
            raise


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
    #: ``inv(A)``, as a tree over the inverses of the parts.
    inverse: Operator = field(init=False)
    #: Returns some M with ``M @ M.H = inv(A)``. It may have more columns than rows.
    root: Callable[[], Operator] = field(init=False)
    #: Returns the error in forming the parts, once they are factorized.
    rounding: Callable[[], float] = float
    #: The nominal cost of forming them, beyond their own products.
    forming: float = 0.0
    _places: dict[int, Part] = field(default_factory=dict)

    @property
    def constant(self) -> float:
        return self.operator.shape[0] * math.log(abs(self.scalar))

    def part(
        self,
        matrix: Operator,
        count: int = 1,
        definite: bool | None = None,
        is_inside: bool = False,
    ) -> Operator:
        """Count `matrix` as a part, and return its inverse. That `is_inside` a later part if so."""
        definite = self.definite if definite is None else definite
        inner = matrix.inner if isinstance(matrix, Adjoint) else matrix
        if (part := self._places.get(id(inner))) is None:
            is_known = isinstance(inner, Solving)
            factored = inner.factored if is_known else Factored(inner, definite, self.request)
            part = self._places[id(inner)] = Part(factored, definite)
            self.parts += [part] if inner.shape[0] else []
        part.definite |= definite
        if isinstance(inner, Solving):
            count, inverse = -count, inner.factored.matrix
        elif inner.is_diagonal():
            inverse = _reciprocal(inner)
        else:
            inverse, part.must_factorize = Solving(part.factored), part.must_factorize or is_inside
        part.count += count
        if not isinstance(matrix, Adjoint):
            return inverse
        part.conjugated += count if matrix.conjugate else 0
        return adjoint(inverse, matrix.conjugate)

    def root_of(self, matrix: Operator) -> Operator:
        """Return M with ``M @ M.H = inv(matrix)``, for a definite `matrix` that is a part."""
        if matrix.is_diagonal():
            return diagonal_operator(np.asarray(matrix.diagonal()).real ** -0.5)
        inner = matrix.inner if isinstance(matrix, Adjoint) else matrix
        factored = self._places[id(inner)].factored
        root = factored.factors.root()
        if isinstance(inner, Solving):
            root = chain(factored.matrix, root)
        # The transpose of a Hermitian matrix is its conjugate.
        is_transposed = isinstance(matrix, Adjoint) and not matrix.conjugate
        return adjoint(adjoint(root), conjugate=False) if is_transposed else root

    def is_spoiled(self, rounding: float, target: float) -> bool:
        """Say whether so much `rounding` may come from the parts, and not from the whole."""
        usual = max(_HALF_THE_DIGITS, self.operator.resolution) * self.operator.shape[0]
        return not (self.is_equivalent or rounding <= max(target, usual))


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _reciprocal(diagonal: Operator) -> Operator:
    """Return the inverse of a diagonal. A zero in it is refused when the part is solved."""
    values = 1 / np.asarray(diagonal.diagonal())
    if len(values) and (values == values[0]).all():
        return times(values[0].item(), identity_matrix(len(values)))
    return diagonal_operator(values)


def identity_matrix(size: int) -> Operator:
    return diagonal_operator(np.ones(size))


def plain_factors(node: Operator) -> tuple[Any, list[Operator]]:
    """Return the scalar and the factors of a product, with no multiple of the identity left."""
    scalar, factors = factors_of(node)
    scalars = [scalar_of(factor) for factor in factors]
    kept = [factor for factor, each in zip(factors, scalars, strict=True) if each is None]
    scalar *= math.prod(each for each in scalars if each is not None)
    return scalar, kept or [identity_matrix(node.shape[0])]


def agree(one: np.ndarray, other: np.ndarray, precision: float) -> bool:
    """Say whether two products with a random vector are the same, at the scale of each row."""
    # A row may be small by chance, or hold only the rounding of the others.
    sizes = abs(one) + 1e-2 * np.median(abs(one))
    with np.errstate(all="ignore"):
        misfits = np.where(one == other, 0.0, abs(one - other) / sizes)
    return bool(safe_norm(misfits) <= min(1e-2, _AGREEMENT * precision) * len(one) ** 0.5)


def sandwich(node: Operator, request: Request) -> tuple[Any, list[Operator], list[Operator]]:
    """Return c, the factors of X and those of C, for ``node = c * X @ C @ X.H``.

    X is as long as it can be. Its adjoint is recognized by a product, however it was spelled.
    """
    scalar, core = plain_factors(node)
    outer: list[Operator] = []
    while len(core) > 1 and core[0].shape == core[-1].shape[::-1] and all(core[0].shape):
        left, right = core[0], core[-1]
        request.budget.spend(int(left.opaque or right.opaque))
        vector = np.random.default_rng(0).standard_normal((right.shape[1], 1))
        one, other = right.multiply(vector)[:, 0], left.multiply(vector, adjoint=True)[:, 0]
        place = abs(other).argmax()
        ratio = (one[place] / other[place]).item() if other[place] else 0.0
        precision = max(left.precision, right.precision)
        ratio = 1.0 if agree(one, other, precision) else ratio
        if not (ratio and agree(one, ratio * other, precision)):
            break
        scalar, outer, core = scalar * ratio, [*outer, left], core[1:-1]
    return scalar, outer, core
