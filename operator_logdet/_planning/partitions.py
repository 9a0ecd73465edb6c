"""The offer to find out whether a run could probe by classes."""

from collections.abc import Iterator
from functools import partial

from .._core import costs
from .._problem import Offer, Problem
from .._sampling import PARTITIONS, Run, next_depth

#: Probing is priced for a pilot at most this many times as deep as it is so far.
_PRUDENT = 10
#: Local structure is looked for only if the budget would pay for this many looks.
_LOOKS_IN_BUDGET = 10


def deepening(run: Run, rest: float) -> Offer:
    """Offer the pilot's next stage, after which `rest` steps are expected to remain."""
    pilot, step = run.tracker.pilot, run.probes.step_cost()
    stage = (next_depth(pilot.steps, 0.0) - pilot.steps) * pilot.probes
    return Offer("", stage * step, 0.0, run.deepen, rest=rest * step)


def partition_offers(problem: Problem, run: Run, has_graph: bool) -> Iterator[Offer]:
    """Offer to finish the pilot of `run`, and then to look for local structure.

    `has_graph` says that the run's operator has the graph of the problem's entries.
    """
    probing, step = run.strategy.probing, run.probes.step_cost()
    while run.is_piloting and not run.is_over:
        depth, pilot = run.strategy.expected_depth(), run.tracker.pilot
        rest = sum(probing.steps(min(depth, _PRUDENT * pilot.steps)))
        rest += (depth - pilot.steps) * pilot.probes
        yield deepening(run, rest)
    look, cycle = probing.steps(run.tracker.pilot.steps)
    if run.strategy.steps_left < _LOOKS_IN_BUDGET * look or run.is_over:
        return
    assembly = problem.assembly if has_graph else None
    if assembly and costs.PRODUCT_ENTRY * assembly.work < cycle * step:
        yield from problem.assemble()
    build = partial(
        probing.look, PARTITIONS, problem.entries if has_graph else None, run.dispatcher
    )
    yield Offer("looking for local structure", look * step, 0.0, build, rest=cycle * step)
    # Until the pilot is as deep as the classes want, the run's forecast is far too high.
    while run.wants_deeper_pilot:
        yield deepening(run, cycle)
