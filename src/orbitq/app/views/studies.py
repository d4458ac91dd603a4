"""The views that study the model further: its methods compared, a sweep, and its course in time."""

from collections.abc import Callable, Mapping
from typing import Any

from nicegui import ui

import orbitq
from orbitq.app import widgets
from orbitq.app.bench import Bench, slider_range, typed_value
from orbitq.app.jobs import Job
from orbitq.app.widgets import METHOD_LABELS, Downloads, Entries, action, card, choice, field, piece
from orbitq.present import pages

ToHtml = Callable[[Any], str]


class Study:
    """The place for a result: its warnings, its figure, its table and its downloads."""

    def __init__(
        self, heading: str, extra: Entries | None = None, labels: Mapping[str, str] | None = None
    ) -> None:
        self.job = Job(labels)
        self.on_answer: Callable[[Any], object] = lambda document: None
        self._heading = heading
        with self.job.output, card():
            self._downloads = Downloads(heading, extra, labels)
            self.actions = ui.element().classes("output")
            self._content = piece()

    @property
    def document(self) -> Any:
        return self._downloads.document

    def run(
        self, stem: str, work: Callable[[], Any], table: ToHtml | None = None, top: ToHtml | None = None
    ) -> None:
        """Show what `work` gives. `table` takes the place of its own tables, and `top` goes above all."""

        def draw(document: Any) -> str:
            warnings = pages.warnings_html([self.job.reworded(each) for each in document.warnings])
            figure = pages.figure_html(document, self._heading)
            tables = table(document) if table else widgets.tables_html(document, self.job)
            return "".join((top(document) if top else "", warnings, figure, tables))

        async def steps() -> None:
            document = await self.job.call(work)
            self._content.content = await self.job.call(draw, document)
            self._downloads.offer(stem, document)
            self.on_answer(document)
            self.job.reveal()

        self.job.start(steps)


class Comparing:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        with card("Compare the methods", "Every approximation that applies, held against the exact answer."):
            self._simulated = ui.switch("Include a simulation", on_change=self.refresh).props("dense")
        self._study = Study("The methods side by side")
        bench.on_change.append(self._study.job.outdate)

    def refresh(self) -> None:
        model = self._bench.model
        methods = [method for method in METHOD_LABELS if method != "simulation" or self._simulated.value]
        self._study.run(
            f"{self._bench.opened.name}-comparison",
            lambda: orbitq.compare(model, methods=methods),
            lambda comparison: pages.comparison_html(model, comparison),
        )


class Sweeping:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        with card("Sweep a parameter", "See how the measures change as one parameter runs through a range."):
            with ui.element().classes("fields narrow"):
                self._name = choice("Parameter", []).on_value_change(self._suggest)
                self._range = [field(label) for label in ("From", "To", "Step")]
                self._method = choice("Method", METHOD_LABELS, "exact")
            with ui.element().classes("controls"):
                action("Run the sweep", self._run)
        self._study = Study("The sweep")
        with self._study.actions:
            self._measures = ui.select(
                [], label="Show only these measures", multiple=True, on_change=self._chosen
            )
            self._measures.props("outlined dense options-dense use-chips behavior=menu")
        self._study.on_answer = lambda sweep: (
            self._measures.options or self._measures.set_options(sweep.measures)
        )
        self._list_parameters()
        bench.on_open.append(self._list_parameters)
        bench.on_change.append(self._study.job.clear)

    def _chosen(self) -> None:
        if self._measures.options:
            self._run()

    def _list_parameters(self) -> None:
        self._measures.set_options([], value=[])
        names = [name for name, value in self._bench.model.parameters.items() if not isinstance(value, tuple)]
        self._name.set_options(names, value=names[0] if names else None)
        self._suggest()

    def _suggest(self) -> None:
        name = self._name.value
        value, whole = self._bench.model.parameters.get(name), name in self._bench.opened.counts
        span, ends = slider_range(value, whole), ["", "", ""]
        if span and value is not None:
            low, high, step = span
            step = max(step, high / 50) if not whole or high >= 100 else step
            ends = [
                f"{each:.12g}" for each in (max(low, value - 5 * step), min(high, value + 15 * step), step)
            ]
        for line, text in zip(self._range, ends, strict=True):
            line.value = text

    def _run(self) -> None:
        model, name, method = self._bench.model, self._name.value, self._method.value
        measures = list(self._measures.value or ()) or None
        ends = [line.value.strip() for line in self._range]
        if name is None:
            self._study.job.say("Nothing to sweep", "Name a number under [parameters] in the model's text.")
        elif not all(ends):
            self._study.job.say("Something needs mending", "Fill in From, To and Step.")
        else:
            self._study.run(
                f"{self._bench.opened.name}-sweep",
                lambda: orbitq.sweep(model, {name: ":".join(ends)}, method=method, measures=measures, jobs=1),
            )


class OverTime:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._schedule: tuple[str, bytes] | None = None
        note = "How the measures move from a given start. This has an answer even with no steady state."
        with card("Follow it over time", note):
            with ui.element().classes("fields"):
                self._until = field("Until time", "100", "In the model's unit of time")
                self._start = field("Start", "", "Such as orbit=50, or steady", empty="the model's own")
            self._upload = Job()
            with self._upload.output, ui.element().classes("controls"):
                self._name = ui.label().classes("note")
                action("Remove", self._forget, main=False).props("flat dense", remove="outline")
            with ui.element().classes("controls"):
                action("Follow the model", self._run)
                widgets.uploader("Add a schedule of parameters", self._upload, self._receive)
        self._study = Study("Over time", labels={"--until": "Until time", "--start": "Start"})
        bench.on_open.append(self._forget)
        bench.on_change.append(self._study.job.clear)

    def _receive(self, name: str, data: bytes) -> None:
        self._schedule, self._name.text = (name, data), f"Schedule: {name}"
        self._upload.reveal()

    def _forget(self) -> None:
        self._schedule = None
        self._upload.clear()

    def _run(self) -> None:
        model, until = self._bench.model, typed_value(self._until.value)
        text, schedule = self._start.value.strip(), self._schedule
        pairs = (each.partition("=") for each in text.split(",") if each.strip())
        start = text if text == "steady" else {name.strip(): typed_value(value) for name, _, value in pairs}
        self._study.run(
            f"{self._bench.opened.name}-over-time",
            lambda: orbitq.transient(model, until=until, points=41, start=start or None, schedule=schedule),
        )
