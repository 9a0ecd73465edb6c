"""`Estimate.plot` shows something readable, however the run ended."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

import workloads
from families import opaque, rotated
from operator_logdet import ConvergenceWarning, logabsdet, logdet


def drawn(estimate):
    ax = estimate.plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    return ax


def arrows(ax):
    return [line.get_marker() for line in ax.lines if line.get_marker() in ("v", "^")]


def test_a_run_that_ends_in_a_factorization_shows_its_samples():
    # The columns predict nothing of what a preconditioner leaves, so a pilot comes first.
    mine = SimpleNamespace(inverse_factor=sp.eye_array(62_500), logdet=0.0)
    result = logdet(workloads.poisson2d(250).operator, rtol=1e-8, preconditioner=mine, rng=0)
    assert result.method.startswith("exact")
    low, high = result.history[-2].interval
    bottom, top = drawn(result).get_ylim()
    assert bottom < low < high < top and top - bottom < 20 * (high - low)


def test_an_ordinary_run_is_framed_by_its_last_intervals(grid):
    result = logdet(grid[0], method="slq", rtol=5e-3, rng=0)
    ax = drawn(result)
    bottom, top = ax.get_ylim()
    assert bottom < result.interval[0] < result.interval[1] < top < bottom + 30 * result.error
    assert not arrows(ax)


@pytest.mark.parametrize("scale", [1.0, 3.0])
def test_an_exact_value_has_readable_axes(scale):
    ax = drawn(logdet(scale * np.eye(50)))
    labels = [label.get_text().replace("\N{MINUS SIGN}", "-") for label in ax.get_yticklabels()]
    assert len(set(labels)) == len(labels)
    assert min(map(float, labels)) < 50 * np.log(scale) < max(map(float, labels))
    assert list(ax.get_xticks()) == [0]


def test_an_interval_without_a_lower_end_has_an_arrow():
    with pytest.warns(ConvergenceWarning):
        result = logabsdet(rotated(np.geomspace(1e-18, 1, 40)))
    ax = drawn(result)
    bottom, top = ax.get_ylim()
    assert bottom < result < result.interval[1] < top and arrows(ax) == ["v"]


def test_no_finite_value(grid):
    with pytest.warns(ConvergenceWarning):
        starved = logdet(opaque(grid[0]), max_matvecs=2)
    for result, expected in (logabsdet(np.ones((3, 3))), ["v"]), (starved, ["v", "^"]):
        ax = drawn(result)
        assert [text.get_text() for text in ax.texts] == ["no finite value"]
        assert arrows(ax) == expected
