"""Showing a call's progress."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from .estimate import Estimate


@contextmanager
def progress_bar() -> Iterator[Any]:
    """Open a bar that counts matvecs: a widget in a notebook that supports them, or else text."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    with tqdm(unit=" matvecs", miniters=0) as bar:
        try:
            yield bar
        except BaseException:
            bar.set_description_str("failed")
            raise


@dataclass
class Monitor:
    """Keeps the running estimates, and shows them to the user's callback and progress bar."""

    callback: Callable[[Estimate], object] | None = None
    bar: Any = None
    history: list[Estimate] = field(default_factory=list)
    stopped: bool = False
    #: The error that the current run aims for, or None before a run has started.
    target: float | None = None

    def show(self, stage: str) -> None:
        """Say in the progress bar what the call is doing."""
        if self.bar is not None:
            self.bar.set_description_str(stage)

    def report(self, estimate: Estimate) -> None:
        self.history.append(estimate)
        if self.bar is not None:
            aim = "" if self.target is None else f", target {self.target:.2g}"
            figures = f"{float(estimate):.8g} +/- {estimate.error:.2g}{aim}"
            self.bar.set_postfix_str(figures, refresh=False)
            self.bar.update(estimate.matvecs - self.bar.n)
        if self.callback is not None:
            try:
                self.callback(estimate)
            except StopIteration:
                self.stopped = True
