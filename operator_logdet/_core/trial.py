"""A few random products, and what they show of each row at that row's own scale.

A penalty of 1e20 in one row is ordinary practice, and it would blind any comparison of whole norms.
"""

from functools import cached_property

import numpy as np

from operator_adapters import EPS, Array, Operator, memory, require_finite, safe_norm

from .errors import SingularError
from .request import Request

#: The third test vector is this combination of the first two. Its coefficients do not sum to
#: one, so an affine map fails the test, and they differ in sign, so a clipped one does.
_MIXTURE = (0.625, -1.25)
#: The coefficients for a complex operator. One is not real, so a map that conjugates or takes a
#: real part fails too.
_COMPLEX_MIXTURE = (0.625, -0.75 + 1j)
#: Relative asymmetry up to this much is rounding, such as an explicit inverse leaves.
_ASYMMETRY = EPS**0.5
#: Asymmetry above this at a row's own scale is a mistake, however light that row is.
GROSS_ASYMMETRY = 1e-3
#: Products that are this far from linear are not merely noisy.
_NONLINEAR = 1e-4
#: Not even half precision explains a relative nonlinearity or asymmetry beyond this.
_BEYOND_NOISE = 0.05
#: Rounding may leave this many times the precision of one operation.
ROUNDING = 1e3
#: An error up to this many times the precision may be the rounding of the check itself.
NOISE_FLOOR = 16
#: Rows are uneven if their sizes differ by more than this factor.
UNEVEN = 100
#: A row that is this many times as heavy as an ordinary one has a penalty.
_PENALTY = 1e6
#: This quantile of the sizes stands for an ordinary row, since most rows may have a penalty.
_LIGHT = 0.1
#: A column this much smaller than the largest may be lost in the rounding of a row's sum.
_TINY_COLUMN = 1e-9


def relative(errors: Array, sizes: Array) -> Array:
    """Return each row's error over its size. No error in a row of size zero counts as none."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.divide(abs(errors), sizes, out=np.zeros(len(sizes)), where=errors != 0)


def root_mean_square(values: Array) -> float:
    return float(safe_norm(values)) / len(values) ** 0.5


class Trial:
    """The products of ``A + shift * I``, or of its adjoint, with the first `count` of four vectors.

    Those are two random vectors, a mixture of them, and all ones. The first three test the matrix
    with its `rows` and `columns` multiplied by these factors, if any are given.
    """

    def __init__(
        self,
        operator: Operator,
        request: Request,
        *,
        adjoint: bool = False,
        shift: float = 0.0,
        rows: Array | None = None,
        columns: Array | None = None,
        count: int = 4,
    ) -> None:
        self.operator, self.request, self.adjoint, self.shift = operator, request, adjoint, shift
        self._rows, self._columns = rows, columns
        size = operator.shape[0 if adjoint else 1]
        memory.require(16 * size * operator.dtype.itemsize, f"An operator of {size:,} unknowns")
        # A fixed seed leaves the user's random stream untouched for the estimate.
        rng = np.random.default_rng(1 if adjoint else 0)
        dtype = np.dtype(float) if operator.real_domain else operator.dtype
        vectors = np.empty((4, size), dtype)
        rng.random(out=vectors[:2].view(float))
        vectors[:2].view(float)[:] -= 0.5
        if columns is not None:
            vectors[:2] *= columns
        self._mixture = _COMPLEX_MIXTURE if dtype.kind == "c" else _MIXTURE
        np.dot(self._mixture, vectors[:2], out=vectors[2])
        vectors[3] = 1.0
        self.vectors = vectors[:count]
        self.images = self.multiply(self.vectors)
        require_finite(self.images, "the operator's product with a finite vector")
        #: The norms of two scaled random products, added up.
        self.norm = 2 * float(np.mean([safe_norm(self._scaled(each)) for each in self.images[:2]]))

    def multiply(self, vectors: Array) -> Array:
        """Return the products with `vectors`, which are rows, as the result's are."""
        if self.operator.stored() is None:
            self.request.budget.spend(len(vectors) * self.operator.products)
        images = np.ascontiguousarray(self.operator.multiply(vectors.T, self.adjoint).T)
        return images + self.shift * vectors if self.shift else images

    def _scaled(self, image: Array) -> Array:
        return image if self._rows is None else image * self._rows

    @cached_property
    def sizes(self) -> Array:
        """Roughly the norm of each row."""
        return 2 * (abs(self.images[0]) + abs(self.images[1]))

    @property
    def errors(self) -> Array:
        """The error in each row of a product, as far as linearity shows it."""
        return self.images[2] - np.dot(self._mixture, self.images[:2])

    @cached_property
    def noise(self) -> float:
        """The norm of the error in a scaled product, relative to that of the product."""
        if self.operator.stored() is not None or len(self.images) < 3 or not self.norm:
            return 0.0
        return float(safe_norm(self._scaled(self.errors))) / self.norm

    def require_linear(self, is_regular: bool) -> None:
        """Refuse products that are far from linear.

        If the operator `is_regular`, no row may be mere noise, so a typical row is judged too.
        """
        if not self.operator.opaque:
            return
        rounding, error = ROUNDING * self.operator.precision, self.noise
        if is_regular:
            # An FFT, or terms that cancel, leave the rounding of the heavy rows in the light ones.
            errors = abs(self.errors)
            errors[errors <= rounding * root_mean_square(self.sizes)] = 0.0
            error = max(error, 2 * float(np.median(relative(errors, self.sizes))))
        if error > min(max(_NONLINEAR, rounding), _BEYOND_NOISE):
            raise ValueError(
                f"The operator's {'rmatvec' if self.adjoint else 'matvec'} is not linear: "
                f"A(a x + b y) differs from a A(x) + b A(y) by {error:.0e} of its size. "
                "Remove any constant term, clipping or randomness, tighten any inner solve, and "
                "make sure that complex input stays complex: a conjugate or a real part is linear "
                "over the real numbers alone."
            )

    def mismatch(self, other: "Trial") -> float:
        """Return how far `other`'s map is from the adjoint of this one, relative to their size."""
        gap = np.einsum("i,i", other.vectors[0].conj(), self.images[1])
        gap = gap - np.einsum("i,i", other.images[0].conj(), self.vectors[1])
        return 8 * float(abs(gap)) / (self.norm + other.norm) if gap else 0.0

    def mismatch_limit(self) -> float:
        """Return the greatest `mismatch` that rounding and noise explain."""
        return min(max(_ASYMMETRY, 100 * self.operator.resolution, 100 * self.noise), _BEYOND_NOISE)

    @cached_property
    def is_uneven(self) -> bool:
        """Whether some rows are so much lighter than others that the norms do not see them."""
        sizes = np.sort(self.sizes[self.sizes > 0])
        if not len(sizes):
            return False
        # By chance alone, a share t**2 of equal rows seem to be t times as light as they are.
        by_chance = np.sqrt(np.arange(1, len(sizes) + 1) / len(sizes))
        return bool((sizes / sizes[-1] < by_chance / UNEVEN).any())

    @cached_property
    def evening(self) -> Array:
        """Factors that even out the rows, if the columns take their own too.

        An ordinary row's factor is about 1, so that the vectors keep a size at which single
        precision is safe and at which a nonlinear map shows.
        """
        is_nonzero = self.sizes > 0
        roots = np.sqrt(self.sizes, out=np.ones(len(is_nonzero)), where=is_nonzero)
        return np.where(is_nonzero, np.quantile(roots[is_nonzero], _LIGHT) / roots, 1.0)

    def evened(self, columns: Array | None) -> "Trial":
        """Return a trial of three more products, with the rows evened and these `columns`."""
        operator, request, rows = self.operator, self.request, self.evening
        return Trial(operator, request, shift=self.shift, rows=rows, columns=columns, count=3)

    def adjoint_product(self) -> "Trial":
        """Return one product of the adjoint under the same scaling, enough for a `mismatch`."""
        rows, columns = self._columns, self._rows
        return Trial(self.operator, self.request, adjoint=True, rows=rows, columns=columns, count=1)

    def penalties(self) -> Array | None:
        """Return a diagonal that is 1 but for the rows with a penalty, if there are any.

        There it is the row's size over an ordinary one's, which is exact if the diagonal dominates.
        """
        if not self.is_uneven:
            return None
        sizes = safe_norm(self.images[:2], axis=0) / safe_norm(self.vectors[:2], axis=0)
        typical = np.quantile(sizes, _LIGHT)
        if not sizes.max() > _PENALTY * typical > 0:
            return None
        return np.where(sizes > _PENALTY**0.5 * typical, sizes / typical, 1.0)

    @cached_property
    def leakage(self) -> float:
        """The asymmetry that rounding in the heavy rows may leave in the light ones."""
        sizes = self.sizes[self.sizes > 0]
        with np.errstate(over="ignore"):
            contrast = root_mean_square(sizes) / sizes.min()
        return ROUNDING * max(self.operator.resolution, self.noise) * float(contrast)


def require_nonsingular(trial: Trial, adjoint: Trial, diagonal: Array | None = None) -> None:
    """Look for a zero row, a constant null vector and two equal rows."""
    line = "column" if trial.adjoint else "row"
    if len(zeros := np.flatnonzero(trial.sizes == 0)):
        raise SingularError(f"{line} {zeros[0]} is zero")
    if _sums_vanish(trial, adjoint, trial.sizes if diagonal is None else diagonal):
        raise SingularError(
            f"every {line} sums to zero, as in a graph Laplacian or one with Neumann boundaries"
        )
    if pair := _equal_rows(trial, adjoint):
        raise SingularError(
            f"{line}s {pair[0]} and {pair[1]} are equal, as in a kernel matrix with repeated "
            "points and no noise"
        )


def _sums_vanish(trial: Trial, adjoint: Trial, sizes: Array) -> bool:
    """Say whether the product with all ones is rounding error, in every row."""
    sums, rounding = abs(trial.images[3]), 4 * trial.operator.resolution
    with np.errstate(over="ignore"):
        if safe_norm(sums / sizes) > rounding * len(sums) ** 0.5:
            return False
    # A tiny column can vanish in the rounding of the row sums, yet make the matrix nonsingular.
    has_tiny_columns = (
        adjoint is not trial and adjoint.sizes.min() < _TINY_COLUMN * adjoint.sizes.max()
    )
    is_grounded = (sums > 8 * rounding * np.maximum(sizes, np.median(sizes))).any()
    return not (has_tiny_columns or is_grounded)


def _equal_rows(trial: Trial, adjoint: Trial) -> tuple[int, int] | None:
    """Return two equal rows, if any: random products suggest a pair, which is then compared."""
    first, second = trial.images[:2].real
    tolerance = ROUNDING * trial.operator.precision
    ordered = np.sort(first)
    ties = np.flatnonzero(np.diff(ordered) <= tolerance * abs(ordered[1:]))
    if not len(ties):
        return None
    order = np.argsort(first)
    left, right = second[order[ties]], second[order[ties + 1]]
    gaps = abs(left - right) / (abs(left) + abs(right) + 1e-300)
    if gaps.min() > tolerance:
        return None
    i, j = sorted(order[ties[gaps.argmin()] + np.arange(2)].tolist())
    units = np.zeros((2, len(first)))
    units[0, i] = units[1, j] = 1.0
    one, other = adjoint.multiply(units)
    return (i, j) if np.allclose(one, other, rtol=2 * trial.operator.precision, atol=0) else None
