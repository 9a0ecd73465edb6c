"""The hierarchical factor, on dense matrices behind their products."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import closures
import composed
import families
import operators
from conftest import assert_converged, assert_holds, slow_but, truth
from families import opaque, rotated
from operator_adapters import memory
from operator_logdet import as_operator, logabsdet, logdet, prepare
from operator_logdet._factors.hierarchical.boxes import Boxes, colours
from operator_logdet._factors.hierarchical.levels import skeletonize
from point_sets import uniform

NAMED = {"preconditioner": "hierarchical", "atol": 1.0, "rng": 0}
CASES = [name for name in families.DENSE_CLOSURES if name.startswith("hierarchical")]


def stages(result):
    return {stage.name: stage.matvecs for stage in result.report}


@pytest.mark.parametrize("build", [closures.warped, closures.waves])
def test_the_factor_has_its_determinant_its_adjoint_and_its_misfit(build):
    A, rng = build(points := uniform(900)), np.random.default_rng(0)
    factor = skeletonize(A.dot, Boxes(points, 40), (A[:, :0], A[:, :0]), 1.0, 900, rng)
    M = factor.inverse_factor.evaluate()
    assert factor.logdet == pytest.approx(-2 * truth(M), rel=1e-12)
    assert np.allclose(factor.inverse_factor.multiply(np.eye(900), adjoint=True), M.conj().T)
    assert np.linalg.norm(M.conj().T @ A @ M - np.eye(900)) ** 2 < 2
    copy = pickle.loads(pickle.dumps(factor.inverse_factor))
    assert np.array_equal(copy.evaluate(), M)


def test_boxes_of_one_colour_do_not_touch():
    neighbours = Boxes(uniform(3000), 40).neighbours(6)
    groups = colours(neighbours, np.arange(64))
    assert sorted(np.concatenate(groups)) == list(range(64))
    assert not any(np.isin(neighbours[box], group).any() for group in groups for box in group)


@pytest.mark.parametrize("name", slow_but(["hierarchical, a square"], CASES))
def test_products_alone_are_enough(name):
    A, exact, _ = families.family(name)
    result = logdet(A, **NAMED)
    assert_converged(result, exact)
    assert "hierarchical" in result.method and result.matvecs < 1300


def test_points_spare_the_search_unless_they_mislead():
    A = closures.warped(points := uniform(1200))
    for hint, is_searched in (points, False), (points[::-1], True):
        result = logdet(as_operator(opaque(A), points=hint), **NAMED)
        assert_converged(result, truth(A))
        assert ("finding the geometry" in stages(result)) == is_searched


@pytest.mark.slow
def test_a_grid_spares_the_search():
    A = closures.warped(np.argwhere(np.ones((40, 35))) / 40)
    result = logdet(as_operator(opaque(A), dims=(40, 35)), **NAMED)
    assert_converged(result, truth(A))
    assert "finding the geometry" not in stages(result)


@pytest.mark.slow
def test_a_general_matrix():
    A = closures.matern(points := uniform(2000), 0.03, 1.0) * (1 + points[:, 0])
    assert_converged(logabsdet(opaque(A), **NAMED), truth(A))


@pytest.mark.slow
def test_threads_and_an_executor_change_nothing():
    A = opaque(closures.warped(uniform(1200)))
    with ThreadPoolExecutor(2) as pool:
        results = [logdet(A, **NAMED, **each) for each in ({"workers": 1}, {"executor": pool})]
    assert results[0] == pytest.approx(results[1], abs=1e-6)


def test_prepare_keeps_it():
    A = closures.warped(uniform(1200))
    p = prepare(opaque(A), **NAMED)
    q = p.update(opaque(moved := A + 1e-4 * np.eye(1200)))
    assert_converged(q.logdet, truth(moved))
    assert "hierarchical" in q.logdet.method and q.logdet.matvecs < p.logdet.matvecs / 2
    assert np.allclose(moved @ q.solve(np.ones(1200)), 1, atol=1e-4)


@pytest.mark.parametrize("room", [1e6, 1.2e7])
def test_it_gives_up_when_memory_runs_short(room, monkeypatch):
    monkeypatch.setattr(memory, "fits", lambda size: size < room)
    A, rng = closures.warped(points := uniform(2000)), np.random.default_rng(0)
    assert skeletonize(A.dot, Boxes(points, 40), (A[:, :0], A[:, :0]), 1.0, 2000, rng) is None


@pytest.mark.parametrize("size", [100, 1000])
def test_what_does_not_compress_is_refused(size):
    with pytest.raises(ValueError, match="distant interactions have low rank"):
        logdet(opaque(rotated(np.geomspace(1, 1e4, size))), **NAMED)


@pytest.mark.slow
def test_an_indefinite_matrix_is_not_hidden():
    A = closures.matern(uniform(1500))
    A[7, 7] -= 0.1
    assert np.linalg.eigvalsh(A)[0] < 0
    with pytest.raises(ValueError, match=r"definite"):
        logdet(opaque(A), **NAMED)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_greens_function_that_needs_fresh_samples(seed):
    stored = operators.diffusion(110, seed)[1]
    result = logdet(composed.inverse(stored), **NAMED | {"rng": seed})
    assert_holds(result, -families.factorized(stored).exact, times=2)
    assert result.converged and result.matvecs < 2200
