"""A kept matrix's `Likelihood`, assembled from its terms."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from operator_adapters import EPS, Array, Operator

from .._core import (
    Bracket,
    Estimate,
    EstimateArray,
    OutOfMatvecsError,
    Report,
    Request,
    estimate_array,
    unknown,
)
from .._fitting import Data, Terms, likelihood_terms
from .._problem import blaming
from .gradient import slopes_of
from .kept_matrix import KeptMatrix
from .keywords import open_request

_SOLVE_FELL_SHORT = (
    "The solve for y fell short. Raise max_matvecs, or regularize or precondition the matrix."
)
_MANY_DRAWS = "Each column of y adds half of the log-determinant's error, so tighten the tolerance."


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A Gaussian log-likelihood with all that a Newton step needs. `Prepared` makes one.

    Attributes
    ----------
    value : Estimate
        The log-density of the data, its constant included. The interval covers the solve too.
    gradient : EstimateArray
        The derivative of `value` by each parameter.
    information : numpy.ndarray
        The average information, a symmetric matrix whose mean is Fisher's. It stands in for minus
        the Hessian in a Newton step, and at the optimum its inverse is the parameters' covariance.
    beta : numpy.ndarray or None
        The trend's coefficients by generalized least squares, with a column for each column of
        `y` if that has two dimensions. None if there is no `X`.
    beta_covariance : numpy.ndarray or None
        Their covariance, ``inv(X.T @ inv(A) @ X)``.
    """

    __module__ = "operator_logdet"

    value: Estimate
    gradient: EstimateArray
    information: Array
    beta: Array | None = None
    beta_covariance: Array | None = None


def _half_difference(form: Bracket, other: Estimate, draws: int, request: Request) -> Estimate:
    """Return ``(form - draws * other) / 2``."""
    value, (low, high) = (form.value - draws * other) / 2, other.interval
    slack = 2 * EPS * (abs(form.value) + draws * abs(other))
    below = (form.below + draws * (high - other)) / 2 + slack
    above = (form.above + draws * (other - low)) / 2 + slack
    is_met = other.converged and below + above < math.inf
    result = request.estimate(Bracket(value, below, above), is_met, other.method, other._advice)
    result._report = request.budget.report()
    return result


def _assembled(
    terms: Terms, logdet: Estimate, data: Data, rank: int, request: Request
) -> Likelihood:
    """Return the likelihood of the `data`, each draw of which lies in a space of this `rank`."""
    (total, below, above), draws = terms.quadratic, data.draws
    constant = draws * (rank - data.reml * data.terms) * math.log(2 * math.pi)
    value = _half_difference(Bracket(-total - constant, above, below), logdet, draws, request)
    value.matvecs += logdet.matvecs
    value._report = Report((*logdet.report, *value.report))
    allowed = request.target(value)
    if not request.atol:  # A relative tolerance is one on the terms, which may cancel.
        allowed = max(request.target(abs(total) + constant + draws * abs(logdet)), allowed)
    if logdet.converged and not value.error <= allowed:
        value.converged = False
        value._advice = _MANY_DRAWS if draws * logdet.error > above else _SOLVE_FELL_SHORT
    slopes = [
        _half_difference(form, trace, draws, request)
        for form, trace in zip(terms.forms, terms.traces, strict=True)
    ]
    fit = Likelihood(value, estimate_array(slopes, (len(slopes),)), terms.information)
    if not data.has_trend:
        return fit
    beta, root = (np.full((data.terms, width), np.nan) for width in (draws, data.terms))
    if terms.regression:
        beta, root = terms.regression.beta, terms.regression.root
    return replace(fit, beta=data.like_y(beta), beta_covariance=root @ root.T)


def _terms(
    kept: KeptMatrix, data: Data, derivatives: tuple[Operator, ...], request: Request
) -> Terms:
    count, draws = len(derivatives), data.draws
    if not kept.size:
        traces = slopes_of(lambda _: None, derivatives, request, None)
        return Terms(Bracket(0.0), [Bracket(0.0)] * count, traces, np.zeros((count, count)))
    allowed = max(request.target(draws * (abs(kept.logdet) + kept.size)), kept.logdet.error)
    with suppress(OutOfMatvecsError), blaming(kept.nullspace):
        system = kept.system(replace(request, rtol=None, atol=None, low=None, high=None))
        request.begin("likelihood", "it takes a solve for y, and a trace for each derivative")
        return likelihood_terms(system, data, derivatives, kept.logdet, allowed)
    nothing = Bracket(math.nan, math.inf, math.inf)
    information = np.full((count, count), np.nan)
    return Terms(nothing, [nothing] * count, [unknown(request)] * count, information)


def evaluated(kept: KeptMatrix, data: Data, derivatives: tuple[Operator, ...]) -> Likelihood:
    """Return the likelihood for `data` and `derivatives` that are checked, with no warning."""
    with open_request(kept.settings.unwatched()) as request:
        request.budget.allow(request.budget.limit * data.columns.shape[1])
        adapted = tuple(map(kept.nullspace.confine, derivatives)) if kept.nullspace else derivatives
        if complex_ones := [i for i, each in enumerate(adapted) if each.dtype.kind == "c"]:
            raise ValueError(f"derivatives[{complex_ones[0]}] is complex, but A is real.")
        terms = _terms(kept, data, adapted, request)
        rank = kept.size - (kept.nullspace.basis.shape[1] if kept.nullspace else 0)
        return _assembled(terms, kept.logdet, data, rank, request)
