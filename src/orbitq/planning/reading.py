"""Opening a log or a forecast, choosing its rows, and the record of how it was read."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from orbitq.errors import InputError, did_you_mean, located
from orbitq.loading import SAMPLES, example_path
from orbitq.planning.columns import Columns, flag
from orbitq.planning.names import Roles
from orbitq.sheets.reading import Source, read_table
from orbitq.sheets.sheet import UNITS, Sheet, key
from orbitq.sheets.sources import PLAIN, exports_named, known_exports, marks_in, prepare
from orbitq.sheets.values import each_distinct

Unit = str | Mapping[str, str]

UNIT_NAMES = {
    "ns": "nanoseconds",
    "us": "microseconds",
    "ms": "milliseconds",
    "s": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
}
_INBOUND = "inbound incoming in inb ib 着信 受信 входящ eingehend entrant"
_OUTBOUND = (
    "outbound outgoing out outb ob internal intern local extension manual autodial dialer preview predictive "
    "callback queuecallback externaloutbound monitor agentreply test 発信 内線 исходящ внутренн ausgehend "
    "sortant saliente"
)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How a table was understood.

    Attributes:
        format: The known product that wrote it, as `--format` names it, or "table".
        title: The full name of that product's export.
        units: The unit of each column whose plain numbers are not seconds.
        notes: What was added up, merged or worked out.
    """

    format: str
    title: str | None
    units: dict[str, str]
    notes: list[str]

    @classmethod
    def of(cls, sheet: Sheet, columns: Mapping[str, str]) -> "Reading":
        export = sheet.export
        units = {column: sheet.units.get(column, 1.0) for column in columns.values()}
        return cls(
            format=export.product if export else PLAIN,
            title=export.title if export else None,
            units={column: unit_name(unit) for column, unit in units.items() if unit != 1},
            notes=sheet.notes,
        )

    def lines(self, columns: Mapping[str, str]) -> list[str]:
        """The sentences that stand above a result."""
        units = {column: f" in {UNIT_NAMES[unit]}" for column, unit in self.units.items()}
        listing = ", ".join(f"{role} = '{name}'{units.get(name, '')}" for role, name in columns.items())
        return [*[f"Format: {self.title}."] * bool(self.title), f"Columns: {listing}.", *self.notes]


def unit_name(seconds: float) -> str:
    return next(name for name in UNIT_NAMES if UNITS[name] == seconds)


@dataclass(frozen=True)
class _Headers:
    """The keys that mark a header: the usual names, and those that the user gives."""

    roles: Roles
    given: set[str]

    def __contains__(self, name: object) -> bool:
        return name in self.given or any(role.rank(str(name)) for role in self.roles.values())


def open_table(
    source: Source,
    roles: Roles,
    given: Mapping[str, str] | None,
    format: str | None,
    *,
    remarks: bool = False,
    totals: bool = True,
) -> Sheet:
    """The table in `source`, or the bundled one of that name if there is no such file."""
    if not isinstance(given or {}, Mapping):
        raise InputError("columns: must map roles to the names of columns, as in {'date': 'Day'}.")
    for role in given or {}:
        if role not in roles:
            raise InputError(f"--column: there is no role '{role}'. {did_you_mean(str(role), roles)}")
    exports = known_exports() if format is None else exports_named(str(format))
    if isinstance(source, str | os.PathLike) and str(source) in SAMPLES and not os.path.isfile(source):
        source = (str(source), example_path(str(source)).read_bytes())
    headers = _Headers(roles, {key(str(name)) for name in (given or {}).values()})
    sheet = read_table(source, headers, exports, remarks=remarks, totals=totals)
    if format is not None and exports and sheet.export is None:
        with located(sheet.name):
            export = max(exports, key=lambda each: marks_in(each, sheet))
            if not marks_in(export, sheet):
                raise InputError(
                    f"has none of the columns that mark this format ({export.title}), but "
                    f"{sheet.listing()}. Leave out --format."
                )
            prepare(export, sheet)
    return sheet


def give_units(columns: Columns, unit: Unit | None, timed: list[str]) -> None:
    """Apply `--unit`. One for all holds for those of the `timed` columns whose header names none."""
    sheet = columns.sheet
    named: Mapping[str, Any] = unit if isinstance(unit, Mapping) else {} if unit is None else {"": unit}
    for name in sorted(named, key=lambda name: name == ""):
        word = str(named[name]).strip().lower()
        if word not in UNITS:
            raise InputError(f"--unit: '{named[name]}' is not a unit. {did_you_mean(word, UNIT_NAMES)}")
        if name:
            chosen = [columns.get(name) or sheet.named(name, "--unit")]
        else:
            chosen = [column for column in timed if sheet.unit(column) is None]
        if not set(chosen) & set(timed):
            sheet.warn(
                f"--unit has no effect, since '{chosen[0]}' is not read as a time."
                if name
                else "--unit has no effect, since no column of times lacks a unit. To overrule a header, "
                "write --unit COLUMN=UNIT."
            )
        sheet.units |= dict.fromkeys(chosen, UNITS[word])


def _outbound(text: str) -> float:
    """1 for a word that marks a call as outbound or internal, 0 for inbound, and NaN for any other."""
    word = key(text)
    for meaning, words in enumerate((_INBOUND, _OUTBOUND)):
        if any(word == each or (len(each) > 5 and word.startswith(each)) for each in words.split()):
            return meaning
    return np.nan


def keep_inbound(columns: Columns) -> None:
    """Leave out the calls that nobody queued for. Their column is known by its words, whatever its name."""
    sheet = columns.sheet
    if "direction" not in columns.closed:
        named = columns.named_like("direction")
        for column in dict.fromkeys([*named, *columns.free]):
            cells = columns.texts(column)
            if cells.n_unique() > 20 or not len(cells):
                continue
            if key(column).startswith("direction") and set(cells.str.to_lowercase()) <= {"i", "o"}:
                spelled = sheet.texts(column).str.to_lowercase().replace({"i": "in", "o": "out"})
                sheet.frame = sheet.frame.with_columns(spelled)
            elif not (column in named or (each_distinct(cells, _outbound) == 0).mean() > 0.2):
                continue
            if (each_distinct(sheet.texts(column), _outbound) == 1).any():
                columns["direction"] = column
                break
    if "direction" in columns:
        outbound = each_distinct(sheet.texts(columns["direction"]), _outbound) == 1
        if outbound.all():
            sheet.warn(f"Every row is outbound or internal by '{columns['direction']}', so all were kept.")
        else:
            sheet.leave_out(outbound, "outbound or internal")


def pick_queue(sheet: Sheet, names: pl.Series | None, wanted: str, *parts: pl.Series) -> None:
    """Keep the rows of the queue that `--queue` names, by its whole name or by one of its `parts`."""
    if names is None:
        raise InputError(
            f"--queue: no column holds the queues. Name it with {flag('queue')}; there are {sheet.listing()}."
        )
    for spell in (str.lower, key):
        for cells in (names, *parts):
            same = cells.is_in(
                [text for text in cells.drop_nulls().unique() if spell(text) == spell(str(wanted))]
            )
            if same.any():
                sheet.leave_out(~same.fill_null(False).to_numpy(), "in another queue")
                return
    known = names.drop_nulls().unique(maintain_order=True).head(1000)
    raise InputError(f"--queue: there is no queue '{wanted}'. {did_you_mean(str(wanted), known)}")
