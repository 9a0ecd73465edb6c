"""One factorization of a block-diagonal operator, from those of its blocks.

Adding up the blocks' log-determinants would give the value, but a kept plan must also solve.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, Operator

from .._core import adapt, costs
from .._factors import dense_cost, dense_matvecs
from .._problem import Builder, Factorization, Price, Problem, Survey, product_sign, sparse_cost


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

    roots = [each.inverse_root for each in factors if each.inverse_root]

    def inverse_root(block: Array, adjoint: bool = False) -> Array:
        return by_pieces([partial(root, adjoint=adjoint) for root in roots], block)

    return Factorization(
        f"block diagonal of {len(factors)} parts",
        np.concatenate([each.terms for each in factors]),
        partial(by_pieces, [each.solve for each in factors]),
        np.concatenate([each.rows for each in factors]),
        np.concatenate([each.columns for each in factors]),
        max(each.row_length for each in factors),
        max(each.growth for each in factors),
        inverse_root=inverse_root if len(roots) == len(factors) else None,
        lu_sign=lambda: product_sign(np.array([each.sign() for each in factors])),
    )


class BlockFactorization(Builder):
    """Has each block factorized, unless all the entries can be had as one sparse matrix."""

    def __init__(self, problem: Problem, factorize: Callable[[Problem], Any]) -> None:
        super().__init__(problem)
        self._factorize, self._parts = factorize, problem.operator.parts()

    @cached_property
    def _blocks(self) -> dict[int, Operator]:
        """The distinct blocks, by the `id` of what the user has passed for each."""
        if self._parts is None or not self._parts.are_blocks:
            return {}
        distinct = {id(source): source for _, source in self._parts.terms if source.shape[0]}
        blocks = {key: adapt(source, self.problem.request) for key, source in distinct.items()}
        return blocks if all(b.is_piece_of(self.problem.operator) for b in blocks.values()) else {}

    def applies(self) -> bool:
        problem = self.problem
        return problem.assembly is None and problem.entries is None and bool(self._blocks)

    @cached_property
    def _price(self) -> Price:
        dense = [block for block in self._blocks.values() if not sp.issparse(block.stored())]
        return Price(
            "factorizing the blocks",
            sum(map(_cost, self._blocks.values())),
            2.0 * sum(block.shape[0] ** 2 * block.dtype.itemsize for block in dense),
            matvecs=sum(map(dense_matvecs, dense)),
        )

    def price(self, survey: Survey) -> Price:
        return self._price

    def build(self, survey: Survey) -> Factorization | None:
        assert self._parts is not None
        problem, blocks, self._blocks = self.problem, self._blocks, {}
        alone = replace(problem.request, low=None, high=None)
        pose = partial(Problem, request=alone, definite=problem.definite, must_factorize=True)
        posed = {key: pose(block) for key, block in blocks.items()}
        with alone.budget.journal.held():
            made = {key: self._factorize(block) for key, block in posed.items()}
        if not all(isinstance(each, Factorization) for each in made.values()):
            return None
        # A block that was densified may have shown more noise than the whole did.
        precision = max(block.request.precision for block in posed.values())
        problem.request = replace(problem.request, precision=precision)
        keys = [id(source) for _, source in self._parts.terms if source.shape[0]]
        return _joined([made[key] for key in keys], [blocks[key].dtype.kind == "f" for key in keys])
