"""The rounding error of a Cholesky factor, measured from its residual.

With ``R @ R.H`` the factor's inverse, the matrix is known but for ``B = R.H @ A @ R - I``::

    logdet(A) = logdet(factor) + tr log(I + B)

A bound from norms supposes that every rounding error pushes the least eigenvalue the same way. For
a smooth eigenvector they nearly cancel, and B is hundreds of times smaller.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import EPS, Array, column_dots, memory

from .._core import Estimate, SingularError
from .factorization import Factorization
from .nullspace import Grounded, gram_root
from .problem import Problem

#: The Gaussian probes, and how many of them are held at once.
_PROBES, _BLOCK = 32, 8
#: Their forms with B have the mean square ``tr(B)**2 + 2 * norm(B, "fro")**2``, or half the last
#: term if they are complex. This multiple of its root falls short of the trace or of an eigenvalue
#: about once in 10,000 times.
_MARGIN = 2.0
#: A distortion of 1 may be that of a singular matrix, so none above this is trusted.
_MOST_DISTORTION = 0.75
#: Entries that all fit in this many of the 53 bits, as integers do, have not been rounded.
_EXACT_BITS = 40


def _entry_error(matrix: Any, problem: Problem) -> float:
    """Return the relative error that the entries had before they were factorized."""
    if problem.operator.stored() is None:  # A small term may have been lost in assembling them.
        return problem.request.precision
    values = matrix.data if sp.issparse(matrix) else matrix
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    is_rounded = any((np.frexp(part)[0] * 2.0**_EXACT_BITS % 1).any() for part in parts)
    return problem.request.precision if is_rounded else 0.0


def _probes(size: int, dtype: np.dtype[Any]) -> Iterator[Array]:
    rng = np.random.default_rng(0)
    for _ in range(_PROBES // _BLOCK):
        noise = np.empty((size, _BLOCK), dtype)
        rng.standard_normal(out=noise.view(float))
        yield noise * (0.5**0.5 if dtype.kind == "c" else 1.0)


def _bound(forms: list[Array]) -> float:
    return _MARGIN * float(np.sqrt(np.mean(np.square(forms))))


def _of_the_factor(factors: Factorization, matrix: Any, problem: Problem) -> float:
    assert factors.inverse_root is not None
    # A Gram matrix is judged by its root, whose entries were not rounded in multiplying it out.
    root = gram_root(problem.operator)
    entries = matrix if root is None else root
    magnitudes, forms, reaches = abs(entries), [], []
    for noise in _probes(problem.size, problem.operator.dtype):
        draws = factors.columns[:, None] * factors.inverse_root(noise)
        # The rounding of this product is like the factor's, and only adds to the mean square.
        images = entries @ draws
        others = draws if root is None else images
        forms.append(column_dots(others, images) - column_dots(noise, noise))
        reaches.append(column_dots(abs(others), magnitudes @ abs(draws)))
    error = _entry_error(matrix, problem) if root is None else 2 * problem.request.precision
    return _bound(forms) + error * float(np.mean(reaches))


def _of_the_basis(factors: Factorization, operator: Grounded) -> float:
    """Return the same bound for the volume of the basis, which grounding takes on trust.

    At such a condition number, a vector far from the null space may be annihilated to rounding. A
    solve gives the true null vector that has the same values at the grounded rows.
    """
    basis, forms = operator.nullspace.basis, []
    for noise in _probes(basis.shape[1], basis.dtype):
        given = basis.multiply(noise)
        parts = (given,) if operator.dtype.kind == "c" else (given.real, given.imag)
        solved = [factors.inverse_times(operator.weights[:, None] * p) for p in parts if p.any()]
        forms.append(sum(column_dots(each, each) for each in solved) - column_dots(noise, noise))
    return _bound(forms)


@np.errstate(all="ignore")
def measured_distortion(factors: Factorization, problem: Problem) -> float:
    """Return a bound on the trace of B and on each of its eigenvalues; infinite if there is none.

    It allows for the worst rounding of the entries too, so a matrix that is only within rounding of
    a singular one has no bound.
    """
    matrix = problem.operator.stored() if problem.entries is None else problem.entries
    if matrix is None or factors.inverse_root is None or not memory.fits(24 * matrix.size):
        return math.inf
    bounds = [_of_the_factor(factors, matrix, problem)]
    if isinstance(problem.operator, Grounded):
        # The factor's own error is in this one too, so they are not added.
        bounds.append(_of_the_basis(factors, problem.operator))
    return max(bounds) if all(each < _MOST_DISTORTION for each in bounds) else math.inf


def value_of_factors(factors: Factorization, problem: Problem) -> Estimate:
    """Return the log-determinant, measuring its error if the bound from norms will not do."""
    estimate = factors.estimate(problem.request)
    if not problem.definite or estimate.converged:
        return estimate
    distortion = measured_distortion(factors, problem)
    if distortion == math.inf and factors.closeness(EPS) > 1:
        raise SingularError("it has an eigenvalue that is zero to rounding")
    return factors.estimate(problem.request, distortion)
