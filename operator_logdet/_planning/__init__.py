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
from .inverse import inverse_entries, inverse_pairs
from .kept_route import KeptRoute, keep_route
from .nullspace import Nullspace, blaming
from .products import GRADIENT_MARGIN, with_fast_product
from .slopes import gradient
from .solving import residual_operator, solve
from .spectral import plan_traces

__all__ = [
    "GRADIENT_MARGIN",
    "Choices",
    "KeptRoute",
    "Nullspace",
    "blaming",
    "determinant",
    "exact_planner",
    "gradient",
    "gradient_of",
    "inverse_entries",
    "inverse_pairs",
    "keep_route",
    "plan_determinant",
    "plan_traces",
    "pose",
    "residual_operator",
    "solve",
    "value_of",
    "verify_bounds",
    "with_fast_product",
]
