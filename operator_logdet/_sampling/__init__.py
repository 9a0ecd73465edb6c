"""Probes in, an interval out: the probe schemes, the one loop and its stopping rule."""

from .deflation import Deflation, deepen, leading_subspace, trace_inside
from .executors import is_dask, require_executor
from .moments import Moments
from .probes import Probes
from .recipe import Recipe
from .replay import Replay
from .run import Run
from .samples import Samples
from .schemes import SIGNS, UNIFORM, new_key
from .sources import PARTITIONS
from .stopping import cancelled_mass, next_depth
from .survey import SHORT_RUN_STEPS, probes_for, remainders, short_run
from .tally import ENOUGH_FOR_SPREAD, ENOUGH_PROBES
from .traces import Traces

__all__ = [
    "ENOUGH_FOR_SPREAD",
    "ENOUGH_PROBES",
    "PARTITIONS",
    "SHORT_RUN_STEPS",
    "SIGNS",
    "UNIFORM",
    "Deflation",
    "Moments",
    "Probes",
    "Recipe",
    "Replay",
    "Run",
    "Samples",
    "Traces",
    "cancelled_mass",
    "deepen",
    "is_dask",
    "leading_subspace",
    "new_key",
    "next_depth",
    "probes_for",
    "remainders",
    "require_executor",
    "short_run",
    "trace_inside",
]
