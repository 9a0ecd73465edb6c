"""The memory left, under limits that made-up system files describe."""

import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.sparse as sp

from conftest import assert_converged, assert_holds, truth
from operator_adapters._runtime import cgroups, memory
from operator_logdet import (
    KernelOperator,
    logabsdet,
    logdet,
    logdet_and_grad,
    prepare,
    slogdet,
    to_sparse,
)

MB = 10**6
FREE = 900 * MB
V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file", 2**63 - 4096
V2 = "memory.max", "memory.current", "inactive_file", "max"


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=FREE))


@pytest.fixture(params=[V1, V2], ids=["v1", "v2"])
def join(request, tmp_path):
    """Put the process in `group`; `limits` gives directories their limit, usage and cache in MB."""
    limit_file, usage_file, cache_entry, unlimited = request.param

    def join(group, limits, root="/"):
        mount = tmp_path / "control groups"
        line = "4:cpu,memory:" if request.param is V1 else "0::"
        kind = "cgroup cgroup rw,cpu,memory" if request.param is V1 else "cgroup2 none rw"
        escaped = str(mount).replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(f"7:pids:/elsewhere\n{line}{group}\n")
        (tmp_path / "mountinfo").write_text(
            f"20 1 0:5 / /pids rw - cgroup cgroup rw,pids\n"
            f"21 1 0:6 {root} {escaped} rw,nosuid shared:9 - {kind}\n"
        )
        for name, (limit, usage, cache) in limits.items():
            directory = mount / name
            directory.mkdir(parents=True, exist_ok=True)
            (directory / limit_file).write_text(f"{limit * MB if limit else unlimited}\n")
            (directory / usage_file).write_text(f"{usage * MB}\n")
            (directory / "memory.stat").write_text(f"anon 1\n{cache_entry} {cache * MB}\n")

    return join


@pytest.mark.parametrize(
    ("limits", "left"),
    [
        ({"slurm/job/step": (300, 100, 20)}, 220),
        ({"slurm/job": (300, 100, 0), "slurm/job/step": (None, 50, 0)}, 200),
        ({"slurm": (800, 750, 0), "slurm/job/step": (300, 100, 0)}, 50),
        ({".": (400, 100, 0)}, 300),
        ({"slurm/other": (10, 0, 0), "slurm/job": (None, 50, 0)}, 900),
        ({"slurm/job": (5000, 50, 0)}, 900),
        ({"slurm/job": (100, 120, 0)}, 0),
    ],
)
def test_the_tightest_limit_above_the_process_binds(join, limits, left):
    join("/slurm/job/step", limits)
    assert memory.available() == left * MB


@pytest.mark.parametrize(("group", "left"), [("/docker/a", 300), ("/docker/a/b", 90), ("/", 300)])
def test_a_container_that_mounts_its_own_part_of_the_tree(join, group, left):
    join(group, {".": (400, 100, 0), "b": (100, 10, 0)}, root="/docker/a")
    assert memory.available() == left * MB


def test_a_request_over_a_nested_limit_is_refused(join):
    join("/slurm/job/step", {"slurm/job": (100, 50, 0)})
    with pytest.raises(MemoryError, match=r"0\.05 GB"):
        logdet(KernelOperator(np.arange(4000), "matern12"), method="exact")


def test_windows(monkeypatch):
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    assert memory.available() == FREE
    assert not memory.fits(2 * FREE)


@pytest.mark.parametrize("call", [logdet, logabsdet, slogdet, prepare, to_sparse])
@pytest.mark.parametrize(
    ("limit", "error"), [(0, ValueError), (np.nan, ValueError), ("1", TypeError)]
)
def test_max_memory_is_checked(call, limit, error):
    with pytest.raises(error, match="max_memory"):
        call(np.eye(2), max_memory=limit)


def test_a_factorization_beyond_max_memory_is_refused_by_name():
    K = KernelOperator(np.arange(600), "matern12")
    with pytest.raises(MemoryError, match=r"needs about 2\.9 MB .* max_memory leaves 2 MB"):
        logdet(K, method="exact", max_memory=2e6)
    assert_converged(logdet(K, method="exact", max_memory=3e6), 599 * np.log1p(-np.exp(-2)))


def test_what_a_call_holds_counts_against_its_next_piece(monkeypatch):
    held = [0]
    monkeypatch.setattr(memory, "_resident", lambda: held[0])
    with memory.limited_to(1000 * MB):
        assert memory.fits(500 * MB)
        held[0] = 600 * MB
        assert memory.fits(300 * MB) and not memory.fits(500 * MB)
        with memory.limited_to(1000 * MB):  # as a call does that plans again within itself
            assert not memory.fits(500 * MB)
    assert memory.fits(500 * MB)


def test_with_little_memory_nothing_is_copied_and_the_answers_hold():
    size, offsets = 2000, range(-60, 61)
    band = sp.diags_array([-1.0] * 121, offsets=offsets, shape=(size, size))
    A = sp.csr_array(band + sp.diags_array(np.geomspace(300, 1e4, size)))
    keywords = {"method": "iterative", "atol": 5, "rng": 0, "max_memory": 1e6}
    exact = truth(A)
    assert_converged(logdet(A, **keywords), exact)
    assert_converged(logabsdet(A * (1 + 1j) / 2**0.5, **keywords), exact)
    p = prepare(A, **keywords)
    assert A @ p.solve(np.ones((size, 5))) == pytest.approx(1.0)
    assert p.inverse_diagonal(0.5) == pytest.approx(np.linalg.inv(A.toarray()).diagonal(), rel=0.8)


def test_a_kernel_takes_fewer_neighbours_in_little_memory():
    K = KernelOperator(np.random.default_rng(0).random((900, 2)), "matern32", noise=0.1)
    matrix, keywords = K @ np.eye(900), {"method": "iterative", "rtol": 0.02, "max_memory": 7e5}
    value, slopes = logdet_and_grad(K, K.derivatives(), rng=0, **keywords)
    assert_converged(value, truth(matrix))
    assert_holds(slopes[2], np.linalg.inv(matrix).trace())
