"""One factorization of a block-diagonal operator, from those of its blocks.

Adding up the blocks' log-determinants would give the value, but a kept plan must also solve.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, Operator

from .._core import adapt, costs
from .._factors import dense_cost, dense_matvecs
from .._problem import Factorization, Offer, Problem, product_sign, sparse_cost


def _cost(block: Operator) -> float:
    matrix = block.stored()
    return costs.PART + (sparse_cost(matrix) if sp.issparse(matrix) else dense_cost(block, 1 / 3))


def _joined(factors: list[Factorization], are_real: list[bool]) -> Factorization:
    ends = np.cumsum([len(each.rows) for each in factors])

    def by_pieces(maps: list[Any], block: Array) -> Array:
        pieces = []
        for apply, is_real, piece in zip(maps, are_real, np.split(block, ends[:-1]), strict=True):
            is_split = is_real and np.iscomplexobj(piece)
            pieces.append(apply(piece.real) + 1j * apply(piece.imag) if is_split else apply(piece))
        return np.vstack(pieces)

    roots = [each.inverse_root for each in factors]
    return Factorization(
        f"block diagonal of {len(factors)} parts",
        np.concatenate([each.terms for each in factors]),
        partial(by_pieces, [each.solve for each in factors]),
        np.concatenate([each.rows for each in factors]),
        np.concatenate([each.columns for each in factors]),
        max(each.row_length for each in factors),
        max(each.growth for each in factors),
        inverse_root=partial(by_pieces, roots) if all(roots) else None,
        lu_sign=lambda: product_sign(np.array([each.sign() for each in factors])),
    )


def block_offers(factorize: Callable[[Problem], Any], problem: Problem) -> Iterator[Offer]:
    """Offer to `factorize` each block, unless all the entries can be had as one sparse matrix."""
    parts, request = problem.operator.parts(), problem.request
    if parts is None or not parts.are_blocks or problem.assembly is not None:
        return
    sources = [source for _, source in parts.terms if source.shape[0]]
    distinct = {id(source): source for source in sources}
    blocks = {key: adapt(source, request) for key, source in distinct.items()}
    if not all(block.is_piece_of(problem.operator) for block in blocks.values()):
        return

    def build() -> Factorization | None:
        alone = replace(request, low=None, high=None)
        pose = partial(Problem, request=alone, definite=problem.definite, must_factorize=True)
        posed = {key: pose(block) for key, block in blocks.items()}
        with request.budget.journal.held():
            made = {key: factorize(block) for key, block in posed.items()}
        if not all(isinstance(each, Factorization) for each in made.values()):
            return None
        # A block that was densified may have shown more noise than the whole did.
        precision = max(block.request.precision for block in posed.values())
        problem.request = replace(problem.request, precision=precision)
        are_real = [blocks[id(source)].dtype.kind == "f" for source in sources]
        return _joined([made[id(source)] for source in sources], are_real)

    dense = [block for block in blocks.values() if not sp.issparse(block.stored())]
    yield Offer(
        "factorizing the blocks",
        sum(map(_cost, blocks.values())),
        2.0 * sum(block.shape[0] ** 2 * block.dtype.itemsize for block in dense),
        build,
        exact=True,
        matvecs=sum(map(dense_matvecs, dense)),
    )
