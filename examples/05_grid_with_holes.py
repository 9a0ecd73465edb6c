"""An operator of your own: a stationary kernel on a grid with holes, through the FFT.

Any object with ``shape`` and ``matvec`` will do.
"""

import numpy as np
import scipy.fft
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from operator_logdet import logdet
from support import SMALL, check, save

NOISE = 0.1


def kernel(distance):
    return np.exp(-distance / 4)


class GridCovariance:
    """The covariance of the observed cells: fill the holes with zeros, convolve, read back."""

    def __init__(self, observed):
        self.cells = np.nonzero(observed)
        self.shape = (observed.sum(),) * 2
        # Twice the size, so that the circular convolution does not wrap around.
        self.padded = tuple(2 * side for side in observed.shape)
        rows, columns = (scipy.fft.fftfreq(side, 1 / side) for side in self.padded)
        self.transfer = scipy.fft.rfft2(kernel(np.hypot(rows[:, None], columns))).real

    def matvec(self, vector):
        field = np.zeros(self.padded)
        field[self.cells] = vector
        smooth = scipy.fft.irfft2(self.transfer * scipy.fft.rfft2(field), self.padded)
        return smooth[self.cells] + NOISE * vector


def clouds(side):
    """A mask with a few dozen round holes."""
    cells = np.argwhere(np.ones((side, side))) / side
    centres = np.random.default_rng(0).random((30, 2))
    return (cdist(cells, centres).min(axis=1) > 0.06).reshape(side, side)


observed = clouds(30 if SMALL else 70)
cells = np.argwhere(observed)
exact = np.linalg.slogdet(kernel(cdist(cells, cells)) + NOISE * np.eye(len(cells)))[1]
estimate = logdet(GridCovariance(observed), method="iterative", rtol=1e-2, rng=0)
check(f"{len(cells):,} observed cells", estimate, exact)

observed = clouds(50 if SMALL else 400)
print(f"{observed.sum():,} observed cells\n   ", logdet(GridCovariance(observed), rtol=3e-3, rng=0))

figure = Figure(figsize=(4, 4), layout="constrained")
figure.subplots(subplot_kw={"title": "observed cells, in white"}).imshow(observed, cmap="grey")
save(figure, "grid_with_holes")
