"""A file's first rows, with how each column was read. Its role and its unit can be changed in place."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from nicegui import events, ui

from orbitq.app.jobs import Job
from orbitq.app.widgets import choice
from orbitq.errors import InputError, LimitError
from orbitq.planning.names import FORECAST, LOG, Roles
from orbitq.planning.reading import UNIT_NAMES, open_table
from orbitq.planning.staffing.forecasts.shapes import reshape
from orbitq.sheets.sources import PLAIN, formats

_ROWS, _MOST_COLUMNS = 4, 100
_ROLES = {
    "queued": "Enqueued",
    "wrap_up": "Wrap-up",
    "wrap_up_end": "End of wrap-up",
    "abandon_wait": "Wait if abandoned",
    "duration": "Whole duration",
    "call": "Id of the call",
    "length": "Length of interval",
    "handled": "Calls handled",
    "abandoned": "Calls abandoned",
    "held": "Calls put on hold",
}
_UNITS = {"": "As written", **{unit: name.capitalize() for unit, name in UNIT_NAMES.items()}}


def role_label(role: str) -> str:
    return _ROLES.get(role) or role.replace("_", " ").capitalize()


def _first_rows(file: tuple[str, bytes], roles: Roles, format: str | None) -> dict[str, list[str]]:
    try:
        sheet = open_table(file, roles, None, format, remarks=roles is FORECAST)
        if roles is FORECAST:
            reshape(sheet)
    except (InputError, LimitError):  # the answer's own message says what is wrong
        return {}
    top = replace(sheet, frame=sheet.frame.head(_ROWS))
    return {
        name: [(cell or "")[:60] for cell in top.texts(name)] for name in top.frame.columns[:_MOST_COLUMNS]
    }


class Preview:
    """`changed` is called when the user corrects the reading."""

    def __init__(self, roles: Roles, changed: Callable[[], None]) -> None:
        self._roles = self._usual_roles = roles
        self._changed = changed
        self._file: tuple[str, bytes] | None = None
        self._cells: dict[str, list[str]] = {}
        self._columns: dict[str, str] = {}  # as the user has set them
        self._units: dict[str, str] = {}
        self._document: Any = None  # the latest answer for this file
        self._leading: set[str] = set()  # those used at first stand in front, and no change moves a column
        kinds = ["intervals"] if roles is FORECAST else ["calls", "requests"]
        names = {"": "Found from the content", **{name: name for name in formats(kinds)}, PLAIN: "Any table"}
        with ui.element().classes("preview") as self._panel:
            with ui.element().classes("titled"):
                ui.html("How the file was read", tag="h3", sanitize=False)
                with ui.element().classes("controls"):
                    self._format = choice("Format", names, "").on_value_change(self._reformat)
                    ui.button("Undo changes", on_click=self._undo).props("flat no-caps")
            self._notes = ui.label().classes("note")
            self._job = Job()
            with self._job.output:
                self._grid = ui.element().classes("cells")
        self._panel.visible = False

    def options(self) -> dict[str, Any]:
        return {
            "columns": dict(self._columns),
            "unit": dict(self._units),
            "format": self._format.value or None,
        }

    def open(self, file: tuple[str, bytes]) -> None:
        """Show a new file, for which no earlier correction holds."""
        self._file = None
        self._format.value = ""
        self._file, self._panel.visible = file, True
        self._start()

    def show(self, document: Any) -> None:
        """Show how the file was read for a fit or a plan."""
        if self._document is None and not self._columns:
            self._leading = set(document.columns.values())
        self._document = document
        # A plan may be made from a log, whose columns have the roles of a log.
        self._roles = LOG if "arrival" in document.columns else self._usual_roles
        self._draw()

    def _start(self) -> None:
        self._columns, self._units, self._cells, self._document = {}, {}, {}, None
        self._leading, self._roles = set(), self._usual_roles
        self._draw()
        work = partial(_first_rows, self._file or ("", b""), self._roles, self._format.value or None)

        async def steps() -> None:
            self._cells = await self._job.call(work)
            self._draw()
            self._job.reveal()

        self._job.start(steps)

    def _reformat(self) -> None:
        if self._file is not None:
            self._start()
            self._changed()

    def _undo(self) -> None:
        self._columns, self._units = {}, {}
        self._format.value = ""
        self._draw()
        self._changed()

    def _draw(self) -> None:
        reading = self._document and self._document.reading
        found = (self._document.columns if self._document else {}) | self._columns
        role_of = {column: role for role, column in found.items()}
        role_of |= {column: role for role, column in self._columns.items()}
        units = (reading.units if reading else {}) | self._units
        self._notes.text = " ".join([f"{reading.title or 'A table'}.", *reading.notes]) if reading else ""
        roles = {
            "": "Not used" if reading else "Automatic",
            **{role: role_label(role) for role in self._roles},
        }
        self._grid.clear()
        with self._grid:
            for column in sorted(self._cells, key=lambda column: column not in self._leading):
                role = role_of.get(column, "")
                with ui.element().classes("used" if role else ""):
                    ui.label(column[:100]).classes("name")
                    choice("Read as", roles, role).on_value_change(partial(self._set_role, column, role))
                    for cell in self._cells[column]:
                        ui.label(cell).classes("cell")
                    if role and self._roles[role].kind == "duration":
                        unit = choice("Unit", _UNITS, units.get(column, ""))
                        unit.on_value_change(partial(self._set_unit, column))

    def _set_role(self, column: str, before: str, event: events.ValueChangeEventArguments) -> None:
        self._columns = {role: name for role, name in self._columns.items() if name != column}
        self._units.pop(column, None)
        if event.value or before:
            self._columns[event.value or before] = column if event.value else "none"
        self._draw()
        self._changed()

    def _set_unit(self, column: str, event: events.ValueChangeEventArguments) -> None:
        self._units.pop(column, None)
        if event.value:
            self._units[column] = event.value
        self._changed()
