"""Eliminating level by level, from the finest boxes up, with as few products as will serve.

One batch of products serves several levels, since each change of basis is applied to it too. But
what an elimination leaves out is noise in that batch, which in the end hides the low rank of the
far field. Then a fresh batch is taken, on the few unknowns that are left. The last of them are
densified.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from operator_adapters import Array, each_in_parallel, memory, safe_norm, split_columns

from ..._core import indefinite
from ..._problem import Preconditioner
from .boxes import Boxes, colours
from .factor import Elimination, HierarchicalFactor, Packed
from .geometry import Multiply, Samples
from .skeleton import eliminate

#: The products of a batch for an operator on a surface.
USUAL_BATCH = 450
#: The samples are chosen so that the median neighbourhood fills this share of them. None may fill
#: more than the second share, since the noise of its regression would soon stall the later levels.
_FILLED, _OVERFILLED = 0.6, 0.7
#: A level has stalled if it leaves more than this share of its unknowns. A sound one leaves half.
_STALLED = 0.64
#: Once a batch has stalled, the noise is known to grow fast, and the next can be relied on for only
#: this many times as many unknowns. Any more tighten the tolerance, by this power of the excess.
_RELIABLE, _CARE = 4.0, 8
#: Nothing more compresses if a level leaves this share, and more than so many unknowns in a box.
_INCOMPRESSIBLE, _USUAL_SKELETON = 0.85, 100
#: All the levels may take this multiple of the work on the first, counted at a usual batch or more.
_MOST_WORK = 8
#: The unknowns are densified once they number at most this multiple of a fresh batch's products.
_DENSIFIED = 2.0
#: The attempt has failed if the unknowns that are left are this many times the products so far.
_GREATEST_TOP = 4
#: An eigenvalue is negative if it is this many times the noise below zero.
_PLAINLY = 100.0
#: The columns that go through the operator at once, and the boxes that are solved side by side.
_WIDTH, _BOXES_AT_ONCE = 64, 64
#: The boxes that show whether a level would stall.
_TRIED = 16


class _Level(NamedTuple):
    #: The places of each box's unknowns among those that are left.
    boxes: list[Array]
    neighbours: list[Array]
    #: The harm that each eliminated vector may do.
    tolerance: float

    def crowds(self) -> Array:
        """Return the number of unknowns in and around each box."""
        sizes = np.array([len(box) for box in self.boxes])
        return sizes + np.array([sizes[others].sum() for others in self.neighbours], int)

    def samples(self) -> int:
        """Return the random products that its regressions need."""
        return int(np.median(self.crowds()) / _FILLED) + 1


def level_of(tree: Boxes, depth: int, left: Array, misfit: float) -> _Level:
    """Return the level at a `depth`, of the unknowns that are `left`, in the tree's order."""
    ends = np.searchsorted(np.argsort(tree.order)[left], tree.edges[depth][1:-1])
    return _Level(np.split(np.arange(len(left)), ends), tree.neighbours(depth), misfit / len(left))


class _Hierarchy:
    """The eliminations so far, and random products with the matrix that they have left."""

    def __init__(
        self, multiply: Multiply, order: Array, samples: Samples, rng: np.random.Generator
    ) -> None:
        self._multiply, self._size, self._rng = multiply, len(order), rng
        self._dtype = samples[1].dtype
        self._levels: list[Packed] = []
        self._logdet = 0.0
        #: The unknowns that are left, in the order of the boxes, and their rows of Z and Y.
        self.left = order
        self._probes, self._images = (each[order].astype(self._dtype) for each in samples)
        #: The products so far, and those of them that have seen no elimination.
        self.spent = self._fresh = self.samples
        #: The levels that the oldest of them have been through.
        self.age = 0

    def drop_stale_samples(self) -> None:
        first, self.age = self.samples - self._fresh, 0
        self._probes, self._images = self._probes[:, first:].copy(), self._images[:, first:].copy()

    @property
    def samples(self) -> int:
        return int(self._probes.shape[1])

    def _images_of(self, probes: Array, out: Array) -> Array:
        """Write the products of what is left with some `probes`."""
        factor = HierarchicalFactor(self._size, self._dtype, self._levels)
        for span in split_columns(probes.shape[1], _WIDTH):
            block = np.zeros((self._size, span.stop - span.start), self._dtype)
            block[self.left] = probes[:, span]
            image = factor.multiply(self._multiply(factor.multiply(block)), adjoint=True)
            out[:, span] = image[self.left]
        return out

    def sample_for(self, level: _Level, most: int) -> bool:
        """Take the products that a `level` needs, unless it is time to densify or to give up."""
        wanted, known = level.samples(), self.samples
        more = max(0, wanted - known)
        # What is left in the end usually numbers about half of the last batch.
        is_dense = len(self.left) <= max(wanted, _DENSIFIED * more)
        if is_dense or self.spent + more + wanted / 2 > most:
            return False
        # Z and Y grow, one is copied at a time, and the level's eliminations take about as much.
        if not memory.fits((2.0 * more + wanted) * len(self.left) * self._dtype.itemsize):
            return False
        if more:
            self._probes = np.pad(self._probes, [(0, 0), (0, more)])
            self._images = np.pad(self._images, [(0, 0), (0, more)])
            probes, images = self._probes[:, known:], self._images[:, known:]
            for span in split_columns(more, _WIDTH):
                probes[:, span] = self._rng.standard_normal(probes[:, span].shape)
            self._images_of(probes, images)
            self.spent += more
            self._fresh += more
        return True

    def _solved(self, level: _Level, some: Array, may_trim: bool) -> dict[int, Elimination | None]:
        """Return the eliminations of `some` boxes. Skip or trim a crowded neighbourhood."""
        boxes, room, found = level.boxes, int(_OVERFILLED * self.samples), {}

        def solve(index: int) -> None:
            own = boxes[box := some[index]]
            around = np.concatenate([own[:0], *(boxes[other] for other in level.neighbours[box])])
            if 0 < len(own) < room and (may_trim or len(own) + len(around) <= room):
                around = around[: room - len(own)]
                near = self._probes[np.r_[own, around]]
                found[box] = eliminate(own, around, near, self._images[own], level.tolerance)

        each_in_parallel(solve, len(some), self.samples**3 / 50)
        return {box: found[box] for box in some if box in found}

    def kept_share(self, level: _Level) -> float:
        """Try a few boxes, and return the share of their unknowns that would be left."""
        tried = np.arange(0, len(level.boxes), 1 + len(level.boxes) // _TRIED)
        found = self._solved(level, tried, may_trim=True)
        redundant = sum(len(step.couplings) for step in found.values() if step)
        return 1 - redundant / max(1, sum(len(level.boxes[box]) for box in found))

    def eliminate_level(self, level: _Level) -> None:
        """Reduce each box to its skeleton."""
        steps, is_done = [], np.zeros(len(level.boxes), bool)
        groups = colours(level.neighbours, np.argsort(level.crowds(), kind="stable"))
        # A box whose neighbourhood did not fit gets a second turn, once its neighbours have shrunk.
        for may_trim, group in product((False, True), groups):
            group = group[~is_done[group]]
            for span in split_columns(len(group), _BOXES_AT_ONCE):
                for box, step in self._solved(level, group[span], may_trim).items():
                    is_done[box] = True
                    if step:
                        level.boxes[box] = self._change_basis(step)
                        unknowns = self.left[step.box], self.left[step.others]
                        steps.append(step._replace(box=unknowns[0], others=unknowns[1]))
        self._keep(steps)
        kept, self._fresh, self.age = np.concatenate(level.boxes), 0, self.age + 1
        self.left, self._probes = self.left[kept], self._probes[kept]
        self._images = self._images[kept]

    def _change_basis(self, step: Elimination) -> Array:
        """Apply an elimination to Z and Y, and return the places of its skeleton."""
        redundant, turned = len(step.couplings), step.basis.conj().T @ self._images[step.box]
        skeleton = step.box[redundant:]
        self._probes[skeleton] = step.basis[:, redundant:].conj().T @ self._probes[step.box]
        self._images[skeleton] = turned[redundant:]
        self._images[step.others] -= step.couplings.conj().T @ turned[:redundant]
        return skeleton

    def densified(self) -> Preconditioner | None:
        """Return the factor, with what is left factorized exactly; None if that cannot be."""
        count, name = len(self.left), f"hierarchical factor of {len(self._levels)} levels"
        self.drop_stale_samples()
        if not memory.fits(6.0 * count**2 * self._dtype.itemsize):
            return None
        matrix = self._images_of(np.eye(count), np.empty((count, count), self._dtype))
        hermitian = (matrix + matrix.conj().T) / 2
        try:
            root = np.linalg.inv(np.linalg.cholesky(hermitian, upper=True))
        except np.linalg.LinAlgError:
            # These are the operator's own products, and their asymmetry shows their noise.
            if np.linalg.eigvalsh(hermitian)[0] < -_PLAINLY * safe_norm(matrix - hermitian):
                raise indefinite("a hierarchical factor has left a negative eigenvalue") from None
            return None
        self._keep([Elimination(self.left, root, self.left[:0], root[:0, :0])])
        factor = HierarchicalFactor(self._size, self._dtype, self._levels)
        return _Hierarchical(name, factor, self._logdet)

    def _keep(self, steps: list[Elimination]) -> None:
        self._levels += [Packed.of(steps)] if steps else []
        self._logdet -= 2 * math.fsum(np.linalg.slogdet(step.basis).logabsdet for step in steps)


class _Hierarchical(Preconditioner):
    keeps_order = False


def skeletonize(
    multiply: Multiply,
    tree: Boxes,
    samples: Samples,
    misfit: float,
    most: int,
    rng: np.random.Generator,
) -> Preconditioner | None:
    """Return a factor whose remainder has about this squared `misfit` from the identity.

    Any `samples` that were taken already join the first batch. Return None as soon as it shows that
    this would take more than the `most` products.
    """
    hierarchy, work, allowed = _Hierarchy(multiply, tree.order, samples, rng), 0, 0
    for depth in range(tree.depth, 1, -1):
        if not (left := len(hierarchy.left)):
            break
        level = level_of(tree, depth, hierarchy.left, misfit)
        # Our own work on a level grows with its unknowns and with the square of its samples.
        allowed = allowed or _MOST_WORK * left * max(level.samples(), USUAL_BATCH) ** 2
        work += left * max(level.samples(), hierarchy.samples) ** 2
        if work > allowed or not hierarchy.sample_for(level, most):
            break
        # The noise of one level is too small to stall the next.
        if hierarchy.age > 1 and hierarchy.kept_share(level) > _STALLED:
            hierarchy.drop_stale_samples()
            if not hierarchy.sample_for(level, most):
                break
        if hierarchy.spent > hierarchy.samples:
            care = min(1.0, _RELIABLE * hierarchy.samples / left) ** _CARE
            level = level._replace(tolerance=care * level.tolerance)
        hierarchy.eliminate_level(level)
        if len(hierarchy.left) > max(_INCOMPRESSIBLE * left, _USUAL_SKELETON * 2**depth):
            break
    left = len(hierarchy.left)
    is_small = left <= _GREATEST_TOP * max(hierarchy.spent, USUAL_BATCH)
    return hierarchy.densified() if is_small and hierarchy.spent + left <= most else None
