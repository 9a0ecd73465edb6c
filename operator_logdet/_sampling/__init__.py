"""Probes in, an interval out: the probe schemes, the one loop and its stopping rule."""

from .classes import colourings, lattices
from .classes.couplings import DiagonalCheck
from .deflation import Deflation, deepen, leading_subspace, trace_inside
from .design import DEEP, Design
from .dispatch.executors import Dispatcher, is_dask, require_executor, spread
from .probes import KEPT_BASES, Draw, Probes
from .recipe import Recipe
from .replay import Replay
from .run import Run
from .samples import Samples
from .schemes import SIGNS, UNIFORM, Locality, PartitionOffer, new_key
from .statistics.moments import ClassMoments, Moments, quantile
from .statistics.polynomials import Domain, Polynomial, constant_control
from .statistics.stopping import cancelled_mass, next_depth
from .statistics.tally import (
    ENOUGH_FOR_SPREAD,
    ENOUGH_PROBES,
    STOPPING_MARGIN,
    all_may_miss,
    least_for_spread,
)
from .strategy import LARGE
from .survey import (
    SHORT_RUN_STEPS,
    counted_product,
    counted_products,
    probes_for,
    remainders,
    short_run,
)
from .traces import Traces

#: The sources of the partitions that a run may probe by.
PARTITIONS = [lattices.offers, colourings.offers]
