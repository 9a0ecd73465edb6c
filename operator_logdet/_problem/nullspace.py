"""The pseudo-determinant: the product of the eigenvalues outside a given null space.

Let the orthonormal columns of Q span that space, and let G be any matrix with as many columns::

    det(A + G @ G.H) = pdet(A) * abs(det(Q.H @ G))**2

With ``G = Q`` the null space is lifted to the middle of the spectrum, which suits products. With
columns of the identity a few unknowns are grounded, which keeps sparse entries sparse (Rue and
Held, "Gaussian Markov Random Fields", 2005, chapter 3).
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from operator_adapters import (
    EPS,
    Adjoint,
    Array,
    Chain,
    Gram,
    Operator,
    Perturbed,
    Rescaled,
    Sandwich,
    Sparse,
    add,
    as_operator,
    diagonal_operator,
    factors_of,
    memory,
    safe_norm,
    terms_of,
)

from .._core import Budget, NotPositiveDefiniteError, Request, SingularError
from .._krylov import conjugate_gradients
from .entries import ASSEMBLY_BYTES, verified_entries
from .null_basis import Group, components, read_basis

#: The greatest accepted miss of a basis, which is the size of ``A @ Q`` relative to a typical
#: product, or its angle to the null space. A basis from an eigensolver may be this far off.
_TOLERATED = 1e-6
#: A miss below this is rounding. Grounding needs that, since its error is linear in the miss.
_EXACT = 100 * EPS
#: The most conjugate gradient steps for measuring the basis's angle to the null space.
_ANGLE_STEPS = 200
#: The error of grounding is at most this multiple of the miss, for each column of the basis.
_FIRST_ORDER = 16
#: The error that grounding may make: a share of `atol`, or an absolute amount if there is none.
_NEGLIGIBLE_SHARE, _NEGLIGIBLE = 0.01, 1e-6
#: The grounded rows are chosen anew once ``log(new diagonal / old diagonal)`` has this range.
_DRIFT = 7.0
#: Entries are assembled for grounding if that takes at most this many operations for each row.
_MOST_ASSEMBLY_WORK = 2000
#: Grounding holds this many times the bytes of the values at once.
_GROUNDING_COPIES = 8
#: A row this many times the median row is heavy, as one with a penalty is.
_HEAVY = 100.0
#: A product with a vector times this is rounded differently, which shows its rounding error.
_MULTIPLE = 0.7


class _Grounding(NamedTuple):
    """The rows to ground, ``log(abs(det(Q[rows]))**2)``, and the diagonal that they suit."""

    rows: Array
    overlap: float
    diagonal: Array


class _Fit(NamedTuple):
    """How far an operator is from annihilating a basis, and a typical eigenvalue outside it."""

    miss: float
    level: float
    #: The size of each row, which is never below the median row's.
    scales: Array


def _median(values: Array) -> float:
    """Return the lower median of the `values` that are not zero."""
    positive = values[values > 0]
    return float(np.quantile(positive, 0.5, method="lower")) if len(positive) else 0.0


class Nullspace:
    """An orthonormal basis Q in groups of columns, which the user stored to this `resolution`."""

    def __init__(self, basis: Operator, groups: list[Group], resolution: float) -> None:
        self.basis, self.groups, self.resolution = basis, groups, resolution
        self._condition = max(group.condition for group in groups)
        #: The miss that is explained by rounding, that of the user's own columns included.
        self._rounding = min(_EXACT * self._condition, _TOLERATED)
        self._grounding: _Grounding | None = None

    @staticmethod
    def of(nullspace: Any, size: int) -> "Nullspace | None":
        """Check the user's basis. Return None if there is none, or it has no columns."""
        if nullspace is None:
            return None
        basis, groups = read_basis(nullspace, size)
        is_single = getattr(nullspace, "dtype", None) in (np.float32, np.complex64)
        return Nullspace(as_operator(basis), groups, 1e-7 if is_single else EPS) if groups else None

    def _ground(self, diagonal: Array) -> _Grounding:
        """Choose rows on which Q is far from singular, preferring a large diagonal entry of A.

        They are kept while they still suit the diagonal, so that updates are smooth.
        """
        if (kept := self._grounding) and np.ptp(np.log(diagonal / kept.diagonal)) < _DRIFT:
            return kept
        scales, grounded, overlap = np.sqrt(diagonal), [], 0.0
        for rows, block, _ in self.groups:
            pivots = scipy.linalg.qr(block.T * scales[rows], mode="r", pivoting=True)[1]
            grounded.append(rows[chosen := pivots[: block.shape[1]]])
            overlap += 2 * np.linalg.slogdet(block[chosen])[1]
        self._grounding = grounding = _Grounding(np.concatenate(grounded), overlap, diagonal)
        return grounding

    def grounded(self, entries: Any, level: float) -> tuple[Any, float]:
        """Return the grounded `entries` and the logarithm to add, for eigenvalues near `level`."""
        diagonal = np.maximum(entries.diagonal().real, EPS * level)
        weights, (rows, overlap, _) = np.zeros(len(diagonal)), self._ground(diagonal)
        weights[rows] = diagonal[rows]
        offset = -np.log(weights[rows]).sum() - overlap
        return sp.csr_array(entries + sp.diags_array(weights)), offset

    def project(self, block: Array) -> Array:
        """Take the null space out of each column."""
        return block - self.basis.multiply(self.basis.multiply(block, adjoint=True))

    def _test(self, operator: Operator) -> _Fit:
        """Multiply the basis by `operator`, in five products."""
        rng, (size, rank) = np.random.default_rng(0), self.basis.shape
        inside = self.basis.multiply(rng.standard_normal((rank, 2)))
        # With random signs, the same sizes show what the product would be if nothing cancelled.
        outside, first = self.project(rng.standard_normal((size, 1))), inside[:, :1]
        images = operator.multiply(
            np.c_[inside, first * rng.normal(size=(size, 1)), outside, _MULTIPLE * first]
        )
        sizes, length = abs(images), safe_norm(first) / size**0.5
        norms, scales = safe_norm(images, axis=0), np.maximum(sizes[:, 2], length * sizes[:, 3])
        # A row may be small only because its terms cancel, and an FFT spreads the rounding of the
        # heavy rows over all of them. So none is held to less than the median row, or the noise.
        noise = _median(abs(images[:, 4] - _MULTIPLE * images[:, 0])) / operator.precision
        scales = np.maximum(scales, max(_median(scales), noise) or 1.0)
        by_rows = safe_norm(sizes[:, :2] / scales[:, None], axis=0).max() / size**0.5
        by_norms = norms[:2].max() / max(norms[2], length * norms[3]) if norms[:2].any() else 0.0
        mean = np.vdot(outside, images[:, 3]).real / max(safe_norm(outside) ** 2, 1e-300)
        # Lifting to the mean of a spectrum with a penalty in it would swamp the other entries.
        level = min(mean, _HEAVY * _median(sizes[abs(outside[:, 0]) > _TOLERATED, 3]))
        return _Fit(float(max(by_norms, by_rows)), float(level), scales)

    def lift(
        self, operator: Operator, request: Request, may_ground: bool
    ) -> tuple[Operator, Request]:
        """Return a definite operator, and the request for its log-determinant."""
        size, rank = self.basis.shape
        if operator.stored() is None:
            request.budget.spend(5 * operator.products)
        miss, level, scales = self._test(operator)
        if not miss <= max(_TOLERATED, 100 * max(operator.resolution, self.resolution)):
            raise ValueError(
                f"A does not annihilate the columns of nullspace: A @ nullspace is {miss:.0e} of "
                "its typical size. Pass only vectors that A maps to zero."
            )
        level = level if level > 0 and rank < size else 1.0
        request = replace(request, may_be_singular=True)
        error = 0.0 if miss <= _EXACT else _FIRST_ORDER * rank * miss
        allowed = _NEGLIGIBLE_SHARE * request.atol if request.atol else _NEGLIGIBLE
        is_exact = miss <= self._rounding and error <= allowed
        is_groundable = may_ground and is_exact and not (request.low or request.high)
        if is_groundable and (entries := _sparse_entries(operator, request)) is not None:
            grounded, offset = self.grounded(entries, level)
            _require_grounded(grounded)
            lifted: Operator = Grounded(grounded, entries, self, gram_root(operator))
            request = replace(request, offset_error=error)
        elif is_groundable and (terms := _beside_low_rank(operator, request)):
            # Lifting would leave the sparse term singular, which the determinant lemma forbids.
            grounded, offset = self.grounded(terms[0], level)
            lifted = add([as_operator(grounded), *terms[1]])
            request = replace(request, offset_error=error)
        else:
            level = min(max(level, request.low or 0.0), request.high or math.inf)
            lifted = Lifted(operator, self, level, may_ground)
            projector, offset = lifted.other, -rank * math.log(level)
            if isinstance(entries := operator.stored(), np.ndarray):
                lifted = as_operator(entries + projector.evaluate())
            if miss > max(_EXACT, 4 * operator.resolution, 4 * self.resolution):
                self._require_close(operator, lifted, scales, request)
        lifted.resolution = operator.resolution
        return lifted, request.transformed("outside the null space", float(offset), 1.0, 1.0)

    def _require_close(
        self, operator: Operator, lifted: Operator, scales: Array, request: Request
    ) -> None:
        """Raise ValueError if the basis is at too large an angle to the true null space.

        The error in the value is about the square of that angle. ``A @ q`` can be tiny for a q that
        is far from the null space, if q leans towards small eigenvalues. The distance is
        ``inv(lifted) @ A @ q``, which a few conjugate gradient steps estimate.
        """
        rank = self.basis.shape[1]
        inside = self.basis.multiply(np.random.default_rng(1).standard_normal((rank, 2)))
        request.budget.spend(2 * operator.products)
        budget = Budget(max(1, min(2 * _ANGLE_STEPS, request.budget.left // 4)))
        images = operator.multiply(inside)
        # The residual must fall in the light rows too, however much of it is in the heavy ones.
        light = images * np.minimum(1.0, _HEAVY * scales.min() / scales)[:, None]
        reduction = 1e-6 * safe_norm(light) / (safe_norm(images) or 1.0)
        distance = conjugate_gradients(lifted, images, np.full(2, reduction), budget)
        request.budget.spend(budget.spent)
        if not (angle := safe_norm(distance) / safe_norm(inside)) <= _TOLERATED:
            raise ValueError(
                "A does not annihilate the columns of nullspace: their angle to its null space is "
                f"{angle:.0e} or more. Compute them to {_TOLERATED:.0e} or better."
            )

    def _reach(self, derivative: Operator) -> float:
        """Return how much of a product with the `derivative` lies in the null space."""
        if not derivative.opaque:
            return self._test(Adjoint(derivative)).miss
        # The user's code need have no adjoint, and then only the light rows may set the scale.
        probes = np.random.default_rng(0).standard_normal((self.basis.shape[0], 2))
        image = derivative.multiply(probes)
        light = safe_norm(np.minimum(abs(image), _HEAVY * _median(abs(image))))
        return float(safe_norm(self.basis.multiply(image, adjoint=True)) / (light or 1.0))

    def confine(self, derivative: Operator) -> Operator:
        """Return a derivative that acts only outside the null space, as the pseudo-inverse does."""
        if max(self._reach(derivative), self._test(derivative).miss) <= self._rounding:
            return derivative
        confined = self.outside(derivative)
        confined.precision = max(confined.precision, EPS * self._condition)
        return confined

    def outside(self, operator: Operator) -> Operator:
        """Return `operator` with the null space projected out on both sides."""
        size, rank = self.basis.shape
        negative = Chain(self.basis, Chain(diagonal_operator(-np.ones(rank)), Adjoint(self.basis)))
        projector = Perturbed(diagonal_operator(np.ones(size)), negative)
        return Sandwich(projector, operator, projector)


class Grounded(Sparse):
    """Sparse entries with `weights` added to the diagonal, one for each vector of a `nullspace`."""

    def __init__(self, grounded: Any, entries: Any, nullspace: Nullspace, root: Any) -> None:
        super().__init__(as_operator(grounded).stored())
        self.weights, self.nullspace = (grounded.diagonal() - entries.diagonal()).real, nullspace
        #: The `gram_root` of the entries before they were grounded.
        self.root = root


def gram_root(operator: Operator) -> Any:
    """Return a CSR array B for which the operator is ``B.H @ B``, if one is known; else None."""
    if isinstance(operator, Grounded) and operator.root is not None:
        ground = sp.diags_array(np.sqrt(operator.weights), format="csr")[operator.weights > 0]
        return sp.vstack([operator.root, ground], format="csr")
    root = operator.inner.stored() if isinstance(operator, Gram) else None
    return root if sp.issparse(root) else None


class Lifted(Perturbed):
    """An operator with its null space lifted to `level`. Recovered entries are grounded instead."""

    def __init__(
        self, operator: Operator, nullspace: Nullspace, level: float, may_ground: bool
    ) -> None:
        basis = nullspace.basis
        super().__init__(operator, Rescaled(Chain(basis, Adjoint(basis)), 1 / level))
        self._nullspace, self._level, self.may_ground = nullspace, level, may_ground

    def projected(self) -> Operator:
        """Return the operator with the basis as its exact null space, which grounding needs."""
        return self._nullspace.outside(self.inner)

    def grounded(self, entries: Any, is_checked: bool = True) -> tuple[Any, float]:
        """Ground the `entries` of the operator. Also return this log-determinant less theirs."""
        grounded, offset = self._nullspace.grounded(entries, self._level)
        if is_checked:
            _require_grounded(grounded)
        return grounded, offset + self._nullspace.basis.shape[1] * math.log(self._level)


def unlifted(operator: Operator) -> Operator:
    """Return the user's operator, without the dense term that lifts its null space."""
    return operator.inner if isinstance(operator, Lifted) else operator


def _sparse_entries(operator: Operator, request: Request) -> Any:
    """Return the entries as a CSR array, if they are stored or quick to assemble."""
    if sp.issparse(matrix := operator.stored()):
        return matrix if memory.fits(_GROUNDING_COPIES * matrix.data.nbytes) else None
    assembly = operator.assembly()
    if assembly is None or assembly.work > _MOST_ASSEMBLY_WORK * operator.shape[0]:
        return None
    if not memory.fits(ASSEMBLY_BYTES * assembly.work, share=0.3):
        return None
    return verified_entries(operator, assembly, request)


def _beside_low_rank(operator: Operator, request: Request) -> tuple[Any, list[Operator]] | None:
    """Return the entries of a sum's sparse terms, and its other terms if all have low rank."""
    size, terms = operator.shape[0], terms_of(operator)
    sparse = [t for t in terms if (own := t.assembly()) and own.work <= _MOST_ASSEMBLY_WORK * size]
    others = [term for term in terms if term not in sparse]
    are_thin = all(any(each.shape[1] < size for each in factors_of(term)[1]) for term in others)
    entries = _sparse_entries(add(sparse), request) if sparse and others and are_thin else None
    return None if entries is None else (entries, others)


class _MissingComponentError(SingularError):
    """A connected part of the graph has a null vector of its own, which the basis lacks."""


def _require_grounded(entries: Any) -> None:
    """Raise if a vector that is constant on one connected component is still a null vector.

    That is the null vector which a basis most often lacks.
    """
    labels = components(sp.csr_array(entries != 0))
    ones = np.ones(entries.shape[0])
    is_held = abs(entries @ ones) > 32 * EPS * (abs(entries) @ ones)
    if not (held := np.bincount(labels, is_held)).all():
        row = np.flatnonzero(labels == held.argmin())[0]
        raise _MissingComponentError(f"the rows that are connected to row {row} all sum to zero")


@contextmanager
def blaming(nullspace: Nullspace | None) -> Iterator[None]:
    """Reword a `NotPositiveDefiniteError` to say that the null space may be incomplete."""
    try:
        yield
    except NotPositiveDefiniteError as error:
        if nullspace is None:
            raise
        reason = error.args[0].partition(": ")[2].partition(". If")[0] or error.args[0]
        cause = (
            f"the basis, of {nullspace.basis.shape[1]:,} columns, is too small: a graph Laplacian "
            "has one null vector for each connected component"
        )
        if not isinstance(error, _MissingComponentError):
            cause = (
                "if the basis is complete, the other eigenvalues have a condition number near 1e15 "
                "or beyond, as high differences on many points do, and the least is lost in "
                f"rounding. Use fewer points or a lower order, or pass Gram(D) for D.T @ D. "
                f"Otherwise {cause}"
            )
        raise NotPositiveDefiniteError(
            f"The matrix is singular or indefinite outside nullspace: {reason}. "
            f"{cause[0].upper()}{cause[1:]}."
        ) from error
