"""Choosing a partition to probe by, from predictions that the run then puts to the test.

A partition splits the unknowns into classes, and a *cycle* takes one Rademacher probe supported on
each class. Its variance is small if f(A) couples the members of a class only weakly. The classes
take the place of the first shallow level (see `polynomials`), so a few deep random probes correct
the quadrature of them all.
"""

import math
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np

from operator_adapters import Array, split_columns, spread_indices

from ..design import DEEPEST_SHALLOW, DEPTH_RATIO, Design, PilotForecast, PricedDesign
from ..dispatch.executors import Dispatcher
from ..probes import Probes
from ..samples import Tracker
from ..schemes import Locality, PartitionOffer
from ..statistics.stopping import Criterion
from .couplings import RESIDUAL_PROBES, check_degree

#: The number of classes that are probed twice to measure the variance.
REPEATED_CLASSES = 32
#: The number of columns of f(A) that are computed to predict each partition's variance.
_COLUMNS = 4
#: The half-width of an interval in standard deviations, with the margin for stopping.
_QUANTILE = 2.4
#: The shares of the allowed variance that are tried for the classes. The other levels get the rest.
_SHARES = 0.3, 0.6, 0.85
#: A partition is kept if it needs at most this many times the cycles that were planned.
_TOLERATED = 2.0
#: The same limit once a partition has been checked for strong couplings. It is looser, because a
#: finer partition would need a check of its own.
_TOLERATED_AFTER_CHECK = 4.0
#: After this many partitions have failed, the operator is taken to have no local structure.
_MOST_FAILURES = 5
#: A predicted variance that is too low by more than this factor is not repaired by rescaling the
#: predictions, because their decay with the number of classes must be wrong too.
_MOST_MISJUDGED = 1e3
#: The fewest unknowns in a class. Beyond that, probing would amount to densifying.
_SMALLEST_CLASS = 8
#: The median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455

PartitionSource: TypeAlias = Callable[[Locality], Iterable[PartitionOffer]]


def typical_variance(deviations: Array, classes: int) -> float:
    """Return the variance of a cycle without outlying classes, given each one's deviation."""
    return float(classes * min(np.mean(deviations**2), np.median(deviations) ** 2 / _MEDIAN_SQUARE))


def _depths(pilot_steps: int) -> list[int]:
    deepest = min(pilot_steps // DEPTH_RATIO, DEEPEST_SHALLOW)
    return sorted({round(deepest / 1.12**k) for k in range(24)} - {0, 1})


class Probing:
    """The partitions on offer to one run, and what trying them has shown."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self.offers: list[PartitionOffer] = []
        self._failures = 0

    def steps(self, pilot_steps: int) -> tuple[float, float]:
        """Return the steps that `look` takes after a pilot this deep, and a guess at a cycle's."""
        depth = max(_depths(pilot_steps), default=math.inf)
        # The farther f(A) reaches, the deeper the probes, and the more classes it takes too.
        return _COLUMNS * pilot_steps, max(4 * REPEATED_CLASSES * depth, pilot_steps**2)

    def look(
        self, sources: Iterable[PartitionSource], entries: Any, dispatcher: Dispatcher
    ) -> None:
        """Work out a few columns of f(A), and collect the offers that `sources` make from them."""
        tracker, operator = self._tracker, self._tracker.probes.operator
        criterion, size, request = tracker.hardest, tracker.probes.size, tracker.request
        if len(tracker.leftovers(criterion)) == 1 or size < _SMALLEST_CLASS * REPEATED_CLASSES:
            return
        polynomial = tracker.fit(criterion, min(tracker.pilot.steps - 1, 4 * DEEPEST_SHALLOW))
        count = min(_COLUMNS, tracker.probes.widest())
        request.budget.spend(count * polynomial.degree * operator.products)
        indices = spread_indices(size, count, request.rng)
        spans = split_columns(count, dispatcher.width(count))
        tasks = [(indices[span], polynomial) for span in spans]
        squares = np.hstack(list(dispatcher.results(Probes.column_squares, tasks)))
        squares[indices, np.arange(count)] = 0.0
        most = min(size // _SMALLEST_CLASS, request.budget.left // (2 * operator.products))
        if np.isfinite(squares.sum()):
            locality = Locality(indices, squares, entries, most)
            self.offers = [offer for source in sources for offer in source(locality)]

    def cheapest(self, criterion: Criterion, forecast: PilotForecast) -> PricedDesign:
        """Return the cheapest design whose first level is probed by classes."""
        tracker, offers = self._tracker, self.offers
        depths = _depths(tracker.pilot.steps)
        forecast = forecast._replace(leftovers=tracker.leftovers(criterion, depths[-1]))
        classes, variances, building = np.array([(o.classes, o.variance, o.cost) for o in offers]).T
        needed = check_degree(forecast, tracker.probes.size)
        plain_variance = (forecast.half_width / _QUANTILE) ** 2
        candidates = []
        for depth in depths:
            # The residual of the polynomial fit is not local, so classes only divide its variance
            # by their number.
            spread = forecast.leftovers[2 * depth] * plain_variance / classes
            check = min(needed, depth)
            deeper = [(steps,) for steps in tracker.ladder if 2 * steps >= 3 * depth]
            for share in _SHARES:
                allowed = share * (forecast.tolerance / _QUANTILE) ** 2
                cycles = np.maximum(1.0, (variances + spread) / max(allowed, 1e-250))
                steps = classes * (cycles * depth + 2 * check)
                steps += (REPEATED_CLASSES + 2 * RESIDUAL_PROBES) * depth
                # More classes do at least as well as more cycles, and usually far better.
                best = int((steps * np.sqrt(cycles) * forecast.step_cost + building).argmin())
                rest, more = min(
                    (forecast.steps(2 * depth, more, 1 - share), more) for more in [(), *deeper]
                )
                total, offer = steps[best] + rest, offers[best]
                design = Design(0, (depth, *more), offer.classes)
                cost = total * forecast.step_cost + offer.cost
                candidates.append(
                    PricedDesign(design, cost, total, offer, allowed * cycles[best], check)
                )
        priced = min(candidates, key=attrgetter("cost"))
        return priced._replace(cost=priced.cost * (1 + self._failures / 2))  # it may fail again

    def wants_deeper_pilot(self, priced: PricedDesign) -> bool:
        """Say whether the depth of the classes was held back by that of the pilot."""
        deepest = _depths(self._tracker.pilot.steps)[-1]
        return priced.partition is not None and priced.design.depths[0] == deepest < DEEPEST_SHALLOW

    def accepts(self, priced: PricedDesign, variance: float, is_typical: bool) -> bool:
        """Say whether the measured `variance` will do. If not, revise the offers of its kind.

        `is_typical` says that the variance reflects the classes in general, and not a few strong
        couplings. Only then does it say anything about other partitions.
        """
        failed = priced.partition
        assert failed is not None
        if variance <= (_TOLERATED if is_typical else _TOLERATED_AFTER_CHECK) * priced.variance:
            return True
        self._failures += 1

        def revised(offer: PartitionOffer) -> PartitionOffer:
            # After the first failure, rescale the predictions to match the measurement. After more,
            # assume that the couplings decay slowly, and so put a floor under them.
            if self._failures == 1 and failed.variance > variance / _MOST_MISJUDGED:
                return offer._replace(variance=offer.variance * variance / failed.variance)
            floor = variance * (failed.classes / offer.classes) ** (2 if self._failures < 3 else 1)
            return offer._replace(variance=max(offer.variance, floor))

        others = [offer for offer in self.offers if offer.name != failed.name]
        fewest = 0 if is_typical else 2 * failed.classes
        same_kind = [o for o in self.offers if o.name == failed.name and o.classes >= fewest]
        is_hopeless = self._failures == _MOST_FAILURES or not math.isfinite(variance)
        self.offers = (
            [] if is_hopeless else others + [revised(o) if is_typical else o for o in same_kind]
        )
        return False
