"""Gradients, shift curves and other traces, against dense linear algebra."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

import workloads
from conftest import FIXED, Counting, assert_converged, assert_holds, slow_but, truth
from families import opaque, rotated
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
    KernelOperator,
    NotPositiveDefiniteError,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    tracefun,
)

every_method = pytest.mark.parametrize("method", ["auto", "exact", "slq", "iterative"])
GRID = workloads.poisson2d(20).operator
EIGENVALUES = np.linalg.eigvalsh(GRID.toarray())
ADJACENCY = 4 * sp.eye_array(400) - GRID


@every_method
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, opaque])
@pytest.mark.parametrize("dtype", slow_but([float], [float, complex]))
def test_gradient(method, form, dtype):
    A = rotated(np.geomspace(1, 30, 150), dtype)
    skew = np.triu(A) * (1 + 1j)
    derivatives = [np.eye(150), A @ A, skew]
    value, gradient = logdet_and_grad(
        form(A), map(form, derivatives), method=method, rtol=0.01, rng=0
    )
    assert_converged(value, truth(A))
    for slope, derivative in zip(gradient, derivatives, strict=True):
        exact = np.trace(np.linalg.solve(A, derivative)).real
        assert_converged(slope, exact)
        assert slope.error < 0.2 * abs(exact)


@pytest.mark.parametrize("method", ["exact", "iterative"])
def test_kernel_gradient_matches_finite_differences(method):
    points, theta = np.random.default_rng(0).random((500, 2)), np.array([0.2, 0.4, 1.5, 0.05])

    def kernel(p):
        return KernelOperator(points, "matern52", lengthscale=p[:2], variance=p[2], noise=p[3])

    _, gradient = logdet_and_grad(kernel(theta), kernel(theta).derivatives(), method=method, rng=0)
    for slope, step in zip(gradient, 1e-6 * np.eye(4), strict=True):
        up, down = (truth(kernel(theta + s) @ np.eye(500)) for s in (step, -step))
        assert abs(slope - (up - down) / 2e-6) <= 1.5 * slope.error + 1e-4
        assert slope.error < 0.3 * abs(slope)


def test_gradient_shares_one_run_with_the_value():
    A = Counting(GRID)
    value, gradient = logdet_and_grad(A, [GRID, sp.eye_array(400)], method=FIXED, rng=0)
    assert value == pytest.approx(logdet(GRID, method=FIXED, rng=0))
    assert A.count == value.matvecs == 16 * 25 + 5
    assert gradient[0] == pytest.approx(400)
    assert logdet_and_grad(GRID, [])[1] == []


def test_bad_derivatives_are_named():
    with pytest.raises(ValueError, match=r"derivatives\[1\].*shape"):
        logdet_and_grad(GRID, [GRID, np.eye(3)])
    with pytest.raises(TypeError, match=r"derivatives\[0\]"):
        logdet_and_grad(GRID, [None])
    with pytest.raises(TypeError, match="list"):
        logdet_and_grad(GRID, GRID)
    with pytest.raises(NotPositiveDefiniteError):
        logdet_and_grad(-GRID, [GRID])


@every_method
def test_curve_of_an_indefinite_matrix(method):
    A = Counting(ADJACENCY)
    curve = logdet_shifted(A, shifts=(4.0, 60.0), method=method, rtol=0.01, rng=0)
    spent = A.count
    for t in np.geomspace(4, 60, 25):
        value = curve(t)
        assert_converged(value, np.log(4 - EIGENVALUES + t).sum())
        assert value.error <= 0.01 * value
        assert_holds(curve.derivative(t), (1 / (4 - EIGENVALUES + t)).sum())
    assert A.count == spent == curve.matvecs
    assert (curve(9 + 1e-4) - curve(9 - 1e-4)) / 2e-4 == pytest.approx(
        curve.derivative(9), rel=1e-7
    )


def test_curve_costs_about_its_hardest_shift():
    curve = logdet_shifted(GRID, (0.01, 100), method="slq", rtol=5e-3, rng=0)
    hardest = logdet(GRID + 0.01 * sp.eye_array(400), method="slq", rtol=5e-3, rng=0)
    assert curve.matvecs <= 1.5 * hardest.matvecs


@every_method
def test_curve_errors(method):
    curve = logdet_shifted(GRID, (1, 2), method=method, rtol=0.05, rng=0)
    for read in curve, curve.derivative:
        for t in 0.99, 2.01, np.nan:
            with pytest.raises(ValueError, match=r"range|finite"):
                read(t)
    with pytest.raises(NotPositiveDefiniteError, match="low"):
        logdet_shifted(GRID, (-1, 2), method=method, rng=0)
    for shifts in (2, 1), (1, np.inf), 3:
        with pytest.raises(ValueError, match="shifts"):
            logdet_shifted(GRID, shifts, method=method)


def test_curve_out_of_budget(probes_alone):
    with pytest.warns(ConvergenceWarning) as caught:
        curve = logdet_shifted(opaque(GRID), (0, 1), max_matvecs=200, rng=0)
    assert len(caught) == 1 and not curve.converged and curve.matvecs <= 200
    assert_holds(curve(0), np.log(EIGENVALUES).sum())


@pytest.mark.slow
@every_method
@pytest.mark.parametrize(
    ("shift", "f", "atol"),
    [
        (0, np.reciprocal, 10),
        (-4, np.exp, 20),
        (-4, lambda x: abs(x) ** 3, 50),
        (-4, lambda x: x, 5),
        (0, lambda x: x < 2.5, 6),
        (0, lambda x: x < 0.15, 2),
        (0, lambda x: np.exp(-(((x - 3.1) / 0.05) ** 2)), 2),
    ],
)
def test_tracefun(method, shift, f, atol):
    result = tracefun(GRID + shift * sp.eye_array(400), f, method=method, atol=atol, rng=0)
    assert_converged(result, f(EIGENVALUES + shift).sum())


def test_a_peak_between_the_nodes_is_not_called_zero():
    def window(x):
        return abs(x - 4) < 0.01

    result = tracefun(GRID, window, method=SLQ(probes=16, steps=6), rng=0)
    assert result == 0 and result.error > window(EIGENVALUES).sum() == 20


@every_method
def test_tracefun_of_a_singular_matrix(method):
    A = rotated(np.r_[0, 0, 0, np.full(57, 4.0)])
    assert_converged(tracefun(A, np.sqrt, method=method, rtol=0.02, rng=0), 114)


@every_method
def test_tracefun_errors(method):
    for f, words in (np.sum, "vectorized"), (np.log, "NaN"), (lambda x: 1j * x, "real"):
        with pytest.raises(ValueError, match=words):
            tracefun(ADJACENCY, f, method=method)
    with pytest.raises(ValueError, match="not Hermitian"):
        tracefun(sp.triu(GRID), np.exp, method=method)
    with pytest.raises(ValueError, match="method"):
        tracefun(GRID, np.exp, method="subspace")


@pytest.mark.parametrize("method", ["exact", "iterative"])
def test_a_curve_takes_an_array_and_draws_itself(method):
    curve = logdet_shifted(GRID, (0.1, 10), method=method, rtol=0.01, rng=0)
    shifts = np.geomspace(0.1, 10, 6).reshape(2, 3)
    for read, f in (curve, np.log), (curve.derivative, np.reciprocal):
        values = pickle.loads(pickle.dumps(read(shifts)))
        exact = f(EIGENVALUES + shifts[..., None]).sum(axis=-1)
        assert (abs(values - exact) <= 1.5 * values.error + 1e-12).all()
        assert (values.interval[0] <= values).all() and values.converged.shape == (2, 3)
        assert values[1, 2] == read(10) and values[1, 2].interval == read(10).interval
        assert (
            type(2 * values) is type(values[0]) is np.ndarray and type(values.sum()) is np.float64
        )
    assert curve([]).shape == (0,)
    with pytest.raises(ValueError, match="outside"):
        curve([1, 11])
    t, drawn = curve.plot(Figure().subplots()).lines[0].get_data()
    assert (t[0], t[-1]) == (0.1, 10) and drawn == pytest.approx(np.asarray(curve(t)))
