"""The view that fits a log, with a backtest of that log below it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from nicegui import ui

import orbitq
from orbitq.app.bench import Bench, bundled
from orbitq.app.jobs import Job
from orbitq.app.views.fitting import Fitting
from orbitq.app.views.studies import Study
from orbitq.app.widgets import action, card, uploader
from orbitq.present import pages

_SAMPLE = "sample_center.csv"
_ONLY_FOR_FITS = ("window", "mean_service", "places", "interval")
_HALF = "The first half of the log is fitted, and the second predicted."


class Backtesting(Fitting):
    """The backtest reads the log as the fit does, with any corrections that were made there."""

    def __init__(self, bench: Bench, show_results: Callable[[], None]) -> None:
        super().__init__(bench, show_results)
        self._train: tuple[str, bytes] | None = None
        note = (
            "Predict each day and hour of this log from its calls and its agents on duty, and see the error."
        )
        with card("Would the model have been right?", note):
            buttons = ui.element().classes("controls source")
            self._choosing = Job()
            with buttons:
                uploader("Choose another period to fit", self._choosing, self._fit_on)
                self._forget = action("Use the first half", partial(self._fit_on, "", b""), main=False)
            self._fitted = ui.label().classes("note")
            with ui.element().classes("controls"):
                action("Backtest", self._backtest)
                action("Backtest a sample", self._try_sample, main=False)
        self._test = Study("The backtest", labels=self._source.labels)
        self._fit_on("", b"")

    def _fit_on(self, name: str, data: bytes) -> None:
        self._train = (name, data) if name else None
        self._fitted.text = f"{name} is fitted, and the whole log predicted." if name else _HALF
        self._forget.visible = bool(name)
        self._choosing.clear()
        self._test.job.clear()

    def _run(self) -> None:
        self._choosing.clear()
        self._test.job.clear()
        super()._run()

    def _try_sample(self) -> None:
        self._fit_on("", b"")
        self._source.receive(_SAMPLE, bundled(_SAMPLE), " (simulated data)")
        self._backtest()

    def _backtest(self) -> None:
        if self._source.file is None:
            self._choosing.say("There is no log yet", "Choose one above, or press “Backtest a sample”.")
            return
        options = {key: value for key, value in self._source.options().items() if key not in _ONLY_FOR_FITS}
        work = partial(orbitq.backtest, self._source.file, train=self._train, **options)
        self._test.run(f"{self._source.stem}-backtest", work, top=_errors)


def _errors(test: Any) -> str:
    captions = {
        "predicted": "Error in daily abandonment",
        "chance": "By chance alone",
        "erlang_a": "Erlang A's error",
        "erlang_c": "Erlang C's error",
    }
    errors = test.errors["days"]
    return pages.totals_html(
        {words: f"{100 * errors[key]['abandon_probability']:.1f} points" for key, words in captions.items()}
    )
