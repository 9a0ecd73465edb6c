"""Whatever the user's code raises reaches the user as it was raised, and ends all the work."""

import asyncio
import itertools
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import workloads
from conftest import assert_converged, truth
from operator_adapters._runtime import threads
from operator_logdet import (
    SLQ,
    KernelOperator,
    NotPositiveDefiniteError,
    as_operator,
    logabsdet,
    logdet,
    logdet_and_grad,
    prepare,
    slogdet,
    to_sparse,
    tracefun,
)
from operator_logdet._core import SingularError

GRID = workloads.poisson2d(20).operator
KINDS = [asyncio.CancelledError, StopIteration, SingularError, ValueError, SystemExit]


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)


def failing(matrix, error, when, pause=0.0):
    """An operator that raises `error` at the call numbered `when`, and the log of its calls."""
    calls, log = itertools.count(), []

    def product(x):
        if next(calls) == when:
            raise error
        time.sleep(pause)
        log.append(None)
        return matrix @ x

    return LinearOperator(matrix.shape, product, product, dtype=float), log


def raised_by(call):
    with pytest.raises(BaseException) as caught:
        call()
    return caught.value


CALLS = {
    "logdet": partial(logdet, atol=0.1, method="iterative", rng=0),
    "logabsdet": partial(logabsdet, atol=0.1, rng=0),
    "slogdet": slogdet,
    "to_sparse": to_sparse,
    "update": lambda A: prepare(GRID, method=SLQ(probes=4, steps=8), rng=0).update(A),
    "solve": lambda A: prepare(A, method=SLQ(probes=1, steps=2), rng=0).solve(np.ones(400)),
    "nullspace": partial(logdet, nullspace=np.ones(400), rng=0),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", CALLS)
def test_an_exception_at_any_stage_is_not_taken_for_ours(kind, name):
    matrix = sp.csgraph.laplacian(-GRID).tocsr() if name == "nullspace" else GRID
    for when in 0, 3, 9, 14:
        A, _ = failing(matrix, error := kind("mine"), when)
        assert raised_by(partial(CALLS[name], A)) is error
        assert error.__cause__ is None and error.__context__ is None


@pytest.mark.parametrize("kind", [StopIteration, NotPositiveDefiniteError])
def test_the_other_functions_of_the_user(kind):
    error, calls = kind("mine"), itertools.count()

    def fail(*_):
        raise error

    def late(x):
        return fail() if next(calls) == 2 else np.sqrt(abs(x))

    derivative, _ = failing(GRID, error, 2)
    for call in (
        lambda: tracefun(GRID, late, method="iterative", rng=0),
        lambda: slogdet(KernelOperator(np.arange(9), fail)),
        lambda: logdet_and_grad(GRID, [derivative]),
    ):
        assert raised_by(call) is error


def test_an_operator_may_catch_the_errors_of_a_call_of_its_own():
    inner = aslinearoperator(sp.eye_array(3)) @ failing(np.eye(3), KeyError(), 2)[0]
    caught = []

    def product(x):
        try:
            logdet(inner)
        except KeyError:
            caught.append(None)
        return 2 * x

    assert logdet(LinearOperator((2, 2), product, dtype=float)) == pytest.approx(np.log(4))
    assert len(caught) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_on_a_pool_thread_leaves_no_unwritten_column(kind):
    matrix = np.random.default_rng(0).standard_normal((100, 100)) / 40 + 2 * np.eye(100)
    error, calls = kind("mine"), itertools.count()

    def times(side, x):
        if threading.current_thread() is not threading.main_thread() and next(calls) == 10:
            raise error
        time.sleep(1e-3)
        return side @ x

    A = LinearOperator(matrix.shape, partial(times, matrix), partial(times, matrix.T), dtype=float)
    safe = as_operator(A, thread_safe=True)
    assert raised_by(lambda: logabsdet(safe, method="exact", rng=0)) is error
    assert_converged(logabsdet(safe, method="exact", rng=0), truth(matrix))


@pytest.mark.parametrize("how", ["thread_safe", "executor"])
@pytest.mark.parametrize("cause", ["an error", "Ctrl-C"])
def test_no_product_runs_after_the_call_has_ended(how, cause):
    A, log = failing(GRID, KeyError(), 40 if cause == "an error" else -1, pause=2e-3)

    def interrupt():
        while len(log) < 40:
            time.sleep(1e-3)
        signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    if cause == "Ctrl-C":
        threading.Thread(target=interrupt, daemon=True).start()
    with ThreadPoolExecutor(2) as pool:
        keywords = {"executor": pool} if how == "executor" else {}
        safe = as_operator(A, thread_safe=True)
        error = raised_by(lambda: logdet(safe, method=SLQ(probes=32, steps=300), **keywords))
        made = len(log)
    signal.signal(signal.SIGINT, previous)
    time.sleep(0.02)
    assert isinstance(error, KeyError if cause == "an error" else KeyboardInterrupt)
    assert len(log) == made < 1000


class FailsElsewhere:
    shape, is_copy = GRID.shape, False

    def __setstate__(self, state):
        self.is_copy = True

    def __getstate__(self):
        return True

    def matvec(self, x):
        if self.is_copy:
            raise StopIteration("elsewhere")
        return GRID @ x


@pytest.mark.slow
def test_an_exception_comes_back_from_another_process():
    with ProcessPoolExecutor(1) as pool, pytest.raises(StopIteration, match="elsewhere"):
        logdet(FailsElsewhere(), method=SLQ(probes=8, steps=5), executor=pool)


@pytest.mark.parametrize("other", [lambda A, f: A, lambda A, f: A @ A, lambda A, f: f()])
def test_two_calls_at_once_take_turns_with_a_reused_buffer(other):
    buffer = np.empty(400)

    def matvec(x):
        buffer[:] = GRID @ x
        time.sleep(1e-4)
        return buffer

    def build():
        return LinearOperator(GRID.shape, matvec, matvec, dtype=float)

    call = partial(logdet, method=SLQ(probes=4, steps=10), rng=0)
    operators = [A := build(), other(A, build)]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(call, operators)) == list(map(call, operators))
