"""A warning says what the tolerance would take, and following its advice works."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import workloads
from conftest import assert_converged, without_steps
from families import opaque, rotated, shuffled
from operator_logdet import ConvergenceWarning, logdet, to_sparse, tracefun

MESH, OF_MESH, _ = workloads.poisson2d(60)
SPECTRUM = np.geomspace(1, 100, 1500)
DENSE, OF_DENSE = rotated(SPECTRUM), np.log(SPECTRUM).sum()


def advice(function, *arguments, **keywords):
    with pytest.warns(ConvergenceWarning) as caught:
        function(*arguments, rng=0, **keywords)
    return str(caught[0].message)


def number(pattern, words):
    return int(re.search(pattern, words)[1].replace(",", ""))


@pytest.mark.parametrize(("method", "atol"), [("slq", 5), ("iterative", 2)])
def test_the_products_that_it_names_are_about_right(method, atol):
    A, keywords = opaque(DENSE), {"method": method, "preconditioner": None, "atol": atol}
    with without_steps():
        taken = logdet(A, rng=0, **keywords).matvecs
        words = advice(logdet, A, max_matvecs=taken // 4, **keywords)
    assert taken / 3 < number(r"about ([\d,]+) products", words) < 3 * taken


def test_it_says_when_a_product_for_each_unknown_would_be_exact():
    words = advice(logdet, opaque(DENSE), atol=0.1, max_matvecs=1200)
    assert '1,500 products would be exact: pass method="exact"' in words
    assert words.index("KernelOperator") < words.index("from parts") < words.index("exact")
    budget = number(r"max_matvecs=(\d+)", words)
    result = logdet(opaque(DENSE), atol=0.1, method="exact", max_matvecs=budget)
    assert_converged(result, OF_DENSE)


def test_it_is_silent_on_an_exact_way_that_would_take_more_products():
    assert "exact" not in advice(logdet, opaque(DENSE), atol=14, max_matvecs=300)


@pytest.mark.parametrize("A", [opaque(DENSE), workloads.poisson3d(30).operator])
def test_it_is_silent_on_a_factorization_that_max_memory_would_refuse(A):
    keywords = {"atol": 0.01, "max_matvecs": 1200, "max_memory": 1.5e7}
    assert "exact" not in advice(logdet, A, **keywords)
    with pytest.raises(ValueError, match="max_m"):
        logdet(A, method="exact", **keywords)


def test_a_named_family_has_to_go_for_a_factorization():
    words = advice(logdet, MESH, atol=1e-3, preconditioner="jacobi", max_matvecs=500)
    assert 'method="exact" in place of `preconditioner`' in words
    assert_converged(logdet(MESH, atol=1e-3, method="exact", max_matvecs=500), OF_MESH)


def test_a_sparse_closure_is_told_of_its_entries():
    A, keywords = opaque(shuffled(MESH)), {"atol": 0.01, "max_matvecs": 45}
    assert "to_sparse" in advice(logdet, A, **keywords)
    assert_converged(logdet(to_sparse(A), method="exact", **keywords), OF_MESH)


def test_each_case_has_its_own_hint():
    mine = SimpleNamespace(inverse_factor=sp.eye_array(1500), logdet=0.0)
    hints = {
        'method="iterative"': {"method": "slq"},
        "Leave out `preconditioner`": {"preconditioner": None},
        "one nearer to A": {"preconditioner": mine},
        "needs max_matvecs=1000": {},
    }
    for hint, keywords in hints.items():
        words = advice(logdet, opaque(DENSE), atol=0.1, max_matvecs=300, **keywords)
        assert [each for each in hints if each in words] == [hint]


def test_a_trace_is_never_told_of_a_preconditioner():
    words = advice(tracefun, opaque(DENSE), np.sqrt, atol=0.01, max_matvecs=400)
    assert "preconditioner" not in words and "1,500 products would be exact" in words
    budget = number(r"max_matvecs=(\d+)", words)
    result = tracefun(opaque(DENSE), np.sqrt, atol=0.01, method="exact", max_matvecs=budget)
    assert_converged(result, np.sqrt(SPECTRUM).sum())
