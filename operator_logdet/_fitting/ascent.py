"""Climbing a likelihood by Newton's steps in a trust region, with the information as Hessian."""

import math
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Array

from .coordinates import Coordinates

#: The trust region's first and greatest radius, in coordinates: factors of e and of 100.
_FIRST_RADIUS, _GREATEST_RADIUS = 1.0, math.log(100)
#: This is added to the information, so that a parameter of which the data say nothing stays put.
_RIDGE = 0.03
#: A step that gains more than the first share of what it promised widens the trust region, and one
#: that gains less than the second narrows it.
_GOOD, _POOR = 0.5, 0.2
#: The climb has stalled once the trust region holds less than this share of what is enough.
_STALLED = 0.1
#: A stalled climb is still at the top if a full step promises less than this.
_NEAR_ENOUGH = 0.15
#: A step shows the curvature at its end if it is shorter than this in each coordinate that matters.
#: It may change the information along it by at most the second factor.
_LOCAL, _MOST_CORRECTION = 0.7, 4.0
#: A step goes only this share of the way to a bound at which the model has failed.
_TO_THE_BOUND = 0.9
#: A parameter is weak if its coordinate's standard error exceeds the first figure, and is not
#: determined if that exceeds the second: for a positive one, factors of e and of 25.
WEAK, UNDETERMINED = 1.0, 3.2


class Point(NamedTuple):
    """A likelihood at one `place`, with its derivatives by the coordinates."""

    place: Array
    value: float
    error: float
    gradient: Array
    information: Array
    #: The log-likelihood that a fit is expected to lose through the error of this gradient.
    noise: float = 0.0
    #: Whatever else the evaluation has left.
    result: Any = None


#: Given a place and whether derivatives are wanted, returns a point; None outside the domain.
Objective = Callable[[Array, bool], Point | None]


class End(Enum):
    """Why a climb has ended."""

    TOP = auto()
    STALLED = auto()
    BLOCKED = auto()
    OUT_OF_STEPS = auto()


def standard_errors(information: Array) -> Array:
    """Return the roots of the inverse's diagonal, which are huge where it is singular."""
    units = np.sqrt(information.diagonal().clip(1e-200))
    values, vectors = np.linalg.eigh(information / units / units[:, None])
    return np.sqrt(vectors**2 @ (1 / values.clip(1e-14))) / units


def _gain(before: Point, after: Point) -> float:
    """Return the trapezoidal rule's gain, within what the values allow. They may be rough."""
    change, error = after.value - before.value, after.error + before.error
    by_slopes = (before.gradient + after.gradient) @ (after.place - before.place) / 2
    return float(np.clip(by_slopes, change - error, change + error))


def _curvature(point: Point, others: list[Point]) -> Array:
    """Return the information, corrected by the BFGS formula along the steps from `others` nearby.

    The information is the Hessian only in the mean, and only if the model is right.
    """
    matrix = point.information + _RIDGE * np.eye(len(point.place))
    matters = point.information.diagonal() > WEAK**-2
    for other in others[-len(matrix) :]:
        step = (point.place - other.place) * matters
        change, image = (other.gradient - point.gradient) * matters, matrix @ step
        expected, seen = step @ image, step @ change
        is_resolved = expected > 100 * max(point.noise, other.noise)
        is_plausible = expected / _MOST_CORRECTION < seen < expected * _MOST_CORRECTION
        if abs(step).max() < _LOCAL and is_resolved and is_plausible:
            matrix = matrix + np.outer(change, change) / seen - np.outer(image, image) / expected
    return matrix


class Ascent:
    """One climb of an `objective` from a `point`, until a step promises less than is `enough`.

    `at_zero` marks the parameters that have gone to zero under another likelihood. The first step
    may bring them back.
    """

    end: End

    def __init__(
        self, objective: Objective, axes: Coordinates, point: Point, enough: float, at_zero: Array
    ) -> None:
        self._objective, self._axes, self._enough = objective, axes, enough
        self.point, self._at_zero = point, at_zero
        self._others: list[Point] = []
        #: For each parameter, the share of the way to its bounds that a step may go.
        self._shares = np.ones(len(at_zero))

    def _step(self, radius: float) -> tuple[Array, float]:
        """Return the best step within a `radius`, and the gain that it promises."""
        from scipy.optimize import lsq_linear  # Importing it would slow the library's own import.

        point, axes = self.point, self._axes
        # A variance that wants to vanish acts linearly, so the model is quadratic in its relative
        # change. The others make up for a change of -1 at most, and it then goes the whole radius.
        is_vanishing = axes.is_positive & (point.gradient < -point.information.diagonal())
        reach = np.where(is_vanishing, min(radius, 1.0), radius)
        lows = np.maximum(self._shares * (axes.lows - point.place), -reach)
        highs = np.minimum(self._shares * (axes.highs - point.place), radius)
        curvature, is_free, step = _curvature(point, self._others), lows < highs, 0 * lows
        if is_free.any():
            lower = np.linalg.cholesky(curvature[np.ix_(is_free, is_free)])
            right, box = np.linalg.solve(lower, point.gradient[is_free]), (lows, highs)
            step[is_free] = lsq_linear(lower.T, right, [x[is_free] for x in box], "bvls").x
        gain = step @ (point.gradient - curvature @ step / 2)
        step[is_vanishing & np.isclose(step, -1.0)] = -radius
        # A variance at zero has no slope in its logarithm, but it may have one in itself.
        for index in np.flatnonzero(self._at_zero):
            slope, information = point.gradient[index], point.information[index, index]
            if slope > information > 0 and (promise := slope**2 / information / 2) > self._enough:
                step[index], gain = math.log1p(slope / information), gain + promise
        return step, float(gain)

    def next_place(self) -> Array:
        """Return where one more step would lead, untried."""
        return self._axes.within(self.point.place + self._step(_FIRST_RADIUS)[0])

    def steps(self, most: int) -> Iterator[Point]:
        """Yield the point after each of at `most` so many steps, and then set `end`."""
        radius, axes, is_blocked = _FIRST_RADIUS, self._axes, False
        while True:
            enough = self._enough + self.point.noise
            full, (step, promise) = self._step(max(radius, _FIRST_RADIUS))[1], self._step(radius)
            has_stalled = promise < _STALLED * enough
            if full < max(enough, has_stalled * (_NEAR_ENOUGH + self.point.noise)):
                self.end = End.TOP
                return
            if has_stalled or most <= 0:
                stalled = End.BLOCKED if is_blocked else End.STALLED
                self.end = stalled if has_stalled else End.OUT_OF_STEPS
                return
            trial = self._objective(place := axes.within(self.point.place + step), True)
            self._at_zero = np.zeros_like(self._at_zero)
            arrives = ((place == axes.lows) | (place == axes.highs)) & (place != self.point.place)
            if (is_blocked := trial is None) and (self._shares[arrives] == 1).any():
                self._shares[arrives] = _TO_THE_BOUND
                continue
            gain, length = _gain(self.point, trial) if trial else -math.inf, abs(step).max()
            if gain > _GOOD * promise:
                radius = min(max(radius, 2 * length), _GREATEST_RADIUS)
            elif gain < _POOR * promise:
                radius = min(length, radius) / (2 if gain > 0 else 3)
            if trial:
                self._others.append((self.point if gain > 0 else trial)._replace(result=None))
            if trial and gain > 0:
                self.point, most = trial, most - 1
                yield trial
