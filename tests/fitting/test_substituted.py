"""Solves, gradients and updates on recovered entries are the operator's, for few products."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import families
import workloads
from conftest import Counting, assert_converged
from families import factorized, neumann, opaque, shuffled
from operator_logdet import logdet_and_grad, prepare
from operator_logdet._api import open_request
from operator_logdet._fitting import factorized as factorized_route

POISSON, SIZE = workloads.poisson2d(50).operator, 2500
LINE = workloads.tridiagonal(50, -1.0, 2.0, -1.0)[1]
EIGENVALUES, EYE = np.add.outer(LINE, LINE).ravel(), sp.eye_array(SIZE, format="csr")
RIGHT = np.random.default_rng(0).standard_normal((SIZE, 2))
KEYWORDS = {"atol": 0.5, "rng": 0}
SUPERLU = {"method": "superlu", **KEYWORDS}


@pytest.mark.parametrize("route", [{"method": "superlu"}, {"preconditioner": "incomplete"}])
def test_an_update_reads_the_pattern_again(route):
    p = prepare(opaque(matrix := shuffled(POISSON)), **route, **KEYWORDS)
    assert p.logdet.matvecs > 50
    q = p.update(counting := Counting(matrix + 0.01 * EYE))
    assert_converged(q.logdet, np.log(EIGENVALUES + 0.01).sum())
    # Three for each entry of a row, and a dozen for the checks.
    assert counting.count == q.logdet.matvecs <= 3 * 5 + 12

    assert (matrix + 0.01 * EYE) @ q.solve(RIGHT) == pytest.approx(RIGHT, abs=1e-6)
    (slope,) = q.gradient([derivative := Counting(EYE)])
    assert_converged(slope, (1 / (EIGENVALUES + 0.01)).sum())
    assert derivative.count <= 30 and counting.count <= q.logdet.matvecs + 10


def test_an_update_finds_new_entries():
    ends = sp.csr_array(([1.0, -1.0], ([0, 0], [7, 2000])), (1, SIZE))
    p = prepare(opaque(POISSON), **KEYWORDS)
    for matrix in POISSON + 1e-3 * ends.T @ ends, POISSON @ POISSON + EYE, families.hubs(SIZE):
        result = p.update(opaque(sp.csr_array(matrix))).logdet
        assert_converged(result, factorized(matrix).exact)
        assert result.matvecs < 150
    nearly = families.plus_low_rank(POISSON, 2.0)
    assert_converged(p.update(nearly.operator).logdet, nearly.exact)
    assert_converged(p.update(POISSON).logdet, np.log(EIGENVALUES).sum())


def test_hubs_are_read_again_one_by_one():
    matrix = families.hubs(SIZE)
    p = prepare(opaque(matrix), method="superlu", atol=1e-3, rng=0).update(opaque(matrix + EYE))
    assert_converged(p.logdet, factorized(matrix + EYE).exact)
    assert p.logdet.matvecs <= 40
    assert_converged(p.gradient([opaque(matrix + EYE)])[0], SIZE)


def test_derivatives_inside_the_pattern_and_outside_it():
    far = sp.csr_array(sp.eye_array(SIZE, k=103) + sp.eye_array(SIZE, k=-103))
    inverse, upper = np.linalg.inv(POISSON.toarray()), sp.csr_array(sp.triu(POISSON))
    derivatives = [EYE, upper, far, 0 * EYE]
    value, slopes = logdet_and_grad(opaque(POISSON), map(opaque, derivatives), **SUPERLU)
    assert value.matvecs < 40
    for slope, derivative in zip(slopes, derivatives, strict=True):
        assert_converged(slope, derivative.T.multiply(inverse).sum())
    _, slopes = logdet_and_grad(
        opaque(POISSON), [opaque(EYE), opaque(upper)], method="superlu", atol=0.01, rng=0
    )
    assert all(slope.method.startswith("exact") and slope.error < 1e-6 for slope in slopes)


def test_a_gradient_counts_what_the_entries_lack():
    operator, _, _ = families.faint_dense_term(2.0**-20, 2e-8)
    line = 2 - 2 * np.cos(np.pi * np.arange(60) / 60)
    eigenvalues = np.add.outer(line, line).ravel() + 2.0**-20
    eigenvalues[0] += 2e-8
    (slope,) = prepare(operator, **KEYWORDS).gradient([sp.eye_array(3600)])
    assert "recovered" in slope.method and abs(slope - (1 / eigenvalues).sum()) > 1e4
    assert_converged(slope, (1 / eigenvalues).sum())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["real", "complex", "nonsymmetric"])
def test_a_preconditioner_from_inexact_entries_is_kept(no_transform, kind, monkeypatch):
    monkeypatch.setattr("operator_logdet._factors.Hierarchical.applies", lambda self: False)
    phases = np.exp(1j * np.arange(SIZE)) if kind == "complex" else np.ones(SIZE)
    sparse = workloads.convection(50).operator if kind == "nonsymmetric" else POISSON
    factor = np.random.default_rng(0).standard_normal((SIZE, 2)) / 50
    matrix = phases[:, None] * (sparse + factor @ factor.T) * phases.conj()
    keywords = {"method": "iterative", "hermitian": kind != "nonsymmetric", **KEYWORDS}
    p = prepare(opaque(matrix), **keywords).update(opaque(moved := matrix + 1e-3 * EYE))
    assert "of recovered entries" in p.logdet.method
    assert_converged(p.logdet, np.linalg.slogdet(moved)[1])
    assert moved @ p.solve(RIGHT) == pytest.approx(RIGHT, abs=1e-6)
    assert_converged(p.gradient([EYE])[0], np.linalg.inv(moved).trace().real)


def test_a_null_space():
    line, matrix = 2 - 2 * np.cos(np.pi * np.arange(50) / 50), neumann(50)
    p = prepare(opaque(matrix), nullspace=np.ones(SIZE), **SUPERLU).update(opaque(2 * matrix))
    assert_converged(p.logdet, np.log(2 * np.add.outer(line, line).ravel()[1:]).sum())
    assert p.logdet.matvecs < 40
    assert 2 * matrix @ p.solve(RIGHT) == pytest.approx(RIGHT - RIGHT.mean(axis=0), abs=1e-6)
    assert_converged(p.gradient([opaque(matrix)])[0], (SIZE - 1) / 2)


def test_a_nonsymmetric_operator():
    matrix = workloads.convection(50).operator
    p = prepare(opaque(matrix), hermitian=False, **SUPERLU).update(opaque(matrix + EYE))
    solver = splu((matrix + EYE).tocsc())
    assert p.solve(RIGHT) == pytest.approx(solver.solve(RIGHT))
    assert_converged(p.gradient([opaque(EYE)])[0], solver.solve(np.eye(SIZE)).trace())


@pytest.mark.parametrize("matrix", [POISSON, families.hubs(SIZE)], ids=["a grid", "hubs"])
def test_few_pairs_are_exact_on_the_pattern(matrix, monkeypatch):
    monkeypatch.setattr(factorized_route, "_AFFORDABLE", 0.0)
    p = prepare(3 * opaque(matrix), method="superlu", rng=0)
    with open_request(p._kept.settings) as request:
        left, right = map(np.hstack, zip(*p._kept.route.pairs(request), strict=True))
    total, inverse = left @ right.T, np.linalg.inv(3 * matrix.toarray())
    is_inside = matrix.toarray() != 0
    assert left.shape[1] < 100 and total[is_inside] == pytest.approx(inverse[is_inside], abs=1e-12)
    assert total.diagonal(2).mean() == pytest.approx(inverse.diagonal(2).mean(), rel=0.2)
