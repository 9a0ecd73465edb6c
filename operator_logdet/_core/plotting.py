"""Pictures of estimates. Only drawing one imports Matplotlib."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from operator_adapters import Array

if TYPE_CHECKING:
    from .estimate import Estimate

#: A view narrower than this, relative to its middle, would need tick labels too long to read.
_FINEST_VIEW = 1e-9
#: An infinite end of an interval is drawn this many view heights away, so its edge looks vertical.
_OUT_OF_VIEW = 100
#: An axis is logarithmic only if its ends are this factor apart, so that it shows a power of ten.
_LOGARITHMIC_SPAN = 10


def axes(ax: Any) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                "plot() needs Matplotlib: pip install matplotlib, or install "
                'operator-logdet with its extra, as in pip install ".[plot]".'
            ) from error
        ax = plt.subplots(layout="constrained")[1]
    return ax


def plot_history(steps: Sequence["Estimate"], label: str, ax: Any) -> Any:
    """Draw running estimates against their matvecs, giving the last a `label`."""
    ax = axes(ax)
    matvecs = np.array([step.matvecs for step in steps])
    values = np.array([float(step) for step in steps])
    ends = np.array([step.interval for step in steps])
    if view := _view(np.column_stack([values, ends])):
        ax.set_ylim(view)
        ax.yaxis.set_major_formatter("{x:.12g}")
    else:
        ax.set(ylim=(0, 1), yticks=[])
        ax.text(0.05, 0.5, "no finite value", transform=ax.transAxes)
    bottom, top = ax.get_ylim()
    # Matplotlib drops what is infinite, so such an end is drawn to a point far out of view.
    far = _OUT_OF_VIEW * (top - bottom)
    lows, highs = ends.clip(bottom - far, top + far).T
    ax.fill_between(matvecs, lows, highs, alpha=0.25, label="interval")
    ax.plot(matvecs, values, marker=".", label="estimate")
    last = [matvecs[-1]] * 2
    ax.plot(last, [lows[-1], highs[-1]], color="black", marker="_", label=label)
    for end, edge, arrow in (-math.inf, bottom, "v"), (math.inf, top, "^"):
        if end in steps[-1].interval:
            ax.plot(matvecs[-1], edge, color="black", marker=arrow, clip_on=False)
    is_wide = 0 < _LOGARITHMIC_SPAN * matvecs[0] <= matvecs[-1]
    ax.set(xlabel="matvecs", ylabel="value", xscale="log" if is_wide else "linear")
    if matvecs[0] == matvecs[-1]:
        ax.set_xticks(matvecs[:1])
    ax.set_title(steps[-1].method, fontsize="small", wrap=True)
    ax.legend()
    return ax


def plot_curve(shifts: Array, values: Array, ends: tuple[Array, Array], ax: Any) -> Any:
    """Draw a curve over its `shifts`, with the `ends` of its intervals."""
    ax = axes(ax)
    label = f"estimate, +/- {abs(np.subtract(ends, values)).max():.2g} at most"
    ax.fill_between(shifts, *ends, alpha=0.25, label="interval")
    ax.plot(shifts, values, marker="." if shifts[0] == shifts[-1] else None, label=label)
    is_wide = 0 < _LOGARITHMIC_SPAN * shifts[0] <= shifts[-1]
    ax.set(xlabel="shift t", ylabel="logdet(A + t I)", xscale="log" if is_wide else "linear")
    ax.legend()
    return ax


def _view(rows: Array) -> tuple[float, float] | None:
    """Return the range to show, given each running value with its ends; None if none is finite.

    The first intervals are far wider than the last, and the last has no width if a factorization
    ended the run. So the view is set by the finite numbers in the last two rows.
    """
    recent = rows[np.isfinite(rows[:, 0])][-2:]
    if not len(recent):
        return None
    centre = float(recent[-1, 0])
    reach = float(abs(recent[np.isfinite(recent)] - centre).max())
    reach = max(reach, _FINEST_VIEW * abs(centre)) or 1.0
    return centre - 6 * reach, centre + 4 * reach
