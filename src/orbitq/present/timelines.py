"""The time axis of a plan's figure, on which every day has the same hours and closed ones stay blank."""

import math
from typing import Any

import numpy as np

from orbitq.present.canvas import MUTED, Axes
from orbitq.sheets.instants import DAY, HOUR, clock_in

_MOST_TICKS, _MOST_DIVIDED_DAYS = 8, 62


class Timeline:
    """The `starts` and `ends` of one queue's intervals along the axis, in seconds."""

    def __init__(self, rows: list[dict[str, Any]]) -> None:
        self._rows = rows
        names, times = zip(*(row["start"].rpartition(" ")[::2] for row in rows), strict=True)
        clock = np.array([clock_in(time) if ":" in time else math.nan for time in times])
        lengths = np.array([row["interval_length"] for row in rows], float)
        self._days: dict[float, str] = {}
        self._width = 0.0
        if np.isnan(clock).any():
            starts = np.cumsum(lengths) - lengths
        elif len(set(names)) == 1:
            starts = clock + DAY * np.cumsum(np.diff(clock, prepend=clock[0]) < -HOUR)
        else:
            changes = np.append(True, np.array(names[1:]) != np.array(names[:-1]))
            self._width = float((clock + lengths).max() - clock.min())
            days = np.cumsum(changes) - 1
            starts = days * self._width + clock - clock.min()
            self._days = {days[row] * self._width: names[row] for row in np.flatnonzero(changes)}
        # Where a clock is put back, the later intervals make room for the hour that is there twice.
        overlaps = np.maximum(starts[:-1] + lengths[:-1] - starts[1:], 0)
        self.starts = starts + np.append(0, np.cumsum(overlaps))
        self.ends = self.starts + lengths

    def steps(self, axes: Axes, key: str, name: str, color: str, dash: str, scale: float = 1) -> None:
        """Draw a column of the intervals, with a break in the line at each gap."""
        values = scale * np.array([row[key] for row in self._rows], float)
        gaps = np.flatnonzero(self.starts[1:] > self.ends[:-1] + 1.5) + 1
        edges = np.append(np.insert(self.starts, gaps, self.ends[gaps - 1]), self.ends[-1])
        values = np.insert(values, gaps, np.nan)
        axes.stairs(values, edges, baseline=None, label=name, color=color, linestyle=dash, linewidth=1.6)

    def mark(self, axes: Axes) -> None:
        """Divide the days, and name some days or, if those are few, some intervals."""
        days, count = list(self._days), len(self._rows)
        for edge in days[1:] if len(days) <= _MOST_DIVIDED_DAYS else ():
            axes.axvline(edge, color=MUTED, linewidth=0.8)
        if len(days) > 2:
            most = _MOST_TICKS if len(self._days[0]) < 6 else 5
            shown = days[:: math.ceil(len(days) / most)]
            axes.set_xticks([day + self._width / 2 for day in shown], [self._days[day][:30] for day in shown])
            axes.grid(False, axis="x")
        else:
            steps = (step for step in (1, 2, 4, 6, 12, 24, 48, 96) if count <= _MOST_TICKS * step)
            step = next(steps, count // (_MOST_TICKS - 1) + 1)
            labels = [row["start"][:30].replace(" ", "\n") for row in self._rows[::step]]
            axes.set_xticks(self.starts[::step], labels)
        axes.set_xlim(0 if days else self.starts[0], max(self.ends[-1], len(days) * self._width))
