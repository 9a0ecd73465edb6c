"""The curve that `logdet_shifted` returns."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, overload

import numpy as np

from operator_adapters import EPS, Array

from .._core import (
    ConvergenceWarning,
    Estimate,
    EstimateArray,
    Monitor,
    Report,
    Request,
    estimate_array,
    plot_curve,
    unknown,
    unrecorded,
)
from .._factors import Eigenvalues
from .._krylov import Inverse, Logarithm
from .._sampling import Samples
from .keywords import require_real

#: The version of the pickled layout of a curve. A pickle with a higher one is refused.
_FORMAT = 2
#: The number of shifts at which `plot` evaluates the curve.
_PLOTTED = 100
#: The fields of the request that are pickled, because evaluating the curve needs them.
_KEPT = (
    "rtol",
    "atol",
    "confidence",
    "low",
    "high",
    "precision",
    "product_precision",
    "accuracy",
    "route",
    "offset_error",
)


class ShiftCurve:
    """``logdet(A + t I)`` as a smooth function of t, which `logdet_shifted` returns.

    Reading it costs no matvecs. It does not hold the operator, and pickles as plain data.

    Attributes
    ----------
    shifts : tuple of float
        The range of t.
    matvecs : int
        What the run cost.
    converged : bool
        Whether the run met the tolerance over the range.
    report : sequence
        What the run did, as for an `Estimate`.
    """

    __module__ = "operator_logdet"

    def __init__(
        self,
        shifts: tuple[float, float],
        source: Samples | Eigenvalues | None,
        logarithm: Logarithm,
        request: Request,
    ) -> None:
        self.shifts, self.matvecs, self.converged = shifts, request.budget.matvecs, False
        self.report = request.budget.report()
        self._source, self._logarithm = source, logarithm
        self._request = replace(request, share=1.0, monitor=Monitor(), executor=None)

    def __getstate__(self) -> dict[str, Any]:
        source = self._source
        return {
            "format": _FORMAT,
            "shifts": self.shifts,
            "matvecs": self.matvecs,
            "converged": self.converged,
            "report": self.report.rows(),
            "request": {name: getattr(self._request, name) for name in _KEPT},
            "logarithm": asdict(self._logarithm),
            "samples": source.to_data() if isinstance(source, Samples) else None,
            "eigenvalues": asdict(source) if isinstance(source, Eigenvalues) else None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError("This curve was stored by a later release of operator-logdet.")
        self.shifts, self.matvecs = state["shifts"], state["matvecs"]
        self.converged = state["converged"]
        self._logarithm = Logarithm(**state["logarithm"])
        self.report = Report.of(state.get("report", unrecorded(self.matvecs)))
        samples, eigenvalues = state["samples"], state["eigenvalues"]
        self._source = Samples.from_data(samples) if samples else None
        if eigenvalues:
            self._source = Eigenvalues(**eigenvalues)
        self._request = Request(**state["request"])
        self._request.budget.spent = self.matvecs

    def _read(self, t: Any, slope: bool) -> Any:
        if np.ndim(t):
            return estimate_array([self._read(each, slope) for each in np.ravel(t)], np.shape(t))
        t = require_real(t, "t")
        low, high = self.shifts
        if not low - 4 * EPS * abs(low) <= t <= high + 4 * EPS * abs(high):
            raise ValueError(f"The shift {t:g} is outside the curve's range, shifts={self.shifts}.")
        if self._source is None:
            estimate = unknown(self._request)
        elif isinstance(self._source, Eigenvalues):
            estimate = self._source.logdet(self._request, t, slope)
        else:
            log = replace(self._logarithm, shift=t)
            estimate = self._source.estimate(Inverse.like(log, t) if slope else log, self._request)
        if slope:
            estimate.converged = self.converged and estimate.error < math.inf
        estimate._report = self.report
        return estimate

    @overload
    def __call__(self, t: float) -> Estimate: ...
    @overload
    def __call__(self, t: Array | Sequence[float]) -> EstimateArray: ...
    def __call__(self, t: Any) -> Estimate | EstimateArray:
        """Return ``logdet(A + t I)``.

        Parameters
        ----------
        t : float or array_like
            A shift within `shifts`, or an array of them.

        Returns
        -------
        Estimate or EstimateArray
            The value and its interval, of the shape of `t`.

        Warns
        -----
        ConvergenceWarning
            If the run converged and yet the tolerance is missed here, as a relative one must be
            where the curve crosses zero.
        """
        values = self._read(t, slope=False)
        if self.converged and not np.all(values.converged):
            where = np.ravel(t)[np.argmin(values.converged)]
            message = f"The tolerance is not met at t = {where:g}, where the curve is near zero."
            warnings.warn(f"{message} Pass atol.", ConvergenceWarning, stacklevel=2)
        return values

    @overload
    def derivative(self, t: float) -> Estimate: ...
    @overload
    def derivative(self, t: Array | Sequence[float]) -> EstimateArray: ...
    def derivative(self, t: Any) -> Estimate | EstimateArray:
        """Return the curve's slope, ``tr(inv(A + t I))``.

        Parameters
        ----------
        t : float or array_like
            A shift within `shifts`, or an array of them.

        Returns
        -------
        Estimate or EstimateArray
            The slope, with its own interval and the curve's ``converged``. On a large matrix the
            interval grows without bound as t nears `low`, unless `spectrum` has a lower bound:
            the run cannot rule out an eigenvalue just above ``-low``.
        """
        return self._read(t, slope=True)

    def plot(self, ax: Any = None) -> Any:
        """Draw the curve and its interval over the whole range of shifts.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. A new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Raises
        ------
        ImportError
            If Matplotlib, the extra ``plot``, is not installed.
        """
        # The curve bends most at its low end, so the points crowd there.
        low, high = self.shifts
        shares = np.linspace(0, 1, _PLOTTED)
        shifts = np.geomspace(low, high, _PLOTTED) if low > 0 else low + (high - low) * shares**3
        values = self._read(shifts.clip(low, high), slope=False)
        return plot_curve(shifts, values[:], values.interval, ax)

    def __repr__(self) -> str:
        verdict = "" if self.converged else ", not converged"
        return f"ShiftCurve(shifts={self.shifts}{verdict}; {self.matvecs:,} matvecs)"
