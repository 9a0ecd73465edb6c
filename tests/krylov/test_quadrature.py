"""The Lanczos recurrence, the quadrature rules and the exact traces, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.polynomial import chebyshev
from scipy.sparse.linalg import splu

import workloads
from families import rotated
from operator_logdet import Gram, as_operator
from operator_logdet._factors.direct.ordering import predict_fill
from operator_logdet._krylov import KrylovBasis, directions
from operator_logdet._krylov.lanczos import Lanczos
from operator_logdet._krylov.logarithm import Logarithm
from operator_logdet._sampling.probes import Probes
from operator_logdet._sampling.statistics.polynomials import Domain, Polynomial
from operator_logdet._sampling.traces import Traces

EPS = np.finfo(float).eps


def run(A, steps):
    start = np.random.default_rng(0).standard_normal((len(A), 4)).astype(A.dtype)
    values, vectors = np.linalg.eigh(A)
    exact = np.log(values) @ abs(vectors.conj().T @ start) ** 2
    return Lanczos(as_operator(A), start).advance(steps), exact


def matrix_log(T):
    values, vectors = np.linalg.eigh(T)
    return (vectors * np.log(values)) @ vectors.T


@pytest.mark.parametrize("steps", [1, 2, 9])
def test_rules_match_their_definitions(steps):
    block, _ = run(rotated(np.geomspace(0.5, 400, 80)), steps)
    rule = Logarithm(precision=EPS, low=0.25).integrate(block)
    for probe, (alpha, beta) in enumerate(zip(block.alpha.T, block.beta.T, strict=True)):
        extended = np.diag(np.r_[alpha, 0]) + np.diag(beta, 1) + np.diag(beta, -1)
        T = extended[:-1, :-1]
        assert rule.column[:, probe] == pytest.approx(matrix_log(T)[0], abs=1e-12)
        extended[-1, -1] = 0.25 + beta[-1] ** 2 * np.linalg.inv(T - 0.25 * np.eye(steps))[-1, -1]
        gap = matrix_log(T)[0, 0] - matrix_log(extended)[0, 0]
        assert rule.below[probe] == pytest.approx(block.weights[probe] * gap, rel=1e-5)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("steps", [1, 3, 10, 40, 300])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    "spectrum",
    [np.geomspace(1, 1e8, 100), np.r_[1e-9, np.linspace(1, 2, 99)], np.linspace(2, 3, 100)],
)
def test_gauss_and_radau_bracket_the_truth(dtype, steps, known, spectrum):
    block, exact = run(rotated(spectrum, dtype), steps)
    rule = Logarithm(precision=EPS, low=0.999 * spectrum[0] if known else None).integrate(block)
    slack = 2 * rule.rounding + 1e-5
    assert (rule.values - rule.below - slack <= exact).all()
    assert (exact <= rule.values + slack).all()


def test_probes_are_independent_signs_whatever_the_blocking():
    probes = Probes(as_operator(sp.eye_array(4096)))
    signs = np.hstack([64 * probes.start(7, first, 64).vectors() for first in (0, 64)])
    assert set(np.unique(signs)) == {-1, 1}
    assert np.array_equal(64 * probes.start(7, 60, 8).vectors(), signs[:, 60:68])
    assert abs(signs.T @ signs / 4096 - np.eye(128)).max() < 5 / 64
    assert abs((signs[1:] * signs[:-1]).mean()) < 0.005


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("gram", [False, True])
def test_exact_traces_of_powers(unit, gram):
    B = sp.random_array((60, 40), density=0.08, random_state=0).tocsr()
    B = B + unit * sp.eye_array(60, 40, k=1)
    dense = (B.conj().T @ B).toarray()
    operator = Gram(B) if gram else as_operator(sp.csr_array(dense))
    scaled = (np.linalg.eigvalsh(dense) - 1.5) / 2
    expected = [(scaled**k).sum() for k in range(9)]
    assert Traces(operator).powers(8, 1.5, 2.0) == pytest.approx(expected)


@pytest.mark.parametrize("pivoting", [False, True])
def test_predicted_fill_bounds_the_factors(pivoting):
    A = workloads.convection(30).operator
    if pivoting:
        A.data[:] = np.random.default_rng(0).standard_normal(A.nnz)
    fill = predict_fill(A, pivoting)
    permuted = A[fill.order][:, fill.order].tocsc()
    lu = splu(permuted, permc_spec="NATURAL", diag_pivot_thresh=float(pivoting), relax=1)
    entries = lu.L.nnz + lu.U.nnz
    assert entries <= fill.most_entries <= (2 * entries if pivoting else entries)


def test_predicted_fill_is_exact_on_a_forest():
    B = sp.random_array((300, 300), density=0.004, random_state=0)
    A = (B + B.T + 9 * sp.eye_array(300)).tocsr()
    fill = predict_fill(A, pivoting=False)
    counts = (np.linalg.cholesky(A[fill.order][:, fill.order].toarray()) != 0).sum(axis=0)
    assert fill.work == (counts.sum(), counts @ counts)


@pytest.mark.parametrize("condition", [1.1, 1e6])
@pytest.mark.parametrize("most_bytes", [0, np.inf], ids=["made again", "stored"])
def test_the_derivative_of_a_form_against_divided_differences(condition, most_bytes):
    rng, eigenvalues = np.random.default_rng(0), np.geomspace(1, condition, 5) * 1e-100
    vectors = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    z, B = rng.normal(size=(5, 2)), (vectors * eigenvalues) @ vectors.T
    cubic = Polynomial(Domain(eigenvalues[2], eigenvalues[-1]), rng.normal(size=4))
    basis = KrylovBasis(as_operator(B), z.copy, most_bytes)
    basis.advance(2)
    block = basis.advance(5 if condition < 2 else 25)
    found = directions(block, True, *cubic.frechet(block), 1e-9)
    x = basis.combinations(found.coordinates)

    nodes = (eigenvalues - eigenvalues[2]) / eigenvalues[-1]
    heights = np.log(eigenvalues) + chebyshev.chebval(nodes, cubic.coefficients)
    slopes = 1 / eigenvalues + chebyshev.chebval(nodes, cubic.derivative().coefficients)
    gaps = np.subtract.outer(eigenvalues, eigenvalues) + np.eye(5)
    differences = np.subtract.outer(heights, heights) / gaps + np.diag(slopes)
    roots = np.sqrt(eigenvalues)
    for probe in range(2):
        weights, scaled = vectors.T @ z[:, probe] * roots, x[:, :, probe] @ vectors * roots
        expected = np.outer(weights, weights) * differences
        assert (scaled.T * found.signs[:, probe]) @ scaled == pytest.approx(expected, abs=1e-6)
