"""The identities, on operators that are too large to densify and on ones built to fool them."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as op

import workloads
from conftest import assert_converged, assert_holds_if_bounded, truth
from families import opaque, rotated
from operator_logdet import (
    Gram,
    Inverse,
    KernelOperator,
    NotPositiveDefiniteError,
    as_operator,
    logabsdet,
    logdet,
    logdet_and_grad,
    prepare,
    slogdet,
)

N, RANK = 20_000, 5
RNG = np.random.default_rng(0)
U, WEIGHTS = RNG.standard_normal((N, RANK)), np.geomspace(0.01, 100, N)
BAND = sp.diags_array([-1.0, 2.001, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csc")
OF_BAND = np.log(2.001 - 2 * np.cos(np.pi * np.arange(1, N + 1) / (N + 1))).sum()
MESH, OF_MESH, _ = workloads.poisson2d(50)
#: So few products show that the whole was neither sampled nor densified.
FEW = {"atol": 1e-4, "max_matvecs": 400, "rng": 0}


def eye(n):
    return op(sp.eye_array(n))


def path_laplacian(n):
    differences = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    return sp.csr_array(differences.T @ differences)


def by_the_lemma(solved, of_base):
    return of_base + truth(np.eye(RANK) + U.T @ solved)


SPELLINGS = {
    "scipy": lambda: 0.5 * eye(N) + 2 * op(U) @ op(U).T,
    "other order": lambda: op(U) @ (2 * op(U).H) + eye(N) / 2,
    "scalar outside": lambda: 2 * (op(U) @ op(U.T.copy()) + 0.25 * eye(N)),
    "unequal sides": lambda: op(4 * U) @ op(U.T / 2) + 0.5 * eye(N),
    "gram": lambda: 2 * Gram(U.T) + 0.5 * sp.eye_array(N),
    "closure": lambda: (J := opaque(U.T)).H @ J * 2 + 0.5 * eye(N),
    "gram of a closure": lambda: sp.eye_array(N) / 2 + Gram(opaque(2**0.5 * U.T)),
    "pylops": lambda: 2 * (M := pylops.MatrixMult(U)) @ M.H + 0.5 * pylops.Identity(N),
    "mixed": lambda: 2 * Gram(U.T) + 0.5 * pylops.Identity(N),
    "stack": lambda: Gram(pylops.VStack([pylops.MatrixMult(2 * U.T), pylops.Identity(N)])) / 2,
    "complex": lambda: 2 * op(1j * U) @ op(1j * U).H + 0.5 * eye(N),
    "two terms": lambda: Gram(U.T) + 0.5 * eye(N) + op(U) @ op(np.eye(RANK)) @ op(U).T,
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling_does_not_matter(name):
    exact = by_the_lemma(4 * U, N * np.log(0.5))
    for function in logdet, logabsdet:
        result = function(SPELLINGS[name](), **FEW)
        assert "determinant lemma" in result.method
        assert_converged(result, exact)


def test_a_band_plus_low_rank_gives_all_that_a_factor_does():
    A, solved = op(BAND) + op(U) @ op(U).T, sp.linalg.spsolve(BAND, U)
    p, inner = prepare(A, **FEW), np.linalg.inv(np.eye(RANK) + U.T @ solved)
    assert_converged(p.logdet, exact := by_the_lemma(solved, OF_BAND))
    assert A @ p.solve(WEIGHTS) == pytest.approx(WEIGHTS, rel=1e-4)
    expected = prepare(BAND).inverse_diagonal() - np.einsum("ij,jk,ik->i", solved, inner, solved)
    variances = p.inverse_diagonal(rtol=1e-3)
    assert (abs(variances - expected) <= variances.error + 1e-9).all()
    assert_converged(p.gradient([sp.eye_array(N)])[0], expected.sum())
    draws = p.sample(8, inverse=True, rng=0).T
    assert np.mean(draws * (A @ draws)) == pytest.approx(1, abs=0.02)
    assert (abs(U.T @ draws) < 5).all()  # The prior alone would give about 500.
    assert_converged(p.update(2 * A).logdet, exact + N * np.log(2))
    sign, value = slogdet(op(BAND) - op(U) @ op(U).T, max_matvecs=400)
    assert sign == np.linalg.slogdet(np.eye(RANK) - U.T @ solved).sign == -1
    assert_converged(value, OF_BAND + truth(np.eye(RANK) - U.T @ solved))


@pytest.mark.parametrize("function", [logdet, lambda A, **keywords: prepare(A, **keywords).logdet])
@pytest.mark.parametrize("noise", [1e-8, 1e-14, 1e-30])
def test_a_base_far_below_the_rest(noise, function):
    exact = (N - RANK) * np.log(noise) + truth(noise * np.eye(RANK) + U.T @ U)
    assert_converged(function(noise * eye(N) + op(U) @ op(U).T, **FEW), exact)


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("has_core", [False, True])
@pytest.mark.parametrize("noise", 10.0 ** -np.arange(4, 22, 2))
def test_rounding_is_bounded_if_the_columns_are_dependent_too(noise, has_core):
    twice, core = op(np.c_[U, U]), op(np.eye(2 * RANK) if has_core else sp.eye_array(2 * RANK))
    exact = (N - RANK) * np.log(noise) + truth(noise * np.eye(RANK) + 2 * U.T @ U)
    try:
        result = logdet(noise * eye(N) + twice @ core @ twice.T, **FEW | {"atol": 1})
    except NotPositiveDefiniteError:
        assert noise < 1e-8  # It is singular to working precision.
    else:
        assert_holds_if_bounded(result, exact, times=1)
        assert result.converged or noise < 1e-8


@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
@pytest.mark.parametrize("size", 10.0 ** np.arange(0, 11, 2))
def test_terms_that_cancel(size):
    term = op(U) @ op(U).T
    result = logdet(
        (size + 1) * term + op(sp.diags_array(WEIGHTS)) - size * term, **FEW | {"atol": 1}
    )
    exact = by_the_lemma(U / WEIGHTS[:, None], np.log(WEIGHTS).sum())
    assert_holds_if_bounded(result, exact, times=1)
    assert result.converged or size > 100


def test_a_singular_base_of_a_definite_whole():
    laplacian, ones = path_laplacian(400), np.full((400, 1), 0.05)
    A = op(laplacian) + op(ones) @ op(ones).T
    for function in logdet, logabsdet:
        assert_converged(function(A, atol=1e-4, rng=0), np.log(400))


def test_a_null_space_beside_low_rank():
    laplacian, columns = path_laplacian(N // 4), np.diff(U[: N // 4 + 1], axis=0)
    columns -= columns.mean(axis=0)
    A, ones = op(laplacian) + op(columns) @ op(columns).T, np.ones(N // 4)
    p = prepare(A, nullspace=ones, **FEW | {"atol": 0.01})
    sums = columns.cumsum(axis=0)  # Their Gram matrix is the form with the pseudo-inverse.
    assert_converged(p.logdet, np.log(N // 4) + truth(np.eye(RANK) + sums.T @ sums))
    assert p.solve(A @ columns[:, 0]) == pytest.approx(columns[:, 0], abs=1e-5)


def test_groups_whose_product_fills_in():
    groups = sp.csr_array((np.ones(N), (np.arange(N), np.arange(N) % 4)))
    value, (slope,) = logdet_and_grad(op(groups) @ op(groups).T + eye(N), [eye(N)], **FEW)
    assert_converged(value, 4 * np.log(1 + N / 4))
    assert_converged(slope, N - 4 + 4 / (1 + N / 4))


@pytest.mark.parametrize("kernel", ["matern12", "rbf"])
def test_repeated_points(kernel):
    sites, places = RNG.random((100, 2)), np.arange(N) % 100
    small = KernelOperator(sites, kernel, lengthscale=0.5) @ np.eye(100)
    exact = N * np.log(0.5) + truth(np.eye(100) + N / 100 / 0.5 * small)
    K = KernelOperator(sites[places], kernel, lengthscale=0.5, noise=0.5)
    for A in K, KernelOperator(sites[places], kernel, lengthscale=0.5) + 0.5 * eye(N):
        assert_converged(logdet(A, **FEW), exact)


def test_a_congruence_needs_only_its_core_to_be_definite():
    scales = op(sp.diags_array(np.geomspace(1e-6, 1e6, 2500) * (-1) ** np.arange(2500)))
    assert_converged(logdet(scales @ opaque(MESH) @ scales, **FEW), OF_MESH)
    with pytest.raises(NotPositiveDefiniteError):
        logdet(op(MESH) @ scales @ op(MESH))
    with pytest.raises(ValueError, match="not Hermitian"):
        logdet(op(MESH) @ op(sp.diags_array(np.linspace(1, 2, 2500))))


def test_a_kronecker_product_with_missing_rows():
    left, right = rotated(np.geomspace(1e-3, 9, 50)), rotated(np.geomspace(1e-2, 4, 40))
    kept = np.flatnonzero(RNG.random(2000) > 0.05)
    R = pylops.Restriction(2000, kept)
    whole = pylops.Kronecker(pylops.MatrixMult(left), pylops.MatrixMult(right))
    A = R @ whole @ R.H + 0.01 * pylops.Identity(len(kept))
    exact = truth(np.kron(left, right)[kept][:, kept] + 0.01 * np.eye(len(kept)))
    assert_converged(logdet(A, **FEW), exact)
    result = logdet(A, method="iterative", atol=1, rng=0)
    assert "dropped rows" in result.method
    assert_converged(result, exact)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_an_inverse_between_sparse_matrices(noise):
    C = sp.random_array((300, 2500), density=0.003, rng=0, format="csr") + sp.eye_array(300, 2500)
    A = op(C) @ Inverse(MESH) @ op(C).T + noise * eye(300)
    dense = C @ sp.linalg.spsolve(MESH.tocsc(), C.T.toarray()) + noise * np.eye(300)
    assert_converged(logdet(A, **FEW | {"max_matvecs": 200}), truth(dense))


def test_a_prior_covariance_by_its_parts():
    root = Inverse(MESH)
    A = root @ sp.diags_array(WEIGHTS[:2500]) @ root
    p = prepare(A, **FEW)
    assert_converged(p.logdet, np.log(WEIGHTS[:2500]).sum() - 2 * OF_MESH)
    assert p.solve(np.ones(2500)) == pytest.approx(MESH @ (MESH.sum(axis=1) / WEIGHTS[:2500]))


@pytest.mark.parametrize("dtype", [float, complex])
def test_inverse_multiplies_from_both_sides(dtype):
    matrix = np.triu(rotated(np.geomspace(1, 9, 30), dtype), -2)
    for given in matrix, sp.csc_array(matrix), opaque(matrix), op(matrix) @ eye(30):
        inverse = pickle.loads(pickle.dumps(Inverse(given))) if given is matrix else Inverse(given)
        assert inverse @ matrix == pytest.approx(np.eye(30))
        assert pytest.approx(np.eye(30)) == inverse.H @ matrix.conj().T
        assert_converged(logabsdet(inverse), -truth(matrix))


def test_inverse_refuses_what_has_none():
    with pytest.raises(ValueError, match="square"):
        Inverse(np.ones((3, 2)))
    singular = Inverse(np.ones((3, 3)))
    for use in singular.matvec, lambda _: logabsdet(singular), lambda _: slogdet(singular):
        with pytest.raises(np.linalg.LinAlgError, match="in Inverse is singular"):
            use(np.ones(3))


def test_inverse_follows_a_change_in_place():
    matrix = MESH.copy()
    inverse = Inverse(matrix)
    p = prepare(inverse + eye(2500), atol=1, rng=0)
    before = inverse @ np.ones(2500)
    matrix.data *= 2
    with pytest.raises(ValueError, match="changed in place"):
        p.solve(np.ones(2500))
    assert inverse @ np.ones(2500) == pytest.approx(before / 2)
    assert_converged(logdet(inverse), -OF_MESH - 2500 * np.log(2))


@pytest.mark.slow
def test_inverse_goes_to_other_processes():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        A, keywords = Inverse(MESH) + eye(2500), {"atol": 3, "rng": 0, "executor": pool}
        result = logdet(A, method="slq", **keywords)
    assert_converged(result, truth(MESH + sp.eye_array(2500)) - OF_MESH)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, sp.dia_array])
def test_a_part_that_is_changed_in_place(form):
    base, columns = form(sp.diags_array(WEIGHTS)), U.copy()
    A = op(base) + op(columns) @ op(columns).T
    kept = as_operator(A)
    for part in base.data, columns:
        p = prepare(A, **FEW)
        part *= 2
        with pytest.raises(ValueError, match="changed in place"):
            p.solve(WEIGHTS)
        exact = np.log(base.diagonal()).sum()
        exact += truth(np.eye(RANK) + columns.T @ (columns / base.diagonal()[:, None]))
        assert_converged(p.update(A).logdet, exact)
        assert_converged(logdet(kept, **FEW), exact)


def test_a_product_that_was_overridden_is_the_one_that_counts():
    def doubled(cls):
        def _matvec(self, x):
            return 2 * cls._matvec(self, x)

        def _matmat(self, x):
            return np.transpose([self._matvec(column) for column in x.T])

        return type("Doubled", (cls,), {"_matvec": _matvec, "_matmat": _matmat})

    points, identity = np.linspace(0, 1, 60), np.eye(60)
    kernel = KernelOperator(points, "matern12", noise=0.1)
    patched = kernel + identity
    patched._matvec, patched._matmat = (lambda x: 3 * x), (lambda x: 3 * x)
    for A in (
        doubled(KernelOperator)(points, "matern12", noise=0.1),
        doubled(type(eye(60) + kernel))(eye(60), kernel),
        doubled(pylops.Diagonal)(points + 1),
        patched,
    ):
        dense = np.transpose([A.matvec(unit) for unit in identity])
        assert_converged(logdet(A), truth(dense))
        assert_converged(logdet(eye(60) + op(A)), truth(dense + identity))


def test_a_tree_that_its_own_product_contradicts_is_not_used():
    # A real stack drops the imaginary parts of its blocks.
    whole = rotated(np.geomspace(1, 9, 40), complex)
    A = pylops.BlockDiag([pylops.MatrixMult(whole, dtype=complex)] * 2, dtype=float)
    with pytest.warns(np.exceptions.ComplexWarning):
        assert_converged(logdet(A), 2 * truth(whole.real))


def test_a_tree_with_no_use_costs_no_product():
    counts = []

    def multiply(x):
        counts[-1] += 1
        return MESH @ x

    closure = LinearOperator(MESH.shape, multiply, multiply, dtype=float)
    whole = closure + 0.1 * eye(2500)
    for A in whole, LinearOperator(MESH.shape, whole.matvec, whole.matvec, dtype=float):
        counts.append(0)
        logdet(A, atol=1, rng=0)
    assert counts[0] == counts[1]


def test_adapters_add_and_multiply_with_plain_matrices():
    K = KernelOperator(np.linspace(0, 1, 20), "matern32", noise=0.1)
    dense, S = K @ np.eye(20), sp.diags_array([1.0, 3.0], offsets=[1, 0], shape=(20, 20))
    for other in S, S.toarray(), sp.csr_matrix(S), pylops.MatrixMult(S):
        assert (K + other) @ np.eye(20) == pytest.approx(dense + S)
        assert (K - other) @ np.eye(20) == pytest.approx(dense - S)
        assert (other + K) @ np.eye(20) == pytest.approx(dense + S)
        assert (other - K) @ np.eye(20) == pytest.approx(S - dense)
        assert (K @ other) @ np.eye(20) == pytest.approx(dense @ S)
        assert (other @ K) @ np.eye(20) == pytest.approx(S @ dense)
    assert (S.T @ (-K / 2 + 3 * K + S) @ S + S) @ np.eye(20) == pytest.approx(
        S.T @ (2.5 * dense + S) @ S + S
    )
    assert isinstance(K @ S.toarray(), np.ndarray)
    with pytest.raises(ValueError, match="shape"):
        K + sp.eye_array(3)
    with pytest.raises(TypeError):
        K + 1.0
