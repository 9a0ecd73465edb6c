"""Showing a call's progress."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from operator_adapters import Operator, call_user, thread_count, watching_compilation

from .estimate import Estimate

#: A call waits on one core if it has taken this many seconds, this share of them in the user's
#: products, and has kept fewer than so many cores busy.
_LONG_WAIT, _MOSTLY, _ONE_CORE = 10.0, 0.4, 1.3
_IDLE_CORES = (
    "the products use one core: pass as_operator(A, thread_safe=True) if they may run on several "
    "threads, or an executor"
)
_COMPILING = " (compiling; later calls will not)"


def _clocks() -> tuple[float, float]:
    return time.perf_counter(), time.process_time()


def _asks_to_stop(callback: Callable[[Estimate], object], estimate: Estimate) -> bool:
    try:
        callback(estimate)
    except StopIteration:
        return True
    return False


@contextmanager
def progress_bar(unit: str = " matvecs") -> Iterator[Any]:
    """Open a bar that counts the `unit`: a widget in a notebook that supports them, or text."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    def show_compiling(is_compiling: bool) -> None:
        bar.set_description_str(
            bar.desc.removesuffix(_COMPILING) + (_COMPILING if is_compiling else "")
        )

    with tqdm(unit=unit, miniters=0) as bar, watching_compilation(show_compiling):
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
    _start: tuple[float, float] = field(default_factory=_clocks, init=False)
    _advice: str = field(default="", init=False)

    def advise(self, operator: Operator, products: float) -> None:
        """Say in the bar what would help, if so many `products` have kept the other cores idle."""
        if self.bar is None or operator.thread_safe or thread_count() == 1:
            return
        wall, busy = (now - start for now, start in zip(_clocks(), self._start, strict=True))
        is_waiting = wall > _LONG_WAIT and operator.measured_seconds() * products > _MOSTLY * wall
        if is_waiting and busy < _ONE_CORE * wall:
            self._advice = f"; {_IDLE_CORES}"

    def show(self, stage: str) -> None:
        """Say in the progress bar what the call is doing."""
        if self.bar is not None:
            self.bar.set_description_str(stage)

    def report(self, estimate: Estimate) -> None:
        self.history.append(estimate)
        if self.bar is not None:
            aim = "" if self.target is None else f", target {self.target:.2g}"
            figures = f"{float(estimate):.8g} +/- {estimate.error:.2g}{aim}{self._advice}"
            self.bar.set_postfix_str(figures, refresh=False)
            self.bar.update(estimate.matvecs - self.bar.n)
        if self.callback is not None and call_user(_asks_to_stop, self.callback, estimate):
            self.stopped = True
