"""The calls that are offered in each row of a forecast, and their mean handle time."""

import re

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.columns import Columns, flag, median
from orbitq.planning.identities import Durations
from orbitq.planning.names import AVERAGE, SUMMED, says, says_handle_time
from orbitq.planning.staffing.forecasts.layout import LENGTHS
from orbitq.sheets.instants import DAY
from orbitq.sheets.sheet import UNITS, lines_text, words_of
from orbitq.sheets.values import durations, numbers

_ADDED = ("hold", "wrap_up")


def _count(columns: Columns, role: str) -> Floats:
    """The numbers of calls in a role's column, with NaN where a cell is empty or says closed."""
    sheet, column = columns.sheet, columns[role]
    counts = numbers(sheet, column)
    # A forecasting method may predict a little below 0 for a quiet interval. A whole number is no prediction.
    near = max(1, 0.1 * np.nanmax(counts, initial=0))
    if (dips := (counts < 0) & (counts > -near) & (counts != np.floor(counts))).any():
        sheet.warn(f"'{column}' is just below 0 in {lines_text(sheet.lines[dips])}, which was read as 0.")
        counts = np.where(dips, 0, counts)
    closed = sheet.texts(column).str.contains("(?i)^closed$").fill_null(True).to_numpy()
    sheet.refuse(~((counts >= 0) & (counts < 1e12)) & ~closed, column, "a number of calls, 0 or more")
    shares = sheet.texts(column).str.ends_with("%").fill_null(False).to_numpy()
    sheet.refuse(shares, column, "a number of calls, which is this share times their total")
    return counts


def rate_unit(column: str) -> float | None:
    """The seconds to which a header such as "Calls per hour" or "calls/min" refers its numbers."""
    match = re.search(r"\bper (\w+)$", " ".join(words_of(column.replace("/", " per "))))
    unit = UNITS.get(match[1]) if match else None
    return unit if unit and unit < DAY else None


def offered(columns: Columns, used: set[str]) -> Floats:
    """The calls of each row, with those that were abandoned. Adds the roles that it reads to `used`."""
    sheet, role = columns.sheet, "calls" if "calls" in columns else "handled"
    calls = _count(columns, role)
    used.add(role)
    lost = np.nan_to_num(numbers(sheet, columns["abandoned"])) if "abandoned" in columns else None
    only_handled = role == "handled"
    if (
        not only_handled
        and "handled" in columns
        and lost is not None
        and lost.any()
        and "calls" not in columns.given
    ):
        only_handled = np.array_equal(calls, numbers(sheet, columns["handled"]), equal_nan=True)
    blank = np.isnan(calls)
    if only_handled and lost is not None:
        calls = np.nan_to_num(calls) + np.nan_to_num(_count(columns, "abandoned"))
        blank &= calls == 0
        used.add("abandoned")
        sheet.note(f"The calls offered are '{columns[role]}' + '{columns['abandoned']}'.")
    elif only_handled:
        sheet.warn(
            f"'{columns[role]}' leaves out the calls that were abandoned, so the plan may be too small. "
            "Export the calls offered too."
        )
    if blank.any():
        sheet.warn(
            f"'{columns[role]}' is empty in {lines_text(np.unique(sheet.lines[blank]))}, which was read as "
            "no calls."
        )
    return np.nan_to_num(calls)


def handle_times(
    columns: Columns, calls: Floats, used: set[str], *, wrap_up_known: bool
) -> tuple[Floats, Floats]:
    """The mean of talk + hold + wrap-up in each row, or NaN if it has none. Adds its roles to `used`.

    Also gives the wrap-up that is in each, which is NaN where there is some but its length is not stated.
    """
    sheet, main = (
        columns.sheet,
        "talk" if "talk" in columns and "handle_time" not in columns else "handle_time",
    )
    columns.require(main, "the handle time, and --handle-time is not given")
    times, wanted = Durations(columns), "a duration above 0, such as 180, 3m or 0:03:00"
    handled = numbers(sheet, columns["handled"]) if "handled" in columns else calls
    if "handled" not in columns and "abandoned" in columns:
        handled = calls - np.nan_to_num(numbers(sheet, columns["abandoned"]))
    handled = np.where(handled > 0, handled, np.nan)
    for role in LENGTHS:
        if role in columns:
            times.read(role)
    _make_averages(times, main, handled, used)
    added = _added(times, main)
    wrap_ups = np.full(len(calls), np.nan if main != "talk" and says_handle_time(columns[main]) else 0.0)
    stated = times["wrap_up"] if times.has("wrap_up") else None
    if stated is not None and main != "talk":
        wrap_ups = np.where(stated >= 0, stated, wrap_ups)
    times.keep([main, *added])
    if times.has(main):
        times.judge(main, calls=True, rate=float(calls.max()) / 1800)
    for role in times:
        wrong = ~((times[role] >= 0) & (times[role] <= 1e9)) & sheet.filled(columns[role])
        sheet.refuse(wrong & (calls > 0) & np.isfinite(handled), columns[role], wanted)
    used |= {main, *added}
    total = np.where(times[main] >= 1e-9, times[main], np.nan)
    if np.isnan(total) @ calls > calls.sum() / 2:
        sheet.refuse(np.isnan(total) & (calls > 0), columns[main], f"{wanted}, or give --handle-time")
    if added:
        sheet.note("The handle time is " + " + ".join(f"'{columns[role]}'" for role in (main, *added)) + ".")
    if "wrap_up" in added:
        wrap_ups = np.nan_to_num(times["wrap_up"])
    elif main == "talk" and "wrap_up" not in columns.given and not wrap_up_known:
        unused = ", ".join(f"'{column[:40]}'" for column in columns.unused_times()[:6])
        advice = (
            f"If one of {unused} has it, name that with {flag('wrap_up')}." if unused else "Export it too."
        )
        sheet.warn(f"'{columns['talk']}' leaves out any wrap-up, so the plan may be too small. {advice}")
    return total + sum(np.nan_to_num(times[role]) for role in added), wrap_ups


def _variation(values: Floats) -> float:
    return float(values.std() / values.mean())


def _is_total(times: Durations, role: str, handled: Floats, otherwise: bool) -> bool:
    """Whether a column is a sum over the row's calls. Unlike an average, it grows with their number."""
    column = times.columns[role]
    known = (times[role] > 0) & (handled > 0)
    if says(column, AVERAGE) or not known.any():
        return False
    values, each = times[role][known], times[role][known] / handled[known]
    grows = _variation(each) < _variation(values) / 2
    if says(column, SUMMED):  # which may also mean the sum of talk, hold and wrap-up
        return grows or median(each) >= 10 or median(values) < 30 or (role in _ADDED and otherwise)
    if role in _ADDED or otherwise:
        return otherwise
    if grows and known.sum() >= 6:
        return median(each) >= 1
    level = _variation(values) <= _variation(each) / 2
    if median(values) < 1800 or median(each) < 10 or level or _variation(handled[known]) == 0:
        return False
    # With so few rows, plain numbers may as well be milliseconds. The more usual handle time wins.
    in_milliseconds = abs(np.log(median(values) / 1000 / 300)) if role in times.free else np.inf
    return bool(abs(np.log(median(each) / 300)) < in_milliseconds)


def _make_averages(times: Durations, main: str, handled: Floats, used: set[str]) -> None:
    """Divide totals by the calls handled, and spread the hold of the held calls over all."""
    columns, sheet = times.columns, times.sheet
    summed = False
    for role in list(times):
        column = columns[role]
        if _is_total(times, role, handled, summed):
            summed |= role == main
            times[role] = times[role] / handled
            used |= {"handled"}
            say = sheet.note if says(column, SUMMED) or role != main else sheet.warn
            say(f"'{column}' is a total, and was divided by the calls handled.")
        elif role == main and says(column, SUMMED) and not says(column, AVERAGE):
            sheet.warn(f"'{column}' is too short for a total over the calls, and was read as their average.")
        elif role == "hold" and "held" in columns:
            times[role] = times[role] * np.minimum(
                np.nan_to_num(numbers(sheet, columns["held"]) / handled), 1
            )
            used.add("held")
            sheet.note(f"'{column}' counts only for the calls in '{columns['held']}'.")
    if main in times.free and not summed:
        _unit_from_total(times, main, handled)


def _unit_from_total(times: Durations, main: str, handled: Floats) -> None:
    """Where a total has a known unit, total = count × average shows that of the average."""
    columns = times.columns
    for column in columns.named_like(main):
        each = median(durations(times.sheet, column) / handled)
        if times.has(main) and each > 0 and (columns.content(column) != "number" or times.sheet.unit(column)):
            unit = times.unit_for(main, each)
            if 0.7 < times.typical(main) / times.unit(main) * unit / each < 1.4:
                times.rescale(main, unit)
                return


def _added(times: Durations, main: str) -> list[str]:
    """The roles that the main column leaves out."""
    present = [role for role in _ADDED if times.has(role)]
    if main == "talk":
        return present
    given = [role for role in present if role in times.columns.given]
    if parts := times.parts_of(main, "talk", _ADDED):
        return [role for role in present if role in given or (role == "wrap_up" and role not in parts)]
    if not says(times.columns[main], "handl aht") and says(times.columns[main], "duration length"):
        return [role for role in present if role in given or role == "wrap_up"]
    if "wrap_up" in present and "wrap_up" not in given:
        whole, part = times.columns[main], times.columns["wrap_up"]
        times.sheet.note(f"'{whole}' was taken to include '{part}'. To add it, give {flag('wrap_up')}.")
    return given
