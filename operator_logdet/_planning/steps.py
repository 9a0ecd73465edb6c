"""Taking the steps that the policy chooses, with one run alive between them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from operator_adapters import memory

from .._core import NoFactorError, OutOfMatvecsError, SingularError
from .._problem import NO_FACTOR_REMEDY, Builder, Preconditioner, Problem, Survey
from .._sampling import Deflation
from . import policy
from .outcome import Outcome
from .policy import Options, Step
from .sampling import Reduction, Sampling

_NO_SOLVER = (
    "The solver that was named could not factorize this matrix: it is too large for that solver's "
    'indices, or needs other pivots. Use method="exact", which tries the others.'
)


def take(step: Step) -> object:
    """Do a piece of work, as a stage of the report."""
    builder, price, survey, reason = step
    if price.stage:
        builder.problem.request.begin(price.stage, reason)
    try:
        return builder.build(survey)
    finally:
        builder.spent += price.building


def first_factor(builder: Builder, survey: Survey, reason: str) -> object:
    """Let one family work until it has a result, or until its price exceeds the allowance."""
    while builder.applies() and (price := builder.price(survey)):
        if builder.is_named:
            memory.require(price.bytes, price.stage.capitalize())
        elif builder.spent + price.total > survey.allowance or not memory.fits(price.bytes):
            break
        if (built := take(Step(builder, price, survey, reason))) is not None:
            return built
    return None


class Named(NamedTuple):
    """The builder of the family, or of the matrix near A, that the user's `keyword` names."""

    builder: Builder
    survey: Survey
    keyword: str

    def first_factor(self) -> Preconditioner:
        factor = first_factor(self.builder, self.survey, f"{self.keyword} asks for it")
        if not isinstance(factor, Preconditioner):
            raise NoFactorError(f"{self.keyword} {self.builder.refusal}")
        self.builder.is_named = False  # A finer factor has to pay for itself.
        return factor


def factorize_within(
    problem: Problem, exact: Sequence[Builder], limit: float, reason: str
) -> Outcome | None:
    """Take the cheapest exact way, if there is one that fits and costs less than the `limit`."""
    while step := policy.factorization(problem, exact, limit):
        if isinstance(built := take(step._replace(reason=step.reason or reason)), Outcome):
            return built
    return None


def factorize_at_any_cost(problem: Problem, exact: Sequence[Builder], reason: str) -> Outcome:
    """Take the cheapest exact way. If none fits, the smallest raises the error that says why."""
    while (outcome := factorize_within(problem, exact, math.inf, reason)) is None:
        prices = [(each, each.price(Survey())) for each in exact if each.applies()]
        steps = [Step(each, price, Survey(), reason) for each, price in prices if price]
        if not (step := min(steps, key=lambda step: step.price.bytes, default=None)):
            raise NoFactorError(_NO_SOLVER)
        if step.price.building < math.inf:
            memory.require(step.price.bytes, "A factorization of this matrix", NO_FACTOR_REMEDY)
        if isinstance(built := take(step), Outcome):
            return built
    return outcome


class Ledger:
    """Samples a problem, and steps up whenever the policy says so.

    ``start(factor, is_trial)`` sets up a run on what a factor leaves.
    """

    def __init__(
        self, problem: Problem, options: Options, start: Callable[[Reduction, bool], Sampling]
    ) -> None:
        self._problem, self._options, self._start = problem, options, start
        self._sampling: Sampling | None = None
        #: A forecast that has called for no step. After the pilot, only a higher one can.
        self._harmless = 0.0
        #: The depth at which the pilot was last judged.
        self._depth = 0

    def settle(
        self, given: Preconditioner | Named | None = None, may_predict: bool = True
    ) -> Outcome:
        """Return an exact result or a finished run, starting from any `given` factor or builder."""
        while self._sampling is None:
            step = policy.before_sampling(self._problem, self._options, may_predict and not given)
            if step is not None:
                if (outcome := self._step(step)) is not None:
                    return outcome
            elif isinstance(given, Named):
                self._sampling = self._piloted(given.first_factor(), given.builder)
            else:
                self._sampling = self._start(given or self._first_factor(), False)
        try:
            if not self._sampling.run.samples.batches:
                self._sampling.run.advance()
            while not self._problem.request.monitor.stopped:
                if step := self._step_up(self._sampling):
                    if (outcome := self._step(step)) is not None:
                        return outcome
                elif self._sampling.run.is_over:
                    break
                else:
                    self._sampling.run.advance()
            self._sampling.run.conclude()
            return self._sampling
        finally:
            self._sampling.run.close()

    def _first_factor(self) -> Preconditioner | None:
        for builder in self._options.first:
            factor = first_factor(builder, Survey(), "it costs little, and nearly always pays")
            if isinstance(factor, Preconditioner):
                return factor
        return None

    def _step_up(self, sampling: Sampling) -> Step | None:
        """Ask the policy, unless nothing has changed that could change its answer."""
        run = sampling.run
        # While new levels are being started, the run has no estimate of its own to go by.
        if run.pending or (run.is_over and run.estimate.converged):
            return None
        if run.is_piloting and not run.is_over and run.samples.depth < policy.DEEPER * self._depth:
            return None
        survey = self._survey(sampling)
        if survey.forecast <= self._harmless and run.is_within_budget():
            return None
        step = policy.during_sampling(self._problem, self._options, survey)
        self._harmless = 0.0 if step or run.is_piloting else survey.forecast
        self._depth = 0 if step else run.samples.depth
        return step

    def _survey(self, sampling: Sampling) -> Survey:
        run, factor = sampling
        forecast = policy.forecast_of(self._problem, run)
        return Survey(run.tracker.hardest.target / 2, forecast, run=run, factor=factor)

    def _step(self, step: Step) -> Outcome | None:
        """Take a step, and return the outcome if it ends the call."""
        try:
            if isinstance(built := take(step), Preconditioner | Deflation):
                self._keep_the_better(self._piloted(built, step.builder))
                return None
            return built if isinstance(built, Outcome) else None
        except SingularError:
            # A preconditioner that leaves heavy rows in place is at fault, and not the matrix.
            if self._problem.request.penalties is None or step.builder not in self._options.finer:
                raise
        except OutOfMatvecsError:
            pass  # What is left of the budget may still serve a run.
        step.builder.is_out = True
        return None

    def _piloted(self, factor: Reduction, builder: Builder) -> Sampling:
        """Start a run on what a new factor leaves, and take it far enough to be judged."""
        # A narrow pilot takes fewer products and more time. So it is for a closure, and for a
        # factor that may lose to the run that is under way.
        is_trial = self._sampling is not None or self._problem.is_closure
        sampling = self._start(factor, is_trial)
        try:
            while sampling.run.advance() and is_trial and not sampling.run.has_forecast:
                pass
            builder.has_built = True
            builder.learn(self._survey(sampling))
        except BaseException:
            sampling.run.close()
            raise
        return sampling

    def _keep_the_better(self, trial: Sampling) -> None:
        """Go on with the `trial`, unless its factor has made matters worse."""
        before, self._sampling = self._sampling, trial
        if before is None:
            return
        # If the callback has stopped the call, the estimate that it last saw is the result.
        is_worse = self._survey(trial).forecast > policy.bill_of(self._survey(before))
        if is_worse and not self._problem.request.monitor.stopped:
            before, self._sampling = trial, before
        before.run.close()
