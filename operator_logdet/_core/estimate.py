"""The result of every estimator: a float that knows how wrong it may be."""

import math
from typing import Any, NamedTuple, Self

from .plotting import plot_history
from .report import Report, unrecorded


class Bracket(NamedTuple):
    """A value, and how far below and above it the truth may lie."""

    value: float
    below: float = 0.0
    above: float = 0.0

    @property
    def error(self) -> float:
        return max(self.below, self.above)

    def plus(self, other: "Bracket") -> "Bracket":
        return Bracket(self.value + other.value, self.below + other.below, self.above + other.above)


class Estimate(float):
    """A float that carries its error bar. Arithmetic on it gives plain floats.

    Parameters
    ----------
    value : float
        The estimate.
    interval, converged, matvecs, method, history
        As under Attributes.

    Attributes
    ----------
    interval : tuple of float
        Holds the true value with the requested confidence. It covers sampling, quadrature and
        rounding together, so it may be lopsided, or unbounded below.
    error : float
        The distance from the value to the farther end of `interval`.
    converged : bool
        Whether `error` meets the tolerance.
    matvecs : int
        The columns multiplied by the operator or its adjoint, set-up included. Reading the
        entries of a stored matrix, to check or to factorize it, counts for none. Nor do products
        with entries that were recovered from the operator.
    method : str
        The route taken, in words meant for people.
    history : tuple of Estimate
        The running estimates, oldest first. The last one has this value.
    report : sequence
        What the call did, stage by stage. Each stage has a ``name``, its ``matvecs`` and
        ``seconds``, and the ``reason`` for it. It prints as a table, and its matvecs add up to
        `matvecs`. Like those of `method`, its words are meant for people.

    Examples
    --------
    >>> from operator_logdet import logdet
    >>> r = logdet([[2, 1], [1, 2]])
    >>> round(-0.5 * r, 4), r.converged, r.error < 1e-12
    (-0.5493, True, True)
    """

    __module__ = "operator_logdet"  # pickles name the public path, so modules are free to move

    interval: tuple[float, float]
    converged: bool
    matvecs: int
    method: str
    history: tuple["Estimate", ...]
    # The private attributes are slots, so that they stay out of `vars`. Only the last of them is
    # copied and pickled.
    __slots__ = "__dict__", "__weakref__", "_advice", "_is_exact", "_report"
    #: The text of the warning, if the tolerance was missed: why, and what would help.
    _advice: str
    #: Whether the error is that of rounding alone.
    _is_exact: bool
    #: The stages, if this is the result of a call.
    _report: Report | None

    def __new__(
        cls,
        value: float,
        *,
        interval: tuple[float, float],
        converged: bool,
        matvecs: int,
        method: str,
        history: tuple["Estimate", ...] = (),
    ) -> Self:
        self = super().__new__(cls, value)
        self.interval = float(interval[0]), float(interval[1])
        self.converged, self.matvecs = bool(converged), int(matvecs)
        self.method, self.history = method, tuple(history)
        self._advice, self._is_exact, self._report = "", False, None
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[float], dict[str, Any]]:
        names = "interval", "converged", "matvecs", "method", "history"
        return (float(self),), {name: getattr(self, name) for name in names}

    def __getstate__(self) -> dict[str, Any] | None:
        return None if self._report is None else {"report": self._report.rows()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._report = Report.of(state["report"])

    @property
    def report(self) -> Report:
        """What the call did, stage by stage."""
        return self._report or unrecorded(self.matvecs)

    @property
    def error(self) -> float:
        """The distance from the value to the farther end of `interval`."""
        low, high = self.interval
        if low == high:
            return 0.0
        return math.inf if math.isnan(self) else max(self - low, high - self)

    def _figures(self) -> str:
        """Return the value, to the digits that its error warrants, and the error."""
        digits = 10
        if 0 < self.error < math.inf and 0 < abs(self) < math.inf:
            digits = math.floor(math.log10(abs(self))) - math.floor(math.log10(self.error)) + 2
            digits = min(15, max(digits, 2, math.floor(math.log10(abs(self))) + 1))
        error = f"{self.error:.0f}" if 100 <= self.error < 1e9 else f"{self.error:.2g}"
        verdict = "" if self.converged else ", not converged"
        return f"{float(self):.{digits}g} +/- {error}{verdict}"

    def __repr__(self) -> str:
        return f"Estimate({self._figures()}; {self.matvecs:,} matvecs; {self.method})"

    def plot(self, ax: Any = None) -> Any:
        """Draw the running estimate and its interval against the matvecs spent.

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
        return plot_history(self.history or (self,), self._figures(), ax)
