"""Putting a partition to the test within a run, and then probing all its classes."""

import math
from collections.abc import Generator
from typing import TYPE_CHECKING

import numpy as np

from operator_adapters import Array

from ..design import LEAST_SHALLOW, Design, PricedDesign
from ..recipe import Classes
from ..schemes import Partition, new_key
from .couplings import CouplingCheck
from .probing import REPEATED_CLASSES, typical_variance

if TYPE_CHECKING:
    from ..run import Run


def probe_by_classes(run: "Run", priced: PricedDesign) -> Generator[bool, None, bool]:
    """Try the partition of `priced`, and probe all its classes if it proves good enough."""
    assert priced.partition is not None
    tracker, probing, criterion = run.tracker, run.strategy.probing, run.tracker.hardest
    index, run.pending = tracker.criteria.index(criterion), priced
    key = new_key(run.request.rng)
    couplings = CouplingCheck(tracker, criterion, priced, key, run.dispatcher)
    partition = priced.partition.build(0)

    deviations = yield from _repeat_classes(run, priced.design, partition, index)
    if not probing.accepts(priced, typical_variance(deviations, partition.classes), True):
        return False
    partitions = partition, priced.partition.build(1)
    apart, unseen, is_irregular = yield from couplings.mend(*partitions)
    mended = partition.setting_apart(apart)
    run.classes = Classes(priced, partitions, key, apart, is_irregular)
    design = priced.design._replace(classes=mended.classes, unseen=unseen)
    if mended is partition:
        tracker.adopt(design)
    else:
        deviations = yield from _repeat_classes(run, design, mended, index)
    variance = mended.classes * np.mean(deviations**2) + couplings.variance(unseen)
    # If the check found irregular couplings, weaker ones that it cannot detect may gather in a few
    # classes too. A sample of the classes could miss those, so every class is probed twice.
    cycles = 2 if is_irregular and not priced.partition.follows_graph else 1
    rest = cycles * mended.classes - run.drawn[0]
    needed = rest * design.depths[0] + LEAST_SHALLOW * sum(design.depths[1:])
    if not probing.accepts(
        priced, variance if needed <= run.strategy.steps_left else math.inf, False
    ):
        return False
    yield from run.sample(0, rest)
    return not tracker.is_refuted


def _repeat_classes(
    run: "Run", design: Design, partition: Partition, index: int
) -> Generator[bool, None, Array]:
    """Probe the first few classes twice, and return their deviations for criterion `index`."""
    count, run.scheme = min(REPEATED_CLASSES, partition.classes), partition
    if 2 * count * design.depths[0] > run.strategy.steps_left:
        return np.full(1, np.inf)
    run.tracker.refit()
    run.tracker.adopt(design._replace(classes=partition.classes))
    for _ in range(2):
        run.keys[0], run.drawn[0] = new_key(run.request.rng), 0
        yield from run.sample(0, count)
        if run.tracker.is_refuted:
            return np.full(1, np.inf)
    moments = run.tracker.criteria[index].tally.classes
    assert moments is not None
    return moments.deviations()
