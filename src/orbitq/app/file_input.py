"""A user's own table in the workbench: its upload, the options for reading it, and its preview."""

from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

from nicegui import ui

from orbitq.app.bench import bundled, file_stem, typed_value
from orbitq.app.jobs import Job
from orbitq.app.preview import Preview, role_label
from orbitq.app.widgets import action, choice, field, uploader
from orbitq.planning.names import Roles

# For each option of the library's function: its label, its first value, a hint, and what empty means.
Options = Mapping[str, tuple[str, str, str, str | None]]

_DATES = {"": "As the file shows", "dmy": "Day first", "mdy": "Month first", "ymd": "Year first"}
_LISTS = ("served", "abandoned")


def flag_of(key: str) -> str:
    return f"--{key.replace('_', '-')}"


class FileInput:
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
            uploader(f"Choose a {noun}, or drop it here", self._job, self.receive)
            action(
                "Try a sample",
                lambda: self.receive(sample, bundled(sample), " (simulated data)"),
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
        self.labels = {flag_of(key): line.label or "" for key, line in self._fields.items()}
        for role in roles:
            flags = f"{flag_of(role)}-column", f"--column {role}"
            self.labels |= dict.fromkeys(flags, f"Read as: {role_label(role)}")
        self.labels |= {"--column": "Read as", "--unit": "Unit", "--format": "Format"}
        self.labels |= {"--dates": "Order in dates", "--schedule": "Schedule"}

    def _field(self, label: str, value: str, hint: str, empty: str | None) -> ui.input:
        return field(label, value, hint, empty).props("debounce=600").on_value_change(self._changed)

    def receive(self, name: str, data: bytes, remark: str = "") -> None:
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
