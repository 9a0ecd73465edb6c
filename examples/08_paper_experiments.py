"""The three experiments of Han, Li, Huang and Zhu, on their matrix, for delta = 0.1.

The third takes 100 runs and about half an hour.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation
from scipy.sparse.linalg import eigsh

from operator_logdet import Subspace, logdet, plan
from support import SMALL, save

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from workloads import spiked

A, exact, _ = spiked(600 if SMALL else 5000)
n = A.shape[0]
spectrum = 1.0, eigsh(A, 1, v0=np.ones(n), return_eigenvectors=False)[0]
epsilons = np.linspace(0.01, 0.2, 39)


def theory(bound, field, **keywords):
    plans = [plan(n, spectrum, epsilon=e, delta=0.1, bound=bound, **keywords) for e in epsilons]
    return np.array([getattr(p, field) for p in plans], float)


def panels(*labels):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    axes = figure.subplots(1, 3, subplot_kw={"xlabel": "epsilon", "yscale": "log"})
    for ax, label in zip(axes, labels, strict=True):
        ax.set_ylabel(label)
        ax.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1.5, 0.5)))
    return figure, axes


figure, axes = panels("columns of the sketch", "steps in the subspace", "matvecs for the subspace")
for bound, label in ("pcps", "with PCPS"), ("no-pcps", "without PCPS"):
    first_part = theory(bound, "matvecs") - theory(bound, "probes") * theory(bound, "steps")
    curves = theory(bound, "sketch"), theory(bound, "subspace_steps"), first_part
    for ax, values in zip(axes, curves, strict=True):
        ax.plot(epsilons, values, label=label)
axes[0].legend()
save(figure, "paper_pcps")

figure, axes = panels("probes", "steps", "matvecs in all")
for bound, label, keywords in (
    ("pcps", "Han et al.", {}),
    ("ubaru", "Ubaru et al.", {"trace": exact}),
    ("cortinovis", "Cortinovis and Kressner, Lemma 6", {"trace": exact}),
):
    for ax, field in zip(axes, ("probes", "steps", "matvecs"), strict=True):
        ax.plot(epsilons, theory(bound, field, **keywords), label=label)
# Their Theorem 5 knows the off-diagonal part B of log A, where Lemma 6 only bounds it.
values, vectors = np.linalg.eigh(A @ np.eye(n))
B = (vectors * np.log(values)) @ vectors.T
np.fill_diagonal(B, 0.0)
norms, errors = (np.linalg.norm(B), abs(eigsh(B, 1, v0=np.ones(n))[0][0])), epsilons * exact
probes = np.ceil((32 * norms[0] ** 2 / errors**2 + 16 * norms[1] / errors) * np.log(2 / 0.1))
steps = theory("cortinovis", "steps", trace=exact)
for ax, counts in zip(axes, (probes, steps, probes * steps), strict=True):
    ax.plot(epsilons, counts, ":", label="Cortinovis and Kressner, Theorem 5")
axes[1].plot(epsilons, theory("pcps", "subspace_steps"), "C0--")
axes[1].set_ylabel("steps (dashed: in the subspace)")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
save(figure, "paper_bounds")

# What is really needed. Each error must stay within the share of epsilon that the proof gives it.
# The theory's rank runs only from 17 to 24 here, so one rank serves every epsilon.
DEEP, DEPTHS = 14, np.arange(1, 11)


def run(seed, probes=16, steps=DEEP, subspace_steps=DEEP):
    method = Subspace(rank=20, sketch=60, probes=probes, steps=steps, subspace_steps=subspace_steps)
    return logdet(A, method=method, spectrum=spectrum, rng=seed)


def needed(counts, errors, share):
    """For each epsilon, the least count from which on the error stays within its share."""
    worst_from_here = np.maximum.accumulate(np.abs(errors)[::-1])[::-1]
    failures = (worst_from_here > share * exact * epsilons[:, None]).sum(axis=1)
    return np.asarray(counts)[np.minimum(failures, len(counts) - 1)]


needs, final_errors = [], []
for seed in range(2 if SMALL else 100):
    deep, few = run(seed), [1, 2, 4, 8]
    inside = [run(seed, subspace_steps=int(depth)) - deep for depth in DEPTHS]
    outside = [run(seed, steps=int(depth)) - deep for depth in DEPTHS]
    history = run(seed, probes=256 if SMALL else 4096).history
    more = [16 + (step.matvecs - deep.matvecs) // DEEP for step in history]
    sampling = np.subtract([*(run(seed, probes=count) for count in few), *history], exact)
    final_errors.append(abs(sampling[-1]) / exact)
    needs.append(
        [
            needed(DEPTHS, inside, 1 / 2),
            needed(DEPTHS, outside, 1 / 4),
            needed(few + more, sampling, 1 / 4),
        ]
    )

# Three sketch columns for each rank, and far fewer probes than the theory's, keep its promise.
assert np.mean(np.greater(final_errors, 0.05 if SMALL else epsilons[0])) < 0.1

figure, axes = panels("steps in the subspace", "steps for each probe", "probes")
for ax, field, counts in zip(
    axes, ("subspace_steps", "steps", "probes"), np.swapaxes(needs, 0, 1), strict=True
):
    ax.plot(epsilons, theory("pcps", field), label="theory")
    ax.plot(epsilons, counts.mean(axis=0), "C2", label="needed, mean")
    band = np.percentile(counts, [10, 90], axis=0)
    ax.fill_between(epsilons, *band, color="C2", alpha=0.25, label="10th to 90th percentile")
axes[0].legend()
save(figure, "paper_needed")
