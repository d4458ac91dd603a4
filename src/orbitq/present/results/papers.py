"""The tables and figures of `reproduce`."""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import replace

from orbitq.files import for_excel
from orbitq.papers.exhibits import (
    AGREES,
    EXPLAINED,
    UNEXPLAINED,
    Cell,
    FigurePanel,
    Paper,
    PaperFigure,
    PaperTable,
)
from orbitq.papers.reproducing import Reproduction, cell_records, records_frame
from orbitq.present.canvas import COLORS, DASHES, FORMATS, Axes, Figure, drawing, figure_bytes, new_figure
from orbitq.present.latex import latex
from orbitq.present.tables import Table, error_text

_MARKS = {AGREES: "  ", EXPLAINED: " *", UNEXPLAINED: " ?"}
_LEGEND = "Each cell has the computed value, then the published one in brackets."
_WIDTH = 100


def _cell_text(cell: Cell) -> str:
    decimals = len(cell.printed.partition(".")[2])
    if not decimals:
        value = f"{cell.computed:.4g}"
    elif cell.error is None:
        value = f"{cell.computed:.{max(decimals, 4)}f}"
    else:
        value = f"{cell.computed:.{decimals}f} +/- {error_text(cell.error)}"
    return f"{value} ({cell.printed}){_MARKS[cell.status]}"


def paper_table(table: PaperTable, source: str = "") -> Table:
    """The table; with `source`, one that can stand alone."""
    statuses = {cell.status for cells in table.cells for cell in cells}
    below = [*table.notes, *[f"* {table.difference}"] * (EXPLAINED in statuses)]
    below += ["? The difference is not a known one."] * (UNEXPLAINED in statuses)
    return Table(
        table.title,
        [*table.keys, *(f"{column}  " for column in table.columns)],
        [
            [*map(str, keys), *map(_cell_text, cells)]
            for keys, cells in zip(table.rows, table.cells, strict=True)
        ],
        below=[_LEGEND, *below, source] if source else below,
        labels=len(table.keys),
    )


def _verdict(paper: Paper) -> str:
    statuses = [cell.status for table in paper.tables for cells in table.cells for cell in cells]
    parts = [f"{statuses.count(AGREES)} agree"]
    parts += [f"{statuses.count(EXPLAINED)} differ for a known reason (*)"] * (EXPLAINED in statuses)
    parts += [f"{statuses.count(UNEXPLAINED)} differ unexplained (?)"] * (UNEXPLAINED in statuses)
    return f"Of {len(statuses)} cells, {', '.join(parts)}."


def papers_text(reproduction: Reproduction) -> str:
    return "\n\n\n".join(map(_text, reproduction.papers))


def _text(paper: Paper) -> str:
    def wrapped(*lines: str) -> list[str]:
        return [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines]

    heading = f"{paper.name}: {paper.subject}"
    blocks = [
        "\n".join([heading, "=" * len(heading), *wrapped(f"{paper.citation}.", _LEGEND, _verdict(paper))])
    ]
    blocks += [replace(table, below=wrapped(*table.below)).text() for table in map(paper_table, paper.tables)]
    blocks += ["\n".join([figure.title, *wrapped(*figure.notes)]) for figure in paper.figures]
    return "\n\n".join(blocks)


def papers_html(reproduction: Reproduction) -> str:
    return "".join(map(_html, reproduction.papers))


def _html(paper: Paper) -> str:
    def paragraphs(*lines: str) -> str:
        return "".join(f"<p>{html.escape(line)}</p>" for line in lines)

    tables = "".join(paper_table(table).html() for table in paper.tables)
    figures = "".join(
        f"<strong>{html.escape(each.title)}</strong>{paragraphs(*each.notes)}" for each in paper.figures
    )
    heading = f"<h3>{html.escape(paper.subject)}</h3>"
    return f"{heading}{paragraphs(f'{paper.citation}.', _LEGEND, _verdict(paper))}{tables}{figures}"


def _draw_diagram(axes: Axes, panel: FigurePanel) -> None:
    [states] = panel.series
    axes.plot(states.x, states.y, "o", markersize=7, color="black", markerfacecolor="white")
    for x, y, next_x, next_y in panel.arrows:
        rises = next_x > x or (next_x == x and next_y > y)
        style = {
            "arrowstyle": "-|>",
            "color": COLORS[not rises],
            "shrinkA": 5,
            "shrinkB": 5,
            "linewidth": 0.9,
        }
        bend = 0.3 if next_y == y and [next_x, y, x, y] in panel.arrows else 0.22 if next_x == x else 0
        axes.annotate(
            "", (next_x, next_y), (x, y), arrowprops={**style, "connectionstyle": f"arc3,rad={-bend}"}
        )
    axes.set(xticks=sorted(set(states.x)), yticks=sorted(set(states.y)), ylim=(-0.4, max(states.y) + 0.4))
    axes.margins(x=0.1 if max(states.y) > 1 else 0.04)
    axes.grid(False)


def _draw(axes: Axes, panel: FigurePanel) -> None:
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.arrows:
        _draw_diagram(axes, panel)
        return
    for series in panel.series:
        axes.plot(
            series.x,
            series.y,
            label=series.label,
            color=COLORS[series.group],
            linestyle=DASHES[series.style],
            marker="os^"[series.group] if len(series.x) < 16 else None,
            markersize=3.5 if series.style else 6,
            markerfacecolor="white" if series.style else COLORS[series.group],
        )


def paper_figure(stated: PaperFigure) -> Figure:
    figure, panels = new_figure(stated.title, len(stated.panels), columns=3)
    for axes, panel in zip(panels, stated.panels, strict=True):
        _draw(axes, panel)
    if not stated.panels[0].arrows:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.set_figheight(figure.get_figheight() + 0.4)
    return figure


def papers_figure(reproduction: Reproduction) -> Figure:
    """All the papers' figures as panels of one."""
    figures = [(paper, figure) for paper in reproduction.papers for figure in paper.figures]
    if len(figures) == 1:
        return paper_figure(figures[0][1])
    stated = [(paper, figure, panel) for paper, figure in figures for panel in figure.panels]
    whole, panels = new_figure("", len(stated), columns=2 if len(stated) < 5 else 3)
    for axes, (paper, figure, panel) in zip(panels, stated, strict=True):
        title = f"{paper.name}, {figure.title.partition('.')[0]}\n{panel.title}".strip()
        _draw(axes, replace(panel, title=title))
        if not panel.arrows and panel is figure.panels[-1]:
            axes.legend(fontsize=7)
    return whole


def paper_files(paper: Paper, kinds: list[str]) -> Iterator[tuple[str, str | bytes]]:
    """The name and the content of a file for each table and figure, in each of the formats `kinds`."""
    for table in paper.tables:
        if "csv" in kinds:
            yield f"{table.name}.csv", for_excel(records_frame(cell_records(table)).write_csv())
        if "tex" in kinds:
            yield f"{table.name}.tex", latex(paper_table(table, f"Published values: {paper.citation}."))
    for figure in paper.figures:
        if "csv" in kinds:
            points = (
                {"panel": panel.title or panel.y_label, "series": series.label, "x": x, "y": y}
                for panel in figure.panels
                for series in panel.series
                for x, y in zip(series.x, series.y, strict=True)
            )
            yield f"{figure.name}.csv", for_excel(records_frame(points).write_csv())
        for kind in kinds:
            if kind in FORMATS:
                with drawing():
                    drawn = paper_figure(figure)
                yield f"{figure.name}.{kind}", figure_bytes(drawn, kind)
