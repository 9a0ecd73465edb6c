"""The one planner, which picks the factor and the probes that reach the tolerance soonest."""

from .determinant import (
    Choices,
    determinant,
    exact_planner,
    plan_determinant,
    pose,
    value_of,
    verify_bounds,
)
from .planner import Outcome, Planner
from .sampling import PROBES_FOR_A_FIT, Sampling, start_run
from .spectral import plan_traces
from .structure import without_multiples
