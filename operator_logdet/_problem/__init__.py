"""An operator that has passed its checks, and the terms in which factors are offered for it."""

from .entries import require_full_structural_rank
from .factorization import NO_FACTOR_REMEDY, Cholesky, Factorization, sum_exactly, underflowed
from .fast_product import GRADIENT_MARGIN, approximate, least_eigenvalue, with_fast_product
from .graph import (
    DENSE_ROW,
    Work,
    covers,
    forecast_work,
    sparse_cost,
    thin_mesh_cost,
)
from .low_rank_factor import LowRankFactor
from .matching import (
    CONVERSION_BYTES,
    greatest_matching,
    is_structurally_singular,
    with_matched_rows,
)
from .nullspace import Lifted, Nullspace, blaming, gram_root, unlifted
from .offer import Offer, Offers, Reply, Survey
from .preconditioner import Change, Demanded, Preconditioner, Stacked, Tolerance
from .problem import Problem, Source, Trial
from .recovery.pivots import rows_with_lost_pivots, with_whole_rows
from .recovery.sample import SAMPLED_COLUMNS, FirstLook
from .recovery.search import RECOVERY_COPIES, Recovered, Recovery
from .recovery.sketch import Sketch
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
from .signs import permutation_sign, product_sign, swaps_sign
