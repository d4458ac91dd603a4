"""The time that a comparison has left, and work that is stopped when its share of that is used up."""

import time
from collections.abc import Callable
from contextvars import copy_context
from typing import TypeVar

from orbitq import progress

_Outcome = TypeVar("_Outcome")


class OutOfTimeError(Exception):
    """Stops a method. It is no `LimitError`, which a method may catch in order to try another way."""


class Stopwatch:
    """Counts the seconds spent in `run`, but for those of compiling. `compiled` says whether the last did."""

    def __init__(self, limit: float) -> None:
        self.limit, self.spent, self.compiled = limit, 0.0, False

    def deadline(self, share: float) -> float:
        """The reading at which this share of the time that is left has passed."""
        return self.spent + share * max(self.limit - self.spent, 0)

    def run(self, work: Callable[[], _Outcome], deadline: float) -> tuple[_Outcome, float]:
        """The outcome of `work` and its seconds. It is stopped at its first report after the deadline."""
        outer, before = copy_context(), self.spent
        last, compiling, self.compiled = time.perf_counter(), False, False

        def count() -> None:
            nonlocal last
            now = time.perf_counter()
            self.spent += 0 if compiling else now - last
            last = now

        def watch(task: str, done: float | None) -> None:
            nonlocal compiling
            count()
            compiling = task == progress.COMPILING
            self.compiled |= compiling
            outer.run(progress.report, task, done)
            if self.spent > deadline and not compiling:
                raise OutOfTimeError

        if self.spent >= deadline:
            raise OutOfTimeError
        try:
            with progress.watching(watch):
                outcome = work()
        finally:
            count()
        return outcome, self.spent - before
