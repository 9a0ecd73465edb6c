"""Probes in, an interval out: the probe schemes, the one loop and its stopping rule."""

from .colourings import colouring_offers
from .deflation import Deflation, deepen, leading_subspace, trace_inside
from .executors import is_dask, require_executor
from .lattices import lattice_offers
from .probes import Probes
from .run import Run
from .samples import Samples
from .schemes import UNIFORM, PartitionSource, new_key
from .stopping import cancelled_mass
from .survey import SHORT_RUN_STEPS, probes_for, remainders, short_run
from .tally import ENOUGH_PROBES
from .traces import Traces

__all__ = [
    "ENOUGH_PROBES",
    "SHORT_RUN_STEPS",
    "UNIFORM",
    "Deflation",
    "PartitionSource",
    "Probes",
    "Run",
    "Samples",
    "Traces",
    "cancelled_mass",
    "colouring_offers",
    "deepen",
    "is_dask",
    "lattice_offers",
    "leading_subspace",
    "new_key",
    "probes_for",
    "remainders",
    "require_executor",
    "short_run",
    "trace_inside",
]
