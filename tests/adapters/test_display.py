"""An adapter shows its parameters, and the progress bar its stage and its target."""

import numpy as np
import pytest
import scipy.sparse as sp

from families import grid, opaque
from operator_logdet import (
    Gram,
    KernelOperator,
    NotPositiveDefiniteError,
    Rescaled,
    logdet,
    prepare,
)


def test_reprs():
    assert repr(Gram(np.ones((3, 2)))) == "Gram(<3 x 2 float64 dense matrix>)"
    assert repr(Rescaled(sp.eye_array(2000), 0.5)) == (
        "Rescaled(<2,000 x 2,000 float64 sparse matrix with 2,000 entries>, lambda_min=0.5)"
    )
    assert repr(KernelOperator(np.eye(2), "rbf", lengthscale=[1, 0.5], noise=[0.1, 2])) == (
        "KernelOperator(<2 points in 2-D>, 'rbf', lengthscale=[1, 0.5], variance=1, "
        "noise=<0.1 to 2>)"
    )


def test_the_progress_bar(capsys, probes_alone):
    logdet(opaque(grid(40)), atol=0.7, method="iterative", progress=True, rng=0)
    shown = capsys.readouterr().err
    assert all(words in shown for words in ("pilot", "probing by classes", "target 0.7"))


def test_the_bar_follows_the_value_alone_and_shows_a_failure(capsys):
    p = prepare(opaque(A := grid(40)), atol=5, method="iterative", progress=True, rng=0)
    assert ": :" not in capsys.readouterr().err
    p.gradient([A])
    assert not capsys.readouterr().err
    with pytest.raises(NotPositiveDefiniteError):
        logdet(-A, progress=True)
    assert "failed" in capsys.readouterr().err
