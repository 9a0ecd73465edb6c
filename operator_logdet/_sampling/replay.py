"""A run that repeats the choices of another, so that its value is smooth in the operator."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from .._core import costs
from .._krylov import Tridiagonals
from .classes.couplings import CouplingCheck, Mended
from .design import DEEP, Design, PricedDesign
from .probes import Draw, joined
from .recipe import Recipe
from .run import Run
from .schemes import SIGNS, Partition

#: A replay goes on if its pilot predicts an error of at most this multiple of the tolerance.
_HOPEFUL = 1.2
#: A long replay is given up if its pilot's error has fallen by this factor since the recipe was
#: made, because a new run would be far cheaper.
_WASTEFUL = 2.5
#: Old polynomials are kept if they leave at most this many times the error of new ones, or at most
#: this share of the tolerance.
_STALE, _HARMLESS = 1.05, 0.3
#: A level's half-width is about this multiple of its Frobenius norm over ``sqrt(probes)``.
_BOUND_TO_ERROR = 3.3


class Replay(Run):
    """Draws the probes of `recipe`. The other arguments are those of `Run`.

    Nothing is taken on trust: the range of the spectrum, the fits and the classes are checked as
    in any run. If it `may_give_up`, it ends as soon as the pilot shows that the recipe is unfit.
    """

    def __init__(self, *arguments: Any, recipe: Recipe, may_give_up: bool, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._recipe, self._may_give_up = recipe, may_give_up
        #: Whether every draw was made and counted.
        self.is_complete = False

    def _work(self) -> Generator[bool, None, None]:
        recipe, tracker = self._recipe, self.tracker
        self.request.budget.allow(2 * recipe.steps * self.probes.operator.products)
        yield from self._repeat_pilot(recipe.draws[0])
        if self._may_give_up and self._is_unfit():
            return
        recipe = recipe.deepened(self.samples.depth)
        for draw in recipe.draws[1 : recipe.fitted]:
            if self._can_pay([draw]):
                yield from self._draw(draw)
        tracker.refit()
        if self._old_polynomials_serve():
            tracker.refit(recipe.seen)
        design = recipe.design
        draws = joined(recipe.draws[recipe.fitted :])  # so that an executor can spread them
        self.pending = PricedDesign()
        is_affordable = self._can_pay(draws)
        if is_affordable and (classes := recipe.classes):
            check = CouplingCheck(
                tracker, tracker.criteria[0], classes.priced, classes.key, self.dispatcher
            )
            if is_affordable := self._can_pay(draws, check.steps(*classes.partitions)):
                before = Mended(classes.apart, design.unseen)
                apart, unseen, is_irregular = yield from check.mend(*classes.partitions, before)
                if self._may_give_up and is_irregular and not classes.is_irregular:
                    self.pending = None
                    return  # a new run would probe every class twice, or choose others
                mended = classes.partitions[0].setting_apart(apart)
                design = design._replace(classes=mended.classes, unseen=unseen)
                self._classes = classes._replace(apart=apart)
                self._scheme = mended
                draws = [_over(mended, draw) for draw in draws]
                is_affordable = self._can_pay(draws)
        if not is_affordable:
            # The levels are of no use unfinished, so take the deep probes that the budget allows.
            deep = recipe.draws[recipe.fitted - 1]
            count = self.strategy.steps_left // deep.depth
            self._scheme = SIGNS
            design = Design()
            draws = [deep.following(count)._replace(scheme=SIGNS)] if count else []
        if not design.is_plain:
            tracker.adopt(design)
        for draw in draws:
            # If the fit is refuted, the deep probes still give an estimate.
            if draw.level == DEEP or not tracker.is_refuted:
                yield from self._draw(draw)
        self.pending, self.is_complete = None, not tracker.is_refuted
        yield True

    def recipe_for_update(self) -> Recipe:
        # The first run's recipe stays, so that small changes cannot add up unnoticed.
        classes = self._classes or self._recipe.classes
        return self._recipe._replace(seen=self.samples.seen, classes=classes)

    def _predicted_error(self, seen: Tridiagonals) -> float:
        """Predict the sampling error from this pilot, under the polynomials fitted to `seen`."""
        recipe, integrand, design = self._recipe, self.tracker.integrands[0], self._recipe.design
        powers = np.zeros(design.exact_degree + 1)  # The exact traces add no variance.
        trial = replace(self.samples, design=design, frozen=seen, powers=powers)
        degree = design.degrees[-1]
        if degree and not trial.fitter(degree).domain.holds(trial.pilot, degree):
            return math.inf
        norms = trial.criterion(integrand, self.request).tally.norms
        if norms is None:
            return math.inf
        errors = np.divide(norms, np.sqrt(np.multiply(recipe.counts, trial.pilot.probes)))
        # The error of classes hardly depends on their polynomial, and is far below this bound.
        return _BOUND_TO_ERROR * math.hypot(*(errors[1:] if recipe.classes else errors))

    def _old_polynomials_serve(self) -> bool:
        """Say whether the recipe's own polynomials do about as well as new ones would.

        A new fit moves the value by a part of its sampling error, in a way that the gradient does
        not follow. So the old one is kept for as long as that costs next to no accuracy.
        """
        if not self.tracker.criteria[0].tally.resolved:
            return False
        old, new = map(self._predicted_error, (self._recipe.seen, self.samples.seen))
        return old <= max(_STALE * new, _HARMLESS * self.tracker.criteria[0].target) < math.inf

    def _can_pay(self, draws: list[Draw], more_steps: int = 0) -> bool:
        steps = sum(draw.probes * draw.depth for draw in draws)
        return steps + more_steps <= self.strategy.steps_left

    def _repeat_pilot(self, pilot: Draw) -> Iterator[bool]:
        lanczos = self._start_pilot(pilot)
        depth = min(pilot.depth, max(1, self.strategy.steps_left // pilot.probes))
        while depth:
            self._advance_pilot(lanczos, pilot._replace(depth=depth))
            yield True
            depth = self.strategy.depth_for_safety()
        self.is_piloting = False

    def _has_traces(self, degree: int) -> bool:
        """Say whether this operator offers exact traces up to `degree` at an acceptable cost."""
        cost = self._recipe.steps * self.probes.step_cost()
        most = costs.BUDGET_MULTIPLE * cost + costs.LONG_WAIT
        prices = self.tracker.traces.prices() if self.tracker.traces else ()
        return any(each >= degree for each, _ in takewhile(lambda pair: pair[1] <= most, prices))

    def _is_unfit(self) -> bool:
        """Say whether the recipe would miss the tolerance, or cost far more than a new run."""
        criterion, recipe = self.tracker.criteria[0], self._recipe
        if (degree := recipe.design.exact_degree) and not self._has_traces(degree):
            return True
        error, pilot = self._pilot_error(recipe.design), recipe.draws[0]
        growth = error / recipe.pilot_error if recipe.pilot_error else 1.0
        is_long = recipe.steps > _WASTEFUL * pilot.probes * pilot.depth
        expected = growth * recipe.error + criterion.summary.bias
        return expected > _HOPEFUL * criterion.target or (is_long and _WASTEFUL * growth < 1)


def _over(partition: Partition, draw: Draw) -> Draw:
    """Adapt a draw of level 0 to `partition`, which may have a different number of classes."""
    if draw.level:
        return draw

    def scaled(number: int) -> int:
        cycles, rest = divmod(number, draw.scheme.classes)
        return cycles * partition.classes + min(rest, partition.classes)

    first, stop = scaled(draw.first), scaled(draw.first + draw.probes)
    return draw._replace(first=first, probes=stop - first, scheme=partition)
