"""The last line of defense: warnings for a reading that no real center would give."""

import numpy as np
import polars as pl

from orbitq.arrays import Floats, Ints
from orbitq.planning.columns import Columns, flag
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.finding import LENGTHS
from orbitq.planning.fitting.logs.outcomes import SERVED
from orbitq.planning.identities import length_text
from orbitq.sheets.instants import DAY, Instants
from orbitq.sheets.sheet import Sheet, lines_text


def check(calls: Calls, columns: Columns, used: set[str], arrivals: Instants, *, pooled: bool) -> None:
    sheet = columns.sheet
    _check_clock(columns, arrivals)
    _check_outliers(sheet, "service", calls.services, calls.lines)
    _check_outliers(sheet, "wait", calls.waits, calls.lines)
    if not sheet.export:
        _check_unused(calls, columns, used)
    elif sheet.export.caution:
        waits = calls.waits[calls.outcomes == SERVED]
        if len(waits) >= 20 and (waits > 1).mean() <= 0.05:
            sheet.warn(f"Hardly any call seems to wait. {sheet.export.caution}")
    if pooled and "queue" in columns:
        counts = sheet.texts(columns["queue"]).filter(np.isin(sheet.lines, calls.lines)).drop_nulls()
        counts = counts.to_frame("queue").select(pl.first().first().over(pl.first().str.to_lowercase()))[
            "queue"
        ]
        names = counts.alias("queue").value_counts().sort("count", "queue", descending=[True, False]).rows()
        if len(names) > 1:
            listing = ", ".join(f"'{name[:30]}' ({count:,})" for name, count in names[:6])
            sheet.warn(
                f"The calls of {len(names):,} queues were taken together, as if they shared their agents: "
                f"{listing}{', ...' * (len(names) > 6)}. For one alone, give --queue."
            )


def check_hang_ups(in_menu: int, abandoned: int, columns: Columns) -> None:
    if in_menu >= max(3, 0.8 * abandoned):
        cause = f"'{columns['wait']}' may be filled only for answered calls. " if "wait" in columns else ""
        columns.sheet.warn(
            f"Left out {in_menu:,} of the {abandoned:,} abandoned calls, whose wait is 0, as hang-ups in the "
            f"menu. {cause}If they did queue, name the column of their waits with {flag('abandon_wait')}, or "
            f"give {flag('wait', 'none')} to count them as arrivals."
        )


def _check_outliers(sheet: Sheet, name: str, lengths: Floats, lines: Ints) -> None:
    """Name the few times that are far beyond all others and move the mean, as a line left open does."""
    lines, lengths = lines[lengths > 1e-6], lengths[lengths > 1e-6]
    if len(lengths) < 20:
        return
    far = lengths > 20 * np.quantile(lengths, 0.95, method="lower")
    mean, without = lengths.mean(), lengths[~far].mean()
    if mean > 1.1 * without:
        sheet.warn(
            f"The {name} in {lines_text(lines[far])} is far longer than the others, at up to "
            f"{length_text(lengths.max())}. That raises the mean from {length_text(without)} to "
            f"{length_text(mean)}. If a call or a connection was left open, delete its row."
        )


def _check_clock(columns: Columns, arrivals: Instants) -> None:
    column = columns.get("arrival") or columns["end"]
    times = arrivals.seconds[np.isfinite(arrivals.seconds)]
    if arrivals.kind == "date" and not (times % DAY).any():
        columns.sheet.warn(
            f"Every call is at midnight, since '{column}' has dates without times. The rate is then one over "
            f"all 24 hours. If another column has the times, name it with {flag('arrival')}."
        )
    steps = np.diff(times)
    forward, back = (steps > 0).sum(), (steps < 0).sum()
    returns = (steps * np.sign(forward - back) < -np.ptp(times) / 2).sum()
    overnight = (
        returns == 1 and np.abs(steps).max() > 0.9 * DAY and (times[0] > times[-1]) == (forward > back)
    )
    if arrivals.kind == "clock" and returns and min(forward, back) < 0.2 * len(steps) and not overnight:
        columns.sheet.warn(
            f"The times in '{column}' start over, and all were taken as one day. If the log has several "
            f"days, the rate is too high: it needs a column of dates ({flag('date')})."
        )


def _check_unused(calls: Calls, columns: Columns, used: set[str]) -> None:
    """Name the columns that look like times, if they might hold what the reading lacks."""
    no_service = not np.isfinite(calls.services).any() and "service" not in columns.given
    lacks = {
        "service": no_service,
        "wrap_up": "talk" in used and not {"wrap_up", "wrap_up_end"} & {*columns, *columns.closed},
        "wait": not np.isfinite(calls.waits).any() and not {"wait", "duration"} & {*used, *columns.given},
    }
    flags = [flag(role) for role, lacking in lacks.items() if lacking]
    unused = columns.unused_times()
    unused += [columns[role] for role in LENGTHS if no_service and role in columns and role not in used]
    if flags and unused:
        listing = ", ".join(f"'{column[:40]}'" for column in unused[:6])
        columns.sheet.warn(
            f"Times that were not used: {listing}. To use one, name it with {' or '.join(flags)}."
        )
    elif no_service and "end" in columns:
        columns.sheet.warn(
            f"'{columns['end']}' alone does not tell waiting from service, so there are no service times. "
            "Export the time in the queue or the time of the answer too."
        )
