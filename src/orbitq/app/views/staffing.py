"""The view that makes a staffing plan from a forecast or a log."""

from collections.abc import Callable
from functools import partial
from typing import Any

from nicegui import ui

import orbitq
from orbitq.app.bench import bundled
from orbitq.app.file_input import FileInput, Options, flag_of
from orbitq.app.jobs import Job
from orbitq.app.views.studies import Study
from orbitq.app.widgets import action, card, uploader
from orbitq.model.phrases import rounded
from orbitq.planning.names import FORECAST
from orbitq.present import pages
from orbitq.views import show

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
            self._source = FileInput("forecast", {**_CALCULATOR, **_STAFF}, _STAFF_MORE, FORECAST, self._run)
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
        labels = self._source.labels | {flag_of(key): label for key, label in _SWITCHES.items()}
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
