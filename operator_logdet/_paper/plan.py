"""The parameters that published error bounds ask for.

The bounds come from:

Han, Li, Huang and Zhu, "Suboptimal subspace construction for log-determinant approximation", 2023.

Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via stochastic Lanczos quadrature", 2017.

Cortinovis and Kressner, "On randomized trace estimates for indefinite matrices with an application
to determinants", 2022.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, Literal

_SOURCES = {
    "pcps": "Han et al., Theorem 3.1",
    "no-pcps": "Han et al., appendix",
    "ubaru": "Ubaru, Chen and Saad, Corollary 4.5",
    "cortinovis": "Cortinovis and Kressner, Lemma 6",
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What `plan` returns, and ``method=`` accepts. Print it to see what it guarantees.

    Attributes
    ----------
    rank, sketch, probes, steps, subspace_steps : int
        As in `Subspace`. The bounds "ubaru" and "cortinovis" take out no subspace, so their
        `rank`, `sketch` and `subspace_steps` are zero.
    n, spectrum, epsilon, delta, bound
        The arguments of `plan`.
    """

    __module__ = "operator_logdet"

    rank: int
    sketch: int
    probes: int
    steps: int
    subspace_steps: int
    n: int
    spectrum: tuple[float, float]
    epsilon: float
    delta: float
    bound: str

    @property
    def matvecs(self) -> int:
        """The true cost. A column of the sketch takes two Lanczos passes, not one product."""
        sketching = self.sketch * (2 * max(self.steps, self.subspace_steps) - 1)
        return sketching + self.rank * self.subspace_steps + self.probes * self.steps

    @property
    def exact_is_cheaper(self) -> bool:
        """Whether the plan takes more than the n matvecs that reveal the whole matrix."""
        return self.matvecs > self.n

    def __str__(self) -> str:
        low, high = self.spectrum
        # The sketch and the probes can each fail, and the proofs spend delta on both.
        failure = self.delta * {"pcps": 2.0, "no-pcps": 1.5}.get(self.bound, 1.0)
        unit = min(low, 1.0)
        trace = "logdet(A)" if unit == 1 else f"tr log(A / {low:g})"
        lines = [
            f'Plan for n = {self.n:,} and a spectrum in [{low:g}, {high:g}], by "{self.bound}" '
            f"({_SOURCES[self.bound]})",
            f"  rank {self.rank:,}, sketch {self.sketch:,}, subspace_steps "
            f"{self.subspace_steps:,}, probes {self.probes:,}, steps {self.steps:,}",
            f"  cost: {self.matvecs:,} matvecs",
            f"  guarantee: with probability at least {max(0.0, 1 - failure):g}, the error is at "
            f"most {self.epsilon:g} * {trace}, an absolute error of at most "
            f"{self.epsilon * self.n * (math.log(high) - math.log(unit)):.6g}",
            "  assuming: that the spectrum is enclosed; that its high end is an eigenvalue, unless "
            "`trace` was given" + ("; that the sketch of log(A) is exact" if self.rank else ""),
        ]
        if self.exact_is_cheaper:
            lines.append(
                f"  The exact answer takes only {self.n:,} matvecs, so running this plan takes "
                "the exact route wherever that fits in memory."
            )
        return "\n".join(lines)


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _steps(count: int, allowed: float, low: float, high: float) -> int:
    """Return the steps that bound the summed quadrature error of `count` unit vectors.

    The error of m + 1 steps is at most ``4 M / ((rho - 1) rho**(2m + 1))``, where M bounds the
    logarithm on the Bernstein ellipse rho that reaches from ``low / 2`` to ``high + low / 2``.
    """
    ratio = low / high
    excess = (ratio + math.sqrt(2 * ratio - ratio**2)) / (1 - ratio)  # rho - 1
    peak = max(abs(math.log(low / 2)), abs(math.log(high + low / 2))) + math.pi
    needed = math.log(4 * count * peak / (allowed * excess * (1 + excess)))
    return max(0, math.ceil(needed / (2 * math.log1p(excess)))) + 1


def plan(
    n: int,
    spectrum: tuple[float, float],
    *,
    epsilon: float,
    delta: float,
    bound: Literal["pcps", "no-pcps", "ubaru", "cortinovis"] = "pcps",
    trace: float | None = None,
) -> Plan:
    """Return the parameters that guarantee a relative error of `epsilon` in advance.

    The guarantees hold for the worst matrix with the given spectrum, so they cost far more than
    the adaptive methods, and usually more than the exact answer.

    Parameters
    ----------
    n : int
        The size of the matrix.
    spectrum : tuple of float
        ``(low, high)``, enclosing the eigenvalues (singular values squared, for `logabsdet`). If
        `low` is below 1 the guarantee is relative to ``tr log(A / low)``.
    epsilon, delta : float
        The relative error and the bound's probability of failure, each between 0 and 1.
    bound : {"pcps", "no-pcps", "ubaru", "cortinovis"}, optional
        Theorem 3.1 of Han et al.; their appendix, without the projection-cost-preserving sketch;
        or the bounds for plain SLQ by Ubaru et al. and by Cortinovis and Kressner.
    trace : float, optional
        ``tr log(A)``, or a lower bound on it. The default, ``(n - 1) log(low) + log(high)``, is a
        lower bound only if `high` is an eigenvalue and not merely above them all.

    Returns
    -------
    Plan
        Pass it to `logdet` as ``method=``.

    Raises
    ------
    ValueError
        If an argument is out of range. The message names it.

    Examples
    --------
    >>> from operator_logdet import plan
    >>> p = plan(5000, (1, 1283), epsilon=0.1, delta=0.1)
    >>> p.rank, p.sketch, p.probes, p.exact_is_cheaper
    (20, 5760000, 2125, True)
    """
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise ValueError(f"n must be a positive integer, not {n!r}.")
    for name, value in (("epsilon", epsilon), ("delta", delta)):
        if not (_is_real(value) and 0 < value < 1):
            raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    ends = list(spectrum) if hasattr(spectrum, "__iter__") else []
    if not (len(ends) == 2 and all(map(_is_real, ends)) and 0 < ends[0] <= ends[1]):
        raise ValueError(f"spectrum must be (low, high) with 0 < low <= high, not {spectrum!r}.")
    if not isinstance(bound, str) or bound not in _SOURCES:
        raise ValueError(f"bound must be one of {', '.join(map(repr, _SOURCES))}, not {bound!r}.")
    if min(epsilon, delta) < 1e-50 or ends[1] / ends[0] > 1e100:
        raise ValueError("epsilon, delta and spectrum ask for more work than a float can count.")
    n, given = int(n), (float(ends[0]), float(ends[1]))
    unit = min(given[0], 1.0)  # the theory needs a least eigenvalue of at least 1
    low, high = given[0] / unit, given[1] / unit
    total = (n - 1) * math.log(low) + math.log(high)
    if trace is not None:
        if not _is_real(trace) or (low < high and trace <= n * math.log(unit)):
            raise ValueError(f"trace must be a number above {n * math.log(unit):g}, not {trace!r}.")
        total = trace - n * math.log(unit)
    allowed, kappa = epsilon * total, high / low
    # Decimal fractions, so that a count which is a whole number is not rounded up past itself.
    e, d = Fraction(str(float(epsilon))), Fraction(str(float(delta)))

    rank = sketch = subspace_steps = 0
    probes = steps = 1
    if bound in ("pcps", "no-pcps"):
        if bound == "pcps":
            rank = math.ceil(16 * (1 + e) / (1 - e))
            sketch = math.ceil(288 * rank / (e**2 * d))
        else:  # the rank k plus the oversampling p is least at k = 128 / delta**2
            k = math.ceil(128 / d**2)
            rank = sketch = k + math.ceil(1 + 64 * k / (k * d**2 - 64))
        root = math.sqrt(1 + 4 * epsilon * math.sqrt(delta))
        probes, subspace_steps = math.ceil((1 + root) ** 2 / (2 * epsilon**2 * delta)), 1
        if low < high:
            steps = _steps(n, allowed / 4, low, high)
            subspace_steps = _steps(rank, allowed / 2, low, high)
    elif low < high:
        if bound == "ubaru":
            count = 24 * (n * math.log1p(kappa) / allowed) ** 2
            reach = 5 * kappa * n * math.log(2 * kappa + 2) / (allowed * math.sqrt(2 * kappa + 1))
            depth = math.sqrt(3 * kappa) / 4 * math.log(reach)
        else:
            count = 8 * (n * math.log(kappa) ** 2 + 2 * allowed * math.log(kappa)) / allowed**2
            reach = 4 * n * (math.sqrt(kappa + 1) + 1) * math.log(2 * kappa) / allowed
            depth = math.sqrt(kappa + 1) / 4 * math.log(reach)
        probes, steps = math.ceil(count * math.log(2 / delta)), max(0, math.ceil(depth)) + 1
    return Plan(
        rank=rank,
        sketch=sketch,
        probes=probes,
        steps=steps,
        subspace_steps=subspace_steps,
        n=n,
        spectrum=given,
        epsilon=float(epsilon),
        delta=float(delta),
        bound=bound,
    )
