"""Checking data and right-hand sides, with errors that name the entry at fault."""

import math
from typing import Any

import numpy as np

from operator_adapters import EPS, Array, NotFiniteError, convert, memory, require_finite, safe_norm

from .._fitting import Data
from .._problem import Nullspace

#: A column depends on those before it if they leave less than this share of its norm. The square of
#: a raw northing over 100 m still keeps 1e-10.
_DEPENDENT = 1e3 * EPS
#: An earlier column takes part in that dependence if it gives this share of the greatest part.
_TAKES_PART = 1e-6


def listed(names: list[Any]) -> str:
    """Return some names as in "0, 1 and 3"."""
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def right_side(b: Any, size: int) -> Array:
    """Return `b` as a checked array. An operator or a sparse matrix stands for its columns."""
    is_implicit = hasattr(b, "matvec") or hasattr(b, "toarray")
    right = b if is_implicit else np.asarray(b)
    if len(shape := tuple(right.shape)) not in (1, 2) or shape[0] != size:
        raise ValueError(f"b must have shape ({size},) or ({size}, k), not {shape}.")
    if is_implicit:
        memory.require(8 * math.prod(shape), "A dense copy of b", "Pass fewer columns at a time.")
        right = convert(b).evaluate() if hasattr(b, "matvec") else b.toarray()
    if right.dtype.kind not in "biufc":
        raise TypeError(f"b must hold real or complex numbers, not {right.dtype}.")
    require_finite(right, "b")
    return right


def real_array(given: Any, name: str) -> Array:
    """Return an array of finite doubles."""
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked values. Leave those rows out of it and of the matrix.")
    array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex: the model is a real Gaussian.")
    if array.dtype.kind == "O" and hasattr(given, "columns"):
        array = array.astype(float)  # A data frame gives objects if its columns differ in type.
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    if len(places := np.argwhere(~np.isfinite(array))):
        where = f"{name}{places[0].tolist() or ''} is {array[tuple(places[0])]}"
        others = f", and {len(places) - 1:,} more are not finite" if len(places) > 1 else ""
        raise NotFiniteError(f"Found NaN or infinity in {name}: {where}{others}.")
    return np.asarray(array, float, order="C")


def trend_matrix(X: Any, name: str, size: int) -> Array:
    """Return the columns of a trend, of which a single one may come as a vector."""
    matrix = real_array(X, name)
    if matrix.ndim not in (1, 2) or len(matrix) != size:
        raise ValueError(f"{name} must have shape ({size}, q), not {matrix.shape}.")
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _require_independent(triangle: Array, norms: Array, names: list[Any], where: str) -> None:
    """Raise unless the columns with this QR `triangle` and these `norms` are independent."""
    for column in np.flatnonzero(abs(triangle.diagonal()) <= _DEPENDENT * norms)[:1]:
        parts = abs(np.linalg.solve(triangle[:column, :column], triangle[:column, column]))
        parts *= norms[:column] * (safe_norm(triangle[:, column]) > _DEPENDENT * norms[column])
        others = [names[i] for i in np.flatnonzero(parts > _TAKES_PART * parts.max(initial=0.0))]
        kind = "a multiple of column" if len(others) == 1 else "a combination of columns"
        fault = f"{kind} {listed(others)}" if others else "zero"
        raise ValueError(
            f"The columns of X are dependent: column {names[column]} is {fault}{where}, to "
            "rounding. Leave it out, or centre the coordinates before taking their powers."
        )


def read_data(y: Any, X: Any, reml: Any, size: int, nullspace: Nullspace | None) -> Data:
    """Return the user's data, less their part in the `nullspace`."""
    if not isinstance(reml, bool | np.bool_):
        raise TypeError(f"reml must be True or False, not {reml!r}.")
    draws = real_array(y, "y")
    if draws.ndim not in (1, 2) or len(draws) != size or draws.shape[1:] == (0,):
        raise ValueError(
            f"y must have shape ({size},), or ({size}, k) for k independent draws, "
            f"not {draws.shape}."
        )
    if nullspace:
        draws = nullspace.project(draws.reshape(size, -1)).reshape(draws.shape)
    if X is None:
        return Data(draws)
    matrix = trend_matrix(X, "X", size)
    if matrix.shape[1] >= max(size, 1):
        raise ValueError(f"X must have fewer columns than rows, but its shape is {matrix.shape}.")
    projected = nullspace.project(matrix) if nullspace else matrix
    data, where = Data(draws, projected, bool(reml)), " outside the null space" * bool(nullspace)
    names = [repr(name) for name in getattr(X, "columns", range(data.terms))]
    norms = np.array([safe_norm(column) for column in matrix.T])
    _require_independent(data.triangle, norms, names, where)
    return data
