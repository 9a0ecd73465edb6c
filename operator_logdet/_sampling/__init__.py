"""Probes in, an interval out: the probe schemes, the one loop and its stopping rule."""

from .classes.sources import PARTITIONS
from .deflation import Deflation, deepen, leading_subspace, trace_inside
from .executors import is_dask, require_executor
from .probes import Probes
from .recipe import Recipe
from .replay import Replay
from .run import Run
from .samples import Samples
from .schemes import SIGNS, UNIFORM, new_key
from .statistics.moments import Moments
from .statistics.stopping import cancelled_mass, next_depth
from .statistics.tally import ENOUGH_FOR_SPREAD, ENOUGH_PROBES
from .survey import SHORT_RUN_STEPS, probes_for, remainders, short_run
from .traces import Traces
