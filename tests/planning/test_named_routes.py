"""Each name for `method=` and `preconditioner=` forces its route, or says why it cannot."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import problems
import routes
import workloads
from conftest import assert_converged, assert_holds, needs, slow_but, truth
from families import opaque
from operator_logdet import (
    SLQ,
    Gram,
    KernelOperator,
    Subspace,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    prepare,
    slogdet,
    tracefun,
)
from operator_logdet._factors.direct import cholmod
from point_sets import uniform

#: Each name, and words that the result's `method` must then have.
SOLVERS = {"dense": "dense", "superlu": "sparse LU", "cholmod": "CHOLMOD", "pardiso": "PARDISO"}
FAMILIES = {
    "jacobi": "Jacobi",
    "incomplete": "incomplete",
    "vecchia": "inverse Cholesky",
    "transform": "transform",
    "low_rank": "rank-",
}
FIELD = sp.csr_array(problems.spde(400, 0.3) / 30)
WINDY = workloads.convection(20).operator
KERNEL = KernelOperator(uniform(300), "matern32", lengthscale=0.2, noise=0.1)
LINE = sp.diags_array([-1.0, np.linspace(3, 4, 20), -1.0], offsets=[-1, 0, 1], shape=(20, 20))
SPARSE_NAMES = "superlu", "cholmod", "pardiso", "incomplete"

#: Each form of a positive definite matrix, and the names that it must refuse.
FORMS = {
    "sparse": (lambda: FIELD, ["vecchia"]),
    "complex": (lambda: routes.twisted(FIELD), ["vecchia"]),
    "diagonal": (lambda: sp.diags_array(np.linspace(1, 2, 400)), ["vecchia"]),
    "dense": (FIELD.toarray, []),
    "sum": (lambda: aslinearoperator(FIELD) + 2 * aslinearoperator(FIELD), ["vecchia"]),
    "Gram": (lambda: Gram(WINDY + sp.eye_array(400)), ["vecchia"]),
    "Kronecker": (lambda: pylops.Kronecker(*[pylops.MatrixMult(LINE.tocsr())] * 2), ["vecchia"]),
    "closure": (lambda: opaque(FIELD), ["vecchia"]),
    "kernel": (lambda: KERNEL, SPARSE_NAMES),
    "dense closure": (lambda: opaque(KERNEL @ np.eye(300)), [*SPARSE_NAMES, "jacobi", "vecchia"]),
}


def named(name):
    needs(name)
    return {"method" if name in SOLVERS else "preconditioner": name, "atol": 3, "rng": 0}


def assert_took(name, result):
    assert (SOLVERS | FAMILIES)[name] in result.method
    assert result.method.startswith("exact") == (name in SOLVERS)


def dense(A):
    return A.toarray() if sp.issparse(A) else A @ np.eye(A.shape[0])


@pytest.mark.solvers
@pytest.mark.parametrize("form", slow_but(["sparse", "closure", "kernel"], FORMS))
@pytest.mark.parametrize("name", SOLVERS | FAMILIES)
def test_a_name_forces_its_route_or_says_why_not(name, form):
    build, refused = FORMS[form]
    if name in refused:
        with pytest.raises(ValueError, match=f'="{name}" needs'):
            logdet(build(), **named(name))
        return
    assert_converged(result := logdet(A := build(), **named(name)), truth(dense(A)))
    assert_took(name, result)
    assert any(f'="{name}"' in stage.reason for stage in result.report)


@pytest.mark.solvers
@pytest.mark.parametrize("form", slow_but([sp.csr_array], [sp.csr_array, opaque]))
@pytest.mark.parametrize("name", SOLVERS | FAMILIES)
def test_a_matrix_that_is_not_hermitian(name, form):
    A = WINDY + sp.eye_array(400)
    if name in ("cholmod", "vecchia"):
        with pytest.raises(ValueError, match="positive definite"):
            logabsdet(form(A), **named(name))
        return
    assert_converged(result := logabsdet(form(A), **named(name)), truth(A))
    assert_took(name, result)


@pytest.mark.solvers
@pytest.mark.parametrize("name", slow_but(["superlu", "incomplete"], SOLVERS | FAMILIES))
def test_updates_solves_and_gradients_keep_to_it(name):
    form, identity = sp.csr_array.toarray if name == "vecchia" else sp.csr_array, sp.eye_array(400)
    p = prepare(form(FIELD), **named(name))
    for moved in FIELD + 0.01 * identity, FIELD @ FIELD + identity:
        p, inverse = p.update(form(moved)), np.linalg.inv(moved.toarray())
        assert_converged(p.logdet, truth(moved))
        assert_took(name, p.logdet)
        assert p.solve(np.ones(400)) == pytest.approx(inverse.sum(axis=1), rel=1e-5)
        assert_holds(p.gradient([identity])[0], inverse.trace())
    value, (slope,) = logdet_and_grad(form(moved), [identity], **named(name))
    assert_took(name, value)
    assert_holds(slope, inverse.trace())


@pytest.mark.solvers
@pytest.mark.parametrize("name", slow_but(["incomplete"], [*SOLVERS, "incomplete", "low_rank"]))
def test_with_a_null_space(name):
    L = sp.csr_array(sp.csgraph.laplacian(-workloads.poisson2d(20).operator))
    result = logdet(L, nullspace=np.ones(400), **named(name))
    assert_converged(result, np.log(np.linalg.eigvalsh(L.toarray())[1:]).sum())
    assert_took(name, result)


@pytest.mark.parametrize("method", [SLQ(probes=32, steps=40), "slq", Subspace(rank=4)])
@pytest.mark.parametrize("name", slow_but(["vecchia"], FAMILIES))
def test_a_family_serves_any_estimator(name, method):
    result = logdet(FIELD.toarray(), method=method, preconditioner=name, rtol=0.1, rng=0)
    assert_holds(result, truth(FIELD))
    assert_took(name, result)


@pytest.mark.parametrize("size", [1, 2, 16, 40])
@pytest.mark.parametrize("name", ["dense", "superlu", *FAMILIES])
def test_tiny_matrices(name, size):
    A = np.eye(size) + np.exp(-abs(np.subtract.outer(np.arange(size), np.arange(size))))
    if size < {"transform": 16, "low_rank": 32}.get(name, 0):
        with pytest.raises(ValueError, match="unknowns"):
            logdet(A, **named(name))
    else:
        assert_converged(logdet(A, **named(name)), truth(A))


@pytest.mark.solvers
@pytest.mark.parametrize("name", SOLVERS)
def test_the_sign(name):
    sign, value = slogdet(opaque(FIELD), **named(name))
    assert sign == 1
    assert_took(name, value)
    flipped = sp.csr_array(sp.diags_array(np.r_[-1, np.ones(399)]) @ FIELD)
    if name in ("cholmod", "pardiso"):
        with pytest.raises(ValueError, match='"superlu"'):
            slogdet(flipped, method=name)
    else:
        assert slogdet(flipped, method=name) == (-1, pytest.approx(truth(FIELD)))


def test_only_the_dense_solver_gives_eigenvalues():
    exact = np.sqrt(np.linalg.eigvalsh(LINE.toarray())).sum()
    assert_converged(tracefun(LINE, np.sqrt, method="dense"), exact)
    with pytest.raises(ValueError, match="no eigenvalues"):
        logdet_shifted(LINE, (0, 1), method="superlu")
    with pytest.raises(ValueError, match='must be "auto" or None'):
        tracefun(LINE, np.sqrt, preconditioner="jacobi")


def test_names_that_contradict_or_are_unknown():
    for method in "exact", "superlu":
        with pytest.raises(ValueError, match="Leave one of them out"):
            logdet(LINE, method=method, preconditioner="jacobi")
    with pytest.raises(ValueError, match=r'"hierarchical", a matrix'):
        logdet(LINE, preconditioner="ilu")


def test_a_missing_solver_names_its_extra(monkeypatch):
    monkeypatch.setattr(cholmod._LIBRARY, "loaded", None)
    with pytest.raises(ValueError, match='extra "cholmod", which is not installed'):
        logdet(LINE, method="cholmod")
