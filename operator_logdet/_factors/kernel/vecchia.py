"""A sparse inverse Cholesky factor G, with ``G @ A @ G.H`` near the identity.

See Vecchia, "Estimation and model identification for continuous spatial processes", 1988.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from operator_adapters import EPS, Operator, Sparse, convert, memory, narrow_indices, safe_norm

from ..._core import SingularError, costs, indefinite
from ..._problem import Builder, Change, Preconditioner, Price, Problem, Survey
from .neighbours import neighbours_of

#: The entries in a row of the sparse inverse Cholesky factor, besides the diagonal.
NEIGHBOURS = 47
#: The bytes for each entry of the factor, its transpose and the search. If they do not fit in the
#: given share of the memory, fewer neighbours are taken, down to the least that is of any use.
_ENTRY_BYTES, _MOST_SHARE, _FEWEST = 40.0, 0.6, 4
#: A derivative D counts as symmetric if ``x @ D @ y`` and ``y @ D @ x`` agree to this relative
#: tolerance, for random x and y.
_ASYMMETRY = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class _Vecchia(Preconditioner):
    """Vecchia's factor. The preconditioned operator has its unknowns in the neighbours' order."""

    #: The neighbours of a row.
    count: int
    keeps_order = False

    def follows(self, problem: Problem) -> bool:
        return problem.operator.dtype.kind == "f" and not problem.request.need.by_entries

    def renewed(self, problem: Problem) -> Preconditioner | None:
        return _inverse_cholesky(problem, self.count) if problem.operator.neighbourhoods() else None

    def changes(self, problem: Problem) -> list[Change | None]:
        """Differentiate G along each derivative of A, so that ``G @ A @ G.H`` hardly changes.

        That leaves as little variance in the gradient as in the value. The preconditioned operator
        keeps its unit diagonal, so its derivative has a trace of zero.
        """
        changes, indices = super().changes(problem), range(len(problem.derivatives))
        readable = {i: d for i in indices if (d := _readable(problem, i)) is not None}
        size = _ENTRY_BYTES * self.count * problem.size * (1 + len(readable))
        if not (readable and memory.fits(size)):
            return changes
        neighbours = neighbours_of(problem)
        (factor, *slopes), _ = neighbours.inverse_cholesky(
            problem.operator, np.full(problem.size, self.count), None, list(readable.values())
        )
        for index, slope in zip(readable, slopes, strict=True):
            logdet = -2 * float((slope.diagonal() / factor.diagonal()).sum())
            changes[index] = Change(neighbours.restored(Sparse(slope).adjoint_operator()), logdet)
        return changes


def _readable(problem: Problem, index: int) -> Operator | None:
    """Return a derivative in a form whose entries can be read, if it is real and symmetric."""
    derivative, size = problem.derivatives[index], problem.size
    if derivative.dtype.kind != "f":
        return None
    vectors = np.random.default_rng(0).standard_normal((size, 2))
    images = problem.sampled_derivatives[index].multiply(vectors)
    forms = vectors.T @ images
    if abs(forms[0, 1] - forms[1, 0]) > max(_ASYMMETRY, derivative.precision) * safe_norm(images):
        return None
    if derivative.submatrices(np.zeros((1, 1), int)) is not None:
        return derivative
    if (assembly := derivative.assembly()) and (entries := assembly.entries()) is not None:
        return convert(entries)
    # If A is stored densely already, one more dense matrix is an acceptable use of memory.
    is_bearable = problem.operator.stored() is not None and memory.fits(8.0 * size**2, share=0.5)
    return convert(derivative.evaluate()) if is_bearable else None


def _inverse_cholesky(problem: Problem, count: int) -> Preconditioner:
    """Build a sparse G with ``G @ A @ G.H`` near the identity: Vecchia's approximation, or FSAI."""
    neighbours = neighbours_of(problem)
    (factor,), least = neighbours.inverse_cholesky(problem.operator, np.full(problem.size, count))
    row = neighbours.order[least.argmin()]
    if least.min() < -(EPS**0.5):
        raise indefinite(f"the submatrix around row {row} has a negative pivot")
    if least.min() <= 4 * EPS:
        raise SingularError(f"the submatrix around row {row} is singular to rounding")
    return _Vecchia(
        "sparse inverse Cholesky preconditioner",
        neighbours.restored(Sparse(factor).adjoint_operator()),
        -2 * float(np.log(factor.diagonal().real).sum()),
        None if problem.request.low is None else _norm_bound(factor),
        unit_diagonal=True,
        count=count,
    )


def _norm_bound(triangle: Any) -> float:
    """Bound ``norm(inv(G))**2`` from four Gaussian vectors. It fails with probability 1e-12."""
    vectors = np.random.default_rng(0).standard_normal((triangle.shape[0], 4))
    solutions = spsolve_triangular(narrow_indices(triangle.sorted_indices()), vectors)
    return 1e6 * float(np.linalg.norm(solutions)) ** 2


class Vecchia(Builder):
    """Builds the factor, if the strongest couplings of each row can be found."""

    refusal = (
        "needs the entries of a positive definite matrix on demand: those of a KernelOperator, "
        "of a dense array, or of sums, scalings and restrictions of these."
    )

    def applies(self) -> bool:
        has_neighbours = self.problem.operator.neighbourhoods() is not None
        return self.problem.definite and has_neighbours and not self.spent

    @property
    def _count(self) -> int:
        row = _ENTRY_BYTES * self.problem.size
        return max(_FEWEST, round(memory.at_most(NEIGHBOURS * row, _MOST_SHARE) / row))

    def price(self, survey: Survey) -> Price:
        size, count, near = self.problem.size, self._count, self.problem.operator.neighbourhoods()
        assert near is not None
        cost = size * (costs.VECCHIA_ROW * count**3 + near.cost * count)
        return Price("building Vecchia's factor", cost, _ENTRY_BYTES * count * size)

    def build(self, survey: Survey) -> Preconditioner:
        return _inverse_cholesky(self.problem, self._count)
