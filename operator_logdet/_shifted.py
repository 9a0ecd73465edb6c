"""The log-determinant of ``A + t I`` for a whole range of t, from one run.

A shift changes no Krylov space. It only adds t to the diagonal of each tridiagonal matrix.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from operator_adapters._protocol import EPS, Operator

from ._checks import adapt, check_hermitian
from ._errors import ConvergenceWarning, OutOfMatvecsError, SingularError, indefinite
from ._estimate import Estimate
from ._exact import eigenvalues
from ._integrands import Inverse
from ._iterative import logarithm
from ._job import Job, Monitor
from ._keywords import (
    Callback,
    CommonMethod,
    Seed,
    Spectrum,
    finish,
    open_job,
    parse_method,
    require_range,
    require_real,
)
from ._logarithm import Logarithm
from ._lowrank import scout
from ._routes import unknown
from ._sampling import Run
from ._tracefun import refuse_preconditioner, sample_spectrum, sum_exactly

#: The run meets this share of the tolerance at a grid of shifts, to leave room between them.
_GRID_SHARE = 0.93
_GRID_POINTS = 12


class ShiftCurve:
    """``logdet(A + t I)`` as a smooth function of t, which `logdet_shifted` returns.

    Reading it costs no matvecs.

    Attributes
    ----------
    shifts : tuple of float
        The range of t.
    matvecs : int
        What the run cost.
    converged : bool
        Whether the run met the tolerance over the range.
    """

    def __init__(
        self, operator: Operator, shifts: tuple[float, float], job: Job, method: Any
    ) -> None:
        self.shifts = shifts
        self._run: Run | None = None
        self._eigenvalues, self._noise = np.zeros(0), 0.0
        try:
            if operator.shape[0]:
                job = check_hermitian(operator, job, shifts[0])
            self._log = logarithm(operator, job, shifts[0])
            aim = replace(job, share=_GRID_SHARE)
            self._run = sample_spectrum(
                operator, aim, method, lambda: self._grid(operator, job), -shifts[0]
            )
            if self._run is None:
                self._diagonalize(operator, job)
            self._starved = False
        except OutOfMatvecsError:
            self._starved = True
        self._job = replace(job, monitor=Monitor(), executor=None)
        self.matvecs = job.budget.spent
        self.converged = False

    def _grid(self, operator: Operator, job: Job) -> list[Logarithm]:
        """Space shifts evenly in the logarithm of the least eigenvalue, roughly known."""
        low, high = self.shifts
        steps = min(8, job.budget.left // (16 * operator.products))
        least = scout(operator, job, steps).extremes[0] + low if steps and high > low else 0.0
        base = least / 4 if least > 0 else (high - low) / 1e3
        offsets = np.geomspace(base, base + high - low, _GRID_POINTS) - base if base else [0.0]
        return [replace(self._log, shift=low + float(offset)) for offset in offsets]

    def _diagonalize(self, operator: Operator, job: Job) -> None:
        self._eigenvalues, self._noise = eigenvalues(operator, job)
        least = self._eigenvalues.min(initial=math.inf) + self.shifts[0]
        if least < -self._noise:
            raise indefinite(f"A + low * I has the eigenvalue {least:.3g}")
        if least <= self._noise:
            raise SingularError("A + low * I has an eigenvalue that is zero to rounding")

    def _read(self, t: float, slope: bool) -> Estimate:
        t, (low, high) = require_real(t, "t"), self.shifts
        if not low - 4 * EPS * abs(low) <= t <= high + 4 * EPS * abs(high):
            raise ValueError(f"The shift {t:g} is outside the curve's range, shifts={self.shifts}.")
        if self._starved:
            return unknown(self._job)
        if self._run is not None:
            inverse = Inverse(precision=self._log.precision, low=self._log.low, shift=t)
            integrand = inverse if slope else replace(self._log, shift=t)
            return self._run.evidence.read(integrand, replace(self._job, route=self._run.job.route))
        shifted = self._eigenvalues + t
        terms = 1 / shifted if slope else np.log(shifted)
        sensitivity = (terms if slope else 1.0) * self._noise / (shifted - self._noise)
        return sum_exactly(terms, sensitivity + 4 * EPS * abs(terms), self._job)

    def __call__(self, t: float) -> Estimate:
        """Return ``logdet(A + t I)``.

        Parameters
        ----------
        t : float
            A shift within `shifts`.

        Returns
        -------
        Estimate
            The value and its interval.

        Warns
        -----
        ConvergenceWarning
            If the run converged and yet the tolerance is missed here, as a relative one must be
            where the curve crosses zero.
        """
        estimate = self._read(t, slope=False)
        if self.converged and not estimate.converged:
            message = (
                f"The tolerance is not met at t = {t:g}, where the curve is near zero. Pass atol."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return estimate

    def derivative(self, t: float) -> Estimate:
        """Return the curve's slope, ``tr(inv(A + t I))``.

        Parameters
        ----------
        t : float
            A shift within `shifts`.

        Returns
        -------
        Estimate
            The slope, with its own interval and the curve's ``converged``. On a large matrix the
            interval grows without bound as t nears `low`, unless `spectrum` has a lower bound:
            the run cannot rule out an eigenvalue just above ``-low``.
        """
        estimate = self._read(t, slope=True)
        estimate.converged = self.converged and estimate.error < math.inf
        return estimate

    def __repr__(self) -> str:
        verdict = "" if self.converged else ", not converged"
        return f"ShiftCurve(shifts={self.shifts}{verdict}; {self.matvecs:,} matvecs)"


def logdet_shifted(
    A: Any,
    shifts: tuple[float, float],
    *,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float = 0.95,
    method: CommonMethod = "auto",
    preconditioner: Any = "auto",
    spectrum: Spectrum = None,
    max_matvecs: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    callback: Callback = None,
) -> ShiftCurve:
    """Return ``logdet(A + t I)`` as a curve over a range of t, for the price of its hardest point.

    Parameters
    ----------
    A : operator, sparse matrix or array_like
        Hermitian, with ``A + low * I`` positive definite.
    shifts : tuple of float
        The range ``(low, high)`` of t.
    rtol, atol, confidence, max_matvecs, rng, workers, executor
        As in `logdet`. The tolerance and the confidence apply at each shift.
    method : {"auto", "iterative", "exact", "slq"} or SLQ, optional
        As in `logdet`. The exact route computes every eigenvalue.
    preconditioner : "auto" or None, optional
        No preconditioner applies to all shifts at once.
    spectrum : tuple, optional
        Known bounds on the eigenvalues of `A` itself.
    progress, callback
        As in `logdet`; they follow the value at `low`.

    Returns
    -------
    callable
        ``curve(t)`` is the `Estimate` of ``logdet(A + t I)`` and ``curve.derivative(t)`` that of
        its slope; a t outside the range is a ValueError. The curve also has ``shifts``,
        ``matvecs`` and ``converged``.

    Raises
    ------
    NotPositiveDefiniteError, ValueError, TypeError
        As in `logdet`, for ``A + low * I``.

    Examples
    --------
    >>> from operator_logdet import logdet_shifted
    >>> curve = logdet_shifted([[0, 1], [1, 0]], shifts=(1.5, 10))
    >>> round(curve(2), 4), round(curve.derivative(2), 4)  # log 3 and 4 / 3
    (1.0986, 1.3333)
    """
    how = parse_method(method, subspace=False)
    refuse_preconditioner(preconditioner)
    low, high = require_range(shifts, "shifts")
    if low is None or high is None:
        raise ValueError(f"shifts must be a pair of finite numbers, not {shifts!r}.")
    keywords = rtol, atol, confidence, spectrum, max_matvecs, rng, workers, executor
    with open_job(*keywords, progress, callback, definite=False) as job:
        curve = ShiftCurve(adapt(A, job), (low, high), job, how)
        summary = curve._run.estimate if curve._run else curve(low)
        job.monitor.advice = job.monitor.advice or curve._job.monitor.advice
        curve.converged = finish(summary, job).converged
        return curve
