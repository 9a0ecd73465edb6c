"""An array of estimates, each with its own error bar."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from operator_adapters import Array

from .estimate import Estimate


class EstimateArray(np.ndarray):
    """A read-only array of floats that carries their error bars.

    A `ShiftCurve` returns one for an array of shifts. One entry is an `Estimate`. Arithmetic and
    slices give plain arrays.

    Attributes
    ----------
    error : numpy.ndarray
        Each entry's ``error``.
    interval : tuple of numpy.ndarray
        The lower ends and the upper ends. Each interval holds by itself, not all at once.
    converged : numpy.ndarray
        Each entry's ``converged``.
    """

    __module__ = "operator_logdet"

    _estimates: Array | None = None

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain

    def __getitem__(self, index: Any) -> Any:
        values = self.view(np.ndarray)[index]
        return values if np.ndim(values) or self._estimates is None else self._estimates[index]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        if self._estimates is None:
            return np.asarray, (self.view(np.ndarray),)
        return EstimateArray._of, (list(self._estimates.flat), self.shape)

    @staticmethod
    def _of(estimates: Sequence[Estimate], shape: tuple[int, ...]) -> "EstimateArray":
        array = np.array(estimates, float).reshape(shape).view(EstimateArray)
        array._estimates = np.fromiter(estimates, object, len(estimates)).reshape(shape)
        array.flags.writeable = False
        return array

    def _each(self, name: str, kind: type) -> Array:
        if self._estimates is None:
            raise AttributeError(f"A copy or a view of estimates has no {name}.")
        return np.array([getattr(each, name) for each in self._estimates.flat], kind)

    @property
    def error(self) -> Array:
        """The distance from each value to the farther end of its interval."""
        return self._each("error", float).reshape(self.shape)

    @property
    def interval(self) -> tuple[Array, Array]:
        """The lower ends and the upper ends."""
        ends = self._each("interval", float).reshape(*self.shape, 2)
        return ends[..., 0], ends[..., 1]

    @property
    def converged(self) -> Array:
        """Whether each error meets the tolerance."""
        return self._each("converged", bool).reshape(self.shape)

    def __repr__(self) -> str:
        plain = repr(self.view(np.ndarray))
        return plain if self._estimates is None else f"{plain} +/- {self.error.max(initial=0):.2g}"


estimate_array = EstimateArray._of
