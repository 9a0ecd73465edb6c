"""One factorization of an operator, from those of the parts that an identity reduces it to."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Operator, times

from ..._core import Request, costs
from ..._factors import KroneckerFactorization, SparseFactorization, dense_cost, dense_matvecs
from ..._problem import (
    Builder,
    Composed,
    Price,
    Problem,
    Survey,
    composed,
    sparse_cost,
    thin_mesh_cost,
)
from .identity import Identity, Part
from .rules import identity_of

#: One sparse factor gives exact gradients and variances by selected inversion, and a composed one
#: does not. So where those may follow, it must be this many times as cheap.
_WITHOUT_SELECTION = 10.0
#: A bound to first order is trusted up to this. Near 1, rounding may have changed even the sign.
_FIRST_ORDER = 0.5


def _price_of_matrix(matrix: Operator, definite: bool, request: Request) -> Price:
    """Guess the price of the cheapest factorization of a part."""
    size, item = matrix.shape[0], matrix.dtype.itemsize
    if sp.issparse(entries := matrix.stored()):
        cost = sparse_cost(entries)
        if cost > costs.INSTANT:  # An optional solver may be several times as fast.
            sparse = SparseFactorization(Problem(matrix, request, definite))
            sparse.build(Survey())  # Its first piece of work measures the graph.
            cost = min(cost, price.total) if (price := sparse.price(Survey())) else cost
        return Price("", cost, 8.0 * item * entries.nnz)
    dense = dense_cost(matrix, 1 / 3 if definite else 1.0), 3.0 * item * size**2
    prices = [Price("", *dense, matvecs=dense_matvecs(matrix))]
    if assembly := matrix.assembly():
        count = min(assembly.rows.sum(), size**2)
        cost = costs.PRODUCT_ENTRY * assembly.work + thin_mesh_cost(size, count)
        prices.append(Price("", cost, 8.0 * item * count))
    if (by_eigenvalues := KroneckerFactorization(Problem(matrix, request))).applies():
        prices.append(by_eigenvalues.price(Survey()))
    if identity := identity_of(matrix, definite, request):
        prices.append(price_of_factors(identity, identity.parts))
    return min(prices, key=lambda price: price.total)


def price_of_factors(identity: Identity, parts: list[Part]) -> Price:
    """Guess the price of factorizing some `parts` of an `identity`."""
    prices = [
        _price_of_matrix(part.factored.matrix, part.definite, identity.request)
        for part in parts
        if not part.factored.is_done
    ]
    return Price(
        f"factorizing the parts of a {identity.name}",
        identity.forming + sum(costs.PART + price.total for price in prices),
        sum(price.bytes for price in prices),
        matvecs=sum(price.matvecs for price in prices),
    )


class Composing(Builder):
    """Has every part factorized, and puts their factors together."""

    @cached_property
    def _identity(self) -> Identity | None:
        return identity_of(self.problem.operator, self.problem.definite, self.problem.request)

    @cached_property
    def _price(self) -> Price:
        assert self._identity is not None
        return price_of_factors(self._identity, self._identity.parts)

    def applies(self) -> bool:
        return not self.spent and self._identity is not None

    def price(self, survey: Survey) -> Price:
        problem, price = self.problem, self._price
        is_sparse = problem.entries is not None or problem.assembly is not None
        weight = _WITHOUT_SELECTION if is_sparse and problem.request.need.is_differentiated else 1.0
        return price._replace(building=weight * price.building + 1.0)

    def build(self, survey: Survey) -> Composed | None:
        assert self._identity is not None
        with self._identity.attempt():
            return self._composed(self._identity)
        return None

    def _composed(self, identity: Identity) -> Composed | None:
        terms, parts = [np.array([identity.constant])], identity.parts
        for part in parts:
            with part.blamed():
                terms.append(part.count * part.factored.factors.terms)
                if part.definite:
                    part.factored.require_definite()
        target = self.problem.request.target(math.fsum(each.sum() for each in terms))
        forming = sum(rounding() for rounding in identity.roundings)
        error = forming if forming < _FIRST_ORDER else math.inf
        for part in (part for part in parts if part.count):
            with part.blamed():
                own = part.factored.error(target / len(parts) / abs(part.count))
            error += abs(part.count) * own
        if identity.is_spoiled(error, target):
            return None

        def sign() -> complex:
            total = (identity.scalar / abs(identity.scalar)) ** self.problem.size
            for part in parts:
                total *= part.factored.factors.sign() ** (part.count - 2 * part.conjugated)
            return 1.0 if identity.definite else total / abs(total)

        def root() -> Operator:
            return times(identity.scalar.real**-0.5, identity.root())

        kinds = " | ".join(list(dict.fromkeys(part.factored.factors.name for part in parts))[:3])
        name = f"{identity.name} of {len(parts)} parts ({kinds})"
        inverse, need = times(1 / identity.scalar, identity.inverse), self.problem.request.need
        factors = composed(self.problem, name, np.concatenate(terms), error, inverse, root, sign)
        # Woodbury's formula loses its digits if the base is far worse conditioned than the whole,
        # even where the determinant keeps them.
        is_unstable = identity.is_spoiled(EPS * factors.growth * self.problem.size, 0.0)
        return None if is_unstable and (need.is_kept or need.must_solve) else factors
