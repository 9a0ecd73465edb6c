"""The derivative of ``z.H @ log(B) @ z`` by B, as a few outer products.

With the Lanczos basis Q and matrix T of z, it is ``Q @ F @ Q.H``. F is the Fréchet derivative of
the logarithm at T along ``e1 @ e1.T``, given by divided differences of the eigenvalues. It is
positive semidefinite and of low numerical rank. If ``E[z @ z.H] = I``, the mean is ``inv(B)``.
"""

from collections.abc import Iterator

import numpy as np

from operator_adapters import Array, Operator

from .._core import indefinite
from .lanczos import Lanczos

#: Eigenvalues of F below this share of the greatest are left out.
_NEGLIGIBLE = 1e-7


def logarithm_slopes(operator: Operator, block: Array, steps: int) -> Iterator[Array]:
    """Yield blocks X whose ``X @ X.H`` add up to the derivative, summed over the probes z."""
    lanczos, basis = Lanczos(operator, block.copy()), np.empty((steps, *block.shape), block.dtype)
    for vectors in basis:
        vectors[:] = lanczos.vectors()
        lanczos.step()
    nodes, vectors = map(np.concatenate, zip(*lanczos.advance(steps).eigenpairs(), strict=True))
    if nodes.min() <= 0:
        raise indefinite("Lanczos found a Ritz value that is not positive")
    below = nodes[:, None, :]
    gaps = (nodes[:, :, None] - below) / below
    differences = np.divide(np.log1p(gaps), gaps, out=np.ones_like(gaps), where=gaps != 0) / below
    first = vectors[:, 0, :]
    sizes, directions = np.linalg.eigh(first[:, :, None] * differences * first[:, None, :])
    is_kept = sizes > _NEGLIGIBLE * sizes[:, -1:]
    weights = np.sqrt(np.where(is_kept, sizes, 0.0)) * np.linalg.norm(block, axis=0)[:, None]
    coordinates = vectors @ directions * weights[:, None, :]
    for rank in np.flatnonzero(is_kept.any(axis=0)):
        yield np.einsum("knj,jk->nj", basis, coordinates[:, :, rank])
