"""The released names and signatures. Add to this file; never change or remove what is in it."""

import ast
import inspect
import pickle
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import operator_logdet

KEYWORDS = (
    "*, rtol=None, atol=None, confidence=0.95, method='auto', preconditioner='auto', "
    "spectrum=None, max_matvecs=None, max_memory=None, rng=None, workers=None, executor=None, "
    "progress=False, callback=None"
)
SIGNATURES = {
    "logdet": f"(A, {KEYWORDS}, nullspace=None)",
    "prepare": f"(A, *, hermitian=True, nullspace=None, {KEYWORDS[3:]})",
    "maximize_likelihood": (
        "(model, y, start, *, X=None, reml=False, bounds=None, atol=None, maxiter=200, "
        "nullspace=None, method='auto', preconditioner='auto', max_matvecs=None, max_memory=None, "
        "rng=None, workers=None, executor=None, progress=False, callback=None)"
    ),
    "logabsdet": f"(A, {KEYWORDS})",
    "logdet_and_grad": f"(A, derivatives, {KEYWORDS}, nullspace=None)",
    "logdet_shifted": f"(A, shifts, {KEYWORDS})",
    "tracefun": f"(A, f, {KEYWORDS})",
    "plan": "(n, spectrum, *, epsilon, delta, bound='pcps', trace=None)",
    "as_operator": "(A, *, dims=None, points=None, thread_safe=False)",
    "slogdet": f"(A, {KEYWORDS})",
    "rescale": "(A, *, rng=None)",
    "to_sparse": "(op, *, rng=0, max_matvecs=None, max_memory=None)",
    "Inverse": "(A)",
    "Gram": "(A)",
    "Hadamard": "(*operands)",
    "Rescaled": "(A, lambda_min)",
    "KernelOperator": "(points, kernel, *, nu=None, lengthscale=1.0, variance=1.0, noise=0.0)",
    "SLQ": "(*, probes=None, steps=None)",
    "Subspace": "(*, rank=None, sketch=None, probes=None, steps=None, subspace_steps=None)",
    "Plan": "(*, rank, sketch, probes, steps, subspace_steps, n, spectrum, epsilon, delta, bound)",
    "Estimate": "(value, *, interval, converged, matvecs, method, history=())",
}
METHODS = {
    "Estimate.plot": "(ax=None)",
    "KernelOperator.derivatives": "()",
    "Prepared.solve": "(b, *, rtol=1e-08)",
    "Prepared.gradient": "(derivatives, *, rtol=None, atol=None)",
    "Prepared.log_likelihood": "(y, derivatives=(), *, X=None, reml=False)",
    "Prepared.predict": "(y, cross, prior, *, X=None, X_new=None, rtol=0.05)",
    "KernelOperator.cross": "(points)",
    "Prepared.sample": "(size, inverse=False, rng=None)",
    "Prepared.inverse_diagonal": "(rtol=0.05)",
    "Prepared.update": "(A)",
    "ShiftCurve.__call__": "(t)",
    "ShiftCurve.derivative": "(t)",
    "ShiftCurve.plot": "(ax=None)",
}
BRIDGES = {
    "logdet": "A, params=None, *, size=None, **keywords",
    "solve": "A, *arguments, rtol=None, **keywords",
}


def test_names():
    names = {
        *SIGNATURES,
        "ConvergenceWarning",
        "NotPositiveDefiniteError",
        "ShiftCurve",
        "Prepared",
        "SlogdetResult",
        "Likelihood",
        "EstimateArray",
    }
    assert set(operator_logdet.__all__) == names
    public = {name for name in vars(operator_logdet) if not name.startswith("_")}
    assert public - {"jax", "torch"} == names  # a bridge appears once it has been imported


@pytest.mark.parametrize("name", SIGNATURES | METHODS)
def test_signature_and_docstring(name):
    member = attrgetter(name)(operator_logdet)
    is_adapter = isinstance(member, type) and hasattr(member, "matvec")
    parameters = list(
        inspect.signature(member.__init__ if is_adapter else member).parameters.values()
    )
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    assert str(inspect.Signature(bare)) == (SIGNATURES | METHODS)[name]
    for parameter in bare:
        assert re.search(rf"\b{parameter.name}\b", member.__doc__), parameter.name


@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_the_bridges(framework):
    """Read from the source, so that it holds where the framework is not installed too."""
    source = Path(operator_logdet.__file__).with_name(f"{framework}.py").read_text("utf-8")
    public = {
        node.name: re.sub(r": [\w |]+", "", ast.unparse(node.args))
        for node in ast.parse(source).body
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_")
    }
    assert public == BRIDGES
    assert re.search(r'__all__ = \["Workspace", "logdet", "solve"\]', source)


def test_attributes():
    A = np.eye(2) + 1
    for value, names in (
        (operator_logdet.logdet(A), "interval error converged matvecs method history plot"),
        (operator_logdet.logdet_shifted(A, (0, 1)), "derivative shifts matvecs converged plot"),
        (operator_logdet.logdet_shifted(A, (0, 1))([0, 1]), "error interval converged"),
        (operator_logdet.logdet(A), "report"),
        (operator_logdet.logdet(A).report[0], "name matvecs seconds reason"),
        (operator_logdet.logdet_shifted(A, (0, 1)), "report"),
        (operator_logdet.prepare(A).inverse_diagonal(), "report"),
        (operator_logdet.prepare(A), "logdet shape solve gradient update"),
        (operator_logdet.prepare(A), "log_likelihood predict inverse_diagonal sample"),
        (operator_logdet.prepare(A).log_likelihood([1, 2]), "value gradient information"),
        (operator_logdet.prepare(A).inverse_diagonal(), "error interval converged"),
        (operator_logdet.prepare(A).log_likelihood([1, 2]), "beta beta_covariance"),
        (operator_logdet.slogdet(A), "sign logabsdet"),
        (operator_logdet.plan(2, (1, 3), epsilon=0.1, delta=0.1), "matvecs exact_is_cheaper"),
        (operator_logdet.Rescaled(A, 1), "lambda_min offset points"),
        (
            operator_logdet.KernelOperator([0, 1], "rbf"),
            "cross diagonal derivatives lengthscale variance noise",
        ),
    ):
        assert set(names.split()) <= set(dir(value))


def test_an_estimate_pickled_by_version_0_1_opens():
    stored = bytes.fromhex(
        "80049583000000000000008c0f6f70657261746f725f6c6f67646574948c08457374696d617465949394473f"
        "f800000000000085947d94288c08696e74657276616c94473ff0000000000000473ffc00000000000086948c"
        "09636f6e76657267656494888c076d617476656373944b078c066d6574686f64948c03534c51948c07686973"
        "746f727994297592942e"
    )
    estimate = pickle.loads(stored)
    assert (estimate, estimate.interval, estimate.error) == (1.5, (1.0, 1.75), 0.5)
    assert (estimate.converged, estimate.matvecs, estimate.method) == (True, 7, "SLQ")
    assert estimate.history == ()
