"""The course of a fit: on cheap likelihoods where there are any, and then on the true one."""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from operator_adapters import Array

from .._fitting import Ascent, End, Factorized, Objective, Point, Scan, VecchiaLikelihood
from .kept_matrix import KeptMatrix
from .model import OUTSIDE, Model

#: The neighbours of each of Vecchia's likelihoods. The first crosses the long way from a poor
#: start, and the second has its own neighbours, which are chosen by far better length scales.
_NEIGHBOURS = 7, 31
#: Points in space whose noise is below this share of their variance have no fast product. If they
#: are so many, a third likelihood with these neighbours spares true steps at a tenth of their cost.
_NO_NOISE, _MANY_POINTS, _MOST_NEIGHBOURS = 1e-5, 30_000, 95
#: With fewer unknowns than the first figure, the true likelihood is as cheap as Vecchia's. Up to
#: the second it is cheap enough for an accurate value, a thorough scan and very small steps.
_LEAST_SIZE, SMALL = 1000, 5000
#: A climb ends once a step promises less than this: if steps are cheap, and if they are not.
_ENOUGH, _ENOUGH_IF_COSTLY = 0.01, 0.2
#: On a large problem's finer cheap likelihoods, a step that promises less than this is the last.
#: The next likelihood tries it.
_UNTRIED = 2.0
#: If the true likelihood fails at a cheap one's optimum, these shares of the way back are tried.
_RETREATS = 0.0, 0.1, 0.3

_TRUE = "the true likelihood"


def is_sound(point: Point) -> bool:
    """Say whether a likelihood and its derivatives are all finite, and so are their errors."""
    return all(np.isfinite(each).all() for each in point[:-1])


class Climb:
    """Takes a fit from its `start`. It holds the latest `point`, and that one's `stage`."""

    point: Point
    #: Why the climb on the true likelihood has ended, if it has.
    end: End | None = None

    def __init__(self, model: Model, start: Array, most_steps: int) -> None:
        self._model, self._start, self._place, self._most_steps = model, start, start, most_steps
        self._is_small = len(model.data.columns) <= SMALL
        self._kept: KeptMatrix | None = None
        self.stage, self.steps, self.evaluations = "", 0, 0
        self.at_zero = np.zeros(len(start), bool)
        #: Whether sampling has left some evaluation without a bound on its error.
        self.fell_short = False

    def __iter__(self) -> Iterator[Point]:
        """Yield the point after each step."""
        for count in *_NEIGHBOURS, _MOST_NEIGHBOURS:
            if (objective := self._by_vecchia(count)) and (point := objective(self._place, True)):
                is_hurried = self.stage and not self._is_small
                self.stage = f"Vecchia's likelihood with {count} neighbours"
                enough = _UNTRIED if is_hurried else _ENOUGH
                ascent = yield from self._ascend(objective, point, enough, may_scan=True)
                if is_hurried and ascent.end is End.TOP:
                    self._place = ascent.next_place()
        may_scan = self._is_small or not self.stage
        if is_sound(point := self.true_point()):
            is_cheap = self._is_small or isinstance(point.result.kept.route, Factorized)
            enough = _ENOUGH if is_cheap else _ENOUGH_IF_COSTLY
            objective = self._tolerant(self._truly)
            self.end = (yield from self._ascend(objective, point, enough, may_scan)).end

    def _ascend(
        self, objective: Objective, point: Point, enough: float, may_scan: bool
    ) -> Generator[Point, None, Ascent]:
        """Climb, and go on from any better point that a scan then finds."""
        axes = self._model.axes
        while True:
            ascent = Ascent(objective, axes, point, enough, self.at_zero & (not may_scan))
            yield from map(self._reached, ascent.steps(self._most_steps - self.steps))
            if not may_scan or ascent.end is End.OUT_OF_STEPS:
                return ascent
            self.at_zero = (scan := Scan(objective, axes, ascent.point, self._is_small)).at_zero
            if scan.better is None:
                ascent.end = End.BLOCKED if scan.is_walled else ascent.end
                return ascent
            if self.steps == self._most_steps:
                ascent.end = End.OUT_OF_STEPS
                return ascent
            yield self._reached(point := scan.better)

    def _reached(self, point: Point) -> Point:
        self.point, self._place, self.steps = point, point.place, self.steps + 1
        return point

    def _tolerant(self, evaluate: Callable[[Array, bool], Point]) -> Objective:
        """Return the objective that gives None where the model fails, or an error is unbounded."""

        def objective(place: Array, is_whole: bool) -> Point | None:
            with suppress(*OUTSIDE):
                if is_sound(point := evaluate(place, is_whole)):
                    return point
                if point.result and not isinstance(point.result.kept.route, Factorized):
                    self.fell_short = True
            return None

        return objective

    def _by_vecchia(self, count: int) -> Objective | None:
        model = self._model
        if model.nullspace is not None or len(model.data.columns) < _LEAST_SIZE:
            return None
        # A stored matrix takes longer to form than its factor saves.
        tree = (covariance := model.covariance(self._place)).tree
        if tree.stored() is not None or (near := tree.neighbourhoods()) is None:
            return None
        if count == _MOST_NEIGHBOURS:
            least = _NO_NOISE * np.asarray(tree.diagonal())
            is_noisy = near.noise is None or (near.noise > least).all()
            if is_noisy or not near.coarse_to_fine or tree.shape[0] < _MANY_POINTS:
                return None
        if not VecchiaLikelihood.applies(tree, covariance.derivatives(), count):
            return None
        return self._tolerant(partial(model.by_vecchia, VecchiaLikelihood(tree, model.data, count)))

    def _truly(self, place: Array, is_whole: bool) -> Point:
        self.evaluations += 1
        # A scan's far points would leave a route that suits no step.
        point = self._model.truly(self._kept, place, is_whole)
        self._kept = point.result.kept if is_whole else self._kept
        return point

    def true_point(self) -> Point:
        """Return the true likelihood where the fit stands. Any fault at the start is raised."""
        if self.stage != _TRUE:
            shares = _RETREATS if self.stage else ()
            places = (self._place + share * (self._start - self._place) for share in shares)
            points = (self._tolerant(self._truly)(place, True) for place in places)
            self.point = next(filter(None, points), None) or self._truly(self._start, True)
            self.stage = _TRUE
        return self.point
