"""Choosing the levels, and the classes of probes, that reach a sampling error at least cost.

A design splits tr f(A) by polynomials of rising degree. The lowest has an exact trace. Each shallow
level estimates the difference of two of them, with probes of few Lanczos steps, and deep probes
estimate what the last leaves of f.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, combinations, pairwise
from typing import NamedTuple

from operator_adapters import Array

from .._core import costs
from .schemes import PartitionOffer

#: The most levels in a design, and the index of the deep one, which follows the shallow ones.
MOST_LEVELS, DEEP = 4, -1
#: The depths on offer for shallow probes.
SHALLOW_DEPTHS = (1, 2, 4, 8, 16, 32, 64, 128)
DEEPEST_SHALLOW = SHALLOW_DEPTHS[-1]
#: The fewest probes that a shallow level starts with.
LEAST_SHALLOW = 16
#: The pilot must be this many times as deep as a shallow level to measure the variance that the
#: level leaves.
DEPTH_RATIO = 3
#: The fewest deep probes that are added at once.
_BLOCK = 4
#: Raising the degree of the exact trace by two multiplies its cost by at least about this.
_PRICE_GROWTH = 3


class Design(NamedTuple):
    """A choice of levels (see `polynomials`)."""

    #: The degree of the polynomial whose trace is computed exactly.
    exact_degree: int = 0
    #: The depths of the shallow levels.
    depths: tuple[int, ...] = ()
    #: The number of classes that the first shallow level is probed by; 1 for plain Rademacher
    #: probes.
    classes: int = 1
    #: The error that rare strong couplings within a class may add, as a multiple of the range of f.
    unseen: float = 0.0

    @property
    def is_plain(self) -> bool:
        return not (self.exact_degree or self.depths)

    @property
    def levels(self) -> list[int]:
        return [*range(len(self.depths)), DEEP]

    @property
    def degrees(self) -> list[int]:
        return [self.exact_degree, *(2 * depth for depth in self.depths)]

    def words(self, counts: Sequence[int], deep: int, partition: str = "") -> str:
        """Describe a run with `counts` probes on its levels, the last of `deep` steps each."""
        levels = [
            f"{count} probe{'' if count == 1 else 's'} x {steps} step{'' if steps == 1 else 's'}"
            for count, steps in zip(counts[::-1], [deep, *self.depths[::-1]], strict=False)
        ]
        words = "SLQ, " + " + ".join(levels)
        if self.classes > 1 and len(counts) > 1:
            words += f" in {self.classes} classes" + (f" of {partition}" if partition else "")
        if self.exact_degree:
            words += f", exact traces to degree {self.exact_degree}"
        return words


class PricedDesign(NamedTuple):
    """A design, with the cost of the work that it still needs."""

    design: Design = Design()
    cost: float = 0.0
    #: Lanczos steps, summed over probes.
    steps: float = 0.0
    #: The partition that the design probes by, and the variance that it allows for one probe of
    #: every class.
    partition: PartitionOffer | None = None
    variance: float = 0.0
    #: The degree of the polynomial that checks the partition for strong couplings within a class.
    check_degree: int = 0


class PilotForecast(NamedTuple):
    """What the pilot has shown of the work ahead."""

    #: The half-width of the interval from one plain probe, and the half-width to aim for.
    half_width: float
    tolerance: float
    #: The share of the variance that a polynomial of each degree leaves.
    leftovers: Array
    #: The depth of a deep probe, and the cost of one of its steps.
    deep: int
    step_cost: float
    #: The number of deep probes already taken, and the fewest that the run may end with.
    in_hand: int
    least_deep: int

    def steps(self, degree: int, depths: Sequence[int], share: float = 1.0) -> float:
        """Return the steps still needed to estimate what an exact trace of `degree` leaves.

        The shallow levels have these `depths`, and may use this `share` of the allowed variance.
        Each level gets probes in proportion to the root of its variance over its cost, which is the
        cheapest split (Giles, "Multilevel Monte Carlo methods", Acta Numerica 24, 2015).
        """
        ratio = self.half_width / self.tolerance if self.tolerance > 0 else math.inf
        plain_probes = 0.0 if math.isnan(ratio) else min(ratio, 1e30) ** 2
        left = plain_probes / share * self.leftovers[Design(degree, tuple(depths)).degrees]
        # These are the probes that each level would need if the others had no variance.
        needs = [more - less for more, less in pairwise([*left.tolist(), 0.0])]
        prices = [depth + costs.PROBE_STEPS for depth in (*depths, self.deep)]
        efforts = [math.sqrt(need * price) for need, price in zip(needs, prices, strict=True)]

        def total(deep: int) -> float:
            spare = max(1 - needs[DEEP] / deep, 1e-30)
            shallow = sum(
                max(effort * sum(efforts[:DEEP]) / spare, LEAST_SHALLOW * price)
                for effort, price in zip(efforts[:DEEP], prices, strict=False)
            )
            return shallow + (deep - self.in_hand) * prices[DEEP]

        fewest = max(self.in_hand, self.least_deep)
        best = max(efforts[DEEP] * sum(efforts) / prices[DEEP], fewest)
        # Deep probes come in blocks, so rounding their number down may be cheaper than up.
        below, above = (_BLOCK * whole(best / _BLOCK) for whole in (math.floor, math.ceil))
        if below > needs[DEEP] and below >= fewest:
            return min(total(below), total(above))
        return total(above if best > self.in_hand else self.in_hand)

    def cheapest(self, prices: Iterable[tuple[int, float]], ladder: list[int]) -> PricedDesign:
        """Return the cheapest design whose shallow depths come from `ladder`.

        `prices` yields each degree of exact trace with its cost, in rising order.
        """
        best = PricedDesign(cost=math.inf)
        for degree, price in chain([(0, 0.0)], prices):
            if degree >= len(self.leftovers):
                break
            useful = [depth for depth in ladder if 2 * depth > degree]
            for depths in (c for count in range(MOST_LEVELS) for c in combinations(useful, count)):
                steps = self.steps(degree, depths)
                if (cost := price + steps * self.step_cost) < best.cost:
                    best = PricedDesign(Design(degree, depths), cost, steps)
            if _PRICE_GROWTH * price > best.cost:
                break
        return best
