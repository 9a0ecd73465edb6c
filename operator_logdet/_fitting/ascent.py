"""Climbing a likelihood by Newton's steps in a trust region, with its information for the Hessian.

Steps cannot leave a plateau, such as that of a length scale far below the points' spacing. So each
parameter that the information leaves open is also scanned over many decades.
"""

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
#: A parameter is scanned if its coordinate's standard error exceeds this.
_WEAK = 1.0
#: The scan's distances in decades. It ends once the likelihood has fallen by the second figure.
_DECADES, _PLAIN_LOSS = (1, 2, 3, 4, 5, 7, 9, 12), 5.0
#: A difference in log-likelihood that the scan takes for none.
_FLAT = 1e-3
#: A parameter counts as zero if setting it to zero loses less than this.
_AT_ZERO = 0.05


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
    matters = point.information.diagonal() > _WEAK**-2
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

    Iterating takes the steps. `at_zero` marks the parameters that an earlier climb has left there.
    """

    end: End

    def __init__(
        self,
        objective: Objective,
        coordinates: Coordinates,
        point: Point,
        enough: float,
        at_zero: Array,
        may_scan: bool,
    ) -> None:
        self._objective, self._coordinates, self._enough = objective, coordinates, enough
        self.point, self.at_zero, self._may_scan = point, at_zero, may_scan
        self._others: list[Point] = []

    def __iter__(self) -> Iterator[Point]:
        yield from self._steps()
        while self._may_scan and (better := self._scan()):
            self.point = better
            yield better
            yield from self._steps()

    def _step(self, radius: float) -> tuple[Array, float]:
        """Return the best step within a `radius`, and the gain that it promises."""
        from scipy.optimize import lsq_linear  # Importing it would slow the library's own import.

        point, axes = self.point, self._coordinates
        # A variance that wants to vanish acts linearly, so the model is quadratic in its relative
        # change. The others make up for a change of -1 at most, and it then goes the whole radius.
        is_vanishing = axes.is_positive & (point.gradient < -point.information.diagonal())
        reach = np.where(is_vanishing, min(radius, 1.0), radius)
        lows = np.maximum(axes.lows - point.place, -reach)
        highs = np.minimum(axes.highs - point.place, radius)
        curvature, is_free, step = _curvature(point, self._others), lows < highs, 0 * lows
        if is_free.any():
            lower = np.linalg.cholesky(curvature[np.ix_(is_free, is_free)])
            right, box = np.linalg.solve(lower, point.gradient[is_free]), (lows, highs)
            step[is_free] = lsq_linear(lower.T, right, [x[is_free] for x in box], "bvls").x
        gain = step @ (point.gradient - curvature @ step / 2)
        step[is_vanishing & np.isclose(step, -1.0)] = -radius
        # A variance at zero has no slope in its logarithm, but it may have one in itself.
        for index in np.flatnonzero(
            self.at_zero & (point.gradient > 0) & (radius >= _FIRST_RADIUS)
        ):
            slope, information = point.gradient[index], point.information[index, index]
            if slope > information and (promise := slope**2 / information / 2) > self._enough:
                step[index], gain = math.log1p(slope / information), gain + promise
        return step, float(gain)

    def _steps(self) -> Iterator[Point]:
        radius, axes = _FIRST_RADIUS, self._coordinates
        trial: Point | None = self.point
        while True:
            enough = self._enough + self.point.noise
            if (full := self._step(max(radius, _FIRST_RADIUS))[1]) < enough:
                self.end = End.TOP
                return
            step, promise = self._step(radius)
            if promise < _STALLED * enough:
                is_near = full < _NEAR_ENOUGH + self.point.noise
                self.end = End.TOP if is_near else End.STALLED if trial else End.BLOCKED
                return
            trial = self._objective((self.point.place + step).clip(axes.lows, axes.highs), True)
            gain, length = _gain(self.point, trial) if trial else -math.inf, abs(step).max()
            if gain > _GOOD * promise:
                radius = min(max(radius, 2 * length), _GREATEST_RADIUS)
            elif gain < _POOR * promise:
                radius = min(length, radius) / (2 if gain > 0 else 3)
            if trial:
                self._others.append((self.point if gain > 0 else trial)._replace(result=None))
            if trial and gain > 0:
                self.point = trial
                yield trial

    def _line(self, index: int, sign: int) -> list[Point]:
        """Return the point, and the values as one parameter moves away from it by decades."""
        line, axes = [self.point], self._coordinates
        for decades in _DECADES:
            place = self.point.place.copy()
            place[index] += sign * decades * math.log(10)
            place = place.clip(axes.lows, axes.highs)
            if place[index] == line[-1].place[index] or not (new := self._objective(place, False)):
                break
            line.append(new._replace(result=None))
            *_, before, last = 0.0, *abs(np.diff([each.value for each in line]))
            has_settled = last < min(before / 2, _FLAT + 2 * new.error)
            if has_settled or new.value + new.error < max(p.value for p in line) - _PLAIN_LOSS:
                break
        return line

    def _scan(self) -> Point | None:
        """Return a better point on the line of a weak parameter, and note those at zero."""
        point, best = self.point, self.point
        self.at_zero = np.zeros(len(point.place), bool)
        for index in np.flatnonzero(standard_errors(point.information) > _WEAK).tolist():
            down, up = (self._line(index, sign) for sign in (-1, 1))
            best = max(best, *down, *up, key=lambda each: each.value - each.error)
            # Rounding can hide a slope from the differences, but not from the values.
            is_walled = len(down) == 1 and point.place[index] > self._coordinates.lows[index]
            if is_walled and up[1:] and up[1].value < point.value - _PLAIN_LOSS:
                self.end = End.BLOCKED
            loses_nothing = down[-1].value + down[-1].error + point.error > point.value - _AT_ZERO
            matters = up[-1].value < point.value - _PLAIN_LOSS
            self.at_zero[index] = self._coordinates.is_positive[index] and loses_nothing and matters
        is_better = best.value - best.error > point.value + point.error + _FLAT
        return self._objective(best.place, True) if is_better else None
