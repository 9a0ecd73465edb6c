"""Choosing the levels, and the classes of probes, that reach a sampling error at least cost.

A design splits tr f(A) by polynomials of rising degree. The lowest has an exact trace. Each shallow
level estimates the difference of two of them, with probes of few Lanczos steps, and deep probes
estimate what the last leaves of f.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

from operator_adapters import Array

from .._core import costs
from .schemes import PartitionOffer

#: The depths on offer for shallow probes.
_SHALLOW_DEPTHS = (1, 2, 4, 8, 16, 32, 64, 128)
DEEPEST_SHALLOW = _SHALLOW_DEPTHS[-1]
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
        return (
            f"{words}, exact traces to degree {self.exact_degree}" if self.exact_degree else words
        )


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
    sampling_tolerance: float
    #: The share of the variance that a polynomial of each degree leaves.
    leftovers: Array
    #: The depth of a deep probe, and the cost of one of its steps.
    deep: int
    step_cost: float
    #: The number of deep probes already taken, and the fewest that the run may end with.
    in_hand: int
    least_deep: int

    @property
    def plain_probes(self) -> float:
        """The probes that would be needed with no variance reduction."""
        ratio = (
            self.half_width / self.sampling_tolerance if self.sampling_tolerance > 0 else math.inf
        )
        return 0.0 if math.isnan(ratio) else min(ratio, 1e30) ** 2

    def steps(self, degree: int, depths: Sequence[int], share: float = 1.0) -> float:
        """Return the steps to estimate what an exact trace of `degree` leaves.

        The shallow levels have these `depths`, and may use this `share` of the allowed variance.
        """
        orders = Design(degree, tuple(depths)).degrees
        left = (self.plain_probes / share * self.leftovers[orders]).tolist()
        levels = [more - less for more, less in pairwise([*left, 0.0])]
        efforts = [depth + costs.PROBE_STEPS for depth in (*depths, self.deep)]
        return _steps(levels, efforts, self.in_hand, self.least_deep)


def shallow_depths(deep: int) -> list[int]:
    """Return the shallow depths whose variance probes of `deep` steps can measure."""
    return [depth for depth in _SHALLOW_DEPTHS if DEPTH_RATIO * depth <= deep]


def _steps(needs: list[float], depths: list[float], in_hand: int, least_deep: int) -> float:
    """Return the steps left to take, if level l alone would need ``needs[l]`` probes.

    Each level gets probes in proportion to the root of its variance over its cost, which is the
    cheapest split (Giles, "Multilevel Monte Carlo methods", Acta Numerica 24, 2015).
    """
    efforts = [math.sqrt(need * depth) for need, depth in zip(needs, depths, strict=True)]
    best = max(efforts[-1] * sum(efforts) / depths[-1], in_hand, least_deep)

    def total(deep: int) -> float:
        spare = max(1 - needs[-1] / deep, 1e-30)
        shallow = sum(
            max(effort * sum(efforts[:-1]) / spare, LEAST_SHALLOW * depth)
            for effort, depth in zip(efforts[:-1], depths, strict=False)
        )
        return shallow + (deep - in_hand) * depths[-1]

    # Deep probes come in blocks, so rounding their number down may be cheaper than rounding it up.
    below, above = (_BLOCK * whole(best / _BLOCK) for whole in (math.floor, math.ceil))
    is_enough = below > needs[-1] and below >= max(in_hand, least_deep)
    return (
        min(total(below), total(above))
        if is_enough
        else total(above if best > in_hand else in_hand)
    )


def cheapest_levels(
    forecast: PilotForecast, prices: Iterable[tuple[int, float]], ladder: list[int]
) -> PricedDesign:
    """Return the cheapest design whose shallow depths come from `ladder`.

    `prices` yields each degree of exact trace with its cost, in rising order.
    """
    best = PricedDesign(cost=math.inf)
    for degree, price in prices:
        if degree >= len(forecast.leftovers):
            break
        useful = [depth for depth in ladder if 2 * depth > degree]
        for depths in (c for count in range(4) for c in combinations(useful, count)):
            steps = forecast.steps(degree, depths)
            if (cost := price + steps * forecast.step_cost) < best.cost:
                best = PricedDesign(Design(degree, depths), cost, steps)
        if _PRICE_GROWTH * price > best.cost:
            break
    return best
