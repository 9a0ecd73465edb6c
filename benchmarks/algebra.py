"""Operators that are built from parts, at ``atol=1``, beside an expert's own algebra.

python benchmarks/algebra.py [SECTION ...] [--publish]
"""

import warnings
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, SuperLU, splu
from scipy.spatial.distance import cdist

from composed import COMPOSED, LARGE, TRUTH, Case
from measure import measure
from operator_logdet import Estimate, KernelOperator, logabsdet, logdet
from report import main, row, table

#: The products that an operator of the default size is allowed.
BUDGET = 3000


def _by_cholesky(matrix: np.ndarray) -> float:
    return 2 * np.log(scipy.linalg.cholesky(matrix, overwrite_a=True).diagonal()).sum()


def _definite_lu(matrix: sp.sparray) -> SuperLU:
    """Return SuperLU's factors, in its best order for a definite matrix."""
    options = {"SymmetricMode": True, "DiagPivotThresh": 0.0}
    return splu(sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", options=options)


def _by_pivots(lu: SuperLU) -> float:
    return np.log(abs(lu.U.diagonal())).sum()


def _row_gram(J: LinearOperator) -> np.ndarray:
    """Return ``J @ J.T``, a column at a time."""
    return np.array([J.matvec(J.rmatvec(unit)) for unit in np.eye(J.shape[0])])


def prior_covariance(case: Case) -> float:
    """The determinants of the two sparse parts."""
    stiffness, mass = (_by_pivots(_definite_lu(case.parts[name])) for name in ("L", "M"))
    return mass - 2 * stiffness


def gauss_newton(case: Case) -> float:
    """The smaller Gram matrix."""
    gram = _row_gram(case.parts["F"])
    return _by_cholesky(np.eye(len(gram)) + gram)


def schur(case: Case) -> float:
    """The whole saddle-point matrix, less its first block."""
    A, B = case.parts["A"], case.parts["B"]
    whole = sp.block_array([[A, B.T], [B, None]], format="csc")
    return _by_pivots(splu(whole)) - _by_pivots(_definite_lu(A))


def sparse_low_rank(case: Case) -> float:
    """The determinant lemma."""
    lu, U = _definite_lu(case.parts["Q"]), case.parts["U"]
    return _by_pivots(lu) + _by_cholesky(np.eye(U.shape[1]) + U.T @ lu.solve(U))


def repeated_sites(case: Case) -> float:
    """The lemma on the distinct sites."""
    # Complex numbers sort far faster than rows do.
    sites, counts = np.unique(case.points @ [1, 1j], return_counts=True)
    kernel = np.exp(-abs(sites[:, None] - sites) / case.parts["length"])
    noise = case.parts["noise"]
    inner = np.eye(len(sites)) + np.sqrt(np.outer(counts, counts)) * kernel / noise
    return len(case.points) * np.log(noise) + _by_cholesky(inner)


def genomic(case: Case) -> float:
    """The lemma on the markers."""
    Z = case.parts["Z"]
    rows, markers = Z.shape
    return rows * np.log(0.4) + _by_cholesky(np.eye(markers) + Z.T @ Z * (0.6 / markers / 0.4))


def ski(case: Case) -> float:
    """The lemma at the grid's size, with the kernel's entries from its formula."""
    W, noise = case.parts["W"], case.parts["noise"]
    side = round(W.shape[1] ** 0.5)
    nodes = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    distances = cdist(nodes, nodes) * 3**0.5 / 0.1
    inner = (W.T @ W / noise) @ ((1 + distances) * np.exp(-distances)) + np.eye(len(nodes))
    return W.shape[0] * np.log(noise) + np.linalg.slogdet(inner).logabsdet


def neural_ggn(case: Case) -> float:
    """The smaller Gram matrix."""
    J, noise, prior = (case.parts[name] for name in ("J", "noise", "prior"))
    gram = _row_gram(J)
    return J.shape[1] * np.log(prior) + _by_cholesky(np.eye(len(gram)) + gram / (noise * prior))


def kronecker_missing(case: Case) -> float:
    """The whole grid by eigenvalues, and its inverse on the dropped rows by our own sampling."""
    (space, left), (time, right) = (np.linalg.eigh(case.parts[name]) for name in ("Ks", "Kt"))
    values = np.outer(space, time) + case.parts["noise"]
    dropped = np.setdiff1d(np.arange(values.size), case.parts["keep"])

    def multiply(vector: np.ndarray) -> np.ndarray:
        grid = np.zeros(values.shape)
        grid.flat[dropped] = vector.ravel()
        return (left @ (left.T @ grid @ right / values) @ right.T).flat[dropped]

    corner = LinearOperator((len(dropped),) * 2, multiply, dtype=float)
    rest = logdet(corner, atol=1, method="iterative", preconditioner=None, rng=0)
    return np.log(values).sum() + rest


def one_kernel(case: Case) -> float:
    """One plain kernel on the same points. It is another matrix, and sets the scale of the time."""
    return ours(Case(KernelOperator(case.points, "matern32", lengthscale=0.1, noise=0.05)))


BY_HAND = (
    *(prior_covariance, gauss_newton, schur, ski, kronecker_missing),
    *(sparse_low_rank, neural_ggn, repeated_sites, genomic),
)
PEERS = {each.__name__: each for each in BY_HAND}
PEERS |= dict.fromkeys(("two_scales", "laplace_step"), one_kernel)


def ours(case: Case, **keywords: int) -> Estimate:
    warnings.simplefilter("ignore")
    return (logdet if case.hermitian else logabsdet)(case.operator, atol=1, rng=0, **keywords)


def small() -> None:
    """The default sizes, within 3,000 products. The miss is against a dense factorization."""
    table("operator", "products", "seconds", "error", "miss")
    for name, build in COMPOSED.items():
        run = measure(partial(ours, build(), max_matvecs=BUDGET), repeats=1)
        row(name, run.result.matvecs, run.seconds, run.result.error, abs(run.result - TRUTH[name]))


def large(names: tuple[str, ...] = tuple(LARGE)) -> None:
    """Sizes that cannot be densified. The peer is hand-written algebra, or one plain kernel."""
    table("operator", "products", "seconds", "MB", "error", "the peer's seconds", "ratio")
    for name in names:
        case = COMPOSED[name](LARGE[name])
        run = measure(partial(ours, case), limit=600, repeats=2)
        peer = measure(partial(PEERS[name], case), limit=600, repeats=2) if name in PEERS else None
        label = f"{name} ({case.operator.shape[0]:,})"
        if not isinstance(result := run.result, Estimate):
            row(label, "", run.note, "", "", "", "")
            continue
        if peer and PEERS[name] is not one_kernel:
            assert abs(peer.result - result) < 2 * result.error + 2, (name, peer.result, result)
        cells = result.matvecs, run.seconds, run.megabytes, result.error
        row(label, *cells, *((peer.seconds, run.seconds / peer.seconds) if peer else ("", "")))


if __name__ == "__main__":
    main(small, large)
