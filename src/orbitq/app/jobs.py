"""Work that runs beside the page: its progress, its Cancel button, and its refusals in plain words."""

import asyncio
import logging
import re
import threading
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from nicegui import background_tasks, ui

import orbitq

Answer = TypeVar("Answer")
Steps = Callable[[], Awaitable[None]]

_QUICK = 0.6  # seconds: a run this short shows no progress, and may end although a newer one is waiting
_TICK = 0.1  # seconds between looks at the Cancel button
_REDRAW = 0.5  # and between changes of the bar: a slow browser would fall behind with more
_HEADINGS = {
    orbitq.UnstableError: "The system is unstable",
    orbitq.NotApplicableError: "This method does not apply",
    orbitq.LimitError: "Too large to finish",
    orbitq.InputError: "Something needs mending",
}
_THREADS = ThreadPoolExecutor(32, "orbitq-job")
_CLOSING = threading.Event()


def stop_all() -> None:
    """End every job, as the server shuts down."""
    _CLOSING.set()


def reworded(text: str, labels: Mapping[str, str]) -> str:
    """A message of the library, with the `labels` of a page's fields in place of the command's flags.

    A label may stand for a flag with its role, such as `--column wrap_up`. A placeholder that follows a flag,
    such as NAME, is dropped with it.
    """

    def with_role(found: re.Match[str]) -> str:
        if found["flag"] not in labels:
            return found[0]
        return f"“{labels[found['flag']]}”" + ("" if found["placeholder"] else " for ")

    def alone(found: re.Match[str]) -> str:
        return f"“{labels[found['flag']]}”" if found["flag"] in labels else found[0]

    text = re.sub(r"(?P<flag>--[a-z][a-z-]* [a-z_]+)=(?P<placeholder>NAME\b)?", with_role, text)
    return re.sub(r"(?P<flag>--[a-z][a-z-]*)(?: (?:NAME|COLUMN=UNIT)\b)?", alone, text)


class _Stopped(Exception):
    """The run was cancelled, or a newer one took its place."""


@dataclass
class _Run:
    """What a run's thread and its page tell each other."""

    started: float = field(default_factory=time.monotonic)
    progress: tuple[str, float | None] = ("Working", None)
    outdated: bool = False
    cancelled: bool = False

    @property
    def is_slow(self) -> bool:
        return time.monotonic() - self.started > _QUICK

    def watch(self, task: str, done: float | None) -> None:
        self.progress = task, done
        if self.cancelled or (self.outdated and self.is_slow) or _CLOSING.is_set():
            raise _Stopped

    def perform(self, work: Callable[[], Answer]) -> Answer:
        with orbitq.watching(self.watch):
            return work()


class Job:
    """A place on the page that runs one background task at a time. A new request replaces the one before.

    What is put in `output` is dimmed while a slow run replaces it, and hidden if that run gives no answer.
    `labels` names the field that stands for each flag of the command, for use in messages.
    """

    def __init__(self, labels: Mapping[str, str] | None = None) -> None:
        self._labels = labels or {}
        self._run = _Run()
        self._next: Steps | None = None
        self._latest: Steps | None = None
        self._running = False
        self._drawn = 0.0
        with ui.element().classes("message").props("role=alert") as self._message:
            self._heading, self._text = ui.label().classes("heading"), ui.label()
            ui.button("Try again", on_click=self._again).props("outline no-caps")
        with ui.element().classes("progress").props("role=status") as self._progress:
            with ui.element():
                self._task = ui.label()
                self._bar = ui.linear_progress(0, show_value=False, size="6px").props("rounded")
            ui.button("Cancel", on_click=self.cancel).props("outline no-caps")
        self.output = ui.element().classes("output")
        self._message.visible = self._progress.visible = self.output.visible = False
        ui.context.client.on_delete(self.cancel)

    def start(self, steps: Steps) -> None:
        """Run `steps`, which hand their work to `call`."""
        self._next = self._latest = steps
        self.outdate()
        if not self._running:
            self._running = True
            background_tasks.create(self._drive())

    def outdate(self) -> None:
        """Let the present run end if it is quick, and stop it if not."""
        self._run.outdated = True

    def _again(self) -> None:
        if self._latest is not None:
            self.start(self._latest)

    def cancel(self) -> None:
        self._next, self._run.cancelled = None, True

    def clear(self) -> None:
        """Drop the work and its answer, which are of no more use."""

        async def hide() -> None:
            self.output.visible = self._message.visible = False

        self.cancel()
        self.start(hide)

    def reveal(self) -> None:
        """Show the output, which is now up to date."""
        self._message.visible, self.output.visible = False, True
        self.output.classes(remove="outdated")

    def say(self, heading: str, text: str) -> None:
        """Show a message in place of the output."""
        self._heading.text, self._text.text = heading, self.reworded(text)
        self._message.classes(remove="calm")
        self._message.visible, self.output.visible = True, False

    def reworded(self, text: str) -> str:
        return reworded(text, self._labels)

    async def call(self, function: Callable[..., Answer], *arguments: Any, **options: Any) -> Answer:
        """The function's answer, worked out in a thread."""
        run = self._run
        work = partial(function, *arguments, **options)
        future = asyncio.get_running_loop().run_in_executor(_THREADS, run.perform, work)
        while not (future.done() or run.cancelled):
            if run.is_slow and time.monotonic() > self._drawn + _REDRAW:
                self._show_progress(*run.progress)
            await asyncio.wait([future], timeout=_TICK)
        if run.cancelled:
            future.cancel()  # the thread ends by itself, at its next report
            raise _Stopped
        error = future.exception()
        if isinstance(error, MemoryError):
            raise orbitq.LimitError("the machine ran out of memory. Make the model smaller.")
        if error is not None and not isinstance(error, orbitq.OrbitqError | _Stopped):
            logging.getLogger(__name__).error("A job failed.", exc_info=error)
            raise orbitq.OrbitqError(f"{error!r}. The terminal that runs the workbench has the details.")
        return future.result()

    def _show_progress(self, task: str, done: float | None) -> None:
        text = f"{task}…" if done is None else f"{task}: {done:.0%}"
        if self._progress.visible and text == self._task.text:
            return
        self._task.text, self._drawn = text, time.monotonic()
        self._bar.props["indeterminate"], self._bar.value = done is None, done or 0
        self._progress.visible = True
        self.output.classes("outdated")

    async def _drive(self) -> None:
        try:
            while self._next is not None and not self.output.is_deleted:
                steps, self._next, self._run = self._next, None, _Run()
                with self.output:
                    await self._attempt(steps)
        finally:
            self._running = False
            if not self.output.is_deleted:
                self._progress.visible = False
                self.output.classes(remove="outdated")

    async def _attempt(self, steps: Steps) -> None:
        try:
            await steps()
        except _Stopped:
            if self._next is None and not self.output.is_deleted:
                self.say("Cancelled", "The work was stopped before it had an answer.")
                self._message.classes("calm")
        except orbitq.OrbitqError as error:
            heading = next((text for kind, text in _HEADINGS.items() if isinstance(error, kind)), None)
            sentence = re.sub(r"^[a-z]+ ", lambda word: word[0].capitalize(), str(error))
            self.say(heading or "A fault in orbitq", sentence)
