"""The bridge to JAX. Each test runs in a second process, where a deadlock meets a time limit."""

import functools
import multiprocessing
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import operator_logdet
from operator_logdet import SLQ, ConvergenceWarning, NotPositiveDefiniteError
from operator_logdet._api import bridge

jax = pytest.importorskip("jax")
import jax.numpy as jnp  # noqa: E402
from jax.experimental.sparse import BCOO, BCSR  # noqa: E402
from jax.test_util import check_grads  # noqa: E402

from operator_logdet.jax import logdet, solve  # noqa: E402

POOLS = []


def run(name, is_x64, keywords):
    with jax.enable_x64(is_x64), warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            globals()[name].__wrapped__(**keywords)
        except pytest.fail.Exception as error:  # not an Exception, so the pool would lose it
            raise AssertionError(str(error)) from None


def elsewhere(test, is_x64=True):
    """JAX's threads would make this process unsafe to fork."""

    @functools.wraps(test)
    def remote(**keywords):
        if not POOLS:
            POOLS.append(multiprocessing.get_context("spawn").Pool(1))
        try:
            POOLS[0].apply_async(run, (test.__name__, is_x64, keywords)).get(300)
        except multiprocessing.TimeoutError:
            teardown_module()
            raise

    return remote


in_single_precision = functools.partial(elsewhere, is_x64=False)


def teardown_module():
    while POOLS:
        POOLS.pop().terminate()


def ring(params, x):
    """A weighted ring's Laplacian, plus a shift."""
    flow = params["weights"] * (x - jnp.roll(x, 1))
    return params["shift"] * x + flow - jnp.roll(flow, -1)


def ring_params(size, shift=0.5):
    return {"weights": jnp.asarray(np.random.default_rng(0).uniform(1, 2, size)), "shift": shift}


def dense(params):
    return jax.vmap(ring, (None, 1), 1)(params, jnp.eye(len(params["weights"])))


def arguments(form, M):
    """A Hermitian matrix made from any M, in each form."""
    A = (M + M.conj().T) / 2 + 9 * jnp.eye(len(M))
    if form == "matvec":
        return (lambda p, x: p["A"] @ x), {"A": A}
    pattern = sp.csr_array(np.abs(np.subtract.outer(*[range(len(M))] * 2)) < 3)
    data = A[pattern.nonzero()]
    if form == "BCSR":
        return (BCSR((data, pattern.indices, pattern.indptr), shape=A.shape),)
    return (BCOO((data, np.transpose(pattern.nonzero())), shape=A.shape) if form == "BCOO" else A,)


@pytest.mark.parametrize(
    ("form", "unit"), [("dense", 1j), ("BCOO", 1j), ("BCSR", 0), ("matvec", 0), ("matvec", 1j)]
)
@elsewhere
def test_gradients_on_the_exact_route(form, unit):
    rng = np.random.default_rng(0)
    M, b = (
        rng.normal(size=s) + unit * rng.normal(size=s) for s in ((4, 4), (4,) if unit else (4, 2))
    )
    size = {"size": 4} if form == "matvec" else {}

    @jax.jit
    def both(M, b):
        A = arguments(form, M)
        return logdet(*A, method="exact", **size), solve(*A, b, method="exact")

    A = np.array(arguments("dense", M)[0])
    if form.startswith("BC"):
        A[0, 3] = A[3, 0] = 0
    value, x = both(M, b)
    np.testing.assert_allclose(value, np.linalg.slogdet(A)[1])
    np.testing.assert_allclose(A @ x, b)
    check_grads(both, (M, b), order=1)


@elsewhere
def test_the_iterative_route_agrees_with_dense_algebra():
    params, b = ring_params(400), jnp.cos(jnp.arange(400.0))
    keywords = {"method": "iterative", "atol": 0.5, "rng": 3}

    def exact(p):
        return jnp.linalg.slogdet(dense(p))[1] + b @ jnp.linalg.solve(dense(p), b)

    def estimated(p):
        return logdet(ring, p, size=400, **keywords) + b @ solve(ring, p, b, **keywords)

    truth, slopes = jax.jit(jax.value_and_grad(exact))(params)
    compiled = jax.jit(jax.value_and_grad(estimated))
    bridge._plans.clear()
    value, gradient = compiled(params)
    assert len(bridge._plans) == 1  # for the value, the solve and the adjoint solve
    assert abs(value - truth) < 0.75
    np.testing.assert_allclose(gradient["shift"], slopes["shift"], rtol=0.01)
    np.testing.assert_allclose(gradient["weights"], slopes["weights"], atol=0.15)
    bridge._plans.clear()
    jax.tree.map(np.testing.assert_array_equal, compiled(params), (value, gradient))


@in_single_precision
def test_single_precision_closures_and_vmap():
    params, b = ring_params(16), jnp.ones(16).at[0].set(2.0)

    def estimated(shift):
        def matvec(weights, x):
            return ring({"weights": weights, "shift": shift}, x)

        weights = params["weights"]
        return logdet(matvec, weights, size=16) + b @ solve(matvec, weights, b)

    def exact(shift):
        A = dense(params | {"shift": shift})
        return jnp.linalg.slogdet(A)[1] + b @ jnp.linalg.solve(A, b)

    shifts = jnp.array([0.5, 2.0])
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(shifts) for f in (estimated, exact))
    assert found[0].dtype == found[1].dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    np.testing.assert_allclose(jax.grad(estimated)(2.0), expected[1][1], rtol=1e-4)


@elsewhere
def test_padding_repeated_entries_and_stored_zeros():
    indices = np.array([[0, 0], [0, 0], [1, 1], [2, 2], [0, 1], [1, 0], [1, 2], [2, 1], [3, 3]])
    indices = np.r_[indices[:-1], [[0, 2], [3, 3]]]
    data = jnp.array([1.0, 2, 3, 3, 1, 1, 1, 1, 0, 7])
    A = np.array([[3.0, 1, 0], [1, 3, 1], [0, 1, 3]])
    gradient = jax.grad(lambda data: logdet(BCOO((data, indices), shape=(3, 3))))(data)
    np.testing.assert_allclose(gradient, [*np.linalg.inv(A)[*indices[:-1].T], 0])


@elsewhere
def test_a_seed_gives_the_value_of_prepare():
    A, keywords = dense(ring_params(100)), {"method": SLQ(probes=8, steps=10), "rng": 5}
    assert logdet(A, **keywords) == operator_logdet.prepare(np.asarray(A), **keywords).logdet


@elsewhere
def test_bad_input():
    A = jnp.eye(3) + 1
    for error, words, call in [
        (NotPositiveDefiniteError, "not positive definite", lambda: logdet(-A)),
        (NotPositiveDefiniteError, "not positive definite", lambda: solve(-A, A)),
        (Exception, "not positive definite", lambda: float(jax.jit(logdet)(-A))),
        (ValueError, "Hermitian", lambda: logdet(jnp.triu(A))),
        (ValueError, "NaN", lambda: logdet(A * jnp.nan)),
        (ValueError, "square", lambda: jax.jit(logdet)(A[:2])),
        (ValueError, "negative", lambda: jax.jit(lambda A: logdet(A, atol=-1))(A)),
        (TypeError, "nullspace", lambda: logdet(A, nullspace=A[0])),
        (TypeError, "precision", lambda: logdet(A.astype(jnp.bfloat16))),
        (TypeError, "BCOO", lambda: logdet(sp.eye_array(3))),
        (TypeError, "size=n", lambda: logdet(jnp.matmul, A)),
        (TypeError, "params and size", lambda: logdet(A, size=3)),
        (ValueError, r"shape \(3,\)", lambda: logdet(jnp.matmul, A[:2], size=3)),
        (ValueError, "b must have shape", lambda: solve(A, jnp.ones(2))),
        (TypeError, "params, b", lambda: solve(jnp.matmul, jnp.ones(3))),
        (NotImplementedError, "first derivatives", lambda: jax.hessian(logdet)(A)),
    ]:
        with pytest.raises(error, match=words):
            call()


@elsewhere
def test_a_missed_tolerance_warns_under_jit_and_only_for_the_value():
    A = dense(ring_params(100))
    keywords = {"method": "slq", "atol": 1e-6, "max_matvecs": 500}
    solve(A, A[0], **keywords)
    with pytest.warns(ConvergenceWarning, match="tolerance was not met"):
        jax.jit(lambda A: logdet(A, **keywords))(A).block_until_ready()


CROWDED = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
import jax, jax.numpy as jnp
from operator_logdet import SLQ
from operator_logdet.jax import logdet

def total(M):
    terms = [jnp.sin(k * M) @ M for k in (1, 2, 3)]
    matvec = lambda B, x: x + B.T @ (B @ x)
    return sum(logdet(matvec, B, size=400, method=SLQ(probes=64, steps=4)) for B in terms)

M, slope = jax.random.normal(jax.random.key(0), (400, 400)), jax.jit(jax.grad(total))
for _ in range(3):
    assert jnp.isfinite(slope(M @ M @ M * 1e-5)).all()
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="pins a process to one core")
def test_callbacks_that_hold_every_thread_do_not_deadlock():
    subprocess.run([sys.executable, "-c", CROWDED], check=True, timeout=300)


def test_the_frameworks_are_optional():
    code = """
import importlib, sys, operator_logdet
assert not {"jax", "torch"} & set(sys.modules)
for name in "jax", "torch":
    sys.modules[name] = None
    try:
        importlib.import_module(f"operator_logdet.{name}")
    except ImportError as error:
        assert "pip install" in str(error) and name in str(error).partition(":")[2]
    else:
        raise AssertionError(name)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
