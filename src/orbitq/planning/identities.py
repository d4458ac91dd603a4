"""The durations in a table, and what their values show of their units and of how they add up.

A log obeys identities such as end − start = wait + talk + hold. Which columns make up a total, and in which
units, is found by trying each choice on a sample of the rows. Where no identity holds, a unit is judged by
whether any real center could have such times.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.planning.columns import Columns, median, sample_rows
from orbitq.planning.reading import UNIT_NAMES, unit_name
from orbitq.sheets.instants import DAY, HOUR
from orbitq.sheets.sheet import UNITS, Mask
from orbitq.sheets.values import durations, resolution

_UNITS = [UNITS[name] for name in UNIT_NAMES]
_AGREEING = 0.8  # the share of rows in which an identity must hold


class Durations(dict[str, Floats]):
    """Seconds by role, for every row. `free` are the roles whose plain numbers have no stated unit."""

    def __init__(self, columns: Columns) -> None:
        super().__init__()
        self.columns, self.sheet = columns, columns.sheet
        self.free: set[str] = set()
        self.steps: dict[str, float] = {}  # to which each is rounded
        self._given = set(self.sheet.units)
        self._rows = sample_rows(self.sheet.frame.height)

    def read(self, role: str) -> None:
        """Read the column of a role."""
        column, export = self.columns[role], self.sheet.export
        plain = self.columns.content(column) == "number"
        if plain and self.sheet.unit(column) is None:
            self.free.add(role)
            self.sheet.units[column] = UNITS[export.unit] if export else 1.0
        values = durations(self.sheet, column)
        unit = (self.sheet.unit(column) or 1) if plain else 1
        self[role] = np.where(np.isfinite(values), values, np.nan)
        self.steps[role] = min(resolution(self._known(role) / unit), 1) * unit
        if not plain and self.sheet.units.pop(column, None) == 60 and self._in_whole_minutes(role):
            self[role] = self[role] / 60  # --unit min says that 3:20:00 was typed as 3:20

    def put(self, name: str, seconds: Floats, step: float) -> None:
        """Add a duration that was worked out, such as the time between two stamps."""
        self[name], self.steps[name] = seconds, step

    def keep(self, roles: list[str]) -> None:
        for role in set(self) - set(roles):
            del self[role]
            self.free.discard(role)

    def rename(self, role: str, meaning: str) -> None:
        self.columns[meaning] = self.columns.pop(role)
        self.put(meaning, self.pop(role), self.steps.pop(role))
        self.free = {meaning if each == role else each for each in self.free}

    def _known(self, role: str) -> Floats:
        values = self[role][self._rows]
        return values[np.isfinite(values)]

    def typical(self, role: str) -> float:
        """The median of the positive values."""
        values = self._known(role)
        return median(values[values > 0] if (values > 0).any() else self[role][self[role] > 0])

    def has(self, role: str) -> bool:
        """Whether the role has a column that is not all zero."""
        return role in self and self.typical(role) > 0

    @property
    def slack(self) -> float:
        """How far rounding may move a sum."""
        return 2 * max([1e-6, *self.steps.values()])

    def unit_for(self, role: str, seconds: float) -> float:
        """The unit in which a free role's typical value is nearest to `seconds`."""
        return min(
            _UNITS, key=lambda unit: abs(np.log(self.typical(role) / self.unit(role) * unit / seconds))
        )

    def unit(self, role: str) -> float:
        return self.sheet.units[self.columns[role]] if role in self.free else 1.0

    def rescale(self, role: str, unit: float) -> None:
        """Settle the unit of a free role."""
        factor = unit / self.unit(role)
        self[role], self.steps[role] = self[role] * factor, self.steps[role] * factor
        self.sheet.units[self.columns[role]] = unit
        self.free.remove(role)

    def parts_of(
        self, total: str, first: str, others: Sequence[str] = (), among: Mask | None = None
    ) -> set[str] | None:
        """The roles that add up to `total`: `first` and any of `others`. None if no choice does.

        The units in which they add up are settled. `among` limits the rows.
        """
        if total not in self or first not in self:
            return None
        roles = [total, first, *(role for role in others if self.has(role))]
        rows = self._rows if among is None else self._rows[among[self._rows]]
        table = np.array([self[role][rows] for role in roles])
        table = np.nan_to_num(table[:, (table[0] > 0) & (table[1] > 0)])
        if table.shape[1] < min(3, len(self._rows)):
            return None
        choices = np.array([(-1, 1, *rest) for rest in product((0, 1), repeat=len(roles) - 2)])
        best, found = np.inf, None
        for units in self._units(roles):
            factors = np.array([units.get(role, self.unit(role)) / self.unit(role) for role in roles])
            size = float(np.median(table[0])) * factors[0]
            rounding = np.abs(choices) @ (factors * [self.steps[role] for role in roles]) + 0.002 * size
            misses = np.abs((choices * factors) @ table)
            holds = ((misses <= rounding[:, None]).mean(axis=1) >= _AGREEING) & (rounding < size / 3)
            # The least error wins. Each further part or changed unit must earn its place.
            scores = np.minimum(misses / size, 0.5).mean(axis=1) * 1.2 ** (factors != 1).sum()
            scores = np.where(holds, scores + 1e-6 * (choices.sum(axis=1) + (factors != 1).sum()), np.inf)
            if scores.min() < best:
                best, found = scores.min(), (choices[scores.argmin()], units)
        if found is None:
            return None
        used = [role for role, sign in zip(roles, found[0], strict=True) if sign]
        self._settle({role: found[1].get(role, self.unit(role)) for role in used if role in self.free}, used)
        return set(used[1:])

    def _units(self, roles: list[str]) -> Iterator[dict[str, float]]:
        """The units to try: as they stand, one for all, and one for all but one."""
        free = [role for role in roles if role in self.free]
        yield {}
        if len(free) == len(roles):  # only their ratios show, so the first keeps its unit
            free = free[1:]
            yield from ({roles[0]: unit} for unit in _UNITS if unit < self.unit(roles[0]))
            yield from (dict.fromkeys(chosen, 1e-3) for chosen in (free, *([role] for role in free)))
            return
        for shared in _UNITS if free else ():
            yield dict.fromkeys(free, shared)
            for role, unit in product(free if len(free) > 1 else (), _UNITS):
                yield dict.fromkeys(free, shared) | {role: unit}

    def _settle(self, units: dict[str, float], used: list[str]) -> None:
        changed = {role: unit for role, unit in units.items() if unit != self.unit(role)}
        if len(units) == len(used) and not changed:
            return  # numbers that agree among themselves may still be in any unit
        for role, unit in units.items():
            self.rescale(role, unit)
        if changed and len(set(units.values())) == 1:
            self._follow(next(iter(changed.values())))

    def _follow(self, unit: float) -> None:
        """Let the free roles start from the unit that others turned out to have, unless it is absurd."""
        for role in list(self.free):
            if 0.9 < self.typical(role) * unit / self.unit(role) < HOUR:
                self.rescale(role, unit)
                self.free.add(role)

    def exceeds(self, part: str, whole: str) -> bool | None:
        """Whether `part` is at times longer than `whole`, and so cannot lie within it.

        False only if it never is, though it often would be if the two were unrelated. None if unclear.
        """
        both = (self[part] > 0) & (self[whole] > 0)
        parts, wholes = self[part][both] - self.steps[part] - self.steps[whole], self[whole][both]
        if (parts > wholes).sum() > 0.005 * len(parts):
            return True
        by_chance = np.searchsorted(np.sort(wholes), parts).sum() / max(len(parts), 1)
        return False if by_chance > max(5, 0.03 * len(parts)) else None

    def _in_whole_minutes(self, role: str) -> bool:
        return not (np.round(self._known(role)) % 60).any()

    def judge(self, main: str, *, calls: bool, rate: float, span: float = np.inf) -> None:
        """Correct or question the units that are beyond belief.

        Args:
            main: The role, or the time between two stamps, that is nearest to the length of a call.
            calls: Whether these are known to be people's calls, which last minutes.
            rate: Of arrivals, per second.
            span: The time that the table covers, which no typical call can outlast.
        """
        roles = [
            role for role in self if role in self.columns and self.columns.roles[role].kind == "duration"
        ]
        roles = [role for role in roles if self.columns[role] not in self._given and self.typical(role) > 0]
        typed = [role for role in roles if self._is_clock(role) and self._in_whole_minutes(role)]
        if calls and main in typed and self.typical(main) >= HOUR:
            for role in typed:
                self[role] = self[role] / 60
            self.sheet.warn(
                f"'{self.columns[main]}' was read as minutes and seconds, since a spreadsheet stores a typed "
                "3:20 as hours and minutes. If they are hours, give --unit h."
            )
        for role in sorted(roles, key=lambda role: role != main):
            if role in self.free:
                self._judge_number(role, main, calls, rate, span)
            longest = HOUR if role == main else min(HOUR, max(900, 10 * self.typical(main)))
            if self.typical(role) > (longest if calls else 4 * HOUR):
                self._question(role)

    def _judge_number(self, role: str, main: str, calls: bool, rate: float, span: float) -> None:
        typical, unit = self.typical(role), self.unit(role)
        longest = 2 * self.typical("end") if self.has("end") else HOUR  # a stage lies within its call
        if typical > (10_000 if calls else max(span, 10_000)):
            self.correct(role, next((each for each in (1e-3, 1e-6) if typical / unit * each < 10_000), 1e-9))
        elif not calls:
            return
        elif role == main and typical < 2 and unit < 1:
            self.correct(role, 1.0)
        elif unit == 1 and 0.9 < typical * DAY < longest and typical * rate < 0.02:
            self.correct(role, DAY)
        elif unit == 1 and (
            typical < 15 if role == main != "wait" else typical < 1 and main not in self.free
        ):
            self.sheet.warn(
                f"'{self.columns[role]}' was read as seconds. If it holds minutes, give --unit min."
            )

    def _is_clock(self, role: str) -> bool:
        column = self.columns[role]
        typed = self.sheet.frame[column].dtype == pl.Time
        return typed or bool(self.columns.texts(column).str.contains(r"^\d+:\d\d:\d\d").any())

    def correct(self, role: str, unit: float) -> None:
        """Change the unit of a free role whose values are beyond belief, and say so."""
        before = self.unit(role)
        self.sheet.warn(
            f"'{self.columns[role]}' was read as {UNIT_NAMES[unit_name(unit)]}, since in "
            f"{UNIT_NAMES[unit_name(before)]} a typical one would last {length_text(self.typical(role))}. "
            f"If that is wrong, give --unit {unit_name(before)}."
        )
        self.rescale(role, unit)
        self._follow(unit)

    def _question(self, role: str) -> None:
        column = self.columns[role]
        if role in self.free:
            cause = "If it holds milliseconds, give --unit ms."
        elif self._in_whole_minutes(role) and self._is_clock(role):
            cause = "If it holds minutes and seconds, give --unit min."
        else:
            cause = "It may be a sum over many calls, or a time of day."
        self.sheet.warn(
            f"A typical '{column}' lasts {length_text(self.typical(role))}, which is unusual. {cause}"
        )


def length_text(seconds: float) -> str:
    """A duration to three digits, in a unit that suits it."""
    for unit, name in ((DAY * 2, "days"), (HOUR, "hours"), (120, "minutes"), (1, "s")):
        if seconds >= unit:
            return f"{seconds / UNITS[name]:.3g} {name}"
    return f"{seconds * 1000:.3g} ms"
