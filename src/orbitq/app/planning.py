"""The views that start from a planner's own files: a log for a model, and a forecast for a staffing plan."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import PurePath
from typing import Any

from nicegui import ui

import orbitq
from orbitq.app.bench import Bench, bundled, file_stem, read, typed_value
from orbitq.app.jobs import Job
from orbitq.app.preview import Preview, role_label
from orbitq.app.studies import Study
from orbitq.app.widgets import action, card, choice, field, tables_html, uploader
from orbitq.model.phrases import percent, rounded
from orbitq.planning.names import FORECAST, LOG, Roles
from orbitq.present import pages
from orbitq.sheets.writing import table_bytes
from orbitq.views import show

# For each option of the library's function: its label, its first value, a hint, and what empty means.
Options = Mapping[str, tuple[str, str, str, str | None]]

_DATES = {"": "As the file shows", "dmy": "Day first", "mdy": "Month first", "ymd": "Year first"}
_LISTS = ("served", "abandoned")
_FIT: Options = {
    "servers": ("Servers", "", "Needed for a model", None),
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
_STAFF: Options = {
    "answer": ("Answer", "80%", "Share of callers", None),
    "within": ("Within", "20s", "The target wait", None),
    "asa": ("Speed of answer", "", "At most, on average, as 15s", "no goal"),
    "max_abandon": ("Most abandoned", "", "Such as 5%", "no goal"),
    "patience": ("Mean patience", "", "Such as 3m", "never hang up"),
    "redial": ("Redial chance", "", "After hanging up, as 40%", "0%"),
    "redial_delay": ("Time to redial", "", "On average, as 5m", None),
    "shrinkage": ("Shrinkage", "", "Time off the phones, as 30%", "0%"),
}
_CALCULATOR: Options = {
    "calls": ("Calls", "", "With no file: in one interval", None),
    "handle_time": ("Handle time", "", "For all intervals, as 3m", "from the file"),
    "interval": ("Interval", "", "Such as 30m", "automatic"),
}
_STAFF_MORE: Options = {
    "open": ("Opening hours", "", "For daily totals: 08:00-17:00", None),
    "queue": ("Queue", "", "If the forecast has several", "each"),
    "max_occupancy": ("Most occupancy", "", "Such as 90%", "100%"),
    "floor": ("Least in an interval", "", "With a goal for the day, as 60%", "half the goal"),
    "concurrency": ("Chats at once", "", "For each agent", "1"),
    "agents": ("Agents to check", "", "Their service is shown", "from the file"),
    "abandon_rate": ("Abandon rate seen", "", "In place of patience, as 5%", None),
    "observed_wait": ("Mean wait seen", "", "At that abandon rate, as 12s", None),
    "runs": ("Simulated runs", "", "Of each plan, with a model", "automatic"),
}
_SWITCHES = {"carry_over": "Plan for carry-over", "whole_day": "Goal for the whole day"}


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


class _Source:
    """A file and the options with which it is read. `run` is called when either changes."""

    def __init__(
        self, noun: str, usual: Options, more: Options, roles: Roles, run: Callable[[], None]
    ) -> None:
        self.file: tuple[str, bytes] | None = None
        self._run = run
        buttons = ui.element().classes("controls source")
        sample = f"sample_{noun}.csv"
        self._job = Job()
        with buttons:
            uploader(f"Choose a {noun}, or drop it here", self._job, self._receive)
            action(
                "Try a sample",
                lambda: self._receive(sample, bundled(sample), " (simulated data)"),
                main=False,
            )
        with self._job.output:
            self._name = ui.label().classes("note")
        with ui.element().classes("fields"):
            self._fields = {key: self._field(*option) for key, option in usual.items()}
        self.extras = ui.element().classes("output")
        with (
            ui.expansion("More options").props("dense switch-toggle-side").classes("more"),
            ui.element().classes("fields"),
        ):
            self._fields |= {key: self._field(*option) for key, option in more.items()}
            self._dates = choice("Order in dates", _DATES, "").on_value_change(self._changed)
        self.preview = Preview(roles, self._changed)
        self.labels = {_flag(key): line.label or "" for key, line in self._fields.items()}
        for role in roles:
            flags = f"{_flag(role)}-column", f"--column {role}"
            self.labels |= dict.fromkeys(flags, f"Read as: {role_label(role)}")
        self.labels |= {"--column": "Read as", "--unit": "Unit", "--format": "Format"}
        self.labels |= {"--dates": "Order in dates", "--schedule": "Schedule"}

    def _field(self, label: str, value: str, hint: str, empty: str | None) -> ui.input:
        return field(label, value, hint, empty).props("debounce=600").on_value_change(self._changed)

    def _receive(self, name: str, data: bytes, remark: str = "") -> None:
        self.file = name, data
        if self.typed("calls"):  # the file takes the calculator's place
            self._fields["calls"].value = ""
        self._name.text = f"File: {name}{remark}"
        self._job.reveal()
        self.preview.open(self.file)
        self._run()

    def _changed(self) -> None:
        if self.file is not None or self.typed("calls"):
            self._run()

    def typed(self, key: str) -> bool:
        return key in self._fields and bool(self._fields[key].value.strip())

    @property
    def stem(self) -> str:
        return file_stem(PurePath(self.file[0] if self.file else "").stem)

    def options(self) -> dict[str, Any]:
        given = {key: text for key, line in self._fields.items() if (text := line.value.strip())}
        options = {
            key: [word.strip() for word in text.split(",")] if key in _LISTS else text
            for key, text in given.items()
        }
        counts: dict[str, Any] = {
            key: typed_value(given[key]) for key in ("servers", "places", "agents", "runs") if key in given
        }
        return {**options, **counts, **self.preview.options(), "dates": self._dates.value or None}


class Fitting:
    def __init__(self, bench: Bench, show_results: Callable[[], None]) -> None:
        self._bench, self._show_results = bench, show_results
        note = "A phone system's or a web server's log, or any table with the arrival of each call."
        with card("From a log to a model", f"{note} CSV, Excel, Parquet, JSON or text."):
            self._source = _Source("log", _FIT, _FIT_MORE, LOG, self._run)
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

    def _run(self) -> None:
        self._opening.clear()
        work = partial(orbitq.fit, self._source.file or b"", **self._source.options())
        tables = partial(tables_html, job=self._study.job, style="snug")
        self._study.run(f"{self._source.stem}-fit", work, tables, _findings)

    async def _use(self) -> None:
        fit = self._study.document
        self._bench.open(await self._opening.call(lambda: read(self._source.stem, fit.to_toml().encode())))
        self._show_results()


class _Attachment:
    """A further file that a plan may have. `run` is called when it is added or removed."""

    def __init__(self, noun: str, prompt: str, sample: str | None, run: Callable[[], None]) -> None:
        self.file: tuple[str, bytes] | None = None
        self._noun, self._run = noun, run
        buttons = ui.element().classes("controls source")
        self._job = Job()
        with buttons:
            uploader(prompt, self._job, self._receive)
            if sample:
                action(f"Sample {noun.lower()}", lambda: self._receive(sample, bundled(sample)), main=False)
        with self._job.output, ui.element().classes("controls"):
            self._name = ui.label().classes("note")
            action(f"Remove the {noun.lower()}", self._remove, main=False).props(
                "flat dense", remove="outline"
            )

    def _receive(self, name: str, data: bytes) -> None:
        self.file, self._name.text = (name, data), f"{self._noun}: {name}"
        self._job.reveal()
        self._run()

    def _remove(self) -> None:
        self.file = None
        self._job.clear()
        self._run()


class Staffing:
    def __init__(self) -> None:
        note = (
            "A row for each interval, with its start, calls and handle time; or a log with a row for "
            "each call. CSV, Excel or Parquet. With no file, fill in Calls and Handle time."
        )
        with card("From a forecast to a staffing plan", note):
            self._source = _Source("forecast", {**_CALCULATOR, **_STAFF}, _STAFF_MORE, FORECAST, self._run)
            with self._source.extras:
                with ui.element().classes("controls"):
                    self._switches = {
                        key: ui.switch(label, on_change=self._run).props("dense")
                        for key, label in _SWITCHES.items()
                    }
                self._files = {
                    "shifts": _Attachment(
                        "Shifts", "Add shifts: name, start, end", "sample_shifts.csv", self._run
                    ),
                    "model": _Attachment("Model", "Add a model from Fit a log", None, self._run),
                }
        labels = self._source.labels | {_flag(key): label for key, label in _SWITCHES.items()}
        labels |= {"--shifts": "Shifts", "--model": "Model"}
        workbook = {"Whole plan (Excel)": ("-workbook.xlsx", lambda plan: show(plan, "workbook"))}
        self._study = Study("The plan", workbook, labels)
        self._study.on_answer = lambda plan: self._source.preview.show(plan) if plan.columns else None

    def _run(self) -> None:
        options = self._source.options() | {key: switch.value for key, switch in self._switches.items()}
        options |= {key: attachment.file for key, attachment in self._files.items()}
        if self._source.typed("calls"):
            options |= dict.fromkeys(("columns", "unit", "format", "dates"))
            self._study.run("plan", partial(orbitq.staff, **options), top=_totals)
        elif self._source.file:
            work = partial(orbitq.staff, self._source.file, **options)
            self._study.run(f"{self._source.stem}-plan", work, top=_totals)


def _peak(plan: Any) -> int:
    """The most agents at one time, over all queues."""
    queues: dict[str, dict[str | None, int]] = {}
    for row in plan.intervals:
        agents = queues.setdefault(row["start"], {})
        agents[row["queue"]] = max(row["agents"], agents.get(row["queue"], 0))
    return max(sum(agents.values()) for agents in queues.values())


def _totals(plan: Any) -> str:
    totals = {
        "Calls in the forecast": plan.totals["calls"],
        "Agents at the peak": _peak(plan),
        "Agent hours on the phones": plan.totals["agent_hours"],
        "Hours to schedule": plan.totals["scheduled_hours"],
    }
    shown = {words: rounded(total) for words, total in totals.items()}
    level = plan.totals["carryover_service_level" if len(plan.intervals) > 1 else "service_level"]
    shown["Answered in time"] = f"{level:.1%}"
    if plan.roster:
        shown["Cost of the shifts" if plan.roster["priced"] else "Hours on shifts"] = rounded(
            plan.roster["cost"]
        )
    return pages.totals_html(shown)


def _findings(fit: Any) -> str:
    captions: dict[str, tuple[str, Callable[[float], str]]] = {
        "arrival_rate": ("First attempts per second", lambda rate: rounded(rate, 3)),
        "mean_service": ("Mean service time", lambda seconds: f"{rounded(seconds, 3)} s"),
        "mean_patience": ("Mean patience", lambda seconds: f"{rounded(seconds, 3)} s"),
        "redial_probability": ("Redial after hanging up", percent),
    }
    return pages.totals_html(
        {words: shown(fit[name]) for name, (words, shown) in captions.items() if name in fit.estimates}
    )
