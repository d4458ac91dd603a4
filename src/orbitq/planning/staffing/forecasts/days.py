"""The days of a log that show what their weekday is like: not holidays, and not those an export cuts."""

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.planning.staffing.forecasts.clocks import DATED, WEEKDAY_NAMES, weekday_of
from orbitq.sheets.instants import DAY, label
from orbitq.sheets.sheet import Sheet

# A day is left out below this share of the usual count. A weekend may well have a tenth of a workday's
# calls, so the share is far lower where only other weekdays show what is usual.
_OF_ITS_WEEKDAY, _OF_ALL_DAYS = 1 / 3, 1 / 20
_CUT_SHARE, _CUT_CALLS = 0.05, 10  # what a partial day must lack, by the other days


def typical_days(arrivals: Floats, days: Ints, kinds: Ints, sheet: Sheet) -> Flags:
    """Which of `days` to use, with a warning that names the others. `kinds` are their weekdays."""
    places = np.searchsorted(days, arrivals // DAY)
    counts, every = np.bincount(places), np.arange(len(days))
    partial = np.zeros(len(days), bool)
    for day, side in ((0, -1), (len(days) - 1, 1)):
        others = every != day
        alike = others & (kinds == kinds[day])
        peers = alike if counts[alike].sum() >= counts[day] / 2 else others
        if peers.any():
            clock = side * (arrivals % DAY)
            beyond = clock[peers[places]] > clock[places == day].max()
            partial[day] |= beyond.mean() > _CUT_SHARE and beyond.sum() / peers.sum() >= _CUT_CALLS
    low = np.array([_is_low(day, counts, (kinds == kinds[day]) & ~partial) for day in every.tolist()])
    # A partial day is better than none of its weekday. It then counts for the hours that it has.
    needed = partial & ~low & ~np.isin(kinds, kinds[~partial & ~low])

    def named(chosen: Flags) -> str:
        names = [
            f"{_name(int(days[day]))} ({counts[day]:,} call{'s' * int(counts[day] > 1)})"
            for day in np.flatnonzero(chosen)
        ]
        return ", ".join(names[:20]) + f" and {len(names) - 20} more" * (len(names) > 20)

    if low.any():
        sheet.warn(f"Left out of the typical week, for far fewer calls than usual: {named(low)}.")
    if (cut := partial & ~low & ~needed).any():
        sheet.warn(f"Left out of the typical week, since the log has only a part of the day: {named(cut)}.")
    if needed.any():
        sheet.warn(
            f"The log may have only a part of {named(needed)}, and no whole day to stand in. Only the hours "
            "that it has are planned."
        )
    return ~low & (~partial | needed)


def _is_low(day: int, counts: Ints, alike: Flags) -> bool:
    """Whether a day is far below the whole days that are `alike` or, if those are few, below all days."""
    usual, share = float(np.median(counts)), _OF_ALL_DAYS
    if alike.sum() >= 3:
        usual, share = float(np.median(counts[alike])), _OF_ITS_WEEKDAY
    elif alike[day] and alike.sum() == 2:
        usual, share = min(usual, float(counts[alike].max())), _OF_ITS_WEEKDAY
    return bool(counts[day] < min(share * usual, usual - 4 * np.sqrt(usual)))  # and not by chance


def _name(day: int) -> str:
    if day * DAY < DATED:
        return f"day {day + 1}"
    return f"{WEEKDAY_NAMES[weekday_of(day)]} {label(day * DAY, 'date')[:10]}"
