"""Lanczos quadrature for a user's function f, of which nothing is known but its values.

The error is estimated in two ways. Where there are Ritz values, it is extrapolated from how the
Gauss value changes with depth. Where there are none, eigenvalues may still be hidden, and the
Gauss-Radau rule with a node there gives the value if they have the greatest weight possible (Golub
and Meurant, "Matrices, Moments and Quadrature with Applications", 2010, chapter 6).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from operator_adapters import EPS, Array, call_user

from .integrands import LEAST_STEPS, Integrand, Quadrature
from .tridiagonals import Tridiagonals

#: The number of evenly spaced points at which f is examined for features that the Ritz values miss.
_GRID = 4096
#: f is evaluated this close to zero to find its limit there. The square of this does not underflow.
_TINY = 1e-150
#: An error within this factor of overflow is as good as infinite.
_HEADROOM = 1e20


def _pole_error(where: float) -> ValueError:
    return ValueError(
        f"f is infinite at {where:.6g}, which is an eigenvalue to within rounding. Shift the "
        "matrix, or define f to be finite there."
    )


@dataclass(frozen=True, kw_only=True)
class Function(Integrand):
    """A vectorized function of the user's."""

    function: Callable[[Array], Any]
    #: A bound on the norm of the operator's error, if its products are approximate.
    defect: float = 0.0
    #: A bound on the relative change in each eigenvalue, if the products hold solves.
    solve_error: float = 0.0

    max_steps = 1024  # each rule takes an eigendecomposition

    def __call__(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(call_user(self.function, x.flatten()))
        if values.shape != (x.size,) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"f must be vectorized and real: given an array of shape {(x.size,)}, it returned "
                f"{values.dtype} of shape {values.shape}."
            )
        return values.astype(float).reshape(x.shape)

    @property
    def _limits(self) -> tuple[float, float]:
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    def require_no_pole_at_zero(self) -> None:
        """Raise ValueError if f is infinite at zero, which is known to be an eigenvalue."""
        if np.isinf(self(np.zeros(1))[0]):
            raise _pole_error(0.0)

    def pole(self, block: Tridiagonals) -> float | None:
        may_hide = self.bounds(block)[0] <= 0 < block.extremes[0]
        return 0.0 if may_hide and np.isinf(self(np.zeros(1))[0]) else None

    # At the eigenvalues

    def at_eigenvalues(self, nodes: Array, noise: float) -> tuple[Array, Array]:
        """Return f at `nodes`, and how much it changes when they move by `noise`."""
        moves = noise + self.solve_error * abs(nodes)
        points = np.clip([nodes, nodes + moves, nodes - moves], *self._limits)
        heights = self(points)
        finite = np.isfinite(heights)
        if not finite.any(axis=0).all():
            raise ValueError(
                f"f is NaN or infinite at {nodes[~finite.any(axis=0)][0]:.6g}, which lies within "
                "the range of the spectrum. It must be finite on all of that range."
            )
        # A node within rounding of zero, or of the edge of f's domain, is taken to lie there.
        is_zero = (points[2] <= 0) & (points[1] >= 0)
        values = heights[0].copy()
        if is_zero.any():
            self.require_no_pole_at_zero()
            limits = self(np.array([0.0, _TINY, -_TINY]))
            values[is_zero] = limits[np.isfinite(limits).argmax()]
        if (at_edge := ~finite.all(axis=0) & ~(is_zero & np.isfinite(values))).any():
            values[at_edge] = self._at_edge(points[:, at_edge], heights[:, at_edge])
        change = np.where(finite, abs(heights - values), 0.0).max(axis=0)
        return values, change + 16 * EPS * abs(values)

    def _at_edge(self, points: Array, heights: Array) -> Array:
        """Return f where it ceases to be finite, between the `points` of each column."""
        columns, finite = np.arange(points.shape[1]), np.isfinite(heights)
        inside, outside = (points[pick(finite, 0), columns] for pick in (np.argmax, np.argmin))
        for _ in range(64):
            middle = inside + (outside - inside) / 2
            is_inside = np.isfinite(self(middle))
            inside, outside = np.where(is_inside, [middle, outside], [inside, middle])
        # An infinity at one point is a pole. Infinities all along one side only mark the end of the
        # domain.
        if (is_pole := np.isinf(self(outside)) & (np.isinf(heights).sum(axis=0) == 0)).any():
            raise _pole_error(outside[is_pole][0])
        if (is_pole := np.isinf(heights[0]) & ~np.isinf(heights[1:]).any(axis=0)).any():
            raise _pole_error(points[0, is_pole][0])
        return self(inside)

    # By quadrature

    def _rule(self, block: Tridiagonals) -> tuple[Array, ...]:
        """Return ``f(T)[:, 0]``, its rounding error and the Ritz values, a row for each probe."""
        parts = []
        # In finite precision, repeated Ritz values drift from their eigenvalue as the steps go on.
        noise = self.noise(block) * max(1.0, block.steps / 16) + self.defect
        for nodes, vectors in block.eigenpairs():
            values, change = self.at_eigenvalues(nodes, noise)
            first = vectors[:, 0]
            column = np.einsum("pij,pj->pi", vectors, values * first)
            parts.append((column, (change * first**2).sum(axis=1), nodes))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def integrate(self, block: Tridiagonals) -> Quadrature:
        self.check_bounds(block)
        column, rounding, nodes = self._rule(block)
        weights = block.weights
        values = weights * column[:, 0]
        # If f has a jump, the Gauss values oscillate and may stall by chance, hence the margin.
        bias = 1.5 * self._drift(block, values)
        with np.errstate(over="ignore"):  # far outside the spectrum, f may be vast
            bias = self._with_hidden(block, column.T, nodes[0], bias)
            bias[np.isinf(_HEADROOM * bias)] = np.inf
        return Quadrature(values, column.T, bias, bias, weights * rounding)

    def _drift(self, block: Tridiagonals, values: Array) -> Array:
        """Estimate what is left of each value's quadrature error, from how it has been changing.

        The change over the last third of the steps is compared with that over the stretch before,
        and twice the rest of the geometric series is allowed for. An estimate, not a bound.
        """
        ended = block.beta.min(axis=0) <= 100 * EPS * max(map(abs, block.extremes))
        if block.steps < LEAST_STEPS or ended.all():
            return np.where(ended, 0.0, np.inf)
        parts = (block.truncated(round(block.steps * share)) for share in (0.8, 0.64, 0.5, 0.4))
        earlier = [block.weights * self._rule(part)[0][:, 0] for part in parts]
        recent = np.maximum(abs(values - earlier[0]), abs(values - earlier[1]))
        before = np.maximum(abs(earlier[1] - earlier[2]), abs(earlier[1] - earlier[3]))
        rate = min(0.95, recent.sum() / before.sum()) if before.any() else 0.95
        return np.where(ended, 0.0, recent * max(1.0, 2 * rate / (1 - rate)))

    def _with_hidden(self, block: Tridiagonals, column: Array, nodes: Array, bias: Array) -> Array:
        """Raise `bias` to the greatest effect that eigenvalues missed by Lanczos could have."""
        x = self._grid(block, nodes)
        heights = self(x)
        if not len(x) or not np.ptp(heights):
            return bias + self._beyond(block)
        fit, weight = block.interpolate(column, x)
        with np.errstate(all="ignore"):
            effects = np.where(weight > 0, weight * abs(heights[:, None] - fit), 0.0)
            # This bound is too pessimistic for a smooth f, so it only picks the points at which to
            # apply Gauss-Radau: the worst one for each factor of 100 in the weight.
            orders = np.log10(weight.mean(axis=1).clip(1e-4)) // 2
            scores = effects.mean(axis=1)
        nominees = [np.where(orders == order, scores, -1.0).argmax() for order in np.unique(orders)]
        for index in sorted(nominees, key=lambda index: -scores[index]):
            if scores[index] > bias.mean():
                radau = self._radau(block, x[index], x[0], x[-1])
                effect = np.fmin(block.weights * abs(radau - column[0]), effects[index])
                bias = max(bias, effect, key=np.mean)
        return bias

    def _grid(self, block: Tridiagonals, nodes: Array) -> Array:
        """Return ascending points where f is finite and an eigenvalue may lie."""
        low, high = self.bounds(block)
        near_zero = max(-low, high) * np.geomspace(EPS, 1, 64)
        between = np.interp(np.arange(0.125, len(nodes) - 1, 0.25), np.arange(len(nodes)), nodes)
        x = np.r_[np.linspace(low, high, _GRID), near_zero, -near_zero, between]
        x = np.unique(x[(low <= x) & (x <= high)])
        for _ in range(3):  # close in on the highest peak, which may be a pole
            peak = np.nan_to_num(abs(self(x)), posinf=0.0).argmax()
            x = np.union1d(x, np.linspace(x[max(peak - 1, 0)], x[min(peak + 1, len(x) - 1)], 64))
        return x[np.isfinite(self(x))]

    def _radau(self, block: Tridiagonals, x: float, low: float, high: float) -> Array:
        """Apply the Gauss-Radau rule with a node at `x`, holding the others within bounds."""
        rules = []
        for nodes, vectors in block.with_node(x).eigenpairs():
            nodes[np.arange(len(nodes)), abs(nodes - x).argmin(axis=1)] = x
            with np.errstate(all="ignore"):
                rules.append((self(nodes.clip(low, high)) * vectors[:, 0] ** 2).sum(axis=1))
        return np.concatenate(rules)

    def _beyond(self, block: Tridiagonals) -> Array:
        """Bound the effect of eigenvalues farther out, for an f that has been constant so far."""
        low, high = self.bounds(block)
        distances = max(-low, high) * np.geomspace(1e-6, 1e3, _GRID // 16)
        x = np.clip(np.r_[low - distances, high + distances], *self._limits)
        changes = np.nan_to_num(abs(self(x) - self(np.array([(low + high) / 2]))), posinf=0.0)
        return (changes[:, None] * block.most_weight(x).clip(_TINY)).max(axis=0)
