"""Count the spanning trees of a 500 x 500 grid, and find which edges a random one favours.

By Kirchhoff's theorem the count is the product of the Laplacian's nonzero eigenvalues, divided by
the number of vertices. The slope of its logarithm by an edge's weight is the probability that a
uniformly random tree has that edge, which is also the effective resistance between its ends.
"""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

from operator_logdet import prepare
from support import SMALL, check, save

side = 30 if SMALL else 500
n = side**2
step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
edges = sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)], "csr")
L = edges.T @ edges

p = prepare(L, nullspace=np.ones(n), atol=0.01, rng=0)
exponent, fraction = divmod((p.logdet - np.log(n)) / np.log(10), 1)
print(f"A {side} x {side} grid has {10**fraction:.1f} x 10^{exponent:.0f} spanning trees")

# A grid's eigenvalues are the sums of two of a path's.
path = 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2
check("The log-pseudo-determinant", p.logdet, np.log(np.add.outer(path, path).ravel()[1:]).sum())

# Group the edges by their midpoint's distance from the border; the last group takes the rest.
inward = np.minimum(np.arange(side), np.arange(side)[::-1])
depth = np.minimum(abs(edges) @ np.minimum.outer(inward, inward).ravel() / 2, 6)
depths, sizes = np.unique(depth, return_counts=True)
used = p.gradient([edges[depth == d].T @ edges[depth == d] for d in depths], rtol=1e-3)

print(f"A random tree has {sum(used):,.3f} edges on average; every tree has {n - 1:,}")
assert abs(sum(used) - (n - 1)) <= 2 * sum(count.error for count in used) + 1e-9 * n
if SMALL:
    border = edges[depth == 0]
    resistances = (border @ np.linalg.inv(L.toarray() + 1 / n) @ border.T).diagonal()
    check("Its edges along the border", used[0], resistances.sum())

figure = Figure(figsize=(5.6, 3.8), layout="constrained")
ax = figure.subplots()
for kind, name in (np.s_[:-1:2], "along the border"), (np.s_[1:-1:2], "towards the border"):
    ax.plot(depths[kind], (used / sizes)[kind], "o-", label=f"edges {name}")
ax.axhline(0.5, color="grey", linestyle=":", label="an infinite grid")
ax.set(xlabel="distance from the border", ylabel="probability of being in a random tree")
ax.legend()
save(figure, "spanning_trees")
