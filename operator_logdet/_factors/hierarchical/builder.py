"""Building the hierarchical factor of an operator from its products."""

import copy
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from operator_adapters import EPS, Array, unit_columns

from ..._problem import Builder, Preconditioner, Price, Survey
from ..._sampling import SHORT_RUN_STEPS, Probes, counted_products, new_key, short_run
from .boxes import Boxes
from .geometry import VECTORS, Multiply, Samples, coordinates_of
from .levels import USUAL_BATCH, level_of, skeletonize
from .skeleton import skeleton_share

#: The box whose columns show whether the operator compresses, and the share of it that may be left.
_BOX, _MOST_LEFT = 40, 0.75
#: The finest boxes hold about twice that box's skeleton, as coarser ones do, and so many more.
_SPARE = 14
#: Given coordinates are used if they put half of that box within this many times as many unknowns.
_SCATTERED = 4
#: An entry below this multiple of the rounding in the greatest counts as zero.
_ROUNDING = 1e3
#: The usual products: to find the coordinates, and of the run after the factor.
_FOR_COORDINATES, _FOR_THE_RUN = 4 * SHORT_RUN_STEPS + 3 * VECTORS, 200
#: A batch usually divides the unknowns by this before its noise has grown too great.
_REDUCTION = 20
#: The memory, in arrays of a batch's size: Z and Y, a copy of one while it grows, and the factor.
_COPIES = 4
#: A closure with dense columns takes far longer than its nominal price. So our own work, which is
#: about that of a few FFTs for each product, counts only as this share of the products.
_OWN_WORK = 0.3
#: Where a product's true price is known, that work counts in full: nanoseconds for each unknown.
_OWN_NANOSECONDS = 150.0
#: The squared misfit to aim for, over the squared sampling tolerance, and the range that it is held
#: to. A coarser factor takes hardly fewer products, and a finer one soon takes far more.
_MISFIT, _MISFITS = 40.0, (0.1, 30.0)
#: The factor may take this share of the products that are left, and the second of the unknowns.
_BUDGET_SHARE, _SIZE_SHARE = 0.9, 0.6


class Hierarchical(Builder):
    """Looks at one box's far field, finds where the unknowns lie, and then builds the factor."""

    refusal = (
        "needs an operator whose distant interactions have low rank, as on a line, a plane or a "
        f"surface, {2 * USUAL_BATCH} unknowns or more, and the budget for about a thousand "
        "products."
    )
    #: The unknowns in a box of the finest level, once the first look has shown it.
    _leaf = 0.0
    _coordinates: Array | None = None
    _samples: Samples | None = None

    def applies(self) -> bool:
        is_of_its_kind = self.is_named or self.problem.is_closure
        return is_of_its_kind and not self.is_out and self.problem.size >= 2 * USUAL_BATCH

    def price(self, survey: Survey) -> Price | None:
        operator, size = self.problem.hermitian[0], self.problem.size
        step = Probes(operator).step_cost()
        step += _OWN_WORK * step if operator.opaque else _OWN_NANOSECONDS * size
        # A batch usually leaves about half as many unknowns as it has products.
        batch = USUAL_BATCH if self._coordinates is None else self._tree[1]
        building = batch * (max(1.0, np.log(2 * size / batch) / np.log(_REDUCTION)) + 0.5)
        stages = [
            ("looking at a far field", _BOX + 1, self._leaf > 0),
            ("finding the geometry", _FOR_COORDINATES, self._coordinates is not None),
            ("building a hierarchical factor", building, False),
        ]
        (stage, products), *later = [each[:2] for each in stages if not each[2]]
        remaining = sum(each[1] for each in later) + _FOR_THE_RUN
        space = float(_COPIES * batch * size * operator.dtype.itemsize)
        left = self.problem.request.budget.left / operator.products
        price = Price(stage, products * step, space, remaining * step)
        is_allowed = products + remaining < left and building < _SIZE_SHARE * size
        return price if is_allowed or self.is_named else None

    @cached_property
    def _tree(self) -> tuple[Boxes, int]:
        """The boxes, and the products that their finest level needs."""
        assert self._coordinates is not None
        boxes = Boxes(self._coordinates, self._leaf)
        return boxes, level_of(boxes, boxes.depth, boxes.order, 0.0).samples()

    @cached_property
    def _rng(self) -> np.random.Generator:
        # It comes from a copy of the stream, so that a fruitless look changes no later probe.
        return np.random.default_rng(new_key(copy.deepcopy(self.problem.request.rng)))

    def build(self, survey: Survey) -> Preconditioner | None:
        (operator, request), size = self.problem.hermitian, self.problem.size
        misfit = float(np.clip(_MISFIT * survey.tolerance**2, *_MISFITS))
        with counted_products(operator, request) as multiply:
            if not self._leaf:
                self._look(multiply, misfit / size)
            elif self._coordinates is None:
                self.problem.ritz = self.problem.ritz or short_run(operator, request)
                block = self._rng.standard_normal((size, VECTORS))
                self._samples, spectrum = (block, multiply(block)), self.problem.ritz.spectrum()
                self._coordinates = coordinates_of(multiply, self._samples, spectrum)
                self.is_out = self._coordinates is None
            else:
                self.is_out, left = True, request.budget.left / operator.products
                most = int(min(_BUDGET_SHARE * left, max(_SIZE_SHARE, self.is_named) * size))
                boxes, none = self._tree[0], np.empty((size, 0), operator.dtype)
                samples = self._samples or (none, none)
                factor = skeletonize(multiply, boxes, samples, misfit, most, self._rng)
                if factor and operator.opaque:
                    factor.inverse_factor.cost = _OWN_WORK * operator.cost / 2
                return factor
        return None

    def _look(self, multiply: Multiply, tolerance: float) -> None:
        """Read the columns of one unknown's strongest couplings, which are near it in space."""
        operator, size = self.problem.operator, self.problem.size
        centre = self._rng.integers(size, size=1)
        box = np.argsort(-abs(multiply(unit_columns(size, centre))[:, 0]))[:_BOX]
        columns = multiply(unit_columns(size, box))
        share, sizes = skeleton_share(columns, box, tolerance, self._rng), abs(columns).max(axis=1)
        # With no far field at all it is sparse, and its recovered entries give better factors.
        is_sparse = np.sum(sizes > _ROUNDING * EPS * sizes.max()) < _SCATTERED * _BOX
        self._leaf = 2 * share * _BOX + _SPARE
        self.is_out = (is_sparse or share > _MOST_LEFT) and not self.is_named
        if (points := operator.points) is None and len(operator.grid or ()) > 1:
            points = np.argwhere(np.ones(operator.grid))
        if points is not None:
            # Coordinates in unlike units, or a grid that is not this operator's, would scatter it.
            distances = cdist(points[box[:1]], points)[0]
            if np.sum(distances < np.median(distances[box])) < _SCATTERED * _BOX:
                self._coordinates = np.asarray(points, float)
