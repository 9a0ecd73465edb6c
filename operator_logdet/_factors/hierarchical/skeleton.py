"""Eliminating whatever part of a box has no far field, given random products ``Y = A @ Z``.

Regressing the box's rows of Y on the rows of Z in and around it gives the near field of A, and
leaves the far field as the residual. A combination of the box's unknowns with next to no residual
is coupled only nearby, so it can be eliminated as in Cholesky's method. This is a Hermitian form of
Yesypenko and Martinsson, "Randomized strong recursive skeletonization", 2023.
"""

import numpy as np

from operator_adapters import Array

from .factor import Elimination

#: A pivot is trusted if the noise of the regression is at most this share of it.
_NOISY_PIVOT = 0.1
#: The boxes that touch one in the plane.
_USUAL_NEIGHBOURS = 8


def _trusted_cholesky(block: Array, floors: Array) -> int:
    """Factorize an upper triangle in place while the pivots exceed their `floors`; count those."""
    for k, floor in enumerate(floors):
        row = block[k, k:] - block[:k, k].conj() @ block[:k, k:]
        row[0] = pivot = row[0].real
        if not pivot > floor:
            return k
        block[k, k:] = row / pivot**0.5
    return len(block)


def eliminate(
    box: Array, around: Array, probes: Array, images: Array, tolerance: float
) -> Elimination | None:
    """Return the elimination of all that is redundant in a `box`, if anything is.

    `probes` and `images` are the rows of Z in the box and `around` it, and the box's rows of Y.
    Each eliminated vector adds at most about `tolerance` to ``norm(M.H @ A @ M - I, "fro")**2``.
    """
    size, samples = len(box), probes.shape[1]
    # SciPy's wheels bring a BLAS of their own, whose idle threads would slow NumPy's tenfold.
    near = np.linalg.solve(probes @ probes.conj().T, probes @ images.conj().T).conj().T
    # The residual's singular values span too many decades for its Gram matrix.
    triangle = np.asarray(np.linalg.qr((images - near @ probes).conj().T, mode="r"))
    directions, lengths, _ = np.linalg.svd(triangle.conj().T)
    freedom = samples - len(probes)
    directions, far = directions[:, ::-1], lengths[::-1] ** 2 / freedom

    # Of the two estimates of each entry, the row with the smaller far field has the less noise.
    block = directions.conj().T @ near[:, :size] @ directions
    if not (count := _trusted_cholesky(block, np.sqrt(far / freedom) / _NOISY_PIVOT)):
        return None
    root = np.linalg.inv(np.triu(block[:count, :count]))
    harms, rotation = np.linalg.eigh(root.conj().T @ (far[:count, None] * root))
    # A far field is dropped, and it also blurs the near field, with a white error that the inverse
    # of A magnifies by its mean eigenvalue. The box's own block stands in for A there.
    harms *= np.sum(abs(root) ** 2) / count * samples / freedom
    if not (redundant := int(np.count_nonzero(harms < tolerance))):
        return None

    vectors = directions[:, :count] @ root @ rotation[:, :redundant]
    # With an orthonormal complement for the skeleton, the rows of Z that are left stay white.
    skeleton = np.linalg.qr(vectors, mode="complete")[0][:, redundant:]
    rows = vectors.conj().T @ near
    couplings = np.c_[rows[:, :size] @ skeleton, rows[:, size:]]
    return Elimination(box, np.c_[vectors, skeleton], np.r_[box[redundant:], around], couplings)


def skeleton_share(columns: Array, box: Array, tolerance: float, rng: np.random.Generator) -> float:
    """Return the share of a `box` that an elimination would leave, given its whole `columns`."""
    sizes = np.linalg.norm(columns, axis=1)
    sizes[box] = -1.0
    around, far = np.split(np.argsort(-sizes)[: -len(box)], [_USUAL_NEIGHBOURS * len(box)])
    # The far field acts on random vectors as the triangle of its QR factorization does.
    rows = np.r_[columns[box], columns[around], np.linalg.qr(columns[far], mode="r")].conj().T
    crowd = len(box) + len(around)
    probes = rng.standard_normal((rows.shape[1], 3 * crowd // 2))
    step = eliminate(box, around, probes[:crowd], rows @ probes, tolerance)
    return 1 - len(step.couplings) / len(box) if step else 1.0
