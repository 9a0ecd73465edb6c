"""An array of estimates, each with its own error bar."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Array

from .estimate import Estimate
from .report import Report, unrecorded


class _Bars(NamedTuple):
    """The attributes of the entries, in arrays, since there may be millions."""

    low: Array
    high: Array
    converged: Array
    matvecs: Array
    method: Array


class EstimateArray(np.ndarray):
    """A read-only array of floats that carries their error bars.

    A `ShiftCurve` returns one for an array of shifts, and `Prepared` for variances and for a
    likelihood's gradient. One entry is an `Estimate`. Arithmetic and slices give plain arrays.

    Attributes
    ----------
    error : numpy.ndarray
        Each entry's ``error``.
    interval : tuple of numpy.ndarray
        The lower ends and the upper ends. Each interval holds by itself, not all at once.
    converged : numpy.ndarray
        Each entry's ``converged``.
    report : sequence
        What the call that gave them did, as for an `Estimate`.
    """

    __module__ = "operator_logdet"

    _bars: _Bars | None = None
    #: The entries, if they were given whole. The arrays hold neither a history nor a warning.
    _estimates: Array | None = None
    #: The stages of the call, if the entries were not given whole.
    _report: Report | None = None

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain

    def __getitem__(self, index: Any) -> Any:
        value = self.view(np.ndarray)[index]
        if np.ndim(value) or self._bars is None:
            return value
        if self._estimates is not None:
            return self._estimates[index]
        low, high, converged, matvecs, method = (each[index] for each in self._bars)
        entry = Estimate(
            value, interval=(low, high), converged=converged, matvecs=matvecs, method=str(method)
        )
        entry._report = self._report
        return entry

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        if self._bars is None:
            return np.asarray, (self.view(np.ndarray),)
        if self._estimates is not None:
            return EstimateArray._of, (list(self._estimates.flat), self.shape)
        return EstimateArray._reported, (self.report.rows(), self.view(np.ndarray), *self._bars)

    @staticmethod
    def _reported(stages: Iterable[tuple[Any, ...]], values: Array, *bars: Any) -> "EstimateArray":
        """Take the stages of the call, and then what `_from_arrays` takes."""
        array = EstimateArray._from_arrays(values, *bars)
        array._report = Report.of(stages)
        return array

    @staticmethod
    def _from_arrays(values: Array, *bars: Any) -> "EstimateArray":
        """Take the fields of `_Bars`, of which the last two may be one for all the entries.

        The second format of the pickles names this method.
        """
        array = np.array(values, float).view(EstimateArray)
        kinds = float, float, bool, int, object
        fields: Any = (np.asarray(each, kind) for each, kind in zip(bars, kinds, strict=True))
        array._bars = _Bars(*(np.broadcast_to(each, array.shape) for each in fields))
        array.flags.writeable = False
        return array

    @staticmethod
    def _of(estimates: Sequence[Estimate], shape: tuple[int, ...]) -> "EstimateArray":
        """Take whole estimates. The first format of the pickles names this method."""
        rows = [
            (each, *each.interval, each.converged, each.matvecs, each.method) for each in estimates
        ]
        table = np.array(rows, object).reshape(*shape, 6)
        array = EstimateArray._from_arrays(*(table[..., column] for column in range(6)))
        array._estimates = table[..., 0]
        return array

    def _require_bars(self, name: str) -> _Bars:
        if self._bars is None:
            raise AttributeError(f"A copy or a view of estimates has no {name}.")
        return self._bars

    @property
    def error(self) -> Array:
        """The distance from each value to the farther end of its interval."""
        low, high, *_ = self._require_bars("error")
        values = self.view(np.ndarray)
        with np.errstate(invalid="ignore"):
            errors = np.where(np.isnan(values), np.inf, np.fmax(values - low, high - values))
        return np.where(low == high, 0.0, errors)

    @property
    def interval(self) -> tuple[Array, Array]:
        """The lower ends and the upper ends."""
        bars = self._require_bars("interval")
        return bars.low.copy(), bars.high.copy()

    @property
    def converged(self) -> Array:
        """Whether each error meets the tolerance."""
        return self._require_bars("converged").converged.copy()

    @property
    def report(self) -> Report:
        """What the call did, stage by stage."""
        self._require_bars("report")
        return self[(0,) * self.ndim].report if self.size else self._report or unrecorded(0)

    def __repr__(self) -> str:
        plain = repr(self.view(np.ndarray))
        return plain if self._bars is None else f"{plain} +/- {self.error.max(initial=0):.2g}"


estimate_array, estimates_from_arrays = EstimateArray._of, EstimateArray._reported
