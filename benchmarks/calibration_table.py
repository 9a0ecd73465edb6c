"""Keeping the calibration study's rows in a CSV file, and summing them up in the manual."""

import csv
import re

from report import DOCS, replaced

METHODS = ("auto", "iterative", "slq", "subspace")
HEADINGS = "case", *METHODS, "least", "gross", "width"
#: What follows the name of a case that has missed its target.
MISSED = " (missed)"
#: Each kind of case, and the pattern that its names begin with. The first that matches counts.
KINDS = {
    "Operators built from parts": "algebra",
    "Recovered entries": "recovery",
    "Transforms": "transform",
    "Dense closures": "hierarchical|read kernel",
    "Incomplete factors": "incomplete Cholesky|incomplete LU",
    "Probing by classes": "probing",
    "Fast kernel products": "fast product",
    "Likelihoods": "likelihood",
    "Variances": "variances",
    "Gradients and updates": "gradient|prepare|incomplete, prepared",
    "Curves and other traces": "shift|slope|trace|exp of|eigenvalue count|spectral|.*(count|hinge)",
    "Public matrices": "1138_bus|bcsstk13|ani4|hangGlider_2|olm1000|west0479|young1c",
    "Hard spectra, and sizes at thresholds": "",
}


def _summary(kind: str, rows: list[list[str]]) -> str:
    least, gross, widths = ([float(row[k]) for row in rows if row[k]] for k in (-3, -2, -1))
    missed = sum(row[0].endswith(MISSED) for row in rows)
    widths.sort()
    width = f"{widths[len(widths) // 2]:.1f}, {widths[-1]:.1f}" if widths else ""
    return f"| {kind} | {len(least)} | {missed} | {min(least):.0f} | {sum(gross):.0f} | {width} |"


def publish(new: list[str], every: list[str]) -> None:
    """Put one row in its place among those of `every` case, and rewrite the summary."""
    path, page = DOCS / "calibration.csv", DOCS / "calibration.md"
    with path.open(encoding="utf-8", newline="") as file:
        by_name = {row[0].removesuffix(MISSED): row for row in [*csv.reader(file), new]}
    rows = [by_name[name] for name in every if name in by_name]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([HEADINGS, *rows])
    lines = ["| kind | cases | missed | least | gross | width |", "| --- " * 6 + "|"]
    for kind, pattern in KINDS.items():
        lines.append(_summary(kind, [row for row in rows if re.match(pattern, row[0])]))
        rows = [row for row in rows if not re.match(pattern, row[0])]
    text = replaced(page.read_text(encoding="utf-8"), "calibration", "\n".join(lines))
    page.write_text(text, encoding="utf-8")
