"""The prices that several routes share.

Costs are nanoseconds on a nominal two-core machine, worked out from operation counts and never
from a clock, so that a seed fixes the result. An operator states the cost of its own product.
"""

import math
from typing import NamedTuple

# Dense linear algebra

#: A floating-point operation in LAPACK.
FLOP = 0.008
#: One in a product with a thin block, which reads the other factor from memory.
THIN_FLOP = 0.03
#: Copying and scanning an entry of a dense matrix, and its part in the error estimate.
DENSE_ENTRY = 12.0
#: What all the eigenvalues take, in operations times n cubed.
EIGENVALUE_FLOPS = 8.0
#: Orthonormalizing one entry of a thin block within that block.
QR_ENTRY = 40.0

# Lanczos

#: The interpreter's time in one step, whatever the block.
STEP_OVERHEAD = 20_000
#: The same for each step of a pilot, with its share of the checks and the fits.
PILOT_OVERHEAD = 5e5
#: Drawing a probe and reading its result, in steps.
PROBE_STEPS = 0.7
#: The usual rank of a deep probe's derivative, and so its products with each dA.
GRADIENT_RANK = 12
#: One entry of one pass over a block.
BLOCK_ENTRY = 0.8
#: One multiply-add between sparse rows: in an exact trace, and in a product of matrices.
WALK_ENTRY, PRODUCT_ENTRY = 1.5, 6.0
#: One entry of a real sparse matrix, in a product with one column.
SPARSE_ENTRY = 0.2
#: Labelling a row by a formula; and one edge of the search that colours a graph.
LABEL_ROW, COLOUR_ENTRY = 20.0, 1.5

# Recovery

#: Our own work in recovering entries from products: the call, and each entry.
RECOVERY_CALL, RECOVERED_ENTRY = 1e7, 60.0

# Factors

#: Planning and checking one block of a block-diagonal operator, whatever its size.
PART = 3e5
#: The interpreter's time for one column while a transform is fitted.
FITTING_COLUMN = 3e5
#: One entry in one halving stage of a fast transform.
TRANSFORM_STAGE = 0.5
#: A row of Vecchia's factor, for each cubed neighbour.
VECCHIA_ROW = 0.08
#: A row of the factor that takes the noise apart, for each squared neighbour.
DENOISED_ROW = 14.0
#: A row of the factor with landmarks, for each landmark and neighbour.
LANDMARK_ENTRY = 2.0
#: A banded factorization with its error estimate: each row, entry of the band, and operation.
BAND_ROW, BAND_ENTRY, BAND_FLOP = 60.0, 15.0, 0.2
#: Measuring the width of a graph, for each entry.
SEARCH_ENTRY = 18.0
#: Equilibrating a general matrix before it is squared, for each entry.
BALANCING_ENTRY = 100.0
#: An incomplete factorization: each entry of the matrix, to arrange it; each row; each update.
ARRANGING_ENTRY, INCOMPLETE_ROW, INCOMPLETE_UPDATE = 15.0, 200.0, 1.5
#: The four trial factorizations of a patch: each row, and each entry of the matrix.
PATCH_ROW, PATCH_ENTRY = 7000.0, 350.0
#: An incomplete factor on a block of probes: each entry and each row, for one column.
SUBSTITUTION_ENTRY, SUBSTITUTION_ROW = 0.12, 1.0
#: One entry of a sparse factor in a solve for one column.
SOLVE_ENTRY = 1.0

# Sparse direct solvers, fitted on two- and three-dimensional meshes


class SolverPrices(NamedTuple):
    #: Ordering: the call, each row, each entry, and the squared width of the graph.
    call: float
    ordering_row: float
    ordering_entry: float
    ordering_width: float
    #: Factorizing, with the error estimate: each row, entry of one factor, and operation.
    row: float
    entry: float
    flop: float
    #: The operations in its order, over those in a nested dissection.
    excess: float


SUPERLU = SolverPrices(2e6, 700.0, 100.0, 30.0, 1000.0, 120.0, 0.11, 1.8)
CHOLMOD_AMD = SolverPrices(4e7, 400.0, 80.0, 15.0, 1000.0, 45.0, 0.02, 1.6)
CHOLMOD_METIS = SolverPrices(4e7, 2500.0, 400.0, 15.0, 1000.0, 45.0, 0.018, 1.0)
#: Its call includes loading MKL, so that it does not slow even the first call of a process.
PARDISO = SolverPrices(6e8, 1500.0, 250.0, 15.0, 1000.0, 20.0, 0.025, 1.0)
#: One of CHOLMOD's operations, if its BLAS is not an optimized one.
REFERENCE_BLAS_FLOP = 0.35
#: The fill of a nested dissection: for each entry and halving of the width, and the squared width.
FILL_LEVEL, FILL_WIDTH = 0.5, 5.0
#: Its operations, for the cubed width.
FILL_FLOPS = 6.0
#: Selected inversion: each row, entry of the factor, and operation of the factorization.
SELECTION_ROW, SELECTION_ENTRY, SELECTION_FLOP = 300.0, 35.0, 0.12
#: One of those operations where no two columns share their rows.
COLUMN_FLOP = 1.5
#: A factorization this long is worth telling the user of a faster solver.
LONG_WAIT = 1e10

# The patience of a run

#: Work this cheap is not worth avoiding.
INSTANT = 2e7
#: A pilot this cheap goes deeper than the tolerance alone requires.
CHEAP_PILOT = 5e7
#: A step this expensive is worth a check of the quadrature after almost every one.
EXPENSIVE_STEP = 1e6
#: The most that a step may take only to narrow an interval that already meets the tolerance.
NARROWING_LIMIT = 3e8
#: Once the default budget is plainly too small, a run spends as much again, and then this much.
HOPELESS_LIMIT = 3e8
#: The budget also limits time: exact traces may cost this many times what its matvecs would.
BUDGET_MULTIPLE = 10


def in_seconds(cost: float) -> str:
    """Return a nominal cost in words, for a report."""
    if cost == math.inf:
        return "no end"
    return f"{cost / 1e9:,.0f} s" if cost >= 1e10 else f"{cost / 1e9:.2g} s"
