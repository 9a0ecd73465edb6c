"""Looking for classes to probe by, as a step that the policy can take."""

from .._problem import Builder, Price, Survey
from .._sampling import PARTITIONS, Run

#: Probing is priced for a pilot at most this many times as deep as it is so far.
_PRUDENT = 10
#: Local structure is looked for only if the budget would pay for this many looks.
_LOOKS_IN_BUDGET = 10


class LocalStructure(Builder):
    """Finishes the pilot of a run, and then gives that run the partitions that suit it."""

    #: The run that has had its look.
    _served: Run | None = None

    def price(self, survey: Survey) -> Price | None:
        run, factor = survey.run, survey.factor
        if run is None or run is self._served or not run.is_undecided:
            return None
        if factor and not factor.keeps_order:
            return None
        pilot, step = run.tracker.pilot, run.probes.step_cost()
        depth = run.strategy.expected_depth() if run.is_piloting else pilot.steps
        look, cycle = run.strategy.probing.steps(min(depth, _PRUDENT * pilot.steps))
        if not run.is_piloting and run.strategy.steps_left < _LOOKS_IN_BUDGET * look:
            return None
        building = (look + (depth - pilot.steps) * pilot.probes) * step
        # The pilot's stages have their own name in the report, and are not this builder's expense.
        self.spent = 0.0
        stage = "" if run.is_piloting else "looking for local structure"
        return Price(stage, building, 0.0, cycle * step)

    def build(self, survey: Survey) -> None:
        run, factor = survey.run, survey.factor
        assert run is not None
        if run.is_piloting:
            run.advance()
            return
        self._served = run
        entries = self.problem.entries if factor is None or factor.keeps_graph else None
        run.strategy.probing.look(PARTITIONS, entries, run.dispatcher)
        # Until the pilot is as deep as the classes want, the run's forecast is far too high.
        while run.wants_deeper_pilot:
            run.advance()
