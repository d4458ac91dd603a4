"""Which column plays which role: as the user says, as a known export has it, or by name and values."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError
from orbitq.planning.names import Roles, says
from orbitq.sheets.instants import DAY, DateOrderError, Instants, instants
from orbitq.sheets.sheet import Sheet, key
from orbitq.sheets.sources import column_in
from orbitq.sheets.values import durations, numbers

Content = Literal["stamp", "date", "clock", "number", "duration", "words"]

_OWN_FLAGS = "arrival date wait service outcome caller agent answered end start calls handle_time agents"
_TIME_WORDS = "time duration length secs second 時間 время zeit dauer"
_SAMPLE = 400


def flag(role: str, value: str = "") -> str:
    """The flag that names the column of a role, or that gives it `value`."""
    if role in _OWN_FLAGS.split():
        return f"--{role.replace('_', '-')}-column {value}".strip()
    return f"--column {role}={value or 'NAME'}"


def sample_rows(count: int) -> Ints:
    """Some rows in order, drawn at random since a log may repeat a pattern."""
    if count <= _SAMPLE:
        return np.arange(count)
    return np.unique(np.random.default_rng(0).integers(count, size=_SAMPLE))


def _sample_of(sheet: Sheet) -> Sheet:
    return replace(sheet.part(sample_rows(sheet.frame.height)), warnings=[])


class Columns(dict[str, str]):
    """The column for each role that has one. `given` are the roles that the user has named, even as none."""

    def __init__(self, sheet: Sheet, roles: Roles, given: Mapping[str, str], order: str | None) -> None:
        super().__init__(
            {role: sheet.named(name, flag(role)) for role, name in given.items() if name != "none"}
        )
        self.sheet, self.roles, self.given, self.order = sheet, roles, set(given), order
        self.closed = set(given)
        for role, names in (sheet.export.columns if sheet.export else {}).items():
            column = column_in(sheet, names)
            if role in roles and role not in given and (column or names == "none"):
                self.closed.add(role)
                if column and sheet.filled(column).any() and column not in given.values():
                    self[role] = column
        self._sample = _sample_of(sheet)
        self._contents: dict[str, Content] = {}

    @property
    def free(self) -> list[str]:
        """The columns that hold something and have no role."""
        return [each.name for each in self.sheet.frame if each.name not in self.values() and each.count()]

    def named_like(self, role: str) -> list[str]:
        """The free columns whose names suit a role, the likeliest first."""
        ranks = {column: self.roles[role].rank(column) for column in self.free}
        return sorted(
            (column for column, rank in ranks.items() if rank), key=lambda column: ranks[column] or ()
        )

    def find(self, roles: list[str], suits: Callable[[str, str], bool]) -> None:
        """Give each of `roles` a column whose values suit it. Exact names are served before the others."""
        for loose in (False, True):
            for role in roles:
                if role in self or role in self.closed:
                    continue
                for column in self.named_like(role):
                    if (self.roles[role].rank(column) or (True,))[0] == loose and suits(role, column):
                        self[role] = column
                        break

    def require(self, role: str, meaning: str) -> str:
        if role not in self:
            raise InputError(
                f"no column holds {meaning}. Name it with {flag(role)}; there are {self.sheet.listing()}."
            )
        return self[role]

    def only(self, roles: set[str]) -> dict[str, str]:
        return {role: self[role] for role in self.roles if role in self and role in roles}

    def replace(self, cells: pl.Series) -> None:
        """Put `cells` in the place of the column of their name."""
        self.sheet.frame = self.sheet.frame.with_columns(cells)
        self._sample, self._contents = _sample_of(self.sheet), {}

    # What follows looks at a sample of the rows only.

    def texts(self, column: str) -> pl.Series:
        return self._sample.texts(column).drop_nulls()

    def instants(self, column: str) -> Instants:
        try:
            return instants(self._sample, column, None, self.order)
        except DateOrderError:  # asked when the whole column is read, if it matters then
            return instants(self._sample, column, None, "dmy")

    def durations(self, column: str) -> Floats:
        return durations(self._sample, column)

    def numbers(self, column: str) -> Floats:
        return numbers(self._sample, column)

    def readable(self, column: str, values: Floats) -> bool:
        return bool(np.isfinite(values).sum() >= self._sample.frame[column].count() / 2)

    def content(self, column: str) -> Content:
        """What a column holds. A stamp is a date with a time, and a clock may also be a duration."""
        if column not in self._contents:
            self._contents[column] = self._content(column)
        return self._contents[column]

    def _content(self, column: str) -> Content:
        if self.readable(column, self.numbers(column)):
            return "number"
        read = self.instants(column)
        if not self.readable(column, read.seconds):
            return "duration" if self.readable(column, self.durations(column)) else "words"
        if read.kind == "date":
            return "stamp" if (read.seconds % DAY > 0).any() else "date"
        return read.kind

    def is_timed(self, column: str) -> bool:
        """Whether a column looks like durations."""
        content = self.content(column)
        if content == "number":
            named = self.sheet.unit(column) or says(column, _TIME_WORDS) or key(column).endswith("sec")
            values = self.numbers(column)
            return bool(named and median(values) < 1e8 and (values > 0).any())
        return content in ("clock", "duration") and bool((self.durations(column) > 0).any())

    def unused_times(self) -> list[str]:
        return list(filter(self.is_timed, self.free))


def median(values: Floats) -> float:
    """The median of those that are known, or NaN."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
