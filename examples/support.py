"""What the examples share: a size switch, the airports, a check and a place for pictures.

airports.csv is from OurAirports (public domain), as packaged in vega-datasets.
"""

import csv
import sys
from pathlib import Path

import numpy as np

#: `python examples/NAME.py --small` runs an example in seconds.
SMALL = "--small" in sys.argv


def airports() -> np.ndarray:
    """The longitudes and latitudes of 3,376 US airports, in degrees."""
    with Path(__file__).with_name("airports.csv").open(encoding="utf-8") as file:
        return np.array(
            [(row["longitude"], row["latitude"]) for row in csv.DictReader(file)], float
        )


def on_the_globe(degrees: np.ndarray) -> np.ndarray:
    """Turn longitudes and latitudes into points in space, in kilometres."""
    east, north = np.radians(degrees).T
    return 6371 * np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def check(label: str, estimate, exact: float) -> None:
    """Print an estimate beside the exact value. A 95% interval misses by twice once in 10,000."""
    print(
        f"{label}\n    {estimate!r}\n    exact    {exact:.8g}, off by {abs(estimate - exact):.2g}"
    )
    assert abs(estimate - exact) <= 2 * estimate.error + 1e-12 * abs(exact)


def save(figure, name: str) -> None:
    """Write a picture to figures/, under the current folder; with --publish, to the manual."""
    folder = Path(__file__).parents[1] / "docs" if "--publish" in sys.argv else Path("figures")
    path = folder / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Drew {path}")
