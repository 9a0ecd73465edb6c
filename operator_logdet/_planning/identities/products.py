"""Determinants multiply: products, inverses, Kronecker products and block diagonals."""

from operator_adapters import (
    Adjoint,
    Blocks,
    Kronecker,
    Layout,
    Operator,
    adjoint,
    chain,
    kronecker,
    times,
)

from ..._core import Request
from .identity import Identity, identity_matrix, plain_factors
from .inverse import Solving
from .sides import sandwich


def _are_square(factors: list[Operator] | tuple[Operator, ...]) -> bool:
    return all(factor.shape[0] == factor.shape[1] for factor in factors)


def product(tree: Operator, definite: bool, request: Request) -> Identity | None:
    """A product of square factors, or an inverse.

    Definite factors need not have a definite product. But ``X @ C @ X.H`` is definite exactly when
    C is and X is not singular (Sylvester's law of inertia), so that is the form for `logdet`.
    """
    scalar, factors = plain_factors(tree)
    first = factors[0].inner if isinstance(factors[0], Adjoint) else factors[0]
    is_bare = factors == [tree] and not isinstance(first, Solving)
    if is_bare or tree.is_diagonal() or not (scalar and _are_square(factors)):
        return None
    outer: list[Operator] = []
    if definite:
        scalar, outer, factors = sandwich(tree, request)
        if scalar.imag or scalar.real <= 0 or (len(factors) > 1 and not outer):
            return None
        factors = [chain(*factors)] if factors else []
    name = "inverse" if isinstance(first, Solving) and len(outer + factors) == 1 else "product"
    identity = Identity(name, tree, definite, request, scalar=scalar)
    sides = [identity.part(each, count=2, definite=False) for each in reversed(outer)]
    backs = [adjoint(each) for each in reversed(sides)]
    middle = [identity.part(each) for each in reversed(factors)]
    identity.inverse = times(1 / scalar, chain(*backs, *middle, *sides))

    def root() -> Operator:
        core = identity.root_of(factors[0]) if factors else identity_matrix(tree.shape[0])
        return times(scalar.real**-0.5, chain(*backs, core))

    identity.root = root
    return identity


def kronecker_product(tree: Operator, definite: bool, request: Request) -> Identity | None:
    """Each factor counts as often as the others have rows."""
    if not (isinstance(tree, Kronecker) and _are_square(factors := tree.operands)):
        return None
    # Two negative definite factors have a positive definite Kronecker product.
    identity = Identity("Kronecker product", tree, definite, request, is_equivalent=not definite)
    inverses = [identity.part(each, tree.shape[0] // each.shape[0]) for each in factors]
    identity.inverse = kronecker(*inverses)
    identity.root = lambda: kronecker(*map(identity.root_of, factors))
    return identity


def block_diagonal(tree: Operator, definite: bool, request: Request) -> Identity | None:
    """Each block counts once."""
    if not (isinstance(tree, Blocks) and tree.has_square_blocks):
        return None
    blocks = [block for block in tree.operands if block.shape[0]]
    identity = Identity("block diagonal", tree, definite, request)
    identity.inverse = Blocks(Layout.DIAGONAL, [identity.part(block) for block in blocks])
    identity.root = lambda: Blocks(Layout.DIAGONAL, [identity.root_of(block) for block in blocks])
    return identity
