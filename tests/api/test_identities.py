"""Identities that every determinant obeys, on random small matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from families import opaque, rotated
from operator_logdet import SLQ, logabsdet, logdet

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
matrices = st.builds(
    rotated,
    st.lists(st.floats(0.1, 10), min_size=1, max_size=25),
    st.sampled_from([float, complex]),
)
forms = st.sampled_from([np.asarray, sp.csr_array, opaque])
methods = st.sampled_from(["auto", "iterative", "slq", "subspace"])


def estimate(function, A, method):
    return function(A, method=method, atol=1.0, confidence=0.9999, rng=0)


@pytest.mark.slow
@quick
@given(matrices, forms, st.floats(-150, 150))
def test_scaling(A, form, exponent):
    method, factor = SLQ(probes=4, steps=40), 10.0**exponent
    scaled = logdet(form(factor * A), method=method, rng=0) - len(A) * np.log(factor)
    assert scaled == pytest.approx(logdet(form(A), method=method, rng=0), abs=1e-8)


@pytest.mark.slow
@quick
@given(matrices, forms, methods, st.randoms(use_true_random=False))
def test_permutation(A, form, method, random):
    order = random.sample(range(len(A)), len(A))
    plain = estimate(logdet, form(A), method)
    both = estimate(logdet, form(A[order][:, order]), method)
    rows = estimate(logabsdet, form(A[order]), method)
    assert abs(plain - both) <= plain.error + both.error
    assert abs(plain - rows) <= plain.error + rows.error


@quick
@given(matrices, matrices, forms, methods)
def test_block_diagonal_sum(A, B, form, method):
    parts = A, B, sp.block_diag([A, B]).toarray()
    a, b, whole = (estimate(logdet, form(part), method) for part in parts)
    assert abs(a + b - whole) <= a.error + b.error + whole.error


@pytest.mark.slow
@quick
@given(matrices, forms, methods)
def test_logabsdet_against_logdet(A, form, method):
    plain, negated = estimate(logdet, form(A), method), estimate(logabsdet, form(-A), method)
    assert abs(plain - negated) <= plain.error + negated.error
