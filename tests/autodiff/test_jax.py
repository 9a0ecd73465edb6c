"""The bridge to JAX. Each test runs in a second process, where a deadlock meets a time limit."""

import functools
import multiprocessing
import os
import pickle
import subprocess
import sys
import warnings
from importlib.util import find_spec
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp

import operator_logdet
from operator_logdet import SLQ, ConvergenceWarning, NotPositiveDefiniteError
from operator_logdet._autodiff import plans

jax = pytest.importorskip("jax")
import jax.numpy as jnp  # noqa: E402
from jax.experimental.sparse import BCOO, BCSR  # noqa: E402
from jax.test_util import check_grads  # noqa: E402

from operator_logdet._autodiff import jax_host  # noqa: E402
from operator_logdet.jax import Workspace, logdet, solve  # noqa: E402

POOLS = []
FORMS = ["dense", "BCOO", "matvec"]
#: The Laplacian of a path.
BASE = np.array([[1.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 1]])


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


@pytest.mark.slow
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


@pytest.mark.slow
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
    plans._plans.clear()
    value, gradient = compiled(params)
    assert len(plans._plans) == 1  # for the value, the solve and the adjoint solve
    assert abs(value - truth) < 0.75
    np.testing.assert_allclose(gradient["shift"], slopes["shift"], rtol=0.01)
    np.testing.assert_allclose(gradient["weights"], slopes["weights"], atol=0.15)
    plans._plans.clear()
    jax.tree.map(np.testing.assert_array_equal, compiled(params), (value, gradient))


@pytest.mark.slow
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


@pytest.mark.slow
@elsewhere
def test_padding_repeated_entries_and_stored_zeros():
    indices = np.array([[0, 0], [0, 0], [1, 1], [2, 2], [0, 1], [1, 0], [1, 2], [2, 1], [3, 3]])
    indices = np.r_[indices[:-1], [[0, 2], [3, 3]]]
    data = jnp.array([1.0, 2, 3, 3, 1, 1, 1, 1, 0, 7])
    A = np.array([[3.0, 1, 0], [1, 3, 1], [0, 1, 3]])
    gradient = jax.grad(lambda data: logdet(BCOO((data, indices), shape=(3, 3))))(data)
    np.testing.assert_allclose(gradient, [*np.linalg.inv(A)[*indices[:-1].T], 0])
    b, x = jnp.ones(3), np.linalg.solve(A, np.ones(3))
    gradient = jax.jit(jax.grad(lambda data: b @ solve(BCOO((data, indices), shape=(3, 3)), b)))
    np.testing.assert_allclose(gradient(data), [*-np.outer(x, x)[*indices[:-1].T], 0])


@pytest.mark.slow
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
        (NotPositiveDefiniteError, 'zero. To get NaN.*errors="nan". Add', lambda: logdet(0 * A)),
        (ValueError, 'errors="nan"', lambda: solve(A, A * jnp.inf)),
        (Exception, 'errors="nan"', lambda: float(jax.jit(logdet)(-A))),
        (ValueError, '"raise" or "nan"', lambda: logdet(A, errors="ignore")),
        (ValueError, "square", lambda: logdet(A[:2], errors="nan")),
        (ValueError, "not linear", lambda: logdet(lambda _, x: x + 1, size=3, errors="nan")),
        (TypeError, "nullspace", lambda: logdet(A, nullspace=A[0])),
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


def shifted(form, shift, **keywords):
    """``logdet(A) + b @ solve(A, b)`` for ``A = BASE + shift * I``, in each form and by LAPACK."""
    A, b = BASE + shift * jnp.eye(4), jnp.arange(4.0)
    if form == "truth":
        return jnp.linalg.slogdet(A)[1] + b @ jnp.linalg.solve(A, b)
    if form == "matvec":
        given, size = (lambda shift, x: BASE @ x + shift * x, shift), {"size": 4}
    elif form == "BCOO":
        given, size = (BCOO((A[BASE.nonzero()], np.argwhere(BASE)), shape=A.shape),), {}
    else:
        given, size = (A,), {}
    return logdet(*given, **size, **keywords) + b @ solve(*given, b, **keywords)


def truth_at(*shifts):
    return np.transpose([jax.value_and_grad(lambda s: shifted("truth", s))(s) for s in shifts])


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@elsewhere
def test_a_fault_in_the_values_gives_nan_for_that_matrix_alone(form):
    function = jax.value_and_grad(lambda shift: shifted(form, shift, errors="nan"))
    shifts = jnp.array([1.0, -0.5, -9.0, 0.0, jnp.nan, jnp.inf])  # BASE is singular.
    found = np.array(jax.jit(jax.vmap(function))(shifts))
    np.testing.assert_allclose(found[:, :1], truth_at(1.0))
    assert np.isnan(found[:, 1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@elsewhere
def test_nan_in_control_flow(form):
    def function(shift):
        return shifted(form, shift, errors="nan")

    def guarded(shift):
        return jax.lax.cond(shift > 0, function, lambda _: 0.0, shift)

    def scanned(shifts):
        return jax.lax.scan(lambda _, s: (None, jax.checkpoint(function)(s)), None, shifts)[1]

    shifts, (value, slope) = jnp.array([1.0, -1.0]), truth_at(1.0)[:, 0]
    found = jax.vmap(jax.value_and_grad(guarded))(shifts)
    np.testing.assert_allclose(found, [[value, 0], [slope, 0]])
    found = jax.jit(scanned)(shifts), jax.grad(lambda s: scanned(s).sum())(shifts)
    np.testing.assert_allclose(found, [[value, np.nan], [slope, np.nan]])
    assert np.isnan(jax.value_and_grad(function)(-1.0)).all()


@elsewhere
def test_nan_for_asymmetry_b_and_a_cotangent():
    A, b = BASE + np.eye(4), np.ones(4)
    assert np.isnan(logdet(np.triu(A), errors="nan"))
    assert np.isnan(solve(A, b * np.inf, errors="nan")).all()
    pull_back = jax.vjp(lambda A, b: solve(A, b, errors="nan"), A, b)[1]
    assert all(np.isnan(each).all() for each in pull_back(b * np.nan))


@pytest.mark.slow
@elsewhere
def test_solves_for_the_gradient_that_fail():
    def function(errors):
        keywords = {"method": SLQ(steps=5), "atol": 1e5, "max_matvecs": 400, "errors": errors}
        return lambda d: logdet(jnp.multiply, d, size=200, **keywords)

    diagonal = jnp.logspace(-11, 0, 200)
    assert np.isfinite(function("nan")(diagonal))
    with pytest.raises(np.linalg.LinAlgError, match=r'did not converge.*errors="nan"'):
        jax.grad(function("raise"))(diagonal)
    value, gradient = jax.value_and_grad(function("nan"))(diagonal)
    assert np.isnan(value) and np.isnan(gradient).all()


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("numpyro"), reason="needs NumPyro")
@elsewhere
def test_nuts_survives_proposals_that_are_not_positive_definite():
    import numpyro

    # A conditional autoregression on a ring, whose precision is definite for |rho| < 1 only.
    size, rng = 16, np.random.default_rng(0)
    mean = (np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0)) / 2
    y = rng.multivariate_normal(np.zeros(size), np.linalg.inv(np.eye(size) - 0.7 * mean))

    def draws(log_determinant):
        def model():
            rho = numpyro.sample("rho", numpyro.distributions.Normal(0, 1))
            tau = numpyro.sample("tau", numpyro.distributions.LogNormal(0, 1))
            Q = tau * (jnp.eye(size) - rho * mean)
            numpyro.factor("y", (log_determinant(Q) - y @ Q @ y) / 2)

        sampler = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model),
            num_warmup=100,
            num_samples=150,
            num_chains=8,  # Each chain has its own seed, and starts anywhere in (-2, 2).
            chain_method=lambda chain: jax.jit(lambda seeds: jax.lax.map(chain, seeds)),
            progress_bar=False,
        )
        sampler.run(jax.random.key(0))
        found = sampler.get_samples(group_by_chain=True)
        return np.stack([found["rho"], found["tau"]]), sampler.get_extra_fields()["diverging"].sum()

    ours, divergences = draws(lambda Q: logdet(Q, errors="nan"))
    theirs, _ = draws(lambda Q: 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(Q))).sum())
    assert divergences > 0 and (abs(ours[0]) < 1).all()
    spread = theirs.std(axis=(1, 2))
    assert (ours.std(axis=2) > spread[:, None] / 2).all()  # No chain is stuck.
    assert (abs(ours.mean(axis=(1, 2)) - theirs.mean(axis=(1, 2))) < 0.2 * spread).all()
    np.testing.assert_allclose(ours.std(axis=(1, 2)), spread, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["none", "jit", "disable_jit"])
@elsewhere
def test_random_keys_integers_and_booleans_in_a_matvec(transform):
    def diagonal(p):
        noise = jax.random.uniform(p["key"], (4,)) + jax.random.uniform(closed_over, (4,))
        return p["scale"] * jnp.where(p["mask"], p["counts"], 1) + noise

    def function(scale, p):
        given = (lambda p, x: diagonal(p) * x), p | {"scale": scale}
        return logdet(*given, size=4) + solve(*given, jnp.ones(4)).sum()

    def truth(scale, p):
        return (jnp.log(d := diagonal(p | {"scale": scale})) + 1 / d).sum()

    closed_over = jax.random.key(1, impl="rbg")
    params = {"key": jax.random.key(0), "counts": jnp.arange(1, 5), "mask": jnp.arange(4) > 1}
    both = jax.value_and_grad(function)
    with jax.disable_jit(transform == "disable_jit"):
        found = (jax.jit(both) if transform == "jit" else both)(2.0, params)
    np.testing.assert_allclose(found, jax.value_and_grad(truth)(2.0, params))


@pytest.mark.slow
@elsewhere
def test_a_hessian_product_of_a_closure_in_another_precision():
    weights = jnp.arange(1, 5, dtype=jnp.float32)
    slope = jax.grad(lambda w: (w**3).sum())
    value = logdet(lambda _, x: jax.jvp(slope, (weights,), (x,))[1], size=4)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, np.log(6 * weights).sum(), rtol=1e-6)


@pytest.mark.slow
@elsewhere
def test_a_rule_in_a_matvec_sees_the_loop_variable_of_its_own_round():
    def total(a):
        result = 0.0
        for c in 1.0, 2.0, 3.0:

            @jax.custom_jvp
            def scaled(a):
                return c * a  # noqa: B023

            scaled.defjvps(lambda tangent, *_: c * tangent)  # noqa: B023
            result += logdet(lambda a, x: (1 + scaled(a)) * x, a, size=20)
        return result

    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.0), 20 * (1 / 2 + 2 / 3 + 3 / 4))


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, pytest
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
from jax.sharding import Mesh, PartitionSpec as P
from test_jax import shifted, truth_at

mesh, shifts = Mesh(np.array(jax.devices()), ("i",)), jnp.array([1.0, 3.0])

def sharded(function, check):
    each = lambda shifts: function(shifts[0])[None]
    return jax.shard_map(each, mesh=mesh, in_specs=P("i"), out_specs=P("i"), check_vma=check)

for form, check in ("dense", True), ("BCOO", True), ("matvec", False):
    function, (values, slopes) = (lambda shift: shifted(form, shift)), truth_at(1.0, 3.0)
    np.testing.assert_allclose(sharded(function, check)(shifts), values)
    np.testing.assert_allclose(jax.jit(sharded(jax.grad(function), check))(shifts), slopes)
    outside = jax.grad(lambda shifts: sharded(function, check)(shifts).sum())
    np.testing.assert_allclose(jax.jit(outside)(shifts), slopes)
with pytest.raises(NotImplementedError, match="check_vma=False"):
    sharded(function, True)(shifts)
"""


@pytest.mark.slow
def test_shard_map():
    here = os.path.dirname(__file__)
    subprocess.run([sys.executable, "-c", SHARDED], check=True, timeout=300, cwd=here)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@elsewhere
def test_under_a_mesh(form):
    function, truth = jax.value_and_grad(functools.partial(shifted, form)), truth_at(1.0)[:, 0]
    with jax.set_mesh(mesh := jax.make_mesh((1,), ("i",))):
        np.testing.assert_allclose([function(1.0), jax.jit(function)(1.0)], [truth, truth])
        np.testing.assert_allclose(jax.jit(lambda: shifted(form, 1.0))(), truth[0])
        assert jax.sharding.get_mesh() == mesh


SPLIT = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from operator_logdet.jax import logdet, solve
from test_jax import BASE

b, inverse = np.arange(4.0), np.linalg.inv(BASE + np.eye(4))
truth = b @ inverse @ b - np.linalg.slogdet(inverse)[1], inverse.diagonal() - (inverse @ b) ** 2

def check(loss):
    for function in jax.value_and_grad(loss), jax.jit(jax.value_and_grad(loss)):
        jax.tree.map(np.testing.assert_allclose, function(d), truth)

def by_matvec(times):
    matvec = lambda d, x: BASE @ x + times(d, x)
    return lambda d: logdet(matvec, d, size=4) + (b * solve(matvec, d, b * d / d)).sum()

def by_entries(d):
    A = BASE + d[:, None] * jnp.eye(4)
    return logdet(A) + (b * solve(A, b)).sum()

for kind, split in [
    (AxisType.Explicit, jax.sharding.reshard),
    (AxisType.Auto, jax.lax.with_sharding_constraint),
]:
    mesh = jax.make_mesh((2,), ("i",), (kind,))
    d = jax.device_put(np.ones(4), NamedSharding(mesh, P("i")))
    each = jax.shard_map(jnp.multiply, in_specs=P("i"), out_specs=P("i"))
    with jax.set_mesh(mesh):
        check(by_entries)
        check(by_matvec(jnp.multiply))
        check(by_matvec(lambda d, x: each(d, split(x, P("i")))))
"""


@pytest.mark.slow
def test_parameters_that_a_mesh_splits():
    here = os.path.dirname(__file__)
    subprocess.run([sys.executable, "-c", SPLIT], check=True, timeout=300, cwd=here)


@elsewhere
def test_a_program_on_a_gpu_is_told_to_use_the_cpu():
    def buffer_callback(fill, results, **_):
        buffer = SimpleNamespace(__dlpack_device__=lambda: (2, 0))  # DLPack's code for CUDA
        return lambda *arrays: fill(None, [buffer] * len(results), *[buffer] * len(arrays))

    with (
        mock.patch.object(jax_host, "buffer_callback", buffer_callback),
        pytest.raises(NotImplementedError, match="CPUs only"),
    ):
        jax.jit(logdet)(jnp.eye(2))


def by_convolution(shift, x):
    """This refuses any x but one of the type of `shift`."""
    scaled = jax.lax.conv(x[None, None], shift.reshape(1, 1, 1), (1,), "VALID")[0, 0]
    return BASE.astype(shift.dtype) @ x + scaled


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
@in_single_precision
def test_half_precision(dtype):
    dtype, b = jnp.dtype(dtype), jnp.arange(4, dtype=dtype)
    (value, slope), eps = truth_at(1.0)[:, 0], float(jnp.finfo(dtype).eps)

    def matrix(shift):
        return BASE.astype(dtype) + shift * jnp.eye(4, dtype=dtype)

    def loss(form, shift):
        given, size = form(shift), {}
        if callable(given):
            given, size = (given, shift), {"size": 4}
        else:
            given = (given,)
        return logdet(*given, atol=1, **size) + b @ solve(*given, b, atol=1)

    for form, tolerance in [
        (matrix, 1e-6),
        (lambda shift: BCOO.fromdense(matrix(shift), nse=10), 1e-6),
        (lambda _: lambda shift, x: matrix(shift) @ x, 1e-6),
        (lambda _: lambda shift, x: matrix(shift) @ x.astype(dtype), 4 * eps),
        (lambda _: by_convolution, 4 * eps),
    ]:
        found = jax.jit(jax.value_and_grad(functools.partial(loss, form)))(jnp.ones((), dtype))
        assert found[0].dtype == np.float32 and found[1].dtype == dtype
        assert float(found[0]) == pytest.approx(value, rel=tolerance)
        assert float(found[1]) == pytest.approx(slope, rel=4 * eps)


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


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="pins a process to one core")
def test_callbacks_that_hold_every_thread_do_not_deadlock():
    subprocess.run([sys.executable, "-c", CROWDED], check=True, timeout=300)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("form", ["BCOO", "matvec"])
@elsewhere
def test_with_a_workspace_the_gradient_is_the_slope_of_the_value(form):
    size, workspace = 600, Workspace()
    params, keywords = ring_params(size), {"atol": 1.0, "method": "iterative"}
    stored = BCOO.fromdense(dense(params))
    is_diagonal = stored.indices[:, 0] == stored.indices[:, 1]

    def value(shift, **more):
        if form == "matvec":
            return logdet(ring, params | {"shift": shift}, size=size, **keywords, **more)
        data = stored.data + (shift - 0.5) * is_diagonal
        return logdet(BCOO((data, stored.indices), shape=stored.shape), **keywords, **more)

    fresh = value(0.55)
    step = jax.jit(jax.value_and_grad(functools.partial(value, workspace=workspace)))
    step(0.5)
    (below, _), (middle, slope), (above, _) = (step(0.55 + h) for h in (-1e-3, 0, 1e-3))
    assert float(above - below) / 2e-3 == pytest.approx(float(slope), rel=3e-4)
    assert abs(middle - np.linalg.slogdet(dense(params | {"shift": 0.55}))[1]) < 2
    assert value(0.55) == fresh  # A call without the workspace knows nothing of it.
    assert "empty" not in repr(workspace) and "empty" in repr(pickle.loads(pickle.dumps(workspace)))


@pytest.mark.slow
@elsewhere
def test_a_workspace_plans_anew_for_another_size_or_tolerance():
    keywords = {"method": "iterative", "workspace": Workspace()}
    for size, atol in (100, 3.0), (150, 3.0), (150, 0.3):
        params = ring_params(size)
        found = logdet(ring, params, size=size, atol=atol, **keywords)
        assert abs(found - np.linalg.slogdet(dense(params))[1]) < 2 * atol
    with pytest.raises(TypeError, match="Workspace"):
        logdet(jnp.eye(2), workspace={})


@elsewhere
def test_a_workspace_follows_the_matrix():
    workspace = Workspace()
    for shift in 1.0, 2.0:
        A = BASE + shift * np.eye(4)
        assert float(logdet(A, workspace=workspace)) == pytest.approx(np.linalg.slogdet(A)[1])


@elsewhere
def test_equal_names_of_a_preconditioner_share_a_plan():
    plans._plans.clear()
    for name in "JACOBI", "Jacobi":
        logdet(BASE + np.eye(4), preconditioner=name.lower(), atol=1)
    assert len(plans._plans) == 1


@pytest.mark.slow
@elsewhere
def test_a_sparse_matvec_is_factorized_from_its_products():
    params = ring_params(20_000, shift=1e-4)
    weights, places = np.asarray(params["weights"]), np.arange(20_000)
    step = sp.eye_array(20_000) - sp.csr_array(
        (np.ones(20_000), (places, places - 1 + 20_000 * (places == 0)))
    )
    stored = sp.csr_array(step.T @ sp.diags_array(weights) @ step + 1e-4 * sp.eye_array(20_000))
    one = step[[7]].T @ step[[7]]
    exact, slopes = operator_logdet.logdet_and_grad(
        stored, [sp.eye_array(20_000), one], method="exact"
    )
    value, gradient = jax.value_and_grad(
        lambda p: logdet(ring, p, size=20_000, atol=0.1, rng=0, max_matvecs=100)
    )(params)
    assert value == pytest.approx(exact, abs=1e-6)
    assert [gradient["shift"], gradient["weights"][7]] == pytest.approx(slopes, rel=1e-7)
