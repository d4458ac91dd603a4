"""The views that state a model: a form for a station, and the text of the file."""

from collections.abc import Callable

from nicegui import ui

from orbitq import Station
from orbitq.app.bench import Bench, read
from orbitq.app.form import QUESTIONS, SWITCHES, build_station
from orbitq.app.jobs import Job
from orbitq.app.long_text import LongText
from orbitq.app.widgets import action, card, choice, field, piece, sending
from orbitq.present import pages


class StationForm:
    def __init__(self, bench: Bench, show_results: Callable[[], None]) -> None:
        self._bench, self._show_results = bench, show_results
        self._fields: dict[str, dict[str, ui.input | ui.select]] = {}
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
        if part in SWITCHES:
            label, on = SWITCHES[part]
            self._switches[part] = ui.switch(label, value=on, on_change=self.refresh).props("dense")
        with ui.element().classes("fields") as group:
            self._fields[part] = {
                name: choice(each.label, list(each.choices), each.usual)
                if each.choices
                else field(each.label, each.usual, each.hint, each.empty)
                for name, each in QUESTIONS[part].items()
            }
        for line in self._fields[part].values():
            line.on_value_change(self.refresh)
        if part in self._switches:
            group.visible = bool(self._switches[part].value)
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
