"""`reproduce`: the papers' tables and figures, computed again."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orbitq import progress
from orbitq.errors import FileInUseError, InputError, did_you_mean
from orbitq.files import PathLike, write_file
from orbitq.papers.exhibits import EXPLAINED, UNEXPLAINED, Paper, PaperTable, fill_table, published
from orbitq.result import Document, plain
from orbitq.views import show

if TYPE_CHECKING:
    import polars

PAPERS = ("feedback", "hysteresis", "hyperexponential_retrial", "variable_rate", "negative_customers")
FORMATS = ("png", "svg", "pdf", "csv", "tex")


def cell_records(table: PaperTable) -> Iterator[dict[str, Any]]:
    """A flat record for each published value of a table."""
    for keys, cells in zip(table.rows, table.cells, strict=True):
        for column, cell in zip(table.columns, cells, strict=True):
            yield {
                "row": ", ".join(f"{name} = {value}" for name, value in zip(table.keys, keys, strict=True)),
                "column": column,
                "published": cell.published,
                "computed": cell.computed,
                "error": cell.error,
                "tolerance": cell.tolerance,
                "status": cell.status,
                "explanation": table.difference if cell.status == EXPLAINED else None,
            }


def records_frame(records: Iterable[dict[str, Any]]) -> "polars.DataFrame":
    import polars as pl

    rows = list(records)
    numbers = ("published", "computed", "error", "tolerance", "x", "y")
    return pl.DataFrame(rows, {name: pl.Float64 if name in numbers else pl.String for name in rows[0]})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reproduction(Document):
    """The tables and figures of some papers. `to_frame` has a row for each published value.

    Attributes:
        papers: For each paper its `name`, `citation`, `subject`, `tables` and `figures`.
        warnings: One for each value that differs from the published one for no known reason.
    """

    papers: list[Paper]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        papers = [
            {
                "name": paper.name,
                "citation": paper.citation,
                "subject": paper.subject,
                "tables": [
                    {
                        "name": table.name,
                        "title": table.title,
                        "notes": table.notes,
                        "cells": [*cell_records(table)],
                    }
                    for table in paper.tables
                ],
                "figures": [asdict(figure) for figure in paper.figures],
            }
            for paper in self.papers
        ]
        return plain({"format": 1, "papers": papers, "warnings": self.warnings})

    def to_frame(self) -> "polars.DataFrame":
        """A row for each published value, with the computed one and whether they agree."""
        return records_frame(
            {"paper": paper.name, "table": table.name, **record}
            for paper in self.papers
            for table in paper.tables
            for record in cell_records(table)
        )

    def save(self, folder: PathLike, *, formats: Iterable[str] | None = None) -> list[Path]:
        """Write each table and figure to a file in `folder`, and list the files.

        Figures take the `formats` png, svg and pdf, tables tex, and both csv. The default is png and csv.
        """
        kinds = prepare_folder(folder, formats)
        written, held = [], []
        for paper in self.papers:
            for name, content in show(paper, "files", kinds):
                written.append(Path(folder, f"{paper.name}_{name}"))
                progress.report(f"Writing {written[-1].name}")
                try:
                    write_file(written[-1], content)
                except FileInUseError as error:
                    held.append(str(error))
        if held:
            raise FileInUseError(f"{' '.join(held)} The other files are written.")
        return written


def prepare_folder(folder: PathLike, formats: Iterable[str] | None) -> list[str]:
    """Check the formats, which are returned, and make the folder."""
    asked = ["png", "csv"] if formats is None else [formats] if isinstance(formats, str) else formats
    kinds = [{"latex": "tex"}.get(str(kind).lower(), str(kind).lower()) for kind in asked]
    for kind in kinds:
        if kind not in FORMATS:
            raise InputError(f"there is no format '{kind}'. Choose from: {', '.join(FORMATS)}.")
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}. Name another.") from None
    return list(dict.fromkeys(kinds))


def reproduce(paper: str | None = None, *, seed: int = 1) -> Reproduction:
    """Every table and figure of a paper, or of all five, computed and set beside the published values.

    Args:
        paper: "feedback", "hysteresis", "hyperexponential_retrial", "variable_rate" or "negative_customers".
        seed: The seed for the one table that is simulated, Table 3 of "hysteresis".

    Returns:
        The tables and figures, each computed value beside the published one.

    Examples:
        >>> cells = orbitq.reproduce("variable_rate").to_frame()
        >>> sorted(set(cells["status"]))
        ['agrees', 'known difference']
    """
    if paper is not None and paper not in PAPERS:
        raise InputError(f"there is no paper '{paper}'. {did_you_mean(str(paper), PAPERS)}")
    if type(seed) is not int or seed < 0:
        raise InputError(f"the seed must be a whole number of 0 or more, not {seed!r}.")
    papers = [_paper(name, seed) for name in (PAPERS if paper is None else [paper])]
    warnings = [
        f"{each.name}, {table.name}, {cell['row']}, {cell['column']}: computed {cell['computed']:.6g}, but "
        f"{cell['published']:g} is published, and the difference is not a known one."
        for each in papers
        for table in each.tables
        for cell in cell_records(table)
        if cell["status"] == UNEXPLAINED
    ]
    return Reproduction(papers=papers, warnings=warnings)


def _paper(name: str, seed: int) -> Paper:
    stated, module = published(name), import_module(f"orbitq.papers.{name}")
    citation, subject = stated.pop("citation"), stated.pop("subject")
    tables = []
    for key, table in stated.items():
        with progress.labelled(f"Reproducing {name}: {key}"):
            tables.append(fill_table(key, table, getattr(module, key), seed))
    with progress.labelled(f"Reproducing {name}: figures"):
        figures = module.figures()
    return Paper(name=name, citation=citation, subject=subject, tables=tables, figures=figures)
