"""What an answer by way of recovered entries would cost, beside the run that it has to beat."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from operator_adapters import Array

from .._core import costs
from .._factors import typical_ladder_cost
from .._problem import RECOVERY_COPIES, FirstLook, Problem, Recovery, thin_mesh_cost, unlifted
from .._sampling import Probes, probes_for
from .substitution import is_close

#: The products that measure the difference between the operator and what was recovered.
CHECKING_PRODUCTS = 4
#: Until it has been looked at, an operator is taken for a stencil of so many entries and products.
_TYPICAL_LENGTH, TYPICAL_PRODUCTS = 7, 20
#: An operator is not sparse if the greatest entries of a column leave out this share of its norm.
DENSE = 0.1
#: A recovery that gives only a preconditioner may lead nowhere. With the products that try that
#: preconditioner, it may take the first share of the run's, and the second of the budget.
_TRIAL_PRODUCTS, _GAMBLE, _GAMBLE_OF_BUDGET = 100, 0.04, 0.25
#: The steps that a probe takes after such a preconditioner, most of them on shallow levels.
_PRECONDITIONED_DEPTH = 4
#: A long tail is cut off only if that saves this factor.
_WORTH_CUTTING = 2.0
#: It is cut to no fewer entries than this.
_SHORTEST_CUT = 8


class Prospect(NamedTuple):
    """Keeping the `length` greatest entries of each column, and the cost of the answer if so."""

    length: int
    matvecs: int
    bytes: float
    cost: float


@dataclass(frozen=True)
class Rival:
    """A run on `problem` that still needs so many `products`, to reach its `tolerance`."""

    problem: Problem
    products: float
    tolerance: float
    #: Whether a factorization could take the place of the run, once there are entries.
    may_factorize: bool = True
    #: Its Ritz values and their counts, if a preconditioner may be built from inexact entries.
    spectrum: tuple[Array, Array] | None = None

    @property
    def step(self) -> float:
        """The cost of one product."""
        return Probes(unlifted(self.problem.operator)).step_cost()

    @property
    def typical_cost(self) -> float:
        """The cost by way of the entries, if the operator should prove to be a plain stencil."""
        return self._cost(TYPICAL_PRODUCTS, _TYPICAL_LENGTH * self.problem.size)

    def _cost(self, products: int, entries: float, is_near: bool = True) -> float:
        """Return the cost of a recovery and of what follows: a factorization, or the same run."""
        size, lanes = self.problem.size, 4 if self.problem.operator.dtype.kind == "c" else 1
        own = costs.RECOVERY_CALL + costs.RECOVERED_ENTRY * entries
        own += (products + CHECKING_PRODUCTS) * self.step
        factor = min(thin_mesh_cost(size, entries), lanes * typical_ladder_cost(size, entries))
        factorized = own + factor if self.may_factorize else math.inf
        step = lanes * costs.SPARSE_ENTRY * entries + 2 * costs.BLOCK_ENTRY * size
        share = (step + costs.STEP_OVERHEAD / 32) / self.step
        # The same run on the entries costs this share of a forecast that will still change. The
        # planner asks for a total below half of that forecast, and so for this price to be.
        sampled = own / (1 - 2 * share) if is_near and share < 0.5 else math.inf
        return min(factorized, sampled)

    def price(self, cost: float) -> float:
        """Return what to tell the planner of a `cost`.

        The planner takes the user's budget as a limit on time too. But the user has limited their
        products, and if the run cannot do with those, our own work should not stand in the way.
        """
        budget = self.problem.request.budget
        left = budget.left / self.problem.operator.products
        if not budget.chosen or self.products <= left or cost == math.inf:
            return cost
        return min(cost, costs.SEARCH_SHARE * costs.BUDGET_MULTIPLE * left * self.step / 2)

    def may_gamble(self, products: float) -> bool:
        """Say whether so many `products` may go on what is at best a preconditioner."""
        left = self.problem.request.budget.left / self.problem.operator.products
        is_few = products + _TRIAL_PRODUCTS <= _GAMBLE * self.products
        return self.spectrum is not None and is_few and products <= _GAMBLE_OF_BUDGET * left

    def _remainder(self, tail: float) -> float:
        """Return the products that sample what a preconditioner without this `tail` would miss."""
        assert self.spectrum is not None
        nodes, counts = self.spectrum
        sizes = abs(nodes) if self.problem.definite else np.sqrt(abs(nodes))
        with np.errstate(all="ignore"):
            sizes /= sizes.max()
            # The inverse magnifies an error in the entries by about a row's norm times its mean.
            norm = np.average(sizes**2, weights=counts) ** 0.5
            gain = norm * np.average(1 / sizes, weights=counts)
            variance = 2 * self.problem.size * (gain * tail) ** 2
            return float(_PRECONDITIONED_DEPTH * probes_for(variance, self.tolerance / 2))

    def prospect(self, recovery: Recovery, look: FirstLook, length: int) -> Prospect:
        operator, (products, entries) = self.problem.operator, recovery.price(look, length)
        tail = float(look.tails[length])
        is_near = is_close(tail, self.problem, self.tolerance)
        cost = self._cost(products, entries, is_near)
        if not is_near:
            is_hopeful = tail < DENSE and self.may_gamble(products)
            cost = cost + self._remainder(tail) * self.step if is_hopeful else math.inf
        matvecs = (products + CHECKING_PRODUCTS) * operator.products
        return Prospect(length, matvecs, RECOVERY_COPIES * entries * operator.dtype.itemsize, cost)

    def best_prospect(self, recovery: Recovery, look: FirstLook) -> Prospect:
        """Keep all the entries that stand out, unless it is much cheaper to cut off their tail."""
        whole = best = self.prospect(recovery, look, length := look.length)
        while (length := 3 * length // 4) >= _SHORTEST_CUT and look.tails[length] < DENSE:
            best = min(best, self.prospect(recovery, look, length), key=lambda each: each.cost)
        return best if _WORTH_CUTTING * best.cost < whole.cost else whole
