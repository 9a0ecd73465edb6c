"""The matvec protocol of operator-logdet, and all that turns an input into it.

`Gram`, `KernelOperator`, `Rescaled` and `as_operator` are public, and also import from
`operator_logdet`. The other names are all that the estimators may know of an input, and may change.
"""

from ._composite import (
    Adjoint,
    Chain,
    Derived,
    Gram,
    Rescaled,
    Sandwich,
    Sum,
    diagonal_operator,
    scale,
)
from ._convert import as_operator, convert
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
from ._kernels import KernelOperator
from ._libraries import tensor_entries, to_numpy
from ._multiple import Multiple
from ._one_pass import OnePass
from ._opaque import is_from_user
from ._protocol import (
    EPS,
    Assembly,
    Neighbourhoods,
    NotFiniteError,
    Operator,
    Parts,
    require_finite,
)
from ._runtime import memory
from ._runtime.blocks import (
    CHUNK,
    WIDEST,
    Array,
    column_dots,
    combine,
    empty_block,
    require_alike,
    require_rows,
    safe_norm,
    split_columns,
    spread_indices,
    unit_columns,
)
from ._runtime.compiled import (
    allocating,
    compiled,
    each_in_parallel,
    in_parallel,
    inlined,
    interruptibly,
    thread_count,
    use_workers,
    watching_compilation,
)
from ._runtime.lanes import load, prefetch, splat, store
from ._sparse import Sparse

__all__ = [
    "CHUNK",
    "EPS",
    "WIDEST",
    "Adjoint",
    "Array",
    "Assembly",
    "Chain",
    "Derived",
    "Gram",
    "KernelOperator",
    "Multiple",
    "Neighbourhoods",
    "NotFiniteError",
    "OnePass",
    "Operator",
    "Parts",
    "Rescaled",
    "Sandwich",
    "Sparse",
    "Sum",
    "allocating",
    "as_operator",
    "bandwidths",
    "column_dots",
    "combine",
    "compiled",
    "convert",
    "csr_arrays",
    "diagonal_operator",
    "each_in_parallel",
    "empty_block",
    "entry_rows",
    "in_parallel",
    "inlined",
    "interruptibly",
    "inverse_permutation",
    "is_from_user",
    "load",
    "local_order",
    "memory",
    "narrow_indices",
    "prefetch",
    "require_alike",
    "require_finite",
    "require_rows",
    "row_times",
    "safe_norm",
    "scale",
    "scale_entries",
    "splat",
    "split_columns",
    "spread_indices",
    "store",
    "tensor_entries",
    "thread_count",
    "to_numpy",
    "unit_columns",
    "use_client",
    "use_workers",
    "watching_compilation",
]
