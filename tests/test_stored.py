"""What earlier releases stored still opens and works. Add files to `stored`; never remake one."""

import pickle
import pickletools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import workloads
from conftest import SCIPY, assert_converged, assert_holds, truth
from families import opaque
from operator_logdet import SLQ, Subspace, logdet, logdet_shifted, plan, prepare

POINTS = np.arange(6.0)
MATRIX = np.exp(-abs(POINTS - POINTS[:, None]))


class UsersOperator(type(LinearOperator((1, 1), abs))):
    """The SciPy operator inside an adapter. SciPy 1.18 cannot open those of earlier versions."""

    def __setstate__(self, state):
        self.__init__(state["shape"], state["_CustomLinearOperator__matvec_impl"], dtype=float)
        vars(self).update(state)


class Unpickler(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        return UsersOperator if found is UsersOperator.__base__ else found


def stored(name):
    with (Path(__file__).parent / "stored" / f"{name}.pickle").open("rb") as file:
        return Unpickler(file).load() if SCIPY >= (1, 18) else pickle.load(file)


@pytest.mark.parametrize(
    "name", ["dense", "sparse", "opaque", "gram", "rescaled", "kernel", "derivative"]
)
def test_adapters_from_0_1_0(name):
    operator = stored("0.1.0")[name]
    assert operator @ POINTS == pytest.approx(MATRIX @ POINTS)
    for method in "auto", "iterative":
        assert_converged(logdet(operator, method=method, atol=0.5, rng=0), truth(MATRIX))


def test_parameters_from_0_1_0():
    objects = stored("0.1.0")
    assert objects["slq"] == SLQ(probes=8, steps=5)
    assert objects["subspace"] == Subspace(rank=2, probes=9)
    assert objects["plan"] == plan(6, (0.3, 3), epsilon=0.1, delta=0.1)
    for name in "slq", "subspace", "plan":
        assert_holds(logdet(MATRIX, method=objects[name], rng=0), truth(MATRIX))
    assert objects["rescaled"].offset == pytest.approx(6 * np.log(0.5))
    assert objects["kernel"].derivatives()[1] @ POINTS == pytest.approx(MATRIX @ POINTS)


def test_an_estimate_from_0_1_0():
    estimate = stored("0.1.0")["estimate"]
    assert_converged(estimate, truth(MATRIX))
    assert len(estimate.history) > 1 and estimate.history[-1] == estimate


def test_curves_of_format_1():
    eigenvalues = workloads.tridiagonal(300, -1.0, 3.0, -1.0)[1]
    for curve in stored("curves-1"):
        assert_converged(curve(1.0), np.log(eigenvalues + 1).sum())
        assert_converged(curve.derivative(1.0), (1 / (eigenvalues + 1)).sum())


@pytest.mark.parametrize(("method", "atol"), [("exact", 1), ("slq", 20), ("iterative", 0.05)])
def test_a_curve_pickles_as_plain_data(method, atol):
    A = opaque(workloads.poisson2d(40).operator)  # holds closures, which cannot be pickled
    curve = logdet_shifted(A, (0.5, 4), method=method, atol=atol, rng=0)
    data = pickle.dumps(curve)
    words = [str(argument) for _, argument, _ in pickletools.genops(data)]
    assert {word for word in words if re.match(r"operator_\w+", word)} == {"operator_logdet"}
    opened = pickle.loads(data)
    assert repr(opened) == repr(curve)
    for read in "__call__", "derivative":
        before, after = (getattr(each, read)(1.7) for each in (curve, opened))
        assert (after, *after.interval) == pytest.approx((before, *before.interval), rel=1e-12)
        assert (after.matvecs, after.method, after.converged) == (
            before.matvecs,
            before.method,
            True,
        )


@pytest.mark.parametrize(
    "name",
    ["dense", "sparse", "opaque", "gram", "rescaled", "kernel", "derivative", "multiple"],
)
def test_adapters_from_0_2_0(name):
    operator = stored("0.2.0")[name]
    assert pytest.approx(MATRIX @ POINTS) == operator.H @ POINTS
    for method in "auto", "iterative":
        assert_converged(logdet(operator, method=method, atol=0.5, rng=0), truth(MATRIX))
    assert prepare(operator).solve(MATRIX @ POINTS) == pytest.approx(POINTS)


def test_parameters_and_results_from_0_2_0():
    objects, eigenvalues = stored("0.2.0"), workloads.tridiagonal(300, -1.0, 3.0, -1.0)[1]
    assert objects["slq"] == SLQ(probes=8, steps=5)
    assert objects["subspace"] == Subspace(rank=2, probes=9)
    assert objects["plan"] == plan(6, (0.3, 3), epsilon=0.1, delta=0.1)
    assert_converged(objects["estimate"], truth(MATRIX))
    assert objects["estimate"].history[-1] == objects["estimate"]
    for curve, (value, slope) in zip(objects["curves"], objects["readings"], strict=True):
        for now, before in (curve(1.0), value), (curve.derivative(1.0), slope):
            assert (now, *now.interval) == pytest.approx((before, *before.interval), rel=1e-9)
            assert (now.method, now.matvecs) == (before.method, before.matvecs)
        assert_converged(curve(1.0), np.log(eigenvalues + 1).sum())
    for shift, value in zip((1.0, 2.0), objects["array"], strict=True):
        assert_converged(value, np.log(eigenvalues + shift).sum())


def test_an_array_of_estimates_in_its_second_format():
    variances = stored("estimates-2")
    assert variances == pytest.approx([0.6, 0.4]) and variances.converged.all()
    assert_converged(variances[1], 0.4)
    assert variances[1].method == "exact, dense Cholesky"


@pytest.mark.parametrize(
    "name",
    ["dense", "sparse", "opaque", "gram", "rescaled", "kernel", "derivative", "multiple", "cross"],
)
def test_adapters_from_0_3_0(name):
    operator = stored("0.3.0")[name]
    assert pytest.approx(MATRIX @ POINTS) == operator.H @ POINTS
    assert_converged(logdet(operator, method="iterative", atol=0.5, rng=0), truth(MATRIX))
    assert operator.grid == ((2, 3) if name in ("dense", "opaque") else None)
    assert operator.thread_safe == (name == "opaque")


def test_results_from_0_3_0():
    objects, eigenvalues = stored("0.3.0"), workloads.tridiagonal(300, -1.0, 3.0, -1.0)[1]
    assert_converged(objects["estimate"], truth(MATRIX))
    for curve in objects["curves"]:
        assert_converged(curve(1.0), np.log(eigenvalues + 1).sum())
    assert_converged(objects["array"][1], np.log(eigenvalues + 2).sum())
    for result in objects["estimate"], objects["curves"][1], objects["array"][0]:
        assert [stage.matvecs for stage in result.report] == [result.matvecs]
    fit, weights = objects["likelihood"], np.linalg.solve(MATRIX, POINTS)
    assert_converged(fit.value, -(POINTS @ weights + truth(2 * np.pi * MATRIX)) / 2)
    assert_converged(fit.gradient[0], (weights @ weights - np.linalg.inv(MATRIX).trace()) / 2)
    assert fit.beta is None and fit.beta_covariance is None
    assert fit.information.item() == pytest.approx(weights @ np.linalg.solve(MATRIX, weights) / 2)


@pytest.mark.parametrize("name", ["located", "inverse", "hadamard", "sum", "product", "multiple"])
def test_adapters_from_0_4_0(name):
    objects = stored("0.4.0")
    assert objects[name] @ POINTS == pytest.approx(MATRIX @ POINTS)
    assert_converged(logdet(objects[name], atol=0.5, rng=0), truth(MATRIX))
    assert objects["located"].points.ravel() == pytest.approx(POINTS)


def test_a_kernel_of_any_smoothness_from_0_4_0():
    kernel, s = stored("0.4.0")["smoothness"], 7**0.5 * abs(POINTS - POINTS[:, None])
    assert kernel.nu == 3.5
    assert kernel @ np.eye(6) == pytest.approx((1 + s + 0.4 * s**2 + s**3 / 15) * np.exp(-s))


def test_results_from_0_4_0():
    objects, weights = stored("0.4.0"), np.linalg.solve(MATRIX, np.ones(6))
    assert_converged(objects["estimate"], truth(MATRIX))
    assert list(objects["estimate"].report) == list(objects["report"])
    assert objects["report"][-1].name.startswith(("pilot", "sampling"))
    assert objects["likelihood"].beta == pytest.approx([weights @ POINTS / weights.sum()])
    assert objects["likelihood"].beta_covariance.item() == pytest.approx(1 / weights.sum())
