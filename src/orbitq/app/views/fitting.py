"""The view that fits a model to a log."""

from collections.abc import Callable
from functools import partial
from typing import Any

from nicegui import ui

import orbitq
from orbitq.app.bench import Bench, read
from orbitq.app.file_input import FileInput, Options
from orbitq.app.jobs import Job
from orbitq.app.views.studies import Study
from orbitq.app.widgets import action, card, tables_html
from orbitq.model.phrases import percent, rounded
from orbitq.planning.names import LOG
from orbitq.present import pages
from orbitq.sheets.writing import table_bytes

_FIT: Options = {
    "servers": ("Servers", "", "Unless the log names agents", None),
    "queue": ("Queue", "", "If the log has several", "all"),
    "window": ("Part of the day", "", "Such as 10:00-12:00", "all day"),
}
_FIT_MORE: Options = {
    "mean_service": ("Mean service time", "", "If the log has none, as 3m", None),
    "places": ("Waiting places", "", "If calls were blocked", None),
    "interval": ("Step of the day's profile", "", "Such as 30m", "automatic"),
    "served": ("Words for served", "", "Separated by commas", "the usual ones"),
    "abandoned": ("Words for abandoned", "", "Separated by commas", "the usual ones"),
}
_SIMPLE = (
    "The model that is solved here has one class and exponential patience, and counts wrap-up as service. "
    "The download has all that was fitted."
)


class Fitting:
    def __init__(self, bench: Bench, show_results: Callable[[], None]) -> None:
        self._bench, self._show_results = bench, show_results
        note = "A phone system's or a web server's log, or any table with the arrival of each call."
        with card("From a log to a model", f"{note} CSV, Excel, Parquet, JSON or text."):
            self._source = FileInput("log", _FIT, _FIT_MORE, LOG, self._run)
        extra = {
            "Model file": (".toml", lambda fit: fit.to_toml().encode()),
            "Schedule of the day (CSV)": ("-schedule.csv", lambda fit: table_bytes(fit.schedule, "csv")),
        }
        self._study = Study("What the log shows", extra, self._source.labels)
        self._study.on_answer = self._source.preview.show
        with self._study.actions:
            self._opening = Job(self._source.labels)
            with ui.element().classes("controls"):
                action("Solve this model", lambda: self._opening.start(self._use))
            ui.label(_SIMPLE).classes("note")

    def _run(self) -> None:
        self._opening.clear()
        work = partial(orbitq.fit, self._source.file or b"", **self._source.options())
        tables = partial(tables_html, job=self._study.job, style="snug")
        self._study.run(f"{self._source.stem}-fit", work, tables, _findings)

    async def _use(self) -> None:
        """The other views solve exactly, so they get the simple model. The download is the full one."""
        work = partial(orbitq.fit, self._source.file or b"", **self._source.options(), simple=True)
        self._bench.open(await self._opening.call(lambda: read(self._source.stem, work().to_toml().encode())))
        self._show_results()


def _findings(fit: Any) -> str:
    captions: dict[str, tuple[str, Callable[[float], str]]] = {
        "arrival_rate": ("First attempts per second", lambda rate: rounded(rate, 3)),
        "mean_service": ("Mean service time", lambda seconds: f"{rounded(seconds, 3)} s"),
        "mean_wrap_up": ("Time between calls", lambda seconds: f"{rounded(seconds, 3)} s"),
        "mean_patience": ("Mean patience", lambda seconds: f"{rounded(seconds, 3)} s"),
        "redial_probability": ("Redial after hanging up", percent),
    }
    return pages.totals_html(
        {words: shown(fit[name]) for name, (words, shown) in captions.items() if name in fit.estimates}
    )
