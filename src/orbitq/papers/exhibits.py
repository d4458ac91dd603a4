"""A paper's tables and figures, and the published values that they are held against.

Those values are in published/PAPER.toml, under the citation. Each table there has rows that begin with its
`keys` and go on with a printed value for each of its `columns`, as text, so that the digits are kept. A
trailing * marks a value that is known to differ, for the reason in `difference`. The paper's module computes
the table in a function of the same name, which never sees the printed values.
"""

import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from orbitq.arrays import Ints
from orbitq.loading import AnyModel, example_path, load
from orbitq.markov.statespace.exploring import explore
from orbitq.model.expressions.tape import Tape
from orbitq.result import Estimate
from orbitq.stations.compiling import compile_model

AGREES, EXPLAINED, UNEXPLAINED = "agrees", "known difference", "unexplained"

Rows = Sequence[Sequence[float | Estimate]]


@dataclass(frozen=True)
class TableRequest:
    """What it takes to compute a table: each row's keys, each column's parameter, and a seed."""

    rows: list[list[Any]]
    values: list[float]
    seed: int


@dataclass(frozen=True, kw_only=True)
class Cell:
    """A computed value, with its 95% half-width if simulated, and the text that the paper prints for it."""

    computed: float
    error: float | None
    printed: str
    tolerance: float
    status: str

    @property
    def published(self) -> float:
        return float(self.printed)


@dataclass(frozen=True, kw_only=True)
class PaperTable:
    """`cells[i][j]` is in the row whose `keys` have the values `rows[i]`, under `columns[j]`."""

    name: str
    title: str
    keys: list[str]
    rows: list[list[Any]]
    columns: list[str]
    cells: list[list[Cell]]
    notes: list[str]
    difference: str


@dataclass(frozen=True)
class Series:
    """A curve. Those with the same `group` share a color, and those with the same `style` a dash."""

    label: str
    x: list[float]
    y: list[float]
    group: int = 0
    style: int = 0


@dataclass(frozen=True)
class FigurePanel:
    """Curves, or a diagram: the states are one series, and `arrows` holds (x, y) from and to."""

    title: str
    x_label: str
    y_label: str
    series: list[Series]
    arrows: list[list[int]] = field(default_factory=list)


@dataclass(frozen=True)
class PaperFigure:
    name: str
    title: str
    panels: list[FigurePanel]
    notes: list[str]


@dataclass(frozen=True, kw_only=True)
class Paper:
    name: str
    citation: str
    subject: str
    tables: list[PaperTable]
    figures: list[PaperFigure]


def bundled(name: str, **parameters: Any) -> AnyModel:
    """A bundled example, even if a file in the working folder has its name."""
    return load(example_path(name), **parameters)


def published(paper: str) -> dict[str, Any]:
    return tomllib.loads((Path(__file__).parent / "published" / f"{paper}.toml").read_text("utf-8"))


def fill_table(
    name: str, stated: dict[str, Any], compute: Callable[[TableRequest], Rows], seed: int
) -> PaperTable:
    """The table that `stated` describes, with the values that `compute` gives."""
    width = len(stated["keys"])
    rows = [row[:width] for row in stated["rows"]]
    computed = compute(TableRequest(rows, stated.get("values", []), seed))
    cells = [
        [_cell(value, printed, stated) for value, printed in zip(values, row[width:], strict=True)]
        for values, row in zip(computed, stated["rows"], strict=True)
    ]
    return PaperTable(
        name=name,
        title=stated["title"],
        keys=stated["keys"],
        rows=rows,
        columns=stated["columns"],
        cells=cells,
        notes=stated.get("notes", []),
        difference=stated.get("difference", ""),
    )


def _cell(value: float | Estimate, marked: str, stated: dict[str, Any]) -> Cell:
    printed, error = marked.rstrip("*"), value.error if isinstance(value, Estimate) else None
    tolerance = stated.get("tolerance") or stated["relative_tolerance"] * float(printed)
    tolerance += 2 * (error or 0)
    close = abs(float(value) - float(printed)) <= tolerance
    status = AGREES if close else EXPLAINED if marked != printed else UNEXPLAINED
    return Cell(computed=float(value), error=error, printed=printed, tolerance=tolerance, status=status)


def state_diagram(model: AnyModel, across: str, up: str, most: int) -> FigurePanel:
    """The model's states and transitions, by two of its variables, up to the value `most` of the first."""
    process = compile_model(model)
    space = explore(process, dict.fromkeys(process.unbounded, most))

    def values(name: str) -> Ints:
        if name not in process.observables:
            return space.states[:, [axis.name for axis in process.axes].index(name)]
        return Tape([process.observables[name].term], len(process.axes)).evaluate(space.states)[0].astype(int)

    places = np.column_stack([values(across), values(up)])
    arrows = np.unique(np.hstack([places[space.generator.sources], places[space.generator.targets]]), axis=0)
    x, y = places[places[:, 0] <= most].T.tolist()
    return FigurePanel(
        "", across, up, [Series("states", x, y)], arrows[arrows[:, ::2].max(axis=1) <= most].tolist()
    )
