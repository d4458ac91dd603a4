"""The cheapest numbers of people on each shift and day that cover a need: Dantzig's set-covering program.

Time is cut wherever an interval, a shift or a break starts or ends, and every piece must be covered. So a
break that is shorter than an interval is covered too, and an interval's `rostered` are the fewest at any
moment in it. Days that no shift joins are separate programs.

A break whose time is open has a variable for each time that it may take, as in Aykin (1996). These take
people off the cover, and add up to the number on the shift.
"""

from collections import Counter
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
from orbitq.planning.staffing.shifts.reading import Shift
from orbitq.planning.staffing.shifts.times import Span, span_text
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
    """A shift on one day or, with a `pause`, one time for the loose break that `which` numbers from 1.

    `entry` numbers the pairs of a shift and a day.
    """

    entry: int
    shift: Shift
    day: int
    which: int = 0
    pause: Span | None = None

    def spans(self, period: float | None) -> Iterator[Span]:
        """When it adds to the cover, or takes from it. A typical day or week wraps round."""
        fixed = (time for span in self.shift.breaks.fixed for time in span)
        edges = self.pause or (self.shift.start, *fixed, self.shift.end)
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
                whole = _Option(options[-1].entry + 1 if options else 0, shift, day)
                if day in own or any(((starts < b) & (a < ends)).any() for a, b in whole.spans(table.period)):
                    options.append(whole)
                    for which, pauses in enumerate(shift.breaks.loose, 1):
                        options += [_Option(whole.entry, shift, day, which, pause) for pause in pauses]
    return options


def _of_queue(table: Forecast, places: Ints, shifts: Sequence[Shift], needed: Ints) -> Roster:
    starts, ends = table.starts[places], table.starts[places] + table.lengths[places]
    options = _options(table, starts, ends, shifts)
    if not options:
        return Roster([], np.zeros(len(places), np.int64), needed > 0, 0.0, 0.0, True)
    spans = [(k, *span) for k, option in enumerate(options) for span in option.spans(table.period)]
    owners, since, until = np.array(spans).T
    edges = np.unique(np.concatenate([starts, ends, since, until]))
    signs = sparse.diags_array([-1.0 if option.pause else 1.0 for option in options])
    on_duty = (_ranges(edges, since, until, owners, len(options)).T @ signs).tocsr()
    # A row for each piece of each interval. An hour that the clock repeats has its pieces twice.
    intervals, pieces = _ranges(edges, starts, ends, np.arange(len(places)), len(places)).nonzero()
    cover, wanted = on_duty[pieces], needed[intervals].astype(float)
    firsts = [option for option in options if not option.pause]
    totals, fewest, most = _limits(options)
    # A piece can be covered if some shift is on duty in it and can take its breaks at other times.
    evenly = [1 / len(each.shift.breaks.loose[each.which - 1]) if each.pause else 1 for each in options]
    useful = (wanted > 0) & (cover @ np.array(evenly, float) > 1e-9)
    found = _solved(
        np.array([0 if option.pause else option.shift.cost for option in options], float),
        sparse.vstack([cover[np.flatnonzero(useful)], totals]).tocsr(),
        np.append(wanted[useful], fewest),
        np.append(np.full(useful.sum(), np.inf), most),
        int(useful.sum()),
    )
    rostered = np.minimum.reduceat(cover @ found.counts, np.searchsorted(intervals, np.arange(len(places))))
    taken: dict[tuple[int, int], list[Span]] = {}
    counts = {}
    for option, count in zip(options, found.counts.tolist(), strict=True):
        if option.pause:
            taken.setdefault((option.entry, option.which), []).extend([option.pause] * count)
        else:
            counts[option.entry] = count
    listed = [
        {
            "name": each.shift.name,
            "count": counts[each.entry],
            "queue": table.queues[places[0]],
            "day": table.day_name(each.day),
            "start": span_text((each.shift.start, each.shift.end)).partition("-")[0],
            "end": span_text((each.shift.start, each.shift.end)).partition("-")[2],
            "cost": counts[each.entry] * each.shift.cost,
            "breaks": _listed_breaks(each, counts[each.entry], taken),
        }
        for each in firsts
    ]
    return Roster(listed, rostered.astype(np.int64), rostered < needed, found.cost, found.bound, found.proven)


def _limits(options: Sequence[_Option]) -> tuple[Any, list[float], list[float]]:
    """Rows, with their bounds, that keep each shift within its limits and give all on it each loose break."""
    rows: dict[tuple[int, int], int] = {}
    cells, low, high, whole = [], [], [], 0
    for column, option in enumerate(options):
        whole = whole if option.pause else column
        if (option.entry, option.which) not in rows:
            rows[option.entry, option.which] = len(rows)
            low.append(0.0 if option.pause else option.shift.fewest)
            high.append(0.0 if option.pause else option.shift.most)
            cells += [(-1, len(rows) - 1, whole)] * bool(option.pause)
        cells.append((1, rows[option.entry, option.which], column))
    values, *places = np.array(cells).T
    return sparse.csr_array((values.astype(float), tuple(places))), low, high


def _listed_breaks(
    option: _Option, count: int, taken: dict[tuple[int, int], list[Span]]
) -> list[dict[str, Any]]:
    """How many have each set of breaks. One who takes the first break early takes the others early too."""
    breaks = option.shift.breaks
    loose = [taken[option.entry, which + 1] for which in range(len(breaks.loose))]
    sets = Counter(tuple(sorted([*breaks.fixed, *(each[one] for each in loose)])) for one in range(count))
    return [{"times": ", ".join(map(span_text, spans)), "count": n} for spans, n in sets.items() if spans]


def _ranges(edges: Floats, since: Floats, until: Floats, rows: Floats | Ints, height: int) -> Any:
    """A matrix with a column for each piece between the edges, and a 1 where a row's span holds the piece."""
    firsts, lasts = np.searchsorted(edges, since), np.searchsorted(edges, until)
    columns = np.concatenate([np.arange(a, b) for a, b in zip(firsts, lasts, strict=True)])
    cells = (np.repeat(rows.astype(np.int64), lasts - firsts), columns)
    return sparse.csr_array((np.ones(len(columns)), cells), shape=(height, len(edges) - 1))


def _solved(costs: Floats, matrix: Any, low: Floats, high: Floats, needs: int) -> Cheapest:
    """The first `needs` rows are needs. The others are those of `_limits`."""
    _, groups = connected_components(abs(matrix).T @ abs(matrix), directed=False)
    counts, parts = np.zeros(len(costs), np.int64), []
    for group in np.unique(groups):
        columns = np.flatnonzero(groups == group)
        rows = np.flatnonzero(abs(matrix[:, columns]).sum(axis=1))
        own, wanted = matrix[rows][:, columns], low[rows]
        # At worst, a shift needs the greatest need for each time that a break may take.
        most = float(wanted.max()) * (1 + int((own[: int((rows < needs).sum())].sum(axis=0) < 0).sum()))
        found = cheapest(costs[columns], own, wanted, high[rows], 0, most)
        if found is None:
            found = _short_handed(costs[columns], own, wanted, high[rows], int((rows < needs).sum()), most)
        counts[columns] = found.counts[: len(columns)]
        parts.append(found)
    return Cheapest(counts, float(costs @ counts), sum(p.bound for p in parts), all(p.proven for p in parts))


def _short_handed(costs: Floats, matrix: Any, low: Floats, high: Floats, needs: int, most: float) -> Cheapest:
    """The cheapest of the rosters that fall short by the least, where the limits on shifts leave no cover."""
    lacking = np.append(np.zeros(len(costs)), np.ones(needs))
    widened = sparse.hstack([matrix, sparse.eye_array(len(low), needs)])
    least = cheapest(lacking, widened, low, high, 0, most)
    assert least is not None
    found = cheapest(
        np.append(costs, np.zeros(needs)),
        sparse.vstack([widened, sparse.csr_array(lacking[None])]),
        np.append(low, 0),
        np.append(high, least.cost),
        0,
        most,
    )
    assert found is not None
    return Cheapest(found.counts, found.cost, found.bound, found.proven and least.proven)
