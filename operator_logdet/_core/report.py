"""What a call did: its stages, with the products and the time that each took, and why."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

#: The name and the reason of the stage that every call begins with.
CHECKS = "checks", "a matrix is tested before it is trusted"


class Stage(NamedTuple):
    """One stretch of a call's work."""

    name: str
    matvecs: int
    seconds: float
    reason: str


class Report(tuple[Stage, ...]):
    """The stages of a call, in order. It prints as a table."""

    __slots__ = ()

    @staticmethod
    def of(rows: Iterable[tuple[Any, ...]]) -> "Report":
        """Return the report whose stages have these fields."""
        return Report(Stage(*row) for row in rows)

    def rows(self) -> list[tuple[Any, ...]]:
        """Return the stages as plain tuples, which is how a result's pickle holds them."""
        return [tuple(stage) for stage in self]

    def __repr__(self) -> str:
        matvecs, seconds = sum(each.matvecs for each in self), sum(each.seconds for each in self)
        lines = [("stage", "matvecs", "seconds", "reason")]
        for name, count, taken, reason in (*self, ("total", matvecs, seconds, "")):
            lines.append((str(name), f"{count:,}", f"{taken:.3f}", str(reason)))
        widths = [max(len(line[column]) for line in lines) for column in range(3)]
        return "\n".join(
            f"{name:{widths[0]}}  {count:>{widths[1]}}  {taken:>{widths[2]}}  {reason}".rstrip()
            for name, count, taken, reason in lines
        )


def unrecorded(matvecs: int) -> Report:
    """Return the report of a running estimate, or of a result that an earlier release stored."""
    return Report([Stage("whole call", matvecs, math.nan, "its stages were not recorded")])


class Journal:
    """Cuts a call into stages. Every product and every second falls into exactly one of them."""

    def __init__(self) -> None:
        #: Each stage, with the call's matvecs and the clock as they were when it began.
        self._starts = [Stage(CHECKS[0], 0, time.perf_counter(), CHECKS[1])]
        self._is_held = False

    def begin(self, name: str, reason: str, matvecs: int) -> None:
        """Begin a stage, after so many `matvecs` in the whole call, unless it is under way."""
        last = self._starts[-1]
        if not self._is_held and (name, reason) != (last.name, last.reason):
            self._starts.append(Stage(name, matvecs, time.perf_counter(), reason))

    @contextmanager
    def held(self) -> Iterator[None]:
        """Count all the enclosed work to the stage that is under way."""
        was_held, self._is_held = self._is_held, True
        try:
            yield
        finally:
            self._is_held = was_held

    def report(self, matvecs: int) -> Report:
        """Return the stages of a call that has taken so many `matvecs`."""
        now = Stage("", matvecs, time.perf_counter(), "")
        return Report(
            Stage(name, end.matvecs - spent, end.seconds - clock, reason)
            for (name, spent, clock, reason), end in pairwise([*self._starts, now])
        )
