"""Tables of text, for a terminal or a notebook. Cells are shown as they are, never read as markup."""

import html
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from orbitq.result import Document, Estimate, Result
from orbitq.views import show


def printable(text: str) -> str:
    """`text` with the control characters that could drive a terminal spelled out."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: f"\\x{ord(match[0]):02x}", text)


@dataclass(frozen=True)
class Table:
    """Rows of cells under a title and notes. The first `labels` columns are set left, the rest right.

    `hint` is a last note on the command's flags, which the workbench leaves out. The columns in `attached`
    belong with the one before, and stay beside it where a page is too narrow for all.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    above: Sequence[str] = ()
    below: Sequence[str] = ()
    labels: int = 1
    hint: str = ""
    attached: Sequence[int] = ()

    def text(self) -> str:
        cells = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = [
            "  ".join(
                cell.ljust(width) if i < self.labels else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in cells
        ]
        blocks = [[self.title, *self.above], lines, [*self.below, self.hint]]
        return printable("\n\n".join("\n".join(filter(None, block)) for block in blocks if any(block)))

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            styled = (
                f'<{tag} style="text-align: {"left" if i < self.labels else "right"}">'
                f"{html.escape(cell)}</{tag}>"
                for i, cell in enumerate(cells)
            )
            return f"<tr>{''.join(styled)}</tr>"

        def notes(lines: Sequence[str]) -> str:
            return "".join(f"<p>{html.escape(line)}</p>" for line in lines if line)

        body = "".join(row(cells, "td") for cells in self.rows)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><strong>{html.escape(self.title)}</strong>'
            f"{notes(self.above)}<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
            f"{notes([*self.below, self.hint])}</div>"
        )


def tables_of(document: Document) -> list[Table]:
    """The tables that are registered for a result."""
    tables = show(document, "table")
    return [tables] if isinstance(tables, Table) else tables


def as_text(document: Document) -> str:
    return "\n\n".join(table.text() for table in tables_of(document))


def as_html(document: Document) -> str:
    return "".join(table.html() for table in tables_of(document))


def value_text(estimate: Estimate) -> str:
    """The value with the digits that its error supports, ten at most; six if the error is unknown."""
    value, error = estimate.value, estimate.error
    if error is None or not math.isfinite(error) or not math.isfinite(value):
        return f"{value:.6g}"
    if error == 0 or value == 0:
        return f"{value + 0.0:.10g}"
    size = math.floor(math.log10(abs(value)))
    digits = min(10, max(2, size - math.floor(math.log10(error)) + 2))
    return f"{value:.{max(digits, size + 1) if size < 10 else digits}g}"


def error_text(error: float | None) -> str:
    """The error to two digits, rounded up so that it still covers the truth."""
    if error is None:
        return "unknown"
    if not 1e-300 < error < math.inf:
        return f"{error:.2g}"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    rounded = math.ceil(error / unit - 1e-9) * unit
    return f"{rounded:.0f}" if 100 <= rounded < 1e6 else f"{rounded:.2g}"


def with_error(estimate: Estimate) -> str:
    value = f"{estimate.value:.3g}" if estimate.error == math.inf else value_text(estimate)
    return f"{value} ± {error_text(estimate.error)}"


def cell_text(value: float | None, error: float | None = None) -> str:
    """A value to six digits, or to as few as its error supports."""
    if value is None:
        return ""
    rough = error is not None and error > 1e-5 * abs(value)
    return value_text(Estimate(value, error if rough else None))


def parameter_text(value: Any) -> str:
    """A number, or a list shortened to fit a line."""
    if not isinstance(value, list):
        return f"{value:.10g}"
    text = f"[{', '.join(map(parameter_text, value[:20]))}]"
    return text if len(text) <= 60 else f"{text[:56]}...]"


def parameters_line(parameters: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {parameter_text(value)}" for name, value in parameters.items())


def by_reason(skipped: Mapping[str, str]) -> dict[str, list[str]]:
    """The names that were skipped for each reason."""
    names: dict[str, list[str]] = {}
    for name, reason in skipped.items():
        names.setdefault(reason, []).append(name)
    return names


def _regime_cell(entry: Mapping[str, Any]) -> str:
    return (
        "-" if entry["value"] is None else with_error(Estimate(float(entry["value"]), float(entry["error"])))
    )


def result_table(result: Result) -> Table:
    """The measures of a result, with how they were reached."""
    rows: list[tuple[str, ...]] = [
        (name, value_text(each), error_text(each.error)) for name, each in result.measures.items()
    ]
    regimes = result.diagnostics.get("regimes", {})
    rows = [(*row, *(_regime_cell(each[row[0]]) for each in regimes.values())) for row in rows]
    summary = result.diagnostics.get("summary")
    tails = [
        f"Far out, each value of {name} is {rate:.6g} times as likely as the one before."
        for name, rate in result.diagnostics.get("tail_decay", {}).items()
    ]
    return Table(
        result.title,
        ("measure", "value", "error", *regimes),
        rows,
        above=[parameters_line(result.parameters)],
        below=[f"Method: {result.method}{f' ({summary})' if summary else ''}.", *tails],
    )
