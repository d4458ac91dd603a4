"""The description of one product's export, as the files in `sources` state it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, eq=False, kw_only=True)
class ExportFormat:
    """One kind of file. It is known by `marks`, by `cells` or by `line`.

    Where a column is named, "a|b" means the first of the two that the file has.

    Attributes:
        product: The name of its TOML file, which is what `--format` takes.
        holds: What a row is: a call or a part of one, a request, or an interval.
        marks: Columns that the header must have.
        fields: The columns of a file without a header, in order. It may have fewer or more.
        cells: For such a file, a pattern that each of some columns matches.
        line: For a file that is no table, a pattern whose named groups are the columns.
        columns: The column for a role, or "none". In calls and intervals, others are found as in any table.
        unit: Of the durations that are plain numbers, unless the values show another.
        stamp: Whether the time of a request is that of its start or of its end.
        hold_in_talk: Whether the talk time includes the time on hold, unless the values show otherwise.
        outcomes: The product's own words for each outcome.
        leave_out: Rules that drop rows, with `reason`, `column`, and a pattern under `when` or `unless`.
            A rule that would drop every row does not apply.
        derive: Further columns, each as the column that it is cut from and a pattern with one group.
        caution: A warning for a log in which hardly anyone seems to wait.
    """

    product: str
    title: str
    holds: Literal["calls", "requests", "intervals"]
    marks: list[str] = field(default_factory=list)
    fields: list[str] = field(default_factory=list)
    cells: dict[str, str] = field(default_factory=dict)
    line: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    unit: str = "s"
    stamp: Literal["start", "end"] = "start"
    hold_in_talk: bool = False
    outcomes: dict[str, list[str]] = field(default_factory=dict)
    leave_out: list[dict[str, str]] = field(default_factory=list)
    derive: dict[str, list[str]] = field(default_factory=dict)
    caution: str = ""

    def fits(self, row: Sequence[str]) -> bool:
        """Whether `row` could be one of this export's, in a file without a header."""
        cells = dict(zip(self.fields, row, strict=False))
        return bool(self.cells) and all(
            name in cells and re.fullmatch(pattern, cells[name].strip()[:200], re.IGNORECASE)
            for name, pattern in self.cells.items()
        )
