"""A multiple of the identity that is changed on a few directions."""

from operator_adapters import Array, Operator

from .._core import costs


class LowRankFactor(Operator):
    """The Hermitian ``base * I + V diag(scales - base) V.H``, for orthonormal columns V."""

    narrowest = 4

    def __init__(self, vectors: Array, scales: Array, base: float) -> None:
        super().__init__(vectors.dtype, (len(vectors),) * 2, 4 * costs.THIN_FLOP * vectors.size)
        self.vectors, self.changes, self.base = vectors, (scales - base)[:, None], base

    def apply(self, block: Array) -> Array:
        coordinates = (block.conj().T @ self.vectors).conj().T
        product = self.vectors @ (self.changes * coordinates)
        product += self.base * block
        return product

    apply_adjoint = apply
