"""The bridge to PyTorch. `make test-torch` installs it."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import operator_logdet
from operator_logdet import SLQ, ConvergenceWarning, NotPositiveDefiniteError
from operator_logdet._autodiff import plans

torch = pytest.importorskip("torch")
from torch.autograd import forward_ad  # noqa: E402
from torch.autograd.functional import hvp, jacobian  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402

from operator_logdet._autodiff import torch_graphs  # noqa: E402
from operator_logdet.torch import Workspace, logdet, solve  # noqa: E402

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


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", ["dense", "COO", "ring"])
def test_the_iterative_route_agrees_with_dense_algebra(form, dtype):
    (params, leaves), b = ring_params(400, dtype), torch.arange(400, dtype=dtype).cos()
    truth = dense(params).logdet() + b @ torch.linalg.solve(dense(params), b)
    keywords = {"method": "iterative", "atol": 0.5, "rng": 3}

    def estimated():
        plans._plans.clear()
        A = (ring, params) if form == "ring" else arguments(form, dense(params))
        size = {"size": 400} if form == "ring" else {}
        value = logdet(*A, **size, **keywords) + b @ solve(*A, b, **keywords)
        assert len(plans._plans) == 1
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


def forward_mode(function, A):
    with forward_ad.dual_level():
        return function(forward_ad.make_dual(A, A))


def test_bad_input():
    A = torch.eye(3) + 1
    free = A.clone().requires_grad_()
    for error, words, call in [
        (NotPositiveDefiniteError, "not positive definite", lambda: logdet(-A)),
        (ValueError, "Hermitian", lambda: solve(A.triu(), A)),
        (ValueError, "NaN", lambda: logdet(A * torch.nan)),
        (ValueError, "square", lambda: logdet(A[:2])),
        (TypeError, "tensor", lambda: logdet(A.numpy())),
        (ValueError, "2-D", lambda: logdet(A[None].to_sparse_csr())),
        (ValueError, "2-D", lambda: operator_logdet.logdet(A[None].to_sparse_csr())),
        (TypeError, "size=n", lambda: logdet(torch.matmul, A)),
        (ValueError, r"shape \(3,\)", lambda: logdet(torch.matmul, A[:2], size=3)),
        (ValueError, "Pass it in params", lambda: logdet(lambda _, x: free @ x, size=3)),
        (ValueError, "b must have shape", lambda: solve(A, torch.ones(2))),
        (NotPositiveDefiniteError, 'errors="nan"', lambda: solve(-A, A)),
        (ValueError, 'errors="nan"', lambda: solve(free, A).backward(A * torch.nan)),
        (ValueError, "square", lambda: logdet(A[:2], errors="nan")),
        (NotImplementedError, "torch.func", lambda: torch.func.grad(logdet)(A)),
        (NotImplementedError, "torch.func", lambda: torch.vmap(solve)(A[None], A[None])),
        (NotImplementedError, "forward mode", lambda: forward_mode(logdet, A)),
        (
            NotImplementedError,
            "forward mode",
            lambda: forward_mode(lambda A: logdet(lambda _, x: A @ x, size=3), A),
        ),
        (
            NotImplementedError,
            "vectorize",
            lambda: jacobian(lambda b: solve(A, b), A, vectorize=True),
        ),
        (RuntimeError, "size", lambda: logdet(lambda _, x: A @ x, size=4)),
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


#: The Laplacian of a path, which is singular.
BASE = torch.tensor([[1.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 1]]).double()
EYE, RIGHT = torch.eye(4).double(), torch.arange(4).double()


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def likelihood(*A, **keywords):
    size = {"size": 4} if callable(A[0]) else {}
    return logdet(*A, **size, **keywords) + RIGHT @ solve(*A, RIGHT, **keywords)


def exact(A):
    return A.logdet() + RIGHT @ torch.linalg.solve(A, RIGHT)


def assert_agree(found, truth, *leaves):
    """The values agree, and so do their gradients."""
    torch.testing.assert_close(found, truth)
    torch.testing.assert_close(*(torch.autograd.grad(each, leaves) for each in (found, truth)))


@pytest.mark.parametrize("change", ["rebound", "in place", "data", "buffer"])
@pytest.mark.parametrize("is_loop", [False, True])
def test_a_closure_that_changes_before_backward(change, is_loop):
    a, module, total = leaf(1.0), torch.nn.Module(), 0
    module.register_buffer("c", torch.zeros(()).double())
    c = module.c

    def matvec(a, x):
        if is_loop:
            x[0].item()  # This is beyond vmap.
        return BASE @ x + (module.c if change == "buffer" else c) * a * x

    for value in 1.0, 2.0, 3.0:
        if change == "rebound":
            c = value
        else:
            (c.data if change == "data" else c).fill_(value)
        total = total + likelihood(matvec, a)
    assert_agree(total, sum(exact(BASE + value * a * EYE) for value in (1, 2, 3)), a)


def test_a_change_that_leaves_the_matrix_but_not_its_derivative():
    a = leaf(0.0)
    total = sum(likelihood(lambda a, x: (1 + c * a) * x, a) for c in (1, 2))  # noqa: B023
    assert_agree(total, sum(exact((1 + c * a) * EYE) for c in (1, 2)), a)


@pytest.mark.parametrize("obstacle", ["NumPy", "size"])
def test_a_solve_whose_matrix_cannot_be_recovered_says_how_to_bind(obstacle, monkeypatch):
    monkeypatch.setattr(torch_graphs, "_COPIED_BYTES", 0)
    a, K = leaf(1.0), BASE.clone()

    def matvec(a, x):
        if obstacle == "NumPy":
            return a * x + torch.from_numpy(K.numpy() @ x.detach().numpy())
        return a * x + K @ x

    assert_agree(likelihood(matvec, a), exact(K + a * EYE), a)
    value, x = logdet(matvec, a, size=4), solve(matvec, a, RIGHT)
    K *= 2
    assert_agree(value, (BASE + a * EYE).logdet(), a)
    with pytest.raises(RuntimeError, match="c=c"):
        x.sum().backward()


def test_a_stored_matrix_that_changes_behind_autograd():
    A = (BASE + EYE).requires_grad_()
    (truth,) = torch.autograd.grad(exact(A), A)
    value = likelihood(A)
    A.data *= 2
    torch.testing.assert_close(torch.autograd.grad(value, A)[0], truth)


def test_a_plan_is_not_shared_once_an_option_has_changed_in_place():
    A, spectrum = dense(ring_params(40)[0]).detach(), [0.1, 100.0]
    given = SimpleNamespace(inverse_factor=np.eye(40), logdet=0.0)
    keywords = {"method": SLQ(probes=4, steps=20), "preconditioner": given}
    assert abs(logdet(A, **keywords) - A.logdet()) > 0.01
    given.inverse_factor[:] = np.linalg.inv(np.linalg.cholesky(A.numpy())).T
    given.logdet = A.logdet().item()
    torch.testing.assert_close(logdet(A, **keywords), A.logdet())
    logdet(A, method="slq", atol=5, spectrum=spectrum)
    spectrum[1] = 1.0
    with pytest.raises(ValueError, match="spectrum does not bound"):
        logdet(A, method="slq", atol=5, spectrum=spectrum)


def test_a_plan_that_a_callback_stopped_is_not_shared():
    A, state = dense(ring_params(100)[0]).detach(), {"stop": True, "calls": 0}

    def callback(estimate):
        state["calls"] += 1
        if state["stop"]:
            raise StopIteration

    logdet(A, method="slq", atol=0.5, callback=callback)
    state.update(stop=False, calls=0)
    assert abs(logdet(A, method="slq", atol=0.5, callback=callback) - A.logdet()) < 0.75
    assert state["calls"]


@pytest.mark.parametrize("form", ["dense", "COO", "matvec"])
def test_a_fault_in_the_values_gives_nan(form):
    for shift in -0.5, -9.0, 0.0, torch.nan, torch.inf, 1.0:
        a, b = leaf(shift), RIGHT.clone().requires_grad_()
        A = arguments(form, BASE + a.expand(4).diag())
        value = logdet(*A, errors="nan", **({"size": 4} if form == "matvec" else {}))
        x = solve(*A, b, errors="nan")
        found = [value, x, *torch.autograd.grad(value, a, retain_graph=True)]
        found += torch.autograd.grad(x.sum(), (a, b), retain_graph=True)
        assert all((each.isfinite() if shift == 1 else each.isnan()).all() for each in found)
    assert all(each.isnan().all() for each in torch.autograd.grad(x, (a, b), x * torch.nan))
    assert solve(*A, b * torch.inf, errors="nan").isnan().all()
    assert solve(*arguments(form, (BASE + EYE).triu()), b, errors="nan").isnan().all()


@pytest.mark.parametrize("error", [np.linalg.LinAlgError("mine"), NotPositiveDefiniteError("mine")])
def test_the_users_own_exception_is_not_turned_into_nan(error):
    calls = iter(range(100))

    def matvec(_, x):
        if next(calls) == 4:  # The trial products are over.
            raise error
        return x

    with pytest.raises(type(error), match=r"^mine$"):
        logdet(matvec, size=4, errors="nan")


def test_a_matvec_that_runs_out_of_data_raises_its_own_exception():
    a, calls = leaf(0.5), []

    def matvec(a, x):
        calls.append(next(batches))
        return BASE @ x + a * x

    def step():
        plans._plans.clear()
        logdet(matvec, a, size=4, method=SLQ(probes=4, steps=3)).backward()

    batches = iter(range(1000))
    step()
    for count in range(len(calls)):
        batches = iter(range(count))
        with pytest.raises(StopIteration):
            step()


@pytest.mark.slow
def test_solves_for_the_gradient_that_fail():
    diagonal = torch.logspace(-11, 0, 200, dtype=torch.float64, requires_grad=True)
    keywords = {"size": 200, "method": SLQ(steps=5), "atol": 1e5, "max_matvecs": 400}
    value = logdet(torch.mul, diagonal, **keywords)
    assert value.isfinite()
    with pytest.raises(np.linalg.LinAlgError, match=r'did not converge.*errors="nan"'):
        value.backward()
    value = logdet(torch.mul, diagonal, errors="nan", **keywords)
    assert value.isnan() and torch.autograd.grad(value, diagonal)[0].isnan().all()


def energy(w):
    return (w**4).sum() + w @ BASE @ w / 2


def hessian(w):
    return BASE + (12 * w**2).diag()


def by_autograd(w, x, create_graph=True):
    (slope,) = torch.autograd.grad(energy(w), w, create_graph=True)
    return torch.autograd.grad(slope, w, x, create_graph=create_graph)[0]


def by_functional(w, x, create_graph=True):
    return hvp(energy, w, x, create_graph=create_graph)[1]


def by_func(w, x):
    return torch.func.vjp(torch.func.grad(energy), w)[1](x)[0]


@pytest.mark.parametrize("product", [by_autograd, by_functional, by_func])
def test_hessian_products(product):
    w = leaf([1.0, 2, 3, 4])
    total = sum(likelihood(lambda w, x: c * product(w, x), w) for c in (1, 2))  # noqa: B023
    assert_agree(total, exact(hessian(w)) + exact(2 * hessian(w)), w)
    for mode in torch.no_grad, torch.inference_mode:
        with mode():
            torch.testing.assert_close(likelihood(product, w), exact(hessian(w)))
    assert w.grad is None


@pytest.mark.parametrize("product", [by_autograd, by_functional])
def test_a_hessian_product_without_a_graph(product):
    w, damping = leaf([1.0, 2, 3, 4]), leaf(0.5)

    def matvec(params, x):
        return product(params[0], x, create_graph=False) + params[1] * x

    truth = exact(hessian(w) + damping * EYE)
    for result in logdet(matvec, (w, damping), size=4), solve(matvec, (w, damping), RIGHT).sum():
        with pytest.raises(ValueError, match="create_graph=True"):
            result.backward()
    assert_agree(likelihood(lambda d, x: matvec((w, d), x), damping), truth, damping)


@pytest.mark.parametrize("unit", [1, 1 + 0j])
def test_the_type_of_a_closure_is_found(unit):
    A = (BASE + EYE) * unit
    torch.testing.assert_close(logdet(lambda _, x: A @ x, size=4), (BASE + EYE).logdet())
    a, b = leaf(1.0), torch.tensor([1, 2j, 3, 4j], dtype=torch.complex128)
    x = solve(lambda a, x: A @ x + a * x, a, b)
    assert_agree(x.abs().sum(), torch.linalg.solve(A + a * EYE + 0j, b).abs().sum(), a)


def with_integers(a):
    params = {"a": a, "order": torch.arange(4), "mask": torch.ones(4, dtype=torch.bool)}
    return likelihood(lambda p, x: BASE @ x[p["order"]] + p["a"] * p["mask"] * x, params)


@pytest.mark.parametrize("function", [with_integers, lambda a: likelihood(BASE + a * EYE)])
@pytest.mark.parametrize(
    "tool",
    [
        lambda f, a: checkpoint(f, a, use_reentrant=False),
        lambda f, a: checkpoint(f, a, use_reentrant=True),
        pytest.param(lambda f, a: torch.compile(f, backend="aot_eager")(a), marks=pytest.mark.slow),
    ],
)
def test_checkpoint_and_compile(function, tool):
    a = leaf(0.5)
    tool(function, a).backward()
    torch.testing.assert_close(a.grad, torch.autograd.grad(exact(BASE + a * EYE), a)[0])


@pytest.mark.slow
def test_a_compiled_matvec_in_a_compiled_step():
    a = leaf(0.5)
    matvec = torch.compile(lambda a, x: BASE @ x + a.exp() * x, backend="aot_eager")
    torch.compile(lambda: likelihood(matvec, a).backward(), backend="aot_eager")()
    torch.testing.assert_close(a.grad, torch.autograd.grad(exact(BASE + a.exp() * EYE), a)[0])


@pytest.mark.parametrize("function", [with_integers, lambda a: likelihood(BASE + a * EYE)])
def test_backward_twice_and_no_backward(function):
    a = leaf(0.5)
    value, truth = function(a), exact(BASE + a * EYE)
    value.backward(retain_graph=True)
    value.backward()
    torch.testing.assert_close(a.grad, 2 * torch.autograd.grad(truth, a)[0])
    for mode in torch.no_grad, torch.inference_mode:
        with mode():
            torch.testing.assert_close(function(a), truth)


def test_a_vectorized_jacobian_of_logdet():
    def pair(a):
        return torch.stack([logdet(a.diag()), logdet(torch.mul, 2 * a, size=4)])

    a = RIGHT + 1
    torch.testing.assert_close(jacobian(pair, a, vectorize=True), (1 / a).expand(2, 4))


def test_the_manual():
    """The other pages' tests pass over a block marked `py`, which needs PyTorch."""
    page = (Path(__file__).parents[2] / "docs/autodiff.md").read_text(encoding="utf-8")
    namespace = {}
    for code in re.findall(r"```py\n(.*?)```", page, re.DOTALL):
        exec(compile(code, "autodiff.md", "exec"), namespace)
    # The matrix is circulant, and y is its eigenvector for the eigenvalue 0.5.
    eigenvalues = 2.5 - 2 * np.cos(2 * np.pi * np.arange(1000) / 1000)
    slope = (1 / eigenvalues).sum() - 1000 / 0.5**2
    assert namespace["shift"].grad.item() == pytest.approx(slope, rel=0.01)


def test_with_a_workspace_the_gradient_is_the_slope_of_the_value():
    (params, (_, shift)), b = ring_params(600), torch.ones(600, dtype=torch.float64)
    keywords = {"atol": 1.0, "method": "iterative", "workspace": Workspace()}

    def loss(at):
        with torch.no_grad():
            shift.fill_(at)  # An optimizer changes its parameters in place.
        quadratic = b @ solve(ring, params, b, rtol=1e-11, **keywords)
        return logdet(ring, params, size=600, **keywords) + 0.1 * quadratic

    loss(0.5)
    (slope,) = torch.autograd.grad(loss(0.55), shift)
    difference = (loss(0.551) - loss(0.549)).item() / 2e-3
    assert difference == pytest.approx(slope.item(), rel=3e-4)


def test_an_operator_on_tensors_goes_to_the_plain_functions():
    class Scaling:
        shape, dtype = (50, 50), torch.float64

        def __matmul__(self, x):
            return torch.einsum("i,i...->i...", torch.arange(1.0, 51, dtype=self.dtype), x)

    truth = np.log(np.arange(1, 51)).sum()
    for A in Scaling(), Scaling() @ torch.eye(50, dtype=torch.float64):
        assert operator_logdet.logdet(A) == pytest.approx(truth)


def test_a_sparse_matvec_is_factorized_from_its_products():
    params, (weights, shift) = ring_params(20_000)
    value = logdet(ring, params, size=20_000, atol=1e-3, rng=0, max_matvecs=100)
    value.backward()
    # Scaling every parameter by c adds n log(c) to the value.
    assert (weights @ weights.grad + shift * shift.grad).item() == pytest.approx(20_000, rel=1e-10)
    assert 0 < weights.grad.min() < weights.grad.max() < 1


def term(a, x):
    return BASE @ x + a.exp() * x


@pytest.mark.parametrize("method", ["exact", SLQ(probes=64, steps=4)])
def test_a_checkpoint_inside_a_matvec(method):
    a = leaf(0.5)
    found = likelihood(lambda a, x: checkpoint(term, a, x, use_reentrant=False), a, method=method)
    truth = exact(BASE + a.exp() * EYE) if method == "exact" else likelihood(term, a, method=method)
    assert_agree(found, truth, a)


def test_a_checkpoint_whose_closure_changes_gives_no_wrong_gradient():
    a, c = leaf(0.5), 1.0

    def matvec(a, x):
        return checkpoint(lambda a, x: BASE @ x + a * (c * x), a, x, use_reentrant=False)

    value, x = logdet(matvec, a, size=4), solve(matvec, a, RIGHT)
    c = 2.0
    assert_agree(value, (BASE + a * EYE).logdet(), a)
    with pytest.raises(RuntimeError, match="c=c"):
        x.sum().backward()


@pytest.mark.parametrize("use", ["copy", "view", "sum"])
def test_a_matvec_that_reuses_a_buffer(use):
    a, buffer = leaf(0.5), torch.zeros(4, dtype=torch.float64)

    def matvec(a, x):
        if use == "sum":
            return buffer.zero_().add_(BASE @ x).add_(a.exp() * x)
        buffer[:] = term(a, x)
        return buffer if use == "copy" else buffer[:]

    for _ in range(2):  # The second round meets what the first has left in the buffer.
        assert_agree(likelihood(matvec, a), exact(BASE + a.exp() * EYE), a)


def test_a_matvec_that_writes_to_out():
    b, buffer = RIGHT.clone().requires_grad_(), torch.zeros(4, dtype=torch.float64)
    given = (lambda A, x: torch.mv(A, x, out=buffer)), BASE + EYE
    found = logdet(*given, size=4) + b @ solve(*given, b)
    assert_agree(found, given[1].logdet() + b @ torch.linalg.solve(given[1], b), b)


LAYOUTS = {
    "dense": lambda A: A,
    "COO": lambda A: A.to_sparse(),
    "hybrid": lambda A: A.to_sparse(1),
    "one slice": lambda A: torch.sparse_coo_tensor(torch.zeros(0, 1), A[None], A.shape),
    "CSR": lambda A: A.to_sparse_csr(),
    "CSC": lambda A: A.to_sparse_csc(),
    "BSR": lambda A: A.to_sparse_bsr((2, 2)),
    "BSC": lambda A: A.to_sparse_bsc((2, 1)),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_and_type(layout, dtype):
    a, store = leaf([1.0, 2, 0.5, 0.25]), LAYOUTS[layout]
    A = store((BASE + a.diag()).to(dtype))
    truth = (BASE + a.diag()).logdet()
    assert operator_logdet.logdet(A) == pytest.approx(truth.item(), rel=1e-12)
    skew = BASE.triu() + BASE.flip(0).tril(-2) + 2 * EYE
    np.testing.assert_array_equal(operator_logdet.as_operator(store(skew.to(dtype))) @ EYE, skew)
    assert logdet(A).dtype == torch.promote_types(dtype, torch.float32)
    # PyTorch cannot add two gradients in most sparse layouts, so each call has its own tensor.
    found = logdet(A) + RIGHT @ solve(store((BASE + a.diag()).to(dtype)), RIGHT)
    truth = exact(BASE + a.diag())
    assert found.item() == pytest.approx(truth.item(), rel=1e-6)
    slopes = (torch.autograd.grad(each, a) for each in (found, truth))
    torch.testing.assert_close(*slopes, rtol=0, atol=20 * torch.finfo(dtype).eps + 1e-12)


@pytest.mark.parametrize("layout", ["dense", "COO", "hybrid", "CSR"])
@pytest.mark.parametrize("bit", ["negative", "conjugate"])
def test_a_lazy_negation_or_conjugation(bit, layout):
    A = BASE + 2 * EYE + 0.5j * (BASE.triu(1) - BASE.tril(-1))
    if bit == "negative":
        A, lazy, b = A.real, (-1j * A.real).conj().imag, (-1j * RIGHT).conj().imag
        assert lazy.is_neg() and b.is_neg()
    else:
        lazy, b = A.conj().clone().conj(), (1j * RIGHT).conj()
        assert lazy.is_conj() and b.is_conj()
    lazy, truth = LAYOUTS[layout](lazy), A.logdet().real
    assert operator_logdet.logdet(lazy) == pytest.approx(truth.item())
    np.testing.assert_array_equal(operator_logdet.as_operator(lazy) @ np.eye(4), A)
    torch.testing.assert_close((logdet(lazy), solve(lazy, b)), (truth, torch.linalg.solve(A, b)))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("style", ["promotes", "refuses", "casts", "widens"])
def test_a_matvec_in_half_precision(style, dtype):
    a, base = torch.ones((), dtype=dtype, requires_grad=True), BASE.to(dtype)
    matvec = {
        "promotes": lambda a, x: (base * x).sum(1) + a * x,
        "refuses": lambda a, x: base @ x + a * x,
        "casts": lambda a, x: base @ x.to(dtype) + a * x.to(dtype),
        "widens": lambda a, x: (base @ x).float() + a * x,
    }[style]
    found, truth = likelihood(matvec, a, atol=1), exact(BASE + a * EYE)
    rounding = 4 * torch.finfo(dtype).eps
    assert found.item() == pytest.approx(truth.item(), 1e-6 if style == "promotes" else rounding)
    slopes = (torch.autograd.grad(each, a) for each in (found, truth))
    torch.testing.assert_close(*slopes, rtol=rounding, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_iterative_route_in_half_precision(dtype):
    A = dense(ring_params(300)[0]).detach().add(2 * torch.eye(300)).to(dtype)
    truth, keywords = A.double().logdet().item(), {"method": "iterative", "atol": 5}

    class Noisy:
        shape, dtype, __matmul__ = A.shape, A.dtype, A.__matmul__

    result = operator_logdet.logdet(Noisy(), rng=0, **keywords)
    assert result.converged and abs(result - truth) <= result.error
    scale, b = torch.ones((), dtype=dtype, requires_grad=True), torch.arange(300.0).cos()
    given = (lambda scale, x: scale * (A @ x)), scale
    value, x = logdet(*given, size=300, **keywords), solve(*given, b, **keywords)
    assert abs(value - truth) < 5
    assert torch.autograd.grad(value, scale)[0].item() == pytest.approx(300, rel=0.02)
    assert (A.float() @ x - b).norm() < 8 * torch.finfo(dtype).eps * b.norm()
