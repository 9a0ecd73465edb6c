"""The decisions of a run after its pilot: which levels, how many probes, and when to give up."""

import math

import numpy as np

from .._core import costs
from .design import LEAST_SHALLOW, PricedDesign
from .pilot import LARGE, PilotRule, power_of_two
from .statistics.moments import quantile
from .statistics.stopping import Criterion
from .statistics.tally import DEEP, ENOUGH_PROBES

#: A run that would need this many times the default budget gives up early.
_HOPELESS = 10
#: The further cycles of classes that the finding of irregular couplings may take.
_SPARE_CYCLES = 2


def _most_steps(priced: PricedDesign, is_cautious: bool) -> float:
    """Return the steps to reserve for a design with classes.

    A lattice's check may set rows apart and call for a second cycle. A run that cannot converge in
    any case `is_cautious`, and leaves room for that.
    """
    assert priced.partition is not None
    is_guess = is_cautious and not priced.partition.follows_graph
    cycle = priced.design.classes * priced.design.depths[0]
    return 1.1 * priced.steps + (_SPARE_CYCLES * cycle if is_guess else 0.0)


class Strategy(PilotRule):
    """All the decisions of one run."""

    #: The forecast that made the run give up early, if one did.
    _hopeless_steps = 0.0

    def choose(self) -> PricedDesign:
        """Return the levels to sample, and give up early if the default budget cannot suffice."""
        criterion, budget = self.tracker.hardest, self._budget
        if self.fixed.probes or criterion.is_met or not criterion.tally.resolved:
            return PricedDesign()
        missing = (ENOUGH_PROBES - criterion.counts[DEEP]) * self._samples.depth
        if self._probes.size <= LARGE and missing > self.steps_left:
            # A fit could match so few probes exactly, and leave nothing to check it with.
            return PricedDesign()
        priced, slack = self._best_design(), 1.0
        if not budget.chosen and priced.steps > _HOPELESS * self.steps_left:
            self._hopeless_steps = priced.steps
            extra = min(costs.HOPELESS_LIMIT / self._step_cost, budget.left / _HOPELESS)
            self._last_matvec = min(self._last_matvec, 2 * budget.spent + int(extra))
        # A cycle of classes is of no use unfinished, so aim for what the budget can buy.
        while priced.partition and _most_steps(priced, slack > 1) > self.steps_left:
            slack *= 1.2
            priced = self._best_design(slack)
        depths = priced.design.depths
        while not priced.partition and 2 * LEAST_SHALLOW * sum(depths) > self.steps_left:
            depths = depths[:-1]
        return priced._replace(design=priced.design._replace(depths=depths))

    def next_batch(self) -> tuple[int, int]:
        """Return the level to sample next and its number of probes; no probes to stop."""
        tracker, criterion = self.tracker, self.tracker.hardest
        level, count = self._shortage(criterion)
        if count <= 0:
            return level, 0
        if not self.fixed.probes:
            granule = min(self._widest, max(tracker.pilot.probes, criterion.counts[level] // 8))
            count += -count % power_of_two(granule)
            is_shallow = (
                not criterion.is_met
                and criterion.tally.latest_bias > criterion.aim(bias_stays=False) / 2
            )
            if (
                level == DEEP
                and self._can_deepen
                and is_shallow
                and self._deeper <= self.steps_left
            ):
                self._samples.depth = self._deeper
        return level, int(min(count, self.steps_left // self._samples.depths[level]))

    def _shortage(self, criterion: Criterion) -> tuple[int, int]:
        counts = criterion.counts
        if self.fixed.probes:
            return DEEP, self.fixed.probes - counts[DEEP]
        if not criterion.tally.resolved:
            return DEEP, 0
        if not criterion.is_met and self._can_deepen and self._is_too_shallow(criterion):
            # Later probes show more quadrature error than the pilot, so outweigh it with deeper
            # ones.
            return DEEP, counts[DEEP]
        if criterion.is_met or criterion.summary.result.error <= criterion.aim(
            bias_stays=not self._can_deepen
        ):
            return DEEP, max(map(self._least_deep, self.tracker.criteria)) - counts[DEEP]
        best = int(np.argmax(criterion.relative_levels**2 / (counts * self._samples.depths)))
        # At most double a level, since its variance is better known after each batch.
        count = math.ceil(min(self._wanted(criterion)[best] - counts[best], counts[best]))
        return DEEP if best == len(counts) - 1 else best, max(1, count)

    def _is_too_shallow(self, criterion: Criterion) -> bool:
        """Say whether the quadrature error has grown into most of the room left for sampling."""
        allowed = criterion.aim(bias_stays=False) - criterion.summary.fixed
        pilot_bias = self.checks[-1][1]
        left = allowed - criterion.summary.bias
        return left <= 0 or left < min(allowed / 4, (allowed - pilot_bias) / 2)

    @property
    def lacks_depth(self) -> bool:
        """Whether the quadrature makes more of the error than the sampling does."""
        summary = self.tracker.hardest.summary
        return bool(summary.bias > max(summary.sampling, summary.blind_spot))

    def products_needed(self) -> float | None:
        """Return about how many products the tolerance takes in all; None if rounding forbids it.

        They are infinite if only the squaring in ``A.H @ A`` does, which a factorization avoids.
        """
        criterion, operator = self.tracker.hardest, self._probes.operator
        if not criterion.is_reachable:
            is_squared = operator.gram_rows is not None and not criterion.tally.resolved
            return math.inf if is_squared else None
        steps = self._hopeless_steps or self.forecast(self.lacks_depth) / self._step_cost
        # The interval of very few probes is widened by Student's quantile, and a long run's is not.
        freedom, confidence = max(1, criterion.counts.min() - 1), criterion.request.confidence
        steps *= (quantile(confidence, 1000) / quantile(confidence, freedom)) ** 2
        return self._budget.spent + max(steps, self._samples.depth) * operator.products

    def advice(self) -> str:
        """Say why the tolerance was missed and what it would take; nothing if no warning is due."""
        criterion, fixed, depth = self.tracker.hardest, self.fixed, self._samples.depth
        unfinished = criterion.counts[DEEP] < (fixed.probes or 0) or depth < (fixed.steps or 0)
        if fixed.probes and not unfinished and criterion.request.has_default_tolerance:
            return ""  # The user has chosen the work, and has named no tolerance.
        if not criterion.is_reachable:
            return criterion.precision_advice(self._probes.operator)
        if not unfinished and (fixed.steps if self.lacks_depth else fixed.probes):
            field = "steps" if self.lacks_depth else "probes"
            return f"The method fixes too few {field}: raise `{field}`, or leave it out to adapt."
        needed = float(f"{self.products_needed():.2g}")
        count = f"{needed:,.0f}" if needed < 1e9 else f"{needed:.0e}"
        if self._hopeless_steps:
            return (
                f"The run gave up early, since the tolerance would take about {count} products. "
                "Loosen it, or set max_matvecs to spend that many all the same."
            )
        if not self.lacks_depth:
            return (
                f"The tolerance would take about {count} products. Loosen it, or raise max_matvecs."
            )
        more = ", or raise max_matvecs" if self._can_deepen else ""
        return (
            f"The quadrature has not converged in {depth:,} steps, and the tolerance would take "
            f"{count} products or more. Loosen it{more}."
        )
