"""A plan that is kept, and what is read from it: solves, gradients, likelihoods and updates."""

from .keeping import keep_route
from .likelihood import Evaluation, Terms
from .route import KeptRoute
from .solving import residual_operator, solve
