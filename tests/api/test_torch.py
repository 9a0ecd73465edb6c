"""The bridge to PyTorch. `make test-torch` installs it."""

import numpy as np
import pytest

from operator_logdet import SLQ, ConvergenceWarning, NotPositiveDefiniteError
from operator_logdet._api import bridge

torch = pytest.importorskip("torch")
from operator_logdet.torch import logdet, solve  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse:UserWarning")


def ring(params, x):
    """A weighted ring's Laplacian, plus a shift."""
    flow = params["weights"] * (x - x.roll(1))
    return params["rest"][0] * x + flow - flow.roll(-1)


def ring_params(size, dtype=torch.float64):
    weights = np.random.default_rng(0).uniform(1, 2, size)
    weights, shift = (torch.tensor(x, dtype=dtype, requires_grad=True) for x in (weights, 0.5))
    return {"weights": weights, "rest": (shift, "a label")}, (weights, shift)


def dense(params):
    units = torch.eye(len(params["weights"]), dtype=params["weights"].dtype)
    return torch.vmap(lambda x: ring(params, x))(units)


def arguments(form, A):
    if form == "matvec":
        return (lambda p, x: p[0] @ x), [A]
    if form == "dense":
        return (A,)
    rows, columns = indices = A.detach().nonzero().T
    if form == "COO":
        return (torch.sparse_coo_tensor(indices, A[rows, columns], A.shape),)
    starts = torch.searchsorted(rows.contiguous(), torch.arange(len(A) + 1))
    return (torch.sparse_csr_tensor(starts, columns.contiguous(), A[rows, columns], A.shape),)


@pytest.mark.parametrize(
    ("form", "dtype"),
    [(form, torch.float64) for form in ("dense", "COO", "CSR", "matvec")]
    # PyTorch cannot differentiate the building of a complex CSR tensor.
    + [(form, torch.complex128) for form in ("dense", "COO", "matvec")],
)
def test_gradients_on_the_exact_route(form, dtype):
    rng, size = torch.Generator().manual_seed(0), {"size": 3} if form == "matvec" else {}
    shapes = (3, 3), (3,) if dtype.is_complex else (3, 2)
    M, b = (torch.randn(s, dtype=dtype, generator=rng, requires_grad=True) for s in shapes)

    def matrix(M):
        return (M + M.mH).triu(-1).tril(1) + 9 * torch.eye(3)

    def both(M, b):
        A = arguments(form, matrix(M))
        return logdet(*A, method="exact", **size), solve(*A, b, method="exact")

    expected = torch.linalg.slogdet(matrix(M))[1], torch.linalg.solve(matrix(M), b)
    torch.testing.assert_close(both(M, b), expected)
    assert torch.autograd.gradcheck(both, (M, b))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", ["dense", "COO", "ring"])
def test_the_iterative_route_agrees_with_dense_algebra(form, dtype):
    (params, leaves), b = ring_params(400, dtype), torch.arange(400, dtype=dtype).cos()
    truth = dense(params).logdet() + b @ torch.linalg.solve(dense(params), b)
    keywords = {"method": "iterative", "atol": 0.5, "rng": 3}

    def estimated():
        bridge._plans.clear()
        A = (ring, params) if form == "ring" else arguments(form, dense(params))
        size = {"size": 400} if form == "ring" else {}
        value = logdet(*A, **size, **keywords) + b @ solve(*A, b, **keywords)
        assert len(bridge._plans) == 1
        return value, *torch.autograd.grad(value, leaves)

    value, by_weights, by_shift = first = estimated()
    slopes = torch.autograd.grad(truth, leaves)
    assert value.dtype == dtype and abs(value - truth) < 0.75
    torch.testing.assert_close(by_weights, slopes[0], atol=0.3, rtol=0)
    torch.testing.assert_close(by_shift, slopes[1], atol=0, rtol=0.015)
    assert all(map(torch.equal, first, estimated()))


@pytest.mark.parametrize("size", [3, 40])
def test_under_fixed_probes_the_gradient_is_the_slope_of_the_value(size):
    def value(weights, shift):
        params = {"weights": weights, "rest": [shift]}
        return logdet(ring, params, size=size, method=SLQ(probes=64, steps=30))

    assert torch.autograd.gradcheck(value, ring_params(size)[1], fast_mode=True, rtol=1e-5)


def test_a_matvec_that_vmap_cannot_take():
    def matvec(scales, x):
        return scales * x if x[0].item() > -np.inf else x

    scales = torch.tensor([1.0, 2.0, 4.0], requires_grad=True)
    logdet(matvec, scales, size=3).backward()
    torch.testing.assert_close(scales.grad, 1 / scales)


def test_a_shared_plan_follows_hidden_state_and_steps_in_place():
    state, one = torch.tensor([1.0, 2.0]), torch.ones(2, requires_grad=True)

    def matvec(scale, x):
        return scale * state * x

    before = logdet(matvec, one, size=2)
    state *= 2
    assert (logdet(matvec, one, size=2) - before).item() == pytest.approx(np.log(4))
    with torch.no_grad():
        one *= 2
    with pytest.raises(RuntimeError, match="inplace"):
        before.backward()


def test_bad_input():
    A = torch.eye(3) + 1
    free = A.clone().requires_grad_()
    for error, words, call in [
        (NotPositiveDefiniteError, "not positive definite", lambda: logdet(-A)),
        (ValueError, "Hermitian", lambda: solve(A.triu(), A)),
        (ValueError, "NaN", lambda: logdet(A * torch.nan)),
        (ValueError, "square", lambda: logdet(A[:2])),
        (TypeError, "tensor", lambda: logdet(A.numpy())),
        (TypeError, "precision", lambda: logdet(A.half())),
        (TypeError, "COO or CSR", lambda: logdet(A.to_sparse_csc())),
        (TypeError, "size=n", lambda: logdet(torch.matmul, A)),
        (ValueError, r"shape \(3,\)", lambda: logdet(torch.matmul, A[:2], size=3)),
        (ValueError, "Pass it in params", lambda: logdet(lambda _, x: free @ x, size=3)),
        (ValueError, "b must have shape", lambda: solve(A, torch.ones(2))),
        (ValueError, "rtol", lambda: solve(A, A, rtol=0)),
        (
            NotImplementedError,
            "first derivatives",
            lambda: torch.autograd.grad(logdet(free), free, create_graph=True),
        ),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_a_missed_tolerance_warns():
    with pytest.warns(ConvergenceWarning, match="tolerance was not met"):
        logdet(ring, ring_params(100)[0], size=100, method="slq", atol=1e-6, max_matvecs=500)
