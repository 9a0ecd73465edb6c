"""Random products that show the size of each row, and whether a matrix has that row right."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import Array, safe_norm

from ..scaling import power_of_two
from .block import Block, Noise, signed_weights

#: The number of random vectors.
TEST_VECTORS = 2
#: Rows are equilibrated, in at most so many steps, while one in a thousand is this many times
#: smaller or larger than the median. Two random products alone make that ratio about 30.
_MOST_BALANCINGS, _UNEVEN = 8, 300.0


class RandomProducts(NamedTuple):
    """Random vectors with entries of about 1, and a block's products with them."""

    vectors: Array
    images: Array

    @staticmethod
    def of(block: Block, rng: np.random.Generator) -> "RandomProducts":
        vectors = signed_weights(rng, (block.shape[1], TEST_VECTORS)) / 1.5
        return RandomProducts(vectors, block.times(vectors))

    @property
    def sizes(self) -> Array:
        """Roughly the norm of each row."""
        return abs(self.images).max(axis=1)

    @property
    def typical(self) -> float:
        """The median size of the rows that are not zero."""
        sizes = self.sizes
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    @property
    def is_uneven(self) -> bool:
        if not (sizes := self.sizes).any():
            return False
        least, greatest = np.quantile(sizes[sizes > 0], [1e-3, 1 - 1e-3]) / self.typical
        return bool(greatest > _UNEVEN or least < 1 / _UNEVEN)

    def misfits(self, matrix: Any, noise: Noise) -> Array:
        """Return how far each row of `matrix` is from explaining the products, over its size."""
        gaps = abs(self.images - matrix @ self.vectors).max(axis=1)
        sizes = np.maximum(self.sizes, abs(matrix) @ np.ones(matrix.shape[1]))
        return gaps / np.where(sizes > 0, np.maximum(sizes, noise.floor), 1.0)


def balanced(
    whole: Block, noise: Noise, rng: np.random.Generator
) -> tuple[Block, list[RandomProducts]]:
    """Scale the operator to rows of about unit norm. Return random products with it too.

    Products with the adjoint follow them, unless the operator is Hermitian or has no adjoint. The
    iteration is that of Bradley and Murray, "Matrix-free approximate equilibration", 2011.
    """
    # Scaling up a small row would scale up the noise that an FFT or a dense term leaves in it.
    for steps_left in reversed(range(1 if noise.rest else _MOST_BALANCINGS)):
        products = [RandomProducts.of(whole, rng)]
        if whole.has_adjoint and not whole.is_hermitian:
            products.append(RandomProducts.of(whole.adjoint(), rng))
        if not (steps_left and any(each.is_uneven for each in products)):
            break
        roots = [power_of_two(np.sqrt(each.sizes / each.typical)) for each in products]
        rows, columns = (roots[0], roots[-1]) if whole.has_adjoint else (roots[0] ** 2, 1.0)
        rows, columns = whole.row_scales / rows, whole.column_scales / columns
        whole = replace(whole, row_scales=rows, column_scales=columns)
    unit = power_of_two(products[0].typical)
    products = [each._replace(images=each.images / unit) for each in products]
    return replace(whole, row_scales=whole.row_scales / unit), products


def with_floor(noise: Noise, products: RandomProducts) -> Noise:
    """Return `noise` with the size of a row below which the rest no longer shrinks."""
    if not noise.rest:
        return noise
    # An FFT spreads the rounding errors of the greatest rows over all the others.
    spread = safe_norm(products.sizes) / len(products.sizes) ** 0.5 if noise.is_rounding else 0.0
    return noise._replace(floor=max(spread, products.typical))
