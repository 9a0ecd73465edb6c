"""An operator that has passed its checks, and the terms in which factors are offered for it."""

from .factorization import NO_FACTOR_REMEDY, Cholesky, Factorization, sum_exactly, underflowed
from .fast_product import GRADIENT_MARGIN, approximate, least_eigenvalue, with_fast_product
from .graph import DENSE_ROW, Work, covers, forecast_work, is_structurally_singular, sparse_cost
from .nullspace import Nullspace, blaming
from .offer import Offer, Offers, Reply, Survey
from .preconditioner import Change, Preconditioner
from .problem import Problem, Source, Trial
from .scaling import MOST_SWEEPS, equilibrate, square, unit_diagonal_scales
from .sides import Sides, interleaved
