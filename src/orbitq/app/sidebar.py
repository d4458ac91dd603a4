"""Choosing a model, and moving its parameters."""

from pathlib import PurePath
from typing import Any

from nicegui import ui

import orbitq
from orbitq.app.bench import Bench, bundled, read, slider_range, typed_value, value_as_typed
from orbitq.app.jobs import Job
from orbitq.app.long_text import MOST_AT_ONCE
from orbitq.app.widgets import action, card, choice, uploader

_MOST_PARAMETERS = 40
_LONGEST_VALUE = 2000


class Sidebar:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._examples = orbitq.examples()
        self._picked: str | None = bench.opened.name
        with card("Model").classes("chooser"):
            self._example = choice("Example", self._examples, self._picked)
            self._example.on_value_change(self._pick)
            self._job = Job()
            uploader("Open a model file", self._job, lambda name, data: self._open(PurePath(name).stem, data))
        with card():
            with ui.element().classes("titled"):
                ui.html("Parameters", tag="h2", sanitize=False)
                action("Reset", self._reset, main=False).props("flat dense", remove="outline")
            self._parameters = ui.element().classes("parameters")
        bench.on_open.append(self._rebuild)

    def _pick(self) -> None:
        name = self._example.value
        if name in self._examples and name != self._picked:
            self._picked = name
            self._open(name, bundled(f"{name}.toml"))

    def _reset(self) -> None:
        self._open(self._bench.opened.name, self._bench.opened.source.encode())

    def _open(self, name: str, data: bytes) -> None:
        async def steps() -> None:
            self._bench.open(await self._job.call(read, name, data))

        self._job.start(steps)

    def _rebuild(self) -> None:
        opened = self._bench.opened
        self._job.reveal()
        if self._examples.get(self._picked or "") != opened.model.title:
            self._picked = self._example.value = None
        parameters = opened.model.parameters
        names = [name for name, value in parameters.items() if len(str(value)) <= _LONGEST_VALUE]
        with self._parameters.clear():
            for name in names[:_MOST_PARAMETERS]:
                _Parameter(self._bench, name)
            if not parameters:
                ui.label("This model has none. Name some under [parameters] in its text.").classes("note")
            elif len(names[:_MOST_PARAMETERS]) < len(parameters):
                ui.label("The others can be changed in the model's text.").classes("note")


class _Parameter:
    """A field that takes any value, and a slider for a plain number."""

    def __init__(self, bench: Bench, name: str) -> None:
        self._bench, self._name = bench, name
        self._whole = name in bench.opened.counts
        self._following = False
        value = bench.model.parameters[name]
        span = slider_range(value, self._whole)
        self._slider: ui.slider | None = None
        with ui.element().classes("parameter" if isinstance(value, int | float) else "parameter long"):
            ui.label(name).classes("name")
            self._field = ui.input(value=value_as_typed(value), on_change=self._typed)
            self._field.props("outlined dense hide-bottom-space no-error-icon debounce=400 spellcheck=false")
            self._field.props.update({"aria-label": name, "maxlength": MOST_AT_ONCE})
            if remark := bench.opened.remark(name):
                ui.label(remark).classes("note")
            if span:
                self._slider = ui.slider(min=span[0], max=span[1], step=span[2], value=value)
                self._slider.on_value_change(self._slid).props("dense")
                self._slider.props["aria-label"] = f"{name} slider"

    def _slid(self) -> None:
        if self._slider is None or self._slider.value is None or self._following:
            return
        value = round(self._slider.value) if self._whole else float(self._slider.value)
        self._following = True
        self._field.value = value_as_typed(value)
        self._following = False
        self._set(value)

    def _typed(self) -> None:
        if self._following or not self._field.value.strip():
            return
        value = typed_value(self._field.value)
        if self._slider is not None and (span := slider_range(value, self._whole)):
            self._following = True
            self._slider.min, self._slider.max = min(self._slider.min, value), max(self._slider.max, value)
            if value == self._slider.max:
                self._slider.max = span[1]
            self._slider.value = value
            self._following = False
        self._set(value)

    def _set(self, value: Any) -> None:
        try:
            self._bench.set(self._name, value)
        except orbitq.OrbitqError:
            # What is neither a number nor a list is refused as an expression, in place.
            self._bench.set(self._name, self._field.value)
