"""Printing tables, and writing them into the manual.

With ``--publish``, the tables of the section ``script.section`` replace whatever stands between
``<!-- script.section -->`` and ``<!-- end -->`` in docs/benchmarks.md.
"""

import argparse
import importlib.metadata
import inspect
import math
import os
import platform
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

DOCS = Path(__file__).parents[1] / "docs"
PACKAGES = (
    *("numpy", "scipy", "numba", "scikit-sparse", "mkl", "gpboost"),
    *("imate", "matfree", "pylops"),
)

_lines: list[str] = []


def _emit(line: str) -> None:
    _lines.append(line)
    print(line, flush=True)


def text(cell: Any) -> str:
    if not isinstance(cell, float):
        return f"{cell:,}" if isinstance(cell, int) else str(cell)
    if not math.isfinite(cell):
        return ""
    if cell >= 100:
        return f"{cell:,.0f}"
    return f"{cell:.0e}" if 0 < cell < 0.005 else f"{cell:.3g}"


def row(*cells: Any) -> None:
    _emit(f"| {' | '.join(map(text, cells))} |")


def table(*headings: str) -> None:
    _emit("")
    row(*headings)
    row(*["---"] * len(headings))


def machine() -> str:
    """Describe the hardware, and the versions of whichever packages are installed."""
    about = Path("/proc/cpuinfo").read_text()
    name = re.search(r"model name\s*: (.*)", about)
    vectors = " with AVX-512" if "avx512f" in about else " with AVX2" * ("avx2" in about)
    installed = {
        each.name.lower().replace("_", "-"): each.version
        for each in importlib.metadata.distributions()
    }
    versions = [
        f"{p} {installed[key]}" for p in PACKAGES if (key := p.replace("_", "-")) in installed
    ]
    cores, memory = len(os.sched_getaffinity(0)), psutil.virtual_memory().total / 2**30
    return (
        f"{cores} cores of {name[1] if name else platform.machine()}{vectors}, {memory:.0f} GB.\n"
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


def replaced(page: str, marker: str, content: str) -> str:
    """Return `page` with `content` under the `marker`, if it has one."""
    pattern = rf"(<!-- {re.escape(marker)} -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda m: f"{m[1]}\n{content.strip()}\n\n{m[2]}", page, flags=re.DOTALL)


def main(*sections: Callable[[], None]) -> None:
    """Run the sections named on the command line, or all of them."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)}")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(by_name):
        parser.error(f"No section {', '.join(unknown)}. Choose from {', '.join(by_name)}.")
    for name in arguments.sections or by_name:
        print(f"\n## {name}\n\n{inspect.getdoc(by_name[name])}")
        _lines.clear()
        by_name[name]()
        if arguments.publish:
            path, marker = DOCS / "benchmarks.md", f"{Path(sys.argv[0]).stem}.{name}"
            page = replaced(path.read_text(encoding="utf-8"), marker, "\n".join(_lines))
            path.write_text(replaced(page, "machine", machine()), encoding="utf-8")
