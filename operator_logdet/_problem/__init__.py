"""An operator that has passed its checks, and the terms in which factors are built for it."""

from .builder import Builder, Price, Survey
from .composed import Composed, composed
from .entries import ASSEMBLY_BYTES, require_full_structural_rank
from .factorization import (
    NO_FACTOR_REMEDY,
    Cholesky,
    Factorization,
    permutation_sign,
    product_sign,
    sum_exactly,
    swaps_sign,
    underflowed,
)
from .fast_product import GRADIENT_MARGIN, approximate, least_eigenvalue, with_fast_product
from .graph import DENSE_ROW, Work, covers, forecast_work, pattern_of, sparse_cost, thin_mesh_cost
from .low_rank_factor import LowRankFactor
from .matching import CONVERSION_BYTES, greatest_matching, is_structurally_singular
from .nullspace import Lifted, Nullspace, blaming, gram_root, unlifted
from .preconditioner import Change, Preconditioner, Stacked
from .problem import Problem
from .recovery.pivots import with_lost_pivots
from .recovery.sample import SAMPLED_COLUMNS, FirstLook
from .recovery.search import RECOVERY_COPIES, Recovered, Recovery
from .residual import measured_distortion, value_of_factors
from .scaling import (
    MOST_SWEEPS,
    divisor,
    equilibrate,
    in_best_scaling,
    square,
    unit_diagonal_scales,
)
from .sides import Sides, interleaved
