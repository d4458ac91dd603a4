"""The last line of defense: warnings for a reading that no real center would give."""

import numpy as np

from orbitq.planning.columns import Columns, flag, median
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.finding import LENGTHS
from orbitq.planning.fitting.logs.outcomes import SERVED
from orbitq.planning.names import says
from orbitq.sheets.instants import DAY, Instants


def check(calls: Calls, columns: Columns, used: set[str], arrivals: Instants, *, pooled: bool) -> None:
    sheet = columns.sheet
    _check_clock(columns, arrivals)
    if not sheet.export:
        _check_unused(calls, columns, used)
    elif sheet.export.caution and len(waits := calls.waits[calls.outcomes == SERVED]) >= 20:
        if not (waits > 1).mean() > 0.05:
            sheet.warn(f"Hardly any call seems to wait. {sheet.export.caution}")
    if pooled and "queue" in columns:
        counts = sheet.texts(columns["queue"]).filter(np.isin(sheet.lines, calls.lines)).drop_nulls()
        names = counts.alias("queue").value_counts().sort("count", "queue", descending=[True, False]).rows()
        if len(names) > 1:
            listing = ", ".join(f"'{name[:30]}' ({count:,})" for name, count in names[:6])
            sheet.warn(
                f"The calls of {len(names):,} queues were taken together: {listing}{', ...' * (len(names) > 6)}. "
                "To fit one, give --queue."
            )


def check_hang_ups(in_menu: int, abandoned: int, columns: Columns) -> None:
    if in_menu >= max(3, 0.8 * abandoned):
        cause = f"'{columns['wait']}' may be filled only for answered calls. " if "wait" in columns else ""
        columns.sheet.warn(
            f"Left out {in_menu:,} of the {abandoned:,} abandoned calls, whose wait is 0, as hang-ups in the menu. "
            f"{cause}If they did queue, name the column of their waits with {flag('abandon_wait')}, or give "
            f"{flag('wait', 'none')} to count them as arrivals."
        )


def _check_clock(columns: Columns, arrivals: Instants) -> None:
    column = columns.get("arrival") or columns["end"]
    times = arrivals.seconds[np.isfinite(arrivals.seconds)]
    if arrivals.kind == "date" and not (times % DAY).any():
        columns.sheet.warn(
            f"Every call is at midnight, since '{column}' has dates without times. The rate is then one over all "
            f"24 hours. If another column has the times, name it with {flag('arrival')}."
        )
    steps = np.diff(times)
    forward, back = (steps > 0).sum(), (steps < 0).sum()
    returns = (steps * np.sign(forward - back) < -np.ptp(times) / 2).sum()
    overnight = (
        returns == 1 and np.abs(steps).max() > 0.9 * DAY and (times[0] > times[-1]) == (forward > back)
    )
    if arrivals.kind == "clock" and returns and min(forward, back) < 0.2 * len(steps) and not overnight:
        columns.sheet.warn(
            f"The times in '{column}' start over, and all were taken as one day. If the log has several days, "
            f"the rate is too high: it needs a column of dates ({flag('date')})."
        )


def _check_unused(calls: Calls, columns: Columns, used: set[str]) -> None:
    """Name the columns that look like times, if they might hold what the reading lacks."""
    lacks = {
        "service": not np.isfinite(calls.services).any()
        or ("talk" in used and not {"wrap_up", "wrap_up_end"} & used),
        "wait": not np.isfinite(calls.waits).any() and "duration" not in used,
    }
    wanted = [role for role, lacking in lacks.items() if lacking and role not in columns.given]
    unused = [column for column in columns.free if _looks_timed(columns, column)]
    if not np.isfinite(calls.services).any():
        unused += [columns[role] for role in (*LENGTHS, "end") if role in columns and role not in used]
    if wanted and unused:
        flags = [flag("wrap_up" if role == "service" and "talk" in used else role) for role in wanted]
        listing = ", ".join(f"'{column[:40]}'" for column in unused[:6])
        advice = f"If one belongs to the {' or the '.join(wanted)}, name it with {' or '.join(flags)}."
        if unused == [columns.get("end")]:
            advice = f"The end alone does not tell waiting from service: that takes {flag('answered')} or {flag('wait')}."
        columns.sheet.warn(f"Times that were not used: {listing}. {advice}")


def _looks_timed(columns: Columns, column: str) -> bool:
    content = columns.content(column)
    if content == "number":
        named = columns.sheet.unit(column) or says(column, "time duration length sec 時間 время zeit dauer")
        return (
            bool(named)
            and median(columns.numbers(column)) < 1e8
            and bool((columns.numbers(column) > 0).any())
        )
    return content in ("clock", "duration") and bool((columns.durations(column) > 0).any())
