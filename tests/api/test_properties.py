"""Every estimator and method, on random matrices with known answers: the interval always holds.

A seed determines its whole case.
"""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from assembled import DENSE_MATRIX, EPS, Known, assemble, in_any_form, pick
from conftest import seeds
from families import opaque
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
    NotPositiveDefiniteError,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    prepare,
    tracefun,
)

#: So high that a miss among thousands of intervals is a fault, and not bad luck.
CONFIDENCE = 1 - 1e-5
SIZES = [1, 2, 3, 7, 30, 101, 250, 600, 600, 2500, 2500, 9000, 60_000, 60_000]


@dataclass
class Case:
    rng: np.random.Generator
    known: Known
    scales: np.ndarray
    keywords: dict

    def run(self, estimator, *arguments):
        print(f"{estimator.__name__} of {self.known.recipe}\nwith {self.keywords}")
        return estimator(self.known.operator, *arguments, confidence=CONFIDENCE, **self.keywords)

    def logdet(self):
        value, slack = self.known.trace(np.log)
        logs = 2 * np.log(self.scales)
        return value + logs.sum(), slack + 4 * EPS * abs(logs).sum()

    def check_value(self, estimate, truth):
        """The interval holds, within the budget, and "converged" means what it says."""
        check_interval(estimate, truth)
        assert estimate.matvecs <= self.keywords["max_matvecs"]
        rtol, atol = self.keywords.get("rtol", 0.0), self.keywords.get("atol", 0.0)
        is_zero = rtol and abs(estimate) <= 2 * estimate.error <= 1e-7 * self.known.size
        if estimate.converged and (rtol or atol) and not is_zero:
            assert estimate.error <= 1.001 * max(atol, rtol * abs(estimate)), estimate


def check_interval(estimate, truth):
    (value, slack), (low, high) = truth, estimate.interval
    assert low - slack <= value <= high + slack, f"{estimate!r} misses {value}"
    assert math.isfinite(estimate.error) or not estimate.converged, estimate


def check_logdet(case):
    case.check_value(case.run(logdet), case.logdet())


def check_logabsdet(case):
    case.check_value(case.run(logabsdet), case.logdet())


def check_gradient(case):
    known = case.known
    everywhere = sp.diags_array(case.scales**2)
    one_block = pick(case.rng, [sp.csr_array, opaque])(
        sp.diags_array(case.scales**2 * known.marked_rows)
    )
    value, slopes = case.run(logdet_and_grad, [everywhere, one_block, known.operator])
    case.check_value(value, case.logdet())
    check_interval(slopes[0], known.trace(np.reciprocal))
    check_interval(slopes[1], known.trace(np.reciprocal, known.marked_eigenvalues))
    check_interval(slopes[2], (known.size, 0.0))


def check_prepared(case):
    """`prepare` and one update on matrices too large for the dense checks of test_sequences.py."""
    known = case.known
    p = case.run(prepare)
    case.check_value(p.logdet, case.logdet())
    case.check_value((p := p.update(known.operator)).logdet, case.logdet())
    slopes = p.gradient([sp.diags_array(case.scales**2), known.operator])
    check_interval(slopes[0], known.trace(np.reciprocal))
    check_interval(slopes[1], (known.size, 0.0))


def check_curve(case):
    least, typical = case.known.eigenvalues.min(), np.median(case.known.eigenvalues)
    low = pick(case.rng, [-least / 2, 0.0, 1e-6 * typical, 0.1 * typical])
    high = low + typical * pick(case.rng, [0.0, 1.0, 100.0])
    print(f"shifts from {low} to {high}")
    curve = case.run(logdet_shifted, (low, high))
    for t in low, low + 1e-4 * (high - low), (low + high) / 2, high:
        print(f"at {t}")
        case.check_value(curve(t), case.known.trace(lambda x, t=t: np.log(x + t)))
        check_interval(curve.derivative(t), case.known.trace(lambda x, t=t: 1 / (x + t)))


def check_trace(case, functions):
    """Each function has its feature at c, which is in a random gap or else in the widest."""
    distinct = np.unique(case.known.eigenvalues)
    ends = np.r_[distinct[0] / 1.01, distinct, distinct[-1] * 1.01]
    gap = pick(case.rng, [case.rng.integers(len(ends) - 1), np.diff(np.log(ends)).argmax()])
    c, name = math.sqrt(ends[gap] * ends[gap + 1]), pick(case.rng, list(functions))
    print(f"f is {name}, where c = {c}")

    def f(x):
        return functions[name](x / c)

    case.check_value(case.run(tracefun, f), case.known.trace(f))


def check_smooth_trace(case):
    functions = {
        "log(x / c)": np.log,
        "sqrt(x / c)": np.sqrt,
        "c / x": np.reciprocal,
        "exp(-x / c)": lambda x: np.exp(-x),
        "(x / c)**2": np.square,
        "tanh(x / c - 1)": lambda x: np.tanh(x - 1),
    }
    check_trace(case, functions)


def check_rough_trace(case):
    functions = {
        "x < c": lambda x: x < 1,
        "x > c": lambda x: x > 1,
        "max(x / c - 1, 0)": lambda x: np.maximum(x - 1, 0),
        "max(1 - x / c, 0)": lambda x: np.maximum(1 - x, 0),
    }
    check_trace(case, functions)


DETERMINANTS = [check_logdet, check_logabsdet]
SPECTRAL = [check_curve, check_smooth_trace, check_rough_trace]
#: Consecutive seeds go through these in turn. The defaults come twice.
PAIRINGS = [
    *((check, method) for check in DETERMINANTS for method in ("subspace", "auto")),
    *(
        (check, method)
        for check in (*DETERMINANTS, check_gradient, check_prepared, *SPECTRAL)
        for method in ("auto", "iterative", "exact", "slq", SLQ(probes=16, steps=12))
    ),
]


def draw(seed):
    """Return the check that `seed` stands for, and its case."""
    rng, (check, method) = np.random.default_rng(seed), PAIRINGS[seed % len(PAIRINGS)]
    hermitian = check is not check_logabsdet or rng.random() < 0.25
    unevenly = check not in SPECTRAL and rng.random() < 0.25
    while True:
        known, scales = assemble(rng, pick(rng, SIZES), hermitian, unevenly)
        is_factorized_sparsely = check in DETERMINANTS and sp.issparse(known.operator)
        if method != "exact" or known.size <= DENSE_MATRIX or is_factorized_sparsely:
            break
    budgets = [60, 200, 500] if known.size > 5000 else [60, 600, 2000]
    keywords = {
        "method": method,
        "rng": seed,
        "max_matvecs": 10 * DENSE_MATRIX if method == "exact" else pick(rng, budgets),
        **pick(rng, [{}, {}, {"rtol": 0.1}, {"rtol": 1e-2}, {"rtol": 1e-6}, {"atol": 3.0}]),
    }
    if hermitian and not unevenly and rng.random() < 0.25:
        least, greatest = float(known.eigenvalues.min()), float(known.eigenvalues.max())
        keywords["spectrum"] = 0.9 * least, pick(rng, [None, 1.1 * greatest])
    return check, Case(rng, known, scales, keywords)


@pytest.mark.parametrize("seed", seeds(quick=(), every=range(195)))
def test_the_interval_holds(seed):
    check, case = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        check(case)


def with_penalties(rng, size, hermitian):
    """Return a matrix with up to 20 penalties on its diagonal, their places, and its truth."""
    while "Gram" in (known := assemble(rng, size, hermitian)[0]).recipe or (
        known.size < 25 or known.condition > 1e6 or "causal" in known.recipe
    ):
        pass
    rows = rng.choice(known.size, min(known.size, pick(rng, [1, 1, 4, 20])), replace=False)
    weights = abs(known.matrix).max() * 10 ** rng.uniform(8, 30, pick(rng, [1, len(rows)]))
    penalties = np.zeros(known.size)
    penalties[rows] = weights
    # The determinant lemma gives the truth, as long as the inverse's block is far from singular.
    units = np.equal.outer(np.arange(known.size), rows).astype(known.matrix.dtype)
    block = sp.linalg.splu(known.matrix.tocsc()).solve(units)[rows]
    if np.linalg.svd(block, compute_uv=False)[-1] * abs(known.matrix).max() < 1e-3:
        return with_penalties(rng, size, hermitian)
    value = known.trace(np.log)[0] + np.log(penalties[rows]).sum()
    value += np.linalg.slogdet(block + np.diag(1 / penalties[rows]))[1]
    matrix = sp.csr_array(known.matrix + sp.diags_array(penalties))
    recipe = f"{known.recipe} with penalties {weights.min():.0e} to {weights.max():.0e} on {rows}"
    return replace(known, recipe=recipe, matrix=matrix), rows, (value, 1e-7 * known.size)


@pytest.mark.parametrize("seed", seeds(quick=(0, 1), every=range(60)))
@pytest.mark.filterwarnings("ignore::operator_logdet.ConvergenceWarning")
def test_penalties_zero_diagonals_and_changes_in_place(seed):
    rng, hermitian = np.random.default_rng(seed), seed % 2 == 0
    known, rows, truth = with_penalties(rng, pick(rng, [30, 101, 250, 600, 2500]), hermitian)
    if not hermitian and rng.random() < 0.6:
        order = rng.permutation(known.size)
        known = replace(known, recipe=f"shuffled({known.recipe})", matrix=known.matrix[order])
    known = in_any_form(rng, known)
    keywords = {"method": pick(rng, ["auto", "auto", "exact", "iterative", "slq"]), "atol": 1.0}
    keywords |= {"rng": seed, "max_matvecs": 3000, "confidence": CONFIDENCE}
    print(f"{known.recipe}\nwith {keywords}")
    try:
        check_interval((logdet if hermitian else logabsdet)(known.operator, **keywords), truth)
    except NotPositiveDefiniteError as error:
        # Without a scaling, such a matrix is singular to working precision.
        assert keywords["method"] == "slq" and "singular" in str(error)

    # Now every entry but the penalties is changed in place, behind a closure.
    matrix = known.matrix.copy()
    given = LinearOperator(
        matrix.shape, matrix.dot, lambda x: matrix.T.conj() @ x, dtype=matrix.dtype
    )
    p = prepare(given, hermitian=hermitian, **keywords | {"method": "auto"})
    check_interval(p.logdet, truth)
    matrix.data[abs(matrix.data) < np.sort(abs(matrix.data))[-len(rows)]] *= 2
    with pytest.raises(ValueError, match="changed in place"):
        p.solve(np.ones(known.size))
    # Doubling the rest is halving the penalties and doubling the whole, but for terms of 1e-8.
    doubled = truth[0] + (known.size - len(rows)) * np.log(2), truth[1] + 1e-4
    check_interval(p.update(given).logdet, doubled)
