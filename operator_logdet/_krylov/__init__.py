"""The Lanczos recurrence, and the quadrature rules that read its tridiagonal matrices."""

from .basis import KrylovBasis
from .conjugate_gradients import conjugate_gradients
from .frechet import Directions, directions
from .function import Function
from .integrands import LEAST_STEPS, Integrand, Inverse, Quadrature
from .lanczos import Lanczos
from .logarithm import Logarithm, logarithm_of, may_hide_null_vector
from .square_root import inverse_root_times
from .tridiagonals import Tridiagonals
