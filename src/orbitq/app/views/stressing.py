"""The view that applies a shock, and shows whether the model stays stuck."""

from nicegui import ui

import orbitq
from orbitq.app.bench import Bench, typed_value
from orbitq.app.views.studies import Study
from orbitq.app.widgets import action, card, choice, field
from orbitq.present import pages
from orbitq.present.tables import tables_of
from orbitq.studies.stress.command import DURATION, SPEED
from orbitq.studies.stress.result import Stress

_NOTHING = ""
_PRECISIONS = {0.03: "± 3 points", 0.01: "± 1 point"}
_LABELS = {"--for": "Lasting", "--until": "Verdict at", "--stuck": "Stuck means"}
# The parameters that a shock most often changes, and by what factor.
_USUAL_SHOCKS = {"speed": 0.2, "capacity": 0.2, "demand": 3, "arrival_rate": 3}


class Stressing:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        note = "Start from calm, change a parameter for a while, and see whether the system stays stuck."
        with card("Apply a shock", note):
            with ui.element().classes("fields narrow"):
                self._name = choice("Shock to", []).on_value_change(self._suggest)
                self._value = field("Its value then")
                self._duration = field("Lasting", "5")
                self._until = field("Verdict at", "100", "From the shock's start", empty="10 times as long")
            with ui.element().classes("fields narrow"):
                self._stuck = field(
                    "Stuck means", "", "Such as in_station > 30", empty="under half the goodput"
                )
                self._precision = choice("Precision", _PRECISIONS, 0.03)
            with ui.element().classes("fields narrow"):
                self._find = choice("Find the last safe", {_NOTHING: ""}).on_value_change(self._suggest_range)
                self._range = [
                    field("Lowest"),
                    field("Highest"),
                    field("Risk", "0.05", "The chance that is safe"),
                ]
            with ui.element().classes("controls"):
                action("Run the stress test", self._run)
        self._study = Study("After the shock", labels=_LABELS)
        self._list_parameters()
        bench.on_open.append(self._list_parameters)
        bench.on_change.append(self._study.job.clear)

    def _list_parameters(self) -> None:
        names = [name for name, value in self._bench.model.parameters.items() if not isinstance(value, tuple)]
        shocked = names + [SPEED] * (SPEED not in names and isinstance(self._bench.model, orbitq.Station))
        self._name.set_options(
            shocked, value=next((name for name in (*_USUAL_SHOCKS, *names) if name in shocked), None)
        )
        sought = {_NOTHING: "(nothing)", DURATION: "length of the shock", **{name: name for name in names}}
        self._find.set_options(sought, value=_NOTHING)
        self._stuck.value = ""
        self._suggest()
        self._suggest_range()

    def _times(self, name: str | None, factor: float) -> str:
        """A parameter's value times a factor, if it is a plain number."""
        value = (
            typed_value(self._duration.value)
            if name == DURATION
            else self._bench.model.parameters.get(name or "", int(name == SPEED))
        )
        return f"{factor * value:.6g}" if isinstance(value, int | float) and 0 < value < 1e300 else ""

    def _suggest(self) -> None:
        self._value.value = self._times(self._name.value, _USUAL_SHOCKS.get(self._name.value, 2))

    def _suggest_range(self) -> None:
        for line in self._range:
            line.visible = bool(self._find.value)
        for line, factor in zip(self._range, (0.25, 3), strict=False):
            line.value = self._times(self._find.value, factor)

    def _run(self) -> None:
        model, name, sought = self._bench.model, self._name.value, self._find.value
        value, duration, until, stuck = (
            line.value.strip() for line in (self._value, self._duration, self._until, self._stuck)
        )
        low, high, risk = (line.value.strip() for line in self._range)
        options = {
            "duration": None if sought == DURATION else duration,
            "until": until or None,
            "stuck": stuck or None,
            "precision": self._precision.value,
            **({"find": {sought: f"{low}:{high}"}, "risk": typed_value(risk)} if sought else {}),
        }
        if name is None:
            self._study.job.say("Nothing to shock", "Name a number under [parameters] in the model's text.")
        elif not value or (sought != DURATION and not duration) or (sought and not (low and high)):
            self._study.job.say(
                "Something needs mending", "Fill in the shock's value, its length and any range."
            )
        else:
            self._study.run(
                f"{self._bench.opened.name}-stress",
                lambda: orbitq.stress(model, {name: value}, **options),
                self._curves,
                self._answer,
            )

    def _answer(self, result: Stress) -> str:
        return pages.table_html(tables_of(result)[0])

    def _curves(self, result: Stress) -> str:
        return pages.table_html(tables_of(result)[1])
