"""The one planner, which picks the factor and the probes that reach the tolerance soonest."""

from .derivatives import gradient_of
from .determinant import (
    Choices,
    determinant,
    exact_planner,
    plan_determinant,
    pose,
    value_of,
    verify_bounds,
)
from .products import with_fast_product
from .spectral import plan_traces

__all__ = [
    "Choices",
    "determinant",
    "exact_planner",
    "gradient_of",
    "plan_determinant",
    "plan_traces",
    "pose",
    "value_of",
    "verify_bounds",
    "with_fast_product",
]
