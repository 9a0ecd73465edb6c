"""Every estimator and method, on random matrices with known answers: the interval always holds.

A seed determines its whole case.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp

from assembled import DENSE_MATRIX, EPS, Known, assemble, pick
from conftest import seeds
from families import opaque
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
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
