"""The rules that match a tree: determinants multiply, and so do those of Schur complements."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from operator_adapters import (
    Blocks,
    Kronecker,
    Layout,
    Node,
    Operator,
    Sparse,
    add,
    adjoint,
    chain,
    kronecker,
    scalar_of,
    selection,
    terms_of,
    times,
)

from ..._core import Request
from ..._factors import ShiftedKronecker
from .identity import Identity, identity_matrix, plain_factors, unflipped
from .inverse import Inverse, Solving
from .lemma import lemma
from .sides import sandwich


def _are_square(factors: Sequence[Operator]) -> bool:
    return all(factor.shape[0] == factor.shape[1] for factor in factors)


def product(tree: Operator, definite: bool, request: Request) -> Identity | None:
    """A product of square factors, or an inverse.

    Definite factors need not have a definite product. But ``X @ C @ X.H`` is definite exactly when
    C is and X is not singular (Sylvester's law of inertia), so that is the form for `logdet`.
    """
    scalar, factors = plain_factors(tree)
    is_inverse = isinstance(unflipped(factors[0]), Solving)
    is_bare = factors == [tree] and not is_inverse
    if is_bare or tree.is_diagonal() or not (scalar and _are_square(factors)):
        return None
    outer: list[Operator] = []
    if definite:
        scalar, outer, factors = sandwich(tree, request)
        if scalar.imag or scalar.real <= 0 or (len(factors) > 1 and not outer):
            return None
        factors = [chain(*factors)] if factors else []
    name = "inverse" if is_inverse and len(outer + factors) == 1 else "product"
    identity = Identity(name, tree, definite, request, scalar=scalar)
    sides = [identity.part(each, count=2, is_general=True) for each in reversed(outer)]
    backs = [adjoint(each) for each in reversed(sides)]
    middle = [identity.part(each) for each in reversed(factors)]
    identity.inverse = chain(*backs, *middle, *sides)
    identity.root = lambda: chain(*backs, *map(identity.root_of, factors))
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
    if not (isinstance(tree, Blocks) and tree.has_square_blocks):
        return None
    blocks = [block for block in tree.operands if block.shape[0]]
    identity = Identity("block diagonal", tree, definite, request)
    identity.inverse = Blocks(Layout.DIAGONAL, [identity.part(block) for block in blocks])
    identity.root = lambda: Blocks(Layout.DIAGONAL, [identity.root_of(block) for block in blocks])
    return identity


def _kept_by(factor: Operator) -> np.ndarray | None:
    """Return the distinct rows of the identity that a wide `factor` consists of, if it does."""
    assembly = factor.assembly() if factor.shape[0] < factor.shape[1] else None
    if assembly is None or assembly.rows.max() > 1 or assembly.columns.max() > 1:
        return None
    entries = sp.csr_array(assembly.entries())
    return entries.indices if entries.nnz == factor.shape[0] and (entries.data == 1).all() else None


def dropped_rows(tree: Operator, definite: bool, request: Request) -> Identity | None:
    """``R @ B @ R.H``, where R drops some rows and B is easy to invert.

    By Jacobi's theorem its determinant is that of B, times that of ``inv(B)`` on the dropped rows.
    A multiple of the identity that is added outside can be moved inside.
    """
    terms = [term for term in terms_of(tree) if not term.is_diagonal()]
    diagonal = [term for term in terms_of(tree) if term.is_diagonal()]
    shift = scalar_of(add(diagonal)) if diagonal else 0.0
    if len(terms) != 1 or shift is None or tree.assembly():
        return None
    scalar, (first, *inside) = plain_factors(terms[0])
    if len(inside) < 2 or (kept := _kept_by(first)) is None:
        return None
    if not np.array_equal(kept, _kept_by(adjoint(inside.pop()))):  # type: ignore[arg-type]
        return None
    size = first.shape[1]
    whole = times(scalar, chain(*inside))
    whole = add([whole, times(shift, identity_matrix(size))]) if shift else whole
    is_inverse = not shift and any(isinstance(each, Inverse) for each in inside)
    if not (is_inverse or ShiftedKronecker.of(whole)):
        return None
    dropped = selection(np.setdiff1d(np.arange(size), kept), size)
    identity = Identity("complement of the dropped rows", tree, definite, request, False)
    if is_inverse and (not definite or (not scalar.imag and scalar.real > 0)):
        identity.scalar, whole = scalar, chain(*inside)  # This leaves the inverse in plain sight.
    solved = identity.part(whole, is_inside=True)
    corner = identity.part(chain(dropped, solved, adjoint(dropped)))
    change = chain(solved, adjoint(dropped), corner, dropped, solved)
    identity.inverse = chain(first, add([solved, times(-1.0, change)]), adjoint(first))
    identity.root = lambda: chain(identity.inverse, first, identity.factor_of(whole))
    return identity


def saddle_point(tree: Operator, definite: bool, request: Request) -> Identity | None:
    """``C @ inv(Q) @ E + D`` with sparse parts is what eliminating Q leaves of a block matrix::

        [[ Q, E],
         [-C, D]]

    For `logdet`, E is the adjoint of C and Q is definite. The whole is then definite if D is, or if
    D is a diagonal whose least entry is zero and the block matrix is not singular.
    """
    others = [term for term in terms_of(tree) if term.assembly()]
    dense = [term for term in terms_of(tree) if not term.assembly()]
    if len(dense) != 1:
        return None
    scalar, factors = plain_factors(dense[0])
    places = [place for place, factor in enumerate(factors) if not factor.assembly()]
    if len(places) != 1 or not isinstance(inverse := factors[places[0]], Inverse):
        return None
    if not inverse.factored.matrix.assembly():
        return None
    if definite:
        weight, outer, inside = sandwich(dense[0], request)
        if inside != [inverse] or weight.imag or weight.real <= 0:
            return None
    size, inner = tree.shape[0], inverse.shape[0]
    left = times(scalar, chain(*factors[: places[0]] or [identity_matrix(inner)]))
    right = chain(*factors[places[0] + 1 :] or [identity_matrix(inner)])
    rest = add(others) if others else Sparse(sp.csr_array(tree.shape))
    identity = Identity("Schur complement", tree, definite, request, False, may_sample=False)
    rows = [identity.part(inverse), right], [times(-1.0, left), rest]
    weights = np.asarray(rest.diagonal()) if rest.is_diagonal() else None
    if definite and weights is None:
        identity.part(rest, count=0)
    elif definite and weights is not None and (weights.imag.any() or weights.real.min() != 0):
        return None  # With a positive diagonal, the lemma gives a definite matrix of Q's size.
    block = Blocks(Layout.COLUMN, [Blocks(Layout.ROW, row) for row in rows])
    last = selection(inner + np.arange(size), inner + size)
    identity.inverse = chain(last, identity.part(block, is_general=True), adjoint(last))

    def root() -> Operator:
        first = times(weight.real**0.5, chain(*outer, identity.factor_of(inverse)))
        return chain(identity.inverse, Blocks(Layout.ROW, [first, identity.factor_of(rest)]))

    identity.root = root
    return identity


#: The rules, in the order in which they are tried.
RULES = product, kronecker_product, block_diagonal, dropped_rows, saddle_point, lemma


def identity_of(operator: Operator, definite: bool, request: Request) -> Identity | None:
    """Return what the first rule that applies makes of `operator`, after `read_through`."""
    is_unread = operator.opaque and not isinstance(operator, Node)
    # Bounds on the whole say nothing of a part, and a fast product's error is the whole's.
    if is_unread or request.low or request.high or request.accuracy or not operator.shape[0]:
        return None
    tree = operator.tree()
    return next(filter(None, (rule(tree, definite, request) for rule in RULES)), None)
