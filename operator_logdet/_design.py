"""The cost model: which levels reach a given sampling error soonest.

Costs are nanoseconds on a nominal machine, worked out from operation counts and never from a
clock, so that a seed fixes the result.
"""

import math
from itertools import combinations, pairwise
from typing import NamedTuple

from operator_adapters._blocks import Array

#: The depths on offer for shallow probes.
_SHALLOW_DEPTHS = (2, 4, 8, 16, 32, 64, 128)
#: The fewest probes that a shallow level starts with.
LEAST_SHALLOW = 16


class Design(NamedTuple):
    """A choice of levels (see `_polynomials`), and what is left to pay for it."""

    #: The degree of the polynomial whose trace is computed exactly.
    exact_degree: int = 0
    #: The depths of the shallow levels.
    depths: tuple[int, ...] = ()
    cost: float = 0.0
    #: Lanczos steps, summed over probes.
    steps: float = 0.0

    @property
    def is_plain(self) -> bool:
        return not (self.exact_degree or self.depths)

    @property
    def degrees(self) -> list[int]:
        return [self.exact_degree, *(2 * depth - 1 for depth in self.depths)]


def shallow_depths(deep: int) -> list[int]:
    """Return the shallow depths whose variance probes of `deep` steps can measure."""
    return [depth for depth in _SHALLOW_DEPTHS if 3 * depth <= deep]


def _steps(needs: list[float], depths: list[int], in_hand: int, least_deep: int) -> float:
    """Return the steps left to take, if level l alone would need ``needs[l]`` probes.

    Each level gets probes in proportion to the root of its variance over its cost, which is the
    cheapest split (Giles, "Multilevel Monte Carlo methods", Acta Numerica 24, 2015).
    """
    efforts = [math.sqrt(need * depth) for need, depth in zip(needs, depths, strict=True)]
    deep = max(efforts[-1] * sum(efforts) / depths[-1], in_hand, least_deep)
    spare = 1 - needs[-1] / deep
    shallow = sum(
        max(effort * sum(efforts[:-1]) / max(spare, 1e-9), LEAST_SHALLOW * depth)
        for effort, depth in zip(efforts[:-1], depths, strict=False)
    )
    return shallow + (deep - in_hand) * depths[-1]


def cheapest(
    plain_probes: float,
    leftovers: Array,
    prices: dict[int, float],
    ladder: list[int],
    deep: int,
    step_cost: float,
    in_hand: int,
    least_deep: int,
) -> Design:
    """Return the cheapest design.

    Parameters
    ----------
    plain_probes
        The probes that would be needed with no variance reduction.
    leftovers
        The share of the variance that a polynomial of each degree leaves.
    prices
        The cost of the exact traces of each degree on offer.
    ladder, deep
        The shallow depths on offer, and the depth of a deep probe.
    step_cost
        The cost of one step of one probe.
    in_hand, least_deep
        The deep probes that are paid for already, and the fewest that will do.
    """
    needs = (plain_probes * leftovers).tolist()
    designs = []
    for degree, price in prices.items():
        useful = [depth for depth in ladder if 2 * depth - 1 > degree]
        for depths in (c for count in range(4) for c in combinations(useful, count)):
            left = [needs[order] for order in Design(degree, depths).degrees]
            levels = [more - less for more, less in pairwise([*left, 0.0])]
            steps = _steps(levels, [*depths, deep], in_hand, least_deep)
            designs.append(Design(degree, depths, price + steps * step_cost, steps))
    return min(designs, key=lambda design: design.cost)
