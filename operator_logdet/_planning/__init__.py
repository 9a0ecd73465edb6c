"""The one planner, which picks the factor and the probes that reach the tolerance soonest."""

from .determinant import (
    Choices,
    determinant,
    exact_planner,
    plan_determinant,
    pose,
    remainder_of,
    start_run,
    value_of,
    verify_bounds,
)
from .planner import Outcome, Planner
from .spectral import plan_traces
