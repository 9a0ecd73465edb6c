"""Solves, gradients, likelihoods, variances and draws from the work that gave a determinant."""

from .drawing import DRAW_ACCURACY, draw
from .factorized import Factorized
from .keeping import keep_route
from .kept_route import KeptRoute
from .likelihood import Evaluation, Terms
from .sampled import Sampled
from .solvers import tolerance_for
from .solving import residual_operator, solve
from .substituted import Corrected
from .variances import Diagonal, samples_for
