"""The matvecs that a call may spend, and what it has spent them on."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from .errors import OutOfMatvecsError
from .report import Journal, Report

DEFAULT_MATVECS = 1_000_000


class Budget:
    """The matvecs spent so far, against a limit that is never passed."""

    #: If this budget is for products with recovered entries, the one for the user's operator.
    _counted: "Budget | None" = None

    def __init__(self, limit: int | None) -> None:
        #: Whether the user set the limit.
        self.chosen = limit is not None
        self.limit = limit or DEFAULT_MATVECS
        self.spent = 0
        self.journal = Journal()

    @property
    def left(self) -> int:
        return self.limit - self.spent

    @property
    def matvecs(self) -> int:
        """The products with the user's operator so far, which is what a result reports."""
        return self.spent if self._counted is None else self._counted.matvecs

    def report(self) -> Report:
        """Return the stages of the call so far, whose products add up to `matvecs`."""
        return self.journal.report(self.matvecs)

    def uncounted(self) -> "Budget":
        """Return a budget for products with entries that stand in for the operator.

        It is the default one, unless the user has allowed more.
        """
        budget = Budget(self.limit if self.limit > DEFAULT_MATVECS else None)
        budget._counted, budget.journal = self, self.journal
        return budget

    def spend(self, matvecs: int) -> None:
        """Pay for work that is about to start."""
        if matvecs > self.left:
            raise OutOfMatvecsError
        self.spent += matvecs

    def portion(self, parts: int) -> AbstractContextManager[None]:
        """Hold the enclosed work to one of `parts` equal shares of what is left."""
        return self.at_most(self.left // parts)

    @contextmanager
    def at_most(self, matvecs: int) -> Iterator[None]:
        """Hold the enclosed work to so many `matvecs`, or to what is left if that is less."""
        limit = self.limit
        self.limit = self.spent + min(matvecs, self.left)
        try:
            yield
        finally:
            self.limit = max(limit, self.spent)

    def allow(self, matvecs: int) -> None:
        """Raise the default limit to cover work that the user asked for explicitly."""
        if not self.chosen:
            self.limit = max(self.limit, self.spent + matvecs)
