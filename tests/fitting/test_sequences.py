"""Random sequences of prepare, update, solve and gradient, with a dense answer at every step.

A seed determines its whole sequence, which is printed if it fails. It starts on a named route, and
then values move, entries are lost and gained, the matrix is rewritten in place, and earlier
`Prepared` objects are taken up again.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from assembled import pick
from conftest import EXTRAS, SPARSE_SOLVERS, seeds
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
    Gram,
    KernelOperator,
    Rescaled,
    as_operator,
    prepare,
)
from operator_logdet._core import costs

#: So high that a miss among thousands of intervals is a fault, and not bad luck.
CONFIDENCE = 1 - 1e-6
STEPS = 9


def grid_edges(sides):
    index = np.arange(np.prod(sides)).reshape(sides)
    ends = [(np.delete(index, -1, axis), np.delete(index, 0, axis)) for axis in range(len(sides))]
    return np.hstack([np.reshape(pair, (2, -1)) for pair in ends])


@dataclass(frozen=True)
class Network:
    """A grid's weighted Laplacian, with two sets of far links, a diagonal and perhaps a wind."""

    sides: tuple
    contrast: float = 0.0
    shift: float = 0.3
    wind: float = 0.0
    is_complex: bool = False
    #: The weights of a few far links, and of so many that they fill a factor.
    links: tuple = (0.0, 0.0)
    scale: float = 1.0
    #: What is added to the diagonal along one edge of the grid, as for a Dirichlet condition.
    penalty: float = 0.0
    #: Whether the rows are in a random order, which leaves zeros on the diagonal.
    is_shuffled: bool = False

    def laplacian(self, which):
        """Return that of the grid for -1, and else that of one set of links."""
        rng, size = np.random.default_rng(which + 1), int(np.prod(self.sides))
        if which < 0:
            ends = grid_edges(self.sides)
        else:
            ends = rng.integers(size, size=(2, (6, 2 * size)[which]))
        weights = np.exp(self.contrast * rng.normal(size=ends.shape[1]))
        phases = np.exp(1j * rng.normal(size=len(weights)) / 4) if self.is_complex else 1.0
        W = sp.csr_array((weights * phases, tuple(ends)), (size, size))
        degrees = abs(W).sum(axis=0) + abs(W).sum(axis=1)
        wind = self.wind if which < 0 else 0.0
        return sp.diags_array(degrees) - (1 + wind) * W - (1 - wind) * W.T.conj()

    def matrix(self):
        total = self.laplacian(-1)
        total = total + self.shift * sp.eye_array(total.shape[0])
        for which, weight in enumerate(self.links):
            total = total + weight * self.laplacian(which) if weight else total
        size = total.shape[0]
        total = total + sp.diags_array(self.penalty * (np.arange(size) < self.sides[-1]))
        order = np.random.default_rng(0).permutation(size) if self.is_shuffled else slice(None)
        return sp.csr_array(self.scale * total)[order].sorted_indices()

    def derivatives(self):
        size = int(np.prod(self.sides))
        local = sp.diags_array(1.0 * (np.arange(size) < 9))
        far = [self.laplacian(0), self.laplacian(1), sp.eye_array(size, k=size // 3)]
        return [sp.eye_array(size), self.laplacian(-1), local, *far]

    def moved(self, rng):
        near, far = np.exp(0.02 * rng.normal()), np.exp(1.5 * rng.normal())
        links = [(0.0, 0.0), (0.3, 0.0), (0.0, 0.05), (2.0, 0.02)]
        changes = [
            {"shift": self.shift * near},
            {"shift": self.shift * far},
            {"scale": self.scale * pick(rng, [near, far, 1e3, 1e-3])},
            {"contrast": pick(rng, [0.0, 0.3, 1.0])},
            {"links": pick(rng, links)},
            {"links": pick(rng, links)},
        ]
        if self.wind:
            changes.append({"wind": pick(rng, [0.3, 0.9, 4.0])})
        if self.shift:
            changes.append({"is_complex": rng.random() < 0.5})
        if self.penalty:
            changes += [{"penalty": 10 ** rng.uniform(8, 30)}] * 2
        if self.is_shuffled:
            changes.append({"is_shuffled": False})
        return replace(self, **pick(rng, changes))


@dataclass(frozen=True)
class Cloud:
    """A Matern kernel with noise on random points."""

    dimensions: int
    size: int
    length: float
    noise: float = 0.05
    seed: int = 0

    def matrix(self):
        points = np.random.default_rng(self.seed).random((self.size, self.dimensions))
        return KernelOperator(points, "matern32", lengthscale=self.length, noise=self.noise)

    def derivatives(self):
        return self.matrix().derivatives()

    def moved(self, rng):
        factor = np.exp(pick(rng, [0.02, 0.7]) * rng.normal())
        changes = {"length": self.length * factor}, {"noise": self.noise * factor}, {"seed": 1}
        return replace(self, **pick(rng, changes))


def dense(A):
    return A.toarray() if sp.issparse(A) else np.array(A @ np.eye(A.shape[1]))


def behind_closures(A):
    return LinearOperator(A.shape, A.dot, lambda x: A.T.conj() @ x, A.dot, A.dtype)


def with_spikes(A):
    spikes = np.random.default_rng(0).standard_normal((A.shape[0], 8))
    return behind_closures(A) + aslinearoperator(spikes) @ aslinearoperator(spikes.T)


def in_blocks(A):
    edges = np.linspace(0, A.shape[0], 6).astype(int)
    blocks = [A[start:stop, start:stop].toarray() for start, stop in pairwise(edges)]
    return pylops.BlockDiag([pylops.MatrixMult(block, dtype=A.dtype) for block in blocks])


#: How a user may hand over a matrix. Most share its memory.
SPARSE = [
    lambda A: A,
    as_operator,
    lambda A: Rescaled(A, 0.5),
    lambda A: 2 * aslinearoperator(A),
    lambda A: aslinearoperator(A) + aslinearoperator(A),
]
STORED, OPAQUE = SPARSE[:2], [behind_closures, lambda A: as_operator(behind_closures(A))]
DENSE = [sp.csr_array.toarray, lambda A: as_operator(A.toarray())]
PLANE, CUBE = Network((26, 27)), Network((9, 9, 9), contrast=1.0, shift=0.01)
SMALL, WINDY = Network((12, 13)), Network((26, 27), wind=0.5)
SINGULAR, PINNED = Network((26, 27), shift=0.0), Network((26, 27), penalty=1e20)
SHUFFLED = replace(WINDY, is_shuffled=True)
EXACT, ITERATIVE, GENERAL = {"method": "exact"}, {"method": "iterative"}, {"hermitian": False}
LAPACK = {"method": "dense"}
#: Each round of the starts puts another sparse solver here.
DIRECT = {"method": "superlu"}
JACOBI, INCOMPLETE, VECCHIA, LOW_RANK = (
    {"preconditioner": name} for name in ("jacobi", "incomplete", "vecchia", "low_rank")
)
NULL = {"nullspace": np.ones(26 * 27)}

#: The words in the first route's name, the first state, the forms, and the keywords.
#: A start without words leaves the choice to the library, so its updates may change the route.
STARTS = [
    ("dense Cholesky", SMALL, DENSE + OPAQUE, LAPACK),
    ("dense LU", replace(SMALL, wind=0.5), DENSE + OPAQUE, LAPACK | GENERAL),
    ("banded Cholesky", Network((500,)), SPARSE, EXACT),
    ("banded LU", Network((500,), wind=0.5), STORED, EXACT | GENERAL),
    ("block diagonal", PLANE, [in_blocks], {}),
    ("exact", PLANE, SPARSE, DIRECT),
    ("", replace(PLANE, links=(0.0, 0.05)), SPARSE, {"atol": 0.01}),
    ("exact", PLANE, [Gram], DIRECT),
    ("exact", SINGULAR, SPARSE, DIRECT | NULL),
    ("exact", WINDY, SPARSE[:-1], DIRECT | GENERAL),
    ("", CUBE, SPARSE, {"rtol": 0.03}),
    ("SLQ", PLANE, OPAQUE + SPARSE, {"atol": 30, **ITERATIVE}),
    ("SLQ", replace(PLANE, shift=2.0), [Gram], {"atol": 20, **ITERATIVE}),
    ("SLQ", SINGULAR, OPAQUE + STORED, {"atol": 30, **ITERATIVE, **NULL}),
    ("lattice", replace(PLANE, shift=1.0), OPAQUE, {"atol": 0.2, **ITERATIVE}),
    ("exact traces", PLANE, STORED, {"atol": 2, "preconditioner": None, **ITERATIVE}),
    ("Jacobi", replace(CUBE, shift=1.0), STORED, {"atol": 10, **JACOBI}),
    ("incomplete Cholesky", CUBE, SPARSE, {"atol": 0.02, **INCOMPLETE}),
    ("incomplete LU", WINDY, STORED, {"atol": 0.02, **INCOMPLETE, **GENERAL}),
    ("A.H @ A", WINDY, OPAQUE, {"atol": 20, **ITERATIVE, **GENERAL}),
    ("rank-", Network((26, 27), shift=1.0, scale=1e-4), [with_spikes], {"atol": 4, **LOW_RANK}),
    ("your", PLANE, STORED + OPAQUE, {"atol": 20, "preconditioner": "mine", **ITERATIVE}),
    ("SLQ", PLANE, STORED + OPAQUE, {"method": SLQ(probes=32, steps=40)}),
    ("subspace", PLANE, STORED, {"method": "subspace", "rtol": 0.05}),
    ("sparse inverse", Cloud(2, 500, 0.2), [as_operator], {"atol": 1, **VECCHIA}),
    ("sparse inverse", PLANE, DENSE, {"atol": 1, **VECCHIA}),
    ("denoised", Cloud(1, 900, 0.5), [as_operator], {"atol": 0.01, **VECCHIA}),
    ("exact", PINNED, SPARSE + OPAQUE, EXACT),
    ("", replace(PINNED, penalty=1e8), SPARSE + OPAQUE, {"atol": 1}),
    ("SLQ", replace(PINNED, penalty=1e30), STORED, {"atol": 1, **ITERATIVE}),
    ("", replace(SMALL, penalty=1e12), DENSE + OPAQUE, {}),
    ("exact", SHUFFLED, SPARSE[:-1] + OPAQUE, DIRECT | GENERAL),
    ("exact", replace(SHUFFLED, penalty=1e16), SPARSE[:-1] + OPAQUE, EXACT | GENERAL),
    ("incomplete LU", SHUFFLED, STORED, {"atol": 0.02, **INCOMPLETE, **GENERAL}),
]


@dataclass
class Held:
    """A `Prepared`, what it was made from, and the truth."""

    p: object
    state: object
    matrix: object
    given: object
    truth: np.ndarray
    null: np.ndarray
    is_rewritten: bool = False

    @cached_property
    def inverse(self):
        return np.linalg.inv(self.lifted) - self.null / self.level

    @property
    def level(self):
        return abs(self.truth).max()

    @property
    def lifted(self):
        return self.truth + self.level * self.null

    @property
    def logdet(self):
        return np.linalg.slogdet(self.lifted)[1] - np.trace(self.null) * np.log(self.level)


def check(estimate, exact, size):
    (low, high), slack = estimate.interval, 1e-9 * size
    assert low - slack <= exact <= high + slack, f"{estimate!r} misses {exact}"
    assert np.isfinite(estimate.error) or not estimate.converged, estimate


class Sequence:
    def __init__(self, seed, solver):
        self.rng = rng = np.random.default_rng(seed)
        self.words, self.start, self.forms, keywords = STARTS[seed % len(STARTS)]
        self.keywords = {"rng": seed, "confidence": CONFIDENCE, **keywords}
        if keywords.get("method") == "superlu":
            # CHOLMOD takes only a positive definite matrix.
            is_refused = solver == "cholmod" and "hermitian" in keywords
            self.keywords["method"] = "superlu" if is_refused else solver
        elif keywords.get("method") != "exact":
            self.keywords["max_matvecs"] = pick(rng, [20_000, 40_000])
        self.mine = SimpleNamespace(inverse_factor=sp.eye_array(26 * 27, format="csr"), logdet=0.0)
        if keywords.get("preconditioner") == "mine":
            self.keywords["preconditioner"] = self.mine
        self.held = []

    def hold(self, make, state, matrix, given):
        truth = dense(given)
        null = np.full(truth.shape, ("nullspace" in self.keywords) / len(truth))
        self.held.append(held := Held(make(given), state, matrix, given, truth, null))
        print(f"    {held.p.logdet!r}")
        check(value := held.p.logdet, held.logdet, len(truth))
        assert np.isfinite(value.error) and value.matvecs <= self.keywords.get("max_matvecs", 1e6)

    def begin(self):
        print(f"prepare {self.start} with {self.keywords}")
        matrix = self.start.matrix()
        given = pick(self.rng, self.forms)(matrix)
        self.hold(lambda A: prepare(A, **self.keywords), self.start, matrix, given)
        assert self.words in self.held[0].p.logdet.method

    def update(self, held):
        state = held.state.moved(self.rng)
        print(f"update to {state}")
        matrix = state.matrix()
        self.hold(held.p.update, state, matrix, pick(self.rng, self.forms)(matrix))

    def rewrite(self, held):
        """Change the matrix or the user's preconditioner in place, and update with the same."""
        if not sp.issparse(held.matrix):
            return
        factor, entries = pick(self.rng, [1.02, 0.5, 3.0]), held.matrix
        if self.keywords.get("preconditioner") is self.mine and self.rng.random() < 0.5:
            print(f"rewrite the preconditioner by {factor}")
            self.mine.inverse_factor.data *= factor
            self.mine.logdet -= 2 * entries.shape[0] * np.log(factor)
        elif isinstance(held.given, np.ndarray):
            print(f"rewrite the array by {factor}")
            held.given *= factor
        else:
            print(f"rewrite the entries by {factor}")
            # A penalty stays as it is, so that the norm of a product hardly changes.
            is_penalty = abs(entries.data) > 1e5 * np.median(abs(entries.data))
            entries.data[~(is_penalty & bool(held.state.penalty))] *= factor
            if held.state.shift and not (held.state.is_shuffled or held.state.penalty):
                entries.setdiag(entries.diagonal() * self.rng.uniform(1, 1.5, entries.shape[0]))
        for other in self.held:
            other.is_rewritten |= other.given is held.given
        if not np.allclose(dense(held.given), held.truth, rtol=1e-3, atol=0):
            with pytest.raises(ValueError, match="changed in place after it was prepared"):
                held.p.solve(np.ones(len(held.truth)))
        self.hold(held.p.update, held.state, held.matrix, held.given)

    def solve(self, held):
        shape = len(held.truth), *pick(self.rng, [(), (3,)])
        b = self.rng.normal(size=shape) * pick(self.rng, [1, 1e9, 1 + 1j])
        rtol = pick(self.rng, [1e-3, 1e-6, 1e-8])
        print(f"solve to {rtol}")
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            x, b = held.p.solve(b, rtol=rtol), b - held.null @ b
        residuals = np.linalg.norm(held.truth @ x - b, axis=0) / np.linalg.norm(b, axis=0)
        assert residuals.max() <= 1.5 * rtol
        assert np.linalg.norm(held.null @ x) <= 1e-10 * np.linalg.norm(x)

    def gradient(self, held):
        every = held.state.derivatives()
        indices = self.rng.choice(len(every), pick(self.rng, [1, 1, 2, 3]), replace=False)
        form = pick(self.rng, [lambda d: d] * 4 + [dense, behind_closures])
        tolerance = pick(self.rng, [{}, {}, {"rtol": 0.02}, {"atol": 3.0}])
        print(f"gradient by {indices} with {tolerance}")
        slopes = held.p.gradient([form(every[i]) for i in indices], **tolerance)
        for index, slope in zip(indices, slopes, strict=True):
            print(f"    {slope!r}")
            terms = dense(every[index]) * held.inverse.T
            check(slope, terms.sum().real, abs(terms).sum() + abs(held.inverse).max())
            assert np.isfinite(slope)
            if slope.converged and tolerance:
                allowed = tolerance.get("atol") or tolerance["rtol"] * abs(slope)
                assert slope.error <= 1.001 * allowed

    def step(self):
        index = pick(self.rng, [-1, -1, self.rng.integers(len(self.held))])
        held, moves = self.held[index], [self.update, self.rewrite, self.solve, self.gradient]
        print(f"from {index}: ", end="")
        try:
            moves[self.rng.choice(4, p=[0.35, 0.15, 0.2, 0.3])](held)
        except ValueError as error:
            if not (held.is_rewritten and "changed in place after it was prepared" in str(error)):
                raise


@pytest.mark.solvers
@pytest.mark.parametrize("seed", seeds(quick=(0, 5, 6), every=range(3 * len(STARTS))))
@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
def test_every_step_agrees_with_dense_algebra(seed, use_extras, monkeypatch):
    # Each round of the starts has another solver, or SuperLU in its place if that is missing.
    solver = list(SPARSE_SOLVERS)[seed // len(STARTS) % 3]
    installed = [each.extra for each in EXTRAS if each.extra == solver and each.is_installed()]
    use_extras(*installed)  # for the starts that name no solver
    sequence = Sequence(seed, solver if installed else "superlu")
    # Selected inversion has no name, and only a high price makes a small factor do without it.
    monkeypatch.setattr(costs, "SELECTION_FLOP", pick(sequence.rng, [costs.SELECTION_FLOP, 3]))
    sequence.begin()
    for _ in range(STEPS):
        sequence.step()
