"""All the choices of a finished run, so that they can be made again for another operator."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from operator_adapters import Array

from .._krylov import Tridiagonals
from .design import DEEP, Design, PricedDesign
from .probes import Draw
from .schemes import SIGNS, UNIFORM, Partition
from .statistics.polynomials import Control


class Classes(NamedTuple):
    """What the check for strong couplings was given, and what it found."""

    priced: PricedDesign
    partitions: tuple[Partition, Partition]
    key: int
    #: The rows that it set apart.
    apart: Array
    #: Whether it found irregular couplings, which the run's design then allows for.
    is_irregular: bool


class Recipe(NamedTuple):
    """The draws of a run. The first is its pilot, and polynomials rest on the first `fitted`."""

    draws: list[Draw]
    fitted: int
    design: Design
    classes: Classes | None
    #: The sampling error of the pilot alone, and that of the whole run.
    pilot_error: float
    error: float
    #: The probes that the polynomials were fitted to, and those polynomials.
    seen: Tridiagonals
    control: Control
    #: Whether the estimate leaves out the probes with uniform entries.
    skips_uniform: bool

    @property
    def counts(self) -> list[int]:
        """The probes on each level, the deep one last."""
        return [sum(d.probes for d in self.draws if d.level == n) for n in self.design.levels]

    @property
    def steps(self) -> int:
        return sum(draw.probes * draw.depth for draw in self.draws)

    def words(self) -> str:
        """Describe the probes, as an estimate's method does."""
        deepest = max(draw.depth for draw in self.draws if draw.level == DEEP)
        return self.design.words(self.counts, deepest)

    def weights(self) -> list[Array]:
        """Return the weights of each draw's probes: one over the count in their level and class."""
        counts = {draw.level: np.zeros(draw.scheme.classes) for draw in self.draws}
        classes = [(d.first + np.arange(d.probes)) % d.scheme.classes for d in self.draws]
        counted = [not (self.skips_uniform and draw.scheme is UNIFORM) for draw in self.draws]
        for draw, members, count in zip(self.draws, classes, counted, strict=True):
            np.add.at(counts[draw.level], members, count)
        each = zip(self.draws, classes, counted, strict=True)
        return [count / counts[draw.level][members] for draw, members, count in each]

    def with_counts(self, counts: Sequence[float]) -> "Recipe":
        """Return the recipe with at least `counts` probes on the levels."""
        draws = list(self.draws)
        for level, have, wanted in zip(self.design.levels, self.counts, counts, strict=True):
            last = [draw for draw in self.draws if draw.level == level][-1]
            scheme = SIGNS if level == DEEP else last.scheme
            granule = scheme.classes if scheme.classes > 1 else 16
            if more := granule * math.ceil(max(wanted - have, 0) / granule):
                draws.append(last.following(more)._replace(scheme=scheme))
        return self._replace(draws=draws)

    def deepened(self, steps: int) -> "Recipe":
        """Return the recipe with every deep probe taken to a depth of at least `steps`."""
        draws = [
            draw._replace(depth=max(steps, draw.depth)) if draw.level == DEEP else draw
            for draw in self.draws
        ]
        return self._replace(draws=draws)
