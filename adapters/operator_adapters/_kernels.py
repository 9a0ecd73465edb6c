"""Covariance matrices of Gaussian processes, matrix-free."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._composite import diagonal_operator
from ._cross import Cross, called_entries, called_tiles
from ._kernel_products.matern import Table, matern_tables
from ._kernel_products.multipole import WIDTH, Multipole, fast_product
from ._kernel_products.neighbours import around
from ._nodes import add, adjoint, chain, factors_of, terms_of, times
from ._nodes.approximation import Approximation
from ._origin import Origin
from ._protocol import EPS, Neighbourhoods, Operator, require_finite
from ._runtime.blocks import Array
from ._runtime.user_code import shared_lock
from ._sparse import selection
from ._tiles import Profile, TiledKernel

_Cubic = tuple[float, float, float, float]

#: The smoothness of each built-in kernel. That of "matern" is the user's.
_BUILT_IN = {"rbf": math.inf, "matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "matern": None}
#: At these smoothnesses ``k = p(s) exp(-s)``, where s is a scaled distance or its square. Listed
#: are the factor on the distance, whether s is the square, and p's rising coefficients.
_CLOSED_FORMS: dict[float, tuple[float, bool, _Cubic]] = {
    math.inf: (math.sqrt(0.5), True, (1.0, 0.0, 0.0, 0.0)),
    0.5: (1.0, False, (1.0, 0.0, 0.0, 0.0)),
    1.5: (math.sqrt(3), False, (1.0, 1.0, 0.0, 0.0)),
    2.5: (math.sqrt(5), False, (1.0, 1.0, 1 / 3, 0.0)),
}
#: The relative step of a central difference by the smoothness, which leaves about ten digits.
_NU_STEP = 3e-5
#: The exact rows that measure what a fast product's error does to a trace; a norm is not enough.
_MEASURED_ROWS = 1024


class _CalledKernel:
    """The matrix ``sum(weight * function(points, points))`` over pairs of weight and points."""

    entry_cost = 10.0

    def __init__(self, function: Callable[..., Any], terms: list[tuple[float, Array]]) -> None:
        self.function, self.terms = function, terms
        self.size = len(terms[0][1])

    def _entries(self, rows: Any, columns: Any) -> Array:
        total: Any = 0.0
        for weight, points in self.terms:
            entries = called_entries(self.function, points[rows], points[columns])
            total = total + np.float64(weight) * entries
        return total

    def multiply(self, block: Array) -> Array:
        out = np.zeros_like(block)
        tiles = called_tiles(self.size)
        for index, rows in enumerate(tiles):
            for columns in tiles[index:]:
                entries = self._entries(rows, columns)
                out[rows] += entries @ block[columns]
                if columns != rows:
                    out[columns] += entries.T @ block[rows]
        return out

    def rows(self, indices: Array) -> Array:
        out = np.empty((len(indices), self.size))
        for tile in called_tiles(len(indices)):
            out[tile] = self._entries(indices[tile], slice(None))
        return out

    def diagonal(self) -> Array:
        tiles = called_tiles(self.size)
        return np.concatenate([self._entries(rows, rows).diagonal() for rows in tiles])

    def submatrices(self, indices: Array) -> Array:
        # A factor's rows are built on several threads, and the user's function may not bear that.
        with shared_lock([self.function]):
            return np.array([self._entries(rows, rows) for rows in indices])


class _KernelMatrix(Operator):
    """A symmetric kernel matrix plus ``diag(noise)``."""

    narrowest = 16
    is_hermitian = True

    def __init__(self, entries: TiledKernel | _CalledKernel, noise: Array | float = 0.0) -> None:
        super().__init__(float, (entries.size,) * 2, entries.entry_cost * entries.size**2 / 32)
        self._entries = entries
        self._noise = np.broadcast_to(noise, entries.size)

    def apply(self, block: Array) -> Array:
        product = self._entries.multiply(block)
        product += self._noise[:, None] * block
        return product

    def evaluate(self) -> Array:
        return self.evaluate_rows(slice(None))

    def evaluate_rows(self, rows: slice | Array) -> Array:
        indices = np.arange(self.shape[0])[rows]
        panel = self._entries.rows(indices)
        panel[np.arange(len(indices)), indices] += self._noise[rows]
        return panel

    def evaluation_cost(self) -> float:
        return 64 * self.cost

    def fingerprint(self) -> bytes:
        """Return a few entries, which reveal a change in a callable kernel's own parameters."""
        if isinstance(self._entries, TiledKernel):
            return b""
        points = np.r_[np.arange(min(8, self.shape[0])), np.linspace(0, self.shape[0] - 1, 24)]
        return self._entries.submatrices(points.astype(int)[None]).tobytes()

    def submatrices(self, indices: Array) -> Array:
        out = self._entries.submatrices(indices)
        np.einsum("ijj->ij", out)[:] += self._noise[indices]
        return out

    def approximated(self, accuracy: float) -> Operator | None:
        if not isinstance(self._entries, TiledKernel):
            return None
        product = fast_product(self._entries, self._noise, accuracy, WIDTH * self.cost)
        return None if product is None else _FastKernel(self, *product)

    def split_along(self, other: Operator) -> tuple[float, Operator] | None:
        """Recognize the derivative by the variance, which is the matrix itself but for noise."""
        mine, theirs = self._entries, getattr(other, "_entries", None)
        if not (isinstance(other, _KernelMatrix) and isinstance(mine, TiledKernel)):
            return None
        if not isinstance(theirs, TiledKernel) or (ratio := mine.ratio_to(theirs)) is None:
            return None
        return ratio, diagonal_operator(self._noise - ratio * other._noise)


class _FastKernel(Approximation):
    """A kernel matrix with fast multipole products, whose tree picks the rows that are measured."""

    exact: _KernelMatrix
    fast: Multipole

    def row_errors(self, block: Array, product: Array) -> tuple[Array, Array]:
        rows, exact = self.fast.exact_rows(block, _MEASURED_ROWS)
        return rows, product[rows] - exact - self.exact._noise[rows, None] * block[rows]


class TabulatedKernel(_KernelMatrix):
    """The matrix of a `table` of the squared distances between `points`, plus ``diag(noise)``.

    It need not be definite, and the `noise` may have either sign.
    """

    def __init__(self, points: Array, table: Table, noise: Array | float = 0.0) -> None:
        profile = Profile((1.0, 0.0, 0.0, 0.0), np.ones(points.shape[1]), True, -1, table)
        super().__init__(TiledKernel(points, profile), noise)
        self._points = points

    def diagonal(self) -> Array:
        return self._entries.diagonal() + self._noise

    def neighbourhoods(self) -> Neighbourhoods:
        noise = self._noise if self._noise.min() > 0 else None
        return around(self._points, self.submatrices)._replace(rows=self.evaluate_rows, noise=noise)


def _parameter(value: ArrayLike, name: str, length: int | None, each: str = "") -> Array:
    try:
        if np.iscomplexobj(value) or value is None:
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, not {value!r}.") from None
    if length is not None and array.shape not in ((), (length,) if each else ()):
        allowed = f"a number, or one for each of the {length} {each}" if each else "a number"
        raise ValueError(f"{name} must be {allowed}; got an array of shape {array.shape}.")
    require_finite(array, name)
    return array


def _smoothness(kernel: Any, nu: Any) -> float | None:
    """Check `nu`, which "matern" needs and no other kernel takes."""
    if not (isinstance(kernel, str) and kernel == "matern"):
        if nu is not None:
            raise ValueError(f"nu applies only to the kernel 'matern', not to {kernel!r}.")
        return None
    if nu is None:
        raise ValueError("The kernel 'matern' needs its smoothness, such as nu=0.8.")
    if np.ndim(nu) or np.asarray(nu).dtype.kind not in "iuf":
        raise TypeError(f"nu must be a real number, not {nu!r}.")
    if not nu > 0:
        raise ValueError(f"nu must be positive, not {nu!r}.")
    return float(nu)


def _watching(**given: Any) -> Iterator[Origin]:
    """Yield a record of each of the `given` arguments that is an array. All have been copied."""
    for name, value in given.items():
        complaint = (
            f"The array that was given as {name} was changed in place after the kernel had copied "
            "it. Build a new operator from the new values, or give the kernel a copy."
        )
        yield from Origin.of(value, np.empty(0), complaint)


class KernelOperator(_KernelMatrix):
    """The covariance matrix ``variance * K + diag(noise)``, which is never stored.

    A product is exact, and takes time proportional to ``n**2`` and memory proportional to ``n``.
    For a built-in kernel with noise in up to three dimensions, the estimators use a product of
    nearly linear cost instead, and count its error in their intervals.

    The arrays are copied. Once one has been changed in place, the operator refuses to be used.

    Parameters
    ----------
    points : array_like, shape (n, d) or (n,)
        The coordinates. They may lie far from the origin without loss of accuracy.
    kernel : {"rbf", "matern12", "matern32", "matern52", "matern"} or callable
        A compiled kernel, defined as in scikit-learn. Or a symmetric function ``kernel(X, Y)``
        that returns a ``(len(X), len(Y))`` array, such as a scikit-learn kernel object; it is
        given the points divided by `lengthscale`. A ``WhiteKernel`` adds nothing when it is
        called with two arrays, so it is refused: use `noise`.
    nu : float, optional
        The positive smoothness of ``"matern"``, which requires it; no other kernel takes it.
        At 0.5, 1.5, 2.5 and ``inf`` the closed forms are used. At any other value the entries
        are right to about ``1e-15 * variance``, so differences by `nu` are accurate. Points
        within 1e-153 length scales count as one, which shows only for `nu` below 0.05.
    lengthscale : float or array_like, shape (d,), optional
        One positive length scale, or one for each dimension.
    variance : float, optional
        The positive factor on the kernel.
    noise : float or array_like, shape (n,), optional
        The noise variance added to the diagonal: one number, or one for each point.

    Raises
    ------
    ValueError
        If a value is not finite, is out of range or has the wrong shape.

    Examples
    --------
    >>> import numpy as np
    >>> from operator_logdet import KernelOperator, logdet
    >>> points = np.random.default_rng(0).random((500, 2))
    >>> round(logdet(KernelOperator(points, "matern32", lengthscale=0.3, noise=0.01)))
    -1811
    """

    #: The smoothness as it was given. Older pickles have none, and fall back on this.
    _nu: float | None = None

    def __init__(
        self,
        points: ArrayLike,
        kernel: str | Callable[[Array, Array], Any],
        *,
        nu: float | None = None,
        lengthscale: ArrayLike = 1.0,
        variance: float = 1.0,
        noise: ArrayLike = 0.0,
    ) -> None:
        array = _parameter(points, "points", None)
        if array.ndim not in (1, 2) or array.size == 0:
            raise ValueError(f"points must have shape (n, d) or (n,), not {array.shape}.")
        self._points = array.reshape(len(array), -1)
        size, dimensions = self._points.shape
        self._lengthscale = _parameter(lengthscale, "lengthscale", dimensions, "dimensions")
        self._variance = float(_parameter(variance, "variance", 1))
        variances = _parameter(noise, "noise", size, "points")
        if (self._lengthscale <= 0).any():
            raise ValueError(f"lengthscale must be positive, not {lengthscale!r}.")
        if self._variance <= 0:
            raise ValueError(f"variance must be positive, not {variance!r}.")
        if (variances < 0).any():
            raise ValueError("noise is a variance, and must not be negative.")
        if not (callable(kernel) or (isinstance(kernel, str) and kernel in _BUILT_IN)):
            raise ValueError(
                f"kernel must be one of {', '.join(map(repr, _BUILT_IN))} or a function of two "
                f"point arrays, not {kernel!r}."
            )
        if callable(kernel) and hasattr(kernel, "diag"):
            point = self._points[:1] / self._lengthscale
            if not np.allclose(kernel.diag(point), kernel(point, point)[0], rtol=1e-13, atol=0):
                raise ValueError(
                    "The kernel has a white-noise term, which kernel(X, Y) leaves out. "
                    "Remove the WhiteKernel and pass its level as noise=."
                )
        self._kernel, self._nu = kernel, _smoothness(kernel, nu)
        super().__init__(self._times(self._variance), variances)
        given = {"lengthscale": lengthscale, "variance": variance, "noise": noise, "nu": nu}
        self.origins = tuple(_watching(points=points, **given))

    @property
    def nu(self) -> float | None:
        """The smoothness: 1.5 for ``"matern32"``, ``inf`` for ``"rbf"``, None for a callable."""
        return None if callable(self._kernel) else self._nu or _BUILT_IN[self._kernel]

    @property
    def points(self) -> Array:
        """The coordinates, as an (n, d) array."""
        return self._points.copy() if self._located is None else self._located

    @property
    def lengthscale(self) -> Array:
        """The length scales. Like the other parameters they are fixed: build a new operator."""
        return self._lengthscale.copy()

    @property
    def variance(self) -> float:
        """The factor on the kernel."""
        return self._variance

    @property
    def noise(self) -> Array:
        """The noise variance at each point."""
        return self._noise

    def __repr__(self) -> str:
        size, dimensions = self._points.shape
        lengths = ", ".join(f"{length:g}" for length in self._lengthscale.flat)
        least, greatest = self._noise.min(), self._noise.max()
        return (
            f"KernelOperator(<{size:,} points in {dimensions}-D>, {self._kernel!r}, "
            f"{'' if self._nu is None else f'nu={self._nu:g}, '}"
            f"lengthscale={f'[{lengths}]' if self._lengthscale.ndim else lengths}, "
            f"variance={self._variance:g}, "
            f"noise={f'{least:g}' if least == greatest else f'<{least:g} to {greatest:g}>'})"
        )

    def _times(self, factor: float) -> TiledKernel | _CalledKernel:
        """Return ``factor * K``."""
        if callable(self._kernel):
            return _CalledKernel(self._kernel, [(factor, self._points / self._lengthscale)])
        return TiledKernel(self._points, self._profile(factor))

    def _profile(self, factor: float, axis: int | None = None) -> Profile:
        """Return ``factor * k``, or its derivative by the logarithm of `axis`'s length scale."""
        nu, table = self.nu, None
        assert nu is not None
        # A table is in the same variable as the Gaussian, and takes the place of its exponential.
        stretch, squared, (p0, p1, p2, p3) = _CLOSED_FORMS.get(nu, _CLOSED_FORMS[math.inf])
        if nu not in _CLOSED_FORMS:
            values, slopes = matern_tables(nu)
            table = values if axis is None else slopes
        elif axis is not None:
            # s varies as length**-power, so the derivative is power * s * (p - p') exp(-s).
            factor *= 2 if squared else 1
            p0, p1, p2, p3 = 0.0, p0 - p1, p1 - 2 * p2, p2
        scales = np.full(self._points.shape[1], stretch) / self._lengthscale
        cubic = factor * p0, factor * p1, factor * p2, factor * p3
        return Profile(cubic, scales, squared, -1 if axis is None else axis, table)

    def _by_lengthscale(self, axis: int) -> Operator:
        """Return the derivative by the length scale of `axis`, or by the shared one if it is -1."""
        length = float(self._lengthscale.flat[axis])
        if not callable(self._kernel):
            profile = self._profile(self._variance / length, axis)
            return _KernelMatrix(TiledKernel(self._points, profile))
        step = EPS ** (1 / 3) * length  # balances truncation against rounding
        change = step * (np.eye(len(self._lengthscale))[axis] if axis >= 0 else 1)
        weight, lengths = self._variance / (2 * step), self._lengthscale
        terms = [(sign * weight, self._points / (lengths + sign * change)) for sign in (1, -1)]
        derivative = _KernelMatrix(_CalledKernel(self._kernel, terms))
        derivative.precision = EPS ** (2 / 3)
        return derivative

    def _by_smoothness(self, nu: float) -> Operator:
        """Return the derivative by the smoothness, from a central difference of the tables."""
        lower, upper = (matern_tables(nu * (1 + sign * _NU_STEP))[0] for sign in (-1, 1))
        table = Table.of(lambda q: upper.at(q) - lower.at(q), lower.least, lower.greatest)
        scales = np.full(self._points.shape[1], math.sqrt(0.5)) / self._lengthscale
        weight = self._variance / (2 * nu * _NU_STEP)
        profile = Profile((weight, 0.0, 0.0, 0.0), scales, True, -1, table)
        return _KernelMatrix(TiledKernel(self._points, profile))

    def differential(self, near: Operator, of: Any) -> list[Operator] | None:
        """Return the terms of the change to a kernel on the same points, with `near` parameters."""
        if not (isinstance(near, KernelOperator) and near._kernel == self._kernel):
            return None
        lengths, nu = self._lengthscale, self._nu
        is_same_place = np.array_equal(near._points, self._points)
        if near.lengthscale.shape != lengths.shape or not is_same_place:
            return None
        changes = zip(np.ravel(near.lengthscale - lengths).tolist(), self._axes, strict=True)
        terms = [times(change, self._by_lengthscale(axis)) for change, axis in changes if change]
        if change := near._variance - self._variance:
            terms.append(times(change, _KernelMatrix(self._times(1.0))))
        if nu and near._nu and near._nu != nu:
            terms.append(times(near._nu - nu, self._by_smoothness(nu)))
        noise = near._noise - self._noise
        return [*terms, diagonal_operator(noise)] if noise.any() else terms

    @property
    def _axes(self) -> list[int]:
        """The axis of each length scale, or -1 for one that all of them share."""
        return list(range(len(self._lengthscale))) if self._lengthscale.ndim else [-1]

    def derivatives(self) -> list[Operator]:
        """Return the derivatives by the length scales, the variance and the noise, matrix-free.

        Returns
        -------
        list of scipy.sparse.linalg.LinearOperator
            One for each length scale, then one for `variance`, then one for `noise`, ready for
            `logdet_and_grad`. They are taken by the parameters, not by their logarithms. The
            last is the identity: the derivative by a level added to every point's noise. For a
            callable kernel those by the length scales are central differences, good to about
            ten digits.
        """
        self._require_unchanged()
        by_noise = diagonal_operator(np.ones(self.shape[0]))
        return [*map(self._by_lengthscale, self._axes), _KernelMatrix(self._times(1.0)), by_noise]

    def cross(self, points: ArrayLike) -> Operator:
        """Return the covariance between new points and this operator's, without noise.

        ``K.cross(points) @ p.solve(y)`` is the mean of the process there, given the data.

        Parameters
        ----------
        points : array_like, shape (m, d) or (m,)
            The new coordinates.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            Of shape (m, n). It is never stored. A product with it or with its transpose is exact to
            rounding, and takes time proportional to ``m * n``.

        Raises
        ------
        ValueError
            If the points are not finite, or have another dimension.
        """
        array, dimensions = _parameter(points, "points", None), self._points.shape[1]
        new = array[:, None] if array.ndim == 1 and dimensions == 1 else array
        if new.ndim != 2 or new.shape[1] != dimensions:
            raise ValueError(f"points must have shape (m, {dimensions}), not {array.shape}.")
        if callable(self._kernel):
            scaled = new / self._lengthscale, self._points / self._lengthscale
            cross = Cross(*scaled, self._kernel, self._variance)
        else:
            cross = Cross(new, self._points, self._profile(1.0), self._variance)
        cross.origins = (*self.origins, *_watching(points=points))
        return cross

    def diagonal(self) -> Array:
        """Return the variance at each point, noise included."""
        return self._entries.diagonal() + self._noise

    def tree(self) -> Operator:
        """Return ``W @ K @ W.T + diag(noise)`` for the distinct sites, if most points repeat."""
        size, dimensions = self._points.shape
        # Sorting one number for each point is far quicker than sorting the points.
        keys = sum(math.pi**axis * self._points[:, axis] for axis in range(dimensions))
        if 2 * len(np.unique(keys)) > size:
            return self
        sites, places = np.unique(self._points, axis=0, return_inverse=True)
        if 2 * len(sites) > size:
            return self
        parameters: Any = {"nu": self._nu, "lengthscale": self._lengthscale}
        kernel = KernelOperator(sites, self._kernel, variance=self._variance, **parameters)
        rows = selection(places.ravel(), len(sites))
        return add([chain(rows, kernel, adjoint(rows)), diagonal_operator(self._noise.copy())])

    def neighbourhoods(self) -> Neighbourhoods:
        """Return the nearest neighbours and the entries among them, for a preconditioner."""
        near = around((self._points - self._points[0]) / self._lengthscale, self.submatrices)
        is_compiled = isinstance(self._entries, TiledKernel)
        return near._replace(rows=self.evaluate_rows, noise=self._noise) if is_compiled else near

    def nugget(self) -> Array | None:
        """Return the noise, if the kernel is known to be positive semidefinite."""
        return None if callable(self._kernel) else self._noise


def cross_terms(tree: Operator) -> list[Cross]:
    """Return the covariances between points that add up to a `tree`; none if it has other terms."""
    found = []
    for scalar, (first, *others) in map(factors_of, terms_of(tree)):
        if isinstance(first, KernelOperator) and not first.noise.any():
            first = first.cross(first._points)
        if others or scalar.imag or not isinstance(first, Cross):
            return []
        found.append(first.times(scalar.real))
    return found
