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
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from operator_adapters import (
    EPS,
    Adjoint,
    Array,
    Chain,
    Operator,
    Rescaled,
    Sandwich,
    Sum,
    as_operator,
    diagonal_operator,
    memory,
    narrow_indices,
    safe_norm,
)

from .._core import Budget, NotPositiveDefiniteError, Request, SingularError
from .._krylov import conjugate_gradients

#: A basis may miss the null space by this much, as one from an eigensolver does.
_TOLERATED = 1e-6
#: Grounding is wrong to first order in that miss, so it needs one this small.
_EXACT = 100 * EPS
#: The most steps that are spent on measuring that miss as an angle.
_ANGLE_STEPS = 200
#: Columns this close to the span of the others count as dependent.
_DEPENDENT = 1e-11
#: Entries are assembled, to be grounded, if that takes at most this many times the size.
_DEAREST_ASSEMBLY = 2000


def _parse(nullspace: Any, size: int) -> Any:
    """Return the basis as a dense or a CSR array."""
    try:
        is_vector = np.ndim(nullspace) == 1
        basis = as_operator(np.reshape(nullspace, (-1, 1)) if is_vector else nullspace)
    except (TypeError, ValueError) as error:
        raise type(error)(f"nullspace: {error}") from None
    if basis.shape[0] != size:
        raise ValueError(
            f"nullspace must have a row for each of the {size:,} unknowns and a column for each "
            f"null vector, but its shape is {basis.shape}."
        )
    return basis.evaluate() if basis.stored() is None else basis.stored()


def _orthonormal(block: Array) -> Array:
    """Return an orthonormal basis of a dense block."""
    peaks = abs(block).max(axis=0, initial=0.0)
    basis, triangle = np.linalg.qr(block / np.where(peaks > 0, peaks, 1.0))
    pivots = abs(triangle.diagonal())
    if len(pivots) < len(peaks) or not (pivots > _DEPENDENT * safe_norm(triangle, axis=0)).all():
        raise ValueError("The columns of nullspace must be linearly independent, and none zero.")
    return basis


def _orthonormal_by_groups(basis: Any) -> tuple[Any, list[tuple[Array, Array]]]:
    """Do the same for a sparse basis, each group of overlapping columns apart.

    Also return the rows of each group, and its block of the result.
    """
    basis = sp.csc_array(basis)
    pattern = narrow_indices(sp.csr_array(basis.T.astype(bool) @ basis.astype(bool)))
    labels = connected_components(pattern, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    basis, edges = basis[:, order], np.r_[0, np.bincount(labels).cumsum()]
    values, indices, groups = [], [], []
    for first, last in pairwise(edges):
        entries = slice(basis.indptr[first], basis.indptr[last])
        rows, places = np.unique(basis.indices[entries], return_inverse=True)
        memory.require(64.0 * len(rows) * (last - first), "This nullspace", "Pass a sparser basis.")
        block = np.zeros((len(rows), last - first), basis.dtype)
        columns = np.arange(last - first).repeat(np.diff(basis.indptr[first : last + 1]))
        block[places, columns] = basis.data[entries]
        groups.append((rows, block := _orthonormal(block)))
        values += list(block.T)
        indices += [rows] * (last - first)
    pointers = np.r_[0, np.cumsum([len(column) for column in values])]
    arrays = np.concatenate(values), np.concatenate(indices), pointers
    return sp.csc_array(arrays, basis.shape), groups


@dataclass
class Nullspace:
    """An orthonormal basis Q, and its `groups`: rows, and the dense block that it has on them."""

    basis: Operator
    groups: list[tuple[Array, Array]]
    #: The precision to which the user stored it.
    resolution: float
    #: The rows to ground, and ``log(abs(det(Q[rows]))**2)``. They are chosen once.
    _grounding: tuple[Array, float] | None = None

    @staticmethod
    def of(nullspace: Any, size: int) -> "Nullspace | None":
        """Check the user's basis. Return None if there is none, or it has no columns."""
        if nullspace is None or not (given := _parse(nullspace, size)).shape[1]:
            return None
        if sp.issparse(given):
            basis, groups = _orthonormal_by_groups(given)
        else:
            groups = [(np.arange(size), basis := _orthonormal(given))]
        is_single = getattr(nullspace, "dtype", None) in (np.float32, np.complex64)
        return Nullspace(as_operator(basis), groups, 1e-7 if is_single else EPS)

    def _ground(self, diagonal: Array) -> tuple[Array, float]:
        """Choose rows on which Q is far from singular, and which A holds firmly to the others."""
        if self._grounding is None:
            scales, grounded, overlap = np.sqrt(diagonal), [], 0.0
            for rows, block in self.groups:
                pivots = scipy.linalg.qr(block.T * scales[rows], mode="r", pivoting=True)[1]
                grounded.append(rows[chosen := pivots[: block.shape[1]]])
                overlap += 2 * np.linalg.slogdet(block[chosen])[1]
            self._grounding = np.concatenate(grounded), overlap
        return self._grounding

    def project(self, block: Array) -> Array:
        """Take the null space out of each column."""
        return block - self.basis.multiply(self.basis.multiply(block, adjoint=True))

    def _test(self, operator: Operator) -> tuple[float, float]:
        """Return how far `operator` is from annihilating the basis, and its mean eigenvalue."""
        rng, (size, rank) = np.random.default_rng(0), self.basis.shape
        inside = self.basis.multiply(rng.standard_normal((rank, 2)))
        # With random signs, the same sizes show what the product would be if nothing cancelled.
        outside = self.project(rng.standard_normal((size, 1)))
        images = operator.multiply(
            np.c_[inside, inside[:, :1] * rng.normal(size=(size, 1)), outside]
        )
        norms = safe_norm(images, axis=0)
        typical = max(norms[2], norms[3] * safe_norm(inside[:, 0]) / size**0.5)
        mean = np.vdot(outside, images[:, 3]).real / max(safe_norm(outside) ** 2, 1e-300)
        return float(norms[:2].max() / typical) if norms[:2].any() else 0.0, float(mean)

    def lift(
        self, operator: Operator, request: Request, may_ground: bool
    ) -> tuple[Operator, Request]:
        """Return a definite operator, and the request for its log-determinant."""
        size, rank = self.basis.shape
        if operator.stored() is None:
            request.budget.spend(4 * operator.products)
        miss, mean = self._test(operator)
        if not miss <= max(_TOLERATED, 100 * max(operator.resolution, self.resolution)):
            raise ValueError(
                f"A does not annihilate the columns of nullspace: A @ nullspace is {miss:.0e} of "
                "its typical size. Pass only vectors that A maps to zero."
            )
        level = mean if mean > 0 and rank < size else 1.0
        request = replace(request, may_be_singular=True)
        is_exact = miss <= _EXACT and not (request.low or request.high)
        if may_ground and is_exact and (entries := _sparse_entries(operator)) is not None:
            weights, diagonal = np.zeros(size), np.maximum(entries.diagonal().real, EPS * level)
            grounded, overlap = self._ground(diagonal)
            weights[grounded] = diagonal[grounded]
            offset = -np.log(weights[grounded]).sum() - overlap
            lifted = as_operator(entries + sp.diags_array(weights))
            _require_grounded(lifted.stored())
        else:
            level = min(max(level, request.low or 0.0), request.high or math.inf)
            projector = Rescaled(Chain(self.basis, Adjoint(self.basis)), 1 / level)
            lifted, offset = Sum(operator, projector), -rank * math.log(level)
            if isinstance(entries := operator.stored(), np.ndarray):
                lifted = as_operator(entries + projector.evaluate())
            if miss > max(_EXACT, 4 * operator.resolution, 4 * self.resolution):
                self._require_close(operator, lifted, request)
        lifted.resolution = operator.resolution
        return lifted, request.transformed("outside the null space", float(offset), 1.0, 1.0)

    def _require_close(self, operator: Operator, lifted: Operator, request: Request) -> None:
        """Measure the angle to the true null space, whose square the value would be off by.

        A vector can be all but annihilated and yet far from that space, if it leans towards small
        eigenvalues. Its distance is ``inv(lifted) @ A @ q``, which conjugate gradients soon show.
        """
        rank = self.basis.shape[1]
        inside = self.basis.multiply(np.random.default_rng(1).standard_normal((rank, 2)))
        request.budget.spend(2 * operator.products)
        residual = np.ascontiguousarray(operator.multiply(inside), lifted.dtype)
        unit = abs(residual).max() or 1.0
        budget = Budget(max(1, min(2 * _ANGLE_STEPS, request.budget.left // 4)))
        distance = unit * conjugate_gradients(lifted, residual / unit, np.full(2, 1e-6), budget)
        request.budget.spend(budget.spent)
        if not (angle := safe_norm(distance) / safe_norm(inside)) <= _TOLERATED:
            raise ValueError(
                "A does not annihilate the columns of nullspace: their angle to its null space is "
                f"{angle:.0e} or more. Compute them to {_TOLERATED:.0e} or better."
            )

    def confine(self, derivative: Operator) -> Operator:
        """Return a derivative that acts only outside the null space, as the pseudo-inverse does."""
        image = derivative.multiply(
            np.random.default_rng(0).standard_normal((self.basis.shape[0], 2))
        )
        reaches = safe_norm(self.basis.multiply(image, adjoint=True)) > _EXACT * safe_norm(image)
        if self._test(derivative)[0] <= _EXACT and not reaches:
            return derivative
        negative = Chain(
            self.basis, Chain(diagonal_operator(-np.ones(self.basis.shape[1])), Adjoint(self.basis))
        )
        outside = Sum(diagonal_operator(np.ones(derivative.shape[0])), negative)
        return Sandwich(outside, derivative, outside)


def _sparse_entries(operator: Operator) -> Any:
    if sp.issparse(operator.stored()):
        return operator.stored()
    assembly = operator.assembly()
    if assembly and assembly.work <= _DEAREST_ASSEMBLY * operator.shape[0]:
        return (
            as_operator(assembly.build()).stored() if memory.fits(24 * assembly.work, 0.3) else None
        )
    return None


def _require_grounded(entries: Any) -> None:
    """Look for the commonest null vector that is left out: one constant on a connected part."""
    graph = narrow_indices(sp.csr_array(entries != 0))
    count, labels = connected_components(graph, directed=False)
    ones = np.ones(entries.shape[0])
    is_held = abs(entries @ ones) > 32 * EPS * (abs(entries) @ ones)
    if not (held := np.bincount(labels, is_held, count)).all():
        row = np.flatnonzero(labels == held.argmin())[0]
        raise SingularError(f"the rows that are connected to row {row} all sum to zero")


@contextmanager
def blaming(nullspace: Nullspace | None) -> Iterator[None]:
    """Explain an error of definiteness by a basis that is too small."""
    try:
        yield
    except NotPositiveDefiniteError as error:
        if nullspace is None:
            raise
        reason = error.args[0].partition(": ")[2].partition(". If")[0] or error.args[0]
        raise NotPositiveDefiniteError(
            f"The matrix is singular or indefinite outside nullspace: {reason}. Most likely the "
            f"basis, of {nullspace.basis.shape[1]:,} columns, is too small. A graph Laplacian has "
            "one null vector for each connected component."
        ) from error
