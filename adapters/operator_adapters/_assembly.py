"""The entries of an operator that SciPy or PyLops has built from stored sparse matrices.

An `Assembly` holds estimated entry counts for each row and column, the multiply-adds that forming
the matrix would take, and a function that forms it. So the cost is known before it is paid.
The estimate for a nested product can be far too low, so `_fill_in` counts each one exactly.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._fill_in import sparse_kronecker, sparse_product
from ._libraries import kind_of, operation_of, unwrap
from ._protocol import Assembly, Operator
from ._sparse import from_sparse

_PYLOPS_BLOCKS = {f"pylops.{name}": name for name in ("VStack", "HStack", "BlockDiag", "Kronecker")}


def _sum(left: Assembly, right: Assembly) -> Assembly:
    rows = left.rows + right.rows
    work = left.work + right.work + rows.sum()
    return Assembly(
        rows, left.columns + right.columns, work, lambda fill: left.build(fill) + right.build(fill)
    )


def _product(left: Assembly, right: Assembly) -> Assembly:
    work = left.columns @ right.rows
    # The product's pattern is unknown, so its entries are assumed to be distributed over the rows
    # like those of `left`, and over the columns like those of `right`.
    rows, columns = (counts * work / max(counts.sum(), 1) for counts in (left.rows, right.columns))
    return Assembly(
        rows,
        columns,
        left.work + right.work + work,
        lambda fill: sparse_product(left.build(fill), right.build(fill), fill),
    )


def _stacked(kind: str, blocks: list[Assembly]) -> Assembly:
    rows, columns = [block.rows for block in blocks], [block.columns for block in blocks]
    stack = {"VStack": sp.vstack, "HStack": sp.hstack, "BlockDiag": sp.block_diag}[kind]
    return Assembly(
        np.sum(rows, axis=0) if kind == "HStack" else np.concatenate(rows),
        np.sum(columns, axis=0) if kind == "VStack" else np.concatenate(columns),
        sum(block.work + block.rows.sum() for block in blocks),
        lambda fill: stack([block.build(fill) for block in blocks], format="csr"),
    )


def _kronecker(left: Assembly, right: Assembly) -> Assembly:
    rows, columns = np.kron(left.rows, right.rows), np.kron(left.columns, right.columns)
    work = left.work + right.work + rows.sum()
    return Assembly(
        rows,
        columns,
        work,
        lambda fill: sparse_kronecker(left.build(fill), right.build(fill), fill),
    )


def gram_assembly(inner: Assembly) -> Assembly:
    """Return the assembly of ``B.H @ B``, given that of B."""

    def build(may_fill_in: bool) -> Any:
        matrix = inner.build(may_fill_in)
        return sparse_product(matrix.T.conj(), matrix, may_fill_in)

    return _product(inner.transposed(conjugate=True), inner)._replace(build=build)


def assembly_of(source: Any) -> Assembly | None:
    """Return the assembly of sums, multiples, products, adjoints and stacks of sparse matrices."""
    source = unwrap(source)
    if isinstance(source, Operator):
        return source.assembly()
    if sp.issparse(source):
        return from_sparse(source).assembly()
    if not getattr(source, "clinear", True):
        return None
    kind = operation_of(source) or _PYLOPS_BLOCKS.get(kind_of(type(source)), "")
    match kind:
        case "Sum" | "Product":
            return _joined(source.args, partial(reduce, _sum if kind == "Sum" else _product))
        case "Power" if source.args[1] >= 1:
            return _joined(source.args[:1] * source.args[1], partial(reduce, _product))
        case "Kronecker":
            return _joined((source.Op1, source.Op2), partial(reduce, _kronecker))
        case "VStack" | "HStack" | "BlockDiag":
            return _joined(source.ops, partial(_stacked, kind))
        case "Scaled" if inner := assembly_of(source.args[0]):
            return inner.then(lambda matrix: source.args[1] * matrix)
        case "Adjoint" | "Transposed" if inner := assembly_of(source.args[0]):
            return inner.transposed(conjugate=kind == "Adjoint")
    return None


def _joined(operands: Any, join: Callable[[Any], Assembly]) -> Assembly | None:
    parts = [assembly_of(operand) for operand in operands]
    return join(parts) if all(parts) else None
