"""Operators that the user has declared safe to call from several threads."""

import pickle
import threading
import time

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import convolutions
import workloads
from conftest import FIXED
from operator_adapters._runtime import threads as threading_layer
from operator_logdet import SLQ, Gram, as_operator, logabsdet, logdet
from operator_logdet._core import monitor


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threading_layer, "usable_cores", lambda: 2)


def watched(matrix, has_blocks=False):
    """An operator that is slow enough for threads, and the set of those that have called it."""
    threads = set()

    def product(x):
        threads.add(threading.get_ident())
        time.sleep(4e-4 * (x.size // len(x)))
        return matrix @ x

    blocks = product if has_blocks else None
    return LinearOperator(matrix.shape, product, product, blocks, float, blocks), threads


@pytest.mark.parametrize(("side", "has_blocks"), [(20, False), (20, True), (150, False)])
@pytest.mark.parametrize("wrap", [lambda A: A, Gram], ids=["plain", "Gram"])
def test_columns_share_the_threads_and_give_the_same_result(side, has_blocks, wrap):
    A, threads = watched(workloads.poisson2d(side).operator, has_blocks)
    keywords = {"method": SLQ(probes=8, steps=6), "rng": 0}
    expected = logdet(wrap(A), workers=2, **keywords)
    safe = as_operator(wrap(A), thread_safe=True)
    for workers in 1, 2:
        assert len(threads) == 1
        result = logdet(safe, workers=workers, **keywords)
        assert (result, result.interval) == (expected, expected.interval)
    assert len(threads) > 1


def test_the_declaration_reaches_the_parts_and_leaves_the_original_alone(probes_alone):
    A, threads = watched(workloads.poisson2d(20).operator)
    plain = as_operator(3 * A)
    safe = as_operator(plain, thread_safe=True)
    logdet(plain, method="iterative", rtol=0.1, rng=0, workers=2)
    assert len(threads) == 1
    logdet(safe, method="iterative", rtol=0.1, rng=0, workers=2)
    assert len(threads) > 1


@pytest.mark.slow
@pytest.mark.parametrize("function", [logdet, logabsdet])
def test_a_planned_run_is_the_same(function):
    A = convolutions.field((150, 150), noise=0.3)
    one, other = (
        function(B, atol=3, rng=0) for B in (as_operator(A), as_operator(A, thread_safe=True))
    )
    assert (one, one.interval, one.matvecs) == (other, other.interval, other.matvecs)


def test_an_error_on_another_thread_passes_through(grid):
    A, _ = watched(grid[0])

    def product(x):
        if threading.current_thread() is not threading.main_thread():
            raise KeyError("elsewhere")
        return A @ x

    safe = as_operator(LinearOperator(A.shape, product, dtype=float), thread_safe=True)
    with pytest.raises(KeyError, match="elsewhere"):
        logdet(safe, method=FIXED, workers=2)


def test_the_declaration_is_checked_and_pickled():
    A = 2 * aslinearoperator(np.eye(3))
    assert pickle.loads(pickle.dumps(as_operator(A, thread_safe=True))).thread_safe
    with pytest.raises(TypeError, match="thread_safe"):
        as_operator(A, thread_safe="no")


@pytest.mark.parametrize(("thread_safe", "workers"), [(False, 2), (True, 2), (False, 1)])
def test_the_bar_says_what_would_use_idle_cores(grid, capsys, monkeypatch, thread_safe, workers):
    monkeypatch.setattr(monitor, "_LONG_WAIT", 0.0)
    monkeypatch.setattr(monitor, "_MOSTLY", 0.0)
    monkeypatch.setattr(monitor, "_ONE_CORE", np.inf)
    A = as_operator(watched(grid[0])[0], thread_safe=thread_safe)
    logdet(A, method=SLQ(probes=4, steps=5), workers=workers, progress=True)
    assert ("thread_safe=True" in capsys.readouterr().err) == (workers > 1 and not thread_safe)
