"""Every result says what its call did."""

import copy
import math
import pickle
import time

import numpy as np
import pylops
import pytest
import scipy.sparse as sp

import routes
import workloads
from conftest import Counting, needs
from families import opaque
from operator_logdet import (
    SLQ,
    ConvergenceWarning,
    logabsdet,
    logdet,
    logdet_and_grad,
    logdet_shifted,
    prepare,
    slogdet,
    tracefun,
)

GRID = workloads.poisson2d(20).operator


def assert_complete(result):
    report = result.report
    assert sum(stage.matvecs for stage in report) == result.matvecs, report
    for stage in report:
        assert stage.name and stage.reason and stage.matvecs >= 0 and stage.seconds >= 0, report


def test_the_stages_of_a_plain_run():
    A, start = Counting(GRID), time.perf_counter()
    result = logdet(A, method=SLQ(probes=4, steps=10), rng=0)
    assert [stage[:2] for stage in result.report] == [("checks", 5), ("sampling", 40)]
    assert A.count == 45
    assert 0 < sum(stage.seconds for stage in result.report) <= time.perf_counter() - start


def test_it_prints_as_a_table():
    report = logdet(opaque(GRID), method=SLQ(probes=40, steps=30), rng=0).report
    lines = str(report).splitlines()
    assert lines[0].split() == ["stage", "matvecs", "seconds", "reason"]
    assert [line.split()[:2] for line in lines[1:]] == [
        ["checks", "5"],
        ["sampling", "1,200"],
        ["total", "1,205"],
    ]
    assert lines[1].index(report[0].reason) == lines[0].index("reason")


@pytest.mark.parametrize("name", routes.ROUTES)
def test_every_route_accounts_for_its_products(name):
    build, keywords, _ = routes.ROUTES[name]
    needs(keywords.get("method"))
    p = prepare(A := build(), rng=0, **keywords)
    for result in p.logdet, p.update(A).logdet, *p.gradient([sp.eye_array(A.shape[0])]):
        assert_complete(result)


@pytest.mark.parametrize("method", ["exact", "iterative"])
def test_every_kind_of_result_has_one_and_pickles_it(method):
    A, identity = opaque(GRID + sp.eye_array(400)), sp.eye_array(400)
    keywords = {"method": method, "atol": 10, "rng": 0}
    p, curve = prepare(A, **keywords), logdet_shifted(A, (0, 1), **keywords)
    value, (slope,) = logdet_and_grad(A, [identity], **keywords)
    fit, variances = p.log_likelihood(np.ones(400), [identity]), p.inverse_diagonal(0.3)
    results = [logabsdet(A, **keywords), slogdet(A)[1], tracefun(A, np.sqrt, **keywords)]
    results += [value, slope, curve, curve(0.5), fit.value, fit.gradient[0], variances[3]]
    for result in results:
        assert_complete(result)
    for result in *results, variances, fit.gradient, curve([0, 1]):
        assert result.report == pickle.loads(pickle.dumps(result)).report
    assert variances.report == variances[3].report and copy.copy(value).report == value.report


def test_a_run_that_ends_early_is_accounted_for():
    def stop(estimate):
        assert math.isnan(estimate.report[0].seconds)  # a running estimate has no stages yet
        raise StopIteration

    assert_complete(logdet(opaque(GRID), method="iterative", callback=stop, rng=0))
    with pytest.warns(ConvergenceWarning):
        assert_complete(logdet(opaque(GRID), max_matvecs=3))


def test_many_parts_make_one_stage():
    blocks = [pylops.MatrixMult(np.eye(3) + k) for k in range(50)]
    result = logdet(pylops.BlockDiag(blocks), method="exact")
    assert_complete(result)
    assert [stage.name for stage in result.report] == ["checks", "50 parts"]
