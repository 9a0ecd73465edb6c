"""Random trees of every kind of node, in every spelling, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from conftest import assert_converged, seeds, truth
from operator_adapters import convert
from operator_logdet import NotPositiveDefiniteError, logabsdet, logdet, prepare, slogdet
from operator_logdet._planning import Composing
from operator_logdet._problem import Price
from trees import Grower

SEEDS = seeds(range(12), range(300))


def grower(seed):
    return Grower(seed, complex if seed % 3 == 2 else float, closures=seed % 2)


def close(actual, expected, rtol=1e-7):
    return abs(actual - expected).max() <= rtol * abs(expected).max()


@pytest.fixture
def composing(monkeypatch):
    """Put factors together wherever a rule applies, however small the operator is."""
    monkeypatch.setattr(Composing, "price", lambda *_: Price("composing", 1e-9, 0.0))


@pytest.mark.parametrize("seed", SEEDS)
def test_nodes_offer_what_the_matrix_has(seed):
    A, dense = grower(seed).general(36)
    tree, block = convert(A).tree(), np.random.default_rng(0).standard_normal((36, 3))
    if (assembly := tree.assembly()) is not None:
        assert close(assembly.entries().toarray(), dense)
    if (diagonal := tree.diagonal()) is not None:
        assert close(diagonal, dense.diagonal())
    usable = convert(A) if tree.opaque else tree
    assert close(usable.evaluate(), dense)
    assert close(usable.multiply(block), dense @ block)
    assert close(usable.multiply(block, adjoint=True), dense.conj().T @ block)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_value_by_every_method(seed):
    definite, general = grower(seed).definite(48), grower(seed).general(48)
    method = ["auto", "exact", "iterative"][seed // 6 % 3]
    keywords = {"method": method, "atol": 1.0, "confidence": 0.9999, "rng": seed}
    assert_converged(logdet(definite.operator, **keywords), truth(definite.dense))
    assert_converged(logabsdet(general.operator, **keywords), truth(general.dense))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_composed_factor_serves_every_purpose(seed, composing):
    A, dense = grower(seed).definite(48)
    p, inverse = prepare(A, atol=1e-4, rng=0), np.linalg.inv(dense)
    assert_converged(p.logdet, truth(dense))
    assert close(p.solve(np.eye(48)), inverse, 1e-6)
    change = sp.diags_array(np.linspace(1, 2, 48))
    assert_converged(p.gradient([change])[0], (inverse @ change).trace().real)
    variances = p.inverse_diagonal(rtol=1e-4)
    assert (abs(variances - inverse.diagonal()) <= variances.error + 1e-11 * variances).all()
    whitened = np.linalg.solve(np.linalg.cholesky(inverse), p.sample(4000, inverse=True, rng=0).T)
    assert abs(whitened @ whitened.conj().T / 4000 - np.eye(48)).max() < 0.12
    assert_converged(p.update(3 * A).logdet, truth(3 * dense))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_composed_factor_of_a_general_tree(seed, composing):
    A, dense = grower(seed).general(48)
    sign, value = slogdet(A)
    assert sign == pytest.approx(np.linalg.slogdet(dense).sign)
    assert_converged(value, truth(dense))
    assert close(prepare(A, hermitian=False).solve(np.eye(48)), np.linalg.inv(dense), 1e-6)


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_what_is_not_definite_is_refused(seed, is_kept, composing):
    grow = grower(seed)
    base, columns = grow.definite(48, depth=1), grow.normal(48, 3)
    reach = np.linalg.eigvalsh(columns.conj().T @ np.linalg.solve(base.dense, columns)).min()
    # Two negative eigenvalues leave the determinant positive.
    signs = grow.diagonal(np.r_[-1.0, -1.0, np.ones(46)])
    kinds = (
        lambda: grow.plus(base, grow.times(-1.5 / reach, grow.around(grow.leaf(columns)))),
        lambda: grow.around(grow.general(48, depth=1), signs),
        lambda: grow.times(-1.0, base),
        lambda: grow.inverse(grow.around(base, signs)),
        lambda: grow.kronecker(base, grow.diagonal(np.array([1.0, -1.0]))),
        lambda: grow.product(base, grow.leaf(np.diag(np.arange(1.0, 49)) + np.tri(48))),
    )
    A = grow.sound(lambda: grow.pick(*kinds)()).operator
    with pytest.raises((NotPositiveDefiniteError, ValueError), match=r"definite|Hermitian"):
        (prepare if is_kept else logdet)(A, atol=1, rng=0)
