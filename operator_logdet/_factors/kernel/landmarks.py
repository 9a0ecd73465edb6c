"""A factor for a kernel with noise in many dimensions, where no point has close neighbours.

A few landmark points explain the smooth part of the kernel, ``V @ V.T``. Vecchia's factor G takes
the rest, which is local. With ``U = G @ V``::

    K + N ~ inv(G) @ (I + U @ U.T) @ inv(G).T

This is the full-scale approximation (Sang and Huang, "A full scale approximation of covariance
functions for large spatial data sets", 2012) with a sparse inverse in place of a taper.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from operator_adapters import EPS, Array, Chain, Sparse, memory

from ..._core import costs
from ..._krylov import LEAST_STEPS
from ..._problem import Builder, LowRankFactor, Preconditioner, Price, Problem, Survey
from ..._sampling import ENOUGH_PROBES, Probes
from .neighbours import neighbours_of, noise_of

#: The ladder: the landmarks, as multiples of the square root of the size. A product with the kernel
#: is quadratic, so each rung costs the same few products whatever the size.
_LADDER = 4, 8, 16
#: A product is taken to be quadratic if it costs this many nanoseconds for each entry.
_QUADRATIC = 0.01
#: The neighbours from which each point's rest is predicted.
_NEIGHBOURS = 23
#: The most landmarks, as a share of the points.
_MOST_SHARE = 0.25
#: The share of the noise that is added at the landmarks, in case some of them nearly coincide.
_JITTER = 1e-4
#: A direction whose variance is below this multiple of the rest's is not worth its column.
_NEGLIGIBLE = 0.01
#: The bytes for each point and landmark, and the operations for each point and pair of landmarks.
_BYTES, _FLOPS = 24.0, 5.0
#: The share of the forecast that the first rung is expected to leave, and each later one.
_LEFT_OVER = 0.05, 0.4


@dataclass(frozen=True, eq=False, kw_only=True)
class _FullScale(Preconditioner):
    """Its remainder has the unknowns in the neighbours' order."""

    count: int
    keeps_order = False

    def renewed(self, problem: Problem) -> Preconditioner | None:
        return _build(problem, self.count) if _applies(problem) else None


def _applies(problem: Problem) -> bool:
    if (noise := noise_of(problem)) is None or not noise.all():
        return False
    near = problem.operator.neighbourhoods()
    is_quadratic = problem.operator.cost >= _QUADRATIC * problem.size**2
    return bool(near and near.rows and is_quadratic and not near.coarse_to_fine)


def _smooth_part(problem: Problem, order: Array, count: int) -> Array:
    """Return V with its rows in `order`, whose first `count` points are the landmarks."""
    operator, landmarks = problem.operator, order[:count]
    near, noise, diagonal = operator.neighbourhoods(), noise_of(problem), operator.diagonal()
    assert near is not None and near.rows and noise is not None and diagonal is not None
    cross = near.rows(landmarks).T[order]
    np.einsum("ii->i", cross[:count])[:] -= noise[landmarks]
    jitter = np.maximum(_JITTER * noise, 100 * count * EPS * diagonal)[landmarks]
    lower = np.linalg.cholesky(cross[:count] + np.diag(jitter))
    return scipy.linalg.solve_triangular(lower, cross.T, lower=True, overwrite_b=True).T


def _build(problem: Problem, count: int) -> Preconditioner | None:
    neighbours = neighbours_of(problem)
    try:
        smooth = _smooth_part(problem, neighbours.order, count)
    except np.linalg.LinAlgError:
        return None  # Without its noise, the matrix is not positive semidefinite.

    def take_out_smooth_part(blocks: Array, places: Array) -> None:
        for block, rows in zip(blocks, places, strict=True):
            local = smooth[rows]
            block -= local @ local.T

    counts = np.full(problem.size, _NEIGHBOURS)
    (factor,), least = neighbours.inverse_cholesky(problem.operator, counts, take_out_smooth_part)
    if not least.min() > 0:
        return None
    whitened = factor @ smooth
    variances, rotation = np.linalg.eigh(whitened.T @ whitened)
    is_kept = variances > max(_NEGLIGIBLE, count * EPS * variances[-1])
    variances = variances[is_kept]
    vectors = whitened @ (rotation[:, is_kept] / np.sqrt(variances))
    low_rank = LowRankFactor(vectors, (1 + variances) ** -0.5, 1.0)
    # The vectors are only roughly orthonormal, so the determinant is that of the factor as it is.
    small = np.eye(len(variances)) + low_rank.changes * (vectors.T @ vectors)
    logdet = np.linalg.slogdet(small)[1] + np.log(factor.diagonal()).sum()
    inverse_factor = neighbours.restored(Chain(Sparse(factor).adjoint_operator(), low_rank))
    return _FullScale(_name(count), inverse_factor, -2 * float(logdet), count=count)


def _name(count: int) -> str:
    return f"{count} landmarks and a sparse inverse Cholesky factor"


class Landmarks(Builder):
    """Builds factors with more and more landmarks."""

    def applies(self) -> bool:
        return bool(self._counts)

    @cached_property
    def _counts(self) -> list[int]:
        """The numbers of landmarks that are still worth trying and that fit, in rising order."""
        size = self.problem.size
        counts = [round(each * size**0.5) for each in _LADDER] if _applies(self.problem) else []
        while counts and not memory.fits(_BYTES * size * counts[0]):
            counts = [counts[0] // 2] if counts[0] > _NEIGHBOURS else []
        counts = [count for count in counts if count <= _MOST_SHARE * size]
        if self.problem.request.need.is_for_a_fit:  # Its many solves repay the finest that fits.
            return [count for count in counts if memory.fits(_BYTES * size * count)][-1:]
        return counts

    def price(self, survey: Survey) -> Price:
        size, count = self.problem.size, self._counts[0]
        cost = size * count * (_FLOPS * costs.FLOP * count + costs.LANDMARK_ENTRY * _NEIGHBOURS)
        rest = ENOUGH_PROBES * LEAST_STEPS * Probes(self.problem.operator).step_cost()
        rest += _LEFT_OVER[self.spent > 0] * survey.forecast if survey.run else 0.0
        return Price(_name(count), cost, _BYTES * size * count, rest)

    def build(self, survey: Survey) -> Preconditioner | None:
        factor = _build(self.problem, self._counts[0])
        self._counts = self._counts[1:] if factor else []
        return factor
