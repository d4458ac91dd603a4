"""The view of a model's long-run answer, which follows its parameters."""

from dataclasses import replace

from nicegui import ui

import orbitq
from orbitq import Chain, Result, Station
from orbitq.app.bench import Bench
from orbitq.app.jobs import Job
from orbitq.app.widgets import METHOD_LABELS, Downloads, card, choice, piece
from orbitq.present import pages

_PRECISIONS = {0.05: "5%, quick", 0.01: "1%", 0.001: "0.1%, slow"}


def _answer(model: Station | Chain, method: str, precision: float) -> Result:
    if method == "simulation":
        return orbitq.simulate(model, precision=precision)
    try:
        return orbitq.solve(model, method=method)
    except (orbitq.NotApplicableError, orbitq.LimitError) as error:
        if method != "exact":
            raise
        result = orbitq.simulate(model, precision=precision)
        return replace(
            result, warnings=[f"Simulated, as there is no exact answer: {error}", *result.warnings]
        )


def _words(model: Station | Chain, result: Result) -> tuple[str, str, str]:
    top = pages.headlines_html(model, result) + pages.warnings_html(result.warnings)
    return top, pages.measures_html(model, result), pages.diagram_html(model)


class Results:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._shown = bench.opened
        with ui.element().classes("titled"):
            self._title = ui.label().classes("title").props("role=heading aria-level=1")
            with ui.element().classes("controls"):
                self._precision = choice("Precision", _PRECISIONS, 0.01).on_value_change(self.refresh)
                self._method = choice("Method", METHOD_LABELS, "exact").on_value_change(self.refresh)
        self._job = Job()
        bench.on_change.append(self._job.outdate)
        with self._job.output:
            with card():
                self._downloads = Downloads(
                    "In the long run",
                    {
                        "Report (HTML)": (".html", self._report),
                        "Model file": (".toml", lambda _: self._shown.text().encode()),
                    },
                )
                self._headlines = piece()
                self._distributions = piece()
            with card("Measures"):
                self._measures = piece()
            with card("The model"):
                self._diagram = piece()

    def _report(self, result: Result) -> bytes:
        precision = self._precision.value
        report = orbitq.report(self._shown.model, precision=precision, seed=result.diagnostics.get("seed"))
        return report.html.encode(errors="replace")

    def refresh(self) -> None:
        self._title.text = self._bench.model.title or self._bench.opened.name
        self._precision.visible = self._method.value == "simulation"
        self._job.start(self._steps)

    async def _steps(self) -> None:
        opened, job = self._bench.opened, self._job
        result = await job.call(_answer, opened.model, self._method.value, self._precision.value)
        words = await job.call(_words, opened.model, result)
        self._headlines.content, self._measures.content, self._diagram.content = words
        self._shown = opened
        self._downloads.offer(opened.name, result)
        job.reveal()
        self._distributions.content = await job.call(pages.distributions_html, opened.model, result)
