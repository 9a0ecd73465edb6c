"""The matvecs that a call may spend."""

from collections.abc import Iterator
from contextlib import contextmanager

from .errors import OutOfMatvecsError

DEFAULT_MATVECS = 1_000_000


class Budget:
    """The matvecs spent so far, against a limit that is never passed."""

    def __init__(self, limit: int | None) -> None:
        #: Whether the user set the limit.
        self.chosen = limit is not None
        self.limit = limit or DEFAULT_MATVECS
        self.spent = 0

    @property
    def left(self) -> int:
        return self.limit - self.spent

    def spend(self, matvecs: int) -> None:
        """Pay for work that is about to start."""
        if matvecs > self.left:
            raise OutOfMatvecsError
        self.spent += matvecs

    @contextmanager
    def portion(self, parts: int) -> Iterator[None]:
        """Hold the enclosed work to one of `parts` equal shares of what is left."""
        limit = self.limit
        self.limit = self.spent + self.left // parts
        try:
            yield
        finally:
            self.limit = max(limit, self.spent)

    def allow(self, matvecs: int) -> None:
        """Raise the default limit to cover work that the user asked for explicitly."""
        if not self.chosen:
            self.limit = max(self.limit, self.spent + matvecs)
