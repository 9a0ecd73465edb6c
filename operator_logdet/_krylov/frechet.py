"""The derivative of a quadratic form ``z.H @ g(B) @ z`` by B, as a few outer products.

With the Lanczos basis Q and matrix T of z, it is ``Q @ F @ Q.H``, where F is the Fréchet derivative
of g at T along ``e1 @ e1.T`` (Higham, "Functions of Matrices", 2008, chapter 3). That is exact for
a polynomial whose degree is at most the steps. For the logarithm::

    F = integral of y(t) @ y(t).T dt over t > 0,    y(t) = inv(T + t I) @ e1

F has low numerical rank, so a few combinations of the Lanczos vectors stand for it. If
``E[z @ z.H] = I``, the mean of the derivative is ``g'(B)``.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from operator_adapters import Array

from .tridiagonals import Tridiagonals

#: The spacing of the trapezoid rule in log t.
_SPACING = 0.7
#: It reaches this far, in log t, outside the spectrum. The two end nodes stand for the tails.
_TAIL = 13.0
#: The share of F that this rule may miss.
_RULE_ERROR = 1e-10


class Directions(NamedTuple):
    """``F = sum(sign * c @ c.T)`` over the ranks, for each probe, times its squared norm."""

    #: The vectors c, of shape (steps, ranks, probes), and the signs, of shape (ranks, probes).
    coordinates: Array
    signs: Array
    #: What the ranks that are left out add up to, where the whole of the logarithm's F counts 1.
    dropped: Array


def _resolvents(block: Tridiagonals) -> Array:
    """Return y(t) at each node, times the root of its weight, for Ritz values of at most 1."""
    nodes = np.exp(np.arange(math.log(block.extremes[0]) - _TAIL, _TAIL + _SPACING, _SPACING))
    weights = _SPACING * nodes
    weights[[0, -1]] /= 1 - math.exp(-_SPACING)
    columns = np.array([block.shifted(node).inverse_column() for node in nodes])
    return np.sqrt(weights)[:, None, None] * columns


def _times_cholesky(block: Tridiagonals, columns: Array) -> Array:
    """Multiply each column by ``L.T``, where ``T = L @ L.T``."""
    pivots = block.alpha.copy()
    for step in range(1, block.steps):
        pivots[step] -= block.beta[step - 1] ** 2 / pivots[step - 1]
    roots = np.sqrt(pivots)
    product = roots * columns
    product[:, :-1] += (block.beta / roots)[:-1] * columns[:, 1:]
    return product


def directions(
    block: Tridiagonals, has_logarithm: bool, columns: Array, couplings: Array, cutoff: float
) -> Directions:
    """Compress F, for positive definite matrices T.

    F is the logarithm's if it `has_logarithm`, plus ``sum(couplings[a, b] * columns[a] @
    columns[b].T)`` for a polynomial. Eigenvalues of ``L.T @ F @ L`` below `cutoff` are left out.
    Weighing by T in that way makes the loss small beside the relative change of every eigenvalue,
    the least and the greatest alike.
    """
    unit = block.extremes[1]
    block = replace(block, alpha=block.alpha / unit, beta=block.beta / unit)
    couplings = unit * couplings
    if has_logarithm:
        resolvents = _resolvents(block)
        columns = np.concatenate([columns, resolvents])
        couplings = block_diag(couplings, np.eye(len(resolvents)))
    triangles: Any = np.linalg.qr(_times_cholesky(block, columns).T, mode="r")
    coupled = couplings @ triangles.mT
    values, vectors = np.linalg.eigh(triangles @ coupled)
    is_kept = abs(values) > cutoff
    order = np.argsort(-abs(values), axis=1)[:, : is_kept.sum(axis=1).max()]
    scales = is_kept * np.sqrt(block.weights[:, None] / unit / np.maximum(abs(values), cutoff))
    vectors = np.take_along_axis(vectors * scales[:, None], order[:, None], axis=2)
    return Directions(
        np.ascontiguousarray((columns.T @ (coupled @ vectors)).transpose(1, 2, 0)),
        np.sign(np.take_along_axis(values, order, axis=1)).T,
        abs(values).sum(axis=1, where=~is_kept) + (_RULE_ERROR if has_logarithm else 0.0),
    )
