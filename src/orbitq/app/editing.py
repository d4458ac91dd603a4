"""The views that state a model: a form for a station, and the text of the file."""

from collections.abc import Callable

from nicegui import ui

from orbitq import Station
from orbitq.app.bench import Bench, read
from orbitq.app.form import QUESTIONS, build_station
from orbitq.app.jobs import Job
from orbitq.app.long_text import LongText
from orbitq.app.widgets import action, card, field, piece, sending
from orbitq.present import pages

_SWITCHES = {"queue": "Customers can wait in a queue", "orbit": "Customers come back and try again"}


class Builder:
    def __init__(self, bench: Bench, show_results: Callable[[], None]) -> None:
        self._bench, self._show_results = bench, show_results
        self._fields: dict[str, dict[str, ui.input]] = {}
        self._switches: dict[str, ui.switch] = {}
        with ui.element().classes("halves"):
            with card("Build a station", "Use one unit of time throughout, such as minutes."):
                self._title = field("Title", "My call center")
                for part in QUESTIONS:
                    self._ask(part)
            with card("What you have built"):
                self._job = Job()
                with self._job.output:
                    self._diagram = piece()
                    with ui.element().classes("controls"):
                        action("Solve this station", lambda: self._job.start(self._use))

    def _ask(self, part: str) -> None:
        if part in _SWITCHES:
            self._switches[part] = ui.switch(_SWITCHES[part], value=True, on_change=self.refresh).props(
                "dense"
            )
        self._fields[part] = {}
        with ui.element().classes("fields") as group:
            for key, question in QUESTIONS[part].items():
                line = field(question.label, question.usual, question.hint, question.empty)
                self._fields[part][key] = line.on_value_change(self.refresh)
        if part in self._switches:
            self._switches[part].on_value_change(lambda event: group.set_visibility(bool(event.value)))

    def _station(self) -> Station:
        answers = {
            part: {key: line.value for key, line in lines.items()}
            for part, lines in self._fields.items()
            if part not in self._switches or self._switches[part].value
        }
        return build_station(self._title.value, answers)

    def refresh(self) -> None:
        self._job.start(self._preview)

    async def _preview(self) -> None:
        self._diagram.content = await self._job.call(lambda: pages.diagram_html(self._station()))
        self._job.reveal()

    async def _use(self) -> None:
        self._bench.open(await self._job.call(lambda: read("station", self._station().to_toml().encode())))
        self._show_results()


class Editor:
    def __init__(self, bench: Bench, show_results: Callable[[], None]) -> None:
        self._bench, self._show_results = bench, show_results
        self._given = ""
        bench.on_open.append(self._discard)
        with card("The model as text", "This file states the whole model. The commands read it too."):
            self._text = (
                LongText().props("outlined spellcheck=false rows=22 aria-label=Model").classes("text")
            )
            self._job = Job()
            with ui.element().classes("controls"):
                action("Solve this model", lambda: self._job.start(self._use))
                action("Download the file", lambda: self._job.start(self._download), main=False)

    def _discard(self) -> None:
        self._given = ""
        self._text.replace("")

    def refresh(self) -> None:
        """Follow the parameters, unless that would undo what has been typed."""
        if self._text.holds(self._given):
            self._given = self._bench.opened.text()
            self._text.replace(self._given)
            self._job.reveal()

    async def _use(self) -> None:
        data = await self._text.content()
        self._bench.open(await self._job.call(read, self._bench.opened.name, data))
        self._show_results()

    async def _download(self) -> None:
        data = await self._text.content()
        await sending(self._job, f"{self._bench.opened.name}.toml", lambda: data)()
