"""Lattices: classes for an operator that offers nothing but products.

On a flattened grid of any dimension, the unknowns whose indices agree modulo C form a lattice. One
column of f(A), folded modulo C, says how strongly such unknowns are coupled, for every C at once.
So neither the shape of the grid nor the operator's type is needed, and stacked fields work too.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from operator_adapters import Array

from ..._core import costs
from ..schemes import Locality, PartitionOffer

#: The fewest classes that are worth probing by, and the most that are considered.
_FEWEST, _MOST = 5, 20_000
#: On a grid, all columns of f(A) couple at the same index distances. No lattice is offered unless
#: the sampled columns have at least this share of their squared entries at common distances.
_SHARED = 0.02
#: Numbers of classes are binned by this ratio, and only the best in each bin is offered.
_BIN_RATIO = 1.05
#: Each lattice is checked by a second one, the best of about its size. Where there are enough
#: primes, the second has at least this index among them (the prime 67), because two small primes
#: too often divide the same distance.
_FIRST_CHECKING = 16


def _primes(stop: int) -> Array:
    is_prime = np.ones(stop, bool)
    for factor in range(2, math.isqrt(stop) + 1):
        is_prime[factor**2 :: factor] = False
    return _FEWEST + np.flatnonzero(is_prime[_FEWEST:])


def _lattice(size: int, counts: tuple[int, int], variant: int) -> Array:
    return np.arange(size) % counts[variant]


def offers(locality: Locality) -> Iterator[PartitionOffer]:
    """Offer the best prime number of classes of each size.

    Primes spread any periodic pattern in the coefficients evenly over the classes.
    """
    size, columns = locality.squares.shape
    profiles = np.zeros((columns, size))
    for profile, index, squares in zip(profiles, locality.indices, locality.squares.T, strict=True):
        profile[: size - index] += squares[index:]
        profile[: index + 1] += squares[index::-1]
    weights = np.sort(profiles, axis=0).sum(axis=1)
    if columns > 1 and weights[-2] < _SHARED * weights[-1]:
        return
    by_distance = profiles.sum(axis=0)
    counts = _primes(min(_MOST, locality.most_classes) + 1).tolist()
    variances = np.array([by_distance[count::count].sum() for count in counts]) * 2 * size / columns
    bins = np.log(counts) // math.log(_BIN_RATIO)
    for size_bin in np.unique(bins) if len(counts) > 1 else ():
        place = int(np.where(bins == size_bin, variances, np.inf).argmin())
        start = max(place // 2, min(_FIRST_CHECKING, len(counts) // 2))
        near = [p for p in range(start, min(max(place, start) + 6, len(counts))) if p != place]
        pair = counts[place], counts[min(near or [place - 1], key=variances.__getitem__)]
        cost, labels = 2 * costs.LABEL_ROW * size, partial(_lattice, size, pair)
        yield PartitionOffer("a lattice", counts[place], variances[place], cost, labels)
