"""The disk cache of compiled kernels, which is optional and must never mislead."""

import importlib
import shutil
import sys
from pathlib import Path

import pytest

from operator_logdet._core import progress_bar

HELPERS = """
from numba.extending import intrinsic

STEP = 1

@intrinsic
def offset(typing):
    from numba import int64
    return int64(), lambda context, *rest: context.get_constant(int64, 10)
"""
MIDDLE = """
from cached_helpers import offset
from operator_adapters import inlined

@inlined
def shift(x):
    return x + offset() + 100
"""
KERNELS = """
from cached_helpers import STEP
from cached_middle import shift
from operator_adapters import compiled

@compiled
def kernel(x):
    return shift(x) + STEP
"""
SOURCES = {"cached_helpers": HELPERS, "cached_middle": MIDDLE, "cached_kernels": KERNELS}


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that imports the kernel anew, as another process would."""
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in SOURCES:
            sys.modules.pop(name, None)

    def load():
        forget()
        return importlib.import_module("cached_kernels").kernel

    yield load
    forget()


def files(kernel):
    return list(Path(kernel.stats.cache_path).iterdir())


def is_loaded(kernel, x):
    assert kernel(x) == x + 111
    return bool(kernel.stats.cache_hits)


def test_a_full_disk(fresh):
    resource = pytest.importorskip("resource")
    kernel, before = fresh(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, before[1]))
    try:
        value = kernel(1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert value == 112 and not files(kernel)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:500],
        lambda data: data.replace(b"\x7fELF", b"\0ELF") + b"\0",
    ],
    ids=["empty", "truncated", "overwritten"],
)
def test_a_damaged_file_is_replaced(damage, fresh):
    kernel = fresh()
    assert not is_loaded(kernel, 1)
    for path in files(kernel):
        path.write_bytes(damage(path.read_bytes()))
    assert not is_loaded(fresh(), 1)
    assert is_loaded(fresh(), 1)


def test_a_folder_that_vanishes_or_cannot_be_made(fresh):
    kernel = fresh()
    folder = Path(kernel.stats.cache_path)
    shutil.rmtree(folder)
    assert kernel(1) == 112 and files(kernel)
    shutil.rmtree(folder)
    folder.touch()
    assert kernel(0.5) == 111.5


@pytest.mark.parametrize(
    ("name", "old", "new", "value"),
    [
        ("cached_middle", "+ 100", "+ 200", 212),
        ("cached_helpers", "64, 10", "64, 20", 122),
        ("cached_kernels", "+ STEP", "- STEP", 110),
    ],
    ids=["inlined helper", "intrinsic", "kernel"],
)
def test_a_changed_source_is_compiled_again(name, old, new, value, fresh, tmp_path):
    assert fresh()(1) == 112
    (tmp_path / f"{name}.py").write_text(SOURCES[name].replace(old, new))
    assert fresh()(1) == value


def test_a_changed_constant_is_compiled_again(fresh, tmp_path):
    (tmp_path / "cached_middle.py").write_text(
        MIDDLE.replace("offset()", "10").replace("offset", "STEP")
    )
    assert fresh()(1) == 112
    (tmp_path / "cached_helpers.py").write_text(HELPERS.replace("STEP = 1", "STEP = 2"))
    assert fresh()(1) == 113


def test_writers_that_do_not_see_each_other(fresh):
    """Each finds the cache empty, as two processes do that start together."""
    first = fresh()
    assert not is_loaded(first, 1)
    written = {path: path.read_bytes() for path in files(first)}
    for path in written:
        path.unlink()
    assert not is_loaded(fresh(), 0.5)
    for path, content in written.items():
        path.write_bytes(content)
    assert is_loaded(fresh(), 1) and is_loaded(fresh(), 0.5)


def test_a_file_for_other_types_is_not_used(fresh):
    kernel = fresh()
    assert (kernel(1), kernel(0.5)) == (112, 111.5)
    one, other = files(kernel)
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1])
    other.write_bytes(contents[0])
    assert not is_loaded(fresh(), 0.5)


def test_the_progress_bar_says_when_it_waits_for_the_compiler(fresh, capsys):
    with progress_bar() as bar:
        bar.set_description_str("pilot")
        fresh()(1)
        assert "pilot (compiling" in capsys.readouterr().err and bar.desc == "pilot"
        fresh()(1)
        assert "compiling" not in capsys.readouterr().err
