"""The intervals to staff, from a forecast, from a log of calls, or from one number of calls."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from orbitq.errors import InputError, located
from orbitq.planning.names import FORECAST
from orbitq.planning.reading import Reading, Unit, open_table
from orbitq.planning.staffing.forecasts.forecast import Forecast, read_forecast
from orbitq.planning.staffing.forecasts.history import as_log, read_history
from orbitq.planning.staffing.forecasts.intervals import USUAL_INTERVAL
from orbitq.sheets.instants import Window
from orbitq.sheets.reading import Source, source_name
from orbitq.sheets.sheet import Sheet, stem
from orbitq.sheets.sources import PLAIN

_SETTINGS = {
    "shrinkage": "--shrinkage",
    "patience": "--patience",
    "redial": "--redial",
    "maxoccupancy": "--max-occupancy",
    "within": "--within",
    "concurrency": "--concurrency",
}


@dataclass(frozen=True, kw_only=True)
class Intake:
    """How to read the calls. `usual_handle_time` stands in where the table has none.

    `wrap_up_known` says that a model holds the wrap-up, so that the table need not.
    """

    columns: Mapping[str, str]
    dates: str | None
    interval: float | None
    handle_time: float | None
    usual_handle_time: float | None
    wrap_up_known: bool
    unit: Unit | None
    queue: str | None
    hours: Window | None
    format: str | None

    def table(self, source: Source) -> Forecast:
        """A forecast, or else a log."""
        if source_name(source).endswith(".toml"):
            raise InputError(
                f"{source_name(source)}: is a model. Give it as --model, beside a forecast or a log."
            )
        try:
            sheet = open_table(source, FORECAST, self.columns, self.format, remarks=True)
            for column in sheet.frame.columns:
                if flag := _SETTINGS.get(stem(column)):
                    sheet.warn(
                        f"The column '{column}' is not read. Give {flag}, which holds for every interval."
                    )
            return self._forecast(sheet)
        except InputError:
            log = as_log(source, self.columns, self.dates, self.format)
            if log is None:
                raise
        return self._history(log)

    def number(self, calls: Any) -> Forecast:
        """The calls of one interval, or with opening hours, of one day."""
        try:
            count = (
                float(calls) if isinstance(calls, Real | str) and not isinstance(calls, bool) else math.nan
            )
        except (ValueError, OverflowError):
            count = math.nan
        if not 0 <= count < 1e12:
            raise InputError(f"--calls: must be a number of calls, 0 or more, but is {calls!r}.")
        if self.handle_time is None and self.usual_handle_time is None:
            raise InputError("--calls: give their mean --handle-time too, such as 3m.")
        of_files = {
            "--column": self.columns,
            "--unit": self.unit,
            "--queue": self.queue,
            "--format": self.format,
        }
        for flag, given in (of_files | {"--dates": self.dates}).items():
            if given:
                raise InputError(f"{flag}: says how to read a file, and --calls has none. Leave it out.")
        row = {"day": ["Mon"]} if self.hours else {"start": ["00:00"]}
        intake = self if self.hours else replace(self, interval=self.interval or USUAL_INTERVAL)
        table = intake._made(f"{count:,.10g} calls", {**row, "calls": [count]})
        labels = [text.removeprefix("Mon ") for text in table.labels]
        starts = table.starts if self.hours else table.starts * math.nan
        reading = Reading(format=PLAIN, title=None, units={}, notes=[])
        return replace(table, labels=labels, places=labels, starts=starts, columns={}, reading=reading)

    def _forecast(self, sheet: Sheet) -> Forecast:
        with located(sheet.name):
            return read_forecast(
                sheet,
                given=self.columns,
                order=self.dates,
                interval=self.interval,
                handle_time=self.handle_time,
                usual_handle_time=self.usual_handle_time,
                wrap_up_known=self.wrap_up_known,
                unit=self.unit,
                queue=self.queue,
                hours=self.hours,
            )

    def _made(self, name: str, columns: dict[str, Any]) -> Forecast:
        """A forecast of our own making, whose intervals are known by their starts."""
        sheet = open_table(columns, FORECAST, None, PLAIN)
        sheet.name, sheet.units = name, {"handle_time": 1.0}
        sheet.lines = 0 * sheet.lines  # it has no lines that a message could point to
        table = replace(self, columns={}, unit=None, queue=None, dates=None)._forecast(sheet)
        return replace(table, places=table.labels)

    def _history(self, sheet: Sheet) -> Forecast:
        interval = self.interval or USUAL_INTERVAL
        with located(sheet.name):
            history = read_history(
                sheet,
                given=self.columns,
                order=self.dates,
                interval=interval,
                unit=self.unit,
                queue=self.queue,
                usual_handle_time=self.usual_handle_time,
                timed=self.handle_time is None,
            )
        table = replace(self, interval=interval)._made(sheet.name, history.forecast)
        reading = history.log.reading
        remarks = [f"Left out {each.rows:,} of the rows: {each.reason}." for each in history.log.left_out]
        if self.usual_handle_time is None:
            remarks.append(
                "Patience, redials and any time between calls are not taken from the log. For those, "
                "give the model that `orbitq fit` makes of it as --model."
            )
        if "handle_time" in history.forecast:
            whole = math.nan if history.log.holds_wrap_up else 0.0
            table = replace(table, wrap_ups=np.full(len(table.calls), whole))
            if self.usual_handle_time is not None:
                remarks.append("The handle time is this queue's in the log. All else is the model's.")
        return replace(
            table,
            queues=[self.queue] * len(table.queues),
            columns=history.log.columns,
            reading=replace(reading, notes=[*reading.notes, *history.notes, *remarks]),
            warnings=[*sheet.warnings, *table.warnings],
        )
