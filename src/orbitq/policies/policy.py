"""A stationary policy as a table, and the CSV file that stores it."""

import csv
import io
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.errors import InputError, located
from orbitq.files import PathLike, decode, ending_of, for_excel, read_bytes, write_file

# These headings have a space in them, so no variable or decision can have the same.
FORMAT, DRAW, CHANCE, RATE = "policy format", "draw number", "draw chance", "draw rate"


@dataclass(frozen=True, eq=False)
class Policy:
    """The value of each decision in each listed state.

    A state that is not listed is matched one variable at a time, from the left: to the greatest listed value
    that is no higher than its own, or else to the least.

    A policy that randomizes has `DRAW` as its first variable. That is a number which is drawn anew at the
    rate `redraw_rate`, with the `chances`.

    Attributes:
        variables: The names of the variables that it reads.
        decisions: The names of the decisions.
        states: A row for each listed state, in lexicographic order.
        values: For each of them, a row of the decisions' values.
    """

    variables: tuple[str, ...]
    decisions: tuple[str, ...]
    states: Ints
    values: Floats
    chances: tuple[float, ...] = ()
    redraw_rate: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        draws = {"chances": list(self.chances), "redraw_rate": self.redraw_rate} if self.chances else {}
        names = {"variables": list(self.variables), "decisions": list(self.decisions)}
        return {**names, "states": self.states.tolist(), "values": self.values.tolist(), **draws}

    def to_csv(self) -> str:
        """The text of the policy file."""
        lines = [",".join([*self.variables, *self.decisions, *[CHANCE, RATE] * bool(self.chances), FORMAT])]
        for state, values in zip(self.states.tolist(), self.values.tolist(), strict=True):
            draw = [self.chances[state[0]], self.redraw_rate] if self.chances else []
            lines.append(",".join(map(number_text, (*state, *values, *draw, 1))))
        return for_excel("\n".join(lines) + "\n")

    def save(self, path: PathLike) -> None:
        """Write the policy file."""
        check_ending(path)
        write_file(path, self.to_csv())


def check_ending(path: PathLike) -> None:
    ending_of(path, ("csv",), "policy")


def number_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def read_policy(path: PathLike, decisions: Collection[str]) -> Policy:
    """The policy in a file, for a model with these decisions. Every other column is a variable."""
    data = read_bytes(path)
    with located(str(path)):
        header, table = _numbers(decode(data)[0])
        columns = dict(zip(header, table.T, strict=True))
        if (version := columns.pop(FORMAT, np.ones(1))).min() != 1 or version.max() != 1:
            other = version[version != 1][0]
            raise InputError(f"this orbitq reads policies of format 1, not {other:g}. Upgrade it.")
        for name in decisions:
            if name not in columns:
                raise InputError(f"has no column for the decision '{name}'. It has: {', '.join(header)}.")
        values = np.column_stack([columns.pop(name) for name in decisions])
        chances, rate = _draws(columns) if {DRAW, CHANCE, RATE} & set(columns) else ((), 0.0)
        variables = sorted(columns, key=lambda name: name != DRAW)
        for name in variables:
            if (odd := (columns[name] % 1 != 0) | (np.abs(columns[name]) > 2**53)).any():
                raise InputError(f"{name} is a variable, but has the value {columns[name][odd][0]:g}.")
        states = np.array([columns[name] for name in variables], dtype=np.int64).reshape(-1, len(values)).T
        order = np.lexsort(states.T[::-1]) if variables else np.arange(len(values))
        states, values = states[order], values[order]
        if (twice := (states[1:] == states[:-1]).all(axis=1)).any():
            state = ", ".join(f"{n} = {x}" for n, x in zip(variables, states[twice.argmax()], strict=True))
            raise InputError(f"lists the state ({state}) twice. Keep one row for it.")
    return Policy(tuple(variables), tuple(decisions), states, values, chances, rate)


def _numbers(text: str) -> tuple[list[str], Floats]:
    """The headings and the rows. A spreadsheet may have saved them with semicolons and decimal commas."""
    first = text.lstrip().partition("\n")[0]
    delimiter = max(",;\t", key=first.count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
    try:
        lines = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise InputError(f"is not a CSV file ({error}). Give one that `orbitq control` wrote.") from None
    if len(lines) < 2:
        raise InputError("a policy needs a row of headings and a row for at least one state.")
    header = [cell.strip() for cell in lines[0][1]]
    if len(set(header)) < len(header) or "" in header:
        raise InputError("each column needs a heading of its own: a variable or a decision.")
    rows = []
    for number, cells in lines[1:]:
        try:
            row = [float(cell.replace(",", ".") if delimiter != "," else cell) for cell in cells]
        except ValueError:
            row = []
        if len(row) != len(header) or not all(map(math.isfinite, row)):
            raise InputError(f"line {number}: must hold {len(header)} finite numbers, one for each heading.")
        rows.append(row)
    return header, np.array(rows)


def _draws(columns: dict[str, Floats]) -> tuple[tuple[float, ...], float]:
    """The chance of each draw and the rate of drawing, whose columns are taken out."""
    if not {DRAW, CHANCE, RATE} <= set(columns):
        raise InputError(f"a policy that randomizes needs the columns '{DRAW}', '{CHANCE}' and '{RATE}'.")
    draws, chances, rates = np.unique([columns[DRAW], columns.pop(CHANCE), columns.pop(RATE)], axis=1)
    in_order = np.array_equal(draws, np.arange(len(draws)))
    if not in_order or chances.min() < 0 or abs(chances.sum() - 1) > 1e-6 or np.ptp(rates) or rates[0] <= 0:
        raise InputError(
            "the draws must be numbered from 0, each with one chance. The chances must sum to 1, and all "
            "rows must have the same rate, above 0."
        )
    return tuple(chances.tolist()), float(rates[0])
