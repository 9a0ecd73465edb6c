"""The determinant lemma, for a matrix B plus terms that pass through few dimensions::

    det(B + U @ C @ V) = det(B) * det(I + C @ G),    G = V @ inv(B) @ U

Woodbury's formula gives the inverse (Hager, "Updating the inverse of a matrix", 1989). For
`logdet`, V is the adjoint of U, and the inner matrix takes a Hermitian form. If B is definite, that
form is definite exactly when the whole is.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from operator_adapters import (
    EPS,
    Array,
    Blocks,
    Layout,
    Operator,
    add,
    adjoint,
    chain,
    convert,
    diagonal_operator,
    factors_of,
    safe_norm,
    terms_of,
    times,
)

from ..._core import Request, costs, indefinite
from ..._factors import dense_cost, densify
from .identity import Identity, identity_matrix, plain_factors, unflipped
from .inverse import Inverse, Solving
from .sides import sandwich

#: A sparse term belongs to B if forming it takes at most this many operations for each row,
#: unless B could otherwise be diagonal.
_SPARSE_WORK = 256
#: The safety factor on a norm that is estimated from four probes.
_MARGIN = 2.0
#: The factor by which the shift of G's diagonal grows, until Cholesky's method succeeds.
_RAISING = 8.0
#: A triangle with less than this share of the entries multiplies sooner as a sparse matrix.
_SPARSE_SHARE = 0.05


class Thin(NamedTuple):
    """``left @ core @ right``. No core stands for the identity."""

    left: Operator
    core: Operator | None
    right: Operator


def _waist(factors: list[Operator]) -> int:
    """Return how many of the `factors` come before the last of their narrowest places."""
    widths = [factor.shape[1] for factor in factors]
    return len(widths) - int(np.argmin(widths[::-1]))


def _is_sparse_inverse(core: Operator | None) -> bool:
    factors = plain_factors(core)[1] if core else []
    is_inverse = len(factors) == 1 and isinstance(factors[0], Inverse)
    return is_inverse and factors[0].factored.matrix.assembly() is not None


def _are_all_thin(terms: list[Operator]) -> bool:
    """Say whether all that are not diagonal pass through few dimensions, as random effects do."""
    others = [factors_of(term)[1] for term in terms if not term.is_diagonal()]
    rank = sum(min(each.shape[1] for each in factors) for factors in others)
    return 2 * rank <= terms[0].shape[0]


def _plain_chain(*factors: Operator) -> Operator:
    """Return a product with its scalars outside, so that BLAS sees a matrix beside its adjoint."""
    scalar, others = plain_factors(chain(*factors))
    return times(scalar, chain(*others))


def _as_thin(term: Operator, definite: bool, request: Request, sparse_work: int) -> Thin | None:
    """Return the `term` cut at its narrowest place, if it has a place that is worth cutting at."""
    (scalar, factors), size = plain_factors(term), term.shape[0]
    if len(factors) < 2 or ((sparse := term.assembly()) and sparse.work <= sparse_work * size):
        return None
    if any(map(_is_sparse_inverse, factors)) and (thin := _around_inverse(term, request)):
        return thin
    if min(factor.shape[1] for factor in factors) >= size:
        return None
    if not definite:
        cut = _waist(factors[:-1])
        return Thin(times(scalar, chain(*factors[:cut])), None, chain(*factors[cut:]))
    scalar, outer, inside = sandwich(term, request)
    if not outer or scalar.imag:
        return None
    left, rest = chain(*outer[: (cut := _waist(outer))]), outer[cut:]
    middle = [*rest, *inside, *map(adjoint, rest[::-1])] or [identity_matrix(left.shape[1])]
    core = times(scalar.real, chain(*middle))
    weights = np.asarray(core.diagonal()) if core.is_diagonal() else None
    if weights is None or weights.imag.any() or weights.real.min() < 0:
        return Thin(left, core, adjoint(left))
    left = _plain_chain(left, diagonal_operator(weights.real**0.5))
    return Thin(left, None, adjoint(left))


def _around_inverse(term: Operator, request: Request) -> Thin | None:
    """Cut ``U @ inv(Q) @ U.H`` around the inverse. If all are sparse, U need not be thin."""
    scalar, outer, inside = sandwich(term, request)
    is_positive = not scalar.imag and scalar.real > 0
    if not (outer and is_positive and len(inside) == 1 and _is_sparse_inverse(inside[0])):
        return None
    left = times(scalar.real**0.5, chain(*outer))
    return Thin(left, inside[0], adjoint(left)) if left.assembly() else None


def _joined(layout: Layout, blocks: list[Operator]) -> Operator:
    return blocks[0] if len(blocks) == 1 else Blocks(layout, blocks)


def lemma(tree: Operator, definite: bool, request: Request) -> Identity | None:
    """B is the sum of the terms that are not thin, and none of those may be a closure."""
    terms = terms_of(tree)
    if len(terms) < 2:
        return None
    sparse_work = 0 if _are_all_thin(terms) else _SPARSE_WORK
    cuts = [_as_thin(term, definite, request, sparse_work) for term in terms]
    thins = [thin for thin in cuts if thin]
    others = [term for term, thin in zip(terms, cuts, strict=True) if not thin]
    if not (thins and others) or (base := add(others)).opaque:
        return None
    if base.is_diagonal() and not np.all(base.diagonal()):
        return None
    left = _joined(Layout.ROW, [thin.left for thin in thins])
    right = _joined(Layout.COLUMN, [thin.right for thin in thins])
    identity = Identity("determinant lemma", tree, definite, request, is_equivalent=False)
    solved = identity.part(base, is_inside=True)
    gram = _plain_chain(right, solved, left)
    cores = [thin.core or identity_matrix(thin.left.shape[1]) for thin in thins]
    core = _joined(Layout.DIAGONAL, cores)

    is_easy = all(thin.core is None or _is_sparse_inverse(thin.core) for thin in thins)
    stays_sparse = is_easy and gram.assembly() is not None
    if not (0 < left.shape[1] < tree.shape[0] or (stays_sparse and any(t.core for t in thins))):
        return None
    if is_easy:  # The inner matrix is inv(C) + G.
        inverses = [identity.part(c) if t.core else c for t, c in zip(thins, cores, strict=True)]
        middle = identity.part(add([_joined(Layout.DIAGONAL, inverses), gram]))
    else:
        middle = _by_the_gram_root(identity, gram, core)
    change = chain(solved, left, middle, right, solved)
    identity.inverse = add([solved, times(-1.0, change)])
    if not (definite and is_easy):
        # Unless every term is positive, G may cancel in the inner matrix, which magnifies the
        # rounding of B's solves. The inner matrix's own error bar cannot show that, but its inverse
        # does. If B is itself an inverse, the rounding is that of products with its matrix.
        weights = chain(left, middle, right) if isinstance(unflipped(base), Solving) else change
        identity.roundings.append(partial(identity.sensitivity, base, weights, left.shape[1]))
        is_negative = (signs := core.diagonal()) is not None and signs.real.min() < 0
        identity.may_sample &= definite and not is_negative

    def root() -> Operator:
        if not stays_sparse:
            return _updated_root(identity.root_of(base), left, core)
        # This one has more columns than rows, and needs no dense matrix.
        sides = [chain(t.left, identity.factor_of(t.core)) if t.core else t.left for t in thins]
        return chain(identity.inverse, Blocks(Layout.ROW, [identity.factor_of(base), *sides]))

    identity.root = root
    return identity


class _GramRoot(Operator):
    """R with ``R.H @ R = G``, by Cholesky's method.

    G may well be singular, so its diagonal is raised by as little as will do. That counts as noise.
    """

    narrowest = 16

    def __init__(self, gram: Operator, request: Request) -> None:
        super().__init__(gram.dtype, gram.shape, costs.THIN_FLOP * gram.shape[0] ** 2)
        self._gram, self._request = gram, request

    @cached_property
    def factorized(self) -> tuple[Operator, Array, float]:
        """R, the roots of G's diagonal, and the relative error of G's entries."""
        is_sparse = self._gram.assembly() is not None  # Then it takes no products.
        matrix = self._gram.evaluate() if is_sparse else densify(self._gram, self._request, 4)
        roots = np.sqrt(abs(matrix.diagonal()))
        scales = 1 / np.where(roots > 0, roots, 1.0)
        matrix *= scales[:, None]
        matrix *= scales
        noise = max(self._gram.precision, 0.0 if is_sparse else abs(matrix - matrix.conj().T).max())
        (potrf,) = get_lapack_funcs(("potrf",), (matrix,))
        while noise < 1:
            noise *= _RAISING
            np.fill_diagonal(matrix, 1 + noise)
            upper, has_failed = potrf(matrix)
            if not has_failed:
                upper *= roots
                is_banded = np.count_nonzero(upper) < _SPARSE_SHARE * upper.size
                return convert(sp.csr_array(upper) if is_banded else upper), roots, float(noise)
        raise indefinite("the Gram matrix of its thin term is not")

    def apply(self, block: Array) -> Array:
        return self.factorized[0].multiply(block)

    def apply_adjoint(self, block: Array) -> Array:
        return self.factorized[0].multiply(block, adjoint=True)

    def rounding(self, weights: Operator) -> float:
        """Bound ``tr(E @ weights)`` for the error E in G, by Cauchy and Schwarz."""
        _, roots, noise = self.factorized
        probes = roots[:, None] * np.random.default_rng(0).standard_normal((len(roots), 4))
        norm = safe_norm(roots[:, None] * weights.multiply(probes))
        return float(_MARGIN * noise * len(roots) ** 0.5 * norm)


def _by_the_gram_root(identity: Identity, gram: Operator, core: Operator) -> Operator:
    """Add the part ``I + R @ C @ R.H``, for ``G = R.H @ R``. Return ``inv(inv(C) + G)``.

    C may be singular, as a smooth kernel is to rounding, or indefinite.
    """
    size, assembly = gram.shape[0], gram.assembly()
    # Each row of U must have one entry for G to be diagonal, so any other G is not formed here.
    may_be_diagonal = assembly and assembly.rows.sum() <= identity.operator.shape[0]
    entries = assembly.entries() if assembly and may_be_diagonal else None
    if entries is not None and convert(entries).is_diagonal():  # as for repeated points
        root = diagonal_operator(np.sqrt(abs(entries.diagonal())))
    else:
        root = _GramRoot(gram, identity.request)
    inner = identity.part(add([identity_matrix(size), chain(root, core, adjoint(root))]))
    middle = add([core, times(-1.0, chain(core, adjoint(root), inner, root, core))])
    if isinstance(root, _GramRoot):
        identity.may_sample = False
        identity.roundings.append(partial(root.rounding, middle))
        identity.forming = dense_cost(gram, 1.0) - (gram.evaluation_cost() if assembly else 0.0)
    return middle


def _updated_root(base_root: Operator, left: Operator, core: Operator) -> Operator:
    """Return a root of the inverse, given one of B's. It differs from that only on U's range."""
    whitened = chain(adjoint(base_root), left)
    gram = chain(adjoint(whitened), whitened).evaluate()
    norms = np.sqrt(gram.diagonal().real).clip(1e-150)
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    is_kept = values > len(values) * EPS * values[-1]
    lengths, vectors = np.sqrt(values[is_kept]), vectors[:, is_kept]
    # In the orthonormal basis ``whitened @ to_basis``, the whitened columns have these coordinates.
    to_basis, coordinates = vectors / lengths / norms[:, None], vectors * lengths * norms[:, None]
    heights, rotation = np.linalg.eigh(coordinates.conj().T @ core.multiply(coordinates))
    basis = chain(whitened, convert(to_basis @ rotation))
    change = chain(basis, diagonal_operator((1 + heights) ** -0.5 - 1), adjoint(basis))
    return chain(base_root, add([identity_matrix(base_root.shape[1]), change]))
