"""Looking beyond the end of a climb, along each parameter that the information leaves open.

Steps cannot leave a plateau, such as that of a length scale far below the points' spacing. Nor can
they tell a variance that goes to zero from a parameter that does not matter. Values over many
decades show both.
"""

import copy
import math

import numpy as np

from operator_adapters import Array

from .ascent import UNDETERMINED, WEAK, Ascent, Objective, Point, standard_errors
from .coordinates import Coordinates

#: The distances in decades. A line ends once the likelihood has fallen by the second figure.
_DECADES, _PLAIN_LOSS = (1, 2, 3, 4, 5, 7, 9, 12), 5.0
#: A difference in log-likelihood that counts as none.
_FLAT = 1e-3
#: A parameter counts as zero if setting it to zero loses less than this.
_AT_ZERO = 0.05
#: A confounded parameter is cut by so many decades, and the others get so many steps to make up.
_CUT, _STEPS_AFTER_A_CUT = 2, 4
#: A thorough scan does that as soon as the standard errors exceed this.
_DOUBTFUL = 0.5


class Scan:
    """Scans an `objective` around a `point`. `better` is a better point, if it has found one."""

    def __init__(
        self, objective: Objective, axes: Coordinates, point: Point, is_thorough: bool
    ) -> None:
        self._objective, self._axes = objective, axes
        #: The parameters that go to zero, and whether one rises steeply to where the model fails.
        self.at_zero, self.is_walled = np.zeros(len(point.place), bool), False
        errors, seen = standard_errors(point.information), [point]
        for index in np.flatnonzero(errors > WEAK).tolist():
            down, up = self._lines(point, index)
            self._classify(index, down, up)
            seen += [*down, *up]
        # A kernel that looks like noise may hold far too much of the variance for any longer length
        # scale to gain. So the others are also scanned from a low value of a confounded one.
        is_open = errors > (_DOUBTFUL if is_thorough else UNDETERMINED)
        alone = point.information.diagonal().clip(1e-200) ** -0.5
        is_confounded = is_open & axes.is_positive & (alone < np.minimum(errors / 2, WEAK))
        for index in np.flatnonzero(is_confounded).tolist():
            others = np.setdiff1d(np.flatnonzero(is_open), index).tolist()
            seen += self._after_a_cut(point, index, others) if others else []
        # On a plateau the point nearest the start is taken, or the fit would drift out of reach.
        best = max(each.value - each.error for each in seen)
        tops = [each for each in seen if each.value - each.error >= best - _FLAT]
        nearest = min(tops, key=lambda each: abs(each.place - axes.start).sum())
        is_better = best > point.value + point.error + 2 * _FLAT
        self.better = objective(nearest.place, True) if is_better else None

    def _moved(self, point: Point, index: int, decades: int) -> Array:
        step = decades * math.log(10) * (np.arange(len(point.place)) == index)
        return self._axes.within(point.place + step)

    def _line(self, point: Point, index: int, sign: int) -> list[Point]:
        """Return the `point`, and the values as one parameter moves away from it."""
        line = [point]
        for decades in _DECADES:
            place = self._moved(point, index, sign * decades)
            if place[index] == line[-1].place[index] or not (new := self._objective(place, False)):
                break
            line.append(new._replace(result=None))
            *_, before, last = 0.0, *abs(np.diff([each.value for each in line]))
            has_settled = last < min(before / 2, _FLAT + 2 * new.error)
            if has_settled or new.value + new.error < max(p.value for p in line) - _PLAIN_LOSS:
                break
        return line

    def _lines(self, point: Point, index: int) -> tuple[list[Point], list[Point]]:
        return self._line(point, index, -1), self._line(point, index, 1)

    def _classify(self, index: int, down: list[Point], up: list[Point]) -> None:
        point, axes = down[0], self._axes
        loses_nothing = down[-1].value + down[-1].error + point.error > point.value - _AT_ZERO
        matters = up[-1].value < point.value - _PLAIN_LOSS
        self.at_zero[index] = axes.is_positive[index] and loses_nothing and matters
        # Rounding can hide a slope from the differences, but not from the values.
        is_steep = matters and len(up) == 2 and axes.is_positive[index]
        self.is_walled |= is_steep and len(down) == 1 and point.place[index] > axes.lows[index]

    def _after_a_cut(self, point: Point, index: int, others: list[int]) -> list[Point]:
        """Return the lines of some `others`, once one parameter has been cut and held there."""
        if not (cut := self._objective(self._moved(point, index, -_CUT), True)):
            return []
        held = copy.copy(self._axes)
        held.highs = np.where(np.arange(len(cut.place)) == index, cut.place, held.highs)
        ascent = Ascent(self._objective, held, cut, _AT_ZERO, np.zeros_like(self.at_zero))
        for _ in ascent.steps(_STEPS_AFTER_A_CUT):
            pass
        start = ascent.point._replace(result=None)
        return [each for other in others for line in self._lines(start, other) for each in line]
