"""The matvec protocol of operator-logdet, and all that turns an input into it.

`Gram`, `Hadamard`, `KernelOperator`, `Rescaled` and `as_operator` are public, and also import from
`operator_logdet`. The other names are all that the estimators may know of an input, and may change.
"""

from ._assembly import FillInError, sparse_product
from ._combine import combine
from ._composite import Derived, Gram, Perturbed, Rescaled, Sandwich, diagonal_operator, scale
from ._convert import as_operator, convert
from ._convolution import CONVOLUTION_PRODUCTS, as_convolution, has_sandwiched_closures
from ._cross import Cross
from ._csr import (
    bandwidths,
    csr_arrays,
    entry_rows,
    inverse_permutation,
    local_order,
    narrow_indices,
    row_times,
    scale_entries,
)
from ._distributed import use_client
from ._hadamard import Hadamard
from ._kernel_products.matern import Table
from ._kernels import KernelOperator, TabulatedKernel, cross_terms
from ._libraries import tensor_entries, to_numpy
from ._nodes import (
    Adjoint,
    Blocks,
    Chain,
    Kronecker,
    Layout,
    Multiple,
    Sum,
    add,
    adjoint,
    chain,
    factors_of,
    kronecker,
    scalar_of,
    terms_of,
    times,
)
from ._nodes.derivatives import difference, split_along
from ._nodes.node import Node, leaves_of, with_leaves
from ._opaque import with_adapted_closures
from ._protocol import (
    EPS,
    Assembly,
    Neighbourhoods,
    NotFiniteError,
    Operator,
    require_finite,
)
from ._runtime import memory
from ._runtime.blocks import (
    CHUNK,
    WIDEST,
    Array,
    column_dots,
    empty_block,
    require_alike,
    require_rows,
    safe_norm,
    split_columns,
    spread_indices,
    unit_columns,
)
from ._runtime.compiled import allocating, compiled, inlined, watching_compilation
from ._runtime.lanes import load, prefetch, splat, store
from ._runtime.threads import (
    Team,
    each_in_parallel,
    in_parallel,
    interruptibly,
    result_of,
    thread_count,
    use_workers,
)
from ._runtime.user_code import PublicCall, UserCodeError, call_user, is_from_user, on_worker
from ._sparse import Sparse, selection

__all__ = ["Gram", "Hadamard", "KernelOperator", "Rescaled", "as_operator"]
