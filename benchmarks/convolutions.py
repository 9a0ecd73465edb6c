"""Dense operators on grids, multiplied by the FFT: stationary, nearly so, and not at all."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

Kernel = Callable[..., np.ndarray]


def convolution(
    shape: tuple[int, ...], kernel: Kernel, noise: Any = 0.0, periodic: tuple[int, ...] = ()
) -> LinearOperator:
    """``kernel(*lags)`` plus `noise` on the diagonal, cut off at all but the `periodic` edges."""
    periods = [length * (1 if axis in periodic else 2) for axis, length in enumerate(shape)]
    values = kernel(*np.ix_(*(np.fft.fftfreq(each, 1 / each) for each in periods)))
    is_complex, inside = np.iscomplexobj(values), tuple(map(slice, shape))
    forward = scipy.fft.fftn if is_complex else scipy.fft.rfftn
    backward = scipy.fft.ifftn if is_complex else scipy.fft.irfftn
    symbol = forward(values)

    def times(symbol: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        def product(x: np.ndarray) -> np.ndarray:
            image = backward(symbol * forward(x.reshape(shape), periods), periods)
            return image[inside].ravel() + noise * x.ravel()

        return product

    size = int(np.prod(shape))
    return LinearOperator((size, size), times(symbol), times(symbol.conj()), dtype=values.dtype)


def matern(length: float) -> Kernel:
    """The Matern-3/2 kernel."""

    def kernel(*lags: np.ndarray) -> np.ndarray:
        distance = np.sqrt(sum(lag**2 for lag in lags)) / length
        return (1 + distance) * np.exp(-distance)

    return kernel


def long_memory(size: int = 10**6) -> LinearOperator:
    """The covariance of a time series whose correlations fall as a power of the lag."""
    return convolution((size,), lambda lag: (1 + abs(lag) / 300) ** -1.5, 1e-3)


def field(shape: tuple[int, ...], length: float = 4.0, noise: Any = 0.01) -> LinearOperator:
    return convolution(shape, matern(length), noise)


def tilted(side: int) -> LinearOperator:
    """A field that is stretched along a diagonal, which no cosine transform sees."""
    return convolution((side, side), lambda y, x: matern(1.0)((x + y) / 8, (x - y) / 3), 0.01)


def waves(side: int) -> LinearOperator:
    """A complex Hermitian covariance, of waves that travel one way."""
    return convolution((side, side), lambda y, x: matern(3.0)(y, x) * np.exp(0.7j * x), 0.02)


def drift(side: int) -> LinearOperator:
    """A filter with heavy tails that is not symmetric."""
    return convolution((side, side), lambda y, x: (1 + (x - 0.4) ** 2 + y**2) ** -1.5, 0.1)


def two_fields(side: int, interleaved: bool = False) -> LinearOperator:
    """Two outputs that are different mixtures of a smooth and a rough field."""
    parts = field((side, side), 5.0), field((side, side), 1.5)
    mixtures = np.array([[1.0, 0.8], [0.4, -1.0]])

    def product(x: np.ndarray) -> np.ndarray:
        x = x.reshape(-1, 2).T if interleaved else x.reshape(2, -1)
        y = sum(np.outer(m, part @ (m @ x)) for m, part in zip(mixtures, parts, strict=True))
        return (y.T if interleaved else y).ravel()

    return LinearOperator((2 * side**2,) * 2, product, product, dtype=float)


def scaled(operator: LinearOperator, weights: np.ndarray) -> LinearOperator:
    """``diag(weights) @ operator @ diag(weights)``."""
    diagonal = aslinearoperator(sp.diags_array(weights.ravel()))
    return diagonal @ operator @ diagonal


def two_regions(side: int) -> LinearOperator:
    """A smooth field in one half, and a rough and far stronger one in the other."""
    left = 1.0 * (np.indices((side, side))[1] < side // 2)
    smooth, rough = field((side, side), 6.0), field((side, side), 1.0, 0.1)
    return scaled(smooth, left) + scaled(rough, 5 * (1 - left))


def with_defects(side: int) -> LinearOperator:
    """A stationary field, but for three points that few columns meet and that are scaled apart."""
    weights = np.ones((side, side))
    weights[side // 7, side // 3], weights[side // 5, side // 2], weights[-3, 4] = 1e-3, 30.0, 0.1
    return scaled(field((side, side)), weights)
