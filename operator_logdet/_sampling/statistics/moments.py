"""Running means, and how uncertain they are."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from operator_adapters import Array

#: The samples that count as one degree of freedom. A quadratic form in Rademacher vectors has
#: kurtosis at most 15, so the variance of N samples is about as uncertain as that of N / 7 normal
#: ones.
_SKEW_PENALTY = 7.0


@lru_cache(maxsize=4096)
def quantile(confidence: float, freedom: float) -> float:
    """Return the factor on a standard error in a two-sided Student interval."""
    return float(stdtrit(freedom, (1 + confidence) / 2))


class Moments:
    """A running mean and spread."""

    def __init__(self) -> None:
        self.count, self.mean, self._deviation = 0, 0.0, 0.0

    def add(self, values: Array) -> None:
        total, mean = self.count + len(values), float(values.mean())
        if math.isinf(mean + self.mean):
            self.count, self.mean = total, mean + self.mean
            return
        between = (mean - self.mean) * math.sqrt(self.count * len(values) / total)
        self._deviation = math.hypot(self._deviation, between, *(values - mean).tolist())
        self.mean += (mean - self.mean) * len(values) / total
        self.count = total

    def standard_error(self) -> float:
        if self.count < 2:
            return math.inf
        return self._deviation / math.sqrt(self.count * (self.count - 1))

    def half_width(self, confidence: float) -> float:
        """Return the half-width from the samples' own spread, allowing for the worst skew."""
        if self.count < 2:
            return math.inf
        freedom = min(self.count / _SKEW_PENALTY + 0.75, 1000.0)
        return quantile(confidence, freedom) * self.standard_error()

    def upper_bound(self, confidence: float) -> float:
        """Return an upper confidence bound on the mean of non-negative samples."""
        if self.count == 1:
            return 4 * self.mean
        return self.mean + quantile(confidence, self.count - 1) * self.standard_error()


class ClassMoments:
    """Running moments of probing by classes, whose estimate is the sum of the classes' means.

    Classes have independent signs, so those that were probed twice give an estimate of the variance
    of all of them.
    """

    def __init__(self, classes: int) -> None:
        self._counts, self._means, self._squares = np.zeros((3, classes))

    @property
    def count(self) -> int:
        return int(self._counts.sum())

    @property
    def cycles(self) -> int:
        """The number of complete passes over the classes, and at least 1."""
        return max(1, int(self._counts.min()))

    @property
    def mean(self) -> float:
        return math.fsum(self._means)

    def add(self, values: Array, first: int) -> None:
        """Count the probes from number `first` on."""
        for number, value in enumerate(values.tolist(), first):
            index = number % len(self._counts)
            self._counts[index] += 1
            change = value - self._means[index]
            self._means[index] += change / self._counts[index]
            # Welford's update. The root of the sum of squares is stored, since it cannot overflow.
            growth = change * math.sqrt(1 - 1 / self._counts[index])
            self._squares[index] = math.hypot(self._squares[index], growth)

    def deviations(self) -> Array:
        """Return the standard deviation of each class that was probed more than once."""
        repeated = self._counts > 1
        return self._squares[repeated] / np.sqrt(self._counts[repeated] - 1)

    def _errors(self) -> Array:
        """Return what each repeated class adds to the standard error, with its share of others."""
        counts = self._counts[self._counts > 1]
        others = len(self._counts) - len(counts)
        return self.deviations() * np.sqrt(1 / counts + others / len(counts))

    def standard_error(self) -> float:
        return math.hypot(*self._errors().tolist())

    def half_width(self, confidence: float) -> float:
        """Return the half-width of the sum, once every class has been probed."""
        counts, errors = self._counts[self._counts > 1], self._errors()
        if not (unit := errors.max()):
            return 0.0
        terms = (errors / unit) ** 2
        # A few classes may carry most of the variance, so use effective degrees of freedom
        # (Satterthwaite, "An approximate distribution of estimates of variance components", 1946).
        freedom = terms.sum() ** 2 / (terms**2 / (counts + 1)).sum() - 2
        freedom = round(np.clip(freedom, 1, min((counts - 1).sum(), 1000)))
        return quantile(confidence, freedom) * unit * math.sqrt(terms.sum())
