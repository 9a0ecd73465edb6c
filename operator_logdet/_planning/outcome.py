"""What a route ends with, and the log-determinant that it gives."""

from typing import NamedTuple, TypeAlias

from .._core import Estimate
from .._factors import Eigenvalues
from .._problem import Factorization, Problem, Recovered, value_of_factors
from .sampling import Sampling


class Substitution(NamedTuple):
    """An answer for recovered entries S, which has been corrected to one for the operator A."""

    estimate: Estimate
    recovered: Recovered
    #: The problem of S, and what its route ended with there.
    problem: Problem
    outcome: Sampling | Factorization
    #: An upper bound on the Frobenius norm of ``inv(S) @ (A - S)``.
    distance: float


Outcome: TypeAlias = Sampling | Factorization | Eigenvalues | Substitution | Estimate


def sign_of(outcome: Outcome) -> complex:
    """Return the sign of the determinant, for an exact `outcome` whose value is bounded."""
    if isinstance(outcome, Substitution):
        # A correction with a bounded logarithm has no eigenvalue of I + X beyond zero.
        return sign_of(outcome.outcome)
    assert isinstance(outcome, Factorization)
    return outcome.sign()


def value_of(outcome: Outcome, problem: Problem) -> Estimate:
    """Return the log-determinant that `outcome` gives."""
    request = problem.request
    if isinstance(outcome, Eigenvalues):
        if problem.definite:
            outcome.require_within(request)
        return outcome.require_regular(problem.definite).logdet(request)
    if isinstance(outcome, Factorization):
        return value_of_factors(outcome, problem)
    if isinstance(outcome, Substitution):
        return outcome.estimate
    return outcome.run.estimate if isinstance(outcome, Sampling) else outcome
