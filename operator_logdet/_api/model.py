"""A user's covariance model and data, as the likelihoods that a fit climbs."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from operator_adapters import (
    EPS,
    Array,
    NotFiniteError,
    Operator,
    difference,
    safe_norm,
    spread_indices,
    times,
)

from .._core import Mode, Need, adapt
from .._fitting import Coordinates, Data, Point, VecchiaLikelihood
from .._planning import read_through
from .gradient import adapt_derivatives
from .kept_matrix import KeptMatrix
from .keywords import Settings, open_request
from .likelihood import Likelihood, evaluated

#: The step of a difference, in coordinates: the root of the precision, held to this range. The
#: error of a forward difference is itself a derivative of A, whose score is small near the optimum.
_STEPS = 1e-5, 1e-2
#: The user's derivatives are checked against a difference with this step, on so many rows.
_CHECKING_STEP, _CHECKED_ROWS = 1e-3, 8
#: They may differ by this share, and by the second share of A itself if it comes from a closure,
#: whose own errors the difference magnifies.
_MISMATCH, _CLOSURE_NOISE = 0.2, 1e-2


class _RefusedError(ValueError):
    """The user's model has refused some parameters that the fit chose."""


#: These mean that the parameters lie outside the model's domain.
OUTSIDE = np.linalg.LinAlgError, NotFiniteError, _RefusedError


class Fitted(NamedTuple):
    """What a true evaluation leaves."""

    kept: KeptMatrix
    likelihood: Likelihood


class Covariance:
    """What the user's `function` returns at one `place`."""

    def __init__(
        self, function: Callable[[Array], Any], axes: Coordinates, settings: Settings, place: Array
    ) -> None:
        self._model, self._axes, self._settings = (function, axes, settings), axes, settings
        self.place, self.parameters = place, axes.parameters(place)
        try:
            # The fit tries extreme values on purpose, and refuses a matrix that is not finite.
            with np.errstate(all="ignore"):
                self.matrix, self._given = function(self.parameters.copy()), None
        except (ValueError, ArithmeticError) as error:
            if np.array_equal(place, axes.start):
                raise
            raise _RefusedError(f"model failed at {self.parameters}: {error}") from error
        # A matrix that is spelled as nested lists has numbers where a pair has the rows of one.
        is_pair = isinstance(self.matrix, tuple | list) and len(self.matrix) == 2
        if is_pair and (hasattr(self.matrix[0], "shape") or np.ndim(self.matrix[0]) == 2):
            self.matrix, self._given = self.matrix

    @cached_property
    def tree(self) -> Operator:
        with open_request(self._settings) as request:
            return read_through(adapt(self.matrix, request), request, Mode.AUTO)

    def _moved(self, index: int, step: float) -> tuple[Operator, float]:
        """Return the tree after a step in one coordinate, and the change in its parameter."""
        place, axes = self.place.copy(), self._axes
        # The model may be singular at a bound, so the step is kept short beside the way there.
        if room := min(place[index] - axes.lows[index], axes.highs[index] - place[index]):
            step = np.clip(room / 100, step / 1000, step)
        place[index] += step if place[index] + step <= axes.highs[index] else -step
        other = Covariance(*self._model, place)
        return other.tree, other.parameters[index] - self.parameters[index]

    def derivatives(self, precision: float = EPS) -> tuple[Operator, ...]:
        """Return the user's derivatives, or else differences that suit this `precision`."""
        count = len(self.place)
        with open_request(self._settings) as request:
            if self._given is not None:
                given = adapt_derivatives(self._given, self.tree.shape, request, None)
                if len(given) != count:
                    raise ValueError(
                        f"model returned {len(given)} derivatives for {count} parameters. Return "
                        "one for each, in the same order, or return A alone."
                    )
                return given
        step = float(np.clip(math.sqrt(max(precision, self.tree.resolution)), *_STEPS))
        moves = (self._moved(index, step) for index in range(count))
        return tuple(times(1 / (by or 1.0), difference(new, self.tree, step)) for new, by in moves)

    def checked(self) -> Operator:
        """Return the tree, unless a derivative of the user's plainly differs from a difference."""
        if self._given is None:
            return self.tree
        derivatives, size = self.derivatives(), self.tree.shape[0]
        rng, slopes = np.random.default_rng(0), self._axes.slopes(self.place)
        rows, vector = spread_indices(size, min(size, _CHECKED_ROWS), rng), rng.random((size, 1))

        def sample(operator: Operator) -> Array:
            panel = operator.evaluate_rows(rows)
            return (
                operator.multiply(vector - 0.5)[rows] if panel is None else panel @ (vector - 0.5)
            )

        with open_request(self._settings):
            here, given = sample(self.tree), [sample(each) for each in derivatives]
        noise = _CLOSURE_NOISE if self.tree.opaque else 100 * self.tree.resolution / _CHECKING_STEP
        for index, theirs in enumerate(given):
            tree, by = self._moved(index, _CHECKING_STEP)
            with open_request(self._settings):
                ours = (sample(tree) - here) / by if by else theirs
            allowed = _MISMATCH * safe_norm(ours) + noise * safe_norm(here) / slopes[index]
            if safe_norm(theirs - ours) > allowed:
                raise ValueError(
                    f"derivatives[{index}] is not the derivative of A by parameter {index}. They "
                    "must come in the order of start, and be by the parameters themselves, not by "
                    "their logarithms. Or let model return A alone."
                )
        return self.tree


class Model(NamedTuple):
    """The user's `function` and `data`. Its methods give the objectives of a climb."""

    function: Callable[[Array], Any]
    axes: Coordinates
    settings: Settings
    data: Data
    nullspace: Any

    def covariance(self, place: Array) -> Covariance:
        return Covariance(self.function, self.axes, self.settings, place)

    def _point(
        self, place: Array, value: float, error: float, gradient: Array, information: Array
    ) -> Point:
        slopes = self.axes.slopes(place)[: len(gradient)]
        return Point(place, value, error, slopes * gradient, slopes * information * slopes[:, None])

    def by_vecchia(self, likelihood: VecchiaLikelihood, place: Array, is_whole: bool) -> Point:
        covariance = self.covariance(place)
        derivatives = covariance.derivatives() if is_whole else ()
        with open_request(self.settings):
            value, gradient, information = likelihood(covariance.tree, derivatives)
        return self._point(place, value, 0.0, gradient, information)

    def truly(self, last: KeptMatrix | None, place: Array, is_whole: bool) -> Point:
        """Evaluate on the route of the `last` matrix, if there is one."""
        covariance = self.covariance(place)
        if last:
            kept = last.updated(covariance.matrix)
        else:
            need = Need(is_kept=True, must_solve=True, is_for_a_fit=is_whole)
            kept = KeptMatrix(covariance.matrix, self.settings, need, True, self.nullspace)
        kept.require_covariance("maximize_likelihood")
        precision = kept.route.problem.request.precision if kept.route else EPS
        fit = evaluated(kept, self.data, covariance.derivatives(precision) if is_whole else ())
        arrays = np.array(fit.gradient), fit.information
        point = self._point(place, float(fit.value), fit.value.error, *arrays)
        # A gradient's bar is about two of its standard errors.
        errors = fit.gradient.error * self.axes.slopes(place)[: len(fit.gradient)] / 2
        noise = float(np.sum(errors**2 / np.maximum(point.information.diagonal(), 1.0))) / 2
        return point._replace(noise=noise, result=Fitted(kept, fit))
