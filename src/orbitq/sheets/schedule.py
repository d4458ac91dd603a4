"""Schedules: tables that give a model's parameters new values as time passes."""

from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, did_you_mean, located
from orbitq.model.base import Model
from orbitq.sheets.instants import DAY, DateOrderError, instants
from orbitq.sheets.reading import Source, read_table
from orbitq.sheets.sheet import Sheet, key
from orbitq.sheets.values import durations

Kind = TypeVar("Kind", bound=Model)

_TIMES = (
    "time",
    "start",
    "t",
    "from",
    "starttime",
    "intervalstart",
    "timestamp",
    "datetime",
    "interval",
    "at",
)


@dataclass(frozen=True, eq=False)
class Schedule(Generic[Kind]):
    """`models[i]` is in force from `times[i]` until the next time, and the last for good. `times[0]` is 0."""

    times: Floats
    models: tuple[Kind, ...]
    warnings: tuple[str, ...] = ()


def read_schedule(source: Source, model: Kind) -> Schedule[Kind]:
    """The models that a table of times and parameters states. An empty cell keeps the value above it.

    Plain numbers are times in the model's unit. Durations are in seconds. Clock times and dates are in
    seconds from the earliest row, which is time 0.
    """
    sheet = read_table(source, {*_TIMES, *map(key, model.parameters)}, remarks=True)
    with located(sheet.name):
        sheet.refuse_malformed()
        times, used = _times(sheet, model)
        columns = _parameters(sheet, model, used)
        values = {name: _values(sheet, column) for name, column in columns.items()}
        order = np.argsort(times, kind="stable")
        for earlier, later in pairwise(order):
            if times[earlier] == times[later]:
                lines = f"lines {sheet.lines[earlier]} and {sheet.lines[later]}"
                raise InputError(f"{lines} have the same time. Keep one of them.")
        models, current = [], model
        for row in order:
            with located(f"line {sheet.lines[row]}"):
                current = current.set(
                    **{name: cells[row] for name, cells in values.items() if cells[row] is not None}
                )
                current._check()
            models.append(current)
    if times.min() > 0:
        return Schedule(np.append(0.0, times[order]), (model, *models), tuple(sheet.warnings))
    return Schedule(times[order], tuple(models), tuple(sheet.warnings))


def _times(sheet: Sheet, model: Model) -> tuple[Floats, list[str]]:
    """The time of each row, and the columns that state it."""
    column = sheet.find(_TIMES, model.parameters) or sheet.find(("date", *_TIMES[:1]))
    if column is None:
        raise InputError(f"there is no column of times among {sheet.listing()}. Name one 'time'.")
    day = sheet.find(("date",), [column, *model.parameters])
    try:
        read = instants(sheet, column, day)
    except DateOrderError as error:  # the commands that take a schedule have no --dates
        raise DateOrderError(error.doubt, "Write year-month-day.") from None
    sheet.refuse(~(read.seconds >= 0), column, "a time of 0 or more, such as 90, 15m or 08:30")
    times = read.seconds
    if read.kind == "clock":
        times = past_midnight(times)
    return times - times.min() * (read.kind in ("clock", "date")), [column, day or column]


def past_midnight(clock: Floats) -> Floats:
    """Clock times, with a day added after each step from evening to morning if that puts them in order."""
    steps = np.diff(clock, prepend=clock[0])
    wraps = steps < -DAY / 2
    short = (steps[wraps] + DAY <= max(2 * steps.max(), 3600)).all()
    return clock + DAY * np.cumsum(wraps) if short and (steps[~wraps] >= 0).all() else clock


def _parameters(sheet: Sheet, model: Model, used: list[str]) -> dict[str, str]:
    """The column of each parameter that has one."""
    columns: dict[str, str] = {}
    for column in sheet.frame.columns:
        if column in used:
            continue
        alike = [name for name in model.parameters if key(name) == key(column)]
        if not alike and _holds_remarks(sheet, column, model):
            sheet.warn(f"The column '{column}' holds words and names no parameter, so it is not read.")
            continue
        if column not in alike and len(alike) != 1:
            advice = (
                did_you_mean(column, model.parameters)
                if model.parameters
                else "Declare it under [parameters]."
            )
            raise InputError(f"the column '{column}' is not a parameter of the model. {advice}")
        name = column if column in alike else alike[0]
        if columns.setdefault(name, column) != column:
            raise InputError(f"'{columns[name]}' and '{column}' both set {name}. Keep one of them.")
    if not columns:
        raise InputError("there is only a column of times. Add one for each parameter that changes.")
    return columns


def _holds_remarks(sheet: Sheet, column: str, model: Model) -> bool:
    """Whether a column has no numbers, and its name is no slip for a parameter's."""
    return bool(np.isnan(durations(sheet, column)).all()) and not get_close_matches(
        column[:100].lower(), list(model.parameters), cutoff=0.8
    )


def _values(sheet: Sheet, column: str) -> list[float | None]:
    values, filled = durations(sheet, column), sheet.filled(column)
    sheet.refuse(np.isnan(values) & filled, column, "a number")
    return [
        None if not given else int(value) if value.is_integer() and abs(value) < 2**53 else value
        for value, given in zip(values.tolist(), filled, strict=True)
    ]
