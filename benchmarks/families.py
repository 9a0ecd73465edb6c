"""Families of matrices with known answers, for the calibration study and the tests."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pylops
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, splu
from scipy.spatial.distance import cdist

import closures
import convolutions
import operators
import point_sets
import problems
import workloads
from operator_logdet import Inverse, KernelOperator, as_operator, logdet
from operator_logdet._factors.exact.dense import cholesky_in_place


class Family(NamedTuple):
    operator: Any
    exact: float
    hermitian: bool = True


def opaque(matrix: Any) -> LinearOperator:
    """Hide a matrix behind its products, which keep its precision."""
    adjoint = matrix.conj().T

    def forward(x: np.ndarray) -> np.ndarray:
        return matrix @ x

    def backward(x: np.ndarray) -> np.ndarray:
        return adjoint @ x

    return LinearOperator(matrix.shape, forward, backward, forward, matrix.dtype, backward)


def unitary(n: int, dtype: Any = float, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((n, n))
    if np.dtype(dtype).kind == "c":
        noise = noise + 1j * rng.standard_normal((n, n))
    return np.linalg.qr(noise)[0]


def rotated(eigenvalues: Any, dtype: Any = float) -> np.ndarray:
    """A dense Hermitian matrix with these eigenvalues and random eigenvectors."""
    q = unitary(len(eigenvalues), dtype)
    matrix = (q * eigenvalues) @ q.conj().T
    return ((matrix + matrix.conj().T) / 2).astype(dtype)


def mixed(eigenvalues: np.ndarray) -> sp.csr_array:
    """A sparse matrix with these eigenvalues, mixed at random in groups of four."""
    rng = np.random.default_rng(0)
    groups = rng.permutation(eigenvalues).reshape(-1, 1, 4)
    q = np.linalg.qr(rng.standard_normal((len(groups), 4, 4)))[0]
    blocks = (q * groups) @ q.transpose(0, 2, 1)
    index = np.arange(len(groups) + 1)
    return sp.bsr_array(((blocks + blocks.transpose(0, 2, 1)) / 2, index[:-1], index)).tocsr()


def from_matrix(matrix: Any, hide: bool = True, hermitian: bool = True) -> Family:
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    exact = np.linalg.slogdet(dense.astype(np.result_type(dense, float)))[1]
    return Family(opaque(matrix) if hide else matrix, float(exact), hermitian)


def likelihood(
    matrix: np.ndarray, y: np.ndarray, derivatives: list[Any], null: np.ndarray | None = None
) -> tuple[Any, ...]:
    """The Gaussian log-likelihood, its gradient and its average information, by LAPACK.

    `null` is a unit null vector, if there is one.
    """
    projector = 0.0 if null is None else np.outer(null, null)
    inverse, y = np.linalg.inv(matrix + projector) - projector, y.reshape(len(y), -1)
    total = np.linalg.slogdet(matrix + projector)[1] + (len(y) - (null is not None)) * np.log(
        2 * np.pi
    )
    weights, draws = inverse @ y, y.shape[1]
    images = [each @ weights for each in derivatives]
    traces = np.array([np.sum(inverse * each) for each in derivatives])
    return (
        -(np.vdot(y, weights) + draws * total) / 2,
        ([np.vdot(weights, image) for image in images] - draws * traces) / 2,
        np.array([[np.vdot(u, inverse @ v) / 2 for u in images] for v in images]),
    )


def from_spectrum(eigenvalues: np.ndarray) -> Family:
    return from_matrix(rotated(eigenvalues) if len(eigenvalues) <= 200 else mixed(eigenvalues))


def public(name: str) -> Family:
    return from_matrix(workloads.matrix(name), hermitian=workloads.MATRICES[name][1])


def stored(workload: workloads.Workload) -> Family:
    return Family(*workload)


def rbf_with_jitter() -> np.ndarray:
    x = np.random.default_rng(0).random((200, 2))
    return np.exp(-cdist(x, x, "sqeuclidean") / 0.18) + 1e-6 * np.eye(200)


def kernel_operator() -> Family:
    x = np.random.default_rng(0).random((256, 3))
    s = cdist(x, x) * np.sqrt(3) / 0.5
    exact = np.linalg.slogdet((1 + s) * np.exp(-s) + 0.01 * np.eye(256))[1]
    return Family(KernelOperator(x, "matern32", lengthscale=0.5, noise=0.01), float(exact))


def by_cholesky(K: KernelOperator) -> Family:
    return Family(K, float(2 * np.log(cholesky_in_place(K.evaluate().T).diagonal()).sum()))


def many_points(
    kernel: str, points: Callable[[int], np.ndarray], nu: float | None = None
) -> Family:
    return by_cholesky(KernelOperator(points(20_000), kernel, nu=nu, lengthscale=0.1, noise=0.05))


def exponential_on_a_line(n: int) -> Family:
    """This kernel is a Markov process, so a Kalman filter gives its determinant."""
    x, variance, total = np.sort(point_sets.uniform(n, 1)[:, 0]), 1.0, 0.0
    for kept in np.exp(-2 * np.diff(x, append=2.0) / 0.1).tolist():
        total += math.log(variance + 0.05)
        variance = 1 - kept + kept * variance * 0.05 / (variance + 0.05)
    return Family(KernelOperator(x, "matern12", lengthscale=0.1, noise=0.05), total)


def localized() -> Family:
    """The identity but for one eigenvector, to which half of all sign vectors are orthogonal."""
    matrix = sp.eye_array(400).tolil()
    matrix[:2, :2] = np.eye(2) + 500 * np.array([[1, -1], [-1, 1]])
    return from_matrix(matrix.tocsr())


def nonsymmetric() -> Family:
    matrix = (unitary(150, seed=1) * np.geomspace(1, 20, 150)) @ unitary(150, seed=2)
    return from_matrix(matrix, hermitian=False)


def badly_scaled() -> Family:
    scales = sp.diags_array(10 ** np.random.default_rng(0).uniform(0, 5, 400))
    return from_matrix((scales @ workloads.poisson2d(20).operator @ scales).tocsr(), hide=False)


def large() -> Family:
    """Large enough for a pilot of four probes."""
    n = 60_000
    eigenvalues = np.r_[np.full(n // 2, 2.0), np.linspace(3, 9, n // 2)]
    return Family(mixed(eigenvalues), float(np.log(eigenvalues).sum()))


def chain(n: int, middle: float) -> sp.csr_array:
    return workloads.tridiagonal(n, -1.0, middle, -1.0)[0].tocsr()


def beside_chain(n: int, middle: float, *blocks: Any) -> tuple[sp.csr_array, np.ndarray]:
    """Small dense `blocks` and a chain that brings the size to `n`; and the eigenvalues."""
    bulk, eigenvalues = workloads.tridiagonal(n - sum(map(len, blocks)), -1.0, middle, -1.0)
    matrix = sp.csr_array(sp.block_diag([bulk, *map(np.array, blocks)]))
    return matrix, np.concatenate([eigenvalues, *map(np.linalg.eigvalsh, blocks)])


def clique(size: int, stiffness: float, mass: float) -> np.ndarray:
    """Unknowns that are all tied together. Sign vectors often miss its stiff eigenvectors."""
    return stiffness * (size * np.eye(size) - 1) + mass * np.eye(size)


def stiff_pair(n: int, form: Callable[[Any], Any] = sp.csr_array) -> Family:
    matrix, eigenvalues = beside_chain(n, 2.5, clique(2, 100.0, 0.5))
    return Family(form(matrix), float(np.log(eigenvalues).sum()))


def stiff_triangle() -> Family:
    """Only the triangle adds variance, and three sign vectors in four give the same wrong value."""
    return from_matrix(sp.block_diag([sp.diags_array(np.linspace(1, 3, 397)), clique(3, 300, 1)]))


def soft_pairs(n: int) -> Family:
    pairs = [clique(2, -0.5, 1 + gap) for gap in np.geomspace(1e-9, 1e-3, 5)]
    matrix, eigenvalues = beside_chain(n, 4.0, *pairs)
    return Family(opaque(matrix), float(np.log(eigenvalues).sum()))


def impurities(n: int) -> tuple[sp.csr_array, np.ndarray]:
    """A chain with three eigenvalues below its band, on localized eigenvectors; and those three."""
    dips = np.zeros(n)
    dips[[n // 6, n // 2, 5 * n // 6]] = 1.5
    return sp.csr_array(chain(n, 3.0) - sp.diags_array(dips)), np.full(3, 3 - np.hypot(2, 1.5))


def factorized(matrix: Any, form: Callable[[Any], Any] = sp.csr_array) -> Family:
    return Family(form(matrix), float(np.log(abs(splu(matrix.tocsc()).U.diagonal())).sum()))


def hubs(n: int) -> sp.csr_array:
    """The shifted Laplacian of a path with three hubs, of 30, 300 and 3,000 edges or all."""
    rng, degrees = np.random.default_rng(0), [30, 300, min(3000, n - 3)]
    ends = np.concatenate([3 + rng.permutation(n - 3)[:degree] for degree in degrees])
    edges = sp.csr_array((np.ones(len(ends)), (np.repeat([0, 1, 2], degrees), ends)), (n, n))
    edges += sp.eye_array(n, k=1)
    return sp.csr_array(sp.csgraph.laplacian(edges + edges.T) + sp.eye_array(n))


def causal_filter(n: int, ratio: float) -> Family:
    """Unit triangular. With a `ratio` above 1, one singular value is near ``ratio**-n``."""
    matrix = sp.csr_array(sp.eye_array(n) + ratio * sp.eye_array(n, k=-1))
    return Family(opaque(2 * matrix), n * np.log(2), hermitian=False)


def grid(side: int) -> sp.csr_array:
    """A shifted Laplacian, whose logarithm decays within a few cells."""
    return sp.csr_array(sp.kronsum(chain(side, 2.25), chain(side, 2.25)))


def shuffled(matrix: sp.csr_array) -> sp.csr_array:
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


def with_springs(count: int, stiffness: float, among: int) -> Family:
    """A grid with springs between random pairs of its first few unknowns."""
    ends = np.random.default_rng(0).integers(among, size=(2, count))
    springs = sp.csr_array((np.full(count, stiffness), tuple(ends)), (3600, 3600))
    return factorized(grid(60) + sp.csgraph.laplacian(springs + springs.T), opaque)


def periodic() -> Family:
    """Only every 30th unknown is coupled far afield, so a few classes could hold the variance."""
    links = sp.diags_array(1.0 * (np.arange(3600 - 210) % 30 == 0), offsets=210)
    return factorized(grid(60) + sp.csgraph.laplacian(links + links.T), opaque)


def linked_chain() -> Family:
    """The link's length is a multiple of several small primes."""
    ends = sp.csr_array(([1.0, -1.0], ([0, 0], [100, 490])), (1, 2000))
    return factorized(chain(2000, 4.0) + 4 * ends.T @ ends, opaque)


def soft_chain() -> Family:
    """Scattered unknowns form a nearly singular chain, along which log A reaches very far."""
    path, outside = np.random.default_rng(0).choice(3600, 40, replace=False), np.ones(3600)
    outside[path] = 0
    links = sp.csr_array((np.full(39, 2.0), (path[:-1], path[1:])), (3600, 3600))
    rest = sp.diags_array(outside) @ (grid(60) + sp.eye_array(3600)) @ sp.diags_array(outside)
    soft = sp.csgraph.laplacian(links + links.T) + sp.diags_array(1e-4 * (1 - outside))
    return factorized(rest + soft, opaque)


def mirrored() -> Family:
    """Each unknown is tied to its mirror image, so a few classes of any lattice hold many pairs."""
    identity = sp.eye_array(3600, format="csr")
    return factorized(grid(60) + 1.5 * identity - identity[::-1], opaque)


def complex_darcy() -> Family:
    matrix, exact, _ = factorized(problems.darcy(12))
    phases = sp.diags_array(np.exp(1j * np.arange(12**3)))
    return Family(sp.csr_array(phases @ matrix @ phases.conj()), exact)


def from_function(size: int, product: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
    """A real symmetric operator, whose `product` takes vectors and blocks."""
    return LinearOperator((size, size), product, product, product, float)


def neumann(side: int) -> sp.csr_array:
    """A grid's Laplacian with free edges, which is singular."""
    path = sp.csgraph.laplacian(sp.eye_array(side, k=1) + sp.eye_array(side, k=-1))
    return sp.csr_array(sp.kronsum(path, path))


def faint_dense_term(shift: float, term: float) -> Family:
    """The dense term is ``term / n`` in every entry, and moves only the least eigenvalue."""
    matrix, line = (
        neumann(60) + shift * sp.eye_array(3600),
        2 - 2 * np.cos(np.pi * np.arange(60) / 60),
    )
    eigenvalues = np.add.outer(line, line).ravel() + (matrix[0, 0] - 2)
    eigenvalues[0] += term
    operator = from_function(3600, lambda x: matrix @ x + term * x.mean(axis=0))
    return Family(operator, float(np.log(eigenvalues).sum()))


def plus_low_rank(matrix: sp.csr_array, strength: float, rank: int = 3) -> Family:
    """A sparse matrix plus a dense term, each of whose eigenvalues is about `strength`."""
    size = matrix.shape[0]
    factor = np.random.default_rng(0).standard_normal((size, rank)) * (strength / size) ** 0.5
    small = np.eye(rank) + factor.T @ splu(matrix.tocsc()).solve(factor)
    operator = from_function(size, lambda x: matrix @ x + factor @ (factor.T @ x))
    return Family(operator, factorized(matrix).exact + float(np.linalg.slogdet(small)[1]))


def through_fft(matrix: sp.csr_array, dtype: Any = float) -> LinearOperator:
    """Hide a symmetric matrix behind products that have the noise of an FFT in every entry."""

    def product(x: np.ndarray) -> np.ndarray:
        image = (matrix @ x).astype(dtype)
        return scipy.fft.irfft(scipy.fft.rfft(image, axis=0), len(x), axis=0)

    return from_function(matrix.shape[0], product)


def below_the_noise() -> Family:
    """Links that single precision hides hold two soft halves together."""
    half = neumann(42) + 2.0**-16 * sp.eye_array(42**2)
    links = sp.kron([[1, -1], [-1, 1]], 2.0**-24 * sp.eye_array(42**2))
    matrix = shuffled(sp.csr_array(sp.block_diag([half, half]) + links))
    return factorized(matrix, partial(through_fft, dtype=np.float32))


def with_dense_rows(hermitian: bool) -> Family:
    """A grid with three more unknowns that are coupled to all the others."""
    border = np.random.default_rng(0).standard_normal((3, 3600)) / 60
    column = border.T if hermitian else None
    matrix = sp.block_array([[grid(60), column], [border, 50 * sp.eye_array(3)]], format="csr")
    return factorized(matrix, opaque)._replace(hermitian=hermitian)


def one_far_coupling(strength: float) -> Family:
    """One link is all that grounds the second of two grids."""
    halves = sp.block_diag([neumann(42) + sp.eye_array(42**2), neumann(42)])
    ends = sp.csr_array(([1.0, -1.0], ([0, 0], [500, 3000])), (1, 2 * 42**2))
    return factorized(sp.csr_array(halves + strength * ends.T @ ends), opaque)


def cancelling() -> Family:
    """Every entry is 1 or -1, in a scattered order, so that many sums of them vanish."""
    skew = sp.diags_array([1.0, -1.0, 1.0, -1.0], offsets=[1, -1, 60, -60], shape=(3600, 3600))
    return factorized(shuffled(sp.csr_array(skew + sp.eye_array(3600))), opaque)._replace(
        hermitian=False
    )


def in_single_precision(matrix: sp.csr_array) -> Family:
    single = matrix.astype(np.float32)
    return Family(opaque(single), factorized(single.astype(float)).exact)


def fading_tails() -> Family:
    """A fractional power of a periodic Laplacian, whose entries fall as a power of the distance."""
    symbol = (2 - 2 * np.cos(2 * np.pi * np.arange(4096) / 4096)) ** 0.9 + 1e-3

    def product(x: np.ndarray) -> np.ndarray:
        return scipy.fft.ifft(symbol * scipy.fft.fft(x.T)).real.T

    return Family(from_function(4096, product), float(np.log(symbol).sum()))


def inner_solve() -> Family:
    """A stiffness matrix plus the inverse of a mass matrix, which is applied only to 1e-7."""
    (stiffness, soft), (mass, heavy) = (
        workloads.tridiagonal(3000, *row) for row in ((-1.0, 2.0, -1.0), (1.0, 8.0, 1.0))
    )

    def product(x: np.ndarray) -> np.ndarray:
        return stiffness @ x + 1e-2 * cg(mass, x, rtol=1e-7)[0]

    # The sign of the mass matrix's couplings reverses the order of its eigenvalues.
    exact = np.log(soft + 1e-2 / heavy[::-1]).sum()
    return Family(LinearOperator((3000, 3000), product, product, dtype=float), float(exact))


#: Operators whose recovered entries are easily taken for all that there is.
MISLEADING: dict[str, Callable[[], Family]] = {
    "recovery, a faint dense term, condition 1e7": lambda: faint_dense_term(2.0**-30, 1e-6),
    "recovery, a faint dense term, condition 1e11": lambda: faint_dense_term(2.0**-37, 5e-11),
    "recovery, a faint term that softens": lambda: faint_dense_term(2.0**-26, -0.9 * 2.0**-26),
    "recovery, a singular part and a dense term": lambda: faint_dense_term(0.0, 1.0),
    "recovery, sparse plus low rank": lambda: plus_low_rank(workloads.poisson2d(60).operator, 2.0),
    "recovery, a dominant term of low rank": lambda: plus_low_rank(
        workloads.poisson2d(100).operator, 1e4
    ),
    "recovery, entries below the noise": below_the_noise,
    "recovery, a few dense rows": lambda: with_dense_rows(hermitian=True),
    "recovery, a few dense rows, nonsymmetric": lambda: with_dense_rows(hermitian=False),
    "recovery, one far coupling": lambda: one_far_coupling(1e-6),
    "recovery, entries that cancel": cancelling,
    "recovery, fading tails": fading_tails,
    "recovery, an inexact inner solve": inner_solve,
    "recovery, single precision": lambda: in_single_precision(shuffled(problems.darcy(15))),
}


def densified(operator: Any, hermitian: bool = True) -> Family:
    columns = [operator @ unit for unit in np.eye(operator.shape[1], dtype=operator.dtype)]
    return Family(operator, float(np.linalg.slogdet(columns)[1]), hermitian)


#: Dense operators on grids, which a fast transform diagonalizes more or less.
NEARLY_STATIONARY: dict[str, Callable[[], Family]] = {
    "transform, a time series": lambda: densified(convolutions.long_memory(2000)),
    "transform, an image": lambda: densified(convolutions.field((40, 50))),
    "transform, a wrong grid": lambda: densified(
        as_operator(convolutions.field((40, 50)), dims=(50, 40))
    ),
    "transform, a tilted kernel": lambda: densified(convolutions.tilted(40)),
    "transform, two fields": lambda: densified(convolutions.two_fields(28)),
    "transform, complex": lambda: densified(convolutions.waves(32)),
    "transform, nonsymmetric": lambda: densified(convolutions.drift(32), hermitian=False),
    "transform, three defects": lambda: densified(convolutions.with_defects(40)),
    "transform, far from stationary": lambda: densified(convolutions.two_regions(32)),
    "transform, tomography": lambda: densified(operators.tomography(32).operator),
}

#: Operators that a few columns show to be local, though they are not everywhere.
DECEPTIVE: dict[str, Callable[[], Family]] = {
    "probing, one region not local": lambda: with_springs(600, 0.3, 200),
    "probing, long-range couplings": lambda: with_springs(25, 20.0, 3600),
    "probing, a ring": lambda: factorized(
        chain(2003, 3.0) - sp.diags_array([1.0, 1.0], offsets=[-2002, 2002], shape=(2003, 2003)),
        opaque,
    ),
    "probing, a chain with one link": linked_chain,
    "probing, periodic coefficients": periodic,
    "probing, a soft chain": soft_chain,
    "probing, mirror images": mirrored,
    "probing, stencil plus low rank": lambda: plus_low_rank(grid(60), 0.16),
    "probing, shuffled grid": lambda: factorized(shuffled(grid(60)), opaque),
    "probing, shuffled grid, stored": lambda: factorized(shuffled(grid(60))),
}

#: Sizes on both sides of each threshold in the code, and the form of input that it concerns.
_THRESHOLDS = {
    "sparse or dense factors": (100, sp.csr_array),
    "dense products": (1024, lambda matrix: matrix.toarray()),
    "block width": (2048, opaque),
    "panels of Cholesky": (12_000, lambda matrix: matrix.toarray()),
    "size of the pilot": (50_000, opaque),
    "largest block": (2**22, sp.csr_array),
}


def _outer(columns: np.ndarray) -> LinearOperator:
    return aslinearoperator(columns) @ aslinearoperator(columns).T


def _diagonal(values: np.ndarray) -> LinearOperator:
    return aslinearoperator(sp.diags_array(values))


def _orthonormal(n: int, rank: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((n, rank)))[0]


def cancelling_terms() -> Family:
    """Two thin terms whose difference is a millionth of either."""
    term = _outer(_orthonormal(600, 5))
    return Family(
        (1e6 + 3) * term + _diagonal(np.full(600, 2.0)) - 1e6 * term, math.log(2.0**595 * 5**5)
    )


def nearly_singular_downdate() -> Family:
    """An ill-conditioned chain, less a term that leaves the inner matrix at 2**-12.

    The entries are exact in binary, and the chain's inverse has ``(n + 1) / 4`` in its middle. So
    the answer has a closed form.
    """
    n, gap = 1023, 2.0**-12
    chain = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    middle = aslinearoperator(np.eye(n, 1, -(n // 2)))
    term = (1 - gap) * 4 / (n + 1) * middle @ middle.T
    return Family(aslinearoperator(chain) - term, math.log((n + 1) * gap))


def indefinite_parts() -> Family:
    """A diagonal with negative entries, which a thin term makes definite."""
    values = np.r_[-np.ones(3), np.geomspace(1, 30, 597)]
    columns = 2 * np.eye(600, 3) + _orthonormal(600, 3) / 4
    exact = from_matrix(np.diag(values) + columns @ columns.T).exact
    return Family(_diagonal(values) + _outer(columns), exact)


def overridden_product() -> Family:
    """A subclass of SciPy's sum, whose product adds a term that its tree does not show."""
    values, columns, hidden = (
        np.geomspace(1, 30, 600),
        9 * _orthonormal(600, 5),
        grid(25)[:600, :600],
    )
    plain = _diagonal(values) + _outer(columns)

    class Extended(type(plain)):
        def _matmat(self, x: np.ndarray) -> np.ndarray:
            return plain @ x + hidden @ x

        _matvec = _rmatvec = _rmatmat = _matmat

    exact = from_matrix(np.diag(values) + columns @ columns.T + hidden).exact
    return Family(Extended(*plain.args), exact)


def changed_in_place() -> Family:
    """A sum whose inverse and thin term were changed after a first call had factorized them."""
    precision, columns = sp.csr_array(grid(25)), _orthonormal(625, 5)
    operator = as_operator(Inverse(precision) + _outer(columns))
    logdet(operator, rng=0)
    precision.data /= 9
    columns *= 7
    exact = from_matrix(np.linalg.inv(precision.toarray()) + columns @ columns.T).exact
    return Family(operator, exact)


def low_rank_on_noise(noise: float, n: int, rank: int) -> Family:
    """A multiple of the identity, plus a Gram matrix that is known only by its products."""
    values = np.geomspace(1, 300, rank)
    root = opaque((_orthonormal(n, rank) * values**0.5) @ unitary(rank))
    exact = (n - rank) * math.log(noise) + np.log(noise + values).sum()
    return Family(_diagonal(np.full(n, noise)) + root @ root.H, exact)


def dropped_rows() -> Family:
    """A shifted Kronecker product on a grid from which a quarter of the points are missing."""
    left, right = rotated(np.geomspace(0.01, 9, 30)), rotated(np.geomspace(0.1, 30, 32))
    kept = np.sort(np.random.default_rng(0).permutation(960)[:720])
    rows = pylops.Restriction(960, kept)
    whole = pylops.Kronecker(pylops.MatrixMult(left), pylops.MatrixMult(right))
    exact = from_matrix(np.kron(left, right)[kept][:, kept] + 0.1 * np.eye(720)).exact
    return Family(rows @ whole @ rows.H + 0.1 * pylops.Identity(720), exact)


def congruence() -> Family:
    """A closure between two scalings that have both signs and span twelve orders of magnitude."""
    core = from_matrix(rotated(np.geomspace(1, 100, 600)))
    scales = _diagonal(np.geomspace(1e-6, 1e6, 600) * (-1) ** np.arange(600))
    return Family(scales @ core.operator @ scales, core.exact)


def under_inverse() -> Family:
    """The inverse of a closure. Its interval is that of the closure, turned round."""
    matrix = from_matrix(rotated(np.r_[np.full(3, 1e-4), np.geomspace(1, 100, 597)]))
    return Family(Inverse(matrix.operator), -matrix.exact)


#: Operators that are built from parts, to fool the identities or to have a part of them sampled.
ALGEBRA: dict[str, Callable[[], Family]] = {
    "algebra, cancelling terms": cancelling_terms,
    "algebra, a nearly singular downdate": nearly_singular_downdate,
    "algebra, indefinite parts": indefinite_parts,
    "algebra, an overridden product": overridden_product,
    "algebra, parts changed in place": changed_in_place,
    "algebra, a base far below the rest": lambda: low_rank_on_noise(1e-20, 600, 40),
    "algebra, a sampled inner matrix": lambda: low_rank_on_noise(1.0, 900, 300),
    "algebra, sampled dropped rows": dropped_rows,
    "algebra, a sampled core": congruence,
    "algebra, sampled under an inverse": under_inverse,
}


def inexact_kernel() -> Family:
    matrix = closures.matern(point_sets.uniform(closures.SIZE), noise=0.1)
    return from_matrix(matrix)._replace(operator=closures.inexact(matrix, 1e-7))


def located(shape: Callable[[int], np.ndarray], defect: float = 0.0) -> Family:
    """A kernel behind a closure with points. A `defect` spoils an entry that no column shows."""
    matrix = closures.matern(points := shape(closures.SIZE))
    matrix[[7, 8], [8, 7]] += defect
    return from_matrix(matrix)._replace(operator=as_operator(opaque(matrix), points=points))


#: Dense closures, for a hierarchical factor or for the kernel that their columns show.
DENSE_CLOSURES: dict[str, Callable[[], Family]] = {
    **{
        f"hierarchical, {name}": lambda build=build: from_matrix(build())
        for name, build in closures.MATRICES.items()
    },
    "hierarchical, inexact products": inexact_kernel,
    "read kernel, clusters": partial(located, point_sets.clusters),
    "read kernel, repeated points": partial(located, point_sets.repeated),
    "read kernel, one wrong entry": partial(located, point_sets.uniform, 0.009),
}

_BUILDERS: dict[str, Callable[[], Family]] = {
    "one dominant eigenvalue": lambda: from_spectrum(np.r_[1e6, np.ones(199)]),
    "five dominant eigenvalues": lambda: from_spectrum(
        np.r_[np.geomspace(1e3, 1e7, 5), np.linspace(1, 1.1, 195)]
    ),
    "one dominant, nearly diagonal": lambda: from_matrix(
        np.diag(np.linspace(1, 9, 200)) + 1e3 * np.ones((200, 200))
    ),
    "one localized eigenvector": localized,
    "tight clusters": lambda: from_spectrum(
        np.repeat([1.0, 30, 1e3, 1e5], 100) * np.linspace(1, 1 + 1e-6, 400)
    ),
    "1% at 1e-10 below the bulk": lambda: from_spectrum(
        np.r_[np.linspace(1e-10, 2e-10, 10), np.linspace(1, 10, 990)]
    ),
    "0.3% at 1e-9 below a wide bulk": lambda: from_spectrum(
        np.r_[np.full(3, 1e-9), np.geomspace(1e-2, 1, 997)]
    ),
    "power law, condition 1e6": lambda: from_spectrum(np.arange(1.0, 1001) ** -2),
    "power law, condition 1e12": lambda: from_spectrum(np.arange(1.0, 1001) ** -4),
    "log-uniform, condition 1e3": lambda: from_spectrum(np.geomspace(1, 1e3, 1000)),
    "log-uniform, condition 1e12": lambda: from_spectrum(np.geomspace(1, 1e12, 1000)),
    "kernel with 1e-6 jitter": lambda: from_matrix(rbf_with_jitter()),
    "logs that cancel": lambda: from_spectrum(np.geomspace(0.1, 10, 1000)),
    "diagonal": lambda: from_matrix(sp.diags_array(np.geomspace(1, 1e3, 1000)).tocsr()),
    "n = 1": lambda: from_matrix(np.array([[3.0]])),
    "n = 2": lambda: from_spectrum(np.array([2.0, 7.0])),
    "n = 10": lambda: from_spectrum(np.geomspace(2, 500, 10)),
    "float32": lambda: from_matrix(rotated(np.geomspace(1, 300, 200), np.float32)),
    "complex": lambda: from_matrix(rotated(np.geomspace(1, 100, 100), complex)),
    "nonsymmetric": nonsymmetric,
    "Poisson, stored": lambda: stored(workloads.poisson2d(30)),
    "badly scaled, stored": badly_scaled,
    "convection, stored": lambda: stored(workloads.convection(12)),
    "spatial lag, stored": lambda: stored(workloads.spatial_lag(1000)),
    "kernel with 1e-6 jitter, stored": lambda: from_matrix(rbf_with_jitter(), hide=False),
    "KernelOperator": kernel_operator,
    **{
        f"fast product, {kernel}, n = 20,000": partial(many_points, kernel, point_sets.uniform)
        for kernel in ("rbf", "matern12", "matern32", "matern52")
    },
    "fast product, clusters, n = 20,000": partial(many_points, "matern32", point_sets.clusters),
    "fast product, clusters, nu = 0.2, n = 20,000": partial(
        many_points, "matern", point_sets.clusters, 0.2
    ),
    "fast product, a line, n = 60,000": partial(exponential_on_a_line, 60_000),
    "60,000 unknowns, stored": large,
    "stiff pair, n = 60,000, stored": lambda: stiff_pair(60_000),
    "incomplete Cholesky, darcy": lambda: factorized(problems.darcy(14)),
    "incomplete Cholesky, shuffled spacetime": lambda: factorized(
        shuffled(problems.spacetime(300, 8))
    ),
    "incomplete Cholesky, spde": lambda: factorized(problems.spde(3000, 0.5)),
    "incomplete Cholesky, complex": complex_darcy,
    "incomplete LU, convection": lambda: stored(workloads.convection(50)),
    "incomplete LU, spatial lag": lambda: stored(workloads.spatial_lag(3000)),
    "direct solvers, darcy, stored, n = 2,744": lambda: factorized(problems.darcy(14)),
    "probing, a grid": lambda: factorized(grid(60), opaque),
    **DECEPTIVE,
    **MISLEADING,
    **NEARLY_STATIONARY,
    **ALGEBRA,
    **DENSE_CLOSURES,
    "stiff triangle on a diagonal": stiff_triangle,
    "soft pairs, n = 400": lambda: soft_pairs(400),
    "soft pairs, n = 60,000": lambda: soft_pairs(60_000),
    "impurities, n = 60,000, stored": lambda: factorized(impurities(60_000)[0]),
    "hubs, n = 1,000": lambda: factorized(hubs(1000), opaque),
    "hubs, n = 60,000, stored": lambda: factorized(hubs(60_000)),
    "minimum-phase filter, n = 60,000": lambda: causal_filter(60_000, 0.5),
    "filter with a null vector, n = 60,000": lambda: causal_filter(60_000, 2.0),
    **{
        f"stiff pair, n = {n:,} ({name})": partial(stiff_pair, n, form)
        for name, (size, form) in _THRESHOLDS.items()
        for n in (size, size + 1)
    },
    **{name: (lambda name=name: public(name)) for name in workloads.MATRICES},
}
NAMES = list(_BUILDERS)


@lru_cache(maxsize=2)
def family(name: str) -> Family:
    return _BUILDERS[name]()
