"""Progress on standard error: a bar on a terminal, an occasional line elsewhere, nothing if quick."""

import sys
import time
from typing import TYPE_CHECKING, Self

from orbitq.progress import COMPILING

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_SECONDS = 1.5
_SECONDS_BETWEEN_LINES = 5.0


class Display:
    """`update` is the watcher for `orbitq.watching`."""

    def __init__(self) -> None:
        self._next_word = time.monotonic() + _QUIET_SECONDS
        self._said_compiling = False
        self._bar: Progress | None = None
        self._measured = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def update(self, task: str, done: float | None) -> None:
        if task == COMPILING:
            if not self._said_compiling:
                print(f"{task}...", file=sys.stderr, flush=True)
            self._said_compiling = True
            self._next_word = time.monotonic() + _SECONDS_BETWEEN_LINES
        elif time.monotonic() < self._next_word:
            return
        elif sys.stderr.isatty():
            self._draw(task, done)
        else:
            print(f"{task}{'...' if done is None else f': {done:.0%}'}", file=sys.stderr, flush=True)
            self._next_word = time.monotonic() + _SECONDS_BETWEEN_LINES

    def _draw(self, task: str, done: float | None) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

            columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
            self._bar = Progress(
                *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bar.start()
        if not self._bar.task_ids or self._measured != (done is not None):
            for old in self._bar.task_ids:
                self._bar.remove_task(old)
            self._measured = done is not None
            self._bar.add_task(task, total=1 if self._measured else None)
        self._bar.update(self._bar.task_ids[0], description=task, completed=done or 0)
