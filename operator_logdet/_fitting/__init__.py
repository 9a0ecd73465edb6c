"""Solves, gradients, likelihoods, variances and draws from the work that gave a determinant."""

from .ascent import UNDETERMINED, WEAK, Ascent, End, Objective, Point, standard_errors
from .coordinates import Coordinates
from .factorized import Factorized
from .keeping import keep_route
from .kept_route import KeptRoute
from .kriging import ZERO, Kriging
from .likelihood import Terms, likelihood_terms
from .sampled import Sampled
from .scan import Scan
from .solvers import tolerance_for
from .substituted import Corrected
from .system import DRAW_ACCURACY, System
from .trend import Data
from .variances import Diagonal, samples_for
from .vecchia_likelihood import VecchiaLikelihood
