"""The entries of a sparse operator, from its products."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Operator, convert, memory

from .._core import OutOfMatvecsError, Request, symmetry_of
from .._problem import CONVERSION_BYTES, Recovery
from .._sampling import new_key
from .keywords import Seed, Settings, open_request

#: An operator with at most this many columns is read one column at a time, sparse or not.
_FEW_COLUMNS = 32
_NOT_SPARSE = "The operator is not sparse: {}. For a dense copy, multiply it by the identity."


def to_sparse(
    op: Any, *, rng: Seed = 0, max_matvecs: int | None = None, max_memory: float | None = None
) -> sp.csr_array:
    """Return the entries of a sparse operator, from far fewer products than it has columns.

    A stencil on a grid takes about twenty products, and a mesh in any order about a hundred,
    whatever their size. The count grows with the entries in a row.

    Parameters
    ----------
    op : operator, sparse matrix or array_like
        Anything that `as_operator` accepts. It may be rectangular or complex. It needs no adjoint,
        though one makes a few dense rows much cheaper.
    rng : int, numpy.random.Generator or None, optional
        Chooses the random vectors. The entries depend on it only through rounding.
    max_matvecs : int, optional
        The most columns to multiply.
    max_memory : float, optional
        The bytes that the call may take, as in `logdet`.

    Returns
    -------
    scipy.sparse.csr_array
        A new array of float64 or complex128, each row of which has been checked against random
        products. An entry is lost if it is below the noise in those, or about 1e-13 of its row.

    Raises
    ------
    ValueError
        If `op` is not sparse, which as a rule shows within a dozen products; if it is not linear;
        or if `max_matvecs` or the memory does not suffice.
    TypeError
        If `op` is not a matrix or an operator.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import LinearOperator
    >>> from operator_logdet import to_sparse
    >>> difference = LinearOperator((9_999, 10_000), np.diff, dtype=float)
    >>> S = to_sparse(difference, max_matvecs=20)
    >>> S.nnz, S[:2, :3].toarray()
    (19998, array([[-1.,  1.,  0.],
           [ 0., -1.,  1.]]))
    """
    with open_request(Settings(rng=rng, max_matvecs=max_matvecs, max_memory=max_memory)) as request:
        operator = convert(op)
        if (stored := operator.stored()) is not None:
            count = stored.nnz if sp.issparse(stored) else int(np.count_nonzero(stored))
            memory.require(CONVERSION_BYTES * count, "A sparse copy of the matrix")
            return sp.csr_array(stored, dtype=operator.dtype, copy=True)
        if not all(operator.shape):
            return sp.csr_array(operator.shape, dtype=operator.dtype)
        try:
            request.budget.spend(0 if operator is op else operator.setup_products)
            return _recovered(operator, request)
        except OutOfMatvecsError:
            raise ValueError(
                f"The entries were not found within {request.budget.limit:,} matvecs. Raise "
                "max_matvecs, unless the operator is not sparse."
            ) from None


def _recovered(operator: Operator, request: Request) -> sp.csr_array:
    (rows, columns), budget = operator.shape, request.budget
    symmetry, request = symmetry_of(operator, request)
    if columns <= _FEW_COLUMNS:
        budget.spend(columns * operator.products)
        return sp.csr_array(operator.evaluate())
    recovery = Recovery(operator, request, new_key(request.rng), symmetry, is_strict=True)
    look = recovery.look
    if not look.noise(look.length).is_rounding or look.length > max(rows / 2, _FEW_COLUMNS):
        raise ValueError(_NOT_SPARSE.format("most entries of a sampled column are above rounding"))
    recovered = recovery.search(look.length, budget.left)
    if recovered.is_complete:
        return sp.csr_array(recovered.matrix)
    if recovery.is_out_of_matvecs:
        raise OutOfMatvecsError
    memory.require(recovery.lacking_bytes, "Recovering the entries")
    raise ValueError(_NOT_SPARSE.format("no sparse matrix explains its products to rounding"))
