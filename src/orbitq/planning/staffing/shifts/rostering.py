"""The cheapest numbers of people on each shift and day that cover a need: Dantzig's set-covering program.

Time is cut wherever an interval, a shift or a break starts or ends, and every piece must be covered. So a
break that is shorter than an interval is covered too, and an interval's `rostered` are the fewest at any
moment in it. Days that no shift joins are separate programs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import InputError
from orbitq.planning.staffing.forecasts.forecast import Forecast
from orbitq.planning.staffing.integer_programs import Cheapest, cheapest
from orbitq.planning.staffing.shifts.reading import Shift, Span, span_text
from orbitq.sheets.instants import DAY


@dataclass(frozen=True, eq=False)
class Roster:
    """`shifts` has a dictionary for each queue, day and shift. `rostered` and `uncovered` are by interval."""

    shifts: list[dict[str, Any]]
    rostered: Ints
    uncovered: Flags
    cost: float
    bound: float
    proven: bool


@dataclass(frozen=True)
class _Option:
    """A shift on one day, with its breaks in place. `entry` numbers the pairs of a shift and a day."""

    entry: int
    shift: Shift
    day: int
    breaks: tuple[Span, ...]

    def spans(self, period: float | None) -> Iterator[Span]:
        """When it is on duty. In a typical day or week, what runs past the end covers the start."""
        edges: list[float] = [
            self.shift.start,
            *(time for span in self.breaks for time in span),
            self.shift.end,
        ]
        for back in (0.0, period, -period) if period else (0.0,):
            times = [self.day * DAY + time - back for time in edges]
            yield from zip(times[::2], times[1::2], strict=True)


def cheapest_roster(table: Forecast, shifts: Sequence[Shift], needed: Sequence[int]) -> Roster:
    """The roster of every queue. Where the shifts cannot cover the need, they cover as much as they can."""
    if np.isnan(table.starts).any():
        raise InputError("--shifts: the intervals have no times of day. Write their starts as 08:30.")
    if table.first_weekday is None and (bound := next((each for each in shifts if each.days), None)):
        raise InputError(
            f"--shifts: '{bound.name}' has `days`, but the intervals have no weekdays. Give them dates or "
            "weekdays, or leave out that column."
        )
    rosters: list[Roster] = []
    for queue in dict.fromkeys(table.queues):
        places = np.flatnonzero([each == queue for each in table.queues])
        rosters.append(_of_queue(table, places, shifts, np.array(needed)[places]))
    return Roster(
        shifts=[entry for each in rosters for entry in each.shifts],
        rostered=np.concatenate([each.rostered for each in rosters]),
        uncovered=np.concatenate([each.uncovered for each in rosters]),
        cost=sum(each.cost for each in rosters),
        bound=sum(each.bound for each in rosters),
        proven=all(each.proven for each in rosters),
    )


def _placings(shift: Shift) -> list[tuple[Span, ...]]:
    """A loose break may lie anywhere in the middle half of the shift, in steps of 15 or 30 minutes."""
    if not shift.loose_break:
        return [shift.breaks]
    step, length = 900 if shift.loose_break % 1800 else 1800, shift.end - shift.start
    first, last = math.ceil(length / 4 / step), math.floor((3 * length / 4 - shift.loose_break) / step)
    offsets: list[float] = [step * count for count in range(first, last + 1)] or [
        (length - shift.loose_break) / 2
    ]
    return [((shift.start + offset, shift.start + offset + shift.loose_break),) for offset in offsets]


def _options(table: Forecast, starts: Floats, ends: Floats, shifts: Sequence[Shift]) -> list[_Option]:
    own = set((starts // DAY).astype(int).tolist())
    # A night shift may start on the eve of a day, and one interval may run into the next.
    days = own | {day - 1 for day in own} | set(((ends - 1) // DAY).astype(int).tolist())
    first = min(own)
    if table.period:
        days = {first + (day - first) % round(table.period / DAY) for day in days}
    options: list[_Option] = []
    for day in sorted(days):
        for shift in shifts:
            if shift.days is None or ((table.first_weekday or 0) + day) % 7 in shift.days:
                whole = _Option(0, shift, day, ())
                if day in own or any(((starts < b) & (a < ends)).any() for a, b in whole.spans(table.period)):
                    entry = options[-1].entry + 1 if options else 0
                    options += [_Option(entry, shift, day, breaks) for breaks in _placings(shift)]
    return options


def _of_queue(table: Forecast, places: Ints, shifts: Sequence[Shift], needed: Ints) -> Roster:
    starts, ends = table.starts[places], table.starts[places] + table.lengths[places]
    options = _options(table, starts, ends, shifts)
    if not options:
        return Roster([], np.zeros(len(places), np.int64), needed > 0, 0.0, 0.0, True)
    spans = [(k, *span) for k, option in enumerate(options) for span in option.spans(table.period)]
    owners, since, until = np.array(spans).T
    edges = np.unique(np.concatenate([starts, ends, since, until]))
    on_duty = _ranges(edges, since, until, owners, len(options)).T.tocsr()
    # A row for each piece of each interval. An hour that the clock repeats has its pieces twice.
    intervals, pieces = _ranges(edges, starts, ends, np.arange(len(places)), len(places)).nonzero()
    cover, wanted = on_duty[pieces], needed[intervals].astype(float)
    entries = [option.entry for option in options]
    totals = sparse.csr_array((np.ones(len(options)), (entries, np.arange(len(options)))))
    firsts = [options[k] for k in np.unique(entries, return_index=True)[1]]
    useful = (wanted > 0) & (cover.sum(axis=1) > 0)
    found = _solved(
        np.array([option.shift.cost for option in options]),
        sparse.vstack([cover[np.flatnonzero(useful)], totals]).tocsr(),
        np.append(wanted[useful], [each.shift.fewest for each in firsts]),
        np.append(np.full(useful.sum(), np.inf), [each.shift.most for each in firsts]),
        int(useful.sum()),
    )
    rostered = np.minimum.reduceat(cover @ found.counts, np.searchsorted(intervals, np.arange(len(places))))
    listed = [
        {
            "name": each.shift.name,
            "count": 0,
            "queue": table.queues[places[0]],
            "day": table.day_name(each.day),
            "start": span_text((each.shift.start, each.shift.end)).partition("-")[0],
            "end": span_text((each.shift.start, each.shift.end)).partition("-")[2],
            "cost": 0.0,
            "breaks": [],
        }
        for each in firsts
    ]
    for option, count in zip(options, found.counts.tolist(), strict=True):
        entry: dict[str, Any] = listed[option.entry]
        entry["count"] += count
        entry["cost"] += count * option.shift.cost
        if count and option.breaks:
            entry["breaks"].append({"times": ", ".join(map(span_text, option.breaks)), "count": count})
    return Roster(listed, rostered.astype(np.int64), rostered < needed, found.cost, found.bound, found.proven)


def _ranges(edges: Floats, since: Floats, until: Floats, rows: Floats | Ints, height: int) -> Any:
    """A matrix with a column for each piece between the edges, and a 1 where a row's span holds the piece."""
    firsts, lasts = np.searchsorted(edges, since), np.searchsorted(edges, until)
    columns = np.concatenate([np.arange(a, b) for a, b in zip(firsts, lasts, strict=True)])
    cells = (np.repeat(rows.astype(np.int64), lasts - firsts), columns)
    return sparse.csr_array((np.ones(len(columns)), cells), shape=(height, len(edges) - 1))


def _solved(costs: Floats, matrix: Any, low: Floats, high: Floats, needs: int) -> Cheapest:
    """The first `needs` rows are needs. The others hold the numbers on each shift to its limits."""
    _, groups = connected_components(matrix.T @ matrix, directed=False)
    counts, parts = np.zeros(len(costs), np.int64), []
    for group in np.unique(groups):
        columns = np.flatnonzero(groups == group)
        rows = np.flatnonzero(matrix[:, columns].sum(axis=1))
        own, wanted, most = matrix[rows][:, columns], low[rows], float(low[rows].max())
        found = cheapest(costs[columns], own, wanted, high[rows], 0, most)
        if found is None:
            found = _short_handed(costs[columns], own, wanted, high[rows], int((rows < needs).sum()))
        counts[columns] = found.counts[: len(columns)]
        parts.append(found)
    return Cheapest(counts, float(costs @ counts), sum(p.bound for p in parts), all(p.proven for p in parts))


def _short_handed(costs: Floats, matrix: Any, low: Floats, high: Floats, needs: int) -> Cheapest:
    """The cheapest of the rosters that fall short by the least, where the limits on shifts leave no cover."""
    lacking = np.append(np.zeros(len(costs)), np.ones(needs))
    widened = sparse.hstack([matrix, sparse.eye_array(len(low), needs)])
    least = cheapest(lacking, widened, low, high, 0, float(low.max()))
    assert least is not None
    found = cheapest(
        np.append(costs, np.zeros(needs)),
        sparse.vstack([widened, sparse.csr_array(lacking[None])]),
        np.append(low, 0),
        np.append(high, least.cost),
        0,
        float(low.max()),
    )
    assert found is not None
    return Cheapest(found.counts, found.cost, found.bound, found.proven and least.proven)
