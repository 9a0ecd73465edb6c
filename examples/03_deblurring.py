"""Bayesian deblurring with PyLops: how much does a blurred, noisy image tell us?

With a white prior, a blur C and noise of deviation sigma, the information gained is
``logdet(I + C.H @ C / sigma**2) / 2`` nats.
"""

import numpy as np
import pylops
import scipy.linalg
from matplotlib.figure import Figure

from operator_logdet import logdet
from support import SMALL, check, save

m, sigma, widths = 48 if SMALL else 256, 0.1, [0.5, 1.0, 1.5, 2.0, 3.0]
gains, errors, truths = [], [], []
for width in widths:
    taps = np.exp(-0.5 * (np.arange(-10, 11) / width) ** 2)
    taps /= taps.sum()
    blur = pylops.signalprocessing.Convolve2D((m, m), h=np.outer(taps, taps), offset=(10, 10))
    estimate = logdet(pylops.Identity(m * m) + (1 / sigma**2) * blur.H @ blur, rtol=1e-2, rng=0)

    # This blur is separable, so its singular values are products of one-dimensional ones.
    line = scipy.linalg.svdvals(scipy.linalg.toeplitz(np.r_[taps[10:], np.zeros(m - 11)]))
    exact = np.log1p((np.outer(line, line) / sigma) ** 2).sum()
    check(f"A blur {width} pixels wide", estimate, exact)

    bits_a_pixel = 1 / (2 * np.log(2) * m * m)
    gains.append(estimate * bits_a_pixel)
    errors.append(estimate.error * bits_a_pixel)
    truths.append(exact * bits_a_pixel)

figure = Figure(figsize=(5, 3.6), layout="constrained")
ax = figure.subplots()
ax.plot(widths, truths, color="grey", label="exact")
ax.errorbar(widths, gains, errors, fmt="o", label="estimated")
ax.set(xlabel="blur width, pixels", ylabel="information gained, bits a pixel", yscale="log")
ax.legend()
save(figure, "deblurring")
