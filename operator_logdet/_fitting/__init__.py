"""A plan that is kept, and what is read from it: solves, gradients and updates."""

from .derivatives import gradient_of
from .gradient import gradient
from .inverse import inverse_entries, inverse_pairs
from .route import KeptRoute, keep_route
from .solving import residual_operator, solve
